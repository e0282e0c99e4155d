"""Checking a file's formulas before they run."""

import ast
import math
import unicodedata
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode
from formulaic.transforms import TRANSFORMS

from hpfr_pm.design import formula as formulas
from hpfr_pm.design.columns import Column, Role, learn
from hpfr_pm.errors import DataError
from hpfr_pm.storage.allowed import refuse
from hpfr_pm.storage.expressions import DryRun

_MOST_CHARACTERS, _MOST_TERMS, _MOST_FACTORS, _MOST_CELLS = 20_000, 5000, 6, 500_000_000


def check(
    settings: Mapping[str, Any], table: pd.DataFrame, constants: Mapping[str, Any], n_params: int
) -> None:
    """Refuse formulas that could run anything else, or take far more room than their fit did."""
    if any(len(settings[key] or "") > _MOST_CHARACTERS for key in ("formula", "varying", "random")):
        raise DataError(f"A saved formula has at most {_MOST_CHARACTERS:,} characters.")
    response, fixed = formulas.split(settings["formula"])
    texts = {"the response": f"0 + {response}", "the formula": fixed}
    texts |= {key: settings[key] for key in ("varying", "random") if settings[key] is not None}
    columns = _columns(settings, table)
    # Full coding and aliased columns make a design somewhat wider than its parameters.
    most = min(100 + 8 * n_params, _MOST_CELLS // max(len(table), 1))
    for key, text in texts.items():
        bare = text.strip().removeprefix("~")
        _count_terms(formulas.unquoted(bare))
        parsed, trees = formulas.factors(bare, key)
        if any(len(term.factors) > _MOST_FACTORS for term in parsed):
            refuse(bare, f"has an interaction of over {_MOST_FACTORS} factors")
        factors = dict.fromkeys(factor for term in parsed for factor in term.factors)
        named = [factor for factor in factors if factor.eval_method.value != "literal"]
        seen = _as_response(columns, trees) if key == "the response" else columns
        for tree, aliases in trees:  # types first, so that a refusal names what it refuses
            _width(tree, aliases, seen, constants)
        formula = formulas.parse(text, key, list(table), constants)
        if _spelt(formula.parsed) != _spelt(parsed):
            refuse(bare, "can be read in two ways")
        seen = seen | {name: _as_codes(seen[name]) for name in formula.categories if name in seen}
        widths = {
            factor: _width(tree, aliases, seen, constants)
            for factor, (tree, aliases) in zip(named, trees, strict=True)
        }
        if sum(math.prod(widths.get(f, 1) for f in term.factors) for term in parsed) > most:
            refuse(bare, f"could make over {most:,} columns, too many for this fit")
        columns = seen if key == "the response" else columns


def _spelt(parsed: Any) -> list[list[str]]:
    return [[f.expr.replace(formulas.CALLED, "") for f in term.factors] for term in parsed]


def _as_codes(values: pd.Series) -> pd.Series:
    """Make whole numbers integers, as they are in a formula that has them inside C()."""
    return values.astype(np.int64) if values.dtype == float and not (values % 1).any() else values


def _as_response(columns: Mapping[str, pd.Series], trees: Any) -> dict[str, pd.Series]:
    """Read the columns that the response names as numbers, even where they are held as text."""
    names = set()
    for tree, aliases in trees:
        for node in ast.walk(tree):
            match node:
                case ast.Name(id=name):
                    names.add(aliases.get(name, name))
                case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name)), *_]):
                    names.add(name)
    return {
        name: pd.Series(Column(name, "number").read(values)) if name in names else values
        for name, values in columns.items()
    }


def _count_terms(text: str) -> None:
    """Bound the terms that formulaic would build, as a*b*c*… doubles them at each factor."""
    try:
        node = DefaultFormulaParser().get_ast(text)
    except Exception:  # formulaic lets many kinds through
        refuse(text, "cannot be read")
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


def _columns(settings: Mapping[str, Any], table: pd.DataFrame) -> dict[str, pd.Series]:
    """Read each column as numbers, flags or text, under the name by which Python knows it too."""
    kernel, result = settings["kernel"], {}
    roles: dict[str, Role] = dict.fromkeys(kernel.columns if kernel else (), "number")
    roles[settings["time"]] = "time"
    for name in table:
        reading = learn(name, table[name], roles.get(name, "category"))
        read = reading.read(table[name])
        values = pd.Series(read if reading.kind == "factor" else reading.finish(read))
        for spelling in {name, unicodedata.normalize("NFKC", name)}:
            if spelling in result:
                refuse(name, "cannot be told from another column in a formula; rename one")
            result[spelling] = values
    return result


def _width(
    tree: ast.expr, aliases: Mapping[str, str], columns: Mapping[str, Any], constants: Any
) -> int:
    visible = dict(columns)
    for alias, name in aliases.items():
        if alias != name:
            spelling = unicodedata.normalize("NFKC", alias)
            if spelling in visible or spelling in constants or spelling in TRANSFORMS:
                refuse(name, f"cannot be told from {alias!r} in a formula; rename one")
            if name not in columns:
                refuse(name, "is not a column")
            visible[spelling] = columns[name]
    with np.errstate(all="ignore"):
        return DryRun(visible, constants).width(tree)
