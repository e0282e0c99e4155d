"""The exact solver for many short subjects: eight at a time, one in each vector lane.

The kernel still comes from the shared graph, so the compiled code knows nothing of the model,
and is compiled once for all.

Σ and its derivatives are held *folded*: entry [j, i] is that of rows i and (i + j) mod n, for
j ≤ n/2. That halves the kernel's work, and needs only a sliding view of the points.
"""

from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from hpfr_pm.compiled.cholesky import dot, invert_factor, whiten
from hpfr_pm.compiled.cholesky import solve_and_invert as finish
from hpfr_pm.compiled.vectors import LANES, compiled, inner_loop, load, scratch, splat, store
from hpfr_pm.likelihood.blocks import Block, lanes
from hpfr_pm.likelihood.covariance import Covariance, curved_pairs, diagonal, keys, linked
from hpfr_pm.likelihood.summaries import Curvature, Part
from hpfr_pm.symbolic import Array


class BatchedCholesky:
    """One block, in which no subjects share a pattern, laid out for the compiled code."""

    def __init__(self, form: Covariance, block: Block) -> None:
        self.form, (subjects, n) = form, block.rows.shape
        order = lanes(subjects)
        self.rows = block.rows[order].transpose(0, 2, 1).copy()
        points = block.points[:, order].transpose(0, 1, 3, 2)
        twice = np.ascontiguousarray(np.concatenate([points, points], axis=2))
        windows = sliding_window_view(twice, n, axis=2).swapaxes(3, 4)
        self.left, self.right = windows[:, :, :1], windows[:, :, : n // 2 + 1]

    def __call__(self, block: Block, psi: Array, columns: Array, order: Any) -> Part:
        """Factorise the block, with derivatives up to `order`. The last of `columns` is e."""
        outputs = linked(self.form, order)(*self.left, *self.right, *psi)
        stacks, n, _ = self.rows.shape
        folded = np.empty((stacks, len(outputs), n // 2 + 1, n, LANES))
        noise = diagonal(self.form, "noise", order, self.left[:, :, 0], psi)
        for index, key in enumerate(keys(self.form, order)):
            folded[:, index] = outputs[index]
            if key in noise:
                folded[:, index, 0] += noise[key]
        by_noise = np.full(self.rows.shape, noise.get((len(psi) - 1,), 0.0))
        size, subjects = len(psi) if order else 0, len(block.subjects)
        pivots = np.empty((stacks, n, LANES))
        white = np.empty((stacks * LANES, n, columns.shape[1] + size))
        sums = np.zeros((stacks, len(outputs) + 1, 2, LANES))
        fisher = np.empty((stacks, *[size * (order == 2)] * 2, LANES))
        _evaluate(folded, self.rows, columns, by_noise, size, pivots, white, sums, fisher)
        logdet = np.log(pivots).sum(axis=1).ravel()[:subjects]
        trace, quadratic = np.moveaxis(sums, (2, 3), (0, 2)).reshape(2, stacks * LANES, -1)[
            :, :subjects
        ]
        part = Part(logdet, white[:subjects], trace[:, [*range(1, size), -1]] if order else None)
        if order < 2:
            return part
        second = np.zeros((2, subjects, size, size))
        for index, (i, j) in enumerate(curved_pairs(self.form), size):
            second[:, :, i, j] = second[:, :, j, i] = trace[:, index], quadratic[:, index]
        fisher = np.moveaxis(fisher, 3, 1).reshape(-1, size, size)[:subjects]
        return part._replace(curvature=Curvature(fisher, *second))


@inner_loop
def _unfold(folded: Array, start: int, square: Array, n: int) -> None:
    for j in range(n // 2 + 1):
        for i in range(n):
            k = i + j if i + j < n else i + j - n
            value = load(folded, start + j * n + i)
            store(square, i * n + k, value)
            store(square, k * n + i, value)


@inner_loop
def _whiten(roots: Array, column: Array, result: Array, white: Array, first: int, at: int) -> None:
    n = white.shape[1]
    whiten(roots, column, result, n)
    for lane in range(LANES):
        for i in range(n):
            white[first + lane, i, at] = result[i * LANES + lane]


@compiled
def _evaluate(
    folded: Array,
    rows: Array,
    columns: Array,
    by_noise: Array,
    size: int,
    pivots: Array,
    white: Array,
    sums: Array,
    fisher: Array,
) -> None:
    """Fill the last four arrays. `sums` gets tr(Σ⁻¹D) and α′Dα for each D, then φ's trace."""
    stacks, count, half, n, _ = folded.shape
    width, curved, area = columns.shape[1], fisher.shape[1], n * n
    square, roots, precision = scratch(white, area), scratch(white, area), scratch(white, area)
    real, column, result, alpha = (
        scratch(white, n),
        scratch(white, n),
        scratch(white, n),
        scratch(white, n),
    )
    products = scratch(white, curved * area)
    for stack in range(stacks):
        first, own, noise = stack * LANES, rows[stack].ravel(), by_noise[stack]
        for i in range(n * LANES):
            real[i] = own[i] >= 0
        _unfold(folded, stack * count * half * n, square, n)
        invert_factor(square, real, pivots[stack], roots, n)
        for at in range(width):
            for i in range(n * LANES):
                column[i] = columns[own[i], at]
            _whiten(roots, column, result, white, first, at)
        if size == 0:
            continue
        finish(roots, result, alpha, precision, n)
        trace = splat(0.0)
        for i in range(n):
            trace = trace + load(precision, i * n + i) * load(noise, i)
            store(column, i, load(alpha, i) * load(noise, i))
        store(sums[stack, count], 0, trace)
        _whiten(roots, column, result, white, first, width + size - 1)
        for index in range(1, count):
            _unfold(folded, (stack * count + index) * half * n, square, n)
            trace = splat(0.0)
            for i in range(n):
                store(column, i, dot(square, i * n, alpha, 0, 1, n))
                trace = trace + dot(square, i * n, precision, i * n, 1, n)
            store(sums[stack, index], 0, trace)
            store(sums[stack, index], 1, dot(column, 0, alpha, 0, 1, n))
            if index < size:
                _whiten(roots, column, result, white, first, width + index - 1)
            for i in range(n if index < curved else 0):
                for j in range(n):
                    value = dot(precision, i * n, square, j * n, 1, n)
                    store(products, (index - 1) * area + i * n + j, value)
        for i in range(area if curved else 0):
            store(products, (curved - 1) * area + i, load(precision, i) * load(noise, i % n))
        for k in range(curved):
            for m in range(k + 1):
                trace = splat(0.0)
                for i in range(n):
                    trace = trace + dot(products, k * area + i * n, products, m * area + i, n, n)
                store(fisher[stack], k * curved + m, trace)
                store(fisher[stack], m * curved + k, trace)
