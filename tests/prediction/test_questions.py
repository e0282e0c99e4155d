"""Quantiles, probabilities and times to a threshold, in either units and within bounds."""

import dense
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import hpfr_pm as hp

DATA = dense.table(subjects=30, fewest=4, most=10)
DATA["level"] = np.exp(DATA["y"] / 4)
DATA["base"] = DATA["id"] % 4 + 1.0
NEW = pd.DataFrame({"id": [3, 99, 3, 7, 3], "t": [7, 2, 1, 3, 4.0], "x": 0.2}, index=list("edcba"))
GRID = pd.DataFrame({"id": np.repeat([3, 99], 6), "t": np.tile(np.linspace(4, 9, 6), 2), "x": 0.0})
INTERVALS = ["plugin", "normal", "bootstrap", "calibrated"]
LIMITS = ["estimate", "lower", "upper"]


@pytest.fixture(scope="module")
def fit():
    return dense.model(DATA, family=hp.StudentT(nu=5)).fit()


@pytest.fixture(scope="module")
def logged():
    return dense.model(DATA, formula="np.log(level) ~ t + x", family=hp.StudentT(nu=5)).fit()


def law_by_dense_algebra(fit, rows, nu, target):
    """The centre and the scale matrix of one subject's rows, and their degrees of freedom."""
    history = DATA[DATA.id == rows.id.iloc[0]]
    centre, covariance, _ = dense.conditional(history, rows, fit.params, "normal", target)
    if nu is None:
        return centre, covariance, np.inf
    e = history.y.to_numpy() - dense.mean(history, fit.params)
    distance = e @ np.linalg.solve(dense.sigma(history, fit.params), e)
    return centre, covariance * (nu + distance) / (nu + len(e)), nu + len(e)


@pytest.mark.parametrize("target", ["response", "curve"])
@pytest.mark.parametrize("nu", [None, 5])
def test_plug_in_answers_agree_with_dense_algebra(fit, nu, target):
    fit = fit if nu else dense.model(DATA, family="normal").fit()
    options = {"interval": "plugin", "target": target}
    shares = [1e-9, 0.1, 0.5, 0.975]
    threshold = pd.Series([5, 0, -30, 2, 40.0], NEW.index)
    quantiles = fit.quantile(NEW, shares, **options)
    below = fit.probability(NEW, below=threshold[::-1], **options)
    above = fit.probability(NEW.assign(limit=threshold), above="limit", **options)
    between = fit.probability(NEW, above=1, below=3, **options)
    assert list(quantiles.columns) == shares
    assert below.index.equals(NEW.index)
    for _, rows in NEW.groupby("id"):
        centre, matrix, df = law_by_dense_algebra(fit, rows, nu, target)
        law, own = stats.t(df, centre, np.sqrt(np.diag(matrix))), rows.index
        np.testing.assert_allclose(quantiles.loc[own].T, law.ppf(np.c_[shares]), rtol=1e-6)
        np.testing.assert_allclose(below[own], law.cdf(threshold[own]), rtol=1e-6, atol=1e-290)
        np.testing.assert_allclose(above[own], law.sf(threshold[own]), rtol=1e-6, atol=1e-290)
        np.testing.assert_allclose(between[own], law.cdf(3) - law.cdf(1), atol=1e-9)


def test_the_chance_so_far_agrees_with_the_multivariate_t(fit):
    options = {"above": 5, "target": "curve", "interval": "plugin", "n_draws": 40_000, "seed": 1}
    shuffled = GRID.sample(frac=1, random_state=0)
    ever = fit.probability(shuffled, ever=True, **options).sort_index()
    times = fit.time_to(shuffled, level=0.6, **options)
    for label, rows in GRID.groupby("id"):
        centre, matrix, df = law_by_dense_algebra(fit, rows, 5, "curve")
        paths = stats.multivariate_t(centre, matrix, df, allow_singular=True).rvs(40_000, 2)
        passed = np.logical_or.accumulate(paths > 5, axis=1)
        np.testing.assert_allclose(ever[rows.index], passed.mean(0), atol=4 * np.sqrt(0.5 / 40_000))
        first = np.where(passed.any(axis=1), rows.t.to_numpy()[passed.argmax(axis=1)], np.inf)
        expected = np.quantile(first, [0.5, 0.2, 0.8], method="inverted_cdf")
        np.testing.assert_array_equal(times.loc[label, ["median", "lower", "upper"]], expected)
        assert times.loc[label, "probability"] == ever[rows.index[-1]]
    assert np.isinf(times["upper"]).any()
    assert np.isfinite(times["lower"]).any()
    pd.testing.assert_frame_equal(fit.time_to(GRID[6:], level=0.6, **options), times.loc[[99]])


