"""Running a fit, and the plain record that it leaves."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpfr_pm.mle import degeneracy, plain, smoothing
from hpfr_pm.mle.derivatives import quadratic
from hpfr_pm.mle.ecme import Run, begin
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.search import Search
from hpfr_pm.symbolic import Array

#: Below this information in transformed coordinates (a standard error of e³⁰), a direction is flat.
_FLAT = 1e-3


@dataclass(frozen=True)
class Estimate:
    """A maximum, in working parameters. It holds numbers only, so a saved file can hold it."""

    working: Array
    loglik: float
    path: Array
    converged: bool
    score: Array
    information: Array  # observed, with any penalty
    distance: Array
    strengths: Array  # each curve's penalty; empty without one
    freedom: Array  # effective degrees of freedom of each mean coefficient
    # The rest have an entry for each of ψ and the shapes.
    unit: Array  # of the transform at the maximum
    side: Array  # −1 on the lower bound, 1 on the upper, else 0
    held: Array  # on a bound or not determined by the data, so left out of the covariance


def estimate(
    problem: Problem, search: Search, accelerate: bool, near: Array | None = None
) -> tuple[Estimate, str | None]:
    """Maximise the likelihood. Returns the estimate and, if that is no maximum, the reason.

    From a working vector `near` a maximum, no other start is tried unless that one fails.
    """
    if near is not None:
        found, trouble = _estimate(problem, search, partial(search.refine, working=near))
        if trouble is None:
            return found, None
    first = search.maximise if accelerate else partial(plain.maximise, search)
    return _estimate(problem, search, first)


def _estimate(
    problem: Problem, search: Search, first: Callable[[Problem], Run]
) -> tuple[Estimate, str | None]:
    run, strengths, settled = smoothing.maximise(search, problem, first)
    problem, state = smoothing.penalised(problem, strengths), run.state
    path = run.path
    if not run.profile.exact:
        run = begin(problem, problem.at(state.beta, state.psi, state.shape, 2))
    score, information, least_squares, _ = quadratic(problem, run.state)
    freedom, loglik = np.ones(len(state.beta)), state.objective
    if problem.penalty is not None:
        back = problem.space.design.to_coefficients
        shrunk = back @ np.linalg.lstsq(least_squares, problem.penalty.matrix)[0]
        shrunk = shrunk @ np.linalg.inv(back)
        freedom, loglik = 1 - np.diag(shrunk), loglik + problem.penalty.value(state.beta)
    transform = run.profile.transform
    side = (transform.value >= transform.upper * (1 - 1e-9)) * 1
    side -= transform.value <= transform.lower + 1e-9 * np.abs(np.nan_to_num(transform.lower))
    side[len(state.psi) - 1] = -int(state.psi[-1] < 3 * transform.lower[len(state.psi) - 1])
    trouble = _trouble(problem, run, search, settled, len(path) - 1)
    found = Estimate(
        working=state.working,
        loglik=loglik,
        path=np.array(path),
        converged=trouble is None,
        score=score,
        information=information,
        distance=state.distance,
        strengths=strengths,
        freedom=freedom,
        unit=transform.unit,
        side=side,
        held=_held(problem, run, information, side != 0),
    )
    return found, trouble


def _trouble(problem: Problem, run: Run, search: Search, settled: bool, steps: int) -> str | None:
    if degeneracy.is_degenerate(problem, run):
        return degeneracy.describe(problem, run)
    if settled and run.converged(search.tolerance):
        return None
    cure = "Raise max_iter" if steps >= search.max_iter else "Try a simpler covariance"
    return (
        f"ECME stopped after {steps} iterations without converging. This is the best fit so far, "
        f"and its standard errors may be wrong. {cure}."
    )


def _held(problem: Problem, run: Run, information: Array, held: Array) -> Array:
    """Add to `held` as few parameters as leave the rest a regular information matrix."""
    size, unit = len(run.state.beta), run.profile.transform.unit
    profiled = information[size:, size:] + information[size:, :size] @ -run.profile.beta_move[:, 1:]
    profiled = profiled * np.outer(unit, unit)
    # Of parameters that trade off exactly, the noise variance is the one to keep.
    blame = np.array([0.2 if p.kind == "noise" else 1.0 for p in problem.parameters])
    while not held.all():
        free = np.flatnonzero(~held)
        roots, axes = np.linalg.eigh(profiled[free][:, free])
        if roots[0] > _FLAT:
            break
        held[free[np.argmax(np.abs(axes[:, 0]) * blame[free])]] = True
    return held
