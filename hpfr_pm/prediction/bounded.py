"""Any predictive law, held within the bounds of the response."""

from collections.abc import Iterator

import numpy as np

from hpfr_pm.prediction.law import Moments, PredictiveLaw, Sampling, SubjectCurves
from hpfr_pm.symbolic import Array


class BoundedLaw(PredictiveLaw):
    """The law of a value that is moved to the nearer bound if it falls outside them.

    The probability beyond a bound then lies on the bound, as it does for a score at its ceiling.
    Between the bounds nothing changes, so limits cover a response there as often as they did.
    `bounds` is (2, rows), on the formula's scale.
    """

    def __init__(self, unbounded: PredictiveLaw, bounds: Array) -> None:
        super().__init__(unbounded.request)
        self._unbounded = unbounded
        self._bounds = bounds

    def _held(self, values: Array, span: slice = slice(None)) -> Array:
        return np.clip(values, *self._bounds[:, span])

    def moments(self) -> Moments:
        estimate, sd = self._unbounded.moments()
        return Moments(self._held(estimate), sd)

    def normal_score(self, y: Array) -> Array:
        low, high = self._bounds
        cases = [np.isnan(low), y < low, y >= high]
        return np.select(cases, [np.nan, -np.inf, np.inf], self._unbounded.normal_score(y))

    def quantile(self, scores: Array) -> Array:
        return self._held(self._unbounded.quantile(scores))

    def log_density(self, y: Array) -> Array:
        low, high = self._bounds
        return np.where((y < low) | (y > high), -np.inf, self._unbounded.log_density(y))

    def draws(self, sampling: Sampling, independent: bool) -> Iterator[SubjectCurves]:
        for span, curves in self._unbounded.draws(sampling, independent):
            yield span, self._held(curves, span)

    def band(self, level: float, sampling: Sampling) -> Array:
        return self._held(self._unbounded.band(level, sampling))
