"""Finding the highest of the likelihood's maxima: several starts, raced against each other."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from hpfr_pm.errors import DataError
from hpfr_pm.mle import starts
from hpfr_pm.mle.ecme import Run, begin, iterate
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.mle.steps import first_shape, normal_shape, other_shapes, settle
from hpfr_pm.symbolic import Array

#: Starts are screened on a sample of subjects whose matrices hold about this many entries.
_SAMPLE_WORK = 30_000
#: Log-likelihoods this close are a tie, which goes to the simpler model.
_TIE = 1e-6
Start = tuple[Array, Array, Array]


@dataclass(frozen=True)
class Search:
    """The options of one search."""

    tolerance: float
    max_iter: int
    report: Callable[[str, float], None]

    def maximise(self, problem: Problem) -> Run:
        """Screen the starts, and take the best to convergence."""
        beta, size = starts.first_mean(problem)
        shape = first_shape(problem)

        def grid(thorough: bool) -> list[Start]:
            return [(beta, psi, shape) for psi in starts.covariance_starts(problem, size, thorough)]

        first = grid(False)
        sample = _sample(problem) if len(first) > 1 else None
        if sample is not None:
            runs = self.race(sample, self.launch(sample, first))
            if runs and _well_determined(sample, runs[0], 0.5):
                close = [run for run in runs if run.state.objective > runs[0].state.objective - 10]
                first = [(beta, run.state.psi, run.state.shape) for run in close]
        runs = self.race(problem, self.launch(problem, first))
        if not runs or not _well_determined(problem, runs[0], 0.2):
            runs = self.race(problem, runs + self.launch(problem, grid(True)))
        if not runs:
            raise DataError(
                "The likelihood is not finite at any starting value. Check that the kernel is a "
                "covariance on these columns, and that the data are not near 1e±150."
            )
        best = self.climb(problem, runs[0])
        for rival in runs[1:]:
            if rival.state.objective + 3 * rival.gain + 0.02 > best.state.objective:
                best = _better(best, self.climb(problem, rival))
        return self.simplify(problem, self.reshape(problem, best))

    def launch(self, problem: Problem, points: Iterable[Start]) -> list[Run]:
        """Begin a run at each start at which the likelihood is finite."""
        runs = []
        for point in points:
            try:
                state = settle(problem, problem.at(*point, 1), 0.5 + len(problem.lengths) / 100)
                if np.isfinite(state.objective):
                    runs.append(begin(problem, state))
                    self.report("starting", state.objective)
            except np.linalg.LinAlgError:
                continue
        return runs

    def race(self, problem: Problem, runs: list[Run]) -> list[Run]:
        """Advance all runs together, dropping those that join a better one or cannot catch up."""
        for _ in range(30):
            runs.sort(key=_height, reverse=True)
            kept = runs[:1]
            for run in runs[1:]:
                hope = run.state.objective + 4 * run.gain + 2
                if hope > _height(runs[0]) and not any(_joins(problem, run, o) for o in kept):
                    kept.append(run)
            loose = 0.02 if len(kept) > 1 else 0.5
            live = [r.gain > loose and not r.stuck and len(r.path) <= self.max_iter for r in kept]
            if not any(live):
                return kept
            runs = [
                iterate(problem, r, self.tolerance) if go else r
                for r, go in zip(kept, live, strict=True)
            ]
            self.report("screening", max(map(_height, runs)))
        return sorted(runs, key=_height, reverse=True)

    def climb(self, problem: Problem, run: Run) -> Run:
        """Iterate to convergence, or until the iterations run out."""
        while len(run.path) <= self.max_iter and not run.finished(self.tolerance):
            run = iterate(problem, run, self.tolerance)
            self.report("ECME", run.state.objective)
        return run

    def reshape(self, problem: Problem, run: Run) -> Run:
        """Try the shapes' other starts, where they may have several maxima or sit at a limit."""
        state = run.state
        if not len(state.shape) or len(run.path) > self.max_iter:
            return run
        others = other_shapes(problem, state)
        others = others[: 4 if len(problem.lengths) < 100 else 2]
        normal = _with_normal_tails(problem, run) or state
        if normal.objective > state.objective - 1:
            others.append(problem.step(state, shape=first_shape(problem)))
        near = [
            settle(problem, other, 0.01)
            for other in others
            if other.objective > state.objective - 15
        ]
        best = run
        for other in self.race(problem, [run, *(begin(problem, other) for other in near)]):
            if other is not run:
                best = _better(best, self.climb(problem, other))
        return best

    def simplify(self, problem: Problem, run: Run) -> Run:
        """Break ties for the simpler model: noise over a kernel that mimics it, and normal tails."""
        for simpler in (_without_kernel, _with_normal_tails):
            state = simpler(problem, run)
            if state is not None and state.objective > _height(run) - _TIE:
                state = problem.at(state.beta, state.psi, state.shape, 2)
                path = tuple(value for value in run.path[:-1] if value <= state.objective)
                run = self.climb(problem, begin(problem, state, path))
        return run


