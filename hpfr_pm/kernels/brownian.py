"""Kernels of processes that start from zero at time zero."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.errors import DataError
from hpfr_pm.kernels.base import Decay, Kernel
from hpfr_pm.symbolic import Array, Tensor


class _FromZero(Kernel):
    def __init__(self, *columns: str, **fixed: Any) -> None:
        if len(columns) > 1:
            raise DataError(f"{type(self).__name__} runs over one column. Name one of {columns}.")
        super().__init__(*columns, **fixed)

    def check(self, values: Mapping[str, Array]) -> None:
        (column,) = self.columns
        if np.any(values[column] < 0):
            raise DataError(
                f"{type(self).__name__} starts at 0, but {column!r} goes down to "
                f"{values[column].min():g}. Measure it from the start of follow-up."
            )


class Brownian(_FromZero):
    """A random walk: v min(s, t).

    Parameters
    ----------
    *columns : str
        One column that is never negative. The default is the model's time.
    variance : float, optional
        The variance gained in a unit of time. A value given is fixed.
    """

    def expression(self, a: Sequence[Tensor], b: Sequence[Tensor]) -> Tensor:
        return pt.minimum(a[0], b[0])

    def state_space(self, earlier: Tensor) -> Decay:
        return Decay(None, [earlier])


class IntegratedBrownian(_FromZero):
    """A curve whose slope is a random walk: v m² (3M − m) / 6, m = min(s, t), M = max(s, t).

    Parameters
    ----------
    *columns : str
        One column that is never negative. The default is the model's time.
    variance : float, optional
        The variance that the slope gains in a unit of time. A value given is fixed.
    """

    def expression(self, a: Sequence[Tensor], b: Sequence[Tensor]) -> Tensor:
        early, late = pt.minimum(a[0], b[0]), pt.maximum(a[0], b[0])
        return pt.square(early) * (3 * late - early) / 6

    def state_space(self, earlier: Tensor) -> Decay:
        return Decay(None, [pt.square(earlier) * earlier / 3, pt.square(earlier) / 2])
