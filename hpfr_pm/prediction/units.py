"""The units in which a question is asked and answered, and the bounds that hold its answers."""

import numpy as np

from hpfr_pm.design.response_scale import ResponseScale, is_transformed, other_columns
from hpfr_pm.design.table import column_names
from hpfr_pm.errors import DataError, check_flag
from hpfr_pm.prediction.bounded import BoundedLaw
from hpfr_pm.prediction.law import PredictiveLaw
from hpfr_pm.prediction.request import Request
from hpfr_pm.symbolic import Array

#: The targets that are values of the response. The others are differences, and have no bounds.
LEVELS = ("response", "curve", "mean")


class Units:
    """The user's units for a request: the formula's, or with `original` the response column's.

    `original` is None where the user did not say, and must. The last axis of every array follows
    the request's rows.

    Attributes
    ----------
    converted : bool
        Whether the user's units differ from the formula's.
    increasing : bool
        Whether the two rise together.
    """

    def __init__(self, request: Request, original: bool | None) -> None:
        _check_original(request, original)
        design = request.design
        self._request = request
        self.converted = bool(original) and is_transformed(design.response)
        self.increasing = not self.converted or design.response_branch.increasing
        self._declared = design.specification.response_bounds if _has_bounds(request) else None
        self._scale: ResponseScale | None = None
        self._bounds: Array | None = None
        if self._declared is None and not self.converted:
            return
        if is_transformed(design.response):
            table = request.table.iloc[request.rows.position] if other_columns(design) else None
            self._scale = ResponseScale(design, table, request.argument)
            bounds = self._scale.within(self._declared)
        else:
            bounds = self._column_bounds()[:, None]
        self._bounds = np.broadcast_to(bounds, (2, request.size))

    def _column_bounds(self) -> Array:
        low, high = self._declared or (None, None)
        return np.array([-np.inf if low is None else low, np.inf if high is None else high])

    def bounded(self, law: PredictiveLaw) -> PredictiveLaw:
        """Hold a law within the response's bounds, and within what can be converted."""
        return law if self._bounds is None else BoundedLaw(law, self._bounds)

    def from_formula(self, values: Array) -> Array:
        """Turn values on the formula's scale into the user's units, within the bounds."""
        if self.converted:
            assert self._scale is not None
            return np.clip(self._scale.to_original(values), *self._column_bounds())
        return values if self._bounds is None else np.clip(values, *self._bounds)

    def to_formula(self, values: Array, option: str) -> Array:
        """Turn the values of a user's option into the formula's scale. ±∞ stays infinite."""
        if not self.converted:
            return values
        assert self._scale is not None
        found = self._scale.to_formula(values)
        # A row that lacks another column of the left side has no bounds, and no answer.
        complete = ~np.isnan(self._bounds).any(axis=0)  # type: ignore[arg-type]
        outside = np.isfinite(values) & ~np.isfinite(found) & complete
        if outside.any():
            branch = self._scale.branch
            raise DataError(
                f"{option}={values[outside][0]:g} is outside the domain of the left side "
                f"{self._request.design.response_name!r}. Give a value of {branch.column!r} "
                f"between {branch.low:g} and {branch.high:g}, or pass original=False for the "
                "formula's scale."
            )
        return np.where(np.isinf(values), values if self.increasing else -values, found)


def _has_bounds(request: Request) -> bool:
    """Say whether the model's `response_bounds` apply to a request."""
    if request.target not in LEVELS or request.design.specification.response_bounds is None:
        return False
    # The population's mean of y − base, asked for with no base, has no bound that could be stated.
    given = column_names(request.table)
    return request.target != "mean" or all(name in given for name in other_columns(request.design))


def _check_original(request: Request, original: bool | None) -> None:
    """Refuse original units where they have no meaning, and a silence where it is ambiguous."""
    check_flag("original", original)
    design = request.design
    if not is_transformed(design.response):
        return
    if original and request.target not in LEVELS:
        what = "A slope" if request.target == "slope" else "The random term"
        raise DataError(
            f"{what} is always on the scale of the formula's left side, {design.response_name!r}, "
            "and has no value in original units. Leave original=True out."
        )
    if original is None and request.target in LEVELS:
        raise DataError(
            f"The response is {design.response_name!r}, so say which units you mean: original=True "
            "for those of its column, or original=False for the formula's scale."
        )