def _without_kernel(problem: Problem, run: Run) -> State | None:
    state, slots = run.state, problem.space.form.slots
    psi = state.psi.copy()
    psi[[index for index, slot in enumerate(slots) if slot.role == "variance"]] = 0
    if np.array_equal(psi, state.psi) or _deviations(run).max() < 10:
        return None
    psi[-1] += problem.level(state.psi) - problem.level(psi)
    return problem.at(state.beta, psi, state.shape, 0)


def _with_normal_tails(problem: Problem, run: Run) -> State | None:
    shape = normal_shape(problem)
    if shape is None or np.array_equal(shape, run.state.shape):
        return None
    normal = problem.step(run.state, shape=shape)
    scale = normal.terms.weight @ normal.distance / len(problem.residual)
    return problem.step(normal, scale=scale) if problem.space.scalable else normal


def _height(run: Run) -> float:
    return run.state.objective


def _better(run: Run, rival: Run) -> Run:
    """Keep the first of two runs that tie, so that rounding does not choose."""
    return rival if _height(rival) > _height(run) + _TIE else run


def _sample(problem: Problem) -> Problem | None:
    """Return a problem of some subjects, if screening on all of them would be slow."""
    subjects, columns = len(problem.lengths), problem.mean.shape[1]
    share = max(_SAMPLE_WORK / problem.plan.work, 400 / len(problem.residual), 3 / subjects)
    if max(share, 10 * columns / len(problem.residual)) > 0.5:
        return None
    count = int(np.ceil(max(share, 10 * columns / len(problem.residual)) * subjects))
    # Evenly through the subjects by size of residual, so that labels and row order play no part.
    first_rows = np.cumsum(problem.plan.counts) - problem.plan.counts
    order = np.argsort(np.add.reduceat(problem.residual**2, first_rows) / problem.lengths)
    chosen = np.zeros(subjects, dtype=bool)
    chosen[order[((np.arange(count) + 0.5) * subjects / count).astype(int)]] = True
    sample = Problem.build(problem.space, problem.solver, problem.plan.backend, chosen)
    return replace(sample, family=problem.family, penalty=problem.penalty)


def _joins(problem: Problem, run: Run, better: Run) -> bool:
    """Tell whether a run is at, or is about to step to, where a better one is heading."""
    chart, form, target = better.outlook.chart, problem.space.form, run.target.copy()
    if form.full:  # a column of the Cholesky factor may have either sign
        span, column = slice(len(form.slots), form.size - 1), [j for _, j in form.entries]
        target[span] *= np.copysign(1, np.bincount(column, (target * better.target)[span]))[column]
    with np.errstate(invalid="ignore"):
        return bool(np.abs(chart.coordinate(target) - chart.coordinate(better.target)).max() < 0.3)


def _deviations(run: Run) -> Array:
    """Return rough standard errors in chart coordinates; 0 for a variance that is at 0."""
    chart = run.outlook.chart
    free = chart.value != 0
    roots, axes = np.linalg.eigh(run.outlook.information[free][:, free])
    result = np.zeros(len(free))
    result[free] = np.sqrt(axes**2 @ (1 / np.maximum(np.abs(roots), 1e-12)))
    return result


def _well_determined(problem: Problem, run: Run, limit: float) -> bool:
    """Tell whether the data pin Σ down well enough to make a higher maximum unlikely."""
    size = len(run.state.psi)
    deviations = _deviations(run)[:size]
    searched = [bool(parameter.starts) for parameter in problem.parameters[:size]]
    return bool(deviations[searched].max(initial=0) < limit and deviations.max() < 5 * limit)
