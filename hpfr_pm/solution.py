"""What fitting leaves behind: a maximum with its information, or draws from the posterior."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.errors import ConvergenceWarning, DataError, check_choice, check_count, warn
from hpfr_pm.likelihood.integrated import Expectations, IntegratedLikelihood
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.likelihood.parameter_space import Draws, ParameterSpace
from hpfr_pm.likelihood.solver import BACKENDS, Solver
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.mle import mixture_search
from hpfr_pm.mle.derivatives import expected_information, own_information, quadratic
from hpfr_pm.mle.estimate import Estimate, centre, estimate, restrict
from hpfr_pm.mle.identifiability import Ridges, find_ridges, no_ridges
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.restricted import criterion
from hpfr_pm.mle.search.search import Search
from hpfr_pm.mle.smoothing import penalised
from hpfr_pm.mle.uncertainty.asymptotic import Uncertainty
from hpfr_pm.mle.uncertainty.bootstrap import AsymptoticLaw
from hpfr_pm.mle.uncertainty.mean_law import MeanLaw, ModelLaw
from hpfr_pm.mle.uncertainty.sandwich import Sandwich
from hpfr_pm.progress import Progress
from hpfr_pm.symbolic import Array

#: The draws of the covariance parameters that a posterior predicts from. Each is a factorisation.
POSTERIOR_SETS = 1000
METHODS = ("ml", "reml")


class Results(NamedTuple):
    """The estimates in the data's units, as a fit reports them."""

    params: pd.Series
    cov_params: pd.DataFrame
    at_boundary: list[str]


@dataclass(frozen=True, eq=False)
class Solved:
    """A likelihood, and a law of its parameters from which to predict."""

    #: The ways to make an interval. The first one draws the parameters.
    intervals: ClassVar[tuple[str, ...]]
    likelihood: Likelihood

    @property
    def design(self) -> Design:
        """The table and its matrices."""
        return self.likelihood.design

    @property
    def space(self) -> ParameterSpace:
        """The parameters' names and ranges."""
        return self.likelihood.space

    @property
    def solver(self) -> Solver:
        """How Σ is factorised."""
        return self.likelihood.solver

    def centre(self) -> Draws:
        """Return the parameters over which a point prediction averages."""
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, count: int, repeats: int) -> Draws:
        """Draw `count` sets of parameters, each with one β or `repeats` of them."""
        raise NotImplementedError

    def mean_error(self, mean: Array) -> Array | None:
        """Return the standard error of A β where it is normal, and None where it must be drawn."""
        return None


