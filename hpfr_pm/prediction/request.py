"""Pairing the rows to predict with the rows that their subjects are conditioned on."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.design.rows import Rows
from hpfr_pm.design.table import as_frame, column, spelling
from hpfr_pm.errors import DataError, check_choice, warn
from hpfr_pm.likelihood.solver import Solver

TARGETS = {
    "response": ("mean", "random"),
    "curve": ("mean", "random"),
    "random": ("random",),
    "mean": ("mean",),
}


class Histories:
    """Each subject's observed rows: those in `history` if it names the subject, else the fitted."""

    def __init__(self, design: Design, solver: Solver, history: Any) -> None:
        self.design = design
        self.sources: dict[Any, tuple[Rows, slice]] = {}
        self._add(design.rows)
        if history is not None:
            table = as_frame(history, "history")
            rows = design.read(table, ("response", "mean", "random"), "history", design.missing)
            solver.refuse_long(rows)
            named = column(table, design.subject, "history").dropna().unique().tolist()
            self.check(named, "history")
            self.sources |= dict.fromkeys(named, (rows, slice(0, 0)))
            self._add(rows)

    def _add(self, rows: Rows) -> None:
        labels = rows.subjects.tolist()
        self.sources |= {label: (rows, rows.of(index)) for index, label in enumerate(labels)}

    def check(self, labels: list[Any], argument: str) -> None:
        """Refuse an unknown id that is a known one in another type; warn of a near miss."""
        unknown = [label for label in labels if label not in self.sources]
        known = {spelling(label): label for label in self.sources} if unknown else {}
        for label in (label for label in unknown if spelling(label) in known):
            twin, subject = known[spelling(label)], self.design.subject
            found = f"`{argument}` has the {subject} {label!r}, where the known id is {twin!r}."
            if isinstance(label, str) != isinstance(twin, str):
                raise DataError(f"{found} Give {subject!r} the same type in both, with .astype().")
            warn(f"{found} It is taken as a new subject. If it is not, mend its spelling.")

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
        else:
            table = as_frame(new, argument)
            if target != "mean" and design.subject not in [*table.columns, *table.index.names]:
                raise DataError(
                    f"`{argument}` has no column {design.subject!r}. Add it, with a new id for a "
                    'new subject, or pass target="mean" for the population\'s curve.'
                )
            self.index, self.rows = table.index, design.read(table, TARGETS[target], argument)
            if target != "mean":
                histories.check(self.rows.subjects.tolist(), argument)

    def subjects(self) -> Iterator[tuple[slice, Rows, slice]]:
        """Yield each subject's new rows, then its history. The mean is one curve with none."""
        if self.target == "mean":
            if len(self.rows.code):
                yield slice(0, len(self.rows.code)), self.rows, slice(0, 0)
            return
        for index, label in enumerate(self.rows.subjects.tolist()):
            yield self.rows.of(index), *self.histories.of(label)

    def frame(self, columns: dict[str, Any]) -> pd.DataFrame:
        """Put results in the caller's order. An incomplete row gets NaN, or 0 for a count."""
        result = {}
        for name, values in columns.items():
            result[name] = np.full(len(self.index), 0 if values.dtype.kind == "i" else np.nan)
            result[name][self.rows.position] = values
        return pd.DataFrame(result, index=self.index)
