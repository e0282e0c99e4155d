"""The ECME steps that need no new factorisation. None of them lowers the objective."""

import numpy as np
from scipy.linalg import lapack

from hpfr_pm.mle.climbing.transform import Transform, newton_step
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.parameter import Parameter
from hpfr_pm.symbolic import Array

#: A gain that no longer changes which of two starts is the better.
SETTLED = 0.01
#: After this many cycles a new factorisation is the faster way on.
_CYCLES = 40
#: The shapes' longest step, and how often it is cut to a third before it is given up.
_RADIUS, _ATTEMPTS = 1.5, 12


def solve_positive(matrix: Array, right: Array) -> Array | None:
    """Solve a symmetric system; None if it is not positive definite."""
    if not len(matrix):
        return right
    _, solution, failed = lapack.dposv(matrix, right)
    return None if failed else solution


def _weighted_move(problem: Problem, state: State, weight: Array) -> tuple[Array, ...]:
    """Solve for β's move under these weights. Returns it, Z′WZ, Z′We, and that less the penalty."""
    size = len(state.beta)
    gram = state.summaries.products.weighted(weight)[:size, :size] / state.scale
    slope = weight @ state.products[:, :size] / state.scale
    matrix, right = gram, slope
    if problem.penalty is not None:
        matrix, right = gram + problem.penalty.matrix, slope - problem.penalty.gradient(state.beta)
    move = solve_positive(matrix, right)
    if move is None:
        move = np.linalg.lstsq(matrix, right)[0]
    return move, gram, slope, right


def beta_step(problem: Problem, state: State, rescale: bool, enough: float = 0.0) -> State:
    """Take the E-step's weights, and maximise Q over β and, if asked, the scale of Σ."""
    weight = state.terms.weight
    move, gram, slope, right = _weighted_move(problem, state, weight)
    total = weight @ state.distance
    left = max(total - 2 * move @ slope + move @ gram @ move, 1e-8 * total)
    scale = max(left / len(problem.residual), problem.least_scale(state)) if rescale else 1.0
    if (move @ right + len(problem.residual) * np.log(scale) ** 2 / 2) / 2 < enough:
        return state
    moved = problem.step(state, move, scale)
    return moved if moved.objective >= state.objective else state


def shape_step(problem: Problem, state: State, rescale: bool, enough: float) -> State:
    """Take a Newton step on the actual likelihood in the shapes and, if asked, the scale of Σ."""
    d, (_, first, second) = state.distance, state.terms
    # In the multiple c of Σ, at c = 1: the distance is d/c, and log|Σ| gains n log c.
    rows, pulled = len(problem.residual), first[0] @ d
    score = np.array([-pulled - rows / 2, *first[1:].sum(axis=1)])
    information = -second.sum(axis=2)
    information[0, 1:] = information[1:, 0] = second[0, 1:] @ d
    information[0, 0] = -second[0, 0] @ d**2 - 2 * pulled - rows / 2
    multiple = Parameter("scale", "positive", problem.least_scale(state))
    transform = Transform.of([multiple, *problem.shapes], np.array([1.0, *state.shape]))
    score, information = transform.pull(score, information, True)
    low, high = np.array(transform.box)
    if not rescale:
        low[0] = high[0] = 0
    radius = _RADIUS
    for _ in range(_ATTEMPTS if np.isfinite(information).all() else 0):
        x, gain = newton_step(score, information, low, high, radius, False)
        if gain <= enough:
            break
        scale, *shape = transform.point(x)
        moved = problem.step(state, scale=scale, shape=np.array(shape))
        if moved.objective > state.objective:
            return moved
        radius = min(radius, float(np.linalg.norm(x))) / 3
    return state


def settle(problem: Problem, state: State, enough: float = SETTLED) -> State:
    """Cycle the cheap steps until a cycle gains less than `enough`."""
    rescale = problem.space.scalable
    for cycle in range(_CYCLES):
        before, gaussian = state.objective, not problem.family.parameters
        state = beta_step(problem, state, rescale, enough / 4)
        if not gaussian:
            state = shape_step(problem, state, rescale, enough / 4)
        elif problem.penalty is None:  # one cycle is exact
            break
        # Newton steps only creep towards the normal limit, and stop short of it on a flat ridge.
        on_edge = any(
            x in (p.lower, p.upper) for x, p in zip(state.shape, problem.shapes, strict=True)
        )
        if on_edge or (cycle % 4 == 3 and state.objective - before < SETTLED):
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
    moved = []
    guesses = problem.family.guesses(state.distance, problem.lengths) if len(state.shape) else []
    for scale, named in guesses[:most]:
        shape = [np.clip(p.working(named[p.name]), p.lower, p.upper) for p in problem.shapes]
        scale = max(scale, problem.least_scale(state)) if problem.space.scalable else 1.0
        moved.append(problem.step(state, scale=scale, shape=np.array(shape)))
    return sorted(moved, key=lambda other: -other.objective)


def refitted_mean(problem: Problem, state: State, kept: Array) -> State | None:
    """Fit β to some subjects, and the scale and shapes to the half or less that it then suits."""
    # A trace of weight keeps the coefficients that the others alone determine.
    weight = np.where(kept, state.terms.weight, 1e-4 * state.terms.weight.min())
    move, gram, *_ = _weighted_move(problem, state, weight)
    if move @ gram @ move < 1 and kept.mean() > 0.5:  # under a standard error
        return None
    squares = problem.step(state, move).distance / problem.lengths
    typical = float(np.quantile(squares, 0.5 if kept.mean() > 0.5 else 0.3))
    scale = max(typical, problem.least_scale(state)) if problem.space.scalable else 1.0
    return problem.step(state, move, scale, first_shape(problem))


def with_normal_tails(problem: Problem, state: State) -> State:
    """Move the free shapes to the family's normal limit, if it has one and they are not there."""
    family = problem.family
    if family.normal_limit is None:
        return state
    limit = dict(zip(family.parameters, family.normal_limit, strict=True))
    shape = np.array([limit[parameter] for parameter in family.free])
    if np.array_equal(shape, state.shape):
        return state
    scale = max(state.distance.sum() / len(problem.residual), problem.least_scale(state))
    return problem.step(state, scale=scale if problem.space.scalable else 1.0, shape=shape)
