"""A fit as a record of named fields, and back. The names are the format: never change one."""

from dataclasses import fields
from importlib import import_module
from typing import Any

import numpy as np

from hpfr_pm.errors import DataError, check_choice, check_count
from hpfr_pm.families import Family
from hpfr_pm.kernels import Kernel
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.mle.problem import Problem
from hpfr_pm.parallel import held_warnings
from hpfr_pm.solution import Solution
from hpfr_pm.specification import BSpline, Nystrom, Specification
from hpfr_pm.storage import constants, formulas, parts, tables
from hpfr_pm.storage.values import read_numbers, write_numbers


def _write_options(specification: Specification) -> dict[str, Any]:
    """Describe every option. Text, numbers and lists of them stand as they are."""
    stored, basis = vars(specification).copy(), specification.basis
    approximation = stored.pop("approximation")
    return stored | {
        "basis": basis and {"knots": basis.knots, "penalty": basis.penalty},
        "kernel": parts.write(specification.kernel),
        "family": parts.write(specification.family),
        "nystrom_rank": approximation and approximation.rank,
    }


def _read_options(stored: dict[str, Any], classes: dict[str, type]) -> Specification:
    """Invert `_write_options`. An option that the file lacks is newer, and has its default."""
    basis, kernel, rank = stored["basis"], stored["kernel"], stored["nystrom_rank"]
    options = {f.name: stored[f.name] for f in fields(Specification) if f.name in stored}
    options |= {
        "basis": None if basis is None else BSpline(basis["knots"], penalty=basis["penalty"]),
        "kernel": None if kernel is None else parts.read(kernel, Kernel, classes),
        "family": parts.read(stored["family"], Family, classes),
        "approximation": None if rank is None else Nystrom(rank),
    }
    return Specification(**options)


def describe(solution: Solution) -> dict[str, Any]:
    """Return everything that a file holds."""
    design, estimate, results = solution.design, solution.estimate, solution.results
    return {
        "written_by": f"hpfr_pm {import_module('hpfr_pm').__version__}",
        "model": {
            **_write_options(design.specification),
            "constants": constants.write(design.formulas.values()),
        },
        "results": {
            "method": solution.method,
            "names": list(results.params.index),
            "estimates": write_numbers(results.params),
            "covariance": write_numbers(results.cov_params),
            "at_boundary": results.at_boundary,
            "loglik": float(estimate.loglik),
            "loglik_path": write_numbers(estimate.path),
            "converged": bool(estimate.converged),
            "distances": write_numbers(estimate.distance),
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
        "dropped_rows": design.n_dropped,
        "table": tables.write(design.data),
    }


def rebuild(record: dict[str, Any], classes: dict[str, type]) -> Solution:
    """Rebuild the model, and give it the stored estimate if the two agree."""
    results, optimiser = record["results"], record["optimiser"]
    size = len(results["names"])
    information = read_numbers(optimiser["information"], (size, size))
    # Whatever the table deserves a warning for was said when it was fitted.
    with held_warnings(), single_threaded_blas(), np.errstate(all="ignore"):
        likelihood = _likelihood(record, classes, size)
        space = likelihood.space
        _agree("parameter names", space.names == results["names"])
        rest, mean = (size - space.n_mean,), space.design.mean
        estimate = Estimate(
            working=read_numbers(optimiser["position"], (size,)),
            loglik=float(results["loglik"]),
            path=read_numbers(results["loglik_path"]),
            converged=[False, True].index(results["converged"]) == 1,
            score=read_numbers(optimiser["score"], (size,)),
            information=information,
            distance=read_numbers(results["distances"], space.design.rows.counts.shape),
            strengths=read_numbers(
                results["penalties"], (len(mean.curves) if len(mean.differences) else 0,)
            ),
            freedom=read_numbers(results["coefficient_df"], (space.n_mean,)),
            unit=read_numbers(optimiser["units"], rest),
            side=read_numbers(optimiser["bound_sides"], rest).astype(int),
            held=read_numbers(optimiser["held"], rest).astype(bool),
        )
        check_choice("backend", optimiser["backend"], ("numpy", "numba"))
        solution = Solution(likelihood, estimate, optimiser["backend"], results.get("method", "ml"))
        _verify(solution, results)
    return solution


def _likelihood(record: dict[str, Any], classes: dict[str, type], size: int) -> Likelihood:
    specification, table = _read_options(record["model"], classes), tables.read(record["table"])
    scope = constants.read(record["model"]["constants"])
    formulas.check(vars(specification), table, scope, size)
    check_count("dropped_rows", record["dropped_rows"], 0)
    likelihood = Likelihood.build(specification, table, scope, record["dropped_rows"])
    _agree("rows", len(likelihood.design.data) == len(table))
    return likelihood


def _verify(solution: Solution, results: dict[str, Any]) -> None:
    """Compare the rebuilt fit with the file, allowing for another machine's rounding."""
    space, estimate, size = solution.space, solution.estimate, len(solution.space.names)
    covariance = read_numbers(results["covariance"], (size, size))
    error = np.sqrt(np.abs(np.nan_to_num(np.diag(covariance))))
    estimates = read_numbers(results["estimates"], (size,))
    _agree(
        "estimates", np.allclose(solution.results.params, estimates, rtol=1e-9, atol=1e-5 * error)
    )
    _agree("boundaries", solution.results.at_boundary == results["at_boundary"])
    slack = 1e-5 * np.outer(error, error)
    _agree(
        "covariance", np.allclose(solution.results.cov_params, covariance, 0, slack, equal_nan=True)
    )
    problem = Problem.build(space, solution.solver, "numpy")
    state = problem.at(*space.split(estimate.working), 0)
    _agree(
        "log-likelihood",
        abs(state.objective - estimate.loglik) <= 1e-4 + 1e-7 * len(space.design.data),
    )
    _agree("distances", np.allclose(state.distance, estimate.distance, rtol=1e-4, atol=1e-6))
    counted = np.isfinite(estimate.freedom) if len(estimate.strengths) else estimate.freedom == 1
    _agree("degrees of freedom", counted.all())
    _agree("iterations", len(estimate.path) > 0)


def _agree(what: str, same: Any) -> None:
    if not same:
        raise DataError(
            f"The model that it describes does not give the {what} that it holds. If it uses a "
            "kernel or family of your own, pass the class as it was then. Otherwise fit again."
        )
