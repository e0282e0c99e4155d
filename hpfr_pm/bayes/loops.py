"""Numba loops over subjects of any lengths: log|Σ|, d, their gradients, and draws.

`layout` has a row (length, members) for each distinct Σ. `subjects` and `rows` list the subjects
and their rows in that order. A *packed* matrix is its lower triangle, row after row.
Where Σ is not positive definite log|Σ| is +inf, so the density is zero and a sampler steps back.
"""

from typing import Any

import llvmlite.binding
import numba
import numpy as np
from numba.extending import get_cython_function_address

from hpfr_pm.symbolic import Array


def _lapack(name: str, arguments: int) -> Any:
    """Bind a LAPACK routine by name, which unlike an address lets Numba cache its callers."""
    address = get_cython_function_address("scipy.linalg.cython_lapack", name)
    llvmlite.binding.add_symbol(f"hpfr_pm_{name}", address)
    return numba.types.ExternalFunction(f"hpfr_pm_{name}", numba.void(*[numba.uintp] * arguments))


_POTRF, _POTRS, _POTRI = _lapack("dpotrf", 5), _lapack("dpotrs", 8), _lapack("dpotri", 5)
_helper = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@_helper
def _factorise(matrix: Array, solved: Array, count: int) -> float:
    """Return log|matrix|, and overwrite its lower triangle with its Cholesky factor.

    With `count` > 0, solve for that many vectors in `solved`, and leave the inverse instead.
    """
    # A lower triangle in C's order is LAPACK's upper one.
    triangle, numbers = np.empty(1, np.uint8), np.empty(3, np.int32)
    triangle[0], numbers[0], numbers[1] = 85, len(matrix), count  # "U"
    upper, size, entries = triangle.ctypes.data, numbers.ctypes.data, matrix.ctypes.data
    vectors, failed = size + np.uintp(4), size + np.uintp(8)
    _POTRF(upper, size, entries, size, failed)
    logdet = 0.0
    for i in range(len(matrix)):
        logdet += 2 * np.log(matrix[i, i])
    if numbers[2] or not np.isfinite(logdet):
        return np.inf
    if count:
        _POTRS(upper, size, vectors, entries, size, solved.ctypes.data, size, failed)
        _POTRI(upper, size, entries, size, failed)
    # Reading both arrays last keeps Numba from freeing them while LAPACK holds their addresses.
    return logdet if numbers[2] == 0 and triangle[0] else np.inf


@_helper
def _unpack(packed: Array, at: int, size: int) -> Array:
    matrix = np.empty((size, size))
    for i in range(size):
        for j in range(i + 1):
            matrix[i, j] = packed[at + j]
        at += i + 1
    return matrix


def dense_solve(
    packed: Array, residual: Array, layout: Array, subjects: Array, rows: Array
) -> tuple[Array, ...]:
    """Return log|Σ| and d by subject, then packed Σ⁻¹ and α = Σ⁻¹e for the gradient."""
    logdet, distance = np.empty(len(subjects)), np.empty(len(subjects))
    precision, alpha = np.empty(len(packed)), np.empty(len(rows))
    for row in range(len(rows)):
        alpha[row] = residual[rows[row]]
    at = row = subject = 0
    for pattern in range(len(layout)):
        size, members = layout[pattern, 0], layout[pattern, 1]
        matrix = _unpack(packed, at, size)
        value = _factorise(matrix, alpha[row:], members)
        for i in range(size):
            for j in range(i + 1):
                precision[at + j] = matrix[i, j]
            at += i + 1
        for _ in range(members):
            total = 0.0
            for i in range(row, row + size):
                total += alpha[i] * residual[rows[i]]
            logdet[subjects[subject]], distance[subjects[subject]] = value, total
            row, subject = row + size, subject + 1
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
    """Pull derivatives in log|Σ| and d back to packed Σ and e: ∂log|Σ| = Σ⁻¹, ∂d = −αα′."""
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
    result = np.empty(len(rows))
    at = row = 0
    for pattern in range(len(layout)):
        size = layout[pattern, 0]
        root = _unpack(packed, at, size)
        failed = _factorise(root, result[:], np.int64(0)) == np.inf
        at += size * (size + 1) // 2
        for _ in range(layout[pattern, 1]):
            for i in range(size):
                total = np.nan if failed else 0.0
                for j in range(i + 1):
                    total += root[i, j] * white[row + j]
                result[rows[row + i]] = total
            row += size
    return result


