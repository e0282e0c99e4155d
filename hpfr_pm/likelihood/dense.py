"""The exact solver: a Cholesky factor of each distinct Σ, through LAPACK."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from hpfr_pm.likelihood.blocks import Block
from hpfr_pm.likelihood.covariance import Covariance, curved_pairs, linked
from hpfr_pm.likelihood.summaries import Curvature, Part
from hpfr_pm.symbolic import Array

#: Longer subjects' factors are inverted by halves.
_HALVED = 100


class Gain(NamedTuple):
    """How a subject's history bears on new points. Both parts are (draws, rank, new points).

    The conditional mean is cross′ × the last `rank` whitened rows of the residual.
    The conditional covariance is G − explained′ explained.
    """

    cross: Array
    explained: Array


def matrices(
    form: Covariance, order: Any, left: Array, right: Array, psi: Sequence[Any], count: int
) -> list[Array]:
    """Return G and its derivatives, each (count, left, right), for points (columns, ..., rows)."""
    shape = count, left.shape[-1], right.shape[-1]
    outputs = linked(form, order)(*left[..., :, None], *right[..., None, :], *psi)
    return [x if np.shape(x) == shape else np.full(shape, x) for x in outputs]


def inverse_roots(covariance: Array, noise: Any, lengths: Any) -> tuple[Array, Array]:
    """Return L⁻¹ and log|Σ| for each Σ = G + φI = LL′, with zeros beyond a matrix's length."""
    count, size, _ = covariance.shape
    sigma, roots = covariance.copy(), np.zeros(covariance.shape)
    sigma.reshape(count, size * size)[:, :: size + 1] += noise
    for index, length in enumerate(lengths if size else ()):
        if length > _HALVED:
            _invert_lower(np.linalg.cholesky(sigma[index, :length, :length]), roots[index])
            continue
        # Transposed, a C-ordered matrix is what LAPACK wants, so it is not copied.
        upper, failed = lapack.dpotrf(sigma[index, :length, :length].T, 0, 1, 1)
        if failed:
            raise np.linalg.LinAlgError("A subject's covariance is not positive definite.")
        roots[index, :length, :length] = lapack.dtrtri(upper, 0, 0, 1)[0].T
    diagonal = np.diagonal(roots, axis1=1, axis2=2)
    return roots, -2 * np.log(np.where(diagonal == 0, 1, diagonal)).sum(axis=1)


def _invert_lower(lower: Array, out: Array) -> None:
    """Invert a triangle by halves: faster than LAPACK's own, and it lets other threads run."""
    size, half = len(lower), len(lower) // 2
    if size <= _HALVED // 2:
        out[:size, :size] = lapack.dtrtri(lower.T)[0].T
        return
    _invert_lower(lower[:half, :half], out)
    _invert_lower(lower[half:, half:], out[half:, half:])
    out[half:size, :half] = out[half:size, half:size] @ -(lower[half:, :half] @ out[:half, :half])


def evaluate(form: Covariance, block: Block, psi: Array, columns: Array, order: int) -> Part:
    """Factorise a block, with derivatives up to `order`. The last of `columns` is e."""
    count, n_free = len(block.lengths), form.size - 1
    value, *derivatives = matrices(form, order, block.points, block.points, list(psi), count)
    roots, logdet = inverse_roots(value, psi[-1], block.lengths.tolist())
    each = block.each(roots)
    white = each @ block.gather(columns)
    if order == 0:
        return Part(block.each(logdet), white)
    first, second = derivatives[:n_free], derivatives[n_free:]
    alpha = each.mT @ white[:, :, -1:]
    moved = np.concatenate([*(block.each(matrix) @ alpha for matrix in first), alpha], axis=2)
    white = np.concatenate([white, each @ moved], axis=2)
    precision = roots.mT @ roots
    traces = [inner(precision, matrix) for matrix in first] + [inner(roots, roots)]
    part = Part(block.each(logdet), white, block.each(np.column_stack(traces)))
    if order == 1:
        return part
    return part._replace(curvature=curvature(form, block, precision, alpha, first, second))


def curvature(
    form: Covariance,
    block: Block,
    precision: Array,
    alpha: Array,
    first: Sequence[Array],
    second: Sequence[Array],
) -> Curvature:
    """Return the second-order terms, from Σ⁻¹, α and G's derivatives."""
    count, size = len(precision), form.size
    products = np.empty((count, size, *precision.shape[1:]))
    for index, matrix in enumerate(first):
        np.matmul(precision, matrix, out=products[:, index])
    products[:, -1] = precision
    fisher = products.reshape(count, size, -1) @ products.mT.reshape(count, size, -1).mT
    trace, quadratic = np.zeros((count, size, size)), np.zeros((len(alpha), size, size))
    for (i, j), matrix in zip(curved_pairs(form), second, strict=True):
        trace[:, i, j] = trace[:, j, i] = inner(precision, matrix)
        quadratic[:, i, j] = quadratic[:, j, i] = inner(alpha, block.each(matrix) @ alpha)
    return Curvature(block.each(fisher), block.each(trace), quadratic)


def inner(left: Array, right: Array) -> Array:
    """Return tr(left′ right) for each of a stack of matrices."""
    return np.vecdot(left.reshape(len(left), -1), right.reshape(len(right), -1))


class DenseHistory:
    """One subject's observed points, factorised at several draws of ψ, (draws, K)."""

    def __init__(self, form: Covariance, psi: Array, points: Array) -> None:
        self.form, self.points, self.psi = form, points.T, list(psi.T[:, :, None, None])
        (value,) = matrices(form, 0, self.points, self.points, self.psi, len(psi))
        self.roots, self.logdet = inverse_roots(value, psi[:, -1:], [len(points)] * len(psi))

    def whiten(self, columns: Array) -> Array:
        """Return rows whose cross products are columns′ Σ⁻¹ columns, for each draw."""
        return self.roots @ columns

    def gain(self, points: Array) -> Gain:
        """Relate the history to new points."""
        (cross,) = matrices(self.form, 0, self.points, points.T, self.psi, len(self.roots))
        cross = self.roots @ cross
        return Gain(cross, cross)
