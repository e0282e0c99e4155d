"""Linear algebra on a stack of matrices: inner products, and inverse Cholesky factors."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from hpfr_pm.symbolic import Array

#: Longer subjects' factors are inverted by halves.
_HALVED = 100
#: With this many matrices for each of their rows, a pass a row is quicker than a call a matrix.
_MANY = 3
_INDEFINITE = "A subject's covariance is not positive definite."


def inner(left: Array, right: Array) -> Array:
    """Return tr(left′ right) for each of a stack of matrices."""
    return np.vecdot(left.reshape(len(left), -1), right.reshape(len(right), -1))


def inverse_roots(sigma: Array, lengths: Any) -> tuple[Array, Array]:
    """Return L⁻¹ and log|Σ| for each Σ = LL′, with zeros beyond its length. Overwrites `sigma`."""
    count, size, _ = sigma.shape
    invert = _invert_together if count >= _MANY * size > 0 else _invert_apart
    roots = invert(sigma, lengths)
    pivots = roots.diagonal(0, 1, 2)
    return roots, -2 * np.log(pivots + (pivots == 0)).sum(axis=1)


def _invert_apart(sigma: Array, lengths: Any) -> Array:
    roots = np.zeros(sigma.shape)
    for index, length in enumerate(lengths if sigma.size else ()):
        if length > _HALVED:
            _invert_lower(np.linalg.cholesky(sigma[index, :length, :length]), roots[index])
            continue
        # Transposed, a C-ordered matrix is what LAPACK wants, so it is not copied.
        upper, failed = lapack.dpotrf(sigma[index, :length, :length].T, 0, 1, 1)
        if failed:
            raise np.linalg.LinAlgError(_INDEFINITE)
        roots[index, :length, :length] = lapack.dtrtri(upper, 0, 0, 1)[0].T
    return roots


def _invert_together(sigma: Array, lengths: Any) -> Array:
    """Substitute forwards in all the factors at once. The padding stands in as the identity."""
    count, size, _ = sigma.shape
    real = np.arange(size) < np.asarray(lengths)[:, None]
    sigma[~real] = np.eye(size)[np.nonzero(~real)[1]]  # only the lower triangle is read
    try:
        lower = np.linalg.cholesky(sigma)
    except np.linalg.LinAlgError:
        raise np.linalg.LinAlgError(_INDEFINITE) from None
    # Row i of L⁻¹ is (eᵢ − Σⱼ Lᵢⱼ × row j) / Lᵢᵢ, summed over the rows j before it.
    pivots = real / lower.diagonal(0, 1, 2)
    roots = np.zeros(sigma.shape)
    roots.reshape(count, -1)[:, :: size + 1] = pivots
    lower *= -pivots[:, :, None]
    for row in range(1, size):
        np.matmul(lower[:, row, None, :row], roots[:, :row, :row], out=roots[:, row, None, :row])
    return roots


def _invert_lower(lower: Array, out: Array) -> None:
    """Invert a triangle by halves: faster than LAPACK's own, and it lets other threads run."""
    # The inverse of [[A, 0], [B, C]] is [[A⁻¹, 0], [−C⁻¹BA⁻¹, C⁻¹]].
    size = len(lower)
    half = size // 2
    if size <= _HALVED // 2:
        out[:size, :size] = lapack.dtrtri(lower.T)[0].T
        return
    _invert_lower(lower[:half, :half], out)
    _invert_lower(lower[half:, half:], out[half:, half:])
    out[half:size, :half] = out[half:size, half:size] @ -(lower[half:, :half] @ out[:half, :half])
