"""Lagging a column by time within subject."""

from collections.abc import Mapping
from numbers import Real
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd
from pandas.api import types

from hpfr_pm.design import table as tables
from hpfr_pm.design.columns import Column, learn, present
from hpfr_pm.errors import DataError
from hpfr_pm.symbolic import Array


def lag(data: Any, column: str, by: Any = 1, *, subject: str, time: str, tolerance: Any = 0) -> Any:
    """Return the value that a column had, in the same subject, a given time earlier.

    It goes by the time's value, not by the row, so a missed visit gives a gap.

    Parameters
    ----------
    data : data frame
        A long table, pandas or Polars, in any order.
    column : str
        The column to lag.
    by : float, timedelta or pandas.DateOffset
        How far back, in the time's units. For dates a number counts days, and for periods it
        counts periods. A negative lag looks ahead.
    subject, time : str
        The columns of ids and of times.
    tolerance : float or timedelta
        For irregular visits: take the nearest one within this of the wanted time.

    Returns
    -------
    Series
        Of the table's own library, in its order. It is missing where there is no such visit.
    """
    table = tables.as_frame(data, (column, subject, time))
    values, ids, times = (tables.column(table, name) for name in (column, subject, time))
    now, wanted, reach = _clock(times, time, by, tolerance)
    code = pd.factorize(Column(subject, "label").read(ids))[0]
    visits = pd.DataFrame({"code": code, "at": now, "row": np.arange(len(table))})
    visits = visits[(code >= 0) & ~np.isnan(now)]
    # Of the rows at one time, one that holds a value speaks for the visit.
    held = visits[present(values)[visits["row"]]]
    held = held.assign(value=pd.factorize(values)[0][held["row"]])
    held = held.drop_duplicates(["code", "at", "value"])
    if (clash := held["row"][held.duplicated(["code", "at"])]).size:
        row = clash.iloc[0]
        raise DataError(
            f"{subject} {ids.iloc[row]} has different values of {column!r} at {time} "
            f"{times.iloc[row]}, so the lag is ambiguous. Keep one value a visit."
        )
    asked = visits.assign(at=wanted[visits["row"]]).sort_values("at")
    found = pd.merge_asof(
        asked,
        held.sort_values("at").rename(columns={"row": "source"}),
        on="at",
        by="code",
        direction="nearest",
        tolerance=reach,
    )
    source = np.full(len(table), -1)
    source[found["row"]] = found["source"].fillna(-1)
    if not isinstance(data, pd.DataFrame | Mapping):
        frame = nw.from_native(data, eager_only=True)
        gaps = np.flatnonzero(source < 0).tolist()
        taken = frame[column][np.maximum(source, 0).tolist()]
        return (taken.scatter(gaps, [None] * len(gaps)) if gaps else taken).to_native()
    return pd.Series(values.array.take(source, allow_fill=True), table.index, name=column)


def _clock(times: pd.Series, name: str, by: Any, tolerance: Any) -> tuple[Array, Array, float]:
    """Return each row's time and wanted time as numbers, and how far a match may be."""
    if isinstance(times.dtype, pd.PeriodDtype) and isinstance(by, Real):
        times = pd.Series(np.where(times.isna(), np.nan, times.array.asi8))
    reading = learn(name, times, "time")
    now, reach = reading.read(times), _length("tolerance", tolerance, reading)
    if isinstance(by, pd.DateOffset) and types.is_datetime64_any_dtype(times.dtype):
        wanted = reading.read(times - by)
        least = np.nanmin(np.abs(now - wanted), initial=np.inf)
    else:
        step = _length("by", by, reading)
        wanted, least = now - step, abs(step)
    if reach < 0 or (reach and reach >= least):
        raise DataError(f"tolerance={tolerance!r} must be from 0 to less than the lag itself.")
    # Rounding must not hide a visit: 0.3 − 0.1 is not 0.2.
    precision = 1e-7 if str(times.dtype).lower() in ("float32", "float[pyarrow]") else 1e-15
    return now, wanted, float(reach + 8 * precision * np.nanmax(np.abs(now), initial=1e-300))


def _length(option: str, value: Any, reading: Column) -> float:
    number = types.is_number(value) and not isinstance(value, np.timedelta64)
    if number and np.isfinite(value):
        return float(value)
    if reading.origin is not None and not number and not pd.isna(value):
        try:
            return pd.Timedelta(value) / pd.Timedelta(days=1)
        except (TypeError, ValueError):
            pass
    raise DataError(
        f"{option}={value!r} must be a number in the units of {reading.name!r}. For dates, give "
        "days, a pd.Timedelta or, as the lag of a datetime64 column, a pd.DateOffset."
    )
