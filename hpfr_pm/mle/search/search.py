"""Finding the highest of the likelihood's maxima: climb from each start, and keep the best."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from hpfr_pm.errors import DataError
from hpfr_pm.families import Normal
from hpfr_pm.mle.climbing import steps
from hpfr_pm.mle.climbing.degeneracy import is_degenerate, merit
from hpfr_pm.mle.climbing.ecme import Run, begin, iterate
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.mle.search import guesses, starts
from hpfr_pm.mle.search.peak import Peak
from hpfr_pm.symbolic import Array

#: Log-likelihoods this close are a tie, which goes to the first run, or to the simpler model.
_TIE = 1e-6
#: A run may yet rise by this many times its predicted gain (rivals that won needed up to 2.5),
#: or by the second where its step is cut short.
_HOPE, _HOPE_FAR = 3, 15
#: On a plateau it may rise by this many times the gain, up to the slack.
_PLATEAU, _SLACK = 100, 2.0
#: A run that steps this close to where another has been, in transformed coordinates, follows it.
_SAME = 0.3
#: A run is on a peak's flank if it steps this part of the way to its log length, or this far.
_PART_WAY, _STRIDE = 0.35, 0.7
#: The generators are asked again, up to this often, while they raise the best by this much.
_ROUNDS, _PROGRESS = 3, 0.01
#: A sample is fitted to this tolerance, and its maxima within this of its best are kept.
_SAMPLE_TOLERANCE, _SAMPLE_MARGIN = 0.05, 10
#: Up to this many rows, the normal fit may lie apart from the heavy-tailed one, and above it.
_TINY = 30


@dataclass
class _Record:
    """The runs that were climbed to the end, and every place that any run has been."""

    ends: list[Peak] = field(default_factory=list)  # the best first
    merit: float = -np.inf
    visited: list[tuple[float, Array]] = field(default_factory=list)  # heights, ψ and the shapes

    def add(self, problem: Problem, end: Run, converged: bool) -> None:
        value = merit(problem, end) - 10 * _TIE * (not converged)  # a stuck run loses a tie
        if value > self.merit + _TIE or not self.ends:
            self.ends.insert(0, Peak(problem, end))
            self.merit = value
        else:
            self.ends.append(Peak(problem, end))

    def rules_out(self, problem: Problem, run: Run) -> bool:
        """Tell whether a run cannot catch up, or is bound for where another has been."""
        if not self.ends:
            return False
        hope = (_HOPE_FAR if run.far else _HOPE) * run.gain + min(_PLATEAU * run.gain, _SLACK)
        if run.height + hope < self.merit + _TIE or self._is_on_flank(problem, run):
            return True
        higher = np.array([place for height, place in self.visited if height + _TIE > run.height])
        coordinates = run.profile.transform.coordinate(higher.reshape(-1, len(run.move)))
        return bool((np.abs(coordinates - run.move).max(axis=1) < _SAME).any())

    def _is_on_flank(self, problem: Problem, run: Run) -> bool:
        """Tell whether a step takes the length well towards that of a peak with no rival."""
        if problem.searched.sum() != 1 or run.height >= self.merit:
            return False
        index, best = problem.searched.argmax(), self.ends[0]
        way = np.log(best.run.state.psi[index] / run.state.psi[index])
        enough = min(abs(way) * _PART_WAY, _STRIDE)
        return bool(abs(way) > 1 and run.move[index] * np.sign(way) > enough and best.is_clear)


@dataclass(frozen=True)
class Search:
    """The options of one search."""

    tolerance: float
    max_iter: int
    report: Callable[[str, float], None]

    def maximise(self, problem: Problem) -> Run:
        """Climb from the usual starts, then from each generator's, and return the best run."""
        record = self._explore(problem, self._first_starts(problem), _Record())
        if not record.ends:
            raise DataError(
                "The likelihood is not finite at any starting value. Check that the kernel is a "
                "covariance on these columns, and that the data are not near 1e±150."
            )
        asked: dict[Callable[..., Iterable[State]], float] = {}
        for generate in (*starts.GENERATORS, self._near_normal) * _ROUNDS:
            if generate not in asked or record.merit > asked[generate] + _PROGRESS:
                asked[generate] = record.merit
                self._explore(problem, generate(problem, record.ends[0]), record)
        return self._simplify(record.ends[0])

    def refine(self, problem: Problem, working: Array) -> Run:
        """Climb from a working vector near a maximum, with no other starts.

        Where that fails or ends on a pole, the whole search takes over.
        """
        with suppress(np.linalg.LinAlgError):
            state = problem.at(*problem.space.split(working), 1 if problem.is_large else 2)
            run = self.climb(problem, begin(problem, steps.settle(problem, state)))
            if not is_degenerate(problem, run) and (run.converged(self.tolerance) or not run.stuck):
                return self._simplify(Peak(problem, run))
        return self.maximise(problem)

    def climb(self, problem: Problem, run: Run) -> Run:
        """Iterate to convergence or to a pole, or until the iterations run out."""
        while not self.over(problem, run):
            run = iterate(problem, run, self.tolerance)
            self.report("ECME", run.height)
        return run

    def over(self, problem: Problem, run: Run) -> bool:
        """Tell whether a run must stop. Further up a pole, Σ would no longer factorise."""
        spent = len(run.path) > self.max_iter
        return spent or run.finished(self.tolerance) or is_degenerate(problem, run)

    def _explore(self, problem: Problem, states: Iterable[State], record: _Record) -> _Record:
        """Climb from each state, the highest first, for as long as the record leaves it hope."""
        runs = []
        for state in states:
            with suppress(np.linalg.LinAlgError):
                runs += [begin(problem, state)] if np.isfinite(state.objective) else []
        top = max((run.height for run in runs), default=0)
        for run in sorted(runs, key=lambda run: round((top - run.height) / _TIE)):
            trail = [(run.height, run.profile.transform.value)]
            while not (out := record.rules_out(problem, run)) and not self.over(problem, run):
                run = iterate(problem, run, self.tolerance)
                trail.append((run.height, run.profile.transform.value))
                self.report("ECME", max(run.height, record.merit))
            record.visited += trail
            if not out:
                record.add(problem, run, run.converged(self.tolerance))
        return record

    def _first_starts(self, problem: Problem) -> Iterator[State]:
        """Yield the usual starts; for a large table, where they lead on a sample of its rows."""
        if problem.searched.any() and (sample := guesses.sample(problem)):
            rough = Search(_SAMPLE_TOLERANCE, self.max_iter, lambda *_: None)
            found = rough._explore(sample, starts.usual(sample), _Record())
            if found.ends and found.ends[0].is_sharp:
                ends = (peak.run for peak in found.ends)
                close = [end.state.psi for end in ends if end.height > found.merit - _SAMPLE_MARGIN]
                if states := [*starts.at(problem, guesses.first_mean(problem)[0], close)]:
                    return iter(states)
        return starts.usual(problem)

    def _near_normal(self, problem: Problem, peak: Peak) -> Iterator[State]:
        """Start from the normal fit, where heavy tails have led to a pole or rest on few rows."""
        doubtful = len(problem.residual) <= _TINY or is_degenerate(problem, peak.run)
        if problem.family.parameters and doubtful:
            found = self.maximise(replace(problem, family=Normal())).state
            state = problem.at(found.beta, found.psi, steps.first_shape(problem), 1)
            yield from (state, steps.with_normal_tails(problem, state))
            yield from steps.guessed_shapes(problem, state)

    def _simplify(self, peak: Peak) -> Run:
        """Break ties for the simpler model: noise over a kernel that mimics it; normal tails."""
        problem, run = peak.problem, peak.run
        if is_degenerate(problem, run):
            return run
        if not (peak.is_sharp and problem.searched.any()):
            run = self._if_tied(problem, run, peak.without_kernel)
        return self._if_tied(problem, run, steps.with_normal_tails(problem, run.state))

    def _if_tied(self, problem: Problem, run: Run, state: State) -> Run:
        if state is run.state or not state.objective > run.height - _TIE:
            return run
        state = problem.at(state.beta, state.psi, state.shape, 2)
        path = tuple(value for value in run.path[:-1] if value <= state.objective)
        return self.climb(problem, begin(problem, state, path))
