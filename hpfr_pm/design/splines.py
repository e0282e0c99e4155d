"""The B-spline basis of the varying coefficients."""

from numbers import Integral

import numpy as np

from hpfr_pm.design.encoder import refuse_wide
from hpfr_pm.errors import DataError, warn
from hpfr_pm.specification import BSpline
from hpfr_pm.symbolic import Array

#: The splines are cubic, as in the paper, wherever there are enough distinct times.
DEGREE = 3
#: By default there is one knot for this many distinct times, so that the curve smooths them.
_TIMES_PER_KNOT = 3
#: The most knots of a default basis, which has no penalty to keep it from following noise.
_MOST_DEFAULT_KNOTS = 12
#: The default number of knots under a penalty, which then decides how smooth the curve is.
PENALISED_KNOTS = 20
#: A time within this share of an interval from a function's end gives that function no support.
_MARGIN = 1e-6
#: The search for a number of knots to advise starts this far above the number that failed.
_MOST_EXTRA_KNOTS = 200


class Basis:
    """A B-spline basis over one column, with its knots in place.

    Attributes
    ----------
    knots : array
        The knots, with the two ends.
    size : int
        The number of functions.
    """

    def __init__(self, time: str, knots: Array, degree: int, penalty: float | str | None) -> None:
        from scipy.interpolate import BSpline as SciPySpline

        self.time = time
        self.knots = knots
        self.degree = degree
        self.penalty = penalty
        self.size = len(knots) + degree - 1
        self._padded = _padded(knots, degree)
        self._spline = SciPySpline.construct_fast(self._padded, np.eye(self.size), degree)

    @classmethod
    def learn(cls, spline: BSpline, time: str, times: Array) -> "Basis":
        """Place the knots on the fitted times."""
        distinct = np.unique(times)
        if len(distinct) < 2:
            raise DataError(f"{time!r} has one value, so there is no curve. Leave varying= out.")
        if spline.knots is None and spline.penalty is None:
            count = np.clip(len(distinct) // _TIMES_PER_KNOT, 2, _MOST_DEFAULT_KNOTS)
            knots = np.quantile(distinct, np.linspace(0, 1, count))
            return cls(time, knots, min(DEGREE, len(distinct) - 1), None)
        knots = _place(spline, distinct[0], distinct[-1])
        if spline.penalty is None and not _supported(knots, distinct):
            raise DataError(_too_many(knots, time, distinct))
        return cls(time, knots, DEGREE, spline.penalty)

    def __call__(self, times: Array) -> Array:
        """Evaluate the functions, (times, size). Past the end knots they go on linearly."""
        inside = np.clip(times, self.knots[0], self.knots[-1])
        values = self._spline(inside)
        beyond = times != inside
        if beyond.any():
            warn(
                f"{beyond.sum()} values of {self.time!r} lie outside the spline's range, "
                f"{self.knots[0]:g} to {self.knots[-1]:g}. The curve goes on linearly there."
            )
            values[beyond] += self._spline(inside[beyond], 1) * (times - inside)[beyond, None]
        return values

    def differences(self) -> Array:
        """Return second differences, (size − 2, size), spaced so that straight lines give 0.

        A straight line's coefficients are its values at the Greville sites, each the mean of
        `degree` neighbouring knots. So the differences are divided by the gaps between those.
        """
        sites = np.convolve(self._padded[1:-1], np.ones(self.degree) / self.degree, "valid")
        gaps = np.diff(sites) / np.diff(self.knots).mean()
        slopes = np.diff(np.eye(self.size), axis=0) / gaps[:, None]
        return np.diff(slopes, axis=0) / np.sqrt((gaps[1:] + gaps[:-1]) / 2)[:, None]


def _place(spline: BSpline, first: float, last: float) -> Array:
    """Return equally spaced knots, or the user's own with the two ends added."""
    knots = PENALISED_KNOTS if spline.knots is None else spline.knots
    if isinstance(knots, Integral):
        refuse_wide(int(knots) + DEGREE - 1, "spline basis")
        return np.linspace(first, last, int(knots))
    given = np.asarray(knots)
    refuse_wide(len(given) + DEGREE - 1, "spline basis")
    return np.unique([given.min(initial=first), *given, given.max(initial=last)])


def _padded(knots: Array, degree: int) -> Array:
    """Repeat each end knot `degree` more times."""
    return knots.take(np.arange(-degree, len(knots) + degree), mode="clip")


def _supported(knots: Array, distinct: Array) -> bool:
    """Tell whether each interval holds data, and each function a time of its own."""
    first_inside = np.searchsorted(distinct, knots[:-1])
    first_beyond = np.searchsorted(distinct, knots[1:], side="right")
    if (first_inside == first_beyond).any():
        return False

    # The Schoenberg–Whitney condition: the basis has full rank if rising times can be found, one
    # where each function is not zero. From the left, each function takes the earliest free time.
    padded = _padded(knots, DEGREE)
    size = len(knots) + DEGREE - 1
    margin = _MARGIN * np.diff(knots).min()
    starts = padded[:size] + margin
    ends = padded[-size:] - margin
    starts[0] = -np.inf
    ends[-1] = np.inf
    order = np.arange(size)
    taken = np.maximum.accumulate(np.searchsorted(distinct, starts) - order) + order
    return bool(taken[-1] < len(distinct) and (distinct[taken] <= ends).all())


def _too_many(knots: Array, time: str, distinct: Array) -> str:
    """Word the refusal of knots that the times cannot support."""
    cure = "The data allow no cubic spline, which needs 2 knots and 4 times. Omit basis="
    for count in range(min(len(distinct), len(knots) + _MOST_EXTRA_KNOTS), 1, -1):
        if _supported(np.linspace(distinct[0], distinct[-1], count), distinct):
            cure = f"The data allow at most {count} equally spaced knots. Use fewer knots"
            break
    return (
        f"{len(knots)} knots make {len(knots) + 2} spline functions, which the {len(distinct)} "
        f"distinct values of {time!r} cannot support: there are too few, or none between two "
        f'knots. {cure}, or use BSpline(penalty="auto").'
    )
