"""Running a fit, and the plain record that it leaves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import linalg

from hpfr_pm.mle import plain, restricted, smoothing
from hpfr_pm.mle.climbing import degeneracy
from hpfr_pm.mle.climbing.adjusted import Adjusted
from hpfr_pm.mle.climbing.ecme import Run, begin
from hpfr_pm.mle.climbing.steps import solve_positive
from hpfr_pm.mle.climbing.transform import Transform
from hpfr_pm.mle.derivatives import mean_information, own_information, quadratic
from hpfr_pm.mle.identifiability import CLEARLY, Ridges, middle, null_directions
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.search.search import Search
from hpfr_pm.parameter import Parameter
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
    information: Array  # observed, with any penalty; under REML, β has a block of its own
    distance: Array
    strengths: Array  # each curve's penalty; empty without one
    freedom: Array  # effective degrees of freedom of each mean coefficient
    # The rest have an entry for each of ψ and the shapes.
    unit: Array  # of the transform at the maximum
    side: Array  # −1 on the lower bound, 1 on the upper, else 0
    held: Array  # on a bound or not determined by the data, so left out of the covariance
    identified: bool = (
        False  # known to lie on no ridge; that only saves a search, so no file has it
    )


def estimate(
    problem: Problem, search: Search, accelerate: bool, near: Estimate | None = None
) -> tuple[Estimate, str | None]:
    """Maximise the likelihood. Returns the estimate and, if that is no maximum, the reason.

    From an estimate `near` a maximum, no other start is tried unless that one fails.
    """
    starts: list[tuple[Callable[[Problem], Run], Array | None]]
    starts = [(search.maximise if accelerate else partial(plain.maximise, search), None)]
    if near is not None:
        starts.insert(0, (partial(search.refine, working=near.working), near.strengths))
    for first, guess in starts:
        run, strengths, settled = smoothing.maximise(search, problem, first, guess)
        current = smoothing.penalised(problem, strengths)
        found, trouble = _record(current, search, run, strengths, settled)
        if trouble is None:
            break
    return found, trouble


def restrict(
    problem: Problem, search: Search, start: Estimate, thorough: bool
) -> tuple[Estimate, str | None]:
    """Go on from the likelihood's maximum to REML's. Penalties keep their strengths."""
    problem = smoothing.penalised(problem, start.strengths)
    # Where ML has lost the kernel, REML's larger variances may want it back, at any length.
    lost = start.held[: len(problem.searched)][problem.searched].any()
    doubtful = thorough and bool(lost or not start.converged)
    run = restricted.maximise(search, problem, start.working, doubtful)
    return _restricted_record(problem, search, run, start.strengths)


def centre(
    problem: Problem, search: Search, found: Estimate, ridges: Ridges, reml: bool
) -> Estimate:
    """Swap a maximum on a ridge for the one in the ridge's middle."""
    problem = smoothing.penalised(problem, found.strengths)
    run = middle(
        search, Adjusted(problem, [restricted.Restriction()] * reml), found.working, ridges
    )
    if run is None:
        return found
    record = _restricted_record if reml else _record
    other, trouble = record(problem, search, run, found.strengths)
    return found if trouble else replace(other, path=found.path)


def _restricted_record(
    problem: Problem, search: Search, run: Run, strengths: Array
) -> tuple[Estimate, str | None]:
    found, trouble = _record(problem, search, run, strengths)
    size, state = len(run.state.beta), run.state
    score, extra = restricted.Restriction().derivatives(problem, state)
    mean = found.information[:size, :size]
    if own_information("reml", problem.family) == "expected":
        mean = mean_information(problem, state)
    information = linalg.block_diag(mean, _profiled(found.information, size) + extra)
    return replace(
        found,
        loglik=restricted.criterion(problem, state),
        score=found.score + np.pad(score, (size, 0)),
        information=information,
        held=_boundaries_of(problem, run, information)[1],
    ), trouble


def _record(
    problem: Problem, search: Search, run: Run, strengths: Array, settled: bool = True
) -> tuple[Estimate, str | None]:
    state, path = run.state, run.path
    if not run.profile.exact:
        run = begin(problem, problem.at(state.beta, state.psi, state.shape, 2))
    score, information, least_squares, _ = quadratic(problem, run.state)
    freedom, loglik = np.ones(len(state.beta)), state.objective
    if problem.penalty is not None:
        back = problem.space.design.to_coefficients
        shrunk = back @ np.linalg.lstsq(least_squares, problem.penalty.matrix)[0]
        shrunk = shrunk @ np.linalg.inv(back)
        freedom, loglik = 1 - np.diag(shrunk), loglik + problem.penalty.value(state.beta)
    side, held = _boundaries_of(problem, run, information)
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
        unit=run.profile.transform.unit,
        side=side,
        held=held,
        identified=not null_directions(_fisher(run), CLEARLY).size,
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


def _profiled(information: Array, size: int) -> Array:
    """Return the information of ψ and the shapes, with the `size` entries of β following them."""
    cross = information[:size, size:]
    follow = solve_positive(information[:size, :size], cross)
    follow = np.linalg.lstsq(information[:size, :size], cross)[0] if follow is None else follow
    return information[size:, size:] - cross.T @ follow


def _fisher(run: Run) -> Array:
    assert run.state.summaries.curvature is not None
    return run.state.summaries.curvature.fisher.sum(axis=0)


def _boundaries_of(problem: Problem, run: Run, information: Array) -> tuple[Array, Array]:
    return boundaries(problem.parameters, run.profile.transform, information, _fisher(run))


def boundaries(
    parameters: Sequence[Parameter], transform: Transform, information: Array, fisher: Array
) -> tuple[Array, Array]:
    """Return `Estimate`'s `side`, and as few `held` as leave the rest a regular information.

    `fisher` is Σ tr(Σ⁻¹ ∂Σ Σ⁻¹ ∂Σ), in ψ. The identity will do, at the risk of missing a ridge.
    """
    value, noise = transform.value, len(fisher) - 1
    side = (value >= transform.upper * (1 - 1e-9)) * 1
    side -= value <= transform.lower + 1e-9 * np.minimum(np.abs(transform.lower), 1e300)
    side[noise] = -int(value[noise] < 3 * transform.lower[noise])
    held, profiled = side != 0, _profiled(information, len(information) - len(value))
    profiled *= np.outer(transform.unit, transform.unit)
    # Of parameters that trade off exactly, the noise variance is the one to keep.
    blame = np.array([0.2 if p.kind == "noise" else 1.0 for p in parameters])
    fisher, own = np.eye(len(value)), fisher
    fisher[: len(own), : len(own)] = own
    while not held.all():
        free = np.flatnonzero(~held)
        roots, axes = np.linalg.eigh(profiled[free][:, free])
        if roots[0] > _FLAT:
            # The score that is left bends a curved ridge, but not in the expected information.
            free = free[np.diag(fisher)[free] > 0]
            if not (axes := null_directions(fisher[free][:, free])).size:
                break
        held[free[np.argmax(np.abs(axes[:, 0]) * blame[free])]] = True
    return side, held
