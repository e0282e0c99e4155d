"""Plots of the population's mean, of its differences and of the coefficient curves."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.errors import DataError, check_choice
from hpfr_pm.fit import Fit
from hpfr_pm.plot import style
from hpfr_pm.posterior import Posterior
from hpfr_pm.symbolic import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def mean(
    fit: Fit,
    at: Any = None,
    *,
    level: float = 0.95,
    simultaneous: bool = False,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the population's mean over time, with its confidence band.

    Parameters
    ----------
    fit : Fit
    at : data frame or mapping, optional
        The other covariates, a row for each curve. A number that it lacks is held at its median,
        which the title states. The default is a curve for each of the seven commonest
        combinations of the factors.
    level, simultaneous
        As in `Fit.predict`; a simultaneous band holds one curve.
    label : str, optional
        A name for the legend, to tell several fits apart on the same axes.
    ax : Axes, optional
    """
    design = style.design_of(fit)
    cases, times = _cases(design, at), time_grid(design)
    ax = style.panel(ax)
    x, moments = style.time_axis(ax, design, times), design.columns[design.time].restore(times)
    for index, name in enumerate(style.differences(cases)):
        new = cases.iloc[[index] * len(times)].assign(**{design.time: moments})
        found = fit.predict(new, target="mean", level=level, simultaneous=simultaneous, seed=0)
        style.band(ax, x, found, ", ".join(filter(None, [label, name])) or None)
    held = [style.differences(cases[[n]], n)[0] for n in cases if cases[n].nunique() == 1]
    if held:
        ax.set_title(f"at {', '.join(map(str, held))}", fontsize="medium")
    ax.set_ylabel(f"mean {style.response_label(design)}")
    style.legend(ax)
    return ax


def coefficients(
    fit: Fit,
    *,
    level: float = 0.95,
    simultaneous: bool = False,
    information: str | None = None,
    ax: Any = None,
) -> Array:
    """Plot each varying coefficient β(t) with its confidence band, a panel a curve.

    Parameters
    ----------
    fit : Fit
    level, simultaneous, information
        As in `Fit.coefficient_curves`.
    ax : array of Axes, optional
        One for each curve.

    Returns
    -------
    ndarray of Axes
    """
    design = style.design_of(fit)
    table = fit.coefficient_curves(level=level, simultaneous=simultaneous, information=information)
    axes = style.panels(ax, len(design.mean.curves))
    for one, (term, curve) in zip(axes, table.groupby("term", sort=False), strict=True):
        if term != "Intercept":
            one.axhline(0, color=style.GREY, linewidth=0.8)
        style.band(one, style.time_axis(one, design, style.times_of(design, curve)), curve)
        one.set_title(style.text(term), fontsize="medium")
        one.set_ylabel("effect on " * (term != "Intercept") + style.response_label(design))
    return axes


def contrasts(
    fit: Fit | Posterior,
    factor: str,
    at: Any = None,
    *,
    of: str = "value",
    reference: Any = None,
    level: float = 0.95,
    simultaneous: bool = True,
    information: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the difference of each level of a factor from the reference, over time.

    Parameters
    ----------
    fit : Fit or Posterior
    factor, at, reference, level, information
        As in `Fit.contrasts`. Unless `at` gives times, they cover the fitted range.
    of : {"value", "slope"}
        Compare the means, or their slopes in time.
    simultaneous : bool
        Whether the bands hold all the curves, at all times, at once. If not, they are pointwise.
    ax : Axes, optional
    """
    check_choice("of", of, ("value", "slope"))
    options = {"of": of, "reference": reference, "level": level}
    options["adjust"] = "simultaneous" if simultaneous else None
    if not isinstance(fit, Posterior):
        style.design_of(fit)
        options["information"] = information
    elif information is not None:
        raise DataError("A posterior has no information=. Leave it out, or plot a fit.")
    design = fit.solution.design
    if factor == design.time:
        raise DataError(f"This plot runs over {factor!r}. Compare the levels of another column.")
    visits = design.time in design.mean.coded
    if at is None or isinstance(at, Mapping):
        times = np.unique(design.rows.time) if visits else _smooth_times(design)
        at = {design.time: design.columns[design.time].restore(times), **(at or {})}
    table, ax = fit.contrasts(factor, at, **options), style.panel(ax)
    others = [name for name in at if name not in (factor, design.time)]
    ax.axhline(0, color=style.GREY, linewidth=0.8)
    for (contrast, *values), curve in table.groupby(["contrast", *others], sort=False):
        curve = curve.iloc[np.argsort(style.times_of(design, curve))]
        label = [contrast, *(f"{name} {value}" for name, value in zip(others, values, strict=True))]
        x = style.time_axis(ax, design, style.times_of(design, curve))
        style.band(ax, x, curve, style.text(", ".join(label)))
        if visits:  # nothing is estimated between them
            ax.lines[-1].set_marker("o")
    ax.set_ylabel(
        f"difference in {'the slope of ' * (of == 'slope')}{style.response_label(design)}"
    )
    kind = "simultaneous" if simultaneous else "pointwise"
    ax.set_title(
        f"{100 * level:g}% {kind}{', robust' * (information == 'robust')}", fontsize="medium"
    )
    style.legend(ax, title=style.text(factor))
    return ax


def _smooth_times(design: Design) -> Array:
    return np.linspace(design.rows.time.min(), design.rows.time.max(), 101)


def time_grid(design: Design, first: float | None = None, last: float | None = None) -> Array:
    """Return times for a smooth curve, or the fitted ones where time is a factor."""
    times = design.rows.time
    if any(design.time in formula.categories for formula in design.formulas.values()):
        return np.unique(times)
    return np.linspace(
        times.min() if first is None else first, times.max() if last is None else last, 151
    )


def _cases(design: Design, at: Any) -> pd.DataFrame:
    """Return the mean's covariates other than time, a row for each curve."""
    data = design.data.reset_index(drop=True)
    names = [name for name in dict.fromkeys(design.needs["mean"]) if name != design.time]
    coded = {name for formula in design.formulas.values() for name in formula.categories}
    factors = [n for n in names if n in coded or design.columns[n].kind in ("factor", "flag")]
    if at is not None:
        cases = design.table(at, "at").reset_index(drop=True)
        cases = cases[[name for name in names if name in cases]]
    elif factors:
        counts = data.groupby(factors, observed=True).size()
        common = counts.rank(method="first", ascending=False) <= len(style.COLOURS)
        cases = counts.index[common].to_frame(index=False)
    else:
        cases = pd.DataFrame(index=[0])
    for name in (name for name in names if name not in cases and name not in factors):
        reading = design.columns[name]
        cases[name] = reading.restore(np.median(reading.read(data[name])))
    return cases
