"""Going between the units of the response's column and those of the formula's left side.

The left side is some function f of the response's column y, such as log(y + 1). It may also read
other columns, as y − base does. We only ever evaluate f, in the way that the fit did, and invert it
numerically. So any monotone function will do, and a formula from a file stays in its sandbox.

The *branch* is the widest range of y that holds the fitted responses and on which f is defined and
monotone. For 1000 / y and positive responses it runs from 0 to infinity. A value that f never takes
there, such as a negative square root, maps to the nearer end of the branch.
"""

import ast
from collections.abc import Callable
from functools import cached_property, lru_cache, partial
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from hpfr_pm.design.columns import Column
from hpfr_pm.design.encoder import Encoder
from hpfr_pm.design.reader import Reader
from hpfr_pm.design.table import column, column_names
from hpfr_pm.errors import DataError, listed
from hpfr_pm.symbolic import Array

#: The sizes at which f is tried: in steps of 6% over the usual ones, and coarsely beyond them.
_SIZES = 10.0 ** np.concatenate(
    [np.arange(-300, -12, 4), np.linspace(-12, 12, 961), np.arange(16, 301, 4)]
)
#: The points at which f is tried across the fitted responses, and in each zoom on a branch's end.
_POINTS = 65
#: Each zoom narrows the search 32 times, so that this many reach a single floating-point number.
_ZOOMS = 13
#: A step against the direction of f is put down to rounding if it is under this share of f.
_ROUNDING = 1e-13
#: The inverse must give the fitted responses back to this share of their range.
_ROUND_TRIP = 1e-6
#: The search for an inverse ends when a step moves it by less than this share of its size.
_TOLERANCE = 1e-14
#: The most steps of that search. It takes about five.
_MOST_STEPS = 60
#: The most values that are inverted together, which keeps the temporary arrays small.
_AT_ONCE = 200_000


class Branch(NamedTuple):
    """The response's column, the range of it on which f can be inverted, and f's direction."""

    column: str
    low: float
    high: float
    increasing: bool


class HasBranch(Protocol):
    """What `ResponseScale` needs of a design. One without rows has all of it."""

    @property
    def response(self) -> Encoder:
        """The formula's left side."""

    @property
    def columns(self) -> dict[str, Column]:
        """How each column is read."""

    @property
    def response_branch(self) -> Branch:
        """The result of `learn_branch`."""


def is_transformed(response: Encoder) -> bool:
    """Say whether the left side is anything other than one column as it stands."""
    (factor, *others) = response.formula.factors.values()
    node = factor.tree
    if isinstance(node, ast.Call) and node in factor.calls("I") and node.args:
        node = node.args[0]
    return bool(others) or not isinstance(node, ast.Name)


