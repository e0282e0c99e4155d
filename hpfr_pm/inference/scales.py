"""The scale on which means and contrasts are reported: the formula's, or the response column's.

They are always estimated and tested on the formula's scale. Estimates and limits are then carried
over by a monotone function, which keeps an interval's coverage.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.design.response_scale import ResponseScale, is_transformed, other_columns
from hpfr_pm.errors import DataError
from hpfr_pm.inference.estimands import Estimands
from hpfr_pm.inference.margins import Cases, count
from hpfr_pm.symbolic import Array

#: Under a logarithm, equal steps of the left side give ratios that agree to this share.
_SAME_RATIO = 1e-8


class Scale(NamedTuple):
    """How estimates are reported. The last axis of each array follows the estimands."""

    convert: Callable[[Array], Array] | None = None
    bounds: tuple[float, float] = (-np.inf, np.inf)

    def __call__(self, values: Array) -> Array:
        """Convert values from the formula's scale, and hold them within the bounds."""
        return np.clip(values if self.convert is None else self.convert(values), *self.bounds)


def of_means(design: Design, estimands: Estimands, original: bool) -> Scale:
    """Return the scale of means, which lie within any `response_bounds`."""
    if estimands.cases is None:
        if original and is_transformed(design.response):
            raise DataError(
                "A slope or an area is always on the scale of the formula's left side, "
                f"{design.response_name!r}. Leave original=True out."
            )
        return Scale()
    declared = design.specification.response_bounds
    low, high = declared or (None, None)
    bounds = (-np.inf if low is None else low, np.inf if high is None else high)
    if not is_transformed(design.response):
        return Scale(None, bounds)
    if original:
        return Scale(_response_scale(design, estimands.cases).to_original, bounds)
    if declared is None or other_columns(design):  # a mean of y − base has no bounds of its own
        return Scale()
    ((low,), (high,)) = ResponseScale(design).within(declared)
    return Scale(None, (low, high))


def of_contrasts(design: Design, estimands: Estimands, of: str, original: bool) -> Scale:
    """Return the scale of contrasts. Under a logarithm, a difference becomes a ratio."""
    if not original:
        return Scale()
    if of != "value" or not estimands.sum_to_zero:
        fault = f"of={of!r}" if of != "value" else "a contrast whose weights do not sum to 0"
        raise DataError(
            f"original=True gives ratios of means, and there is none for {fault}. Leave it out, "
            f"for results on the scale of {design.response_name!r}."
        )
    rate = _log_ratio_per_unit(design)
    return Scale(lambda difference: np.exp(rate * difference))


def _response_scale(design: Design, cases: Cases) -> ResponseScale:
    """Invert the left side. Any other column of it is at the cases' values, or at its mean."""
    table = pd.DataFrame(index=range(count(cases) if cases else 1))
    for name in other_columns(design):
        table[name] = cases.get(name, design.columns[name].read(design.data[name]).mean())
    return ResponseScale(design, table, "at")


def _log_ratio_per_unit(design: Design) -> float:
    """Return the log of the ratio that one unit of the left side stands for, in any base."""
    scale = _response_scale(design, {})
    steps = np.linspace(design.rows.y.min(), design.rows.y.max(), 5)
    values = scale.to_original(steps)
    with np.errstate(all="ignore"):
        rates = np.log(values[1:] / values[:-1]) / np.diff(steps)
    if not np.allclose(rates, rates[0], rtol=_SAME_RATIO, atol=0) or not np.isfinite(rates[0]):
        column = scale.branch.column
        raise DataError(
            f"original=True turns contrasts into ratios, which needs a logarithm alone, as in "
            f"np.log({column}) ~ ..., but the left side is {design.response_name!r}. Leave it out, "
            "or see each level in the column's units with means(..., original=True)."
        )
    return float(rates.mean())
