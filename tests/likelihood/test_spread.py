"""Σ = S (G + φN) S in every solver, against dense algebra, finite differences, nlme and lme4."""

import dense
import numpy as np
import pytest
from conftest import dataset
from scipy import stats

import hpfr_pm as hp
from hpfr_pm.likelihood.covariance import Covariance
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.mle.derivatives import quadratic
from hpfr_pm.mle.problem import Problem

VALUES = {
    "Intercept": 0.8,
    "t": 0.4,
    "x": -0.9,
    "kernel.variance": 0.6,
    "kernel.lengthscale[t]": 1.7,
    "random.variance[Intercept]": 0.9,
    "random.variance[t]": 0.1,
    "random.correlation[Intercept, t]": -0.4,
    "scale[t]": 0.15,
    "scale[x]": -0.2,
    "noise_scale[t]": -0.1,
    "noise_scale[x]": 0.3,
    "noise.variance": 25.0,
    "family.nu": 3.0,
}
ALL = {"scale": "t + x", "noise_scale": "t + x", "weights": "w"}


def table(**options):
    data = dense.table(**options)
    return data.assign(w=100 * np.exp(np.sin(5 * data.t)))


SHORT, LONG = table(), table(subjects=3, fewest=30, most=50)
SHARED = table(subjects=25, fewest=3, most=6, shared=True)
CASES = {
    "dense": (SHORT, ALL, "numpy"),
    "dense, shared": (SHARED, ALL, "numpy"),
    "dense, weights alone": (SHORT, {"weights": "w"}, "numpy"),
    "batched": (SHORT, ALL, "numba"),
    "batched, noise alone": (SHORT, {"noise_scale": "x", "kernel": None, "random": None}, "numba"),
    "low rank": (LONG, ALL | {"kernel": None}, "numpy"),
    "low rank, scale alone": (LONG, {"scale": "t", "kernel": None}, "numpy"),
    "low rank, no effects": (LONG, ALL | {"kernel": None, "random": None}, "numpy"),
    "Nyström": (LONG, ALL | {"approximation": hp.Nystrom(rank=20)}, "numpy"),
}


def sd_ratio(rows, data, params, option):
    columns = rows[["t", "x"]].clip(data.min(), data.max(), axis=1) - data[["t", "x"]].min()
    return np.exp(columns.to_numpy() @ [params.get(f"{option}[{name}]", 0) for name in "tx"])


def process(a, b, data, params):
    left, right = (sd_ratio(rows, data, params, "scale") for rows in (a, b))
    return np.outer(left, right) * dense.process(a, b, params)


def noise(rows, data, params, options):
    ratio = sd_ratio(rows, data, params, "scale") * sd_ratio(rows, data, params, "noise_scale")
    return params["noise.variance"] * ratio**2 / (rows.w.to_numpy() if "weights" in options else 1)


def sigma(rows, data, params, options):
    return process(rows, rows, data, params) + np.diag(noise(rows, data, params, options))


