"""Accelerated ECME from one start.

An iteration factorises Σ once. On that factorisation it runs the E-step, the β step and the
(scale, shape) step. Then one Newton step moves ψ, allowing for how β and the shapes will follow,
and is shortened until the objective rises. It uses the average information while that converges
fast, and the observed information after.
"""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hpfr_pm.mle.climbing.steps import SETTLED, settle, solve_positive
from hpfr_pm.mle.climbing.transform import Transform, newton_step
from hpfr_pm.mle.derivatives import quadratic
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.symbolic import Array

#: The longest step along a principal direction: a factor of e² in a variance or a length.
_RADIUS = 2.0
_FAR = 0.9 * _RADIUS
#: Within this gain, a standard error from the top, or this step, the observed information pays.
_NEAR_GAIN, _NEAR_STEP = 0.5, 0.25
#: Where no step raises the objective, a predicted gain below this is put down to rounding.
_ROUNDING = 1e-3
#: An iteration commonly cuts the gain by this factor, so the one that starts there is the last.
_LAST = 300
#: Under this gain, a cut of less than this factor shows that the average information is too slow.
_CRAWLING_GAIN, _CRAWLING_CUT = 0.1, 8
#: A squared move of β in standard errors, or a change of scale, past which ψ's score is stale.
_STALE_BETA, _STALE_SCALE = 1e-4, 0.1
#: A step is cut to a third this often, after which it is lost in rounding.
_ATTEMPTS = 25


class ProfileQuadratic(NamedTuple):
    """The quadratic model around a state, in transformed coordinates, with β profiled out."""

    transform: Transform
    score: Array
    information: Array
    beta_move: Array  # β's best move is column 0, less the other columns times ψ's move
    beta_gain: float
    exact: bool
    stale: bool  # β has moved too far since the factorisation for the score to be trusted

    def step(self, radius: float) -> tuple[Array, float]:
        """Return a step and its predicted gain."""
        x, gain = newton_step(self.score, self.information, *self.transform.box, radius, self.exact)
        if not self.exact and (longest := np.abs(x).max()) > 0:
            # Σ is linear in a variance, so a step of x is right at 1 + x, where eˣ overshoots.
            low, high = self.transform.box
            x = np.where((x > low) & (x < high), x * (np.log1p(longest) / longest), x)
        return x, gain + self.beta_gain


def _factor_curvature(problem: Problem, entries: Array, score: Array) -> Array:
    """Return the information that comes from squaring the Cholesky factor, B = LL′.

    The average information lacks it. At a correlation of ±1 it is all that the last pivot has.
    """
    form = problem.space.form
    rows, columns = np.array(form.entries).T
    factor, slope = np.zeros((2, form.n_random, form.n_random))
    factor[rows, columns], slope[rows, columns] = entries, score
    inverse, singular = lapack.dtrtri(factor, lower=1)
    if singular:
        return np.zeros((len(rows), len(rows)))
    # The score in L is the lower triangle of S L, where S is twice the score in B.
    product = np.tril(factor.T @ slope)
    roots, axes, _ = lapack.dsyev(inverse.T @ (product + np.tril(product, -1).T) @ inverse)
    concave = (axes * np.maximum(-roots, 0)) @ axes.T
    return concave[rows[:, None], rows] * (columns[:, None] == columns)


def profile_quadratic(problem: Problem, state: State) -> ProfileQuadratic:
    """Build the quadratic model."""
    score, information, least_squares, exact = quadratic(problem, state)
    size, transform = len(state.beta), Transform.around(problem, state)
    if problem.space.form.full and not exact:
        effects = problem.space.form.effects
        at = slice(size + effects.start, size + effects.stop)
        information[at, at] += _factor_curvature(problem, state.psi[effects], score[at])
    right = np.concatenate([score[:size, None], information[:size, size:]], axis=1)
    move = solve_positive(information[:size, :size], right)
    if move is None:
        move = np.linalg.lstsq(least_squares, right)[0]
    follow = right.T @ move
    is_exact = np.array([exact] * len(state.psi) + [True] * len(state.shape))
    profiled = transform.pull(
        score[size:] - follow[1:, 0], information[size:, size:] - follow[1:, 1:], is_exact
    )
    if not math.isfinite(profiled[0].sum() + profiled[1].sum()):
        raise np.linalg.LinAlgError("The score is not finite.")
    moved = state.shift @ least_squares @ state.shift
    stale = moved > _STALE_BETA or abs(state.scale - 1) > _STALE_SCALE
    return ProfileQuadratic(transform, *profiled, move, float(follow[0, 0] / 2), exact, bool(stale))


