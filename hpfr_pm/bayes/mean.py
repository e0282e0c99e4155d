"""The mean's coefficients as PyMC variables."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.bayes.penalised import add_penalised_curves
from hpfr_pm.bayes.stacks import pm
from hpfr_pm.bayes.transforms import WhiteningTransform
from hpfr_pm.bayes.variables import Variables
from hpfr_pm.design.rank import whitener
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.symbolic import Tensor


def add_mean(
    variables: Variables, space: ParameterSpace, solver: Solver, fit: Callable[[], Estimate]
) -> Tensor:
    """Add `beta` and `varying` to the model, and return all the mean's coefficients as a vector."""
    design = space.design
    names = design.mean.names
    curves = design.mean.curves
    n_varying = sum(map(len, curves.values()))
    n_fixed = len(names) - n_varying
    # This is about the standard error of the mean along a whitened column.
    error = np.sqrt(np.mean(design.residual**2) / design.n_subjects)

    def add(variable: str, places: range, dims: dict[str, Any]) -> Tensor:
        kept = [at for at in places if names[at] not in variables.replaced]
        root = error * whitener(design.rows.mean[:, kept])
        transform = WhiteningTransform(design.offset[kept], root)
        return variables.add(variable, [names[at] for at in places], dims, transform=transform)

    parts = []
    if n_fixed:
        parts.append(add("beta", range(n_fixed), {"term": names[:n_fixed]}))
    if curves:
        dims = {"curve": list(curves), "basis": range(n_varying // len(curves))}
        if len(design.mean.differences):
            dim_names = variables.place("varying", names[n_fixed:], dims)
            varying = add_penalised_curves(variables, space, solver, fit(), error)
            parts.append(pm.Deterministic("varying", varying, dims=dim_names).flatten())
        else:
            parts.append(add("varying", range(n_fixed, len(names)), dims).flatten())
    return pt.concatenate(parts) if parts else pt.zeros(0)


def mean_at(matrix: Any, coefficients: Tensor) -> Tensor:
    """Build Aβ. A mean with no terms is zero."""
    return pt.dot(matrix, coefficients) if matrix.shape[1] else pt.zeros(len(matrix))
