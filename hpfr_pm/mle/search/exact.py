"""The maximum of the likelihood of exact readings, by accelerated ECME from several starts."""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hpfr_pm.errors import DataError
from hpfr_pm.families import Normal
from hpfr_pm.mle.climbing import steps
from hpfr_pm.mle.climbing.control import Control
from hpfr_pm.mle.climbing.ecme import ECME
from hpfr_pm.mle.climbing.poles import is_pole
from hpfr_pm.mle.climbing.run import Run, path_below
from hpfr_pm.mle.derivatives import quadratic
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.mle.search import guesses, starts
from hpfr_pm.mle.search.peak import Peak
from hpfr_pm.mle.search.search import TIE, Search
from hpfr_pm.mle.search.subsample import subsample
from hpfr_pm.symbolic import Array

#: A run is heading for a peak if one step takes its log length this share of the way there.
_SHARE_OF_THE_WAY = 0.35
#: So is a run whose log length steps this far in the peak's direction.
_LONG_STRIDE = 0.7
#: A sample of the rows is fitted to this tolerance, since it only chooses starts.
_SAMPLE_TOLERANCE = 0.05
#: The sample's maxima become starts if they are within this much of its best.
_SAMPLE_MARGIN = 10
#: With up to this many rows, the normal fit may lie apart from the heavy-tailed one, and above it.
_VERY_FEW_ROWS = 30


@dataclass(frozen=True)
class ExactMaximiser:
    """The default `Maximiser`."""

    control: Control

    @property
    def least_gain(self) -> float:
        return 100 * self.control.tolerance

    def objective(self, problem: Problem) -> ECME:
        return ECME(problem)

    def maximise(self, problem: Problem) -> Run[State]:
        search = Search(self.control, ECME(problem), leads_to=_heads_for_length)
        search.explore(self._first_starts(problem))
        if not search.peaks:
            raise DataError(
                "The likelihood is not finite at any starting value. Check that the kernel is a "
                "covariance on these columns, and that the data are not near 1e±150."
            )
        search.widen([*starts.GENERATORS, self._from_normal_fit])
        return self._simplify(search.peaks[0])

    def refine(self, problem: Problem, working: Array) -> Run[State]:
        with suppress(np.linalg.LinAlgError):
            run = self.control.climb_from(ECME(problem), working)
            failed = run.stuck and not run.converged(self.control.tolerance)
            if not failed and not is_pole(problem, run):
                return self._simplify(Peak(problem, run))
        return self.maximise(problem)

    def follow(self, problem: Problem, run: Run[State]) -> Run[State]:
        return self.refine(problem, run.state.working)

    def mean_derivatives(self, problem: Problem, run: Run[State]) -> tuple[Array, Array]:
        score, _, least_squares, _ = quadratic(problem, run.state)
        return score[: problem.space.n_mean], least_squares

    def _first_starts(self, problem: Problem) -> Iterable[State]:
        """Return the usual starts; for a large table, where they lead on a sample of its rows."""
        sample = subsample(problem) if problem.searched.any() else None
        if sample is None:
            return starts.usual(problem)
        control = Control(_SAMPLE_TOLERANCE, self.control.max_iter)
        search = Search(control, ECME(sample), leads_to=_heads_for_length)
        search.explore(starts.usual(sample))
        if not search.peaks or not search.peaks[0].is_well_determined:
            return starts.usual(problem)
        lowest = search.merit - _SAMPLE_MARGIN
        points = [peak.run.state.psi for peak in search.peaks if peak.run.height > lowest]
        beta, _ = guesses.first_mean(problem)
        return list(starts.at(problem, beta, points)) or starts.usual(problem)

    def _from_normal_fit(self, peak: Peak) -> Iterator[State]:
        """Start from the normal fit, where heavy tails have led to a pole or rest on few rows."""
        problem = peak.problem
        if not problem.family.parameters:
            return
        if len(problem.residual) <= _VERY_FEW_ROWS or is_pole(problem, peak.run):
            normal = self.maximise(replace(problem, family=Normal())).state
            state = problem.at(normal.beta, normal.psi, steps.first_shape(problem), 1)
            yield state
            yield steps.with_normal_tails(problem, state)
            yield from steps.guessed_shapes(problem, state)

    def _simplify(self, peak: Peak) -> Run[State]:
        """Break ties for the simpler model: noise over a kernel that mimics it; normal tails."""
        problem = peak.problem
        run = peak.run
        if is_pole(problem, run):
            return run
        if not (peak.is_well_determined and problem.searched.any()):
            run = self._move_if_tied(problem, run, peak.without_kernel)
        return self._move_if_tied(problem, run, steps.with_normal_tails(problem, run.state))

    def _move_if_tied(self, problem: Problem, run: Run[State], simpler: State) -> Run[State]:
        if simpler is run.state or not simpler.objective > run.height - TIE:
            return run
        state = problem.at(simpler.beta, simpler.psi, simpler.shape, 2)
        path = path_below(run, state.objective)
        objective = ECME(problem)
        return self.control.climb(objective, objective.begin(state, path))


def _heads_for_length(run: Run[State], peak: Peak) -> bool:
    """Tell whether a run's step takes its one length well towards that of an unrivalled peak."""
    searched = peak.problem.searched
    if searched.sum() != 1:
        return False
    index = searched.argmax()
    way = np.log(peak.run.state.psi[index] / run.state.psi[index])
    enough = min(abs(way) * _SHARE_OF_THE_WAY, _LONG_STRIDE)
    heading = abs(way) > 1 and run.step.x[index] * np.sign(way) > enough
    return bool(heading and peak.has_no_rival_length)