@dataclass(frozen=True)
class Run:
    """One start's progress."""

    state: State
    profile: ProfileQuadratic
    gain: float  # what a full step would add: in log-likelihood units, so free of the data's
    move: Array  # that step
    target: Array  # where it would take ψ and the shapes
    path: tuple[float, ...]
    radius: float = _RADIUS
    slow: bool = False  # the average information is no longer good enough
    stuck: bool = False

    @property
    def height(self) -> float:
        """The objective."""
        return self.state.objective

    @property
    def far(self) -> bool:
        """Whether the step is about as long as is allowed, so that `gain` may fall far short."""
        return bool(np.abs(self.move).max() > (_FAR if self.profile.exact else np.log1p(_FAR)))

    def converged(self, tolerance: float) -> bool:
        """Tell whether this is a maximum, by the observed information."""
        return self.profile.exact and self.gain <= (_ROUNDING if self.stuck else tolerance)

    def finished(self, tolerance: float) -> bool:
        """Tell whether another iteration would be in vain."""
        return self.stuck or (self.converged(tolerance) and not self.profile.stale)


def begin(problem: Problem, state: State, path: tuple[float, ...] = ()) -> Run:
    """Start a run at a state that holds derivatives."""
    view = profile_quadratic(problem, state)
    x, gain = view.step(_RADIUS)
    return Run(state, view, gain, x, view.transform.point(x), (*path, state.objective))


def iterate(problem: Problem, run: Run, tolerance: float) -> Run:
    """Take one iteration. The objective does not fall."""
    state, view, radius = run.state, run.profile, run.radius
    near = not problem.is_large and (run.gain < _NEAR_GAIN or np.abs(run.move).max() < _NEAR_STEP)
    # The last factorisation must hold curvature, for the standard errors.
    order = 2 if near or run.slow or run.gain < _LAST * tolerance else 1
    for attempt in range(_ATTEMPTS):
        full = radius == _RADIUS
        x, gain = (run.move, run.gain) if full else view.step(radius)
        if gain <= tolerance / 10 or (attempt >= 2 and (view.stale or not view.exact)):
            break
        value = run.target if full else view.transform.point(x)
        # β's own Newton step cannot be shortened with ψ's, so it is given up after two failures.
        own, follow = view.beta_move[:, 0] * (attempt < 2), view.beta_move[:, 1:]
        beta = state.beta + own - follow @ (x * view.transform.unit)
        try:
            trial = problem.at(beta, value[: len(state.psi)], value[len(state.psi) :], order)
            # A small step that earns about what it promised leaves the cheap steps nothing.
            if gain > SETTLED or not 0.75 < (trial.objective - state.objective) / gain < 1.15:
                trial = settle(problem, trial, gain / (_LAST if problem.is_large else 20))
            if trial.objective > state.objective:
                after, earned = begin(problem, trial, run.path), trial.objective - state.objective
                crawling = run.gain < _CRAWLING_GAIN and after.gain > run.gain / _CRAWLING_CUT
                radius = radius / 2 if earned < gain / 4 else min(3 * radius, _RADIUS)
                return replace(after, radius=radius, slow=run.slow or crawling)
        except np.linalg.LinAlgError:
            pass  # a step too far: shorten it
        radius = min(radius, float(np.linalg.norm(x))) / 3
    if view.exact and not view.stale:
        return replace(run, stuck=True)
    # The model of the likelihood may be at fault, so build the true one here.
    try:
        fresh = problem.at(state.beta, state.psi, state.shape, 2)
        again = begin(problem, replace(fresh, objective=state.objective))
    except np.linalg.LinAlgError:
        return replace(run, stuck=True)
    return replace(again, path=run.path, slow=True)
