"""Saving a posterior, and loading it. docs/methods/file-format.md describes the file.

The model's record is that of a saved fit, and it is rebuilt under the same guards.
"""

import os
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

import numpy as np

from hpfr_pm.errors import DataError
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.solution import PosteriorDraws, log_likelihood_at
from hpfr_pm.storage import envelope, model_record, netcdf, parts, refusing, untrusted, verification
from hpfr_pm.storage.budget import CALL, SMALL, Budget

if TYPE_CHECKING:
    from hpfr_pm.bayes.draws import Sampled


def is_netcdf(path: Any) -> bool:
    """Tell whether a path names a NetCDF file, as a saved posterior is and a saved fit is not."""
    source = envelope.as_path(path)
    if not source.is_file():
        return False
    with source.open("rb") as file:
        return file.read(len(netcdf.MAGIC)) == netcdf.MAGIC


def write(
    solution: PosteriorDraws, idata: Any, described: dict[str, str], path: str | os.PathLike[str]
) -> None:
    """Write a posterior, after checking that what is written loads."""
    from hpfr_pm.bayes.draws import working_draws
    from hpfr_pm.bayes.stacks import groups_of

    target = envelope.as_path(path)
    likelihood = solution.likelihood
    groups = groups_of(idata)
    working = working_draws(solution.space, solution.places, groups["posterior"])
    if not np.array_equal(working, solution.working):
        raise DataError(
            "This posterior was not saved, because its idata no longer holds the draws that it "
            "predicts from. After changing draws, make a new one with model.posterior(idata)."
        )
    budget = Budget(limited=False)
    with refusing("This posterior was not saved, because it would not load."):
        record = model_record.describe(likelihood)
        record["posterior"] = {
            "names": solution.space.names,
            "places": solution.places,
            "priors": described,
            "first_loglik": log_likelihood_at(likelihood, working[0]),
        }
        with untrusted():
            content = netcdf.seal(groups, record)
        _rebuild(content, parts.own_classes(likelihood.specification), budget)
    if budget.exceeded and len(content) < SMALL:
        content = netcdf.seal(groups, record, least=SMALL)
    envelope.write(target, content)


def read(path: str | os.PathLike[str], classes: Iterable[type]) -> tuple[Likelihood, "Sampled"]:
    """Read a posterior, given the user's own classes."""
    source = envelope.as_path(path)
    by_name = parts.checked(classes)
    with refusing(f"Cannot load {str(source)!r}."):
        with source.open("rb") as file:
            # A foreign file may be huge, so its end is looked at first.
            file.seek(max(os.fstat(file.fileno()).st_size - netcdf.TRAILER_ROOM, 0))
            netcdf.trailer(file.read())
            file.seek(0)
            content = file.read()
        return _rebuild(content, by_name, Budget(limited=len(content) < SMALL))


def _rebuild(
    content: bytes, classes: dict[str, type], budget: Budget
) -> tuple[Likelihood, "Sampled"]:
    """Rebuild the model in a file's content, and check that the draws are its own."""
    with untrusted():
        groups, record = netcdf.unseal(content)
        own = record["posterior"]
        likelihood = model_record.rebuild(record, classes, budget, len(own["names"]))
    from hpfr_pm.bayes import draws, priors, stacks

    with untrusted(), np.errstate(all="ignore"):
        space = likelihood.space
        places = {name: (str(variable), int(at)) for name, (variable, at) in own["places"].items()}
        described = {name: str(text) for name, text in own["priors"].items()}
        names = {*space.names, *priors.penalty_names(space)}
        same_names = own["names"] == space.names and set(described) <= names == set(places)
        verification.agree("parameter names", same_names)
        posterior = groups["posterior"]
        in_order = all(posterior[name].dims[:2] == ("chain", "draw") for name, _ in places.values())
        verification.agree("draws", in_order)

        budget.spend(CALL * posterior.sizes["chain"] * posterior.sizes["draw"], "its draws")
        working = draws.working_draws(space, places, posterior)
        verification.spend_on_likelihood(likelihood, budget)
        loglik = log_likelihood_at(likelihood, working[0])
        verification.check_loglik(likelihood, loglik, own["first_loglik"])
        return likelihood, draws.Sampled(stacks.inference_data(groups), places, described, working)
