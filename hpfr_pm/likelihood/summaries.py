"""What one factorisation of every subject's Σ leaves behind.

Write e for a subject's residuals, α = Σ⁻¹e, Dₖ = ∂Σ/∂ψₖ and uₖ = Dₖα, and let
Z = [A, e, u₁ … u_K]. The likelihood at any β, any multiple of Σ and any shape needs only log|Σ| and
the products Z′Σ⁻¹Z. The score and the average information need tr(Σ⁻¹Dₖ) besides. The observed
information also needs the three terms of `Curvature`.

A subject's weight under heavy tails is not known until β and the shapes have been fitted. So every
term that it multiplies is kept by subject, and summed on request.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from hpfr_pm.likelihood.blocks import Block
from hpfr_pm.likelihood.covariance import Key
from hpfr_pm.likelihood.effects import Effects
from hpfr_pm.symbolic import Array


class Curvature(NamedTuple):
    """The terms that hold two derivatives of Σ. Dₖₗ is ∂²Σ/∂ψₖ∂ψₗ."""

    fisher: Array  # tr(Σ⁻¹Dₖ Σ⁻¹Dₗ), summed over subjects
    trace: Array  # tr(Σ⁻¹Dₖₗ), summed over subjects
    quadratic: dict[Key, Array]  # α′Dₖₗα by subject, for the pairs k ≤ l where it is not zero


def symmetric(entries: dict[Key, Array], weight: Array, size: int) -> Array:
    """Make a symmetric matrix of the weighted sums of its entries (k, l)."""
    matrix = np.zeros((size, size))
    for (row, column), values in entries.items():
        matrix[row, column] = matrix[column, row] = weight @ values
    return matrix


@dataclass(frozen=True)
class EffectProducts:
    """One block's products with V = SW, which stand for the uₖ of many random effects.

    For a parameter of B, uₖ = V Bₖ a, with a = V′α. So with R = V′Σ⁻¹Z and M = V′Σ⁻¹V,

        uₖ′Σ⁻¹Z = a′Bₖ R,    uₖ′Σ⁻¹uₗ = tr(Bₖ M Bₗ aa′),    α′Dₖₗα = tr(Bₖₗ aa′).

    M is the same for all subjects of a pattern, so their aa′ are added up first.
    """

    effects: Effects
    block: Block
    gram: Array  # M, by pattern
    cross: Array  # R, by subject, for the columns of Z that are held
    scores: Array  # a, (subjects, q, 1)

    def slopes(self, combination: Array) -> Array:
        """Return uₖ′Σ⁻¹Z combination, by subject."""
        subjects, size, width = self.cross.shape
        combined = (self.cross.reshape(-1, width) @ combination).reshape(subjects, 1, size)
        return self.effects.traces(self.scores * combined)

    def weighted(self, weight: Array) -> tuple[Array, Array]:
        """Return the weighted sums of uₖ′Σ⁻¹Z and of uₖ′Σ⁻¹uₗ."""
        weighted = weight[:, None, None] * self.scores
        squares = self.block.totals(weighted * self.scores.mT)
        with_columns = self.effects.products(weighted, self.cross)[:, 0]
        return with_columns, self.effects.paired_traces(self.gram, squares)

    def second_quadratic(self, weight: Array) -> Array:
        """Return the weighted sum of α′Dₖₗα."""
        scores = self.scores[:, :, 0]
        return self.effects.second_traces((scores.T * weight) @ scores)


class BlockSummaries(NamedTuple):
    """A solver's result for one block. Arrays by pattern may be left to broadcast."""

    logdet: Array
    white: Array  # (subjects, rows, columns), with white′ white = Z′Σ⁻¹Z
    trace: Array | None = None  # tr(Σ⁻¹Dₖ), (subjects, K)
    curvature: Curvature | None = None
    effects: EffectProducts | None = None  # if given, `white` lacks the uₖ of B


class MeanProducts(NamedTuple):
    """What REML needs of the derivatives of X′Σ⁻¹X, for some columns X of the mean.

    With P = Σ⁻¹X, the first derivative is −P′DₖP. The second is needed only in its trace, which is
    tr(2 P′DₖΣ⁻¹DₗP − P′DₖₗP).
    """

    first: Array  # P′DₖP, in a weighted sum over subjects, (K, columns, columns)
    traces: Array  # tr(P′DₖP) by subject, with no weights, (subjects, K)
    second: Array  # the second derivative's trace, in a weighted sum; zero unless asked for


class BlockSolver(Protocol):
    """A solver, set up for one block. `columns` has all subjects' rows, and then a row of zeros."""

    def __call__(
        self, block: Block, psi: Array, columns: Array, order: int, weight: Array | None = None
    ) -> BlockSummaries:
        """Factorise the block, with derivatives up to `order`. The last of `columns` is e.

        At order 2, `weight` is what each subject counts for in the sums of `Curvature`.
        """

    def mean_products(
        self, block: Block, psi: Array, columns: Array, order: int, weight: Array
    ) -> MeanProducts:
        """Differentiate X′Σ⁻¹X, where X is all of `columns`."""


