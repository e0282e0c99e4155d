"""Sampling the model with NUTS, from around its maximum-likelihood estimate."""

import time
from collections.abc import Callable, Mapping
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
import xarray

from hpfr_pm.bayes import draws, provenance, readings, samplers
from hpfr_pm.bayes.build import build
from hpfr_pm.bayes.compiled_density import FlatModel
from hpfr_pm.bayes.priors import penalty_names
from hpfr_pm.bayes.samplers import Settings
from hpfr_pm.bayes.stacks import interpreted
from hpfr_pm.bayes.target import Target
from hpfr_pm.bayes.variables import Variables
from hpfr_pm.errors import DataError, check_choice, check_count
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.progress import Progress
from hpfr_pm.symbolic import Array

#: With fewer steps of tuning, neither sampler has a step size.
_FEWEST_TUNING_STEPS = 10
#: A start on a boundary is moved in until this much of the default prior lies beyond it.
_PRIOR_TAIL = 0.01
#: Starting correlations are multiplied by this, because the MLE's matrix may be singular.
_CORRELATION_SHRINKAGE = 0.999


def sample(
    space: ParameterSpace,
    solver: Solver,
    fit: Callable[[], Estimate],
    settings: Settings,
    latent: bool,
    priors: Mapping[str, Any] | None,
    sampler: str,
    progress: bool | None,
) -> draws.Sampled:
    """Build the PyMC model, compile it, and sample it. The options are those of `HPFR.sample`."""
    _check(settings, sampler)
    fit = cache(fit)
    variables = build(space, solver, fit, latent, priors)
    sampler = _choose_sampler(sampler, variables, space)
    total = 1 + settings.chains * (settings.tune + settings.draws)
    with (
        single_threaded_blas(),
        interpreted(),
        np.errstate(all="ignore"),
        Progress(progress, total) as shown,
    ):
        flat = FlatModel(variables.model, variables.latent)
        target = Target(flat)
        shown.update("Compiling the model")
        start, flags = flat.vectors(_starting_values(variables, space, fit()))
        target.start_at(start, flat.vectors({})[0], flags)
        began = time.perf_counter()
        # With latent rows held still, the mode is further from the posterior than the start is.
        target.whiten(flags, climb=readings.LATENT not in variables.latent)
        run = samplers.with_nutpie if sampler == "nutpie" else samplers.with_pymc
        chains = run(target, flags, settings, lambda: shown.update("Sampling"))
        seconds = time.perf_counter() - began
        if chains.z.shape[1] < draws.FEWEST_DRAWS:
            raise KeyboardInterrupt

        x = np.apply_along_axis(target.position, -1, chains.z)
        posterior = draws.dataset(variables.model, flat.variables(x, chains.flags))
        posterior.attrs |= {
            "sampler": sampler,
            "sampling_time": seconds,
            "tuning_steps": settings.tune,
            "inference_library": "hpfr_pm",
        }
        marks = provenance.marks(space, variables.replaced)
        groups = {
            "posterior": posterior,
            "sample_stats": draws.dataset(variables.model, chains.statistics),
            "log_prior": draws.log_prior(variables, posterior),
            "constant_data": xarray.Dataset(
                {name: ([f"{name}_dim_0"] * mark.ndim, mark) for name, mark in marks.items()}
            ),
        }
        described = variables.described
        return draws.completed(space, solver, variables, groups, described, settings.seed, shown)


def _check(settings: Settings, sampler: str) -> None:
    check_count("draws", settings.draws, draws.FEWEST_DRAWS)
    check_count("tune", settings.tune, _FEWEST_TUNING_STEPS)
    check_count("chains", settings.chains)
    if settings.cores is not None:
        check_count("cores", settings.cores)
    accept: Any = settings.target_accept
    if not isinstance(accept, Real) or not 0 < float(accept) < 1:
        raise DataError(f"target_accept={accept!r} must lie between 0 and 1, as 0.95 does.")
    check_choice("sampler", sampler, ("auto", "nutpie", "pymc"))
    if sampler == "nutpie" and not samplers.has_nutpie():
        raise DataError(
            "nutpie is not installed, or is of a version that we cannot drive. It is the extra "
            'hpfr_pm[nutpie]: run `pip install "nutpie<1"`, or pass sampler="pymc".'
        )


def _choose_sampler(sampler: str, variables: Variables, space: ParameterSpace) -> str:
    """Take nutpie where it is installed, unless a variable is discrete."""
    discrete = bool(variables.model.discrete_value_vars)
    if discrete and sampler == "nutpie":
        if readings.needs_r(space):
            what = "nutpie, for the contaminated family,"
            space.design.specification.observation.refuse(what, 'Use sampler="pymc".')
        raise DataError(
            "nutpie cannot sample the contaminated family's discrete r. Use latent=False, which "
            'draws r exactly, or sampler="pymc".'
        )
    if sampler != "auto":
        return sampler
    return "nutpie" if samplers.has_nutpie() and not discrete else "pymc"


def _starting_values(
    variables: Variables, space: ParameterSpace, estimate: Estimate
) -> dict[str, Array]:
    """Return the free variables' values at the MLE, moved off any boundary."""
    at = dict(zip(space.names, space.natural(estimate.working), strict=True))
    at.update(zip(penalty_names(space), estimate.strengths, strict=False))
    shape_names = space.names[space.blocks["family"]]
    # On a boundary a log or a logit is infinite, so start where the default prior has some mass.
    for name, held in zip(space.names[space.n_mean :], estimate.held, strict=True):
        prior = variables.priors[name]
        if prior.law == "LKJ":
            at[name] *= _CORRELATION_SHRINKAGE
        elif held or name in shape_names:
            at[name] = np.clip(
                at[name], prior.quantile(_PRIOR_TAIL), prior.quantile(1 - _PRIOR_TAIL)
            )
    family = space.family
    shape = [p.working(at[name]) for p, name in zip(family.free, shape_names, strict=True)]
    weight = family.terms(estimate.distance, space.design.rows.counts.astype(float), shape).weight
    values = {name: value_at(at) for name, value_at in variables.from_parameters.items()}
    return values | family.pymc_start(weight, shape)
