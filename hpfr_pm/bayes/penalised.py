"""Penalised curves as PyMC variables.

A penalty of strength λ on a curve's second differences is the prior N(0, 1/λ) on each of them. It
says nothing of the straight line through the curve, which gets a wide normal prior. So a curve is
`varying_line` plus what its differences, `varying_bends`, add to it.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from hpfr_pm.bayes.priors import penalty_names
from hpfr_pm.bayes.readings import shift_to_exact
from hpfr_pm.bayes.stacks import pm
from hpfr_pm.bayes.transforms import ShrinkageTransform, WhiteningTransform
from hpfr_pm.bayes.variables import Variables
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.mle.derivatives import quadratic
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.mle.problem import Problem
from hpfr_pm.symbolic import Array, Tensor

#: A penalty with this share of the data's information just carries a curve over gaps in the data.
_LIGHT_PENALTY = 1e-3


def add_penalised_curves(
    variables: Variables, space: ParameterSpace, solver: Solver, estimate: Estimate, error: float
) -> Tensor:
    """Add the curves' parts to the model, and build their coefficients, (curves, basis).

    `error` is about the standard error of the response's mean.
    """
    design = space.design
    assert design.mean.basis is not None
    differences = design.mean.basis.differences()
    places = np.array(list(design.mean.curves.values()))
    names = [[design.mean.names[at] for at in curve] for curve in places]

    def prior_argument(key: str) -> Array:
        return np.array([[variables.priors[name].arguments[key] for name in row] for row in names])

    def coefficients(at: Mapping[str, float]) -> Array:
        return np.array([[at[name] for name in row] for row in names])

    strength = pt.as_tensor(estimate.strengths)
    if sampled := penalty_names(space):
        strength = variables.add("varying.penalty", sampled, {"curve": list(design.mean.curves)})

    from_line = linalg.null_space(differences) * np.sqrt(places.shape[1])
    to_line = np.linalg.pinv(from_line).T
    width = np.median(prior_argument("sigma"), axis=1)
    centre = design.offset[places] @ to_line
    root = np.diag(np.repeat(width * error / np.std(design.rows.y), from_line.shape[1]))
    line = pm.Normal(
        "varying_line",
        prior_argument("mu") @ to_line,
        width[:, None],
        transform=WhiteningTransform(centre.ravel(), root),
    )
    variables.from_parameters["varying_line"] = lambda at: coefficients(at) @ to_line

    axes, information, weighted_estimate = _rotate_differences(space, solver, estimate)
    rotated = pm.Normal(
        "varying_bends",
        0,
        strength[:, None] ** -0.5,
        shape=information.shape,
        transform=ShrinkageTransform(information, weighted_estimate),
    )
    variables.from_parameters["varying_bends"] = lambda at: np.einsum(
        "cd,cde->ce", coefficients(at) @ differences.T, axes
    )
    from_rotated = np.linalg.pinv(differences) @ axes
    straight = pt.sum(line[:, None, :] * from_line, axis=2)
    return straight + pt.sum(rotated[:, None, :] * from_rotated, axis=2)


def _rotate_differences(
    space: ParameterSpace, solver: Solver, estimate: Estimate
) -> tuple[Array, Array, Array]:
    """Rotate each curve's second differences so that the data inform them separately.

    Returns the rotations, the information in each direction, and that times the direction's
    unpenalised estimate. A rotation leaves the prior as it was.
    """
    design = space.design
    working = estimate.working[space.blocks["mean"]]
    score, information = _mean_derivatives(space, solver, estimate)
    by_curve = design.mean.differences.reshape(len(design.mean.curves), -1, len(working))
    to_differences = by_curve @ design.to_coefficients
    current = by_curve @ design.offset + to_differences @ working
    # Take one Newton step under a light penalty. Its share of the information is taken out below.
    light = _LIGHT_PENALTY * np.trace(information) / np.sum(to_differences**2, axis=(1, 2))
    penalty = np.tensordot(light, to_differences.mT @ to_differences, 1)
    covariance = np.linalg.inv(information + penalty)
    step = covariance @ (score - np.einsum("c,cd,cdp->p", light, current, to_differences))
    variances, axes = np.linalg.eigh(to_differences @ covariance @ to_differences.mT)
    rotated = np.einsum("cd,cde->ce", current + to_differences @ step, axes)
    return axes, np.maximum(1 / variances - light[:, None], 0), rotated / variances


def _mean_derivatives(
    space: ParameterSpace, solver: Solver, estimate: Estimate
) -> tuple[Array, Array]:
    """Return the score and the least-squares information of the mean, with no penalty."""
    problem = Problem.build(space, solver, "numpy")
    problem = replace(problem, residual=problem.residual - shift_to_exact(space, estimate.working))
    state = problem.at(*space.split(estimate.working), 1)
    score, _, information, _ = quadratic(problem, state)
    return score[space.blocks["mean"]], information
