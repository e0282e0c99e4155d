"""The compiled Kalman filter and smoother. They know nothing of the model.

For i ≥ j, Σ[i, j] = pᵢ′ Φᵢ … Φⱼ₊₁ qⱼ, plus the noise. The state holds the coefficients of a few
polynomials in the lag: a step Φ shifts each by the gap, and multiplies it by a decay. Each vector
lane holds a sequence of rows, in which a decay of 0 starts a new subject.

Arrays end in (rows, lanes), where any axes may make up the rows.
Where complex, they hold dual numbers: see `vectors`.
"""

from typing import Any, NamedTuple

import numpy as np

from hpfr_pm.compiled.vectors import (
    LANES,
    compiled,
    inlined,
    load,
    scratch,
    splat,
    store,
    zero,
)
from hpfr_pm.symbolic import Array


class Steps(NamedTuple):
    """Φ for every row."""

    gaps: Array  # (rows, lanes)
    decays: Array  # (rates, rows, lanes)
    rate: Array  # each state's place in `decays`
    shifts: Array  # in turn, each of these states gains the gap times the next one


@inlined
def _advance(
    x: Array, count: int, down: int, across: int, steps: Steps, row: int, back: bool
) -> None:
    """Multiply some states by a row's Φ, or by Φ′. Entry r of state c is x[r down + c across]."""
    gap, rows, shifts = load(steps.gaps, row), steps.gaps.size // LANES, len(steps.shifts)
    for index in range(shifts):
        target = down * (steps.shifts[shifts - 1 - index] + 1 if back else steps.shifts[index])
        source = target - down if back else target + down
        for c in range(count):
            at = c * across
            store(x, at + target, load(x, at + target) + gap * load(x, at + source))
    for r in range(len(steps.rate)):
        decay = load(steps.decays, steps.rate[r] * rows + row)
        for c in range(count):
            store(x, r * down + c * across, decay * load(x, r * down + c * across))


@inlined
def _advance_square(square: Array, steps: Steps, row: int, back: bool) -> None:
    size = len(steps.rate)
    _advance(square, size, size, 1, steps, row, back)
    _advance(square, size, 1, size, steps, row, back)


@inlined
def _times(square: Array, r: int, vectors: Array, row: int, rows: int) -> Any:
    """Return entry r of a matrix times one row's vector."""
    size, total = len(vectors), zero(square)
    for s in range(size):
        total = total + load(square, r * size + s) * load(vectors, s * rows + row)
    return total


@compiled
def factorise(steps: Steps, p: Array, q: Array, noise: Array, seen: Array) -> tuple[Array, ...]:
    """Run the filter's covariance forward. `seen` is 1 where a row was observed, and else 0.

    Returns each row's variance given those before it, `seen` over that, and its covariance with
    the state. Its gain is the product of the last two.
    """
    size, rows = len(q), noise.size // LANES
    pivots, inverses, cross = np.empty_like(noise), np.empty_like(noise), np.empty_like(q)
    known = scratch(q, size * size)  # the covariance of the predicted state
    for row in range(rows):
        _advance_square(known, steps, row, False)
        pivot = load(noise, row)
        for r in range(size):
            value = load(q, r * rows + row) - _times(known, r, p, row, rows)
            store(cross, r * rows + row, value)
            pivot = pivot + load(p, r * rows + row) * value
        mask = load(seen, row)
        inverse = mask / (pivot * mask + (splat(1.0) - mask))
        store(pivots, row, pivot)
        store(inverses, row, inverse)
        for r in range(size):
            gain = load(cross, r * rows + row) * inverse
            for s in range(r + 1):
                value = load(known, r * size + s) + gain * load(cross, s * rows + row)
                store(known, r * size + s, value)
                store(known, s * size + r, value)
    return pivots, inverses, cross


@compiled
def smooth(steps: Steps, p: Array, cross: Array, inverses: Array) -> tuple[Array, ...]:
    """Run the smoother's covariance backward.

    Returns what later rows explain of each row's pivot, and the derivatives of log|Σ| in the
    noise, which are Σ⁻¹'s diagonal, and in q.
    """
    size, rows = len(cross), inverses.size // LANES
    explained, by_noise, by_q = (
        np.empty_like(inverses),
        np.empty_like(inverses),
        np.empty_like(cross),
    )
    later = scratch(cross, size * size)  # the information of later rows on the state
    pull = scratch(cross, size)
    for row in range(rows - 1, -1, -1):
        inverse, total = load(inverses, row), zero(cross)
        for r in range(size):
            value = _times(later, r, cross, row, rows)
            total = total + value * load(cross, r * rows + row)
            store(pull, r, value * inverse)
        precision = inverse + inverse * inverse * total
        store(explained, row, total)
        store(by_noise, row, precision)
        for r in range(size):
            reads = load(p, r * rows + row)
            own = reads * precision - load(pull, r)
            store(by_q, r * rows + row, own - load(pull, r))
            for s in range(r + 1):
                value = load(later, r * size + s) + own * load(p, s * rows + row)
                value = value - reads * load(pull, s)
                store(later, r * size + s, value)
                store(later, s * size + r, value)
        _advance_square(later, steps, row, True)
    return explained, by_noise, by_q


@compiled
def sweep(
    steps: Steps, backward: bool, read: Array, gain: Array, y: Array, source: Array, states: Array
) -> None:
    """Run a state x through the rows, for each column: y −= read′x, then x += gain × source.

    Where `source` is y itself, this is the filter. `states`, unless empty, gets x before each row.
    """
    size, rows = len(read), steps.gaps.size // LANES
    x = scratch(y, len(y) * size)
    for step in range(rows):
        row = rows - 1 - step if backward else step
        _advance(x, len(y), 1, size, steps, min(row + backward, rows - 1), backward)
        for column in range(len(y)):
            at, entry = column * size, column * rows + row
            store(y, entry, load(y, entry) - _times(x, column, read, row, rows))
            for r in range(len(states)):
                store(states, r * rows + row, load(x, at + r))
            for r in range(size):
                store(x, at + r, load(x, at + r) + load(gain, r * rows + row) * load(source, entry))
