"""The maximum of the likelihood of outlying or censored readings.

The responses less a draw of their shifts are exact readings. So the search for exact readings, run
on such completed data, finds the lengths and shapes to start from, and Newton's method does the
rest. Starts are compared with rough choices, and only the best is finished with careful ones.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hpfr_pm.errors import DataError
from hpfr_pm.likelihood.integrated import IntegratedLikelihood
from hpfr_pm.mle.climbing.control import Control
from hpfr_pm.mle.climbing.integrated import IntegratedObjective, IntegratedState
from hpfr_pm.mle.climbing.poles import is_pole
from hpfr_pm.mle.climbing.run import ROUNDING, Run, path_below
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.search.exact import ExactMaximiser
from hpfr_pm.mle.search.peak import Peak
from hpfr_pm.mle.search.search import Search, states_at
from hpfr_pm.observation.stack import Effort
from hpfr_pm.symbolic import Array

#: A rough climb stops at this gain, which is a fifth of a standard error from the top.
ROUGH_TOLERANCE = 0.02
#: Completed data are fitted to this tolerance, since the fit is only a start.
_COMPLETED_TOLERANCE = 1e-3
#: Two points this close, in transformed coordinates, lie on the same peak.
_SAME_PEAK = 0.7
#: Another kind of outlying reading is tried only if it starts less than this far below the best.
_MOST_BEHIND = 5.0
#: The most times that the choices are made again because the estimate has moved.
_MOST_RENEWALS = 3


@dataclass(frozen=True)
class IntegratedMaximiser:
    """The `Maximiser` for outlying or censored readings."""

    control: Control
    likelihood: IntegratedLikelihood
    least_gain = ROUNDING

    def objective(self, problem: Problem, effort: Effort = Effort.FULL) -> IntegratedObjective:
        return IntegratedObjective(problem, self.likelihood, effort)

    def maximise(self, problem: Problem) -> Run[IntegratedState]:
        objective = self.objective(problem, Effort.ROUGH)
        search = Search(self._rough_control, objective, tie=ROUGH_TOLERANCE)
        search.explore(states_at(objective, [_first_start(problem)]))
        if not search.peaks:
            raise DataError("The likelihood is not finite at the start. Try a simpler covariance.")
        search.widen([self._from_completed_data])
        search.explore(self._other_kinds(search.peaks[0]))
        return self._finish(problem, search.peaks[0].run)

    def refine(self, problem: Problem, working: Array) -> Run[IntegratedState]:
        with suppress(np.linalg.LinAlgError):
            run = self._finish(problem, self.climb_roughly(problem, working))
            if run.converged(self.control.tolerance) and not is_pole(problem, run):
                return run
        return self.maximise(problem)

    def follow(self, problem: Problem, run: Run[IntegratedState]) -> Run[IntegratedState]:
        """Climb at full effort, and again with new choices for as long as the maximum moves."""
        for _ in range(_MOST_RENEWALS + 1):
            before = run.state.working
            run = self._climb_with_new_choices(self.objective(problem), run, self.control)
            if _is_on_peak(problem, before, run):
                break
        return run

    def mean_derivatives(self, problem: Problem, run: Run[IntegratedState]) -> tuple[Array, Array]:
        state = self.objective(problem).evaluate(run.state.working, run.state.evaluation.choices)
        values, axes = np.linalg.eigh(state.curvature[0])
        return state.score[: problem.space.n_mean], (axes * np.maximum(values, 0)) @ axes.T

    def climb_roughly(self, problem: Problem, working: Array) -> Run[IntegratedState]:
        """Climb from a working vector to near a maximum."""
        return self._rough_control.climb_from(self.objective(problem, Effort.ROUGH), working)

    @property
    def _rough_control(self) -> Control:
        return replace(self.control, tolerance=ROUGH_TOLERANCE)

    def _finish(self, problem: Problem, run: Run[IntegratedState]) -> Run[IntegratedState]:
        """Take a rough run to the maximum. Most of the way can be gone at less than full effort."""
        fair = self.objective(problem, Effort.FAIR)
        return self.follow(problem, self._climb_with_new_choices(fair, run, self._rough_control))

    def _climb_with_new_choices(
        self, objective: IntegratedObjective, run: Run[IntegratedState], control: Control
    ) -> Run[IntegratedState]:
        state = replace(objective.at(run.state.working), columns=run.state.columns, inherited=True)
        path = path_below(run, state.objective)
        return control.climb(objective, objective.begin(state, path))

    def _from_completed_data(self, peak: Peak) -> Iterator[IntegratedState]:
        """Draw the shifts at the peak, and start from the fit of the data that they complete."""
        problem = peak.problem
        space = problem.space
        best = peak.run.state.working
        start = _with_some_noise(problem, _exact_fit(problem, self.likelihood.drawn_shift(best)))
        noise = space.blocks["noise"].start
        own = best[space.blocks["observation"]]
        start = np.append(start, space.observation.values_at_noise(own, best[noise], start[noise]))
        if not _is_on_peak(problem, start, peak.run):
            yield from states_at(self.objective(problem, Effort.ROUGH), [start])

    def _other_kinds(self, peak: Peak) -> Iterator[IntegratedState]:
        """Try other values of the observation model's parameters, and the fit with no shifts."""
        problem = peak.problem
        observation = problem.space.observation
        shared = peak.run.state.working[: problem.space.blocks["observation"].start]
        points = [np.append(shared, values) for values in observation.other_values()]
        nearly_exact = observation.exact_values()
        if nearly_exact is not None:
            points.append(np.append(_exact_fit(problem, 0.0), nearly_exact))
        for state in states_at(self.objective(problem, Effort.ROUGH), points):
            if state.objective > peak.run.height - _MOST_BEHIND:
                yield state


def _first_start(problem: Problem) -> Array:
    """Fit the responses less a crude guess at their shifts."""
    space = problem.space
    observation = space.observation
    shift = observation.first_shift(space.design.rows, space.design.residual)
    fitted = _exact_fit(problem, shift)
    start = _with_some_noise(problem, fitted)
    noise = space.blocks["noise"].start
    values = observation.first_values(shift, fitted[noise])
    return np.append(start, observation.values_at_noise(values, fitted[noise], start[noise]))


def _exact_fit(problem: Problem, shift: Array | float) -> Array:
    """Fit the responses less a shift as exact readings, and return the working vector."""
    completed = replace(problem, residual=problem.residual - shift)
    return ExactMaximiser(Control(_COMPLETED_TOLERANCE)).maximise(completed).state.working


def _with_some_noise(problem: Problem, working: Array) -> Array:
    """Give back the noise that a start needs. Beside a rough kernel it may have vanished."""
    space = problem.space
    least = space.observation.least_starting_noise * problem.level(working[space.psi])
    working = working.copy()
    working[space.blocks["noise"]] = np.maximum(working[space.blocks["noise"]], least)
    return working


def _is_on_peak(problem: Problem, working: Array, run: Run[IntegratedState]) -> bool:
    apart = run.transform.coordinate(working[problem.space.n_mean :])
    return bool(np.abs(apart).max() <= _SAME_PEAK)
