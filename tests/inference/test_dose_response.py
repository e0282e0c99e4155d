import runpy
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import stats

import hpfr_pm as hp

IDS = {"subject": "id", "time": "t"}
TABLE_1 = np.array([11.426, -0.035, 0.749, -0.097])


def renal(data, family="t"):
    return hp.HPFR(
        "hb ~ month + dose + I(dose**2)",
        data,
        subject="patient",
        time="month",
        kernel=hp.SquaredExponential("month", "dose"),
        family=family,
    ).fit(progress=False)


@pytest.fixture(scope="module")
def fit():
    return renal(hp.datasets.renal_like())


@pytest.fixture
def visits():
    columns = {"id": list("aaabbb"), "t": [1, 2, 4, 2, 3, 4], "v": [10, 20, 40, 2, 3, 4]}
    return pd.DataFrame(columns, index=[5, 5, 3, 2, 1, 0])


def same(found, expected):
    np.testing.assert_array_equal(found.to_numpy(float, na_value=np.nan), np.array(expected, float))


def test_lag_goes_by_time_within_subject(visits):
    same(hp.lag(visits, "v", **IDS), [None, 10, None, None, 2, 3])
    same(hp.lag(visits, "v", -2, **IDS), [None, 40, None, 4, None, None])
    backwards = hp.lag(visits[::-1], "v", 2, **IDS)
    same(backwards, [2, None, None, 20, None, None])
    assert backwards.index.equals(visits.index[::-1])
    found = hp.lag(pl.from_pandas(visits), "v", 2, **IDS)
    assert found.to_list() == [None, None, 20, None, None, 2]
    assert hp.lag(visits[:0], "v", **IDS).empty


@pytest.mark.parametrize(
    ("convert", "by"),
    [
        (lambda t: t * 0.1, 0.1),
        (lambda t: (t * 0.1).astype("float32"), 0.1),
        (lambda t: t + 1e9, 1),
        (lambda t: t.astype(str), 1),
        (lambda t: pd.to_timedelta(t, "h"), pd.Timedelta(hours=1)),
        (lambda t: pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * t, "D"), 7),
        (lambda t: pd.Timestamp("2024-01-01") + pd.to_timedelta(7 * t, "D"), "7D"),
        (lambda t: pd.to_datetime([f"2024-{m}-15" for m in t]), pd.DateOffset(months=1)),
        (lambda t: pd.PeriodIndex([f"2024-{m}" for m in t], freq="M"), 1),
    ],
)
def test_lag_takes_any_kind_of_time(visits, convert, by):
    visits["t"] = convert(visits["t"])
    same(hp.lag(visits, "v", by, **IDS), [None, 10, None, None, 2, 3])


def test_lag_with_gaps_repeats_and_irregular_visits(visits):
    late = visits.assign(t=[1, 2.1, 4, 2, 2.8, np.nan])
    assert hp.lag(late, "v", **IDS).isna().all()
    same(hp.lag(late, "v", tolerance=0.25, **IDS), [None, 10, None, None, 2, None])
    same(hp.lag(pd.concat([visits, visits]), "v", **IDS), [None, 10, None, None, 2, 3] * 2)
    assert hp.lag(visits.astype({"v": "category"}), "v", **IDS).dtype == "category"
    with pytest.raises(hp.DataError, match="id a has different values of 'v' at t 2"):
        hp.lag(visits.assign(t=[2, 2, 4, 2, 3, 4]), "v", **IDS)
    for options in ({"by": "2D"}, {"by": np.nan}, {"tolerance": 1}):
        with pytest.raises(hp.DataError, match="must be"):
            hp.lag(visits, "v", **IDS, **options)


