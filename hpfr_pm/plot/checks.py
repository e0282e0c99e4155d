"""Plots that check the mean and the covariance against the residuals."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hpfr_pm.design.rows import Rows
from hpfr_pm.errors import DataError, check_choice, check_count
from hpfr_pm.fit import Fit
from hpfr_pm.inference import readings
from hpfr_pm.plot import style
from hpfr_pm.symbolic import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

#: A variogram of more pairs of rows than this uses a sample of them.
_MOST_PAIRS = 500_000
#: The residuals' trend is their mean in this many bins.
_TREND_BINS = 12
#: More points than this are drawn as an image, so that a vector file stays small.
_MOST_VECTOR_POINTS = 5000


def residuals(
    fit: Fit, *, kind: str = "conditional", against: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Plot residuals, and their mean in bins.

    Parameters
    ----------
    fit : Fit
    kind : {"conditional", "marginal", "whitened"}
        As in `Fit.residuals`.
    against : str, optional
        A numeric column of the model. The default is the fitted value: the subject's curve for
        conditional residuals, and otherwise the population's mean.
    ax : Axes, optional
    """
    design = style.design_of(fit)
    numeric = [n for n, column in design.columns.items() if column.kind not in ("factor", "label")]
    if against is not None:
        check_choice("against", against, numeric)
    values = fit.residuals(kind).to_numpy()
    ax = style.panel(ax)
    if against is None:
        unwhitened = fit.residuals("marginal").to_numpy() if kind == "whitened" else values
        y = design.rows.y - fit.solution.shift * (design.rows.side != 0)
        x = y[np.argsort(design.rows.position)] - unwhitened
        ax.set_xlabel(f"fitted {style.response_label(design)}")
    else:
        x = design.columns[against].read(design.data[against])
        ax.set_xlabel(style.text(against))
    trend = pd.DataFrame({"x": x, "y": values}).groupby(_bins(x, _TREND_BINS)).mean()
    middle = trend["x"]
    if against == design.time:
        x = style.time_axis(ax, design, x)
        middle = style.time_axis(ax, design, middle)
    ax.axhline(0, color="black", linewidth=0.8)
    exact = design.rows.side[np.argsort(design.rows.position)] == 0
    dots: dict[str, Any] = {"s": 8, "alpha": 0.4, "rasterized": len(x) > _MOST_VECTOR_POINTS}
    ax.scatter(x[exact], values[exact], color=style.BLUE, linewidth=0, **dots)
    if not exact.all():
        label = "censored, at its expected value"
        ax.scatter(x[~exact], values[~exact], color="0.3", marker="x", label=label, **dots)
    ax.plot(middle, trend["y"], color=style.RED, marker="s", markersize=3, label="binned mean")
    ax.set_ylabel(f"{kind} residual")
    style.legend(ax)
    return ax


def variogram(fit: Fit, *, bins: int = 15, ax: "Axes | None" = None) -> "Axes":
    """Plot the variogram of the marginal residuals against the fitted one.

    Both are means over the same pairs of rows within subjects, so any kernel is checked fairly.
    Each pair counts with its subject's weight, which puts it on the scale of Σ under any family.

    Parameters
    ----------
    fit : Fit
    bins : int
        The most groups of pairs, by their gap in time. A point's area shows its number of pairs.
    ax : Axes, optional
    """
    design = style.design_of(fit)
    check_count("bins", bins)
    rows = design.rows
    first, second = _pairs(rows)
    if not len(first):
        raise DataError("A variogram needs a subject with at least two rows.")
    ordinary = Fit(fit.model, readings.of(fit.solution).completed())
    residual = ordinary.residuals("marginal").to_numpy()[rows.position]
    weight = ordinary.subjects["weight"].to_numpy()[rows.code[first]]
    solver = fit.solution.solver
    psi = fit.solution.psi[None]
    points = fit.solution.space.points(rows)
    variance = (solver.variance(psi, points) + solver.noise(psi, points))[0]
    shared = solver.between(psi, points[first], points[second])[0]
    gap = np.abs(rows.time[second] - rows.time[first])
    pairs = {
        "gap": gap,
        "observed": weight * (residual[first] - residual[second]) ** 2 / 2,
        "fitted": (variance[first] + variance[second]) / 2 - shared,
    }
    groups = pd.DataFrame(pairs).groupby(_bins(gap, bins))
    means = groups.mean()
    counts = groups.size()
    ax = style.panel(ax)
    area = 8 + 50 * counts / counts.max()
    ax.scatter(means["gap"], means["observed"], s=area, color=style.BLUE, label="residuals")
    ax.plot(means["gap"], means["fitted"], color=style.RED, label="fitted")
    days = "" if design.columns[design.time].origin is None else " (days)"
    ax.set_xlabel(f"gap in {style.text(design.time)}{days}")
    ax.set_ylabel(f"semivariance of {style.response_label(design)}")
    ax.set_ylim(bottom=0)
    style.legend(ax)
    return ax


def _bins(values: Array, most: int) -> Array:
    """Group by distinct value where there are few, and otherwise into equal counts."""
    scaled = np.round((values - values.min()) / (np.ptp(values) or 1), 9)
    distinct, which = np.unique(scaled, return_inverse=True)
    if len(distinct) <= most:
        return which
    return np.searchsorted(np.quantile(scaled, np.arange(1, most) / most), scaled)


def _pairs(rows: Rows) -> tuple[Array, Array]:
    """Return pairs of rows within subjects: all, or a fixed sample of them if there are many."""
    # The pairs are numbered by their first row, which pairs with each later row of its subject.
    later = (rows.starts + rows.counts)[rows.code] - 1 - np.arange(len(rows.code))
    ends = np.cumsum(later)
    chosen = np.arange(min(ends[-1], _MOST_PAIRS))
    if ends[-1] > _MOST_PAIRS:
        chosen = np.random.default_rng(0).integers(ends[-1], size=_MOST_PAIRS)
    first = np.searchsorted(ends, chosen, side="right")
    return first, first + ends[first] - chosen
