"""Estimates with their limits: as bands, or as bars where bands would mislead."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.plot import style
from hpfr_pm.symbolic import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Where more bands than this lie on each other, none can be read.
_DEEPEST = 2
#: The bars that stand along a smooth curve.
_BARS = 5
#: The room between the bars of neighbouring curves, as a share of the axis.
_DODGE = 0.012


class Curve(NamedTuple):
    """Places in rising order, and a table of `estimate`, `lower` and `upper` at them."""

    x: Array
    table: pd.DataFrame
    label: str | None = None


def band(ax: "Axes", curve: Curve, rank: int | None = None) -> None:
    """Draw one curve, by default in the next colour and dash that the axes lack.

    Where one place has several estimates no line could join them, so each gets a bar.
    """
    values = curve.table[["estimate", "lower", "upper"]].reset_index(drop=True)
    kept = ~values.assign(x=curve.x).duplicated().to_numpy()
    x = curve.x[kept]
    estimate, lower, upper = _finite(values[kept].to_numpy()).T
    look = style.look(_drawn(ax) if rank is None else rank)
    if 1 < len(np.unique(x)) == len(x):
        ax.fill_between(x, lower, upper, color=look["color"], alpha=0.18, linewidth=0)
        look["marker"] = None
    else:
        ax.vlines(x, lower, upper, color=look["color"], linewidth=1)
        look |= {"linestyle": "none", "marker": "D", "markersize": 4}
    ax.plot(x, estimate, label=curve.label, gid="estimate", **look)


def _finite(values: Array) -> Array:
    """Take an infinite limit, which an inverse such as 1/y can give, to the edge of the others."""
    finite = values[np.isfinite(values)]
    return np.clip(values, finite.min(), finite.max()) if len(finite) else values


def together(
    ax: "Axes", curves: Sequence[Curve], *, visits: bool = False, bands: bool | None = None
) -> None:
    """Draw curves over the same places. At `visits`, nothing is known between the places."""
    if bands is None:
        bands = not visits and _depth(curves) <= _DEEPEST
    for index, curve in enumerate(curves):
        if bands:
            band(ax, curve)
        elif visits:
            _at_visits(ax, curve, _drawn(ax) - (len(curves) - 1) / 2, len(curves))
        else:
            _along(ax, curve, index, len(curves))


def _at_visits(ax: "Axes", curve: Curve, shift: float, count: int) -> None:
    """Draw a point and a bar at each visit, a little aside from those of the other curves."""
    x: Any = curve.x
    if len(x) > 1:
        x = x + shift * min(_DODGE * np.ptp(x), np.diff(x).min() / (count + 1))
    look = style.look(_drawn(ax))
    table = curve.table
    ax.vlines(x, table["lower"], table["upper"], color=look["color"], linewidth=1)
    ax.plot(x, table["estimate"].to_numpy(), label=curve.label, gid="estimate", ms=4, **look)


def _along(ax: "Axes", curve: Curve, index: int, count: int) -> None:
    """Draw a line with a few bars. Each curve has them at its own places, so all are exact."""
    last = len(curve.x) - 1
    step = min(1.5 * _DODGE, 1 / (_BARS * count))
    shares = np.linspace(0, 1 - step * (count - 1), _BARS) + step * index
    at = np.unique(np.round(shares * last).astype(int))
    look = style.look(_drawn(ax))
    table = curve.table
    lower, upper = table[["lower", "upper"]].to_numpy()[at].T
    ax.vlines(curve.x[at], lower, upper, color=look["color"], lw=1)
    look |= {"markevery": at.tolist(), "markersize": 3.5, "linewidth": 1.1}
    ax.plot(curve.x, table["estimate"].to_numpy(), label=curve.label, gid="estimate", **look)


def _depth(curves: Sequence[Curve]) -> float:
    """Return how many bands lie on each other, at the typical place."""
    lower = np.array([curve.table["lower"] for curve in curves])
    upper = np.array([curve.table["upper"] for curve in curves])
    # The most bands meet at the lower edge of one of them.
    inside = (lower[:, None] >= lower) & (lower[:, None] < upper)
    return float(np.median(inside.sum(axis=1).max(axis=0)))


def _drawn(ax: "Axes") -> int:
    """Count the curves that the axes already have."""
    return sum(line.get_gid() == "estimate" for line in ax.lines)
