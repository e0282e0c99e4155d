"""What a fit reports."""

import pickle
import subprocess
import sys

import dense
import numpy as np
import pandas as pd
import pytest
from conftest import FAMILIES, dataset
from scipy import optimize, stats

import hpfr_pm as hp

DATA = dense.table(subjects=40, fewest=8, most=14)
# Strong independent lines, so that the full covariance is estimated inside its range.
LINES = np.random.default_rng(0).normal(size=(40, 2))[DATA.id]
DATA["y"] += 2 * LINES[:, 0] + LINES[:, 1] * DATA.t


@pytest.fixture(scope="module", params=FAMILIES)
def fit(request):
    # Curvature carries over between scales only where the score is zero, hence the tight tol.
    return dense.model(DATA, family=request.param).fit(tol=1e-11)


def test_covariance_is_the_inverse_curvature_in_the_datas_units(fit):
    def loglik(x):
        return fit.model.loglik(pd.Series(x, fit.params.index))

    assert fit.at_boundary == []
    expected = np.linalg.inv(
        -dense.hessian(loglik, fit.params.to_numpy(), 1e-3 * fit.se.to_numpy())
    )
    scale = np.outer(fit.se, fit.se)
    np.testing.assert_allclose(fit.cov_params / scale, expected / scale, atol=2e-3)


def test_intervals_hold_the_estimate_and_stay_in_range(fit):
    wide, narrow = fit.conf_int(level=0.999), fit.conf_int(level=0.5)
    assert ((wide.lower <= narrow.lower) & (narrow.lower < fit.params)).all()
    assert ((wide.upper >= narrow.upper) & (narrow.upper > fit.params)).all()
    assert (wide.filter(regex="variance|length|family", axis=0) >= 0).all(axis=None)
    assert (wide.filter(like="correlation", axis=0).abs() <= 1).all(axis=None)
    # As the level shrinks, every scale gives the same interval.
    tiny = fit.conf_int(level=1e-4)
    np.testing.assert_allclose(tiny.upper - tiny.lower, 2 * stats.norm.ppf(0.50005) * fit.se, 1e-3)


def test_subjects_and_random_effects_agree_with_dense_algebra(fit):
    family = FAMILIES[
        [hp.Normal, hp.StudentT, hp.Slash, hp.Contaminated].index(type(fit.model.family))
    ]
    subjects, effects, params = fit.subjects, fit.random_effects, fit.params
    for label, rows in DATA.groupby("id"):
        e = rows.y.to_numpy() - dense.mean(rows, params)
        alpha = np.linalg.solve(dense.sigma(rows, params), e)
        at = family, dense.shape_of(params), e @ alpha, len(e)
        weight = np.exp(dense.log_moment(*at, 1) - dense.log_moment(*at))
        np.testing.assert_allclose(subjects.loc[label].iloc[:3], [len(e), e @ alpha, weight], 1e-6)
        expected = dense.effects_matrix(params) @ [alpha.sum(), alpha @ rows.t]
        np.testing.assert_allclose(effects.loc[label, ["Intercept", "t"]], expected, 1e-6, 1e-9)


def test_a_fixed_shape_is_no_parameter():
    fit = dense.model(DATA, family=hp.Contaminated(gamma=0.2)).fit()
    assert "family.gamma" not in fit.params
    assert fit.df == len(fit.params)
    params = {**fit.params, "family.gamma": 0.2}
    assert fit.loglik == pytest.approx(dense.loglik(DATA, params, "contaminated"))


def test_noise_alone_is_least_squares():
    fit = dense.model(DATA, kernel=None, random=None, family="normal").fit()
    matrix = np.column_stack([np.ones(len(DATA)), DATA.t, DATA.x])
    beta, (squares,) = np.linalg.lstsq(matrix, DATA.y)[:2]
    np.testing.assert_allclose(fit.params, [*beta, squares / len(DATA)])
    np.testing.assert_allclose(fit.predict(target="random", seed=1).iloc[:, :4], 0, atol=1e-12)


