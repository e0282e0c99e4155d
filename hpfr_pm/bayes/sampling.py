"""From a model to draws, in the groups that ArviZ expects."""

import time
from collections.abc import Callable, Mapping
from functools import cache, partial
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import xarray

from hpfr_pm.bayes import samplers, subjects
from hpfr_pm.bayes.build import build
from hpfr_pm.bayes.samplers import Settings
from hpfr_pm.bayes.stacks import inference_data, interpreted
from hpfr_pm.bayes.target import Target
from hpfr_pm.bayes.variables import Variables
from hpfr_pm.errors import DataError, check_choice, check_count
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.progress import Progress
from hpfr_pm.symbolic import Array

_FEWEST_DRAWS = 4


class Sampled(NamedTuple):
    """The result of a run."""

    idata: Any
    places: dict[str, tuple[str, int]]  # each parameter's variable, and its flat index there
    described: dict[str, str]  # the replaced priors
    working: Array  # (chains × draws, parameters)


def _checked(settings: Settings, sampler: str) -> None:
    for name, least in (("draws", _FEWEST_DRAWS), ("tune", 10), ("chains", 1), ("cores", 1)):
        if name != "cores" or settings.cores is not None:
            check_count(name, getattr(settings, name), least)
    accept: Any = settings.target_accept
    if not isinstance(accept, Real) or not 0 < float(accept) < 1:
        raise DataError(f"target_accept={accept!r} must lie between 0 and 1, as 0.95 does.")
    check_choice("sampler", sampler, ("auto", "nutpie", "pymc"))
    if sampler == "nutpie" and not samplers.has_nutpie():
        raise DataError(
            "nutpie is not installed, or is of a version that we cannot drive. It is the extra "
            'hpfr_pm[nutpie]: run `pip install "nutpie<1"`, or pass sampler="pymc".'
        )


def sample(
    space: ParameterSpace,
    solver: Solver,
    fit: Callable[[], Estimate],
    settings: Settings,
    latent: bool,
    priors: Mapping[str, Any] | None,
    sampler: str,
    progress: bool | None,
) -> Sampled:
    """Build the PyMC model, compile it, and sample it from around the MLE."""
    _checked(settings, sampler)
    fit = cache(fit)
    variables = build(space, solver, fit, latent, priors)
    if variables.model.discrete_value_vars and sampler == "nutpie":
        if space.design.specification.noise is not None:
            what = "nutpie, for the contaminated family,"
            space.design.specification.refuse_mixture(what, 'Use sampler="pymc".')
        raise DataError(
            "nutpie cannot sample the contaminated family's discrete r. Use latent=False, which "
            'draws r exactly, or sampler="pymc".'
        )
    if sampler == "auto":
        usable = samplers.has_nutpie() and not variables.model.discrete_value_vars
        sampler = "nutpie" if usable else "pymc"
    mixture = space.design.specification.is_mixture
    total = settings.chains * (settings.tune + settings.draws * (1 + mixture)) + 1
    with (
        single_threaded_blas(),
        interpreted(),
        np.errstate(all="ignore"),
        Progress(progress, total) as shown,
    ):
        target = Target(variables.model)
        shown.update("Compiling the model")
        flags = _start(target, variables, space, fit())
        began = time.perf_counter()
        target.whiten(flags)
        run = samplers.with_nutpie if sampler == "nutpie" else samplers.with_pymc
        chains = run(target, flags, settings, lambda: shown.update("Sampling"))
        facts = {"sampler": sampler, "sampling_time": time.perf_counter() - began}
        if chains.z.shape[1] < _FEWEST_DRAWS:
            raise KeyboardInterrupt
        drawn = target.variables(chains.z, chains.flags)
        size = chains.z.shape[:2]
        places = [variables.places[name] for name in space.names]
        natural = [drawn[name].reshape(size[0] * size[1], -1)[:, index] for name, index in places]
        working = np.array([space.working(row) for row in np.column_stack(natural)])
        censored = drawn["y_censored"].reshape(len(working), -1) if "y_censored" in drawn else None
        logdet, distance = subjects.distances(space, solver, working, censored)
        shape = working[:, space.shape]
        if "r" not in drawn:
            rng = np.random.default_rng([settings.seed, 1, 1])
            drawn["r"] = subjects.scales(space, shape, distance, rng).reshape(*size, -1)
        if mixture:
            tick = partial(shown.update, "Subjects' likelihoods")
            loglik = subjects.mixture_log_likelihood(space, working, tick).reshape(*size, -1)
        else:
            loglik = subjects.log_likelihood(space, shape, logdet, distance).reshape(*size, -1)
    groups = _groups(variables.model, space, drawn, chains.statistics, loglik)
    groups["posterior"].attrs |= facts | {
        "tuning_steps": settings.tune,
        "inference_library": "hpfr_pm",
    }
    return Sampled(inference_data(groups), variables.places, variables.described, working)


def _start(
    target: Target, variables: Variables, space: ParameterSpace, estimate: Estimate
) -> Array:
    """Centre the target on the MLE, and return the contaminated family's likeliest flags."""
    at = dict(zip(space.names, space.natural(estimate.working), strict=True))
    at |= dict(zip([n for n in variables.priors if n not in at], estimate.strengths, strict=False))
    # On a boundary a log or a logit is infinite, so start where the default prior has some mass.
    for name, held in zip(space.names[space.n_mean :], estimate.held, strict=True):
        prior = variables.priors[name]
        if (held and prior.law != "LKJ") or name.startswith("family."):
            at[name] = np.clip(at[name], prior.quantile(0.01), prior.quantile(0.99))
    known = {name: start(at) for name, start in variables.starts.items()}
    shape = [p.working(at[f"family.{p.name}"]) for p in space.family.free]
    counts = space.design.rows.counts.astype(float)
    known["r"] = weight = space.family.terms(estimate.distance, counts, shape).weight
    flags = np.zeros(target.n_flags, np.int64)
    if target.n_flags:
        flags[:] = weight < (1 + space.family.natural(shape)["gamma"]) / 2
    target.start_at(known, flags)
    return flags


def _groups(
    model: Any,
    space: ParameterSpace,
    drawn: dict[str, Array],
    statistics: dict[str, Array],
    loglik: Array,
) -> dict[str, xarray.Dataset]:
    rows, order = space.design.rows, np.argsort(space.design.rows.position)
    coords = {name: np.array(values) for name, values in model.coords.items() if values is not None}
    coords |= {"chain": np.arange(loglik.shape[0]), "draw": np.arange(loglik.shape[1])}

    def dataset(arrays: dict[str, Any]) -> xarray.Dataset:
        used = {dim for dims, _ in arrays.values() for dim in dims}
        return xarray.Dataset(arrays, {dim: coords[dim] for dim in coords if dim in used})

    def dims(name: str, values: Array) -> tuple[str, ...]:
        unnamed = [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
        unnamed = ["subject"] if name == "r" else unnamed
        return "chain", "draw", *(model.named_vars_to_dims.get(name) or unnamed)

    subject = coords["subject"][rows.code[order]]
    return {
        "posterior": dataset({k: (dims(k, v), v) for k, v in drawn.items()}),
        "sample_stats": dataset({k: (("chain", "draw"), v) for k, v in statistics.items()}),
        "log_likelihood": dataset({"y": (("chain", "draw", "subject"), loglik)}),
        "observed_data": dataset({"y": (("row",), rows.y[order])}),
        "constant_data": dataset(
            {"row_subject": (("row",), subject), "row_time": (("row",), rows.time[order])}
        ),
    }
