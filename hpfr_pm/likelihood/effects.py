"""The random effects' covariance B, and the algebra of its derivatives.

The random effects add V B V′ to Σ, where V = SW has q columns. So the derivative of Σ in one of B's
parameters is V Bₖ V′, where Bₖ = ∂B/∂ψₖ is only q × q. Any trace that holds such a derivative can
be turned, by moving V round the trace, into one of q × q matrices. For example,

    tr(Σ⁻¹ V Bₖ V′) = tr(Bₖ M),    with M = V′Σ⁻¹V.

An unstructured covariance of 19 visits has 190 parameters. Its derivatives therefore need a solve
with 19 columns, and not 190 matrices. The classes here take such traces for all k at once.
"""

from typing import Protocol

import numpy as np

from hpfr_pm.symbolic import Array


class Effects(Protocol):
    """B at one value of its parameters. A *stack* of matrices has any leading axes."""

    @property
    def root(self) -> Array:
        """A matrix L with B = LL′."""

    def traces(self, x: Array) -> Array:
        """Return tr(Bₖ X) for each X of a stack, with k along a new last axis."""

    def second_traces(self, x: Array) -> Array:
        """Return tr(X ∂²B/∂ψₖ∂ψₗ) for one symmetric X."""

    def paired_traces(self, x: Array, y: Array) -> Array:
        """Return Σₛ tr(Bₖ Xₛ Bₗ Yₛ), for two stacks of symmetric matrices."""

    def products(self, x: Array, y: Array) -> Array:
        """Return Σₛ Xₛ′ Bₖ Yₛ, with k first, for two stacks of matrices of q rows."""


class IndependentEffects:
    """`Effects` whose parameters are B's diagonal. Bₖ has a single 1, at (k, k)."""

    def __init__(self, variances: Array) -> None:
        self.root = np.diag(np.sqrt(variances))

    def traces(self, x: Array) -> Array:
        return x.diagonal(0, -2, -1)

    def second_traces(self, x: Array) -> Array:
        return np.zeros(x.shape)

    def paired_traces(self, x: Array, y: Array) -> Array:
        return np.einsum("skl,skl->kl", x, y)

    def products(self, x: Array, y: Array) -> Array:
        return x.transpose(1, 2, 0) @ y.transpose(1, 0, 2)


class CorrelatedEffects:
    """`Effects` whose parameters are the lower triangle of L, row by row.

    Let parameter k be L's entry (i, j), and let E have a single 1 there. Then Bₖ = EL′ + LE′, and
    so tr(Bₖ X) is entry (i, j) of (X + X′) L.
    """

    def __init__(self, entries: Array, rows: Array, columns: Array) -> None:
        self.rows = rows
        self.columns = columns
        size = rows[-1] + 1
        self.root = np.zeros((size, size))
        self.root[rows, columns] = entries

    def traces(self, x: Array) -> Array:
        size = len(self.root)
        product = (x + x.mT).reshape(-1, size) @ self.root
        flat = product.reshape(*x.shape[:-2], size * size)
        return flat.take(self.rows * size + self.columns, axis=-1)

    def second_traces(self, x: Array) -> Array:
        # The derivative of 2XL's entry (i, j) in L's entry (k, l) is 2 X[i, k] if j = l, else 0.
        same_column = self.columns[:, None] == self.columns
        return 2 * x[self.rows[:, None], self.rows] * same_column

    def paired_traces(self, x: Array, y: Array) -> Array:
        # The sum is Σ Bₖ[d, a] X[a, b] Bₗ[b, c] Y[c, d]. Take it over s, then (a, d), then (b, c).
        over_stack = _summed_outer(x, y).transpose(1, 2, 0, 3)
        return self.traces(self.traces(over_stack).transpose(2, 0, 1))

    def products(self, x: Array, y: Array) -> Array:
        # X′BₖY = X′E (L′Y) + (L′X)′E′Y, and E picks row i of one factor and row j of the other.
        first = _summed_outer(x, self.root.T @ y)[self.rows, :, self.columns]
        if x is y:
            return first + first.mT
        return first + _summed_outer(self.root.T @ x, y)[self.columns, :, self.rows]


def _summed_outer(x: Array, y: Array) -> Array:
    """Return Σₛ Xₛ[a, b] Yₛ[c, d], with the axes a, b, c and d."""
    count = len(x)
    return (x.reshape(count, -1).T @ y.reshape(count, -1)).reshape(*x.shape[1:], *y.shape[1:])
