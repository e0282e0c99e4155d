import numpy as np
import pandas as pd
import pytest
from scipy import stats
from trial import build, marginal, scale_matrix, trial

import hpfr_pm as hp


class Broken(hp.Kernel):
    def expression(self, a, b):
        raise RuntimeError("no such covariance")


@pytest.fixture(scope="module")
def model():
    return build(data=trial(drop=0.1))


def test_compare_is_table_1(model):
    fits = [model.replace(family=f).fit() for f in ("normal", "t", hp.Contaminated(nu=0.2))]
    table = hp.compare(fits, without=[101])
    assert table.index.tolist() == ["Normal()", "StudentT()", "Contaminated(nu=0.2)"]
    np.testing.assert_array_equal(table["family.nu"], [np.nan, fits[1].params["family.nu"], 0.2])
    for fit, (_, row) in zip(fits, table.iterrows(), strict=True):
        error = fit.predict(interval=None)["estimate"] - model.data["y"]
        assert row["rmse"] == pytest.approx(np.sqrt(np.mean(error**2)))
        assert row["bic"] == pytest.approx(-2 * fit.loglik + len(fit.params) * np.log(fit.n_obs))
        assert (row["estimate[x]"], row["se[x]"]) == (fit.params["x"], fit.se["x"])
        assert row["percent_change[x]"] == fit.influence(101).loc["x", "percent_change"]


def test_compare_refuses_other_rows_and_responses(model):
    data = model.data
    for other, message in (
        (model.replace(data=data[1:]), "different rows"),
        (model.replace(data=data.assign(t=data["t"] % 6)), "subjects or times differ"),
        (model.replace(formula="log(y) ~ t"), "different responses"),
        (model.replace(data=data.assign(y=data["y"] + 1e-6)), "different responses"),
    ):
        with pytest.raises(hp.DataError, match=message):
            hp.compare([model, other])
    with pytest.raises(hp.DataError, match="ids in different types"):
        hp.cross_validate([model, model.replace(data=data.astype({"id": str}))])
    with pytest.raises(hp.DataError, match="list of fits"):
        hp.compare([data])
    renamed = build("z ~ t + x", data[::-1].rename(columns={"y": "z"}))
    assert np.ptp(hp.compare([model, renamed])["loglik"]) < 1e-6


def test_one_failed_fit_does_not_lose_the_others(model):
    models = {"bad": model.replace(kernel=Broken()), "good": model}
    with pytest.warns(hp.ConvergenceWarning, match="(?s)1 of 2 fits failed.*no such covariance"):
        table = hp.compare(models)
    assert table.loc["good", "loglik"] == model.fit().loglik
    assert table["converged"].tolist() == [False, True]
    assert "no such covariance" in table.loc["bad", "error"]
    with pytest.warns(hp.ConvergenceWarning, match="2 of 4 fits failed"):
        result = hp.cross_validate(models, folds=2)
    assert result.best == "good"
    assert result.scores["failed"].tolist() == [2, 0]


def test_a_failed_refit_leaves_the_rest_of_its_row():
    fit = build("y ~ arm", trial(subjects=5), kernel=None, family="normal").fit()
    with pytest.warns(hp.DataWarning, match="refit without those subjects failed"):
        row = hp.compare([fit], without=[103]).iloc[0]
    assert row["bic"] == fit.bic
    assert np.isnan(row["percent_change[Intercept]"])


def test_select_knots_takes_the_lowest_bic_and_reports_too_many():
    data = trial(subjects=12, visits=20)
    data["y"] += 4 * np.sin(data["t"] * 0.8)
    model = build("y ~ x", data, varying="1", kernel=None)
    with pytest.warns(hp.ConvergenceWarning, match="knots=40: DataError: 40 knots make"):
        result = hp.select_knots(model, [2, 9, 17, 40, [0, 5, 19]])
    bics = [model.replace(basis=hp.BSpline(knots)).fit().bic for knots in (2, 9, 17)]
    np.testing.assert_allclose(result.table["bic"].iloc[:3], bics)
    assert result.knots == 9
    assert result.fit.bic == min(bics)
    assert "Chosen: knots=9" in repr(result)
    with pytest.raises(hp.DataError, match="varying"):
        hp.select_knots(build(), [4])
    with pytest.raises(hp.DataError, match="candidates="):
        hp.select_knots(model, 4)


