"""A run is one climb from one start. This module says what it holds, and what can be climbed."""

from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import numpy as np

from hpfr_pm.mle.climbing.newton import RADIUS, QuadraticModel, Step
from hpfr_pm.mle.climbing.transform import Transform
from hpfr_pm.mle.problem import Problem
from hpfr_pm.symbolic import Array

#: Where no step raises the objective, a predicted gain below this is put down to rounding.
ROUNDING = 1e-3
#: A step of this length or more has been cut short by the radius.
_CUT_SHORT = 0.9 * RADIUS

#: Parameters with the objective there. Each kind has `working`, `psi`, `distance` and `weight`.
AnyState = TypeVar("AnyState", bound=Any)


@dataclass(frozen=True)
class Run(Generic[AnyState]):
    """Where one climb stands.

    Attributes
    ----------
    state
        The present parameters, as the objective has evaluated them.
    model : QuadraticModel
        The objective near them.
    step : Step
        The model's full step. Its gain is in log-likelihood, and so free of the data's units.
    path : tuple of float
        The objective at each iteration so far.
    radius : float
        The longest step to try next.
    slow : bool
        Whether the average information has proved too slow, so that the observed one is needed.
    stuck : bool
        Whether no step could raise the objective.
    """

    state: AnyState
    model: QuadraticModel
    step: Step
    path: tuple[float, ...]
    radius: float = RADIUS
    slow: bool = False
    stuck: bool = False

    @classmethod
    def at(cls, state: AnyState, model: QuadraticModel, path: tuple[float, ...]) -> "Run[AnyState]":
        """Make a run, and work out its next step."""
        return cls(state, model, model.step(RADIUS), path)

    @property
    def height(self) -> float:
        """The objective."""
        return self.path[-1]

    @property
    def gain(self) -> float:
        """What the full step promises to add to the objective."""
        return self.step.gain

    @property
    def transform(self) -> Transform:
        """The coordinates of all parameters but β, centred on their present values."""
        return self.model.transform

    @property
    def is_far(self) -> bool:
        """Whether the step is as long as is allowed, so that `gain` may be much too low."""
        longest = _CUT_SHORT if self.model.exact else np.log1p(_CUT_SHORT)
        return bool(np.abs(self.step.x).max() > longest)

    def propose(self, radius: float) -> Step:
        """Return the best step within a radius."""
        return self.step if radius == RADIUS else self.model.step(radius)

    def converged(self, tolerance: float) -> bool:
        """Tell whether this is a maximum, by the observed information."""
        if not self.model.exact:
            return False
        if not self.stuck:
            return self.gain <= tolerance
        # A flat ridge that bends looks like a saddle. No step along it rose, so it is none.
        return self.gain <= ROUNDING or self.model.gain_from_slope() <= ROUNDING

    def finished(self, tolerance: float) -> bool:
        """Tell whether another iteration would be in vain."""
        return self.stuck or (self.converged(tolerance) and not self.model.stale)


def path_below(run: Run, height: float) -> tuple[float, ...]:
    """Return a run's path up to its last iteration, which is to be replaced by one at `height`.

    A run's end is replaced by a simpler model that ties with it, or by a more careful sum over
    outlying or censored readings. Either may be a little lower, so any higher iterations go too.
    """
    return tuple(earlier for earlier in run.path[:-1] if earlier <= height)


class FinalValues(NamedTuple):
    """What a fit reports from the end of a run. Derivatives are in the working parameters."""

    loglik: float  # with no penalty
    path: tuple[float, ...]
    distance: Array
    transform: Transform
    score: Array
    information: Array
    mean_information: Array  # β's alone, with any penalty, in a form that is positive definite
    fisher: Array  # Σ tr(Σ⁻¹ ∂Σ Σ⁻¹ ∂Σ) in ψ, which is singular along a ridge


class Objective(Protocol[AnyState]):
    """A function of the working parameters that can be climbed."""

    @property
    def problem(self) -> Problem:
        """The data, the family and any penalty."""

    @property
    def algorithm(self) -> str:
        """The name under which progress is shown."""

    def at(self, working: Array) -> AnyState:
        """Evaluate a working vector. Raises LinAlgError where some Σ is singular."""

    def begin(self, state: AnyState, path: tuple[float, ...] = ()) -> Run[AnyState]:
        """Build the quadratic model at a state, and add its height to the path so far."""

    def iterate(self, run: Run[AnyState], tolerance: float) -> Run[AnyState]:
        """Take one iteration. The objective does not fall."""

    def final_values(self, run: Run[AnyState]) -> FinalValues:
        """Work out the likelihood and its derivatives at the end of a run, as exactly as we can."""
