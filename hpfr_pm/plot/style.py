"""Colours, axes and legends that all plots share."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.design.table import column
from hpfr_pm.errors import DataError
from hpfr_pm.fit import Fit
from hpfr_pm.posterior import Posterior
from hpfr_pm.symbolic import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE = COLOURS[0]
RED = COLOURS[1]
GREY = "#8C8C8C"
#: Dashes and markers back the colours, for a reader who prints in grey.
_DASHES = ("-", "--", "-.", ":")
_MARKERS = "os^Dv<>"
#: More panels than this cannot be read in one figure.
MOST_PANELS = 64
#: More curves than this cannot be told apart by colour and dash.
MOST_CURVES = 12
#: The share of the axes' height that a legend may take, before it moves to their side.
_HEADROOM = 0.22
#: The share of the axes' height that is left between a legend and the data.
_LEGEND_GAP = 0.03
#: However tall a legend is, the data keep this share of the axes' height.
_LEAST_FOR_DATA = 0.3
#: Each side of censoring: its marker, which points to where the value lies, and its label.
LIMITS = {-1: ("v", "below this limit"), 1: ("^", "above this limit")}
#: The inches of a figure with one panel.
_SIZE = (5.6, 3.8)


def design_of(fit: Any, posterior: bool = False) -> Design:
    """Return a fit's design, or refuse what is no fit. `posterior` lets a posterior pass too."""
    if isinstance(fit, Fit) or (posterior and isinstance(fit, Posterior)):
        return fit.solution.design
    wanted = "a fit or a posterior" if posterior else "a fit"
    raise DataError(f"This plot takes {wanted}, not a {type(fit).__name__}. Call model.fit().")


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

    across = count if count <= 3 else math.ceil(math.sqrt(count))
    down = math.ceil(count / across)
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
    shown = str(label).replace("$", r"\$")
    # A legend passes over a label that starts with an underscore.
    return f" {shown}" if shown.startswith("_") else shown


def response_label(design: Design, original: bool = False, target: str = "response") -> str:
    """Return the name of the formula's left side, or with `original` of the response's column."""
    name = text(design.response_column if original else design.response_name.replace("`", ""))
    return f"slope of {name}" if target == "slope" else name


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
    fitted = design.rows.time if design.has_rows else np.asarray(times)
    whole = np.array_equal(fitted, np.round(fitted))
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
    count = len(ax.get_legend_handles_labels()[0])
    if not count:
        return
    figure = ax.figure.figure
    options: dict[str, Any] = {
        "loc": "upper left",
        "title": title,
        "fontsize": "small",
        "title_fontsize": "small",
        "frameon": False,
        "alignment": "left",
        "columnspacing": 1.2,
        "borderaxespad": 0.2,
    }
    # Take the fewest lines at which the legend is no wider than the axes.
    for lines in range(1, min(count, MOST_CURVES) + 1):
        box = ax.legend(ncols=math.ceil(count / lines), **options).get_window_extent()
        if box.width <= ax.bbox.width:
            break
    share = box.height / ax.bbox.height + _LEGEND_GAP
    # Beside one panel of several, a legend would push the others apart, so there it may be taller.
    too_tall = share > _HEADROOM * min(len(figure.axes), 2)
    if (too_tall or box.width > ax.bbox.width) and figure.get_constrained_layout():
        box = ax.legend(bbox_to_anchor=(1, 1), **options).get_window_extent()
        if len(figure.axes) == 1 and tuple(figure.get_size_inches()) == _SIZE:
            figure.set_figwidth(_SIZE[0] + box.width / figure.dpi)
        return
    scale = ax.yaxis.get_transform()
    bottom, top, highest = scale.transform(np.array([*ax.get_ylim(), ax.dataLim.y1]))
    top = max(top, bottom + (highest - bottom) / max(1 - share, _LEAST_FOR_DATA))
    # auto=None lets a later plot on these axes rescale them.
    ax.set_ylim(top=scale.inverted().transform(np.array([top]))[0], auto=None)
