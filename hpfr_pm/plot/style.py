"""Colours, axes and legends that all plots share."""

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
_DASHES, _MARKERS = ("-", "--", "-.", ":"), "os^Dv<>"
MOST_PANELS, MOST_CURVES = 64, 12
#: The share of the axes' height that a legend may take, before it moves to their side.
_HEADROOM = 0.22
#: Each side of censoring: its marker, which points to where the value lies, and its label.
LIMITS = {-1: ("v", "below this limit"), 1: ("^", "above this limit")}
_SIZE = (5.6, 3.8)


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
    size = _SIZE if count == 1 else (2.8 * across, 2.1 * down + 0.6)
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
    hidden = str(label).startswith("_")  # a legend passes over such a label
    return " " * hidden + str(label).replace("$", r"\$")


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


def look(rank: int) -> dict[str, Any]:
    """Return the colour of the curve of this rank, with a dash and a marker to back it."""
    return {
        "color": COLOURS[rank % len(COLOURS)],
        "linestyle": _DASHES[rank % len(_DASHES)],
        "marker": _MARKERS[(rank + rank // len(COLOURS)) % len(_MARKERS)],
    }


def legend(ax: "Axes", title: str | None = None) -> None:
    """Show a legend, if anything has a label, where it hides no data: above them, or beside."""
    count, figure = len(ax.get_legend_handles_labels()[0]), ax.figure.figure
    if not count:
        return
    options: dict[str, Any] = {"fontsize": "small", "title_fontsize": "small", "frameon": False}
    options |= {"title": title, "alignment": "left", "columnspacing": 1.2, "borderaxespad": 0.2}
    for down in range(1, min(count, MOST_CURVES) + 1):
        box = ax.legend(loc="upper left", ncols=-(-count // down), **options).get_window_extent()
        if box.width <= ax.bbox.width:
            break
    # Beside one panel of several, a legend would push the others apart.
    share, most = box.height / ax.bbox.height + 0.03, _HEADROOM * min(len(figure.axes), 2)
    if (share > most or box.width > ax.bbox.width) and figure.get_constrained_layout():
        box = ax.legend(loc="upper left", bbox_to_anchor=(1, 1), **options).get_window_extent()
        if len(figure.axes) == 1 and tuple(figure.get_size_inches()) == _SIZE:
            figure.set_figwidth(_SIZE[0] + box.width / figure.dpi)
        return
    scale = ax.yaxis.get_transform()
    low, high, data = scale.transform(np.array([*ax.get_ylim(), ax.dataLim.y1]))
    top = max(high, low + (data - low) / max(1 - share, 0.3))
    # auto=None lets a later plot on these axes rescale them.
    ax.set_ylim(top=scale.inverted().transform(np.array([top]))[0], auto=None)
