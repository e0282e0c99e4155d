"""Finding the highest of the likelihood's maxima: several starts, raced against each other."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from hpfr_pm.errors import DataError
from hpfr_pm.families import Normal
from hpfr_pm.mle import starts
from hpfr_pm.mle.degeneracy import is_degenerate
from hpfr_pm.mle.ecme import Run, begin, iterate
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.mle.steps import (
    best,
    beta_step,
    first_shape,
    other_means,
    other_shapes,
    settle,
    with_normal_tails,
)
from hpfr_pm.mle.transform import Transform
from hpfr_pm.symbolic import Array

#: Log-likelihoods this close are a tie, which goes to the simpler model.
_TIE = 1e-6
#: A run may gain this much more than its quadratic model suggests.
_SLACK = 2.0
#: A rival to a finished run is raced only if it starts less than this far below.
_BEHIND = 15
#: Matrix entries from which a doubtful fit is searched around, and not afresh.
_VAST = 250_000
#: Up to this many subjects, each in turn is suspected of holding the mean.
_FEW = 15


@dataclass(frozen=True)
class Search:
    """The options of one search."""

    tolerance: float
    max_iter: int
    report: Callable[[str, float], None]

    def maximise(self, problem: Problem) -> Run:
        """Screen the starts, and take the best to convergence."""
        beta, size = starts.first_mean(problem)
        first = starts.covariance_starts(problem, size, thorough=False)
        sample = starts.sample(problem) if len(first) > 1 else None
        if sample is not None:
            runs = self.race(sample, self.launch(sample, beta, first))
            if runs and _well_determined(sample, runs[0], 0.5):
                close = [run for run in runs if run.state.objective > runs[0].state.objective - 10]
                first = [run.target[: len(run.state.psi)] for run in close]
        runs = self.race(problem, self.launch(problem, beta, first))
        if not runs or not _well_determined(problem, runs[0], 0.2):
            if runs and problem.plan.work > _VAST:
                beta, more = runs[0].state.beta, starts.other_lengths(problem, runs[0].state.psi)
            else:
                more = starts.covariance_starts(problem, size, thorough=True)
            runs = self.race(problem, runs + self.launch(problem, beta, more))
        if not runs:
            raise DataError(
                "The likelihood is not finite at any starting value. Check that the kernel is a "
                "covariance on these columns, and that the data are not near 1e±150."
            )
        top = self.climb(problem, runs[0])
        for rival in runs[1:]:
            if _height(rival) + min(3 * rival.gain + 0.02, 100 * rival.gain) > _height(top) + _TIE:
                top = _better(problem, top, self.climb(problem, rival))
        top = self.escape(problem, top)
        if is_degenerate(problem, top):
            return top
        return self.simplify(problem, self.reshape(problem, self.recentre(problem, top)))

    def refine(self, problem: Problem, working: Array) -> Run:
        """Climb from a working vector near a maximum, with no other starts.

        Where that fails or ends on a pole, the whole search takes over.
        """
        try:
            state = settle(problem, problem.at(*problem.space.split(working), 1), 0.01)
            run = self.climb(problem, begin(problem, state))
        except np.linalg.LinAlgError:
            return self.maximise(problem)
        if is_degenerate(problem, run) or (run.stuck and not run.converged(self.tolerance)):
            return _better(problem, run, self.maximise(problem))
        return self.simplify(problem, run)

    def launch(self, problem: Problem, beta: Array, points: Iterable[Array]) -> list[Run]:
        """Begin a run at each start at which the likelihood is finite."""
        runs = []
        for psi in points:
            try:
                state = problem.at(beta, psi, first_shape(problem), 1)
                if problem.shapes:
                    state = beta_step(problem, state, problem.space.scalable, 1.0)
                    state = best(state, *other_shapes(problem, state, 1))
                state = settle(problem, state, 0.5 + len(problem.lengths) / 100)
                if np.isfinite(state.objective):
                    runs.append(begin(problem, state))
                    self.report("starting", state.objective)
            except np.linalg.LinAlgError:
                continue
        return runs

    def race(self, problem: Problem, runs: list[Run]) -> list[Run]:
        """Advance all runs together, dropping those that join a better one or cannot catch up."""
        for _ in range(30):
            if not (proper := [run for run in runs if not is_degenerate(problem, run)]):
                break
            runs = sorted(proper, key=_height, reverse=True)
            kept = runs[:1]
            for run in runs[1:]:
                hope = run.state.objective + 4 * run.gain + _SLACK
                if hope > _height(runs[0]) and not any(_joins(problem, run, o) for o in kept):
                    kept.append(run)
            loose = 0.02 if len(kept) > 1 else 0.5
            live = [r.gain > loose and not r.stuck and not self.spent(r) for r in kept]
            if not any(live):
                return kept
            runs = [
                iterate(problem, r, self.tolerance) if go else r
                for r, go in zip(kept, live, strict=True)
            ]
            self.report("screening", max(map(_height, runs)))
        return sorted(runs, key=_height, reverse=True)

    def climb(self, problem: Problem, run: Run) -> Run:
        """Iterate to convergence or to a pole, or until the iterations run out."""
        while not self.over(problem, run):
            run = iterate(problem, run, self.tolerance)
            self.report("ECME", run.state.objective)
        return run

    def spent(self, run: Run) -> bool:
        """Tell whether a run has used up its iterations."""
        return len(run.path) > self.max_iter

    def over(self, problem: Problem, run: Run) -> bool:
        """Tell whether a run must stop. Further up a pole, Σ would no longer factorise."""
        return self.spent(run) or run.finished(self.tolerance) or is_degenerate(problem, run)

    def escape(self, problem: Problem, run: Run) -> Run:
        """Swap a run on a pole for a proper maximum near the normal fit, if there is one."""
        if not is_degenerate(problem, run):
            return run
        normal = replace(problem, family=Normal())
        beta, size = starts.first_mean(normal)
        runs = self.launch(normal, beta, starts.covariance_starts(normal, size, thorough=False))
        found = self._best_proper(normal, runs)
        if found is None or not problem.family.parameters:
            return found or run
        states = [
            problem.at(found.state.beta, found.state.psi, np.array(shape), 1)
            for shape in product(*(parameter.starts for parameter in problem.shapes))
        ]
        states += other_shapes(problem, states[0])
        if (limit := with_normal_tails(problem, states[0])) is not states[0]:
            states.append(limit)
        return self._best_proper(problem, [begin(problem, state) for state in states]) or run

    def _best_proper(self, problem: Problem, runs: list[Run]) -> Run | None:
        """Climb each run alone, since in a race one that heads for a pole would oust the rest."""
        ends = [self.climb(problem, run) for run in runs]
        proper = [
            end for end in ends if end.converged(self.tolerance) and not is_degenerate(problem, end)
        ]
        return max(proper, key=_height, default=None)

    def recentre(self, problem: Problem, run: Run) -> Run:
        """Try the mean without each subject: among few, a wild one can pass for the typical."""
        heavy, few = problem.family.parameters, len(problem.lengths) <= _FEW
        if not (heavy and few) or self.spent(run):
            return run
        others = [settle(problem, other, 0.01) for other in other_means(problem, run.state)]
        hopeful = [other for other in others if other.objective > _height(run) - _BEHIND]
        return self.challenge(problem, run, [begin(problem, other) for other in hopeful])

    def reshape(self, problem: Problem, run: Run) -> Run:
        """Try the shapes' other starts, where they may have several maxima or sit at a limit."""
        state = run.state
        if not len(state.shape) or self.spent(run):
            return run
        few = len(problem.lengths) < 100
        others = other_shapes(problem, state)[: 4 if few else 1]
        if few and with_normal_tails(problem, state).objective > state.objective - 1:
            others.append(problem.step(state, shape=first_shape(problem)))
        rivals = []
        for other in others:
            transform = Transform.of(problem.shapes, state.shape)
            if (
                other.objective > state.objective - _BEHIND
                and np.abs(transform.coordinate(other.shape)).max() > 0.3
            ):
                rivals.append(begin(problem, settle(problem, other, 0.01)))
        if problem.plan.work > starts.SAMPLED_FROM:  # a rival must first promise a gain
            rivals = [
                rival for rival in rivals if _height(rival) + rival.gain > _height(run) + 1e-3
            ]
        return self.challenge(problem, run, rivals)

    def challenge(self, problem: Problem, run: Run, rivals: list[Run]) -> Run:
        """Race rivals against a finished run, and return the best at the end."""
        for rival in self.race(problem, [first := run, *rivals]):
            if rival is not first:
                run = _better(problem, run, self.climb(problem, rival))
        return run

    def simplify(self, problem: Problem, run: Run) -> Run:
        """Break ties for the simpler model: noise over a kernel that mimics it; normal tails."""
        for simpler in (_without_kernel, lambda _, run: with_normal_tails(problem, run.state)):
            state = simpler(problem, run)
            if state is not run.state and state.objective > _height(run) - _TIE:
                state = problem.at(state.beta, state.psi, state.shape, 2)
                path = tuple(value for value in run.path[:-1] if value <= state.objective)
                run = self.climb(problem, begin(problem, state, path))
        return run


