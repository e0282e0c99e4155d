"""Plots of a posterior: ArviZ's diagnostics, and each marginal beside the MLE's normal law."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from hpfr_pm.errors import DataError, check_count, nearest
from hpfr_pm.fit import Fit
from hpfr_pm.plot import style
from hpfr_pm.posterior import Posterior
from hpfr_pm.seeds import Seed, entropy
from hpfr_pm.solution import sampler_inputs
from hpfr_pm.symbolic import Array

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Names = str | Sequence[str] | None


def _check(posterior: Any) -> None:
    if not isinstance(posterior, Posterior):
        raise DataError(
            f"This plot takes a posterior, not a {type(posterior).__name__}. Call model.sample()."
        )


def _chosen(posterior: Posterior, names: Names) -> dict[str, Array]:
    """Return the draws, (chains, draws), of the parameters to plot."""
    _check(posterior)
    chains = posterior.solution.chains(posterior.idata)
    if names is None:
        names = [name for name in chains if not name.startswith("varying[")]
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in chains:
            raise DataError(f"The model has no parameter {name!r}. {nearest(name, chains)}")
    if not 0 < len(names) <= style.MOST_PANELS:
        raise DataError(
            f"Choose 1 to {style.MOST_PANELS} parameters with names=, not {len(names)}."
        )
    return {name: chains[name] for name in names}


def _by_parameter(kind: str, posterior: Posterior, names: Names, across: int) -> Array:
    """Make one of ArviZ's plots with the parameters named as in a fit, `across` to a row."""
    import xarray

    from hpfr_pm.bayes import stacks

    chosen = _chosen(posterior, names)
    groups = stacks.groups_of(posterior.idata)
    # A space keeps a term called "chain" or "draw" apart from those dimensions.
    arrays = {f"{style.text(k)} ": (("chain", "draw"), v) for k, v in chosen.items()}
    coords = {name: groups["posterior"][name] for name in ("chain", "draw")}
    shown = {"posterior": xarray.Dataset(arrays, coords)}
    if "sample_stats" in groups:
        shown["sample_stats"] = groups["sample_stats"]
    across = min(across, len(chosen))
    width = 9.0 if across == 1 else 3.2 * across
    height = 1.7 * math.ceil(len(chosen) / across) + 0.4
    figure = stacks.plot(kind, shown, (width, height), across)
    return np.array([ax for ax in figure.axes if ax.axison], dtype=object)


def trace(posterior: Posterior, *, names: Names = None) -> Array:
    """Plot each chain's density and path, with ArviZ. Chains that mixed look alike.

    Parameters
    ----------
    posterior : Posterior
        The result of `model.sample()`.
    names : str or list of str, optional
        Parameters, named as in `fit.params`; by default all but the spline coefficients.

    Returns
    -------
    array of Axes, (parameters, 2)
    """
    axes = _by_parameter("trace", posterior, names, 1).reshape(-1, 2)
    for ax in axes.flat:
        ax.set_ylabel("")  # long names would run into each other, and the rows are labelled
    return axes


def rank(posterior: Posterior, *, names: Names = None) -> Array:
    """Plot each chain's ranks among all draws, with ArviZ. For chains that mixed they are uniform.

    ArviZ 0 draws histograms, and ArviZ 1 the distribution function less the uniform one.

    Parameters
    ----------
    posterior, names
        As in `trace`.

    Returns
    -------
    array of Axes
    """
    return _by_parameter("rank", posterior, names, 3)


def energy(posterior: Posterior) -> "Axes":
    """Plot the energy beside its changes, with ArviZ. Much narrower changes mean slow exploration.

    Parameters
    ----------
    posterior : Posterior
        The result of `model.sample()`.

    Returns
    -------
    Axes
    """
    from hpfr_pm.bayes import stacks

    _check(posterior)
    groups = stacks.groups_of(posterior.idata)
    if "energy" not in groups.get("sample_stats", ()):
        raise DataError("These draws have no energy in idata.sample_stats. Only NUTS records it.")
    return stacks.plot("energy", groups, (7.5, 3.4)).axes[-1]


