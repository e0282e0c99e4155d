"""The ECME steps that need no new factorisation of Σ. None of them lowers the objective.

They move β, the family's shapes, and a multiple of Σ as a whole, which is called its scale.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hpfr_pm.mle.climbing.newton import Step, line_search, newton_step
from hpfr_pm.mle.climbing.transform import Transform
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.parameter import Parameter
from hpfr_pm.symbolic import Array

#: A gain that no longer changes which of two starts is the better.
SETTLED = 0.01
#: After this many cycles of these steps, a new factorisation is the faster way on.
_CYCLES = 40
#: The normal limit is tried once in this many cycles, if they have stopped gaining.
_CYCLES_BETWEEN_LIMITS = 4
#: The longest step of the shapes, in transformed coordinates.
_SHAPE_RADIUS = 1.5
#: The most steps that the shapes' line search tries.
_SHAPE_ATTEMPTS = 12
#: One step shrinks Σ by at most this factor. Less than that is left by rounding alone.
_LEAST_SHRINKAGE = 1e-8
#: A subject that is left out keeps this share of the least weight, so that any coefficient that it
#: alone determines stays determined.
_TRACE_OF_WEIGHT = 1e-4


def solve_positive(matrix: Array, right: Array) -> Array | None:
    """Solve a symmetric system. Returns None if it is not positive definite."""
    if not len(matrix):
        return right
    _, solution, failed = lapack.dposv(matrix, right)
    return None if failed else solution


def solve_symmetric(matrix: Array, right: Array) -> Array:
    """Solve a symmetric system, by least squares if it is not positive definite."""
    solution = solve_positive(matrix, right)
    return np.linalg.lstsq(matrix, right)[0] if solution is None else solution


class _LeastSquares(NamedTuple):
    """Generalised least squares for β, with a weight w for each subject."""

    move: Array  # from the present β to the solution
    gram: Array  # Σ w A′Σ⁻¹A
    score: Array  # Σ w A′Σ⁻¹e
    penalised_score: Array


def _least_squares(problem: Problem, state: State, weight: Array) -> _LeastSquares:
    size = len(state.beta)
    gram = state.summaries.products.weighted(weight)[:size, :size] / state.scale
    score = weight @ state.products[:, :size] / state.scale
    if problem.penalty is None:
        return _LeastSquares(solve_symmetric(gram, score), gram, score, score)
    penalised_score = score - problem.penalty.gradient(state.beta)
    move = solve_symmetric(gram + problem.penalty.matrix, penalised_score)
    return _LeastSquares(move, gram, score, penalised_score)


def beta_step(problem: Problem, state: State, rescale: bool, enough: float = 0.0) -> State:
    """Take the E-step's weights w = E[r | y], and maximise Q over β and, if asked, Σ's scale c.

    Q is −½ Σ (n log c + w d / c), so the best β is that of weighted least squares, and the best c
    is Σ w d / Σ n at that β. The step is skipped if it would raise Q by less than `enough`.
    """
    n_rows = len(problem.residual)
    move, gram, score, penalised_score = _least_squares(problem, state, state.weight)
    scale = 1.0
    if rescale:
        before = state.weight @ state.distance
        after = max(before - 2 * move @ score + move @ gram @ move, _LEAST_SHRINKAGE * before)
        scale = max(after / n_rows, problem.least_scale(state))
    predicted_gain = move @ penalised_score / 2 + n_rows * np.log(scale) ** 2 / 4
    if predicted_gain < enough:
        return state
    moved = problem.step(state, move, scale)
    # In exact arithmetic the objective cannot fall, but at the maximum rounding can lower it.
    return moved if moved.objective >= state.objective else state


def shape_step(problem: Problem, state: State, rescale: bool, enough: float) -> State:
    """Take a Newton step on the actual likelihood, in the shapes and, if asked, Σ's scale c.

    The log-likelihood is Σ g(d / c, shapes) − ½ Σ n log c, plus a constant. Its derivatives are
    taken at c = 1, with c first and the shapes after it.
    """
    d = state.distance
    _, gradient, hessian = state.terms
    n_rows = len(problem.residual)
    slope_in_log_d = gradient[0] @ d
    score = np.array([-slope_in_log_d - n_rows / 2, *gradient[1:].sum(axis=1)])
    information = -hessian.sum(axis=2)
    information[0, 1:] = information[1:, 0] = hessian[0, 1:] @ d
    information[0, 0] = -hessian[0, 0] @ d**2 - 2 * slope_in_log_d - n_rows / 2

    multiple = Parameter("scale", "positive", problem.least_scale(state))
    transform = Transform.of([multiple, *problem.shapes], np.array([1.0, *state.shape]))
    score, information = transform.pull(score, information, True)
    if not np.isfinite(information).all():
        return state
    low, high = np.array(transform.box)
    if not rescale:
        low[0] = high[0] = 0

    def propose(radius: float) -> Step:
        return newton_step(score, information, low, high, radius, leave_saddle=False)

    def attempt(step: Step, failures: int) -> State | None:
        scale, *shape = transform.point(step.x)
        moved = problem.step(state, scale=scale, shape=np.array(shape))
        return moved if moved.objective > state.objective else None

    found = line_search(propose, attempt, enough, radius=_SHAPE_RADIUS, attempts=_SHAPE_ATTEMPTS)
    return state if found is None else found.outcome


def settle(problem: Problem, state: State, enough: float = SETTLED) -> State:
    """Cycle through the β step and the shape step until a cycle gains less than `enough`."""
    rescale = problem.space.scalable
    for cycle in range(1, _CYCLES + 1):
        before = state.objective
        state = beta_step(problem, state, rescale, enough / 4)
        if problem.family.parameters:
            state = shape_step(problem, state, rescale, enough / 4)
        elif problem.penalty is None:
            break  # For the normal family, one β step is exact.

        # Newton steps only creep towards the normal limit, and stop short of it on a flat ridge.
        on_bound = any(
            value in (shape.lower, shape.upper)
            for value, shape in zip(state.shape, problem.shapes, strict=True)
        )
        creeping = cycle % _CYCLES_BETWEEN_LIMITS == 0 and state.objective - before < SETTLED
        if on_bound or creeping:
            state = best(with_normal_tails(problem, state), state)
        if not state.objective - before > enough:
            break
    return state


def best(*states: State) -> State:
    """Return the most likely state; the first, of those that tie."""
    return max(states, key=lambda state: state.objective)


def first_shape(problem: Problem) -> Array:
    """Return the usual starting shapes."""
    return np.array([parameter.starts[0] for parameter in problem.shapes])


def guessed_shapes(problem: Problem, state: State, most: int | None = None) -> list[State]:
    """Return the state moved to each of the family's first guesses, the most likely first."""
    if not problem.shapes:
        return []
    moved = []
    for scale, natural in problem.family.guesses(state.distance, problem.lengths)[:most]:
        shape = [np.clip(p.working(natural[p.name]), p.lower, p.upper) for p in problem.shapes]
        scale = problem.allowed_scale(state, scale)
        moved.append(problem.step(state, scale=scale, shape=np.array(shape)))
    return sorted(moved, key=lambda other: -other.objective)


