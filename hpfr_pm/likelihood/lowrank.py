"""The solver for Σ = φI + VV′, linear in a subject's rows.

Without a kernel it is exact. With one, V holds the Nyström factor too. Every derivative of G has
the form PF′ + FP′, with P and F tall and thin, so no n × n matrix is ever made.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np

from hpfr_pm.likelihood.blocks import Block
from hpfr_pm.likelihood.covariance import Covariance, curved_pairs
from hpfr_pm.likelihood.dense import Gain, inner, inverse_roots, matrices
from hpfr_pm.likelihood.summaries import Curvature, Part
from hpfr_pm.symbolic import Array

#: Added to C(Z, Z), relative to its diagonal. It also keeps a zero variance off zero.
JITTER = 1e-9
Pair = tuple[Array, Array]


@dataclass
class Expansion:
    """V, and G's derivatives as pairs (P, F); a second derivative may be a sum of several."""

    factor: Array
    first: list[Pair]
    second: list[tuple[int, int, Pair]]


def expand(
    form: Covariance, anchors: Array | None, points: Array, psi: Array, order: int, real: Array
) -> Expansion:
    """Expand G at points (columns, stack, rows). `real` is 0 in the padding and 1 elsewhere."""
    n_slots, effects = len(form.slots), np.moveaxis(points[form.n_kernel :], 0, -1) * real
    result = Expansion(effects[..., :0], [], [])
    if anchors is not None:
        result = _expand_kernel(form, anchors, points[: form.n_kernel], psi, order, real)
    # At unit vectors the shared graph returns B itself.
    linear, unit = Covariance(None, form.n_random, form.full), np.eye(form.n_random)
    value, *derivatives = matrices(linear, order, unit, unit, list(psi[n_slots:]), 1)
    roots, vectors = np.linalg.eigh(value[0]) if form.full else (np.diag(value[0]), unit)
    root = vectors * np.sqrt(np.maximum(roots, 0))
    result.factor = np.concatenate([result.factor, effects @ root], axis=2)
    pairs = [(effects @ matrix / 2, effects) for matrix in derivatives]
    result.first += pairs[: linear.size - 1]
    if order == 2:
        for (i, j), pair in zip(curved_pairs(linear), pairs[linear.size - 1 :], strict=True):
            result.second.append((n_slots + i, n_slots + j, pair))
    return result


def _expand_kernel(
    form: Covariance, anchors: Array, points: Array, psi: Array, order: int, real: Array
) -> Expansion:
    alone, n_slots = Covariance(form.kernel, 0, False), len(form.slots)
    values = list(_off_zero(alone, anchors, psi))
    square = matrices(alone, order, anchors.T, anchors.T, values, 1)
    square = [m + JITTER * np.mean(np.diagonal(m[0])) * np.eye(len(anchors)) for m in square]
    root = inverse_roots(square[0], 0.0, [len(anchors)])[0][0]
    tall = matrices(alone, order, points, anchors.T, values, points.shape[1])
    factor, *moved = (matrix @ root.T * real for matrix in tall)
    turned = [factor @ (root @ matrix[0] @ root.T) for matrix in square[1:]]
    pairs = [(move - turn / 2, factor) for move, turn in zip(moved, turned, strict=True)]
    result = Expansion(factor, pairs[:n_slots], [])
    if order == 2:
        for (i, j), pair in zip(curved_pairs(alone), pairs[n_slots:], strict=True):
            result.second.append((i, j, pair))
        # The part of a derivative that the anchors' span misses curves the approximation too.
        missed = [moved[index] - turned[index] for index in range(n_slots)]
        for i, j in combinations_with_replacement(range(n_slots), 2):
            result.second.append((i, j, (missed[i], missed[j])))
    return result


def _off_zero(alone: Covariance, anchors: Array, psi: Array) -> Iterator[np.float64]:
    """Yield the kernel's values and φ, with variances far enough from zero to factorise."""
    values = np.append(psi[: len(alone.slots)], psi[-1])
    variance = np.array([slot.role == "variance" for slot in alone.slots] + [False])
    (unit,) = matrices(alone, 0, anchors.T, anchors.T, list(np.where(variance, 1.0, values)), 1)
    floor = JITTER * psi[-1] / max(np.mean(np.diagonal(unit[0])), 1e-300)
    yield from np.where(variance, np.maximum(values, floor), values)


