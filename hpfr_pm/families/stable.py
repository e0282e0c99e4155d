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

LEAST_INDEX, MOST_INDEX = 0.1, 0.999
_GRID = np.linspace(-4.2, 13.8, 901)
_LOGITS = special.logit([LEAST_INDEX, MOST_INDEX]) + np.array([-0.2, 0.2])
_TERMS = 32


def _log_sinc(x: Array) -> Array:
    square = x * x
    series = -square / 6 * (1 + square / 30 * (1 + square * 4 / 63))
    return np.where(x < 0.03, series, np.log(np.sinc(x / np.pi)))


def _zolotarev(v: Array, alpha: float) -> Array:
    """Return log A(u) − log A(0) at u = π(1 − exp(−v)), accurately at both ends."""
    u, rest = -np.pi * np.expm1(-v), np.pi * np.exp(-v)
    whole = np.where(v < 1, _log_sinc(u), _log_sinc(rest) - v - np.log(u / np.pi))
    parts = alpha * _log_sinc(alpha * u) + (1 - alpha) * _log_sinc((1 - alpha) * u)
    return (parts - whole) / (1 - alpha)


@lru_cache(maxsize=64)
def _spline(alpha: float) -> Array:
    """Return the remainder's cubic coefficients, (4, cells), the highest power first."""
    from scipy.interpolate import CubicSpline

    y = np.sinh(_GRID)[:, None]
    # Find the ends of each integrand's bulk, and a break that keeps its peak well resolved.
    levels = np.hstack([y - 45 / alpha, np.logaddexp(0, y - 3), np.logaddexp(0, y + np.log(45))])
    low, high = np.full(levels.shape, -40.0), np.full(levels.shape, 14.0)
    for _ in range(50):
        short = _zolotarev(np.exp(middle := (low + high) / 2), alpha) < levels
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    (points, weights), ends = legendre.leggauss(48), np.exp(low)
    half = np.diff(ends)[:, :, None] / 2
    v = ends[:, :-1, None] + half * (points + 1)
    t, y = _zolotarev(v, alpha), y[:, :, None]
    height = t - y - v + np.exp(t - y) * np.expm1(-t)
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
        angle = pt.arccos((pt.log(alpha / (1 - alpha)) - _LOGITS.mean()) / (np.ptp(_LOGITS) / 2))
        terms = pt.cos(angle * np.arange(_TERMS, dtype=float))[:, None]
        rows = [pt.sum(terms * _series()[:, power], axis=0) for power in range(4)]
    else:
        rows = [pt.as_tensor(row) for row in _spline(fixed)]
    place = pt.clip((pt.arcsinh(y) - _GRID[0]) / (_GRID[1] - _GRID[0]), 0, len(_GRID) - 1.001)
    cell = disconnected_grad(pt.floor(pt.switch(pt.isnan(place), 0, place)))
    remainder = rows[0][cell.astype("int64")]
    for row in rows[1:]:
        remainder = remainder * (place - cell) + row[cell.astype("int64")]
    return remainder - pt.exp(-y) + pt.softplus(-y) / 2 - (1 - alpha) * pt.softplus(y)
