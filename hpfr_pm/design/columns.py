"""How each used column is read. Learnt from the fitted table, and applied to every later one."""

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from pandas.api import types

from hpfr_pm.design.decoding import decode, decode_numbers, narrow_type
from hpfr_pm.design.table import spelling, warn_of_twins
from hpfr_pm.design.text import refuse_measurements, refuse_text
from hpfr_pm.errors import DataError, listed
from hpfr_pm.symbolic import Array

#: What the model uses a column for. A "covariate" may be numbers or a factor, and a "category" is
#: one that stands in C(). A "label" is only compared with others, as ids are.
Role = Literal["response", "time", "number", "covariate", "category", "label"]
#: What a column holds. A "flag" is True or False.
ColumnKind = Literal["number", "flag", "factor", "label", "date", "duration"]
#: The roles in which a column is read as numbers, whatever its type.
NUMERIC_ROLES = ("response", "time", "number")
#: pandas' names for the contents of a column of numbers.
_NUMERIC_CONTENTS = ("integer", "floating", "mixed-integer-float", "decimal", "complex")
#: Dates and durations are counted in this unit.
_DAY = pd.Timedelta(days=1)


@dataclass(frozen=True)
class Column:
    """How one column is read.

    Attributes
    ----------
    levels : tuple
        A factor's fitted levels, in order.
    origin : Timestamp, Timedelta or None
        The value from which dates or durations are counted in days.
    ranking : tuple
        All the categories of an ordered factor, fitted or not, from the lowest to the highest.
    narrow : str or None
        The fitted column's type, if that was float32 or float16.
    verbatim : bool
        Whether values are taken as they stand, and not through `decoding`. Ids are, so that
        results have the caller's own. So are the columns of a fit that an earlier release saved.
    is_response : bool
        A response is compared with no typed value, so it keeps every digit of a narrow float.
    """

    name: str
    kind: ColumnKind
    levels: tuple[Any, ...] = ()
    origin: Any = None
    ranking: tuple[Any, ...] = ()
    narrow: str | None = None
    verbatim: bool = False
    is_response: bool = False

    def read(self, values: pd.Series) -> Any:
        """Return floats, or objects for factors and labels. Missing values are NaN or None."""
        narrow = None if self.is_response else narrow_type(values) or self.narrow
        if self.kind in ("factor", "label"):
            return _labels(values, self.verbatim, narrow)
        if self.kind in ("date", "duration") and values.notna().any():
            return self._days(values)
        if _temporal(values) is not None and values.notna().any():
            raise DataError(f"{self.name!r} holds dates here, but numbers in the fit. Convert it.")
        numbers = _numbers(self.name, values)
        if np.isinf(numbers).any():
            row = listed(values.index[np.isinf(numbers)], 3)
            raise DataError(f"{self.name!r} is infinite in row {row}. Mend it, or set it to NaN.")
        return numbers if self.verbatim else decode_numbers(numbers, narrow)

    def finish(self, values: Array) -> Any:
        """Give the complete rows of `read` the type that formulas need."""
        if self.kind == "factor":
            codes = pd.Index(self.levels, dtype=object).get_indexer(pd.Index(values, dtype=object))
            if (codes < 0).any():
                raise DataError(
                    f"{self.name!r} has the level {listed(pd.unique(values[codes < 0]))}, which "
                    f"the fit did not see. Use one of {listed(self.levels, 12)}."
                )
            levels = pd.Index(list(self.levels))
            return pd.Categorical.from_codes(codes, categories=levels, ordered=bool(self.ranking))
        if self.kind == "flag":
            if not np.isin(values, (0, 1)).all():
                raise DataError(f"{self.name!r} was True or False in the fit. Use those values.")
            return values.astype(bool)
        return values

    def for_comparison(self, values: pd.Series) -> pd.Series:
        """Give the values of `finish` the type in which pandas compares the user's own column."""
        if self.ranking:
            return values.cat.set_categories(list(self.ranking))
        if self.narrow and self.kind == "number":
            return values.astype(self.narrow)
        return values

    def restore(self, numbers: Array) -> Any:
        """Turn days back into the dates or durations that the user gave."""
        if self.origin is None:
            return numbers
        return self.origin + pd.to_timedelta(numbers, unit="D")

    def _days(self, values: pd.Series) -> Array:
        moments = _temporal(values)
        if moments is None or types.is_timedelta64_dtype(moments) != (self.kind == "duration"):
            convert = "pd.to_datetime" if self.kind == "date" else "pd.to_timedelta"
            raise DataError(f"{self.name!r} held {self.kind}s in the fit. Convert it by {convert}.")
        if self.kind == "date" and (moments.dt.tz is None) != (self.origin.tz is None):
            raise DataError(
                f"{self.name!r} has a time zone in one table and none in the other. "
                "Make them agree with .dt.tz_localize()."
            )
        return ((moments - self.origin) / _DAY).to_numpy(float, na_value=np.nan)


