"""Models that can pass through some rows exactly, so that their likelihood is unbounded."""

import numpy as np
import pandas as pd
import pytest
from conftest import dataset
from scipy import special, stats

import hpfr_pm as hp

POLE = "passes through some rows exactly"
SMOOTH = {"varying": "1", "basis": hp.BSpline(penalty="auto")}


def trees(formula="circumference ~ C(age)", **options):
    return hp.HPFR(formula, dataset("datasets", "Orange"), subject="Tree", time="age", **options)


def jaws(formula="distance ~ C(age) * Sex", **options):
    options = {"kernel": None, "family": hp.ExponentialPower(shape=1)} | options
    return hp.HPFR(formula, dataset("nlme", "Orthodont"), subject="Subject", time="age", **options)


def assert_proper(fit):
    """On a pole the mean is one subject's rows, with next to no standard error."""
    normal = fit.model.replace(family="normal").fit()
    ours, theirs = (one.predict(target="mean") for one in (fit, normal))
    assert fit.converged
    assert (ours["sd"] > theirs["sd"] / 10).all()
    assert ((ours["estimate"] - theirs["estimate"]).abs() < 2 * theirs["sd"]).all()


def test_the_contaminated_fit_is_a_maximum_of_the_dense_likelihood_below_its_pole():
    fit = trees(family="contaminated").fit()
    assert_proper(fit)
    y = fit.model.data.pivot(index="Tree", columns="age", values="circumference")
    gaps = np.subtract.outer(*[y.columns.to_numpy(float)] * 2)

    def dense(params):
        variance, length, intercept, noise, nu, gamma = params[7:]
        sigma = variance * np.exp(-0.5 * (gaps / length) ** 2) + intercept + noise * np.eye(7)
        mean = params[0] + np.append(0, params[1:7])
        parts = [stats.multivariate_normal(mean, sigma / r).logpdf(y) for r in (gamma, 1)]
        return special.logsumexp(parts, axis=0, b=[[nu], [1 - nu]]).sum()

    params = fit.params.to_numpy()
    assert dense(params) == pytest.approx(fit.loglik, abs=1e-6)
    for step in np.diag(fit.se / 100)[fit.se.notna()]:
        assert max(dense(params + step), dense(params - step)) < fit.loglik
    first = y.to_numpy()[0]
    pole = np.array([first[0], *(first[1:] - first[0]), *params[7:]])
    pole[[7, 9, 10, 12]] *= 1e-10
    assert dense(pole) > fit.loglik + 10


def test_smoothing_stays_off_the_pole():
    assert_proper(trees("circumference ~ 1", family="contaminated", **SMOOTH).fit())
    rats = dataset("nlme", "BodyWeight")
    options = {"varying": "1 + C(Diet)", "basis": hp.BSpline(12, penalty="auto")}
    options |= {"kernel": hp.Exponential() + hp.IntegratedBrownian(), "family": "contaminated"}
    assert_proper(hp.HPFR("weight ~ 1", rats, subject="Rat", time="Time", **options).fit())


def test_the_exponential_power_finds_the_maximum_near_the_normal_fit():
    rats, family = dataset("nlme", "BodyWeight"), hp.ExponentialPower(shape=1)
    model = hp.HPFR("weight ~ C(Time)", rats, subject="Rat", time="Time", family=family)
    assert_proper(model.fit(progress=False))


@pytest.mark.parametrize("options", [{}, {"formula": "distance ~ 1"} | SMOOTH | {"varying": "Sex"}])
def test_a_pole_in_one_subjects_scale_is_reported_by_name(options):
    with pytest.warns(hp.ConvergenceWarning, match=POLE) as caught:
        fit = jaws(**options).fit(progress=False)
    (warning,) = caught
    exact = fit.residuals("marginal").abs().groupby(fit.model.data["Subject"]).max().idxmin()
    assert f"those of Subject {exact!r}" in str(warning.message)
    assert not fit.converged
    assert "Converged: NO" in str(fit.summary())
    assert hp.compare([fit, jaws(family="t", **options)])["converged"].tolist() == [False, True]


@pytest.mark.parametrize("accelerate", [True, False])
@pytest.mark.parametrize("family", ["normal", "t"])
def test_copied_rows_are_named_as_the_cause(sleep, family, accelerate):
    options = {"subject": "Subject", "time": "Days", "random": "1 + Days", "family": family}
    model = hp.HPFR("Reaction ~ Days", pd.concat([sleep, sleep]), **options)
    with pytest.warns(hp.ConvergenceWarning, match=f"{POLE}.*180 rows repeat.*drop_duplicates"):
        assert not model.fit(accelerate=accelerate, progress=False).converged
    assert model.replace(kernel=None).fit().converged


def test_a_subject_that_is_fitted_exactly_is_no_pole_by_itself(sleep):
    lone = pd.DataFrame({"Reaction": [300.0], "Days": 0, "Subject": 1})
    data = pd.concat([sleep, lone]).eval("lone = Subject == 1")
    fit = hp.HPFR("Reaction ~ Days + lone", data, subject="Subject", time="Days").fit()
    assert fit.subjects.loc[1, "distance"] < 1e-8
    assert fit.converged


def test_no_noise_under_a_steep_trend_is_a_boundary_and_no_pole():
    # Smooth curves under a rough kernel put the noise at zero; the trend is in the mean's span.
    rng, times = np.random.default_rng(0), np.tile(np.arange(8.0), 20)
    phase = np.repeat(rng.uniform(0, 2 * np.pi, 20), 8)
    data = pd.DataFrame({"id": np.repeat(np.arange(20), 8), "t": times, "y": np.sin(times + phase)})
    options = {"subject": "id", "time": "t", "kernel": "exponential", "family": "normal"}
    flat, steep = (
        hp.HPFR("y ~ t", data.assign(y=data.y + slope * times), **options).fit()
        for slope in (0, 1000)
    )
    assert "noise.variance" in flat.at_boundary
    assert steep.converged
    assert steep.loglik == pytest.approx(flat.loglik, abs=1e-4)


def test_sampling_warns_before_it_starts_from_a_pole():
    # The tests raise each warning, so this one stops the call before any draw.
    with pytest.raises(hp.ConvergenceWarning, match=f"starts from a fit that failed.*{POLE}"):
        trees(family=hp.StudentT(nu=1)).sample(progress=False)
