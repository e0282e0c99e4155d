"""Slopes against dense algebra, with the kernels' derivatives worked out by hand."""

import tracemalloc

import dense
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import stats

import hpfr_pm as hp
from hpfr_pm.likelihood import slope

DATA = dense.table(subjects=20, fewest=4, most=9)
RNG = np.random.default_rng(3)
#: Long enough for the Kalman filter, and for the low-rank solver.
LONG = pd.DataFrame({"id": 77, "t": np.sort(RNG.uniform(0, 6, 90)), "x": RNG.normal(size=90)})
LONG["y"] = 1 + np.sin(LONG.t) - LONG.x + 0.4 * RNG.normal(size=90)


class OwnMatern(hp.Kernel):
    """Written with a root, whose derivative is undefined at a tie."""

    lengths = ("lengthscale",)

    def expression(self, a, b, lengthscale):
        z = pt.sqrt(3 * (a[0] - b[0]) ** 2) / lengthscale[0]
        return (1 + z) * pt.exp(-z)


class OwnRough(hp.Kernel):
    def expression(self, a, b):
        return pt.exp(-(pt.abs(a[0] - b[0]) ** 1.5))


# Each gives k(s, t), ∂k/∂s and ∂²k/∂s∂t, at unit variance and a lengthscale of 2.
def squared_exponential(s, t):
    k = np.exp(-((s - t) ** 2) / 8)
    return np.array([k, -(s - t) / 4 * k, (1 - (s - t) ** 2 / 4) / 4 * k])


def matern(s, t):
    z = np.sqrt(0.75) * abs(s - t)
    return np.array([1 + z, -0.75 * (s - t), 0.75 * (1 - z)]) * np.exp(-z)


def matern_five_halves(s, t):
    z = np.sqrt(1.25) * abs(s - t)
    parts = [1 + z + z * z / 3, -1.25 / 3 * (s - t) * (1 + z), 1.25 / 3 * (1 + z - z * z)]
    return np.array(parts) * np.exp(-z)


def integrated_brownian(s, t):
    m = np.minimum(s, t)
    return np.array([m * m * (3 * np.maximum(s, t) - m) / 6, m * t - m * m / 2, m])


def product(s, t):
    (k, k_s, k_st), (g, g_s, g_st) = matern(s, t), squared_exponential(s, t)
    return np.array([k * g, k_s * g + k * g_s, k_st * g - 2 * k_s * g_s + k * g_st])


def nothing(s, t):
    return np.zeros((3, *np.broadcast_shapes(s.shape, t.shape)))


def exponential(s, t):
    return np.exp(-abs(s - t) / 2)


UNIT = {"variance": 1.0, "lengthscale": 2.0}
SMOOTH, ROUGH = hp.SquaredExponential(**UNIT), hp.Exponential(**UNIT)
#: The model's options; the smooth part of the kernel; and its rough part.
CASES = {
    "squared exponential": ({"kernel": SMOOTH}, squared_exponential, None),
    "matern": ({"kernel": hp.Matern(**UNIT)}, matern, None),
    "matern and rough, scaled": (
        {"kernel": ROUGH + hp.Matern(smoothness=2.5, **UNIT), "scale": "t"},
        matern_five_halves,
        exponential,
    ),
    "integrated brownian": (
        {"kernel": hp.IntegratedBrownian(variance=1) + hp.Brownian(variance=1)},
        integrated_brownian,
        np.minimum,
    ),
    "own": (
        {"kernel": OwnMatern(**UNIT) + OwnRough(variance=1)},
        matern,
        lambda s, t: np.exp(-(abs(s - t) ** 1.5)),
    ),
    "product": (
        {"kernel": (hp.Matern(**UNIT) + ROUGH) * SMOOTH},
        product,
        lambda s, t: exponential(s, t) * squared_exponential(s, t)[0],
    ),
    "no kernel, scaled": ({"kernel": None, "scale": "t"}, nothing, None),
    "nystrom": (
        {"kernel": SMOOTH, "approximation": hp.Nystrom(rank=15)},
        squared_exponential,
        None,
    ),
}


