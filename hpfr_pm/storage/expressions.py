"""A dry run of the Python in a saved formula, which refuses whatever is not allowed.

The dry run computes single columns, so that it knows each operand's type and each factor's levels
before formulaic sees them. Of a spline, a polynomial or a factor it works out only the width.
"""

import ast
import operator
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic.transforms import TRANSFORMS

from hpfr_pm.design.formula import MOST_COLUMNS
from hpfr_pm.storage.allowed import (
    ALIASES,
    ARGUMENTS,
    CONTRASTS,
    MOST_DEGREE,
    MOST_DF,
    MOST_ITEMS,
    NUMPY,
    OPERATORS,
    count_items,
    numpy_name,
    refuse,
)


class Wide(NamedTuple):
    """A spline, polynomial or factor, of at most this many columns."""

    width: int


class _Contrast(NamedTuple):
    polynomial: bool


class _Rows(NamedTuple):
    """A value for each row, as against a constant."""

    values: Any


class DryRun:
    """Walks one factor's syntax tree, over columns and the constants that the formula captured."""

    def __init__(self, columns: Mapping[str, pd.Series], constants: Mapping[str, Any]) -> None:
        self.columns, self.constants = columns, constants

    def width(self, tree: ast.expr) -> int:
        """Return the most columns that a factor can make."""
        value = self.value(tree)
        if isinstance(value, Wide) or _is_numeric(value):
            return value.width if isinstance(value, Wide) else 1
        # formulaic takes any other text for numbers, and multiplies it.
        if not (isinstance(value, _Rows) and isinstance(value.values, pd.Series)):
            refuse(tree, "is neither numbers nor a factor")
        return self._factor(tree, value, {}).width

    def value(self, node: ast.expr) -> Any:
        """Return a node's value, which is known to be of a harmless size."""
        value = self._value(node)
        if not isinstance(value, Wide | _Contrast | _Rows) and count_items(value) > MOST_ITEMS:
            refuse(node, "is too large, or is not a plain number, text or list")
        return value

    def _value(self, node: ast.expr) -> Any:
        match node:
            case ast.Constant(value=value):
                return value
            case ast.Name(id=name) if name in self.columns:
                return _Rows(self.columns[name])
            case ast.Name(id=name) if name in self.constants and name not in TRANSFORMS:
                return self.constants[name]
            case ast.Name() | ast.Attribute() if (name := self._name(node)) in CONTRASTS:
                return _Contrast(name.lower().endswith("poly"))
            case ast.Attribute() if (name := self._name(node)) in ("np.pi", "np.e", "np.inf"):
                return getattr(np, name[3:])
            case ast.List(elts=items) | ast.Tuple(elts=items):
                return [self._constant(item) for item in items]
            case ast.Subscript(value=ast.Name() as whole, slice=ast.Constant(value=int(at))):
                return self._constant(whole)[at]
            case ast.UnaryOp(op=op, operand=operand) if type(op) in OPERATORS:
                return self._apply(node, OPERATORS[type(op)], [operand])
            case ast.BinOp(left=left, op=op, right=right) if type(op) in OPERATORS:
                return self._apply(node, OPERATORS[type(op)], [left, right])
            case ast.Compare(left=left, ops=[test], comparators=[right]) if type(test) in OPERATORS:
                return self._apply(node, OPERATORS[type(test)], [left, right], text=True)
            case ast.Call():
                return self._call(node)
        refuse(node)

    def _name(self, node: ast.expr) -> str:
        """Return the listed name that a node stands for, or its own text."""
        if isinstance(node, ast.Attribute) and isinstance(node.value, ast.Name):
            base = node.value.id
            known = base in ("np", "contr") or self.constants.get(base) is np
            if base in self.columns or not known:
                refuse(node)
            return f"{'contr' if base == 'contr' else 'np'}.{node.attr}"
        if not isinstance(node, ast.Name):
            refuse(node)
        if node.id in self.constants and node.id not in TRANSFORMS:
            return f"np.{numpy_name(self.constants[node.id]) or refuse(node)}"
        return f"np.{node.id}" if node.id in ALIASES else node.id

    def _constant(self, node: ast.expr) -> Any:
        value = self.value(node)
        if isinstance(value, Wide | _Contrast | _Rows):
            refuse(node, "must be a constant here")
        return value

    def _apply(self, node: ast.expr, function: Any, nodes: list[Any], text: bool = False) -> Any:
        """Compute an elementwise function. Text and lists are kept from it: `*` repeats them."""
        operands = [self.value(operand) for operand in nodes]
        for operand in operands:
            label = text and isinstance(operand, _Rows | str)
            if not (_is_numeric(operand) or label or (operand is None and function is np.clip)):
                refuse(node, "does arithmetic on something other than numbers")
        whole = all(isinstance(operand, int) for operand in operands)
        if function is operator.pow and whole and abs(operands[0]) > 1 and operands[1] > 64:
            refuse(node, "is too large")
        result = function(*(o.values if isinstance(o, _Rows) else o for o in operands))
        return _Rows(result) if any(isinstance(o, _Rows) for o in operands) else result

    def _call(self, node: ast.Call) -> Any:
        name = self._name(node.func)
        if any(word.arg is None or word.arg.startswith("_") for word in node.keywords):
            refuse(node)
        if name in CONTRASTS:
            for argument in (*node.args, *(word.value for word in node.keywords)):
                self._constant(argument)
            return _Contrast(name.lower().endswith("poly"))
        if name.startswith("np.") and name[3:] in NUMPY:
            if node.keywords or len(node.args) != NUMPY[name[3:]]:
                refuse(node, "has other arguments than its operands")
            return self._numpy(node, name[3:])
        if name not in (*ARGUMENTS, "Q") or not node.args:
            refuse(node.func)
        # formulaic pastes the text of a stateful call into code, between double quotes.
        if name not in ("C", "I") and set('"\\') & set(ast.unparse(node)):
            refuse(node, "has a quotation mark or a backslash in its text")
        if name == "Q":
            return _Rows(self.columns[self._constant(node.args[0])])
        return self._transform(node, name)

    def _numpy(self, node: ast.Call, name: str) -> Any:
        if name == "array":
            return np.array(self._constant(node.args[0]))
        if name == "isin":
            options = self._constant(node.args[1])
            return self._apply(node, lambda x: np.isin(x, options), node.args[:1], text=True)
        return self._apply(node, getattr(np, name), node.args, text=name == "where")

    def _transform(self, node: ast.Call, name: str) -> Any:
        first, known = self.value(node.args[0]), ARGUMENTS[name]
        given = dict(zip(known, node.args[1:], strict=False))
        given |= {str(word.arg): word.value for word in node.keywords}
        if len(given) < len(node.args) + len(node.keywords) - 1 or not set(given) <= set(known):
            refuse(node, "has an unknown or repeated argument")
        options = {
            key: self.value(value) if key == "contrasts" else self._constant(value)
            for key, value in given.items()
        }
        if name == "I":
            return first
        if not isinstance(first, _Rows) or not (name == "C" or _is_numeric(first)):
            refuse(node, "must be applied to one column")
        if name == "C":
            return self._factor(node, first, options)
        if name in ("center", "scale", "standardize"):
            if any(np.ndim(value) for value in options.values()):
                refuse(node, "takes single numbers")
            return _Rows(TRANSFORMS[name](first.values, **options))
        degree = options.get("degree", 1 if name == "poly" else 3)
        size = max(options.get("df") or 0, count_items(options.get("knots")) + degree + 1)
        if not (0 <= degree <= MOST_DEGREE and size <= MOST_DF):
            refuse(node, f"is over the limits of degree {MOST_DEGREE} and {MOST_DF} columns")
        return Wide(int(size))

    def _factor(self, node: ast.expr, rows: _Rows, options: dict[str, Any]) -> Wide:
        contrast = options.get("contrasts")
        if isinstance(contrast, Wide | _Rows):
            refuse(node, "takes a contrast by name, or as a list")
        levels = max(pd.Series(rows.values).nunique(), count_items(options.get("levels")), 2)
        most = MOST_DF if isinstance(contrast, _Contrast) and contrast.polynomial else MOST_COLUMNS
        if levels > most:
            refuse(node, f"has over {most} levels")
        listed = isinstance(contrast, list | tuple | np.ndarray)
        return Wide(max([levels, *(map(count_items, contrast) if listed else ())]))  # type: ignore[arg-type]


def _is_numeric(value: Any) -> bool:
    if isinstance(value, _Rows):
        return value.values.dtype.kind in "biuf"
    return isinstance(value, int | float | np.number | np.bool_)
