"""`fit(backend="pymc")` against the default fit, which shares none of its steps or derivatives."""

import numpy as np
import pytensor
import pytest
from conftest import dataset

import hpfr_pm as hp
from hpfr_pm.bayes import ecme

LINE = {"random_cov": "full", "kernel": None}
#: For each real table: its package, the formula, the subject, the time, and further options.
TABLES = {
    "sleepstudy": ("lme4", "Reaction ~ Days", "Subject", "Days", {}),
    "Orthodont": ("nlme", "distance ~ age * Sex", "Subject", "age", LINE | {"random": "1 + age"}),
    "ChickWeight": (
        "datasets",
        "np.log(weight) ~ Time + I(Time**2)",
        "Chick",
        "Time",
        {"kernel": hp.Matern(), "random": "1 + Time"},
    ),
    "BodyWeight": (
        "nlme",
        "weight ~ Time * C(Diet)",
        "Rat",
        "Time",
        {"kernel": hp.Brownian(), "noise_scale": "Time"},
    ),
    "Oxboys": ("nlme", "height ~ age", "Subject", "age", LINE | {"random": "1 + age"}),
    "Milk": ("nlme", "protein ~ Time + Diet", "Cow", "Time", {"kernel": hp.Exponential()}),
    "Sitka": ("MASS", "size ~ treat", "tree", "Time", {"varying": "1", "scale": "Time"}),
}
FAMILIES = ["normal", "t", "slash", "contaminated", "exponential_power"]


def specified(name, **changes):
    package, formula, subject, time, options = TABLES[name]
    return hp.HPFR(formula, dataset(package, name), subject=subject, time=time, **options | changes)


@pytest.fixture
def uncompiled(monkeypatch):
    """The same graphs, run by PyTensor in Python. Numba would take 20 seconds for each model."""
    monkeypatch.setattr(ecme, "MODE", pytensor.Mode("py", "fast_run").excluding("fusion"))


@pytest.fixture
def gains(monkeypatch):
    """What each CM-step and each shape step adds to the likelihood, from every start."""
    found = []

    def watched(step):
        def run(self, working, *rest):
            moved = step(self, working, *rest)
            found.append(self.marginal(moved)[0] - self.marginal(working)[0])
            return moved

        return run

    for name in ("cm_step", "shape_step"):
        monkeypatch.setattr(ecme.GraphECME, name, watched(getattr(ecme.GraphECME, name)))
    return found


def assert_same_maximum(model, gains):
    ours, default = model.fit(backend="pymc", progress=False), model.fit(progress=False)
    assert ours.converged
    assert ours.loglik == pytest.approx(default.loglik, abs=1e-4)
    assert min(gains) > -1e-8
    mean = slice(model.likelihood.space.n_mean)
    assert ((ours.params - default.params)[mean].abs() < 0.02 * default.se[mean]).all()
    return ours, default


def test_it_gives_an_ordinary_fit(uncompiled, gains, tmp_path):
    model = specified("Orthodont")
    ours, default = assert_same_maximum(model, gains)
    assert ours.loglik_path[-1] == pytest.approx(model.loglik(ours.params))
    np.testing.assert_allclose(ours.se, default.se, rtol=0.01)
    ours.save(tmp_path / "fit.json")
    assert hp.load(tmp_path / "fit.json").predict(seed=1).equals(ours.predict(seed=1))


def test_a_wrong_e_step_would_lower_the_likelihood(uncompiled, gains, monkeypatch):
    right = ecme.GraphECME.e_step
    monkeypatch.setattr(ecme.GraphECME, "e_step", lambda *inputs: 1 / right(*inputs))
    specified("Orthodont", random="1").fit(backend="pymc", progress=False)
    assert min(gains) < -0.1


def test_running_out_of_iterations_is_reported(uncompiled):
    with pytest.warns(hp.ConvergenceWarning, match="after 2 iterations .* Raise max_iter"):
        fit = specified("Orthodont", random="1").fit(backend="pymc", max_iter=2, progress=False)
    assert not fit.converged


@pytest.mark.parametrize(
    ("changes", "options", "named"),
    [
        ({}, {"method": "reml"}, "reml"),
        ({"noise": hp.OutlyingReadings()}, {}, "noise="),
        ({"censored": "flag"}, {}, "censored="),
        ({"varying": "1", "basis": hp.BSpline(5, penalty="auto")}, {}, "penalty="),
    ],
)
def test_what_it_cannot_fit_is_refused_by_name(sleep, changes, options, named):
    sleep["flag"] = np.where(sleep["Reaction"] < 200, "left", "none")
    model = hp.HPFR("Reaction ~ 1", sleep, subject="Subject", time="Days", **changes)
    with pytest.raises(hp.DataError, match=f'backend="pymc" does not work with .*{named}'):
        model.fit(backend="pymc", **options)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_each_family_reaches_the_default_maximum(family, uncompiled, gains):
    assert_same_maximum(specified("sleepstudy", family=family, kernel=None), gains)


@pytest.mark.slow
@pytest.mark.parametrize("name", list(TABLES)[2:])
def test_real_tables_reach_the_default_maximum(name, uncompiled, gains):
    assert_same_maximum(specified(name), gains)


@pytest.mark.slow
def test_the_default_model_reaches_it_under_numba(gains):
    assert_same_maximum(specified("sleepstudy"), gains)
