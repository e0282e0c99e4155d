"""Robust errors and tests, against their definitions in dense algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, stats
from trial import build, trial
from written_out import MODELS, blocks, model, nu_of

import hpfr_pm as hp
from hpfr_pm.mle.uncertainty import sandwich


def written_out(fit, rows):
    """Return the CR2 covariance of some rows of β, and its Wishart degrees of freedom."""
    parts, nu = list(blocks(fit, fit.params)), nu_of(fit, fit.params)
    mean, y = ([np.linalg.solve(np.linalg.cholesky(p[3]), p[at]) for p in parts] for at in (1, 2))
    subject = np.repeat(np.arange(len(y)), n := np.array(list(map(len, y))))
    cluster = np.concatenate(
        [part[0][fit.solution.design.specification.cluster or "id"] for part in parts]
    )
    mean, y, beta = np.vstack(mean), np.concatenate(y), fit.params.to_numpy()[: rows.shape[1]]

    def weighted(beta):
        e = y - mean @ beta
        root = np.sqrt((1 + n / nu) / (1 + np.bincount(subject, e**2) / nu))[subject]
        return mean * root[:, None], e * root

    def score(beta):
        x, e = weighted(beta)
        return e @ x

    bread = np.array([score(beta - h) - score(beta + h) for h in 1e-6 * np.eye(len(beta))]) / 2e-6
    x, e = weighted(beta)
    left, loading = np.eye(len(e)) - x @ np.linalg.pinv(x), x @ np.linalg.solve(bread, rows.T)
    scores, spreads = [], []
    for own in (cluster == one for one in np.unique(cluster)):
        roots, axes = np.linalg.eigh(left[np.ix_(own, own)])
        adjusted = axes / np.sqrt(np.where(roots > 1e-8, roots, np.inf)) @ axes.T @ loading[own]
        scores.append(e[own] @ adjusted)
        spreads.append(left[:, own] @ adjusted)
    spreads = spreads @ np.linalg.inv(linalg.sqrtm(sum(p.T @ p for p in spreads)))
    pairs = np.einsum("ins,jnt->ijst", spreads, spreads, optimize=True)
    total = np.einsum("ijst,ijts", pairs, pairs) + np.einsum("ijss,ijtt", pairs, pairs)
    return np.transpose(scores) @ scores, len(rows) * (len(rows) + 1) / total


@pytest.mark.parametrize("cluster", [None, "site"])
@pytest.mark.parametrize("name", MODELS)
def test_errors_and_tests_follow_the_definition(name, cluster):
    fit = model(name, cluster=cluster).fit()
    covariance, freedom = written_out(fit, np.eye(6)[4:])
    se = fit.standard_errors("robust")
    np.testing.assert_allclose(se.iloc[4:6], np.sqrt(np.diag(covariance)), rtol=1e-5)
    np.testing.assert_allclose(se.iloc[6:], fit.se.iloc[6:])
    beta = fit.params.to_numpy()[4:6]
    f = beta @ np.linalg.solve(covariance, beta) * (freedom - 1) / (2 * freedom)
    found = fit.wald_tests(information="robust").loc["t:arm", ["df_subjects", "p_value"]]
    np.testing.assert_allclose(found, [freedom - 1, stats.f.sf(f, 2, freedom - 1)], rtol=1e-4)
    limits = stats.t.interval(0.9, written_out(fit, np.eye(6)[[4]])[1], beta[0], se.iloc[4])
    np.testing.assert_allclose(fit.conf_int(0.9, information="robust").iloc[4], limits, rtol=1e-4)


def test_a_failure_of_the_fast_eigensolver_changes_nothing(monkeypatch):
    expected, eigh = model("plain").fit().standard_errors("robust"), np.linalg.eigh

    def failing(matrix):
        if matrix.ndim == 3:
            raise np.linalg.LinAlgError("Eigenvalues did not converge")
        return eigh(matrix)

    fit = model("plain").fit()
    monkeypatch.setattr(np.linalg, "eigh", failing)
    np.testing.assert_allclose(fit.standard_errors("robust"), expected, rtol=1e-10)


def test_two_arms_of_one_row_get_welchs_error():
    data = trial().query("t == 0 and arm != 'c' and id > 104")
    fit = build("y ~ arm", data, random=None, kernel=None, family="normal").fit()
    spread = data.groupby("arm")["y"].sem()
    assert fit.contrasts("arm", information="robust")["se"].item() == pytest.approx(
        np.hypot(*spread)
    )


def test_clusters_may_have_effects_of_their_own():
    fit = model("plain", "y ~ t + C(site)", cluster="site").fit()
    with pytest.warns(hp.DataWarning, match="one cluster alone"):
        se = fit.standard_errors("robust")
    assert se.filter(like="site").isna().all()
    row = np.eye(fit.solution.space.n_mean)[[1]]
    assert se["t"] == pytest.approx(np.sqrt(written_out(fit, row)[0].item()), rel=1e-5)


def test_pairs_of_the_weightiest_clusters_give_nearly_all_the_degrees_of_freedom(monkeypatch):
    data = trial(subjects=900, visits=3, drop=0.1)
    data.loc[(data["arm"] == "c") & (data["id"] > 115), "arm"] = "a"
    fit = build("y ~ t * arm", data, kernel=None).fit()
    some = fit.wald_tests(information="robust")["df_subjects"]
    monkeypatch.setattr(sandwich, "_PAIRED", 900)
    np.testing.assert_allclose(some, fit.wald_tests(information="robust")["df_subjects"], rtol=5e-3)


@pytest.mark.parametrize("penalty", [None, "auto"])
@pytest.mark.parametrize("family", ["normal", "t", "slash", "contaminated", hp.ExponentialPower()])
def test_curves_agree_with_contrasts_and_the_summary_shows_their_test(family, penalty):
    basis = hp.BSpline(3, penalty=penalty)
    fit = build(
        "y ~ x", trial(subjects=45), varying="1 + arm", basis=basis, kernel=None, family=family
    ).fit()
    curves = fit.coefficient_curves([1, 5], information="robust").query("term != 'Intercept'")
    contrasts = fit.contrasts("arm", {"t": [1, 5]}, information="robust")
    np.testing.assert_allclose(curves.iloc[:, 2:], contrasts[["estimate", "se", "lower", "upper"]])
    p = fit.wald_tests(information="robust").loc["varying[arm]", "p_value"]
    assert (
        fit.summary().tables["Robust tests (CR2, Hotelling)"].loc["varying[arm]", "P>F"]
        == f"{p:.4f}"
    )


def test_an_arm_of_one_subject_is_named():
    data = trial()
    data.loc[(data["arm"] == "c") & (data["id"] != 103), "arm"] = "a"
    fit = build("y ~ 1", data, varying="1 + arm", kernel=None).fit()
    with pytest.warns(hp.DataWarning, match=r"one subject alone \(id 103, of 18\)"):
        found = fit.contrasts("arm", {"t": 3}, information="robust")
    assert found["se"].isna().tolist() == [False, True] and found["estimate"].notna().all()
    with pytest.warns(hp.DataWarning, match="one subject alone"):
        tests = fit.wald_tests(information="robust")["p_value"]
    assert np.isnan(tests["varying[arm]"]) and tests["varying[arm[T.b]]"] > 0
    with pytest.warns(hp.DataWarning, match="only one subject in 'arm c'"):
        assert fit.means("arm")["se"].notna().all()
    assert any("one subject alone" in note for note in fit.summary().notes)


def test_too_few_clusters_are_named():
    data = trial().assign(site=lambda d: (d["id"] - 101) // 6, all=0)
    options = {"varying": "1 + arm", "kernel": None, "cluster": "site"}
    with pytest.warns(hp.DataWarning, match="Too few clusters .* the 3 levels of 'site'"):
        tests = build("y ~ x", data, **options).fit().wald_tests(information="robust")
    assert pd.isna(tests.loc["varying[arm]", "p_value"]) and tests.loc["x", "p_value"] < 0.1
    with pytest.warns(hp.DataWarning, match=r"one cluster alone \(all 0, of 1\)"):
        se = build(data=data, cluster="all").fit().standard_errors("robust")
    assert se.iloc[:3].isna().all()
