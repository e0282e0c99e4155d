"""Accelerated ECME: the default way to climb the log-likelihood.

An iteration factorises Σ once. On that factorisation it runs the E-step, the β step and the step
in Σ's scale and the family's shapes, all from `steps.py`. Then one Newton step moves ψ, allowing
for how β and the shapes will follow. That step uses the average information while this converges
fast, and the observed information after.

A run's *height* is its objective. A step's *gain* is the rise that the quadratic model predicts for
it, and a run's gain is that of its full step. A model is `exact` if it has the observed
information. It is `stale` if β or the scale has moved much since Σ was factorised, and a run does
not finish on such a model.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy.linalg import lapack

from hpfr_pm.mle.climbing.newton import (
    RADIUS,
    WHOLE_MEAN_ATTEMPTS,
    QuadraticModel,
    Step,
    line_search,
)
from hpfr_pm.mle.climbing.run import FinalValues, Run
from hpfr_pm.mle.climbing.steps import SETTLED, settle, solve_positive
from hpfr_pm.mle.climbing.transform import Transform
from hpfr_pm.mle.derivatives import quadratic
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.symbolic import Array

#: A run that has less than this to gain is within a standard error of the top. There the observed
#: information is worth its cost.
_NEAR_GAIN = 0.5
#: It is also worth its cost once no parameter moves further than this in transformed coordinates.
_NEAR_STEP = 0.25
#: An iteration near the top commonly divides the gain by this number.
_USUAL_CUT = 300
#: The β and shape steps cycle until they gain less than the Newton step's gain over this number.
_SETTLING_CUT = 20
#: Below this gain, the speed at which the average information converges is judged.
_SLOW_GAIN = 0.1
#: It is too slow if an iteration divides the gain by less than this number.
_SLOW_CUT = 8
#: On a large problem they cycle for longer, since they cost little beside a factorisation.
_LARGE_SETTLING_CUT = 300
#: A step that earns this share of its gain shows that β and the shapes moved as they should.
_AS_PROMISED = (0.75, 1.15)
#: The score of ψ is stale once β has moved this far since Σ was factorised, in squared standard
#: errors.
_STALE_BETA = 1e-4
#: It is also stale once Σ has been rescaled by this share.
_STALE_SCALE = 0.1


@dataclass(frozen=True)
class ECME:
    """The log-likelihood of exact readings, less any penalty, as an `Objective`."""

    problem: Problem
    algorithm = "ECME"

    def at(self, working: Array) -> State:
        order = 1 if self.problem.is_large else 2
        return settle(self.problem, self.problem.at(*self.problem.split(working), order))

    def begin(self, state: State, path: tuple[float, ...] = ()) -> Run[State]:
        return Run.at(state, quadratic_model(self.problem, state), (*path, state.objective))

    def iterate(self, run: Run[State], tolerance: float) -> Run[State]:
        order = 2 if self._needs_observed_information(run, tolerance) else 1

        def attempt(step: Step, failures: int) -> Run[State] | None:
            state = self._take(run, step, failures, order)
            return self.begin(state, run.path) if state.objective > run.height else None

        # If an approximate model fails twice, it is quicker to replace it than to go on with it.
        trusted = run.model.exact and not run.model.stale
        limit = {} if trusted else {"attempts": WHOLE_MEAN_ATTEMPTS}
        found = line_search(run.propose, attempt, tolerance / 10, radius=run.radius, **limit)
        if found is None:
            return replace(run, stuck=True) if trusted else self._with_exact_model(run)

        after, step, radius = found
        # As in a trust region, the radius shrinks after a disappointing step, and else grows.
        disappointing = after.height - run.height < step.gain / 4
        radius = radius / 2 if disappointing else min(3 * radius, RADIUS)
        slow = run.gain < _SLOW_GAIN and after.gain > run.gain / _SLOW_CUT
        return replace(after, radius=radius, slow=run.slow or slow)

    def final_values(self, run: Run[State]) -> FinalValues:
        problem = self.problem
        state = run.state
        transform = run.transform
        if not run.model.exact:
            state = problem.at(state.beta, state.psi, state.shape, 2)
            transform = Transform.around(problem, state)
        assert state.summaries.curvature is not None
        score, information, least_squares, _ = quadratic(problem, state)
        return FinalValues(
            loglik=run.state.objective + problem.penalty_at(state.beta),
            path=run.path,
            distance=run.state.distance,
            transform=transform,
            score=score,
            information=information,
            mean_information=least_squares,
            fisher=state.summaries.curvature.fisher,
        )

    def _needs_observed_information(self, run: Run[State], tolerance: float) -> bool:
        # The last factorisation must give it in any case, for the standard errors.
        if run.slow or run.gain < _USUAL_CUT * tolerance:
            return True
        if self.problem.is_large:
            return False
        return run.gain < _NEAR_GAIN or np.abs(run.step.x).max() < _NEAR_STEP

    def _take(self, run: Run[State], step: Step, failures: int, order: int) -> State:
        """Factorise Σ where a step leads, and let β and the shapes settle there.

        After a few `failures` of the line search, β's own step is shortened too.
        """
        problem = self.problem
        beta = run.state.beta + run.model.beta_move(step.x, failures)
        working = np.concatenate([beta, run.transform.point(step.x)])
        state = problem.at(*problem.split(working), order)
        earned = (state.objective - run.height) / step.gain
        if step.gain <= SETTLED and _AS_PROMISED[0] < earned < _AS_PROMISED[1]:
            return state
        cut = _LARGE_SETTLING_CUT if problem.is_large else _SETTLING_CUT
        return settle(problem, state, step.gain / cut)

    def _with_exact_model(self, run: Run[State]) -> Run[State]:
        """Stay where the run is, and factorise again for the observed information."""
        state = run.state
        try:
            fresh = self.problem.at(state.beta, state.psi, state.shape, 2)
            again = self.begin(replace(fresh, objective=state.objective), run.path[:-1])
        except np.linalg.LinAlgError:
            return replace(run, stuck=True)
        return replace(again, slow=True)


def quadratic_model(problem: Problem, state: State) -> QuadraticModel:
    """Expand the objective around a state that holds derivatives, and profile β out."""
    # `least_squares` is β's information with the subjects' weights held, so it is never indefinite.
    score, information, least_squares, exact = quadratic(problem, state)
    space = problem.space
    mean = slice(len(state.beta))
    rest = slice(len(state.beta), None)
    if space.form.full and not exact:
        entries = state.psi[space.form.effects]
        block = slice(mean.stop + space.form.effects.start, mean.stop + space.form.effects.stop)
        information[block, block] += _factor_information(problem, entries, score[block])

    # One solve gives both I_ββ⁻¹ s_β, in the first column, and I_ββ⁻¹ I_βθ.
    right = np.concatenate([score[mean, None], information[mean, rest]], axis=1)
    solved = solve_positive(information[mean, mean], right)
    if solved is None:
        solved = np.linalg.lstsq(least_squares, right)[0]
    explained = right.T @ solved

    transform = Transform.around(problem, state)
    is_observed = np.array([exact] * len(state.psi) + [True] * len(state.shape))
    profile_score, profile_information = transform.pull(
        score[rest] - explained[1:, 0], information[rest, rest] - explained[1:, 1:], is_observed
    )
    if not math.isfinite(profile_score.sum() + profile_information.sum()):
        raise np.linalg.LinAlgError("The score is not finite.")

    # `shift` and `scale` say how far β has moved, and Σ has grown, since Σ was factorised.
    beta_moved = state.shift @ least_squares @ state.shift
    return QuadraticModel(
        transform=transform,
        score=profile_score,
        information=profile_information,
        beta_step=solved[:, 0],
        beta_gain=float(explained[0, 0] / 2),
        beta_slope=solved[:, 1:],
        working_score=score[rest],
        kind="observed" if exact else "average",
        stale=bool(beta_moved > _STALE_BETA or abs(state.scale - 1) > _STALE_SCALE),
    )


def _factor_information(problem: Problem, entries: Array, score: Array) -> Array:
    """Return the information that comes from the random effects' covariance being B = LL′.

    The average information treats Σ as linear in its parameters, and so lacks this term. Near a
    correlation of ±1 it is nearly all the information that L's last pivot has. If a pivot is
    exactly zero, the term is left out. The observed information, on which a run ends, always has
    it.

    Let S be twice the score in B. The score in L is then the lower triangle of SL. L′ times that
    has the same lower triangle as the symmetric L′SL, which gives S. The second derivative in L_ij
    and L_kl gains S_ik where j = l. Only the concave part of S is kept, so that the information
    stays positive definite.
    """
    form = problem.space.form
    rows, columns = np.array(form.entries).T
    factor = np.zeros((form.n_random, form.n_random))
    factor[rows, columns] = entries
    factor_score = np.zeros(factor.shape)
    factor_score[rows, columns] = score
    inverse, singular = lapack.dtrtri(factor, lower=1)
    if singular:
        return np.zeros((len(rows), len(rows)))
    lower = np.tril(factor.T @ factor_score)  # the lower triangle of the symmetric L′SL
    values, axes, _ = lapack.dsyev(inverse.T @ (lower + np.tril(lower, -1).T) @ inverse)
    concave = (axes * np.maximum(-values, 0)) @ axes.T
    return concave[rows[:, None], rows] * (columns[:, None] == columns)
