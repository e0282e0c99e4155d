"""What prediction needs from a fitted model, however it was fitted."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from hpfr_pm.design.design import Design
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.likelihood.parameter_space import Draws, ParameterSpace
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.symbolic import Array


@dataclass(frozen=True, eq=False)
class Solved:
    """A likelihood, and a law of its parameters from which to predict."""

    #: The ways to make an interval. The first one draws the parameters.
    intervals: ClassVar[tuple[str, ...]]
    likelihood: Likelihood

    @property
    def design(self) -> Design:
        """The table and its matrices."""
        return self.likelihood.design

    @property
    def space(self) -> ParameterSpace:
        """The parameters' names and ranges."""
        return self.likelihood.space

    @property
    def solver(self) -> Solver:
        """How Σ is factorised."""
        return self.likelihood.solver

    def centre(self) -> Draws:
        """Return the parameters over which a point prediction averages."""
        raise NotImplementedError

    def sample(self, rng: np.random.Generator, count: int, repeats: int) -> Draws:
        """Draw `count` sets of parameters, each with one β or `repeats` of them."""
        raise NotImplementedError

    def mean_error(self, mean: Array) -> Array | None:
        """Return the standard error of A β where it is normal, and None where it must be drawn."""
        return None


@dataclass(frozen=True, eq=False)
class PointEstimate(Solved):
    """One working vector, with no law around it."""

    intervals = ("plugin",)
    working: Array

    def centre(self) -> Draws:
        return self.space.as_draws(self.working)
