"""The one loop that climbs any objective."""

from collections.abc import Callable
from dataclasses import dataclass

from hpfr_pm.mle.climbing.poles import has_collapsed
from hpfr_pm.mle.climbing.run import AnyState, Objective, Run
from hpfr_pm.symbolic import Array

#: The default limit on the iterations of one climb.
MAX_ITER = 200
#: The default tolerance, which leaves the estimates within 0.0005 of a standard error of the top.
TOLERANCE = 1e-7


def _report_nothing(algorithm: str, height: float) -> None:
    """Stand in where no progress is shown."""


@dataclass(frozen=True)
class Control:
    """When a climb stops, and whom it tells of its progress.

    Attributes
    ----------
    tolerance : float
        A climb stops when a Newton step would raise the objective by less than this.
    max_iter : int
        The most iterations from one start.
    report : callable
        Is given the algorithm's name and the objective after each iteration.
    """

    tolerance: float
    max_iter: int = MAX_ITER
    report: Callable[[str, float], None] = _report_nothing

    def climb(
        self,
        objective: Objective[AnyState],
        run: Run[AnyState],
        give_up: Callable[[Run[AnyState]], bool] | None = None,
    ) -> Run[AnyState]:
        """Iterate to a maximum or a pole, or until the iterations run out.

        `give_up` sees the run before each iteration and at its end, and may stop it early.
        """
        while not (give_up and give_up(run)) and not self._must_stop(objective, run):
            run = objective.iterate(run, self.tolerance)
            self.report(objective.algorithm, run.height)
        return run

    def climb_from(self, objective: Objective[AnyState], working: Array) -> Run[AnyState]:
        """Climb from a working vector. Raises LinAlgError if some Σ is singular there."""
        return self.climb(objective, objective.begin(objective.at(working)))

    def is_spent(self, run: Run) -> bool:
        """Tell whether a run has used all its iterations."""
        return len(run.path) > self.max_iter

    def _must_stop(self, objective: Objective[AnyState], run: Run[AnyState]) -> bool:
        if self.is_spent(run) or run.finished(self.tolerance):
            return True
        return has_collapsed(objective.problem, run)
