"""The one interface of a predictive law: distribution function, quantile, density and draws.

Laws are built in layers, and each layer has this interface:

1. A `ModelLaw` is what the model itself says of the rows, at its central parameters.
2. The choice of `interval=` keeps that law, or wraps it: see `intervals.py` and `calibration/`.
3. A `BoundedLaw` holds it within the response's bounds.

All are on the scale of the formula's left side. `units.py` converts questions and answers.

Probabilities travel between the layers as *normal scores*, Φ⁻¹(p). A probability of 1 − 1e-20
cannot be told from 1, but its score keeps as many digits as that of 1e-20.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from hpfr_pm.likelihood.parameter_space import Draws
from hpfr_pm.prediction.conditioning import Process, SlopeProcess
from hpfr_pm.prediction.request import Request
from hpfr_pm.prediction.slope import slope_covariance
from hpfr_pm.solution import Solved
from hpfr_pm.symbolic import Array

#: A tail's probability is kept above this, so that its normal score is finite.
LEAST_PROBABILITY = 1e-300
#: A row whose interval is under this share of its subject's widest is known exactly, but for
#: rounding. It has no say in how far a band is widened.
_NEGLIGIBLE_WIDTH = 1e-9

#: One subject's place among a request's rows, and its whole curves, (draws, rows).
SubjectCurves = tuple[slice, Array]


class Sampling(NamedTuple):
    """How random draws are made. `seed` comes from `seeds.entropy`."""

    seed: int
    n_draws: int
    n_parameter_draws: int


class Moments(NamedTuple):
    """Each row's point prediction and standard deviation. The second may be infinite."""

    estimate: Array
    sd: Array


class PredictiveLaw(ABC):
    """The law of a request's rows. The last axis of every array follows `request.rows`."""

    def __init__(self, request: Request) -> None:
        self.request = request

    @abstractmethod
    def moments(self) -> Moments:
        """Return each row's point prediction and standard deviation."""

    @abstractmethod
    def normal_score(self, y: Array) -> Array:
        """Return the distribution function as Φ⁻¹(P(Y ≤ y)), for y (rows,) or (several, rows)."""

    @abstractmethod
    def quantile(self, scores: Array) -> Array:
        """Invert `normal_score`, for scores (several, rows)."""

    @abstractmethod
    def log_density(self, y: Array) -> Array:
        """Return the log density of one value for each row, taken on its own."""

    @abstractmethod
    def draws(self, sampling: Sampling, independent: bool) -> Iterator[SubjectCurves]:
        """Yield each subject's whole curves. There may be a few more than `sampling.n_draws`.

        Unless `independent`, all subjects meet the same random numbers, so that a subject's
        curves do not depend on which others were asked for.
        """

    def limits(self, level: float) -> Array:
        """Return each row's equal-tailed limits, (2, rows)."""
        score = special.ndtri((1 + level) / 2)
        return self.quantile(np.outer([-score, score], np.ones(self.request.size)))

    def band(self, level: float, sampling: Sampling) -> Array:
        """Return limits, (2, rows), that hold all of a subject's rows at once."""
        limits = self.limits(level)
        estimate = self.moments().estimate
        for span, curves in self.draws(sampling, independent=False):
            limits[:, span] = _widened(limits[:, span], estimate[span], curves, level)
        return limits


class RowDraws(NamedTuple):
    """Draws of some rows, each on its own. They are held about a centre, to keep their digits."""

    span: slice
    centre: Array  # (rows,)
    deviations: Array  # (rows, draws)


class HistoryDistance(NamedTuple):
    """For each row, the squared Mahalanobis distance d and the length n of its history."""

    distance: Array
    length: Array


class ModelLaw(PredictiveLaw):
    """The law that the model gives, at its central parameters: the plug-in law.

    It can also be drawn from at other parameters, which the bootstrap and the posterior need.
    Those come as *sets* of covariance parameters and shapes, with `repeats` draws made at each.
    """

    #: The most sets of parameters that are worth their cost.
    most_sets: float = np.inf

    def __init__(self, source: Solved, request: Request) -> None:
        super().__init__(request)
        self.source = source

    @cached_property
    def process(self) -> Process:
        """The covariances of what is predicted: a subject's curve, or its slope."""
        source = self.source
        if self.request.velocities is None:
            return Process(source.space, source.solver)
        return SlopeProcess(source.space, slope_covariance(source), self.request.velocities)

    @abstractmethod
    def means(self) -> Array:
        """Return each row's mean, which costs less than `moments`."""

    @abstractmethod
    def scale(self) -> Array:
        """Return each row's spread at r = E[r | history]. Unlike the sd, it is always finite."""

    @abstractmethod
    def history_distance(self) -> HistoryDistance:
        """Say how long and how unusual each row's history is."""

    @abstractmethod
    def rows_at(self, parameters: Draws, repeats: int, seed: int) -> Iterator[RowDraws]:
        """Draw each row on its own, a batch of rows at a time.

        Every row meets the same random numbers, so its draws do not depend on what else was asked.
        """

    @abstractmethod
    def curves_at(
        self, parameters: Draws, repeats: int, seed: int, independent: bool
    ) -> Iterator[SubjectCurves]:
        """Draw each subject's whole curves. `independent` is as in `draws`."""

    @abstractmethod
    def normal_curves(self, sampling: Sampling, independent: bool) -> Iterator[SubjectCurves]:
        """Draw curves from the normal law that has this one's mean and covariance."""

    def draws(self, sampling: Sampling, independent: bool) -> Iterator[SubjectCurves]:
        return self.curves_at(self.source.centre(), sampling.n_draws, sampling.seed, independent)


def standardised(y: Array, centre: Array, scale: Array) -> Array:
    """Return (y − centre) / scale. With no scale, all the mass is at the centre: ±∞ results."""
    gap = y - centre
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where((gap == 0) & (scale == 0), np.inf, gap / scale)


def _widened(limits: Array, centre: Array, curves: Array, level: float) -> Array:
    """Widen pointwise limits by the one factor at which they hold `level` of the whole curves."""
    half_widths = np.array([centre - limits[0], limits[1] - centre])
    uncertain = half_widths.min(axis=0) > _NEGLIGIBLE_WIDTH * half_widths.max()
    factor = 1.0
    if uncertain.sum() > 1:
        gaps = curves[:, uncertain] - centre[uncertain]
        below, above = half_widths[:, uncertain]
        needed = np.maximum(-gaps / below, gaps / above).max(axis=1, initial=0)
        factor = max(float(np.quantile(needed, level)), 1.0)
    return centre + factor * half_widths * [[-1], [1]]
