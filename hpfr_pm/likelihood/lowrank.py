"""The solver for Σ = a diagonal + VV′, linear in a subject's rows.

Without a kernel it is exact. With one, V holds the Nyström factor too. Every derivative of VV′ has
the form PF′ + FP′, with P and F tall and thin, so no n × n matrix is ever made.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np

from hpfr_pm.likelihood.blocks import Block
from hpfr_pm.likelihood.covariance import Covariance, Key, diagonal, keys
from hpfr_pm.likelihood.dense import inner, matrices
from hpfr_pm.likelihood.summaries import Curvature, FactorGain, Part
from hpfr_pm.linalg import inverse_roots
from hpfr_pm.symbolic import Array

#: Added to C(Z, Z), relative to its diagonal. It also keeps a zero variance off zero.
JITTER = 1e-9
#: Rows that `innovations` takes together: enough to pay for the calls to LAPACK.
_ROWS_AT_ONCE = 128
Pair = tuple[Array, Array]


@dataclass
class Expansion:
    """V, and the derivatives of VV′ as pairs (P, F). Pairs with the same key add up."""

    factor: Array
    pairs: list[tuple[Key, Pair]]


def expand(
    form: Covariance, anchors: Array | None, points: Array, psi: Array, order: int, real: Array
) -> Expansion:
    """Expand SGS at points (columns, stack, rows). `real` is 0 in the padding and 1 elsewhere."""
    scale = diagonal(form, "scale", order, points[..., None], psi)
    rows = real * scale[()]
    effects = np.moveaxis(points[form.random_columns], 0, -1) * rows
    result = Expansion(effects[..., :0], [])
    if anchors is not None:
        result = _expand_kernel(form, anchors, points[: form.n_kernel], psi, order, rows)
    # At unit vectors the shared graph returns B itself.
    linear, unit = Covariance(None, form.n_random, form.full), np.eye(form.n_random)
    value, *derivatives = matrices(linear, order, unit, unit, [*psi[form.effects], psi[-1]], 1)
    roots, vectors = np.linalg.eigh(value[0]) if form.full else (np.diag(value[0]), unit)
    root = vectors * np.sqrt(np.maximum(roots, 0))
    result.factor = np.concatenate([result.factor, effects @ root], axis=2)
    for key, matrix in zip(keys(linear, order)[1:], derivatives, strict=True):
        shifted = tuple(len(form.slots) + index for index in key)
        result.pairs.append((shifted, (effects @ matrix / 2, effects)))
    result.pairs += _by_scale(
        result, {key: s / scale[()] for key, s in scale.items() if key}, order
    )
    return result


def _by_scale(held: Expansion, rates: dict[Key, Array], order: int) -> list[tuple[Key, Pair]]:
    """Apply the product rule to the derivatives with S held. `rates` are S's own, over S."""
    factor, first = held.factor, [key for key in rates if len(key) == 1]
    pairs = [(key, (rate * factor, factor)) for key, rate in rates.items()]
    for key in first if order == 2 else ():
        rate = rates[key]
        pairs += [(k + key, (rates[k] * factor, rate * factor)) for k in first if k <= key]
        for other, (p, f) in held.pairs:
            if len(other) == 1:
                pairs += [(other + key, (rate * p, f)), (other + key, (p, rate * f))]
    return pairs


def _expand_kernel(
    form: Covariance, anchors: Array, points: Array, psi: Array, order: int, rows: Array
) -> Expansion:
    alone, n_slots = Covariance(form.kernel, 0, False), len(form.slots)
    values = list(_off_zero(alone, anchors, psi))
    square = matrices(alone, order, anchors.T, anchors.T, values, 1)
    square = [m + JITTER * np.mean(np.diagonal(m[0])) * np.eye(len(anchors)) for m in square]
    root = inverse_roots(square[0], [len(anchors)])[0][0]
    tall = matrices(alone, order, points, anchors.T, values, points.shape[1])
    factor, *moved = (matrix @ root.T * rows for matrix in tall)
    turned = [factor @ (root @ matrix[0] @ root.T) for matrix in square[1:]]
    pairs = [(move - turn / 2, factor) for move, turn in zip(moved, turned, strict=True)]
    result = Expansion(factor, list(zip(keys(alone, order)[1:], pairs, strict=True)))
    if order == 2:
        # The part of a derivative that the anchors' span misses curves the approximation too.
        missed = [moved[index] - turned[index] for index in range(n_slots)]
        for i, j in combinations_with_replacement(range(n_slots), 2):
            result.pairs.append(((i, j), (missed[i], missed[j])))
    return result


