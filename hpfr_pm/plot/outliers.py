"""Plots that show which subjects are unusual."""

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from hpfr_pm.errors import DataError, check_level
from hpfr_pm.fit import Fit
from hpfr_pm.inference.influence import places
from hpfr_pm.plot import style
from hpfr_pm.symbolic import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 10
_MOST_STEPS = 25


def curves(
    fit: Fit, *, alpha: float = 0.01, subjects: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot each subject's measurements over time, with the outliers marked.

    Parameters
    ----------
    fit : Fit
    alpha : float
        Mark the subjects whose distance has a p-value below this.
    subjects : list of ids, optional
        Mark these instead.
    ax : Axes, optional
        Where to draw; by default a new figure.
    """
    design, table = style.design_of(fit), fit.subjects
    marked = _outliers(table, alpha) if subjects is None else places(table.index, subjects)
    ax, rows = style.panel(ax), design.rows
    x = style.time_axis(ax, design, rows.time)
    rest = np.flatnonzero(~np.isin(rows.code, marked))
    if len(rest):
        # One line with breaks draws thousands of subjects at once.
        breaks = np.flatnonzero(np.diff(rows.code[rest])) + 1
        broken = (
            np.insert(x[rest], breaks, x[rest][breaks]),
            np.insert(rows.y[rest], breaks, np.nan),
        )
        ax.plot(*broken, color=style.GREY, linewidth=0.6, alpha=0.6)
        alone = rest[rows.counts[rows.code[rest]] == 1]
        ax.scatter(x[alone], rows.y[alone], s=6, color=style.GREY)
    for rank, place in enumerate(marked):
        few = len(marked) <= len(style.COLOURS)
        ax.plot(
            x[rows.of(place)],
            rows.y[rows.of(place)],
            color=style.COLOURS[rank] if few else style.RED,
            marker="os^Dv<>"[rank if few else 0],
            markersize=3,
            markevery=max(1, int(rows.counts[place]) // 15),
            linewidth=1.3,
            label=style.text(table.index[place]) if few else None if rank else "marked",
        )
    ax.set_ylabel(style.response_label(design))
    if len(marked):
        low, high = ax.get_ylim()
        ax.set_ylim(top=high + 0.16 * (high - low))  # room for the legend, clear of the curves
        layout = {"ncols": len(style.COLOURS), "columnspacing": 0.8, "handlelength": 1.4}
        title = style.text(design.subject)
        style.legend(ax, title=title, title_fontsize="small", loc="upper center", **layout)
    return ax


def distances(fit: Fit, *, alpha: float = 0.01, ax: "Axes | None" = None) -> "Axes":
    """Plot each subject's Mahalanobis distance, and the cutoff for its number of rows.

    Where the cutoff would zigzag, the subjects are ordered by their number of rows.

    Parameters
    ----------
    fit : Fit
    alpha : float
        The share of subjects that lie above the cutoff under the fitted family.
    ax : Axes, optional
    """
    subject, table = style.design_of(fit).subject, fit.subjects
    if np.count_nonzero(np.diff(table["n"])) > _MOST_STEPS:
        subject, table = f"{subject}, by number of rows", table.sort_values("n", kind="stable")
    ax = _index_plot(table, "distance", subject, alpha, ax)
    edges, cutoff = np.arange(len(table) + 1) + 0.5, _cutoffs(fit, table["n"].to_numpy(), alpha)
    label = f"cutoff at p = {alpha:g}"
    ax.stairs(cutoff, edges, baseline=None, color="black", linestyle="--", label=label)
    if max(table["distance"].max(), cutoff.max()) > 50 * table["distance"].median():
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
    ax.set_ylabel("Mahalanobis distance")
    style.legend(ax)
    return ax


def weights(fit: Fit, *, alpha: float = 0.01, ax: "Axes | None" = None) -> "Axes":
    """Plot the weight E[r | y] that the fit gives each subject.

    Parameters
    ----------
    fit : Fit
    alpha : float
        Mark the subjects whose distance has a p-value below this.
    ax : Axes, optional
    """
    subject = style.design_of(fit).subject
    ax = _index_plot(fit.subjects, "weight", subject, alpha, ax)
    ax.set_ylabel("weight in the fit, E[r | y]")
    ax.set_ylim(bottom=0)
    return ax


def qq(fit: Fit, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """Plot the distances against their law under the fitted family.

    Both axes are normal scores, on which subjects with any number of rows are comparable.

    Parameters
    ----------
    fit : Fit
    level : float
        The coverage of the pointwise envelope, which takes the parameters as known.
    ax : Axes, optional
    """
    style.design_of(fit)
    check_level(level)
    table = fit.subjects.sort_values("p_value", ascending=False)
    observed = -special.ndtri(table["p_value"].clip(1e-300, 1 - 1e-16).to_numpy())
    ax, rank = style.panel(ax), np.arange(1, len(table) + 1)
    low, middle, high = (
        special.ndtri(special.betaincinv(rank, rank[::-1], share))
        for share in ((1 - level) / 2, 0.5, (1 + level) / 2)
    )
    label = f"{100 * level:g}% envelope"
    ax.fill_between(middle, low, high, color=style.GREY, alpha=0.25, linewidth=0, label=label)
    ax.plot(middle, middle, color="black", linewidth=0.8)
    beyond = np.flatnonzero((observed > high) & (table["p_value"] < 0.01))[::-1]
    _points(ax, middle, observed, beyond, table.index)
    ax.set(xlabel="expected distance (normal score)", ylabel="observed distance (normal score)")
    style.legend(ax, loc="upper left")
    return ax


def _outliers(table: pd.DataFrame, alpha: float) -> Array:
    """Return the places of the subjects below a p-value, the most extreme first."""
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise DataError(f"alpha={alpha!r} must be between 0 and 1, such as 0.01.")
    p_value = table["p_value"].to_numpy()
    return np.argsort(p_value, kind="stable")[: np.sum(p_value < alpha)]


def _cutoffs(fit: Fit, n: Array, alpha: float) -> Array:
    """Return the distance whose p-value is alpha, by bisection in its logarithm."""
    lengths, which = np.unique(n.astype(float), return_inverse=True)
    shape = fit.solution.shape
    low, high = np.full(len(lengths), -30.0), np.full(len(lengths), 120.0)
    for _ in range(36):
        middle = (low + high) / 2
        short = fit.solution.space.family.p_value(np.exp(middle), lengths, shape) > alpha
        low, high = np.where(short, middle, low), np.where(short, high, middle)
    return np.exp(high)[which]


def _index_plot(table: pd.DataFrame, name: str, subject: str, alpha: float, ax: Any) -> "Axes":
    marked, ax = _outliers(table, alpha), style.panel(ax)
    x = np.arange(1, len(table) + 1)
    _points(ax, x, table[name].to_numpy(), marked, table.index)
    ticks = x if len(x) <= 21 else x[:: -(-len(x) // 12)]
    names = [style.text(label) for label in table.index[ticks - 1]]
    ax.set_xticks(ticks, names, rotation=90 if max(map(len, names)) > 2 else 0, fontsize="small")
    ax.set_xlabel(style.text(subject))
    return ax


def _points(ax: "Axes", x: Array, y: Array, marked: Array, labels: pd.Index) -> None:
    ax.scatter(np.delete(x, marked), np.delete(y, marked), s=14, color=style.BLUE)
    ax.scatter(x[marked], y[marked], s=28, color=style.RED, marker="^")
    ax.margins(x=0.06, y=0.08)
    for rank, place in enumerate(marked[:_MOST_LABELS]):
        ax.annotate(
            style.text(labels[place]),
            (x[place], y[place]),
            xytext=(5 if rank % 2 else -5, 0),  # neighbours go to opposite sides
            horizontalalignment="left" if rank % 2 else "right",
            textcoords="offset points",
            fontsize="small",
        )
