"""The maximum of the restricted likelihood, which usually lies close to the likelihood's own."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from hpfr_pm.mle.climbing.adjusted import Adjusted
from hpfr_pm.mle.climbing.control import Control
from hpfr_pm.mle.climbing.run import FinalValues, Run
from hpfr_pm.mle.climbing.steps import first_shape
from hpfr_pm.mle.derivatives import mean_information, own_information
from hpfr_pm.mle.estimate import profile_information
from hpfr_pm.mle.identifiability import typical_psi
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.mle.restricted import Restriction, criterion
from hpfr_pm.mle.search.search import Search, states_at
from hpfr_pm.symbolic import Array

#: The typical points that are tried for a kernel: as many as a lengthscale has starts.
_OTHER_STARTS = 4


@dataclass(frozen=True)
class Restricted(Adjusted):
    """The restricted log-likelihood, as an `Objective`."""

    @classmethod
    def of(cls, problem: Problem) -> "Restricted":
        """Add REML's term to a problem."""
        return cls(problem, [Restriction()])

    def final_values(self, run: Run[State]) -> FinalValues:
        """Return REML's values. β is no parameter of it, so its information stands apart."""
        problem = self.problem
        state = run.state
        n_mean = problem.space.n_mean
        plain = super().final_values(run)
        (restriction,) = self.adjustments
        score, information = restriction.derivatives(problem, state)
        if own_information("reml", problem.family) == "expected":
            of_mean = mean_information(problem, state)
        else:
            of_mean = plain.information[:n_mean, :n_mean]
        of_rest = profile_information(plain.information, n_mean) + information
        return plain._replace(
            loglik=criterion(problem, state),
            score=plain.score + np.pad(score, (n_mean, 0)),
            information=linalg.block_diag(of_mean, of_rest),
        )


def maximise(control: Control, objective: Adjusted, start: Array, doubtful: bool) -> Run[State]:
    """Climb from a working vector, and from typical ones too if that one is `doubtful`."""
    if not doubtful:
        return control.climb_from(objective, start)
    problem = objective.problem
    space = problem.space
    search = Search(control, objective, tie=10 * control.tolerance)
    search.explore([objective.at(start)])
    beta, _, _ = space.split(start)
    turns = range(_OTHER_STARTS if problem.searched.any() else 1)
    typical = (typical_psi(space, problem.solver, turn) for turn in turns)
    points = (np.concatenate([beta, psi, first_shape(problem)]) for psi in typical)
    search.explore(states_at(objective, points))
    return search.peaks[0].run
