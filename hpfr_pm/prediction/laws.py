"""The predictive laws of ordinary subjects: each a scaled normal, given r."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from hpfr_pm.likelihood.parameter_space import Draws
from hpfr_pm.prediction import intervals
from hpfr_pm.prediction.conditioning import Conditioner
from hpfr_pm.prediction.request import Request
from hpfr_pm.solution import Solved
from hpfr_pm.symbolic import Array


class Centres(NamedTuple):
    """Each row's mean and sd at the central parameters, and the d and n of its history."""

    mean: Array
    sd: Array
    distance: Array
    length: Array


@dataclass(frozen=True, eq=False)
class Laws:
    """The laws of a request's rows, in the order of `request.rows`.

    A *score* is Φ⁻¹ of a row's distribution function. Methods that take no draws of the parameters
    work at the central ones.
    """

    source: Solved
    request: Request

    @property
    def most_sets(self) -> float:
        """The most draws of the covariance parameters that are worth their cost."""
        return np.inf

    def _conditioner(self, draws: Draws) -> Conditioner:
        space, solver, target = self.source.space, self.source.solver, self.request.target
        return Conditioner(space, solver, draws, target)

    @cached_property
    def _moments(self) -> intervals.Moments:
        return intervals.moments(self._conditioner(self.source.centre()), self.request)

    @cached_property
    def _shape(self) -> list[Array]:
        return list(np.median(self.source.centre().shape, 0))

    @cached_property
    def _histories(self) -> tuple[Array, Array, Array]:
        """The distinct d and n, and each row's place among them."""
        found = self._moments
        pairs, which = np.unique(found.distance + 1j * found.length, return_inverse=True)
        return pairs.real, pairs.imag, which

    def means(self) -> Array:
        """Return each row's mean alone."""
        return self._moments.mean

    def centres(self) -> Centres:
        """Return each row's mean and sd."""
        mean, variance, *history = self._moments
        if not len(mean):
            return Centres(mean, mean, *history)
        d, n, which = self._histories
        inflation = self.source.space.family.inverse_moment(d, n, self._shape)[which]
        return Centres(mean, np.sqrt(variance * np.where(variance > 0, inflation, 0)), *history)

    def limits(self, level: float) -> Array:
        """Return the equal-tailed limits, (2, rows)."""
        if not len(self._moments.mean):
            return np.empty((2, 0))
        d, n, which = self._histories
        half = self.source.space.family.quantile(level, d, n, self._shape)[which]
        return self._moments.mean + np.array([[-1], [1]]) * (np.sqrt(self._moments.variance) * half)

    def scores(self, y: Array) -> Array:
        """Return the score of a value for each row."""
        mean, variance, d, n = self._moments
        z = (y - mean) / np.sqrt(variance)
        tail = np.maximum(self.source.space.family.tail(z, d, n, self._shape), 1e-300)
        return np.copysign(special.ndtri(tail / 2), z)

    def quantiles(self, scores: Array) -> Array:
        """Invert `scores`, for several of them a row: (several, rows)."""
        mean, variance, d, n = self._moments
        levels = np.maximum(special.erf(np.abs(scores) / np.sqrt(2)), 1e-9)
        sizes = [self.source.space.family.quantile(side, d, n, self._shape) for side in levels]
        return mean + np.sign(scores) * np.sqrt(variance) * sizes

    def log_density(self, y: Array) -> Array:
        """Return the log density of a value for each row on its own."""
        (mean, variance, d, n), family = self._moments, self.source.space.family
        further = family.value(d + (y - mean) ** 2 / variance, n + 1, self._shape)
        return further - family.value(d, n, self._shape) - np.log(2 * np.pi * variance) / 2

    def sampled(self, draws: Draws, repeats: int, seed: int, level: float) -> Array:
        """Return each row's sd, lower and upper limit, from `repeats` draws with each set."""
        return intervals.sampled(self._conditioner(draws), self.request, level, repeats, seed)

    def joint(
        self, draws: Draws, repeats: int, seed: int, normal: bool, apart: bool
    ) -> Iterator[tuple[slice, Array]]:
        """Yield each subject's rows and its curves, as `intervals.joint` does."""
        return intervals.joint(self._conditioner(draws), self.request, repeats, seed, normal, apart)
