"""Plots of predictions: forecasts for subjects, and the response to a dose."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.design.table import column_names
from hpfr_pm.errors import DataError, check_choice
from hpfr_pm.fit import Fit
from hpfr_pm.inference.influence import places
from hpfr_pm.plot import labels, limits, strands, style
from hpfr_pm.plot.limits import Curve
from hpfr_pm.plot.population import time_grid
from hpfr_pm.plot.readings import scatter
from hpfr_pm.prediction.histories import Histories
from hpfr_pm.prediction.request import TARGETS
from hpfr_pm.symbolic import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANELS = 12


def forecasts(
    fit: Fit,
    new: Any = None,
    *,
    subjects: Any = None,
    until: Any = None,
    history: Any = None,
    ax: Any = None,
    **options: Any,
) -> Array:
    """Plot each subject's measurements, prediction and band, a panel a subject.

    The levels of a `Same`, or of a factor that differs within one time, get a band each.

    Parameters
    ----------
    fit : Fit
    new : data frame, optional
        The rows to predict. By default a fine grid of times, or, if a covariate changes within a
        subject, its fitted rows.
    subjects : list of ids, optional
        Those to show; by default all in `new`, or the first 12 fitted ones.
    until : time, optional
        Where the default grid ends; by default at the fit's last time. Where `weights` vary, the
        band is then for a reading of the subject's median weight.
    history, **options
        As in `Fit.predict`. The seed is 0 unless given.
    ax : array of Axes, optional
        One for each subject.

    Returns
    -------
    ndarray of Axes
    """
    design = style.design_of(fit)
    if new is not None and until is not None:
        raise DataError("Give new= or until=, not both: `new` holds its own times.")
    table = design.data if new is None else design.table(new, "new")
    code, known = design.ids(table, "new")
    default = np.arange(len(known))[: _PANELS if new is None else None]
    chosen = default if subjects is None else places(known, subjects)
    if not len(chosen):
        raise DataError("There is nothing to plot: `new` or `subjects` is empty.")
    split = strands.columns(design, table, code, style.times_of(design, table))
    if new is not None:  # a few rows cannot show that their levels run side by side
        rows = design.rows
        fitted = strands.columns(design, design.data.iloc[rows.position], rows.code, rows.time)
        split = [n for n in dict.fromkeys(split + fitted) if n in column_names(table)]
    key, levels = pd.factorize(pd.Series(strands.keys(table, split)), sort=True)
    pairs = [(i, k) for i, place in enumerate(chosen) for k in np.unique(key[code == place])]
    parts = [table[(code == chosen[i]) & (key == k)] for i, k in pairs]
    if new is None:
        parts = _grids(design, parts, until, options.get("target", "response"))
    axes = style.panels(ax, len(chosen), share_y=True)
    options.setdefault("seed", 0)
    found = fit.predict(pd.concat(parts), history=history, **options)
    shown = sorted({k for _, k in pairs})
    names = labels.names(levels[shown]) if split else [None]
    ends = np.cumsum([len(part) for part in parts])
    for (i, k), part, end in zip(pairs, parts, ends, strict=True):
        times, rank = style.times_of(design, part), shown.index(k)
        order = np.argsort(times)
        x = style.time_axis(axes[i], design, times[order])
        limits.band(
            axes[i],
            Curve(x, found.iloc[end - len(part) + order], names[rank]),
            rank if split else None,
        )
    histories, ids = Histories(fit.solution.likelihood, history), known[chosen].tolist()
    colours = {levels[k]: style.look(rank)["color"] for rank, k in enumerate(shown) if split}
    for one, label, title in zip(axes, ids, labels.titles(design.subject, ids), strict=True):
        rows, span = histories.of(label)
        source = design.data if rows is design.rows else design.table(history, "history")
        own = [
            colours.get(k, "black") for k in strands.keys(source.iloc[rows.position[span]], split)
        ]
        x = style.time_axis(one, design, rows.time[span])
        scatter(one, x, rows, span, own)
        one.set_title(title, fontsize="medium")
        if ax is not None or one.get_subplotspec().is_first_col():
            one.set_ylabel(style.response_label(design))
    named: set[str] = set()
    for one in axes:  # a legend wherever a level first appears
        if fresh := set(one.get_legend_handles_labels()[1]) - named:
            style.legend(one, style.text(", ".join(split)))
            named |= fresh
    return axes


def _grids(
    design: Design, parts: list[pd.DataFrame], until: Any, target: str
) -> list[pd.DataFrame]:
    """Put each curve on a fine grid of times, if its other covariates are known there."""
    check_choice("target", target, TARGETS)
    others = [name for part in TARGETS[target] for name in design.needs[part]]
    weights = design.specification.weights
    if until is not None and weights and others.count(weights) == 1:
        parts = [part.assign(**{weights: part[weights].median()}) for part in parts]
    moving = [n for n in others if n != design.time and any(p[n].nunique() > 1 for p in parts)]
    if moving and until is not None:
        raise DataError(
            f"{moving[0]!r} changes within a subject, so its later values are not known. Give "
            "the rows to predict as new=, in place of until=."
        )
    if moving:
        return parts
    reading = design.columns[design.time]
    last = None if until is None else reading.read(pd.Series([until], name=design.time))[0]
    times = {design.time: reading.restore(time_grid(design, last=last))}
    return [part.iloc[[0] * len(times[design.time])].assign(**times) for part in parts]


def dose_response(
    fit: Fit,
    column: str,
    at: Any,
    *,
    value: float | None = None,
    doses: Any = None,
    label: str | None = None,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Plot the response over a grid of doses with its band, and where it reaches a target.

    Parameters
    ----------
    fit : Fit
    column, at, doses, **options
        As in `Fit.dose_response`: a curve for each row of `at`. The seed is 0 unless given.
    value : float, optional
        The target. The smallest dose that reaches it is marked, or the legend says that none does.
    label : str, optional
        A name for the legend, to tell several fits apart on the same axes.
    ax : Axes, optional
    """
    design = style.design_of(fit)
    cases = design.table(at, "at").drop(columns=column, errors="ignore")
    options.setdefault("seed", 0)
    found = fit.dose_response(column, cases, doses=doses, **options)
    if not len(found):
        raise DataError("There is nothing to plot: `at` or `doses` is empty.")
    ax, size = style.panel(ax), len(found) // len(cases)
    used = cases[[name for name in cases if name in design.predictors]]
    if value is not None:
        bounds = found[column].min(), found[column].max()
        passed = {key: options[key] for key in ("target", "history") if key in options}
        solved = fit.solve_for(column, cases, value=value, bounds=bounds, interval=None, **passed)
        if not any(line.get_gid() == f"target {value}" for line in ax.lines):
            ax.axhline(
                value, color="black", lw=0.8, label=f"target {value:g}", gid=f"target {value}"
            )
    curves = []
    for index, name in enumerate(labels.differences(used, design.subject)):
        curve = found.iloc[index * size : (index + 1) * size].sort_values(column)
        words = [label, name]
        if value is not None:
            dose = solved["solution"].iloc[index]
            words.append("not reached" if np.isnan(dose) else f"reached at {dose:.3g}")
        curves.append(
            Curve(curve[column].to_numpy(), curve, ", ".join(filter(None, words)) or None)
        )
    limits.together(ax, curves)
    if value is not None:
        for line, dose in zip(ax.lines[-len(curves) :], solved["solution"], strict=True):
            if not np.isnan(dose):
                ax.scatter([dose], [value], color=line.get_color(), zorder=3)
    if design.time in used and used[design.time].nunique() == 1:
        ax.set_title(f"at {labels.differences(used[[design.time]], design.time)[0]}", size="medium")
    ax.set(xlabel=style.text(column), ylabel=style.response_label(design))
    style.legend(ax)
    return ax
