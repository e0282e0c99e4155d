"""The plot of a sensitivity analysis, with the deltas at which its conclusion changes."""

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hpfr_pm.errors import DataError, listed
from hpfr_pm.plot import limits, style
from hpfr_pm.plot.limits import Curve

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_COLUMNS = ("strategy", "delta", "contrast", "estimate", "lower", "upper")
#: The strategies' limits lie on each other, so more bands than this cannot be read.
_MOST_BANDS = 2


def tipping(table: pd.DataFrame, *, bands: bool | None = None, ax: "Axes | None" = None) -> "Axes":
    """Plot each strategy's estimate and limits against delta, and mark the tipping points.

    A tipping point is a delta at which a limit crosses zero. It is found between the table's
    deltas, by a straight line. A table with one delta gives a bar for each strategy.

    Parameters
    ----------
    table : DataFrame
        The result of `Fit.sensitivity`, or some of its rows.
    bands : bool, optional
        Whether limits are shaded bands or thin lines. The default is bands for up to two curves.
    ax : Axes, optional
    """
    if not isinstance(table, pd.DataFrame) or not len(table) or set(_COLUMNS) - set(table):
        raise DataError(
            f"This plot takes the table that fit.sensitivity returns, with its columns "
            f"{listed(_COLUMNS)}. Pass that, and list several values in its delta=."
        )
    ax = style.panel(ax)
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    if table["delta"].nunique() > 1:
        _along_deltas(ax, table, bands)
    else:
        _by_strategy(ax, table)
    response = table.attrs.get("response", "the response").replace("`", "")
    ax.set_ylabel(f"difference in {style.text(response)}")
    title = [str(table["contrast"].iloc[0])] if table["contrast"].nunique() == 1 else []
    if "level" in table.attrs:
        title.append(f"{100 * table.attrs['level']:g}% limits")
    ax.set_title(style.text(", ".join(title)), fontsize="medium")
    style.legend(ax)
    return ax


def _along_deltas(ax: "Axes", table: pd.DataFrame, bands: bool | None) -> None:
    curves = []
    points: list[float] = []
    colours: list[str] = []
    for (strategy, contrast), rows in table.groupby(["strategy", "contrast"], sort=False):
        rows = rows.sort_values("delta")
        name = strategy if table["contrast"].nunique() == 1 else f"{strategy}, {contrast}"
        if own := _tipping_points(rows):
            name += f": tips at {' and '.join(f'{point:.3g}' for point in own)}"
        curves.append(Curve(rows["delta"].to_numpy(float), rows, style.text(name)))
        points += own
        colours += [style.look(len(curves) - 1)["color"]] * len(own)
    if bands is None:
        bands = len(curves) <= _MOST_BANDS
    for rank, curve in enumerate(curves):
        if bands:
            limits.band(ax, curve, rank)
        else:
            _with_thin_limits(ax, curve, rank)
    on_zero = np.zeros(len(points))
    ax.scatter(points, on_zero, facecolors="white", edgecolors=colours, zorder=3, gid="tipping")
    ax.set_xlabel("delta, added to imputed values outside the reference arm")


def _with_thin_limits(ax: "Axes", curve: Curve, rank: int) -> None:
    """Draw a curve's estimate, and its limits as thinner lines of the same look."""
    look = style.look(rank)
    look["marker"] = None
    ax.plot(curve.x, curve.table["estimate"].to_numpy(), label=curve.label, gid="estimate", **look)
    look["linewidth"] = 0.7
    ax.plot(curve.x, curve.table[["lower", "upper"]].to_numpy(), **look)


def _tipping_points(rows: pd.DataFrame) -> list[float]:
    """Return the deltas at which either limit crosses zero."""
    delta = rows["delta"].to_numpy(float)
    points = []
    for limit in rows[["lower", "upper"]].to_numpy().T:
        for at in np.flatnonzero((limit[:-1] < 0) != (limit[1:] < 0)):
            share = limit[at] / (limit[at] - limit[at + 1])
            points.append(float(delta[at] + share * (delta[at + 1] - delta[at])))
    return sorted(points)


def _by_strategy(ax: "Axes", table: pd.DataFrame) -> None:
    place, strategies = pd.factorize(table["strategy"])
    contrasts = table["contrast"].unique()
    for index, contrast in enumerate(contrasts):
        own = (table["contrast"] == contrast).to_numpy()
        rows = table[own]
        x = place[own] + 0.5 * (index - (len(contrasts) - 1) / 2) / len(contrasts)
        look = style.look(index)
        look["linestyle"] = "none"
        name = style.text(contrast) if len(contrasts) > 1 else None
        ax.vlines(x, rows["lower"], rows["upper"], color=look["color"], linewidth=1)
        ax.plot(x, rows["estimate"].to_numpy(), label=name, gid="estimate", **look)
    ax.set_xticks(range(len(strategies)), strategies)
    ax.set_xlim(-0.5, len(strategies) - 0.5)
    ax.set_xlabel(f"strategy, with delta {table['delta'].iloc[0]:g}")
