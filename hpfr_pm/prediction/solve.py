"""Finding where a curve first reaches a value."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hpfr_pm.symbolic import Array


class Crossing(NamedTuple):
    """Each curve's first crossing (NaN if there is none), and its range within the bounds."""

    solution: Array
    lowest: Array
    highest: Array


def first_crossing(
    curves: Callable[[Array], Array], value: Array, low: float, high: float
) -> Crossing:
    """Scan a grid, then zoom in. `curves` maps points to heights, both (curves, points)."""
    grid = np.tile(np.linspace(low, high, 257), (len(value), 1))
    heights, each = curves(grid), np.arange(len(value))
    lowest, highest = heights.min(axis=1), heights.max(axis=1)
    gaps = heights - value[:, None]
    touched = np.abs(gaps[:, 0]) <= 1e-12 * np.abs(value)
    for zoom in range(3):
        crossed = np.sign(gaps[:, 1:]) * np.sign(gaps[:, :-1]) <= 0
        found = crossed.any(axis=1)
        # With no crossing yet, look closer at the nearest approach: it may hide a pair of them.
        near = np.argmin(np.nan_to_num(np.abs(gaps), nan=np.inf), axis=1)
        left = np.where(found, crossed.argmax(axis=1), np.maximum(near - 1, 0))
        right = np.where(found, left + 1, np.minimum(near + 1, grid.shape[1] - 1))
        if zoom < 2:
            grid = np.linspace(grid[each, left], grid[each, right], 65, axis=1)
            gaps = curves(grid) - value[:, None]
    before, after = gaps[each, left], gaps[each, right]
    share = np.divide(before, before - after, out=np.zeros(len(value)), where=before != after)
    solution = grid[each, left] + share * (grid[each, right] - grid[each, left])
    return Crossing(np.where(touched, low, np.where(found, solution, np.nan)), lowest, highest)
