"""The whole design: a table's matrices, and the reader that makes others like them."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.design.rank import independent, whitener
from hpfr_pm.design.reader import Reader
from hpfr_pm.design.response import check_mean
from hpfr_pm.design.response_scale import Branch, learn_branch
from hpfr_pm.design.rows import Rows
from hpfr_pm.errors import DataError, listed
from hpfr_pm.symbolic import Array

#: Residuals below this share of the numbers that they were computed from are only rounding.
_ROUNDING = 1e-14


class Dropped(NamedTuple):
    """What a table lost for missing values."""

    rows: int = 0
    subjects: int = 0


@dataclass(frozen=True, eq=False)
class Design(Reader):
    """A checked table and its matrices.

    Attributes
    ----------
    data : DataFrame
        A copy of the used columns and rows, in the caller's order and index.
    rows : Rows
        Their matrices. `rows.position` points into `data`.
    n_dropped : int
        The rows that were left out for missing values.
    n_subjects_dropped : int
        The subjects who lost all their rows in that way.
    to_coefficients, whitened_mean : array
        T such that A T is well conditioned, and A T. The optimiser's b gives β = offset + T b.
    offset, residual : array
        Least-squares coefficients, and y less their fit.
    """

    data: pd.DataFrame
    rows: Rows
    n_dropped: int
    n_subjects_dropped: int
    to_coefficients: Array = field(init=False)
    whitened_mean: Array = field(init=False)
    offset: Array = field(init=False)
    residual: Array = field(init=False)

    def __post_init__(self) -> None:
        check_mean(self.specification.observation, self.mean, self.rows)
        mean = self.rows.mean
        y = self.rows.y
        if np.ptp(y) == 0:
            raise DataError(f"The response {self.response_name!r} is constant. Check the column.")

        # Stack any penalty's rows under A, and call that S. With m rows, T′S′S T = m I, so the
        # least-squares coefficients of a residual e are T (A T)′e / m.
        stacked = np.vstack([mean, self.mean.scaled_differences()])
        # In the layout that a saved file gives it, so that products round alike after loading.
        to_coefficients = np.ascontiguousarray(whitener(stacked))
        whitened_mean = mean @ to_coefficients
        offset = np.zeros(mean.shape[1])
        residual = y
        # Without a penalty, a second pass mends the rounding of the first.
        for _ in range(1 if len(self.mean.differences) else 2):
            offset = offset + to_coefficients @ (residual @ whitened_mean) / len(stacked)
            residual = y - mean @ offset

        size = np.abs(y) + np.abs(mean) @ np.abs(offset)
        if np.linalg.norm(residual) <= _ROUNDING * np.linalg.norm(size):
            raise DataError(
                f"The fixed effects fit {self.response_name!r} exactly, so no variance is left to "
                "estimate. Use fewer terms, and check that the response is not among them."
            )
        vars(self).update(
            to_coefficients=to_coefficients,
            whitened_mean=whitened_mean,
            offset=offset,
            residual=residual,
        )

    @property
    def has_rows(self) -> bool:
        """Whether `rows` and `data` can be had. A file saved without data has neither."""
        return True

    @property
    def dropped(self) -> Dropped:
        """The rows and the subjects that were left out."""
        return Dropped(self.n_dropped, self.n_subjects_dropped)

    @property
    def n_rows(self) -> int:
        """The number of fitted rows."""
        return len(self.data)

    @property
    def n_subjects(self) -> int:
        """The number of fitted subjects."""
        return len(self.rows.subjects)

    def range_of(self, name: str) -> tuple[float, float]:
        """Return the least and the greatest fitted value of the time or a numeric predictor."""
        values = self.columns[name].read(self.data[name])
        return float(values.min()), float(values.max())

    @cached_property
    def response_branch(self) -> Branch:
        """Where the formula's left side can be inverted. One that cannot be is refused."""
        return learn_branch(self, self.data)

    @property
    def clusters(self) -> Array:
        """Each subject's cluster, numbered from 0. By default each subject is one."""
        name = self.specification.cluster
        rows = self.rows
        if name is None:
            return np.arange(len(rows.subjects))
        return pd.factorize(self.data[name].iloc[rows.position[rows.starts]])[0]

    def on_subjects(self, keep: Array) -> "Design":
        """Return the design of the subjects that a mask marks.

        One learnt afresh would move the knots, the origin of dates and the state of scale() or
        bs(), and its parameters would no longer mean the same.
        """
        if keep.sum() < 2:
            raise DataError("Fewer than two subjects would be left to fit. Leave out fewer.")
        rows = self.rows.take(keep[self.rows.code])
        ones = np.ones((len(rows.y), 1))
        for names, matrix in (
            (self.mean.names, np.vstack([rows.mean, self.mean.scaled_differences()])),
            (self.random_names, rows.random),
            (["", *self.scale.names], np.hstack([ones, rows.scale])),
            (["", *self.noise_scale.names], np.hstack([ones, rows.noise_scale])),
        ):
            lost = list(compress(names, ~independent(matrix)))
            if lost:
                raise DataError(
                    f"Only the subjects left out determine {listed(lost)}. Merge rare levels, use "
                    "fewer knots, or leave out other subjects."
                )
        kept = np.sort(rows.position)
        rows = replace(rows, position=np.searchsorted(kept, rows.position))
        return replace(self, data=self.data.iloc[kept], rows=rows)

    def with_responses(self, y: Array) -> "Design":
        """Return the design with other responses, in its table's order. `data` keeps the old."""
        return replace(self, rows=replace(self.rows, y=y[self.rows.position]))
