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

#: What the transforms of one factor learnt from the fitted rows, such as center()'s mean. Each
#: call has its own entry, under the place at which it ends in the factor's text.
Memory = dict[Any, dict[str, Any]]
#: Text in quotation marks, or else a name in backticks, which is the pattern's one group.
_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'?|"(?:\\.|[^"\\])*"?|`([^`]*)`""")


class Expression(ast.NodeTransformer):
    """A factor, read but not run. In its tree a column is one name, however it was written.

    Parameters
    ----------
    source : str
        Its text in the formula.
    is_code : bool
        Whether that is Python, and not just a column's name.
    columns : mapping
        The table's columns, under each name by which code may refer to them.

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
        self.source = source
        self._columns = columns
        self.inputs: dict[str, str] = {}
        self.outside: dict[str, bool] = {}
        if is_code:
            self.tree = self._parse(source)
        else:
            # A column named 1 keeps its backticks, or it would pass for the intercept.
            self.tree = self._column(source, "`1`" if source == "1" else source)
        self.label = ast.unparse(self.tree)
        del self._columns

    def _parse(self, source: str) -> Any:
        # Python has no backticks, so Q['a b'] stands for `a b` until the tree is built.
        code = _QUOTED.sub(_without_backticks, source)
        self._code = re.sub(r"[\r\n]", " ", code).strip().encode()
        tree = ast.parse(self._code.decode(), mode="eval").body
        # A lambda's arguments and a comprehension's variables are neither columns nor the caller's.
        self._local = {node.arg for node in ast.walk(tree) if isinstance(node, ast.arg)}
        self._local |= {name.id for name in _names(tree) if isinstance(name.ctx, ast.Store)}
        return self.visit(tree)

    def _column(self, name: str, spelling: str) -> ast.Name:
        """Note that the factor reads a column, and return the node that stands for it."""
        self.inputs[spelling] = self._columns.get(name, name)
        return ast.Name(spelling, ast.Load())

    def _plainly_spelt(self, name: str) -> ast.Name:
        """Do the same with the plainest spelling that names this column and no other."""
        in_python = as_python_reads(name)
        if keyword.iskeyword(name):
            return self._column(name, f"Q({name!r})")
        if name.isidentifier() and self._columns.get(in_python) == self._columns.get(name):
            return self._column(name, in_python)
        return self._column(name, f"`{name}`")

    def visit_Name(self, node: ast.Name) -> ast.Name:
        typed = self._code[node.col_offset : node.end_col_offset].decode()
        if node.id in self._columns and not isinstance(node.ctx, ast.Store):
            return self._plainly_spelt(typed if typed in self._columns else node.id)
        if node.id not in self._local:
            self.outside.setdefault(node.id, False)
        return node

    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        match node:
            case ast.Subscript(value=ast.Name(id="Q"), slice=ast.Constant(value=str(name))):
                return self._plainly_spelt(name)
        return self.generic_visit(node)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        match node:
            case ast.Call(func=ast.Name(id="Q"), args=[ast.Constant(value=str(name))], keywords=[]):
                return self._column(name, f"Q({name!r})")
            case ast.Call(func=ast.Name(id=name)) if name not in self._local:
                self.outside[name] = True  # It is a function even if a column has this name too.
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


def _without_backticks(quoted: re.Match[str]) -> str:
    name = quoted[1]
    return quoted[0] if name is None else f" Q[{name!r}] "


def as_python_reads(name: str) -> str:
    """Return a name as Python reads it, which turns the micro sign, say, into a Greek letter."""
    return unicodedata.normalize("NFKC", name)


def _names(tree: ast.AST) -> Iterator[ast.Name]:
    return (node for node in ast.walk(tree) if isinstance(node, ast.Name))


def remembers(function: Any) -> bool:
    """Say whether a function, like center(), keeps what it learnt from the fitted rows."""
    return getattr(function, "__is_stateful_transform__", False)


def remembering(function: Any, place: Any, memory: Memory) -> Any:
    """Give such a function a memory of its own, by the place of its call in the text."""
    if not remembers(function):
        return function
    return partial(function, _state=memory.setdefault(place, {}))


def run(
    tree: ast.expr, columns: Mapping[str, Any], names: Mapping[str, Any], memory: Memory
) -> Any:
    """Evaluate code that the user wrote. Code from a file never comes here.

    Each call f(x) becomes remembering(f, place)(x). The names that this adds end in "()", which no
    name in Python's code can, so a function and a column may both be called `scale`.
    """
    tree = copy.deepcopy(tree)
    for call in [node for node in ast.walk(tree) if isinstance(node, ast.Call)]:
        if isinstance(call.func, ast.Name) and call.func.id in names:
            call.func.id += "()"
        place = ast.Constant(call.end_col_offset)
        call.func = ast.Call(ast.Name("()", ast.Load()), [call.func, place], [])
    functions = {f"{name}()": value for name, value in names.items()}
    scope = {**names, **columns, **functions, "()": partial(remembering, memory=memory)}
    code = compile(ast.fix_missing_locations(ast.Expression(tree)), "formula", "eval")
    return eval(code, scope)


def unwrapped(values: Any) -> Any:
    """Return the values inside formulaic's wrapper, if they are in one."""
    return getattr(values, "__wrapped__", values)


def refuse_unseen(values: Any, levels: Any) -> None:
    """Refuse values outside a factor's levels, which formulaic would code as the first level."""
    known = set(levels)
    unseen = [value for value in pd.Series(unwrapped(values)).unique() if value not in known]
    if unseen:
        raise DataError(
            f"it has the level {listed(unseen)}, which the fit did not see. Use the fitted "
            f"levels: {listed(levels, 12)}."
        )


def _factor(data: Any, contrasts: Any = None, *, levels: Any = None, **options: Any) -> Any:
    """Do as formulaic's C(), but refuse a value outside `levels`."""
    if levels is not None:
        refuse_unseen(data, levels)
        data = pd.Series(pd.Categorical(unwrapped(data), categories=levels))
    return TRANSFORMS["C"](data, contrasts, levels=levels, **options)


def _exp10(x: Any) -> Any:
    """Return 10 to the power x. formulaic's own exp10 gives x to the tenth."""
    return 10.0**x


#: The functions that every formula knows. Q() is resolved while a factor is parsed, and
#: formulaic's lag() would run across subjects.
KNOWN = {name: value for name, value in TRANSFORMS.items() if name not in ("Q", "lag")}
KNOWN |= {"C": _factor, "exp10": _exp10}
