"""The search for the highest maximum."""

import warnings

import numpy as np
import pandas as pd
import pytest
from conftest import dataset

import hpfr_pm as hp
from hpfr_pm.mle.climbing.control import Control
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.search.exact import ExactMaximiser


def problem_of(model):
    return Problem.build(model.likelihood.space, model.likelihood.solver)


@pytest.mark.parametrize("family", ["normal", "t", "contaminated"])
def test_refining_a_neighbours_maximum_needs_no_other_start(sleep, family, monkeypatch):
    model = hp.HPFR("Reaction ~ Days", sleep, subject="Subject", time="Days", family=family)
    fewer, stages = model.replace(data=sleep[:-20]), []
    problem = problem_of(fewer)
    search = ExactMaximiser(Control(1e-7, 200, lambda stage, _: stages.append(stage)))
    start = problem.space.working(model.fit().params.to_numpy())
    with np.errstate(all="ignore"), monkeypatch.context() as patch:
        patch.delattr(ExactMaximiser, "maximise")
        run = search.refine(problem, start)
    assert run.converged(1e-7)
    assert set(stages) == {"ECME"}
    assert run.state.objective == pytest.approx(fewer.fit().loglik, abs=1e-5)


def spectra():
    wide = dataset("modeldata", "meats").rename_axis("id").reset_index()
    data = wide.melt(["id", "fat"], [name for name in wide if name.startswith("x_")], "t", "y")
    return data.assign(t=data.t.str[2:].astype(int))


def test_the_narrow_maximum_of_real_spectra_is_found():
    options = {"varying": "1 + fat", "basis": hp.BSpline(20)}
    fit = hp.HPFR("y ~ 1", spectra(), subject="id", time="t", **options).fit(progress=False)
    assert fit.converged
    assert fit.loglik >= 140_287
    assert fit.params["kernel.lengthscale[t]"] == pytest.approx(4.37, rel=0.01)


@pytest.mark.parametrize("family", ["normal", "t"])
def test_no_fixed_lengthscale_fits_a_few_spectra_better(family):
    def loglik(kernel, length=1):
        data = spectra().query("id % 11 == 0").eval("scaled = t / @length")
        model = hp.HPFR("y ~ t", data, subject="id", time="t", family=family, kernel=kernel)
        return model.fit(progress=False).loglik

    fixed = hp.SquaredExponential("scaled", lengthscale=1)
    # At the shortest lengths the noise reaches its floor. Those are still points of the likelihood.
    with warnings.catch_warnings(action="ignore", category=hp.ConvergenceWarning):
        profile = [loglik(fixed, length) for length in np.geomspace(2, 20, 7)]
    assert loglik(hp.SquaredExponential()) >= max(profile)


def test_a_variance_on_its_boundary_costs_few_factorisations(chicks, monkeypatch):
    calls, at = [], Problem.at
    monkeypatch.setattr(Problem, "at", lambda *args: calls.append(1) or at(*args))
    options = {"kernel": "exponential", "family": "normal"}
    fit = hp.HPFR("weight ~ Time", chicks, subject="Chick", time="Time", **options).fit()
    assert {"random.variance[Intercept]", "noise.variance"} <= set(fit.at_boundary)
    assert len(calls) < 2 * len(fit.loglik_path) + 5  # one climb, and a look at the other starts


def test_a_correlation_of_one_is_reached_without_zigzags():
    options = {"random": "1 + Time", "random_cov": "full", "kernel": "exponential"}
    data = dataset("nlme", "Soybean")
    fit = hp.HPFR(
        "weight ~ Time", data, subject="Plot", time="Time", family="normal", **options
    ).fit()
    assert fit.converged
    assert abs(fit.params["random.correlation[Intercept, Time]"]) == pytest.approx(1)
    assert len(fit.loglik_path) < 25


@pytest.mark.parametrize("family", ["t", "contaminated"])
def test_labels_and_row_order_do_not_choose_the_maximum(family):
    rats = dataset("nlme", "BodyWeight")
    labels = pd.Series(np.random.default_rng(0).permutation(17))
    mixed = rats.assign(Rat=rats.Rat.map(labels)).sample(frac=1, random_state=0)
    options = {"subject": "Rat", "time": "Time", "random": "1 + Time", "family": family}
    first, second = (hp.HPFR("weight ~ Time", d, **options).fit() for d in (rats, mixed))
    pd.testing.assert_series_equal(first.params, second.params, rtol=1e-4)


def test_a_wild_subject_leaves_the_likelihood_its_digits(sleep):
    data = sleep.assign(Reaction=sleep.Reaction * np.where(sleep.Subject == 332, 1e9, 1))
    fit = hp.HPFR("Reaction ~ Days", data, subject="Subject", time="Days").fit()
    assert fit.model.loglik(fit.params) == pytest.approx(fit.loglik, abs=1e-4)


def test_a_strong_kernel_with_a_broad_peak_needs_no_scan_of_lengths(sleep, monkeypatch):
    def fit(kernel):
        options = {"subject": "Subject", "time": "Days", "family": "normal"}
        return hp.HPFR("Reaction ~ Days", sleep, kernel=kernel, **options).fit()

    profile = [fit(hp.Exponential(lengthscale=x)).loglik for x in np.geomspace(0.1, 300, 12)]
    calls, at = [], Problem.at
    monkeypatch.setattr(Problem, "at", lambda *args: calls.append(1) or at(*args))
    free = fit(hp.Exponential())
    assert free.se["kernel.lengthscale[Days]"] > 0.3 * free.params["kernel.lengthscale[Days]"]
    assert free.loglik >= max(profile)
    assert len(calls) < 2 * len(free.loglik_path) + 5
