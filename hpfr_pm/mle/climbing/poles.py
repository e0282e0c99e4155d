"""Telling a pole of the likelihood from a maximum.

Where the model can pass through some rows exactly, the likelihood may grow without limit as their
variance shrinks. As with a normal mixture, the estimate that is wanted is the best proper maximum.

The optimiser cannot follow a pole to its end, because every parameter is capped short of 0 and of
infinity. So the rule is that a likelihood which still rises at a cap has a pole. The slope tells
the two cases apart. If k rows are fitted exactly, the log-likelihood gains k/2 each time that the
logarithm of their variance falls by 1. At an ordinary boundary, such as a noise variance of zero,
the log-likelihood has a finite limit, so its slope in that logarithm tends to zero.
"""

import numpy as np

from hpfr_pm.design.design import Design
from hpfr_pm.errors import listed
from hpfr_pm.mle.climbing.run import Run
from hpfr_pm.mle.problem import NOISE_FLOOR, Problem
from hpfr_pm.symbolic import Array

#: The slope in a parameter's logarithm above which the likelihood is still rising. One row that is
#: fitted exactly gives five times as much.
_STILL_RISING = 0.1
#: A parameter within this factor of a cap has reached it. Rounding can stop a climb so far short.
_AT_CAP = 3.0
#: A variance within this factor of the least noise that the responses could show is zero.
_NO_VARIANCE = 1e3
#: The mean passes through a subject whose distance is below this.
_EXACT = 1e-8
#: A subject with this many times the median weight leaves the others no say in the mean.
_OUTWEIGHS = 1e6
#: Ties at the lowest or highest response are named as a cause from this share of the rows.
_MANY_TIES = 0.05
#: A time is named as a baseline if it has at least this many responses, and all are equal.
_LEAST_AT_BASELINE = 3


def is_pole(problem: Problem, run: Run) -> bool:
    """Tell whether a run has ended on a pole."""
    return has_collapsed(problem, run) or bool(_rising_at_cap(problem, run).any())


def has_collapsed(problem: Problem, run: Run) -> bool:
    """Tell whether a run is so far up a pole that it must stop, or Σ would not factorise.

    Other parameters may touch a cap on their way and come back, so they are judged at the end.
    """
    if _exact_subjects(run).any():
        return True
    index = problem.space.form.noise_index
    noise = run.state.psi[index]
    no_variance = _NO_VARIANCE * problem.parameters[index].lower
    if noise < no_variance and problem.level(run.state.psi) < no_variance:
        return True
    on_floor = noise < max(no_variance, _AT_CAP * run.transform.lower[index])
    return bool(on_floor and -run.model.working_score[index] * noise > _STILL_RISING)


def _rising_at_cap(problem: Problem, run: Run) -> Array:
    """Mark the parameters past β that have reached a cap, towards which the objective rises."""
    value = run.transform.value
    caps = np.array([parameter.caps for parameter in problem.space.parameters[: len(value)]])
    # A logit or an entry of a Cholesky factor has no logarithm, and no cap.
    log_slope = run.model.working_score * value * run.transform.curved
    at_lower = caps[:, 0] & (value < _AT_CAP * run.transform.lower)
    at_upper = caps[:, 1] & (value > run.transform.upper / _AT_CAP)
    return (at_lower & (log_slope < -_STILL_RISING)) | (at_upper & (log_slope > _STILL_RISING))


def _exact_subjects(run: Run) -> Array:
    """Mark the subjects that the mean passes through, and that leave the others no say.

    Here the variance that vanishes is 1/r, which is no parameter and so has no cap.
    """
    exact = run.state.distance < _EXACT
    if not exact.any():
        return exact
    return exact & (run.state.weight > _OUTWEIGHS * np.median(run.state.weight))


def merit(problem: Problem, run: Run) -> float:
    """Return a run's height, less what a pole can owe to chance, so that a maximum beats it.

    Each parameter can fit one row exactly. A pole that is higher than that explains lies in the
    data, as with copied rows, and a low maximum beside it would mislead.
    """
    if not is_pole(problem, run):
        return run.height
    if _exact_subjects(run).any():
        return -np.inf  # A table of any size has this kind, so it is the last resort.
    return run.height + len(run.state.working) * np.log(NOISE_FLOOR) / 2


def describe(problem: Problem, run: Run) -> str:
    """Word the warning for a run that is on a pole."""
    space = problem.space
    sentences = [
        "The model passes through some rows exactly, so the likelihood has a pole, and no proper "
        "maximum was found. Do not use this fit's estimates, errors or criteria."
    ]
    capped = [space.names[space.n_mean + i] for i in np.flatnonzero(_rising_at_cap(problem, run))]
    if capped:
        sentences.append(f"The likelihood still rises at the limit of {listed(capped)}.")
    cause = cause_in_data(space.design)
    exact = _exact_subjects(run)
    if exact.any():
        subjects = listed(space.design.rows.subjects[exact])
        sentences.append(f"The exact rows are those of {space.design.subject} {subjects}.")
    if cause:
        sentences.append(cause)
    elif exact.any():
        sentences.append(
            'Give the mean fewer terms or knots, or use family="t", whose estimated ν stays off '
            "this pole."
        )
    else:
        sentences.append(
            "There are too few rows for it, or many tied responses. Simplify the model."
        )
    return " ".join(sentences)


def cause_in_data(design: Design) -> str | None:
    """Name what in a table commonly makes a pole, with its cure. Returns None if nothing does."""
    return _copied_rows(design) or _constant_baseline(design) or _ties_at_an_end(design)


def _copied_rows(design: Design) -> str | None:
    repeats = int(design.data.duplicated().sum())
    if not repeats:
        return None
    return (
        f"{repeats} rows repeat another in every column that is used. If they are copies, drop "
        "them with .drop_duplicates(); if they are true ties, try kernel=None."
    )


def _constant_baseline(design: Design) -> str | None:
    """Look for one value at every subject's first row, or at every row of one time."""
    rows = design.rows
    order = np.lexsort([rows.time, rows.code])
    groups = {"each subject's first row": order[rows.starts]}
    times, counts = np.unique(rows.time, return_counts=True)
    for time in times[counts >= max(len(rows.subjects) / 2, _LEAST_AT_BASELINE)]:
        groups[f"{design.time} = {time:g}"] = np.flatnonzero(rows.time == time)
    for place, chosen in groups.items():
        if len(chosen) >= _LEAST_AT_BASELINE and np.ptp(rows.y[chosen]) == 0:
            return (
                f"The response is always {rows.y[chosen[0]]:g} at {place}, as a change from "
                f"baseline is. Drop those {len(chosen)} baseline rows, which say nothing."
            )
    return None


def _ties_at_an_end(design: Design) -> str | None:
    y = design.rows.y[design.rows.side == 0]
    ends = {"lowest": y.min(), "highest": y.max()}
    name = max(ends, key=lambda end: np.count_nonzero(y == ends[end]))
    tied = np.count_nonzero(y == ends[name])
    if tied < max(_MANY_TIES * len(y), _LEAST_AT_BASELINE):
        return None
    return (
        f"{tied} of {len(y)} responses are tied at {ends[name]:g}, the {name} value. If that is a "
        "floor, a ceiling or a detection limit, mark those rows with censored=."
    )
