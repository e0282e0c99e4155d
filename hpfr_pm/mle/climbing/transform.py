"""Coordinates around a point, in which a step means the same whatever the data's units."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpfr_pm.mle.problem import NOISE_FLOOR, Problem, State
from hpfr_pm.parameter import Parameter, Ranges
from hpfr_pm.symbolic import Array

#: The exponential of a larger number overflows.
_LARGEST_EXPONENT = 700
#: A smaller trace has underflowed, which means that its parameter has no effect on Σ.
_LEAST_TRACE = 1e-200
#: An entry of the Cholesky factor has a unit of at least the root of this share of G's diagonal.
_LEAST_EFFECT_SHARE = 1e-6


@dataclass(frozen=True)
class Transform:
    """Coordinates x, zero at the present values, in which a step of 1 is large for any parameter.

    A parameter that is `curved` equals value + unit (eˣ − 1). That is the log scale where the unit
    is the value, and a scale that can reach zero where the unit is larger. Any other parameter
    equals value + unit x.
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
        """Transform ψ and the shapes, with units that also suit a variance at or near zero."""
        transform = cls.within(problem.ranges, np.concatenate([state.psi, state.shape]))
        space = problem.space
        form = space.form
        psi = state.psi.tolist()
        noise = psi[form.noise_index]
        level = problem.level(state.psi)

        # The reciprocal of tr(Σ⁻¹ ∂Σ) is the least change in a variance that a subject's rows can
        # show. For a random intercept of variance v, it is v + φ/n.
        traces = state.summaries.total_trace * state.scale**-space.degrees / len(state.distance)
        for index, trace in enumerate(traces.tolist()):
            if problem.parameters[index].kind in ("variance", "noise", "ratio"):
                least_change = 1 / trace if trace > _LEAST_TRACE else 1.0
                transform.unit[index] = max(psi[index], least_change)

        if form.full:
            variances = space.effects_matrix(state.psi).diagonal() + noise / problem.lengths.mean()
            deviations = np.sqrt(variances + _LEAST_EFFECT_SHARE * level)
            transform.unit[form.effects] = deviations[[row for row, _ in form.entries]]

        floor = max(NOISE_FLOOR * (level + noise), transform.lower[form.noise_index])
        transform.lower[form.noise_index] = min(floor, noise)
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
        """Return the values at x."""
        growth = np.exp(np.minimum(x, _LARGEST_EXPONENT))
        on_curve = (self.value - self.unit) + self.unit * growth
        value = np.where(self.curved, on_curve, self.value + self.unit * x)
        value = np.minimum(np.maximum(value, self.lower), self.upper)
        # Rounding must neither move a parameter that stays, nor leave one just off its bound.
        low, high = self.box
        np.copyto(value, self.value, where=x == 0)
        np.copyto(value, self.lower, where=x <= low)
        np.copyto(value, self.upper, where=x >= high)
        return value

    def pull(self, score: Array, information: Array, exact: Array | bool) -> tuple[Array, Array]:
        """Express a score and an information in x, by the chain rule.

        A curved parameter has a second derivative in x, which adds a term to the observed
        information. `exact` marks the parameters whose information is the observed one.
        """
        score = score * self.unit
        information = information * (self.unit[:, None] * self.unit)
        information.flat[:: len(score) + 1] -= score * (self.curved & exact)
        return score, information
