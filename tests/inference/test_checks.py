"""`fit.check()` and `fit.readings`."""

import dense
import numpy as np
import pandas as pd
import pytest
from conftest import FAMILIES, dataset
from scipy import stats
from trial import build, trial

import hpfr_pm as hp
from hpfr_pm.inference import check_advice


def test_a_reading_is_predicted_from_its_subjects_other_rows():
    data = dense.table(fewest=1, most=6).sample(frac=1, random_state=0)
    fit = dense.model(data).fit()
    nu = fit.params["family.nu"]
    for label, row in data.iterrows():
        rest, new = data[data.id == row.id].drop(label), data.loc[[label]]
        (mean,), ((variance,),), _ = dense.conditional(rest, new, fit.params, "normal", "response")
        e = rest.y.to_numpy() - dense.mean(rest, fit.params)
        d = e @ np.linalg.solve(dense.sigma(rest, fit.params), e)
        t = (row.y - mean) / np.sqrt(variance * (nu + d) / (nu + len(rest)))
        expected = t, 2 * stats.t(nu + len(rest)).sf(abs(t))
        assert tuple(fit.readings.loc[label]) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize(
    ("name", "formula", "subject", "time", "varying", "check"),
    [
        (("nlme", "Glucose2"), "glucose ~ 1", "Subject", "Time", "1", "mean"),
        (("nlme", "Spruce"), "logSize ~ 1", "Tree", "days", "1", "mean"),
        (("datasets", "ChickWeight"), "weight ~ 1", "Chick", "Time", "1", "spread"),
    ],
)
def test_known_misfits_fail_and_are_shown(name, formula, subject, time, varying, check):
    fit = hp.HPFR(formula, dataset(*name), subject=subject, time=time, varying=varying).fit()
    table = fit.check()
    assert list(table.index) == ["mean", "correlation", "spread", "readings"]
    assert list(table) == ["statistic", "p_value", "failed", "advice"]
    assert table.failed[check]
    assert table.advice[check] in " ".join(str(fit.summary()).split())
    assert (table.advice[~table.failed] == "").all()


def test_the_advice_mends_a_stiff_mean():
    options = {
        "subject": "Tree",
        "time": "days",
        "varying": "1",
        "basis": hp.BSpline(penalty="auto"),
    }
    assert (
        not hp.HPFR("logSize ~ 1", dataset("nlme", "Spruce"), **options)
        .fit()
        .check()
        .failed["mean"]
    )


def test_a_kernel_that_is_left_out_fails():
    assert build(data=trial(subjects=60), kernel=None).fit().check().failed["correlation"]


def test_a_mistyped_reading_fails():
    data = trial(subjects=40, visits=12)
    data.loc[17, "y"] += 15
    fit = build(data=data).fit()
    assert fit.check().failed["readings"]
    assert fit.readings.p_value.idxmin() == 17


def test_a_noisier_arm_fails():
    data = trial(subjects=90)
    data["y"] += np.where(data.arm == "b", 3, 0) * np.random.default_rng(0).normal(size=len(data))
    spread = build("y ~ t + x + arm", data).fit().check().loc["spread"]
    assert spread.failed
    assert "noise_scale='C(arm)'" in spread.advice


def test_a_large_table_does_not_fail_on_a_trifle():
    data = trial(subjects=2000)
    table = build(data=data.assign(y=data.y + 0.1 * (data.t == 3))).fit().check()
    assert table.p_value["mean"] < 0.001
    assert not table.failed.any()


def test_subjects_of_one_row_can_be_checked():
    table = (
        build(data=trial(subjects=60).drop_duplicates("id"), kernel=None, random=None).fit().check()
    )
    assert table.p_value.between(0, 1).all()


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES[:2])
def test_each_check_holds_its_size(family):
    """At 5%, where 200 data sets can tell; `benchmarks/size_of_checks.py` measures it at 1%."""
    model, count = build("y ~ t + x + arm", trial(subjects=30, drop=0.2), family=family), 200
    truth, rejected = model.fit(), 0
    for seed in range(count):
        y = hp.simulate.responses(truth, seed=seed).response
        rejected += model.replace(data=model.data.assign(y=y)).fit().check().p_value < 0.05
    assert (rejected <= stats.binom(count, 0.05).ppf(0.999)).all()


def rising(seed=0, dropout=False):
    """Simulated: each subject leaps at the start and then stays level, or has its own line."""
    rng, t = np.random.default_rng(seed), np.array([0, 0.05, 0.1, 0.2, *range(1, 11)])
    y = rng.normal(size=(80, 1)) + 0.2 * rng.normal(size=(80, len(t)))
    y += rng.normal(size=(80, 1)) * t if dropout else 3 * (1 - np.exp(-t / 0.3))
    # A subject leaves after its first high reading, so those who stay have falling lines.
    high = y > 3 - t
    seen = np.cumsum(high, axis=1) == high if dropout else np.ones(y.shape, bool)
    ids, visits = np.nonzero(seen)
    return pd.DataFrame({"id": ids, "t": t[visits], "y": y[seen]})


def test_a_mean_that_is_far_from_the_data_fails():
    data = rising()
    fit = build("y ~ t", data, kernel=hp.IntegratedBrownian(), family="normal").fit()
    assert fit.params["Intercept"] + 10 * fit.params["t"] > data.y.max()
    mean = fit.check().loc["mean"]
    assert mean.failed
    assert "far from the data" in mean.advice
    assert "above the typical response" in mean.advice


def test_dropout_alone_does_not_put_the_mean_far_from_the_data():
    data = rising(dropout=True)
    fit = build("y ~ t", data, random="1 + t", kernel=None, family="normal").fit()
    last = data.query("t == 10").y
    assert fit.params["Intercept"] + 10 * fit.params["t"] > last.median() + last.std()
    assert not fit.check().failed["mean"]


def test_advice_on_the_spread_names_only_what_the_model_lacks():
    data = trial(subjects=90)
    data["y"] += np.where(data.t == 3, 5, 0) * np.random.default_rng(0).normal(size=len(data))
    advice = build(data=data, scale="t").fit().check().advice["spread"]
    assert "scale='poly(t, 2)' or noise_scale='t'" in advice
    bent = build(data=data, scale="t", noise_scale="poly(t, 2)")
    assert "noise_scale='C(t)'" in check_advice.spread_in_time(bent.likelihood.design)
    assert not build(data=data, noise_scale="C(t)").fit().check().failed["spread"]


def test_advice_on_the_mean_follows_the_basis():
    def advice(**options):
        return check_advice.stiff_mean(build("y ~ x", trial(), **options).likelihood.design)

    assert 'varying="1"' in advice()
    assert "varying" not in advice(varying="1", basis=hp.BSpline(2))
    assert 'BSpline(40, penalty="auto")' in advice(varying="1", basis=hp.BSpline(penalty="auto"))
