"""The law of some rows of one subject that is a weighted mixture of ordinary subjects."""

from typing import NamedTuple

import numpy as np
from scipy import special

from hpfr_pm.observation.stack import TailParameters, normalise
from hpfr_pm.prediction.law import LEAST_PROBABILITY, standardised
from hpfr_pm.symbolic import Array

#: The most steps to a quantile. Most take five, and bisection across a gap between components more.
_MOST_STEPS = 100
#: The search for a quantile ends with a step from a point whose normal score is this close.
_TOLERANCE = 1e-6
#: A step is at most this many times the law's scale plus the distance gone so far.
_LONGEST_STEP = 10
#: The logarithm of a Newton step's length is capped here, short of overflow.
_LARGEST_LOG = 600


class FiniteMixture(NamedTuple):
    """Rows taken each on its own, at one set of parameters.

    In each component a row is its mean plus √variance z/√r, where r has the family's law given
    the component's distance and the history's length.
    """

    tails: TailParameters
    length: int
    weight: Array  # (components,)
    distance: Array  # (components,)
    mean: Array  # (rows, components)
    variance: Array  # (rows, components), given r = 1

    def with_noise(self, noise: Array) -> "FiniteMixture":
        """Add a new reading's noise. If it may be outlying, each component splits in two."""
        share = self.tails.share
        usual = self.variance + noise[:, None]
        if not share:
            return self._replace(variance=usual)
        inflated = self.variance + self.tails.inflation * noise[:, None]
        return self._replace(
            weight=np.concatenate([(1 - share) * self.weight, share * self.weight]),
            distance=np.tile(self.distance, 2),
            mean=np.tile(self.mean, 2),
            variance=np.hstack([usual, inflated]),
        )

    def moments(self) -> tuple[Array, Array]:
        """Return each row's mean and variance. The variance may be infinite."""
        mean = self.mean @ self.weight
        length = np.full(len(self.distance), float(self.length))
        inverse_r = self.tails.family.inverse_moment(self.distance, length, self.tails.shape)
        within = self.variance * np.where(self.variance > 0, inverse_r, 0)
        between = (self.mean - mean[:, None]) ** 2
        return mean, (within + between) @ self.weight

    def scale(self) -> Array:
        """Return a finite spread for each row, which rare wide components barely move."""
        r = self.tails.terms(self.distance[None], np.array([self.length])).weight[0]
        with np.errstate(divide="ignore"):
            within = np.exp(np.log(self.variance / r) @ self.weight)
        between = (self.mean - (self.mean @ self.weight)[:, None]) ** 2 @ self.weight
        return np.sqrt(within + between)

    def _standardised(self, y: Array) -> Array:
        return standardised(y[:, None], self.mean, np.sqrt(self.variance))

    def log_density(self, y: Array) -> Array:
        """Return the log density of a value for each row."""
        length = np.full(len(y), self.length)
        logs = self.tails.value(self.distance + self._standardised(y) ** 2, length + 1)
        logs += np.log(self.weight) - self.tails.value(self.distance[None], length[:1])
        return normalise(logs - np.log(2 * np.pi * self.variance) / 2)[0]

    def normal_score(self, y: Array) -> Array:
        """Return Φ⁻¹ of the distribution function, from whichever tail is the smaller."""
        z = self._standardised(y)
        finite = np.isfinite(z)
        one_tail = np.where(np.isnan(z), np.nan, 0.0)
        if finite.any():
            distance = np.broadcast_to(self.distance, z.shape)[finite]
            length = np.full(len(distance), float(self.length))
            both_tails = self.tails.family.tail(z[finite], distance, length, self.tails.shape)
            one_tail[finite] = both_tails / 2
        below = np.where(z < 0, one_tail, 1 - one_tail) @ self.weight
        above = np.where(z > 0, one_tail, 1 - one_tail) @ self.weight
        score = special.ndtri(np.maximum(np.minimum(below, above), LEAST_PROBABILITY))
        return np.where(np.isinf(y), y, np.where(below < above, score, -score))

    def quantile(self, score: Array) -> Array:
        """Invert `normal_score`, by Newton's steps that are kept inside a bracket."""
        # The first guess is from a normal law, as wide as the likeliest component and the scatter
        # of all the components' means together.
        likeliest = self.weight.argmax()
        centre = self.mean @ self.weight
        r = self.tails.terms(self.distance[[likeliest]], np.array([self.length])).weight
        scatter = np.abs(self.mean - centre[:, None]) @ self.weight
        scale = np.sqrt(self.variance[:, likeliest] / r + scatter**2)
        y = centre + score * scale

        low = np.full(len(y), -np.inf)
        high = np.full(len(y), np.inf)
        active = np.flatnonzero((self.variance[:, likeliest] > 0) & np.isfinite(y))
        for _ in range(_MOST_STEPS):
            if not len(active):
                break
            rows = self._replace(mean=self.mean[active], variance=self.variance[active])
            guess = y[active]
            reached = rows.normal_score(guess)
            miss = score[active] - reached
            low[active] = np.where(miss > 0, guess, low[active])
            high[active] = np.where(miss > 0, high[active], guess)
            # With s = Φ⁻¹(F(y)), dy/ds = φ(s) / f(y).
            log_slope = -(reached**2 + np.log(2 * np.pi)) / 2 - rows.log_density(guess)
            step = miss * np.exp(np.minimum(log_slope, _LARGEST_LOG))
            longest = _LONGEST_STEP * (scale[active] + np.abs(guess - centre[active]))
            moved = guess + np.clip(step, -longest, longest)
            inside = (low[active] <= moved) & (moved <= high[active])
            y[active] = np.where(inside, moved, (low[active] + high[active]) / 2)
            active = active[np.abs(miss) > _TOLERANCE]
        return y
