"""What each posterior draw says of each subject: its log-likelihood, and a draw of its r."""

from collections.abc import Callable

import numpy as np

from hpfr_pm.likelihood.blocks import patterns
from hpfr_pm.likelihood.integrated import IntegratedLikelihood
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.observation.stack import Effort
from hpfr_pm.symbolic import Array

_AT_ONCE = 500_000


def distances(
    space: ParameterSpace, solver: Solver, working: Array, censored: Array | None = None
) -> tuple[Array, Array]:
    """Return log|Σ| and d, each (draws, subjects), for working vectors in rows.

    `censored` holds each draw's values beyond the limits, in the table's order.
    """
    design, rows = space.design, space.design.rows
    (beta, psi, _), points = space.split(working), space.points(rows)
    logdet, distance = np.empty((2, len(working), len(rows.subjects)))
    hidden = np.flatnonzero(rows.side)
    place = np.full(len(rows.y), -1)
    place[hidden[np.argsort(rows.position[hidden])]] = np.arange(len(hidden))
    for group in patterns(rows, points):
        length = int(rows.counts[group[0]])
        index = rows.starts[group] + np.arange(length)[:, None]
        mean = design.whitened_mean[index.ravel()]
        step = max(1, _AT_ONCE // (solver.entries(length) + index.size))
        for part in (slice(at, at + step) for at in range(0, len(working), step)):
            factor = solver.history(psi[part], points[index[:, 0]])
            residual = design.residual[index] - (beta[part] @ mean.T).reshape(-1, *index.shape)
            if censored is not None:
                residual += (censored[part][:, place[index]] - rows.y[index]) * (place[index] >= 0)
            logdet[part, group] = factor.logdet[:, None]
            distance[part, group] = np.sum(factor.whiten(residual) ** 2, axis=1)
    return logdet, distance


def log_likelihood(space: ParameterSpace, shape: Array, logdet: Array, distance: Array) -> Array:
    """Return each subject's log-likelihood with r integrated out, (draws, subjects)."""
    n = space.design.rows.counts.astype(float)
    terms = [space.family.value(d, n, list(row)) for d, row in zip(distance, shape, strict=True)]
    return np.array(terms) - (logdet + n * np.log(2 * np.pi)) / 2


def mixture_log_likelihood(
    space: ParameterSpace, working: Array, tick: Callable[[], None]
) -> Array:
    """Return the same with outlying and censored values integrated out too."""
    mixture, result = IntegratedLikelihood(space), []
    for row in working:
        result.append(mixture.evaluate(row, 0, Effort.FAIR).logliks)
        tick()
    return np.array(result)


def scales(space: ParameterSpace, shape: Array, distance: Array, rng: np.random.Generator) -> Array:
    """Draw each subject's r from its law given the data and the parameters, (draws, subjects)."""
    counts, result = space.design.rows.counts, np.empty(distance.shape)
    for length in np.unique(counts).tolist():
        chosen = counts == length
        result[:, chosen] = space.family.draw(
            rng, np.ascontiguousarray(distance[:, chosen]), length, list(shape.T[:, :, None])
        )
    return result
