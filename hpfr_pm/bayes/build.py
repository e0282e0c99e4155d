"""The PyMC model, put together from its parts."""

from collections.abc import Callable, Mapping
from functools import cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.bayes import curves, provenance
from hpfr_pm.bayes import priors as default_priors
from hpfr_pm.bayes.covariance import add_covariance
from hpfr_pm.bayes.density import fastest_sigma
from hpfr_pm.bayes.mean import add_mean, mean_at
from hpfr_pm.bayes.readings import add_readings, needs_r
from hpfr_pm.bayes.response import add_response
from hpfr_pm.bayes.stacks import interpreted, labels, pm
from hpfr_pm.bayes.variables import Variables
from hpfr_pm.errors import DataError
from hpfr_pm.families import Family
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.symbolic import Tensor


def build(
    space: ParameterSpace,
    solver: Solver,
    fit: Callable[[], Estimate],
    latent: bool,
    priors: Mapping[str, Any] | None = None,
    curves_at: Any = None,
) -> Variables:
    """Build the model, which is the result's `model`. The options are those of `HPFR.to_pymc`.

    `fit` is called only to scale the variables of penalties and of latent rows for the sampler.
    """
    if not isinstance(latent, bool | np.bool_):
        raise DataError(f"latent={latent!r} must be True or False.")
    replaced = default_priors.checked(space, priors)
    wanted = None if curves_at is None else curves.read_rows(space.design, curves_at)
    fit = cache(fit)
    rows = space.design.rows
    to_table = np.argsort(rows.position)
    coords = {"subject": labels(rows.subjects), "row": np.arange(len(rows.y))}
    with interpreted(), pm.Model(coords=coords, model=None):
        defaults = default_priors.defaults(space, solver)
        variables = Variables(defaults, replaced, default_priors.limits(space))
        coefficients = add_mean(variables, space, solver, fit)
        values = add_covariance(variables, space)
        shapes = _add_shapes(variables, space.family)
        readings = add_readings(variables, space, values, fit)

        r = None
        if latent or needs_r(space) or wanted is not None:
            before = len(variables.model.free_RVs)
            r = space.family.pymc_variable("r", shapes, len(rows.subjects), "subject")
            variables.latent += [variable.name for variable in variables.model.free_RVs[before:]]
        mean = mean_at(rows.mean[to_table], coefficients)
        sigma = fastest_sigma(solver, rows)
        parts = sigma.build(readings.values, variables.effects_root)
        add_response(space, mean, sigma, parts, readings, None if latent else shapes, r)

        if wanted is not None:
            completed, _ = readings.complete(pt.constant(rows.y[to_table]), r, readings.inputs)
            curves.SubjectCurves(space, solver, wanted).add(
                coefficients, readings.values, variables.effects_root, shapes, r, completed - mean
            )
        for name, value in provenance.marks(space, replaced).items():
            pm.Data(name, value)
    return variables


def _add_shapes(variables: Variables, family: Family) -> dict[str, Tensor]:
    """Add the family's free shapes, and return all of them by name."""
    shapes = {name: pt.constant(value, dtype="float64") for name, value in family.fixed.items()}
    for parameter in family.free:
        shapes[parameter.name] = variables.scalar(f"family.{parameter.name}")
    return shapes
