"""The first guard on a saved formula: what it may hold. Whatever no rule accepts is refused."""

import ast
import operator
from collections.abc import Callable
from typing import Any, NoReturn

from hpfr_pm.storage.budget import RefusedError

#: NumPy's allowed functions, with their operands. One more would be `out`, and be written to.
NUMPY: dict[str, int] = dict.fromkeys(
    "abs absolute arccos arccosh arcsin arcsinh arctan arctanh cbrt ceil cos cosh exp exp2 expm1 "  # noqa: SIM905
    "floor log log10 log1p log2 logical_not reciprocal rint sign sin sinh sqrt square tan tanh "
    "trunc".split(),
    1,
)
NUMPY |= dict.fromkeys(("hypot", "logical_and", "logical_or", "maximum", "minimum"), 2)
NUMPY |= {"mod": 2, "power": 2, "isin": 2, "clip": 3, "where": 3, "array": 1}
#: Those that a formula may also name without "np.".
ALIASES = {"abs", "exp", "exp2", "log", "log10", "log2"}
#: NumPy's allowed constants.
NUMBERS = {"np.pi", "np.e", "np.inf"}
_BOUNDS = "lower_bound", "upper_bound"
#: formulaic's transforms, with the arguments that follow the column.
ARGUMENTS = {
    "I": (),
    "center": (),
    "scale": ("center", "scale", "ddof"),
    "standardize": ("center", "rescale", "ddof"),
    "poly": ("degree", "raw"),
    "bs": ("df", "knots", "degree", "include_intercept", *_BOUNDS, "extrapolation"),
    **dict.fromkeys(("cc", "cr", "cs"), ("df", "knots", *_BOUNDS, "constraints")),
    "C": ("contrasts", "levels", "spans_intercept"),
}
#: The codings that C() may be given, in patsy's spelling and in R's.
CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
CONTRASTS |= {f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")}
#: The function of each allowed operator.
OPERATORS: dict[type, Any] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod},
    **{ast.Pow: operator.pow, ast.BitAnd: operator.and_, ast.BitOr: operator.or_},
    **{ast.USub: operator.neg, ast.UAdd: operator.pos, ast.Invert: operator.invert},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le},
    **{ast.Gt: operator.gt, ast.GtE: operator.ge},
}


def refuse(node: ast.AST | str, reason: str = "is not allowed in a saved formula") -> NoReturn:
    """Refuse a part of a formula by name."""
    text = node if isinstance(node, str) else ast.unparse(node)
    raise RefusedError(
        f"{text[:80]!r} {reason}. A saved formula holds only arithmetic, comparisons and the "
        "functions listed in docs/saved-files.md. Compute the term as a column before fitting."
    )


def check(node: ast.AST, name_of: Callable[[ast.AST], str]) -> None:
    """Visit every node of a factor's tree. `name_of` gives a function's name in the lists above."""
    match node:
        case ast.Name() | ast.Load() | ast.List() | ast.Tuple():
            pass
        case ast.Constant(value=int() | float() | str() | None):
            pass
        case ast.BinOp(op=op) | ast.UnaryOp(op=op) | ast.Compare(ops=[op]) if type(op) in OPERATORS:
            pass
        case ast.operator() | ast.unaryop() | ast.cmpop() if type(node) in OPERATORS:
            pass
        case ast.Subscript(value=ast.Name(), slice=ast.Constant(value=int())):
            pass
        case ast.Attribute(value=ast.Name()) if name_of(node) in NUMBERS | CONTRASTS:
            pass
        case ast.keyword(arg=str(word), value=value) if not word.startswith("_"):
            if word == "extrapolation" and '"' in ast.unparse(value):
                refuse(node, "has a quotation mark in its text")
        case ast.Call(func=ast.Name() | ast.Attribute(value=ast.Name())):
            _check_call(node, name_of(node.func))
            for argument in (*node.args, *node.keywords):
                check(argument, name_of)
            return
        case _:
            refuse(node)
    for part in ast.iter_child_nodes(node):
        check(part, name_of)


def _check_call(call: ast.Call, name: str) -> None:
    """Check a call's function, and the number and the names of its arguments."""
    # A keyword such as `_state` is refused by name when `check` visits it.
    keywords = {word.arg for word in call.keywords if not str(word.arg).startswith("_")}
    in_numpy = name.removeprefix("np.")
    if name.startswith("np.") and in_numpy in NUMPY:
        if call.keywords or len(call.args) != NUMPY[in_numpy]:
            refuse(call, "has other arguments than its operands")
    elif name in ARGUMENTS:
        n_options = len(call.args) - 1  # The first argument is the column.
        still_open = set(ARGUMENTS[name][n_options:])
        if not (0 <= n_options <= len(ARGUMENTS[name]) and keywords <= still_open):
            refuse(call, "has an unknown or repeated argument")
    elif name not in CONTRASTS:
        refuse(call.func)
