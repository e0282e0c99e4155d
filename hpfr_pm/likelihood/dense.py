"""The exact solver: a Cholesky factor of each distinct Σ, through LAPACK."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from hpfr_pm.likelihood.blocks import Block
from hpfr_pm.likelihood.covariance import Covariance, curved_pairs, diagonal, keys, linked
from hpfr_pm.likelihood.summaries import Curvature, FactorGain, Part
from hpfr_pm.linalg import inverse_roots
from hpfr_pm.symbolic import Array

#: Past this a subject's matrices take gigabytes.
MOST_ROWS = 6000


def matrices(
    form: Covariance, order: Any, left: Array, right: Array, psi: Sequence[Any], count: int
) -> list[Array]:
    """Return SGS for each of `keys`, (count, left, right), for points (columns, ..., rows)."""
    shape = count, left.shape[-1], right.shape[-1]
    outputs = linked(form, order)(*left[..., :, None], *right[..., None, :], *psi)
    return [x if getattr(x, "shape", ()) == shape else np.full(shape, x) for x in outputs]


def _plus_diagonal(matrices: Array, values: Array) -> Array:
    count, size, _ = matrices.shape
    result = matrices.copy()
    result.reshape(count, size * size)[:, :: size + 1] += values
    return result


def evaluate(form: Covariance, block: Block, psi: Array, columns: Array, order: int) -> Part:
    """Factorise a block, with derivatives up to `order`. The last of `columns` is e."""
    count, n_free = len(block.lengths), form.size - 1
    noise = diagonal(form, "noise", order, block.points, psi)
    process = matrices(form, order, block.points, block.points, list(psi), count)
    sigma, *derivatives = (
        _plus_diagonal(matrix, noise[key]) if key in noise else matrix
        for key, matrix in zip(keys(form, order), process, strict=True)
    )
    roots, logdet = inverse_roots(sigma, block.lengths.tolist())
    each = block.each(roots)
    white = each @ block.gather(columns)
    if order == 0:
        return Part(block.each(logdet), white)
    first, second = derivatives[:n_free], derivatives[n_free:]
    alpha = each.mT @ white[:, :, -1:]
    by_noise, size = np.full(roots.shape[:2], noise[n_free,]), form.size
    precision = roots.mT @ roots
    moved, traces = np.empty((*white.shape[:2], size)), np.empty((count, size))
    for index, matrix in enumerate(first):
        np.matmul(block.each(matrix), alpha, out=moved[:, :, index, None])
        traces[:, index] = inner(precision, matrix)
    moved[:, :, -1] = block.each(by_noise) * alpha[:, :, 0]
    traces[:, -1] = np.vecdot(precision.diagonal(0, 1, 2), by_noise)
    white = np.concatenate([white, each @ moved], axis=2)
    part = Part(block.each(logdet), white, block.each(traces))
    if order == 1:
        return part
    products = np.empty((count, size, *precision.shape[1:]))
    for index, matrix in enumerate(first):
        np.matmul(precision, matrix, out=products[:, index])
    np.multiply(precision, by_noise[:, None, :], out=products[:, -1])
    fisher = products.reshape(count, size, -1) @ products.mT.reshape(count, size, -1).mT
    trace, quadratic = np.zeros((count, size, size)), np.zeros((len(alpha), size, size))
    for (i, j), matrix in zip(curved_pairs(form), second, strict=True):
        trace[:, i, j] = trace[:, j, i] = inner(precision, matrix)
        quadratic[:, i, j] = quadratic[:, j, i] = inner(alpha, block.each(matrix) @ alpha)
    return part._replace(curvature=Curvature(block.each(fisher), block.each(trace), quadratic))


def inner(left: Array, right: Array) -> Array:
    """Return tr(left′ right) for each of a stack of matrices."""
    return np.vecdot(left.reshape(len(left), -1), right.reshape(len(right), -1))


class DenseHistory:
    """A `History` that holds L⁻¹."""

    def __init__(self, form: Covariance, psi: Array, points: Array) -> None:
        self.form, self.points, self.psi = form, points.T, list(psi.T[:, :, None, None])
        (process,) = matrices(form, 0, self.points, self.points, self.psi, len(psi))
        noise = diagonal(form, "noise", 0, self.points, psi.T[:, :, None])[()]
        sigma = _plus_diagonal(process, noise)
        self.roots, self.logdet = inverse_roots(sigma, [len(points)] * len(psi))

    def whiten(self, columns: Array) -> Array:
        return self.roots @ columns

    innovations = whiten

    def solve(self, columns: Array) -> Array:
        return self.roots.mT @ (self.roots @ columns)

    def precision_diagonal(self) -> Array:
        return np.sum(self.roots**2, axis=1)

    def gain(self, points: Array) -> FactorGain:
        (cross,) = matrices(self.form, 0, self.points, points.T, self.psi, len(self.roots))
        cross = self.roots @ cross
        return FactorGain(cross, cross)
