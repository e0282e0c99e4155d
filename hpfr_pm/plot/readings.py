"""The plot that shows which single readings are unusual."""

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np

from hpfr_pm.design.rows import Rows
from hpfr_pm.errors import DataError
from hpfr_pm.fit import Fit
from hpfr_pm.inference.influence import places
from hpfr_pm.plot import labels, strands, style
from hpfr_pm.symbolic import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The most subjects that are shown by default.
_MOST_PANELS = 12
#: The fewest, so that a doubtful subject has others to be compared with.
_FEWEST_PANELS = 3
#: The style of the ring around a marked reading.
_RING: dict[str, Any] = {"s": 70, "facecolor": "none", "edgecolor": style.RED, "linewidth": 1.5}
#: The style of the triangle at a limit.
_HOLLOW: dict[str, Any] = {"s": 22, "facecolor": "white", "linewidth": 0.8}


def readings(fit: Fit, *, alpha: float = 0.001, subjects: Any = None, ax: Any = None) -> Array:
    """Plot subjects' readings around their fitted curves, with the doubtful ones marked.

    Parameters
    ----------
    fit : Fit
    alpha : float
        Mark the readings whose `p_value` in `Fit.readings` is below this. With
        `noise=hp.OutlyingReadings()`, those whose `outlier_probability` is over 0.5 are marked.
    subjects : list of ids, optional
        Those to show, a panel each. By default up to 12 with a marked reading, the most doubtful
        first; and if fewer than three have one, the next most doubtful too.
    ax : Axes or array of Axes, optional
        One for each subject. Without `subjects`, as many subjects are shown as there are axes.

    Returns
    -------
    ndarray of Axes
    """
    design = style.design_of(fit)
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise DataError(f"alpha={alpha!r} must be between 0 and 1, such as 0.001.")
    rows = design.rows
    table = fit.readings.iloc[rows.position]
    marked, label = design.specification.observation.doubtful(table, alpha)
    curve = (
        rows.y - fit.solution.shift * (rows.side != 0) - fit.residuals().to_numpy()[rows.position]
    )
    if subjects is None:
        count = None if ax is None else np.size(np.asarray(ax, object))
        chosen = _most_doubtful(rows, marked, table["residual"].abs().fillna(0).to_numpy(), count)
    else:
        chosen = places(rows.subjects, subjects)

    axes = style.panels(ax, len(chosen))
    strand = strands.of_rows(design)
    titles = labels.titles(design.subject, rows.subjects[chosen].tolist())
    legend = {}
    for panel, place, title in zip(axes, chosen, titles, strict=True):
        span = rows.of(place)
        x = style.time_axis(panel, design, rows.time[span])
        line = strands.line(strand[span], x, curve[span])
        panel.plot(*line, color=style.BLUE, label="fitted curve")
        scatter(panel, x, rows, span)
        ringed = marked[span]
        if ringed.any():
            panel.scatter(x[ringed], rows.y[span][ringed], **_RING, zorder=4, label=label)
        panel.margins(y=0.12)
        panel.set_title(title, fontsize="medium")
        if ax is not None or panel.get_subplotspec().is_first_col():
            panel.set_ylabel(style.response_label(design))
        handles, names = panel.get_legend_handles_labels()
        legend.update(zip(names, handles, strict=True))

    look: dict[str, Any] = {"fontsize": "small", "edgecolor": "none"}
    if ax is None:
        look |= {"loc": "outside upper center", "ncols": len(legend)}
    holder = axes[0].figure if ax is None else axes[0]
    holder.legend(legend.values(), legend, **look)
    return axes


def _most_doubtful(rows: Rows, marked: Array, size: Array, count: int | None) -> Array:
    """Return the places of the subjects with a marked row, then others, by their largest error."""
    has_mark = np.maximum.reduceat(marked, rows.starts)
    largest = np.maximum.reduceat(size, rows.starts)
    if count is None:
        count = np.clip(has_mark.sum(), _FEWEST_PANELS, _MOST_PANELS)
    return np.lexsort([-largest, ~has_mark])[:count]


def scatter(ax: "Axes", x: Array, rows: Rows, span: slice, colours: Sequence[str] = ()) -> None:
    """Draw a subject's readings: a dot for an exact one, and a triangle at a limit."""
    y = rows.y[span]
    side = rows.side[span]
    colour = np.array(colours or ["black"] * len(y), dtype=object)
    ax.scatter(x[side == 0], y[side == 0], s=9, color=list(colour[side == 0]) or "black", zorder=3)
    for which, (marker, label) in style.LIMITS.items():
        at = side == which
        if at.any():
            edges = list(colour[at])
            ax.scatter(
                x[at], y[at], marker=marker, edgecolor=edges, **_HOLLOW, zorder=3, label=label
            )
