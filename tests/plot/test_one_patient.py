"""Plots for one patient: a new one, in original units, its slope and its risk."""

import dense
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot as plt

import hpfr_pm as hp

matplotlib.use("Agg")
DATA = dense.table(subjects=20, fewest=4, most=9).assign(level=lambda d: np.exp(d.y / 4))
PATIENT = pd.DataFrame({"id": 500, "t": [0.5, 1, 2], "level": [1.0, 1.2, 1.7]})


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def fit():
    options = {"kernel": None, "response_bounds": (0, DATA.level.max())}
    return dense.model(DATA, formula="np.log(level) ~ t", **options).fit()


def estimate_of(ax):
    (line,) = [line for line in ax.lines if line.get_gid() == "estimate"]
    return pd.DataFrame({"id": 500, "t": line.get_xdata()}), line.get_ydata()


@pytest.mark.parametrize("subjects", [None, [500], 500])
def test_a_new_patient_is_forecast_in_original_units(fit, subjects):
    options = {"history": PATIENT, "original": True, "interval": "plugin"}
    (ax,) = hp.plot.forecasts(fit, subjects=subjects, until=40, **options)
    grid, drawn = estimate_of(ax)
    np.testing.assert_allclose(drawn, fit.predict(grid, **options).estimate)
    assert grid.t.max() == 40
    assert (ax.get_title(), ax.get_ylabel()) == ("id 500", "level")
    band, dots = ax.collections
    np.testing.assert_allclose(dots.get_offsets(), PATIENT[["t", "level"]])
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(DATA.level.max())


def test_an_appended_visit_is_shown_with_the_fitted_ones(fit):
    visit = pd.DataFrame({"id": [3], "t": 8.0, "level": 2.0})
    old, new = hp.plot.forecasts(fit, subjects=[3, 4], history=visit, append=True)
    assert len(old.collections[-1].get_offsets()) == (DATA.id == 3).sum() + 1
    assert len(new.collections[-1].get_offsets()) == (DATA.id == 4).sum()
    assert estimate_of(old)[0].t.max() == 8


def test_a_slope_has_its_own_axis_and_no_measurements(fit):
    (ax,) = hp.plot.forecasts(fit, history=PATIENT, target="slope")
    assert ax.get_ylabel() == "slope of np.log(level)"
    assert len(ax.collections) == 1


@pytest.mark.parametrize("ever", [False, True])
def test_the_risk_is_drawn_for_each_subject(fit, ever):
    new = pd.DataFrame({"id": [500, 3] * 4, "t": np.repeat([9, 3, 7, 5], 2)})
    options = {"above": 2, "original": True, "history": PATIENT, "ever": ever}
    ax = hp.plot.risk(fit, new, **options)
    chance = new.assign(p=fit.probability(new, seed=0, **options)).sort_values("t")
    for line, label in zip(ax.lines, (500, 3), strict=True):
        assert line.get_label() == f"id {label}"
        np.testing.assert_allclose(line.get_xydata(), chance[chance.id == label][["t", "p"]])
    assert "level" in ax.get_ylabel()
    assert "log" not in ax.get_ylabel()
    (ahead,) = hp.plot.risk(fit, until=12, **options).lines
    times = ahead.get_xdata()
    np.testing.assert_allclose([times[0] - np.diff(times)[0], times[-1]], [2, 12])
    with pytest.raises(hp.DataError, match="say which units"):
        hp.plot.risk(fit, new, above=2)


def test_other_plots_take_original_units(fit):
    ax = hp.plot.curves(fit, original=True, subjects=[])
    drawn = ax.lines[0].get_ydata()
    np.testing.assert_allclose(np.sort(drawn[~np.isnan(drawn)]), np.sort(DATA.level))
    at = {"id": 3}
    level = np.exp(fit.predict(at | {"t": [DATA.t.median()]}).estimate[0])
    doses = hp.plot.dose_response(fit, "t", at, value=level, original=True)
    np.testing.assert_allclose(
        doses.collections[-1].get_offsets(), [[DATA.t.median(), level]], 1e-5
    )
    assert ax.get_ylabel() == doses.get_ylabel() == "level"
