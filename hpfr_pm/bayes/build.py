"""The PyMC model."""

from collections.abc import Callable, Mapping
from functools import cache
from itertools import chain, pairwise
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from hpfr_pm.bayes import latent as latent_scale
from hpfr_pm.bayes import priors as prior_laws
from hpfr_pm.bayes.density import Matrices, matrices
from hpfr_pm.bayes.mean import mean
from hpfr_pm.bayes.readings import Readings, readings
from hpfr_pm.bayes.stacks import interpreted, pm
from hpfr_pm.bayes.variables import Variables
from hpfr_pm.errors import DataError
from hpfr_pm.likelihood.covariance import CovarianceParameters, Matrix
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.symbolic import Array, Tensor, in_float64


def build(
    space: ParameterSpace,
    solver: Solver,
    fit: Callable[[], Estimate],
    latent: bool,
    priors: Mapping[str, Any] | None,
) -> Variables:
    """Build the model, which is the result's `model`. Penalties and mixtures call `fit`."""
    if not isinstance(latent, bool | np.bool_):
        raise DataError(f"latent={latent!r} must be True or False.")
    rows, family = space.design.rows, space.family
    replaced = prior_laws.checked(space, priors)
    limits = dict(zip(space.names, space.limits(), strict=True))
    limits |= dict.fromkeys(prior_laws.penalty_names(space), np.array([0, np.inf]))
    limits["noise.share"] = np.array([0, 1])  # so that any beta law will do
    fit = cache(fit)
    coords = {"subject": labels(rows.subjects), "row": np.arange(len(rows.y))}
    with interpreted(), pm.Model(coords=coords, model=None):
        variables = Variables(prior_laws.defaults(space, solver), replaced, limits)
        location = mean(variables, space, solver, fit)
        kernel, (effects, root) = _kernel(variables, space), _effects(variables, space)
        ratios = [_ratios(variables, space, option) for option in space.slopes]
        noise = variables.add("noise.variance", ["noise.variance"], {})
        shapes = {name: pt.constant(value, dtype="float64") for name, value in family.fixed.items()}
        for shape in family.free:
            shapes[shape.name] = variables.add(f"family.{shape.name}", [f"family.{shape.name}"], {})
        kind = readings(
            variables,
            space,
            CovarianceParameters(kernel, effects, ratios[0], ratios[1], noise),
            fit,
        )
        explicit = latent or kind.needs_r
        r = latent_scale.variable(family, shapes, len(rows.subjects)) if explicit else None
        sigma = matrices(solver, rows)
        _observe(space, sigma, location, sigma.build(kind.values, root), shapes, r, kind, latent)
    return variables


def labels(subjects: pd.Index) -> Array:
    """Return the subjects' ids as NetCDF can hold them: numbers and dates, or else text."""
    plain = isinstance(subjects.dtype, np.dtype) and subjects.dtype.kind in "iufbM"
    return subjects.to_numpy() if plain else np.array([str(label) for label in subjects])


def _kernel(variables: Variables, space: ParameterSpace) -> list[Tensor]:
    kinds: dict[str, list[Any]] = {}
    for slot in space.form.slots:
        kinds.setdefault(f"kernel.{slot.name.partition('[')[0]}", []).append(slot)
    values = []
    for variable, slots in kinds.items():
        columns = [slot.column for slot in slots if slot.column is not None]
        dims = {f"{variable}_column": columns} if columns else {}
        value = variables.add(variable, [f"kernel.{slot.name}" for slot in slots], dims)
        values += [value[index] for index in range(len(slots))] if columns else [value]
    return values


def _ratios(variables: Variables, space: ParameterSpace, option: str) -> list[Tensor]:
    """Add the slopes of `scale` or `noise_scale`, and build the ratios that the graph reads."""
    if not (slopes := space.slopes[option]):
        return []
    terms = {f"{option}_term": getattr(space.design, option).names}
    values = variables.add(option, [slope.name for slope in slopes], terms)
    return [slope.working(values[index]) for index, slope in enumerate(slopes)]


