"""`interval="calibrated"`."""

import json
import pickle
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from conftest import FAMILIES
from scipy import stats
from trial import build, trial

import hpfr_pm as hp
from hpfr_pm.prediction.calibration import Calibration, Calibrator, calibrator
from hpfr_pm.prediction.calibration.bands import BandRule
from hpfr_pm.prediction.calibration.held_out import held_out
from hpfr_pm.prediction.calibration.situation import FORECAST


def walks(subjects, seed, first=0):
    """Simulated random walks with skewed steps, which a random intercept describes badly."""
    steps = np.random.default_rng(seed).exponential(size=(subjects, 8)) - 1
    ids, t = np.repeat(np.arange(subjects) + first, 8), np.tile(np.arange(8.0), subjects)
    return pd.DataFrame({"id": ids, "t": t, "y": steps.cumsum(axis=1).ravel()})


@pytest.fixture(scope="module")
def wrong():
    return build("y ~ t", walks(400, 0), kernel=None, family="normal").fit()


@pytest.mark.parametrize("level", [0.8, 0.95])
@pytest.mark.parametrize(
    ("shown", "hidden"), [("t < 4", "t == 7"), ("t % 2 == 1", "t == 4"), ("t < 0", "t == 7")]
)
def test_a_wrong_model_is_mended_in_each_task(wrong, shown, hidden, level):
    data = walks(2000, 1, first=1000)
    history, new = data.query(shown), data.query(hidden)
    options = {"history": history if len(history) else None, "level": level}
    errors = {}
    for interval in ("plugin", "calibrated"):
        found = wrong.predict(new, interval=interval, **options)
        errors[interval] = abs(new.y.between(found.lower, found.upper).mean() - level)
    # Both the 400 fitted subjects and the 2,000 new ones are a sample.
    assert errors["calibrated"] < 3 * np.sqrt(level * (1 - level) * (1 / 400 + 1 / 2000))
    assert errors["calibrated"] < errors["plugin"]


def test_skewed_errors_give_lopsided_limits(wrong):
    found = wrong.predict({"id": -1, "t": 1}, interval="calibrated").iloc[0]
    assert found.upper - found.estimate > 1.3 * (found.estimate - found.lower)


@pytest.mark.parametrize("family", FAMILIES)
def test_limits_repeat_whatever_else_is_asked_and_after_loading(family, tmp_path):
    data = trial(subjects=12, drop=0.1)
    fit = build(data=data, family=family, kernel=None, scale="t").fit()
    new = pd.DataFrame({"id": [101, 102, 999], "t": [9, 2.5, 3], "x": 1.0})
    found = fit.predict(new, interval="calibrated")
    assert (found.lower < found.estimate).all() and (found.estimate < found.upper).all()
    fit.save(tmp_path / "fit.json")
    assert hp.load(tmp_path / "fit.json").predict(new, interval="calibrated").equals(found)
    pd.testing.assert_frame_equal(fit.predict(new[1:2], interval="calibrated"), found[1:2])
    shuffled = fit.model.replace(data=data.sample(frac=1, random_state=1)).fit()
    pd.testing.assert_frame_equal(shuffled.predict(new, interval="calibrated"), found, rtol=1e-4)


def test_few_subjects_fall_back_on_the_bootstrap():
    fit = build(data=trial(subjects=7)).fit()
    with pytest.warns(hp.DataWarning, match="needs 8 subjects"):
        assert fit.predict(interval="calibrated", seed=1).equals(fit.predict(seed=1))


def test_subjects_of_one_visit_cannot_calibrate_a_forecast():
    fit = build(data=trial(subjects=30).drop_duplicates("id"), kernel=None, random=None).fit()
    new = {"id": 101, "t": 20, "x": 1}
    with pytest.warns(hp.DataWarning, match="calibrate forecasts"):
        found = fit.predict(new, interval="calibrated")
    pd.testing.assert_frame_equal(found, fit.predict(new, interval="plugin"))


@pytest.mark.parametrize("options", [{"target": "curve"}, {"target": "mean"}])
def test_what_cannot_be_calibrated_is_refused(wrong, options):
    with pytest.raises(hp.DataError, match='use interval="bootstrap"'):
        wrong.predict(interval="calibrated", **options)


