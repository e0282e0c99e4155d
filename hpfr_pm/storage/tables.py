"""A table, with its index and its column types, to and from JSON."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from hpfr_pm.storage import values
from hpfr_pm.storage.budget import CALL, Budget

_INTEGERS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
#: NumPy's types, whose values are written as numbers.
_PLAIN = {"bool", "float16", "float32", "float64", *_INTEGERS}
#: pandas' types that can hold pd.NA.
_NULLABLE = {"boolean", "Float32", "Float64"} | {
    name.title().replace("Uint", "UInt") for name in _INTEGERS
}
#: The units in which dates and durations are counted.
_UNITS = ("s", "ms", "us", "ns")
#: To read and check one column takes about as long as this many calls.
_CALLS_A_COLUMN = 5


def write(table: pd.DataFrame) -> dict[str, Any]:
    """Describe a table whose column names are text."""
    index = table.index
    return {
        "rows": len(table),
        "index": [
            {"name": values.write(name)} | _write(index.get_level_values(level).array)
            for level, name in enumerate(index.names)
        ],
        "multi_index": isinstance(index, pd.MultiIndex),
        "columns": [{"name": name} | _write(table[name].array) for name in table],
    }


def read(stored: dict[str, Any], budget: Budget) -> pd.DataFrame:
    """Invert `write`."""
    spend_on_names([*stored["index"], *stored["columns"]], budget)
    levels = [_index(_read(level), values.read(level["name"])) for level in stored["index"]]
    columns = {str(column["name"]): _read(column) for column in stored["columns"]}
    if any(len(column) != stored["rows"] for column in [*levels, *columns.values()]):
        raise ValueError("the table's columns differ in length")
    index = pd.MultiIndex.from_arrays(levels) if stored["multi_index"] else levels[0]
    arrays = {name: column.array for name, column in columns.items()}
    return pd.DataFrame(
        {name: pd.Series(array, dtype=columns[name].dtype) for name, array in arrays.items()}
    ).set_axis(index)


def spend_on_names(columns: list[dict[str, Any]], budget: Budget) -> None:
    """Count the work on each column. To find the nearest to a misspelt name is quadratic."""
    for column in columns:
        cells = _CALLS_A_COLUMN * CALL + len(str(column["name"])) ** 2
        budget.spend(cells, "its columns", rigid=True)


def _index(column: pd.Series, name: Any = None) -> pd.Index:
    return pd.Index(column.array, dtype=column.dtype, tupleize_cols=False).set_names([name])


def _write(array: Any) -> dict[str, Any]:
    dtype = array.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        levels = {"levels": _write(dtype.categories.array), "ordered": bool(dtype.ordered)}
        return {"type": "category", **levels, "values": array.codes.tolist()}
    if isinstance(dtype, pd.ArrowDtype):
        return _write_arrow(array)
    if isinstance(dtype, pd.SparseDtype):
        return _write(pd.array(array.to_dense(), dtype=dtype.subtype))
    if dtype.kind in "mM":
        kind = "datetime" if dtype.kind == "M" else "duration"
        zone = {"zone": values.write_zone(array.tz)} if dtype.kind == "M" else {}
        return {"type": kind, "unit": array.unit, **zone, "values": array.asi8.tolist()}
    if isinstance(dtype, pd.StringDtype):
        kind = "string" if dtype.na_value is pd.NA else "str"
        return {"type": kind, "values": array.to_numpy(object, na_value=None).tolist()}
    if dtype.name in _PLAIN:
        return {"type": dtype.name, "values": values.write_numbers(array.to_numpy())}
    kind = dtype.name if dtype.name in _NULLABLE else "object"
    if isinstance(dtype, pd.PeriodDtype | pd.IntervalDtype):
        kind = "period" if isinstance(dtype, pd.PeriodDtype) else "interval"
    return {"type": kind, "values": values.write_all(array)}


def _write_arrow(array: Any) -> dict[str, Any]:
    import pyarrow as pa

    kind = array.dtype.pyarrow_dtype
    if pa.types.is_dictionary(kind):
        return _write(pd.Categorical(list(array)))
    return {"type": "arrow", "arrow": str(kind), "values": values.write_all(array)}


def _read(stored: dict[str, Any]) -> pd.Series:
    kind, items = stored["type"], stored["values"]
    if not isinstance(items, list):
        raise TypeError("a column's values are not a list")
    if kind == "category":
        levels = _index(_read(stored["levels"]))
        return pd.Series(pd.Categorical.from_codes(_integers(items), levels, stored["ordered"]))
    if kind in ("datetime", "duration"):
        values.require(stored["unit"] in _UNITS, "a unit of time")
        dtype = "datetime64" if kind == "datetime" else "timedelta64"
        column = pd.Series(_integers(items).view(f"{dtype}[{stored['unit']}]"))
        if stored.get("zone") is None:
            return column
        return column.dt.tz_localize("UTC").dt.tz_convert(values.read_zone(stored["zone"]))
    if kind in _PLAIN:
        return pd.Series(np.array(items, dtype=object).astype(kind))
    objects = pd.Series(np.fromiter(values.read_all(items), object, len(items)), dtype=object)
    if kind in _NULLABLE or kind == "string":
        return objects.astype(kind)
    if kind in ("str", "period", "interval"):
        return objects.infer_objects()  # so that text has each pandas version's own type
    if kind == "arrow":
        return _as_arrow(objects, stored["arrow"])
    if kind != "object":
        raise ValueError(f"a column has the unknown type {kind!r}")
    return objects


def _integers(items: list[Any]) -> np.ndarray:
    return np.array(items, dtype=object).astype(np.int64)


def _as_arrow(objects: pd.Series, name: str) -> pd.Series:
    """Restore an Arrow type where PyArrow is there and knows the name. The values stand anyway."""
    try:
        import pyarrow as pa

        zone = getattr(objects.dropna().iloc[0], "tzinfo", None)
        if name.startswith("timestamp[") and zone is not None:
            kind = pa.timestamp(name.removeprefix("timestamp[").partition(",")[0], zone)
        else:
            kind = pa.type_for_alias(name)
        return objects.astype(pd.ArrowDtype(kind))
    except (ImportError, IndexError, ValueError):
        plain = objects.infer_objects()
        return plain if types.is_numeric_dtype(plain) else objects
