"""The random numbers behind predictions, and the limit on how many are drawn."""

from functools import lru_cache

import numpy as np
from scipy import special

from hpfr_pm.errors import DataError
from hpfr_pm.likelihood.dense import MOST_ROWS
from hpfr_pm.symbolic import Array

#: The most values that are drawn at once. They take 2 GB.
MOST_DRAWN = 250_000_000
#: Steps of the golden ratio around a circle leave no gap much larger than any other.
_GOLDEN_RATIO = (np.sqrt(5) - 1) / 2
#: Uniforms are kept this far from 0, whose normal quantile is infinite.
_LEAST_UNIFORM = 1e-12

# One seed feeds four separate streams. Their numbers are fixed, so that seeded results repeat.
_PARAMETER_STREAM = 0
_LATTICE_STREAM = 1
_ROW_STREAM = 2
_CURVE_STREAM = 3


def parameter_stream(seed: int) -> np.random.Generator:
    """Return the random numbers for draws of the parameters."""
    return np.random.default_rng([seed, _PARAMETER_STREAM])


def row_stream(seed: int) -> np.random.Generator:
    """Return the random numbers for draws of single rows. Every subject starts them afresh."""
    return np.random.default_rng([seed, _ROW_STREAM])


def curve_stream(seed: int, subject: int, independent: bool) -> np.random.Generator:
    """Return the random numbers for a subject's curves: its own, or those that all share."""
    return np.random.default_rng([seed, _CURVE_STREAM, subject if independent else 0])


def even_normals(seed: int, order: Array) -> Array:
    """Return standard normals, of which any run in the given order is spread evenly.

    Each is a fair draw, because the whole lattice is shifted at random. When `order` sorts the
    draws of r, every range of r meets the whole normal law, which steadies the quantiles.
    """
    normals = np.empty(len(order))
    normals[order] = _lattice(seed, len(order))
    return normals


@lru_cache(maxsize=1)
def _lattice(seed: int, count: int) -> Array:
    shift = np.random.default_rng([seed, _LATTICE_STREAM]).random()
    uniforms = (shift + _GOLDEN_RATIO * np.arange(count)) % 1
    return special.ndtri(np.clip(uniforms, _LEAST_UNIFORM, 1))


def interleaved(curves: Array) -> Array:
    """Flatten (sets, repeats, rows) to (draws, rows), so that the first few draws span the sets."""
    return curves.transpose(1, 0, 2).reshape(-1, curves.shape[2])


def refuse_large(n_draws: int, rows: int, longest: int = 0) -> None:
    """Refuse draws of `rows` rows, or joint ones of `longest`, that would not fit in memory."""
    if n_draws * rows > MOST_DRAWN:
        raise DataError(
            f"{n_draws:,} draws would take {n_draws * rows * 8e-9:,.1f} GB; the "
            f"limit is {MOST_DRAWN:,} values. Lower n_draws, or ask for fewer rows at a time."
        )
    if longest > MOST_ROWS:
        raise DataError(
            f"A joint draw of {longest:,} rows of one subject is over the limit of {MOST_ROWS:,}. "
            "Use a coarser grid, or pointwise intervals from predict."
        )
