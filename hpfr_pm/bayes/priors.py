"""The default priors: weakly informative, and scaled so that a change of units changes nothing."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hpfr_pm.errors import DataError, nearest
from hpfr_pm.families import Contaminated, Slash, StudentT
from hpfr_pm.likelihood.parameter_space import ParameterSpace, Spacing
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.parameter import Parameter
from hpfr_pm.specification.noise import LEAST_INFLATION
from hpfr_pm.symbolic import Array

#: A coefficient's prior sd, in units of the largest value that least squares could give it.
_WIDTH = 2.5
#: The prior chance of a lengthscale below what the design resolves, and of one above.
_TAIL = 0.01
#: The prior sd of the log ratio of sds over a column's range: 95% of it is within a factor of 19.
_LOG_RATIO = 1.5


class Prior(NamedTuple):
    """A PyMC distribution, by its name and arguments."""

    law: str
    arguments: dict[str, float]

    def quantile(self, level: float) -> float:
        """Return the value that has this much of the prior below it."""
        a, b = self.arguments.values()
        formulas = {
            "Normal": lambda: a + b * special.ndtri(level),
            "LogNormal": lambda: np.exp(a + b * special.ndtri(level)),
            "Weibull": lambda: b * (-np.log1p(-level)) ** (1 / a),
            "Gamma": lambda: special.gammaincinv(a, level) / b,
            "InverseGamma": lambda: b / special.gammainccinv(a, level),
            "Beta": lambda: special.betaincinv(a, b, level),
            "Pareto": lambda: b * (1 - level) ** (-1 / a),
            "Uniform": lambda: a + (b - a) * level,
            "LKJ": lambda: 2 * special.betaincinv(*[a - 1 + b / 2] * 2, level) - 1,
        }
        return float(formulas[self.law]())

    def __str__(self) -> str:
        return f"{self.law}({', '.join(f'{k}={v:.4g}' for k, v in self.arguments.items())})"


def _prior(law: str, **arguments: float) -> Prior:
    return Prior(law, {name: float(value) for name, value in arguments.items()})


#: About one reading in twenty; and an inflation with a tail that reaches any mistake.
_OUTLYING = {
    "noise.share": _prior("Beta", alpha=1, beta=19),
    "noise.inflation": _prior("Pareto", alpha=0.5, m=LEAST_INFLATION),
}


def _variance(typical: float) -> Prior:
    """An exponential prior on the standard deviation, with mean √typical."""
    return _prior("Weibull", alpha=0.5, beta=typical)


def _length(spacing: Spacing) -> Prior:
    """Shorter than a gap, the process looks like noise; far past the span, like an intercept."""
    from scipy.optimize import brentq

    low, high = min(max(spacing.least, spacing.gap / 4), spacing.span / 5), 2 * spacing.span

    def excess(alpha: float) -> float:
        ends = special.gammaincinv(alpha, [1 - _TAIL, _TAIL])
        return float(np.log(ends[0] / ends[1] * low / high))

    alpha = brentq(excess, 0.05, 100)
    return _prior("InverseGamma", alpha=alpha, beta=low * special.gammainccinv(alpha, _TAIL))


def _shape(space: ParameterSpace, parameter: Parameter) -> Prior:
    if isinstance(space.family, StudentT | Slash):
        return _prior("Gamma", alpha=2, beta=0.1 if isinstance(space.family, StudentT) else 0.2)
    if isinstance(space.family, Contaminated):
        return _prior("Beta", alpha=1, beta=1)
    if np.isfinite(parameter.limits[1]):
        return _prior("Uniform", lower=parameter.lower, upper=parameter.upper)
    return _prior("LogNormal", mu=np.log(parameter.natural(parameter.starts[0])), sigma=1)


def _kernel(space: ParameterSpace, solver: Solver, spread: float) -> list[Prior]:
    slots, rows = space.form.slots, space.design.rows
    priors = {
        index: _length(space.spacing[slot.column])
        if slot.column
        else _prior("LogNormal", mu=0, sigma=1)
        for index, slot in enumerate(slots)
        if slot.role not in ("variance", "ratio")
    }
    # Read off what a unit of each variance adds to a row's: under Brownian motion, its time.
    psi, points = np.zeros(space.form.size), space.points(rows)
    psi[space.form.ratios] = 1
    psi[list(priors)] = [prior.quantile(0.5) for prior in priors.values()]

    def level(index: int, value: float) -> float:
        moved = np.where(np.arange(len(psi)) == index, value, psi)
        return float(solver.variance(moved[None], points).mean())

    for role in ("variance", "ratio"):
        chosen = [index for index, slot in enumerate(slots) if slot.role == role]
        for index in chosen:
            unit = level(index, 1.0) - level(index, 0.0)
            whole = spread**2 if role == "variance" else level(index, 0.0) or 1.0
            priors[index] = _variance(whole / unit if unit > 0 else whole)
        psi[chosen] = [priors[index].arguments["beta"] for index in chosen]
    return [priors[index] for index in range(len(slots))]


def penalty_names(space: ParameterSpace) -> list[str]:
    """Name the strengths of the curves' penalties, where those are sampled."""
    mean = space.design.mean
    sampled = mean.basis is not None and mean.basis.penalty == "auto"
    return [f"varying.penalty[{curve}]" for curve in mean.curves if sampled]