def _off_zero(alone: Covariance, anchors: Array, psi: Array) -> Iterator[np.float64]:
    """Yield the kernel's values and φ, with variances far enough from zero to factorise."""
    values = np.append(psi[: len(alone.slots)], psi[-1])
    variance = np.array([slot.role == "variance" for slot in alone.slots] + [False])
    (unit,) = matrices(alone, 0, anchors.T, anchors.T, list(np.where(variance, 1.0, values)), 1)
    floor = JITTER * psi[-1] / max(np.mean(np.diagonal(unit[0])), 1e-300)
    yield from np.where(variance, np.maximum(values, floor), values)


class Spectrum:
    """Σ = R (φI + UU′) R for a stack, with R diagonal, and U = R⁻¹V turned so that U′U is too.

    `variance` is φR², (stack, rows, 1) or less. `real` is 0 in the padding.
    """

    def __init__(self, factor: Array, variance: Array, noise: Array, real: Array) -> None:
        self.noise, self.real = np.reshape(noise, (-1, 1, 1)), real
        self.sd = np.sqrt(variance / self.noise)
        # Without weights or scales R is I, and each pass over the rows is worth saving.
        self.even = self.sd.shape[1] == 1 and bool(np.all(self.sd == 1))
        factor = self.levelled(factor)
        roots, self.turn = np.linalg.eigh(factor.mT @ factor)
        self.factor = factor @ self.turn
        self.total = np.maximum(roots, 0)[:, :, None] + self.noise
        noises = np.sum(np.log(variance) * real, axis=(1, 2))
        self.logdet = noises + np.log(self.total / self.noise).sum(axis=(1, 2))

    def levelled(self, columns: Array) -> Array:
        """Return R⁻¹ columns."""
        return columns if self.even else columns / self.sd

    def split(self, columns: Array) -> Pair:
        """Return what U's effects leave of R⁻¹ columns, and those effects."""
        columns = self.levelled(columns)
        effects = self.factor.mT @ columns / self.total
        return columns - self.factor @ effects, effects

    def solve(self, columns: Array) -> Array:
        """Return Σ⁻¹ columns."""
        return self.levelled(self.split(columns)[0] / self.noise)

    def whiten(self, columns: Array) -> Array:
        """Return rows whose cross products are columns′ Σ⁻¹ columns, with no cancellation."""
        rest, effects = self.split(columns)
        return np.concatenate([rest / np.sqrt(self.noise), effects], axis=1)

    @cached_property
    def leverage(self) -> Array:
        """The diagonal of U (φI + U′U)⁻¹ U′, (stack, rows, 1)."""
        return self.factor**2 @ (1 / self.total)

    def trace(self, *diagonals: Array) -> Array:
        """Return tr(Σ⁻¹D) for one diagonal matrix, or tr(Σ⁻¹D Σ⁻¹E) for two."""
        shares = [values / (self.noise * self.sd**2) for values in diagonals]
        product, power = math.prod(shares), len(shares)
        if np.shape(product)[1] == 1:  # the same for all rows, so the eigenvalues tell
            rest = self.real.sum(axis=1) - self.total.shape[1]
            return np.ravel(product) * (rest + ((self.noise / self.total) ** power).sum(1))[:, 0]
        result = np.sum(product * (self.real - power * self.leverage), axis=(1, 2))
        if power == 1:
            return result
        left, right = (self.factor.mT @ (share * self.factor) / self.total for share in shares)
        return result + inner(left, right.mT)