@pytest.mark.parametrize("accelerate", [True, False])
def test_a_model_with_no_mean_fits_and_predicts(accelerate):
    fit = dense.model(DATA, formula="y ~ 0").fit(accelerate=accelerate)
    params = {**fit.params, "Intercept": 0, "t": 0, "x": 0}
    assert fit.converged
    assert fit.loglik == pytest.approx(dense.loglik(DATA, params, "t"))
    assert np.isfinite(fit.predict(seed=1).to_numpy()).all()
    assert "Fixed effects" not in str(fit.summary())


def test_a_variance_at_zero_is_reported_with_a_one_sided_interval(chicks):
    options = {"subject": "Chick", "time": "Time", "random": "1 + Time", "family": "normal"}
    model = hp.HPFR("np.log(weight) ~ Time + I(Time**2)", chicks, **options)
    fit, name = model.fit(), "random.variance[Intercept]"
    assert fit.at_boundary == [name]
    assert fit.params[name] == 0
    assert fit.se.isna().tolist() == [other == name for other in fit.params.index]
    assert name in str(fit.summary()).split("boundary")[1]
    lower, upper = fit.conf_int().loc[name]
    rest, unit = fit.params.drop(name), fit.se.drop(name)

    def loss(x):
        return -model.loglik({**(rest + x * unit), name: upper})

    # The profile likelihood should have fallen by about χ²/2 = 1.92 there.
    best = optimize.minimize(loss, np.zeros(len(rest)), bounds=[(-3, 3)] * len(rest), tol=1e-6)
    assert lower == 0
    assert 1.2 < fit.loglik + best.fun < 3


def test_a_correlation_of_one_is_a_boundary():
    rng, data = np.random.default_rng(0), dense.table(subjects=20, fewest=6, most=6, shared=True)
    noise = rng.normal(size=(20, 6))
    line = np.column_stack([np.ones(6), data.t[:6]])
    noise -= noise @ line @ np.linalg.pinv(line)  # so the subjects' lines are exactly of rank one
    data["y"] = rng.normal(size=20)[data.id] * (1 + data.t) + 0.3 * noise.ravel()
    fit = dense.model(data, formula="y ~ t", kernel=None, family="normal").fit()
    assert fit.converged
    assert fit.at_boundary == ["random.correlation[Intercept, t]"]
    assert fit.params["random.correlation[Intercept, t]"] == pytest.approx(1, abs=1e-6)
    assert fit.conf_int().notna().all(axis=None)


def test_milk_has_no_heavy_tails():
    model = hp.HPFR("protein ~ Time + Diet", dataset("nlme", "Milk"), subject="Cow", time="Time")
    fit = model.fit()
    assert fit.converged
    assert fit.loglik == pytest.approx(-32.83633, abs=1e-4)
    assert fit.at_boundary == ["family.nu"]
    assert fit.conf_int().upper["family.nu"] == np.inf


def test_summary_has_the_numbers_and_escapes_the_users_text():
    data = DATA.assign(arm=np.where(DATA.id % 2, "<b>&", "0"), id=DATA.id.map("<i>{}".format))
    fit = dense.model(data, formula="y ~ arm + I(t < 3)").fit()
    text, page = str(fit.summary()), fit.summary()._repr_html_()
    for shown in (text, page):
        assert f"{fit.loglik:.3f}" in shown
        assert f"{fit.params['noise.variance']:#.5g}" in shown
        assert "scales" in shown
    assert "<b>" in text
    assert not any(raw in page for raw in ("<b>", "<i>", "t < 3"))


def test_progress_is_shown_on_request_only(capsys):
    dense.model(DATA).fit(progress=False)
    assert capsys.readouterr().err == ""
    dense.model(DATA).fit(progress=True)
    assert "log-likelihood" in capsys.readouterr().err


def test_results_are_copies_and_a_fit_pickles(fit):
    before, params = fit.predict(DATA.head(), seed=1), fit.params
    params[:] = 0
    assert fit.params.ne(0).all()
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(fit)).predict(DATA.head(), seed=1), before
    )


def test_a_small_fit_loads_no_compiler_and_no_sampler():
    script = """if True:
        import sys, hpfr_pm as hp
        data = hp.simulate.scheme("I", n=8, seed=1)
        hp.HPFR("y ~ t", data, subject="subject", time="t").fit().predict()
        print(sorted({"pymc", "arviz", "matplotlib", "numba"} & set(sys.modules)))
    """
    assert subprocess.check_output([sys.executable, "-c", script], text=True).strip() == "[]"
