"""Marginal means, contrasts and averaged effects, against predictions and closed forms."""

import functools
import warnings
from itertools import product

import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt
from scipy import integrate, stats
from trial import build, trial

import hpfr_pm as hp
from hpfr_pm.inference import estimands, means
from hpfr_pm.inference.margins import Margins
from hpfr_pm.solution import PosteriorDraws

PLAIN = {"kernel": None, "family": "normal"}


def table():
    data = trial(subjects=36, drop=0.1)
    sex, site = np.where(data["id"] % 5 < 2, "f", "m"), data["id"] // 7 % 3
    return data.assign(sex=sex, site=site, old=data["id"] > 125)


@functools.cache
def rich():
    formula = "y ~ arm:sex + sex * C(site) + old + np.log(x) + arm:I(1.0 * (t > 2.3))"
    with warnings.catch_warnings(action="ignore"):  # of the columns that the curves alias
        return build(formula, table(), varying="1 + arm", basis=hp.BSpline(3), kernel=None).fit()


def averaged(fit, arm, times):
    """Average the predictions over every cell."""
    cells = product(np.atleast_1d(times), "fm", range(3), (False, True))
    grid = pd.DataFrame(cells, columns=["t", "sex", "site", "old"])
    found = fit.predict(grid.assign(arm=arm, x=table()["x"].mean()), target="mean", interval=None)
    return found["estimate"].to_numpy().reshape(-1, 12).mean(axis=1)


def difference(times):
    return averaged(rich(), "c", times) - averaged(rich(), "b", times)


def test_means_average_factors_equally_and_hold_numbers_at_their_mean():
    found = rich().means("arm", at={"t": [1, 5.5]})
    assert found[["arm", "t"]].to_numpy().tolist() == [[a, t] for a in "abc" for t in (1, 5.5)]
    np.testing.assert_allclose(
        found["estimate"], np.ravel([averaged(rich(), a, [1, 5.5]) for a in "abc"])
    )
    default = rich().means("arm")["estimate"].iloc[0]
    assert default == pytest.approx(averaged(rich(), "a", table()["t"].mean()).item())


def test_one_cell_has_the_error_of_its_prediction():
    cell = {"t": 2.0, "sex": "m", "site": 1, "old": True, "x": 1.0, "arm": "b"}
    found, expected = rich().means("arm", cell), rich().predict(cell, target="mean")
    np.testing.assert_allclose(found[["estimate", "se"]], expected[["estimate", "sd"]])


def test_slopes_and_areas_are_those_of_the_predicted_curve():
    fit, options = rich(), {"reference": "b"}
    slopes = fit.contrasts("arm", {"t": [0, 4, 6], "arm": "c"}, of="slope", **options)
    assert set(slopes["contrast"]) == {"c - b"}
    low, high = np.array([0, 4 - 1e-6, 6 - 1e-6]), np.array([1e-6, 4 + 1e-6, 6])
    np.testing.assert_allclose(
        slopes["estimate"], (difference(high) - difference(low)) / (high - low), 1e-4
    )
    area = fit.contrasts("arm", {"t": [5, 1, 2]}, of="area", **options).iloc[1]
    pieces = (integrate.fixed_quad(difference, *ends)[0] for ends in ((1, 2.3), (2.3, 3), (3, 5)))
    assert (area["t"], area["estimate"]) == (5, pytest.approx(sum(pieces), rel=1e-7))


def test_where_time_is_a_factor_areas_are_trapezoids_and_slopes_are_refused():
    fit = build("y ~ C(t) * arm", table().query("t != 3"), **PLAIN).fit()
    values = fit.contrasts("arm", {"t": [1, 2, 4, 5]})["estimate"].to_numpy().reshape(2, 4)
    areas = fit.contrasts("arm", {"t": [1, 5]}, of="area")["estimate"]
    np.testing.assert_allclose(areas, np.trapezoid(values, [1, 2, 4, 5]))
    assert fit.contrasts("t", {"arm": "a"})["estimate"].iloc[0] == pytest.approx(fit.params.iloc[1])
    with pytest.raises(hp.DataError, match="is a factor in the model's mean, so there is no slope"):
        fit.contrasts("arm", of="slope")
    with pytest.raises(hp.DataError, match="'t' has the level 3 in at="):
        fit.means("arm", {"t": 3})