@pytest.mark.parametrize(
    "options",
    [
        {"family": "slash"},
        {"family": "contaminated"},
        {"family": "normal", "noise": hp.OutlyingReadings(share=0.1, inflation=9)},
        {"family": "normal", "censored": "side"},
    ],
    ids=["slash", "contaminated", "outlying", "censored"],
)
def test_other_models_agree_with_their_simulation(options):
    data = DATA.assign(side=np.where(DATA.y < -0.5, "left", "none"), y=DATA.y.clip(lower=-0.5))
    fit = dense.model(data, kernel=None, **options).fit()
    draws = fit.draw(NEW, interval="plugin", n_draws=40_000, seed=1)
    error = 4 * np.sqrt(0.25 / 40_000)
    chance = fit.probability(NEW, below=3, interval="plugin")
    np.testing.assert_allclose(chance, np.mean(draws < 3, axis=0), atol=error)
    quantile = fit.quantile(NEW, 0.3, interval="plugin")[0.3].to_numpy()
    np.testing.assert_allclose(np.mean(draws < quantile, axis=0), 0.3, atol=error)


@pytest.mark.parametrize("interval", INTERVALS)
def test_quantiles_limits_and_probabilities_invert_each_other(logged, interval):
    options = {"interval": interval, "seed": 1, "original": True}
    limits = logged.predict(NEW, level=0.8, **options)
    quantiles = logged.quantile(NEW, [0.1, 0.9], **options)
    np.testing.assert_allclose(quantiles, limits[["lower", "upper"]])
    np.testing.assert_allclose(logged.probability(NEW, below=limits.lower, **options), 0.1)
    np.testing.assert_allclose(logged.probability(NEW, above=limits.upper, **options), 0.1)


@pytest.mark.parametrize("interval", INTERVALS)
def test_original_units_are_the_exponentials(logged, interval):
    options = {"interval": interval, "seed": 1}
    for simultaneous in (False, True):
        logs = logged.predict(NEW, simultaneous=simultaneous, **options)
        found = logged.predict(NEW, simultaneous=simultaneous, original=True, **options)
        np.testing.assert_allclose(found[LIMITS], np.exp(logs[LIMITS]), rtol=1e-12)
        assert found.sd.isna().all()
    draws = logged.draw(NEW, original=True, **options)
    np.testing.assert_allclose(draws, np.exp(logged.draw(NEW, **options)), rtol=1e-12)


def test_a_falling_left_side_turns_the_limits_and_the_thresholds_round():
    fit = dense.model(DATA, formula="I(10 / level) ~ t + x", kernel=None, family="normal").fit()
    plain = fit.predict(NEW, interval="plugin")
    found = fit.predict(NEW, interval="plugin", original=True)
    assert (plain.lower < 0).any()
    np.testing.assert_allclose(found.lower, 10 / plain.upper)
    np.testing.assert_allclose(found.upper, np.where(plain.lower > 0, 10 / plain.lower, np.inf))
    lowest = fit.quantile(NEW, 0.025, interval="plugin", original=True)
    np.testing.assert_allclose(lowest[0.025], found.lower)
    score = (10 / 2 - plain.estimate) / plain.sd
    options = {"interval": "plugin", "original": True}
    np.testing.assert_allclose(fit.probability(NEW, below=2, **options), stats.norm.sf(score))
    np.testing.assert_allclose(fit.probability(NEW, above=2, **options), stats.norm.cdf(score))


