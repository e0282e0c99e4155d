"""Formulas: what they name, and the matrices that formulaic makes of them."""

import ast
import builtins
import importlib
import re
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from hpfr_pm.errors import DataError, listed, nearest
from hpfr_pm.symbolic import Array

MOST_COLUMNS = 2500
#: Appended to a function's name where a column has that name too.
_CALLED = "__called"
_ROW_BY_ROW = {"C", "I", "bs", "cc", "center", "cr", "cs", "exp", "log", "poly", "scale"}


@dataclass
class Formula:
    """One side of a formula, parsed, with the columns and outside names that it reads."""

    text: str
    argument: str
    columns: list[str] = field(default_factory=list)
    categories: set[str] = field(default_factory=set)  # columns that stand inside C()
    functions: set[str] = field(default_factory=set)
    context: dict[str, Any] = field(default_factory=dict)
    parsed: Any = None

    def __getstate__(self) -> dict[str, Any]:
        # A module does not pickle, but its name does.
        modules = {k: v.__name__ for k, v in self.context.items() if isinstance(v, ModuleType)}
        return {**vars(self), "context": self.context | modules, "modules": list(modules)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name in state.pop("modules"):
            state["context"][name] = importlib.import_module(state["context"][name])
        vars(self).update(state)


def split(formula: Any) -> tuple[str, str]:
    """Split a formula into its response and its right-hand side."""
    if isinstance(formula, str):
        for match in re.finditer(r"`[^`]*`|\([^~]*?\)|(~)", formula):
            if match[1] and formula[: match.start()].strip():
                return formula[: match.start()], formula[match.end() :]
    raise DataError(f'formula={formula!r} needs a response and a mean, as in "weight ~ Time".')


def factors(text: str, argument: str) -> tuple[Any, list[tuple[ast.expr, dict[str, str]]]]:
    """Parse a formula without running it.

    Returns formulaic's object, and each factor's syntax tree with the column names that backticks
    stand for in it.
    """
    bar = re.search(r"\(([^()|]*)\|\|?([^()|]*)\)", re.sub(r"[\w.]\([^()]*\)", "x", text))
    if bar or (argument == "random" and "|" in re.sub(r"\(.*\)|`[^`]*`", "", text)):
        terms, subject = bar.groups() if bar else text.replace("||", "|").split("|")[:2]
        raise DataError(
            f"A formula takes no `|` terms. Write random={terms.strip(' ~')!r} and "
            f'subject={subject.strip()!r}; add random_cov="full" for correlated effects.'
        )
    try:
        parsed = formulaic.Formula(text)
        trees = []
        for factor in dict.fromkeys(factor for term in parsed for factor in term.factors):
            aliases: dict[str, str] = {}
            if factor.eval_method.value == "python":
                source = sanitize_variable_names(factor.expr, {}, aliases)
                trees.append((ast.parse(source, mode="eval").body, aliases))
            elif factor.eval_method.value == "lookup":
                trees.append((ast.Name(factor.expr), aliases))
    except Exception as error:  # formulaic lets many kinds through
        reason = str(error).partition("\n")[0].rstrip(".")
        raise DataError(
            f"Cannot read {argument} {text.strip()!r}: {reason}. Put a column name with spaces "
            "or symbols in backticks, and arithmetic in I()."
        ) from error
    return parsed, trees


def parse(text: Any, argument: str, available: Sequence[Any], scope: Mapping[str, Any]) -> Formula:
    """Parse a right-hand side. A name is a column first, then a transform, then the caller's."""
    if not isinstance(text, str):
        raise DataError(f'{argument}={text!r} must be a formula, such as "1 + Time", or None.')
    result = Formula(text := text.strip().removeprefix("~"), argument)
    result.parsed, trees = factors(text, argument)
    for tree, aliases in trees:
        nodes = list(ast.walk(tree))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = [call.func for call in calls]
        result.functions.update(map(ast.unparse, called))
        for call in calls:
            first = call.args[0] if call.args else None
            if ast.unparse(call.func) == "C" and isinstance(first, ast.Name):
                result.categories.add(aliases.get(first.id, first.id))
            if ast.unparse(call.func) == "Q" and isinstance(first, ast.Constant):
                result.columns.append(str(first.value))
        for node in (node for node in nodes if isinstance(node, ast.Name)):
            name = aliases.get(node.id, node.id)
            if name in available and node not in called:
                result.columns.append(name)
            elif node is tree or not (name in TRANSFORMS or _capture(name, scope, result.context)):
                raise DataError(
                    f"{argument} {text.strip()!r} names {name!r}, which is not a column of `data`. "
                    + nearest(name, available)
                )
    result.columns = list(dict.fromkeys(result.columns))
    if "lag" in result.functions:
        raise DataError("lag() in a formula runs across subjects. Make the column with hp.lag.")
    for name in result.functions.intersection(result.columns):
        known = {**vars(builtins), **result.context, **TRANSFORMS}
        result.context[name + _CALLED] = known[name]
        text = re.sub(rf"(?<![\w.]){name}(?=\()", name + _CALLED, text)
        result.parsed = formulaic.Formula(text)
    return result


def _capture(name: str, scope: Mapping[str, Any], context: dict[str, Any]) -> bool:
    """Keep a function or a constant of the caller's. Data must come from the table."""
    value = scope.get(name)
    short = isinstance(value, list | tuple | np.ndarray) and len(np.atleast_1d(value)) <= 100
    if callable(value) or isinstance(value, ModuleType) or np.isscalar(value) or short:
        context[name] = value.copy() if isinstance(value, list | np.ndarray) else value
        return True
    return name in ("abs", "float", "int", "len", "list", "max", "min", "range", "round", "str")


class Encoder:
    """A formula bound to the fitted rows, so that later rows get the same transforms and levels."""

    def __init__(self, formula: Formula, frame: pd.DataFrame, labels: pd.Index) -> None:
        self.formula = formula
        self.names: list[str] = []
        self.terms: dict[str, list[str]] = {}
        self._spec = None
        self._sample: tuple[pd.DataFrame, Array] | None = None
        terms = [[factor.expr for factor in term.factors] for term in formula.parsed]
        # Terms that are plain numeric columns need none of formulaic's machinery.
        self._plain = all(
            term == ["1"] or (len(term) == 1 and term[0] in frame and frame[term[0]].dtype == float)
            for term in terms
        )
        if self._plain:
            self._inputs = [term[0] for term in terms]
            self.names = ["Intercept" if name == "1" else name for name in self._inputs]
            self.terms = {name: [name] for name in self.names}
        else:
            self._refuse_wide(frame)
        self.fitted = self._encode(frame, labels)
        if len(set(self.names)) < len(self.names):
            raise DataError(f"Two columns of {formula.text.strip()!r} share a name. Rename one.")
        if formula.functions - _ROW_BY_ROW:
            ends = sorted({0, len(frame) // 2, len(frame) - 1})
            self._sample = frame.iloc[ends], self.fitted[ends]

    def __call__(self, frame: pd.DataFrame, labels: pd.Index) -> Array:
        """Encode other rows. `labels` name them in errors."""
        if self._sample is not None:
            self._refuse_whole_column_functions(*self._sample)
            self._sample = None
        return self._encode(frame, labels) if len(frame) else np.empty((0, len(self.names)))

    def _refuse_wide(self, frame: pd.DataFrame) -> None:
        width = 0
        for term in self.formula.parsed:
            names = [re.sub(r"^C\(`?(.*?)`?(,.*)?\)$", r"\1", f.expr) for f in term.factors]
            width += np.prod(
                [
                    max(frame[name].nunique() - 1.0, 1.0)
                    for name in names
                    if name in frame
                    and (name in self.formula.categories or frame[name].dtype == "category")
                ]
            )
        refuse_wide(int(width), f"{self.formula.argument} {self.formula.text.strip()!r}")

    def _encode(self, frame: pd.DataFrame, labels: pd.Index) -> Array:
        if self._plain:
            matrix = np.ones((len(frame), len(self._inputs)))
            for index, name in enumerate(self._inputs):
                if name != "1":
                    matrix[:, index] = frame[name].to_numpy()
            return matrix
        matrix = self._materialise(frame)
        bad = ~np.isfinite(matrix)
        if bad.any():
            index = int(np.flatnonzero(bad.any(axis=0))[0])
            raise DataError(
                f"The term {self.names[index]!r} is infinite or undefined in row "
                f"{listed(labels[bad[:, index]], 3)}. Mend or drop that row, or change the term."
            )
        return matrix

    def _materialise(self, frame: pd.DataFrame) -> Array:
        formula = self.formula
        options = {"context": formula.context, "na_action": "ignore", "output": "numpy"}
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                source = formula.parsed if self._spec is None else self._spec
                result = source.get_model_matrix(frame[formula.columns], **options)
            matrix = np.asarray(result.__wrapped__, dtype=float)
        except DataMismatchWarning as error:
            levels = re.sub(
                r"np\.\w+\((.*?)\)", r"\1", str(error).partition("{")[2].rpartition("}")[0]
            )
            raise DataError(
                f"A factor of {formula.text.strip()!r} has the level {levels}, which the fit "
                "did not see. Use the fitted levels."
            ) from None
        except Exception as error:  # a formula can raise anything
            text = [name for name in formula.columns if frame[name].dtype == "category"]
            cure = f" Note that {listed(text)} holds text or a factor." if text else ""
            if "extend beyond" in str(error):
                cure = (
                    " To predict outside the fitted range, write bs(..., extrapolation='extend')."
                )
            raise DataError(
                f"Cannot evaluate {formula.argument} {formula.text.strip()!r}: {error}{cure}"
            ) from error
        if self._spec is None:
            self._spec = spec = result.model_spec
            self.names = [name.replace(_CALLED, "") for name in spec.column_names]
            for term, indices in spec.term_indices.items():
                name = ":".join(factor.expr for factor in term.factors).replace(_CALLED, "")
                self.terms["Intercept" if name == "1" else name] = [self.names[i] for i in indices]
        return matrix

    def _refuse_whole_column_functions(self, rows: pd.DataFrame, expected: Array) -> None:
        """Refuse a term such as x − x.mean(), whose value depends on the other rows."""
        for index in range(len(rows)):
            alone = self._materialise(rows.iloc[[index]])[0]
            size = np.abs(expected).max(axis=0)
            changed = ~(np.abs(alone - expected[index]) <= 1e-8 * size)
            if changed.any():
                raise DataError(
                    f"The term {self.names[int(np.argmax(changed))]!r} depends on the other rows "
                    "of its table, so it would mean something else in a new one. Use center() or "
                    "scale(), or compute the column before fitting."
                )


def refuse_wide(columns: int, what: str) -> None:
    """Refuse a design with too many columns, before it is built."""
    if columns > MOST_COLUMNS:
        raise DataError(
            f"The {what} would have {columns:,} columns; the limit is {MOST_COLUMNS:,}. Use fewer "
            "knots or levels. Differences between subjects belong in random=, not in the mean."
        )