def penalised_names(space: ParameterSpace) -> list[str]:
    """Name the spline coefficients whose prior is the difference penalty."""
    mean = space.design.mean
    places = [at for curve in mean.curves.values() for at in curve if len(mean.differences)]
    return [mean.names[at] for at in places]


def defaults(space: ParameterSpace, solver: Solver) -> dict[str, Prior]:
    """Return every parameter's default prior, by name."""
    design, rows = space.design, space.design.rows
    # Centre the mean on the coefficients that make it constant, as nearly as the terms allow.
    count = len(rows.y) + len(design.mean.differences)
    centre = design.to_coefficients @ design.whitened_mean.sum(axis=0) * rows.y.mean() / count
    spread = float(np.sqrt(np.mean((rows.y - rows.mean @ centre) ** 2)))
    widths = _WIDTH * spread * np.linalg.norm(design.to_coefficients, axis=1)
    centre[np.abs(centre) < 1e-10 * widths] = 0  # rounding error
    units: Array = np.mean(rows.random**2, axis=0)
    if space.form.full:
        units = 1 / np.sum(space.to_effects**2, axis=1)
    ranges = [slope.span for slopes in space.slopes.values() for slope in slopes]
    priors = [
        *(_prior("Normal", mu=mu, sigma=sigma) for mu, sigma in zip(centre, widths, strict=True)),
        *_kernel(space, solver, spread),
        *(_variance(spread**2 / unit) for unit in units),
        *[_prior("LKJ", eta=1, n=space.form.n_random)] * len(space.pairs),
        *(_prior("Normal", mu=0, sigma=_LOG_RATIO / span) for span in ranges),
        _variance(spread**2 * space.typical_weight),
        *(_shape(space, parameter) for parameter in space.family.free),
    ]
    priors += [_OUTLYING[name] for name in space.names[len(priors) :]]
    result = dict(zip(space.names, priors, strict=True))
    for name, places in zip(penalty_names(space), design.mean.curves.values(), strict=False):
        # Half-normal on the sd of a second difference. The functions sum to 1, which leaves u.
        size = spread**2 / np.mean(rows.mean[:, places].sum(axis=1) ** 2)
        result[name] = _prior("InverseGamma", alpha=0.5, beta=size / 2)
    return result


def checked(space: ParameterSpace, priors: Mapping[str, Any] | None) -> dict[str, Any]:
    """Refuse replacements for priors that the model does not have."""
    if not isinstance(priors, Mapping | None):
        raise DataError(
            'priors= maps names to distributions, as in {"noise.variance": '
            "pm.HalfNormal.dist(10)}. See model.priors() for the names."
        )
    names = [*space.names, *penalty_names(space)]
    correlations = space.names[space.random][space.form.n_random :]
    derived = [name for name, (i, _) in zip(correlations, space.pairs, strict=True) if i]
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
        if name in derived:
            raise DataError(
                f"{name} cannot have a prior of its own, because the other correlations bound it. "
                f"Only those with the first random term, {space.design.random_names[0]!r}, can."
            )
    return dict(priors or {})


def table(
    space: ParameterSpace, solver: Solver, replaced: Mapping[str, str] | None = None
) -> pd.DataFrame:
    """Describe each prior, with the central 95% range of the default ones."""
    found = {
        name: (str(prior), prior.quantile(0.025), prior.quantile(0.975))
        for name, prior in defaults(space, solver).items()
    }
    texts = dict.fromkeys(penalised_names(space), "normal second differences") | dict(
        replaced or {}
    )
    found |= {name: (text, np.nan, np.nan) for name, text in texts.items()}
    return pd.DataFrame.from_dict(found, orient="index", columns=["prior", "lower", "upper"])
