"""The matrices of a formula: its factors are evaluated here, and formulaic codes and joins them."""

import ast
import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design.expression import KNOWN, Expression, refuse_unseen, remembers
from hpfr_pm.design.formula import MOST_COLUMNS, Formula
from hpfr_pm.errors import DataError, listed
from hpfr_pm.symbolic import Array

#: Functions whose value for a row is known not to depend on the other rows.
_ROW_BY_ROW = {"C", "I", "Treatment", "abs", "bs", "cc", "center", "cr", "cs", "poly", "scale"}
_ROW_BY_ROW |= {f"{np_}{name}" for name in ("exp", "log", "log10", "log2") for np_ in ("", "np.")}
_ROW_BY_ROW |= {"np.cos", "np.log1p", "np.maximum", "np.minimum", "np.pi", "np.sin", "np.sqrt"}


class Encoder:
    """A formula bound to the fitted rows, so that later rows get the same transforms and levels."""

    def __init__(self, formula: Formula, frame: pd.DataFrame, labels: pd.Index) -> None:
        self.formula = formula
        self.names: list[str] = []
        self.terms: dict[str, list[str]] = {}
        self._memory: dict[str, dict[Any, Any]] = {label: {} for label in formula.factors}
        self._spec: Any = None
        self._opaque = [factor for factor in formula.factors.values() if _is_opaque(factor)]
        self._frame = frame if self._opaque else None
        self.fitted = self._encode(frame, labels)
        if len(set(self.names)) < len(self.names):
            raise DataError(f"Two columns of {formula} share a name. Rename one.")

    def __call__(self, frame: pd.DataFrame, labels: pd.Index) -> Array:
        """Encode other rows. `labels` name them in errors."""
        if self._opaque and self._whole_column_term:
            raise DataError(
                f"The term {self._whole_column_term!r} depends on the other rows of its table, so "
                "it would mean something else in a new one. Use center() or scale(), or compute "
                "the column before fitting."
            )
        return self._encode(frame, labels) if len(frame) else np.empty((0, len(self.names)))

    def _encode(self, frame: pd.DataFrame, labels: pd.Index) -> Array:
        matrix = self._matrix(frame)
        bad = ~np.isfinite(matrix)
        if bad.any():
            index = int(np.flatnonzero(bad.any(axis=0))[0])
            raise DataError(
                f"The term {self.names[index]!r} is infinite or undefined in row "
                f"{listed(labels[bad[:, index]], 3)}. Mend or drop that row, or change the term."
            )
        return matrix

    def _matrix(self, frame: pd.DataFrame) -> Array:
        try:
            with np.errstate(all="ignore"):
                factors = self.formula.factors.items()
                return self._join({k: _usable(k, self._value(f, frame)) for k, f in factors}, frame)
        except Exception as error:  # a formula can raise anything
            text = [name for name in self.formula.columns if frame[name].dtype == "category"]
            cure = f" Note that {listed(text)} holds text or a factor." if text else ""
            if "extend beyond" in str(error):
                cure = (
                    " To predict outside the fitted range, write bs(..., extrapolation='extend')."
                )
            elif "xor" in str(error) or "for ^" in str(error):
                cure = f" A power is written **, as in {self.formula.text.replace('^', '**')!r}."
            cure = "" if isinstance(error, DataError) else cure
            raise DataError(f"Cannot evaluate {self.formula}: {error}{cure}") from error

    def _value(self, factor: Expression, frame: pd.DataFrame, node: ast.expr | None = None) -> Any:
        columns = {key: frame[name] for key, name in factor.inputs.items()}
        for key, values in columns.items() if factor.calls("C") else ():
            whole = values.dtype == float and not (values % 1).any()
            if whole and factor.inputs[key] in self.formula.categories:
                columns[key] = values.astype(np.int64)  # so that levels are named 1, 2, 3
        return self.formula.value(factor, node or factor.tree, columns, self._memory[factor.label])

    def _join(self, values: dict[str, Any], frame: pd.DataFrame) -> Array:
        terms = [[factor.expr for factor in term.factors] for term in self.formula.terms]
        names = ["Intercept" if term == ["1"] else ":".join(term) for term in terms]
        if not self.names:
            self._refuse_wide(terms, values, len(frame))
        plain = all(type(v) is pd.Series and v.dtype == float for v in values.values())
        if plain and self._spec is None and all(len(term) == 1 for term in terms):
            # Plain numeric columns need none of formulaic's machinery.
            self.names, self.terms = names, {name: [name] for name in names}
            matrix = np.empty((len(frame), len(terms)))
            for index, (label,) in enumerate(terms):
                matrix[:, index] = values.get(label, 1.0)
            return matrix
        for factor, coding in self._spec.factor_contrasts.items() if self._spec else ():
            refuse_unseen(values[factor.expr], coding.levels)
        result = (self._spec or self.formula.terms).get_model_matrix(
            frame[[]], context=values, na_action="ignore", output="numpy"
        )
        if self._spec is None:
            self._spec, self.names = result.model_spec, list(result.model_spec.column_names)
            for name, indices in zip(names, self._spec.term_indices.values(), strict=True):
                self.terms[name] = [self.names[index] for index in indices]
        return np.asarray(result.__wrapped__, dtype=float)

    def _refuse_wide(self, terms: list[list[str]], values: dict[str, Any], rows: int) -> None:
        full = {label: _width(value) for label, value in values.items()}
        if sandbox := self.formula.sandbox(self.formula.text):
            sandbox.allow_design(self.formula, rows, [[full.get(f, 1) for f in t] for t in terms])
        least = {label: max(full[label] - _is_factor(value), 1) for label, value in values.items()}
        refuse_wide(sum(math.prod(least.get(f, 1) for f in term) for term in terms), "design")

    @cached_property
    def _whole_column_term(self) -> str | None:
        """A term such as x − x.mean(), whose value depends on the other rows, if there is one."""
        frame, size = self._frame, np.abs(self.fitted).max(axis=0)
        assert frame is not None
        for factor in self._opaque:
            for node in self._parts(factor, factor.tree):
                if np.isscalar(self._value(factor, frame, node)):  # one number from many rows
                    return factor.label
        # What a function does inside cannot be read, so try it on rows in other company.
        columns = [frame[name].argsort() for f in self._opaque for name in f.inputs.values()]
        for order in map(np.asarray, [np.arange(len(frame)), *columns]):
            half = len(order) // 2
            for at in ([0], [half], [-1], [-1, 0], [0, 0], slice(half + 1), slice(half, None)):
                try:
                    found = self._matrix(frame.iloc[order[at]].reset_index(drop=True))
                    same = (np.abs(found - self.fitted[order[at]]) <= 1e-8 * size).all(axis=0)
                except (DataError, ValueError):
                    return ", ".join(factor.label for factor in self._opaque)
                if not same.all():
                    return self.names[int(np.argmin(same))]
        return None

    def _parts(self, factor: Expression, node: Any) -> Iterator[ast.expr]:
        """Yield the calls and items that read a column, apart from what a transform remembers."""
        inner = list(ast.iter_child_nodes(node))
        if isinstance(node, ast.Call | ast.Subscript) and factor.reads(node):
            name = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
            if name == "len" or ast.unparse(node).endswith(".shape[0]"):
                return
            yield node
            if name == "C" or remembers((self.formula.context | KNOWN).get(name)):
                inner = inner[1:2]
        if not (isinstance(node, ast.Lambda | ast.IfExp) or hasattr(node, "generators")):
            for part in inner:
                yield from self._parts(factor, part)


