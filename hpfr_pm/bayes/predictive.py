"""Prior and posterior predictive draws, added to a posterior's groups."""

from typing import Any

from hpfr_pm.bayes.stacks import groups_of, interpreted, pm, set_group, unlogged
from hpfr_pm.likelihood.threads import single_threaded_blas


def prior(model: Any, idata: Any, draws: int, seed: int) -> Any:
    """Add draws of the parameters, of r and of the response from the prior."""
    with single_threaded_blas(), interpreted(), unlogged():
        groups = groups_of(pm.sample_prior_predictive(draws, model=model, random_seed=seed))
    for name in ("prior", "prior_predictive"):
        set_group(idata, name, groups[name])
    return idata


def posterior(model: Any, idata: Any, seed: int) -> Any:
    """Add a draw of the response at each draw of the parameters."""
    draws = groups_of(idata)["posterior"][[variable.name for variable in model.free_RVs]]
    with single_threaded_blas(), interpreted(), unlogged():
        found = pm.sample_posterior_predictive(draws, model, random_seed=seed, progressbar=False)
    set_group(idata, "posterior_predictive", groups_of(found)["posterior_predictive"])
    return idata
