"""Sampling beside other work, under other settings, and with other versions of its libraries."""

import logging
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor

import dense
import numpy as np
import pytensor
import pytest

import hpfr_pm as hp
from hpfr_pm.bayes import compiled_density, samplers
from hpfr_pm.bayes.stacks import interpreted, pm, unlogged

DATA = dense.table()


def flags():
    return pytensor.config.cxx, pytensor.config.mode, pytensor.config.floatX


def test_other_threads_keep_their_flags_warnings_and_log(caplog):
    before = flags()
    inside, leave = threading.Event(), threading.Event()

    def wait(name):
        warnings.warn("Loop fusion failed", stacklevel=1)
        inside.set()
        leave.wait(60)
        return pm.HalfNormal(name)

    def build():
        with unlogged():
            return dense.model(DATA).to_pymc(priors={"noise.variance": wait})

    with ThreadPoolExecutor(1) as pool:
        building = pool.submit(build)
        try:
            assert inside.wait(60)
            assert flags() == before
            with pytest.raises(UserWarning):
                warnings.warn("Loop fusion failed", stacklevel=1)
            logging.getLogger("pymc").warning("still heard")
            with interpreted():  # the other thread came in first, and leaves first
                leave.set()
                building.result()
        finally:
            leave.set()
    assert "still heard" in caplog.text
    assert flags() == before
    # Other libraries add filters as they are imported; none of ours may stay.
    assert not [entry for entry in warnings.filters if "Loop fusion" in str(entry[1])]


@pytest.mark.parametrize("family", ["t", "slash"])
def test_the_model_is_in_float64_whatever_floatx_says(family):
    def density():
        graph = dense.model(DATA, family=family, kernel=hp.Periodic()).to_pymc(latent=False)
        assert {value.dtype for value in graph.value_vars} == {"float64"}
        with interpreted():
            point = graph.initial_point()
        return graph.compile_logp(graph["y"], mode=pytensor.Mode("py", None))(point)

    with pytensor.config.change_flags(floatX="float32", cxx=""):
        single = density()
        assert pytensor.config.floatX == "float32"
    assert single == pytest.approx(density(), rel=1e-13)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hpfr_pm.ConvergenceWarning")
def test_sampling_gives_the_same_draws_under_float32():
    def draws():
        posterior = dense.model(DATA).sample(draws=20, tune=20, chains=1, seed=1, progress=False)
        return posterior.summary()

    with pytensor.config.change_flags(floatX="float32"):
        single = draws()
    np.testing.assert_array_equal(single, draws())


def test_without_its_undocumented_names_a_library_is_used_by_its_public_ones(monkeypatch):
    x = pytensor.tensor.dvector()
    plain = pytensor.function([x], [x.sum(), 2 * x], mode=pytensor.Mode("py", None))
    assert compiled_density.SharedFunction(plain).call(np.ones(3))[0] == 3
    monkeypatch.setitem(sys.modules, "nutpie.compiled_pyfunc", None)
    assert not samplers.has_nutpie()
    with pytest.raises(hp.DataError, match="cannot drive"):
        dense.model(DATA).sample(sampler="nutpie")


@pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")
def test_the_documented_priors_give_a_mode_near_the_mle(chicks):
    model = hp.HPFR("weight ~ Time", chicks, subject="Chick", time="Time")
    rounded = pm.Gamma.dist(2, 1 / chicks["weight"].var())
    priors = {name: rounded for name in model.param_names if "variance" in name}
    with interpreted(), model.to_pymc(latent=False, priors=priors):
        mode = pm.find_MAP(progressbar=False)
    fit = model.fit()
    for name in priors:
        assert abs(mode[name] - fit.params[name]) < fit.se[name]
