"""Both options with every other option, method and plot. All data are simulated."""

import pickle

import matplotlib
import numpy as np
import pandas as pd
import pytest
from brute_force import TRUTH, censor, model, series, truth
from matplotlib import pyplot as plt

import hpfr_pm as hp
from hpfr_pm.likelihood.integrated import IntegratedLikelihood
from hpfr_pm.solution import maximum

matplotlib.use("Agg")
OPTIONS = {"outlying": {"noise": hp.OutlyingReadings()}, "censored": {"censored": "flag"}}
DATA = censor(series(24, 6, 6, nu=6, seed=6), 0.8, 5.0).assign(
    arm=lambda d: np.where(d["id"] % 2, "a", "b"), w=lambda d: 1 + d.index % 3
)


def table(options):
    return DATA if "censored" in options else DATA.assign(y=DATA["true"])


@pytest.fixture(scope="module", params=list(OPTIONS))
def options(request):
    return OPTIONS[request.param]


@pytest.fixture(scope="module")
def fit(options):
    more = {"subject": "id", "time": "t", "varying": "1", "basis": hp.BSpline(knots=2)}
    return hp.HPFR("y ~ arm + w", table(options), **more, **options).fit()


@pytest.mark.parametrize(
    "others",
    [
        {"family": "slash", "kernel": hp.Matern() + hp.Same("w")},
        {"family": "contaminated", "random": "1 + t", "random_cov": "full", "kernel": None},
        pytest.param(
            {"family": hp.ExponentialPower(), "kernel": hp.Brownian(), "random": None},
            marks=pytest.mark.slow,
        ),
        {"family": "t", "scale": "t", "noise_scale": "arm", "weights": "w"},
    ],
)
def test_the_score_is_the_slope_of_the_likelihood(options, others):
    space = model(table(options)[:30], **options, **others).likelihood.space
    rest = [p.starts[0] if p.starts else 0.6 for p in space.parameters]
    working = np.array([0.1, -0.1, *rest])
    if "noise" in options:
        working[-2:] = 0.1, 30
    mixture = IntegratedLikelihood(space)
    found = mixture.evaluate(working, 2)
    for index, step in enumerate(1e-5 * np.eye(len(working))):
        up, down = (mixture.evaluate(working + side * step, 1, found.choices) for side in (1, -1))
        slope = (up.logliks - down.logliks).sum() / 2e-5
        assert found.score[index] == pytest.approx(slope, rel=1e-4, abs=1e-4)
        if index < 2:
            bend = (down.score - up.score)[:2] / 2e-5
            np.testing.assert_allclose(found.curvature[0, index], bend, atol=0.005 * bend.max())


def test_weights_and_scales_are_a_change_of_units(options):
    data = table(options)
    plain = model(data, **options, weights="w", kernel=None)
    scaled = model(data, **options, weights="w", kernel=None, scale="t")
    params, factor = (
        truth(plain) | {"Intercept": 0, "t": 0},
        np.exp(0.1 * (data["t"] - data["t"].min())),
    )
    shrunk = plain.replace(data=data.assign(y=data["y"] / factor))
    exact = (data["flag"] == "none") | ("censored" not in options)
    expected = shrunk.loglik(params) - np.log(factor[exact]).sum()
    assert scaled.loglik(params | {"scale[t]": 0.1}) == pytest.approx(expected)


def test_reports(fit):
    assert fit.converged
    text = str(fit.summary())
    assert "OutlyingReadings()" in text or "right (flag)" in text
    assert not fit.check()["failed"].any()
    contrast = fit.contrasts("arm").iloc[0]
    assert contrast["se"] == pytest.approx(fit.se["arm[T.b]"])
    assert 10 < contrast["df"] < 40  # a difference between 24 subjects
    tables = fit.means("arm"), fit.wald_tests(), fit.coefficient_curves(), fit.subjects
    assert all(np.isfinite(one.select_dtypes("number")).all().all() for one in tables)
    assert fit.conf_int().notna().all().all()
    assert fit.influence(0)["change_in_se"].abs().max() < 3
    assert fit.residuals("whitened").std() < 2


def test_every_prediction_agrees_on_the_estimate(fit):
    new = DATA.loc[DATA["id"] < 3, ["id", "t", "arm", "w"]]
    parts = {t: fit.predict(new, target=t, seed=0) for t in ("response", "curve", "random", "mean")}
    curve = parts["curve"]["estimate"]
    np.testing.assert_allclose(parts["random"]["estimate"] + parts["mean"]["estimate"], curve)
    for interval in ("normal", "plugin"):
        found = fit.predict(new, interval=interval)
        np.testing.assert_allclose(found["estimate"], curve)
        assert ((found["lower"] < curve) & (curve < found["upper"])).all()
    band = fit.predict(new, target="curve", simultaneous=True, seed=0)
    assert (band["upper"] > parts["curve"]["upper"]).all()
    assert fit.draw(new, target="mean", n_draws=7).shape == (7, len(new))
    assert fit.predict(new[:0]).empty
    wanted = fit.dose_response("w", new[:1], doses=[2.0], interval=None)["estimate"].item()
    solved = fit.solve_for("w", new[:1], value=wanted, bounds=(1, 3), interval=None)
    assert solved["solution"].item() == pytest.approx(2, abs=1e-4)


@pytest.mark.slow
def test_calibration_leaves_a_true_model_nearly_as_it_is(options):
    """Were censored rows dropped from the pool, the lower limits would move in."""
    data = series(150, 6, 6, params=TRUTH | {"noise.share": 0.03 * ("noise" in options)})
    fit = model(
        censor(data, 1.5) if "censored" in options else data, family="normal", **options
    ).fit()
    new = pd.DataFrame({"id": -1, "t": [2.0, 5.0, 8.0]})
    found, plug = (fit.predict(new, interval=how, level=0.8) for how in ("calibrated", "plugin"))
    assert (found - plug)[["lower", "upper"]].abs().max(axis=1).lt(0.25 * plug["sd"]).all()


