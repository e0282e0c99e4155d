"""The observation model of censored readings: its flags, its checks of them, and its tables."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from hpfr_pm.errors import DataError, listed, warn
from hpfr_pm.observation.base import FittedRows, ReadRows, Shifted, refuse_over
from hpfr_pm.observation.censored.sobol import MOST_CENSORED
from hpfr_pm.symbolic import Array

#: Each flag that a user may write, and the side of the limit on which it puts the value.
_SIDES: dict[Any, int] = {"none": 0, "left": -1, "right": 1, "0": 0, "-1": -1, "1": 1}
_SIDES |= {side: side for side in (0, -1, 1)}
#: A side looks mistaken if this share of a subject's exact values lie beyond its limits.
_MOSTLY = 0.9
#: That share is trusted only if it rests on this many censored rows.
_FEWEST_LIMITS = 3


def _spelt(flag: Any) -> Any:
    return flag.strip().casefold() if isinstance(flag, str) else flag


def _values_beyond_limits(rows: ReadRows, side: int) -> str | None:
    """Name the exact values that lie where the censored ones of a side should, if nearly all do.

    Limits may differ by subject, so they are also compared within subjects.
    """
    exact = rows.side == 0
    censored = rows.side == side
    outward = side * rows.y
    if not censored.any() or exact.sum() < 2:
        return None
    if outward[censored].max() <= outward[exact].min():
        return "every exact value"

    n_limits = 0
    n_pairs = 0
    n_beyond = 0
    for subject in np.unique(rows.code[censored]):
        span = slice(rows.starts[subject], rows.starts[subject] + rows.counts[subject])
        beyond = outward[span][censored[span], None] <= outward[span][exact[span]]
        if beyond.size:
            n_limits += len(beyond)
            n_pairs += beyond.size
            n_beyond += int(beyond.sum())
    if n_limits >= _FEWEST_LIMITS and n_beyond >= _MOSTLY * n_pairs:
        return "every exact value of the same subject, or nearly"
    return None


@dataclass(frozen=True)
class Censored(Shifted):
    """Where the column `flag` says so, the response is a limit that the value lies beyond."""

    flag: str

    name = "censored"

    def first_shift(self, rows: ReadRows, residual: Array) -> Array:
        """Put each value some way beyond its limit. Tied limits would pass for having no noise."""
        beyond = np.abs(np.random.default_rng(0).standard_normal(len(residual)))
        return -rows.side * beyond * np.std(residual) / 2

    def refuse(self, what: str, cure: str) -> None:
        raise DataError(f"{what} does not work with censored=. {cure}")

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.flag,)

    def sides(self, frame: pd.DataFrame) -> Array:
        if self.flag not in frame:  # These rows were read without their responses.
            return super().sides(frame)
        code, found = pd.factorize(frame[self.flag])
        if any(types.is_bool(flag) for flag in found.tolist()):
            raise DataError(
                f"{self.flag!r} holds True and False, which do not say on which side a row is "
                f"censored. For values below a limit, write data[{self.flag!r}] = "
                f'np.where(data[{self.flag!r}], "left", "none").'
            )
        unknown = [flag for flag in found.tolist() if _spelt(flag) not in _SIDES]
        if unknown:
            raise DataError(
                f'{self.flag!r} has the flag {listed(unknown, 3)}. Use "none" for an exact value, '
                '"left" for one below its limit and "right" for one above; or 0, -1 and 1.'
            )
        return np.array([_SIDES[_spelt(flag)] for flag in found.tolist()], dtype=int)[code]

    def check_missing(self, flags: pd.Series, response: str, argument: str) -> None:
        """Refuse a censored row with no limit. To drop it as missing would cut off one tail."""
        lost = [label for label, flag in flags.items() if _SIDES.get(_spelt(flag))]
        if lost:
            raise DataError(
                f"Row {listed(lost, 3)} of `{argument}` is censored, but has no limit: "
                f"{response!r} is missing there. Put the limit in {response!r}."
            )

    def check_size(self, rows: ReadRows) -> None:
        censored = np.bincount(rows.code, rows.side != 0, len(rows.counts))
        refuse_over(rows.subjects, censored, MOST_CENSORED, "censored rows")
        super().check_size(rows)

    def check_mean(self, rows: ReadRows, uninformed: Callable[[Array], list[str]]) -> None:
        """Refuse a table in which the mean could run off beyond the limits."""
        exact = rows.side == 0
        if exact.all():
            return
        if not exact.any():
            raise DataError(
                f"Every row is censored, by {self.flag!r}, so nothing fixes the response's level "
                'or spread. Check the flags: an exact row has "none" or 0.'
            )
        terms = uninformed(exact)
        if terms:
            raise DataError(
                f"Only censored rows inform {listed(terms)}, so its estimate can run off to "
                "infinity. Merge that level with another, use fewer terms or knots, or drop those "
                "rows."
            )

    def audit(self, rows: ReadRows) -> None:
        """Warn where the limits of one side lie at the other end of the exact values."""
        for side, word, end in ((-1, "left", "above"), (1, "right", "below")):
            compared = _values_beyond_limits(rows, side)
            if compared:
                warn(
                    f"{self.flag!r} marks rows as censored on the {word}, but their limits are "
                    f'{end} {compared}. Check the side: "left" or -1 is below a limit, and '
                    '"right" or 1 above it, on the scale of the formula\'s left-hand side.'
                )

    def facts(self, rows: ReadRows) -> dict[str, str]:
        left = np.sum(rows.side == -1)
        right = np.sum(rows.side == 1)
        return {"Censored": f"{left} left, {right} right ({self.flag})"}

    def reading_columns(self, fitted: FittedRows) -> dict[str, Array]:
        rows = fitted.rows
        return {"expected": np.where(rows.side == 0, rows.y, rows.y - fitted.shift)}
