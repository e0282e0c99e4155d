"""A maximum of the likelihood, with the laws of its estimates.

`Solution` serves exact readings, and `IntegratedSolution` outlying or censored ones. `_kind` is the
one place that chooses between them.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.errors import ConvergenceWarning, DataError, check_choice, check_count, warn
from hpfr_pm.likelihood.integrated import Expectations, IntegratedLikelihood
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.likelihood.parameter_space import Draws
from hpfr_pm.likelihood.plan import BACKENDS
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.mle import fitting
from hpfr_pm.mle.climbing.adjusted import Adjusted, Adjustment
from hpfr_pm.mle.climbing.control import MAX_ITER, TOLERANCE, Control
from hpfr_pm.mle.climbing.integrated import IntegratedObjective
from hpfr_pm.mle.climbing.transform import Transform
from hpfr_pm.mle.derivatives import expected_information, own_information, quadratic
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.mle.identifiability import Ridges, no_ridges
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.restricted import Restriction, criterion
from hpfr_pm.mle.search.guesses import first_guesses
from hpfr_pm.mle.smoothing import penalised
from hpfr_pm.mle.uncertainty.asymptotic import Uncertainty
from hpfr_pm.mle.uncertainty.bootstrap import BootstrapLaw
from hpfr_pm.mle.uncertainty.kenward_roger import KenwardRoger, refuse_kenward_roger
from hpfr_pm.mle.uncertainty.mean_law import MeanLaw, ModelLaw
from hpfr_pm.mle.uncertainty.profile import with_profiled_correlations
from hpfr_pm.mle.uncertainty.sandwich import Sandwich
from hpfr_pm.progress import Progress
from hpfr_pm.solution.base import PointEstimate, Solved
from hpfr_pm.symbolic import Array

METHODS = ("ml", "reml")
#: The choices of `information` that give the mean new errors, and invert no other matrix.
_OF_MEAN_ONLY = ("robust", "kenward-roger")
#: The default limit on the paper's own iterations, which converge only linearly.
_MAX_ITER_UNACCELERATED = 5000
#: A random effect that is added to a fitted model starts at this share of its usual first guess.
_NEW_EFFECT_SHARE = 0.1
#: With this many subjects, no few of them move the maximum further than one Newton step reaches.
_ENOUGH_FOR_ONE_STEP = 60


class Results(NamedTuple):
    """The estimates in the data's units, as a fit reports them."""

    params: pd.Series
    cov_params: pd.DataFrame
    at_boundary: list[str]


@contextmanager
def _numerical_work() -> Iterator[None]:
    """Use one thread, and stay quiet about overflow at trial points, which are then rejected."""
    with single_threaded_blas(), np.errstate(all="ignore"):
        yield


