"""What a fit needs from a way of maximising the likelihood."""

from typing import Protocol

from hpfr_pm.mle.climbing.run import AnyState, Objective, Run
from hpfr_pm.mle.problem import Problem
from hpfr_pm.symbolic import Array


class Maximiser(Protocol[AnyState]):
    """An objective with its starts. Each `problem` carries the penalty that is in force."""

    @property
    def least_gain(self) -> float:
        """The least gain for which it is worth changing the penalty and climbing again."""

    def objective(self, problem: Problem) -> Objective[AnyState]:
        """Return what is climbed."""

    def maximise(self, problem: Problem) -> Run[AnyState]:
        """Search over all starts, and return the best run."""

    def refine(self, problem: Problem, working: Array) -> Run[AnyState]:
        """Climb from a working vector near a maximum. If that fails, search over all starts."""

    def follow(self, problem: Problem, run: Run[AnyState]) -> Run[AnyState]:
        """Follow a maximum to where a change of the penalty has moved it."""

    def mean_derivatives(self, problem: Problem, run: Run[AnyState]) -> tuple[Array, Array]:
        """Return β's score and a positive definite information, for a problem with no penalty."""
