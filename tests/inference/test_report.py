"""Pairs, ratios, Kenward–Roger and the visits' covariance, against R and against dense algebra.

The figures are from mmrm 0.3.18, lmerTest, pbkrtest and emmeans. Each entry's `r` is the call.
"""

import functools
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from conftest import dataset
from matplotlib import pyplot as plt
from scipy import linalg, stats
from trial import beat_the_blues, build, mmrm, scale_matrix, trial

import hpfr_pm as hp
from hpfr_pm.solution import PosteriorDraws
from hpfr_pm.trial_report import TrialReport

REFERENCES = json.loads(Path(__file__).with_name("report_references.json").read_text())
KR = {"information": "kenward-roger"}
END = {"Time": 21}
PLAIN = {"kernel": None, "family": "normal"}


@functools.cache
def blues():
    return mmrm("bdi ~ pre + drug + C(month) * treatment", beat_the_blues()).fit(method="reml")


@functools.cache
def chicks(response="weight", **options):
    options |= {"subject": "Chick", "time": "Time", "random": "1 + Time", "random_cov": "full"}
    data = dataset("datasets", "ChickWeight")
    return hp.HPFR(f"{response} ~ Time * C(Diet)", data, **options | PLAIN).fit(method="reml")


def agree(found, expected):
    tolerances = {"se": (2e-3, 0), "df": (0.02, 0), "p_value": (0, 0.002)}
    for name, values in expected.items():
        if name in ("contrast", "month", "treatment"):
            assert found[name].tolist() == values
        else:
            np.testing.assert_allclose(found[name], values, *tolerances.get(name, (1e-4, 0)))


def test_the_mmrm_has_the_covariance_and_the_errors_of_mmrm():
    fit, reference = blues(), REFERENCES["btheb-mmrm"]
    assert fit.loglik == pytest.approx(reference["loglik"], abs=1e-5)
    sigma = fit.covariance()
    assert sigma.index.tolist() == sigma.columns.tolist() == [2, 4, 6, 8]
    np.testing.assert_allclose(sigma, reference["covariance"], rtol=1e-4)
    contrasts = fit.contrasts("treatment", {"month": [2, 4, 6, 8]}, reference="TAU", **KR)
    # By default mmrm stops 2e-7 short of the maximum, which moves the last contrast by 1e-4. This
    # figure is mmrm's own with optimizer = "nlminb" and rel.tol = 1e-14.
    expected = reference["kenward_roger, BtheB - TAU"]
    agree(contrasts, expected | {"estimate": [*expected["estimate"][:3], -0.1845759]})
    at = {"month": 8, "treatment": ["TAU", "BtheB"]}
    means = fit.means("treatment", at, weights="proportional", **KR)
    agree(means, reference["kenward_roger, proportional means at month 8"])


def test_pairs_custom_contrasts_and_slopes_are_those_of_emmeans():
    fit, reference = chicks(), REFERENCES["chick-lines"]
    assert fit.loglik == pytest.approx(reference["loglik"], abs=1e-5)
    agree(fit.contrasts("Diet", END, pairs=True, adjust="tukey"), reference["pairs at 21, tukey"])
    custom = fit.contrasts("Diet", END, custom={"rest": {1: -1, 2: 1 / 3, 3: 1 / 3, 4: 1 / 3}})
    agree(custom, reference["the mean of diets 2 to 4 less diet 1, at 21"] | {"contrast": ["rest"]})
    agree(fit.means("Diet", of="slope"), reference["slopes"])
    agree(fit.contrasts("Diet", END, **KR), reference["kenward_roger at 21, against diet 1"])


@pytest.mark.parametrize("response", ["np.log(weight)", "np.log10(weight)", "I(-np.log2(weight))"])
def test_medians_and_ratios_are_those_of_emmeans_in_any_base(response):
    fit, reference = chicks(response), REFERENCES["chick-log"]
    agree(fit.means("Diet", END, original=True), reference["means at 21, original"])
    ratios, logs = (
        fit.contrasts("Diet", END, original=True),
        chicks("np.log(weight)").contrasts("Diet", END),
    )
    agree(ratios, reference["ratios at 21, to diet 1"] | {"contrast": ["2 / 1", "3 / 1", "4 / 1"]})
    agree(ratios, {"se": ratios["estimate"] * logs["se"], "p_value": logs["p_value"]})