def _is_opaque(factor: Expression) -> bool:
    """Say whether a factor holds more than arithmetic and the functions of one row."""
    for node in ast.walk(factor.tree):
        named = node.func if isinstance(node, ast.Call) else node
        if isinstance(node, ast.Call | ast.Attribute) and ast.unparse(named) not in _ROW_BY_ROW:
            return True
        if isinstance(node, ast.Subscript | ast.MatMult | ast.comprehension | ast.Starred):
            return True
    return False


def _is_factor(value: Any) -> bool:
    if (marks := getattr(value, "__formulaic_metadata__", None)) and marks.kind.value != "unknown":
        return marks.kind.value == "categorical"
    text = isinstance(value, pd.Series | pd.Categorical)
    return text and value.dtype in ("object", "str", "category")


def _usable(label: str, value: Any) -> Any:
    if _is_factor(value) or isinstance(value, dict) or np.asarray(value).dtype.kind in "biuf":
        return value
    try:
        return np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        raise DataError(f"{label!r} is neither numbers nor a factor. Put it in C().") from None


def _width(value: Any) -> int:
    """Count a factor's levels, or the columns of anything else."""
    if _is_factor(value):
        return len(
            pd.Series(getattr(value, "__wrapped__", value)).astype("category").cat.categories
        )
    return len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])


def refuse_wide(columns: int, what: str) -> None:
    """Refuse a design with too many columns, before it is built."""
    if columns > MOST_COLUMNS:
        raise DataError(
            f"The {what} would have {columns:,} columns; the limit is {MOST_COLUMNS:,}. Use fewer "
            "knots or levels. Differences between subjects belong in random=, not in the mean."
        )
