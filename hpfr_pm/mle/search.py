"""Finding the highest of the likelihood's maxima: climb from each start, and keep the best."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace

import numpy as np

from hpfr_pm.errors import DataError
from hpfr_pm.families import Normal
from hpfr_pm.mle import guesses, starts, steps
from hpfr_pm.mle.degeneracy import is_degenerate, merit
from hpfr_pm.mle.ecme import Run, begin, iterate
from hpfr_pm.mle.problem import Problem, State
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
#: The generators are asked again, up to this often, while they raise the best by this much.
_ROUNDS, _PROGRESS = 3, 0.01
#: A sample is fitted to this tolerance, and its maxima within this of its best are kept.
_SAMPLE_TOLERANCE, _SAMPLE_MARGIN = 0.05, 10
#: Up to this many rows, the normal fit may lie apart from the heavy-tailed one, and above it.
_TINY = 30


@dataclass
class _Record:
    """The runs that were climbed to the end, and every place that any run has been."""

    ends: list[Run] = field(default_factory=list)  # the best first
    merit: float = -np.inf
    sharp: bool = False
    visited: list[Array] = field(default_factory=list)  # ψ, the shapes, then the height

    def add(self, problem: Problem, end: Run) -> None:
        if (value := merit(problem, end)) > self.merit + _TIE or not self.ends:
            self.ends.insert(0, end)
            self.merit, self.sharp = value, starts.is_sharp(problem, end)
        else:
            self.ends.append(end)

    def rules_out(self, problem: Problem, run: Run) -> bool:
        """Tell whether a run cannot catch up, or is bound for where another has been."""
        if not self.ends:
            return False
        hope = (_HOPE_FAR if run.far else _HOPE) * run.gain + min(_PLATEAU * run.gain, _SLACK)
        if run.height + hope < self.merit + _TIE:
            return True
        higher = np.array([row[:-1] for row in self.visited if row[-1] + _TIE > run.height])
        coordinates = run.profile.transform.coordinate(higher.reshape(-1, len(run.move)))
        if (np.abs(coordinates - run.move).max(axis=1) < _SAME).any():
            return True
        if not (self.sharp and problem.searched.sum() == 1 and run.height < self.merit):
            return False
        # On the flank of a sharp peak: its step takes the length halfway there, or a factor of e.
        index = problem.searched.argmax()
        way = np.log(self.ends[0].state.psi[index] / run.state.psi[index])
        return bool(abs(way) > 1 and run.move[index] * np.sign(way) > min(abs(way) / 2, 1))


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
        return self._simplify(problem, record.ends[0])

    def refine(self, problem: Problem, working: Array) -> Run:
        """Climb from a working vector near a maximum, with no other starts.

        Where that fails or ends on a pole, the whole search takes over.
        """
        with suppress(np.linalg.LinAlgError):
            state = problem.at(*problem.space.split(working), 1 if problem.is_large else 2)
            run = self.climb(problem, begin(problem, steps.settle(problem, state)))
            if not is_degenerate(problem, run) and (run.converged(self.tolerance) or not run.stuck):
                return self._simplify(problem, run)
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
            trail = [np.append(run.profile.transform.value, run.height)]
            while not (out := record.rules_out(problem, run)) and not self.over(problem, run):
                run = iterate(problem, run, self.tolerance)
                trail.append(np.append(run.profile.transform.value, run.height))
                self.report("ECME", max(run.height, record.merit))
            record.visited += trail
            if not out:
                record.add(problem, run)
        return record

    def _first_starts(self, problem: Problem) -> Iterator[State]:
        """Yield the usual starts; for a large table, where they lead on a sample of its rows."""
        if problem.searched.any() and (sample := guesses.sample(problem)):
            rough = Search(_SAMPLE_TOLERANCE, self.max_iter, lambda *_: None)
            found = rough._explore(sample, starts.usual(sample), _Record())
            if found.ends and starts.is_sharp(sample, found.ends[0]):
                close = [e.state.psi for e in found.ends if e.height > found.merit - _SAMPLE_MARGIN]
                if states := [*starts.at(problem, guesses.first_mean(problem)[0], close)]:
                    return iter(states)
        return starts.usual(problem)

    def _near_normal(self, problem: Problem, best: Run) -> Iterator[State]:
        """Start from the normal fit, where heavy tails have led to a pole or rest on few rows."""
        doubtful = len(problem.residual) <= _TINY or is_degenerate(problem, best)
        if problem.family.parameters and doubtful:
            found = self.maximise(replace(problem, family=Normal())).state
            state = problem.at(found.beta, found.psi, steps.first_shape(problem), 1)
            yield from (state, steps.with_normal_tails(problem, state))
            yield from steps.guessed_shapes(problem, state)

    def _simplify(self, problem: Problem, run: Run) -> Run:
        """Break ties for the simpler model: noise over a kernel that mimics it; normal tails."""
        weak = [] if starts.is_sharp(problem, run) and problem.searched.any() else [_without_kernel]
        for simpler in (*weak, steps.with_normal_tails):
            state = run.state if is_degenerate(problem, run) else simpler(problem, run.state)
            if state is not run.state and state.objective > run.height - _TIE:
                state = problem.at(state.beta, state.psi, state.shape, 2)
                path = tuple(value for value in run.path[:-1] if value <= state.objective)
                run = self.climb(problem, begin(problem, state, path))
        return run


def _without_kernel(problem: Problem, state: State) -> State:
    psi = np.where(problem.kernel_variances, 0, state.psi)
    psi[-1] += problem.level(state.psi) - problem.level(psi)
    return state if np.array_equal(psi, state.psi) else problem.at(state.beta, psi, state.shape, 0)
