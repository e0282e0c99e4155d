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

from hpfr_pm.design.expression import KNOWN, Expression, remembering
from hpfr_pm.design.formula import MOST_COLUMNS, Formula
from hpfr_pm.storage import allowed
from hpfr_pm.storage.allowed import ALIASES, ARGUMENTS, CONTRASTS, NUMBERS, NUMPY, OPERATORS, refuse
from hpfr_pm.storage.budget import CALL, STEP, Budget

_MOST_CHARACTERS, _MOST_TERMS, _MOST_FACTORS = 20_000, 5000, 6
_MOST_TEXT, MOST_ITEMS, _MOST_DF, _MOST_DEGREE = 200, 10_000, 200, 20
_FORMULAS = "its formulas"
_COPIES = 7  # of a design, as it is coded, checked, sorted and whitened
_SCOPE = {f"np.{name}": getattr(np, name) for name in NUMPY}
_SCOPE |= {name: getattr(np, name[3:]) for name in NUMBERS}
_SCOPE |= {name: KNOWN.get(name) or getattr(KNOWN["contr"], name[6:]) for name in CONTRASTS}
_SCOPE |= {name: KNOWN[name] for name in ARGUMENTS}


@dataclass
class Sandbox:
    """The names and limits of one file's formulas. They keep it for life, as through replace()."""

    constants: dict[str, Any]
    modules: set[str]  # the file's names for NumPy, which is never itself in reach
    budget: Budget
    most_columns: int
    curve_size: int = 1  # the columns that each of `varying` becomes
    separate_origins: bool = False  # each date column counts from its own, as in version 1
    verbatim: bool = False  # values are not decoded, as in versions 1 and 2
    _loading: bool = True
    _texts: set[str] = field(default_factory=set)

    def close(self) -> None:
        """End the load, and the limits that fit it alone. New text is now the user's own."""
        self._loading = self.separate_origins = self.verbatim = self.budget.limited = False

    def owns(self, text: str) -> bool:
        """Say whether a formula or a factor came from the file."""
        if self._loading:
            self._texts.add(text)
        return text in self._texts

    def allow_text(self, text: str) -> None:
        """Limit a formula before it is split into factors, and they are parsed."""
        refuse_long(text)
        self.budget.spend(25 * STEP * len(text), _FORMULAS, rigid=True)

    def allow_symbols(self, count: int) -> None:
        """Limit the operators and brackets between factors: formulaic's parser is quadratic."""
        self.budget.spend(3 * count**2, _FORMULAS, rigid=True)

    def allow_terms(self, text: str, symbol: str, operands: list[Any]) -> None:
        """Limit one operator before it is applied, as a*b*c*… doubles the terms at each."""
        sizes = [len(terms) for terms in operands]
        count = sum(sizes) * (symbol != ":") + math.prod(sizes) * (symbol in ("*", ":"))
        if symbol in ("**", "^"):
            power = "+".join(map(str, operands[1]))
            if not (power.isdecimal() and int(power) <= _MOST_FACTORS):
                refuse(text, f"raises terms to other than a power up to {_MOST_FACTORS}")
            count = sizes[0] ** int(power)
        if count > _MOST_TERMS:
            refuse(text, f"expands to over {_MOST_TERMS:,} terms")
        self.budget.spend(count * (STEP if symbol in "+-" else CALL // 4), _FORMULAS, rigid=True)

    def allow_factor(self, factor: Expression) -> None:
        """Apply the first guard."""
        allowed.check(factor.tree, self._name)

    def allow_design(self, formula: Formula, rows: int, terms: list[list[int]]) -> None:
        """Limit a design before it is built, given the columns of each factor of each term."""
        if any(len(widths) > _MOST_FACTORS for widths in terms):
            refuse(formula.text, f"has an interaction of over {_MOST_FACTORS} factors")
        if (columns := sum(map(math.prod, terms))) > self.most_columns and self._loading:
            refuse(formula.text, f"could make over {self.most_columns:,} columns, too many here")
        columns *= self.curve_size if formula.argument == "varying" else 1
        # formulaic compares each subset of an interaction's factors with the others.
        calls = columns + sum(4 ** len(widths) for widths in terms) / 2
        self.budget.spend(_COPIES * (rows + 10 * columns) * columns + CALL * calls, "its design")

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

    def run(self, node: ast.expr, columns: Mapping[str, Any], memory: dict[Any, Any]) -> Any:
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
                value = self.constants[name][at] if name in self.constants else refuse(node)
            case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
                return self._apply(node, OPERATORS[type(op)], each(operand))
            case ast.BinOp(left=a, op=op, right=b) | ast.Compare(left=a, ops=[op], comparators=[b]):
                return self._apply(node, OPERATORS.get(type(op)) or refuse(node), each(a, b))
            case ast.Call(func=function) if callable(_SCOPE.get(name := self._name(function))):
                words = {str(word.arg): each(word.value)[0] for word in node.keywords}
                return self._call(node, name, each(*node.args), words, memory)
            case _:
                refuse(node.func if isinstance(node, ast.Call) else node)
        return self._constant(node, value)

    def _call(self, node: ast.Call, name: str, given: list[Any], words: Any, memory: Any) -> Any:
        if name in CONTRASTS:
            self._constant(node, [*given, *words.values()])
            return _SCOPE[name](*given, **words)
        if name not in ARGUMENTS:
            exact = len(given) == NUMPY[name[3:]] and not words
            return self._apply(node, _SCOPE[name], given) if exact else refuse(node)
        words |= dict(zip(ARGUMENTS[name][: len(given) - 1], given[1:], strict=True))
        self._allow_transform(node, name, given[0], words)
        return remembering(_SCOPE[name], node.end_col_offset, memory)(given[0], **words)

    def _constant(self, node: ast.expr, value: Any) -> Any:
        if (items := count_items(value)) > MOST_ITEMS:
            refuse(node, "is too large, or is not a plain number, text or list")
        self.budget.spend(STEP * items, _FORMULAS)
        return value

    def _apply(self, node: ast.expr, function: Any, operands: list[Any]) -> Any:
        """Compute an elementwise function. Text and lists are kept from it: `*` repeats them."""
        if function is np.array:
            return np.array(self._constant(node, operands[0]))
        text = isinstance(node, ast.Compare) or function in (np.isin, np.where)
        for value in operands[: 1 if function is np.isin else None]:
            label = text and (isinstance(value, str) or _is_column(value))
            if not (_is_numeric(value) or label or (value is None and function is np.clip)):
                refuse(node, "does arithmetic on something other than numbers")
        whole = all(isinstance(value, int) for value in operands)
        if function is operator.pow and whole and abs(operands[0]) > 1 and operands[1] > 64:
            refuse(node, "is too large")
        rows = max(np.size(value) for value in operands)
        # Text takes as much room as its longest entry, and isin compares with every option.
        weight = max(np.asarray(value).itemsize // 8 for value in operands) or 1
        if function is np.isin and not all(_is_numeric(np.ravel(v)) for v in operands):
            weight *= np.size(operands[1])
        self.budget.spend(CALL + rows * weight, _FORMULAS)
        result = function(*operands)
        return result if _is_column(result) else self._constant(node, result)

    def _allow_transform(self, node: ast.Call, name: str, first: Any, options: Any) -> None:
        contrast = options.get("contrasts")
        kind = contrast if isinstance(contrast, type) else type(contrast)
        coded = any(kind is _SCOPE[name] for name in CONTRASTS)
        self._constant(node, [v for v in options.values() if not (coded and v is contrast)])
        if name == "I":
            return
        if not (_is_column(first) and (name == "C" or _is_numeric(first))):
            refuse(node, "must be applied to one column")
        if name == "C":
            levels = max(pd.Series(first).nunique(), count_items(options.get("levels")))
            most = _MOST_DF if kind is _SCOPE["Poly"] else MOST_COLUMNS
            many = not coded and count_items(contrast) > levels * (levels + 1)
            if (levels > most or many) and self._loading:
                refuse(node, f"has over {most} levels, or more contrasts than levels")
            return self.budget.spend(CALL + len(first) + levels**2, _FORMULAS)
        spline = name in ("poly", "bs", "cc", "cr", "cs")
        if not spline and any(np.ndim(value) for value in options.values()):
            refuse(node, "takes single numbers")
        degree = options.get("degree", 3 if spline and name != "poly" else 1)
        size = max(options.get("df") or 0, count_items(options.get("knots")) + degree + 1)
        if not (0 <= degree <= _MOST_DEGREE and size <= _MOST_DF):
            refuse(node, f"is over the limits of degree {_MOST_DEGREE} and {_MOST_DF} columns")
        self.budget.spend(
            (CALL + len(first)) * size * (1 if name == "poly" else degree + 1), "its formulas"
        )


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