@pytest.mark.parametrize("task", ["interpolation", "forecast"])
def test_cross_validation_is_a_refit_and_a_conditional_student_law(model, task):
    data = model.data
    result = hp.cross_validate(model, task=task, folds=3, interval="plugin", level=0.8)
    found = result.predictions
    assert found.groupby("subject")["fold"].nunique().tolist() == [1] * 18
    held = found.query("fold == 1")
    params = build(data=data[~data["id"].isin(held["subject"])]).fit().params
    nu, interleaved = params["family.nu"], False
    for label, hidden in held.groupby("subject"):
        given = data[data["id"] == label].drop(hidden.index)
        n, rows = len(given), pd.concat([given, data.loc[hidden.index]])
        assert n == len(rows) // 2
        interleaved |= given["t"].max() > hidden["time"].min()
        sigma, e = scale_matrix(params, rows["t"].to_numpy()), marginal(params, rows)
        gain = np.linalg.solve(sigma[:n, :n], sigma[:n, n:])
        d = e[:n] @ np.linalg.solve(sigma[:n, :n], e[:n])
        variance = np.diag(sigma[n:, n:] - sigma[n:, :n] @ gain) * (nu + d) / (nu + n)
        law = stats.t(nu + n, hidden["observed"] - e[n:] + e[:n] @ gain, np.sqrt(variance))
        np.testing.assert_allclose(hidden["log_score"], law.logpdf(hidden["observed"]), atol=2e-3)
        np.testing.assert_allclose(hidden["upper"], law.ppf(0.9), atol=2e-3)
    assert interleaved == (task == "interpolation")
    scores, y = result.scores.iloc[0], data.loc[found.index, "y"]
    assert scores["rmse"] == pytest.approx(np.sqrt(np.mean((y - found["estimate"]) ** 2)))
    assert scores["coverage"] == np.mean((found["lower"] <= y) & (y <= found["upper"]))
    assert scores["width"] == pytest.approx(np.mean(found["upper"] - found["lower"]))
    assert scores["log_score"] == pytest.approx(found["log_score"].mean())


def test_cross_validation_chooses_nu_on_shared_folds():
    data = trial(subjects=150)
    models = {
        nu: build(data=data.sample(frac=1), family=hp.StudentT(nu=nu)) for nu in (0.2, 4, 500)
    }
    result = hp.cross_validate(models, folds=2, interval="plugin")
    assert result.best == 4
    groups = [rows for _, rows in result.predictions.groupby("model")]
    assert all(rows["fold"].equals(groups[0]["fold"]) for rows in groups)
    scores = result.scores
    np.testing.assert_allclose(scores["gap"], scores["log_score"] - scores["log_score"].max())
    by_subject = (groups[2]["log_score"] - groups[1]["log_score"]).groupby(groups[1]["subject"])
    assert scores.loc[500, "gap_se"] == pytest.approx(by_subject.mean().sem())


def test_held_out_subjects_may_reach_beyond_the_others_or_show_nothing():
    data = trial(subjects=6).query("t < 6 or id == 101")
    model = build("y ~ bs(x, df=4)", data, varying="1", kernel=None, family="normal")
    result = hp.cross_validate(model, folds=6, observed=0, interval="plugin")
    assert result.scores.iloc[0][["n_rows", "failed"]].tolist() == [len(data), 0]
    assert (result.predictions["n_history"] == 0).all()


@pytest.mark.parametrize(
    "options", [{"folds": 1}, {"folds": 19}, {"observed": 1}, {"task": "forcast"}, {"level": 95}]
)
def test_cross_validate_checks_its_options(model, options):
    with pytest.raises(hp.DataError, match=next(iter(options))):
        hp.cross_validate(model, **options)


def test_censored_rows_score_their_log_tail_probability():
    data = trial(subjects=30)
    limit = data["y"].quantile(0.6)
    data = data.assign(flag=-(data["y"] < limit).astype(int), y=data["y"].clip(lower=limit) - limit)
    options = {"data": data, "censored": "flag", "kernel": None, "random": None, "family": "normal"}
    models = {"true": build("y ~ t + x", **options), "null": build("y ~ 0", **options)}
    result = hp.cross_validate(models, folds=2, observed=0, interval="plugin")
    assert result.best == "true"
    assert result.scores["n_rows"].tolist() == [len(data)] * 2

    held = result.predictions.query("model == 'true' and fold == 0")
    params = models["true"].replace(data=data.drop(held.index)).fit().params
    rows = data.loc[held.index]
    mean = params["Intercept"] + params["t"] * rows["t"] + params["x"] * rows["x"]
    law = stats.norm(mean, np.sqrt(params["noise.variance"]))
    expected = np.where(rows["flag"] == -1, law.logcdf(rows["y"]), law.logpdf(rows["y"]))
    np.testing.assert_allclose(held["log_score"], expected, atol=2e-3)
    exact = result.predictions.query("model == 'true' and censored == 0")
    rmse = np.sqrt(np.mean((exact["observed"] - exact["estimate"]) ** 2))
    assert result.scores.loc["true", "rmse"] == pytest.approx(rmse)