class Spectrum:
    """Σ = φI + VV′ for a stack of V, turned so that V′V is diagonal."""

    def __init__(self, factor: Array, noise: Array, lengths: Array) -> None:
        roots, self.turn = np.linalg.eigh(factor.mT @ factor)
        self.factor, self.noise = factor @ self.turn, np.reshape(noise, (-1, 1, 1))
        self.total = np.maximum(roots, 0)[:, :, None] + self.noise
        self.rest = lengths - factor.shape[2]
        self.logdet = self.rest * np.log(np.ravel(noise)) + np.log(self.total).sum(axis=(1, 2))

    def trace(self, power: int) -> Array:
        """Return tr(Σ^−power)."""
        return self.rest / self.noise.ravel() ** power + np.sum(self.total**-power, axis=(1, 2))

    def split(self, columns: Array) -> Pair:
        """Return what V's effects leave of some columns, and those effects."""
        effects = self.factor.mT @ columns / self.total
        return columns - self.factor @ effects, effects

    def solve(self, columns: Array) -> Array:
        """Return Σ⁻¹ columns."""
        return self.split(columns)[0] / self.noise

    def whiten(self, columns: Array) -> Array:
        """Return rows whose cross products are columns′ Σ⁻¹ columns, with no cancellation."""
        rest, effects = self.split(columns)
        return np.concatenate([rest / np.sqrt(self.noise), effects], axis=1)


def evaluate(
    form: Covariance, anchors: Array | None, block: Block, psi: Array, columns: Array, order: int
) -> Part:
    """Factorise a block whose patterns are one, or one a subject. The last of `columns` is e."""
    real = (np.arange(block.rows.shape[1]) < block.lengths[:, None])[:, :, None]
    expansion = expand(form, anchors, block.points, psi, order, real)
    spectrum = Spectrum(expansion.factor, psi[-1], block.lengths)
    stacked = block.gather(columns)
    if order == 0:
        return Part(spectrum.logdet, spectrum.whiten(stacked))
    alpha = spectrum.solve(stacked[:, :, -1:])
    moved = [p @ (f.mT @ alpha) + f @ (p.mT @ alpha) for p, f in expansion.first]
    white = spectrum.whiten(np.concatenate([stacked, *moved, alpha], axis=2))
    solved: dict[int, Array] = {}

    def solve(matrix: Array) -> Array:
        if id(matrix) not in solved:
            solved[id(matrix)] = spectrum.solve(matrix)
        return solved[id(matrix)]

    traces = [2 * inner(p, solve(f)) for p, f in expansion.first] + [spectrum.trace(1)]
    part = Part(spectrum.logdet, white, np.column_stack(traces))
    if order == 1:
        return part
    fisher, trace, quadratic = np.zeros((3, len(stacked), form.size, form.size))
    fisher[:, -1, -1] = spectrum.trace(2)
    for i, (p, f) in enumerate(expansion.first):
        fisher[:, i, -1] = fisher[:, -1, i] = 2 * inner(solve(p), solve(f))
        for j, (q, g) in enumerate(expansion.first[: i + 1]):
            both = inner(p.mT @ solve(q), f.mT @ solve(g)) + inner(f.mT @ solve(q), p.mT @ solve(g))
            fisher[:, i, j] = fisher[:, j, i] = 2 * both
    for i, j, (p, f) in expansion.second:
        trace[:, i, j] += 2 * inner(p, solve(f))
        quadratic[:, i, j] += 2 * inner(p.mT @ alpha, f.mT @ alpha)
        trace[:, j, i], quadratic[:, j, i] = trace[:, i, j], quadratic[:, i, j]
    return part._replace(curvature=Curvature(fisher, trace, quadratic))


class LowRankHistory:
    """One subject's observed points, factorised at several draws of ψ, (draws, K)."""

    def __init__(self, form: Covariance, anchors: Array | None, psi: Array, points: Array) -> None:
        self.form, self.anchors, self.psi = form, anchors, psi
        self.spectrum = Spectrum(self._factors(points), psi[:, -1], np.full(len(psi), len(points)))
        self.logdet = self.spectrum.logdet

    def _factors(self, points: Array) -> Array:
        stack, real = points.T[:, None, :], np.ones(1)
        return np.concatenate(
            [expand(self.form, self.anchors, stack, psi, 0, real).factor for psi in self.psi]
        )

    def whiten(self, columns: Array) -> Array:
        """Return rows whose cross products are columns′ Σ⁻¹ columns, for each draw."""
        return self.spectrum.whiten(columns)

    def gain(self, points: Array) -> Gain:
        """Relate the history to new points. What the anchors miss stays unexplained."""
        spectrum = self.spectrum
        cross = (self._factors(points) @ spectrum.turn).mT
        return Gain(cross, cross * np.sqrt(1 - spectrum.noise / spectrum.total))
