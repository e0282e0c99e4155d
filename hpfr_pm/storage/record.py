"""A fit as a record of named fields, and back. The names are the format: never change one."""

from dataclasses import fields, replace
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design.advice import IGNORED
from hpfr_pm.design.design import Dropped
from hpfr_pm.design.formula import SANDBOX
from hpfr_pm.design.learning import parse_formulas, share_origins
from hpfr_pm.errors import DataError, check_choice, check_count
from hpfr_pm.families import Family
from hpfr_pm.kernels import Kernel
from hpfr_pm.likelihood import integrated
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.parallel import held_warnings
from hpfr_pm.solution import METHODS, Results, Solution, solution_of
from hpfr_pm.specification import BSpline, Nystrom, OutlyingReadings, Specification
from hpfr_pm.storage import constants, parts, remains, tables
from hpfr_pm.storage.budget import CALL, Budget, RefusedError
from hpfr_pm.storage.sandbox import Sandbox, refuse_long
from hpfr_pm.storage.values import read_numbers, write_numbers

_MOST_CELLS = 500_000_000
_CURE = (
    " If it uses a kernel or family of your own, pass the class as it was then. "
    "Otherwise fit again."
)
_REFIT = "Refit with fit.model.replace().fit()."


def _write_options(specification: Specification) -> dict[str, Any]:
    """Describe every option. Text, numbers and lists of them stand as they are."""
    stored = {option.name: getattr(specification, option.name) for option in fields(specification)}
    basis = specification.basis
    approximation = stored.pop("approximation")
    return stored | {
        "basis": basis and {"knots": basis.knots, "penalty": basis.penalty},
        "kernel": parts.write(specification.kernel_as_given),
        "family": parts.write(specification.family),
        "noise": specification.noise and vars(specification.noise).copy(),
        "nystrom_rank": approximation and approximation.rank,
    }


def _read_options(stored: dict[str, Any], classes: dict[str, type]) -> Specification:
    """Invert `_write_options`. An option that the file lacks is newer, and has its default."""
    options = {f.name: stored[f.name] for f in fields(Specification) if f.name in stored}
    if (basis := options.get("basis")) is not None:
        options["basis"] = BSpline(basis["knots"], penalty=basis["penalty"])
    for name, base in (("kernel", Kernel), ("family", Family)):
        if options.get(name) is not None:
            options[name] = parts.read(options[name], base, classes)
    if (noise := options.get("noise")) is not None:
        options["noise"] = OutlyingReadings(noise["share"], noise["inflation"])
    rank = stored.get("nystrom_rank")
    options["approximation"] = None if rank is None else Nystrom(rank)
    return Specification(**options)


def describe(solution: Solution) -> dict[str, Any]:
    """Return everything that a file holds."""
    design, estimate, results = solution.design, solution.estimate, solution.results
    return {
        "written_by": f"hpfr_pm {import_module('hpfr_pm').__version__}",
        "model": {
            **_write_options(design.specification),
            "constants": constants.write(design.formulas.values()),
            "separate_origins": share_origins(design.columns, design.formulas, design.time)
            != design.columns,
            "verbatim": design.columns[design.response_column].verbatim,
        },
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
        "dropped_subjects": design.n_subjects_dropped,
        "table": tables.write(design.data),
    }


def rebuild(
    version: int, record: dict[str, Any], classes: dict[str, type], budget: Budget
) -> tuple[Solution, str]:
    """Rebuild the model, and give it the stored estimate. Also say why a refit is due, if it is."""
    model, results, optimiser = record["model"], record["results"], record["optimiser"]
    # An old file's results stand even where a mend has since changed what a rebuild gives.
    old = version == 1 or results.get("outdated") is True
    budget.elastic = old
    (stored, estimate), n_dropped = _read_results(results, optimiser), record["dropped_rows"]
    check_count("dropped_rows", n_dropped, 0)
    dropped = Dropped(n_dropped, record.get("dropped_subjects", 0))
    check_count("dropped_subjects", dropped.subjects, 0)
    check_choice("backend", optimiser["backend"], ("numpy", "numba"))
    check_choice("method", method := results.get("method", "ml"), METHODS)
    specification, table = _read_options(model, classes), tables.read(record["table"], budget)
    sandbox = _sandbox(model, specification, len(table), len(stored.params), budget)
    sandbox.separate_origins = version == 1 or model.get("separate_origins") is True
    sandbox.verbatim = model.get("verbatim", True) is True
    refuse_long(specification.formula)  # before it is split at its ~
    scope, likelihood, solution = {SANDBOX: sandbox}, None, None
    # Whatever the table deserves a warning for was said when it was fitted.
    with held_warnings() as heard, single_threaded_blas(), np.errstate(all="ignore"):
        try:
            likelihood = Likelihood.build(specification, table, scope, dropped)
            _verify_shapes(likelihood, estimate, stored, len(table))
            solution = solution_of(likelihood, estimate, optimiser["backend"], method)
            _verify_numbers(solution, stored, budget)
            outdated = _mended_since(likelihood, [message for _, message in heard])
        except Exception as error:  # a mend, or a class of the user's, may fail in any way
            refused = any(isinstance(cause, RefusedError) for cause in (error, error.__cause__))
            if not old or (refused and not budget.stretched):
                raise
            reason = str(error).removesuffix(_CURE)[:500]
            outdated = f"This version does not rebuild them. {reason} {_REFIT}"
            if likelihood is None:  # if it was a formula that failed to parse, this refuses it
                formulas = parse_formulas(specification, list(table), scope)
                likelihood = remains.likelihood(specification, table, formulas, dropped)
            if solution is None:
                solution = remains.solution(likelihood, estimate, stored)
            else:
                solution = replace(solution, stored=stored)
    sandbox.close()
    return solution, outdated


