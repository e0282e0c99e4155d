"""The sampler at its defaults on real data, and on the designs that are hard for it.

Any ConvergenceWarning fails a test. With -s, the figures are printed.
"""

import functools

import cases
import numpy as np
import pytest
from conftest import FAMILIES, dataset

import hpfr_pm as hp
from hpfr_pm.bayes import diagnostics
from hpfr_pm.bayes.stacks import pm

pytestmark = pytest.mark.slow
QUIET = {"seed": 1, "cores": 1, "progress": False}


def specified(name, **options):
    if name == "sleepstudy":
        options = {"formula": "Reaction ~ Days", "data": dataset("lme4", name)} | options
        return hp.HPFR(subject="Subject", time="Days", **options)
    formula, data = "np.log(weight) ~ Time + I(Time**2)", dataset("datasets", name)
    return hp.HPFR(formula, data, subject="Chick", time="Time", random="1 + Time", **options)


@functools.cache
def sampled(name, family):
    return specified(name, family=family).sample(**QUIET)


def largest_shift(posterior):
    shift = posterior.compare(posterior.model.fit())["shift"]
    return shift[: posterior.solution.space.n_mean].abs().max()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("name", ["sleepstudy", "ChickWeight"])
def test_defaults_converge_and_stay_near_the_mle(name, family):
    posterior = sampled(name, family)
    summary, shift = posterior.summary(), largest_shift(posterior)
    r_hat, ess = summary["r_hat"].max(), summary["ess_bulk"].min()
    diverged = int(posterior.idata.sample_stats["diverging"].sum())
    print(
        f"\n{name} {family}: R-hat {r_hat:.4f}, ESS {ess:.0f}, {diverged} div., shift {shift:.2f}"
    )
    assert r_hat <= 1.01
    assert ess >= 400
    assert diverged < 0.005 * 4000
    assert shift < 0.5


@pytest.mark.parametrize("family", ["t", "slash", "contaminated"])
def test_latent_and_marginal_samplers_agree(family):
    marginal = sampled("sleepstudy", family)
    means, errors = [], []
    for posterior in (marginal, marginal.model.sample(latent=True, **QUIET | {"seed": 2})):
        r = posterior.idata.posterior["r"].to_numpy()
        draws = posterior.solution.chains(posterior.idata) | {
            "r of 308": r[..., 0],
            "mean r": r.mean(axis=2),
        }
        draws |= {f"{name} squared": values**2 for name, values in draws.items()}
        means.append(np.array([values.mean() for values in draws.values()]))
        errors.append(diagnostics.mixing(draws)["mcse"].to_numpy())
    gaps = np.abs(means[0] - means[1]) / np.hypot(*errors)
    print(f"\n{family}: the largest of {len(gaps)} gaps is {gaps.max():.1f} Monte Carlo errors")
    assert gaps.max() < 4


def test_a_change_of_units_changes_nothing():
    before, data = sampled("sleepstudy", "t").summary(), dataset("lme4", "sleepstudy")
    data = data.assign(Reaction=data["Reaction"] * 1e-9, Days=data["Days"] * 86400)
    after = specified("sleepstudy", data=data).sample(**QUIET).summary()
    factors = np.array([1e-9, 1e-9 / 86400, 1e-18, 86400, 1e-18, 1e-18, 1])
    error = np.hypot(before["mcse"], after["mcse"] / factors)
    assert (np.abs(after["mean"] / factors - before["mean"]) < 4 * error).all()


def test_a_replaced_prior_moves_its_parameter_as_normal_theory_says():
    """In calendar years the slope and the intercept are almost collinear."""
    data = dataset("lme4", "sleepstudy").eval("Days = Days + 2000")
    model = specified("sleepstudy", data=data, family="normal")
    posterior = model.sample(priors={"Days": pm.Normal.dist(9.0, 0.1)}, **QUIET)
    row = posterior.compare(model.fit()).loc["Days"]
    precision = 100 + row["se"] ** -2
    expected = (900 + row["mle"] / row["se"] ** 2) / precision
    assert row["mean"] == pytest.approx(expected, abs=4 * posterior.summary().loc["Days", "mcse"])
    assert posterior.priors.loc["Days", "prior"] == "Normal(9, 0.1)"


@pytest.mark.parametrize(
    "options",
    [
        {"random": "1 + Days", "random_cov": "full", "kernel": None},
        {"formula": "Reaction ~ 1", "varying": "1", "basis": hp.BSpline(12, penalty="auto")},
    ],
    ids=["correlated", "smoothed"],
)
def test_other_designs_converge_under_numba(options):
    """Object mode would warn. The smoothed curve is nearly straight, which makes a funnel."""
    posterior = specified("sleepstudy", **options).sample(**QUIET)
    gap = posterior.predict(interval=None) - posterior.model.fit().predict(interval=None)
    assert gap["estimate"].abs().mean() < 0.1 * np.sqrt(
        posterior.summary()["mean"]["noise.variance"]
    )


def test_the_nystrom_posterior_is_the_exact_one():
    """The MLE is no reference here: its lengthscale is 1.9, and the posterior's mean is 2.9."""
    exact = sampled("sleepstudy", "normal")
    low_rank = exact.model.replace(approximation=hp.Nystrom(rank=8)).sample(**QUIET | {"seed": 2})
    ours, theirs = low_rank.summary(), exact.summary()
    error = np.hypot(ours["mcse"], theirs["mcse"])
    assert (np.abs(ours["mean"] - theirs["mean"]) < 4 * error).all()
    gap = low_rank.predict(interval=None) - exact.predict(interval=None)
    assert gap["estimate"].abs().mean() < 0.1 * np.sqrt(theirs["mean"]["noise.variance"])


@pytest.mark.filterwarnings("ignore::hpfr_pm.ConvergenceWarning")  # the run is short
def test_nuts_through_the_kalman_filter_agrees_with_the_mle():
    """Simulated long curves, on which the posterior is close to the MLE's normal law."""
    model = cases.rough(16, 150).model("t", scale="t")
    posterior = model.sample(draws=400, tune=300, chains=2, cores=1, seed=1, progress=False)
    names = ["t", "kernel.lengthscale[t]", "scale[t]"]
    fit, found = model.fit(progress=False), posterior.summary().loc[names]
    assert (abs(found["mean"] - fit.params[names]) < 0.5 * fit.se[names]).all()
    np.testing.assert_allclose(found["sd"], fit.se[names], rtol=0.25)
