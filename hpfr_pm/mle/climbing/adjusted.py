"""Newton's method for the log-likelihood at the best β, plus terms in the other parameters."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from hpfr_pm.mle.climbing.ecme import Run, begin
from hpfr_pm.mle.climbing.steps import beta_step
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.mle.search.search import Search
from hpfr_pm.symbolic import Array

#: The longest step, in transformed coordinates.
_RADIUS = 2.0
#: Reweighted least squares has long settled by then.
_MOST_BETA_STEPS = 100


class Adjustment(Protocol):
    """A term that is added to the objective."""

    def value(self, problem: Problem, state: State) -> float:
        """Return the term."""

    def derivatives(self, problem: Problem, state: State) -> tuple[Array, Array]:
        """Return its gradient and its negative Hessian, in ψ and the shapes."""


@dataclass(frozen=True)
class Adjusted:
    """A problem with some adjustments. A run's path and quadratic model include them."""

    problem: Problem
    adjustments: Sequence[Adjustment]

    def height(self, state: State) -> float:
        """Return the adjusted objective."""
        return state.objective + sum(term.value(self.problem, state) for term in self.adjustments)

    def climb(self, search: Search, beta: Array, psi: Array, shape: Array) -> Run:
        """Take Newton steps, each shortened until the height rises."""
        run = self.begin(self._best_beta(beta, psi, shape, search.tolerance), ())
        while run.gain > search.tolerance and len(run.path) <= search.max_iter:
            state = self._step(run, search.tolerance)
            if state is None:
                return replace(run, stuck=True)
            run = self.begin(state, run.path)
            search.report("Newton", run.path[-1])
        return run

    def begin(self, state: State, path: tuple[float, ...]) -> Run:
        """Build the quadratic model at a state whose β is the best."""
        run = begin(self.problem, self.problem.at(state.beta, state.psi, state.shape, 2))
        view, path = run.profile, (*path, self.height(state))
        for term in self.adjustments:
            score, information = view.transform.pull(
                *term.derivatives(self.problem, run.state), True
            )
            view = view._replace(
                score=view.score + score, information=view.information + information
            )
        x, gain = view.step(_RADIUS)
        return replace(
            run, profile=view, gain=gain, move=x, target=view.transform.point(x), path=path
        )

    def _best_beta(self, beta: Array, psi: Array, shape: Array, tolerance: float) -> State:
        state = self.problem.at(beta, psi, shape, 0)
        for _ in range(_MOST_BETA_STEPS):
            before, state = state, beta_step(self.problem, state, False, tolerance / 1e4)
            if state is before:
                break
        return state

    def _step(self, run: Run, tolerance: float) -> State | None:
        radius, size = _RADIUS, len(run.state.psi)
        while radius > 1e-8:
            x, _ = run.profile.step(radius)
            value = run.profile.transform.point(x)
            with suppress(np.linalg.LinAlgError):
                trial = self._best_beta(run.state.beta, value[:size], value[size:], tolerance)
                if self.height(trial) > run.path[-1]:
                    return trial
            radius = min(radius, float(np.linalg.norm(x))) / 3
        return None
