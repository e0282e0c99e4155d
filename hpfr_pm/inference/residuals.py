"""Marginal, conditional and whitened residuals."""

import numpy as np
import pandas as pd

from hpfr_pm.errors import check_choice
from hpfr_pm.likelihood.blocks import patterns
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.solution import Solution

KINDS = ("conditional", "marginal", "whitened")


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
        own, marginal = points[places[:, 0]], values[places]
        history = solver.history(psi[None], own)
        if kind == "whitened":
            values[places] = history.innovations(marginal)[0]
        else:
            values[places] = solver.noise(psi[None], own).T * history.solve(marginal)[0]
    return pd.Series(values[np.argsort(rows.position)], design.data.index, name=kind)