@dataclass(frozen=True, eq=False)
class Solution(Solved):
    """A maximum. `stored` holds a file's results, where a rebuild no longer gives them."""

    intervals = ("bootstrap", "plugin", "normal")
    estimate: Estimate
    backend: str = "numpy"
    method: str = "ml"
    stored: Results | None = None

    # The likelihood

    @staticmethod
    def maximise(
        problem: Problem, control: Control, method: str, accelerate: bool, near: Estimate | None
    ) -> fitting.Outcome:
        """Fit this kind of model."""
        return fitting.fit_exact(problem, control, method, accelerate, near)

    @staticmethod
    def loglik_at(likelihood: Likelihood, working: Array) -> float:
        """Return the marginal log-likelihood at a working vector."""
        problem = Problem.build(likelihood.space, likelihood.solver, "numpy")
        return problem.at(*likelihood.space.split(working), 0).objective

    @property
    def algorithm(self) -> str:
        """The name of the optimiser that finds such a maximum."""
        return "ECME"

    def problem(self) -> Problem:
        """Return the function that was maximised, with every reading taken as exact."""
        problem = Problem.build(self.space, self.solver, self.backend)
        return penalised(problem, self.estimate.strengths)

    def objective(self, adjustments: Sequence[Adjustment] = ()) -> Adjusted | IntegratedObjective:
        """Return the function that was maximised, plus any further terms."""
        if self.method == "reml":
            adjustments = [Restriction(), *adjustments]
        return Adjusted(self.problem(), adjustments)

    def recomputed(self) -> tuple[float, Array]:
        """Work out afresh the log-likelihood that this fit reports, and the distances."""
        problem = Problem.build(self.space, self.solver, "numpy")
        parts = self.space.split(self.estimate.working)
        if self.method == "ml":
            state = problem.at(*parts, 0)
            return state.objective, state.distance
        problem = penalised(problem, self.estimate.strengths)
        state = problem.at(*parts, 0)
        return criterion(problem, state), state.distance

    # The estimates

    @cached_property
    def results(self) -> Results:
        """The estimates, their covariance, and the names of those at a boundary."""
        if self.stored is not None:
            return self.stored
        law = self.uncertainty
        index = pd.Index(self.space.names)
        return Results(
            pd.Series(law.natural, index, name="estimate"),
            pd.DataFrame(law.in_natural_units(law.covariance), index.view(), index.view()),
            index[law.at_boundary].tolist(),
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

    @cached_property
    def ridges(self) -> Ridges:
        """The parameters that this design cannot tell apart."""
        if self.stored is not None:
            return no_ridges(self.space)
        with _numerical_work():
            return fitting.ridges_of(self.space, self.solver, self.estimate)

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
        return -2 * float(self.estimate.loglik) + self.df * float(np.log(self.design.n_rows))

    # Their uncertainty

    @cached_property
    def uncertainty(self) -> Uncertainty:
        """The asymptotic law of the estimate."""
        return Uncertainty(self.space, self.estimate, self.ridges.members)

    def is_own(self, information: str | None) -> bool:
        """Check a user's `information`, and tell whether it is this fit's own."""
        check_choice("information", information, (None, "observed", "expected", *_OF_MEAN_ONLY))
        if information == "kenward-roger":
            refuse_kenward_roger(self.likelihood, self.method)
        if information in ("expected", "robust"):
            cure = 'Use information="observed".'
            self.space.observation.refuse(f"information={information!r}", cure)
        return information in (None, own_information(self.method, self.space.family))

    def uncertainty_by(self, information: str | None) -> Uncertainty:
        """Return the law under another information. Under REML, only β's block changes."""
        if self.is_own(information) or information in _OF_MEAN_ONLY:
            return self.uncertainty
        problem = self.problem()
        state = problem.at(*self.space.split(self.estimate.working), 2)
        if information == "expected":
            matrix = expected_information(problem, state)
        else:
            matrix = quadratic(problem, state).information
        if self.method == "reml":
            mean = self.space.blocks["mean"]
            of_mean = matrix[mean, mean]
            matrix = self.estimate.information.copy()
            matrix[mean, mean] = of_mean
        estimate = replace(self.estimate, information=matrix)
        return Uncertainty(self.space, estimate, self.ridges.members)

    def parameter_limits(self, level: float, information: str | None) -> Array:
        """Return each natural parameter's interval, (parameters, 2), inside its range."""
        limits = self.uncertainty_by(information).intervals(level)
        if not self.design.has_rows:
            return limits
        with _numerical_work():
            return with_profiled_correlations(limits, level, self.uncertainty, self.objective)

    def mean_law(self, information: str | None) -> MeanLaw:
        """Return the law of β: from an information matrix, robust, or Kenward and Roger's."""
        root = self.uncertainty_by(information).mean_root
        if information == "robust":
            return self._sandwich
        if information == "kenward-roger":
            return self._kenward_roger
        return ModelLaw(root, self.uncertainty, self.problem, self.method == "reml")

    @cached_property
    def _sandwich(self) -> Sandwich:
        return Sandwich(self.problem(), self.estimate)

    @cached_property
    def _kenward_roger(self) -> KenwardRoger:
        return KenwardRoger(self.likelihood, self.uncertainty)

    # Prediction

    def centre(self) -> Draws:
        return self.space.as_draws(self.estimate.working)

    @cached_property
    def bootstrap_law(self) -> BootstrapLaw:
        """The law from which the bootstrap draws the parameters."""
        with _numerical_work():
            return BootstrapLaw.of(self.uncertainty, self.objective().profile_height)

    def sample(self, rng: np.random.Generator, count: int, repeats: int) -> Draws:
        return self.bootstrap_law.sample(self.space, rng, count, repeats)

    def mean_error(self, mean: Array) -> Array:
        return np.linalg.norm(mean @ self.uncertainty.mean_root, axis=1)

    # Refits

    def refit(
        self, likelihood: Likelihood, progress: bool | None = False, *, near: bool = False
    ) -> "Solution":
        """Fit other rows or responses by this fit's method.

        `near` climbs from this maximum. That is much faster, but it may stay on a lower peak than
        the whole search would find. The whole search takes over if the climb fails.
        """
        same_parameters = (
            likelihood.space.names == self.space.names
            and likelihood.specification.basis == self.design.specification.basis
        )
        start = self if near and same_parameters and self.estimate.converged else None
        return solve(likelihood, method=self.method, progress=progress, near=start)

    def without(self, left_out: Array) -> Solved:
        """Refit without the subjects that a mask marks, well enough for plug-in predictions."""
        return self.refit(self.likelihood.on_subjects(~left_out), near=True)

    def carried_to(self, problem: Problem) -> Estimate:
        """Return the estimate as a start for the same model on other rows, or for a like model.

        A parameter keeps its value if this model has one of its name. Any other starts where it
        changes Σ little: a random effect is small, and a slope of `scale` or a correlation is zero.
        """
        space = problem.space
        natural = self.space.natural(self.estimate.working)
        if space.names != self.space.names:
            known = dict(zip(self.space.names, natural, strict=True))
            own = self.estimate.working[self.space.blocks["observation"]]
            natural = space.natural(np.append(first_guesses(problem)[0], own))
            natural[space.random] *= _NEW_EFFECT_SHARE
            for option in space.slopes:
                natural[space.blocks[option]] = 0
            for index, name in enumerate(space.names[space.n_mean :], space.n_mean):
                natural[index] = known.get(name, natural[index])
        working = space.working(natural)
        lower, upper = np.array([(p.lower, p.upper) for p in space.parameters]).T
        working[space.n_mean :] = working[space.n_mean :].clip(lower, upper)
        return replace(self.estimate, working=working)


@dataclass(frozen=True, eq=False)
class IntegratedSolution(Solution):
    """A maximum where readings may be outlying or censored."""

    @staticmethod
    def maximise(
        problem: Problem, control: Control, method: str, accelerate: bool, near: Estimate | None
    ) -> fitting.Outcome:
        return fitting.fit_integrated(problem, control, near)

    @staticmethod
    def loglik_at(likelihood: Likelihood, working: Array) -> float:
        return float(IntegratedLikelihood(likelihood.space).evaluate(working, 0).logliks.sum())

    @property
    def algorithm(self) -> str:
        return IntegratedObjective.algorithm

    @cached_property
    def integrated(self) -> IntegratedLikelihood:
        """The likelihood, which sums over what each reading may hide."""
        return IntegratedLikelihood(self.space)

    def objective(self, adjustments: Sequence[Adjustment] = ()) -> IntegratedObjective:
        return IntegratedObjective(self.problem(), self.integrated, adjustments=adjustments)

    @cached_property
    def expectations(self) -> Expectations:
        """What the likelihood says of each row and subject."""
        with single_threaded_blas():
            return self.integrated.expectations(self.estimate.working)

    @property
    def shift(self) -> Array:
        return self.expectations.shift

    def recomputed(self) -> tuple[float, Array]:
        found = self.integrated.evaluate(self.estimate.working, 1)
        return float(found.logliks.sum()), found.distance

    def without(self, left_out: Array) -> Solved:
        # The last digits and the information are nine tenths of a whole refit's time.
        if not self.estimate.converged:
            return super().without(left_out)
        if len(left_out) >= _ENOUGH_FOR_ONE_STEP:
            return PointEstimate(self.likelihood, self._one_step_without(left_out))
        likelihood = self.likelihood.on_subjects(~left_out)
        with _numerical_work(), suppress(np.linalg.LinAlgError):
            problem = Problem.build(likelihood.space, likelihood.solver)
            near = self.carried_to(problem)
            return PointEstimate(likelihood, fitting.rough_maximum(problem, near))
        return super().without(left_out)

    @cached_property
    def _subject_scores(self) -> Array:
        with _numerical_work():
            return self.integrated.evaluate(self.estimate.working, 1).scores

    def _one_step_without(self, left_out: Array) -> Array:
        """Take one Newton step from the maximum, towards that of the other subjects.

        The whole score is zero, so theirs is minus that of the subjects left out. Their information
        is taken to be their share of the whole.
        """
        score = -self._subject_scores[left_out].sum(axis=0)
        move = self.uncertainty.covariance @ score / np.mean(~left_out)
        n_mean = self.space.n_mean
        working = self.estimate.working
        transform = Transform.of(self.space.parameters, working[n_mean:])
        # A variance of zero has no unit of its own, and stays where it is.
        at_zero = transform.unit == 0
        transform.unit[at_zero] = 1.0
        # A step of over one unit is not to be trusted.
        step = np.where(at_zero, 0, np.clip(move[n_mean:] / transform.unit, -1, 1))
        return np.concatenate([working[:n_mean] + move[:n_mean], transform.point(step)])


def _kind(likelihood: Likelihood) -> type[Solution]:
    return Solution if likelihood.space.observation.closed_form else IntegratedSolution


def solution_of(likelihood: Likelihood, found: Estimate, backend: str, method: str) -> Solution:
    """Return the kind of solution that a likelihood needs."""
    return _kind(likelihood)(likelihood, found, backend, method)


def solve(
    likelihood: Likelihood,
    *,
    method: str = "ml",
    accelerate: bool = True,
    max_iter: int | None = None,
    tol: float = TOLERANCE,
    backend: str = "auto",
    progress: bool | None = False,
    preface: str = "",
    near: Solution | None = None,
) -> Solution:
    """Maximise a likelihood, with `HPFR.fit`'s options. `preface` opens a warning of failure."""
    space = likelihood.space
    check_choice("method", method, METHODS)
    check_choice("backend", backend, BACKENDS)
    if max_iter is None:
        max_iter = MAX_ITER if accelerate else _MAX_ITER_UNACCELERATED
    check_stopping_rule(max_iter, tol)
    if method == "reml" or not accelerate:
        option = 'method="reml"' if method == "reml" else "accelerate=False"
        space.observation.refuse(option, f"Drop {option}.")
    space.refuse_too_many_parameters()

    with _numerical_work(), Progress(progress) as shown:

        def report(algorithm: str, loglik: float) -> None:
            shown.update(f"{algorithm}: log-likelihood {loglik:.3f}")

        problem = Problem.build(space, likelihood.solver, backend)
        control = Control(tol, max_iter, report)
        start = None if near is None else near.carried_to(problem)
        found, warning = _kind(likelihood).maximise(problem, control, method, accelerate, start)
        likelihood.solver.warn_of_low_rank(found.working[space.psi], space)
    if warning:
        warn(preface + warning, ConvergenceWarning)
    return solution_of(likelihood, found, problem.plan.backend, method)


def check_stopping_rule(max_iter: int, tol: float) -> None:
    """Check a user's `max_iter` and `tol`."""
    check_count("max_iter", max_iter)
    if not isinstance(tol, float | int) or not 0 < tol < np.inf:
        raise DataError(f"tol={tol!r} must be a positive number, such as 1e-7.")


def from_climb(
    likelihood: Likelihood, working: Array, path: Sequence[float], converged: bool, max_iter: int
) -> Solution:
    """Make a solution of a climb by another optimiser, whose log-likelihoods were `path`."""
    with _numerical_work():
        problem = Problem.build(likelihood.space, likelihood.solver)
        control = Control(TOLERANCE, max_iter)
        found, warning = fitting.from_climb(problem, control, working, path, converged)
    if warning:
        warn(warning, ConvergenceWarning)
    return solution_of(likelihood, found, problem.plan.backend, "ml")


def log_likelihood(likelihood: Likelihood, params: Any) -> float:
    """Return the marginal log-likelihood at parameters given by name."""
    return log_likelihood_at(likelihood, likelihood.space.working(likelihood.space.read(params)))


def log_likelihood_at(likelihood: Likelihood, working: Array) -> float:
    """Return the marginal log-likelihood at a working vector."""
    try:
        with single_threaded_blas():
            return _kind(likelihood).loglik_at(likelihood, working)
    except np.linalg.LinAlgError as error:
        raise DataError(f"{error} Raise noise.variance beside the other variances.") from error
