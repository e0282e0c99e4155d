"""The likelihood-ratio test of nested fits."""

from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy import special

from hpfr_pm import parallel, simulate
from hpfr_pm.errors import ConvergenceWarning, DataError, check_choice, check_count, warn
from hpfr_pm.fit import Fit
from hpfr_pm.seeds import Seed, entropy
from hpfr_pm.selection.candidates import check_same_criterion, check_same_rows, common_order
from hpfr_pm.selection.nesting import locate
from hpfr_pm.solution import Solution
from hpfr_pm.symbolic import Array

#: A statistic this close to zero is zero, give or take the optimiser's tolerance.
_ZERO = 1e-4
#: A limit such as ν = ∞ is only approached, so a larger fit may fall this far short.
_SHORT = 0.05


@dataclass(frozen=True, eq=False)
class LikelihoodRatioTest:
    """The result of `likelihood_ratio_test`.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood.
    df : float
        The number of parameters added; for penalised curves, the effective number.
    p_value : float
        The chance of a statistic this large under the smaller model.
    method : {"chi-square", "chi-bar-square", "bootstrap"}
        The law used: χ² on df; an equal mixture of χ² on df − 1 and on df; or simulation.
    simulated : ndarray
        The bootstrap's statistics. It is empty for the other methods.
    """

    statistic: float
    df: float
    p_value: float
    method: str
    simulated: Array = field(default_factory=lambda: np.empty(0))

    def __repr__(self) -> str:
        law = f"{len(self.simulated)} simulations" if len(self.simulated) else self.method
        return (
            f"Likelihood ratio {self.statistic:.3f} on {self.df:.4g} df: "
            f"p = {self.p_value:.3g}, by {law}"
        )


def likelihood_ratio_test(
    smaller: Fit,
    larger: Fit,
    *,
    method: str = "auto",
    n_simulations: int = 199,
    seed: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> LikelihoodRatioTest:
    """Test a fit against a larger one of the same rows, in which it is nested.

    Parameters
    ----------
    smaller, larger : Fit
        Models that are not nested are refused, with the reason. REML fits must both be so, and
        have the same mean.
    method : {"auto", "bootstrap"}
        "auto" takes χ² where no parameter is on a bound, and a mixture of two χ² laws where one
        is: one more random effect, or Student-t against normal. Otherwise, as for a kernel, the
        contaminated family or penalised curves, it takes the parametric bootstrap. Ask for that
        with few subjects too.
    n_simulations : int
        The bootstrap's data sets, each fitted twice. The least p-value is 1 / (n_simulations + 1).
    seed : int or numpy.random.Generator, optional
        Makes the bootstrap repeatable.
    n_jobs, progress
        As in `compare`.

    Returns
    -------
    LikelihoodRatioTest
    """
    if not (isinstance(smaller, Fit) and isinstance(larger, Fit)):
        raise DataError("likelihood_ratio_test takes two fits. Call .fit() on each model.")
    check_choice("method", method, ("auto", "bootstrap"))
    check_count("n_simulations", n_simulations)
    check_same_rows({"smaller": smaller, "larger": larger}, same_layout=True)
    check_same_criterion({"smaller": smaller, "larger": larger})
    nesting = locate(smaller.model, larger.model)
    df = larger.df - smaller.df
    penalised = any(len(fit.solution.estimate.strengths) for fit in (smaller, larger))
    if df == 0 or (df < 0 and not penalised):
        raise DataError("The larger model has no more parameters, so there is nothing to test.")
    statistic = 2 * (larger.loglik - smaller.loglik)
    if not (smaller.converged and larger.converged):
        warn("A fit did not converge, so this test may be wrong.", ConvergenceWarning)
    elif statistic < -_SHORT and not penalised:
        warn(
            f"The larger fit is less likely than the smaller, by {-statistic / 2:.3g}, so it "
            "missed its maximum and this test may be wrong. Try a simpler covariance.",
            ConvergenceWarning,
        )
    # The larger of two penalised fits need not be the more likely.
    least = -np.inf if penalised else 0.0
    statistic = max(statistic, least)
    # A covariance parameter already on a bound changes the law of a test of another.
    tests_covariance = smaller.solution.space.form != larger.solution.space.form
    on_bound = any(not name.startswith("family.") for name in smaller.at_boundary)
    irregular = nesting.irregular or nesting.bounds > 1 or (tests_covariance and on_bound)
    if method == "bootstrap" or irregular:
        simulated = _bootstrap(smaller, larger, n_simulations, entropy(seed), n_jobs, progress)
        simulated = np.maximum(simulated, least)
        p_value = (1 + int(np.sum(simulated >= statistic - _ZERO))) / (1 + len(simulated))
        return LikelihoodRatioTest(statistic, df, p_value, "bootstrap", simulated)
    p_value = float(special.chdtrc(df, statistic))
    if not nesting.bounds:
        return LikelihoodRatioTest(statistic, df, p_value, "chi-square")
    if statistic < _ZERO:
        return LikelihoodRatioTest(statistic, df, 1.0, "chi-bar-square")
    fewer = float(special.chdtrc(df - 1, statistic)) if df > 1 else 0.0
    return LikelihoodRatioTest(statistic, df, (p_value + fewer) / 2, "chi-bar-square")


def _bootstrap(
    smaller: Fit, larger: Fit, count: int, seed: int, n_jobs: int | None, progress: bool | None
) -> Array:
    """Return the statistics of data sets that are simulated from the smaller fit."""
    if smaller.solution.design.rows.side.any():
        raise DataError(
            "This test needs simulation, which does not work with censored=: the limits of the "
            "exact rows are not known. Compare the fits by hp.compare or hp.cross_validate."
        )
    # The two tables may hold the same rows in different orders.
    small = smaller.solution.design
    large = larger.solution.design
    order = np.empty(len(large.data), int)
    order[large.rows.position[common_order(large)]] = small.rows.position[common_order(small)]
    job = partial(_simulated_statistic, smaller, larger.solution, order, seed)
    outcomes = parallel.in_order(
        job, range(count), n_jobs=n_jobs, progress=progress, label="simulating"
    )
    parallel.report(outcomes, [f"simulation {index}" for index in range(count)])
    return np.array([outcome.value for outcome in outcomes if outcome.error is None])


def _simulated_statistic(
    smaller: Fit, larger: Solution, order: Array, seed: int, index: int
) -> float:
    rng = np.random.default_rng([seed, index])
    y = simulate.responses(smaller, seed=rng)["response"].to_numpy()
    null = smaller.solution.refit(smaller.solution.likelihood.with_responses(y))
    alternative = larger.refit(larger.likelihood.with_responses(y[order]))
    return 2 * (alternative.estimate.loglik - null.estimate.loglik)