def test_a_saved_fit_is_the_same(fit, tmp_path):
    fit.save(tmp_path / "fit.json")
    loaded = hp.load(tmp_path / "fit.json")
    assert repr(loaded.model) == repr(fit.model)
    pd.testing.assert_frame_equal(loaded.readings, fit.readings)
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(fit)).subjects, fit.subjects)
    pd.testing.assert_frame_equal(*(one.predict(DATA[:6], seed=0) for one in (loaded, fit)))


def test_cross_validation_scores_every_hidden_row(options):
    data = table(options)
    found = hp.cross_validate(
        model(data, **options, kernel=None), folds=2, task="forecast", interval="plugin", seed=0
    )
    later = data.groupby("id").tail(3)
    assert sorted(found.predictions.index) == later.index.tolist()
    assert np.isfinite(found.scores["log_score"]).all()


def test_a_penalty_is_chosen(options):
    basis = hp.BSpline(knots=8, penalty="auto")
    fit = hp.HPFR(
        "y ~ 1", table(options), subject="id", time="t", varying="1", basis=basis, **options
    ).fit()
    assert fit.converged
    assert 1.9 < fit.smoothing["df"].item() < 5  # the true mean is a line


def test_an_unstructured_covariance_counts_what_it_identifies(options):
    data = table(options).assign(t=DATA.index % 6).query("t < 2")
    fit = model(
        data, random="0 + C(t)", random_cov="full", kernel=None, family="normal", **options
    ).fit()
    assert fit.converged
    assert fit.df == len(fit.params) - 1
    assert fit.loglik == pytest.approx(fit.model.loglik(fit.params), abs=1e-6)


def test_plots(fit):
    for name in ("curves", "distances", "weights", "qq", "residuals", "variogram", "coefficients"):
        assert np.ravel(getattr(hp.plot, name)(fit))[0].has_data()
    assert len(hp.plot.forecasts(fit, subjects=[0, 1], interval="plugin")) == 2
    axes, readings = hp.plot.readings(fit, subjects=range(24)), fit.readings
    marked = readings.get("outlier_probability", 1.0 * (readings["p_value"] < 0.001)) > 0.5
    rings = [c for ax in axes for c in ax.collections if c.get_label().startswith("p")]
    shown = [y for ring in rings for y in ring.get_offsets()[:, 1]]
    assert sorted(shown) == sorted(fit.model.data["y"][marked])
    assert 3 <= len(hp.plot.readings(fit)) <= 12
    plt.close("all")


@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda fit: fit.model.fit(method="reml"), "reml"),
        (lambda fit: fit.model.fit(accelerate=False), "accelerate=False"),
        (lambda fit: fit.standard_errors("expected"), "expected"),
        (lambda fit: fit.wald_tests(information="robust"), "robust"),
        (lambda fit: fit.contrasts("arm", information="robust"), "robust"),
        (lambda fit: fit.model.replace(cluster="arm"), "cluster="),
        (lambda fit: fit.model.replace(approximation=hp.Nystrom()), "Nystrom"),
        (lambda fit: fit.draw(DATA[:2], interval="normal"), "normal"),
    ],
)
def test_what_cannot_work_is_refused_by_name(fit, call, name):
    with pytest.raises(hp.DataError, match=f"{name}.*does not work with (noise|censored)="):
        call(fit)


def test_comparisons():
    data, simple = DATA.assign(y=DATA["true"]), {"kernel": None, "family": "normal"}
    plain, noisy = (model(data, **simple, **more).fit() for more in ({}, OPTIONS["outlying"]))
    assert noisy.df == plain.df + 2
    test = hp.likelihood_ratio_test(plain, noisy, n_simulations=3, seed=0)
    assert (test.method, test.p_value) == ("bootstrap", 0.25)
    with pytest.raises(hp.DataError, match="no special case of noise=None"):
        hp.likelihood_ratio_test(noisy, plain)
    limited, as_exact = model(DATA, **simple, censored="flag"), model(DATA, **simple)
    with pytest.raises(hp.DataError, match="noise= and censored= do not work together"):
        limited.replace(**OPTIONS["outlying"])
    with pytest.raises(hp.DataError, match="different rows as censored"):
        hp.compare([limited, as_exact])
    pair = limited.replace(formula="y ~ 1").fit(), limited.fit()
    assert hp.likelihood_ratio_test(*pair).method == "chi-square"
    with pytest.raises(hp.DataError, match="simulation, which does not work with censored="):
        hp.likelihood_ratio_test(*pair, method="bootstrap")


@pytest.mark.parametrize("enough_for_one_step", [24, 60])
def test_the_quick_refit_of_calibration_is_near_the_maximum(fit, enough_for_one_step, monkeypatch):
    monkeypatch.setattr(maximum, "_ENOUGH_FOR_ONE_STEP", enough_for_one_step)
    left_out = np.arange(24) < 5
    whole = fit.solution.refit(fit.model.likelihood.on_subjects(~left_out))

    def shortfall(space, working):
        at = whole.space.working(space.natural(working))
        return whole.estimate.loglik - whole.integrated.evaluate(at, 0).logliks.sum()

    quick = fit.solution.without(left_out)
    before = shortfall(fit.solution.space, fit.solution.estimate.working)
    after = shortfall(quick.space, quick.working)
    # A climb ends within its tolerance, and one step goes most of the way.
    assert -0.01 < after < (0.1 if enough_for_one_step > 24 else before / 3) < before
