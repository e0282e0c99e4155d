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

_PANELS = 12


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
    rows, table = design.rows, fit.readings.iloc[design.rows.position]
    doubt, marked = table["residual"].abs().fillna(0), table["p_value"] < alpha
    label = f"p < {alpha:g}"
    if "outlier_probability" in table:
        marked, label = table["outlier_probability"] > 0.5, "probably outlying"
    marked, curve = (
        marked.to_numpy(),
        table.get("expected", rows.y) - fit.residuals().to_numpy()[rows.position],
    )
    flagged, worst = (np.maximum.reduceat(np.asarray(v), rows.starts) for v in (marked, doubt))
    count = np.clip(flagged.sum(), 3, _PANELS) if ax is None else np.size(np.asarray(ax, object))
    chosen = (
        np.lexsort([-worst, ~flagged])[:count]
        if subjects is None
        else places(rows.subjects, subjects)
    )
    axes, keys = style.panels(ax, len(chosen)), {}
    strand = strands.of_rows(design)
    titles = labels.titles(design.subject, rows.subjects[chosen].tolist())
    for one, place, title in zip(axes, chosen, titles, strict=True):
        span = rows.of(place)
        x, y, odd = style.time_axis(one, design, rows.time[span]), rows.y[span], marked[span]
        line = strands.line(strand[span], x, np.asarray(curve)[span])
        one.plot(*line, color=style.BLUE, label="fitted curve")
        scatter(one, x, rows, span)
        if odd.any():
            ring: dict[str, Any] = {
                "s": 70,
                "facecolor": "none",
                "edgecolor": style.RED,
                "linewidth": 1.5,
            }
            one.scatter(x[odd], y[odd], **ring, zorder=4, label=label)
        one.margins(y=0.12)
        one.set_title(title, fontsize="medium")
        if ax is not None or one.get_subplotspec().is_first_col():
            one.set_ylabel(style.response_label(design))
        keys |= dict(zip(*one.get_legend_handles_labels()[::-1], strict=True))
    where: dict[str, Any] = (
        {"loc": "outside upper center", "ncols": len(keys)} if ax is None else {}
    )
    holder = axes[0].figure if ax is None else axes[0]
    holder.legend(keys.values(), keys, fontsize="small", edgecolor="none", **where)
    return axes


def scatter(ax: "Axes", x: Array, rows: Rows, span: slice, colours: Sequence[str] = ()) -> None:
    """Draw a subject's readings: a dot for an exact one, and a triangle at a limit."""
    y, side = rows.y[span], rows.side[span]
    colour = np.array(colours or ["black"] * len(y), dtype=object)
    ax.scatter(x[side == 0], y[side == 0], s=9, color=list(colour[side == 0]) or "black", zorder=3)
    for which, (marker, label) in style.LIMITS.items():
        if (at := side == which).any():
            hollow: dict[str, Any] = {
                "facecolor": "white",
                "edgecolor": list(colour[at]),
                "linewidth": 0.8,
            }
            ax.scatter(x[at], y[at], s=22, marker=marker, **hollow, zorder=3, label=label)
