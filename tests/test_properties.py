"""Properties that hold for any design, family and kernel. The examples are seeded."""

import warnings

import dense
import numpy as np
import pandas as pd
import pytest
from conftest import FAMILIES
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import hpfr_pm as hp

KERNELS = [None, hp.SquaredExponential(), hp.Exponential(), hp.Matern(), hp.Brownian()]
VALUES = {
    "variance": (0.05, 3),
    "lengthscale": (0.3, 6),
    "correlation": (-0.9, 0.9),
    "gamma": (0.05, 0.8),
}
quick = settings(
    max_examples=20,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)


@st.composite
def problems(draw):
    """A model with responses simulated from it, and the parameters that made them."""
    seed, family = draw(st.integers(0, 10**6)), draw(st.sampled_from(FAMILIES))
    data = dense.table(
        seed, draw(st.integers(8, 20)), draw(st.integers(1, 4)), 9, draw(st.booleans())
    )
    model = dense.model(
        data,
        family=family,
        kernel=draw(st.sampled_from(KERNELS)),
        random=draw(st.sampled_from([None, "1", "1 + t"])),
        random_cov=draw(st.sampled_from(["diagonal", "full"])),
    )
    ranges = VALUES | {"nu": (0.05, 0.5) if family == "contaminated" else (2, 20)}
    truth = {
        name: draw(st.floats(*next((v for key, v in ranges.items() if key in name), (-2, 2))))
        for name in model.param_names
    }
    response = hp.simulate.responses(model, truth, seed=seed).response
    return model.replace(data=data.assign(y=response)), truth


def limits(fit, new, **options):
    return fit.predict(new, seed=1, n_draws=500, n_parameter_draws=10, **options)


@quick
@given(problems())
def test_ecme_climbs_to_at_least_the_truth(problem):
    model, truth = problem
    fit = model.fit(progress=False)
    assert fit.converged
    assert fit.loglik_path[-1] == fit.loglik == pytest.approx(model.loglik(fit.params), abs=1e-6)
    assert fit.loglik >= model.loglik(truth)


@quick
@given(problems())
def test_plain_ecme_reports_the_likelihood_where_it_stops(problem):
    with warnings.catch_warnings(action="ignore", category=hp.ConvergenceWarning):
        fit = problem[0].fit(accelerate=False, max_iter=15, progress=False)
    assert fit.loglik == pytest.approx(problem[0].loglik(fit.params), abs=1e-6)


@quick
@given(problems(), st.randoms(use_true_random=False), st.floats(-8, 8), st.floats(-4, 4))
def test_row_order_labels_and_units_do_not_matter(problem, random, response_power, time_power):
    model, by, slower = problem[0], 10**response_power, 10**time_power
    data = model.data
    labels = [f"s{number}" for number in random.sample(range(100), data.id.nunique())]
    other = data.assign(id=data.id.map(labels.__getitem__), y=(data.y + 5) * by, t=data.t * slower)
    other = other.iloc[random.sample(range(len(data)), len(data))]
    usual, moved = model.fit(progress=False), model.replace(data=other).fit(progress=False)
    assert moved.loglik + len(data) * np.log(by) == pytest.approx(usual.loglik, abs=1e-4)
    wanted = usual.predict(interval="plugin")[["lower", "upper"]]
    found = moved.predict(interval="plugin")[["lower", "upper"]].loc[data.index] / by - 5
    np.testing.assert_allclose(found, wanted, atol=0.01 * data.y.std())


@quick
@given(
    problems(),
    st.sampled_from(["response", "curve", "random", "mean"]),
    st.sampled_from(["bootstrap", "plugin"]),
    st.lists(st.floats(0.05, 0.999), min_size=2, max_size=2).map(sorted),
)
def test_intervals_nest_by_level(problem, target, interval, levels):
    fit = problem[0].fit(progress=False)
    new = fit.model.data.iloc[[0, -1, -1]].assign(id=[0, 1, -1])
    for inner, outer in (
        [limits(fit, new, target=target, interval=interval, level=level) for level in levels],
        [fit.conf_int(level) for level in levels],
    ):
        assert ((outer.lower <= inner.lower) & (inner.lower <= inner.upper)).all()
        assert (inner.upper <= outer.upper).all()


@quick
@given(problems())
def test_a_saved_fit_loads_equal(tmp_path, problem):
    fit = problem[0].fit(progress=False)
    fit.save(tmp_path / "fit.hpfr")
    loaded = hp.load(tmp_path / "fit.hpfr")
    assert str(loaded.summary()) == str(fit.summary())
    pd.testing.assert_frame_equal(limits(loaded, None), limits(fit, None), check_exact=True)
