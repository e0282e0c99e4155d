"""The kernel of a level of nesting inside the subject."""

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt

from hpfr_pm.errors import DataError
from hpfr_pm.kernels.base import Kernel
from hpfr_pm.symbolic import Tensor


class Same(Kernel):
    """A level of nesting: v where two rows of a subject share a level, and 0 elsewhere.

    In a sum, ``Matern() + Same("eye")``, each eye has a random intercept of its own.
    In a product, ``Matern() * Same("eye")``, each eye has a process of its own.

    Parameters
    ----------
    *columns : str
        Columns of any type. With several, two rows must agree in all of them.
    variance : float, optional
        A value given is fixed.
    """

    def __init__(self, *columns: str, **fixed: Any) -> None:
        if not columns:
            raise DataError('Same needs the column that names the levels, as in hp.Same("eye").')
        super().__init__(*columns, **fixed)
        self.labels = columns

    def expression(self, a: Sequence[Tensor], b: Sequence[Tensor]) -> Tensor:
        shared = pt.constant(1.0, dtype="float64")
        for left, right in zip(a, b, strict=True):
            shared = pt.switch(pt.eq(left, right), shared, 0.0)
        return shared
