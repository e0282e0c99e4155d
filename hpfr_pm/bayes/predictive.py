"""Draws of the response from the prior and from the posterior."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from hpfr_pm.bayes.draws import dataset
from hpfr_pm.bayes.stacks import groups_of, interpreted, pm, unlogged
from hpfr_pm.bayes.variables import Variables
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.symbolic import Array


def from_prior(variables: Variables, draws: int, seed: int) -> dict[str, Any]:
    """Return the groups `prior` and `prior_predictive`: the parameters, r and the response."""
    with single_threaded_blas(), interpreted(), unlogged():
        found = pm.sample_prior_predictive(draws, model=variables.model, random_seed=seed)
    groups = groups_of(found)
    return {name: groups[name] for name in ("prior", "prior_predictive")}


def from_posterior(variables: Variables, chains: Mapping[str, Array], seed: int) -> Any:
    """Return the group `posterior_predictive`: a new data set at each draw of the parameters.

    `chains` holds each parameter's draws, (chains, draws). The graph's free variables are worked
    out from those, so its priors need not be the ones that were sampled.
    """
    shape = next(iter(chains.values())).shape
    points = [
        {name: float(values[at]) for name, values in chains.items()} for at in np.ndindex(shape)
    ]
    free = {}
    for name, value_at in variables.from_parameters.items():
        values = np.array([value_at(point) for point in points])
        free[name] = values.reshape(*shape, *values.shape[1:])
    draws = dataset(variables.model, free)
    with single_threaded_blas(), interpreted(), unlogged():
        found = pm.sample_posterior_predictive(
            draws, variables.model, random_seed=seed, progressbar=False
        )
    return groups_of(found)["posterior_predictive"]
