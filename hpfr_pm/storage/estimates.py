"""A fit's estimates as named fields, and back. The names are the format: never change one."""

from typing import Any, NamedTuple

import pandas as pd

from hpfr_pm.errors import check_choice
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.solution import METHODS, Results, Solution
from hpfr_pm.storage.values import read_flag, read_numbers, write_numbers

#: What can have found a maximum.
_BACKENDS = ("numpy", "numba", "pymc")


class SavedEstimate(NamedTuple):
    """What a file says of a maximum: in the optimiser's terms, and in the user's."""

    estimate: Estimate
    results: Results
    backend: str
    method: str


def describe(solution: Solution) -> dict[str, Any]:
    """Return the fields of a record that describe a maximum. None of them is by subject."""
    estimate = solution.estimate
    results = solution.results
    return {
        "results": {
            "method": solution.method,
            "outdated": solution.stored is not None,
            "names": list(results.params.index),
            "estimates": write_numbers(results.params),
            "covariance": write_numbers(results.cov_params),
            "at_boundary": results.at_boundary,
            "loglik": float(estimate.loglik),
            "loglik_path": write_numbers(estimate.path),
            "converged": bool(estimate.converged),
            "penalties": write_numbers(estimate.strengths),
            "coefficient_df": write_numbers(estimate.freedom),
        },
        "optimiser": {
            "position": write_numbers(estimate.working),
            "score": write_numbers(estimate.score),
            "information": write_numbers(estimate.information),
            "units": write_numbers(estimate.unit),
            "bound_sides": write_numbers(estimate.side),
            "held": write_numbers(estimate.held),
            "backend": solution.backend,
        },
    }


def read(record: dict[str, Any], distances: Any) -> SavedEstimate:
    """Invert `describe`, given the saved list of the subjects' distances."""
    results = record["results"]
    optimiser = record["optimiser"]
    check_choice("backend", optimiser["backend"], _BACKENDS)
    check_choice("method", results["method"], METHODS)

    names = results["names"]
    at_boundary = results["at_boundary"]
    path = read_numbers(results["loglik_path"])
    if not (len(path) and set(at_boundary) <= set(names) and set(map(type, names)) == {str}):
        raise ValueError("its names or its iterations are amiss")
    size = len(names)
    freedom = read_numbers(results["coefficient_df"])
    past_mean = size - len(freedom)

    stored = Results(
        pd.Series(read_numbers(results["estimates"], (size,)), names, name="estimate"),
        pd.DataFrame(read_numbers(results["covariance"], (size, size)), names, names),
        list(at_boundary),
    )
    estimate = Estimate(
        working=read_numbers(optimiser["position"], (size,)),
        loglik=float(results["loglik"]),
        path=path,
        converged=read_flag(results["converged"]),
        score=read_numbers(optimiser["score"], (size,)),
        information=read_numbers(optimiser["information"], (size, size)),
        distance=read_numbers(distances),
        strengths=read_numbers(results["penalties"]),
        freedom=freedom,
        unit=read_numbers(optimiser["units"], (past_mean,)),
        side=read_numbers(optimiser["bound_sides"], (past_mean,)).astype(int),
        held=read_numbers(optimiser["held"], (past_mean,)).astype(bool),
    )
    return SavedEstimate(estimate, stored, optimiser["backend"], results["method"])
