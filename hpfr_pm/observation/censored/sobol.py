"""Scrambled Sobol points that never change, so that a saved fit's likelihood can be found again."""

from functools import cache

import numpy as np

from hpfr_pm.symbolic import Array

#: The most censored rows of one subject. Each step of a fit takes seconds at this size.
MOST_CENSORED = 200
#: Each censored row takes one dimension, and r takes another.
_DIMENSIONS = MOST_CENSORED + 1
#: The binary digits of a point.
_BITS = 30
#: The odd multipliers of the SplitMix64 hash.
_MULTIPLIERS = np.array([0x9E3779B97F4A7C15, 0xBF58476D1CE4E5B9, 0x94D049BB133111EB], np.uint64)


def _hash(keys: Array) -> Array:
    """Hash whole numbers to `_BITS` bits. Unlike a library's generator, this can never change."""
    mixed = keys.astype(np.uint64)
    for multiplier in _MULTIPLIERS:
        mixed = (mixed ^ (mixed >> np.uint64(31))) * multiplier
    return (mixed >> np.uint64(64 - _BITS)).astype(np.int64)


@cache
def _points(count: int) -> Array:
    """Return Sobol points as whole numbers, (dimensions, count), with Owen's scrambling.

    That scrambling flips each bit by a coin, which the dimension and the higher bits choose.
    """
    from scipy.stats import qmc

    plain = qmc.Sobol(_DIMENSIONS, scramble=False).random(count).T
    plain = (plain * 2**_BITS).astype(np.int64)
    dimension = np.arange(1, _DIMENSIONS + 1)[:, None]
    points = plain.copy()
    for bit in range(_BITS):
        higher_bits = plain >> (bit + 1)
        coin = _hash(((dimension * _BITS + bit) << _BITS) + higher_bits) >> (_BITS - 1)
        points ^= coin << bit
    return points


def uniforms(dimensions: int, count: int, keys: Array) -> Array:
    """Return scrambled Sobol points, (dimensions, keys, count), shifted digitally by each key.

    Subjects with different keys then have errors that cancel.
    """
    shifts = _hash(keys * _DIMENSIONS + np.arange(dimensions)[:, None])
    return ((_points(count)[:dimensions, None] ^ shifts[:, :, None]) + 0.5) / 2**_BITS
