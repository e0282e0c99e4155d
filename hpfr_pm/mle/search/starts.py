"""Generators of starts. Each knows one way in which a likelihood comes to have several maxima.

A generator sees the best peak so far, and yields nothing where its kind of maximum is unlikely.
"""

from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress

import numpy as np

from hpfr_pm.mle.climbing import steps
from hpfr_pm.mle.climbing.degeneracy import is_degenerate
from hpfr_pm.mle.climbing.ecme import Run
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.mle.search import guesses
from hpfr_pm.mle.search.peak import Peak
from hpfr_pm.symbolic import Array

#: Up to this many subjects, or rows, any one of them can make a maximum of its own.
_FEW, _FEW_ROWS = 15, 60
#: A start with the best run's covariance is tried only if it is less than this far below.
_BEHIND = 15
#: The family's likeliest guesses are tried, up to this many.
_GUESSES = 4
#: Places among a length's starts, as `guesses.kernel_values` reads them.
_SHORT, _ALL = (-0.75, -0.4, 0, 0.33), (-0.9, -0.6, -0.3, 0, 0.17, 0.33, 0.5, 0.67, 0.83, 1, 1.5, 2)
#: Some noise is this share of the least that a subject can feel; less than half of it is none.
_SOME = 0.2
#: Curves are smooth if the noise is under this share of a row's variance.
_SMOOTH = 0.01
#: A sharp kernel that leaves the noise under this share of the rows follows the detail already.
_RESOLVED = 1 / 3
#: A narrow maximum is sought at these fractions of the best lengths, with this of the noise.
_FINER, _QUIETER = (1 / 2, 1 / 4, 1 / 8), 1e-3
#: A start is settled to this gain, in all and for each subject: ψ will soon move by more.
_ROUGH, _ROUGH_EACH = 0.5, 0.01


def at(problem: Problem, beta: Array, points: Iterable[Array]) -> Iterator[State]:
    """Yield a state at each ψ that factorises, with β, Σ's scale and the shapes roughly fitted."""
    for psi in points:
        with suppress(np.linalg.LinAlgError):
            state = problem.at(beta, psi, steps.first_shape(problem), 1)
            if problem.shapes:
                state = steps.beta_step(problem, state, problem.space.scalable, 2 * _ROUGH)
                state = steps.best(state, *steps.guessed_shapes(problem, state, 1))
            yield steps.settle(problem, state, _ROUGH + _ROUGH_EACH * len(problem.lengths))


def usual(problem: Problem) -> Iterator[State]:
    """Share the variance evenly, at lengths from the gap between rows to their range."""
    return _even(problem, (0, 1) if problem.has_broad_peaks else None)


def middle_length(problem: Problem, peak: Peak) -> Iterator[State]:
    """Start between the two ends, where those alone were tried and found no sharp peak."""
    if problem.has_broad_peaks and not peak.is_sharp:
        yield from _even(problem, [0.5])


def other_lengths(problem: Problem, peak: Peak) -> Iterator[State]:
    """Keep the variances and scan the lengths: a weak kernel has peaks anywhere."""
    if not peak.is_clear:
        rows = np.where(problem.searched, guesses.kernel_values(problem, _ALL), peak.run.state.psi)
        yield from _close(peak.run, at(problem, peak.run.state.beta, rows))


def kernel_as_noise(problem: Problem, peak: Peak) -> Iterator[State]:
    """Give the noise's part to a short kernel: the closest rows alone may tell the two apart."""
    if not peak.is_alone:
        yield from _afresh(problem, peak.run, _SHORT, guesses.LITTLE_NOISE, [-1])


def some_noise(problem: Problem, peak: Peak) -> Iterator[State]:
    """Give back some noise: two close rows that happen to agree make a peak at none."""
    psi, last = peak.run.state.psi, len(peak.run.state.psi) - 1
    if psi[-1] < _SOME / 2 * (felt := peak.run.profile.transform.unit[last]):
        yield from _close(
            peak.run, at(problem, peak.run.state.beta, [np.append(psi[:-1], _SOME * felt)])
        )


def finer_detail(problem: Problem, peak: Peak) -> Iterator[State]:
    """Take the noise of smooth curves for detail: a shorter length may have a narrow peak."""
    psi, searched = peak.run.state.psi.copy(), problem.searched
    resolved = peak.noise_freedom < _RESOLVED and peak.is_sharp
    if searched.any() and not resolved and psi[-1] < _SMOOTH * problem.level(psi):
        psi[-1] = max(psi[-1] * _QUIETER, peak.run.profile.transform.lower[len(psi) - 1])
        rows = [np.where(searched, psi * fraction, psi) for fraction in _FINER]
        longest = guesses.kernel_values(problem, [1])[0]
        yield from at(
            problem, peak.run.state.beta, (r for r in rows if (r < longest)[searched].any())
        )


def one_variance(problem: Problem, peak: Peak) -> Iterator[State]:
    """Let each variance in turn carry almost everything, where few rows must tell them apart."""
    if len(problem.residual) <= _FEW_ROWS or is_degenerate(problem, peak.run):
        yield from _afresh(problem, peak.run, [0.33], 1.0, np.flatnonzero(problem.space.degrees))


def other_means(problem: Problem, peak: Peak) -> Iterator[State]:
    """Fit the mean without each of a few subjects, or to it alone: it may pass for the typical."""
    few_rows = len(problem.residual) <= _FEW_ROWS
    if problem.family.parameters and (few_rows or len(problem.lengths) <= _FEW):
        each = np.eye(len(problem.lengths), dtype=bool)
        for kept in [*~each, *each] if few_rows else ~each:
            if state := steps.refitted_mean(problem, peak.run.state, kept):
                yield from _close(peak.run, [steps.settle(problem, state)])


def other_shapes(problem: Problem, peak: Peak) -> Iterator[State]:
    """Try the family's guesses: each cut into narrow and wide subjects can have a peak."""
    states = steps.guessed_shapes(problem, peak.run.state)[:_GUESSES]
    if states and steps.with_normal_tails(problem, peak.run.state).objective > peak.run.height - 1:
        states.append(problem.step(peak.run.state, shape=steps.first_shape(problem)))
    yield from (steps.settle(problem, state) for state in _close(peak.run, states))


def _even(problem: Problem, places: Sequence[float] | None) -> Iterator[State]:
    beta, size = guesses.first_mean(problem)
    noise, values = guesses.noise_share(problem, size), guesses.kernel_values(problem, places)
    return at(problem, beta, (guesses.covariance(problem, size, row, noise) for row in values))


def _close(best: Run, states: Iterable[State]) -> Iterator[State]:
    return (state for state in states if state.objective > best.height - _BEHIND)


def _afresh(
    problem: Problem, best: Run, places: Iterable[float], noise: float, mains: Iterable[int]
) -> Iterator[State]:
    (beta, size), values = guesses.first_mean(problem), guesses.kernel_values(problem, [*places])
    values[:, problem.space.form.ratios] = best.state.psi[problem.space.form.ratios]
    points = (guesses.covariance(problem, size, row, noise, i) for i in mains for row in values)
    return at(problem, beta, points)


GENERATORS = (
    middle_length,
    other_means,
    other_shapes,
    finer_detail,
    some_noise,
    other_lengths,
    kernel_as_noise,
    one_variance,
)