def test_a_change_from_baseline_gets_its_baseline_back():
    fit = dense.model(DATA, formula="I(y - base) ~ t + x", kernel=None).fit()
    new = NEW.assign(base=[4, 1, 4, np.nan, 4])
    change = fit.predict(new, interval="plugin")
    found = fit.predict(new, interval="plugin", original=True)
    np.testing.assert_allclose(found[LIMITS], change[LIMITS].add(new.base, axis=0))
    chance = fit.probability(new, below=found.upper.fillna(0), interval="plugin", original=True)
    np.testing.assert_allclose(chance, np.where(new.base.isna(), np.nan, 0.975))
    with pytest.raises(hp.DataError, match="needs the column 'base'"):
        fit.predict(NEW, original=True)


def test_doses_in_original_units(logged):
    at = NEW.drop(columns="x")
    options = {"bounds": (-9, 9), "interval": "plugin"}
    found = logged.solve_for("x", at, value=2.0, original=True, **options)
    logs = logged.solve_for("x", at, value=np.log(2), **options)
    assert found.reached.all()
    np.testing.assert_allclose(found.solution, logs.solution, atol=1e-8)
    np.testing.assert_allclose(found[["lower", "highest"]], np.exp(logs[["lower", "highest"]]))
    curve = logged.dose_response("x", at, original=True, seed=1)
    np.testing.assert_allclose(curve.upper, np.exp(logged.dose_response("x", at, seed=1).upper))
    with pytest.raises(hp.DataError, match="outside the domain"):
        logged.solve_for("x", at, value=-1, original=True, **options)


@pytest.fixture(scope="module")
def bounded(logged):
    return logged.model.replace(response_bounds=(DATA.level.min(), DATA.level.max())).fit()


@pytest.mark.parametrize("interval", INTERVALS)
def test_bounds_hold_every_answer_and_change_nothing_between_them(logged, bounded, interval):
    low, high = DATA.level.min(), DATA.level.max()
    new = pd.DataFrame({"id": [3, 3, 3, 99], "t": 4.0, "x": [-40, 0, 40, -6]})
    assert bounded.loglik == logged.loglik
    for target in ("response",) if interval == "calibrated" else ("response", "curve", "mean"):
        options = {"interval": interval, "seed": 1, "target": target}
        for original, ends in ((True, [low, high]), (False, np.log([low, high]))):
            for ask in (
                lambda fit, **how: fit.predict(new, **how)[LIMITS],
                lambda fit, **how: fit.predict(new, simultaneous=True, **how)[LIMITS],
                lambda fit, **how: fit.quantile(new, [0.01, 0.6], **how),
                lambda fit, **how: fit.draw(new, n_draws=100, **how),
            ):
                free = np.asarray(ask(logged, original=original, **options))
                held = np.asarray(ask(bounded, original=original, **options))
                assert free.min() < ends[0] <= held.min()
                assert held.max() <= ends[1] < free.max()
                np.testing.assert_allclose(held, np.clip(free, *ends))
    options = {"interval": interval, "seed": 1, "original": True}
    assert (bounded.probability(new, below=low, **options) == 0).all()
    assert (bounded.probability(new, above=high, ever=True, **options) == 0).all()
    assert (bounded.probability(new, below=2 * high, **options) == 1).all()
    inside = [fit.probability(new, below=2, **options) for fit in (bounded, logged)]
    np.testing.assert_allclose(*inside)


def test_bounds_leave_the_random_term_alone():
    data = DATA.assign(y=DATA.y + 50)
    free, held = (
        dense.model(data, kernel=None, response_bounds=bounds).fit() for bounds in (None, (0, None))
    )
    options = {"target": "random", "seed": 1}
    assert (held.predict(NEW, **options).lower < 0).any()
    pd.testing.assert_frame_equal(held.predict(NEW, **options), free.predict(NEW, **options))
    assert (held.predict(NEW.assign(x=200), seed=1)[LIMITS] == 0).all(axis=None)


