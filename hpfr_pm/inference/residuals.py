"""Marginal, conditional and whitened residuals."""

import numpy as np
import pandas as pd
from scipy import linalg

from hpfr_pm.errors import check_choice
from hpfr_pm.likelihood import lowrank
from hpfr_pm.likelihood.blocks import patterns
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.solution import Solution
from hpfr_pm.symbolic import Array

KINDS = ("conditional", "marginal", "whitened")
_ROWS_AT_ONCE = 128


@single_threaded_blas()
def residuals(solution: Solution, kind: str) -> pd.Series:
    """Return one kind of residual, in the order and with the index of the fitted table."""
    check_choice("kind", kind, KINDS)
    space, solver, working = solution.space, solution.solver, solution.estimate.working
    design, rows, psi = space.design, space.design.rows, working[space.psi]
    values = design.residual - design.whitened_mean @ working[: space.n_mean]
    points = space.points(rows)
    for group in patterns(rows, points) if kind != "marginal" else ():
        # Subjects with the same points share a factor, and take a column each.
        places = rows.starts[group] + np.arange(rows.counts[group[0]])[:, None]
        history, marginal = solver.history(psi[None], points[places[:, 0]]), values[places]
        if not isinstance(history, lowrank.LowRankHistory):
            root = history.roots[0]
            white = root @ marginal
            values[places] = white if kind == "whitened" else psi[-1] * root.T @ white
        elif kind == "whitened":
            values[places] = _innovations(history.spectrum.factor[0], psi[-1], marginal)
        else:
            values[places] = psi[-1] * history.spectrum.solve(marginal)[0]
    return pd.Series(values[np.argsort(rows.position)], design.data.index, name=kind)


def _innovations(factor: Array, noise: float, columns: Array) -> Array:
    """Return L⁻¹ columns for LL′ = φI + VV′, in time linear in the rows.

    Each stretch of rows is whitened given those before it, which V's effects sum up.
    """
    factor, columns = factor / np.sqrt(noise), columns / np.sqrt(noise)
    rank, result = factor.shape[1], np.empty(columns.shape)
    if not rank:
        return columns
    precision, score = np.eye(rank), np.zeros((rank, columns.shape[1]))
    step = max(_ROWS_AT_ONCE, rank)
    for start in range(0, len(factor), step):
        part, observed = factor[start : start + step], columns[start : start + step]
        root = np.linalg.cholesky(precision)
        loading = linalg.solve_triangular(root, part.T, lower=True).T
        expected = loading @ linalg.solve_triangular(root, score, lower=True)
        spread = np.linalg.cholesky(np.eye(len(part)) + loading @ loading.T)
        result[start : start + step] = linalg.solve_triangular(
            spread, observed - expected, lower=True
        )
        precision, score = precision + part.T @ part, score + part.T @ observed
    return result
