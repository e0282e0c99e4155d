"""The rows along which a plot draws subjects' curves: the user's, or a fine grid of times."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.design.table import column, column_names
from hpfr_pm.errors import DataError, check_choice
from hpfr_pm.inference.influence import places
from hpfr_pm.plot import strands, style
from hpfr_pm.prediction.histories import Histories
from hpfr_pm.prediction.request import TARGETS
from hpfr_pm.symbolic import Array

#: The subjects that are shown when the user names none.
_DEFAULT_SUBJECTS = 12
#: The times of a default grid, which is enough for a line to look smooth.
_GRID = 151


class Path(NamedTuple):
    """One curve to draw."""

    subject: int  # its place in `Paths.ids`
    strand: int  # its place in `Paths.levels`
    rows: Array  # its places in `Paths.table`, in the order of time


class Paths(NamedTuple):
    """The rows to predict, and how they fall into curves."""

    table: pd.DataFrame
    ids: list[Any]
    split: list[str]  # the columns whose levels are separate strands of a subject
    levels: list[tuple]  # each strand's values in those columns
    curves: list[Path]


def paths_to_plot(
    histories: Histories,
    new: Any,
    subjects: Any,
    until: Any,
    options: dict[str, Any],
    after_last_reading: bool = False,
) -> Paths:
    """Choose the subjects and the rows of a plot. The arguments are as in `plot.forecasts`."""
    design = histories.design
    if new is not None and until is not None:
        raise DataError("Give new= or until=, not both: `new` holds its own times.")
    if new is None:
        table, subjects = _known_rows(histories, subjects, bool(options.get("append")))
    else:
        table = design.table(new, "new")
    code, known = design.ids(table, "new")
    chosen = np.arange(len(known)) if subjects is None else places(known, subjects)
    if not len(chosen):
        raise DataError("There is nothing to plot: `new` or `subjects` is empty.")
    split = _strand_columns(design, table, code)
    found = _split(design, table, known[chosen].tolist(), split)
    if new is not None:
        return found
    target = options.get("target", "response")
    return _on_grids(histories, found, until, target, after_last_reading)


def _known_rows(histories: Histories, subjects: Any, append: bool) -> tuple[pd.DataFrame, list]:
    """Return the observed rows of the subjects to show, and their ids."""
    design = histories.design
    fitted = design.data if design.has_rows else pd.DataFrame(columns=list(design.columns))
    code, fitted_ids = design.ids(fitted, "data")
    place = {label: index for index, label in enumerate(fitted_ids.tolist())}
    if subjects is None:
        ids = (histories.named or list(place))[:_DEFAULT_SUBJECTS]
    else:
        known = list(dict.fromkeys([*place, *histories.named]))
        index = pd.Index(known, name=design.subject, tupleize_cols=False)
        ids = [known[index] for index in places(index, subjects)]
    tables = []
    for label in ids:
        own = fitted[code == place[label]] if label in place and not append else None
        own = histories.table_of(label) if own is None else own
        names = [name for name in design.columns if name in column_names(own)]
        tables.append(pd.DataFrame({name: column(own, name).array for name in names}))
    if not any(map(len, tables)):
        raise DataError("There is nothing to plot. Give `new`, or a subject's rows as `history`.")
    return pd.concat([one for one in tables if len(one)], ignore_index=True), ids


def _strand_columns(design: Design, table: pd.DataFrame, subject: Array) -> list[str]:
    """List the factors whose levels run side by side, in this table or in the fitted one."""
    names = strands.columns(design, table, subject, style.times_of(design, table))
    if design.has_rows:  # A few rows cannot show that their levels run side by side.
        rows = design.rows
        names += strands.columns(design, design.data.iloc[rows.position], rows.code, rows.time)
    else:
        names += [name for name in design.kernel_levels if name != design.time]
    return [name for name in dict.fromkeys(names) if name in column_names(table)]


def _split(design: Design, table: pd.DataFrame, ids: list[Any], split: list[str]) -> Paths:
    """Divide some subjects' rows of a table into curves."""
    code, known = design.ids(table, "new")
    chosen = places(known, ids)
    shown = np.flatnonzero(np.isin(code, chosen))
    shown = shown[np.argsort(style.times_of(design, table)[shown], kind="stable")]
    strand, levels = pd.factorize(pd.Series(strands.keys(table.iloc[shown], split)), sort=True)
    curves = []
    for subject, place in enumerate(chosen):
        own = code[shown] == place
        curves += [Path(subject, k, shown[own & (strand == k)]) for k in np.unique(strand[own])]
    return Paths(table, ids, split, list(levels), curves)


def _on_grids(
    histories: Histories, observed: Paths, until: Any, target: str, after_last_reading: bool
) -> Paths:
    """Put each curve on a fine grid of times, if its other covariates are known there."""
    check_choice("target", target, TARGETS)
    design = histories.design
    parts = [observed.table.iloc[curve.rows] for curve in observed.curves]
    needed = [name for part in TARGETS[target] for name in design.needs[part]]
    weights = design.specification.weights
    if until is not None and weights and needed.count(weights) == 1:
        parts = [part.assign(**{weights: part[weights].median()}) for part in parts]
    others = [name for name in needed if name != design.time]
    moving = [name for name in others if any(part[name].nunique() > 1 for part in parts)]
    if moving and until is not None:
        raise DataError(
            f"{moving[0]!r} changes within a subject, so its later values are not known. Give "
            "the rows to predict as new=, in place of until=."
        )
    if moving:
        return observed

    reading = design.columns[design.time]
    times = style.times_of(design, observed.table)
    first, last = design.range_of(design.time)
    first = min(first, times.min())
    last = max(last, times.max())
    if until is not None:
        last = reading.read(pd.Series([until], name=design.time))[0]
    grids = []
    for curve, part in zip(observed.curves, parts, strict=True):
        history = histories.table_of(observed.ids[curve.subject])
        if after_last_reading and len(history):
            seen_until = min(np.nanmax(style.times_of(design, history)), last)
            # The last reading's own time is no forecast. It stays only if nothing follows it.
            later = _times(design, seen_until, last)
            grid = reading.restore(later[1:] if len(later) > 1 else later)
        else:
            grid = reading.restore(_times(design, first, last))
        grids.append(part.iloc[[0] * len(grid)].assign(**{design.time: grid}))
    return _split(design, pd.concat(grids, ignore_index=True), observed.ids, observed.split)


def _times(design: Design, first: float, last: float) -> Array:
    """Return times for a smooth curve, or the fitted ones where time is a factor."""
    if not any(design.time in formula.categories for formula in design.formulas.values()):
        return np.unique(np.linspace(first, last, _GRID))
    if not design.has_rows:
        raise DataError(f"{design.time!r} is a factor, so give the visits to plot as new=.")
    return np.unique(design.rows.time[design.rows.time >= first])
