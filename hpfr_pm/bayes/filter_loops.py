"""What PyTensor's Ops do around the shared Kalman filter: log|Σ|, d, their gradients, and draws.

Subjects lie end to end in the vector lanes. Each place there has a `subject`, and a row of the
model's table in `rows`; both are −1 in the padding. `rates`, `q` and the rest are the filter's.
"""

from typing import Any

import numpy as np

from hpfr_pm.compiled.vectors import LANES, inner_loop
from hpfr_pm.likelihood.statespace import kalman
from hpfr_pm.symbolic import Array


@inner_loop
def _factorise(
    rates: Array,
    q: Array,
    noise: Array,
    p: Array,
    gaps: Array,
    rate: Array,
    shifts: Array,
    subject: Array,
) -> Any:
    decays, seen = np.zeros((len(rates), len(gaps))), np.empty(len(gaps))
    for at in range(len(gaps)):
        seen[at] = subject[at] >= 0
        if at >= LANES and subject[at] == subject[at - LANES]:
            for index in range(len(rates)):
                decays[index, at] = np.exp(-rates[index] * gaps[at]) if index else 1.0
    steps = kalman.Steps(gaps, decays, rate, shifts)
    return steps, kalman.factorise(steps, p, q, noise, seen)


@inner_loop
def _scaled(vectors: Array, factor: Array) -> Array:
    result = np.empty(vectors.shape)
    for r in range(len(vectors)):
        for at in range(len(factor)):
            result[r, at] = vectors[r, at] * factor[at]
    return result


def filter_solve(
    rates: Array,
    q: Array,
    noise: Array,
    residual: Array,
    p: Array,
    gaps: Array,
    rate: Array,
    shifts: Array,
    subject: Array,
    rows: Array,
) -> tuple[Array, ...]:
    """Return log|Σ| and d by subject, then what their gradient needs."""
    p = p.copy()  # writable, like what takes its place below, so that `sweep` compiles once
    steps, (pivots, inverses, cross) = _factorise(rates, q, noise, p, gaps, rate, shifts, subject)
    errors, later, count = np.empty((1, len(rows))), np.empty(q.shape), 0
    for at in range(len(rows)):
        errors[0, at], count = residual[rows[at]], max(count, subject[at] + 1)
    kalman.sweep(steps, False, p, _scaled(cross, inverses), errors, errors, later[:0])
    logdet, distance = np.zeros(count), np.zeros(count)
    for at in range(len(rows)):
        if subject[at] >= 0:
            logdet[subject[at]] += np.log(pivots[at]) if pivots[at] > 0 else np.inf
            distance[subject[at]] += errors[0, at] ** 2 * inverses[at]
    kalman.sweep(steps, True, cross, _scaled(p, inverses), errors, errors, later)
    _, by_noise, by_q = kalman.smooth(steps, p, cross, inverses)
    return logdet, distance, by_q, by_noise, later, _scaled(errors, inverses)[0]


def filter_gradient(
    by_logdet: Array,
    by_distance: Array,
    logdet_by_q: Array,
    logdet_by_noise: Array,
    later: Array,
    alpha: Array,
    rates: Array,
    q: Array,
    residual: Array,
    p: Array,
    rate: Array,
    subject: Array,
    rows: Array,
) -> tuple[Array, ...]:
    """Pull derivatives in log|Σ| and d back to the rates, q, the noise and e."""
    by_rates, by_q = np.zeros(len(rates)), np.zeros(q.shape)
    by_noise, by_residual = np.zeros(len(rows)), np.empty(len(residual))
    for at in range(len(rows)):
        if subject[at] < 0:
            continue
        weight, pulled = by_logdet[subject[at]], by_distance[subject[at]] * alpha[at]
        by_noise[at] = weight * logdet_by_noise[at] - pulled * alpha[at]
        by_residual[rows[at]] = 2 * pulled
        for r in range(len(q)):
            reach = 2 * later[r, at] + p[r, at] * alpha[at]
            by_q[r, at] = weight * logdet_by_q[r, at] - pulled * reach
            if r and rate[r] == rate[r - 1] > 0:  # a rate lowers the next power's coefficient
                by_rates[rate[r]] -= q[r - 1, at] * by_q[r, at]
    return by_rates, by_q, by_noise, by_residual


def filter_colour(
    rates: Array,
    q: Array,
    noise: Array,
    white: Array,
    p: Array,
    gaps: Array,
    rate: Array,
    shifts: Array,
    subject: Array,
    rows: Array,
) -> Array:
    """Turn standard normal draws into draws from N(0, Σ)."""
    result, p = np.empty(len(white)), p.copy()
    steps, (pivots, inverses, cross) = _factorise(rates, q, noise, p, gaps, rate, shifts, subject)
    drawn, source = np.zeros((1, len(rows))), np.empty((1, len(rows)))
    for at in range(len(rows)):
        source[0, at] = -white[rows[at]] * np.sqrt(inverses[at])
    kalman.sweep(steps, False, p, cross, drawn, source, cross[:0])
    for at in range(len(rows)):
        if rows[at] >= 0:
            result[rows[at]] = drawn[0, at] + white[rows[at]] * np.sqrt(pivots[at])
    return result