def learn(name: str, values: pd.Series, role: Role, verbatim: bool = False) -> Column:
    """Decide how to read a column, from the rows that will be fitted."""
    if role == "response":
        return Column(name, "number", verbatim=verbatim, is_response=True)
    narrow = None if verbatim else narrow_type(values)
    numeric = Column(name, "number", narrow=narrow, verbatim=verbatim)
    if role == "label":
        return replace(numeric, kind="label")

    moments = _temporal(values)
    if moments is not None and types.is_timedelta64_dtype(moments):
        origin = moments.min() if role == "time" else pd.Timedelta(0)
        return replace(numeric, kind="duration", origin=origin)
    if moments is not None:
        return replace(numeric, kind="date", origin=moments.min())
    if role in NUMERIC_ROLES:
        return numeric

    ranking = []
    if isinstance(values.dtype, pd.CategoricalDtype):
        used = values.cat.remove_unused_categories()
        levels = _distinct(used.cat.categories, verbatim, narrow)
        if values.cat.ordered and not verbatim:
            ranking = _distinct(values.cat.categories, verbatim, narrow)
    else:
        contents = types.infer_dtype(values, skipna=True)
        if contents == "boolean":
            return replace(numeric, kind="flag")
        if contents in _NUMERIC_CONTENTS:
            return numeric  # Whole numbers become floats too, which cannot overflow in a formula.
        levels = in_order(_distinct(values, verbatim, narrow))
        if role == "covariate":
            refuse_measurements(name, levels)
    warn_of_twins(name, levels)
    return replace(numeric, kind="factor", levels=tuple(levels), ranking=tuple(ranking))


def present(values: pd.Series, verbatim: bool = False) -> Array:
    """Mark the entries that hold a value. Blank text holds none."""
    if types.is_numeric_dtype(values.dtype):
        return ~np.isnan(values.to_numpy(complex, na_value=np.nan))
    if values.dtype.kind in "mM":
        return values.notna().to_numpy()
    return ~pd.isna(_labels(values, verbatim))


def in_order(labels: Any) -> list[Any]:
    """Sort labels, as text where they are of mixed types."""
    try:
        return sorted(labels)
    except TypeError:
        return sorted(labels, key=repr)


def _labels(values: pd.Series, verbatim: bool, narrow: str | None = None) -> Array:
    """Return the entries as objects, with None for those that are missing or blank."""
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu":  # None can be missing.
        return values.to_numpy(object)
    try:
        codes, distinct = pd.factorize(values)
    except TypeError as error:
        raise DataError(
            f"{values.name!r} holds lists or the like. Give one value a row."
        ) from error
    # A missing entry has the code −1, and so takes the spare None at the end.
    labels = np.full(len(distinct) + 1, None, dtype=object)
    for index, given in enumerate(distinct.tolist()):
        label = given if verbatim else decode(given, narrow)
        if not isinstance(label, str) or label.strip():
            labels[index] = label
    return labels[codes]


def _distinct(values: pd.Series | pd.Index, verbatim: bool, narrow: str | None) -> list[Any]:
    """List the labels that occur, in the order in which they first do."""
    labels = pd.unique(_labels(pd.Series(values), verbatim, narrow))
    return [label for label in labels if label is not None]


def _temporal(values: pd.Series) -> pd.Series | None:
    """Return dates or durations in pandas' own types, and None for anything else."""
    if types.is_numeric_dtype(values.dtype):
        return None
    if isinstance(values.dtype, pd.PeriodDtype):
        return values.dt.to_timestamp()
    if values.dtype.kind in "mM" and not isinstance(values.dtype, pd.ArrowDtype):
        return values
    objects = values.astype(object)
    contents = types.infer_dtype(objects.dropna())
    if contents in ("date", "datetime", "datetime64"):
        has_zone = getattr(objects.dropna().iloc[0], "tzinfo", None) is not None
        return pd.to_datetime(objects, utc=has_zone)
    if contents in ("timedelta", "timedelta64"):
        return pd.to_timedelta(objects)
    return None


def _numbers(name: str, values: pd.Series) -> Array:
    """Return a column as floats, parsing any text in it."""
    if types.is_complex_dtype(values.dtype):
        raise DataError(f"{name!r} holds complex numbers. Take their real part.")
    if types.is_numeric_dtype(values.dtype):
        return values.to_numpy(float, na_value=np.nan, copy=True)
    labels = _labels(values, verbatim=False)
    parsed = {label: spelling(label) for label in pd.unique(labels)}
    parsed |= {None: np.nan, False: 0.0, True: 1.0}
    unread = [label for label, number in parsed.items() if isinstance(number, str)]
    if unread:
        refuse_text(name, unread)
    return np.array([parsed[label] for label in labels], dtype=float)
