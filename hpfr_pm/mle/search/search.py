"""Finding the highest of an objective's maxima: climb from each start, and keep the best."""

from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from typing import Generic

import numpy as np

from hpfr_pm.mle.climbing.control import Control
from hpfr_pm.mle.climbing.poles import merit
from hpfr_pm.mle.climbing.run import AnyState, Objective, Run
from hpfr_pm.mle.search.peak import Peak
from hpfr_pm.symbolic import Array

#: Log-likelihoods this close are a tie, which goes to the first run, or to the simpler model.
TIE = 1e-6
#: A run may yet rise by this many times its predicted gain. In the stress study, the runs that went
#: on to win needed up to 2.5 times.
_GAIN_MULTIPLE = 3
#: Where its step is cut short by the radius, it may rise by this many times its predicted gain.
_GAIN_MULTIPLE_IF_FAR = 15
#: On a plateau the predicted gain is tiny, so a run may rise by this many times it besides.
_PLATEAU_MULTIPLE = 100
#: That allowance for a plateau is never more than this.
_PLATEAU_MOST = 2.0
#: A run that steps this close to where another has been, in transformed coordinates, follows it.
_SAME_PLACE = 0.3
#: The most times that one generator is asked for starts.
_ROUNDS = 3
#: A generator is asked again only if the best maximum has since risen by this much.
_PROGRESS = 0.01

#: Takes the best peak so far, and yields states from which a higher one might be reached.
Generator = Callable[[Peak], Iterable[AnyState]]


class Search(Generic[AnyState]):
    """The runs of one search over starts.

    Parameters
    ----------
    control : Control
        When a climb stops.
    objective : Objective
        What is climbed.
    tie : float
        A run must be this much higher than the best so far to replace it.
    leads_to : callable, optional
        Tells whether a run is clearly on its way to a peak, so that it need not be finished.

    Attributes
    ----------
    peaks : list of Peak
        The runs that were climbed to their end, with the best first.
    merit : float
        The height of the best, less any discount for a pole.
    """

    def __init__(
        self,
        control: Control,
        objective: Objective[AnyState],
        *,
        tie: float = TIE,
        leads_to: Callable[[Run[AnyState], Peak], bool] | None = None,
    ) -> None:
        self.peaks: list[Peak] = []
        self.merit = -np.inf
        self._control = Control(control.tolerance, control.max_iter, self._report)
        self._show = control.report
        self._objective = objective
        self._tie = tie
        self._leads_to = leads_to
        #: The height, and the parameters past β, at every iteration of every earlier run.
        self._visited: list[tuple[float, Array]] = []

    def explore(self, states: Iterable[AnyState]) -> None:
        """Climb from each state, the highest first, for as long as it might beat the best."""
        runs = []
        for state in states:
            if np.isfinite(state.objective):
                with suppress(np.linalg.LinAlgError):
                    runs.append(self._objective.begin(state))
        top = max((run.height for run in runs), default=0)
        # Heights are rounded, so that starts which tie keep their order.
        for run in sorted(runs, key=lambda run: round((top - run.height) / TIE)):
            self._climb(run)

    def widen(self, generators: Sequence[Generator[AnyState]]) -> None:
        """Explore the starts of each generator, and go round again while the best keeps rising."""
        merit_when_asked: dict[Generator[AnyState], float] = {}
        for generate in [*generators] * _ROUNDS:
            progress = max(_PROGRESS, self._tie)
            if (
                generate not in merit_when_asked
                or self.merit > merit_when_asked[generate] + progress
            ):
                merit_when_asked[generate] = self.merit
                self.explore(generate(self.peaks[0]))

    def _climb(self, run: Run[AnyState]) -> None:
        trail = []
        abandoned = False

        def give_up(run: Run[AnyState]) -> bool:
            nonlocal abandoned
            trail.append((run.height, run.transform.value))
            abandoned = self._cannot_win(run)
            return abandoned

        try:
            end = self._control.climb(self._objective, run, give_up)
        except np.linalg.LinAlgError:
            return  # This start led to where Σ is singular, and others may not.
        self._visited += trail
        if not abandoned:
            self._keep(end)

    def _keep(self, run: Run[AnyState]) -> None:
        peak = Peak(self._objective.problem, run)
        value = merit(peak.problem, run)
        if not run.converged(self._control.tolerance):
            value -= 10 * TIE  # so that it loses a tie with a run that did converge
        if not self.peaks or value > self.merit + self._tie:
            self.peaks.insert(0, peak)
            self.merit = value
        else:
            self.peaks.append(peak)

    def _cannot_win(self, run: Run[AnyState]) -> bool:
        """Tell whether a run cannot catch up, or is bound for where a higher one has been."""
        if not self.peaks:
            return False
        possible_rise = (_GAIN_MULTIPLE_IF_FAR if run.is_far else _GAIN_MULTIPLE) * run.gain
        possible_rise += min(_PLATEAU_MULTIPLE * run.gain, _PLATEAU_MOST)
        if run.height + possible_rise < self.merit + self._tie:
            return True
        if self._leads_to and run.height < self.merit and self._leads_to(run, self.peaks[0]):
            return True
        higher = np.array([place for height, place in self._visited if height + TIE > run.height])
        coordinates = run.transform.coordinate(higher.reshape(-1, len(run.step.x)))
        return bool((np.abs(coordinates - run.step.x).max(axis=1) < _SAME_PLACE).any())

    def _report(self, algorithm: str, height: float) -> None:
        self._show(algorithm, max(height, self.merit))


def states_at(objective: Objective[AnyState], points: Iterable[Array]) -> Iterable[AnyState]:
    """Evaluate each working vector at which Σ can be factorised."""
    for working in points:
        try:
            state = objective.at(working)
        except np.linalg.LinAlgError:
            continue
        yield state
