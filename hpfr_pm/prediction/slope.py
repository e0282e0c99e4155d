"""What `target="slope"` needs of the new rows: how their matrices change with time.

A formula is ordinary Python, so its columns are differentiated by differences. The covariances are
differentiated exactly, in `likelihood/slope.py`.
"""

from collections.abc import Callable
from dataclasses import replace
from math import log2

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.design.rows import Rows
from hpfr_pm.errors import DataError, listed, warn
from hpfr_pm.likelihood.slope import SlopeCovariance
from hpfr_pm.solution import Solved
from hpfr_pm.symbolic import Array

#: The step of a difference, as a share of the range of times.
_STEP = 1e-6
#: Halving the step doubles a difference quotient at a jump, and leaves it as it is elsewhere.
_STEEPENING = 1.35
#: A change of less than this share of a column's size is rounding, and no jump.
_ROUNDING = 1e-9
#: The formulas that give a subject's curve.
_FORMULAS = ("the formula", "varying", "random", "scale")


def differentiated(
    design: Design, table: pd.DataFrame, rows: Rows, argument: str
) -> tuple[Rows, Rows]:
    """Return the rows with dA/dt in the place of A, and rows that hold their points' velocities.

    A row at which a term jumps has no slope, and is left out.
    """
    time = design.time
    for name in _FORMULAS:
        if name in design.formulas and time in design.formulas[name].categories:
            raise DataError(
                f"{time!r} is a factor in {design.formulas[name]}, so the curve has no slope. Fit "
                f"a model that is smooth in {time!r}, or compare predictions at two visits."
            )
    frame, _ = design.frame(table.iloc[rows.position], ("mean", "random"), argument)
    labels = table.index[rows.position]

    def matrices(times: Array) -> Array:
        moved = frame.assign(**{time: times})
        random = design.random(moved, labels)[:, design.random_kept]
        return np.hstack([design.mean(moved, labels)[0], random, design.scale(moved, labels)])

    rates, jumps = _rates(matrices, rows.time, *design.range_of(time))
    widths = rows.mean.shape[1], rows.random.shape[1]
    mean, random, scale = np.split(rates, np.cumsum(widths), axis=1)
    is_time = np.array([name == time for name in design.kernel_columns], dtype=float)
    kernel = np.broadcast_to(is_time, rows.kernel.shape)
    velocities = replace(rows, kernel=kernel, random=random, scale=scale)
    if jumps.any():
        warn(
            f"A term of the model jumps in row {listed(labels[jumps], 3)} of `{argument}`, so the "
            "slope there is NaN. Ask for a time a little before or after it."
        )
    return replace(rows, mean=mean).take(~jumps), velocities.take(~jumps)


def _rates(
    matrix: Callable[[Array], Array], times: Array, first: float, last: float
) -> tuple[Array, Array]:
    """Differentiate a matrix in time, and mark the rows at which it jumps."""
    step = 2.0 ** round(log2(_STEP * ((last - first) or 1.0)))  # A power of 2 adds exactly.
    # At an end of the fitted range the differences look inward, since a term may stop there.
    at_first = (first <= times) & (times < first + 2 * step)
    at_last = (last - 2 * step < times) & (times <= last)
    inward = at_first.astype(float) - at_last
    here = matrix(times)

    def quotient(size: float) -> Array:
        """Return the slope, at each time, of the parabola through it and two neighbours."""
        offsets = np.where(inward == 0, [[-1], [1]], inward * [[1], [2]])
        near, far = (matrix(times + size * offset) - here for offset in offsets)
        one_sided = inward[:, None] * (4 * near - far)
        return np.where(inward[:, None] == 0, far - near, one_sided) / (2 * size)

    rates = quotient(step)
    steepens = np.abs(rates) > _STEEPENING * np.abs(quotient(2 * step))
    matters = np.abs(rates) * step > _ROUNDING * np.abs(here).max(axis=0, initial=0)
    return rates, (steepens & matters).any(axis=1)


def slope_covariance(source: Solved) -> SlopeCovariance:
    """Return the covariances of a solution's slopes. Warn if all subjects have the same one."""
    design = source.design
    psi = np.median(source.centre().psi, axis=0)
    slopes = SlopeCovariance.at(source.solver, psi, design.time, *design.range_of(design.time))
    formulas = [design.formulas[name] for name in ("random", "scale") if name in design.formulas]
    if not slopes.kernel_has_slope and not any(design.time in one.columns for one in formulas):
        warn(
            "No subject has a slope of its own in this model, so each gets the population's. A "
            "rough kernel, such as Exponential or Brownian, has no derivative and is left out. Add "
            f'random="1 + {design.time}", or a smooth kernel such as hp.Matern().'
        )
    return slopes
