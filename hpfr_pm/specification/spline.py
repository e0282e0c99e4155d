"""The user's choice of a spline basis."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np

from hpfr_pm.errors import DataError, check_count
from hpfr_pm.parameter import fixed_value


@dataclass(frozen=True)
class BSpline:
    """A cubic B-spline basis for the varying coefficients β(t).

    Parameters
    ----------
    knots : int or sequence of float, optional
        A count of equally spaced knots that includes both ends (18 gives 20 functions), or their
        positions. Where positions do not span the data, the first and last time are added.
        The default is a knot for every three distinct times, from 2 to 12, at their quantiles;
        with a penalty it is 20, equally spaced.
    penalty : "auto" or float, optional
        Penalise each curve's second differences. ``"auto"`` estimates each curve's strength by
        marginal likelihood. A number λ subtracts λ/2 times the sum of squares from the
        log-likelihood.
    """

    knots: int | Sequence[float] | None = None
    _: KW_ONLY
    penalty: Literal["auto"] | float | None = None

    def __post_init__(self) -> None:
        knots: Any = self.knots
        if np.ndim(knots) == 1:
            values = np.asarray(knots)
            if values.dtype.kind not in "iuf" or not np.isfinite(values).all():
                raise DataError("Knot positions must be finite numbers; for dates, give days.")
            object.__setattr__(self, "knots", tuple(np.unique(values).astype(float).tolist()))
        elif knots is not None:
            check_count("knots", knots, 2)
            object.__setattr__(self, "knots", int(knots))
        if self.penalty is not None and self.penalty != "auto":
            if isinstance(self.penalty, str | bool):
                raise DataError(f'penalty={self.penalty!r} must be "auto", a number or None.')
            object.__setattr__(self, "penalty", fixed_value("penalty", self.penalty))
