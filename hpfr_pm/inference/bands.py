"""Limits and p-values of several estimates: one at a time, or all at once."""

import warnings

import numpy as np
from scipy import special

from hpfr_pm.design.rank import triangle
from hpfr_pm.symbolic import Array

#: The draws of the largest z that are made at once, which keeps their matrix small.
_DRAWS = 1000
#: The rounds of such draws. With 20,000 in all, the 95% point has an error of about 0.013.
_ROUNDS = 20
#: From these degrees of freedom on, SciPy takes the studentised range for the normal one.
_NORMAL_RANGE = 1e5


def largest_of_normals(loading: Array) -> Array:
    """Draw max |z| over correlated z. The fixed seed makes a band the same at every call."""
    rng = np.random.default_rng(0)
    sd = np.linalg.norm(loading, axis=1)
    unit = loading[sd > 0] / sd[sd > 0, None]
    largest = [
        np.abs(unit @ rng.standard_normal((unit.shape[1], _DRAWS))).max(axis=0, initial=0)
        for _ in range(_ROUNDS)
    ]
    return np.concatenate(largest)


def square(loading: Array) -> Array:
    """Return loadings with the same covariance, on no more variables than there are rows."""
    return triangle(loading.T).T if len(loading) < loading.shape[1] else loading


def half_widths(se: Array, freedom: Array, level: float, largest: Array | None = None) -> Array:
    """Return half of each interval. With draws of the `largest` z, all of them hold at once.

    Each then has the tail probability of the normal band, on its own degrees of freedom.
    """
    z = special.ndtri((1 + level) / 2)
    if largest is not None:
        z = max(z, float(np.quantile(largest, level)))
    return se * np.where(np.isfinite(freedom), -special.stdtrit(freedom, special.ndtr(-z)), z)


def p_values(t: Array, freedom: Array) -> Array:
    """Return two-sided p-values."""
    return 2 * np.where(
        np.isinf(freedom), special.ndtr(-np.abs(t)), special.stdtr(freedom, -np.abs(t))
    )


def holm(p: Array) -> Array:
    """Adjust p-values by Holm's steps."""
    order = np.argsort(p)
    adjusted = np.empty(len(p))
    adjusted[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(adjusted, 1)


def single_step(p: Array, largest: Array) -> Array:
    """Adjust p-values to the chance that the `largest` z is as extreme."""
    beyond = len(largest) - np.searchsorted(np.sort(largest), -special.ndtri(p / 2))
    return np.clip((1 + beyond) / (1 + len(largest)), p, len(p) * p)


def tukey(t: Array, freedom: Array, n_levels: int, level: float) -> tuple[Array, Array]:
    """Return Tukey's p-values for pairs of some levels, and the t at which each would be 1 − level.

    The largest t among all pairs is the studentised range of the levels, divided by √2.
    """
    from scipy import integrate, stats

    single = p_values(t, freedom)
    freedom = np.minimum(freedom, _NORMAL_RANGE)
    # Each quantile is a search over a double integral, so like degrees of freedom share one.
    distinct, which = np.unique(np.round(np.log(freedom), 4), return_inverse=True)
    with warnings.catch_warnings(action="ignore", category=integrate.IntegrationWarning):
        p = stats.studentized_range.sf(np.sqrt(2) * np.abs(t), n_levels, freedom)
        critical = stats.studentized_range.ppf(level, n_levels, np.exp(distinct)) / np.sqrt(2)
    # The integral loses a far tail. That lies between one pair's p-value and the sum over pairs.
    return np.clip(p, single, single * n_levels * (n_levels - 1) / 2), critical[which]
