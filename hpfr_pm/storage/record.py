"""A fit as a record of named fields, and back. The names are the format: never change one."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from hpfr_pm.design.splines import BSpline
from hpfr_pm.errors import DataError, check_choice, check_count
from hpfr_pm.families import Family
from hpfr_pm.kernels import Kernel
from hpfr_pm.likelihood.nystrom import Nystrom
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.mle.problem import Problem
from hpfr_pm.parallel import held_warnings
from hpfr_pm.storage import constants, formulas, parts, tables
from hpfr_pm.storage.values import read_numbers, write_numbers

if TYPE_CHECKING:
    from hpfr_pm.fit import Fit
    from hpfr_pm.model import HPFR

#: The classes to build. They are passed in, because they lie above this layer.
Kinds = tuple[type["HPFR"], type["Fit"]]
_TEXTS = "formula", "subject", "time", "varying", "random", "random_cov", "missing"


def describe(fit: "Fit") -> dict[str, Any]:
    """Return everything that a file holds."""
    settings, design, estimate = fit.model._settings, fit._space.design, fit._estimate
    basis, approximation = settings["basis"], settings["approximation"]
    return {
        "written_by": f"hpfr_pm {import_module('hpfr_pm').__version__}",
        "model": {
            **{key: settings[key] for key in _TEXTS},
            "constants": constants.write(design.formulas.values()),
            "basis": basis and {"knots": basis.knots, "penalty": basis.penalty},
            "kernel": parts.write(settings["kernel"]),
            "family": parts.write(settings["family"]),
            "nystrom_rank": approximation and approximation.rank,
        },
        "results": {
            "names": list(fit._space.names),
            "estimates": write_numbers(fit.params),
            "covariance": write_numbers(fit.cov_params),
            "at_boundary": fit.at_boundary,
            "loglik": fit.loglik,
            "loglik_path": write_numbers(estimate.path),
            "converged": fit.converged,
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
            "backend": fit._backend,
        },
        "dropped_rows": design.n_dropped,
        "table": tables.write(design.data),
    }


def rebuild(record: dict[str, Any], classes: dict[str, type], kinds: Kinds) -> "Fit":
    """Rebuild the model, and give it the stored estimate if the two agree."""
    model_class, fit_class = kinds
    results, optimiser = record["results"], record["optimiser"]
    size = len(results["names"])
    information = read_numbers(optimiser["information"], (size, size))
    # Whatever the table deserves a warning for was said when it was fitted.
    with held_warnings(), single_threaded_blas(), np.errstate(all="ignore"):
        model = _model(record, classes, size, model_class)
        space = model._space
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
        fit = fit_class(model, estimate, optimiser["backend"])
        _verify(fit, results)
    return fit


def _model(
    record: dict[str, Any], classes: dict[str, type], size: int, model_class: type["HPFR"]
) -> "HPFR":
    stored, table = record["model"], tables.read(record["table"])
    basis, kernel, rank = stored["basis"], stored["kernel"], stored["nystrom_rank"]
    settings = {
        **{key: stored[key] for key in ("formula", "subject", "time", "varying")},
        "basis": None if basis is None else BSpline(basis["knots"], penalty=basis["penalty"]),
        **{key: stored[key] for key in ("random", "random_cov")},
        "kernel": None if kernel is None else parts.read(kernel, Kernel, classes),
        "family": parts.read(stored["family"], Family, classes),
        "missing": stored["missing"],
        "approximation": None if rank is None else Nystrom(rank),
    }
    scope = constants.read(stored["constants"])
    formulas.check(settings, table, scope, size)
    model = model_class._from_settings(settings, table, scope)
    _agree("rows", len(model._space.design.data) == len(table))
    check_count("dropped_rows", record["dropped_rows"], 0)
    model._space.design.n_dropped = record["dropped_rows"]
    return model


def _verify(fit: "Fit", results: dict[str, Any]) -> None:
    """Compare the rebuilt fit with the file, allowing for another machine's rounding."""
    space, estimate, size = fit._space, fit._estimate, len(fit._space.names)
    covariance = read_numbers(results["covariance"], (size, size))
    error = np.sqrt(np.abs(np.nan_to_num(np.diag(covariance))))
    estimates = read_numbers(results["estimates"], (size,))
    _agree("estimates", np.allclose(fit.params, estimates, rtol=1e-9, atol=1e-5 * error))
    _agree("boundaries", fit.at_boundary == results["at_boundary"])
    slack = 1e-5 * np.outer(error, error)
    _agree("covariance", np.allclose(fit.cov_params, covariance, 0, slack, equal_nan=True))
    problem = Problem.build(space, fit._solver, "numpy")
    state = problem.at(*space.split(estimate.working), 0)
    _agree("log-likelihood", abs(state.objective - fit.loglik) <= 1e-4 + 1e-7 * fit.n_obs)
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
