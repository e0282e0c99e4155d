"""A response over a range of one column, such as a dose, and where it reaches a value."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.errors import DataError, listed, nearest
from hpfr_pm.prediction.histories import Histories
from hpfr_pm.prediction.predictor import Interval, Predictor
from hpfr_pm.prediction.request import Request
from hpfr_pm.prediction.units import Units
from hpfr_pm.symbolic import Array

#: The doses of a curve, unless the user gives them.
_DEFAULT_DOSES = 101
#: The rows that are solved together. Each becomes as many rows as the first scan has points.
_SOLVED_AT_ONCE = 500
#: The points of the first scan across the bounds.
_SCAN = 257
#: The points of each closer look.
_ZOOM = 65
#: Two closer looks leave a millionth of the range, across which a straight line will do.
_ZOOMS = 2
#: A curve that starts within this share of its target has reached it at the lower bound.
_TOUCHING = 1e-12


def _check_numeric(design: Design, column: str) -> None:
    numeric = [name for name in design.predictors if design.columns[name].kind == "number"]
    if column not in numeric:
        raise DataError(f"{column!r} is no numeric predictor here. {nearest(column, numeric)}")


def dose_response(
    design: Design, predict: Callable[[Any], pd.DataFrame], column: str, at: Any, doses: Any
) -> pd.DataFrame:
    """Predict each row of `at` at each dose."""
    table = design.table(at, "at")
    _check_numeric(design, column)
    if doses is None:
        doses = np.linspace(*design.range_of(column), _DEFAULT_DOSES)
    grid = np.asarray(doses)
    if grid.ndim != 1 or grid.dtype.kind not in "iuf" or not np.isfinite(grid).all():
        raise DataError("doses= must be a list of finite numbers, such as np.linspace(0, 3, 50).")
    asked = table.iloc[np.repeat(np.arange(len(table)), len(grid))]
    asked = asked.assign(**{column: np.tile(grid, len(table))})
    found = predict(asked)
    shown = [name for name in design.predictors if name in asked.columns]
    if clash := set(shown) & set(found):
        raise DataError(f"The column {listed(clash)} has the name of a result. Rename it.")
    return asked[shown].assign(**{name: found[name].to_numpy() for name in found})


def solve_for(
    predictor: Predictor,
    histories: Histories,
    column: str,
    at: Any,
    value: Any,
    bounds: tuple[float, float],
    target: str,
    interval: Interval,
    original: bool,
) -> pd.DataFrame:
    """Return the table of `Fit.solve_for`."""
    predictor.check(interval)
    table = histories.design.table(at, "at")
    _check_numeric(histories.design, column)
    if np.shape(bounds) != (2,) or not (np.isfinite(bounds).all() and bounds[0] < bounds[1]):
        raise DataError(f"bounds={bounds!r} must be two finite numbers, the lower one first.")
    if np.shape(value) not in ((), (len(table),)) or not np.isfinite(value).all():
        raise DataError("value= must be a finite number, or one for each row of `at`.")
    values = np.broadcast_to(np.asarray(value, dtype=float), len(table))

    def request(rows: Array, doses: Array) -> Request:
        """Ask for some rows of `at`, each at its own doses, (rows, doses)."""
        trial = table.iloc[np.repeat(rows, doses.shape[1])].assign(**{column: doses.ravel()})
        return Request(histories, trial, target, "at")

    def heights(rows: Array, doses: Array) -> Array:
        asked = request(rows, doses)
        estimate = asked.frame({"estimate": predictor.estimates(asked, original)})
        return estimate.to_numpy().reshape(doses.shape)

    found = np.empty((len(Crossing._fields), len(table)))
    for start in range(0, len(table), _SOLVED_AT_ONCE):
        rows = np.arange(start, min(start + _SOLVED_AT_ONCE, len(table)))
        found[:, rows] = first_crossing(partial(heights, rows), values[rows], *bounds)
    solution, lowest, highest = found
    reached = ~np.isnan(solution)
    asked = request(np.arange(len(table)), np.where(reached, solution, bounds[0])[:, None])
    # This refuses a value that the response cannot take, such as a negative one under a logarithm.
    Units(asked, original).to_formula(values[asked.rows.position], "value")
    result = predictor.predict(asked, interval, original)
    result.loc[~reached, ["estimate", "sd", "lower", "upper"]] = np.nan
    result.insert(0, "solution", solution)
    result.insert(1, "reached", reached)
    return result.assign(lowest=lowest, highest=highest)


class Crossing(NamedTuple):
    """Each curve's first crossing (NaN if there is none), and its range within the bounds."""

    solution: Array
    lowest: Array
    highest: Array


def first_crossing(
    curves: Callable[[Array], Array], value: Array, low: float, high: float
) -> Crossing:
    """Scan a grid, then zoom in. `curves` maps points to heights, both (curves, points)."""
    each = np.arange(len(value))
    grid = np.tile(np.linspace(low, high, _SCAN), (len(value), 1))
    heights = curves(grid)
    gaps = heights - value[:, None]
    starts_there = np.abs(gaps[:, 0]) <= _TOUCHING * np.abs(value)
    crossed, left, right = _bracket(gaps)
    for _ in range(_ZOOMS):
        grid = np.linspace(grid[each, left], grid[each, right], _ZOOM, axis=1)
        gaps = curves(grid) - value[:, None]
        crossed, left, right = _bracket(gaps)
    before = gaps[each, left]
    after = gaps[each, right]
    sloping = crossed & (before != after)
    with np.errstate(invalid="ignore"):  # in original units a height may be infinite
        share = np.divide(before, before - after, out=np.zeros(len(value)), where=sloping)
    solution = grid[each, left] + share * (grid[each, right] - grid[each, left])
    solution = np.where(starts_there, low, np.where(crossed, solution, np.nan))
    return Crossing(solution, heights.min(axis=1), heights.max(axis=1))


def _bracket(gaps: Array) -> tuple[Array, Array, Array]:
    """Say whether each curve changes sign, and between which two points it first does.

    For a curve that does not, give the points on either side of its nearest approach, since a pair
    of crossings may hide there.
    """
    changes = np.sign(gaps[:, 1:]) * np.sign(gaps[:, :-1]) <= 0
    crossed = np.asarray(changes.any(axis=1))
    closest = np.argmin(np.nan_to_num(np.abs(gaps), nan=np.inf), axis=1)
    left = np.where(crossed, changes.argmax(axis=1), np.maximum(closest - 1, 0))
    right = np.where(crossed, left + 1, np.minimum(closest + 1, gaps.shape[1] - 1))
    return crossed, left, right
