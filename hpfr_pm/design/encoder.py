"""The matrices of a formula: its factors are evaluated here, and formulaic codes and joins them."""

import ast
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property
from typing import Any, NamedTuple

import formulaic
import numpy as np
import pandas as pd
from formulaic.parser.types import Factor

from hpfr_pm.design import whole_column
from hpfr_pm.design.binding import bind
from hpfr_pm.design.columns import Column
from hpfr_pm.design.expression import Expression, Memory, refuse_unseen, unwrapped
from hpfr_pm.design.formula import MOST_COLUMNS, Formula
from hpfr_pm.errors import DataError, listed
from hpfr_pm.symbolic import Array

#: For some factors, by label, other rows on which to evaluate them. Marginal means use this to
#: average over a factor such as `C(pre > 25)` while `pre` itself stays at its mean.
Borrowed = Mapping[str, pd.DataFrame]


class EncoderState(NamedTuple):
    """All that an encoder learnt from the fitted rows, by the label of each factor."""

    transforms: dict[str, Memory]
    levels: dict[str, list[Any]]


class Encoder:
    """A formula bound to the fitted rows, so that later rows get the same transforms and levels.

    Parameters
    ----------
    formula : Formula
    columns : mapping
        How each of the table's columns is read.
    frame, labels
        The fitted rows, and their names for errors.
    state : EncoderState, optional
        What an earlier encoder learnt. With it, `frame` needs no rows.

    Attributes
    ----------
    names : list of str
        The matrix's columns.
    terms : dict
        The names of each term's columns.
    fitted : array
        The matrix of `frame`.
    """

    def __init__(
        self,
        formula: Formula,
        columns: Mapping[str, Column],
        frame: pd.DataFrame,
        labels: pd.Index,
        state: EncoderState | None = None,
    ) -> None:
        self.formula = formula
        self.names: list[str] = []
        self.terms: dict[str, list[str]] = {}
        self._columns = columns
        self._memory = state.transforms if state else {label: {} for label in formula.factors}
        self._given_levels = state.levels if state else {}
        self._coding: Any = None  # formulaic's ModelSpec, once the first matrix has been made
        needs_trial = len(frame) and any(map(whole_column.is_possible, formula.factors.values()))
        self._trial_frame = frame if needs_trial else None
        self.fitted = self._finite(self._matrix(frame), labels)
        if len(set(self.names)) < len(self.names):
            raise DataError(f"Two columns of {formula} share a name. Rename one.")

    def __call__(
        self, frame: pd.DataFrame, labels: pd.Index, borrowed: Borrowed | None = None
    ) -> Array:
        """Encode other rows. `labels` name them in errors."""
        return self._finite(self.unchecked(frame, borrowed), labels)

    def unchecked(self, frame: pd.DataFrame, borrowed: Borrowed | None = None) -> Array:
        """Encode other rows, and leave in the matrix any entries that are infinite or NaN."""
        self.refuse_whole_column_term()
        if not len(frame):
            return np.empty((0, len(self.names)))
        return self._matrix(frame, borrowed)

    def expression_values(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        """Return each factor that is one column: as levels, as True and False, or as floats."""
        self.refuse_whole_column_term()
        levels = self.levels
        found = {}
        for label, value in self._values(frame).items():
            plain = unwrapped(value)
            if label in levels:
                codes = pd.Index(levels[label], dtype=object).get_indexer(np.asarray(plain, object))
                found[label] = pd.Series(pd.Categorical.from_codes(codes, levels[label]))
            elif not isinstance(plain, dict) and np.ndim(plain) == 1:
                array = np.asarray(plain)
                found[label] = pd.Series(array if array.dtype == bool else array.astype(float))
        return found

    @property
    def levels(self) -> dict[str, list[Any]]:
        """The fitted levels of each categorical factor, by its label."""
        if self._coding is None:
            return {}
        contrasts = self._coding.factor_contrasts
        return {factor.expr: list(coding.levels) for factor, coding in contrasts.items()}

    @property
    def state(self) -> EncoderState:
        """What was learnt from the fitted rows."""
        return EncoderState(self._memory, self.levels)

    def value(self, factor: Expression, frame: pd.DataFrame, node: ast.expr | None = None) -> Any:
        """Evaluate one factor, or a `node` of its tree, on some rows."""
        tree, values = bind(self.formula, factor, node or factor.tree, frame, self._columns)
        return self.formula.value(factor, tree, values, self._memory[factor.label])

    def _values(self, frame: pd.DataFrame, borrowed: Borrowed | None = None) -> dict[str, Any]:
        """Evaluate every factor, by its label."""
        values = {}
        with self._explaining_errors(frame):
            for label, factor in self.formula.factors.items():
                rows = (borrowed or {}).get(label, frame)
                values[label] = _usable(label, self.value(factor, rows))
        return values

    def _matrix(self, frame: pd.DataFrame, borrowed: Borrowed | None = None) -> Array:
        values = self._values(frame, borrowed)
        with self._explaining_errors(frame):
            return self._join(values, frame)

    @contextmanager
    def _explaining_errors(self, frame: pd.DataFrame) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except Exception as error:  # A formula can raise anything.
            cure = _cure(self.formula, frame, error)
            raise DataError(f"Cannot evaluate {self.formula}: {error}{cure}") from error

    def _join(self, values: dict[str, Any], frame: pd.DataFrame) -> Array:
        """Code the factors' values, given by label, and multiply them into the terms' columns."""
        terms = [[factor.expr for factor in term.factors] for term in self.formula.terms]
        term_names = ["Intercept" if term == ["1"] else ":".join(term) for term in terms]
        if not self.names:
            self._refuse_wide(terms, values, len(frame))

        numeric = all(type(one) is pd.Series and one.dtype == float for one in values.values())
        if numeric and self._coding is None and all(len(term) == 1 for term in terms):
            # A sum of numeric columns needs no coding, and formulaic is slow beside a small fit.
            self.names = term_names
            self.terms = {name: [name] for name in term_names}
            matrix = np.empty((len(frame), len(terms)))
            for index, (label,) in enumerate(terms):
                matrix[:, index] = values.get(label, 1.0)
            return matrix

        for label, levels in self.levels.items():
            refuse_unseen(values[label], levels)
        result = (self._coding or self._first_coding()).get_model_matrix(
            frame[[]], context=values, na_action="ignore", output="numpy"
        )
        if self._coding is None:
            self._coding = result.model_spec
            self.names = list(self._coding.column_names)
            for name, indices in zip(term_names, self._coding.term_indices.values(), strict=True):
                self.terms[name] = [self.names[index] for index in indices]
        return np.asarray(unwrapped(result), dtype=float)

    def refuse_whole_column_term(self) -> None:
        """Refuse a term such as x − x.mean(), which cannot be worked out for other rows."""
        if self._whole_column_term is not None:
            raise DataError(
                f"The term {self._whole_column_term!r} depends on the other rows of its table, so "
                "it would mean something else in a new one. Use center() or scale(), or compute "
                "the column before fitting."
            )

    @cached_property
    def _whole_column_term(self) -> str | None:
        if self._trial_frame is None:
            return None
        formula, frame = self.formula, self._trial_frame
        return whole_column.in_syntax(formula, frame, self.value) or whole_column.by_trial(
            formula, frame, self._matrix, self.fitted, self.names
        )

    def _first_coding(self) -> Any:
        """Return formulaic's description of the matrix, with any levels that are known already."""
        known = {
            label: (Factor.Kind.CATEGORICAL, {"categories": levels})
            for label, levels in self._given_levels.items()
        }
        return formulaic.ModelSpec(formula=self.formula.terms, encoder_state=known)

    def _finite(self, matrix: Array, labels: pd.Index) -> Array:
        undefined = ~np.isfinite(matrix)
        if undefined.any():
            index = int(np.flatnonzero(undefined.any(axis=0))[0])
            raise DataError(
                f"The term {self.names[index]!r} is infinite or undefined in row "
                f"{listed(labels[undefined[:, index]], 3)}. Mend or drop that row, or change the "
                "term."
            )
        return matrix

    def _refuse_wide(self, terms: list[list[str]], values: dict[str, Any], rows: int) -> None:
        """Count the matrix's columns before it is built, and refuse too many."""
        widths = {label: _width(value) for label, value in values.items()}
        for label, levels in self._given_levels.items():
            widths[label] = max(widths[label], len(levels))
        sandbox = self.formula.sandbox(self.formula.text)
        if sandbox:
            by_term = [[widths.get(label, 1) for label in term] for term in terms]
            sandbox.allow_design(self.formula, rows, by_term)
        # A factor may lose one column to its reference level, so this count is the least possible.
        for label, value in values.items():
            widths[label] = max(widths[label] - 1 if is_factor(value) else widths[label], 1)
        least = sum(math.prod(widths.get(label, 1) for label in term) for term in terms)
        refuse_wide(least, "design")


def _cure(formula: Formula, frame: pd.DataFrame, error: Exception) -> str:
    """Return advice on an error that Python, pandas or formulaic raised in a formula."""
    message = str(error)
    if isinstance(error, DataError):
        return ""
    if "extend beyond" in message:
        return " To predict outside the fitted range, write bs(..., extrapolation='extend')."
    if "xor" in message or "for ^" in message:
        return f" A power is written **, as in {formula.text.replace('^', '**')!r}."
    factors = [name for name in formula.columns if frame[name].dtype == "category"]
    if not factors:
        return ""
    note = f" Note that {listed(factors)} holds text or a factor."
    if "Unordered Categoricals" in message:
        return f"{note} To compare its levels, make it pd.Categorical(..., levels, ordered=True)."
    if "Invalid comparison" in message:
        return f"{note} Compare it with one of its own categories."
    return note


def is_factor(value: Any) -> bool:
    """Say whether formulaic will code a value as levels."""
    metadata = getattr(value, "__formulaic_metadata__", None)
    if metadata and metadata.kind.value != "unknown":
        return metadata.kind.value == "categorical"
    in_pandas = isinstance(value, pd.Series | pd.Categorical)
    return in_pandas and value.dtype in ("object", "str", "category")


def _usable(label: str, value: Any) -> Any:
    """Return a value as levels or as numbers. A spline's columns come as a dict."""
    if is_factor(value) or isinstance(value, dict) or np.asarray(value).dtype.kind in "biuf":
        return value
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{label!r} is neither numbers nor a factor. Put it in C().") from None


def _width(value: Any) -> int:
    """Count a factor's levels, or the columns of anything else."""
    if is_factor(value):
        return len(pd.Series(unwrapped(value)).astype("category").cat.categories)
    if isinstance(value, dict):
        return len(value)
    return math.prod(np.shape(value)[1:])


def refuse_wide(columns: int, what: str) -> None:
    """Refuse a design with too many columns, before it is built."""
    if columns > MOST_COLUMNS:
        raise DataError(
            f"The {what} would have {columns:,} columns; the limit is {MOST_COLUMNS:,}. Use fewer "
            "knots or levels. Differences between subjects belong in random=, not in the mean."
        )