def _without_kernel(problem: Problem, run: Run) -> State:
    state, slots = run.state, problem.space.form.slots
    psi = state.psi.copy()
    psi[[index for index, slot in enumerate(slots) if slot.role == "variance"]] = 0
    if np.array_equal(psi, state.psi) or _deviations(run)[: len(psi)].max() < 10:
        return state
    psi[-1] += problem.level(state.psi) - problem.level(psi)
    return problem.at(state.beta, psi, state.shape, 0)


def _height(run: Run) -> float:
    return run.state.objective


def _better(problem: Problem, run: Run, rival: Run) -> Run:
    """Keep a maximum over a pole; and the first of a tie, so that rounding does not choose."""
    if (lost := is_degenerate(problem, run)) != is_degenerate(problem, rival):
        return rival if lost else run
    return rival if _height(rival) > _height(run) + _TIE else run


def _joins(problem: Problem, run: Run, better: Run) -> bool:
    """Tell whether a run is at, or is about to step to, where a better one is heading."""
    transform, form, target = better.profile.transform, problem.space.form, run.target.copy()
    if form.full:  # a column of the Cholesky factor may have either sign
        span, column = form.effects, [j for _, j in form.entries]
        target[span] *= np.copysign(1, np.bincount(column, (target * better.target)[span]))[column]
    with np.errstate(invalid="ignore"):
        return bool(
            np.abs(transform.coordinate(target) - transform.coordinate(better.target)).max() < 0.3
        )


def _deviations(run: Run) -> Array:
    """Return rough standard errors in transformed coordinates; 0 for a variance that is at 0."""
    transform = run.profile.transform
    free = transform.value != 0
    roots, axes = np.linalg.eigh(run.profile.information[free][:, free])
    result = np.zeros(len(free))
    result[free] = np.sqrt(axes**2 @ (1 / np.maximum(np.abs(roots), 1e-12)))
    return result


def _well_determined(problem: Problem, run: Run, limit: float) -> bool:
    """Tell whether the data pin Σ down well enough to make a higher maximum unlikely."""
    form, size = problem.space.form, len(run.state.psi)
    # No noise, or a correlation of ±1, is often a maximum of its own beside a higher one.
    pivots = [at for at, (i, j) in enumerate(form.entries, len(form.slots)) if form.full and i == j]
    if any(
        abs(run.target[at]) < 0.1 * run.profile.transform.unit[at] for at in [*pivots, size - 1]
    ):
        return False
    deviations = _deviations(run)[:size]
    searched = [bool(parameter.starts) for parameter in problem.parameters[:size]]
    return bool(deviations[searched].max(initial=0) < limit and deviations.max() < 5 * limit)