def test_append_adds_a_visit_to_the_fitted_rows(fit):
    visits = pd.DataFrame({"id": [3, 99], "t": 6.5, "x": 0.0, "y": [9.0, 1.0]})
    whole = pd.concat([DATA[DATA.id == 3], visits])
    found = fit.predict(NEW, history=visits, append=True, seed=1)
    pd.testing.assert_frame_equal(found, fit.predict(NEW, history=whole, seed=1))
    with pytest.warns(hp.DataWarning, match="id 3 starts after the last fitted row.*append=True"):
        alone = fit.predict(NEW, history=visits, seed=1)
    pd.testing.assert_frame_equal(alone, fit.predict(NEW, history=visits, append=False, seed=1))
    assert alone.n_history["e"] == 1
    with pytest.warns(hp.DataWarning, match="counts it twice"):
        fit.predict(NEW, history=whole, append=True)


def test_a_history_under_another_id_is_reported(fit):
    history = pd.DataFrame({"id": 98, "t": [0.0, 1.0], "x": 0.0, "y": [9.0, 8.0]})
    with pytest.warns(hp.DataWarning, match="it is of id 98, and `new` asks about 99"):
        risk = fit.probability(NEW, above=5, history=history, seed=1)
    pd.testing.assert_series_equal(risk, fit.probability(NEW, above=5, seed=1))
    # A fitted subject has its own rows, so nothing is amiss.
    assert (fit.predict(NEW.query("id == 3"), history=history).n_history > 0).all()


def test_times_to_a_threshold_are_dates_where_the_times_are(fit):
    def dated(table):
        return table.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(table.t, unit="D"))

    options = {"above": 5, "interval": "plugin", "seed": 1}
    model = {"kernel": None, "family": "normal"}
    days = dense.model(DATA, **model).fit().time_to(GRID, **options)
    dates = dense.model(dated(DATA), **model).fit().time_to(dated(GRID), **options)
    for name in ("median", "lower", "upper"):
        expected = dated(pd.DataFrame({"t": days[name].replace(np.inf, np.nan)})).t
        assert dates[name].tolist() == expected.tolist()


def test_incomplete_rows_and_empty_tables(fit):
    new = GRID.assign(x=np.where(GRID.index == 2, np.nan, 0), limit=[np.nan] + [5.0] * 11)
    for ever in (False, True):
        chance = fit.probability(new, above="limit", ever=ever, seed=1)
        assert chance.index[chance.isna()].tolist() == [0, 2]
        assert fit.probability(GRID[:0], above=5, ever=ever).empty
    assert fit.time_to(GRID[:0], above=5).empty
    assert fit.quantile(GRID[:0], [0.5]).empty
    assert fit.time_to(GRID[["t", "x"]], above=5, target="mean").index.tolist() == ["mean"]


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("probability", {}, "no threshold"),
        ("time_to", {"original": True}, "no threshold"),
        ("probability", {"below": 2}, "original=True .* or original=False"),
        ("time_to", {"below": 2}, "original=True .* or original=False"),
        ("quantile", {"probabilities": 0.5}, "original=True .* or original=False"),
        ("quantile", {"probabilities": [50], "original": True}, "between 0 and 1"),
        ("probability", {"below": -1, "original": True}, "below=-1 is outside the domain"),
        ("probability", {"above": 0, "original": True}, "above=0 is outside the domain"),
        ("probability", {"below": 1, "above": 2, "original": True}, "less than below="),
        ("probability", {"below": [1, 2], "original": True}, "one for each row"),
        ("probability", {"below": np.nan, "original": True}, "must be a number"),
        ("probability", {"below": pd.Series(range(5)), "original": True}, "index is not that"),
        ("probability", {"below": 1, "original": "yes"}, "True or False"),
        ("predict", {"target": "random", "original": True}, "no value in original units"),
        ("time_to", {"below": 1, "original": True, "interval": "calibrated"}, 'target="response"'),
    ],
)
def test_bad_questions_are_refused(logged, method, options, message):
    with pytest.raises(hp.DataError, match=message):
        getattr(logged, method)(NEW, **options)
