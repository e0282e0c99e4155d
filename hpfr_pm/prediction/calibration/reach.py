"""The times at which the model was tested, and the variance that is added beyond them.

Held-out rows say nothing of later times, or of longer horizons, than their own. There the model's
scale alone is too small: it leaves out the error in the mean, which grows as the mean is extended.
"""

from typing import NamedTuple

import numpy as np

from hpfr_pm.prediction.calibration.held_out import HeldOut
from hpfr_pm.prediction.calibration.situation import FORECAST, Situation
from hpfr_pm.symbolic import Array

#: A row is far out when it passes the tested times or horizons by as much as their whole length.
FAR = 1.0


class Reach(NamedTuple):
    """How far the held-out rows went."""

    first: float  # the earliest time
    last: float  # the latest time
    horizon: float  # the longest time ahead of a history; 0 if nothing was forecast
    variance: float  # a typical predictive variance

    @classmethod
    def learn(cls, rows: HeldOut) -> "Reach":
        """Measure the held-out rows."""
        situation = rows.situation
        return cls(
            first=float(situation.time.min()),
            last=float(situation.time.max()),
            horizon=float(situation.gap[situation.kind == FORECAST].max(initial=0)),
            variance=float(np.mean(situation.scale) ** 2),
        )

    def excess(self, situation: Situation) -> Array:
        """Say how far each row is past the tested times or horizons, in units of their length."""
        excess = np.zeros(len(situation.time))
        if self.last > self.first:
            outside = np.maximum(self.first - situation.time, situation.time - self.last)
            excess = np.maximum(excess, outside / (self.last - self.first))
        if self.horizon > 0:
            excess = np.maximum(excess, situation.gap / self.horizon - 1)
        return excess

    def added_variance(self, excess: Array, mean_error: Array) -> Array:
        """Return the variance to add to each row. It starts from 0 with no kink.

        One part is the variance of the estimated mean, which counts in full once a row is far out.
        The other grows as a random walk's does, so that even a flat mean's limits keep widening.
        """
        way = np.minimum(excess / FAR, 1)
        share = way**2 * (3 - 2 * way)
        return share * mean_error**2 + self.variance * excess**2 / (1 + excess)
