"""Single values and arrays of numbers, to and from JSON."""

import datetime as dt
import math
import uuid
import zoneinfo
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.errors import DataError
from hpfr_pm.symbolic import Array

_MOST_ALIKE = 50  # one number has a few spellings, as 1, 1.0 and True


def write_numbers(array: Any) -> Any:
    """Return nested lists. JSON has no NaN or infinity, so those become text."""
    array = np.asarray(array)
    if array.dtype.kind != "f":
        return array.tolist()
    array = array.astype(float)
    result, odd = array.astype(object), ~np.isfinite(array)
    result[odd] = array[odd].astype(str)
    return result.tolist()


def read_numbers(stored: Any, shape: tuple[int, ...] | None = None) -> Array:
    """Invert `write_numbers`, for floats. Without a shape, any flat list will do."""
    array = np.array(stored, dtype=object).astype(float)
    if array.shape != ((array.size,) if shape is None else shape):
        raise ValueError(f"an array has the shape {array.shape}, not {shape or 'that of a list'}")
    return array


def write_zone(zone: Any) -> str | int | None:
    """Return a time zone's name, or its seconds east of UTC. Any other zone becomes UTC."""
    if zone is None:
        return None
    if name := getattr(zone, "key", None) or getattr(zone, "zone", None):
        return name
    offset = zone.utcoffset(None)
    return 0 if offset is None else int(offset.total_seconds())


def read_zone(stored: str | int | None) -> dt.tzinfo | None:
    """Invert `write_zone`. A name is not left to pandas, which would open any file it points to."""
    if isinstance(stored, str):
        return zoneinfo.ZoneInfo(stored)
    return None if stored is None else dt.timezone(dt.timedelta(seconds=stored))


def write(value: Any) -> Any:
    """Return a value as JSON holds it, or else as ``{kind: content}``."""
    if value is pd.NA or value is pd.NaT:
        return {"missing": "NA" if value is pd.NA else "NaT"}
    if isinstance(value, np.datetime64 | np.timedelta64):
        return write((pd.Timestamp if value.dtype.kind == "M" else pd.Timedelta)(value))
    if isinstance(value, np.generic):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    for kind, (cls, forward, _) in _KINDS.items():
        if isinstance(value, cls):
            return {kind: forward(value)}
    raise DataError(
        f"A file cannot hold {value!r}, a {type(value).__name__}. Convert such ids, labels or "
        "index entries with .astype(str), and fit again."
    )


def read(stored: Any) -> Any:
    """Invert `write`."""
    if isinstance(stored, list):
        raise TypeError("a list stands where one value should")
    if not isinstance(stored, dict):
        return stored
    ((kind, content),) = stored.items()
    if kind == "missing":
        return {"NA": pd.NA, "NaT": pd.NaT}[content]
    return float(content) if kind == "float" else _KINDS[kind][2](content)


def read_all(stored: list[Any]) -> list[Any]:
    """Read values that will be looked up, which takes quadratic time if their hashes are equal."""
    found, spellings = list(map(read, stored)), defaultdict(set)
    for value, item in zip(found, stored, strict=True):
        with suppress(TypeError):
            spellings[hash(value)].add(str(item))
    if max(map(len, spellings.values()), default=0) > _MOST_ALIKE:
        raise ValueError("too many values have one hash")
    return found


def _read_mapping(stored: list[Any]) -> dict[Any, Any]:
    keys, items = ([pair["tuple"][side] for pair in stored] for side in (0, 1))
    return dict(zip(read_all(keys), map(read, items), strict=True))


def _write_all(values: Any) -> list[Any]:
    return [write(value) for value in values]


def _write_moment(value: dt.datetime) -> list[Any]:
    moment = pd.Timestamp(value)
    return [int(moment.asm8.view("i8")), moment.unit, write_zone(moment.tz)]


def _read_moment(stored: list[Any]) -> pd.Timestamp:
    ticks, unit, zone = stored
    moment = pd.Timestamp(np.datetime64(int(ticks), unit))
    return moment if zone is None else moment.tz_localize("UTC").tz_convert(read_zone(zone))


def _write_duration(value: dt.timedelta) -> list[Any]:
    duration = pd.Timedelta(value)
    return [int(duration.asm8.view("i8")), duration.unit]


def _read_decimal(stored: str) -> Decimal:
    value = Decimal(str(stored))
    if abs(value.adjusted()) > 400:  # as a whole number, 1e999999999 would fill the memory
        raise ValueError("a decimal is out of range")
    return value


#: Each kind's class, writer and reader. A datetime is a date too, so it comes first.
_KINDS: dict[str, tuple[type, Callable[[Any], Any], Callable[[Any], Any]]] = {
    "tuple": (tuple, _write_all, lambda c: tuple(map(read, c))),
    "list": (list, _write_all, lambda c: list(map(read, c))),
    "array": (np.ndarray, lambda v: write(v.tolist()), lambda c: _read_array(read(c))),
    "set": (frozenset, _write_all, lambda c: frozenset(read_all(c))),
    "mapping": (dict, lambda v: _write_all(v.items()), _read_mapping),
    "bytes": (bytes, bytes.hex, bytes.fromhex),
    "decimal": (Decimal, str, _read_decimal),
    "fraction": (Fraction, lambda v: v.as_integer_ratio(), lambda c: Fraction(*map(int, c))),
    "uuid": (uuid.UUID, str, uuid.UUID),
    "datetime": (dt.datetime, _write_moment, _read_moment),
    "date": (dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": (dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "duration": (dt.timedelta, _write_duration, lambda c: pd.Timedelta(np.timedelta64(*c))),
    "period": (
        pd.Period,
        lambda v: [v.ordinal, v.freqstr],
        lambda c: pd.Period(ordinal=c[0], freq=c[1]),
    ),
    "interval": (
        pd.Interval,
        lambda v: _write_all([v.left, v.right, v.closed]),
        lambda c: pd.Interval(*map(read, c)),
    ),
}


def _read_array(items: Any) -> Array:
    # As fixed-width text, one long entry would set the size of them all.
    objects = np.array(items, dtype=object)
    numeric = all(isinstance(item, int | float) for item in objects.flat)
    return np.array(items) if numeric else objects