@dataclass(frozen=True, eq=False)
class Solution(Solved):
    """A maximum. `stored` holds a file's results, where a rebuild no longer gives them."""

    intervals = ("bootstrap", "plugin", "normal")
    estimate: Estimate
    backend: str = "numpy"
    method: str = "ml"
    stored: Results | None = None

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The asymptotic law of the estimate."""
        return Uncertainty(self.space, self.estimate, self.ridges.members)

    @cached_property
    def ridges(self) -> Ridges:
        """The parameters that this design cannot tell apart. On a ridge, one is always held."""
        # A known inflation ties the noise to the outlying rows, which Σ alone does not show.
        tied = "noise.inflation" in self.space.fixed
        regular = self.estimate.identified or not self.estimate.held.any()
        if self.stored is not None or tied or regular:
            return no_ridges(self.space)
        with single_threaded_blas(), np.errstate(all="ignore"):
            return find_ridges(self.space, self.solver)

    def is_own(self, information: str | None) -> bool:
        """Check a user's `information`, and tell whether it is this fit's own."""
        check_choice("information", information, (None, "observed", "expected", "robust"))
        if information in ("expected", "robust"):
            cure = 'Use information="observed".'
            self.design.specification.refuse_mixture(f"information={information!r}", cure)
        return information in (None, own_information(self.method, self.space.family))

    def uncertainty_by(self, information: str | None) -> Uncertainty:
        """Return the law under another information. Under REML, that is only β's."""
        if self.is_own(information) or information == "robust":
            return self.uncertainty
        problem, mean = self.problem(), slice(self.space.n_mean)
        state = problem.at(*self.space.split(self.estimate.working), 2)
        if information == "expected":
            matrix = expected_information(problem, state)
        else:
            matrix = quadratic(problem, state).information
        if self.method == "reml":
            block, matrix = matrix[mean, mean], self.estimate.information.copy()
            matrix[mean, mean] = block
        estimate = replace(self.estimate, information=matrix)
        return Uncertainty(self.space, estimate, self.ridges.members)

    def mean_law(self, information: str | None) -> MeanLaw:
        """Return the law of β: from an information matrix, or robust."""
        root = self.uncertainty_by(information).mean_root
        if information == "robust":
            return self._sandwich
        return ModelLaw(root, self.uncertainty, self.problem, self.method == "reml")

    @cached_property
    def _sandwich(self) -> Sandwich:
        return Sandwich(self.problem(), self.estimate)

    @cached_property
    def results(self) -> Results:
        """The estimates, their covariance, and the names of those at a boundary."""
        if self.stored is not None:
            return self.stored
        law, names = self.uncertainty, self.space.names
        index = pd.Index(names)
        return Results(
            pd.Series(law.natural, index, name="estimate"),
            pd.DataFrame(law.in_natural_units(law.covariance), index.view(), index.view()),
            [name for name, marked in zip(names, law.at_boundary, strict=True) if marked],
        )

    @property
    def se(self) -> pd.Series:
        """The estimates' standard errors."""
        params, covariance, _ = self.results
        return pd.Series(np.sqrt(np.abs(covariance.to_numpy().diagonal())), params.index, name="se")

    @property
    def psi(self) -> Array:
        """The working values of Σ's parameters."""
        return self.estimate.working[self.space.psi]

    @property
    def shape(self) -> list[Any]:
        """The working values of the family's free shapes."""
        return list(self.estimate.working[self.space.shape])

    @property
    def shift(self) -> Array | float:
        """What takes each of `design.rows` to its expected value as an ordinary, exact reading."""
        return 0.0

    @property
    def df(self) -> float:
        """The number of identified parameters; penalised curves count by their effective number."""
        return float(self.estimate.freedom.sum() + len(self.space.parameters) - self.ridges.size)

    @property
    def aic(self) -> float:
        """Akaike's criterion."""
        return -2 * float(self.estimate.loglik) + 2 * self.df

    @property
    def bic(self) -> float:
        """Schwarz's criterion, which counts rows."""
        return -2 * float(self.estimate.loglik) + self.df * float(np.log(len(self.design.data)))

    def problem(self) -> Problem:
        """Return the function that was maximised; for a mixture, that of ordinary subjects."""
        problem = Problem.build(self.space, self.solver, self.backend)
        return penalised(problem, self.estimate.strengths)

    def recomputed(self) -> tuple[float, Array]:
        """Work out afresh the log-likelihood that this fit reports, and the distances."""
        problem = Problem.build(self.space, self.solver, "numpy")
        if reml := self.method == "reml":
            problem = penalised(problem, self.estimate.strengths)
        state = problem.at(*self.space.split(self.estimate.working), 0)
        return criterion(problem, state) if reml else state.objective, state.distance

    def refit(
        self, likelihood: Likelihood, progress: bool | None = False, *, near: bool = False
    ) -> "Solution":
        """Fit other rows or responses by this fit's method.

        `near` climbs from this maximum: much faster, but it may stay on a lower peak than the
        whole search would find. That search takes over if the climb fails.
        """
        usable = near and self.estimate.converged and likelihood.space.names == self.space.names
        usable = usable and likelihood.specification.basis == self.design.specification.basis
        return solve(
            likelihood, method=self.method, progress=progress, near=self if usable else None
        )

    def sketch(self, likelihood: Likelihood) -> Solved:
        """Refit some of this fit's own subjects, well enough for plug-in predictions."""
        return self.refit(likelihood, near=True)

    def carried_to(self, space: ParameterSpace) -> Estimate:
        """Return the estimate as a start for the same model on other rows."""
        working = space.working(self.space.natural(self.estimate.working))
        lower, upper = np.array([(p.lower, p.upper) for p in space.parameters]).T
        working[space.n_mean :] = working[space.n_mean :].clip(lower, upper)
        return replace(self.estimate, working=working)

    def centre(self) -> Draws:
        return self.space.as_draws(self.estimate.working)

    @cached_property
    def _law(self) -> AsymptoticLaw:
        with np.errstate(all="ignore"):
            return AsymptoticLaw(self.problem(), self.uncertainty, self.method == "reml")

    def sample(self, rng: np.random.Generator, count: int, repeats: int) -> Draws:
        return self._law.sample(rng, count, repeats)

    def mean_error(self, mean: Array) -> Array:
        return np.linalg.norm(mean @ self.uncertainty.mean_root, axis=1)


@dataclass(frozen=True, eq=False)
class MixtureSolution(Solution):
    """A maximum where readings may be outlying or censored."""

    @cached_property
    def mixture(self) -> IntegratedLikelihood:
        """The likelihood."""
        return IntegratedLikelihood(self.space)

    @cached_property
    def expectations(self) -> Expectations:
        """What it says of each row and subject."""
        with single_threaded_blas():
            return self.mixture.expectations(self.estimate.working)

    @property
    def shift(self) -> Array:
        return self.expectations.shift

    def recomputed(self) -> tuple[float, Array]:
        found = self.mixture.evaluate(self.estimate.working, 1)
        return float(found.logliks.sum()), found.distance

    def sketch(self, likelihood: Likelihood) -> Solved:
        # The last digits and the information are nine tenths of a refit's time.
        if self.estimate.converged:
            with single_threaded_blas(), np.errstate(all="ignore"), suppress(np.linalg.LinAlgError):
                problem = Problem.build(likelihood.space, likelihood.solver)
                near = self.carried_to(likelihood.space)
                return Point(likelihood, mixture_search.sketch(problem, near))
        return super().sketch(likelihood)

    @cached_property
    def _law(self) -> AsymptoticLaw:
        with np.errstate(all="ignore"):
            return mixture_search.MixtureLaw(self.problem(), self.uncertainty)


