"""Reading the column that marks censored rows, and checking that the rest can carry a fit."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from hpfr_pm.design.columns import present
from hpfr_pm.design.mean import MeanDesign
from hpfr_pm.design.rank import independent
from hpfr_pm.design.rows import Rows
from hpfr_pm.design.table import column
from hpfr_pm.errors import DataError, listed, warn
from hpfr_pm.observation.orthant import MOST_CENSORED
from hpfr_pm.symbolic import Array

#: The most rows of a subject whose readings may be outlying or censored. Its matrices are dense,
#: and each step of a fit takes seconds at this size.
MOST_ROWS = 2000
_SIDES: dict[Any, int] = {"none": 0, "left": -1, "right": 1, "0": 0, "-1": -1, "1": 1}
_SIDES |= {side: side for side in (0, -1, 1)}


def _spelt(flag: Any) -> Any:
    return flag.strip().casefold() if isinstance(flag, str) else flag


def read_sides(values: pd.Series) -> Array:
    """Return −1 for a row censored on the left, 1 for one on the right, and 0 for an exact one."""
    name, (code, found) = values.name, pd.factorize(values)
    if any(types.is_bool(flag) for flag in found.tolist()):
        raise DataError(
            f"{name!r} holds True and False, which do not say on which side a row is censored. For "
            f"values below a limit, write data[{name!r}] = "
            f'np.where(data[{name!r}], "left", "none").'
        )
    flags = [_spelt(flag) for flag in found.tolist()]
    if unknown := [given for given, flag in zip(found, flags, strict=True) if flag not in _SIDES]:
        raise DataError(
            f'{name!r} has the flag {listed(unknown, 3)}. Use "none" for an exact value, "left" '
            'for one below its limit and "right" for one above; or 0, -1 and 1.'
        )
    return np.array([_SIDES[flag] for flag in flags], dtype=int)[code]


def refuse_limitless(
    table: pd.DataFrame, flag: str | None, response: Iterable[str], argument: str
) -> None:
    """Refuse a censored row with no response. To drop it as missing would cut off one tail."""
    if flag is None:
        return
    for name in response:
        flags = column(table, flag, argument)[~present(column(table, name, argument))]
        if lost := [label for label, value in flags.items() if _SIDES.get(_spelt(value))]:
            raise DataError(
                f"Row {listed(lost, 3)} of `{argument}` is censored, but has no limit: {name!r} is "
                f"missing there. Put the limit in {name!r}."
            )


def refuse_large(rows: Rows) -> None:
    """Refuse a subject with too many rows, or censored rows, before anything is allocated."""
    hidden = np.bincount(rows.code, rows.side != 0, len(rows.counts))
    for counts, most, kind in ((hidden, MOST_CENSORED, "censored "), (rows.counts, MOST_ROWS, "")):
        if counts.max(initial=0) > most:
            raise DataError(
                f"Subject {rows.subjects.tolist()[counts.argmax()]!r} has {counts.max():,.0f} "
                f"{kind}rows; with noise= or censored= the limit is {most:,} a subject. Thin its "
                "rows by a rule that does not look at their values."
            )


def refuse_uninformed(name: str | None, mean: MeanDesign, rows: Rows) -> None:
    """Refuse a table in which the mean could run off beyond the limits."""
    exact = rows.side == 0
    if exact.all():
        return
    if not exact.any():
        raise DataError(
            f"Every row is censored, by {name!r}, so nothing fixes the response's level or spread. "
            'Check the flags: an exact row has "none" or 0.'
        )
    informed = independent(np.vstack([rows.mean[exact], mean.scaled_differences()]))
    if not informed.all():
        raise DataError(
            f"Only censored rows inform {listed(np.array(mean.names)[~informed])}, so its estimate "
            "can run off to infinity. Merge that level with another, use fewer terms or knots, or "
            "drop those rows."
        )


def warn_of_wrong_side(name: str | None, rows: Rows) -> None:
    """Warn where the limits of one side all lie at the other end of the exact values."""
    exact = rows.y[rows.side == 0]
    for side, word, end in ((-1, "left", "above"), (1, "right", "below")):
        limits = side * rows.y[rows.side == side]
        if len(limits) and len(exact) > 1 and limits.max() <= np.min(side * exact):
            warn(
                f"{name!r} marks rows as censored on the {word}, but their limits are {end} every "
                'exact value. Check the side: "left" or -1 is below a limit, and "right" or 1 '
                "above it, on the scale of the formula's left-hand side."
            )
