"""The predictive law of a subject that is a weighted mixture of ordinary ones."""

from typing import NamedTuple

import numpy as np
from scipy import special

from hpfr_pm.observation.stack import TailParameters, normalise
from hpfr_pm.symbolic import Array

#: Newton's steps to a quantile. Most take five, and bisection across a gap between components more.
_STEPS, _CLOSE = 100, 1e-6
_LEAST = 1e-300


class MixedLaw(NamedTuple):
    """Some rows of one subject, each on its own, at one set of parameters."""

    tails: TailParameters
    length: int  # of the history
    weight: Array  # (components,)
    distance: Array
    mean: Array  # (rows, components)
    variance: Array  # given r = 1

    def with_noise(self, noise: Array) -> "MixedLaw":
        """Add a new reading's noise, which may itself be outlying."""
        share, plain = self.tails.share, self.variance + noise[:, None]
        if not share:
            return self._replace(variance=plain)
        wide = self.variance + self.tails.inflation * noise[:, None]
        weight = np.concatenate([(1 - share) * self.weight, share * self.weight])
        twice = np.tile(self.distance, 2), np.tile(self.mean, 2)
        return MixedLaw(self.tails, self.length, weight, *twice, np.hstack([plain, wide]))

    def moments(self) -> tuple[Array, Array]:
        """Return each row's mean and variance. The variance may be infinite."""
        family, shape, mean = self.tails.family, self.tails.shape, self.mean @ self.weight
        n = np.full(len(self.distance), float(self.length))
        inflation = np.where(self.variance > 0, family.inverse_moment(self.distance, n, shape), 0)
        return mean, (self.variance * inflation + (self.mean - mean[:, None]) ** 2) @ self.weight

    def _standard(self, y: Array) -> Array:
        return (y[:, None] - self.mean) / np.sqrt(self.variance)

    def log_density(self, y: Array) -> Array:
        """Return the log density of a value for each row."""
        n = np.full(len(y), self.length)
        logs = self.tails.value(self.distance + self._standard(y) ** 2, n + 1)
        logs += np.log(self.weight) - self.tails.value(self.distance[None], n[:1])
        return normalise(logs - np.log(2 * np.pi * self.variance) / 2)[0]

    def score(self, y: Array) -> Array:
        """Return Φ⁻¹ of the distribution function, which keeps its digits in both tails."""
        z = self._standard(y)
        d, n = np.tile(self.distance, len(y)), np.full(z.size, float(self.length))
        half = self.tails.family.tail(z.ravel(), d, n, self.tails.shape).reshape(z.shape) / 2
        below, above = (np.where(side * z < 0, half, 1 - half) @ self.weight for side in (1, -1))
        nearer = special.ndtri(np.maximum(np.minimum(below, above), _LEAST))
        return np.where(below < above, nearer, -nearer)

    def quantile(self, score: Array) -> Array:
        """Invert `score`, by Newton's steps that are kept inside a bracket."""
        likeliest, centre = self.weight.argmax(), self.mean @ self.weight
        r = self.tails.terms(self.distance[[likeliest]], np.array([self.length])).weight
        apart = np.abs(self.mean - centre[:, None]) @ self.weight
        unit = np.sqrt(self.variance[:, likeliest] / r + apart**2)
        y, live = centre + score * unit, np.flatnonzero(self.variance[:, likeliest] > 0)
        low, high = np.full(len(y), -np.inf), np.full(len(y), np.inf)
        for _ in range(_STEPS):
            if not len(live):
                break
            part, at = self._replace(mean=self.mean[live], variance=self.variance[live]), y[live]
            now = part.score(at)
            miss = score[live] - now
            low[live], high[live] = np.where(miss > 0, [at, high[live]], [low[live], at])
            run = np.exp(np.minimum(-(now**2 + np.log(2 * np.pi)) / 2 - part.log_density(at), 600))
            reach = 10 * (unit[live] + np.abs(at - centre[live]))
            moved = at + np.clip(miss * run, -reach, reach)
            inside = (low[live] <= moved) & (moved <= high[live])
            y[live] = np.where(inside, moved, (low[live] + high[live]) / 2)
            live = live[np.abs(miss) > _CLOSE]
        return y