def test_dates_count_in_days_and_come_back_as_dates():
    data, start = table(), pd.Timestamp("2020-03-01")
    fits = [
        build("y ~ t * arm", one, **PLAIN).fit()
        for one in (data, data.assign(t=start + pd.to_timedelta(data["t"], "D")))
    ]
    for of in ("value", "slope", "area"):
        days, dates = (
            fit.contrasts("arm", {"t": times}, of=of)
            for fit, times in zip(
                fits, ([0, 4], [start, start + pd.Timedelta(days=4)]), strict=True
            )
        )
        np.testing.assert_allclose(dates.iloc[:, 2:], days.iloc[:, 2:], rtol=1e-6)
        assert dates["t"].iloc[-1] == pd.Timestamp("2020-03-05")


def test_a_difference_that_the_model_rules_out_is_exactly_zero():
    found = (
        build("y ~ t + arm + sex", table(), **PLAIN)
        .fit()
        .contrasts("arm", of="slope", adjust="holm")
    )
    assert (found[["estimate", "se", "lower", "upper"]] == 0).all(axis=None)
    assert found["p_value"].isna().all()


def test_simultaneous_limits_are_dunnetts():
    data = trial(subjects=90)
    fit = build("y ~ t + arm", data, **PLAIN).fit(method="reml")
    found, by_arm = (
        fit.contrasts("arm", adjust="simultaneous"),
        data.groupby(["arm", "id"])["y"].mean(),
    )
    exact = stats.dunnett(by_arm["b"], by_arm["c"], control=by_arm["a"])
    # Of 20,000 draws, a share has an error under 0.0036, and the 95% point one of 0.013.
    np.testing.assert_allclose(found["p_value"], exact.pvalue, atol=0.011)
    np.testing.assert_allclose(
        found["upper"], exact.confidence_interval().high, atol=0.04 * found["se"][0]
    )


def test_an_empty_cell_is_nan_with_a_warning():
    with pytest.warns(hp.DataWarning, match="aliased"):
        fit = build("y ~ t + arm * sex", table().query("arm != 'c' or sex == 'm'"), **PLAIN).fit()
    for method, absent in ((fit.means, [False, False, True]), (fit.contrasts, [False, True])):
        with pytest.warns(hp.DataWarning, match="cannot be estimated for '(arm|contrast) c"):
            assert method("arm").iloc[:, 1:].isna().all(axis=1).tolist() == absent
    assert fit.contrasts("arm", {"sex": "m"}).notna().all(axis=None)
    with pytest.warns(hp.DataWarning, match="average effect of .* cannot be estimated"):
        tests = fit.wald_tests(average=True)["p_value"]
    assert tests[["t", "arm", "arm:sex"]].isna().tolist() == [False, True, False]


def test_a_column_that_follows_the_time_is_pointed_out():
    fit = build(
        "y ~ visit * arm", table().assign(visit=lambda d: "v" + d["t"].astype(str)), **PLAIN
    ).fit()
    with pytest.warns(hp.DataWarning, match="'visit' follows from 't'"):
        fit.contrasts("arm", {"t": 6})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"factor": "arms"}, "factor= names 'arms'.* Did you mean 'arm'"),
        ({"factor": "x"}, "different numbers, so it has no levels"),
        ({"at": {"sexx": "f"}}, "at= names 'sexx'.* Did you mean 'sex'"),
        ({"at": {"sex": "x"}}, "level 'x'.* Use one of 'f', 'm'"),
        ({"at": {"site": 7}}, "level 7.* Use one of 0, 1, 2"),
        ({"at": {"t": [1, np.nan]}}, "missing one, for 't'"),
        ({"at": {"t": "late"}}, "holds numbers, but at= gives it 'late'"),
        ({"at": {"t": []}}, "no value"),
        ({"at": 6}, "maps columns to values"),
        ({"at": {"arm": "a"}}, "needs two levels"),
        ({"at": {"t": 6}, "of": "area"}, "needs two times"),
        ({"reference": "z"}, "level 'z'"),
        ({"of": "slopes"}, "Did you mean 'slope'"),
        ({"adjust": "Holm"}, "Did you mean 'holm'"),
        ({"information": "sandwich"}, "Unknown information"),
        ({"level": 95}, "level=0.95"),
    ],
)
def test_bad_input_is_named(arguments, message):
    with pytest.raises(hp.DataError, match=message):
        rich().contrasts(**{"factor": "arm"} | arguments)


