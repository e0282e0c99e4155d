"""Reading a formula: its sides, and the columns and functions that it names."""

import ast
import builtins
import importlib
import keyword
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from types import ModuleType
from typing import Any

import formulaic
import numpy as np
from formulaic.transforms import TRANSFORMS
from formulaic.utils.code import sanitize_variable_names

from hpfr_pm.design.table import nearest_column
from hpfr_pm.errors import ColumnError, DataError

MOST_COLUMNS = 2500
#: Appended to a function's name where a column has that name too.
CALLED = "__called"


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

    def __str__(self) -> str:
        return described(self.text, self.argument)

    def __getstate__(self) -> dict[str, Any]:
        # A module does not pickle, but its name does.
        modules = {k: v.__name__ for k, v in self.context.items() if isinstance(v, ModuleType)}
        return {**vars(self), "context": self.context | modules, "modules": list(modules)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name in state.pop("modules"):
            state["context"][name] = importlib.import_module(state["context"][name])
        vars(self).update(state)


def _masked(text: str) -> str:
    """Blank out quoted names and calls, inside which ~ and | are not the formula's own."""
    for pattern in (
        r"`[^`]*`",
        r"\{[^{}]*\}",
        *[r"\w\([^()]*\)"] * 3,
        r"\w\((?:[^()]|\([^()]*\))*\)",
    ):
        text = re.sub(pattern, lambda match: "x" * len(match[0]), text)
    return text


def unquoted(text: str) -> str:
    """Drop needless backticks: formulaic garbles any function whose name holds a quoted one."""
    marked = _masked(re.sub(r"`[^`]*`", lambda match: "?" * len(match[0]), text))

    def bare(match: re.Match[str]) -> str:
        if not keyword.iskeyword(match[1]):
            return match[1] if match[1].isidentifier() else match[0]
        # Nor can it read `yield` or `class` inside a call, except through Q.
        return match[0] if marked[match.start()] == "?" else f"Q({match[1]!r})"

    return re.sub(r"`([^`]*)`", bare, text)


def described(text: str, argument: str) -> str:
    """Name a formula in a message, as the user wrote it."""
    own = text.removeprefix("0 + ") if argument == "the response" else text
    return f"{argument} {own.strip()!r}"


def split(formula: Any) -> tuple[str, str]:
    """Split a formula into its response and its right-hand side."""
    if isinstance(formula, str) and formula[: (at := max(_masked(formula).find("~"), 0))].strip():
        return formula[:at], formula[at + 1 :]
    raise DataError(f'formula={formula!r} needs a response and a mean, as in "weight ~ Time".')


@lru_cache(maxsize=256)
def factors(text: str, argument: str) -> tuple[Any, list[tuple[ast.expr, dict[str, str]]]]:
    """Parse a formula without running it.

    Returns formulaic's object, and each factor's syntax tree with the column names that backticks
    stand for in it.
    """
    if bar := re.search(r"([^()|]*)\|\|?([^()|]*)", _masked(text)):
        terms, subject = text[slice(*bar.span(1))], text[slice(*bar.span(2))]
        raise DataError(
            f"A formula takes no `|` terms. Write random={terms.strip(' ~')!r} and "
            f'subject={subject.strip()!r}; add random_cov="full" for correlated effects.'
        )
    try:
        parsed = formulaic.Formula(unquoted(text))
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
            f"Cannot read {described(text, argument)}: {reason}. Put a column name with spaces "
            "or symbols in backticks, and arithmetic in I()."
        ) from error
    return parsed, trees


def parse(text: Any, argument: str, available: Sequence[Any], scope: Mapping[str, Any]) -> Formula:
    """Parse a right-hand side. A name is a column first, then a transform, then the caller's."""
    if not isinstance(text, str):
        raise DataError(f'{argument}={text!r} must be a formula, such as "1 + Time", or None.')
    result = Formula(text := text.strip().removeprefix("~"), argument)
    result.parsed, trees = factors(text, argument)
    # Python reads some letters, such as the micro sign, as others that look the same.
    as_read = {unicodedata.normalize("NFKC", str(name)): name for name in available}
    for tree, aliases in trees:
        aliases = {key: name for key, name in as_read.items() if key not in available} | aliases
        nodes = list(ast.walk(tree))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = [call.func for call in calls]
        result.functions.update(map(ast.unparse, called))
        for call in calls:
            first = call.args[0] if call.args else None
            if ast.unparse(call.func) == "C" and isinstance(first, ast.Name):
                result.categories.add(aliases.get(first.id, first.id))
            elif ast.unparse(call.func) == "C":
                result.categories.update(_quoted(first))
            result.columns += _quoted(call)
        for node in (node for node in nodes if isinstance(node, ast.Name)):
            name = aliases.get(node.id, node.id)
            if name in available and node not in called:
                result.columns.append(name)
            elif node is tree or not (name in TRANSFORMS or _capture(name, scope, result.context)):
                raise ColumnError(
                    f"In {result}, there is {name!r}, which is not a column of `data`. "
                    + nearest_column(name, available)
                )
    result.columns = list(dict.fromkeys(result.columns))
    if "lag" in result.functions:
        raise DataError("lag() in a formula runs across subjects. Make the column with hp.lag.")
    for name in result.functions.intersection(result.columns):
        known = {**vars(builtins), **result.context, **TRANSFORMS}
        result.context[name + CALLED] = known[name]
        text = re.sub(rf"(?<![\w.]){name}(?=\()", name + CALLED, unquoted(text))
        result.parsed = formulaic.Formula(text)
    return result


def _quoted(node: ast.expr | None) -> list[str]:
    """Return the column that Q("name") stands for, and none for any other expression."""
    match node:
        case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=name)]):
            return [str(name)]
    return []


def _capture(name: str, scope: Mapping[str, Any], context: dict[str, Any]) -> bool:
    """Keep a function or a constant of the caller's. Data must come from the table."""
    value = scope.get(name)
    short = isinstance(value, list | tuple | np.ndarray) and len(np.atleast_1d(value)) <= 100
    if callable(value) or isinstance(value, ModuleType) or np.isscalar(value) or short:
        context[name] = value.copy() if isinstance(value, list | np.ndarray) else value
        return True
    return name in ("abs", "float", "int", "len", "list", "max", "min", "range", "round", "str")
