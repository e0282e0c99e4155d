"""Where a table comes in: any data frame becomes pandas, and its needed columns are found."""

import re
import unicodedata
from collections.abc import Collection, Container, Hashable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from hpfr_pm.errors import ColumnError, DataError, listed, nearest, warn
from hpfr_pm.symbolic import Array

#: Numbered columns, this many or more, may be one measurement at several times.
_FEWEST_WIDE = 3


def as_frame(data: Any, used: Container[str], argument: str = "data") -> pd.DataFrame:
    """Return a pandas view of any eager data frame, or of a mapping of columns.

    Of another library's columns only the `used` ones are converted. The rest keep their names.
    """
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame(data, index=[0] if all(map(np.isscalar, data.values())) else None)
        except ValueError as error:
            raise DataError(f"`{argument}` is not a table: {error}.") from error
    frame = nw.from_native(data, eager_only=True, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        columns = {n: _from_narwhals(frame[n]) if n in used else False for n in frame.columns}
        return pd.DataFrame(columns, index=pd.RangeIndex(len(frame)))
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
    in_numpy = column.dtype.is_numeric() and column.dtype not in (nw.Int128, nw.UInt128)
    if (in_numpy and not column.null_count()) or column.dtype.is_temporal():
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
    return nearest(name, names, otherwise) + cure * unnamed + _if_wide(name, names)


def _if_wide(name: Any, names: Sequence[Any]) -> str:
    """Return how to make a table long, if its columns look like one measurement at many times."""
    stems: dict[tuple[str, str], list[Any]] = {}
    for other in names:
        if parts := re.fullmatch(r"(\D*)\d+(?:\.\d+)?(\D*)", str(other)):
            stems.setdefault((parts[1], parts[2]), []).append(other)
    visits: list[Any] = max(stems.values(), key=len, default=[])
    rest = [other for other in names if other not in visits]
    if len(visits) < _FEWEST_WIDE or nearest(name, rest, "none") != "none":
        return ""
    return (
        f" If {listed(visits, 3)} are one measurement at several times, the table is wide, and a "
        f"long one is needed: data.melt(id_vars={rest[:12]!r}, var_name='time', value_name='y'), "
        "and then make numbers of the times."
    )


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
    if isinstance(label, tuple):
        return tuple(map(spelling, label))
    text = (label.decode(errors="replace") if isinstance(label, bytes) else str(label)).strip()
    text = text.casefold()
    for number in (int, float):  # int first, because a float cannot hold a long id
        with suppress(ValueError):
            return number(text)
    return text


def _kind(label: Any) -> Any:
    if isinstance(label, tuple):
        return tuple(map(_kind, label))
    return isinstance(label, str), isinstance(label, bytes)


def check_new_labels(
    name: str, labels: Iterable[Any], known: Collection[Any], argument: str
) -> None:
    """Refuse an unknown label that is a known one in another type; warn of a near miss."""
    unknown = [label for label in labels if label not in known]
    spelt = {spelling(label): label for label in known} if unknown else {}
    for label in (label for label in unknown if spelling(label) in spelt):
        twin = spelt[spelling(label)]
        found = f"`{argument}` has the {name} {label!r}, where the known id is {twin!r}."
        if _kind(label) != _kind(twin):
            raise DataError(
                f"{found} Give {name!r} the same type in both, with .astype(), or for bytes "
                '.str.decode("utf-8").'
            )
        warn(f"{found} It is taken as a new subject or level. If it is not, mend its spelling.")


def twins(labels: Iterable[Any]) -> list[Any]:
    """List the labels that were probably meant to be the same as another."""
    groups: dict[Any, list[Any]] = {}
    for label in labels:
        text = label.decode(errors="replace") if isinstance(label, bytes) else str(label)
        text = unicodedata.normalize("NFKC", text).casefold()
        letters = "".join(filter(str.isprintable, "".join(text.split())))
        groups.setdefault(letters.rstrip("."), []).append(label)
    return [label for group in groups.values() if len(group) > 1 for label in group]


def warn_of_twins(name: str, labels: Iterable[Any]) -> None:
    """Warn of labels that were probably meant to be the same."""
    if alike := twins(labels):
        warn(
            f"Values of {name!r} differ only in case, spaces, encoding, a final dot or type: "
            f"{listed(alike)}. They are kept apart. If they are the same, clean the column, as "
            'with .astype(str).str.normalize("NFKC").str.strip(" .").str.lower().'
        )
