"""The second guard on a saved formula: where it is evaluated, and how much it may spend.

Python's eval is not used. The tree is walked here, with no way to get an attribute, and with a
scope that holds only the allowed functions: no builtins, and no module.
"""

import ast
import math
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design.expression import KNOWN, Expression, Memory, remembering
from hpfr_pm.design.formula import MOST_COLUMNS, Formula
from hpfr_pm.storage import allowed
from hpfr_pm.storage.allowed import ALIASES, ARGUMENTS, CONTRASTS, NUMBERS, NUMPY, OPERATORS, refuse
from hpfr_pm.storage.budget import CALL, STEP, Budget

#: The longest formula. Parsing is slow, and a real one is far shorter.
_MOST_CHARACTERS = 20_000
#: The most terms at any step of multiplying a formula out. It is twice the widest design.
_MOST_TERMS = 5000
#: The most factors of one interaction. formulaic's work grows fourfold with each.
_MOST_FACTORS = 6
#: The longest text in a constant. NumPy gives every entry of an array the width of the longest.
_MOST_TEXT = 200
#: The most items of one constant, which is room for the contrasts of a hundred levels.
MOST_ITEMS = 10_000
#: The most columns of one spline or polynomial.
_MOST_DF = 200
#: The highest degree of one. Rounding ruins them well before it.
_MOST_DEGREE = 20
#: The largest power of a whole number. Python would work out any, however long that took.
_MOST_POWER = 64

#: Reading one character of a formula takes about this many steps.
_STEPS_A_CHARACTER = 25
#: formulaic's parser takes this many cells' time for each pair of operators and brackets.
_CELLS_A_PAIR = 3
#: The copies that are made of a design, as it is coded, checked, sorted and whitened.
_COPIES = 7
#: Factorising a design costs as much as copying this many more rows for each of its columns.
_ROWS_A_COLUMN = 10
#: What the budget's message calls all work on formulas.
_FORMULAS = "its formulas"

#: The transforms that make several columns, with the default degree of each.
_BASES = {"poly": 1, "bs": 3, "cc": 3, "cr": 3, "cs": 3}
#: Everything that a saved formula can reach, by name.
_SCOPE = {f"np.{name}": getattr(np, name) for name in NUMPY}
_SCOPE |= {name: getattr(np, name.removeprefix("np.")) for name in NUMBERS}
_SCOPE |= {
    name: KNOWN.get(name) or getattr(KNOWN["contr"], name.removeprefix("contr."))
    for name in CONTRASTS
}
_SCOPE |= {name: KNOWN[name] for name in ARGUMENTS}


