"""The Kalman filter in the PyMC model: log|Σ|, the distance d, their gradients, and draws.

Subjects lie end to end in the vector lanes. For each place there, `subject` says whose it is and
`rows` gives its row of the model's table; both are −1 in the padding. `rates` holds the decay
rates, after a first that is 0. The other arguments are those of `kalman`, which has the equations.

A name such as `by_logdet` is the derivative of the model's log-probability in `logdet`.
"""

from typing import Any

import numpy as np

from hpfr_pm.compiled import LANES, kalman
from hpfr_pm.compiled.jit import inner_loop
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
    """Return the filter's steps, and its factors. A decay of 0 starts each subject afresh."""
    decays = np.zeros((len(rates), len(gaps)))
    seen = np.empty(len(gaps))
    for at in range(len(gaps)):
        seen[at] = subject[at] >= 0
        if at >= LANES and subject[at] == subject[at - LANES]:
            for index in range(len(rates)):
                decays[index, at] = np.exp(-rates[index] * gaps[at]) if index else 1.0
    steps = kalman.Steps(gaps, decays, rate, shifts)
    return steps, kalman.factorise(steps, p, q, noise, seen)


@inner_loop
def _scaled(vectors: Array, factor: Array) -> Array:
    """Return `vectors * factor`. Numba takes far longer to compile that expression."""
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
    """Return log|Σ| and d by subject, then what the gradient needs.

    That is the derivatives of log|Σ| in q and in the noise, the state that the later rows send back
    to each row, and α = Σ⁻¹e.
    """
    p = p.copy()  # The other arrays that `sweep` is given are writable, and it should compile once.
    steps, (pivots, inverses, cross) = _factorise(rates, q, noise, p, gaps, rate, shifts, subject)
    errors = np.empty((1, len(rows)))
    later = np.empty(q.shape)
    n_subjects = 0
    for at in range(len(rows)):
        errors[0, at] = residual[rows[at]]
        n_subjects = max(n_subjects, subject[at] + 1)
    # The forward sweep turns the residuals into the errors of one-step forecasts.
    kalman.sweep(steps, False, p, _scaled(cross, inverses), errors, errors, later[:0])
    logdet = np.zeros(n_subjects)
    distance = np.zeros(n_subjects)
    for at in range(len(rows)):
        if subject[at] >= 0:
            logdet[subject[at]] += np.log(pivots[at]) if pivots[at] > 0 else np.inf
            distance[subject[at]] += errors[0, at] ** 2 * inverses[at]
    # The backward sweep turns those into α times the pivots.
    kalman.sweep(steps, True, cross, _scaled(p, inverses), errors, errors, later)
    _, logdet_by_noise, logdet_by_q = kalman.smooth(steps, p, cross, inverses)
    return logdet, distance, logdet_by_q, logdet_by_noise, later, _scaled(errors, inverses)[0]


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
    """Return the derivatives in the rates, q, the noise and e, using ∂d/∂Σ = −αα′."""
    by_rates = np.zeros(len(rates))
    by_q = np.zeros(q.shape)
    by_noise = np.zeros(len(rows))
    by_residual = np.empty(len(residual))
    for at in range(len(rows)):
        if subject[at] < 0:
            continue
        weight = by_logdet[subject[at]]
        weighted_alpha = by_distance[subject[at]] * alpha[at]
        by_noise[at] = weight * logdet_by_noise[at] - weighted_alpha * alpha[at]
        by_residual[rows[at]] = 2 * weighted_alpha
        for r in range(len(q)):
            # A row's q enters its own variance once, and its covariance with each later row twice.
            readers = 2 * later[r, at] + p[r, at] * alpha[at]
            by_q[r, at] = weight * logdet_by_q[r, at] - weighted_alpha * readers
            # A derivative in a rate multiplies by minus the lag, which raises each power by one.
            if r and rate[r] == rate[r - 1] > 0:
                by_rates[rate[r]] -= q[r - 1, at] * by_q[r, at]
    return by_rates, by_q, by_noise, by_residual


def filter_draw(
    rates: Array,
    q: Array,
    noise: Array,
    normal: Array,
    p: Array,
    gaps: Array,
    rate: Array,
    shifts: Array,
    subject: Array,
    rows: Array,
) -> Array:
    """Turn standard normal draws into draws from N(0, Σ): each row's forecast, plus its error."""
    p = p.copy()
    steps, (pivots, inverses, cross) = _factorise(rates, q, noise, p, gaps, rate, shifts, subject)
    forecast = np.zeros((1, len(rows)))
    source = np.empty((1, len(rows)))
    for at in range(len(rows)):
        source[0, at] = -normal[rows[at]] * np.sqrt(inverses[at])
    kalman.sweep(steps, False, p, cross, forecast, source, cross[:0])
    result = np.empty(len(normal))
    for at in range(len(rows)):
        if rows[at] >= 0:
            result[rows[at]] = forecast[0, at] + normal[rows[at]] * np.sqrt(pivots[at])
    return result
