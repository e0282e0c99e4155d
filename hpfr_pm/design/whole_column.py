"""Finding a term such as `x - x.mean()`, whose value in one row depends on the other rows.

Such a term can be fitted, but in a table of new rows it would mean something else.
"""

import ast
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design.expression import KNOWN, Expression, remembers
from hpfr_pm.design.formula import Formula
from hpfr_pm.errors import DataError
from hpfr_pm.symbolic import Array

#: The functions that treat each row by itself, or that remember what they took from the others.
_ROW_BY_ROW = {
    *("C", "I", "Treatment", "bs", "cc", "center", "cr", "cs", "poly", "scale"),
    *("abs", "exp", "log", "log10", "log2"),
    *("np.exp", "np.log", "np.log10", "np.log1p", "np.log2", "np.sqrt"),
    *("np.cos", "np.maximum", "np.minimum", "np.pi", "np.sin"),
}
#: A row's value has changed if it moves by more than this share of its column's largest.
_ROUNDING = 1e-8


def is_possible(factor: Expression) -> bool:
    """Say whether a factor holds more than arithmetic and the functions of one row."""
    for node in ast.walk(factor.tree):
        if isinstance(node, ast.Call) and ast.unparse(node.func) not in _ROW_BY_ROW:
            return True
        if isinstance(node, ast.Attribute) and ast.unparse(node) not in _ROW_BY_ROW:
            return True
        if isinstance(node, ast.Subscript | ast.MatMult | ast.comprehension | ast.Starred):
            return True
    return False


def in_syntax(
    formula: Formula,
    frame: pd.DataFrame,
    evaluate: Callable[[Expression, pd.DataFrame, ast.expr], Any],
) -> str | None:
    """Return the label of a factor in which some part makes one number of many rows."""
    for factor in filter(is_possible, formula.factors.values()):
        for node in _parts(formula, factor, factor.tree):
            if np.isscalar(evaluate(factor, frame, node)):
                return factor.label
    return None


def _parts(formula: Formula, factor: Expression, node: Any) -> Iterator[ast.expr]:
    """Yield the calls and items that read a column, apart from what a transform remembers."""
    inner = list(ast.iter_child_nodes(node))
    if isinstance(node, ast.Call | ast.Subscript) and factor.reads(node):
        name = ast.unparse(node.func) if isinstance(node, ast.Call) else ""
        if name == "len" or ast.unparse(node).endswith(".shape[0]"):
            return  # A count of rows may only size an array. If it does more, the trial shows it.
        yield node
        if name == "C" or remembers((formula.context | KNOWN).get(name)):
            inner = node.args[:1]  # type: ignore[union-attr, assignment]
    # The parts of a lambda, a condition or a comprehension cannot be evaluated by themselves.
    if not (isinstance(node, ast.Lambda | ast.IfExp) or hasattr(node, "generators")):
        for part in inner:
            yield from _parts(formula, factor, part)


def by_trial(
    formula: Formula,
    frame: pd.DataFrame,
    encode: Callable[[pd.DataFrame], Array],
    fitted: Array,
    names: list[str],
) -> str | None:
    """Return the name of a column that changes when the fitted rows are encoded a few at a time.

    This finds what `in_syntax` cannot see, such as a mean taken inside the user's own function.
    """
    suspects = list(filter(is_possible, formula.factors.values()))
    tolerance = _ROUNDING * np.abs(fitted).max(axis=0)
    orders = [np.arange(len(frame))]
    for factor in suspects:
        orders += [np.asarray(frame[name].argsort()) for name in factor.inputs.values()]
    half = len(frame) // 2
    subsets: list[Any] = [[0], [half], [-1], [-1, 0], [0, 0], slice(half + 1), slice(half, None)]
    for order in orders:
        for subset in subsets:
            rows = order[subset]
            try:
                found = encode(frame.iloc[rows].reset_index(drop=True))
                same = (np.abs(found - fitted[rows]) <= tolerance).all(axis=0)
            except (DataError, ValueError):
                return ", ".join(factor.label for factor in suspects)
            if not same.all():
                return names[int(np.argmin(same))]
    return None
