"""Slopes and areas of marginal means. Like the means, they are rows that multiply β."""

from collections.abc import Callable
from math import log2
from typing import NamedTuple

import numpy as np

from hpfr_pm.errors import DataError
from hpfr_pm.inference.margins import Cases, Margins, count, take
from hpfr_pm.symbolic import Array

#: The step of a slope's differences, as a share of the range of times. Their error is then about
#: 1e-10, mostly from rounding.
_STEP = 1e-6
#: Two measures of a smooth curve's slope agree to far better than this share of it.
_SLOPES_AGREE = 1e-3
#: The relative rounding error that a few steps of arithmetic may leave in a row of A.
_ROUNDING = 1e-14
#: The error that each piece of an area may have, as a share of the range times the curve's size.
_AREA_ERROR = 1e-10
#: A piece that holds a jump is below that error after this many halvings, as 2⁻³⁵ < 1e-10.
_MOST_HALVINGS = 35
#: A column's size counts as at least this, so that one of pure rounding asks for no halving.
_LEAST_SIZE = 1e-3


class Slopes(NamedTuple):
    """Slopes in time, with the means to tell where a curve has none."""

    rows: Array
    disagreement: Array  # the slope less a second measure of it, from the other side
    tolerance: Array  # the most disagreement that a smooth curve could show


def slopes(margins: Margins, cases: Cases) -> Slopes:
    """Differentiate the cases' means in time, once from each side.

    From one side, f′(t) ≈ (4 [f(t + h) − f(t)] − [f(t + 2h) − f(t)]) / 2h. The two sides disagree
    at a jump or a corner. At an end of the fitted range a longer step stands in for the other side.
    """
    design = margins.design
    time = design.time
    if time in margins.factors or time not in margins.columns:
        fault = "is a factor in" if time in margins.factors else "is not in"
        raise DataError(
            f"{time!r} {fault} the model's mean, so there is no slope. Compare values or "
            f"areas, or fit a mean that is smooth in {time!r}."
        )
    first, last = design.range_of(time)
    span = (last - first) or 1.0
    times = np.asarray(cases.get(time, np.full(count(cases), design.rows.time.mean())))
    step = 2.0 ** round(log2(_STEP * span))  # a power of two adds without rounding
    at_first = times - 2 * step < first
    at_last = times + 2 * step > last
    own_step = np.where(at_last, -step, step)
    other_step = np.where(at_first | at_last, 4 * own_step, -own_step)
    offsets = np.array([0 * times, own_step, 2 * own_step, other_step, 2 * other_step])
    values = _at_times(margins, cases, times + offsets)
    changes = values - values[0]
    own = (4 * changes[1] - changes[2]) / (2 * own_step[:, None])
    other = (4 * changes[3] - changes[4]) / (2 * other_step[:, None])
    # A spline's piece may start with a value and a slope of 0, where only its size is a guide.
    typical = np.zeros(values.shape[2])
    typical[: len(design.mean.names)] = _STEP * np.ptp(design.rows.mean, axis=0) / span
    tolerance = _SLOPES_AGREE * np.abs(own) + _ROUNDING * np.abs(values[0]) / step + typical
    return Slopes(_unitless_aliasing(margins, own, span), own - other, tolerance)


def areas(margins: Margins, cases: Cases, first: float, last: float) -> Array:
    """Integrate the cases' means over time; by trapezoids over the visits where it is a factor."""
    design = margins.design

    def curves(times: Array) -> Array:
        return _at_times(margins, cases, times[:, None])

    if design.time in margins.factors:
        visits = np.unique(design.rows.time)
        visits = visits[(visits >= first) & (visits <= last)]
        total = np.trapezoid(curves(visits), visits, axis=0)
    else:
        knots = np.empty(0) if design.mean.basis is None else design.mean.basis.knots
        # The pieces are uneven, so that no periodic term is met at one phase only.
        inner = first + (last - first) * np.sqrt(np.arange(1, 5) / 5)
        total = _simpson(curves, np.unique([first, last, *inner, *knots.clip(first, last)]))
    return _unitless_aliasing(margins, total, 1 / (last - first))


def _at_times(margins: Margins, cases: Cases, times: Array) -> Array:
    """Return the cases' rows at several sets of times, (sets, cases, columns)."""
    size = count(cases)
    repeated = take(cases, np.tile(np.arange(size), len(times)))
    repeated[margins.design.time] = np.broadcast_to(times, (len(times), size)).ravel()
    return margins.rows(repeated).reshape(len(times), size, -1)


def _unitless_aliasing(margins: Margins, rows: Array, factor: float) -> Array:
    """Take time's units out of the rows' aliasing, which is compared with a fixed tolerance."""
    result = rows.copy()
    result[:, len(margins.design.mean.names) :] *= factor
    return result


def _simpson(function: Callable[[Array], Array], edges: Array) -> Array:
    """Integrate by Simpson's rule, which is exact for a spline, halving pieces where it is not."""
    starts = edges[:-1]
    widths = np.diff(edges)
    total = np.zeros(())
    size = np.full((), _LEAST_SIZE)
    # Simpson's weights for five points of a piece: over its two halves, and over the whole.
    rules = np.array([[1, 4, 2, 4, 1], [2, 0, 8, 0, 2]]) / 12
    for halvings in range(_MOST_HALVINGS + 1):
        times = (starts + widths * np.linspace(0, 1, 5)[:, None]).clip(edges[0], edges[-1])
        values = function(times.ravel())
        size = np.maximum(size, np.abs(values).max(axis=(0, 1)))
        values = values.reshape(*times.shape, *values.shape[1:])
        fine, coarse = np.tensordot(rules, values, 1) * widths[:, None, None]
        rough = (np.abs(fine - coarse) > _AREA_ERROR * np.ptp(edges) * size).any(axis=(1, 2))
        rough &= halvings < _MOST_HALVINGS
        total = total + fine[~rough].sum(axis=0)
        if not rough.any():
            break
        half = widths[rough] / 2
        starts = np.append(starts[rough], starts[rough] + half)
        widths = np.tile(half, 2)
    return total