class ResponseScale:
    """The left side and its inverse. Both take arrays of any shape, and keep NaN.

    If the left side reads other columns than the response's, `table` must have them, and the last
    axis of each array follows its rows. `argument` names that table in errors.
    """

    def __init__(
        self, design: HasBranch, table: pd.DataFrame | None = None, argument: str = "new"
    ) -> None:
        self.branch = design.response_branch
        self._response = design.response
        self._others: dict[str, Array] = {}
        for name in other_columns(design):
            if table is None or name not in column_names(table):
                raise DataError(
                    f"Going between {design.response.names[0]!r} and {self.branch.column!r} needs "
                    f"the column {name!r}. Add it to `{argument}`."
                )
            self._others[name] = design.columns[name].read(column(table, name, argument))
        if self._others:
            self._check_direction(argument)

    def to_formula(self, values: Array | float) -> Array:
        """Apply the left side. A value outside the branch gives NaN."""
        y, others, shape = self._flat(values)
        result = self._evaluate(np.clip(y, self._ladder[0], self._ladder[-1]), others)
        result[(y < self.branch.low) | (y > self.branch.high)] = np.nan
        return result.reshape(shape)

    def to_original(self, values: Array | float) -> Array:
        """Invert the left side."""
        targets, others, shape = self._flat(values)
        result = np.empty(len(targets))
        for start in range(0, len(targets), _AT_ONCE):
            part = slice(start, start + _AT_ONCE)
            result[part] = self._invert(targets[part], _take(others, part))
        return result.reshape(shape)

    def within(self, bounds: tuple[float | None, float | None] | None) -> Array:
        """Return the least and the greatest left side, (2, rows or 1), that bounds on y allow."""
        low, high = bounds or (None, None)
        ends = [-np.inf if low is None else low, np.inf if high is None else high]
        found = self.to_formula(np.clip(ends, self.branch.low, self.branch.high)[:, None])
        return found if self.branch.increasing else found[::-1]

    @property
    def _ladder(self) -> Array:
        return _ladder(self.branch.low, self.branch.high)

    @property
    def _sign(self) -> float:
        return 1.0 if self.branch.increasing else -1.0

    def _flat(self, values: Array | float) -> tuple[Array, dict[str, Array], tuple[int, ...]]:
        """Pair each value with its row's other columns, in flat arrays. Return their shape too."""
        own, *others = np.broadcast_arrays(np.asarray(values, dtype=float), *self._others.values())
        flat = {name: other.ravel() for name, other in zip(self._others, others, strict=True)}
        return own.ravel(), flat, own.shape

    def _evaluate(self, y: Array, others: dict[str, Array]) -> Array:
        return _evaluate(self._response, {self.branch.column: y, **others})

    def _rising(self, y: Array, others: dict[str, Array]) -> Array:
        """Return f, or −f if f falls, so that the search need know only one direction."""
        return self._sign * self._evaluate(y, others)

    def _check_direction(self, argument: str) -> None:
        """Refuse rows in which f runs the other way, as y / base does where base is negative."""
        inner = self._ladder[[len(self._ladder) // 10, -len(self._ladder) // 10]]
        lower, upper = self._sign * self.to_formula(inner[:, None])
        known = ~np.any([np.isnan(values) for values in self._others.values()], axis=0)
        if not (lower < upper)[known].all():
            raise DataError(
                f"In some rows of `{argument}`, {self._response.names[0]!r} does not move with "
                f"{self.branch.column!r} as it did in the fit. Check {listed(self._others)}."
            )

    @cached_property
    def _heights(self) -> Array:
        """`_rising` at the ladder, for a left side that reads no other column."""
        return np.fmax.accumulate(self._rising(self._ladder, {}))

    def _bracket(self, targets: Array, others: dict[str, Array]) -> tuple[Array, Array, Array]:
        """Find the first rung at or over each target, and the heights below it and on it."""
        last = len(self._ladder) - 1
        if not others:
            rung = np.clip(np.searchsorted(self._heights, targets), 1, last)
            return rung, self._heights[rung - 1], self._heights[rung]
        below = np.zeros(len(targets), int)
        rung = np.full(len(targets), last)
        while (rung - below > 1).any():
            middle = (below + rung + 1) // 2
            short = (self._rising(self._ladder[middle], others) < targets) & (middle < rung)
            below = np.where(short, middle, below)
            rung = np.where(short, rung, middle)
        under = self._rising(self._ladder[below], others)
        return rung, under, self._rising(self._ladder[rung], others)

    def _invert(self, values: Array, others: dict[str, Array]) -> Array:
        targets = self._sign * values
        rung, under, over = self._bracket(targets, others)
        result = np.full(len(targets), np.nan)
        result[targets >= over] = self._ladder[rung][targets >= over]
        result[(targets >= over) & (rung == len(self._ladder) - 1)] = self.branch.high
        result[targets <= under] = self.branch.low
        inside = np.flatnonzero((under < targets) & (targets < over))

        def miss(y: Array, which: Array) -> Array:
            return self._rising(y, _take(others, inside[which])) - targets[inside[which]]

        ends = self._ladder[[rung[inside] - 1, rung[inside]]]
        result[inside] = _root(miss, ends, np.array([under, over])[:, inside] - targets[inside])
        return result


def other_columns(design: HasBranch) -> list[str]:
    """List the columns that the left side reads beside the response's own."""
    own = design.response_branch.column
    return [name for name in design.response.formula.columns if name != own]


def learn_branch(reader: Reader, data: pd.DataFrame) -> Branch:
    """Find the branch that holds a table's responses, or refuse a left side with no inverse."""
    response = reader.response
    values = {name: reader.columns[name].read(data[name]) for name in response.formula.columns}
    name = reader.response_column
    if not is_transformed(response):
        return Branch(name, -np.inf, np.inf, True)
    y = values.pop(name)
    refusal = DataError(
        f"The left side {reader.response_name!r} cannot be inverted: it does not rise or fall "
        f"steadily with {name!r} over the fitted rows. Use the formula's own scale, with "
        "original=False and no response_bounds, or fit a monotone function of one column."
    )

    def in_first_row(trial: Array) -> Array:
        others = {other: np.full(len(trial), found[0]) for other, found in values.items()}
        return _evaluate(response, {name: trial, **others})

    # This raises the formula's own error, if it has one, which `_evaluate` would hide.
    fitted = response.unchecked(pd.DataFrame({name: y, **values}))[:, 0]
    steps = np.diff(in_first_row(np.linspace(y.min(), y.max(), _POINTS)))
    if not ((steps > 0).all() or (steps < 0).all()):
        raise refusal
    sign = np.sign(steps[0])
    low = _end(in_first_row, -sign, y.min(), outward=-1)
    high = _end(in_first_row, sign, y.max(), outward=1)
    branch = Branch(name, low, high, bool(sign > 0))
    try:
        scale = ResponseScale(_Trial(response, reader.columns, branch), data, "data")
    except DataError:
        raise refusal from None
    if not (np.abs(scale.to_original(fitted) - y) <= _ROUND_TRIP * np.ptp(y)).all():
        raise refusal
    return branch


class _Trial(NamedTuple):
    """A branch that is still to be checked, with what else `ResponseScale` needs."""

    response: Encoder
    columns: dict[str, Column]
    response_branch: Branch


def _evaluate(response: Encoder, columns: dict[str, Array]) -> Array:
    """Return f for some rows. A function that refuses a value gives NaN there, as NumPy's do."""
    size = len(next(iter(columns.values())))
    try:
        return response.unchecked(pd.DataFrame(columns, copy=False))[:, 0]
    except DataError:
        if size == 1:
            return np.full(1, np.nan)
        halves = slice(size // 2), slice(size // 2, None)
        return np.concatenate([_evaluate(response, _take(columns, half)) for half in halves])


def _take(columns: dict[str, Array], rows: Array | slice) -> dict[str, Array]:
    return {name: values[rows] for name, values in columns.items()}


@lru_cache(maxsize=16)
def _ladder(low: float, high: float) -> Array:
    """Return rising finite values that span a range, and crowd towards its ends and towards 0."""
    centres = [end for end in (low, 0.0, high) if np.isfinite(end)]
    rungs = np.unique(np.add.outer(centres, np.concatenate([-_SIZES, [0], _SIZES])))
    return rungs[(low <= rungs) & (rungs <= high)]


def _end(function: Callable[[Array], Array], sign: float, start: float, outward: int) -> float:
    """Walk outward from `start` while sign × function is defined and does not fall."""
    rungs = _ladder(-np.inf, np.inf)[::outward]
    trial = np.append(start, rungs[outward * rungs > outward * start])
    last_good = partial(_last_good, function, sign)
    last = last_good(trial)
    if last == len(trial) - 1:
        return outward * np.inf
    for _ in range(_ZOOMS):
        # A turning point may lie on either side of the last point at which the function rose.
        around = trial[max(last - 1, 0)], trial[min(last + 1, len(trial) - 1)]
        trial = np.unique(np.append(np.linspace(*around, _POINTS), trial[last]))[::outward]
        last = last_good(trial)
    return float(trial[last])


def _last_good(function: Callable[[Array], Array], sign: float, trial: Array) -> int:
    """Return the last place up to which sign × function is defined and does not fall."""
    heights = sign * function(trial)
    slack = _ROUNDING * np.abs(np.where(np.isfinite(heights), heights, 0))
    goes_on = heights[1:] >= (heights - slack)[:-1]
    return len(trial) - 1 if goes_on.all() else int(np.argmin(goes_on))


def _root(miss: Callable[[Array, Array], Array], ends: Array, misses: Array) -> Array:
    """Find many roots, each between two `ends` at which the `misses` have opposite signs.

    This is the Anderson–Björck form of the secant method, which keeps the root bracketed.
    `miss(y, which)` evaluates the functions whose places are `which`.
    """
    kept, latest = ends
    kept_miss, latest_miss = misses
    result = np.empty(len(kept))
    which = np.arange(len(kept))
    for _ in range(_MOST_STEPS):
        if not len(which):
            break
        with np.errstate(all="ignore"):
            gap = latest_miss - kept_miss
            share = np.where(np.isfinite(gap), latest_miss / gap, 0.5)
            y = latest - share * (latest - kept)
            found = miss(y, which)
            # An end that is kept again counts for less, or it would hold the steps back.
            shrink = 1 - found / latest_miss
            crossed = np.sign(found) != np.sign(latest_miss)
            kept_miss = np.where(
                crossed, latest_miss, kept_miss * np.where(shrink > 0, shrink, 0.5)
            )
        kept = np.where(crossed, latest, kept)
        result[which] = y
        going = (found != 0) & (np.abs(y - latest) > _TOLERANCE * np.abs(y))
        which = which[going]
        kept, kept_miss = kept[going], kept_miss[going]
        latest, latest_miss = y[going], found[going]
    return result
