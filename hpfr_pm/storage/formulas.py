"""Checking a file's formulas before they run, and the caller's names that they captured."""

import ast
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode
from formulaic.transforms import TRANSFORMS

from hpfr_pm.design import formula as formulas
from hpfr_pm.design.columns import Role, learn
from hpfr_pm.errors import DataError
from hpfr_pm.storage import values
from hpfr_pm.storage.allowed import MOST_ITEMS, NUMPY, count_items, numpy_name, refuse
from hpfr_pm.storage.expressions import DryRun

_MOST_CHARACTERS, _MOST_TERMS, _MOST_FACTORS, _MOST_CELLS = 20_000, 5000, 6, 500_000_000


def write_constants(parsed: Iterable[formulas.Formula]) -> dict[str, Any]:
    """Describe what some formulas took from the caller's scope."""
    stored: dict[str, Any] = {}
    for name, value in (item for formula in parsed for item in formula.context.items()):
        if name.endswith(formulas._CALLED):  # parsing makes these again
            continue
        if value is np or numpy_name(value):
            stored[name] = {"numpy": numpy_name(value)}
        elif count_items(value) <= MOST_ITEMS:
            stored[name] = values.write(value)
        else:
            refuse(name)
    return stored


def read_constants(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Invert `write_constants`."""
    constants = {}
    for name, value in stored.items():
        if name.startswith("__") or name.endswith(formulas._CALLED):
            refuse(name)
        if not (isinstance(value, dict) and "numpy" in value):
            constants[name] = values.read(value)
            if count_items(constants[name]) > MOST_ITEMS:
                refuse(name, "is too large, or is not a plain number, text or list")
        elif value["numpy"] is None or value["numpy"] in NUMPY:
            constants[name] = np if value["numpy"] is None else getattr(np, value["numpy"])
        else:
            refuse(f"np.{value['numpy']}")
    return constants


def check(
    settings: Mapping[str, Any], table: pd.DataFrame, constants: Mapping[str, Any], n_params: int
) -> None:
    """Refuse formulas that could run anything else, or take far more room than their fit did."""
    if any(len(settings[key] or "") > _MOST_CHARACTERS for key in ("formula", "varying", "random")):
        raise DataError(f"A saved formula has at most {_MOST_CHARACTERS:,} characters.")
    response, fixed = formulas.split(settings["formula"])
    texts = {"the response": f"0 + {response}", "the formula": fixed}
    texts |= {key: settings[key] for key in ("varying", "random") if settings[key] is not None}
    # As `formulas.parse` does, so that the text that is checked is the text that runs.
    bare = {key: text.strip().removeprefix("~") for key, text in texts.items()}
    for text in bare.values():
        _count_terms(DefaultFormulaParser().get_ast(text), text)
    found = {key: formulas.factors(text, key) for key, text in bare.items()}
    columns = _columns(settings, table, found)
    # Full coding and aliased columns make a design somewhat wider than its parameters.
    most = min(100 + 8 * n_params, _MOST_CELLS // max(len(table), 1))
    for key, (parsed, trees) in found.items():
        factors = dict.fromkeys(factor for term in parsed for factor in term.factors)
        named = [factor for factor in factors if factor.eval_method.value != "literal"]
        widths = {
            factor: _width(tree, aliases, columns, constants)
            for factor, (tree, aliases) in zip(named, trees, strict=True)
        }
        if any(len(term.factors) > _MOST_FACTORS for term in parsed):
            refuse(bare[key], f"has an interaction of over {_MOST_FACTORS} factors")
        if sum(math.prod(widths.get(f, 1) for f in term.factors) for term in parsed) > most:
            refuse(bare[key], f"could make over {most:,} columns, too many for this fit")


def _count_terms(node: Any, text: str) -> int:
    """Bound the terms that formulaic would build, as a·b·c·… doubles them at each factor."""
    counts: dict[int, int] = {}
    waiting, order = [node], []
    while waiting:  # a long sum is a deep tree, so no recursion
        order.append(current := waiting.pop())
        waiting += current.args if isinstance(current, ASTNode) else []
    for current in reversed(order):
        count = 1
        if isinstance(current, ASTNode):
            symbol, sizes = current.operator.symbol, [counts[id(arg)] for arg in current.args]
            if symbol in ("**", "^"):
                power = getattr(current.args[1], "token", "")
                if not (power.isdecimal() and int(power) <= _MOST_FACTORS):
                    refuse(text, f"raises terms to other than a power up to {_MOST_FACTORS}")
                count = sizes[0] ** int(power)
            else:
                count = sum(sizes) * (symbol != ":") + math.prod(sizes) * (symbol in ("*", ":"))
        if count > _MOST_TERMS:
            refuse(text, f"expands to over {_MOST_TERMS:,} terms")
        counts[id(current)] = count
    return counts[id(node)]


def _columns(
    settings: Mapping[str, Any], table: pd.DataFrame, found: Mapping[str, Any]
) -> dict[str, pd.Series]:
    """Read the columns as the model will."""
    roles: dict[str, Role] = {settings["subject"]: "category"}
    for key, (_, trees) in reversed(list(found.items())):
        for node, aliases in ((n, aliases) for tree, aliases in trees for n in ast.walk(tree)):
            match node:
                case ast.Name(id=name) if key == "the response":
                    roles[aliases.get(name, name)] = "number"
                case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))]):
                    roles |= {name: "number"} if key == "the response" else {}
                case ast.Call(func=ast.Name(id="C"), args=[ast.Name(id=name), *_]):
                    roles[aliases.get(name, name)] = "category"
    kernel = settings["kernel"]
    roles |= dict.fromkeys(kernel.columns if kernel else (), "number")
    roles[settings["time"]] = "time"
    result = {}
    for name in table:
        reading = learn(name, table[name], roles.get(name, "covariate"))
        read = reading.read(table[name])
        result[name] = pd.Series(read if reading.kind == "factor" else reading.finish(read))
    return result


def _width(
    tree: ast.expr, aliases: Mapping[str, str], columns: Mapping[str, Any], constants: Any
) -> int:
    visible = dict(columns)
    for alias, name in aliases.items():
        if alias != name:
            if alias in columns or alias in constants or alias in TRANSFORMS:
                refuse(name, f"cannot be told from {alias!r} in a formula; rename one")
            if name not in columns:
                refuse(name, "is not a column")
            visible[alias] = columns[name]
    with np.errstate(all="ignore"):
        return DryRun(visible, constants).width(tree)
