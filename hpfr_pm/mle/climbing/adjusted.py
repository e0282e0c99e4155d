"""Newton's method for the log-likelihood at the best β, plus terms in the other parameters.

REML adds such a term. So does a penalty that holds a parameter for a profile likelihood.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from hpfr_pm.mle.climbing.ecme import ECME, quadratic_model
from hpfr_pm.mle.climbing.newton import Step, line_search
from hpfr_pm.mle.climbing.run import FinalValues, Run
from hpfr_pm.mle.climbing.steps import beta_step
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.symbolic import Array

#: Reweighted least squares has long settled after this many steps.
_MOST_BETA_STEPS = 100
#: It has settled when a step gains less than this. The added terms are not at their maximum in β,
#: so they feel an error in β that the likelihood does not.
_BETA_TOLERANCE = 1e-11


class Adjustment(Protocol):
    """A term that is added to the objective."""

    def value(self, problem: Problem, state: Any) -> float:
        """Return the term."""

    def derivatives(self, problem: Problem, state: Any) -> tuple[Array, Array]:
        """Return its gradient and its negative Hessian, in ψ and the shapes."""


@dataclass(frozen=True)
class Adjusted:
    """A problem with some adjustments, as an `Objective`. A run's path and model include them."""

    problem: Problem
    adjustments: Sequence[Adjustment]
    algorithm = "Newton"

    def height(self, state: State) -> float:
        """Return the adjusted objective."""
        return state.objective + sum(term.value(self.problem, state) for term in self.adjustments)

    def profile_height(self, working: Array) -> float:
        """Return the adjusted objective after one step in β, which is exact for normal subjects."""
        state = self.problem.at(*self.problem.split(working), 0)
        return self.height(beta_step(self.problem, state, rescale=False))

    def at(self, working: Array) -> State:
        state = self.problem.at(*self.problem.split(working), 0)
        for _ in range(_MOST_BETA_STEPS):
            before = state
            state = beta_step(self.problem, state, rescale=False, enough=_BETA_TOLERANCE)
            if state is before:
                break
        return state

    def begin(self, state: State, path: tuple[float, ...] = ()) -> Run[State]:
        height = self.height(state)
        state = self.problem.at(state.beta, state.psi, state.shape, 2)
        model = quadratic_model(self.problem, state)
        for term in self.adjustments:
            model = model.plus(*term.derivatives(self.problem, state))
        return Run.at(state, model, (*path, height))

    def iterate(self, run: Run[State], tolerance: float) -> Run[State]:
        def attempt(step: Step, failures: int) -> Run[State] | None:
            state = self.at(np.concatenate([run.state.beta, run.transform.point(step.x)]))
            return self.begin(state, run.path) if self.height(state) > run.height else None

        found = line_search(run.propose, attempt, tolerance / 10)
        return replace(run, stuck=True) if found is None else found.outcome

    def final_values(self, run: Run[State]) -> FinalValues:
        """Return the values of the likelihood itself, without the adjustments."""
        return ECME(self.problem).final_values(run)