def evaluate(
    form: Covariance, anchors: Array | None, block: Block, psi: Array, columns: Array, order: int
) -> Part:
    """Factorise a block whose patterns are one, or one a subject. The last of `columns` is e."""
    real = (np.arange(block.rows.shape[1]) < block.lengths[:, None])[:, :, None]
    expansion = expand(form, anchors, block.points, psi, order, real)
    noise = diagonal(form, "noise", order, block.points[..., None], psi)
    spectrum = Spectrum(expansion.factor, noise.pop(()), psi[-1], real)
    stacked = block.gather(columns)
    if order == 0:
        return Part(spectrum.logdet, spectrum.whiten(stacked))
    alpha = spectrum.solve(stacked[:, :, -1:])
    solved: dict[int, Array] = {}

    def solve(matrix: Array) -> Array:
        if id(matrix) not in solved:
            solved[id(matrix)] = spectrum.solve(matrix)
        return solved[id(matrix)]

    pairs = [(key[0], pair) for key, pair in expansion.pairs if len(key) == 1]
    diagonals = [(key[0], values) for key, values in noise.items() if len(key) == 1]
    moved, traces = np.zeros((form.size, *alpha.shape)), np.zeros((len(alpha), form.size))
    for i, (p, f) in pairs:
        moved[i] += p @ (f.mT @ alpha) + f @ (p.mT @ alpha)
        traces[:, i] += 2 * inner(p, solve(f))
    for i, values in diagonals:
        moved[i] += values * alpha
        traces[:, i] += spectrum.trace(values)
    white = spectrum.whiten(np.concatenate([stacked, *moved], axis=2))
    if order == 1:
        return Part(spectrum.logdet, white, traces)
    # Each product of two terms is counted once, and the transpose then adds its twin.
    half, trace, quadratic = np.zeros((3, len(stacked), form.size, form.size))
    for at, (i, (p, f)) in enumerate(pairs):
        for j, (q, g) in pairs[: at + 1]:
            both = inner(p.mT @ solve(q), f.mT @ solve(g)) + inner(f.mT @ solve(q), p.mT @ solve(g))
            half[:, i, j] += both * (1 if i == j else 2)
        for j, values in diagonals:
            half[:, i, j] += 2 * inner(values * solve(p), solve(f))
    for (i, left), (j, right) in combinations_with_replacement(diagonals, 2):
        half[:, i, j] += spectrum.trace(left, right) / (2 if i == j else 1)
    for key, (p, f) in expansion.pairs:
        if len(key) == 2:
            trace[:, *key] += 2 * inner(p, solve(f))
            quadratic[:, *key] += 2 * inner(p.mT @ alpha, f.mT @ alpha)
    for key, values in noise.items():
        if len(key) == 2:
            trace[:, *key] += spectrum.trace(values)
            quadratic[:, *key] += inner(alpha, values * alpha)
    second = (upper + np.triu(upper, 1).mT for upper in (trace, quadratic))
    return Part(spectrum.logdet, white, traces, Curvature(half + half.mT, *second))


class LowRankHistory(Spectrum):
    """A `History` that holds V."""

    def __init__(self, form: Covariance, anchors: Array | None, psi: Array, points: Array) -> None:
        self.form, self.anchors, self.psi = form, anchors, psi
        variance = diagonal(form, "noise", 0, points.T[..., None], psi.T[..., None, None])[()]
        super().__init__(self._factors(points), variance, psi[:, -1], np.ones((1, len(points), 1)))

    def _factors(self, points: Array) -> Array:
        stack, real = points.T[:, None, :], np.ones(1)
        return np.concatenate(
            [expand(self.form, self.anchors, stack, psi, 0, real).factor for psi in self.psi]
        )

    def innovations(self, columns: Array) -> Array:
        """Whiten each stretch of rows given those before it, which U's effects sum up."""
        sd = np.sqrt(self.noise)
        factor, columns = self.factor / sd, self.levelled(columns) / sd
        rank, result = factor.shape[2], np.empty(columns.shape)
        precision, score = np.eye(rank), np.zeros((rank, columns.shape[2]))
        step = max(_ROWS_AT_ONCE, rank)
        for rows in (slice(at, at + step) for at in range(0, factor.shape[1], step)):
            part, observed = factor[:, rows], columns[:, rows]
            loading = np.linalg.solve(root := np.linalg.cholesky(precision), part.mT).mT
            surprise = observed - loading @ np.linalg.solve(root, score)
            spread = np.linalg.cholesky(np.eye(part.shape[1]) + loading @ loading.mT)
            result[:, rows] = np.linalg.solve(spread, surprise)
            precision, score = precision + part.mT @ part, score + part.mT @ observed
        return result

    def precision_diagonal(self) -> Array:
        return ((1 - self.leverage) / (self.noise * self.sd**2))[:, :, 0]

    def gain(self, points: Array) -> FactorGain:
        """What the anchors miss of new points stays unexplained."""
        cross = (self._factors(points) @ self.turn).mT
        return FactorGain(cross, cross * np.sqrt(1 - self.noise / self.total))
