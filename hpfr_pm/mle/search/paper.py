"""The paper's ECME, steps 1 to 7 of its section 4.1, without acceleration."""

from dataclasses import dataclass, replace

import numpy as np

from hpfr_pm.families import Normal
from hpfr_pm.mle.climbing.control import Control
from hpfr_pm.mle.climbing.ecme import ECME
from hpfr_pm.mle.climbing.run import Run
from hpfr_pm.mle.climbing.steps import beta_step, first_shape, guessed_shapes, shape_step
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.mle.search.exact import ExactMaximiser
from hpfr_pm.symbolic import Array

#: The maximisations within a step go to the tolerance over this number.
_INNER_CUT = 10
#: The family's own guess replaces the shapes if it is this much more likely than they are.
_GUESS_MARGIN = 1.0


@dataclass(frozen=True)
class PaperECME(ECME):
    """The log-likelihood as an `Objective` whose iteration is the paper's steps 4 to 7."""

    def iterate(self, run: Run[State], tolerance: float) -> Run[State]:
        problem = self.problem
        state = run.state

        # Steps 4 and 5: take the weights E[r | y], and fit β by weighted least squares.
        weight = state.weight
        beta = beta_step(problem, state, rescale=False).beta

        # Step 6: maximise Q over ψ.
        q = ECME(_q_function(problem, beta, weight))
        start = q.begin(q.problem.at(np.empty(0), state.psi, np.empty(0), 2))
        psi = Control(tolerance / _INNER_CUT).climb(q, start).state.psi

        # Step 7: maximise the actual likelihood over the shapes.
        state = problem.at(beta, psi, state.shape, 2)
        while problem.shapes:
            before = state
            state = shape_step(problem, state, False, tolerance / _INNER_CUT**2)
            if state is before:
                break
        for guess in guessed_shapes(problem, state)[:1]:
            if guess.objective > state.objective + _GUESS_MARGIN:
                state = guess

        if state.objective <= run.height:
            return replace(run, stuck=True)
        return self.begin(state, run.path)


@dataclass(frozen=True)
class PaperMaximiser(ExactMaximiser):
    """The `Maximiser` of `accelerate=False`, which has the paper's one start."""

    def maximise(self, problem: Problem) -> Run[State]:
        # Step 1: start β at least squares, from which the working β is measured.
        beta = np.zeros(problem.mean.shape[1])
        # Step 2: fit ψ to the residuals of normal subjects.
        q = _q_function(problem, beta, np.ones(len(problem.lengths)))
        psi = ExactMaximiser(Control(self.control.tolerance / _INNER_CUT)).maximise(q).state.psi
        # Step 3: start the shapes.
        objective = PaperECME(problem)
        start = objective.begin(problem.at(beta, psi, first_shape(problem), 2))
        return self.control.climb(objective, start)


def _q_function(problem: Problem, beta: Array, weight: Array) -> Problem:
    """Return Q as a function of ψ: the normal likelihood of the residuals times √weight."""
    root_weight = np.repeat(np.sqrt(weight), problem.plan.counts)
    residual = (problem.residual - problem.mean @ beta) * root_weight
    no_mean = problem.mean[:, :0]
    return replace(problem, mean=no_mean, residual=residual, family=Normal(), penalty=None)
