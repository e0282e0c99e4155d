"""The plot of the data themselves: a line a subject."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.errors import ColumnError, DataError, nearest
from hpfr_pm.fit import Fit
from hpfr_pm.plot import labels, strands, style
from hpfr_pm.plot.outliers import marked_subjects
from hpfr_pm.symbolic import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: About this many markers stand on a long line.
_MARKERS = 15


def curves(
    fit: Fit,
    *,
    alpha: float = 0.01,
    subjects: Any = None,
    by: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each subject's measurements over time, with the outliers marked.

    The levels of a `Same`, or of a factor that differs within one time, get a line each. Other
    readings at one time are dots, and the line runs through their mean. Censored ones are
    triangles at their limits.

    Parameters
    ----------
    fit : Fit
    alpha : float
        Mark the subjects whose distance has a p-value below this.
    subjects : list of ids, optional
        Mark these instead; `[]` marks none.
    by : str, Series or mapping, optional
        Colour by a column of the model, such as the arm. For another column, give it from the
        fitted table, as in `by=data["sex"]`, or give a mapping from id to group.
    ax : Axes, optional
        Where to draw; by default a new figure.
    """
    design = style.design_of(fit)
    marked, rows = marked_subjects(fit.subjects, alpha, subjects), design.rows
    group, levels = (np.zeros(len(rows.y), int), [None]) if by is None else _groups(design, by)
    ax = style.panel(ax)
    x, strand = (
        style.time_axis(ax, design, rows.time),
        strands.of_rows(design) * len(levels) + group,
    )
    points = pd.DataFrame({"strand": strand, "group": group, "x": x, "y": rows.y})
    plain = ~np.isin(rows.code, marked)
    faint: dict[str, Any] = {
        "linewidth": 0.7,
        "alpha": float(np.clip(6 / len(rows.subjects) ** 0.5, 0.1, 0.7)),
    }
    for rank, level in enumerate(levels):
        look: dict[str, Any] = style.look(rank) | {"marker": None}
        if by is None or len(levels) <= len(style.COLOURS):
            look |= {"linestyle": "-"} | ({"color": style.GREY} if by is None else {})
        _lines(ax, points[plain & (group == rank)], **look, **faint)
        if by is not None:
            ax.plot([], [], label=level, **look)
    few = len(marked) <= len(style.COLOURS)
    if by is None and few:
        for rank, name in enumerate(labels.names(rows.subjects[marked])):
            look = style.look(rank) | {"linestyle": "-", "linewidth": 1.3}
            _lines(ax, points[rows.code == marked[rank]], label=name, **look)
    elif by is None:
        look = {"color": style.RED, "linewidth": 0.8, "alpha": 0.8}
        _lines(ax, points[~plain], label=f"{len(marked)} marked", **look)
    else:
        strong = {"linewidth": 1.6} if few else {"linewidth": 0.9, "marker": None}
        for rank, own in points[~plain].groupby("group"):
            _lines(ax, own, **style.look(rank) | {"linestyle": "-"} | strong)
        ends = points.iloc[(rows.starts + rows.counts - 1)[marked]]
        labels.label(ax, ends["x"].to_numpy(), ends["y"], rows.subjects[marked])
    for side, (marker, label) in style.LIMITS.items():
        if (at := rows.side == side).any():
            hollow: dict[str, Any] = {"facecolor": "white", "edgecolor": "0.3", "linewidth": 0.6}
            ax.scatter(x[at], rows.y[at], s=16, marker=marker, label=label, zorder=3, **hollow)
    ax.set_ylabel(style.response_label(design))
    title = design.subject if by is None else by if isinstance(by, str) else getattr(by, "name", "")
    style.legend(ax, style.text(title) if title and (by is not None or len(marked)) else None)
    return ax


def _lines(ax: "Axes", points: pd.DataFrame, **look: Any) -> None:
    """Draw all strands as one line with breaks, which is quick for thousands of subjects."""
    if points.empty:
        return
    every = max(1, len(points) // (_MARKERS * points["strand"].nunique()))
    line = strands.line(points["strand"], points["x"], points["y"])
    ax.plot(*line, markersize=3, markevery=every, **look)
    tied, joined = (points.duplicated(key, keep=False) for key in (["strand", "x"], "strand"))
    dots = points[tied | ~joined]
    if len(dots):
        ax.scatter(dots["x"], dots["y"], s=6, lw=0, color=look["color"], alpha=look.get("alpha"))


def _groups(design: Design, by: Any) -> tuple[Array, list[Any]]:
    """Return each row's group, in the order of `design.rows`, and the groups' names."""
    rows, data = design.rows, design.data
    if isinstance(by, pd.Series) and by.index.names == rows.subjects.names and by.index.is_unique:
        values = by.reindex(rows.subjects).iloc[rows.code]
    elif isinstance(by, Mapping):
        values = pd.Series([by.get(one) for one in rows.subjects]).iloc[rows.code]
    elif isinstance(by, pd.Series) and (by.index.is_unique or by.index.equals(data.index)):
        values = by.reindex(data.index).iloc[rows.position]
    elif not isinstance(by, str):
        raise DataError(
            "by= takes a column's name, a mapping from id to group, or a column of the fitted "
            "table whose index tells its rows apart."
        )
    elif by in data:
        values = data[by].iloc[rows.position]
    else:
        raise ColumnError(
            f"The model keeps only the columns that it uses, and {by!r} is not one. Give the "
            f"column itself, as in by=data[{by!r}]. {nearest(by, list(data))}"
        )
    if values.isna().all():
        raise DataError("by= has no value for any fitted row. Check its index, or its ids.")
    group, levels = pd.factorize(values, sort=True)
    if len(levels) > style.MOST_CURVES:
        raise DataError(
            f"by= has {len(levels)} values, and colours tell at most {style.MOST_CURVES} apart. "
            "Group them first, as with pd.qcut."
        )
    return np.where(group < 0, len(levels), group), [
        *labels.names(levels),
        *["missing"] * bool((group < 0).any()),
    ]