def low_rank_solve(
    factor: Array, noise: Array, residual: Array, layout: Array, subjects: Array, rows: Array
) -> tuple[Array, ...]:
    """For Σ = φI + VV′, return log|Σ| and d by subject, then K⁻¹, u = K⁻¹V′e and α.

    K is φI + V′V. `factor` stacks each distinct V, and `noise` has one entry.
    """
    logdet, distance, rank = np.empty(len(subjects)), np.empty(len(subjects)), factor.shape[1]
    inverses, effects = np.empty((len(layout) * rank, rank)), np.zeros(len(subjects) * rank)
    alpha = np.empty(len(rows))
    at = row = subject = 0
    for pattern in range(len(layout)):
        size, members = layout[pattern, 0], layout[pattern, 1]
        own = factor[at : at + size]
        matrix = np.dot(own.T, own)
        for k in range(rank):
            matrix[k, k] += noise[0]
        for member in range(members):
            for i in range(size):
                error = residual[rows[row + member * size + i]]
                for k in range(rank):
                    effects[(subject + member) * rank + k] += own[i, k] * error
        value = _factorise(matrix, effects[subject * rank :], members)
        value += (size - rank) * np.log(noise[0])
        for k in range(rank):
            for j in range(rank):
                inverses[pattern * rank + k, j] = matrix[max(k, j), min(k, j)]
        for _ in range(members):
            # As a sum of squares, d suffers no cancellation.
            total, effect = 0.0, effects[subject * rank : (subject + 1) * rank]
            for k in range(rank):
                total += effect[k] * effect[k]
            for i in range(size):
                rest = residual[rows[row + i]]
                for k in range(rank):
                    rest -= own[i, k] * effect[k]
                alpha[row + i] = rest / noise[0]
                total += rest * alpha[row + i]
            logdet[subjects[subject]], distance[subjects[subject]] = value, total
            row, subject = row + size, subject + 1
        at += size
    return logdet, distance, inverses, effects, alpha


def low_rank_gradient(
    by_logdet: Array,
    by_distance: Array,
    factor: Array,
    noise: Array,
    inverses: Array,
    effects: Array,
    alpha: Array,
    layout: Array,
    subjects: Array,
    rows: Array,
) -> tuple[Array, ...]:
    """Pull derivatives back to V, φ and e. In V, ∂log|Σ| = 2VK⁻¹ and ∂d = −2αu′."""
    by_factor, by_noise, by_residual = np.empty(factor.shape), np.zeros(1), np.empty(len(rows))
    rank = factor.shape[1]
    at = row = subject = 0
    for pattern in range(len(layout)):
        size, members = layout[pattern, 0], layout[pattern, 1]
        inverse, total = inverses[pattern * rank : (pattern + 1) * rank], 0.0
        for member in range(members):
            total += by_logdet[subjects[subject + member]]
        solved = np.dot(factor[at : at + size], inverse)
        by_noise[0] += total * (size - rank) / noise[0]
        for k in range(rank):
            by_noise[0] += total * inverse[k, k]
        for i in range(size):
            for k in range(rank):
                by_factor[at + i, k] = 2 * total * solved[i, k]
        for _ in range(members):
            for i in range(size):
                weighted = by_distance[subjects[subject]] * alpha[row + i]
                by_residual[rows[row + i]] = 2 * weighted
                by_noise[0] -= weighted * alpha[row + i]
                for k in range(rank):
                    by_factor[at + i, k] -= 2 * weighted * effects[subject * rank + k]
            row, subject = row + size, subject + 1
        at += size
    return by_factor, by_noise, by_residual
