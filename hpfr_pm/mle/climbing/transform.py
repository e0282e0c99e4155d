"""Unit-free coordinates around a point, and a bounded Newton step in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from hpfr_pm.mle.problem import NOISE_FLOOR, Problem, State
from hpfr_pm.parameter import Parameter, Ranges
from hpfr_pm.symbolic import Array


@dataclass(frozen=True)
class Transform:
    """Coordinates x in which a step of 1 is large for every parameter.

    A curved parameter is value + unit (eˣ − 1): a log scale where unit = value, and one that
    reaches zero where the unit is larger. A straight one is value + unit x.
    """

    value: Array
    unit: Array
    curved: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, parameters: Sequence[Parameter], value: Array) -> "Transform":
        """Transform parameters whose unit follows from their own value."""
        return cls.within(Ranges.of(parameters), value)

    @classmethod
    def within(cls, ranges: Ranges, value: Array) -> "Transform":
        """Do the same from their ranges."""
        unit = np.where(ranges.curved, value + ranges.least_unit, 1.0)
        return cls(value, unit, ranges.curved, ranges.lower.copy(), ranges.upper)

    @classmethod
    def around(cls, problem: Problem, state: State) -> "Transform":
        """Transform ψ and the shapes."""
        transform = cls.within(problem.ranges, np.concatenate([state.psi, state.shape]))
        space, psi, level = problem.space, state.psi.tolist(), problem.level(state.psi)
        traces = state.summaries.total_trace * state.scale**-space.degrees / len(state.distance)
        for index, trace in enumerate(traces.tolist()):
            if problem.parameters[index].kind in ("variance", "noise", "ratio"):
                # 1 / trace is the least change that a subject can feel: v + φ/n for an intercept.
                transform.unit[index] = max(psi[index], 1 / trace if trace > 1e-200 else 1.0)
        if space.form.full:
            rows = [i for i, _ in space.form.entries]
            spread = space.effects_matrix(state.psi).diagonal() + psi[-1] / problem.lengths.mean()
            transform.unit[space.form.effects] = np.sqrt(spread + 1e-6 * level)[rows]
        floor = max(NOISE_FLOOR * (level + psi[-1]), transform.lower[len(psi) - 1])
        transform.lower[len(psi) - 1] = min(floor, psi[-1])
        return transform

    def coordinate(self, value: Array) -> Array:
        """Return the x of some values."""
        steps = (value - self.value) / self.unit
        with np.errstate(divide="ignore"):
            return np.where(self.curved, np.log1p(np.maximum(steps, -1)), steps)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        """The x of the lower and of the upper bounds."""
        low, high = self.coordinate(np.array([self.lower, self.upper]))
        return low, high

    def point(self, x: Array) -> Array:
        """Return the values at x, exactly on a bound where x reaches one."""
        shrunk = (self.value - self.unit) + self.unit * np.exp(np.minimum(x, 700))
        value = np.where(self.curved, shrunk, self.value + self.unit * x)
        value = np.minimum(np.maximum(value, self.lower), self.upper)
        low, high = self.box
        for reached, end in (x == 0, self.value), (x <= low, self.lower), (x >= high, self.upper):
            np.copyto(value, end, where=reached)
        return value

    def pull(self, score: Array, information: Array, exact: Array | bool) -> tuple[Array, Array]:
        """Express derivatives in x. The transform's own bend counts where they are `exact`."""
        score, information = score * self.unit, information * (self.unit[:, None] * self.unit)
        information.flat[:: len(score) + 1] -= score * (self.curved & exact)
        return score, information


def newton_step(
    score: Array, information: Array, low: Array, high: Array, radius: float, exact: bool
) -> tuple[Array, float]:
    """Raise the quadratic model within a box, and return the step and the gain that it predicts.

    No principal direction moves further than `radius`, so flat ones do not drown the others.
    """
    x, slope = np.zeros(len(score)), score
    # So few numbers are quicker in lists than in arrays.
    limits = list(zip(low.tolist(), high.tolist(), strict=True))
    free = [
        index
        for index, ((down, up), push) in enumerate(zip(limits, score.tolist(), strict=True))
        if not ((down >= -1e-12 and push <= 0) or (up <= 1e-12 and push >= 0))
    ]
    while free:
        roots, axes, _ = lapack.dsyev(information.take(free, 0).take(free, 1))
        pushes = slope.take(free) @ axes
        along = np.minimum(np.abs(pushes) / np.maximum(np.abs(roots), 1e-9), radius)
        if exact:  # leave a saddle, even with no slope to follow
            along[roots < -1e-6] = radius
        move = axes @ np.copysign(along, pushes)
        room, first, end = np.inf, 0, 0.0
        for index, way in zip(free, move.tolist(), strict=True):
            limit = limits[index][way > 0]
            if way and (share := (limit - x[index]) / way) < room:
                room, first, end = share, index, limit
        x[free] += min(max(room, 0), 1) * move
        if room >= 1:
            break
        x[first] = end
        free.remove(first)
        slope = score - information @ x
    return x, float((score - x @ information / 2) @ x)
