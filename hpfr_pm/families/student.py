"""The Student-t process."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from hpfr_pm.families.base import Family, log_scale_moments
from hpfr_pm.parameter import Parameter
from hpfr_pm.symbolic import Array, Tensor

#: `posterior` covers r to where its log density has fallen by this much, on this even grid.
_DEPTH, _GRID = 50.0, np.linspace(0, 1, 96)


def _stirling_remainder(x: Tensor) -> Tensor:
    inverse = 1 / x
    return inverse * (1 - inverse * inverse / 30) / 12


class StudentT(Family):
    """Student-t: r ~ Gamma(ν/2, rate ν/2).

    Variances are scales: a subject's covariance is ν/(ν − 2) times Σ.

    Parameters
    ----------
    nu : float, optional
        Degrees of freedom. A value given is fixed; by default it is estimated, from 0.1 to 1e7.
    """

    parameters = (Parameter("nu", "tail", 1e-7, 10.0, starts=(0.25,)),)
    normal_limit = (1e-7,)
    regular_at_normal = True

    def __init__(self, nu: float | None = None) -> None:
        super().__init__(nu=nu)

    def log_term(self, d: Tensor, n: Tensor, nu: Tensor) -> Tensor:
        a, half = nu / 2, n / 2
        direct = pt.gammaln(a + half) - pt.gammaln(a) - half * pt.log(a)
        # The same, by Stirling's series: the two log-gammas cancel as ν grows.
        series = (a + half - 0.5) * pt.log1p(half / a) - half
        series += _stirling_remainder(a + half) - _stirling_remainder(a)
        return pt.switch(a > 100, series, direct) - (a + half) * pt.log1p(d / nu)

    def guesses(self, d: Array, n: Array) -> list[tuple[float, dict[str, float]]]:
        mean, variance = log_scale_moments(d, n)
        nu = 1 + 2 / variance
        return [(np.exp(mean - 1 / nu), {"nu": nu})]

    def draw(self, rng: np.random.Generator, d: Array, n: int, shape: Sequence[Any]) -> Array:
        nu = self.natural(shape)["nu"]
        return rng.standard_gamma((nu + n) / 2, size=d.shape) * (2 / (nu + d))

    def posterior(self, d: Array, n: Array, shape: Sequence[Any]) -> tuple[Array, Array]:
        nu = self.natural(shape)["nu"]
        a = ((nu + n) / 2)[:, None]
        # In log r, measured from the mode, the density is exp(a (z − eᶻ)). Nodes crowd near the
        # mode, and thin out along the left tail, where censored rows may put the mass.
        depth, unit = _DEPTH / a, 2 / np.sqrt(a + 1)
        reach = np.sqrt(2 * depth) + depth
        low, high = -np.arcsinh(reach / unit), np.arcsinh(np.log1p(reach) / unit)
        x = low + (high - low) * _GRID
        z = unit * np.sinh(x)
        mass = np.cosh(x) * np.exp(a * (z - np.expm1(z)))
        return np.exp(z) * ((nu + n) / (nu + d))[:, None], mass / mass.sum(axis=1, keepdims=True)

    def p_value(self, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        return special.fdtrc(n, self.natural(shape)["nu"], d / n)

    def inverse_moment(self, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        nu = self.natural(shape)["nu"]
        with np.errstate(divide="ignore"):
            return (nu + d) / np.maximum(nu + n - 2, 0)

    def quantile(self, level: float, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        nu = self.natural(shape)["nu"]
        return special.stdtrit(nu + n, (1 + level) / 2) * np.sqrt((nu + d) / (nu + n))

    def tail(self, z: Array, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        nu = self.natural(shape)["nu"]
        return 2 * special.stdtr(nu + n, -np.abs(z) * np.sqrt((nu + n) / (nu + d)))
