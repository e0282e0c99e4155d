"""Simulated series with wild or censored readings, and their laws by enumeration and quadrature.

Nothing here uses the package's algebra. The mean is 1 + t / 5 unless `params` says otherwise.
"""

import numpy as np
import pandas as pd
from scipy import special, stats

import hpfr_pm as hp

TRUTH = {
    "Intercept": 1.0,
    "t": 0.2,
    "kernel.variance": 1.0,
    "kernel.lengthscale[t]": 3.0,
    "random.variance[Intercept]": 0.5,
    "noise.variance": 0.1,
    "family.nu": 4.0,
    "noise.share": 0.1,
    "noise.inflation": 50.0,
}


def model(data, **options):
    return hp.HPFR("y ~ t", data, subject="id", time="t", **options)


def truth(of, **changes):
    values = TRUTH | {name.replace("__", "."): value for name, value in changes.items()}
    return {name: values[name] for name in of.param_names}


def process(params, s, t):
    gaps = np.subtract.outer(np.asarray(s), np.asarray(t)) / params.get("kernel.lengthscale[t]", 1)
    kernel = params.get("kernel.variance", 0) * np.exp(-(gaps**2) / 2)
    return kernel + params["random.variance[Intercept]"]


def series(subjects, fewest, most, *, nu=None, seed=0, params=TRUTH):
    rng, parts = np.random.default_rng(seed), []
    for subject in range(subjects):
        t = np.sort(rng.uniform(0, 10, rng.integers(fewest, most + 1)))
        wild = rng.random(len(t)) < params.get("noise.share", 0)
        noise = params["noise.variance"] * np.where(wild, params.get("noise.inflation", 1), 1)
        error = np.linalg.cholesky(process(params, t, t) + np.diag(noise))
        error = (
            error @ rng.standard_normal(len(t)) / np.sqrt(rng.gamma(nu / 2, 2 / nu) if nu else 1)
        )
        parts.append(pd.DataFrame({"id": subject, "t": t, "y": 1 + t / 5 + error, "wild": wild}))
    return pd.concat(parts, ignore_index=True)


def censor(data, low=-np.inf, high=np.inf):
    flag = np.select([data["y"] < low, data["y"] > high], ["left", "right"], "none")
    return data.assign(y=data["y"].clip(low, high), flag=flag, true=data["y"])


def scales(params, family="t", size=240):
    """Return a fine grid of r, and the log of its probabilities."""
    nu = params.get("family.nu")
    if nu is None:
        return np.ones(1), np.zeros(1)
    if family == "contaminated":
        return np.array([params["family.gamma"], 1]), np.log([nu, 1 - nu])
    nodes, widths = special.roots_legendre(size)
    low, high = -9 - 30 / nu, 0.0 if family == "slash" else 3.5
    r = np.exp(low + (high - low) * (nodes + 1) / 2)
    law = stats.beta(nu, 1) if family == "slash" else stats.gamma(nu / 2, scale=2 / nu)
    return r, law.logpdf(r) + np.log(r * widths * (high - low) / 2)


def residual(params, rows):
    return (rows["y"] - params["Intercept"] - params["t"] * rows["t"]).to_numpy()


