"""The plain record that a fit leaves: its maximum, and which parameters are on a boundary."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hpfr_pm.mle.climbing.run import FinalValues
from hpfr_pm.mle.climbing.steps import solve_symmetric
from hpfr_pm.mle.identifiability import Ridges, null_directions
from hpfr_pm.mle.problem import Problem
from hpfr_pm.parameter import Parameter
from hpfr_pm.symbolic import Array

#: A direction is flat if its information in transformed coordinates is below this. Its standard
#: error is then a factor of e³⁰.
_FLAT = 1e-3
#: A parameter within this share of a bound is on it.
_ON_BOUND = 1e-9
#: The noise variance is on its floor within this factor of it, because that floor moves with Σ.
_ON_FLOOR = 3
#: Of parameters that trade off exactly, the one that moves most is held. The noise variance's move
#: counts by this share only, so that it is the one that stays free.
_NOISE_PRIORITY = 0.2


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
    # The next three have an entry for each parameter past β.
    unit: Array  # of the transform at the maximum
    side: Array  # −1 on the lower bound, 1 on the upper, else 0
    held: Array  # on a bound or not determined by the data, so left out of the covariance
    #: The ridges, if the fit has looked for them. They can be found again, so no file has them.
    ridges: Ridges | None = None
    #: The warning of a fit that has ended on a pole. No file has this either.
    pole: str | None = None


def record(
    problem: Problem, working: Array, final: FinalValues, strengths: Array, converged: bool
) -> Estimate:
    """Make the record of a run that has ended at a working vector."""
    side = _sides(problem, final)
    return Estimate(
        working=working,
        loglik=final.loglik,
        path=np.array(final.path),
        converged=converged,
        score=final.score,
        information=final.information,
        distance=final.distance,
        strengths=strengths,
        freedom=_effective_freedom(problem, final.mean_information),
        unit=final.transform.unit,
        side=side,
        held=_held(problem.space.parameters, final, side != 0),
    )


def profile_information(information: Array, n_mean: int) -> Array:
    """Return the information of the parameters past β, when β follows them to its best value."""
    cross = information[:n_mean, n_mean:]
    explained = cross.T @ solve_symmetric(information[:n_mean, :n_mean], cross)
    return information[n_mean:, n_mean:] - explained


def _effective_freedom(problem: Problem, information: Array) -> Array:
    """Return the diagonal of I − (information)⁻¹ (penalty), for β as users see it."""
    if problem.penalty is None:
        return np.ones(len(information))
    to_coefficients = problem.space.design.to_coefficients
    shrinkage = np.linalg.lstsq(information, problem.penalty.matrix)[0]
    return 1 - np.diag(to_coefficients @ shrinkage @ np.linalg.inv(to_coefficients))


def _sides(problem: Problem, final: FinalValues) -> Array:
    """Return −1 for each parameter past β that is on its lower bound, 1 on its upper, else 0."""
    value = final.transform.value
    lower = final.transform.lower
    on_upper = value >= final.transform.upper * (1 - _ON_BOUND)
    on_lower = value <= lower + _ON_BOUND * np.where(np.isfinite(lower), np.abs(lower), 0)
    noise = problem.space.form.noise_index
    on_lower[noise] = value[noise] < _ON_FLOOR * lower[noise]
    return on_upper.astype(int) - on_lower


def _held(parameters: Sequence[Parameter], final: FinalValues, on_bound: Array) -> Array:
    """Hold the parameters on a bound, and as few others as leave the rest a regular information."""
    unit = final.transform.unit
    n_mean = len(final.information) - len(unit)
    observed = profile_information(final.information, n_mean) * np.outer(unit, unit)
    n_psi = len(final.fisher)
    expected = np.eye(len(unit))
    expected[:n_psi, :n_psi] = final.fisher
    priority = np.array([_NOISE_PRIORITY if p.kind == "noise" else 1.0 for p in parameters])

    held = on_bound.copy()
    while not held.all():
        free = np.flatnonzero(~held)
        curvatures, directions = np.linalg.eigh(observed[free][:, free])
        if curvatures[0] > _FLAT:
            # Along a curved ridge, the score that is left at the end of a climb gives the observed
            # information some curvature. The expected information has none.
            free = free[np.diag(expected)[free] > 0]
            directions = null_directions(expected[free][:, free])
            if not directions.size:
                break
        moves = np.abs(directions[:, 0]) * priority[free]
        held[free[np.argmax(moves)]] = True
    return held