def test_other_left_sides_give_medians_but_no_ratios():
    for response, inverse in (
        ("np.sqrt(weight)", np.square),
        ("np.log(weight + 5)", lambda z: np.exp(z) - 5),
    ):
        fit, columns = chicks(response), ["estimate", "lower", "upper"]
        found, plain = fit.means("Diet", END, original=True), fit.means("Diet", END)
        np.testing.assert_allclose(found[columns], inverse(plain[columns]))
        with pytest.raises(hp.DataError, match="needs a logarithm alone"):
            fit.contrasts("Diet", END, original=True)


def test_means_lie_within_the_responses_bounds():
    at = {"Time": [-10, 21]}
    found, free = chicks(response_bounds=(0, None)).means("Diet", at), chicks().means("Diet", at)
    assert free["estimate"].min() < 0
    columns = ["estimate", "lower", "upper"]
    np.testing.assert_allclose(found[columns], free[columns].clip(lower=0))


def test_tukeys_pairs_are_those_of_a_one_way_analysis():
    data = trial(subjects=30)
    fit = build("y ~ t + arm", data, **PLAIN).fit(method="reml")
    by_arm = data.groupby(["arm", "id"])["y"].mean()
    exact, at = stats.tukey_hsd(*(by_arm[arm] for arm in "abc")), np.tril_indices(3, -1)
    found = fit.contrasts("arm", {"t": [0, 6]}, pairs=True, adjust="tukey", level=0.9)
    np.testing.assert_allclose(found["p_value"], np.repeat(exact.pvalue[at], 2), rtol=1e-3)
    np.testing.assert_allclose(found["upper"][::2], exact.confidence_interval(0.9).high[at], 1e-3)


def test_every_kind_of_contrast_takes_robust_errors():
    fit, robust = chicks(), {"information": "robust", "of": "slope"}
    expected = fit.contrasts("Diet", reference=2, **robust).iloc[1, 1:]
    pair = fit.contrasts("Diet", pairs=True, **robust).set_index("contrast").loc["3 - 2"]
    custom = fit.contrasts("Diet", custom={"own": {3: 1, 2: -1}}, **robust).iloc[0, 1:]
    np.testing.assert_allclose(np.array([pair, custom], float), np.array([expected] * 2, float))
    slope = fit.means("Diet", **robust)["se"][0]
    assert slope == pytest.approx(fit.standard_errors("robust")["Time"])


def test_kenward_roger_is_hotellings_exact_test_when_no_visit_is_missed():
    data = dataset("nlme", "Orthodont")
    fit = mmrm("distance ~ Sex * C(age)", data, "age", subject="Subject").fit(method="reml")
    changes = data.pivot(index=["Sex", "Subject"], columns="age", values="distance").diff(axis=1)
    girls, boys = changes.loc["Female"].iloc[:, 1:], changes.loc["Male"].iloc[:, 1:]
    gap, pooled = boys.mean() - girls.mean(), (15 * boys.cov() + 10 * girls.cov()) / 25
    t_squared = gap @ np.linalg.solve(pooled, gap) * 16 * 11 / 27
    found = fit.wald_tests(**KR).loc["Sex:C(age)"]
    expected = [t_squared * 23 / (25 * 3), 3, 23]
    np.testing.assert_allclose(found[["f_statistic", "df", "df_subjects"]], expected, rtol=1e-4)


def test_kenward_roger_is_the_dense_formula_for_a_kernel():
    data = trial(subjects=12, drop=0.25).sort_values(["id", "t"])
    fit = build(data=data, family="normal").fit(method="reml")
    names = fit.params.index[3:]
    assert not fit.at_boundary

    def sigma(params):
        times = data.groupby("id")["t"]
        return linalg.block_diag(*(scale_matrix(params, t.to_numpy()) for _, t in times))

    steps = [1e-6 * (fit.params.index == name) for name in names]
    slopes = [(sigma(fit.params + step) - sigma(fit.params - step)) / 2e-6 for step in steps]
    a, inverse = data.assign(one=1)[["one", "t", "x"]].to_numpy(), np.linalg.inv(sigma(fit.params))
    phi, w = np.linalg.inv(a.T @ inverse @ a), fit.cov_params.loc[names, names].to_numpy()
    left = [a.T @ inverse @ slope for slope in slopes]
    p = [one @ inverse @ a for one in left]
    bias = sum(
        w[i, j] * (left[i] @ inverse @ left[j].T - p[i] @ phi @ p[j])
        for i, j in np.ndindex(w.shape)
    )
    expected = np.sqrt(np.diag(phi + 2 * phi @ bias @ phi))
    assert (expected > 1.001 * fit.se[:3]).any()
    np.testing.assert_allclose(fit.standard_errors(**KR)[:3], expected, rtol=1e-6)
    assert "(kenward-roger errors)" in repr(fit.summary(**KR))