def test_cross_validation_and_the_forecast_plot_take_it(wrong):
    import matplotlib.figure

    model = wrong.model.replace(data=walks(100, 2))
    plain, mended = (
        hp.cross_validate(model, task="forecast", folds=2, interval=name).scores.coverage.item()
        for name in ("plugin", "calibrated")
    )
    assert plain < 0.95 - 3 * np.sqrt(0.95 * 0.05 / 100) < mended
    ax = matplotlib.figure.Figure().subplots()
    hp.plot.forecasts(wrong, subjects=[3], until=10, interval="calibrated", ax=[ax])
    upper = wrong.predict({"id": 3, "t": 10}, interval="calibrated").upper[0]
    band = ax.collections[0].get_paths()[0].vertices
    assert band[band[:, 0] == 10, 1].max() == pytest.approx(upper)


def test_held_out_errors_are_those_of_a_fit_without_the_subject():
    data = trial(subjects=10, drop=0.15)
    fit = build(data=data, kernel=None, family="normal").fit()
    rows = held_out(fit.solution)  # Ten subjects make ten folds.
    rows = rows.take((rows.subject == 3) & (rows.situation.kind == FORECAST))
    own = data[data.id == 104].sort_values("t")
    without = fit.model.replace(data=data[data.id != 104]).fit()
    tasks = np.unique(rows.task)
    assert len(tasks) > 2
    for task in tasks:
        found = rows.take(rows.task == task)
        shown = int(found.situation.length[0])
        expected = without.predict(own[shown:], history=own[:shown], interval="plugin")
        error = (own.y[shown:] - expected.estimate) / expected.sd
        np.testing.assert_allclose(found.error, error, atol=1e-3)
        np.testing.assert_array_equal(found.situation.gap, own.t[shown:] - own.t.iloc[shown - 1])


def test_the_spread_follows_the_predicted_level():
    """The model has one variance, but the simulated noise is a fifth of each subject's level."""

    def table(subjects, first):
        rng = np.random.default_rng(first)
        level = np.repeat(rng.uniform(2, 20, subjects), 6)
        ids = np.repeat(np.arange(subjects) + first, 6)
        y = level * (1 + 0.2 * rng.standard_normal(len(ids)))
        return pd.DataFrame({"id": ids, "t": np.tile(range(6), subjects), "y": y, "level": level})

    fit = build("y ~ 1", table(300, 0), kernel=None, family="normal").fit()
    data = table(1500, 1000)
    new = data.query("t == 4")
    for interval, holds in (("plugin", False), ("calibrated", True)):
        found = fit.predict(new, history=data.query("t < 3"), interval=interval, level=0.8)
        covered = new.y.between(found.lower, found.upper).groupby(pd.qcut(found.estimate, 3).array)
        # A third of the fitted subjects, and of the new ones, are each a sample.
        tolerance = 3 * np.sqrt(0.8 * 0.2 * (1 / 100 + 1 / 500))
        assert ((covered.mean() - 0.8).abs().max() < tolerance) == holds


def test_limits_are_nested_and_smooth_in_time(wrong):
    steps = []
    for count in (101, 401):
        new = {"id": 3, "t": np.linspace(7.5, 13, count)}
        tables = [
            wrong.predict(new, interval="calibrated", level=level)
            for level in (0.1, 0.5, 0.95, 0.9999)
        ]
        limits = np.array([one.lower for one in tables[::-1]] + [one.upper for one in tables])
        assert (np.diff(limits, axis=0) > 0).all()
        steps.append(np.abs(np.diff(limits, 2)).max())
    # On a grid four times as fine, second differences fall 16-fold; at a kink, only 4-fold.
    assert steps[1] < steps[0] / 8


def test_limits_do_not_jump_between_readings(wrong):
    history = pd.DataFrame({"id": -1, "t": [0.0, 2, 4, 6], "y": [0.0, 3, -2, 1]})
    new = {"id": -1, "t": np.add.outer([1, 3, 5], [-1e-6, 1e-6]).ravel()}
    limits = wrong.predict(new, history=history, interval="calibrated")[["lower", "upper"]]
    np.testing.assert_allclose(limits[::2], limits[1::2], atol=1e-4)


@pytest.mark.parametrize("formula", ["y ~ t", "y ~ 1"])
def test_far_past_the_data_limits_keep_widening_with_a_warning(formula):
    fit = build(formula, kernel=None).fit()
    new = {"id": 101, "t": [13, 20, 50, 200, 1000]}
    with pytest.warns(hp.DataWarning, match="5 of the rows lie far past"):
        found = fit.predict(new, interval="calibrated")
    mean = fit.predict(new, target="mean")
    width = found.upper - found.lower
    assert (width.diff()[1:] > 0).all()
    assert (width > mean.upper - mean.lower).all()
    assert width.iloc[-1] > 5 * width.iloc[0]


