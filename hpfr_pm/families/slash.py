"""The slash process."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from hpfr_pm.families.base import log_scale_moments
from hpfr_pm.families.mixture import DEPTH, ScaleMixture
from hpfr_pm.parameter import Parameter
from hpfr_pm.symbolic import Array, Tensor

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
        # The integrand is log-concave, so its bulk has bounds in closed form.
        a, half = (nu + n / 2)[:, None], d[:, None] / 2
        mode = -pt.log(pt.maximum(half / a, 1))
        slope, depth = a - pt.minimum(half, a), DEPTH / a
        above = pt.minimum(-mode, pt.log1p(depth + pt.sqrt(2 * depth)))
        linear = depth / 2 - slope / a
        below = linear + pt.sqrt(linear * linear + 2 * depth)
        # Nodes crowd near the mode, and thin out along the exponential tail.
        unit = 1 / (0.3 * (pt.sqrt(a - slope) + slope) + 0.5)
        low, high = -pt.arcsinh(below / unit), pt.arcsinh(above / unit)
        grown = pt.exp(low + (high - low) * ((_POINTS + 1) / 2))
        shrunk, unit = 1 / grown, unit / 2
        width = (grown + shrunk) * (unit * (high - low)) * (_WEIGHTS / 2)
        return mode + unit * (grown - shrunk), width

    def guesses(self, d: Array, n: Array) -> list[tuple[float, dict[str, float]]]:
        mean, variance = log_scale_moments(d, n)
        return [(np.exp(mean - np.sqrt(variance)), {"nu": 1 / np.sqrt(variance)})]

    def inverse_moment(self, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        # By parts: (a − 1) I(a − 1) = exp(−d/2) + (d/2) I(a).
        nu = self.natural(shape)["nu"]
        top = d / 2 + nu * np.exp(-d / 2 - self.value(d, n, shape))
        with np.errstate(divide="ignore"):
            return top / np.maximum(nu + n / 2 - 1, 0)

    def p_value(self, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        logs = self.value(d, n, shape) + special.xlogy(n / 2, d / 2) - special.gammaln(n / 2)
        return np.minimum(special.chdtrc(n, d) + np.exp(logs) / self.natural(shape)["nu"], 1)

    def draw(self, rng: np.random.Generator, d: Array, n: int, shape: Sequence[Any]) -> Array:
        a = np.broadcast_to(self.natural(shape)["nu"] + n / 2, d.shape).ravel()
        rate, result = d.ravel() / 2, np.empty(d.size)
        # Gamma(a, rate) cut to (0, 1), by rejection. Where the cut leaves the gamma little
        # mass, propose from the power of r that touches the density at r = 1.
        cut = a - rate >= np.sqrt(rate / 2)
        waiting = np.flatnonzero(cut)
        while waiting.size:
            log_r = -rng.standard_exponential(waiting.size) / (a - rate)[waiting]
            result[waiting] = np.exp(log_r)
            excess = rate[waiting] * (np.expm1(log_r) - log_r)
            waiting = waiting[rng.standard_exponential(waiting.size) < excess]
        waiting = np.flatnonzero(~cut)
        while waiting.size:
            result[waiting] = rng.standard_gamma(a[waiting]) / rate[waiting]
            waiting = waiting[result[waiting] > 1]
        return result.reshape(d.shape)
