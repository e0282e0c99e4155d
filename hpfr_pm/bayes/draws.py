"""From any sampler's draws of the model's variables to the groups that a `Posterior` holds."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
import xarray

from hpfr_pm.bayes import provenance, readings, subjects
from hpfr_pm.bayes.build import build
from hpfr_pm.bayes.stacks import groups_of, inference_data, interpreted, labels, pm
from hpfr_pm.bayes.variables import Places, Variables
from hpfr_pm.errors import DataError, listed
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.progress import Progress
from hpfr_pm.symbolic import Array

#: ArviZ's diagnostics need this many draws in a chain.
FEWEST_DRAWS = 4


class Sampled(NamedTuple):
    """A posterior's draws."""

    idata: Any
    places: Places
    described: dict[str, str]  # the text of each prior that is not the default
    working: Array  # (chains × draws, parameters)


def dataset(model: Any, arrays: Mapping[str, Array]) -> xarray.Dataset:
    """Label arrays, (chains, draws, ...), with the dimensions of the variables of those names."""
    labelled = {}
    for name, values in arrays.items():
        unnamed = [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
        labelled[name] = ("chain", "draw", *(model.named_vars_to_dims.get(name) or unnamed)), values
    result = xarray.Dataset(labelled)
    coords = {name: np.array(values) for name, values in model.coords.items() if values is not None}
    coords |= {name: np.arange(result.sizes[name]) for name in ("chain", "draw")}
    return result.assign_coords({name: coords[name] for name in coords if name in result.dims})


def working_draws(space: ParameterSpace, places: Places, posterior: xarray.Dataset) -> Array:
    """Gather the parameters' draws, and return them as working vectors, chain after chain."""
    count = posterior.sizes["chain"] * posterior.sizes["draw"]
    natural = np.empty((count, len(space.names)))
    for at, (name, (low, high)) in enumerate(zip(space.names, _ranges(space), strict=True)):
        variable, index = places[name]
        values = readings.required(posterior, variable).to_numpy().reshape(count, -1)[:, index]
        if not np.all(np.isfinite(values) & (values >= low) & (values <= high)):
            raise DataError(
                f"Some draws of {name} are missing, or lie outside its range, {low:g} to {high:g}. "
                "Keep only the draws that every chain finished."
            )
        natural[:, at] = values
    return np.array([space.working(row) for row in natural])


def _ranges(space: ParameterSpace) -> list[Any]:
    wider = space.design.specification.observation.prior_limits
    return [wider.get(name, own) for name, own in zip(space.names, space.limits(), strict=True)]


def subject_terms(
    space: ParameterSpace,
    solver: Solver,
    posterior: xarray.Dataset,
    working: Array,
    tick: Callable[[], None] = lambda: None,
) -> tuple[Array, Array]:
    """Return each subject's log-likelihood, with all that is latent integrated out, and its d."""
    shifts = readings.drawn_shifts(space, posterior, len(working))
    logdet, distance = subjects.distances(space, solver, working, shifts)
    loglik = readings.integrated_log_likelihood(space, working, tick)
    if loglik is None:
        loglik = subjects.log_likelihood(space, working, logdet, distance)
    return loglik, distance


def completed(
    space: ParameterSpace,
    solver: Solver,
    variables: Variables,
    groups: Mapping[str, xarray.Dataset],
    described: dict[str, str],
    seed: int,
    shown: Progress,
) -> Sampled:
    """Add r, the log-likelihood by subject and the data to a sampler's groups."""
    posterior = groups["posterior"]
    working = working_draws(space, variables.places, posterior)
    loglik, distance = subject_terms(
        space, solver, posterior, working, lambda: shown.update("Subjects' likelihoods")
    )
    rows = space.design.rows
    subject = labels(rows.subjects)

    def by_subject(values: Array) -> xarray.DataArray:
        coords = {"chain": posterior["chain"], "draw": posterior["draw"], "subject": subject}
        shape = posterior.sizes["chain"], posterior.sizes["draw"], len(subject)
        return xarray.DataArray(values.reshape(shape), coords, list(coords))

    def by_row(values: Array) -> xarray.DataArray:
        coords = {"row": np.arange(len(values))}
        return xarray.DataArray(values[np.argsort(rows.position)], coords, ["row"])

    added: dict[str, dict[str, Any]] = {
        "log_likelihood": {"y": by_subject(loglik)},
        "observed_data": {"y": by_row(rows.y)},
        "constant_data": {
            "row_subject": by_row(subject[rows.code]),
            "row_time": by_row(rows.time),
            "row_side": by_row(rows.side),
        },
    }
    if "r" not in posterior:
        r = subjects.draw_r(space, working, distance, np.random.default_rng([seed, 1, 1]))
        added["posterior"] = {"r": by_subject(r)}
    result = dict(groups)
    for name, arrays in added.items():
        before = result.get(name, xarray.Dataset())
        kept = before[[key for key in before.data_vars if key not in arrays]]
        result[name] = kept.assign(arrays)
    return Sampled(inference_data(result), variables.places, described, working)


def log_prior(variables: Variables, posterior: xarray.Dataset) -> xarray.Dataset:
    """Return the log density of each top-level prior at each draw.

    A law that depends on other variables, as r's does on ν, is part of the model and is left out.
    ArviZ's prior sensitivity wants it so.
    """
    model = variables.model
    top = [
        variable
        for variable in model.free_RVs
        if variable.name not in variables.latent
        and not set(pytensor.graph.ancestors(variable.owner.inputs)) & set(model.free_RVs)
    ]
    terms = []
    for variable in top:
        one = variable.type()
        every = pt.constant(posterior[variable.name].to_numpy())
        terms.append(pytensor.graph.vectorize_graph(pm.logp(variable, one), {one: every}))
    values = pytensor.function([], terms, mode=pytensor.Mode("py", None))()
    result = dataset(model, {v.name: value for v, value in zip(top, values, strict=True)})
    return result.assign_coords(chain=posterior["chain"], draw=posterior["draw"])


def adopt(
    space: ParameterSpace, solver: Solver, fit: Callable[[], Estimate], idata: Any
) -> Sampled:
    """Check a user's draws of a graph that contains the model, and complete a copy of them."""
    groups = _groups(idata)
    variables = build(space, solver, fit, latent=False)
    for variable, _ in variables.places.values():
        readings.required(groups["posterior"], variable)
    provenance.check(space, groups)
    groups["posterior"] = _arranged(variables, groups["posterior"])
    replaced = provenance.replaced_priors(space, groups)
    described = dict.fromkeys(replaced, "as in the graph that was sampled")
    with single_threaded_blas(), interpreted(), np.errstate(all="ignore"), Progress(None) as shown:
        free = {variable.name for variable in variables.model.free_RVs} - set(variables.latent)
        if "log_prior" not in groups and not replaced and free <= set(groups["posterior"]):
            groups["log_prior"] = log_prior(variables, groups["posterior"])
        return completed(space, solver, variables, groups, described, 0, shown)


def _groups(idata: Any) -> dict[str, xarray.Dataset]:
    groups = groups_of(idata)
    if "posterior" not in groups:
        raise DataError(
            f"This {type(idata).__name__} has no group of posterior draws. Give what pm.sample "
            "returns, or what arviz.from_netcdf reads."
        )
    sizes = groups["posterior"].sizes
    if not sizes.get("chain") or sizes.get("draw", 0) < FEWEST_DRAWS:
        raise DataError(
            "idata.posterior needs the dimensions chain and draw, with at least "
            f"{FEWEST_DRAWS} draws. To pick one chain, use a list, as in idata.sel(chain=[0])."
        )
    return {name: group.compute().copy(deep=True) for name, group in groups.items()}


def _arranged(variables: Variables, posterior: xarray.Dataset) -> xarray.Dataset:
    """Put chains and draws first, and refuse a variable whose entries are not the model's."""
    model = variables.model
    posterior = posterior.transpose("chain", "draw", ...)
    for dim in set(model.coords) & set(posterior.coords):
        ours = np.array(model.coords[dim])
        theirs = posterior[dim].to_numpy()
        if ours.shape != theirs.shape or not all(ours == theirs):
            raise DataError(
                f"These draws come from other data or another model: their {dim!r} runs over "
                f"{listed(theirs)}, and this model's over {listed(ours)}."
            )
    for name, _ in variables.places.values():
        dims = model.named_vars_to_dims.get(name, ())
        wanted = {dim: len(model.coords[dim]) for dim in dims}
        if set(dims) <= set(posterior[name].dims):
            posterior[name] = posterior[name].transpose(..., *dims)
        found = posterior[name]
        if found.dims[:2] != ("chain", "draw") or found.shape[2:] != tuple(wanted.values()):
            raise DataError(
                f"The draws of {name!r} have the dimensions {dict(found.sizes)}. This model needs "
                f"chain and draw, and then {wanted or 'no more'}."
            )
    return posterior
