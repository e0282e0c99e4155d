"""The default priors: weakly informative, and scaled so that a change of units changes nothing."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hpfr_pm.errors import DataError, nearest
from hpfr_pm.families.prior import Prior
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.row_statistics import Spacing
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.observation.outlying.readings import LEAST_INFLATION
from hpfr_pm.symbolic import Array

#: A coefficient's prior sd, in units of the largest value that least squares could give it.
_WIDTH = 2.5
#: The prior chance of a lengthscale below what the design resolves, and of one above.
_TAIL = 0.01
#: The prior sd of the log ratio of sds over a column's range: 95% of it is within a factor of 19.
_LOG_RATIO = 1.5
#: The priors of the parameters that a kind of reading may add.
_OBSERVATION = {
    # About one reading in twenty is outlying.
    "noise.share": Prior.of("Beta", alpha=1, beta=19),
    # This tail is heavy enough to reach any mistake.
    "noise.inflation": Prior.of("Pareto", alpha=0.5, m=LEAST_INFLATION),
}


def defaults(space: ParameterSpace, solver: Solver) -> dict[str, Prior]:
    """Return every parameter's default prior, by name."""
    design = space.design
    centre, spread = _constant_mean(space)
    widths = _WIDTH * spread * np.linalg.norm(design.to_coefficients, axis=1)
    centre[np.abs(centre) < 1e-10 * widths] = 0  # It is rounding error, which would be printed.
    by_block = {
        "mean": [Prior.of("Normal", mu=m, sigma=s) for m, s in zip(centre, widths, strict=True)],
        "kernel": _kernel(space, solver, spread),
        "random": _random_effects(space, spread),
        "noise": [_variance(spread**2 * space.typical_weight)],
        "family": [space.family.shape_prior(parameter) for parameter in space.family.free],
        "observation": [_OBSERVATION[name] for name in space.names[space.blocks["observation"]]],
    }
    for option, slopes in space.slopes.items():
        by_block[option] = [Prior.of("Normal", mu=0, sigma=_LOG_RATIO / s.span) for s in slopes]
    priors: dict[str, Prior] = {}
    for block, places in space.blocks.items():
        priors.update(zip(space.names[places], by_block[block], strict=True))
    for name, columns in zip(penalty_names(space), design.mean.curves.values(), strict=False):
        # This is a half-normal law on the sd of a second difference. A curve's basis functions add
        # up to 1, so the sum of its columns is the covariate that the curve multiplies.
        covariate = design.rows.mean[:, columns].sum(axis=1)
        size = spread**2 / np.mean(covariate**2)
        priors[name] = Prior.of("InverseGamma", alpha=0.5, beta=size / 2)
    return priors


def _constant_mean(space: ParameterSpace) -> tuple[Array, float]:
    """Return the coefficients that come nearest to a constant mean, and y's spread around it."""
    design = space.design
    y = design.rows.y
    count = len(y) + len(design.mean.differences)
    centre = design.to_coefficients @ design.whitened_mean.sum(axis=0) * y.mean() / count
    return centre, float(np.sqrt(np.mean((y - design.rows.mean @ centre) ** 2)))


def _variance(typical: float) -> Prior:
    """Return the prior of a variance whose sd is exponential, with the mean √typical."""
    return Prior.of("Weibull", alpha=0.5, beta=typical)


def _random_effects(space: ParameterSpace, spread: float) -> list[Prior]:
    """Let each term add about the response's variance to a row. Correlations are uniform."""
    if space.form.full:
        # Correlated terms can cancel, so a term counts by what the others leave of its column.
        mean_squares = 1 / np.sum(space.to_effects**2, axis=1)
    else:
        mean_squares = np.mean(space.design.rows.random**2, axis=0)
    variances = [_variance(spread**2 / size) for size in mean_squares]
    return variances + [Prior.of("LKJ", eta=1, n=space.form.n_random) for _ in space.pairs]


def _lengthscale(spacing: Spacing) -> Prior:
    """Return an inverse gamma prior with little mass where the design cannot tell lengths apart.

    Below the gap between rows a process looks like noise, and far past their span like a constant.
    """
    from scipy.optimize import brentq

    low = min(max(spacing.least, spacing.gap / 4), spacing.span / 5)
    high = 2 * spacing.span

    def excess_width(alpha: float) -> float:
        upper, lower = special.gammaincinv(alpha, [1 - _TAIL, _TAIL])
        return float(np.log(upper / lower * low / high))

    alpha = brentq(excess_width, 0.05, 100)
    return Prior.of("InverseGamma", alpha=alpha, beta=low * special.gammainccinv(alpha, _TAIL))


