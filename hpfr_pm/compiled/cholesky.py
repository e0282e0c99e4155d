"""The compiled Cholesky factorisation, which ECME and NUTS share. It knows nothing of the model.

For short subjects LAPACK's time goes on the call, not the arithmetic, so eight matrices are
factorised at once, one in each vector lane. Matrices too long or too few for that go to LAPACK.

In the lanes, entry (i, j) of an n × n matrix is vector number i n + j. With Σ = LL′, the array
`roots` holds L⁻¹ in its lower triangle and L′⁻¹ in its upper one, so that both a row and a column
of L⁻¹ can be read in order.
"""

from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.extending import get_cython_function_address

from hpfr_pm.compiled import LANES, LONGEST_IN_LANES
from hpfr_pm.compiled.jit import inner_loop
from hpfr_pm.compiled.vectors import load, root, scratch, splat, store
from hpfr_pm.symbolic import Array

#: LAPACK's flag for an upper triangle. In Fortran's order, that is our lower one.
_UPPER = ord("U")


def _lapack(name: str, arguments: int) -> Any:
    """Bind a LAPACK routine by name, which unlike an address lets Numba cache its callers."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    llvmlite.binding.add_symbol(f"hpfr_pm_{name}", address)
    pointers = [numba.uintp] * arguments
    return numba.types.ExternalFunction(f"hpfr_pm_{name}", numba.void(*pointers))


_FACTORISE = _lapack("dpotrf", 5)
_SOLVE = _lapack("dpotrs", 8)
_INVERT = _lapack("dpotri", 5)


@inner_loop
def dot(left: Array, start: int, right: Array, at: int, step: int, count: int) -> Any:
    """Sum `count` products of vectors.

    Those of `left` follow each other from `start`. Those of `right` lie `step` apart from `at`.
    """
    total = splat(0.0)
    for k in range(count):
        total = total + load(left, start + k) * load(right, at + k * step)
    return total


@inner_loop
def invert_factor(sigma: Array, real: Array, pivots: Array, roots: Array, n: int) -> None:
    """Write `roots` and the squares of L's diagonal, the `pivots`. `sigma` is overwritten by L.

    `real` is 0 in a lane's padding and 1 elsewhere. The padding gets a pivot of 1 and a row of
    zeros in L⁻¹, so the pivots' product is |Σ|.
    """
    one = splat(1.0)
    for i in range(n):
        mask = load(real, i)
        # Row i of L is Lᵢⱼ = (Σᵢⱼ − the sum of Lᵢₖ Lⱼₖ over k < j) / Lⱼⱼ.
        for j in range(i):
            rest = load(sigma, i * n + j) * mask - dot(sigma, i * n, sigma, j * n, 1, j)
            store(sigma, i * n + j, rest * load(roots, j * n + j))
        variance = load(sigma, i * n + i) * mask + (one - mask)
        pivot = variance - dot(sigma, i * n, sigma, i * n, 1, i)
        store(pivots, i, pivot)
        # Row i of L⁻¹ follows from L L⁻¹ = I.
        inverse = mask / root(pivot)
        store(roots, i * n + i, inverse)
        for j in range(i):
            value = (splat(0.0) - inverse) * dot(sigma, i * n + j, roots, j * n + j, 1, i - j)
            store(roots, i * n + j, value)
            store(roots, j * n + i, value)


@inner_loop
def whiten(roots: Array, column: Array, result: Array, n: int) -> None:
    """Write L⁻¹ column."""
    for i in range(n):
        store(result, i, dot(roots, i * n, column, 0, 1, i + 1))


@inner_loop
def solve_and_invert(roots: Array, white: Array, alpha: Array, precision: Array, n: int) -> None:
    """Write α = L′⁻¹ white, and the `precision` Σ⁻¹ = L′⁻¹ L⁻¹."""
    for i in range(n):
        store(alpha, i, dot(roots, i * n + i, white, i, 1, n - i))
        for j in range(i + 1):
            value = dot(roots, i * n + i, roots, j * n + i, 1, n - i)
            store(precision, i * n + j, value)
            store(precision, j * n + i, value)


@inner_loop
def solve(packed: Array, columns: Array, layout: Array) -> Array:
    """Overwrite matrices with their inverses, and columns with Σ⁻¹ columns. Return each log|Σ|.

    A *packed* matrix is its lower triangle, row after row. `layout` has a row (length, columns) for
    each. Where one is not positive definite log|Σ| is +inf, so that a sampler steps back.
    """
    logdet = np.zeros(len(layout))
    first = 0  # the next matrix
    at = 0  # where it starts in `packed`
    row = 0  # where its columns start
    while first < len(layout):
        # Count the next matrices that have one column each, and so could take a lane each.
        count = 0
        n = 0
        while count < min(LANES, len(layout) - first) and layout[first + count, 1] == 1:
            n = max(n, layout[first + count, 0])
            count += 1
        if 2 * count >= LANES and n <= LONGEST_IN_LANES:
            _in_lanes(packed[at:], columns[row:], layout[first : first + count], logdet[first:], n)
        else:
            count = 1
            logdet[first] = by_lapack(
                packed[at:], columns[row:], layout[first, 0], layout[first, 1]
            )
        for index in range(first, first + count):
            n = layout[index, 0]
            at += n * (n + 1) // 2
            row += n * layout[index, 1]
            if not np.isfinite(logdet[index]):
                logdet[index] = np.inf
        first += count
    return logdet


@inner_loop
def _in_lanes(packed: Array, columns: Array, layout: Array, logdet: Array, n: int) -> None:
    """Do as `solve` does for up to eight matrices of at most n rows, with one column each."""
    square = scratch(columns, n * n)
    roots = scratch(columns, n * n)
    real = scratch(columns, n)
    column = scratch(columns, n)
    pivots = scratch(columns, n)
    white = scratch(columns, n)
    at = 0
    row = 0
    for lane in range(len(layout)):
        for i in range(layout[lane, 0]):
            real[i * LANES + lane] = 1.0
            column[i * LANES + lane] = columns[row]
            for j in range(i + 1):
                square[(i * n + j) * LANES + lane] = packed[at + j]
            at += i + 1
            row += 1
    invert_factor(square, real, pivots, roots, n)
    whiten(roots, column, white, n)
    solve_and_invert(roots, white, column, square, n)
    at = 0
    row = 0
    for lane in range(len(layout)):
        for i in range(layout[lane, 0]):
            logdet[lane] += np.log(pivots[i * LANES + lane])
            columns[row] = column[i * LANES + lane]
            for j in range(i + 1):
                packed[at + j] = square[(i * n + j) * LANES + lane]
            at += i + 1
            row += 1


@inner_loop
def by_lapack(packed: Array, columns: Array, n: int, count: int) -> float:
    """Do as `solve` does for one matrix. With no columns, leave L in the place of Σ⁻¹."""
    matrix = np.empty((n, n))
    for i in range(n):
        for j in range(i + 1):
            matrix[i, j] = packed[i * (i + 1) // 2 + j]
    # Fortran takes every argument by its address, so each number needs a place in an array.
    triangle = np.empty(1, np.uint8)
    triangle[0] = _UPPER
    integers = np.empty(3, np.int32)  # the rows, the columns, and LAPACK's code for a failure
    integers[0] = n
    integers[1] = count
    upper = triangle.ctypes.data
    entries = matrix.ctypes.data
    size = integers.ctypes.data
    width = size + np.uintp(integers.itemsize)
    failure = width + np.uintp(integers.itemsize)
    _FACTORISE(upper, size, entries, size, failure)
    logdet = 0.0
    for i in range(n):
        logdet += 2 * np.log(matrix[i, i])
    if count and not integers[2]:
        _SOLVE(upper, size, width, entries, size, columns.ctypes.data, size, failure)
        _INVERT(upper, size, entries, size, failure)
    for i in range(n):
        for j in range(i + 1):
            packed[i * (i + 1) // 2 + j] = matrix[i, j]
    # Reading both arrays last keeps Numba from freeing them while LAPACK holds their addresses.
    return logdet if integers[2] == 0 and triangle[0] else np.inf
