"""Telling a pole of the likelihood from a maximum.

Where the model can pass through some rows exactly, the likelihood may grow without limit as their
variance shrinks. As with a normal mixture, the estimate that is wanted is the best proper maximum.
"""

import numpy as np

from hpfr_pm.errors import listed
from hpfr_pm.mle.climbing.ecme import Run
from hpfr_pm.mle.derivatives import quadratic
from hpfr_pm.mle.problem import NOISE_FLOOR, Problem, State
from hpfr_pm.symbolic import Array

#: A subject holds the mean at a distance under the first, and the second times the median weight.
_EXACT = 1e-8
_OUTWEIGHS = 1e6
#: On a pole, the likelihood gains ½ a row as log φ falls by 1; on a boundary, next to nothing.
_STILL_RISING = 0.1


def _holders(state: State) -> Array:
    """Mark the subjects that the mean passes through, and that leave the others no say."""
    exact, weight = state.distance < _EXACT, state.terms.weight
    return exact & (weight > _OUTWEIGHS * np.median(weight)) if exact.any() else exact


def is_degenerate(problem: Problem, run: Run) -> bool:
    """Tell whether a run has reached a pole: in one subject's scale, in all of Σ, or the noise."""
    state, at = run.state, len(run.state.psi) - 1
    noise, nothing = state.psi[at], 1e3 * problem.parameters[at].lower
    if _holders(state).any() or (noise < nothing and problem.level(state.psi) < nothing):
        return True
    # A noise variance of zero is an ordinary boundary, unless the likelihood is still rising there.
    on_floor = noise < max(nothing, 3 * run.profile.transform.lower[at])
    slope = quadratic(problem, state).score[len(state.beta) + at] * noise if on_floor else 0
    return bool(slope < -_STILL_RISING)


def merit(problem: Problem, run: Run) -> float:
    """Return a run's height, less what a pole can owe to chance, so that a maximum beats it.

    Each parameter can fit one row exactly. A pole that is higher than that explains lies in the
    data, as with copied rows, and a low maximum beside it would mislead.
    """
    if not is_degenerate(problem, run):
        return run.height
    if _holders(run.state).any():  # any size of table has this kind, so it is the last resort
        return -np.inf
    return run.height + len(run.state.working) * np.log(NOISE_FLOOR) / 2


def describe(problem: Problem, run: Run) -> str:
    """Word the warning for a run that is on a pole."""
    design, holders = problem.space.design, _holders(run.state)
    advice = "There are too few rows for it, or many tied responses. Simplify the model."
    if holders.any():
        advice = (
            f"They are those of {design.subject} {listed(design.rows.subjects[holders])}. Give the "
            'mean fewer terms or knots, or use family="t", whose estimated ν stays off this pole.'
        )
    elif repeats := int(design.data.duplicated().sum()):
        advice = (
            f"{repeats} rows repeat another in every column that is used. If they are copies, "
            "drop them with .drop_duplicates(); if they are true ties, try kernel=None."
        )
    return (
        "The model passes through some rows exactly, so the likelihood has a pole, and no proper "
        f"maximum was found. Do not use this fit's estimates, errors or criteria. {advice}"
    )
