"""A kernel less the terms whose curves have no derivative."""

from collections.abc import Iterator, Mapping

import pytensor.tensor as pt

from hpfr_pm.kernels.base import Combination, Kernel, Product, Slot
from hpfr_pm.symbolic import Tensor


class _LeftOut(Kernel):
    """Zero, in the place of a kernel. It keeps that kernel's columns and parameters."""

    def __init__(self, kernel: Kernel) -> None:
        self.kernel = kernel
        self.columns = kernel.columns
        self.labels = kernel.labels

    def slots(self) -> list[Slot]:
        return self.kernel.slots()

    def covariance(
        self, a: Mapping[str, Tensor], b: Mapping[str, Tensor], values: Iterator[Tensor]
    ) -> Tensor:
        for _ in self.slots():
            next(values)
        return pt.constant(0.0, dtype="float64")


def smooth_part(kernel: Kernel, rough: Iterator[bool]) -> Kernel:
    """Put zero for each of a kernel's leaves that is `rough`. A product with one is then zero."""
    if isinstance(kernel, Combination):
        return type(kernel)(*[smooth_part(part, rough) for part in kernel.parts])
    return _LeftOut(kernel) if next(rough) else kernel


def moves_with(kernel: Kernel, column: str) -> bool:
    """Say whether the curves of a `smooth_part` change with a column."""
    if _is_zero(kernel):
        return False
    if isinstance(kernel, Combination):
        return any(moves_with(part, column) for part in kernel.parts)
    return column in kernel.columns


def _is_zero(kernel: Kernel) -> bool:
    if isinstance(kernel, Combination):
        zero = [_is_zero(part) for part in kernel.parts]
        return any(zero) if isinstance(kernel, Product) else all(zero)
    return isinstance(kernel, _LeftOut)
