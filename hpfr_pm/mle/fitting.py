"""A whole fit, from the problem to its `Estimate`.

The stages are the search for the likelihood's maximum, the strengths of any penalty, REML if it is
asked for, and the move to the middle of any ridge.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpfr_pm.likelihood.integrated import IntegratedLikelihood
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.mle import smoothing
from hpfr_pm.mle.climbing import poles
from hpfr_pm.mle.climbing.adjusted import Adjusted
from hpfr_pm.mle.climbing.control import Control
from hpfr_pm.mle.climbing.ecme import ECME
from hpfr_pm.mle.climbing.run import Objective
from hpfr_pm.mle.estimate import Estimate, record
from hpfr_pm.mle.identifiability import (
    CLEARLY,
    Ridges,
    find_ridges,
    no_ridges,
    null_directions,
)
from hpfr_pm.mle.middle import middle
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.search import reml
from hpfr_pm.mle.search.exact import ExactMaximiser
from hpfr_pm.mle.search.integrated import ROUGH_TOLERANCE, IntegratedMaximiser
from hpfr_pm.mle.search.maximiser import Maximiser
from hpfr_pm.mle.search.paper import PaperMaximiser
from hpfr_pm.mle.smoothing import Smoothed
from hpfr_pm.symbolic import Array

#: A rough climb from a nearby maximum has long arrived after this many iterations.
_ROUGH_ITERATIONS = 50


class Outcome(NamedTuple):
    """An estimate and, if that is no maximum, the warning that says why."""

    estimate: Estimate
    warning: str | None


def fit_exact(
    problem: Problem, control: Control, method: str, accelerate: bool, near: Estimate | None
) -> Outcome:
    """Fit exact readings by "ml" or "reml".

    From an estimate `near` a maximum, no other start is tried unless that one fails.
    """
    if method == "reml" and near is not None and not len(near.strengths):
        # Only the strengths of a penalty would need the likelihood's own maximum.
        with suppress(np.linalg.LinAlgError):
            outcome = _restricted_maximum(reml.Restricted.of(problem), control, near, False)
            if outcome.warning is None:
                return outcome

    maximiser = ExactMaximiser(control) if accelerate else PaperMaximiser(control)
    outcome = _maximum(maximiser, problem, control, near)
    problem = smoothing.penalised(problem, outcome.estimate.strengths)
    objective = Adjusted(problem, [])
    if method == "reml":
        objective = reml.Restricted.of(problem)
        outcome = _restricted_maximum(objective, control, outcome.estimate, thorough=near is None)
    if outcome.warning is not None:
        return outcome
    return Outcome(_centred(objective, control, outcome.estimate), None)


def fit_integrated(problem: Problem, control: Control, near: Estimate | None) -> Outcome:
    """Fit outlying or censored readings, by maximum likelihood."""
    maximiser = IntegratedMaximiser(control, IntegratedLikelihood(problem.space))
    return _maximum(maximiser, problem, control, near)


def rough_maximum(problem: Problem, near: Estimate) -> Array:
    """Climb from an estimate to near the maximum for outlying or censored readings."""
    control = Control(ROUGH_TOLERANCE, _ROUGH_ITERATIONS)
    maximiser = IntegratedMaximiser(control, IntegratedLikelihood(problem.space))
    run = maximiser.climb_roughly(smoothing.penalised(problem, near.strengths), near.working)
    return run.state.working


def from_climb(
    problem: Problem, control: Control, working: Array, path: Sequence[float], converged: bool
) -> Outcome:
    """Record a climb that another optimiser has made. No step is taken from where it ended."""
    objective = ECME(problem)
    run = objective.begin(problem.at(*problem.space.split(working), 2), tuple(path[:-1]))
    return _outcome(objective, control, Smoothed(run, np.empty(0)), converged)


def ridges_of(space: ParameterSpace, solver: Solver, estimate: Estimate) -> Ridges:
    """Return the parameters that a design cannot tell apart. On a ridge, one is always held."""
    if estimate.ridges is not None:
        return estimate.ridges
    if space.observation.identifies_noise or not estimate.held.any():
        return no_ridges(space)
    return find_ridges(space, solver)


def _maximum(
    maximiser: Maximiser, problem: Problem, control: Control, near: Estimate | None
) -> Outcome:
    """Maximise the likelihood, along with the strengths of any penalty."""
    if near is None:
        strengths = smoothing.first_strengths(problem)
        run = maximiser.maximise(smoothing.penalised(problem, strengths))
    else:
        strengths = near.strengths
        run = maximiser.refine(smoothing.penalised(problem, strengths), near.working)
    found = smoothing.settle_strengths(maximiser, problem, run, strengths)
    objective = maximiser.objective(smoothing.penalised(problem, found.strengths))
    outcome = _outcome(objective, control, found)
    if near is not None and outcome.warning is not None:
        return _maximum(maximiser, problem, control, None)
    return outcome


def _restricted_maximum(
    objective: Adjusted, control: Control, start: Estimate, thorough: bool
) -> Outcome:
    """Go on from the likelihood's maximum to REML's. Penalties keep their strengths."""
    # Where ML has lost the kernel, REML's larger variances may want it back, at any length.
    lost_kernel = start.held[np.flatnonzero(objective.problem.searched)].any()
    doubtful = thorough and bool(lost_kernel or not start.converged)
    run = reml.maximise(control, objective, start.working, doubtful)
    return _outcome(objective, control, Smoothed(run, start.strengths))


def _centred(objective: Adjusted, control: Control, estimate: Estimate) -> Estimate:
    """Swap a maximum on a ridge for the one in the ridge's middle."""
    ridges = ridges_of(objective.problem.space, objective.problem.solver, estimate)
    run = middle(control, objective, estimate.working, ridges) if ridges.size else None
    if run is not None:
        moved, warning = _outcome(objective, control, Smoothed(run, estimate.strengths))
        if warning is None:
            estimate = replace(moved, path=estimate.path)
    return replace(estimate, ridges=ridges)


def _outcome(
    objective: Objective, control: Control, found: Smoothed, converged: bool | None = None
) -> Outcome:
    """Record the end of a run. By default the run itself tells whether it has converged."""
    problem = objective.problem
    run = found.run
    final = objective.final_values(run)
    if converged is None:
        converged = found.settled and run.converged(control.tolerance)

    pole = poles.describe(problem, run) if poles.is_pole(problem, run) else None
    warning = pole
    if pole is None and not converged:
        cure = "Raise max_iter" if control.is_spent(run) else "Try a simpler covariance"
        warning = (
            f"The fit stopped after {len(run.path) - 1} iterations without converging. This is the "
            f"best fit so far, and its standard errors may be wrong. {cure}."
        )
        # A climb that never ends is often on its way up a pole.
        if cause := poles.cause_in_data(problem.space.design):
            warning += f" {cause}"

    estimate = record(problem, run.state.working, final, found.strengths, warning is None)
    estimate = replace(estimate, pole=pole)
    if not null_directions(final.fisher, CLEARLY).size:
        estimate = replace(estimate, ridges=no_ridges(problem.space))
    return Outcome(estimate, warning)
