"""Colours, axes and bands that all plots share."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.design.table import column
from hpfr_pm.errors import DataError
from hpfr_pm.fit import Fit
from hpfr_pm.symbolic import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, RED, GREY = COLOURS[0], COLOURS[1], "#8C8C8C"
_DASHES = ("-", "--", "-.", ":")
MOST_PANELS = 64


def design_of(fit: Any) -> Design:
    """Return a fit's design, or refuse what is no fit."""
    if not isinstance(fit, Fit):
        raise DataError(f"This plot takes a fit, not a {type(fit).__name__}. Call model.fit().")
    return fit.solution.design


def panel(ax: "Axes | None") -> "Axes":
    """Return the caller's axes, or those of a new figure."""
    return panels(ax, 1)[0]


def panels(ax: Any, count: int, share_y: bool = False) -> Array:
    """Return a flat array of axes: the caller's, or a new grid."""
    if ax is not None:
        given = np.ravel(np.asarray(ax, dtype=object))
        if len(given) < count:
            raise DataError(f"This plot has {count} panels, but ax= holds {len(given)} axes.")
        return given[:count]
    if not 0 < count <= MOST_PANELS:
        raise DataError(f"This plot would have {count} panels. Ask for 1 to {MOST_PANELS}.")
    from matplotlib import pyplot as plt

    across = count if count <= 3 else int(np.ceil(np.sqrt(count)))
    down = -(-count // across)
    size = (5.6, 3.8) if count == 1 else (2.8 * across, 2.1 * down + 0.6)
    _, grid = plt.subplots(
        down, across, figsize=size, sharey=share_y, squeeze=False, layout="constrained"
    )
    for index, one in enumerate(grid.flat):
        one.spines[["top", "right"]].set_visible(False)
        if index >= count:
            one.remove()
    return grid.ravel()[:count]


def text(label: Any) -> str:
    """Return a user's label so that Matplotlib shows it as it is."""
    return str(label).replace("$", r"\$")


def response_label(design: Design) -> str:
    """Return the response's name."""
    return text(design.response_name.replace("`", ""))


def time_axis(ax: "Axes", design: Design, times: Any) -> Any:
    """Label the x axis with the time, and return the fit's numeric times as it shows them."""
    from matplotlib import dates, ticker

    reading = design.columns[design.time]
    ax.set_xlabel(text(design.time) + (" (days)" if reading.kind == "duration" else ""))
    if reading.kind == "date":
        locator = dates.AutoDateLocator(minticks=2, maxticks=6)
        ax.xaxis.set_major_locator(locator)
        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
        return pd.DatetimeIndex(reading.restore(np.asarray(times))).tz_localize(None).to_numpy()
    if reading.kind == "duration":
        return np.asarray(times) + reading.origin / pd.Timedelta(days=1)
    whole = np.array_equal(design.rows.time, np.round(design.rows.time))
    ax.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=whole))
    return np.asarray(times)


def times_of(design: Design, table: pd.DataFrame) -> Array:
    """Return a table's times as the fit counts them."""
    return design.columns[design.time].read(column(table, design.time, "new"))


def band(ax: "Axes", x: Any, table: pd.DataFrame, label: str | None = None) -> None:
    """Draw an estimate and its limits, in the next colour and dash that the axes lack."""
    taken = sum(line.get_gid() == "estimate" for line in ax.lines)
    colour, dash = COLOURS[taken % len(COLOURS)], _DASHES[taken % len(_DASHES)]
    lower, upper = table["lower"].to_numpy(), table["upper"].to_numpy()
    if len(table) == 1:
        ax.vlines(x, lower, upper, color=colour)
    ax.fill_between(x, lower, upper, color=colour, alpha=0.18, linewidth=0)
    ax.plot(
        x,
        table["estimate"].to_numpy(),
        color=colour,
        linestyle=dash,
        marker="D" if len(table) == 1 else None,
        label=label,
        gid="estimate",
    )


def legend(ax: "Axes", **options: Any) -> None:
    """Show a legend if anything has a label."""
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", framealpha=0.8, edgecolor="none", **options)


def differences(table: pd.DataFrame, always: str | None = None) -> list[str | None]:
    """Describe each row of a table by the columns in which the rows differ."""
    shown = [name for name in table if name == always or table[name].nunique() > 1]
    cells = [
        [f"{name} {v:.4g}" if isinstance(v, float) else f"{name} {v}" for v in table[name]]
        for name in shown
    ]
    return [text(", ".join(row)) for row in zip(*cells, strict=True)] or [None] * len(table)