def _kernel(space: ParameterSpace, solver: Solver, spread: float) -> list[Prior]:
    """Choose the lengths' priors, and then scale each variance's by what it adds to a row."""
    slots = dict(enumerate(space.form.slots, space.form.blocks["kernel"].start))
    points = space.points(space.design.rows)
    psi = np.zeros(space.form.size)
    psi[space.form.ratios] = 1
    priors = {}
    for index, slot in slots.items():
        if slot.role in ("variance", "ratio"):
            continue
        if slot.column:
            priors[index] = _lengthscale(space.spacing[slot.column])
        else:
            priors[index] = Prior.of("LogNormal", mu=0, sigma=1)
        psi[index] = priors[index].quantile(0.5)

    def row_variance(index: int, value: float) -> float:
        moved = psi.copy()
        moved[index] = value
        return float(solver.variance(moved[None], points).mean())

    # A unit of variance need not add 1 to a row's: under Brownian motion it adds the row's time.
    # A ratio weighs a part of a sum inside a product, so it is scaled to the other parts.
    for role in ("variance", "ratio"):
        chosen = [index for index, slot in slots.items() if slot.role == role]
        for index in chosen:
            without = row_variance(index, 0.0)
            added = row_variance(index, 1.0) - without
            wanted = spread**2 if role == "variance" else without or 1.0
            priors[index] = _variance(wanted / added if added > 0 else wanted)
        psi[chosen] = [priors[index].arguments["beta"] for index in chosen]
    return [priors[index] for index in slots]


def penalty_names(space: ParameterSpace) -> list[str]:
    """Name the strengths of the curves' penalties, where those are sampled."""
    mean = space.design.mean
    if mean.basis is None or mean.basis.penalty != "auto":
        return []
    return [f"varying.penalty[{curve}]" for curve in mean.curves]


def penalised_names(space: ParameterSpace) -> list[str]:
    """Name the spline coefficients whose prior is the difference penalty."""
    mean = space.design.mean
    if not len(mean.differences):
        return []
    return [mean.names[at] for curve in mean.curves.values() for at in curve]


def limits(space: ParameterSpace) -> dict[str, Any]:
    """Return the range that each parameter's prior may cover."""
    ranges: dict[str, Any] = dict(zip(space.names, space.limits(), strict=True))
    ranges |= dict.fromkeys(penalty_names(space), (0, np.inf))
    return ranges | space.design.specification.observation.prior_limits


def checked(space: ParameterSpace, priors: Mapping[str, Any] | None) -> dict[str, Any]:
    """Refuse replacements for priors that the model does not have."""
    if not isinstance(priors, Mapping | None):
        raise DataError(
            'priors= maps names to distributions, as in {"noise.variance": '
            "pm.HalfNormal.dist(10)}. See model.priors() for the names."
        )
    names = [*space.names, *penalty_names(space)]
    bound_by_others = [name for (i, _), name in correlation_names(space).items() if i > 0]
    for name in priors or {}:
        if name in space.fixed:
            option = name.partition(".")[0]
            raise DataError(f"This model fixes {name}, so it has no prior. Free it in {option}=.")
        if name not in names:
            raise DataError(f"The model has no parameter {name!r}. {nearest(name, names)}")
        if name in penalised_names(space):
            raise DataError(
                f"The prior of {name} is its curve's penalty. Set BSpline(penalty=), or with "
                'penalty="auto" replace the prior of varying.penalty[...].'
            )
        if name in bound_by_others:
            raise DataError(
                f"{name} cannot have a prior of its own, because the other correlations bound it. "
                f"Only those with the first random term, {space.design.random_names[0]!r}, can."
            )
    return dict(priors or {})


def correlation_names(space: ParameterSpace) -> dict[tuple[int, int], str]:
    """Name the correlation of each pair of random terms."""
    names = space.names[space.blocks["random"]][space.form.n_random :]
    return dict(zip(space.pairs, names, strict=True))


def table(
    space: ParameterSpace, solver: Solver, replaced: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """Describe each prior, with the central 95% range of the default ones."""
    rows = {
        name: (str(prior), prior.quantile(0.025), prior.quantile(0.975))
        for name, prior in defaults(space, solver).items()
    }
    texts = dict.fromkeys(penalised_names(space), "normal second differences")
    texts.update(replaced or {})
    rows |= {name: (text, np.nan, np.nan) for name, text in texts.items()}
    return pd.DataFrame.from_dict(rows, orient="index", columns=["prior", "lower", "upper"])