def refitted_mean(problem: Problem, state: State, kept: Array) -> State | None:
    """Fit β to the subjects that `kept` marks, and Σ's scale to those that then fit well.

    Returns None if most subjects are kept and β would move by less than a standard error.
    """
    most_are_kept = kept.mean() > 0.5
    weight = np.where(kept, state.weight, _TRACE_OF_WEIGHT * state.weight.min())
    move, gram, _, _ = _least_squares(problem, state, weight)
    if most_are_kept and move @ gram @ move < 1:
        return None
    # A mean that was fitted to few subjects suits fewer than half, so the median is too high.
    mean_squares = problem.step(state, move).distance / problem.lengths
    typical = float(np.quantile(mean_squares, 0.5 if most_are_kept else 0.3))
    return problem.step(state, move, problem.allowed_scale(state, typical), first_shape(problem))


def with_normal_tails(problem: Problem, state: State) -> State:
    """Move the free shapes to the family's normal limit, if it has one and they are not there."""
    family = problem.family
    if family.normal_limit is None:
        return state
    limit = dict(zip(family.parameters, family.normal_limit, strict=True))
    shape = np.array([limit[parameter] for parameter in family.free])
    if np.array_equal(shape, state.shape):
        return state
    scale = problem.allowed_scale(state, state.distance.sum() / len(problem.residual))
    return problem.step(state, scale=scale, shape=shape)
