"""REML and Satterthwaite's degrees of freedom, against dense algebra."""

import functools

import numpy as np
import pytest
from scipy import stats
from trial import build, trial
from written_out import MODELS, blocks, model, nu_of

import hpfr_pm as hp
from hpfr_pm.mle.derivatives import mean_weights


@functools.cache
def fitted(name):
    return model(name).fit(method="reml")


def written_out(fit, params):
    """Return the adjusted profile likelihood, and β's expected information."""
    parts, nu = list(blocks(fit, params)), nu_of(fit, params)
    mean, y = ([np.linalg.solve(np.linalg.cholesky(p[3]), p[at]) for p in parts] for at in (1, 2))
    grams, right = np.array([a.T @ a for a in mean]), np.array(list(map(np.dot, y, mean)))
    n, beta = np.array(list(map(len, y))), fit.params.to_numpy()[: grams.shape[1]]
    for _ in range(12):
        d = np.array([np.sum((v - a @ beta) ** 2) for a, v in zip(mean, y, strict=True)])
        weight = (1 + n / nu) / (1 + d / nu)
        beta = np.linalg.solve(np.tensordot(weight, grams, 1), weight @ right)
    information = np.tensordot(1 - 2 / (nu + n + 2), grams, 1)
    loglik = sum(stats.multivariate_t.logpdf(v, a @ beta, s, nu) for _, a, v, s in parts)
    return loglik - np.linalg.slogdet(information / (2 * np.pi))[1] / 2, information


@pytest.mark.parametrize("name", MODELS)
def test_reml_maximises_the_adjusted_profile_likelihood(name):
    fit = fitted(name)
    size, (peak, information) = fit.solution.space.n_mean, written_out(fit, fit.params)
    assert fit.converged and not fit.at_boundary
    assert fit.loglik == pytest.approx(peak, abs=1e-6)
    assert fit.loglik == pytest.approx(fit.solution.recomputed()[0], abs=1e-6)
    np.testing.assert_allclose(fit.cov_params.iloc[:size, :size], np.linalg.inv(information), 1e-6)
    # Along the axes of the reported covariance, the slope is 0 and the curvature is 1.
    at = {"t": 6} if name != "long" else {"t": 39}
    row, slopes, step = np.array([0, 0, 1, 0, at["t"], 0]), [], 0.003
    for axis in np.linalg.cholesky(fit.cov_params.iloc[size:, size:]).T:
        moves = (side * step * np.pad(axis, (size, 0)) for side in (-1, 1))
        (low, less), (high, more) = (written_out(fit, fit.params + move) for move in moves)
        assert abs(high - low) / (2 * step) < 1e-3
        assert (2 * peak - low - high) / step**2 == pytest.approx(1, abs=5e-3)
        slopes.append(np.log(row @ np.linalg.solve(more, row) / (row @ np.linalg.solve(less, row))))
    expected = 2 / np.sum((np.array(slopes) / (2 * step)) ** 2)
    assert fit.contrasts("arm", at)["df"].iloc[0] == pytest.approx(expected, rel=1e-3)


def test_a_balanced_trial_gets_the_exact_tests_of_the_subjects_means():
    data = trial()
    fit = build("y ~ t + arm", data, kernel=None, family="normal").fit(method="reml")
    means = data.groupby(["arm", "id"])["y"].mean()
    exact = stats.f_oneway(*(means[arm] for arm in "abc"))
    found = fit.wald_tests().loc["arm", ["f_statistic", "df_subjects", "p_value"]]
    np.testing.assert_allclose(found, [exact.statistic, 15, exact.pvalue], rtol=1e-3)
    half = np.ptp(fit.conf_int().loc["arm[T.b]"]) / 2
    assert half == pytest.approx(stats.t.ppf(0.975, 15) * fit.se["arm[T.b]"], rel=1e-4)
    assert "REML" in repr(fit) and "P>|t|" in repr(fit.summary())