@pytest.mark.parametrize(
    ("options", "method", "message"),
    [
        ({}, "ml", r'needs a fit by REML. Call model.fit\(method="reml"\)'),
        ({"family": "t"}, "reml", "is for the normal family"),
        ({"noise": hp.OutlyingReadings()}, "ml", "kenward-roger"),
        ({"varying": "1", "basis": hp.BSpline(3, penalty=1.0)}, "reml", "penalised curves"),
    ],
)
def test_kenward_roger_is_refused_where_it_was_not_derived(options, method, message):
    fit = build("y ~ arm", trial(subjects=9, visits=5), **PLAIN | options).fit(method=method)
    with pytest.raises(hp.DataError, match=message):
        fit.contrasts("arm", **KR)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"custom": {"a": {1: -1, 5: 1}}}, "level 5 in custom=.* Use one of 1, 2, 3, 4"),
        ({"custom": {1: -1, 2: 1}}, "maps each contrast's name to the weights"),
        ({"custom": {"a": [-1, 1, 0, 0]}}, "maps each contrast's name to the weights"),
        ({"custom": {"a": {1: "-1"}}}, "gives 1 the weight '-1'"),
        ({"custom": {"a": {1: 0}}}, "no weight other than 0"),
        ({"custom": {"a": {1: 1}}, "pairs": True}, "leave pairs=True out"),
        ({"custom": {"a": {1: 1}}, "at": {"Diet": 1}}, "leave that out of at="),
        ({"custom": {"a": {1: 1}}, "original": True}, "weights do not sum to 0"),
        ({"adjust": "tukey"}, "Pass pairs=True"),
        ({"pairs": "all"}, "must be True or False"),
        ({"weights": "cells"}, "Unknown weights"),
        ({"original": True, "of": "slope"}, "none for of='slope'"),
    ],
)
def test_bad_contrasts_are_named(arguments, message):
    with pytest.raises(hp.DataError, match=message):
        chicks("np.log(weight)").contrasts("Diet", **arguments)


def test_rounded_weights_are_pointed_out():
    with pytest.warns(hp.DataWarning, match="sum to -0.01 and not to 0"):
        chicks().contrasts("Diet", custom={"rest": {1: -1, 2: 0.33, 3: 0.33, 4: 0.33}})


def test_the_covariance_of_any_rows_is_the_written_out_one():
    fit, times = build().fit(), np.array([4.5, 0, 9])
    found = fit.covariance({"t": times})
    assert found.index.tolist() == times.tolist()
    np.testing.assert_allclose(found, scale_matrix(fit.params, times))
    with pytest.raises(hp.DataError, match="rows of 18 subjects"):
        fit.covariance(trial())
    uneven = trial().assign(t=lambda d: d["t"] + d["x"] / 10)
    with pytest.raises(hp.DataError, match=r"no common schedule.*Pass one subject's rows"):
        build(data=uneven, **PLAIN).fit().covariance()


def test_the_summary_shows_the_visits_and_not_the_arbitrary_split():
    fit = mmrm("bdi ~ pre + C(month) * treatment", beat_the_blues()).fit(method="reml")
    sigma = fit.covariance().to_numpy()
    summary = fit.summary()
    table = summary.tables["Standard deviations and correlations of the visits"]
    assert (
        table.loc["month 4", "month 2"] == f"{sigma[0, 1] / np.sqrt(sigma[0, 0] * sigma[1, 1]):.3f}"
    )
    np.testing.assert_allclose(
        table["Std. Dev."].astype(float) ** 2, np.diag(fit.covariance()), 1e-4
    )
    assert "random." not in repr(summary) and "noise.variance" not in repr(summary)
    by_arm = fit.model.replace(scale="treatment").fit(method="reml")
    assert sum("of the visits, treatment" in name for name in by_arm.summary().tables) == 2
    assert "scale[treatment[T.TAU]]" in by_arm.summary().tables["Covariance and shape"].index
    with pytest.raises(hp.DataError, match="differs between subjects, by 'treatment'"):
        by_arm.covariance()


