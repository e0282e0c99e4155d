"""Plots that show which subjects are unusual."""

import math
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from hpfr_pm.errors import DataError, check_level
from hpfr_pm.fit import Fit
from hpfr_pm.inference.influence import places
from hpfr_pm.plot import labels, style
from hpfr_pm.symbolic import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: If the cutoff would step up or down more often than this, subjects are ordered by their length.
_MOST_STEPS = 25
#: The distances get a log scale if the largest is this many times their median.
_LOG_SCALE_FROM = 50
#: The most ids that fit along an axis.
_MOST_TICKS = 30
#: With more subjects than that, only this many ids are shown.
_FEW_TICKS = 8
#: The most characters of an id that leave room for the plot.
_LONGEST_TICK = 10
#: The most characters of ids that fit side by side along an axis.
_LEVEL_CHARACTERS = 42
#: A subject outside the envelope is named only if its own p-value is below this.
_NAMED_BELOW = 0.01
#: The logarithms of two distances between which every cutoff lies.
_CUTOFF_BRACKET = (-30.0, 120.0)
#: This many halvings of that bracket give a cutoff to eight digits.
_BISECTIONS = 36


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
    subject = style.design_of(fit).subject
    table = fit.subjects
    if np.count_nonzero(np.diff(table["n"])) > _MOST_STEPS:
        subject = f"{subject}, by number of rows"
        table = table.sort_values("n", kind="stable")
    ax = _index_plot(table["distance"], marked_subjects(table, alpha), subject, ax)
    edges = np.arange(len(table) + 1) + 0.5
    cutoff = _cutoffs(fit, table["n"].to_numpy(), alpha)
    label = f"cutoff at p = {alpha:g}"
    ax.stairs(cutoff, edges, baseline=None, color="black", linestyle="--", label=label)
    if max(table["distance"].max(), cutoff.max()) > _LOG_SCALE_FROM * table["distance"].median():
        ax.set_yscale("log")
    else:
        ax.set_ylim(bottom=0)
    ax.set_ylabel("Mahalanobis distance")
    style.legend(ax)
    return ax


def weights(
    fit: Fit, *, alpha: float = 0.01, subjects: Any = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot the weight E[r | y] that the fit gives each subject.

    Parameters
    ----------
    fit : Fit
    alpha, subjects
        Which subjects to mark, as in `curves`. The first ten are named, or fewer if long.
    ax : Axes, optional
    """
    subject = style.design_of(fit).subject
    table = fit.subjects
    ax = _index_plot(table["weight"], marked_subjects(table, alpha, subjects), subject, ax)
    ax.set_ylabel("weight in the fit, E[r | y]")
    ax.set_ylim(bottom=-0.03 * table["weight"].max())  # A point at zero stays whole.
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
    ax = style.panel(ax)
    rank = np.arange(1, len(table) + 1)
    # The order statistics of uniform p-values have beta laws.
    low, middle, high = (
        special.ndtri(special.betaincinv(rank, rank[::-1], share))
        for share in ((1 - level) / 2, 0.5, (1 + level) / 2)
    )
    label = f"{100 * level:g}% envelope"
    ax.fill_between(middle, low, high, color=style.GREY, alpha=0.25, linewidth=0, label=label)
    ax.plot(middle, middle, color="black", linewidth=0.8)
    beyond = np.flatnonzero((observed > high) & (table["p_value"] < _NAMED_BELOW))[::-1]
    _points(ax, middle, observed, beyond, table.index)
    ax.set(xlabel="expected distance (normal score)", ylabel="observed distance (normal score)")
    style.legend(ax)
    return ax


def marked_subjects(table: pd.DataFrame, alpha: float, subjects: Any = None) -> Array:
    """Return the places of these subjects, or of those below a p-value, the most extreme first."""
    if subjects is not None:
        return places(table.index, subjects)
    if not isinstance(alpha, Real) or not 0 < alpha < 1:
        raise DataError(f"alpha={alpha!r} must be between 0 and 1, such as 0.01.")
    p_value = table["p_value"].to_numpy()
    return np.argsort(p_value, kind="stable")[: np.sum(p_value < alpha)]


def _cutoffs(fit: Fit, n: Array, alpha: float) -> Array:
    """Return the distance whose p-value is alpha, by bisection in its logarithm."""
    lengths, which = np.unique(n.astype(float), return_inverse=True)
    shape = fit.solution.shape
    low, high = (np.full(len(lengths), end) for end in _CUTOFF_BRACKET)
    for _ in range(_BISECTIONS):
        middle = (low + high) / 2
        short = fit.solution.space.family.p_value(np.exp(middle), lengths, shape) > alpha
        low = np.where(short, middle, low)
        high = np.where(short, high, middle)
    return np.exp(high)[which]


def _index_plot(values: pd.Series, marked: Array, subject: str, ax: Any) -> "Axes":
    """Plot a value for each subject, with the ids along the axis where they fit."""
    ax = style.panel(ax)
    x = np.arange(1, len(values) + 1)
    _points(ax, x, values.to_numpy(), marked, values.index)
    ticks = x if len(x) <= _MOST_TICKS else x[:: math.ceil(len(x) / _FEW_TICKS)]
    names = labels.names(values.index[ticks - 1])
    longest = max(map(len, names))
    if longest <= _LONGEST_TICK:
        rotation = 90 if longest * len(ticks) > _LEVEL_CHARACTERS else 0
        ax.set_xticks(ticks, names, rotation=rotation, fontsize="small")
    else:
        subject += " (numbered in order)"
        ax.locator_params(axis="x", integer=True)
    ax.set_xlabel(style.text(subject))
    return ax


def _points(ax: "Axes", x: Array, y: Array, marked: Array, ids: pd.Index) -> None:
    """Draw points, smaller where there are many, and name the marked ones."""
    rest = np.delete(np.column_stack([x, y]), marked, 0)
    size = np.clip(200 / len(x) ** 0.5, 5, 20)
    ax.scatter(rest[:, 0], rest[:, 1], s=size, color=style.BLUE, linewidth=0)
    ax.scatter(x[marked], y[marked], s=20 + size, color=style.RED, marker="^", linewidth=0)
    ax.margins(x=0.06, y=0.08)
    labels.label(ax, x[marked], y[marked], ids[marked], np.column_stack([x, y]))
