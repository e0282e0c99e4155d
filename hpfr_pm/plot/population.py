"""Plots of the population's mean, of its differences and of the coefficient curves."""

import textwrap
from collections.abc import Mapping
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.errors import DataError, check_choice, check_flag, nearest, warn
from hpfr_pm.fit import Fit
from hpfr_pm.inference import estimands, means, scales
from hpfr_pm.inference.margins import Margins
from hpfr_pm.plot import labels, limits, style
from hpfr_pm.plot.limits import Curve
from hpfr_pm.posterior import Posterior
from hpfr_pm.symbolic import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: The characters in a line of a title, which fit over a figure of the default size.
_TITLE = 60
#: The times along a mean's curve, which are enough for it to look smooth.
_TIMES = 151
#: The times along a contrast's curve. They are fewer, as each is a row of one joint test.
_CONTRAST_TIMES = 101


def mean(
    fit: Fit | Posterior,
    at: Any = None,
    *,
    original: bool = False,
    level: float = 0.95,
    simultaneous: bool = False,
    information: str | None = None,
    bands: bool | None = None,
    label: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the population's mean over time, with its limits, as `Fit.means` gives them.

    Parameters
    ----------
    fit : Fit or Posterior
    at : mapping, data frame or list of mappings, optional
        One value or several for other columns. Lists of one length are a table's columns; lists
        of different lengths are crossed. Each row, or each of a list of mappings, is a curve. A
        factor that is left out is averaged, and a number is held at its mean, which the title
        states. The default is a curve for each combination of the factors, or for the 12 commonest.
    original, level, information
        As in `Fit.means`.
    simultaneous : bool
        Widen each band so that it holds its whole curve at once.
    bands : bool, optional
        Whether the limits are bands or bars. By default they are bars where time is a factor, or
        where more than two bands would lie on each other.
    label : str, optional
        A name for the legend, to tell several fits apart on the same axes.
    ax : Axes, optional
    """
    check_flag("original", original)
    design = _design_of(fit)
    margins = Margins(design)
    groups, notes = _groups(margins, at)
    times = time_grid(design)
    at_visits = design.time in margins.factors
    if isinstance(at, Mapping) and np.size(at.get(design.time, ())) > 1:
        times = np.sort(margins.given(design.time, at[design.time], "at=").read)
        at_visits = True
    shown = groups.iloc[np.repeat(np.arange(len(groups)), len(times))].reset_index(drop=True)
    cases = {name: margins.read(name, shown[name], "at=") for name in shown}
    cases[design.time] = np.tile(times, len(groups))
    shown[design.time] = design.columns[design.time].restore(cases[design.time])
    wanted = estimands.means_of(margins, shown, cases)
    tables = []
    for start in range(0, len(shown), len(times)):
        curve = wanted.part(slice(start, start + len(times)))
        scale = scales.of_means(design, curve, original)
        report = means.Report(level, information, "simultaneous" if simultaneous else None, scale)
        tables.append(means.table(fit.solution, curve, report))
    ax = style.panel(ax)
    x = style.time_axis(ax, design, times)
    names = [", ".join(filter(None, [label, name])) or None for name in labels.differences(groups)]
    curves = [Curve(x, table, name) for table, name in zip(tables, names, strict=True)]
    limits.together(ax, curves, visits=at_visits, bands=bands)
    if notes := notes + _held_and_averaged(margins, groups):
        ax.set_title(textwrap.fill("; ".join(notes), _TITLE), fontsize="medium")
    # The inverse of a mean is the median, and not the mean, of the column itself.
    centre = "mean" if report.scale.convert is None else "median"
    ax.set_ylabel(f"{centre} {_response_label(design, original)}")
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
        quantity = style.response_label(design)
        if term != "Intercept":
            one.axhline(0, color=style.GREY, linewidth=0.8)
            quantity = f"effect on\n{quantity}"
        limits.band(one, Curve(style.time_axis(one, design, style.times_of(design, curve)), curve))
        one.set_title(style.text(term), fontsize="medium")
        one.set_ylabel(quantity)
    return axes


def contrasts(
    fit: Fit | Posterior,
    factor: str,
    at: Any = None,
    *,
    of: str = "value",
    reference: Any = None,
    pairs: bool = False,
    custom: Any = None,
    weights: str = "equal",
    original: bool = False,
    level: float = 0.95,
    simultaneous: bool = True,
    information: str | None = None,
    bands: bool | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot differences between the levels of a factor, over time.

    Parameters
    ----------
    fit : Fit or Posterior
    factor, at, reference, pairs, custom, weights, original, level, information
        As in `Fit.contrasts`. Unless `at` gives times, they cover the fitted range.
    of : {"value", "slope"}
        Compare the means, or their slopes in time.
    simultaneous : bool
        Whether the bands hold all the curves, at all times, at once. If not, they are pointwise.
    bands : bool, optional
        As in `mean`.
    ax : Axes, optional
    """
    check_choice("of", of, ("value", "slope"))
    design = _design_of(fit)
    if factor == design.time:
        raise DataError(f"This plot runs over {factor!r}. Compare the levels of another column.")
    at_visits = design.time in design.mean.coded
    if at is None or isinstance(at, Mapping):
        times = np.linspace(*design.range_of(design.time), _CONTRAST_TIMES)
        times = np.unique(design.rows.time) if at_visits else times
        at = {design.time: design.columns[design.time].restore(times), **(at or {})}
    table = fit.contrasts(
        factor,
        at,
        of=of,
        reference=reference,
        pairs=pairs,
        custom=custom,
        weights=weights,
        original=original,
        adjust="simultaneous" if simultaneous else None,
        level=level,
        information=information,
    )
    ax = style.panel(ax)
    ax.axhline(1 if original else 0, color=style.GREY, linewidth=0.8)
    others = [name for name in at if name not in (factor, design.time)]
    curves = []
    for (contrast, *values), curve in table.groupby(["contrast", *others], sort=False):
        curve = curve.iloc[np.argsort(style.times_of(design, curve))]
        given = (f"{name} {value}" for name, value in zip(others, values, strict=True))
        x = style.time_axis(ax, design, style.times_of(design, curve))
        curves.append(Curve(x, curve, style.text(", ".join([str(contrast), *given]))))
    limits.together(ax, curves, visits=at_visits, bands=bands)
    quantity = "difference in the slope of" if of == "slope" else "difference in"
    ax.set_ylabel(f"{'ratio of' if original else quantity} {_response_label(design, original)}")
    title = f"{100 * level:g}% {'simultaneous' if simultaneous else 'pointwise'}"
    kind = {"robust": ", robust", "kenward-roger": ", Kenward–Roger"}.get(information or "", "")
    ax.set_title(title + kind, fontsize="medium")
    style.legend(ax, title=style.text(factor))
    return ax


def time_grid(design: Design, first: float | None = None, last: float | None = None) -> Array:
    """Return times for a smooth curve, or the fitted ones where time is a factor."""
    if any(design.time in formula.categories for formula in design.formulas.values()):
        return np.unique(design.rows.time)
    earliest, latest = design.range_of(design.time)
    return np.linspace(
        earliest if first is None else first, latest if last is None else last, _TIMES
    )


def _groups(margins: Margins, at: Any) -> tuple[pd.DataFrame, list[str]]:
    """Return what sets each curve apart, with a row for each; and notes for the title."""
    design = margins.design
    names = [name for name in margins.variables if name != design.time]
    if isinstance(at, list | tuple):
        if not at or not all(isinstance(one, Mapping) and set(one) == set(at[0]) for one in at):
            raise DataError(
                f"at= must say which column takes the values, as in at={{{[*names, 'arm'][0]!r}: "
                "[..., ...]}. In a list of mappings, each names the same columns."
            )
        groups = pd.concat([_combined(margins, names, one) for one in at])
    elif isinstance(at, Mapping):
        groups = _combined(margins, names, at)
    else:
        groups = pd.DataFrame(index=[0]) if at is None else design.table(at, "at")
    groups = groups[[name for name in names if name in groups]].reset_index(drop=True)
    if not len(groups):
        raise DataError("There is nothing to plot: `at` is empty.")
    return (groups.drop_duplicates(), []) if len(groups.columns) else _commonest(margins)


def _commonest(margins: Margins) -> tuple[pd.DataFrame, list[str]]:
    """Return the commonest combinations of the factors that are not tied to the time."""
    time = margins.design.time
    factors = margins.factors
    names = [
        name
        for name in margins.left_open([time])
        if name in factors
        and not factors[name].is_number
        and not (time in factors and factors.are_nested(name, time))
    ]
    if not names:
        return pd.DataFrame(index=[0]), []
    counts = pd.DataFrame({name: factors[name].codes for name in names}).groupby(names).size()
    common = counts.rank(method="first", ascending=False) <= style.MOST_CURVES
    codes = counts.index[common].to_frame(index=False)
    groups = pd.DataFrame({name: [factors[name].shown[at] for at in codes[name]] for name in names})
    return groups, [] if common.all() else [f"the {len(groups)} commonest of {len(counts)} groups"]


def _combined(margins: Margins, names: list[str], at: Mapping[str, Any]) -> pd.DataFrame:
    """Pair or cross the values that are given for some of the mean's variables, `names`."""
    for name in (name for name in at if name not in (*margins.design.columns, *names)):
        warn(f"at= names {name!r}, which the model does not use. {nearest(name, margins.columns)}")
    values = {name: margins.given(name, at[name], "at=").shown for name in at if name in names}
    lengths = {len(one) for one in values.values()} - {1}
    if len(lengths) == 1:  # these are a table's columns, in which one value serves every row
        (length,) = lengths
        return pd.DataFrame({name: one * (length // len(one)) for name, one in values.items()})
    return pd.DataFrame(list(product(*values.values())), columns=list(values))


def _held_and_averaged(margins: Margins, groups: pd.DataFrame) -> list[str]:
    """Say at which values all the curves are, and over which factors they are averaged."""
    design = margins.design
    left_open = margins.left_open([*groups, design.time])
    held = groups.loc[:, groups.nunique() == 1].iloc[:1].copy()
    for name in (name for name in left_open if name not in margins.factors):
        held[name] = design.columns[name].restore(margins.frame[name].mean())
    notes = []
    if values := [str(labels.differences(held[[name]], name)[0]) for name in held]:
        notes.append(f"at {', '.join(values)}")
    if averaged := [name for name in left_open if name in margins.factors]:
        notes.append(f"averaged over {style.text(', '.join(averaged))}")
    return notes


def _design_of(fit: Any) -> Design:
    return fit.solution.design if isinstance(fit, Posterior) else style.design_of(fit)


def _response_label(design: Design, original: bool) -> str:
    return style.text(design.response_column) if original else style.response_label(design)