def _read_results(results: dict[str, Any], optimiser: dict[str, Any]) -> tuple[Results, Estimate]:
    names, freedom = results["names"], read_numbers(results["coefficient_df"])
    size, rest = len(names), (len(names) - len(freedom),)
    path, boundary = read_numbers(results["loglik_path"]), results["at_boundary"]
    if not (len(path) and set(boundary) <= set(names) and {*map(type, names)} == {str}):
        raise ValueError("its names or its iterations are amiss")
    stored = Results(
        pd.Series(read_numbers(results["estimates"], (size,)), names, name="estimate"),
        pd.DataFrame(read_numbers(results["covariance"], (size, size)), names, names),
        list(boundary),
    )
    return stored, Estimate(
        working=read_numbers(optimiser["position"], (size,)),
        loglik=float(results["loglik"]),
        path=path,
        converged=[False, True].index(results["converged"]) == 1,
        score=read_numbers(optimiser["score"], (size,)),
        information=read_numbers(optimiser["information"], (size, size)),
        distance=read_numbers(results["distances"]),
        strengths=read_numbers(results["penalties"]),
        freedom=freedom,
        unit=read_numbers(optimiser["units"], rest),
        side=read_numbers(optimiser["bound_sides"], rest).astype(int),
        held=read_numbers(optimiser["held"], rest).astype(bool),
    )


def _sandbox(
    model: dict[str, Any], specification: Specification, rows: int, size: int, budget: Budget
) -> Sandbox:
    # Full coding and aliased columns make a design somewhat wider than its parameters.
    most = min(100 + 8 * size, _MOST_CELLS // max(rows, 1))
    knots: Any = (specification.basis and specification.basis.knots) or 20  # the most by default
    curve_size = 4 + (knots if isinstance(knots, int) else len(knots))
    return Sandbox(*constants.read(model.get("constants", {})), budget, most, curve_size)


def _verify_shapes(likelihood: Likelihood, estimate: Estimate, stored: Results, rows: int) -> None:
    space, design = likelihood.space, likelihood.design
    _agree("rows", len(design.data) == rows)
    _agree("parameter names", space.names == list(stored.params.index))
    _agree("distances", len(estimate.distance) == len(design.rows.counts))
    curves = len(design.mean.curves) if len(design.mean.differences) else 0
    _agree("penalties", len(estimate.strengths) == curves)
    counted = np.isfinite(estimate.freedom) if curves else estimate.freedom == 1
    _agree("degrees of freedom", len(counted) == space.n_mean and counted.all())


def _verify_numbers(solution: Solution, stored: Results, budget: Budget) -> None:
    """Compare the rebuilt fit with the file, allowing for another machine's rounding."""
    space, estimate = solution.space, solution.estimate
    counts = space.design.rows.counts
    entries = np.array(list(map(solution.solver.entries, counts.tolist())), dtype=float)
    # The graph is linked, and then evaluated at each entry of each subject's matrix.
    leaves = space.design.kernel.leaves() if space.design.kernel else []
    steps = 5 + len(space.parameters) + sum(len(leaf.columns) for leaf in leaves)
    matrices = entries.sum() * steps + entries @ (entries / counts) / 200
    budget.spend(20 * CALL * steps + matrices + CALL * len(counts), "its likelihood")
    if space.design.specification.is_mixture:
        budget.spend(integrated.work(space.design.rows), "its likelihood")
    error = np.sqrt(np.abs(np.nan_to_num(np.diag(stored.cov_params))))
    params = space.natural(estimate.working)
    _agree("estimates", np.allclose(params, stored.params, rtol=1e-9, atol=1e-5 * error))
    loglik, distance = solution.recomputed()
    # Rounding can tip a mixture's choice of the rows to enumerate.
    loose = 100 if space.design.specification.is_mixture else 1
    _agree("log-likelihood", abs(loglik - estimate.loglik) <= loose * (1e-4 + 1e-7 * counts.sum()))
    _agree("distances", np.allclose(distance, estimate.distance, loose * 1e-4, loose**2 * 1e-6))
    if estimate.held.any():  # the search for ridges takes second derivatives
        budget.spend(len(space.parameters) * (5 * CALL * steps + matrices), "its boundaries")
    _, covariance, at_boundary = solution.results
    _agree("boundaries", at_boundary == stored.at_boundary)
    slack = 1e-5 * np.outer(error, error)
    _agree("covariance", np.allclose(covariance, stored.cov_params, 0, slack, equal_nan=True))


def _mended_since(likelihood: Likelihood, warnings: list[str]) -> str:
    """Say what the rebuild did as it was done then, so as to predict as the fit did."""
    design = likelihood.design
    if share_origins(design.columns, design.formulas, design.time) != design.columns:
        return f"Dates that meet in one term were each counted from their own first. {_REFIT}"
    return next((message for message in warnings if message.startswith(IGNORED)), "")


def _agree(what: str, same: Any) -> None:
    if not same:
        raise DataError(
            f"The model that it describes does not give the {what} that it holds.{_CURE}"
        )
