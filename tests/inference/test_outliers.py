import numpy as np
import pandas as pd
import pytest
from conftest import FAMILIES
from scipy import linalg, stats
from trial import build, marginal, scale_matrix, trial

import hpfr_pm as hp


@pytest.fixture(scope="module")
def fit():
    return build(data=trial(drop=0.15)).fit()


@pytest.mark.parametrize(
    ("visits", "options"),
    [
        (7, {}),
        (300, {"kernel": None}),
        (40, {"kernel": None, "random": None}),
        (
            140,
            {
                "approximation": hp.Nystrom(rank=140),
                "kernel": hp.SquaredExponential(lengthscale=1.5),
            },
        ),
    ],
)
def test_residuals_agree_with_dense_algebra(visits, options):
    data = trial(subjects=4, visits=visits, drop=0.03)
    data.index = data.index // 2  # repeated labels
    fit = build(data=data, **options).fit()
    params = pd.Series({"kernel.lengthscale[t]": 1.5} | dict(fit.params))
    found = data.assign(
        **{kind: fit.residuals(kind) for kind in ("marginal", "conditional", "whitened")}
    )
    for label, rows in found.sort_values("t").groupby("id"):
        e, sigma = marginal(params, rows), scale_matrix(params, rows["t"].to_numpy())
        white = linalg.solve_triangular(np.linalg.cholesky(sigma), e, lower=True)
        conditional = params["noise.variance"] * np.linalg.solve(sigma, e)
        np.testing.assert_allclose(rows["marginal"], e, atol=1e-9)
        np.testing.assert_allclose(rows["whitened"], white, atol=1e-6)
        np.testing.assert_allclose(rows["conditional"], conditional, atol=1e-6)
        assert fit.subjects.loc[label, "distance"] == pytest.approx(white @ white, rel=1e-6)


def test_conditional_residuals_are_what_the_curve_leaves(fit):
    curve = fit.predict(target="curve", interval=None)["estimate"]
    np.testing.assert_allclose(fit.residuals(), fit.model.data["y"] - curve, atol=1e-9)
    with pytest.raises(hp.DataError, match="Did you mean 'whitened'"):
        fit.residuals("whiten")


def test_very_long_subjects_are_whitened():
    rng, n = np.random.default_rng(0), 30_000
    data = pd.DataFrame({"id": np.repeat([1, 2, 3], n), "t": np.tile(np.linspace(0, 1, n), 3)})
    data["y"] = np.repeat([-3, 1, 4], n) * (1 + data["t"] * data["id"]) + rng.normal(size=3 * n)
    fit = build("y ~ t", data, random="1 + t", kernel=None, family="normal").fit(progress=False)
    white = fit.residuals("whitened")
    np.testing.assert_allclose((white**2).groupby(data["id"]).sum(), fit.subjects["distance"])
    assert abs(white.autocorr()) < 4 / np.sqrt(3 * n)


@pytest.mark.parametrize("family", FAMILIES)
def test_distance_p_values_are_uniform(family):
    # The data come from NumPy alone, and subjects have from 1 to 8 rows.
    rng, count, t = np.random.default_rng(1), 1200, np.arange(8.0)
    r = {
        "normal": np.ones(count),
        "t": rng.gamma(2, 0.5, count),
        "slash": rng.beta(1.3, 1, count),
        "contaminated": np.where(rng.random(count) < 0.2, 0.1, 1),
    }[family]
    truth = {"kernel.variance": 1, "kernel.lengthscale[t]": 1.5, "noise.variance": 0.3}
    y = rng.standard_normal((count, 8)) @ np.linalg.cholesky(scale_matrix(truth, t)).T
    data = pd.DataFrame({"id": np.repeat(np.arange(count), 8), "t": np.tile(t, count)})
    data = data.assign(y=(y / np.sqrt(r)[:, None]).ravel()).query("t <= id % 8")
    table = build("y ~ 1", data, random=None, family=family).fit(progress=False).subjects
    for p in (table["p_value"], table.query("n <= 2")["p_value"], table.query("n > 6")["p_value"]):
        assert stats.kstest(p, "uniform").pvalue > 1e-3
        assert stats.binomtest(int((p < 0.05).sum()), len(p), 0.05).pvalue > 1e-3
    if family != "normal":  # the check can fail: these distances are not χ²
        assert stats.kstest(stats.chi2.sf(table["distance"], table["n"]), "uniform").pvalue < 1e-6


