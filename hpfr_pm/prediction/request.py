"""Pairing the rows to predict with the rows that their subjects are conditioned on."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.design.rows import Rows
from hpfr_pm.design.table import check_new_labels, column, column_names
from hpfr_pm.errors import DataError, check_choice, listed, warn
from hpfr_pm.prediction.histories import Histories
from hpfr_pm.prediction.slope import differentiated
from hpfr_pm.symbolic import Array

#: What can be predicted, with the parts of the design that each needs.
TARGETS = {
    "response": ("mean", "random", "noise"),
    "curve": ("mean", "random"),
    "slope": ("mean", "random"),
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


class Request:
    """The complete rows of `new`, for one target. `argument` names that table in messages.

    Attributes
    ----------
    table : DataFrame
        The caller's table. Where `new` is already `Rows`, it has an index and no columns.
    rows : Rows
        Its complete rows, sorted by subject. For a slope, `rows.mean` is the derivative of A.
    velocities : Rows or None
        For a slope, how fast the same rows' points move in time.
    """

    def __init__(self, histories: Histories, new: Any, target: str, argument: str = "new") -> None:
        check_choice("target", target, TARGETS)
        self.histories = histories
        self.design = histories.design
        self.target = target
        self.argument = argument
        if isinstance(new, Rows):
            self.table = pd.DataFrame(index=pd.RangeIndex(new.position.max() + 1))
            self.rows = new
        elif new is not None:
            self.table = self.design.table(new, argument)
            self.rows = self._read()
        elif self.design.has_rows:
            self.table = self.design.data
            self.rows = self.design.rows
        else:
            raise DataError(
                "With no `new`, the fitted rows are predicted, and a fit that was saved with "
                "data=False has none. Give the rows to predict, and the subject's `history`."
            )
        self.velocities: Rows | None = None
        if target == "slope":
            self.rows, self.velocities = differentiated(
                self.design, self.table, self.rows, argument
            )

    def _read(self) -> Rows:
        design = self.design
        parts = TARGETS[self.target]
        if self.target == "mean":
            return design.read(self.table, parts, self.argument)
        if absent := self._absent_ids():
            raise DataError(
                f"`{self.argument}` has no column {listed(absent)}. Add it, with a new id for a "
                'new subject, or pass target="mean" for the population\'s curve.'
            )
        rows = design.read(self.table, parts, self.argument)
        if "noise" in parts:
            self._warn_of_missing_weights()
        labels = rows.subjects.tolist()
        check_new_labels(design.subject, labels, self.histories.known, self.argument)
        self.histories.check_used(labels, self.argument)
        self.histories.check_traits(rows, parts, self.argument)
        return rows

    def _absent_ids(self) -> list[str]:
        names = self.design.specification.subject_columns
        return [name for name in names if name not in column_names(self.table)]

    def _warn_of_missing_weights(self) -> None:
        needs = self.design.needs
        for name in needs["noise"]:
            if name not in needs["mean"] and column(self.table, name).isna().any():
                warn(
                    f"{name!r} is missing in some rows of `{self.argument}`. It sets the noise's "
                    'weight, so their predictions are NaN. Fill it, or pass target="curve".'
                )

    @property
    def index(self) -> pd.Index:
        """The index of the caller's table, which every answer keeps."""
        return self.table.index

    @property
    def size(self) -> int:
        """The number of complete rows."""
        return len(self.rows.code)

    @property
    def longest(self) -> int:
        """The most rows that are drawn jointly with a covariance of their own."""
        return 0 if self.target == "mean" else int(self.rows.counts.max(initial=0))

    def subjects(self) -> Iterator[SubjectRows]:
        """Yield each subject's new rows, then its history. The mean is one curve with none."""
        if self.target == "mean":
            if self.size:
                yield SubjectRows(slice(0, self.size), self.rows, slice(0, 0))
            return
        for index, label in enumerate(self.rows.subjects.tolist()):
            yield SubjectRows(self.rows.of(index), *self.histories.of(label))

    def paths(self) -> tuple[Array, pd.Index]:
        """Return each row's place among the table's ids, and those ids.

        The population's mean needs no ids, and without them all the rows are one path.
        """
        if self._absent_ids():
            return np.zeros(self.size, int), pd.Index(["mean"])
        code, ids = self.design.ids(self.table, self.argument)
        return code[self.rows.position], ids

    def times(self) -> Array:
        """Return each row's time. `rows.time` has it only if the target depends on it."""
        name = self.design.time
        times = self.design.columns[name].read(column(self.table, name, self.argument))
        return times[self.rows.position]

    def frame(self, columns: dict[Any, Array]) -> pd.DataFrame:
        """Put results in the caller's order. An incomplete row gets NaN, or 0 for a count."""
        result = {}
        for name, values in columns.items():
            result[name] = np.full(len(self.index), 0 if values.dtype.kind == "i" else np.nan)
            result[name][self.rows.position] = values
        return pd.DataFrame(result, index=self.index)