class Grams:
    """Each subject's Z′Σ⁻¹Z, held whole."""

    def __init__(self, grams: Array) -> None:
        self.grams = grams
        self.width = grams.shape[2]

    def times(self, vector: Array) -> Array:
        """Return (Z′Σ⁻¹Z) vector for each subject."""
        return (self.grams.reshape(-1, self.width) @ vector).reshape(-1, self.width)

    def weighted(self, weight: Array) -> Array:
        """Return the weighted sum over subjects of Z′Σ⁻¹Z."""
        return (weight @ self.grams.reshape(len(weight), -1)).reshape(self.width, self.width)

    def diagonals(self) -> Array:
        """Return the diagonal of each subject's Z′Σ⁻¹Z."""
        return self.grams.diagonal(0, 1, 2)


class WhitenedRows:
    """The same from the whitened rows, which take less room when Z is wide.

    `blocks` holds each block's subjects and its `white`.
    """

    def __init__(self, blocks: Sequence[tuple[Array, Array]]) -> None:
        self.blocks = blocks
        self.width = blocks[0][1].shape[2]
        self.n_subjects = sum(len(subjects) for subjects, _ in blocks)

    def times(self, vector: Array) -> Array:
        result = np.empty((self.n_subjects, self.width))
        for subjects, white in self.blocks:
            combined = (white.reshape(-1, self.width) @ vector).reshape(len(subjects), 1, -1)
            result[subjects] = (combined @ white)[:, 0]
        return result

    def weighted(self, weight: Array) -> Array:
        total = np.zeros((self.width, self.width))
        # Under the normal family every weight is 1, and a pass over the rows can be saved.
        unweighted = (weight == 1).all()
        for subjects, white in self.blocks:
            weighted = white if unweighted else white * weight[subjects, None, None]
            total += weighted.reshape(-1, self.width).T @ white.reshape(-1, self.width)
        return total

    def diagonals(self) -> Array:
        result = np.empty((self.n_subjects, self.width))
        for subjects, white in self.blocks:
            result[subjects] = np.einsum("src,src->sc", white, white)
        return result


@dataclass(frozen=True)
class Summaries:
    """All subjects' results at one ψ.

    `products` starts with the columns A and e. Where there are `effects`, it lacks the uₖ at the
    places `of_effects` in ψ, so the methods here are the way to read the derivatives.
    """

    logdet: Array
    products: Grams | WhitenedRows
    trace: Array  # tr(Σ⁻¹Dₖ), (subjects, K), with K = 0 where no derivatives were asked for
    curvature: Curvature | None
    effects: Sequence[EffectProducts] = ()
    of_effects: range = range(0)

    @cached_property
    def total_logdet(self) -> float:
        """The sum of `logdet` over subjects."""
        return float(self.logdet.sum())

    @cached_property
    def total_trace(self) -> Array:
        """The sum of `trace` over subjects."""
        return self.trace.sum(axis=0)

    def slopes(self, combination: Array) -> Array:
        """Return uₖ′Σ⁻¹[A e] combination, (subjects, K)."""
        whole = np.zeros(self.products.width)
        whole[: len(combination)] = combination
        held = self.products.times(whole)[:, len(combination) :]
        if not self.effects:
            return held
        start, stop = self.of_effects.start, self.of_effects.stop
        result = np.empty(self.trace.shape)
        result[:, :start] = held[:, :start]
        result[:, stop:] = held[:, start:]
        for part in self.effects:
            result[part.block.subjects, start:stop] = part.slopes(whole)
        return result

    def gram(self, weight: Array) -> Array:
        """Return the weighted sum over subjects of Z′Σ⁻¹Z, with every column of Z."""
        of_held = self.products.weighted(weight)
        if not self.effects:
            return of_held
        size = len(of_held) + len(self.of_effects)
        first_u = size - self.trace.shape[1]
        own = slice(first_u + self.of_effects.start, first_u + self.of_effects.stop)
        held = np.array([*range(own.start), *range(own.stop, size)])
        parts = [part.weighted(weight[part.block.subjects]) for part in self.effects]
        gram = np.empty((size, size))
        gram[held[:, None], held] = of_held
        gram[own, held] = sum(with_columns for with_columns, _ in parts)
        gram[held, own] = gram[own, held].T
        gram[own, own] = sum(square for _, square in parts)
        return gram

    def second_quadratic(self, weight: Array) -> Array:
        """Return the weighted sum over subjects of α′Dₖₗα."""
        assert self.curvature is not None
        total = symmetric(self.curvature.quadratic, weight, self.trace.shape[1])
        own = slice(self.of_effects.start, self.of_effects.stop)
        for part in self.effects:
            total[own, own] += part.second_quadratic(weight[part.block.subjects])
        return total
