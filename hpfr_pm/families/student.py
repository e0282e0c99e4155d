"""The Student-t process."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from hpfr_pm.families.base import Family, log_scale_moments
from hpfr_pm.families.prior import Prior
from hpfr_pm.parameter import Parameter
from hpfr_pm.symbolic import Array, Tensor

#: `posterior` covers r to where its log density has fallen by this much from its peak.
_DEPTH = 50.0
#: The even grid from which `posterior` makes its points.
_GRID = np.linspace(0, 1, 96)
#: Above this ν/2, two log-gammas lose more to cancellation than Stirling's series does.
_STIRLING_FROM = 100


def _stirling_remainder(x: Tensor) -> Tensor:
    """Build log Γ(x) less Stirling's approximation, to the term in 1/x³."""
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
        # With a = ν/2, g = log Γ(a + n/2) − log Γ(a) − (n/2) log a − (a + n/2) log(1 + d/ν).
        a = nu / 2
        half = n / 2
        direct = pt.gammaln(a + half) - pt.gammaln(a) - half * pt.log(a)
        series = (a + half - 0.5) * pt.log1p(half / a) - half
        series += _stirling_remainder(a + half) - _stirling_remainder(a)
        return pt.switch(a > _STIRLING_FROM, series, direct) - (a + half) * pt.log1p(d / nu)

    def guesses(self, d: Array, n: Array) -> list[tuple[float, dict[str, float]]]:
        mean, variance = log_scale_moments(d, n)
        nu = 1 + 2 / variance
        return [(np.exp(mean - 1 / nu), {"nu": nu})]

    def draw(self, rng: np.random.Generator, d: Array, n: int, shape: Sequence[Any]) -> Array:
        # Given the data, r is Gamma((ν + n)/2, rate (ν + d)/2).
        nu = self.natural(shape)["nu"]
        return rng.standard_gamma((nu + n) / 2, size=d.shape) * (2 / (nu + d))

    def posterior(self, d: Array, n: Array, shape: Sequence[Any]) -> tuple[Array, Array]:
        nu = self.natural(shape)["nu"]
        a = ((nu + n) / 2)[:, None]
        # In log r, measured from the mode, the density is exp(a (z − eᶻ)). Nodes crowd near the
        # mode, and thin out along the left tail, where censored rows may put the mass.
        depth = _DEPTH / a
        unit = 2 / np.sqrt(a + 1)
        reach = np.sqrt(2 * depth) + depth
        low = -np.arcsinh(reach / unit)
        high = np.arcsinh(np.log1p(reach) / unit)
        x = low + (high - low) * _GRID
        z = unit * np.sinh(x)
        mass = np.cosh(x) * np.exp(a * (z - np.expm1(z)))
        mode = (nu + n) / (nu + d)
        return np.exp(z) * mode[:, None], mass / mass.sum(axis=1, keepdims=True)

    def p_value(self, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        return special.fdtrc(n, self.natural(shape)["nu"], d / n)

    def inverse_moment(self, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        nu = self.natural(shape)["nu"]
        with np.errstate(divide="ignore"):
            return (nu + d) / np.maximum(nu + n - 2, 0)

    def quantile(self, level: Array | float, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        nu = self.natural(shape)["nu"]
        return special.stdtrit(nu + n, (1 + level) / 2) * np.sqrt((nu + d) / (nu + n))

    def tail(self, z: Array, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        nu = self.natural(shape)["nu"]
        return 2 * special.stdtr(nu + n, -np.abs(z) * np.sqrt((nu + n) / (nu + d)))

    def shape_prior(self, parameter: Parameter) -> Prior:
        # The mean is 20, and there is mass both on heavy tails and on nearly normal ones.
        return Prior.of("Gamma", alpha=2, beta=0.1)

    def pymc_law(self, shapes: dict[str, Tensor], count: int) -> Tensor:
        import pymc as pm

        return pm.Gamma.dist(shapes["nu"] / 2, shapes["nu"] / 2, size=count)