@pytest.mark.parametrize(
    "family", ["slash", "contaminated", pytest.param(hp.ExponentialPower(), marks=pytest.mark.slow)]
)
def test_other_families_climb_and_give_contrasts(family):
    fit = model("plain", family=family).fit(method="reml")
    assert fit.converged and np.all(np.diff(fit.loglik_path) > 0)
    assert fit.loglik > fit.loglik_path[0]
    assert np.isfinite(fit.contrasts("arm", {"t": 6}).iloc[:, 1:].to_numpy(float)).all()


def test_many_lengths_of_subject_get_students_weights():
    data = trial(subjects=40, visits=80).query("t < 2 * (id - 101) + 1")
    problem = build(data=data, kernel=None).fit().solution.problem()
    (weight, (slope,)), n = mean_weights(problem, np.array([1 / 3])), problem.lengths
    np.testing.assert_allclose([weight, slope], [(3 + n) / (5 + n), -18 / (5 + n) ** 2], atol=1e-8)


def test_a_heavy_penalty_gives_the_restricted_fit_of_a_line():
    options = {"kernel": None, "family": "normal"}
    stiff = build("y ~ x", varying="1", basis=hp.BSpline(5, penalty=1e7), **options)
    curve, line = stiff.fit(method="reml"), build(**options).fit(method="reml")
    np.testing.assert_allclose(curve.params.iloc[-2:], line.params.iloc[-2:], rtol=1e-3)
    np.testing.assert_allclose(curve.se["x"], line.se["x"], rtol=1e-3)


def test_a_variance_on_its_boundary_leaves_the_contrasts_whole():
    data = trial()
    data["y"] -= data.groupby("id")["y"].transform("mean")
    fit = build("y ~ t + arm", data, kernel=None, family="normal").fit(method="reml")
    assert fit.at_boundary == ["random.variance[Intercept]"]
    np.testing.assert_allclose(fit.contrasts("arm")["df"], len(data) - 4, rtol=1e-3)


def test_refits_inherit_the_method():
    fit = fitted("plain")
    data = fit.solution.design.data
    rest = fit.model.replace(data=data[data["id"] != 101]).fit(method="reml")
    np.testing.assert_allclose(fit.influence(101)["without"], rest.params, rtol=1e-4)
    near = fit.solution.refit(rest.model.likelihood, near=True)
    assert near.method == "reml" and near.estimate.loglik == pytest.approx(rest.loglik, abs=1e-6)


@pytest.mark.parametrize("options", [{}, {"varying": "1", "basis": hp.BSpline(4, penalty="auto")}])
def test_a_saved_fit_keeps_its_method(options, tmp_path):
    fit = model("spread", "y ~ arm", cluster="site", **options).fit(method="reml")
    fit.save(tmp_path / "fit.json")
    loaded = hp.load(tmp_path / "fit.json")
    assert (loaded.method, loaded.loglik) == ("reml", fit.loglik)
    for information in (None, "robust"):
        tables = (
            one.contrasts("arm", information=information).iloc[:, 1:] for one in (fit, loaded)
        )
        np.testing.assert_allclose(*tables, rtol=1e-8)


def test_reml_fits_compare_only_with_their_like():
    fit = fitted("plain")
    by_ml = model("process").fit()
    other_means = "y ~ t * arm + x", "y ~ I(2 * t) * arm"
    for compare in (lambda *fits: hp.compare(fits), hp.likelihood_ratio_test):
        with pytest.raises(hp.DataError, match=r"by REML and .* by ML"):
            compare(fit, by_ml)
        for formula in other_means:
            with pytest.raises(hp.DataError, match="differ in their mean"):
                compare(fit, model("plain", formula).fit(method="reml"))
    larger = model("plain", "y ~ arm * t", family="t").fit(method="reml")
    assert hp.compare([fit, larger])["loglik"].tolist() == [fit.loglik, larger.loglik]
    assert hp.likelihood_ratio_test(fit, larger).statistic == 2 * (larger.loglik - fit.loglik)
