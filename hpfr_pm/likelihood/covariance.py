"""The covariance of two rows of one subject: the graph that ECME, prediction and PyMC share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import combinations_with_replacement
from typing import Literal

import pytensor.tensor as pt

from hpfr_pm.kernels import Kernel
from hpfr_pm.kernels.base import Slot
from hpfr_pm.symbolic import Compiled, Tensor, derivative, link

Matrix = dict[tuple[int, int], Tensor]


@dataclass(frozen=True)
class Covariance:
    """The form of Σ = C(X) + W B W′ + φ I, with no data in it.

    A *point* is a row's kernel columns, then its random-effect columns. The working vector ψ holds
    the free kernel parameters, then B's variances (diagonal) or the lower triangle of its Cholesky
    factor (full), then φ.
    """

    kernel: Kernel | None
    n_random: int
    full: bool

    @cached_property
    def slots(self) -> list[Slot]:
        """The kernel's parameters that are estimated."""
        return [slot for slot in self.kernel.slots() if slot.fixed is None] if self.kernel else []

    @cached_property
    def entries(self) -> list[tuple[int, int]]:
        """The places in B, or in its factor, that are estimated."""
        rows = range(self.n_random)
        return [(i, j) for i in rows for j in range(i + 1) if self.full or i == j]

    @property
    def effects(self) -> slice:
        """The places in ψ of `entries`."""
        return slice(len(self.slots), len(self.slots) + len(self.entries))

    @property
    def n_kernel(self) -> int:
        """The number of kernel columns in a point."""
        return len(self.kernel.columns) if self.kernel else 0

    @property
    def size(self) -> int:
        """The length of ψ."""
        return len(self.slots) + len(self.entries) + 1

    def split(self, psi: Sequence[Tensor]) -> tuple[list[Tensor], Matrix, Tensor]:
        """Split ψ, numbers or tensors, into the kernel's values, B's non-zero entries and φ."""
        values = [psi[index] for index in range(self.size)]
        given = dict(zip(self.entries, values[self.effects], strict=True))
        matrix = dict(given)
        if self.full:
            for i, j in given:
                terms = [given[i, k] * given[j, k] for k in range(j + 1)]
                matrix[i, j] = matrix[j, i] = sum(terms[1:], terms[0])
        return values[: len(self.slots)], matrix, values[-1]

    def between(
        self,
        a: Sequence[Tensor],
        b: Sequence[Tensor],
        kernel_values: Sequence[Tensor],
        matrix: Matrix,
    ) -> Tensor:
        """Build G, the covariance of τ at points a and b, entry by entry."""
        left, right = a[self.n_kernel :], b[self.n_kernel :]
        terms = [left[i] * right[j] * entry for (i, j), entry in matrix.items()]
        if self.kernel is not None:
            free = iter(kernel_values)
            values = (
                next(free) if slot.fixed is None else pt.constant(slot.fixed, dtype="float64")
                for slot in self.kernel.slots()
            )
            points = (dict(zip(self.kernel.columns, point, strict=False)) for point in (a, b))
            terms.append(self.kernel.covariance(*points, values))  # type: ignore[call-arg, arg-type]
        return sum(terms[1:], terms[0]) if terms else pt.constant(0.0, dtype="float64")


@lru_cache(maxsize=256)
def linked(form: Covariance, order: Literal[0, 1, 2]) -> Compiled:
    """Link G as a function of `(*a, *b, *psi)`, with its derivatives up to `order`.

    The outputs are G, then ∂G for each entry of ψ before φ, then ∂²G for `curved_pairs`.
    The solvers add φ I, whose derivatives are plain.
    """
    a, b, psi, levels = _graph(form, order)
    return link([*a, *b], psi, [output for level in levels for output in level.values()])


def curved_pairs(form: Covariance) -> list[tuple[int, int]]:
    """List the pairs of entries of ψ in which G has a second derivative."""
    return list(_graph(form, 2)[3][2])


@lru_cache(maxsize=256)
def _graph(form: Covariance, order: int) -> tuple[list[Tensor], ...]:
    if order == 0:
        width = form.n_kernel + form.n_random
        a, b, psi = ([pt.dscalar() for _ in range(size)] for size in (width, width, form.size))
        return a, b, psi, [{(): form.between(a, b, *form.split(psi)[:2])}]
    a, b, psi, levels = _graph(form, order - 1)
    level = {}
    for key in combinations_with_replacement(range(form.size - 1), order):
        lower = levels[-1][key[:-1]]
        if order == 1 or _depends(lower, psi[key[-1]]):
            level[key] = derivative(lower, psi[key[-1]])
    return a, b, psi, [*levels, level]


def _depends(value: Tensor, variable: Tensor) -> bool:
    """Tell whether a graph's value, and not just its shape, depends on a variable."""
    seen, waiting = set(), [value]
    while waiting:
        node = waiting.pop()
        if node is variable:
            return True
        if node not in seen and node.owner is not None:
            seen.add(node)
            fill = type(getattr(node.owner.op, "scalar_op", None)).__name__ == "Second"
            waiting += node.owner.inputs[1:] if fill else node.owner.inputs
    return False
