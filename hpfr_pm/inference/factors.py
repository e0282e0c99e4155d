"""The factors of a model's mean, whether they are columns or are made in the formula.

A marginal mean averages over factors, so it must know them as the model's terms do. The term
`C(pre > 25)` is a factor of two levels, just as a column of those values would be, although the
column that it reads is a number.
"""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design.decoding import decode
from hpfr_pm.design.design import Design
from hpfr_pm.design.mean import Term
from hpfr_pm.errors import DataError
from hpfr_pm.symbolic import Array


@dataclass(frozen=True, eq=False)
class Factor:
    """One factor and its fitted levels.

    Attributes
    ----------
    name : str
        The column, or the text that makes the factor in the formula.
    columns : frozenset of str
        The columns that it reads.
    shown : list
        Its levels, as the user holds them.
    codes : array
        The level of each row of `design.data`, numbered from 0.
    is_made : bool
        Whether the formula makes it.
    is_number : bool
        Whether it is a step that the formula turns into numbers, such as `I(1.0 * (pre > 25))`.
        A column of those numbers would be held at its mean. The mean is linear in it, so that is
        the same as weighting its two values by their rows.
    """

    name: str
    columns: frozenset[str]
    shown: list[Any]
    codes: Array
    is_made: bool = False
    is_number: bool = False

    @property
    def size(self) -> int:
        """The number of levels."""
        return len(self.shown)

    @cached_property
    def first_rows(self) -> Array:
        """The first fitted row of each level."""
        return np.unique(self.codes, return_index=True)[1]


def distinct(values: pd.Series) -> tuple[Array, Array]:
    """Return the first row of each distinct value, in order, and each row's place among them."""
    comparable = values.cat.codes if values.dtype == "category" else values
    _, first_rows, codes = np.unique(comparable, return_index=True, return_inverse=True)
    return first_rows, codes


def as_shown(design: Design, name: str, rows: Array) -> list[Any]:
    """Return a column's values in some rows of `design.data`, as the user would type them."""
    narrow = design.columns[name].narrow
    return [decode(value, narrow) for value in design.data[name].iloc[rows].tolist()]


class Factors(dict[str, Factor]):
    """The mean's factors by name, and how they meet in its terms and in the fitted rows."""

    def __init__(self, design: Design, frame: pd.DataFrame) -> None:
        self.terms = design.mean.formula_terms
        self._time = design.time
        self._seen_together: dict[tuple[str, str], Array] = {}
        for name in dict.fromkeys(design.needs["mean"]):
            if name in design.mean.coded or design.columns[name].kind in ("factor", "flag"):
                first_rows, codes = distinct(frame[name])
                shown = as_shown(design, name, first_rows)
                self[name] = Factor(name, frozenset([name]), shown, codes)
        reads = {label: read for term in self.terms for label, read in term.expressions.items()}
        try:
            expressions = design.mean.expression_values(frame)
        except DataError:  # such a formula takes no new rows, and says so if a mean is asked for
            expressions = {}
        for label, values in expressions.items():
            if label not in frame and reads.get(label):
                self._add_made(label, reads[label], values, frame)

    def _add_made(
        self, label: str, columns: frozenset[str], values: pd.Series, frame: pd.DataFrame
    ) -> None:
        """Add an expression of the formula, if it is a factor other than one of the columns."""
        first_rows, codes = distinct(values)
        is_number = values.dtype == float
        if is_number and (len(first_rows) != 2 or columns & {*self, self._time}):
            return
        if len(columns) == 1:
            (column,) = columns
            is_recoding = frame[column].nunique() == len(first_rows)  # as C(arm, Sum) is
            if is_recoding and (is_number or column in self):
                return
        shown = values.iloc[first_rows].tolist()
        self[label] = Factor(label, columns, shown, codes, is_made=True, is_number=is_number)

    def seen_together(self, first: str, second: str) -> Array:
        """Mark the pairs of levels that have fitted rows, (first's levels, second's levels)."""
        if (first, second) not in self._seen_together:
            seen = np.zeros((self[first].size, self[second].size), bool)
            seen[self[first].codes, self[second].codes] = True
            self._seen_together[first, second] = seen
        return self._seen_together[first, second]

    def is_within(self, inner: str, outer: str) -> bool:
        """Tell whether each level of one factor occurs in a single level of another."""
        if self[inner].is_number or self[outer].is_number:
            return False
        return bool((self.seen_together(inner, outer).sum(axis=1) == 1).all())

    def are_nested(self, first: str, second: str) -> bool:
        """Tell whether either factor lies within the other, as wards do within hospitals."""
        return self.is_within(first, second) or self.is_within(second, first)

    def variables(self, term: Term, made: Collection[str]) -> set[str]:
        """Name what a term depends on: the `made` factors in it, and the columns of the rest."""
        names = {self._time} if term.varying else set()
        for label, columns in term.expressions.items():
            names |= {label} if label in made else columns
        return names
