"""What each posterior draw says of each subject: its log-likelihood, and a draw of its r.

`working` has a row for each draw, and every result is (draws, subjects).
"""

import numpy as np

from hpfr_pm.likelihood.blocks import patterns
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.symbolic import Array

#: Draws are taken together until their matrices hold this many entries, which bounds the memory.
_ENTRIES_AT_ONCE = 500_000


def distances(
    space: ParameterSpace, solver: Solver, working: Array, shifts: Array | None = None
) -> tuple[Array, Array]:
    """Return log|Σ| and the Mahalanobis distance d.

    `shifts` holds what each draw adds to the rows whose response is only a limit.
    """
    design = space.design
    rows = design.rows
    beta, psi, _ = space.split(working)
    points = space.points(rows)
    logdet = np.empty((len(working), design.n_subjects))
    distance = np.empty_like(logdet)
    is_shifted = rows.side != 0
    shift_column = np.cumsum(is_shifted) - 1
    for group in patterns(rows, points):
        length = int(rows.counts[group[0]])
        index = rows.starts[group] + np.arange(length)[:, None]  # (length, subjects)
        mean = design.whitened_mean[index.ravel()]
        step = max(1, _ENTRIES_AT_ONCE // (solver.entries(length) + index.size))
        for start in range(0, len(working), step):
            part = slice(start, start + step)
            factor = solver.history(psi[part], points[index[:, 0]])
            residual = design.residual[index] - (beta[part] @ mean.T).reshape(-1, *index.shape)
            if shifts is not None:
                residual += shifts[part][:, shift_column[index]] * is_shifted[index]
            logdet[part, group] = factor.logdet[:, None]
            distance[part, group] = np.sum(factor.whiten(residual) ** 2, axis=1)
    return logdet, distance


def log_likelihood(space: ParameterSpace, working: Array, logdet: Array, distance: Array) -> Array:
    """Return each subject's log-likelihood, with r integrated out."""
    n = space.design.rows.counts.astype(float)
    shapes = working[:, space.blocks["family"]]
    terms = [space.family.value(d, n, list(row)) for d, row in zip(distance, shapes, strict=True)]
    return np.array(terms) - (logdet + n * np.log(2 * np.pi)) / 2


def draw_r(
    space: ParameterSpace, working: Array, distance: Array, rng: np.random.Generator
) -> Array:
    """Draw each subject's r from its law given the data and the parameters."""
    counts = space.design.rows.counts
    shapes = list(working[:, space.blocks["family"]].T[:, :, None])
    result = np.empty(distance.shape)
    for length in np.unique(counts).tolist():
        chosen = counts == length
        own = np.ascontiguousarray(distance[:, chosen])
        result[:, chosen] = space.family.draw(rng, own, length, shapes)
    return result