def by_dense_algebra(params, history, new, smooth, rough):
    """The slopes' conditional mean and covariance given r = 1, and the history's distance."""
    s, t, effects = new.t.to_numpy(), history.t.to_numpy(), dense.effects_matrix(params)
    rate = params.get("scale[t]", 0.0)

    def parts(s, t):
        w, v = (np.column_stack([np.ones(len(u)), u]) for u in (s, t))
        k, k_s, k_st = smooth(s[:, None], t[None])
        return k + w @ effects @ v.T, k_s + effects[1] @ v.T, k_st + effects[1, 1]

    def scales(s, t):
        return np.exp(rate * np.add.outer(s - DATA.t.min(), t - DATA.t.min()))

    sigma = parts(t, t)[0] + params["noise.variance"] * np.eye(len(t))
    sigma = (sigma + (rough(t[:, None], t[None]) if rough else 0)) * scales(t, t)
    k, k_s, _ = parts(s, t)
    cross = (k_s + rate * k) * scales(s, t)
    k, k_s, k_st = parts(s, s)
    prior = (k_st + rate * (k_s + k_s.T) + rate**2 * k) * scales(s, s)
    e = history.y - dense.mean(history, params) - params["np.sin(t)"] * np.sin(t)
    gain = np.linalg.solve(sigma, cross.T)
    centre = params["t"] + params["np.sin(t)"] * np.cos(s) + e @ gain
    return centre, prior - cross @ gain, e @ np.linalg.solve(sigma, e)


@pytest.mark.parametrize("name", CASES)
def test_slopes_agree_with_dense_algebra_on_every_solver(name):
    options, smooth, rough = CASES[name]
    nu = None if name == "matern" else 6
    family = hp.StudentT(nu=nu) if nu else "normal"
    fit = dense.model(DATA, formula="y ~ t + np.sin(t) + x", family=family, **options).fit()
    long = LONG[LONG.t.between(DATA.t.min(), DATA.t.max())]
    for history in (DATA[DATA.id == 3].assign(id=77), long, long[:0]):
        times = [3.3, DATA.t.min(), DATA.t.max(), 3.3, *history.t[1:3]]
        new = pd.DataFrame({"id": 77, "t": times, "x": 0.5})
        how = {"target": "slope", "history": history, "interval": "plugin"}
        centre, matrix, distance = by_dense_algebra(fit.params, history, new, smooth, rough)
        matrix *= (nu + distance) / (nu + len(history)) if nu else 1
        law = stats.t(nu + len(history) if nu else np.inf, centre, np.sqrt(np.diag(matrix)))
        error = 1e-3 if name == "nystrom" else 1e-6
        found = fit.predict(new, **how)
        np.testing.assert_allclose(found.estimate, centre, atol=error)
        np.testing.assert_allclose(found.sd, law.std(), atol=error)
        np.testing.assert_allclose(found.upper, law.ppf(0.975), atol=3 * error)
        np.testing.assert_allclose(fit.probability(new, below=0, **how), law.cdf(0), atol=3 * error)
        gaps = fit.draw(new, n_draws=20_000, seed=1, **how) - centre
        products = gaps[:, :, None] * gaps[:, None, :]
        expected = matrix * (law.var() / np.diag(matrix))[0]
        assert (abs(products.mean(0) - expected) < 4.5 * products.std(0) / 141 + error).all()
        drawn = fit.predict(new, target="slope", history=history, seed=1)
        assert (drawn.upper - drawn.lower > 0.9 * (found.upper - found.lower)).all()