class Enumeration:
    """One subject, summed over every set of outlying rows and over r."""

    def __init__(self, params, rows, family="t"):
        self.params, self.t, self.e = params, rows["t"].to_numpy(), residual(params, rows)
        n, share = len(rows), params["noise.share"]
        self.sets = np.arange(2**n)[:, None] >> np.arange(n) & 1
        noise = params["noise.variance"] * np.where(self.sets, params["noise.inflation"], 1)
        sigma = process(params, self.t, self.t) + noise[:, None] * np.eye(n)
        self.inverse = np.linalg.inv(sigma)
        self.r, logs = scales(params, family)
        heights = np.where(self.sets, np.log(share), np.log1p(-share)).sum(axis=1)
        heights -= np.linalg.slogdet(2 * np.pi * sigma)[1] / 2
        d = self.inverse @ self.e @ self.e
        heights = heights[:, None] + logs + (n * np.log(self.r) - d[:, None] * self.r) / 2
        self.loglik = special.logsumexp(heights)
        self.mass = np.exp(heights - self.loglik)
        self.probability = self.mass.sum(axis=1) @ self.sets

    def curve(self, t):
        cross = process(self.params, self.t, np.array([t]))[:, 0]
        mean = self.params["Intercept"] + self.params["t"] * t + self.inverse @ self.e @ cross
        return mean, process(self.params, t, t) - self.inverse @ cross @ cross

    def mean(self, t):
        return self.mass.sum(axis=1) @ self.curve(t)[0]

    def cdf(self, t, y, noisy=True):
        (mean, variance), share, total = self.curve(t), self.params["noise.share"], 0
        for chance, times in ((1 - share, 1), (share, self.params["noise.inflation"])):
            z = (y - mean) / np.sqrt(variance + noisy * times * self.params["noise.variance"])
            total += chance * np.sum(self.mass * special.ndtr(z[:, None] * np.sqrt(self.r)))
        return total


class Quadrature:
    """One censored subject with a random intercept and no kernel, integrated over that and r."""

    def __init__(self, params, rows, family="t", size=1201):
        self.params, z = params, np.linspace(-12, 12, size)
        r, logs = scales(params, family, 120)
        self.b = np.sqrt(params["random.variance[Intercept]"] / r)[:, None] * z
        self.sd = np.sqrt(params["noise.variance"] / r)[:, None]
        heights = logs[:, None] + stats.norm.logpdf(z) + np.log(z[1] - z[0])
        sides = rows["flag"].map({"none": 0, "left": -1, "right": 1})
        self.rows = list(zip(residual(params, rows), sides, strict=True))
        for e, side in self.rows:
            z = (self.b - e) / self.sd
            density = -(z**2) / 2 - np.log(self.sd * np.sqrt(2 * np.pi))
            heights += special.log_ndtr(side * z) if side else density
        self.loglik = special.logsumexp(heights)
        self.mass = np.exp(heights - self.loglik)
        self.weight, self.effect = self.mass.sum(axis=1) @ r, np.sum(self.mass * self.b)

    def shift(self, row):
        """Return a censored row's expected value, less its limit."""
        e, side = self.rows[row]
        z = side * (self.b - e) / self.sd
        beyond = z + np.exp(stats.norm.logpdf(z) - special.log_ndtr(z))
        return np.sum(self.mass * side * self.sd * beyond)

    def cdf(self, t, y):
        z = (y - self.params["Intercept"] - self.params["t"] * t - self.b) / self.sd
        return np.sum(self.mass * special.ndtr(z))


def total(kind, params, data, family="t"):
    return sum(kind(params, rows, family).loglik for _, rows in data.groupby("id"))


def hessian(function, at, steps):
    """Take central differences of a function of a Series."""
    moves = np.diag(steps)
    corners = [(a, b) for a in (1, -1) for b in (1, -1)]
    result = np.zeros(moves.shape)
    for i, j in zip(*np.triu_indices(len(at)), strict=True):
        total = sum(a * b * function(at + a * moves[i] + b * moves[j]) for a, b in corners)
        result[i, j] = result[j, i] = total / (4 * steps[i] * steps[j])
    return result


def assert_a_maximum_with_its_information(fit):
    steps = 0.01 * fit.se.to_numpy()
    for step in np.diag(steps):
        assert abs(fit.model.loglik(fit.params + step) - fit.model.loglik(fit.params - step)) < 1e-4
    information = -hessian(fit.model.loglik, fit.params, steps)
    np.testing.assert_allclose(fit.se, np.sqrt(np.diag(np.linalg.inv(information))), rtol=3e-3)
