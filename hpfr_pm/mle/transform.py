"""Unit-free coordinates around a point, and a bounded Newton step in them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from hpfr_pm.mle.problem import NOISE_FLOOR, Problem, State
from hpfr_pm.parameter import Parameter
from hpfr_pm.symbolic import Array

#: 1/ν moves on a linear scale below this, and on a log scale above.
_TAIL_UNIT = 0.05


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
        kinds = [parameter.kind for parameter in parameters]
        curved = np.array([kind not in ("factor", "probability") for kind in kinds], dtype=bool)
        floor = np.array([_TAIL_UNIT * (kind == "tail") for kind in kinds])
        lower, upper = (
            np.array([getattr(p, end) for p in parameters]) for end in ("lower", "upper")
        )
        return cls(value, np.where(curved, value + floor, 1.0), curved, lower, upper)

    @classmethod
    def around(cls, problem: Problem, state: State) -> "Transform":
        """Transform ψ and the shapes."""
        transform = cls.of(problem.parameters, np.concatenate([state.psi, state.shape]))
        space, psi, level = problem.space, state.psi, problem.level(state.psi)
        traces = (
            state.summaries.trace.sum(axis=0) / len(state.distance) * state.scale**-space.degrees
        )
        for index, parameter in enumerate(problem.parameters[: len(psi)]):
            if parameter.kind in ("variance", "noise", "ratio"):
                # 1 / trace is the least change that a subject can feel: v + φ/n for an intercept.
                felt = 1 / traces[index] if traces[index] > 1e-200 else 1.0
                transform.unit[index] = max(psi[index], felt)
        if space.form.full:
            rows = [i for i, _ in space.form.entries]
            spread = np.diag(space.effects_matrix(psi)) + psi[-1] / problem.lengths.mean()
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
        value = np.where(x == 0, self.value, value.clip(self.lower, self.upper))
        value = np.where(x <= self.box[0], self.lower, value)
        return np.where(x >= self.box[1], self.upper, value)

    def pull(self, score: Array, information: Array, exact: Array | bool) -> tuple[Array, Array]:
        """Express derivatives in x. The transform's own bend counts where they are `exact`."""
        score = score * self.unit
        bend = np.diag(score * (self.curved & exact))
        return score, information * np.outer(self.unit, self.unit) - bend


def newton_step(
    score: Array, information: Array, low: Array, high: Array, radius: float, exact: bool
) -> tuple[Array, float]:
    """Raise the quadratic model within a box, and return the step and the gain that it predicts.

    No principal direction moves further than `radius`, so flat ones do not drown the others.
    """
    x = np.zeros(len(score))
    free = ~(((low >= -1e-12) & (score <= 0)) | ((high <= 1e-12) & (score >= 0)))
    while free.any():
        roots, axes, _ = lapack.dsyev(information[free][:, free])  # NumPy's wrapper costs more
        slope = (score - information @ x)[free] @ axes
        along = (slope / np.maximum(np.abs(roots), 1e-9)).clip(-radius, radius)
        if exact:  # leave a saddle, even with no slope to follow
            along = np.where(roots < -1e-6, np.copysign(radius, slope), along)
        move = np.zeros(len(x))
        move[free] = axes @ along
        room = np.full(len(x), np.inf)
        np.divide(np.where(move > 0, high, low) - x, move, out=room, where=move != 0)
        first = room.argmin()
        if room[first] >= 1:
            x += move
            break
        x += max(room[first], 0) * move
        x[first], free[first] = (high if move[first] > 0 else low)[first], False
    return x, float(score @ x - x @ information @ x / 2)