@pytest.mark.parametrize(
    "options",
    [
        {"family": "slash", "kernel": hp.RationalQuadratic(alpha=2) + hp.Periodic(period=6)},
        {"family": "contaminated", "kernel": hp.Matern("t", "x", smoothness=2.5)},
        {"noise": hp.OutlyingReadings(share=0.1, inflation=9), "kernel": SMOOTH},
        {"censored": "side", "kernel": SMOOTH * hp.Same("eye"), "varying": "1", "formula": "y ~ x"},
    ],
    ids=["slash", "contaminated", "outlying", "censored"],
)
def test_slopes_agree_with_differences_of_simulated_curves(options):
    data = DATA.assign(side=np.where(DATA.y < -0.5, "left", "none"), y=DATA.y.clip(lower=-0.5))
    data["eye"] = np.arange(len(data)) % 2
    fit = dense.model(data, **{"family": "normal", "random_cov": "diagonal", **options}).fit()
    new = pd.DataFrame({"id": [0, 5, 99], "t": [1.0, 4.0, 2.0], "x": 0.3, "eye": 0})
    both = pd.concat([new.assign(t=new.t - 0.001), new.assign(t=new.t + 0.001)])
    curves = fit.draw(both, target="curve", interval="plugin", n_draws=20_000, seed=1)
    slopes = (curves[:, 3:] - curves[:, :3]) / 0.002
    found = fit.predict(new, target="slope", interval="plugin", level=0.6)
    error = 4 * np.sqrt(0.16 / 20_000)
    np.testing.assert_allclose(np.mean(slopes < found.lower.to_numpy(), axis=0), 0.2, atol=error)
    np.testing.assert_allclose(np.mean(slopes > found.upper.to_numpy(), axis=0), 0.2, atol=error)
    levels = fit.predict(both, target="curve", interval=None).estimate.to_numpy()
    np.testing.assert_allclose(found.estimate, (levels[3:] - levels[:3]) / 0.002, atol=1e-4)
    assert fit.predict(new, target="slope", seed=1).notna().all(axis=None)


@pytest.mark.parametrize("lengthscale", [1e-3, 1, 1e3])
@pytest.mark.parametrize("origin", [0.0, 1.7e9])
def test_roughness_is_judged_at_any_scale(lengthscale, origin):
    smooth = hp.SquaredExponential("t"), hp.Matern("t"), hp.Matern("t", "x"), OwnMatern("t")
    rough = hp.Exponential("t"), hp.Matern("t", smoothness=0.5), hp.Exponential("x", "t")
    for kernel in (*smooth, *rough):
        values = [0.0] + [lengthscale] * len(kernel.columns)
        assert slope._is_rough(kernel, values, "t", origin + 5, 10) == (kernel in rough)


def test_the_filter_gives_slopes_in_linear_memory():
    fit = dense.model(DATA, kernel=hp.Matern(**UNIT)).fit()
    times = np.linspace(0, 6, 20_000)
    history = pd.DataFrame({"id": 77, "t": times, "x": 0.0, "y": np.sin(times)})
    fit.predict(history[:2], target="slope", history=history[:100], interval="plugin")
    tracemalloc.start()
    found = fit.predict(history, target="slope", history=history, interval="plugin")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200e6  # The covariance of the history with the slopes would take 3,200 MB.
    np.testing.assert_allclose(found.estimate[1000:-1000], np.cos(times[1000:-1000]), atol=0.01)


def test_a_model_with_no_slope_of_a_subjects_own_warns():
    fit = dense.model(DATA, random="1", kernel=ROUGH * SMOOTH).fit()
    with pytest.warns(hp.DataWarning, match=r'No subject has a slope.*random="1 \+ t"'):
        found = fit.predict(DATA, target="slope", seed=1)
    np.testing.assert_allclose(found.estimate, fit.params["t"])
    np.testing.assert_allclose(found.sd, fit.se["t"], rtol=0.2)


def test_jumps_factors_and_original_units():
    data = DATA.assign(t=np.round(DATA.t), level=np.exp(DATA.y))
    formula = "np.log(level) ~ t + I(t >= 3) + np.maximum(t - 4, 0)"
    fit = dense.model(data, formula=formula, kernel=None, response_bounds=(0, None)).fit()
    new = pd.DataFrame({"id": 99, "t": [2.9, 3, 3.1, 4, 5]})
    with pytest.warns(hp.DataWarning, match="jumps in row 1 "):
        found = fit.predict(new, target="slope", interval=None)
    hinge = np.array([0, np.nan, 0, 0.5, 1]) * fit.params["np.maximum(t - 4, 0)"]
    np.testing.assert_allclose(found.estimate, fit.params["t"] + hinge)
    assert fit.probability(new[:1], below=0, target="slope", seed=1).between(0, 1).all()
    with pytest.raises(hp.DataError, match="A slope is always on the scale"):
        fit.predict(new[:1], target="slope", original=True)
    visits = dense.model(data, formula="y ~ C(t)", kernel=None).fit()
    with pytest.raises(hp.DataError, match=r"'t' is a factor .* no slope"):
        visits.predict(data, target="slope")
