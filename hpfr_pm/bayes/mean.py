"""The mean's coefficients as PyMC variables, on scales on which NUTS moves easily."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import linalg

from hpfr_pm.bayes.priors import penalty_names
from hpfr_pm.bayes.stacks import pm
from hpfr_pm.bayes.variables import Variables
from hpfr_pm.design.rank import whitener
from hpfr_pm.likelihood.integrated import IntegratedLikelihood
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.mle.derivatives import quadratic
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.mle.problem import Problem
from hpfr_pm.symbolic import Array, Tensor


class Whitened(pm.logprob.transforms.Transform):
    """value = centre + root × what the sampler holds, for a triangular root."""

    name = "whitened"

    def __init__(self, centre: Array, root: Array) -> None:
        self.centre, self.root = centre, root

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        inverse = linalg.solve_triangular(self.root, np.eye(len(self.root)))
        return pt.dot(inverse, pt.flatten(value) - self.centre).reshape(value.shape)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        return (self.centre + pt.dot(self.root, pt.flatten(value))).reshape(value.shape)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return pt.zeros_like(value) + np.log(np.diag(self.root)).mean()


class Shrunk(pm.logprob.transforms.Transform):
    """Standardise a normal variable by roughly its law given the data and its prior sd.

    That removes the funnel between the two, whether the data or the prior weigh more.
    """

    name = "shrunk"

    def __init__(self, information: Array, pull: Array) -> None:
        self.information, self.pull = information, pull

    def _precision(self, inputs: Any) -> Tensor:
        return self.information + inputs[-1] ** -2

    def forward(self, value: Tensor, *inputs: Any) -> Tensor:
        precision = self._precision(inputs)
        return (value - self.pull / precision) * pt.sqrt(precision)

    def backward(self, value: Tensor, *inputs: Any) -> Tensor:
        precision = self._precision(inputs)
        return self.pull / precision + value / pt.sqrt(precision)

    def log_jac_det(self, value: Tensor, *inputs: Any) -> Tensor:
        return -pt.log(self._precision(inputs)) / 2


def mean(
    variables: Variables, space: ParameterSpace, solver: Solver, fit: Callable[[], Estimate]
) -> Tensor:
    """Add `beta` and `varying` to the model, and build Aβ in the order of the model's table."""
    design, rows, curves = space.design, space.design.rows, space.design.mean.curves
    n_fixed = space.n_mean - sum(map(len, curves.values()))
    names, parts = design.mean.names, []
    spread = np.sqrt(np.mean(design.residual**2) / len(rows.subjects))

    def add(variable: str, places: range, dims: dict[str, Any]) -> Tensor:
        kept = [at for at in places if names[at] not in variables.replaced]
        transform = Whitened(design.offset[kept], spread * whitener(rows.mean[:, kept]))
        return variables.add(variable, [names[at] for at in places], dims, transform=transform)

    if n_fixed:
        parts.append(add("beta", range(n_fixed), {"term": names[:n_fixed]}))
    if curves:
        dims = {"curve": list(curves), "basis": range((space.n_mean - n_fixed) // len(curves))}
        if len(design.mean.differences):
            labels = variables.place("varying", names[n_fixed:], dims)
            varying = _penalised(variables, space, solver, fit(), spread)
            parts.append(pm.Deterministic("varying", varying, dims=labels).flatten())
        else:
            parts.append(add("varying", range(n_fixed, space.n_mean), dims).flatten())
    if not parts:
        return pt.zeros(len(rows.y))
    return pt.dot(rows.mean[np.argsort(rows.position)], pt.concatenate(parts))


def _penalised(
    variables: Variables, space: ParameterSpace, solver: Solver, estimate: Estimate, spread: float
) -> Tensor:
    """Build each curve as a straight line, with a wide prior, plus bends of variance 1/penalty."""
    mean = space.design.mean
    assert mean.basis is not None
    differences, places = mean.basis.differences(), np.array(list(mean.curves.values()))
    names = [[mean.names[at] for at in curve] for curve in places]
    strength = pt.as_tensor(estimate.strengths)
    if sampled := penalty_names(space):
        strength = variables.add("varying.penalty", sampled, {"curve": list(mean.curves)})
    lines = linalg.null_space(differences) * np.sqrt(places.shape[1])
    wide = np.array([[list(variables.priors[n].arguments.values()) for n in row] for row in names])
    to_line, width = np.linalg.pinv(lines).T, np.median(wide[:, :, 1], axis=1)
    centre = space.design.offset[places] @ to_line
    unit = np.diag(np.repeat(width * spread / np.std(space.design.rows.y), 2))
    line = pm.Normal(
        "varying_line",
        wide[:, :, 0] @ to_line,
        width[:, None],
        transform=Whitened(centre.ravel(), unit),
    )
    axes, information, pull = _bends(space, solver, estimate)
    sd = strength[:, None] ** -0.5
    bends = pm.Normal("varying_bends", 0, sd, shape=pull.shape, transform=Shrunk(information, pull))

    def read(at: dict[str, float]) -> Array:
        return np.array([[at[name] for name in row] for row in names])

    variables.starts["varying_line"] = lambda at: read(at) @ to_line
    variables.starts["varying_bends"] = lambda at: ((read(at) @ differences.T)[:, None] @ axes)[
        :, 0
    ]
    shapes = np.linalg.pinv(differences) @ axes
    return pt.sum(line[:, None, :] * lines, axis=2) + pt.sum(bends[:, None, :] * shapes, axis=2)


def _bends(space: ParameterSpace, solver: Solver, estimate: Estimate) -> tuple[Array, Array, Array]:
    """Rotate each curve's differences so that the data inform them separately.

    Returns the rotations, the information in each direction, and that times its estimate.
    A rotation leaves the prior as it was.
    """
    design, problem = space.design, Problem.build(space, solver, "numpy")
    beta, psi, shape = space.split(estimate.working)
    if design.specification.is_mixture:
        shift = IntegratedLikelihood(space).drawn_shift(estimate.working)
        problem = replace(problem, residual=problem.residual - shift)
    state = problem.at(beta, psi, shape, 1)
    score, _, information, _ = quadratic(problem, state)
    differences = design.mean.differences.reshape(len(design.mean.curves), -1, space.n_mean)
    rows = differences @ design.to_coefficients
    rough = differences @ design.offset + rows @ state.beta
    # Just enough penalty to carry the curves over gaps in the data; it is taken out again below.
    light = 1e-3 * np.trace(information) / np.sum(rows**2, axis=(1, 2))
    covariance = np.linalg.inv(information + np.tensordot(light, rows.mT @ rows, 1))
    move = covariance @ (score[: space.n_mean] - np.einsum("c,cr,crp->p", light, rough, rows))
    variances, axes = np.linalg.eigh(rows @ covariance @ rows.mT)
    centre = ((rough + rows @ move)[:, None] @ axes)[:, 0]
    return axes, np.maximum(1 / variances - light[:, None], 0), centre / variances
