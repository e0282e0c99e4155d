"""The few statistics of a table's rows that set its parameters' units and ranges."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from hpfr_pm.design.design import Design
from hpfr_pm.design.rank import whitener
from hpfr_pm.design.rows import Rows
from hpfr_pm.likelihood.existence import least_noise, least_nu
from hpfr_pm.symbolic import Array

#: Two values of a column that differ by less than this share of its range are the same value.
_SAME_VALUE = 1e-9


class Spacing(NamedTuple):
    """How a kernel column is spread within subjects."""

    least: float  # the smallest gap between two values
    gap: float  # the median gap
    span: float  # the largest range


@dataclass(frozen=True)
class RowStatistics:
    """All that `ParameterSpace` takes from the rows, so that it can be rebuilt without them.

    Attributes
    ----------
    typical_weight : float or None
        The geometric mean of `weights`, if the model has them.
    to_effects : array
        T, such that the graph sees the random effects' columns as W T. For correlated effects
        these are orthonormal, so that the Cholesky factor is well conditioned. Then B = T B̃ T′.
    spacing : dict
        The `Spacing` of each numeric column of the kernel.
    least_noise, least_nu : float
        The bounds of `existence.py`, which keep the likelihood finite.
    """

    typical_weight: float | None
    to_effects: Array
    spacing: dict[str, Spacing]
    least_noise: float
    least_nu: float

    @classmethod
    def of(cls, design: Design) -> "RowStatistics":
        """Measure a design's rows."""
        rows = design.rows
        correlated = has_correlated_effects(design)
        spacing = {
            name: _spacing(rows.kernel[:, index], rows)
            for index, name in enumerate(design.kernel_columns)
            if design.kernel and name not in design.kernel.labels
        }
        return cls(
            typical_weight=float(np.exp(np.log(rows.weight).mean())) if rows.weight.size else None,
            to_effects=whitener(rows.random) if correlated else np.eye(len(design.random_names)),
            spacing=spacing,
            least_noise=least_noise(design),
            least_nu=least_nu(design),
        )


def has_correlated_effects(design: Design) -> bool:
    """Tell whether the random effects have a full covariance, of more than one term."""
    return design.specification.random_cov == "full" and len(design.random_names) > 1


def _spacing(values: Array, rows: Rows) -> Spacing:
    ranges = np.maximum.reduceat(values, rows.starts) - np.minimum.reduceat(values, rows.starts)
    span = float(ranges.max())
    if span == 0:
        # No subject has two values, so the range between subjects is the only length there is.
        between = float(np.ptp(values)) or 1.0
        return Spacing(between, between, between)
    same_subject = np.diff(rows.code) == 0
    gaps = np.diff(values)[same_subject]
    if (gaps < 0).any():
        gaps = np.diff(values[np.lexsort([values, rows.code])])[same_subject]
    gaps = gaps[gaps > _SAME_VALUE * span]
    return Spacing(float(gaps.min()), float(np.median(gaps)), span)
