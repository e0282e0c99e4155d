"""The plot of subjects' chances of passing a threshold, over time."""

from typing import TYPE_CHECKING, Any

import numpy as np

from hpfr_pm.design.design import Design
from hpfr_pm.fit import Fit
from hpfr_pm.plot import labels, style
from hpfr_pm.plot.paths import paths_to_plot
from hpfr_pm.posterior import Posterior
from hpfr_pm.prediction.histories import Histories

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A line of at most this many points marks each, since nothing was computed between them.
_MOST_MARKED = 15
#: The look of each line in a crowd too large for a legend.
_FAINT = {"color": style.GREY, "linewidth": 0.6, "alpha": 0.5}
#: A little more than 0 to 1, so that a line along either is not cut in half.
_Y_LIMITS = (-0.02, 1.02)


def risk(
    fit: Fit | Posterior,
    new: Any = None,
    *,
    below: Any = None,
    above: Any = None,
    ever: bool = False,
    subjects: Any = None,
    until: Any = None,
    history: Any = None,
    label: str | None = None,
    ax: "Axes | None" = None,
    **options: Any,
) -> "Axes":
    """Plot the chance of a value beyond a threshold against time, a line a subject.

    Parameters
    ----------
    fit : Fit or Posterior
    new, subjects, until
        As in `forecasts`, but the default grid starts after each subject's last reading.
    below, above, ever, history, **options
        As in `Fit.probability`, such as `original` and `target`. The seed is 0 unless given.
    label : str, optional
        A name for the legend, to tell several calls apart on the same axes.
    ax : Axes, optional
    """
    design = style.design_of(fit, posterior=True)
    histories = Histories(fit.solution.likelihood, history, append=bool(options.get("append")))
    paths = paths_to_plot(histories, new, subjects, until, options, after_last_reading=True)
    options.setdefault("seed", 0)
    chance = fit.probability(
        paths.table, below=below, above=above, ever=ever, history=history, **options
    ).to_numpy()

    ax = style.panel(ax)
    x = style.time_axis(ax, design, style.times_of(design, paths.table))
    titles = labels.titles(design.subject, paths.ids)
    strand_names = labels.names(paths.levels)
    for curve in paths.curves:
        if len(paths.curves) > style.MOST_CURVES:
            ax.plot(x[curve.rows], chance[curve.rows], **_FAINT)  # type: ignore[arg-type]
            continue
        look = style.look(len(ax.lines))
        if len(curve.rows) > _MOST_MARKED:
            look["marker"] = None
        name = ", ".join(filter(None, [label, titles[curve.subject], strand_names[curve.strand]]))
        ax.plot(x[curve.rows], chance[curve.rows], label=name, markersize=4, **look)
    ax.set_ylim(_Y_LIMITS)
    ax.set_ylabel(_event(design, below, above, ever, options))
    style.legend(ax)
    ax.set_yticks(np.linspace(0, 1, 6))  # The legend may have made room above 1.
    return ax


def _event(design: Design, below: Any, above: Any, ever: bool, options: dict[str, Any]) -> str:
    """Say in words what the chance is of."""
    original = bool(options.get("original"))
    name = style.response_label(design, original, options.get("target", "response"))
    ends = [
        f"{side} {_threshold(value)}"
        for side, value in (("above", above), ("below", below))
        if value is not None
    ]
    return f"chance that {name} {'has been' if ever else 'is'}\n{' and '.join(ends)}"


def _threshold(value: Any) -> str:
    if isinstance(value, str):
        return style.text(value)
    distinct = np.unique(np.asarray(value, dtype=float))
    return f"{distinct[0]:.4g}" if len(distinct) == 1 else "its threshold"