def predictive_check(posterior: Posterior, *, n_draws: int = 50, seed: Seed = None) -> "Axes":
    """Plot the response's distribution function over those of replicated data, with ArviZ.

    A censored reading stands at one posterior draw of its value.

    Parameters
    ----------
    posterior : Posterior
        The result of `model.sample()`. It is left as it was.
    n_draws : int
        The number of replicated data sets, in which every subject is new.
    seed : int or numpy.random.Generator, optional
        Makes them repeatable.

    Returns
    -------
    Axes
    """
    from hpfr_pm.bayes import build, predictive, readings, stacks

    _check(posterior)
    check_count("n_draws", n_draws)
    groups = stacks.groups_of(posterior.idata)
    length = groups["posterior"].sizes["draw"]
    kept = np.linspace(0, length - 1, min(n_draws, length)).astype(int)
    chains = posterior.solution.chains(posterior.idata)
    few = {name: values[:1, kept] for name, values in chains.items()}
    variables = build.build(*sampler_inputs(posterior.solution.likelihood), latent=False)
    replicates = predictive.from_posterior(variables, few, entropy(seed))
    # The replicates hold no limits, so each limit in the data gives way to a drawn value.
    recorded = groups["observed_data"]["y"]
    y = readings.with_drawn_values(recorded.to_numpy(), groups["posterior"])
    shown = {
        "posterior_predictive": replicates,
        "observed_data": recorded.copy(data=y).to_dataset(),
    }
    ax = stacks.plot("predictive", shown, (5.6, 3.8)).axes[0]
    ax.set_xlim(y.min() - np.ptp(y) / 3, y.max() + np.ptp(y) / 3)  # Heavy tails reach far.
    ax.set_xlabel(style.response_label(posterior.solution.design), size="medium")
    ax.set_ylabel("share of rows below", size="medium")
    title = "" if np.array_equal(y, recorded) else "censored readings at a drawn value"
    ax.set_title(title, size="medium")
    return ax


def marginals(
    posterior: Posterior, fit: Fit | None = None, *, names: Names = None, ax: Any = None
) -> Array:
    """Plot each parameter's posterior, with the MLE's normal approximation drawn over it.

    The approximation is N(estimate, se²). An estimate on a boundary has none, and shows as a line.

    Parameters
    ----------
    posterior, names
        As in `trace`.
    fit : Fit, optional
        A fit of the same model; by default it is made here.
    ax : array of Axes, optional
        Where to draw: one for each parameter.

    Returns
    -------
    array of Axes
    """
    chosen = _chosen(posterior, names)
    table = posterior.compare(posterior.model.fit() if fit is None else fit).reindex(list(chosen))
    axes = style.panels(ax, len(chosen))
    for one, (name, draws) in zip(axes, chosen.items(), strict=True):
        low, high = np.quantile(draws, [0.002, 0.995])
        counts, edges = np.histogram(draws, 40, (low, high))
        heights = counts / (draws.size * np.diff(edges))
        one.stairs(heights, edges, fill=True, color=style.BLUE, alpha=0.4, label="posterior")
        _draw_mle(one, table.loc[name, "mle"], table.loc[name, "se"], low, high)
        one.set(xlabel=style.text(name), yticks=[])
        one.locator_params(axis="x", nbins=5)
    style.legend(axes[0])
    return axes


def _draw_mle(ax: "Axes", mle: float, se: float, low: float, high: float) -> None:
    """Draw an estimate and its normal law over a posterior that runs from `low` to `high`.

    An estimate that is far off would squash the histogram, so it is only written.
    """
    if not np.isfinite(mle):
        return
    least = low - 3 * (high - low)
    most = high + 3 * (high - low)
    if not least < mle < most:
        ax.text(0.98, 0.6, f"MLE {mle:.3g}", color=style.RED, ha="right", transform=ax.transAxes)
        return
    ax.axvline(mle, color=style.RED, linestyle=":", label="MLE")
    if np.isfinite(se):
        left, right = np.clip([mle - 3 * se, mle + 3 * se], least, most)
        x = np.linspace(min(low, left), max(high, right), 400)
        density = np.exp(-(((x - mle) / se) ** 2) / 2) / (se * np.sqrt(2 * np.pi))
        ax.plot(x, density, color=style.RED, label="its normal law")