@dataclass(frozen=True, eq=False)
class Point(Solved):
    """One working vector, with no law around it."""

    intervals = ("plugin",)
    working: Array

    def centre(self) -> Draws:
        return self.space.as_draws(self.working)


@dataclass(frozen=True, eq=False)
class PosteriorDraws(Solved):
    """Draws from the posterior."""

    intervals = ("posterior",)
    working: Array  # (chains × draws, parameters)
    places: dict[str, tuple[str, int]]  # each parameter's variable, and its flat index there
    priors: dict[str, Any]  # those that the user replaced

    def chains(self, idata: Any) -> dict[str, Array]:
        """Return each parameter's draws, (chains, draws): those of a fit, then any penalties."""
        found = {}
        for name in dict.fromkeys([*self.space.names, *self.places]):
            variable, index = self.places[name]
            values = idata.posterior[variable].to_numpy()
            found[name] = values.reshape(*values.shape[:2], -1)[:, :, index]
        return found

    def centre(self) -> Draws:
        total, mean = len(self.working), slice(self.space.n_mean)
        working = self.working[np.linspace(0, total - 1, min(total, POSTERIOR_SETS)).astype(int)]
        # Predictions are linear in β, so giving it the mean of all draws undoes its thinning.
        working[:, mean] += self.working[:, mean].mean(axis=0) - working[:, mean].mean(axis=0)
        return self.space.as_draws(working)

    def sample(self, rng: np.random.Generator, count: int, repeats: int) -> Draws:
        chosen = np.resize(rng.permutation(len(self.working)), count)
        return self.space.as_draws(self.working[chosen])


def solution_of(likelihood: Likelihood, found: Estimate, backend: str, method: str) -> Solution:
    """Return the kind of solution that a likelihood needs."""
    kind = MixtureSolution if likelihood.specification.is_mixture else Solution
    return kind(likelihood, found, backend, method)


def solve(
    likelihood: Likelihood,
    *,
    method: str = "ml",
    accelerate: bool = True,
    max_iter: int | None = None,
    tol: float = 1e-7,
    backend: str = "auto",
    progress: bool | None = False,
    preface: str = "",
    near: Solution | None = None,
) -> Solution:
    """Maximise a likelihood, with `HPFR.fit`'s options. `preface` opens a warning of failure."""
    check_choice("method", method, METHODS)
    check_choice("backend", backend, BACKENDS)
    max_iter = (200 if accelerate else 5000) if max_iter is None else max_iter
    check_count("max_iter", max_iter)
    if not isinstance(tol, float | int) or not 0 < tol < np.inf:
        raise DataError(f"tol={tol!r} must be a positive number, such as 1e-7.")
    if method == "reml" or not accelerate:
        option = 'method="reml"' if method == "reml" else "accelerate=False"
        likelihood.specification.refuse_mixture(option, f"Drop {option}.")
    space, solver = likelihood.space, likelihood.solver
    with single_threaded_blas(), Progress(progress) as shown, np.errstate(all="ignore"):
        problem = Problem.build(space, solver, backend)

        def report(stage: str, loglik: float) -> None:
            shown.update(f"{stage}: log-likelihood {loglik:.3f}")

        search = Search(tol, max_iter, report)
        start = None if near is None else near.carried_to(space)
        if likelihood.specification.is_mixture:
            found, trouble = mixture_search.estimate(problem, search, start)
        else:
            found, trouble = estimate(problem, search, accelerate, start)
        if method == "reml":
            found, trouble = restrict(problem, search, found, thorough=near is None)
        solution = solution_of(likelihood, found, problem.plan.backend, method)
        if found.converged and not likelihood.specification.is_mixture and solution.ridges.size:
            found = centre(problem, search, found, solution.ridges, method == "reml")
            solution = replace(solution, estimate=found)
        solver.warn_of_low_rank(found.working[space.psi], space)
    if trouble:
        warn(preface + trouble, ConvergenceWarning)
    return solution


def sampler_inputs(likelihood: Likelihood) -> tuple[ParameterSpace, Solver, Callable[[], Estimate]]:
    """Return what PyMC's model is built from. Its fit is only a start: priors may mend a miss."""
    preface = "Sampling starts from a fit that failed, so chains may be slow or stuck. "
    return likelihood.space, likelihood.solver, lambda: solve(likelihood, preface=preface).estimate


def log_likelihood(likelihood: Likelihood, params: Any) -> float:
    """Return the marginal log-likelihood at parameters given by name."""
    space = likelihood.space
    parts = space.split(working := space.working(space.read(params)))
    try:
        with single_threaded_blas():
            if likelihood.specification.is_mixture:
                return float(IntegratedLikelihood(space).evaluate(working, 0).logliks.sum())
            return Problem.build(space, likelihood.solver, "numpy").at(*parts, 0).objective
    except np.linalg.LinAlgError as error:
        raise DataError(f"{error} Raise noise.variance beside the other variances.") from error
