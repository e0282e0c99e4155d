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


def floored(sleep):
    return sleep.assign(y=(sleep.Reaction - 300).clip(lower=0))


def change_from_baseline():
    data = dataset("nlme", "Orthodont")
    first = data.groupby("Subject")["distance"].transform("first")
    return data.assign(y=data.distance - first, visit=data.age.astype(str).str.zfill(2))


def assert_pole(model, cause, **options):
    with pytest.warns(hp.ConvergenceWarning, match=f"{POLE}.*{cause}"):
        assert not model.fit(progress=False, **options).converged


@pytest.mark.parametrize("family", ["normal", "t"])
def test_ties_at_a_floor_are_named_as_the_cause(sleep, family):
    options = {"subject": "Subject", "time": "Days", "noise": hp.OutlyingReadings()}
    model = hp.HPFR("y ~ Days", floored(sleep), family=family, **options)
    assert_pole(model, "102 of 180 responses are tied at 0.*censored=")


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("family", ["normal", "t"])
@pytest.mark.parametrize("option", ["scale", "noise_scale"])
def test_baseline_rows_of_zero_are_named_as_the_cause(option, family, method):
    options = {"subject": "Subject", "time": "age", "kernel": None, "family": family}
    model = hp.HPFR("y ~ visit * Sex", change_from_baseline(), **options, **{option: "visit"})
    assert_pole(model, "Drop those 27 baseline rows", method=method)


def test_without_its_baseline_rows_a_change_has_the_right_error():
    data = change_from_baseline().query("age > 8")
    options = {"subject": "Subject", "time": "age", "kernel": None, "family": "normal"}
    fit = hp.HPFR("y ~ visit * Sex", data, scale="visit", **options).fit()
    contrast = fit.contrasts("Sex", at={"visit": "14"}).iloc[0]
    assert fit.converged
    assert contrast["se"] == pytest.approx(0.811, abs=0.002)


def test_baseline_rows_are_a_pole_under_censoring_too():
    data = change_from_baseline()
    data = data.assign(flag=(data.y > 6).astype(int), y=data.y.clip(upper=6))
    options = {"subject": "Subject", "time": "age", "kernel": None, "family": "normal"}
    model = hp.HPFR("y ~ visit * Sex", data, scale="visit", censored="flag", **options)
    assert_pole(model, "baseline rows")


def test_baseline_rows_are_a_pole_of_an_unstructured_covariance():
    options = {"random": "0 + visit", "random_cov": "full", "kernel": None, "family": "normal"}
    data = change_from_baseline()
    model = hp.HPFR("y ~ visit * Sex", data, subject="Subject", time="age", **options)
    assert_pole(model, "baseline rows", method="reml")


def test_a_noise_that_vanishes_at_one_visit_is_an_ordinary_boundary():
    # The first reading is the subject's own level, so the likelihood has a finite limit there.
    rng = np.random.default_rng(1)
    level = rng.normal(size=(40, 1))
    y = level + rng.normal(size=(40, 3)) * [0, 1, 1] + level * [0, 0.5, 0.5]
    data = pd.DataFrame({"id": np.repeat(range(40), 3), "t": np.tile(range(3), 40), "y": y.ravel()})
    options = {"subject": "id", "time": "t", "kernel": None, "family": "normal"}
    fit = hp.HPFR("y ~ t", data, noise_scale="I(t == 0)", **options).fit()
    assert fit.converged
    assert fit.params.filter(like="noise_scale").item() < -4


def test_visits_off_schedule_are_refused_as_a_factor():
    rng = np.random.default_rng(0)
    days = np.tile(np.arange(5) * 90, 100) + rng.integers(-14, 15, 500)
    data = pd.DataFrame({"id": np.repeat(range(100), 5), "t": days, "y": rng.normal(size=500)})
    options = {"random": "0 + C(t)", "random_cov": "full", "kernel": None}
    with pytest.raises(hp.DataError, match=r"parameters for 500 rows.*scheduled visit"):
        hp.HPFR("y ~ t", data, subject="id", time="t", **options).fit()
