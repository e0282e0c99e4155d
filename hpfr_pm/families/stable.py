"""The density of a positive stable law, tabulated so that a PyTensor graph can hold it.

If E exp(−sS) = exp(−s^α), then α/(1−α) log S = log A(U) − log E, with U uniform on (0, π),
E standard exponential, and A Zolotarev's function. Here y is that variable less log A(0).
Its log density is

    remainder(y) − exp(−y) + softplus(−y)/2 − (1−α) softplus(y).

The remainder is smooth and bounded: a cubic spline in asinh(y), and a Chebyshev series in logit(α).
"""

from functools import lru_cache

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial import chebyshev, legendre
from pytensor.gradient import disconnected_grad
from scipy import special

from hpfr_pm.symbolic import Array, Tensor

#: The least index α in the table.
LEAST_INDEX = 0.1
#: The greatest. At 1 the law is a single point.
MOST_INDEX = 0.999
#: The spline's knots, in asinh(y). Beyond them the remainder is taken to be constant.
_GRID = np.linspace(-4.2, 13.8, 901)
#: The series covers this range of logit(α), with a margin for finite differences at its ends.
_LOGITS = special.logit([LEAST_INDEX, MOST_INDEX]) + np.array([-0.2, 0.2])
#: The number of terms in the series.
_TERMS = 32
#: An integrand is cut off where its logarithm has fallen by about this much.
_DEPTH = 45
#: The Gauss–Legendre nodes on each of the integral's two pieces.
_NODES = 48
#: Halvings of the bracket around each end of a piece, which leave it at double precision.
_BISECTIONS = 50


def _log_sinc(x: Array) -> Array:
    """Return log(sin(x) / x), by its series where x is small."""
    square = x * x
    series = -square / 6 * (1 + square / 30 * (1 + square * 4 / 63))
    return np.where(x < 0.03, series, np.log(np.sinc(x / np.pi)))


def _zolotarev(v: Array, alpha: float) -> Array:
    """Return log A(u) − log A(0) at u = π(1 − exp(−v)), accurately at both ends."""
    u = -np.pi * np.expm1(-v)
    rest = np.pi * np.exp(-v)  # π − u
    whole = np.where(v < 1, _log_sinc(u), _log_sinc(rest) - v - np.log(u / np.pi))
    parts = alpha * _log_sinc(alpha * u) + (1 - alpha) * _log_sinc((1 - alpha) * u)
    return (parts - whole) / (1 - alpha)


def _invert_zolotarev(levels: Array, alpha: float) -> Array:
    """Return the v at which `_zolotarev`, which rises, reaches each level. It bisects in log v."""
    low = np.full(levels.shape, -40.0)
    high = np.full(levels.shape, 14.0)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        too_small = _zolotarev(np.exp(middle), alpha) < levels
        low = np.where(too_small, middle, low)
        high = np.where(too_small, high, middle)
    return np.exp(low)


@lru_cache(maxsize=64)
def _spline(alpha: float) -> Array:
    """Return the remainder's cubic coefficients, (4, cells), the highest power first.

    Given U, and with t = log A(U) − log A(0), y has the density exp(t − y − exp(t − y)). That is
    averaged over U by quadrature in v, for which dU / π = exp(−v) dv.
    """
    from scipy.interpolate import CubicSpline

    y = np.sinh(_GRID)[:, None]
    # Find the ends of each integrand's bulk, and a break that keeps its peak well resolved.
    levels = [y - _DEPTH / alpha, np.logaddexp(0, y - 3), np.logaddexp(0, y + np.log(_DEPTH))]
    ends = _invert_zolotarev(np.hstack(levels), alpha)
    points, weights = legendre.leggauss(_NODES)
    half = np.diff(ends)[:, :, None] / 2
    v = ends[:, :-1, None] + half * (points + 1)
    t = _zolotarev(v, alpha)
    y = y[:, :, None]
    height = t - y - v + np.exp(t - y) * np.expm1(-t)  # with the term −exp(−y) taken out
    y = y.ravel()
    remainder = special.logsumexp(height, axis=(1, 2), b=half * weights)
    remainder += (1 - alpha) * np.logaddexp(0, y) - np.logaddexp(0, -y) / 2
    return CubicSpline(np.arange(len(y)), remainder).c


@lru_cache(maxsize=1)
def _series() -> Array:
    """Return the spline's Chebyshev coefficients, (terms, 4, cells)."""
    points = chebyshev.chebpts1(_TERMS)
    indices = special.expit(_LOGITS.mean() + points * np.ptp(_LOGITS) / 2)
    splines = np.array([_spline.__wrapped__(alpha) for alpha in indices])
    return np.tensordot(np.linalg.inv(chebyshev.chebvander(points, _TERMS - 1)), splines, 1)


def log_density(y: Tensor, alpha: Tensor, fixed: float | None) -> Tensor:
    """Build the log density of y. `alpha` is a scalar, and `fixed` its value if that is known."""
    if fixed is None:
        # The Chebyshev polynomial of degree k at cos θ is cos kθ.
        angle = pt.arccos((pt.log(alpha / (1 - alpha)) - _LOGITS.mean()) / (np.ptp(_LOGITS) / 2))
        terms = pt.cos(angle * np.arange(_TERMS, dtype=float))[:, None]
        rows = [pt.sum(terms * _series()[:, power], axis=0) for power in range(4)]
    else:
        rows = [pt.as_tensor(row) for row in _spline(fixed)]
    place = pt.clip((pt.arcsinh(y) - _GRID[0]) / (_GRID[1] - _GRID[0]), 0, len(_GRID) - 1.001)
    cell = disconnected_grad(pt.floor(pt.switch(pt.isnan(place), 0, place)))
    # Horner's rule evaluates the cubic of the cell that y falls in.
    remainder = rows[0][cell.astype("int64")]
    for row in rows[1:]:
        remainder = remainder * (place - cell) + row[cell.astype("int64")]
    return remainder - pt.exp(-y) + pt.softplus(-y) / 2 - (1 - alpha) * pt.softplus(y)
