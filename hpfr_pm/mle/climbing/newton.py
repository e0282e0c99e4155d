"""Newton's step within bounds, and the line search that shortens it until the objective rises."""

from collections.abc import Callable
from typing import Generic, Literal, NamedTuple, TypeVar

import numpy as np
from scipy.linalg import lapack

from hpfr_pm.mle.climbing.transform import Transform
from hpfr_pm.symbolic import Array

#: The longest step along a principal direction. It multiplies a variance or a length by e².
RADIUS = 2.0
#: A step that fails is divided by this number.
_SHORTENING = 3
#: After this many attempts a step is lost in rounding.
_ATTEMPTS = 25
#: The mean's own step is taken whole in this many attempts, and is shortened after them.
WHOLE_MEAN_ATTEMPTS = 2
#: A parameter this close to a bound, in transformed coordinates, is on it.
_ON_BOUND = 1e-12
#: A smaller curvature counts as this one, so that a flat direction gives no division by zero.
_LEAST_CURVATURE = 1e-9
#: A curvature below this is no rounding error, so the point is a saddle.
_SADDLE = -1e-6

Outcome = TypeVar("Outcome")


class Step(NamedTuple):
    """A move in transformed coordinates, and the rise that a quadratic predicts from it."""

    x: Array
    gain: float


class QuadraticModel(NamedTuple):
    """The objective near a point, as a quadratic in all parameters but β, which is profiled out.

    Write θ for those parameters, s for the score and I for the information. When θ moves by δ, the
    best move of β is I_ββ⁻¹ s_β − I_ββ⁻¹ I_βθ δ. With that put in, the quadratic in δ has the score
    s_θ − I_θβ I_ββ⁻¹ s_β and the information I_θθ − I_θβ I_ββ⁻¹ I_βθ.

    Attributes
    ----------
    transform : Transform
        The coordinates of θ.
    score, information : array
        Those of the profile, in these coordinates.
    beta_step, beta_gain : array and float
        β's best move if θ stays, and what that gains.
    beta_slope : array
        I_ββ⁻¹ I_βθ, with θ in its working units.
    working_score : array
        s_θ in working units, which shows whether the objective still rises at a bound.
    kind : {"average", "observed", "differenced"}
        Where the information comes from. The average information is a cheap approximation. The
        last is the observed one, taken from differences of scores.
    stale : bool
        Whether β or Σ's scale has moved too far since Σ was factorised for the score to be trusted.
    """

    transform: Transform
    score: Array
    information: Array
    beta_step: Array
    beta_gain: float
    beta_slope: Array
    working_score: Array
    kind: Literal["average", "observed", "differenced"]
    stale: bool = False

    @property
    def exact(self) -> bool:
        """Whether the information is the observed one, so that it can confirm a maximum."""
        return self.kind != "average"

    def step(self, radius: float) -> Step:
        """Return Newton's step, no longer than `radius` along any principal direction."""
        low, high = self.transform.box
        leave_saddle = self.kind == "observed"
        x, gain = newton_step(self.score, self.information, low, high, radius, leave_saddle)
        if self.kind == "average" and x.any():
            # Σ is linear in a variance, so a step of x should multiply it by 1 + x, and not by eˣ.
            longest = np.abs(x).max()
            x = np.where((x > low) & (x < high), x * (np.log1p(longest) / longest), x)
        return Step(x, gain + self.beta_gain)

    def gain_from_slope(self) -> float:
        """Return the gain of a step that follows the score alone, and does not leave a saddle."""
        low, high = self.transform.box
        step = newton_step(self.score, self.information, low, high, RADIUS, leave_saddle=False)
        return step.gain + self.beta_gain

    def beta_move(self, x: Array, attempt: int) -> Array:
        """Return the move of β that goes with a step x, at some attempt of a line search."""
        # β's own step does not shrink with x, so it must be shortened by itself.
        shortenings = max(attempt + 1 - WHOLE_MEAN_ATTEMPTS, 0)
        own = self.beta_step / _SHORTENING**shortenings
        return own - self.beta_slope @ (x * self.transform.unit)

    def plus(self, score: Array, information: Array) -> "QuadraticModel":
        """Add a term that does not depend on β, by its derivatives in working units."""
        pulled_score, pulled_information = self.transform.pull(score, information, True)
        return self._replace(
            score=self.score + pulled_score,
            information=self.information + pulled_information,
            working_score=self.working_score + score,
        )


class Accepted(NamedTuple, Generic[Outcome]):
    """What a successful line search reached, with the step that it took and that step's radius."""

    outcome: Outcome
    step: Step
    radius: float


def line_search(
    propose: Callable[[float], Step],
    attempt: Callable[[Step, int], Outcome | None],
    least_gain: float,
    *,
    radius: float = RADIUS,
    attempts: int = _ATTEMPTS,
) -> Accepted[Outcome] | None:
    """Shorten a step until it raises the objective. Returns None if no step does.

    Parameters
    ----------
    propose : callable
        Takes a radius, and returns the best step within it.
    attempt : callable
        Takes a step and the number of failures so far. It returns what the step reaches if the
        objective is higher there, and otherwise None. A LinAlgError counts as a failure.
    least_gain : float
        A step that promises no more than this is not tried.
    radius, attempts
        The first radius, and the most steps to try.
    """
    for failures in range(attempts):
        step = propose(radius)
        if step.gain <= least_gain:
            return None
        try:
            outcome = attempt(step, failures)
        except np.linalg.LinAlgError:
            outcome = None
        if outcome is not None:
            return Accepted(outcome, step, radius)
        radius = min(radius, float(np.linalg.norm(step.x))) / _SHORTENING
    return None


def newton_step(
    score: Array, information: Array, low: Array, high: Array, radius: float, leave_saddle: bool
) -> Step:
    """Raise a quadratic within a box, by the active-set method.

    Newton's step in the free parameters is followed until one of them meets its bound. That one is
    then held, and the step is worked out again for the rest. No principal direction moves further
    than `radius`, so that flat ones do not drown the others.
    """
    x = np.zeros(len(score))
    slope = score
    # So few numbers are quicker in lists than in arrays.
    lows = low.tolist()
    highs = high.tolist()
    free = []
    for index, rise in enumerate(score.tolist()):
        held_below = lows[index] >= -_ON_BOUND and rise <= 0
        held_above = highs[index] <= _ON_BOUND and rise >= 0
        if not (held_below or held_above):
            free.append(index)

    while free:
        curvatures, axes, _ = lapack.dsyev(information.take(free, 0).take(free, 1))
        slopes = slope.take(free) @ axes
        lengths = np.abs(slopes) / np.maximum(np.abs(curvatures), _LEAST_CURVATURE)
        lengths = np.minimum(lengths, radius)
        if leave_saddle:
            lengths[curvatures < _SADDLE] = radius
        move = axes @ np.copysign(lengths, slopes)

        # Find the share of the move that can be taken before the first parameter meets a bound.
        share = np.inf
        blocked, bound = 0, 0.0
        for index, change in zip(free, move.tolist(), strict=True):
            limit = highs[index] if change > 0 else lows[index]
            room = (limit - x[index]) / change if change else np.inf
            if room < share:
                share = room
                blocked, bound = index, limit
        x[free] += min(max(share, 0), 1) * move
        if share >= 1:
            break
        x[blocked] = bound
        free.remove(blocked)
        slope = score - information @ x
    return Step(x, float((score - x @ information / 2) @ x))
