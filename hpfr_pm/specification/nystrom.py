"""The Nyström approximation: a kernel seen through a few fixed points."""

from dataclasses import dataclass

import numpy as np

from hpfr_pm.errors import DataError, check_count
from hpfr_pm.symbolic import Array

#: The highest rank. Each step of a fit factorises a matrix of this size, which then takes seconds.
_MOST_RANK = 2000


@dataclass(frozen=True)
class Nystrom:
    """Approximate the kernel by one of low rank, so that cost is linear in a subject's rows.

    C(X, X) becomes C(X, Z) C(Z, Z)⁻¹ C(Z, X), with the points Z spread over the fitted data.
    It suits smooth kernels. A fit warns when the rank is too low for its lengthscale.

    Parameters
    ----------
    rank : int, default 50
        The number of points Z. For a squared exponential over one column, take at least
        twice the column's range over the lengthscale.
    """

    rank: int = 50

    def __post_init__(self) -> None:
        check_count("rank", self.rank, 2)
        if self.rank > _MOST_RANK:
            raise DataError(f"rank={self.rank} is over the limit of {_MOST_RANK}. Lower it.")
        object.__setattr__(self, "rank", int(self.rank))

    def anchors(self, values: Array) -> Array:
        """Choose Z, (points, columns), for the kernel columns' fitted values."""
        one_column = values.shape[1] == 1
        # NumPy sorts plain numbers many times as fast as it sorts rows.
        distinct = np.unique(values)[:, None] if one_column else np.unique(values, axis=0)
        if len(distinct) <= self.rank:
            return distinct
        if one_column:
            return np.linspace(distinct[0], distinct[-1], self.rank)
        # Each new point is the one farthest from those already chosen.
        scaled = distinct / np.maximum(np.ptp(distinct, axis=0), 1e-300)
        chosen = [0]
        nearest = np.full(len(scaled), np.inf)
        while len(chosen) < self.rank:
            nearest = np.minimum(nearest, np.sum((scaled - scaled[chosen[-1]]) ** 2, axis=1))
            chosen.append(int(np.argmax(nearest)))
        return distinct[chosen]