def test_draws_have_the_calibrated_margins_and_the_models_dependence(wrong):
    new = pd.DataFrame({"id": [3, -1, 3, -1], "t": [9, 2, 8, 7]})
    draws = wrong.draw(new, interval="calibrated", n_draws=4000, seed=1)
    for level in (0.5, 0.99):
        limits = wrong.predict(new, interval="calibrated", level=level)
        for share in ((draws < limits.lower.values), (draws > limits.upper.values)):
            np.testing.assert_allclose(share.mean(axis=0), (1 - level) / 2, atol=1 / 4000)
    plain = wrong.draw(new, interval="plugin", n_draws=4000, seed=2)
    correlations = [stats.spearmanr(one).statistic for one in (draws, plain)]
    assert correlations[1][1, 3] > 0.5
    np.testing.assert_allclose(*correlations, atol=4 * np.sqrt(2 / 4000))
    one = [wrong.draw(new, interval="calibrated", n_draws=1, seed=seed) for seed in (1, 1, 2)]
    assert one[0].shape == (1, 4)
    assert (one[0] == one[1]).all() and (one[0] != one[2]).all()


@pytest.mark.parametrize("level", [0.8, 0.95])
def test_a_band_holds_whole_paths_of_a_wrong_model(wrong, level):
    data = walks(2000, 1, first=1000)
    new = data.query("t >= 3")
    options = {"history": data.query("t < 3"), "interval": "calibrated", "level": level}
    band = wrong.predict(new, simultaneous=True, **options)
    pointwise = wrong.predict(new, **options)
    assert (band.lower < pointwise.lower).all() and (band.upper > pointwise.upper).all()
    held = new.y.between(band.lower, band.upper).groupby(new.id).all().mean()
    assert abs(held - level) < 3 * np.sqrt(level * (1 - level) * (1 / 400 + 1 / 2000))
    alone = [wrong.predict(new[:1], simultaneous=both, **options) for both in (True, False)]
    pd.testing.assert_frame_equal(*alone)


@pytest.mark.parametrize("distinct", [1, 4, 16])
def test_a_path_is_worth_its_independent_rows(distinct):
    scores = np.random.default_rng(0).standard_normal((20_000, distinct)).repeat(16 // distinct, 1)
    task = np.arange(20_000).repeat(16)
    rule = BandRule.learn(task, scores.ravel(), np.zeros(scores.size), 20_000)
    # A thousand paths lie outside, so their count has a standard error of 3%.
    assert rule.independent_rows(np.array([16]), 0.95) == pytest.approx(distinct, rel=0.12)


def test_threads_share_one_calibration(monkeypatch):
    fit = build(kernel=None).fit()
    calls = []
    together = threading.Barrier(4)

    def counted(*arguments):
        calls.append(1)
        return held_out(*arguments)

    def ask(_):
        together.wait()
        return fit.predict({"id": 101, "t": 7, "x": 1}, interval="calibrated")

    monkeypatch.setattr(calibrator, "held_out", counted)
    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(ask, range(4)))
    copy = pickle.loads(pickle.dumps(fit))
    answers.append(copy.predict({"id": 101, "t": 7, "x": 1}, interval="calibrated"))
    assert len(calls) == 1
    assert all(answer.equals(answers[0]) for answer in answers)


@pytest.mark.parametrize("progress", [True, False])
def test_progress_is_shown_when_asked(progress, capsys):
    build(kernel=None).fit().predict(interval="calibrated", progress=progress)
    assert ("calibrating" in capsys.readouterr().err) == progress


@pytest.fixture(scope="module")
def numbers():
    return json.dumps(Calibrator(build(kernel=None).fit().solution).calibration().to_numbers())


def test_the_record_is_plain_numbers(numbers):
    assert json.dumps(Calibration.from_numbers(json.loads(numbers)).to_numbers()) == numbers


@pytest.mark.parametrize("bad", [None, "1", [], [[1], 2], {}, float("nan"), 10**400, True])
def test_a_damaged_record_is_refused(numbers, bad):
    for part, entries in json.loads(numbers).items():
        for name in entries:
            damaged = json.loads(numbers)
            damaged[part][name] = bad
            with pytest.raises(hp.DataError, match=f"damaged, in its '{name}'"):
                Calibration.from_numbers(damaged)
        with pytest.raises(hp.DataError, match="damaged"):
            Calibration.from_numbers(json.loads(numbers) | {part: bad})