def _effects(variables: Variables, space: ParameterSpace) -> tuple[Matrix, Matrix]:
    """Build the entries of B and of its Cholesky factor."""
    terms, names = space.design.random_names, space.names[space.random]
    if not terms:
        return {}, {}
    variance = variables.add("random.variance", names[: len(terms)], {"random_term": terms})
    sd = [pt.sqrt(variance[index]) for index in range(len(terms))]
    matrix = {(i, i): variance[i] for i in range(len(terms))}
    if not space.pairs:
        return matrix, {(i, i): sd[i] for i in range(len(terms))}
    root = _correlation_root(variables, space, names[len(terms) :])
    correlations = [sum(root[i, k] * root[j, k] for k in range(i + 1)) for i, j in space.pairs]
    pairs = {"random_pair": [f"{terms[i]}, {terms[j]}" for i, j in space.pairs]}
    dims = variables.place("random.correlation", names[len(terms) :], pairs)
    pm.Deterministic("random.correlation", pt.stack(correlations), dims=dims)
    for (i, j), correlation in zip(space.pairs, correlations, strict=True):
        matrix[i, j] = matrix[j, i] = correlation * sd[i] * sd[j]
    return matrix, {(i, j): sd[i] * entry for (i, j), entry in root.items()}


def _correlation_root(variables: Variables, space: ParameterSpace, names: list[str]) -> Matrix:
    """Build the correlations' Cholesky factor from partial correlations, any of which is valid.

    Beta laws on them make the LKJ prior. Those with the first term are plain correlations.
    """
    size, named = space.form.n_random, dict(zip(space.pairs, names, strict=True))
    kept = [pair for pair, name in named.items() if name not in variables.replaced]
    partial = {pair: variables.own(name, name) for pair, name in named.items() if pair not in kept}
    if kept:
        eta = variables.priors[names[0]].arguments["eta"]
        alpha = np.array([eta + (size - 2 - i) / 2 for i, _ in kept])
        unit = pm.Beta("random.correlation_unit", alpha, alpha)
        partial |= {pair: 2 * unit[index] - 1 for index, pair in enumerate(kept)}

        def start(at: dict[str, float]) -> Array:
            matrix = np.eye(size)
            for (i, j), name in named.items():
                matrix[j, i] = 0.999 * at[name]  # the MLE may be singular
            root = np.linalg.cholesky(matrix)
            return np.array([1 + root[j, i] / np.linalg.norm(root[j, i:]) for i, j in kept]) / 2

        variables.starts["random.correlation_unit"] = start
    root = {}
    for j in range(size):
        left = pt.constant(1.0, dtype="float64")
        for i in range(j):
            root[j, i], left = partial[i, j] * left, left * pt.sqrt(1 - partial[i, j] ** 2)
        root[j, j] = left
    return root


def _observe(
    space: ParameterSpace,
    sigma: Matrices,
    location: Tensor,
    parts: list[Tensor],
    shapes: dict[str, Tensor],
    r: Tensor | None,
    kind: Readings,
    latent: bool,
) -> None:
    """Add `y`, given r or with r integrated out. Its log-probability has an entry a subject.

    Unless `latent`, a draw of it has a new r, even where the density needs r as a variable.
    """
    rows, family, order = space.design.rows, space.family, np.argsort(space.design.rows.position)
    n = rows.counts.astype(float)
    groups = parts, kind.inputs, [] if latent else list(shapes.values()), [] if r is None else [r]
    ends = np.cumsum([0, *map(len, groups)])

    def unpack(flat: tuple[Tensor, ...]) -> tuple[Any, ...]:
        parts, inputs, values, scale = (list(flat[a:b]) for a, b in pairwise(ends))
        return parts, inputs, dict(zip(shapes, values, strict=False)), scale[0] if scale else None

    @in_float64()  # PyMC calls it whenever the user asks for the density
    def logp(y: Tensor, location: Tensor, *rest: Tensor) -> Tensor:
        parts, inputs, named, r = unpack(rest)
        y, extra = kind.complete(y, r, inputs)
        logdet, d = sigma.solve(parts, y - location)
        logdet, d = pt.specify_shape(logdet, len(n)), pt.specify_shape(d, len(n))
        if r is None:
            term = family.log_term(d, pt.constant(n), **named)
        else:
            term = (n * pt.log(r) - r * d) / 2
        return term - (logdet + n * np.log(2 * np.pi)) / 2 + extra

    def dist(location: Tensor, *rest: Tensor) -> Tensor:
        parts, inputs, named, r = unpack(rest)
        scale = r if latent else latent_scale.law(family, named, len(n))
        spread = pt.maximum(scale, 1e-200)[rows.code[order]] ** -0.5
        drawn = sigma.draw(parts) + kind.more_noise(inputs)
        return pt.specify_shape(location + drawn * spread, len(order))

    inputs = ["(row)", sigma.signature, *kind.signature]
    inputs += ["()"] * len(groups[2]) + ["(subject)"] * len(groups[3])
    pm.CustomDist(
        "y",
        location,
        *chain(*groups),
        dist=dist,
        logp=logp,
        support_point=lambda y, size, location, *_: location,
        signature=f"{','.join(inputs)}->(row)",
        observed=rows.y[order],
        dims="row",
    )