def test_student_subjects_table_is_the_closed_form(fit):
    table, nu = fit.subjects, fit.params["family.nu"]
    d, n = table["distance"], table["n"]
    np.testing.assert_allclose(table["weight"], (nu + n) / (nu + d))
    np.testing.assert_allclose(table["p_value"], stats.f.sf(d / n, n, nu))


@pytest.mark.parametrize("family", ["t", "slash", "contaminated"])
@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(s, marks=pytest.mark.slow) for s in range(1, 6))]
)
def test_scheme_v_gives_the_disturbed_subjects_the_least_weight(family, seed):
    model = hp.HPFR(
        "y ~ 1",
        hp.simulate.scheme("V", seed=seed),
        subject="subject",
        time="t",
        varying="1",
        basis=hp.BSpline(knots=18),
        random="0 + w",
        kernel=hp.SquaredExponential("x"),
        family=family,
    )
    assert set(model.fit(progress=False).subjects["weight"].nsmallest(2).index) == {5, 10}


def test_influence_is_a_refit_without_the_subjects(fit):
    found = fit.influence([101, 105])
    other = build(data=fit.model.data.query("id not in (101, 105)")).fit().params
    np.testing.assert_allclose(found["without"], other, rtol=1e-3)
    np.testing.assert_allclose(found["percent_change"], 100 * (other / fit.params - 1), atol=0.1)
    np.testing.assert_allclose(found["change_in_se"], (other - fit.params) / fit.se, atol=0.01)
    assert (fit.influence([])["percent_change"] == 0).all()
    assert fit.n_obs == len(fit.model.data) == len(fit.residuals())


def test_influence_keeps_the_transforms_of_the_whole_table():
    data = trial()
    data.loc[data["id"] == 101, "x"] *= 5
    plain, scaled = (build(text, data).fit().influence(101) for text in ("y ~ x", "y ~ scale(x)"))
    expected = plain.loc["x", "without"] * data["x"].std()
    assert scaled.loc["scale(x)", "without"] == pytest.approx(expected, rel=1e-4)


def test_influence_refuses_what_it_cannot_do(fit):
    for subjects, message in (
        (["101"], "no id '101'. Did you mean 101"),
        (fit.subjects["p_value"] < 0.5, "not a mask"),
        (fit.subjects.index[1:], "Fewer than two"),
    ):
        with pytest.raises(hp.DataError, match=message):
            fit.influence(subjects)
    with pytest.raises(hp.DataError, match=r"left out determine 'arm\[T.c\]'"):
        build("y ~ arm", trial(subjects=5), kernel=None).fit().influence(103)


@pytest.mark.parametrize("family", ["t", "slash", "contaminated"])
def test_a_wild_subject_among_few_does_not_pass_for_the_typical_one(family):
    ids = np.repeat(np.arange(6), 20)
    y = np.random.default_rng(0).normal(size=len(ids)) + 60 * (ids == 0)
    data = pd.DataFrame({"id": ids, "t": np.tile(np.arange(20), 6), "arm": ids % 2, "y": y})
    options = {"subject": "id", "time": "t", "kernel": None, "random": None, "family": family}
    fit = hp.HPFR("y ~ arm", data, **options).fit()
    assert fit.subjects["weight"].idxmin() == 0
    # The arm's other 40 rows have a mean with a standard error of 0.16.
    assert fit.params["Intercept"] == pytest.approx(data.query("id in (2, 4)").y.mean(), abs=0.16)
