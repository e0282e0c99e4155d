"""A trial's planned visits, and the covariance of one subject's readings."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.design.table import column, column_names
from hpfr_pm.errors import DataError, listed, warn
from hpfr_pm.inference.factors import as_shown
from hpfr_pm.likelihood.dense import MOST_ROWS
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.solution import Solution, Solved
from hpfr_pm.symbolic import Array

#: If no subject has every time, a time that less than this share of them have is off schedule.
_FEWEST_ATTENDING = 0.1
#: The most entries of Σ, over a posterior's draws, that are held at once.
_MOST_ENTRIES = 4_000_000


class Schedule(NamedTuple):
    """The planned visits, which are the table's distinct times."""

    times: Array  # as the fit counts them
    shown: list[Any]  # as the user holds them
    visit: Array  # of each of `design.rows`
    attended: Array  # (subjects, visits)


def schedule(design: Design, cure: str) -> Schedule:
    """Find the planned visits, or refuse times that follow no plan."""
    rows = design.rows
    times, first_rows, visit = np.unique(rows.time, return_index=True, return_inverse=True)
    shown = as_shown(design, design.time, rows.position[first_rows])
    subject_of, visit_of = np.divmod(np.unique(rows.code * len(times) + visit), len(times))
    attending = np.bincount(visit_of)
    rare = attending < max(_FEWEST_ATTENDING * len(rows.subjects), 2)
    if np.bincount(subject_of).max() < len(times) and rare.any():
        raise DataError(
            f"The times have no common schedule: {design.time!r} has {len(times)} values, and few "
            f"subjects were seen at {listed([shown[at] for at in np.flatnonzero(rare)], 3)}. {cure}"
        )
    attended = np.zeros((len(rows.subjects), len(times)), bool)
    attended[rows.code, visit] = True
    return Schedule(times, shown, visit, attended)


def is_set_by(design: Design, name: str, key: Array) -> bool:
    """Tell whether a column has one value for each value of a key, which follows `design.rows`."""
    values = pd.factorize(design.columns[name].read(design.data[name]))[0][design.rows.position]
    _, first_rows, group = np.unique(key, return_index=True, return_inverse=True)
    return bool((values == values[first_rows[group]]).all())


class Planned(NamedTuple):
    """The rows of one kind of subject at all visits. Kinds differ in their covariance."""

    traits: dict[str, Any]  # the values that make it this kind
    table: pd.DataFrame
    seen_together: Array  # marks the pairs of visits that some subject of this kind attended


def planned_rows(design: Design, most: int) -> list[Planned]:
    """Return the visits of each kind of subject, if there are no more than `most` kinds."""
    cure = "Pass one subject's rows as `new`."
    plan = schedule(design, cure)
    rows = design.rows
    names = [name for name in _columns(design) if not is_set_by(design, name, plan.visit)]
    for name in (name for name in names if not is_set_by(design, name, rows.code)):
        raise DataError(
            f"The covariance depends on {name!r}, which changes within a subject. {cure}"
        )
    subjects = design.data.iloc[rows.position[rows.starts]].reset_index(drop=True)
    kinds = [subjects.index.to_numpy()]
    if names:
        kinds = list(subjects.groupby(names, observed=True).indices.values())
    if len(kinds) > most:
        raise DataError(f"The covariance differs between subjects, by {listed(names)}. {cure}")
    at_visits = design.data.iloc[rows.position[np.unique(plan.visit, return_index=True)[1]]]
    found = []
    for members in kinds:
        table = at_visits[_columns(design)].reset_index(drop=True)
        for name in names:
            table[name] = subjects[name].iloc[[members[0]] * len(table)].array
        first_row = rows.position[rows.starts[members[:1]]]
        traits = {name: as_shown(design, name, first_row)[0] for name in names}
        attended = plan.attended[members].astype(float)
        found.append(Planned(traits, table, attended.T @ attended > 0))
    return found


def covariance(source: Solved, new: Any) -> pd.DataFrame:
    """Return the table of `Fit.covariance`."""
    design = source.design
    if new is not None:
        return covariance_of(source, design.table(new, "new"))
    (planned,) = planned_rows(design, 1)
    result = covariance_of(source, planned.table)
    if isinstance(source, Solution) and source.ridges.size and not planned.seen_together.all():
        pair = result.index[np.argwhere(~planned.seen_together)[0]]
        warn(
            f"No subject was seen at both of {listed(pair)}, so the data may not determine the "
            "covariance of such visits. Do not report it."
        )
    return result


@single_threaded_blas()
def covariance_of(source: Solved, table: pd.DataFrame) -> pd.DataFrame:
    """Return Σ for the rows of one subject, in their order. A posterior gives its mean."""
    design = source.design
    if not 0 < len(table) <= MOST_ROWS:
        raise DataError(f"`new` has {len(table):,} rows. Give 1 to {MOST_ROWS:,} of one subject.")
    absent = [n for n in design.specification.subject_columns if n not in column_names(table)]
    unnamed = dict.fromkeys((name for name in absent if design.columns[name].kind == "label"), 0)
    rows = design.read(table.assign(**unnamed), ("random", "noise"), "new", "raise")
    if len(rows.subjects) > 1:
        raise DataError(
            f"`new` has rows of {len(rows.subjects)} subjects, who are independent. Pass those of "
            f"one {design.subject}."
        )
    points = source.space.points(rows)[np.argsort(rows.position)]
    psi = source.centre().psi
    parts = np.array_split(psi, min(1 + len(psi) * len(points) ** 2 // _MOST_ENTRIES, len(psi)))
    sigma = sum(source.solver.matrix(part, points).sum(axis=0) for part in parts) / len(psi)
    labels = _labels(design, table)
    return pd.DataFrame(sigma, labels, labels.copy())


def _columns(design: Design) -> list[str]:
    """List the time, and the columns on which one subject's covariance depends."""
    needed = dict.fromkeys([design.time, *design.needs["random"], *design.needs["noise"]])
    ids = design.specification.subject_columns
    return [n for n in needed if n not in ids or design.columns[n].kind != "label"]


def _labels(design: Design, table: pd.DataFrame) -> pd.Index:
    """Label rows by their time. Where times repeat, add the other columns in which they differ."""
    if design.time not in column_names(table):
        return table.index.copy()
    labels = pd.DataFrame({name: column(table, name, "new").array for name in _columns(design)})
    differing = [name for name in labels.columns[1:] if labels[name].nunique() > 1]
    if labels[design.time].is_unique or not differing:
        return pd.Index(labels[design.time])
    return pd.MultiIndex.from_frame(labels[[design.time, *differing]])
