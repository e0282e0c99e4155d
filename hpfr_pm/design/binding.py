"""Giving a factor its columns, so that it means what it would on the user's own table.

Formulas see each column as float64, or as a categorical of the fitted levels. That alone would
change what a comparison such as `t >= 0.7` or `grade >= "mild"` gives.
"""

import ast
import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design.columns import Column
from hpfr_pm.design.decoding import decode
from hpfr_pm.design.expression import Expression
from hpfr_pm.design.formula import Formula


def bind(
    formula: Formula,
    factor: Expression,
    node: ast.expr,
    frame: pd.DataFrame,
    columns: Mapping[str, Column],
) -> tuple[ast.expr, dict[str, Any]]:
    """Return a factor's tree, or a part of it, ready to run, and the values of its names."""
    values = {key: frame[name] for key, name in factor.inputs.items()}
    if factor.calls("C"):
        for key, name in factor.inputs.items():
            if name in formula.categories and _is_whole(values[key]):
                values[key] = values[key].astype(np.int64)  # The levels are then 1, 2 and not 1.0.

    readings = {key: columns[name] for key, name in factor.inputs.items()}
    plain = all(how.kind != "factor" and how.narrow is None for how in readings.values())
    if plain or isinstance(node, ast.Name):
        return node, values

    node = copy.deepcopy(node)
    _retype_comparisons(node, values, readings)
    decoded = [how for how in readings.values() if not how.verbatim]
    if decoded:
        narrow = next((how.narrow for how in decoded if how.narrow), None)
        _decode_constants(node, values, formula.context, narrow)
    return node, values


def _is_whole(values: pd.Series) -> bool:
    return values.dtype == float and not (values % 1).any()


def _retype_comparisons(
    tree: ast.expr, values: dict[str, Any], readings: Mapping[str, Column]
) -> None:
    """Make each comparison read its columns in their original types, under names of their own."""
    comparisons = [node for node in ast.walk(tree) if isinstance(node, ast.Compare)]
    for comparison in comparisons:
        for node in ast.walk(comparison):
            if isinstance(node, ast.Name) and node.id in readings:
                retyped = readings[node.id].for_comparison(values[node.id])
                if retyped is not values[node.id]:
                    node.id = f"({node.id})"
                    values[node.id] = retyped


def _decode_constants(
    tree: ast.expr, values: dict[str, Any], context: Mapping[str, Any], narrow: str | None
) -> None:
    """Decode the constants as the columns were, since they may have been taken from those."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Constant):
            node.value = decode(node.value, narrow)
        elif isinstance(node, ast.Name) and node.id in context and node.id not in values:
            constant = decode(context[node.id], narrow)
            if constant is not context[node.id]:
                values[node.id] = constant
