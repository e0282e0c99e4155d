"""`interval="calibrated"`."""

import numpy as np
import pandas as pd
import pytest
from conftest import FAMILIES
from trial import build, trial

import hpfr_pm as hp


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
