"""The plot of the data themselves: a line a subject."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.errors import ColumnError, DataError, nearest
from hpfr_pm.fit import Fit
from hpfr_pm.inference.influence import places
from hpfr_pm.plot import labels, strands, style
from hpfr_pm.plot.outliers import marked_subjects
from hpfr_pm.posterior import Posterior
from hpfr_pm.symbolic import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: About this many markers stand on a long line.
_MARKERS = 15
#: The look of a censored reading's triangle.
_HOLLOW: dict[str, Any] = {"facecolor": "white", "edgecolor": "0.3", "linewidth": 0.6, "s": 16}


def curves(
    fit: Fit | Posterior,
    *,
    alpha: float = 0.01,
    subjects: Any = None,
    by: Any = None,
    original: bool = False,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot each subject's measurements over time, with the outliers marked.

    The levels of a `Same`, or of a factor that differs within one time, get a line each. Other
    readings at one time are dots, and the line runs through their mean. Censored ones are
    triangles at their limits.

    Parameters
    ----------
    fit : Fit or Posterior
    alpha : float
        Mark the subjects whose distance has a p-value below this. A posterior has no such p-values.
    subjects : list of ids, optional
        Mark these instead; `[]` marks none.
    by : str, Series or mapping, optional
        Colour by a column of the model, such as the arm. For another column, give it from the
        fitted table, as in `by=data["sex"]`, or give a mapping from id to group.
    original : bool
        Show the response's column itself, and not the formula's left side.
    ax : Axes, optional
        Where to draw; by default a new figure.
    """
    design = style.design_of(fit, posterior=True)
    rows = design.rows
    if isinstance(fit, Fit):
        marked = marked_subjects(fit.subjects, alpha, subjects)
    else:
        marked = places(rows.subjects, [] if subjects is None else subjects)
    group, levels = (np.zeros(len(rows.y), int), [None]) if by is None else _groups(design, by)
    y = rows.y
    side = rows.side
    if original:
        name, _, _, increasing = design.response_branch
        y = design.columns[name].read(design.data[name])[rows.position]
        side = side if increasing else -side

    ax = style.panel(ax)
    x = style.time_axis(ax, design, rows.time)
    strand = strands.of_rows(design) * len(levels) + group
    points = pd.DataFrame({"subject": rows.code, "strand": strand, "group": group, "x": x, "y": y})
    is_marked = np.isin(rows.code, marked)
    _unmarked(ax, points[~is_marked], levels if by is not None else None, len(rows.subjects))
    if by is None:
        _marked(ax, points[is_marked], marked, rows.subjects)
    else:
        _marked_in_groups(ax, points[is_marked], len(marked))
        ends = points.iloc[(rows.starts + rows.counts - 1)[marked]]
        labels.label(ax, ends["x"].to_numpy(), ends["y"], rows.subjects[marked])
    for which, (marker, label) in style.LIMITS.items():
        at = side == which
        if at.any():
            ax.scatter(x[at], y[at], marker=marker, label=label, zorder=3, **_HOLLOW)

    ax.set_ylabel(style.response_label(design, original))
    if by is None:
        title = design.subject if len(marked) else ""
    else:
        title = by if isinstance(by, str) else getattr(by, "name", "")
    style.legend(ax, style.text(title) if title else None)
    return ax


def _unmarked(ax: "Axes", points: pd.DataFrame, levels: list[Any] | None, n_subjects: int) -> None:
    """Draw thin lines, in grey or in their groups' colours. The more there are, the fainter."""
    faint: dict[str, Any] = {"linewidth": 0.7, "alpha": np.clip(6 / n_subjects**0.5, 0.1, 0.7)}
    if levels is None:
        _lines(ax, points, color=style.GREY, **faint)
        return
    for rank, level in enumerate(levels):
        look = style.look(rank)
        look["marker"] = None
        if len(levels) <= len(style.COLOURS):
            look["linestyle"] = "-"
        _lines(ax, points[points["group"] == rank], **look, **faint)
        ax.plot([], [], label=level, **look)


def _marked(ax: "Axes", points: pd.DataFrame, marked: Array, ids: pd.Index) -> None:
    """Draw each marked subject in a colour of its own; or all in one, if there are too many."""
    if len(marked) > len(style.COLOURS):
        _lines(ax, points, label=f"{len(marked)} marked", color=style.RED, linewidth=0.8, alpha=0.8)
        return
    for rank, name in enumerate(labels.names(ids[marked])):
        look = style.look(rank) | {"linestyle": "-", "linewidth": 1.3}
        _lines(ax, points[points["subject"] == marked[rank]], label=name, **look)


def _marked_in_groups(ax: "Axes", points: pd.DataFrame, count: int) -> None:
    """Draw the marked subjects in their groups' colours, with heavier lines."""
    few = count <= len(style.COLOURS)
    heavier = {"linewidth": 1.6} if few else {"linewidth": 0.9, "marker": None}
    for rank, own in points.groupby("group"):
        _lines(ax, own, **style.look(rank) | {"linestyle": "-"} | heavier)


def _lines(ax: "Axes", points: pd.DataFrame, **look: Any) -> None:
    """Draw all strands as one line with breaks, which is quick for thousands of subjects."""
    if points.empty:
        return
    every = max(1, len(points) // (_MARKERS * points["strand"].nunique()))
    line = strands.line(points["strand"], points["x"], points["y"])
    ax.plot(*line, markersize=3, markevery=every, **look)
    tied = points.duplicated(["strand", "x"], keep=False)
    joined = points.duplicated("strand", keep=False)
    dots = points[tied | ~joined]
    if len(dots):
        ax.scatter(dots["x"], dots["y"], s=6, lw=0, color=look["color"], alpha=look.get("alpha"))


def _groups(design: Design, by: Any) -> tuple[Array, list[Any]]:
    """Return each row's group, in the order of `design.rows`, and the groups' names."""
    rows = design.rows
    data = design.data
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
    names = labels.names(levels)
    if (group < 0).any():
        names.append("missing")
    return np.where(group < 0, len(levels), group), names
