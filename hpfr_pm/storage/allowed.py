"""What a saved formula may hold."""

import ast
import operator
from typing import Any, NoReturn

import numpy as np

from hpfr_pm.errors import DataError

#: NumPy's allowed functions, with their operands. One more would be `out`, and be written to.
NUMPY: dict[str, int] = dict.fromkeys(
    "abs absolute arccos arccosh arcsin arcsinh arctan arctanh cbrt ceil cos cosh exp exp2 expm1 "  # noqa: SIM905
    "floor log log10 log1p log2 logical_not reciprocal rint sign sin sinh sqrt square tan tanh "
    "trunc".split(),
    1,
)
NUMPY |= dict.fromkeys(("hypot", "logical_and", "logical_or", "maximum", "minimum"), 2)
NUMPY |= {"mod": 2, "power": 2, "isin": 2, "clip": 3, "where": 3, "array": 1}
ALIASES = {"abs", "exp", "exp2", "log", "log10", "log2"}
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
CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
CONTRASTS |= {f"contr.{name}" for name in ("treatment", "sum", "helmert", "diff", "poly", "SAS")}
OPERATORS: dict[type, Any] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.FloorDiv: operator.floordiv, ast.Mod: operator.mod},
    **{ast.Pow: operator.pow, ast.BitAnd: operator.and_, ast.BitOr: operator.or_},
    **{ast.USub: operator.neg, ast.UAdd: operator.pos, ast.Invert: operator.invert},
    **{ast.Eq: operator.eq, ast.NotEq: operator.ne, ast.Lt: operator.lt, ast.LtE: operator.le},
    **{ast.Gt: operator.gt, ast.GtE: operator.ge},
}
_MOST_TEXT, MOST_ITEMS, MOST_DF, MOST_DEGREE = 200, 10_000, 200, 20


def refuse(node: ast.AST | str, reason: str = "is not allowed in a saved formula") -> NoReturn:
    """Refuse a part of a formula by name."""
    text = node if isinstance(node, str) else ast.unparse(node)
    raise DataError(
        f"{text[:80]!r} {reason}. A saved formula holds only arithmetic, comparisons and the "
        "functions listed in docs/saved-files.md. Compute the term as a column before fitting."
    )


def numpy_name(function: Any) -> str | None:
    """Return the name of one of NumPy's allowed functions."""
    return next((name for name in NUMPY if getattr(np, name) is function), None)


def count_items(value: Any) -> float:
    """Count a constant's items. Whatever is not plain counts as infinitely many."""
    if isinstance(value, np.ndarray):
        return count_items(value.tolist())
    if isinstance(value, list | tuple):
        return max(sum(map(count_items, value)), 1)
    if isinstance(value, str):
        return 1 if len(value) <= _MOST_TEXT else np.inf
    if isinstance(value, int):
        return 1 if abs(value) < 2**63 else np.inf
    return 1 if isinstance(value, float | np.number | np.bool_ | None) else np.inf