@pytest.mark.parametrize("information", [None, "robust"])
@pytest.mark.parametrize(
    ("formula", "varying"),
    [
        ("y ~ t * {arm} * {sex} + x", None),
        ("y ~ x + x:{sex}", "1 + {arm} * {sex}"),
        ("y ~ {arm} * {sex}", "1"),
    ],
)
def test_averaged_effects_are_those_of_sum_coding(formula, varying, information):
    found = []
    for coding, average in (("{}", True), ("C({}, contr.sum)", False)):
        names = {name: coding.format(name) for name in ("arm", "sex")}
        options = {"varying": varying and varying.format(**names)} | PLAIN
        tests = (
            build(formula.format(**names), table(), **options)
            .fit()
            .wald_tests(information=information, average=average)
        )
        found.append(tests[~tests.index.str.contains(r"\[[TS]\.")])
    np.testing.assert_allclose(*found, rtol=1e-5)


def test_a_posterior_summarises_its_draws():
    solution, rng = rich().solution, np.random.default_rng(0)
    working = rng.multivariate_normal(
        solution.estimate.working, solution.uncertainty.covariance, 20_000
    )
    draws = PosteriorDraws(solution.likelihood, working, {}, {})
    wanted = estimands.contrasts(Margins(solution.design), "arm", {"t": [1, 3, 5]})
    own, found = (means.table(source, wanted, means.Report()) for source in (solution, draws))
    z = found[["estimate", "lower", "upper"]].sub(own["estimate"], axis=0).div(own["se"], axis=0)
    np.testing.assert_allclose(z, [[0, -1.96, 1.96]] * 6, atol=0.07)  # 3.5 Monte Carlo errors
    band = means.table(draws, wanted, means.Report(adjust="simultaneous"))
    values = (
        np.array([solution.space.natural(one) for one in working[:4000]])[:, : wanted.rows.shape[1]]
        @ wanted.rows.T
    )
    inside = (values > band["lower"].to_numpy()) & (values < band["upper"].to_numpy())
    assert inside.all(axis=1).mean() == pytest.approx(0.95, abs=0.011)


@pytest.mark.slow
def test_a_sampled_posterior_agrees_with_reml():
    model = build("y ~ t * arm", table(), **PLAIN)
    posterior, fit = model.sample(seed=1, progress=False), model.fit(method="reml")
    for name, options in (("means", {}), ("contrasts", {"of": "area"})):
        found, own = (
            getattr(one, name)("arm", {"t": [0, 6]}, **options) for one in (posterior, fit)
        )
        assert list(found)[2:] == ["estimate", "sd", "lower", "upper"]
        assert (abs(found["estimate"] - own["estimate"]) < 0.15 * own["se"]).all()
        np.testing.assert_allclose(found["sd"], own["se"], rtol=0.12)
    plt.close(hp.plot.contrasts(posterior, "arm").figure)


def test_the_plot_draws_each_difference_with_its_simultaneous_band():
    ax = hp.plot.contrasts(rich(), "arm", information="robust")
    lines = [line for line in ax.lines if line.get_gid() == "estimate"]
    at = {"t": lines[0].get_xdata()}
    expected = rich().contrasts("arm", at, adjust="simultaneous", information="robust")
    assert [line.get_label() for line in lines] == ["b - a", "c - a"]
    np.testing.assert_allclose(
        np.concatenate([line.get_ydata() for line in lines]), expected["estimate"]
    )
    top = max(band.get_paths()[0].vertices[:, 1].max() for band in ax.collections)
    assert top == pytest.approx(expected["upper"].max())
    plt.close(ax.figure)
