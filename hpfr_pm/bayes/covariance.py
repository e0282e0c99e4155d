"""The parameters of Σ as PyMC variables."""

from collections.abc import Mapping

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.bayes.priors import correlation_names
from hpfr_pm.bayes.stacks import pm
from hpfr_pm.bayes.variables import Variables
from hpfr_pm.kernels.base import Slot
from hpfr_pm.likelihood.covariance import CovarianceParameters, Matrix
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.symbolic import Array, Tensor

#: A correlation matrix on its boundary is moved this far towards the identity, to factorise it.
_INSIDE = 1e-9


def add_covariance(variables: Variables, space: ParameterSpace) -> CovarianceParameters:
    """Add the parameters of Σ to the model, and return them as the covariance graph reads them."""
    return CovarianceParameters(
        kernel=_kernel(variables, space),
        effects=_effects(variables, space),
        scale=_sd_ratios(variables, space, "scale"),
        noise_scale=_sd_ratios(variables, space, "noise_scale"),
        noise=variables.scalar("noise.variance"),
    )


def _kernel(variables: Variables, space: ParameterSpace) -> list[Tensor]:
    """Add the kernel's parameters. Those of one kind, such as lengthscales, share a variable."""
    kinds: dict[str, list[Slot]] = {}
    for slot in space.form.slots:
        kinds.setdefault(f"kernel.{slot.name.partition('[')[0]}", []).append(slot)
    values = {}
    for variable, slots in kinds.items():
        columns = [slot.column for slot in slots if slot.column is not None]
        dims = {f"{variable}_column": columns} if columns else {}
        value = variables.add(variable, [f"kernel.{slot.name}" for slot in slots], dims)
        for index, slot in enumerate(slots):
            values[slot.name] = value[index] if columns else value
    return [values[slot.name] for slot in space.form.slots]


def _sd_ratios(variables: Variables, space: ParameterSpace, option: str) -> list[Tensor]:
    """Add the slopes of `scale` or `noise_scale`, and build the ratios that the graph reads."""
    slopes = space.slopes[option]
    if not slopes:
        return []
    terms = {f"{option}_term": getattr(space.design, option).names}
    values = variables.add(option, [slope.name for slope in slopes], terms)
    return [slope.working(values[index]) for index, slope in enumerate(slopes)]


def _effects(variables: Variables, space: ParameterSpace) -> Matrix:
    """Add the random effects' variances and correlations, and build the entries of B."""
    terms = space.design.random_names
    if not terms:
        return {}
    names = space.names[space.blocks["random"]][: len(terms)]
    variance = variables.add("random.variance", names, {"random_term": terms})
    if not space.pairs:
        variables.effects_root = pt.sqrt(variance) * np.eye(len(terms))
        return {(i, i): variables.effects_root[i, i] ** 2 for i in range(len(terms))}
    lower = _correlation_root(variables, space)
    first, second = np.transpose(space.pairs)
    pairs = {"random_pair": [f"{terms[i]}, {terms[j]}" for i, j in space.pairs]}
    dims = variables.place("random.correlation", list(correlation_names(space).values()), pairs)
    pm.Deterministic("random.correlation", pt.dot(lower, lower.T)[first, second], dims=dims)
    variables.effects_root = pt.sqrt(variance)[:, None] * lower
    matrix = pt.dot(variables.effects_root, variables.effects_root.T)
    return {(i, j): matrix[i, j] for i, j in np.ndindex(len(terms), len(terms))}


def _correlation_root(variables: Variables, space: ParameterSpace) -> Tensor:
    """Build the correlation matrix's Cholesky factor from partial correlations.

    Any partial correlations in (−1, 1) give a valid matrix, and independent beta laws on them make
    the LKJ prior (Lewandowski, Kurowicka and Joe 2009). Those with the first term are plain
    correlations, so a user can give them other priors.
    """
    size = space.form.n_random
    names = correlation_names(space)
    kept = [pair for pair, name in names.items() if name not in variables.replaced]
    partial = {pair: variables.own(name, name) for pair, name in names.items() if pair not in kept}
    if kept:
        eta = variables.priors[names[kept[0]]].arguments["eta"]
        alpha = np.array([eta + (size - 2 - i) / 2 for i, _ in kept])
        unit = pm.Beta("random.correlation_unit", alpha, alpha)
        partial |= {pair: 2 * unit[index] - 1 for index, pair in enumerate(kept)}

        def unit_at(at: Mapping[str, float]) -> Array:
            matrix = np.eye(size)
            for (i, j), name in names.items():
                matrix[j, i] = (1 - _INSIDE) * at[name]
            root = np.linalg.cholesky(matrix)
            return np.array([1 + root[j, i] / np.linalg.norm(root[j, i:]) for i, j in kept]) / 2

        variables.from_parameters["random.correlation_unit"] = unit_at
    entries = []
    for j in range(size):
        # Each row has length 1, and each entry takes its share of the length that is left.
        left = pt.constant(1.0, dtype="float64")
        for i in range(j):
            entries.append(partial[i, j] * left)
            left = left * pt.sqrt(1 - partial[i, j] ** 2)
        entries += [left, *[pt.constant(0.0, dtype="float64")] * (size - 1 - j)]
    return pt.stack(entries).reshape((size, size))
