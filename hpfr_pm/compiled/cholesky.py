"""The compiled Cholesky factorisation, which ECME and NUTS share. It knows nothing of the model.

For short subjects LAPACK's time goes on the call, not the arithmetic, so eight matrices are
factorised at once, one in each vector lane. Matrices too long or too few for that go to LAPACK.
"""

from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.extending import get_cython_function_address

from hpfr_pm.compiled import LONGEST_IN_LANES
from hpfr_pm.compiled.vectors import LANES, inner_loop, load, root, scratch, splat, store
from hpfr_pm.symbolic import Array


def _lapack(name: str, arguments: int) -> Any:
    """Bind a LAPACK routine by name, which unlike an address lets Numba cache its callers."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    llvmlite.binding.add_symbol(f"hpfr_pm_{name}", address)
    return numba.types.ExternalFunction(f"hpfr_pm_{name}", numba.void(*[numba.uintp] * arguments))


_POTRF, _POTRS, _POTRI = _lapack("dpotrf", 5), _lapack("dpotrs", 8), _lapack("dpotri", 5)


@inner_loop
def dot(left: Array, start: int, right: Array, at: int, step: int, count: int) -> Any:
    """Sum `count` products of vectors. Those of `right` lie `step` apart."""
    total = splat(0.0)
    for k in range(count):
        total = total + load(left, start + k) * load(right, at + k * step)
    return total


@inner_loop
def invert_factor(sigma: Array, real: Array, pivots: Array, roots: Array, n: int) -> None:
    """Write L⁻¹ to the lower triangle of `roots`, its transpose to the upper, and L to `sigma`.

    `real` is 0 in a lane's padding and 1 elsewhere. The pivots' product is |Σ|.
    """
    one = splat(1.0)
    for i in range(n):
        mask = load(real, i)
        for j in range(i):
            rest = load(sigma, i * n + j) * mask - dot(sigma, i * n, sigma, j * n, 1, j)
            store(sigma, i * n + j, rest * load(roots, j * n + j))
        variance = load(sigma, i * n + i) * mask + (one - mask)
        pivot = variance - dot(sigma, i * n, sigma, i * n, 1, i)
        store(pivots, i, pivot)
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
def finish(roots: Array, white: Array, alpha: Array, precision: Array, n: int) -> None:
    """Write α = L′⁻¹ white, and Σ⁻¹."""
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
    logdet, first, at, row = np.zeros(len(layout)), 0, 0, 0
    while first < len(layout):
        count = n = 0
        while count < min(LANES, len(layout) - first) and layout[first + count, 1] == 1:
            n, count = max(n, layout[first + count, 0]), count + 1
        if 2 * count >= LANES and n <= LONGEST_IN_LANES:
            _in_lanes(packed[at:], columns[row:], layout[first : first + count], logdet[first:], n)
        else:
            count, n, members = 1, layout[first, 0], layout[first, 1]
            logdet[first] = by_lapack(packed[at:], columns[row:], n, members)
        for index in range(first, first + count):
            n = layout[index, 0]
            at, row = at + n * (n + 1) // 2, row + n * layout[index, 1]
            logdet[index] = logdet[index] if np.isfinite(logdet[index]) else np.inf
        first += count
    return logdet


@inner_loop
def _in_lanes(packed: Array, columns: Array, layout: Array, logdet: Array, n: int) -> None:
    square, roots = scratch(columns, n * n), scratch(columns, n * n)
    real, column, pivots, white = (
        scratch(columns, n),
        scratch(columns, n),
        scratch(columns, n),
        scratch(columns, n),
    )
    at = row = 0
    for lane in range(len(layout)):
        for i in range(layout[lane, 0]):
            real[i * LANES + lane], column[i * LANES + lane] = 1.0, columns[row]
            for j in range(i + 1):
                square[(i * n + j) * LANES + lane] = packed[at + j]
            at, row = at + i + 1, row + 1
    invert_factor(square, real, pivots, roots, n)
    whiten(roots, column, white, n)
    finish(roots, white, column, square, n)
    at = row = 0
    for lane in range(len(layout)):
        for i in range(layout[lane, 0]):
            logdet[lane] += np.log(pivots[i * LANES + lane])
            columns[row] = column[i * LANES + lane]
            for j in range(i + 1):
                packed[at + j] = square[(i * n + j) * LANES + lane]
            at, row = at + i + 1, row + 1


@inner_loop
def by_lapack(packed: Array, columns: Array, n: int, count: int) -> float:
    """Do as `solve` does for one matrix. With no columns, leave L in the place of Σ⁻¹."""
    matrix = np.empty((n, n))
    for i in range(n):
        for j in range(i + 1):
            matrix[i, j] = packed[i * (i + 1) // 2 + j]
    # A lower triangle in C's order is LAPACK's upper one.
    triangle, numbers = np.empty(1, np.uint8), np.empty(3, np.int32)
    triangle[0], numbers[0], numbers[1] = 85, n, count  # "U"
    upper, size, entries = triangle.ctypes.data, numbers.ctypes.data, matrix.ctypes.data
    vectors, failed = size + np.uintp(4), size + np.uintp(8)
    _POTRF(upper, size, entries, size, failed)
    logdet = 0.0
    for i in range(n):
        logdet += 2 * np.log(matrix[i, i])
    if count and not numbers[2]:
        _POTRS(upper, size, vectors, entries, size, columns.ctypes.data, size, failed)
        _POTRI(upper, size, entries, size, failed)
    for i in range(n):
        for j in range(i + 1):
            packed[i * (i + 1) // 2 + j] = matrix[i, j]
    # Reading both arrays last keeps Numba from freeing them while LAPACK holds their addresses.
    return logdet if numbers[2] == 0 and triangle[0] else np.inf
