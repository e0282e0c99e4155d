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
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.errors import DataError
from hpfr_pm.symbolic import Array

#: The most distinct values with one hash. A number has only a few spellings, as 1, 1.0 and True.
_MOST_ALIKE = 50
#: The largest power of ten in a decimal. As a whole number, 1e999999999 would fill the memory.
_LARGEST_EXPONENT = 400


def write_numbers(array: Any) -> Any:
    """Return nested lists. JSON has no NaN or infinity, so those become text."""
    array = np.asarray(array)
    if array.dtype.kind != "f":
        return array.tolist()
    array = array.astype(float)
    result = array.astype(object)
    not_finite = ~np.isfinite(array)
    result[not_finite] = array[not_finite].astype(str)
    return result.tolist()


def read_numbers(stored: Any, shape: tuple[int, ...] | None = None) -> Array:
    """Invert `write_numbers`, for floats. Without a shape, any flat list will do."""
    array = np.array(stored, dtype=object).astype(float)
    if array.shape != ((array.size,) if shape is None else shape):
        raise ValueError(f"an array has the shape {array.shape}, not {shape or 'that of a list'}")
    return array


def read_finite(stored: Any, shape: tuple[int | None, ...]) -> Array:
    """Do the same for numbers that must be finite. None stands for an axis of any length."""
    array = np.array(stored, dtype=object).astype(float)
    if array.shape == (0,) and len(shape) == 2:  # With no rows, JSON cannot show the width.
        array = array.reshape(0, shape[1] or 0)
    require(array.ndim == len(shape), "an array's shape")
    wanted = zip(shape, array.shape, strict=True)
    require(all(length in (None, found) for length, found in wanted), "an array's shape")
    require(np.isfinite(array).all(), "a number")
    return array


def read_marks(stored: Any, size: int) -> Array:
    """Return a list that must hold true or false for each of `size` things."""
    require(isinstance(stored, list) and len(stored) == size, "a list's length")
    return np.array([read_flag(mark) for mark in stored], dtype=bool)


def read_flag(stored: Any) -> bool:
    """Return a field that must be true or false."""
    require(stored in (False, True), "a true or false field")
    return bool(stored)


def require(condition: Any, what: str) -> None:
    """Refuse a field that `save` cannot have written."""
    if not condition:
        raise ValueError(f"{what} is amiss")


def write_zone(zone: Any) -> str | int | None:
    """Return a time zone's name, or its seconds east of UTC. Any other zone becomes UTC."""
    if zone is None:
        return None
    name = getattr(zone, "key", None) or getattr(zone, "zone", None)  # zoneinfo's, or pytz's
    if name:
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
        in_pandas = pd.Timestamp if value.dtype.kind == "M" else pd.Timedelta
        return write(in_pandas(value))
    if isinstance(value, np.generic):
        value = float(value) if isinstance(value, np.floating) else value.item()
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    if value is None or isinstance(value, bool | int | float | str):
        return value
    for kind, codec in _CODECS.items():
        if isinstance(value, codec.cls):
            return {kind: codec.write(value)}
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
    return float(content) if kind == "float" else _CODECS[kind].read(content)


def read_all(stored: list[Any]) -> list[Any]:
    """Read values that will be looked up, which takes quadratic time if their hashes are equal."""
    found = list(map(read, stored))
    spellings = defaultdict(set)
    for value, item in zip(found, stored, strict=True):
        with suppress(TypeError):
            spellings[hash(value)].add(str(item))
    if max(map(len, spellings.values()), default=0) > _MOST_ALIKE:
        raise ValueError("too many values have one hash")
    return found


def _read_mapping(stored: list[Any]) -> dict[Any, Any]:
    keys = [pair["tuple"][0] for pair in stored]
    items = [pair["tuple"][1] for pair in stored]
    return dict(zip(read_all(keys), map(read, items), strict=True))


def write_all(values: Any) -> list[Any]:
    """Write each of several values."""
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
    if abs(value.adjusted()) > _LARGEST_EXPONENT:
        raise ValueError("a decimal is out of range")
    return value


def _read_array(stored: Any) -> Array:
    items = read(stored)
    # Text stays as objects. At a fixed width, one long entry would set the size of them all.
    objects = np.array(items, dtype=object)
    numeric = all(isinstance(item, int | float) for item in objects.flat)
    return np.array(items) if numeric else objects


class _Codec(NamedTuple):
    """A class that JSON lacks, with the functions that write and read its values."""

    cls: type
    write: Callable[[Any], Any]
    read: Callable[[Any], Any]


#: The codec of each kind of value. A datetime is a date too, so it comes first.
_CODECS = {
    "tuple": _Codec(tuple, write_all, lambda stored: tuple(map(read, stored))),
    "list": _Codec(list, write_all, lambda stored: list(map(read, stored))),
    "array": _Codec(np.ndarray, lambda array: write(array.tolist()), _read_array),
    "set": _Codec(frozenset, write_all, lambda stored: frozenset(read_all(stored))),
    "mapping": _Codec(dict, lambda mapping: write_all(mapping.items()), _read_mapping),
    "bytes": _Codec(bytes, bytes.hex, bytes.fromhex),
    "decimal": _Codec(Decimal, str, _read_decimal),
    "fraction": _Codec(
        Fraction, Fraction.as_integer_ratio, lambda stored: Fraction(*map(int, stored))
    ),
    "uuid": _Codec(uuid.UUID, str, uuid.UUID),
    "datetime": _Codec(dt.datetime, _write_moment, _read_moment),
    "date": _Codec(dt.date, dt.date.isoformat, dt.date.fromisoformat),
    "time": _Codec(dt.time, dt.time.isoformat, dt.time.fromisoformat),
    "duration": _Codec(
        dt.timedelta, _write_duration, lambda stored: pd.Timedelta(np.timedelta64(*stored))
    ),
    "period": _Codec(
        pd.Period,
        lambda period: [period.ordinal, period.freqstr],
        lambda stored: pd.Period(ordinal=stored[0], freq=stored[1]),
    ),
    "interval": _Codec(
        pd.Interval,
        lambda interval: write_all([interval.left, interval.right, interval.closed]),
        lambda stored: pd.Interval(*map(read, stored)),
    ),
}
