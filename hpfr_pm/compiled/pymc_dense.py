"""The dense Σ in the PyMC model: log|Σ|, the distance d = e′Σ⁻¹e, their gradients, and draws.

Subjects whose rows have the same points share one Σ, called a *pattern*. `layout` has a row
(length, members) for each pattern. `subjects` lists the subjects in that order, and `rows` their
rows' places in the model's table. Matrices are packed, as `cholesky.solve` takes them.

A name such as `by_logdet` is the derivative of the model's log-probability in `logdet`.
"""

import numpy as np

from hpfr_pm.compiled.cholesky import by_lapack, solve
from hpfr_pm.symbolic import Array


def dense_solve(
    packed: Array, residual: Array, layout: Array, subjects: Array, rows: Array
) -> tuple[Array, ...]:
    """Return log|Σ| and d by subject, then Σ⁻¹ and α = Σ⁻¹e for the gradient."""
    precision = packed.copy()
    alpha = np.empty(len(rows))
    for row in range(len(rows)):
        alpha[row] = residual[rows[row]]
    pattern_logdet = solve(precision, alpha, layout)
    logdet = np.empty(len(subjects))
    distance = np.empty(len(subjects))
    row = 0
    subject = 0
    for pattern in range(len(layout)):
        size, members = layout[pattern, 0], layout[pattern, 1]
        for _ in range(members):
            total = 0.0
            for i in range(row, row + size):
                total += alpha[i] * residual[rows[i]]
            logdet[subjects[subject]] = pattern_logdet[pattern]
            distance[subjects[subject]] = total
            row += size
            subject += 1
    return logdet, distance, precision, alpha


def dense_gradient(
    by_logdet: Array,
    by_distance: Array,
    precision: Array,
    alpha: Array,
    layout: Array,
    subjects: Array,
    rows: Array,
) -> tuple[Array, ...]:
    """Return the derivatives in Σ and e, from ∂log|Σ|/∂Σ = Σ⁻¹, ∂d/∂Σ = −αα′ and ∂d/∂e = 2α."""
    by_packed = np.empty(len(precision))
    by_residual = np.empty(len(rows))
    at = 0  # the place in the packed matrices
    row = 0
    subject = 0
    for pattern in range(len(layout)):
        size, members = layout[pattern, 0], layout[pattern, 1]
        total = 0.0
        outer = np.zeros((size, size))
        for _ in range(members):
            total += by_logdet[subjects[subject]]
            own = alpha[row : row + size]
            for i in range(size):
                weighted = by_distance[subjects[subject]] * own[i]
                by_residual[rows[row + i]] = 2 * weighted
                for j in range(size):
                    outer[i, j] += weighted * own[j]
            row += size
            subject += 1
        for i in range(size):
            # A packed entry off the diagonal stands for two entries of Σ.
            for j in range(i + 1):
                by_packed[at + j] = 2 * (total * precision[at + j] - outer[i, j])
            by_packed[at + i] /= 2
            at += i + 1
    return by_packed, by_residual


def dense_draw(packed: Array, normal: Array, layout: Array, rows: Array) -> Array:
    """Turn standard normal draws into draws from N(0, Σ), by Σ's Cholesky factor."""
    roots = packed.copy()
    result = np.empty(len(rows))
    at = 0  # the place in the packed matrices
    row = 0
    for pattern in range(len(layout)):
        size, members = layout[pattern, 0], layout[pattern, 1]
        failed = not np.isfinite(by_lapack(roots[at:], result, size, np.int64(0)))
        for _ in range(members):
            for i in range(size):
                total = np.nan if failed else 0.0
                for j in range(i + 1):
                    total += roots[at + i * (i + 1) // 2 + j] * normal[row + j]
                result[rows[row + i]] = total
            row += size
        at += size * (size + 1) // 2
    return result
