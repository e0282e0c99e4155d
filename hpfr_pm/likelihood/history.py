"""What prediction asks of a solver: one subject's Σ, factorised, and its bearing on new rows."""

from typing import NamedTuple, Protocol

import numpy as np

from hpfr_pm.symbolic import Array


class Gain(Protocol):
    """How a subject's history bears on τ at new points, whose covariance with it is K."""

    def mean(self, white: Array) -> Array:
        """Return K′Σ⁻¹ columns, (draws, new points, columns), from the whitened columns."""

    def explained(self) -> Array:
        """Return the diagonal of K′Σ⁻¹K, by which the variances fall, (draws, new points)."""

    def explained_jointly(self) -> Array:
        """Return all of K′Σ⁻¹K."""


class FactorGain(NamedTuple):
    """A `Gain` from two matrices, each (draws, rank, new points)."""

    cross: Array  # meets the last `rank` whitened rows
    root: Array  # root′ root = K′Σ⁻¹K

    def mean(self, white: Array) -> Array:
        return self.cross.mT @ white[:, white.shape[1] - self.cross.shape[1] :]

    def explained(self) -> Array:
        return np.einsum("srn,srn->sn", self.root, self.root)

    def explained_jointly(self) -> Array:
        return self.root.mT @ self.root


class History(Protocol):
    """One subject's Σ, factorised at several draws of ψ. Each solver has one.

    `columns` is (rows, columns), or one such for each draw. Results have the draws first.
    """

    logdet: Array

    def whiten(self, columns: Array) -> Array:
        """Return rows whose cross products are columns′ Σ⁻¹ columns: the cheapest such."""

    def innovations(self, columns: Array) -> Array:
        """Return L⁻¹ columns for Σ = LL′: each row standardised, given those before it."""

    def solve(self, columns: Array) -> Array:
        """Return Σ⁻¹ columns."""

    def precision_diagonal(self) -> Array:
        """Return the diagonal of Σ⁻¹, (draws, rows)."""

    def gain(self, points: Array) -> Gain:
        """Relate the history to new points."""