def test_the_stand_in_has_the_papers_design():
    data = hp.datasets.renal_like(seed=3)
    assert data.equals(hp.datasets.renal_like(seed=3))
    assert not data.equals(hp.datasets.renal_like(seed=4))
    assert data.groupby("patient").size().tolist() == [12] * 74
    assert data.query("outlier")["patient"].nunique() == 4
    earlier = hp.lag(data, "prescribed", 2, subject="patient", time="month")
    np.testing.assert_allclose(np.log(10 * earlier + 1).dropna(), data.query("month > 2")["dose"])
    change = data.groupby("patient")["prescribed"].diff()
    assert (change[data["hb"] < 11.8].dropna() >= 0).all()
    assert (change[data["hb"] > 11.8].dropna() <= 0).all()
    assert change.abs().max() > 0


@pytest.mark.parametrize("target", ["curve", "mean"])
def test_predict_at_the_solution_returns_the_target(fit, target):
    at = pd.DataFrame({"patient": [*range(1, 30), 999], "month": 14}, index=range(100, 130))
    found = fit.solve_for("dose", at, value=11.8, bounds=(0, 3.2), target=target, seed=1)
    reached = found.query("reached")
    assert len(reached) > 10
    solved = at.loc[reached.index].assign(dose=reached["solution"])
    again = fit.predict(solved, target=target, seed=1)
    np.testing.assert_allclose(again["estimate"], 11.8, atol=1e-7)
    np.testing.assert_allclose(again[["lower", "upper"]], reached[["lower", "upper"]])
    # It is the first crossing, and where it is not reached there is none.
    grid = fit.dose_response(
        "dose", at, doses=np.linspace(0, 3.2, 80), target=target, interval=None
    )
    for label, curve in grid.groupby(level=0):
        before = curve[~(curve["dose"] >= found.loc[label, "solution"])]
        assert np.sign(before["estimate"] - 11.8).nunique() == 1


def test_solve_for_says_when_no_dose_will_do(fit):
    found = fit.solve_for("dose", {"patient": 1, "month": 14}, value=25, bounds=(0, 3)).iloc[0]
    assert not found["reached"]
    assert np.isnan(found["solution"])
    assert found["lowest"] < found["highest"] < 25


def test_population_dose_response_is_the_fitted_parabola(fit):
    found = fit.dose_response("dose", {"month": 14}, target="mean", level=0.9)
    assert len(found) == 101
    dose = found["dose"].to_numpy()
    terms = np.column_stack([dose**0, 14 * dose**0, dose, dose**2])
    sd = np.sqrt(np.diag(terms @ fit.cov_params.iloc[:4, :4].to_numpy() @ terms.T))
    np.testing.assert_allclose(found["estimate"], terms @ fit.params.iloc[:4])
    np.testing.assert_allclose(found["upper"] - found["estimate"], stats.norm.ppf(0.95) * sd)
    with pytest.raises(hp.DataError, match="Did you mean 'dose'"):
        fit.dose_response("dos", {"month": 14})
    with pytest.raises(hp.DataError, match="finite numbers"):
        fit.dose_response("dose", {"month": 14}, doses=50)


@pytest.mark.slow
def test_removing_the_outliers_moves_student_estimates_less_than_normal_ones():
    moves, clean = {"normal": [], "t": []}, []
    for seed in range(24):
        data = hp.datasets.renal_like(seed=seed)
        for family, found in moves.items():
            table = renal(data, family).influence(data.query("outlier")["patient"].unique())[:4]
            found.append((table["without"] - table["estimate"]).abs())
        clean.append(table["without"])
    normal, student = np.array(moves["normal"]), np.array(moves["t"])
    print("mean moves", normal.mean(axis=0), student.mean(axis=0), (student < normal).mean(axis=0))
    assert (stats.wilcoxon(student, normal, alternative="less").pvalue < 0.01).all()
    # Dosing by feedback does not bias the fit: without the outliers it finds Table 1.
    assert (np.abs(np.mean(clean, axis=0) - TABLE_1) < 4 * stats.sem(clean)).all()


@pytest.mark.slow
def test_the_example_runs(tmp_path, monkeypatch, capsys):
    monkeypatch.setenv("MPLBACKEND", "Agg")
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(Path(__file__).parents[2] / "examples" / "dose_response.py"))
    assert "Lowest BIC" in capsys.readouterr().out
    assert len(list(tmp_path.glob("output/*.png"))) == 5
