"""Σ = D + VV′ in the PyMC model: log|Σ|, the distance d = e′Σ⁻¹e, and their gradients.

D is diagonal. With K = I + V′D⁻¹V and u = K⁻¹V′D⁻¹e, Woodbury's identity gives

    log|Σ| = log|D| + log|K|,    α = Σ⁻¹e = D⁻¹(e − Vu),    d = u′u + (e − Vu)′α.

As a sum of squares, that d suffers no cancellation. The derivatives are

    ∂log|Σ|/∂V = 2D⁻¹VK⁻¹,    ∂log|Σ|/∂D = diag(D⁻¹ − D⁻¹VK⁻¹V′D⁻¹),
    ∂d/∂V = −2αu′,            ∂d/∂D = −α²,            ∂d/∂e = 2α.

`factor` stacks the V of each pattern, and `noise` its D. The other arguments and the names that
start with `by_` are as in `pymc_dense`.
"""

import numpy as np

from hpfr_pm.compiled.cholesky import solve
from hpfr_pm.symbolic import Array


def low_rank_solve(
    factor: Array, noise: Array, residual: Array, layout: Array, subjects: Array, rows: Array
) -> tuple[Array, ...]:
    """Return log|Σ| and d by subject, then D⁻¹V, K⁻¹, u and α for the gradient."""
    rank = factor.shape[1]
    scaled = np.empty(factor.shape)  # D⁻¹V
    noise_logdet = np.zeros(len(layout))
    inverses = np.empty(len(layout) * rank * (rank + 1) // 2)  # K, packed, and then K⁻¹
    effects = np.zeros(len(subjects) * rank)  # V′D⁻¹e, and then u
    variance = 1.0
    log_variance = 0.0
    point = 0  # where the pattern starts in `factor`
    entry = 0  # the place in `inverses`
    row = 0
    subject = 0
    for pattern in range(len(layout)):
        size, members = layout[pattern, 0], layout[pattern, 1]
        for i in range(point, point + size):
            if noise[i] != variance:  # Most models have one variance, and a logarithm is slow.
                variance = noise[i]
                log_variance = np.log(variance)
            noise_logdet[pattern] += log_variance
            for k in range(rank):
                scaled[i, k] = factor[i, k] / variance
        gram = np.dot(scaled[point : point + size].T, factor[point : point + size])
        for k in range(rank):
            for j in range(k + 1):
                inverses[entry] = gram[k, j] + (k == j)
                entry += 1
        for _ in range(members):
            for i in range(size):
                error = residual[rows[row + i]]
                for k in range(rank):
                    effects[subject * rank + k] += scaled[point + i, k] * error
            row += size
            subject += 1
        point += size

    small_layout = layout.copy()
    for pattern in range(len(layout)):
        small_layout[pattern, 0] = rank
    small_logdet = solve(inverses, effects, small_layout)

    logdet = np.empty(len(subjects))
    distance = np.empty(len(subjects))
    alpha = np.empty(len(rows))
    point = 0
    row = 0
    subject = 0
    for pattern in range(len(layout)):
        size, members = layout[pattern, 0], layout[pattern, 1]
        for _ in range(members):
            u = effects[subject * rank : (subject + 1) * rank]
            total = 0.0
            for k in range(rank):
                total += u[k] * u[k]
            for i in range(size):
                rest = residual[rows[row + i]]
                for k in range(rank):
                    rest -= factor[point + i, k] * u[k]
                alpha[row + i] = rest / noise[point + i]
                total += rest * alpha[row + i]
            logdet[subjects[subject]] = small_logdet[pattern] + noise_logdet[pattern]
            distance[subjects[subject]] = total
            row += size
            subject += 1
        point += size
    return logdet, distance, scaled, inverses, effects, alpha


def low_rank_gradient(
    by_logdet: Array,
    by_distance: Array,
    scaled: Array,
    inverses: Array,
    effects: Array,
    alpha: Array,
    noise: Array,
    layout: Array,
    subjects: Array,
    rows: Array,
) -> tuple[Array, ...]:
    """Return the derivatives in V, D and e."""
    rank = scaled.shape[1]
    by_factor = np.empty(scaled.shape)
    by_noise = np.empty(len(noise))
    by_residual = np.empty(len(rows))
    inverse = np.empty((rank, rank))
    point = 0
    entry = 0
    row = 0
    subject = 0
    for pattern in range(len(layout)):
        size, members = layout[pattern, 0], layout[pattern, 1]
        total = 0.0
        for member in range(members):
            total += by_logdet[subjects[subject + member]]
        for k in range(rank):
            for j in range(k + 1):
                inverse[k, j] = inverses[entry]
                inverse[j, k] = inverses[entry]
                entry += 1
        solved = np.dot(scaled[point : point + size], inverse)  # D⁻¹VK⁻¹
        for i in range(size):
            precision = 1 / noise[point + i]
            for k in range(rank):
                by_factor[point + i, k] = 2 * total * solved[i, k]
                precision -= solved[i, k] * scaled[point + i, k]
            by_noise[point + i] = total * precision
        for _ in range(members):
            for i in range(size):
                weighted = by_distance[subjects[subject]] * alpha[row + i]
                by_residual[rows[row + i]] = 2 * weighted
                by_noise[point + i] -= weighted * alpha[row + i]
                for k in range(rank):
                    by_factor[point + i, k] -= 2 * weighted * effects[subject * rank + k]
            row += size
            subject += 1
        point += size
    return by_factor, by_noise, by_residual
