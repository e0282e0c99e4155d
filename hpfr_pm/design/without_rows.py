"""The design of a fit that was saved without its data."""

from collections.abc import Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np
import pandas as pd

from hpfr_pm.design.columns import Column
from hpfr_pm.design.design import Design, Dropped
from hpfr_pm.design.reader import Reader, as_formulas_take
from hpfr_pm.design.response_scale import Branch
from hpfr_pm.errors import DataError, listed
from hpfr_pm.symbolic import Array

#: The kinds of column that have a range.
_RANGED = ("number", "date", "duration")


class TableSummary(NamedTuple):
    """What is kept of a design's rows, beside its `Reader`. The names are those of `Design`."""

    n_rows: int
    n_subjects: int
    dropped: Dropped
    ranges: dict[str, tuple[float, float]]  # of `ranged_columns`
    response_branch: Branch | str  # or the reason why the left side cannot be inverted
    offset: Array
    to_coefficients: Array

    @classmethod
    def of(cls, design: Design) -> "TableSummary":
        """Summarise a design, with rows or without."""
        try:
            branch: Branch | str = design.response_branch
        except DataError as error:
            branch = str(error)
        return cls(
            n_rows=design.n_rows,
            n_subjects=design.n_subjects,
            dropped=design.dropped,
            ranges={name: design.range_of(name) for name in ranged_columns(design)},
            response_branch=branch,
            offset=design.offset,
            to_coefficients=design.to_coefficients,
        )


def ranged_columns(reader: Reader) -> list[str]:
    """List the time and the numeric predictors. The ends of a numeric id would be two ids."""
    names = dict.fromkeys([reader.time, *reader.predictors])
    ids = reader.specification.subject_columns
    return [name for name in names if reader.columns[name].kind in _RANGED and name not in ids]


def empty_frame(columns: Mapping[str, Column]) -> pd.DataFrame:
    """Return a frame of no rows, in which each column has the type that formulas take."""
    read = {}
    for name, how in columns.items():
        read[name] = np.empty(0, object if how.kind in ("factor", "label") else float)
    return as_formulas_take(columns, read, 0)


class DesignWithoutRows(Design):
    """A design that can read new tables. Asking for its own rows is an error that says why."""

    _summary: TableSummary

    def __init__(self, reader: Reader, summary: TableSummary) -> None:
        vars(self).update(
            vars(reader),
            n_dropped=summary.dropped.rows,
            n_subjects_dropped=summary.dropped.subjects,
            offset=summary.offset,
            to_coefficients=summary.to_coefficients,
            _summary=summary,
        )

    def __getattr__(self, name: str) -> NoReturn:
        # Python comes here only for an attribute that was not set above.
        if name not in ("data", "rows", "whitened_mean", "residual"):
            raise AttributeError(name)
        raise DataError(
            "This needs the fitted rows, and the fit was saved with data=False. It has its "
            "parameters, and answers for a subject whose rows you give as history=. For anything "
            "else, load a file that was saved with its data, or refit with "
            "fit.model.replace(data=...).fit()."
        )

    def __repr__(self) -> str:
        return f"<The design of {self.specification.formula!r}, without its rows>"

    @property
    def has_rows(self) -> bool:
        return False

    @property
    def n_rows(self) -> int:
        return self._summary.n_rows

    @property
    def n_subjects(self) -> int:
        return self._summary.n_subjects

    def range_of(self, name: str) -> tuple[float, float]:
        if name not in self._summary.ranges:
            raise DataError(f"A fit that was saved with data=False has no range of {name!r}.")
        return self._summary.ranges[name]

    @property
    def response_branch(self) -> Any:
        if isinstance(self._summary.response_branch, str):
            raise DataError(self._summary.response_branch)
        return self._summary.response_branch


def refuse_naming_subjects(design: Design) -> None:
    """Refuse a model whose own terms would tell of single subjects, even without its rows."""
    cure = "Leave it out of the model, or save the fit with its data."
    in_formulas = {name for formula in design.formulas.values() for name in formula.columns}
    in_formulas |= set(design.kernel_columns) - set(design.kernel_levels)
    ids = design.specification.subject_columns
    if in_formulas >= set(ids):
        raise DataError(f"The model has a term in the ids, {listed(ids)}. {cure}")

    frame = design.frame(design.data, ("mean", "random", "noise"), "data")[0]
    factors = {name: frame[name] for name in frame if design.columns[name].kind == "factor"}
    for encoder in design.encoders.values():
        if encoder.levels and encoder is not design.response:
            values = encoder.expression_values(frame)
            factors |= {label: values[label] for label in encoder.levels}
    for label, values in factors.items():
        level = values.cat.codes.to_numpy()[design.rows.position]
        pairs = np.unique(np.column_stack([level, design.rows.code]), axis=0)
        if len(pairs) == len(np.unique(level)):
            raise DataError(
                f"Each level of {label!r} belongs to one subject, as an id does. {cure}"
            )
