"""Pairing the rows to predict with the rows that their subjects are conditioned on."""

from collections.abc import Collection, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.design.reader import PARTS
from hpfr_pm.design.rows import Rows
from hpfr_pm.design.table import check_new_labels, column, column_names
from hpfr_pm.errors import DataError, check_choice, listed, warn
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.prediction.screening import screened
from hpfr_pm.solution import Solved

TARGETS = {
    "response": ("mean", "random", "noise"),
    "curve": ("mean", "random"),
    "random": ("random",),
    "mean": ("mean",),
}


class SubjectRows(NamedTuple):
    """One subject's place among a request's rows, and where its history lies."""

    span: slice
    history: Rows
    history_span: slice

    @property
    def history_length(self) -> int:
        """The number of rows in the history."""
        return self.history_span.stop - self.history_span.start


class Histories:
    """Each subject's observed rows: those in `history` if it names the subject, else the fitted.

    With a `source` of parameters, a table's impossible readings are left out.
    """

    def __init__(self, likelihood: Likelihood, history: Any, source: Solved | None = None) -> None:
        self.design = design = likelihood.design
        self.sources: dict[Any, tuple[Rows, slice]] = {}
        self._add(design.rows)
        if isinstance(history, Rows):
            self._add(history)
        elif history is not None:
            table = design.table(history, "history")
            rows = design.read(table, PARTS, "history", design.specification.missing)
            likelihood.solver.refuse_long(rows)
            rows = rows if source is None else screened(source, rows, table.index)
            named = design.ids(table, "history")[1].tolist()
            check_new_labels(design.subject, named, self.sources, "history")
            self.sources |= dict.fromkeys(named, (rows, slice(0, 0)))
            self._add(rows)
            self.check_traits(rows, PARTS, "history")

    def _add(self, rows: Rows) -> None:
        labels = rows.subjects.tolist()
        self.sources |= {label: (rows, rows.of(index)) for index, label in enumerate(labels)}

    def check_traits(self, rows: Rows, parts: Collection[str], argument: str) -> None:
        """Warn where a subject changes what no fitted subject did, such as its arm."""
        design, usual = self.design, rows.traits.copy()
        for index, label in enumerate(rows.subjects.tolist() if design.traits else ()):
            known, span = self.of(label)
            if span.stop > span.start:
                usual[rows.of(index)] = known.traits[span.start]
        changed = ~np.isclose(rows.traits, usual, rtol=1e-6, atol=0)
        for name, marks in zip(design.traits, changed.T, strict=True):
            if marks.any() and any(name in design.needs[part] for part in parts):
                who = listed(rows.subjects[np.unique(rows.code[marks])], 3)
                warn(
                    f"{name!r} never changed within a fitted subject, but in `{argument}` it does "
                    f"for {design.subject} {who}. That joins one value's mean to another's "
                    'residuals. Check the column; to see its effect, use target="mean" or a new id.'
                )

    def of(self, label: Any) -> tuple[Rows, slice]:
        """Return a subject's rows. A stranger has none."""
        return self.sources.get(label, (self.design.rows, slice(0, 0)))


class Request:
    """The complete rows of `new`, for one target."""

    def __init__(self, histories: Histories, new: Any, target: str, argument: str = "new") -> None:
        check_choice("target", target, TARGETS)
        design, self.histories, self.target = histories.design, histories, target
        if new is None:
            self.index, self.rows = design.data.index, design.rows
        elif isinstance(new, Rows):
            self.index, self.rows = pd.RangeIndex(new.position.max() + 1), new
        else:
            table, ids = design.table(new, argument), design.specification.subject_columns
            absent = [name for name in ids if name not in column_names(table)]
            if target != "mean" and absent:
                raise DataError(
                    f"`{argument}` has no column {listed(absent)}. Add it, with a new id for a "
                    'new subject, or pass target="mean" for the population\'s curve.'
                )
            self.index, self.rows = table.index, design.read(table, TARGETS[target], argument)
            for name in design.needs["noise"] if target == "response" else ():
                if name not in design.needs["mean"] and column(table, name).isna().any():
                    warn(
                        f"{name!r} is missing in some rows of `{argument}`. It sets the noise's "
                        'weight, so their predictions are NaN. Fill it, or pass target="curve".'
                    )
            if target != "mean":
                labels = self.rows.subjects.tolist()
                check_new_labels(design.subject, labels, histories.sources, argument)
                histories.check_traits(self.rows, TARGETS[target], argument)

    @property
    def size(self) -> int:
        """The number of complete rows."""
        return len(self.rows.code)

    def subjects(self) -> Iterator[SubjectRows]:
        """Yield each subject's new rows, then its history. The mean is one curve with none."""
        if self.target == "mean":
            if len(self.rows.code):
                yield SubjectRows(slice(0, self.size), self.rows, slice(0, 0))
            return
        for index, label in enumerate(self.rows.subjects.tolist()):
            yield SubjectRows(self.rows.of(index), *self.histories.of(label))

    def frame(self, columns: dict[str, Any]) -> pd.DataFrame:
        """Put results in the caller's order. An incomplete row gets NaN, or 0 for a count."""
        result = {}
        for name, values in columns.items():
            result[name] = np.full(len(self.index), 0 if values.dtype.kind == "i" else np.nan)
            result[name][self.rows.position] = values
        return pd.DataFrame(result, index=self.index)
