"""Generators of starts. Each knows one way in which a likelihood comes to have several maxima.

A generator sees the best peak so far, and yields nothing where its kind of maximum is unlikely.
A *place* says where a lengthscale starts: 0 is about the gap between rows, and 1 about their range.
"""

from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from hpfr_pm.mle.climbing import steps
from hpfr_pm.mle.climbing.poles import is_pole
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.mle.search import guesses
from hpfr_pm.mle.search.effects import with_fitted_effects
from hpfr_pm.mle.search.peak import Peak
from hpfr_pm.symbolic import Array

#: With up to this many subjects, any one of them can make a maximum of its own.
_FEW_SUBJECTS = 15
#: With up to this many rows, so can any one variance.
_FEW_ROWS = 60
#: A start that has the best run's covariance is tried only if it is less than this far below it.
_MOST_BEHIND = 15
#: The most of the family's guesses that are tried.
_MOST_GUESSES = 4
#: The places at which a kernel is short enough to pass for noise.
_SHORT_PLACES = (-0.75, -0.4, 0, 0.33)
#: Places that scan a lengthscale's whole range, most densely where the data can see it.
_ALL_PLACES = (-0.9, -0.6, -0.3, 0, 0.17, 0.33, 0.5, 0.67, 0.83, 1, 1.5, 2)
#: The one place that is tried where the variances are what differs between starts.
_TYPICAL_PLACE = 0.33
#: A noise variance that has vanished restarts at this share of the least that a subject can show.
_SOME_NOISE = 0.2
#: Curves are smooth if the noise is under this share of a row's variance.
_SMOOTH_NOISE = 0.01
#: A kernel follows the curves' detail if the noise has under this share of the degrees of freedom.
_DETAIL_FOLLOWED = 1 / 3
#: Finer detail is sought at these fractions of the best lengths.
_FINER_LENGTHS = (1 / 2, 1 / 4, 1 / 8)
#: It is sought with this share of the best noise variance.
_FINER_NOISE = 1e-3
#: At a start, β and the shapes are fitted only to this gain, because ψ will soon move by more.
_START_GAIN = 0.5
#: That gain grows by this much for each subject.
_START_GAIN_A_SUBJECT = 0.01


def at(problem: Problem, beta: Array, points: Iterable[Array]) -> Iterator[State]:
    """Yield a state at each ψ that factorises, with β, Σ's scale and the shapes roughly fitted."""
    enough = _START_GAIN + _START_GAIN_A_SUBJECT * len(problem.lengths)
    for psi in points:
        try:
            state = problem.at(beta, psi, steps.first_shape(problem), 1)
            if problem.space.form.full and state.summaries.effects:
                state = with_fitted_effects(problem, state)
            if problem.shapes:
                state = steps.beta_step(problem, state, problem.space.scalable, 2 * _START_GAIN)
                state = steps.best(state, *steps.guessed_shapes(problem, state, 1))
            state = steps.settle(problem, state, enough)
        except np.linalg.LinAlgError:
            continue
        yield state


def usual(problem: Problem) -> Iterator[State]:
    """Share the variance evenly, at lengths from the gap between rows to their range."""
    places = (0, 1) if problem.has_broad_peaks else None
    return at(problem, *guesses.even_shares(problem, places))


def middle_length(peak: Peak) -> Iterator[State]:
    """Start between the two ends, where those alone were tried and left the length in doubt."""
    if peak.problem.has_broad_peaks and not peak.is_well_determined:
        yield from at(peak.problem, *guesses.even_shares(peak.problem, [0.5]))


def other_lengths(peak: Peak) -> Iterator[State]:
    """Keep the variances and scan the lengths, because a weak kernel can have a peak anywhere."""
    if peak.has_no_rival_length:
        return
    problem = peak.problem
    best = peak.run.state
    points = np.where(problem.searched, guesses.kernel_values(problem, _ALL_PLACES), best.psi)
    yield from _not_far_behind(peak, at(problem, best.beta, points))


