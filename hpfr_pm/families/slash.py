"""The slash process."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from hpfr_pm.families.base import Family, log_scale_moments
from hpfr_pm.families.mixture import DEPTH, ScaleMixture
from hpfr_pm.families.prior import Prior
from hpfr_pm.parameter import Parameter
from hpfr_pm.symbolic import Array, Tensor

#: The Gauss–Legendre rule. The nodes are placed in closed form, so few of them are enough.
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(44)


class Slash(ScaleMixture):
    """Slash: r ~ Beta(ν, 1).

    Variances are scales: a subject's covariance is ν/(ν − 1) times Σ.

    Parameters
    ----------
    nu : float, optional
        The tail index. A value given is fixed; by default it is estimated, from 0.05 to 1e4.

    Notes
    -----
    The density holds ∫₀¹ r^(a−1) exp(−r d/2) dr, with a = ν + n/2. As an incomplete gamma function
    it underflows, and has no derivative in ν, so it is integrated in log r.
    """

    parameters = (Parameter("nu", "tail", 1e-4, 20.0, starts=(0.6,)),)
    normal_limit = (1e-4,)
    support = (0.0, 1.0)

    def __init__(self, nu: float | None = None) -> None:
        super().__init__(nu=nu)

    def log_scale_density(self, z: Tensor, nu: Tensor) -> Tensor:  # type: ignore[override]
        return pt.log(nu) + nu * z

    def nodes(self, d: Tensor, n: Tensor, nu: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        # In z = log r ≤ 0 the log integrand is a z − (d/2) eᶻ. It is concave, so there are bounds
        # in closed form on how far above and below its mode it has fallen by DEPTH.
        a = (nu + n / 2)[:, None]
        rate = d[:, None] / 2
        mode = -pt.log(pt.maximum(rate / a, 1))
        slope = a - pt.minimum(rate, a)  # at the mode: 0, unless the mode is at r = 1
        depth = DEPTH / a
        above = pt.minimum(-mode, pt.log1p(depth + pt.sqrt(2 * depth)))
        linear = depth / 2 - slope / a
        below = linear + pt.sqrt(linear * linear + 2 * depth)
        # The nodes are z = mode + unit sinh(x), so they crowd near the mode and thin out along
        # the exponential tail. The unit is a few times the width of the peak.
        unit = 1 / (0.3 * (pt.sqrt(a - slope) + slope) + 0.5)
        low = -pt.arcsinh(below / unit)
        high = pt.arcsinh(above / unit)
        # One exponential gives both sinh(x) and cosh(x).
        exp_x = pt.exp(low + (high - low) * ((_POINTS + 1) / 2))
        exp_minus_x = 1 / exp_x
        half_unit = unit / 2
        width = (exp_x + exp_minus_x) * (half_unit * (high - low)) * (_WEIGHTS / 2)
        return mode + half_unit * (exp_x - exp_minus_x), width

    def guesses(self, d: Array, n: Array) -> list[tuple[float, dict[str, float]]]:
        mean, variance = log_scale_moments(d, n)
        return [(np.exp(mean - np.sqrt(variance)), {"nu": 1 / np.sqrt(variance)})]

    def inverse_moment(self, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        # Let I(a) = ∫₀¹ r^(a−1) exp(−r d/2) dr, so that exp(g) = ν I(a) and E[1/r | y] is
        # I(a − 1) / I(a). By parts, (a − 1) I(a − 1) = exp(−d/2) + (d/2) I(a).
        nu = self.natural(shape)["nu"]
        numerator = d / 2 + nu * np.exp(-d / 2 - self.value(d, n, shape))
        with np.errstate(divide="ignore"):
            return numerator / np.maximum(nu + n / 2 - 1, 0)

    def p_value(self, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        # Integrating P(χ²ₙ > r d) by parts over r leaves the χ² tail, and a multiple of exp(g).
        logs = self.value(d, n, shape) + special.xlogy(n / 2, d / 2) - special.gammaln(n / 2)
        return np.minimum(special.chdtrc(n, d) + np.exp(logs) / self.natural(shape)["nu"], 1)

    def draw(self, rng: np.random.Generator, d: Array, n: int, shape: Sequence[Any]) -> Array:
        a = np.broadcast_to(self.natural(shape)["nu"] + n / 2, d.shape).ravel()
        rate = d.ravel() / 2
        result = np.empty(d.size)
        # Given the data r is Gamma(a, rate) cut to (0, 1), which is drawn by rejection. Where most
        # of the gamma lies above 1, propose from the power of r that touches the density at r = 1.
        mostly_above = a - rate >= np.sqrt(rate / 2)
        waiting = np.flatnonzero(mostly_above)
        while waiting.size:
            log_r = -rng.standard_exponential(waiting.size) / (a - rate)[waiting]
            result[waiting] = np.exp(log_r)
            excess = rate[waiting] * (np.expm1(log_r) - log_r)
            waiting = waiting[rng.standard_exponential(waiting.size) < excess]
        # Elsewhere, propose from the gamma itself.
        waiting = np.flatnonzero(~mostly_above)
        while waiting.size:
            result[waiting] = rng.standard_gamma(a[waiting]) / rate[waiting]
            waiting = waiting[result[waiting] > 1]
        return result.reshape(d.shape)

    def shape_prior(self, parameter: Parameter) -> Prior:
        # Its tails are those of Student-t with 2ν degrees of freedom, so the two priors match.
        return Prior.of("Gamma", alpha=2, beta=0.2)

    def pymc_law(self, shapes: dict[str, Tensor], count: int) -> Tensor:
        import pymc as pm

        return pm.Beta.dist(shapes["nu"], 1.0, size=count)

    def pymc_variable(self, name: str, shapes: dict[str, Tensor], count: int, dim: str) -> Tensor:
        # PyMC knows the beta law, so it needs none of a scale mixture's custom distribution.
        return Family.pymc_variable(self, name, shapes, count, dim)