@dataclass
class Sandbox:
    """The names and limits of one file's formulas. They keep it for life, as through replace().

    Attributes
    ----------
    constants : dict
        The values and NumPy functions that the formulas took from their author's variables.
    modules : set of str
        The file's names for NumPy, which is never itself in reach.
    most_columns : int
        The widest matrix that one formula may make while the file loads.
    curve_size : int
        The most columns that each column of `varying` becomes.
    separate_origins : bool
        Whether each date column counts from its own origin, as in version 1.
    verbatim : bool
        Whether the table's values are taken as they stand, as in versions 1 and 2.
    """

    constants: dict[str, Any]
    modules: set[str]
    budget: Budget
    most_columns: int
    curve_size: int = 1
    separate_origins: bool = False
    verbatim: bool = False
    _loading: bool = True
    _texts: set[str] = field(default_factory=set)

    def close(self) -> None:
        """End the load, and the limits that fit it alone. New text is now the user's own."""
        self._loading = False
        self.separate_origins = False
        self.verbatim = False
        self.budget.limited = False

    def owns(self, text: str) -> bool:
        """Say whether a formula or a factor came from the file."""
        if self._loading:
            self._texts.add(text)
        return text in self._texts

    def allow_text(self, text: str) -> None:
        """Limit a formula before it is split into factors, and they are parsed."""
        refuse_long(text)
        self.budget.spend(_STEPS_A_CHARACTER * STEP * len(text), _FORMULAS, rigid=True)

    def allow_symbols(self, count: int) -> None:
        """Limit the operators and brackets between factors: formulaic's parser is quadratic."""
        self.budget.spend(_CELLS_A_PAIR * count**2, _FORMULAS, rigid=True)

    def allow_terms(self, text: str, symbol: str, operands: list[Any]) -> None:
        """Limit one operator before it is applied, as a*b*c*… doubles the terms at each."""
        sizes = [len(terms) for terms in operands]
        if symbol == ":":
            count = math.prod(sizes)
        elif symbol == "*":
            count = sum(sizes) + math.prod(sizes)
        elif symbol in ("**", "^"):
            power = "+".join(map(str, operands[1]))
            if not (power.isdecimal() and int(power) <= _MOST_FACTORS):
                refuse(text, f"raises terms to other than a power up to {_MOST_FACTORS}")
            count = sizes[0] ** int(power)
        else:
            count = sum(sizes)
        if count > _MOST_TERMS:
            refuse(text, f"expands to over {_MOST_TERMS:,} terms")
        cells_a_term = STEP if symbol in "+-" else CALL // 4  # A product makes new terms.
        self.budget.spend(count * cells_a_term, _FORMULAS, rigid=True)

    def allow_factor(self, factor: Expression) -> None:
        """Apply the first guard."""
        allowed.check(factor.tree, self._name)

    def allow_design(self, formula: Formula, rows: int, terms: list[list[int]]) -> None:
        """Limit a design before it is built, given the columns of each factor of each term."""
        if any(len(widths) > _MOST_FACTORS for widths in terms):
            refuse(formula.text, f"has an interaction of over {_MOST_FACTORS} factors")
        columns = sum(map(math.prod, terms))
        if columns > self.most_columns and self._loading:
            refuse(formula.text, f"could make over {self.most_columns:,} columns, too many here")
        if formula.argument == "varying":
            columns *= self.curve_size
        cells = _COPIES * (rows + _ROWS_A_COLUMN * columns) * columns
        # formulaic compares each subset of an interaction's factors with the others.
        calls = columns + sum(4 ** len(widths) for widths in terms) / 2
        self.budget.spend(cells + CALL * calls, "its design")

    def _name(self, node: ast.AST) -> str:
        """Return the name in the scope that a node stands for, or else its own text."""
        match node:
            case ast.Attribute(value=ast.Name(id=base)) if base in self.modules:
                return f"np.{node.attr}"
            case ast.Name(id=name) if name in self.constants and name not in KNOWN:
                return f"np.{numpy_name(self.constants[name])}"
            case ast.Name(id=name) if name in ALIASES:
                return f"np.{name}"
        return ast.unparse(node)

    def run(self, node: ast.expr, columns: Mapping[str, Any], memory: Memory) -> Any:
        """Return a node's value: one for each row, or a constant of a harmless size."""

        def each(*nodes: ast.expr) -> list[Any]:
            return [self.run(part, columns, memory) for part in nodes]

        match node:
            case ast.Name(id=name) if name in columns:
                return columns[name]
            case ast.Name(id=name) if name in self.constants and name not in KNOWN:
                value = self.constants[name]
            case ast.Name() | ast.Attribute() if self._name(node) in NUMBERS | CONTRASTS:
                return _SCOPE[self._name(node)]
            case ast.Constant():
                value = node.value
            case ast.List(elts=items) | ast.Tuple(elts=items):
                value = each(*items)
            case ast.Subscript(value=ast.Name(id=name), slice=ast.Constant(value=int(at))):
                if name not in self.constants:
                    refuse(node)
                value = self.constants[name][at]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
                return self._apply(node, OPERATORS[type(op)], each(operand))
            case ast.BinOp(left=a, op=op, right=b) | ast.Compare(left=a, ops=[op], comparators=[b]):
                if type(op) not in OPERATORS:
                    refuse(node)
                return self._apply(node, OPERATORS[type(op)], each(a, b))
            case ast.Call(func=function) if callable(_SCOPE.get(self._name(function))):
                keywords = {str(word.arg): each(word.value)[0] for word in node.keywords}
                return self._call(node, each(*node.args), keywords, memory)
            case _:
                refuse(node.func if isinstance(node, ast.Call) else node)
        return self._constant(node, value)

    def _call(
        self, node: ast.Call, given: list[Any], keywords: dict[str, Any], memory: Memory
    ) -> Any:
        """Call a contrast, one of NumPy's functions or a transform, on evaluated arguments."""
        name = self._name(node.func)
        function = _SCOPE[name]
        if name in CONTRASTS:
            self._constant(node, [*given, *keywords.values()])
            return function(*given, **keywords)
        if name not in ARGUMENTS:
            if keywords or len(given) != NUMPY[name.removeprefix("np.")]:
                refuse(node)
            return self._apply(node, function, given)

        column, *positional = given
        options = keywords | dict(zip(ARGUMENTS[name][: len(positional)], positional, strict=True))
        self._allow_transform(node, name, column, options)
        return remembering(function, node.end_col_offset, memory)(column, **options)

    def _constant(self, node: ast.expr, value: Any) -> Any:
        """Return a value that is the same for every row, if it is plain and small."""
        items = count_items(value)
        if items > MOST_ITEMS:
            refuse(node, "is too large, or is not a plain number, text or list")
        self.budget.spend(STEP * items, _FORMULAS)
        return value

    def _apply(self, node: ast.expr, function: Any, operands: list[Any]) -> Any:
        """Compute an elementwise function. Text and lists are kept from it: `*` repeats them."""
        if function is np.array:
            return np.array(self._constant(node, operands[0]))
        takes_labels = isinstance(node, ast.Compare) or function in (np.isin, np.where)
        by_row = operands[:1] if function is np.isin else operands  # isin's second is a list.
        for value in by_row:
            is_label = takes_labels and (isinstance(value, str) or _is_column(value))
            is_open_end = function is np.clip and value is None
            if not (_is_numeric(value) or is_label or is_open_end):
                refuse(node, "does arithmetic on something other than numbers")
        if function is operator.pow and all(isinstance(value, int) for value in operands):
            base, power = operands
            if abs(base) > 1 and power > _MOST_POWER:
                refuse(node, "is too large")

        rows = max(np.size(value) for value in operands)
        # Text takes as much room as its longest entry, and isin compares with every option.
        cells_a_row = max(np.asarray(value).itemsize // 8 for value in operands) or 1
        if function is np.isin and not all(_is_numeric(np.ravel(value)) for value in operands):
            cells_a_row *= np.size(operands[1])
        self.budget.spend(CALL + rows * cells_a_row, _FORMULAS)
        result = function(*operands)
        return result if _is_column(result) else self._constant(node, result)

    def _allow_transform(
        self, node: ast.Call, name: str, column: Any, options: dict[str, Any]
    ) -> None:
        """Limit one of formulaic's transforms before it is called."""
        has_named_contrast = _contrast_class(options.get("contrasts")) is not None
        plain = [value for key, value in options.items() if key != "contrasts"]
        self._constant(node, plain if has_named_contrast else list(options.values()))
        if name == "I":
            return
        if not (_is_column(column) and (name == "C" or _is_numeric(column))):
            refuse(node, "must be applied to one column")
        if name == "C":
            self._allow_levels(node, column, options)
            return

        if name not in _BASES and any(np.ndim(value) for value in options.values()):
            refuse(node, "takes single numbers")
        degree = options.get("degree", _BASES.get(name, 1))
        size = max(options.get("df") or 0, count_items(options.get("knots")) + degree + 1)
        if not (0 <= degree <= _MOST_DEGREE and size <= _MOST_DF):
            refuse(node, f"is over the limits of degree {_MOST_DEGREE} and {_MOST_DF} columns")
        passes = 1 if name == "poly" else degree + 1  # A spline is built degree by degree.
        self.budget.spend((CALL + len(column)) * size * passes, _FORMULAS)

    def _allow_levels(self, node: ast.Call, column: Any, options: dict[str, Any]) -> None:
        """Limit a call of C(). A matrix of contrasts could make it far wider than its levels."""
        contrast = options.get("contrasts")
        named = _contrast_class(contrast)
        levels = max(pd.Series(column).nunique(), count_items(options.get("levels")))
        if not len(column) and isinstance(contrast, list | np.ndarray):
            levels = len(contrast)  # A file without data has no rows in which to count them.
        most = _MOST_DF if named is _SCOPE["Poly"] else MOST_COLUMNS
        too_wide = named is None and count_items(contrast) > levels * (levels + 1)
        if (levels > most or too_wide) and self._loading:
            refuse(node, f"has over {most} levels, or more contrasts than levels")
        self.budget.spend(CALL + len(column) + levels**2, _FORMULAS)


def _contrast_class(contrast: Any) -> type | None:
    """Return the class of one of the allowed contrasts, given it or an instance, or else None."""
    cls = contrast if isinstance(contrast, type) else type(contrast)
    return cls if any(cls is _SCOPE[name] for name in CONTRASTS) else None


def refuse_long(text: str) -> None:
    """Refuse a formula that is too long to look at."""
    if len(text) > _MOST_CHARACTERS:
        refuse(text, f"has over {_MOST_CHARACTERS:,} characters")


def _is_column(value: Any) -> bool:
    return type(value) in (pd.Series, np.ndarray) and value.ndim == 1


def _is_numeric(value: Any) -> bool:
    single = isinstance(value, int | float | np.number | np.bool_)
    return single or (_is_column(value) and value.dtype.kind in "biuf")


def numpy_name(function: Any) -> str | None:
    """Return the name of one of NumPy's allowed functions."""
    return next((name for name in NUMPY if getattr(np, name) is function), None)


def count_items(value: Any) -> float:
    """Count a constant's items. Whatever is not plain counts as infinitely many."""
    if isinstance(value, np.ndarray):
        return count_items(value.tolist()) if value.size <= MOST_ITEMS else np.inf
    if isinstance(value, list | tuple):
        return max(sum(map(count_items, value)), 1)
    if isinstance(value, str):
        return 1 if len(value) <= _MOST_TEXT else np.inf
    if isinstance(value, int):
        return 1 if abs(value) < 2**63 else np.inf
    return 1 if isinstance(value, float | np.number | np.bool_ | None) else np.inf
