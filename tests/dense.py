"""The model in plain dense algebra, sharing no code with the library."""

import numpy as np
import pandas as pd
from scipy import integrate, optimize, stats

import hpfr_pm as hp


def table(seed=0, subjects=9, fewest=1, most=9, shared=False):
    """Simulated unequal subjects, with times `t`, a covariate `x` and some wide subjects."""
    rng = np.random.default_rng(seed)
    frames = []
    for subject in range(subjects):
        n = rng.integers(fewest, most + 1)
        t = np.linspace(0.5, 6, most)[:n] if shared else np.sort(rng.uniform(0, 6, n))
        x = np.cos(3 * t) if shared else rng.normal(size=n)
        curve = rng.normal() + 0.3 * rng.normal() * t + np.sin(t + rng.uniform(0, 6))
        y = 1 + 0.5 * t - x + (curve + 0.4 * rng.normal(size=n)) * (3 if subject % 5 == 0 else 1)
        frames.append(pd.DataFrame({"id": subject, "t": t, "x": x, "y": y}))
    return pd.concat(frames, ignore_index=True)


def model(data, **options):
    options = {"subject": "id", "time": "t", "random": "1 + t", "random_cov": "full", **options}
    return hp.HPFR(options.pop("formula", "y ~ t + x"), data, **options)


def mean(rows, params):
    return (params["Intercept"] + params["t"] * rows.t + params["x"] * rows.x).to_numpy()


def effects_matrix(params):
    sd = np.sqrt([params.get(f"random.variance[{term}]", 0) for term in ("Intercept", "t")])
    rho = params.get("random.correlation[Intercept, t]", 0)
    return np.outer(sd, sd) * [[1, rho], [rho, 1]]


def process(a, b, params):
    """G between two tables, for a squared exponential over `t` and perhaps `x`."""
    squares = np.zeros((len(a), len(b)))
    for name in ("t", "x"):
        scale = params.get(f"kernel.lengthscale[{name}]", np.inf)
        squares += (np.subtract.outer(a[name].to_numpy(), b[name].to_numpy()) / scale) ** 2
    left, right = (np.column_stack([np.ones(len(rows)), rows.t]) for rows in (a, b))
    kernel = params.get("kernel.variance", 0) * np.exp(-squares / 2)
    return kernel + left @ effects_matrix(params) @ right.T


def sigma(rows, params):
    return process(rows, rows, params) + params["noise.variance"] * np.eye(len(rows))


def log_moment(family, shape, d, n, power=0.0):
    """log E[r^(n/2 + power) exp(−r d/2)], by adaptive quadrature in log r."""
    a = n / 2 + power
    if family == "normal":
        return -d / 2
    if family == "contaminated":
        nu, gamma = shape
        return np.logaddexp(np.log(nu) + a * np.log(gamma) - gamma * d / 2, np.log1p(-nu) - d / 2)
    (nu,) = shape
    law, top = (stats.gamma(nu / 2, scale=2 / nu), 12) if family == "t" else (stats.beta(nu, 1), 0)
    slope, rate = (nu / 2, nu / 2) if family == "t" else (nu, 0)
    constant = law.logpdf(0.5) - (slope - 1) * np.log(0.5) + rate / 2

    def height(z):
        return constant + (slope + a) * z - (rate + d / 2) * np.exp(z)

    peak = optimize.minimize_scalar(lambda z: -height(z), bounds=(-60, top), method="bounded").x
    steps = np.array([1e-3, 1e-2, 0.1, 1, 10])
    breaks = np.unique(np.minimum([*(peak - steps), peak, *(peak + steps)], top - 1e-9))
    options = {"points": breaks, "epsabs": 0, "epsrel": 1e-10, "limit": 400}
    area = integrate.quad(lambda z: np.exp(height(z) - height(peak)), peak - 400, top, **options)[0]
    return height(peak) + np.log(area)


def shape_of(params):
    return [params[name] for name in ("family.nu", "family.gamma") if name in params]


def loglik(data, params, family):
    total = 0.0
    for _, rows in data.groupby("id"):
        e, matrix = rows.y.to_numpy() - mean(rows, params), sigma(rows, params)
        total += log_moment(family, shape_of(params), e @ np.linalg.solve(matrix, e), len(e))
        total -= np.linalg.slogdet(2 * np.pi * matrix)[1] / 2
    return total


def conditional(history, new, params, family, target):
    """The conditional mean, the covariance given r = 1, and E[1/r | y]."""
    e, matrix = history.y.to_numpy() - mean(history, params), sigma(history, params)
    cross = process(history, new, params)
    gain = np.linalg.solve(matrix, cross)
    centre = e @ gain + (target != "random") * mean(new, params)
    covariance = process(new, new, params) - cross.T @ gain
    covariance += (target == "response") * params["noise.variance"] * np.eye(len(new))
    at = family, shape_of(params), e @ np.linalg.solve(matrix, e), len(e)
    return centre, covariance, np.exp(log_moment(*at, -1) - log_moment(*at))


def hessian(function, x, steps):
    """Second derivatives by central differences."""
    moves, result = np.diag(steps), np.empty((len(x), len(x)))
    for i, u in enumerate(moves):
        for j, v in enumerate(moves[: i + 1]):
            total = function(x + u + v) - function(x + u - v)
            total += function(x - u - v) - function(x - u + v)
            result[i, j] = result[j, i] = total / (4 * steps[i] * steps[j])
    return result
