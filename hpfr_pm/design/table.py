"""Where a table comes in: any data frame becomes pandas, and its needed columns are found."""

import unicodedata
from collections.abc import Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from hpfr_pm.errors import ColumnError, DataError, listed, nearest, warn
from hpfr_pm.symbolic import Array


def as_frame(data: Any, argument: str = "data") -> pd.DataFrame:
    """Return a pandas view of any eager data frame, or of a mapping of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(data, index=[0] if all(map(np.isscalar, data.values())) else None)
        except ValueError as error:
            raise DataError(f"`{argument}` is not a table: {error}.") from error
    frame = nw.from_native(data, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return pd.DataFrame({name: _from_narwhals(frame[name]) for name in frame.columns})
    cure = "Pass a long table, with a row a measurement, as a pandas or Polars data frame."
    if isinstance(data, pd.Series):
        cure = "For one row, write table.iloc[[i]], with two brackets."
    elif hasattr(data, "collect"):
        cure = "Call .collect() on a lazy frame first."
    raise DataError(f"`{argument}` is a {type(data).__name__}, not a table. {cure}")


def _from_narwhals(column: Any) -> Any:
    # Column by column, because a whole-frame conversion needs PyArrow.
    if column.dtype == nw.Enum:
        return pd.Categorical(column.to_list(), categories=column.dtype.categories)
    if column.dtype == nw.Datetime and column.dtype.time_zone:
        utc = column.dt.convert_time_zone("UTC").dt.replace_time_zone(None).to_numpy()
        return pd.DatetimeIndex(utc, tz="UTC")
    if (column.dtype.is_numeric() and not column.null_count()) or column.dtype.is_temporal():
        return column.to_numpy()
    return pd.Series(column.to_list(), dtype=object)


def column_names(table: pd.DataFrame) -> list[Hashable]:
    """List the columns, and the named levels of the index, which serve as columns too."""
    return [*table.columns, *(name for name in table.index.names if name is not None)]


def column(table: pd.DataFrame, name: str, argument: str = "data") -> pd.Series:
    """Return one column, or a level of the index of that name."""
    if name in table.columns:
        values = table[name]
        if isinstance(values, pd.DataFrame):
            raise DataError(f"`{argument}` has several columns named {name!r}. Rename or drop one.")
        return values
    if name is not None and name in table.index.names:
        return pd.Series(table.index.get_level_values(name), index=table.index, name=name)
    cure = nearest_column(name, column_names(table))
    raise ColumnError(f"`{argument}` has no column {name!r}. {cure}")


def require(table: pd.DataFrame, names: Sequence[str], argument: str) -> None:
    """Refuse a table that lacks some of a fitted model's columns, naming them all at once."""
    held = column_names(table)
    if absent := [name for name in names if name not in held]:
        cure = "Give every column that the model uses, also those that never change for a subject."
        cure = nearest_column(absent[0], [name for name in held if name not in names], cure)
        raise ColumnError(f"`{argument}` has no column {listed(absent, 12)}. {cure}")


def nearest_column(name: Any, names: Sequence[Any], otherwise: str = "") -> str:
    """Return a sentence with the nearest column, or with how the file was misread."""
    marks = [mark for mark in ";\t|" if len(names) == 1 and mark in str(names[0])]
    if marks:
        return f"The table has only one column. Read the file with read_csv(sep={marks[0]!r})."
    unnamed = any(str(other).startswith("Unnamed: ") for other in names[1:])
    cure = " If the names are not on the file's first line, give read_csv its skiprows=."
    return nearest(name, names, otherwise) + cure * unnamed


def complete_rows(
    columns: Mapping[str, Any], missing: str | None = None, argument: str = "data"
) -> Array:
    """Mark the rows with no missing value. `missing` says how to report the others."""
    gaps = {name: np.asarray(pd.isna(values)) for name, values in columns.items()}
    incomplete = np.any(list(gaps.values()), axis=0)
    if missing is not None and incomplete.any():
        counts = ", ".join(f"{name}: {gap.sum()}" for name, gap in gaps.items() if gap.any())
        found = f"{incomplete.sum()} of {len(incomplete)} rows of `{argument}` with missing values"
        if missing == "raise":
            raise DataError(f'Found {found} ({counts}). Fill them, or pass missing="drop".')
        warn(f"Dropped {found} ({counts}).")
    return ~incomplete


def spelling(label: Any) -> Any:
    """Reduce a label to what is left when case, outer spaces and number format are ignored."""
    text = str(label).strip().casefold()
    for number in (int, float):  # int first, because a float cannot hold a long id
        with suppress(ValueError):
            return number(text)
    return text


def warn_of_twins(name: str, labels: Iterable[Any]) -> None:
    """Warn of labels that were probably meant to be the same."""
    groups: dict[Any, list[Any]] = {}
    for label in labels:
        text = unicodedata.normalize("NFKC", str(label)).casefold()
        letters = "".join(filter(str.isprintable, "".join(text.split())))
        groups.setdefault(letters.rstrip("."), []).append(label)
    twins = [label for group in groups.values() if len(group) > 1 for label in group]
    if twins:
        warn(
            f"Values of {name!r} differ only in case, spaces, encoding, a final dot or type: "
            f"{listed(twins)}. They are kept apart. If they are the same, clean the column, as "
            'with .astype(str).str.normalize("NFKC").str.strip(" .").str.lower().'
        )
