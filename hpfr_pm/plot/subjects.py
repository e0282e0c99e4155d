"""Plots of predictions: forecasts for subjects, and the response to a dose."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from hpfr_pm.design.table import column as column_of
from hpfr_pm.errors import DataError
from hpfr_pm.fit import Fit
from hpfr_pm.plot import labels, limits, strands, style
from hpfr_pm.plot.limits import Curve
from hpfr_pm.plot.paths import Paths, paths_to_plot
from hpfr_pm.plot.readings import scatter
from hpfr_pm.posterior import Posterior
from hpfr_pm.prediction.histories import Histories
from hpfr_pm.prediction.units import LEVELS
from hpfr_pm.symbolic import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The options of a prediction that move its estimate, and so the dose that reaches a target.
_MOVING_THE_ESTIMATE = ("target", "history", "append", "original")


def forecasts(
    fit: Fit | Posterior,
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
    fit : Fit or Posterior
    new : data frame, optional
        The rows to predict. By default a fine grid of times, or, if a covariate changes within a
        subject, its observed rows.
    subjects : list of ids, optional
        Those to show. By default they are all in `new`, or else the first 12 in `history`, or else
        the first 12 fitted ones.
    until : time, optional
        Where the default grid ends; by default at the fit's last time. Where `weights` vary, the
        band is then for a reading of the subject's median weight.
    history, **options
        As in `Fit.predict`, such as `original` and `append`. The seed is 0 unless given.
    ax : array of Axes, optional
        One for each subject.

    Returns
    -------
    ndarray of Axes
    """
    design = style.design_of(fit, posterior=True)
    target = options.get("target", "response")
    original = bool(options.get("original"))
    histories = Histories(fit.solution.likelihood, history, append=bool(options.get("append")))
    paths = paths_to_plot(histories, new, subjects, until, options)
    asked = paths.table.iloc[np.concatenate([curve.rows for curve in paths.curves])]
    options.setdefault("seed", 0)
    found = fit.predict(asked, history=history, **options)

    axes = style.panels(ax, len(paths.ids), share_y=True)
    times = style.times_of(design, paths.table)
    strand_names = labels.names(paths.levels)
    start = 0
    for subject, strand, rows in paths.curves:
        x = style.time_axis(axes[subject], design, times[rows])
        table = found.iloc[start : start + len(rows)]
        start += len(rows)
        if paths.split:
            limits.band(axes[subject], Curve(x, table, strand_names[strand]), strand)
        else:
            limits.band(axes[subject], Curve(x, table))

    titles = labels.titles(design.subject, paths.ids)
    for panel, label, title in zip(axes, paths.ids, titles, strict=True):
        if target in LEVELS:
            _measurements(panel, histories, label, paths, original)
        else:
            panel.axhline(0, color=style.GREY, linewidth=0.8, zorder=1)
        panel.set_title(title, fontsize="medium")
        if ax is not None or panel.get_subplotspec().is_first_col():
            panel.set_ylabel(style.response_label(design, original, target))
    named: set[str] = set()
    for panel in axes:  # A legend goes wherever a level first appears.
        if fresh := set(panel.get_legend_handles_labels()[1]) - named:
            style.legend(panel, style.text(", ".join(paths.split)))
            named |= fresh
    return axes


def _measurements(
    ax: "Axes", histories: Histories, label: Any, paths: Paths, original: bool
) -> None:
    """Draw one subject's history, each reading in the colour of its strand."""
    design = histories.design
    rows, span = histories.of(label)
    rows = rows.take(span)
    table = histories.table_of(label)
    if original:
        name, _, _, increasing = design.response_branch
        y = design.columns[name].read(column_of(table, name))
        rows = replace(rows, y=y, side=rows.side if increasing else -rows.side)
    colours = {level: style.look(rank)["color"] for rank, level in enumerate(paths.levels)}
    keys = strands.keys(table, paths.split) if paths.split and len(table) else []
    x = style.time_axis(ax, design, style.times_of(design, table))
    scatter(ax, x, rows, slice(None), [colours.get(key, "black") for key in keys])


def dose_response(
    fit: Fit | Posterior,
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
    fit : Fit or Posterior
    column, at, doses, **options
        As in `Fit.dose_response`: a curve for each row of `at`. The seed is 0 unless given. With
        ``original=True``, the axis and `value` are in the units of the response's column.
    value : float, optional
        The target. The smallest dose that reaches it is marked, or the legend says that none does.
    label : str, optional
        A name for the legend, to tell several fits apart on the same axes.
    ax : Axes, optional
    """
    design = style.design_of(fit, posterior=True)
    cases = design.table(at, "at").drop(columns=column, errors="ignore")
    options.setdefault("seed", 0)
    found = fit.dose_response(column, cases, doses=doses, **options)
    if not len(found):
        raise DataError("There is nothing to plot: `at` or `doses` is empty.")
    ax = style.panel(ax)
    size = len(found) // len(cases)
    used = cases[[name for name in cases if name in design.predictors]]
    if value is not None:
        bounds = found[column].min(), found[column].max()
        passed = {key: options[key] for key in _MOVING_THE_ESTIMATE if key in options}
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
    ax.set_xlabel(style.text(column))
    target = options.get("target", "curve")
    ax.set_ylabel(style.response_label(design, bool(options.get("original")), target))
    style.legend(ax)
    return ax