def kernel_as_noise(peak: Peak) -> Iterator[State]:
    """Give the noise's part to a short kernel. Only the closest rows can tell the two apart."""
    if not peak.has_no_rival:
        yield from _from_first_guesses(peak, _SHORT_PLACES, guesses.LITTLE_NOISE, [None])


def some_noise(peak: Peak) -> Iterator[State]:
    """Give back some noise, because two close rows that happen to agree make a peak at none."""
    noise = peak.problem.space.form.noise_index
    psi = peak.run.state.psi.copy()
    restart = _SOME_NOISE * peak.run.transform.unit[noise]
    if psi[noise] < restart / 2:
        psi[noise] = restart
        yield from _not_far_behind(peak, at(peak.problem, peak.run.state.beta, [psi]))


def finer_detail(peak: Peak) -> Iterator[State]:
    """Treat the noise of smooth curves as detail, for which a shorter length has a narrow peak."""
    problem = peak.problem
    searched = problem.searched
    noise = problem.space.form.noise_index
    psi = peak.run.state.psi.copy()
    if not searched.any() or psi[noise] >= _SMOOTH_NOISE * problem.level(psi):
        return
    if peak.noise_freedom < _DETAIL_FOLLOWED and peak.is_well_determined:
        return
    psi[noise] = max(psi[noise] * _FINER_NOISE, peak.run.transform.lower[noise])
    longest = guesses.kernel_values(problem, [1])[0]
    points = [np.where(searched, psi * fraction, psi) for fraction in _FINER_LENGTHS]
    within_range = [point for point in points if (point < longest)[searched].any()]
    yield from at(problem, peak.run.state.beta, within_range)


def one_variance(peak: Peak) -> Iterator[State]:
    """Let each variance in turn carry almost everything, where few rows must tell them apart."""
    problem = peak.problem
    if len(problem.residual) <= _FEW_ROWS or is_pole(problem, peak.run):
        variances = np.flatnonzero(problem.space.degrees).tolist()
        yield from _from_first_guesses(peak, [_TYPICAL_PLACE], 1.0, variances)


def other_means(peak: Peak) -> Iterator[State]:
    """Fit the mean without each of a few subjects, or to it alone: it may pass for the typical."""
    problem = peak.problem
    few_rows = len(problem.residual) <= _FEW_ROWS
    few_subjects = len(problem.lengths) <= _FEW_SUBJECTS
    if not problem.family.parameters or not (few_rows or few_subjects):
        return
    alone = np.eye(len(problem.lengths), dtype=bool)
    for kept in [*~alone, *alone] if few_rows else ~alone:
        state = steps.refitted_mean(problem, peak.run.state, kept)
        if state is not None:
            yield from _not_far_behind(peak, [steps.settle(problem, state)])


def other_shapes(peak: Peak) -> Iterator[State]:
    """Try the family's guesses, since each cut into narrow and wide subjects can have a peak."""
    problem = peak.problem
    best = peak.run.state
    states = steps.guessed_shapes(problem, best)[:_MOST_GUESSES]
    # A peak that is hardly better than the normal limit may hide one with heavier tails.
    if states and steps.with_normal_tails(problem, best).objective > peak.run.height - 1:
        states.append(problem.step(best, shape=steps.first_shape(problem)))
    for state in _not_far_behind(peak, states):
        yield steps.settle(problem, state)


def _not_far_behind(peak: Peak, states: Iterable[State]) -> Iterator[State]:
    return (state for state in states if state.objective > peak.run.height - _MOST_BEHIND)


def _from_first_guesses(
    peak: Peak, places: Sequence[float], noise: float, mains: Iterable[int | None]
) -> Iterator[State]:
    """Start afresh as `guesses.covariance` says, keeping only the peak's `scale` options."""
    problem = peak.problem
    ratios = problem.space.form.ratios
    beta, size = guesses.first_mean(problem)
    values = guesses.kernel_values(problem, places)
    values[:, ratios] = peak.run.state.psi[ratios]
    points = (
        guesses.covariance(problem, size, row, noise, main) for main in mains for row in values
    )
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
