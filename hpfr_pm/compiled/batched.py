"""The likelihood's summaries for many short subjects: eight at a time, one in each vector lane.

A *stack* is eight subjects. Their matrices arrive *folded*: entry [j, i] is that of rows i and
(i + j) mod n, for j ≤ n/2, which holds a symmetric matrix in half the room.

`likelihood/summaries.py` defines what is computed here, with α = Σ⁻¹e and D a derivative of Σ.
"""

from hpfr_pm.compiled import LANES
from hpfr_pm.compiled.cholesky import dot, invert_factor, solve_and_invert, whiten
from hpfr_pm.compiled.jit import compiled, inner_loop
from hpfr_pm.compiled.vectors import load, scratch, splat, store
from hpfr_pm.symbolic import Array


@inner_loop
def _unfold(folded: Array, start: int, square: Array, n: int) -> None:
    """Write out whole the folded matrix that begins at vector number `start`."""
    for j in range(n // 2 + 1):
        for i in range(n):
            k = i + j if i + j < n else i + j - n
            value = load(folded, start + j * n + i)
            store(square, i * n + k, value)
            store(square, k * n + i, value)


@inner_loop
def _whiten(roots: Array, column: Array, result: Array, white: Array, first: int, at: int) -> None:
    """Write L⁻¹ column to `result`, and to column `at` of `white` for the subjects from `first`."""
    n = white.shape[1]
    whiten(roots, column, result, n)
    for lane in range(LANES):
        for i in range(n):
            white[first + lane, i, at] = result[i * LANES + lane]


@inner_loop
def _fill_fisher(products: Array, size: int, n: int, fisher: Array) -> None:
    """Write tr(Σ⁻¹Dₖ Σ⁻¹Dₘ) for all k and m, from the `size` matrices Σ⁻¹D in `products`."""
    area = n * n
    for k in range(size):
        for m in range(k + 1):
            trace = splat(0.0)
            for i in range(n):
                trace = trace + dot(products, k * area + i * n, products, m * area + i, n, n)
            store(fisher, k * size + m, trace)
            store(fisher, m * size + k, trace)


@compiled
def summarise(
    folded: Array,
    by_noise: Array,
    places: Array,
    rows: Array,
    columns: Array,
    pivots: Array,
    white: Array,
    traces: Array,
    quadratics: Array,
    fisher: Array,
) -> None:
    """Factorise each Σ, and fill the last five arrays.

    Parameters
    ----------
    folded : (stacks, matrices, n // 2 + 1, n, lanes)
        Σ, and then its derivatives of either order, but for the first in the noise variance.
    by_noise : (stacks, n, lanes)
        The diagonal of that derivative. The rest of it is zero.
    places : (matrices,), or empty where no derivatives are wanted
        The place in the results of the noise variance's derivative, and then of the others in
        `folded`. First derivatives have the lowest places.
    rows : (stacks, n, lanes)
        Each row's place in `columns`, or −1 in the padding.
    columns : (all rows + 1, width)
        The columns to whiten. The last is e, and the last row is zero.
    pivots : (stacks, n, lanes)
        Gets numbers whose product is |Σ|.
    white : (subjects, n, width + first derivatives)
        Gets L⁻¹ times the columns, and times each Dα.
    traces, quadratics : (stacks, derivatives, lanes)
        Get tr(Σ⁻¹D) and α′Dα. The noise variance's α′Dα is not needed, and is left out.
    fisher : (stacks, first derivatives, first derivatives, lanes), or empty
        Gets tr(Σ⁻¹Dₖ Σ⁻¹Dₘ).
    """
    stacks, count, half, n, _ = folded.shape
    width = columns.shape[1]
    n_first = white.shape[2] - width
    n_fisher = fisher.shape[1]
    area = n * n
    square = scratch(white, area)
    roots = scratch(white, area)
    precision = scratch(white, area)
    real = scratch(white, n)
    column = scratch(white, n)
    result = scratch(white, n)
    alpha = scratch(white, n)
    products = scratch(white, n_fisher * area)
    for stack in range(stacks):
        first = stack * LANES
        own_rows = rows[stack].ravel()
        for i in range(n * LANES):
            real[i] = own_rows[i] >= 0
        _unfold(folded, stack * count * half * n, square, n)
        invert_factor(square, real, pivots[stack], roots, n)
        for at in range(width):
            for i in range(n * LANES):
                column[i] = columns[own_rows[i], at]
            _whiten(roots, column, result, white, first, at)
        if len(places) == 0:
            continue
        # The last column was e, so `result` holds L⁻¹e.
        solve_and_invert(roots, result, alpha, precision, n)

        # The derivative in the noise variance is diagonal.
        noise = by_noise[stack]
        place = places[0]
        trace = splat(0.0)
        for i in range(n):
            trace = trace + load(precision, i * n + i) * load(noise, i)
            store(column, i, load(alpha, i) * load(noise, i))
        store(traces[stack], place, trace)
        _whiten(roots, column, result, white, first, width + place)
        if place < n_fisher:
            for i in range(area):
                store(products, place * area + i, load(precision, i) * load(noise, i % n))

        # The other derivatives are whole matrices.
        for index in range(1, count):
            place = places[index]
            _unfold(folded, (stack * count + index) * half * n, square, n)
            trace = splat(0.0)
            for i in range(n):
                store(column, i, dot(square, i * n, alpha, 0, 1, n))
                trace = trace + dot(square, i * n, precision, i * n, 1, n)
            store(traces[stack], place, trace)
            store(quadratics[stack], place, dot(column, 0, alpha, 0, 1, n))
            if place < n_first:
                _whiten(roots, column, result, white, first, width + place)
            if place < n_fisher:
                for i in range(n):
                    for j in range(n):
                        value = dot(precision, i * n, square, j * n, 1, n)
                        store(products, place * area + i * n + j, value)
        _fill_fisher(products, n_fisher, n, fisher[stack])
