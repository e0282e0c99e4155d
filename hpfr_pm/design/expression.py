"""One factor of a formula, such as `log(dose)`: its syntax tree, what it reads, and its value."""

import ast
import copy
import keyword
import re
import unicodedata
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import pandas as pd
from formulaic.transforms import TRANSFORMS

from hpfr_pm.errors import DataError, listed

#: Text in quotation marks, or else a name in backticks.
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'?|"(?:\\.|[^"\\])*"?|`([^`]*)`""")


class Expression(ast.NodeTransformer):
    """A factor, read but not run. In its tree a column is one name, however it was written.

    Attributes
    ----------
    label : str
        Its name among the parameters.
    inputs : dict
        The column that each of the tree's names stands for.
    outside : dict
        Its other names, and whether each is called.
    """

    def __init__(self, source: str, is_code: bool, columns: Mapping[str, str]) -> None:
        self.source, self._columns = source, columns
        self.inputs: dict[str, str] = {}
        self.outside: dict[str, bool] = {}
        if is_code:
            # Python has no backticks, so Q['a b'] stands for them until the tree is built.
            code = _QUOTED.sub(lambda m: m[0] if m[1] is None else f" Q[{m[1]!r}] ", source)
            self._code = re.sub(r"[\r\n]", " ", code).strip().encode()
            tree = ast.parse(self._code.decode(), mode="eval").body
            self._local = {n.arg for n in ast.walk(tree) if isinstance(n, ast.arg)}
            self._local |= {n.id for n in _names(tree) if isinstance(n.ctx, ast.Store)}
            self.tree = self.visit(tree)
        else:
            self.tree = self._column(source, "`1`" if source == "1" else source)  # 1: the intercept
        self.label = ast.unparse(self.tree)
        del self._columns

    def _column(self, name: str, spelling: str) -> ast.Name:
        self.inputs[spelling] = self._columns.get(name, name)
        return ast.Name(spelling, ast.Load())

    def _spelt(self, name: str) -> ast.Name:
        read = as_python_reads(name)
        plain = name.isidentifier() and self._columns.get(read) == self._columns.get(name)
        spelling = f"Q({name!r})" if keyword.iskeyword(name) else read if plain else f"`{name}`"
        return self._column(name, spelling)

    def visit_Name(self, node: ast.Name) -> ast.Name:
        typed = self._code[node.col_offset : node.end_col_offset].decode()
        if node.id in self._columns and not isinstance(node.ctx, ast.Store):
            return self._spelt(typed if typed in self._columns else node.id)
        if node.id not in self._local:
            self.outside.setdefault(node.id, False)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        match node:
            case ast.Subscript(value=ast.Name(id="Q"), slice=ast.Constant(value=str(name))):
                return self._spelt(name)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
                return self._column(name, f"Q({name!r})")
            case ast.Call(func=ast.Name(id=name)) if name not in self._local:
                self.outside[name] = True  # even where a column has this name too
                node.args = list(map(self.visit, node.args))
                node.keywords = list(map(self.visit, node.keywords))
                return node
        return self.generic_visit(node)

    def reads(self, node: ast.AST) -> bool:
        """Say whether a part of the tree reads a column."""
        return any(name.id in self.inputs for name in _names(node))

    def calls(self, function: str) -> list[ast.Call]:
        """Return the calls of one function."""
        calls = (node for node in ast.walk(self.tree) if isinstance(node, ast.Call))
        return [call for call in calls if getattr(call.func, "id", None) == function]


def as_python_reads(name: str) -> str:
    """Return a name as Python reads it, which turns the micro sign, say, into a Greek letter."""
    return unicodedata.normalize("NFKC", name)


def _names(tree: ast.AST) -> Iterator[ast.Name]:
    return (node for node in ast.walk(tree) if isinstance(node, ast.Name))


def remembers(function: Any) -> bool:
    """Say whether a function, like center(), keeps what it learnt from the fitted rows."""
    return getattr(function, "__is_stateful_transform__", False)


def remembering(function: Any, place: Any, memory: dict[Any, Any]) -> Any:
    """Give such a function a memory of its own, by the place of its call in the text."""
    known = remembers(function)
    return partial(function, _state=memory.setdefault(place, {})) if known else function


def run(
    tree: ast.expr, columns: Mapping[str, Any], names: Mapping[str, Any], memory: dict[Any, Any]
) -> Any:
    """Evaluate code that the user wrote. Code from a file never comes here."""
    tree = copy.deepcopy(tree)
    for call in [node for node in ast.walk(tree) if isinstance(node, ast.Call)]:
        if isinstance(call.func, ast.Name) and call.func.id in names:
            call.func.id += "()"  # apart from any column of that name
        place = ast.Constant(call.end_col_offset)
        call.func = ast.Call(ast.Name("()", ast.Load()), [call.func, place], [])
    scope = {**names, **columns, **{f"{name}()": value for name, value in names.items()}}
    scope["()"] = partial(remembering, memory=memory)
    return eval(compile(ast.fix_missing_locations(ast.Expression(tree)), "formula", "eval"), scope)


def refuse_unseen(values: Any, levels: Any) -> None:
    """Refuse values outside a factor's levels, which formulaic would code as the first level."""
    known = set(levels)
    found = pd.Series(getattr(values, "__wrapped__", values)).unique()
    if unseen := [value for value in found if value not in known]:
        raise DataError(
            f"it has the level {listed(unseen)}, which the fit did not see. Use the fitted "
            f"levels: {listed(levels, 12)}."
        )


def _factor(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
    if levels is not None:
        refuse_unseen(data := getattr(data, "__wrapped__", data), levels)
        data = pd.Series(pd.Categorical(data, categories=levels))
    return TRANSFORMS["C"](data, contrasts, levels=levels, **options)


#: What every formula knows. formulaic's own exp10 gives x to the tenth.
KNOWN = TRANSFORMS | {"C": _factor, "exp10": lambda x: 10.0**x}
del KNOWN["Q"], KNOWN["lag"]
