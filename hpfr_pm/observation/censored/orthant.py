"""The chance that correlated normals all lie below their limits, by tilted GHK.

For L with a unit diagonal and standard normal z, the event is Lz ≤ limit. GHK draws each z in turn
from its cut normal law. Shifting those laws by Botev's (2017) minimax tilt keeps the weights even,
however small the chance. With fixed points the estimate is smooth, and is differentiated as it is.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from scipy import special

from hpfr_pm.symbolic import Array

#: The most censored rows of one subject. Each step of a fit takes seconds at this size.
MOST_CENSORED = 200
#: Below this, Φ times a uniform may underflow, so the slower functions of logarithms take over.
_DEEP = -35.0
_LOG_ROOT = np.log(2 * np.pi) / 2
#: Newton's steps on the tilt. Nearly singular matrices take about 25.
_STEPS = 60
#: The binary digits of a Sobol point, and odd multipliers that stir a key's.
_BITS = 30
_HASH = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


def _stirred(keys: Array) -> Array:
    """Hash whole numbers to `_BITS` bits. Unlike a library's generator, this can never change."""
    mixed = keys.astype(np.uint64)
    for factor in _HASH:
        mixed = (mixed ^ mixed >> np.uint64(31)) * factor
    return (mixed >> np.uint64(64 - _BITS)).astype(np.int64)


@cache
def _sobol(count: int) -> Array:
    """Return Sobol points as whole numbers, (dimensions, count), with Owen's scrambling."""
    from scipy.stats import qmc

    plain = qmc.Sobol(MOST_CENSORED + 1, scramble=False).random(count).T
    plain = (plain * 2**_BITS).astype(np.int64)
    points, names = plain.copy(), np.arange(1, len(plain) + 1)[:, None] * _BITS
    for bit in range(_BITS):  # each is flipped by a coin that the higher ones choose
        points ^= (_stirred((names + bit << _BITS) + (plain >> bit + 1)) >> _BITS - 1) << bit
    return points


def uniforms(dimensions: int, count: int, keys: Array) -> Array:
    """Return scrambled Sobol points, (dimensions, keys, count), shifted digitally by each key.

    Subjects with different keys then have errors that cancel.
    """
    shifts = _stirred(keys * (MOST_CENSORED + 1) + np.arange(dimensions)[:, None])
    return ((_sobol(count)[:dimensions, None] ^ shifts[:, :, None]) + 0.5) / 2**_BITS


def _hazard(x: Array) -> Array:
    """Return φ(x) / Φ(x)."""
    return np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(x, 30) / np.sqrt(2))


def saddle(lower: Array, limits: Array) -> Array:
    """Return the hazards λ at the minimax point, (subjects, cases, rows) as `limits` is.

    They solve x = limit + (LL′ − I) λ(x). The tilt is −(L − I)′λ, and the log chance rises with the
    limits at about the rate λ.
    """
    size, shape = lower.shape[1], limits.shape
    coupling = np.repeat(lower @ lower.mT - np.eye(size), shape[1], axis=0)
    limits = limits.reshape(-1, size)
    x, live = limits.copy(), np.arange(len(limits) if size > 1 else 0)
    for turn in range(_STEPS):
        if not len(live):
            break
        now, matrix = x[live], coupling[live]
        hazard = _hazard(now)
        miss = limits[live] + (matrix @ hazard[:, :, None])[:, :, 0] - now
        bend = np.clip(hazard * (now + hazard), 0, 1)[:, None]
        step = np.linalg.solve(np.eye(size) + matrix * bend, miss[:, :, None])[:, :, 0]
        x[live] += step * (0.5 if turn > _STEPS // 2 else 1)  # shorter steps end any cycle
        live = live[(np.abs(step) > 1e-6 * (1 + np.abs(now))).any(axis=1)]
    return _hazard(x).reshape(shape)


def tilt(lower: Array, limits: Array) -> Array:
    """Return the means from which to draw z, (subjects, cases, rows)."""
    return saddle(lower, limits) @ (np.eye(lower.shape[1]) - lower)


class Paths(NamedTuple):
    """GHK's draws. Arrays are (subjects, rows, cases, points), or lack the rows."""

    z: Array
    log_weight: Array
    hazard: Array  # of each row's cut
    follow: Array  # how fast z moves with its cut


def walk(lower: Array, limits: Array, means: Array, uniforms: Array, slopes: bool) -> Paths:
    """Draw z at limits and means (subjects, cases, rows). The last z needs a uniform, or is 0."""
    count, cases, size = limits.shape
    shape = count, cases, uniforms.shape[-1]
    z, log_weight = np.zeros((count, size, *shape[1:])), np.zeros(shape)
    hazard, follow = np.zeros((2, *(z.shape if slopes else (0,))))
    for row in range(size):
        mean = means[:, :, row, None]
        cut = limits[:, :, row, None] - mean
        if row:
            before = lower[:, row, None, :row] @ z[:, :row].reshape(count, row, -1)
            cut = cut - before.reshape(shape)
        deep = cut.min() < _DEEP
        chance = None if deep else special.ndtr(cut)
        log_chance = special.log_ndtr(cut) if chance is None else np.log(chance)
        log_weight += log_chance
        if slopes:
            hazard[:, row] = (
                _hazard(cut) if deep else np.exp(-(cut**2) / 2 - _LOG_ROOT - log_chance)
            )
        if row < len(uniforms):
            u = uniforms[row]
            free = special.ndtri_exp(np.log(u) + log_chance) if deep else special.ndtri(u * chance)
            z[:, row] = free + mean
            log_weight -= mean * (free + mean / 2)
            if slopes:
                follow[:, row] = u * np.exp((free - cut) * (free + cut) / 2)
    return Paths(z, log_weight, hazard, follow)


def differentiate(lower: Array, means: Array, paths: Paths, shares: Array) -> tuple[Array, Array]:
    """Return the slopes of each case's log chance in its limits, and in L below the diagonal.

    `shares` are the points' weights within a case. Results are (subjects, cases, rows, ...).
    """
    count, size = lower.shape[:2]
    cuts = np.empty(paths.z.shape)
    for row in reversed(range(size)):
        later = cuts[:, row + 1 :].reshape(count, size - row - 1, shares[0].size)
        drawn = (lower[:, None, row + 1 :, row] @ later).reshape(shares.shape)
        drawn += shares * means[:, :, row, None]
        cuts[:, row] = shares * paths.hazard[:, row] - drawn * paths.follow[:, row]
    cuts = cuts.transpose(0, 2, 1, 3)
    return cuts.sum(axis=3), -np.tril(cuts @ paths.z.transpose(0, 2, 3, 1), -1)
