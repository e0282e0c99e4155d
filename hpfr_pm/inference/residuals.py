"""Marginal, conditional and whitened residuals."""

from collections.abc import Callable

import numpy as np
import pandas as pd

from hpfr_pm.errors import check_choice
from hpfr_pm.likelihood.blocks import patterns
from hpfr_pm.likelihood.history import History
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.solution import Solution
from hpfr_pm.symbolic import Array

KINDS = ("conditional", "marginal", "whitened")
#: Takes a factor of Σ, the marginal residuals of the subjects that share it, and their points.
Measure = Callable[[History, Array, Array], Array]


def _marginal(solution: Solution) -> Array:
    """Return e = y − μ, in which an outlying or censored row is at its expected exact value."""
    design = solution.design
    beta = solution.estimate.working[: solution.space.n_mean]
    return design.residual - solution.shift - design.whitened_mean @ beta


def by_subject(solution: Solution, measure: Measure, chosen: Array | None = None) -> Array:
    """Measure each of `design.rows`, for the subjects that a mask marks, or for all."""
    rows = solution.design.rows
    values = _marginal(solution)
    if chosen is not None:
        kept = chosen[rows.code]
        rows = rows.take(kept)
        values = values[kept]
    points = solution.space.points(rows)
    for group in patterns(rows, points):
        # Subjects with the same points share a factor, and take a column each.
        places = rows.starts[group] + np.arange(rows.counts[group[0]])[:, None]
        own = points[places[:, 0]]
        history = solution.solver.history(solution.psi[None], own)
        values[places] = measure(history, values[places], own)
    return values


def whitened(history: History, marginal: Array, _: Array) -> Array:
    """Return L⁻¹e."""
    return history.innovations(marginal)[0]


@single_threaded_blas()
def residuals(solution: Solution, kind: str) -> pd.Series:
    """Return one kind of residual, in the order and with the index of the fitted table."""
    check_choice("kind", kind, KINDS)

    def conditional(history: History, marginal: Array, points: Array) -> Array:
        """Return the noise's conditional mean, which is its variance times Σ⁻¹e."""
        return solution.solver.noise(solution.psi[None], points).T * history.solve(marginal)[0]

    design = solution.design
    measure = whitened if kind == "whitened" else conditional
    values = _marginal(solution) if kind == "marginal" else by_subject(solution, measure)
    if kind != "whitened":  # An outlying reading's excess is part of its error.
        values = values + solution.shift * (design.rows.side == 0)
    return pd.Series(values[np.argsort(design.rows.position)], design.data.index, name=kind)