def test_the_summary_as_latex_escapes_what_latex_reserves():
    data = trial().rename(columns={"x": "dose_%"})
    summary = build("y ~ I(t**2) + `dose_%` + arm", data, **PLAIN).fit().summary()
    text = summary.to_latex()
    assert text == summary._repr_latex_() and text.isascii()
    assert r"dose\_\%" in text and r"y $\sim$ I(t{*}{*}2)" in text and r"P$>$$|$z$|$" in text
    assert text.count(r"\begin{tabular}") == text.count(r"\end{tabular}") == 1 + len(summary.tables)
    (row,) = (line for line in text.splitlines() if line.startswith("Intercept"))
    assert row.split(" & ")[1:3] == summary.tables["Fixed effects"].iloc[0, :2].tolist()


def test_the_summary_names_subjects_and_points_to_censoring():
    data = trial()
    data.loc[data["id"] == 105, "y"] += 9 * np.cos(2 * data["t"])
    data["y"] = data["y"].clip(lower=11)
    model = build(data=data, response_bounds=(11, 99), **PLAIN)
    notes = " ".join(model.fit().summary().notes)
    assert model.fit().subjects.query("p_value < 0.01").index.tolist() == [105, 110]
    assert "Of the 18 subjects, 2 are unusually far" in notes and "ids are 105, 110." in notes
    assert f"{(data['y'] == 11).sum()} readings" in notes and "lower bound, 11" in notes
    assert "censored=" in notes and "upper bound" not in notes
    flagged = model.replace(data=data.assign(flag=-1 * (data["y"] == 11)), censored="flag")
    assert "lower bound" not in " ".join(flagged.fit().summary().notes)


def test_draws_answer_as_the_fit_does():
    """Draws from the fit's own asymptotic law stand in for a posterior."""
    fit, drawn = chicks("np.log(weight)"), TrialReport()
    solution = fit.solution
    working = np.tile(solution.estimate.working, (20_000, 1))
    size = solution.space.n_mean
    covariance = solution.uncertainty.covariance[:size, :size]
    working[:, :size] += np.random.default_rng(0).multivariate_normal(
        [0] * size, covariance, 20_000
    )
    drawn.solution = PosteriorDraws(solution.likelihood, working, {}, {})
    at = {"Time": [10, 21]}
    found = drawn.contrasts("Diet", at, pairs=True, adjust="tukey", original=True)
    logs = fit.contrasts("Diet", at, pairs=True)
    z = np.log(found[["estimate", "lower", "upper"]]).sub(logs["estimate"], axis=0)
    critical = stats.studentized_range.ppf(0.95, 4, np.inf) / np.sqrt(2)
    # A quantile of 20,000 draws has an error near 0.02, and the stretch adds a third to that.
    np.testing.assert_allclose(z.div(logs["se"], axis=0), [[0, -critical, critical]] * 12, atol=0.1)
    np.testing.assert_allclose(drawn.covariance(), fit.covariance())
    with pytest.raises(hp.DataError, match="A posterior has no information="):
        drawn.means("Diet", information="robust")
    with pytest.raises(hp.DataError, match="A posterior has no sensitivity analysis"):
        drawn.sensitivity("Diet")


def test_plots_take_original_units():
    fit = chicks("np.log(weight)")
    ax = hp.plot.mean(fit, original=True)
    ends = [line.get_ydata()[-1] for line in ax.lines]
    np.testing.assert_allclose(ends, fit.means("Diet", END, original=True)["estimate"])
    assert ax.get_ylabel() == "median weight"
    ax = hp.plot.contrasts(fit, "Diet", original=True)
    assert (ax.get_ylabel(), ax.lines[0].get_ydata()[0]) == ("ratio of weight", 1)
    ends = pd.Series({line.get_label(): line.get_ydata()[-1] for line in ax.lines[1:]})
    np.testing.assert_allclose(ends, fit.contrasts("Diet", END, original=True)["estimate"])
    plt.close("all")
