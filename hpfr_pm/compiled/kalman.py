"""The compiled Kalman filter and smoother. They know nothing of the model.

They factorise any symmetric matrix whose entries, for rows i ≥ j, are

    Σᵢⱼ = pᵢ′ Φᵢ … Φⱼ₊₁ qⱼ, plus the noise where i = j.

Here p and q are short vectors, and Φᵢ carries the *state* from row i − 1 to row i. The state holds
the coefficients of a few polynomials in the lag. A step Φ moves each polynomial's origin by the gap
between the two rows, and multiplies it by a decay.

Write Σ = U diag(d) U′ with U unit lower triangular. The *pivot* dᵢ is row i's variance given the
rows before it. U has the same form as Σ, with the *gain* cⱼ / dⱼ in the place of qⱼ. Let Kᵢ be the
sum over earlier rows j of cⱼcⱼ′ / dⱼ, carried forward to row i. Matching entries of Σ gives

    cᵢ = qᵢ − Kᵢ pᵢ,    dᵢ = noiseᵢ + pᵢ′cᵢ,    Kᵢ₊₁ = Φᵢ₊₁ (Kᵢ + cᵢcᵢ′ / dᵢ) Φᵢ₊₁′.

`factorise` runs that recursion, `smooth` runs its derivative backward, and `sweep` multiplies or
solves with a triangle of this form.

Each vector lane holds a sequence of rows, in which a decay of 0 starts a new subject. Arrays end in
(rows, lanes), where any axes may make up the rows. Complex arrays hold dual numbers: see `vectors`.
"""

from typing import Any, NamedTuple

import numpy as np

from hpfr_pm.compiled import LANES
from hpfr_pm.compiled.jit import compiled, inlined
from hpfr_pm.compiled.vectors import load, scratch, splat, store, zero
from hpfr_pm.symbolic import Array


class Steps(NamedTuple):
    """Φ for every row."""

    gaps: Array  # (rows, lanes)
    decays: Array  # (rates, rows, lanes)
    rate: Array  # for each entry of the state, its place in `decays`
    shifts: Array  # in turn, each of these entries gains the gap times the next entry


@inlined
def _advance(
    x: Array, count: int, down: int, across: int, steps: Steps, row: int, back: bool
) -> None:
    """Multiply `count` states by a row's Φ, or by Φ′ if `back`.

    Entry r of state c is vector number r × down + c × across of `x`.
    """
    gap = load(steps.gaps, row)
    rows = steps.gaps.size // LANES
    n_shifts = len(steps.shifts)
    for index in range(n_shifts):
        # The transpose takes the shifts in the opposite order, and each in the opposite direction.
        target = down * (steps.shifts[n_shifts - 1 - index] + 1 if back else steps.shifts[index])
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
    """Turn a matrix M into Φ M Φ′, or into Φ′ M Φ if `back`."""
    size = len(steps.rate)
    _advance(square, size, size, 1, steps, row, back)
    _advance(square, size, 1, size, steps, row, back)


@inlined
def _times(square: Array, r: int, vectors: Array, row: int, rows: int) -> Any:
    """Return entry r of a matrix times one row's vector."""
    size = len(vectors)
    total = zero(square)
    for s in range(size):
        total = total + load(square, r * size + s) * load(vectors, s * rows + row)
    return total


@compiled
def factorise(steps: Steps, p: Array, q: Array, noise: Array, seen: Array) -> tuple[Array, ...]:
    """Run the filter's covariance forward. `seen` is 1 where a row was observed, and else 0.

    Returns the pivots d; their inverses, which are 0 at a row that was not seen; and c, each row's
    covariance with the state given the rows before it.
    """
    size = len(q)
    rows = noise.size // LANES
    pivots = np.empty_like(noise)
    inverses = np.empty_like(noise)
    cross = np.empty_like(q)
    known = scratch(q, size * size)  # K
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

    Let M be the information that the rows after a row hold on its state, and m = M c / d. Then

    - c′Mc is what the later rows explain of the row's pivot;
    - s = 1/d + c′Mc / d² is the derivative of log|Σ| in the row's noise, which is Σ⁻¹'s diagonal;
    - s p − 2m is the derivative of log|Σ| in the row's q;
    - and the row before has the information Φ′ (M + s pp′ − mp′ − pm′) Φ.

    Returns the first three, for every row.
    """
    size = len(cross)
    rows = inverses.size // LANES
    explained = np.empty_like(inverses)
    by_noise = np.empty_like(inverses)
    by_q = np.empty_like(cross)
    later = scratch(cross, size * size)  # M
    m = scratch(cross, size)
    for row in range(rows - 1, -1, -1):
        inverse = load(inverses, row)
        total = zero(cross)
        for r in range(size):
            value = _times(later, r, cross, row, rows)
            total = total + value * load(cross, r * rows + row)
            store(m, r, value * inverse)
        precision = inverse + inverse * inverse * total
        store(explained, row, total)
        store(by_noise, row, precision)
        for r in range(size):
            own_p = load(p, r * rows + row)
            own = own_p * precision - load(m, r)
            store(by_q, r * rows + row, own - load(m, r))
            for s in range(r + 1):
                value = load(later, r * size + s) + own * load(p, s * rows + row)
                value = value - own_p * load(m, s)
                store(later, r * size + s, value)
                store(later, s * size + r, value)
        _advance_square(later, steps, row, True)
    return explained, by_noise, by_q


@compiled
def sweep(
    steps: Steps, backward: bool, read: Array, gain: Array, y: Array, source: Array, states: Array
) -> None:
    """Run a state x through the rows, for each column: y −= read′x, then x += gain × source.

    That takes from y a strict triangle times `source`. Where `source` is y itself, it solves with a
    unit triangle, which is the filter. `states`, unless it is empty, gets x before each row.
    """
    size = len(read)
    rows = steps.gaps.size // LANES
    x = scratch(y, len(y) * size)
    for step in range(rows):
        row = rows - 1 - step if backward else step
        # Going backward, the step into a row is the Φ′ of the row after it.
        _advance(x, len(y), 1, size, steps, min(row + backward, rows - 1), backward)
        for column in range(len(y)):
            at = column * size
            entry = column * rows + row
            store(y, entry, load(y, entry) - _times(x, column, read, row, rows))
            for r in range(len(states)):
                store(states, r * rows + row, load(x, at + r))
            for r in range(size):
                store(x, at + r, load(x, at + r) + load(gain, r * rows + row) * load(source, entry))