@pytest.mark.parametrize("case", CASES)
def test_likelihood_and_its_derivatives(case):
    data, options, backend = CASES[case]
    model = dense.model(data, **options)
    params, space = {name: VALUES[name] for name in model.param_names}, model.likelihood.space
    problem, point = (
        Problem.build(space, model.likelihood.solver, backend),
        space.working(space.read(params)),
    )
    state = problem.at(*space.split(point), 2)
    laws = [
        stats.multivariate_t(
            dense.mean(rows, params), sigma(rows, data, params, options), 3
        ).logpdf(rows.y)
        for _, rows in data.groupby("id")
    ]
    assert state.objective == pytest.approx(np.sum(laws), abs=1e-5)

    def value_and_score(working):
        moved = problem.at(*space.split(working), 1)
        return np.append(moved.objective, quadratic(problem, moved).score)

    unit = np.maximum(np.abs(point), 0.1)
    moves = np.diag(1e-5 * unit)
    slopes = (
        np.array([value_and_score(point + m) - value_and_score(point - m) for m in moves]) / 2e-5
    )
    score, information, *_ = quadratic(problem, state)
    np.testing.assert_allclose(score * unit, slopes[:, 0], rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(
        information * np.outer(unit, unit), -slopes[:, 1:] * unit, rtol=1e-5, atol=1e-5
    )


@pytest.mark.parametrize("length", [5, 300])
@pytest.mark.parametrize("uneven", [False, True])
def test_histories_agree_with_dense_algebra(length, uneven):
    rng = np.random.default_rng(0)
    form = Covariance(None, 2, False, *[uneven] * 3)
    points = rng.uniform(0.1, 1, (length, form.width))
    psi, columns = rng.uniform(0.5, 2, (2, form.size)), rng.normal(size=(length, 3))
    history = Solver(form).history(psi, points)
    for draw, values in enumerate(psi):
        matrix = points[:, :2] * values[:2] @ points[:, :2].T
        if uneven:
            matrix += np.diag(values[-1] * values[3] ** (2 * points[:, 3]) / points[:, 4])
            matrix *= values[2] ** np.add.outer(points[:, 2], points[:, 2])
        else:
            matrix += values[-1] * np.eye(length)
        precision, white = np.linalg.inv(matrix), history.whiten(columns)[draw]
        innovations = np.linalg.solve(np.linalg.cholesky(matrix), columns)
        assert history.logdet[draw] == pytest.approx(np.linalg.slogdet(matrix)[1])
        np.testing.assert_allclose(white.T @ white, columns.T @ precision @ columns)
        np.testing.assert_allclose(history.solve(columns)[draw], precision @ columns)
        np.testing.assert_allclose(history.innovations(columns)[draw], innovations)
        np.testing.assert_allclose(history.precision_diagonal()[draw], np.diag(precision))


@pytest.mark.parametrize("case", ["dense", "low rank"])
def test_forecasts_are_the_conditional_law(case):
    data, options, _ = CASES[case]
    fit = dense.model(data, family="normal", **options).fit()
    seen = data[data.id == 1]
    new = seen.iloc[[0, 0, 0]].assign(t=[1.0, 4.0, 9.0], x=[0.5, -9.0, 0.0], w=[50, 100, 400])
    cross = process(seen, new, data, fit.params)
    gain = np.linalg.solve(sigma(seen, data, fit.params, options), cross)
    centre = dense.mean(new, fit.params) + (seen.y - dense.mean(seen, fit.params)) @ gain
    covariance = sigma(new, data, fit.params, options) - cross.T @ gain
    found, sd = fit.predict(new, interval="plugin"), np.sqrt(np.diag(covariance))
    np.testing.assert_allclose(found["estimate"], centre)
    np.testing.assert_allclose(found["sd"], sd)
    curves = (fit.draw(new, interval="plugin", n_draws=20_000, seed=0) - centre) / sd
    np.testing.assert_allclose(
        np.cov(curves.T), covariance / np.outer(sd, sd), atol=4 * np.sqrt(2 / 20_000)
    )


@pytest.mark.parametrize("case", ["dense", "low rank"])
def test_residuals_effects_and_simulated_data_follow_the_spread(case):
    data, options, _ = CASES[case]
    fit = dense.model(data, family="normal", **options).fit()
    seen, params = data[data.id == 1], fit.params
    matrix, e = sigma(seen, data, params, options), seen.y - dense.mean(seen, params)
    alpha, root = np.linalg.solve(matrix, e), np.linalg.cholesky(matrix)
    found = [fit.residuals(kind)[seen.index] for kind in ("conditional", "whitened")]
    wanted = noise(seen, data, params, options) * alpha, np.linalg.solve(root, e)
    np.testing.assert_allclose(found, wanted, atol=1e-7)
    loading = np.array([np.ones(len(seen)), seen.t]) * sd_ratio(seen, data, params, "scale")
    effects = dense.effects_matrix(params) @ loading @ alpha
    np.testing.assert_allclose(fit.random_effects.loc[1], effects, atol=1e-7)
    copies = seen.loc[np.tile(seen.index, 400)].assign(id=np.repeat(range(400), len(seen)))
    drawn = hp.simulate.responses(fit, new=copies, seed=0)
    errors = (drawn["response"] - drawn["mean"]).to_numpy().reshape(400, -1)
    assert stats.kstest(np.linalg.solve(root, errors.T).ravel(), "norm").pvalue > 1e-3


def normal_fit(formula, data, subject, time, **options):
    options |= {"subject": subject, "time": time, "kernel": None, "family": "normal"}
    return hp.HPFR(formula, data, **options).fit()


def test_noise_that_grows_is_nlmes_varexp(chicks):
    options = {"random": "0 + Time", "noise_scale": "Time"}
    fit = normal_fit("weight ~ Time * C(Diet)", chicks, "Chick", "Time", **options)
    assert fit.loglik == pytest.approx(-2398.8105, abs=1e-3)
    names = ["Intercept", "Time", "noise_scale[Time]", "noise.variance"]
    np.testing.assert_allclose(fit.params[names], [37.746307, 5.5722008, 0.0986548, 22.2979], 1e-4)


def test_noise_by_group_is_nlmes_varident():
    data = dataset("nlme", "Orthodont")
    fit = normal_fit("distance ~ age * Sex", data, "Subject", "age", noise_scale="Sex")
    assert fit.loglik == pytest.approx(-204.67618, abs=1e-3)
    variances = fit.params["noise.variance"] * np.exp(
        [0, 2 * fit.params["noise_scale[Sex[T.Male]]"]]
    )
    np.testing.assert_allclose(variances, [0.59201118, 2.7285796], 1e-4)


@pytest.mark.parametrize("unit", [1, 1e-12, 1e12])
def test_weights_in_any_units_are_lme4s(unit):
    data = dataset("nlme", "Orthodont")
    data["w"] = data.age * unit
    fit = normal_fit("distance ~ age * Sex", data, "Subject", "age", weights="w")
    assert fit.loglik == pytest.approx(-213.90097, abs=1e-3)
    wanted = [17.382602, 0.47868339, 19.685636 * unit]
    np.testing.assert_allclose(fit.params[["Intercept", "age", "noise.variance"]], wanted, 1e-4)
