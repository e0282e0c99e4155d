"""Comparing a rebuilt fit with the numbers in its file, allowing for another machine's rounding."""

from typing import Any

import numpy as np

from hpfr_pm.design.design import Design
from hpfr_pm.errors import DataError
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.solution import Results, Solution
from hpfr_pm.storage.budget import CALL, Budget
from hpfr_pm.storage.estimates import SavedEstimate

CURE = (
    " If it uses a kernel or family of your own, pass the class as it was then. "
    "Otherwise fit again."
)
#: An estimate or a covariance may differ by this much, in units of the standard errors.
_IN_STANDARD_ERRORS = 1e-5
#: An estimate with no standard error may differ by this share of its value.
_OF_ESTIMATE = 1e-9
#: The log-likelihood may differ by this much, and a distance by this share.
_OF_LOGLIK = 1e-4
#: Each row adds this to the log-likelihood's tolerance.
_OF_LOGLIK_A_ROW = 1e-7
#: A distance near zero may differ by this much.
_OF_SMALL_DISTANCE = 1e-6

#: The steps of a covariance graph with no kernel and no parameters.
_LEAST_STEPS = 5
#: Linking one step of the graph takes about as long as this many calls.
_CALLS_TO_LINK = 20
#: Linking one step of one second derivative takes about as long as this many.
_CALLS_TO_DIFFERENTIATE = 5
#: A factorisation does this many multiplications in the time that a graph takes for one cell.
_PRODUCTS_A_CELL = 200


def agree(what: str, same: Any) -> None:
    """Refuse a file unless its model gives `what` as it is stored."""
    if not same:
        raise DataError(
            f"The model that it describes does not give the {what} that it holds.{CURE}"
        )


def check_shapes(likelihood: Likelihood, saved: SavedEstimate) -> None:
    """Check that the model has the parameters that the file holds."""
    mean = likelihood.design.mean
    freedom = saved.estimate.freedom
    agree("parameter names", likelihood.space.names == list(saved.results.params.index))
    n_penalties = len(mean.curves) if len(mean.differences) else 0
    agree("penalties", len(saved.estimate.strengths) == n_penalties)
    possible = np.isfinite(freedom) if n_penalties else freedom == 1
    agree("degrees of freedom", len(freedom) == len(mean.names) and possible.all())


def check_counts(design: Design, saved: SavedEstimate, n_rows: int) -> None:
    """Check that the model uses all of the file's rows and subjects."""
    agree("rows", design.n_rows == n_rows)
    agree("distances", design.n_subjects == len(saved.estimate.distance))


def check_fit(solution: Solution, stored: Results, budget: Budget) -> None:
    """Work out the results afresh from the rows, and compare them."""
    likelihood = solution.likelihood
    estimate = solution.estimate
    spend_on_likelihood(likelihood, budget)
    check_estimates(solution, stored)

    loglik, distance = solution.recomputed()
    rounding = likelihood.specification.observation.rounding
    check_loglik(likelihood, loglik, estimate.loglik)
    near_zero = rounding**2 * _OF_SMALL_DISTANCE
    agree("distances", np.allclose(distance, estimate.distance, rounding * _OF_LOGLIK, near_zero))

    if estimate.held.any():  # The search for ridges then takes second derivatives.
        linking = _CALLS_TO_DIFFERENTIATE * CALL * _graph_steps(likelihood)
        cells = len(likelihood.space.parameters) * (linking + _matrix_work(likelihood))
        budget.spend(cells, "its boundaries")
    check_uncertainty(solution, stored)


def check_loglik(likelihood: Likelihood, loglik: float, stored: float) -> None:
    """Compare a log-likelihood that was worked out afresh with the stored one."""
    rounding = likelihood.specification.observation.rounding
    tolerance = rounding * (_OF_LOGLIK + _OF_LOGLIK_A_ROW * likelihood.design.n_rows)
    agree("log-likelihood", abs(loglik - stored) <= tolerance)


def check_estimates(solution: Solution, stored: Results) -> None:
    """Check that the optimiser's position gives the stored estimates."""
    params = solution.space.natural(solution.estimate.working)
    tolerance = _IN_STANDARD_ERRORS * _standard_errors(stored)
    agree("estimates", np.allclose(params, stored.params, _OF_ESTIMATE, tolerance))


def check_uncertainty(solution: Solution, stored: Results) -> None:
    """Check that the optimiser's information gives the stored covariance and boundaries."""
    _, covariance, at_boundary = solution.results
    agree("boundaries", at_boundary == stored.at_boundary)
    error = _standard_errors(stored)
    tolerance = _IN_STANDARD_ERRORS * np.outer(error, error)
    agree("covariance", np.allclose(covariance, stored.cov_params, 0, tolerance, equal_nan=True))


def spend_on_likelihood(likelihood: Likelihood, budget: Budget) -> None:
    """Count the work of evaluating a likelihood once, before it is done."""
    counts = likelihood.design.rows.counts
    spend_on_graph(likelihood, budget)
    budget.spend(_matrix_work(likelihood) + CALL * len(counts), "its likelihood")
    budget.spend(likelihood.specification.observation.work(counts), "its likelihood")


def spend_on_graph(likelihood: Likelihood, budget: Budget) -> None:
    """Count the work of linking the covariance graph."""
    budget.spend(_CALLS_TO_LINK * CALL * _graph_steps(likelihood), "its likelihood")


def _standard_errors(stored: Results) -> Any:
    return np.sqrt(np.abs(np.nan_to_num(np.diag(stored.cov_params))))


def _graph_steps(likelihood: Likelihood) -> int:
    """Count the steps of the covariance graph, roughly."""
    kernel = likelihood.design.kernel
    columns = sum(len(leaf.columns) for leaf in kernel.leaves()) if kernel else 0
    return _LEAST_STEPS + len(likelihood.space.parameters) + columns


def _matrix_work(likelihood: Likelihood) -> float:
    """Count the work of filling every subject's matrix from the graph, and of factorising it."""
    counts = likelihood.design.rows.counts
    entries = np.array([likelihood.solver.entries(n) for n in counts.tolist()], dtype=float)
    products = entries @ (entries / counts)  # n³ for a dense matrix
    return entries.sum() * _graph_steps(likelihood) + products / _PRODUCTS_A_CELL
