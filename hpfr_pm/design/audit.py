"""Signs that a table is not what its owner takes it for."""

import difflib
from collections.abc import Iterator
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design.formula import RESPONSE
from hpfr_pm.design.reader import Reader
from hpfr_pm.design.rows import Rows
from hpfr_pm.design.table import twins, warn_of_twins
from hpfr_pm.errors import DataError, listed, warn
from hpfr_pm.symbolic import Array

#: A level is rare only beside one with this many times its rows.
_COMMONER = 5
#: Past this many levels, rare ones are ordinary.
_MOST_LEVELS = 50
#: Two spellings are alike from this similarity, by difflib. One wrong letter in seven passes.
_ALIKE = 0.85
#: Of repeated times, the share at which a column must differ to be the reason for them.
_EXPLAINS = 0.9


def check(reader: Reader, table: pd.DataFrame, frame: pd.DataFrame, rows: Rows) -> None:
    """Refuse a table that cannot be fitted, and warn of one that may mislead."""
    specification = reader.specification
    if len(rows.subjects) < 2:
        raise DataError(
            f"{reader.subject!r} names only one subject, {listed(rows.subjects)}. The model "
            "needs at least two. Check subject=, and the filter that made the table."
        )
    _warn_of_twin_labels(reader, frame, rows)
    if specification.cluster is not None:
        _check_clusters(reader, frame[specification.cluster], rows)
    _warn_of_constant_kernel_columns(reader, rows)
    _warn_of_factors_read_as_numbers(reader, table)
    for name in reader.predictors:
        if reader.columns[name].kind == "factor" and name not in specification.subject_columns:
            _warn_of_stray_levels(name, frame[name], rows)
    _warn_of_merged_subjects(reader, frame, rows)
    specification.observation.audit(rows)


def _codes(values: pd.Series, rows: Rows) -> Array:
    """Number a column's distinct values, and put them in the order of `rows`."""
    return pd.factorize(values)[0][rows.position]


def _warn_of_twin_labels(reader: Reader, frame: pd.DataFrame, rows: Rows) -> None:
    for name, how in reader.columns.items():
        if how.kind != "label":
            continue
        is_only_id = reader.specification.subject_columns == (name,)
        labels = rows.subjects if is_only_id else pd.Index(frame[name].unique().tolist())
        if labels.dtype.kind == "O":
            warn_of_twins(name, labels.tolist())


def _check_clusters(reader: Reader, clusters: pd.Series, rows: Rows) -> None:
    code = _codes(clusters, rows)
    split = np.unique(rows.code[code != code[rows.starts[rows.code]]])
    if len(split):
        name = clusters.name
        both = [name, *reader.specification.subject_columns]
        raise DataError(
            f"{reader.subject} {listed(rows.subjects[split], 3)} lies in two clusters of {name!r}. "
            f"Give each subject one; if ids repeat from cluster to cluster, write subject={both!r}."
        )


def _warn_of_constant_kernel_columns(reader: Reader, rows: Rows) -> None:
    changes = (rows.kernel != rows.kernel[rows.starts[rows.code]]).any(axis=0)
    for name in compress(reader.kernel_columns, ~changes):
        if name in reader.kernel_levels:
            consequence = "it nests nothing inside them"
        else:
            consequence = "its lengthscale cannot be estimated"
        warn(
            f"The kernel column {name!r} is constant within every subject, so {consequence}. Leave "
            "it out of the kernel."
        )


def _warn_of_factors_read_as_numbers(reader: Reader, table: pd.DataFrame) -> None:
    """Warn where a categorical column is no factor, because the model needs it as numbers."""
    formulas = [formula for key, formula in reader.formulas.items() if key != RESPONSE]
    for name, how in reader.columns.items():
        places = [formula.argument for formula in formulas if name in formula.bare_columns]
        is_categorical = isinstance(table[name].dtype, pd.CategoricalDtype)
        if not (places and is_categorical and how.kind in ("number", "date", "duration")):
            continue
        use = "the time" if name == reader.time else "a kernel column, a weight or a response"
        spelt = name if name.isidentifier() else f"`{name}`"
        warn(
            f"{name!r} is categorical, but as {use} it is read as numbers, so it is a straight "
            f"line in {' and '.join(places)}. For a factor, write C({spelt}) there. For the line, "
            "convert the column to numbers, as with .astype(float)."
        )


def _warn_of_stray_levels(name: str, values: pd.Series, rows: Rows) -> None:
    levels = values.cat.categories.tolist()
    if len(levels) > _MOST_LEVELS:
        return
    stray = list(_stray(levels, values.cat.codes.to_numpy()[rows.position], rows))
    if stray:
        warn(
            f"The level {listed(stray)} of {name!r} stands in only one row or subject, and gets "
            "coefficients of its own. If it is mistyped, mend it; if not, merge it with another."
        )


def _stray(levels: list[Any], code: Array, rows: Rows) -> Iterator[Any]:
    """Yield the rare levels that have one row, or one subject and a common level's spelling."""
    counts = np.bincount(code, minlength=len(levels))
    reported = twins(levels)
    letters = ["".join(filter(str.isalnum, str(level))).casefold() for level in levels]
    for place in np.flatnonzero(counts * _COMMONER <= counts.max()):
        common = list(compress(letters, counts >= counts[place] * _COMMONER))
        in_one_subject = np.ptp(rows.code[code == place]) == 0
        alike = in_one_subject and difflib.get_close_matches(letters[place], common, cutoff=_ALIKE)
        if (counts[place] == 1 or alike) and levels[place] not in reported:
            yield levels[place]


def _warn_of_merged_subjects(reader: Reader, frame: pd.DataFrame, rows: Rows) -> None:
    """Warn where a covariate splits subjects into series that share their times."""
    repeats = (np.diff(rows.code) == 0) & (np.diff(rows.time) == 0)  # by row, from the second
    if repeats.sum() < 2:
        return
    visit = np.append(0, np.cumsum(~repeats))  # one number for each subject and time
    is_repeated = np.bincount(visit) > 1
    affected = np.isin(rows.code, rows.code[1:][repeats])  # the rows of subjects with a repeat
    for name in dict.fromkeys(reader.needs["mean"]):
        if name in reader.needs["random"]:  # The covariance knows of this column.
            continue
        code = _codes(frame[name], rows)
        differs = np.bincount(visit[1:], repeats & (np.diff(code) != 0), len(is_repeated)) > 0
        series = rows.code * len(code) + code  # one number for each subject and value
        lengths = np.unique(series[affected], return_counts=True)[1]
        if differs[is_repeated].mean() >= _EXPLAINS and np.median(lengths) > 1:
            both = [name, *reader.specification.subject_columns]
            warn(
                f"Times repeat within a subject, and {name!r} changes with them. If different "
                f"subjects share an id, they have been merged: write subject={both!r}. If these "
                f"are parts of one subject, add hp.Same({name!r}) to the kernel."
            )
            return
