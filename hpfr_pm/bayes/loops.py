"""What PyTensor's Ops do around the shared Cholesky factorisation: log|Σ|, d, gradients and draws.

`layout` has a row (length, members) for each distinct Σ. `subjects` and `rows` list the subjects
and their rows in that order. Matrices are packed, as `cholesky.solve` takes them.
"""

import numpy as np

from hpfr_pm.compiled.cholesky import by_lapack, solve
from hpfr_pm.symbolic import Array


def dense_solve(
    packed: Array, residual: Array, layout: Array, subjects: Array, rows: Array
) -> tuple[Array, ...]:
    """Return log|Σ| and d by subject, then Σ⁻¹ and α = Σ⁻¹e for the gradient."""
    logdet, distance = np.empty(len(subjects)), np.empty(len(subjects))
    precision, alpha = packed.copy(), np.empty(len(rows))
    for row in range(len(rows)):
        alpha[row] = residual[rows[row]]
    values, row, subject = solve(precision, alpha, layout), 0, 0
    for pattern in range(len(layout)):
        for _ in range(layout[pattern, 1]):
            total = 0.0
            for i in range(row, row + layout[pattern, 0]):
                total += alpha[i] * residual[rows[i]]
            logdet[subjects[subject]], distance[subjects[subject]] = values[pattern], total
            row, subject = row + layout[pattern, 0], subject + 1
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
    """Pull derivatives in log|Σ| and d back to Σ and e: ∂log|Σ| = Σ⁻¹, ∂d = −αα′."""
    by_packed, by_residual = np.empty(len(precision)), np.empty(len(rows))
    at = row = subject = 0
    for pattern in range(len(layout)):
        size, members = layout[pattern, 0], layout[pattern, 1]
        total, outer = 0.0, np.zeros((size, size))
        for _ in range(members):
            total += by_logdet[subjects[subject]]
            own = alpha[row : row + size]
            for i in range(size):
                weighted = by_distance[subjects[subject]] * own[i]
                by_residual[rows[row + i]] = 2 * weighted
                for j in range(size):
                    outer[i, j] += weighted * own[j]
            row, subject = row + size, subject + 1
        for i in range(size):
            for j in range(i + 1):
                by_packed[at + j] = 2 * (total * precision[at + j] - outer[i, j])
            at += i + 1
            by_packed[at - 1] /= 2  # only the diagonal has no twin
    return by_packed, by_residual


def dense_colour(packed: Array, white: Array, layout: Array, rows: Array) -> Array:
    """Turn standard normal draws into draws from N(0, Σ)."""
    roots, result = packed.copy(), np.empty(len(rows))
    at = row = 0
    for pattern in range(len(layout)):
        size = layout[pattern, 0]
        failed = not np.isfinite(by_lapack(roots[at:], result, size, np.int64(0)))
        for _ in range(layout[pattern, 1]):
            for i in range(size):
                total = np.nan if failed else 0.0
                for j in range(i + 1):
                    total += roots[at + i * (i + 1) // 2 + j] * white[row + j]
                result[rows[row + i]] = total
            row += size
        at += size * (size + 1) // 2
    return result


def low_rank_solve(
    factor: Array, noise: Array, residual: Array, layout: Array, subjects: Array, rows: Array
) -> tuple[Array, ...]:
    """For Σ = D + VV′, return log|Σ| and d by subject, then D⁻¹V, K⁻¹, u = K⁻¹V′D⁻¹e and α.

    K is I + V′D⁻¹V. `factor` stacks each distinct V, and `noise` each distinct diagonal D.
    """
    logdet, distance, rank = np.empty(len(subjects)), np.empty(len(subjects)), factor.shape[1]
    levelled, noises, shapes = np.empty(factor.shape), np.zeros(len(layout)), layout.copy()
    inverses, alpha = np.empty(len(layout) * rank * (rank + 1) // 2), np.empty(len(rows))
    effects, variance, log = np.zeros(len(subjects) * rank), 1.0, 0.0
    at = row = subject = entry = 0
    for pattern in range(len(layout)):
        size, shapes[pattern, 0] = layout[pattern, 0], rank
        for i in range(at, at + size):
            if noise[i] != variance:  # most models have one variance, and a log is slow
                variance, log = noise[i], np.log(noise[i])
            noises[pattern] += log
            for k in range(rank):
                levelled[i, k] = factor[i, k] / variance
        gram = np.dot(levelled[at : at + size].T, factor[at : at + size])
        for k in range(rank):
            for j in range(k + 1):
                inverses[entry], entry = gram[k, j] + (k == j), entry + 1
        for _ in range(layout[pattern, 1]):
            for i in range(size):
                error = residual[rows[row + i]]
                for k in range(rank):
                    effects[subject * rank + k] += levelled[at + i, k] * error
            row, subject = row + size, subject + 1
        at += size
    values, at, row, subject = solve(inverses, effects, shapes), 0, 0, 0
    for pattern in range(len(layout)):
        size = layout[pattern, 0]
        for _ in range(layout[pattern, 1]):
            # As a sum of squares, d suffers no cancellation.
            total, effect = 0.0, effects[subject * rank : (subject + 1) * rank]
            for k in range(rank):
                total += effect[k] * effect[k]
            for i in range(size):
                rest = residual[rows[row + i]]
                for k in range(rank):
                    rest -= factor[at + i, k] * effect[k]
                alpha[row + i] = rest / noise[at + i]
                total += rest * alpha[row + i]
            logdet[subjects[subject]] = values[pattern] + noises[pattern]
            distance[subjects[subject]], row, subject = total, row + size, subject + 1
        at += size
    return logdet, distance, levelled, inverses, effects, alpha


def low_rank_gradient(
    by_logdet: Array,
    by_distance: Array,
    levelled: Array,
    inverses: Array,
    effects: Array,
    alpha: Array,
    noise: Array,
    layout: Array,
    subjects: Array,
    rows: Array,
) -> tuple[Array, ...]:
    """Pull derivatives back to V, D and e. In V, ∂log|Σ| = 2D⁻¹VK⁻¹ and ∂d = −2αu′."""
    by_factor, by_noise, rank = np.empty(levelled.shape), np.empty(len(noise)), levelled.shape[1]
    by_residual, inverse = np.empty(len(rows)), np.empty((rank, rank))
    at = row = subject = entry = 0
    for pattern in range(len(layout)):
        size, members, total = layout[pattern, 0], layout[pattern, 1], 0.0
        for member in range(members):
            total += by_logdet[subjects[subject + member]]
        for k in range(rank):
            for j in range(k + 1):
                inverse[k, j], inverse[j, k], entry = inverses[entry], inverses[entry], entry + 1
        solved = np.dot(levelled[at : at + size], inverse)
        for i in range(size):
            precision = 1 / noise[at + i]
            for k in range(rank):
                by_factor[at + i, k] = 2 * total * solved[i, k]
                precision -= solved[i, k] * levelled[at + i, k]
            by_noise[at + i] = total * precision
        for _ in range(members):
            for i in range(size):
                weighted = by_distance[subjects[subject]] * alpha[row + i]
                by_residual[rows[row + i]] = 2 * weighted
                by_noise[at + i] -= weighted * alpha[row + i]
                for k in range(rank):
                    by_factor[at + i, k] -= 2 * weighted * effects[subject * rank + k]
            row, subject = row + size, subject + 1
        at += size
    return by_factor, by_noise, by_residual
