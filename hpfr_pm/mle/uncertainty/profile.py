"""Limits for the correlations of a singular covariance, from the profile likelihood.

At a correlation of ±1 the information says nothing of how far inside the range it could lie. The
limit is then where the profile log-likelihood has fallen by z²/2.

A correlation ρ is no working parameter, so it cannot be fixed. It is drawn towards a target by a
penalty, k (ρ − target)²/2. Wherever that climb ends, it has the highest likelihood of all points
with the same ρ, since they share its penalty. So each target gives one exact point of the profile.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.mle.climbing.adjusted import Adjustment
from hpfr_pm.mle.climbing.control import Control
from hpfr_pm.mle.climbing.run import Objective
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.uncertainty.asymptotic import Uncertainty
from hpfr_pm.symbolic import Array

#: Each limit takes about ten climbs, so only the correlations of this many effects are profiled.
MOST_EFFECTS = 4
#: The penalty's k. Under it, a correlation that the data leave open lands close to its target.
_STIFFNESS = 200.0
#: The first target lies this far from the estimate, and each further one twice as far.
_FIRST_STRIDE = 0.1
#: A target this far away pulls so hard that no likelihood of a real table withstands it.
_FURTHEST = 1e4
#: A correlation this close to the end of its range has reached it.
_AT_END = 1e-3
#: The first climb starts from the correlations times this number, because ±1 is a saddle.
_INSIDE = 0.99
#: The climbs stop at this gain, which moves a limit by less than its third decimal.
_TOLERANCE = 1e-4
#: A climb from the neighbouring point takes a few iterations, and has failed after this many.
_MAX_ITER = 40
#: The step of a finite difference, as a share of the largest entry of the Cholesky factor.
_DIFFERENCE = 1e-6
#: The imaginary step of a complex-step derivative, as such a share.
_COMPLEX_STEP = 1e-20

#: Takes further terms, and returns the fit's own objective with them added.
Objectives = Callable[[Sequence[Adjustment]], Objective]


@dataclass(frozen=True)
class _Pull:
    """The `Adjustment` that draws one correlation to a target."""

    space: ParameterSpace
    index: int  # the correlation's place among the random effects' natural parameters
    target: float

    def correlation(self, psi: Array) -> float:
        """Return ρ."""
        return float(self.space.natural_effects(psi[self.space.form.effects])[self.index])

    def value(self, problem: Problem, state: Any) -> float:
        return -_STIFFNESS * (self.correlation(state.psi) - self.target) ** 2 / 2

    def derivatives(self, problem: Problem, state: Any) -> tuple[Array, Array]:
        effects = self.space.form.effects
        entries = state.psi[effects]
        gradient = self._gradient(entries)
        step = _DIFFERENCE * np.abs(entries).max()
        moved = [self._gradient(point) for point in entries + step * np.eye(len(entries))]
        hessian = (np.array(moved) - gradient) / step
        excess = self.correlation(state.psi) - self.target

        size = len(self.space.parameters)
        score = np.zeros(size)
        score[effects] = -excess * gradient
        information = np.zeros((size, size))
        information[effects, effects] = np.outer(gradient, gradient)
        information[effects, effects] += excess * (hessian + hessian.T) / 2
        return _STIFFNESS * score, _STIFFNESS * information

    def _gradient(self, entries: Array) -> Array:
        step = _COMPLEX_STEP * np.abs(entries).max()
        moved = self.space.natural_effects(entries + 1j * step * np.eye(len(entries)))
        return moved[:, self.index].imag / step


class _Profile:
    """The profile log-likelihood of one correlation. Each climb starts where the last one ended."""

    def __init__(self, objectives: Objectives, uncertainty: Uncertainty, index: int) -> None:
        space = uncertainty.space
        self._objectives = objectives
        self._space = space
        self._index = index
        self._estimate = uncertainty.natural[space.random][index]
        plain = objectives([])
        self._top = plain.begin(plain.at(uncertainty.estimate.working)).height

        effects = uncertainty.natural[space.random].copy()
        effects[space.form.n_random :] *= _INSIDE
        self._first = uncertainty.estimate.working.copy()
        self._first[space.random] = space.working_effects(effects)

    def limit(self, direction: int, fall: float) -> float:
        """Go down (−1) or up (1) until the profile has fallen so far, or to the range's end."""
        from scipy.optimize import brentq

        working = self._first
        correlation = self._estimate
        known = {0.0: -fall}

        def excess_fall(stride: float) -> float:
            nonlocal working, correlation
            if stride not in known:
                pull = _Pull(self._space, self._index, self._estimate + direction * stride)
                objective = self._objectives([pull])
                run = Control(_TOLERANCE, _MAX_ITER).climb_from(objective, working)
                if not run.finished(_TOLERANCE):
                    raise np.linalg.LinAlgError("This point of the profile was not reached.")
                working = run.state.working
                correlation = pull.correlation(run.state.psi)
                height = run.height - pull.value(objective.problem, run.state)
                known[stride] = self._top - height - fall
            return known[stride]

        near = 0.0
        far = _FIRST_STRIDE
        while direction * correlation < 1 - _AT_END and far < _FURTHEST:
            if excess_fall(far) > 0:
                brentq(excess_fall, near, far, rtol=_AT_END)
                return correlation
            near = far
            far *= 2
        return float(direction)


def with_profiled_correlations(
    limits: Array, level: float, uncertainty: Uncertainty, objectives: Objectives
) -> Array:
    """Return Wald's limits, with the profile's for each correlation that has none of its own."""
    space = uncertainty.space
    size = space.form.n_random
    if size > MOST_EFFECTS or not uncertainty.estimate.converged:
        return limits
    marked = uncertainty.at_boundary[space.random]
    may_vanish = limits[space.random, 0] == 0
    fall = special.ndtri((1 + level) / 2) ** 2 / 2
    limits = limits.copy()
    for index, pair in enumerate(space.pairs, size):
        place = space.random.start + index
        # Beside a variance that may be zero, a correlation truly can have any value.
        if not marked[index] or may_vanish[list(pair)].any() or uncertainty.unidentified[place]:
            continue
        try:
            profile = _Profile(objectives, uncertainty, index)
            limits[place] = profile.limit(-1, fall), profile.limit(1, fall)
        except np.linalg.LinAlgError:
            continue  # The whole range is left, which errs on the safe side.
    return limits
