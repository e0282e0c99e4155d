"""How much wider limits must be, to hold all of a subject's rows at once.

If n rows were independent, limits at the level L^(1/n) would hold them all with the chance L
(Šidák's rule). A subject's errors go together, so its n rows act as only n^γ independent ones. The
exponent γ is learnt: it is the least at which the share L of held-out paths lie wholly inside.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from hpfr_pm.symbolic import Array

#: γ is learnt at these levels, and interpolated. Above the last, too few paths fall outside.
LEVELS = np.array([0.5, 0.8, 0.95])
#: Right laws of single rows need no γ above 1. A little more allows for tails that are too light.
_LARGEST_EXPONENT = 1.2


class BandRule(NamedTuple):
    """The number of independent rows that a path is worth, for one kind of prediction."""

    exponents: Array  # γ at each of LEVELS
    longest: float  # the most rows of a held-out path

    @classmethod
    def learn(cls, task: Array, score: Array, side: Array, subjects: int) -> "BandRule":
        """Find γ from the normal scores of held-out rows. Each task's rows are one path."""
        _, path, lengths = np.unique(task, return_inverse=True, return_counts=True)
        farthest = np.zeros(len(lengths))
        np.maximum.at(farthest, path, np.abs(_beyond_limits(score, side)))
        several = lengths > 1
        if not several.any():
            return cls(np.ones(len(LEVELS)), 1.0)
        # A path is just held by pointwise limits at the level p, so it needs n^γ = log L / log p.
        outside = special.erfc(farthest[several] / np.sqrt(2)).clip(1e-100, 1 - 1e-12)
        needed = np.log(np.log(LEVELS)[:, None] / np.log1p(-outside)) / np.log(lengths[several])
        # As in conformal prediction, a new subject is one more among those that were held out.
        shares = np.minimum(LEVELS * (subjects + 1) / subjects, 1)
        exponents = np.array([np.quantile(*pair) for pair in zip(needed, shares, strict=True)])
        # A γ that never falls with the level keeps the bands nested.
        exponents = np.maximum.accumulate(exponents.clip(0, _LARGEST_EXPONENT))
        return cls(exponents, float(lengths.max()))

    def independent_rows(self, rows: Array, level: float) -> Array:
        """Return what paths of these lengths are worth. Past the longest seen, rows count fully."""
        exponent = np.interp(level, LEVELS, self.exponents)
        seen = np.clip(rows, 1, self.longest)
        return seen**exponent * rows / seen


def _beyond_limits(score: Array, side: Array) -> Array:
    """Give each censored row a score that is drawn from beyond its limit's.

    Such a row says only on which side it fell. To drop it would leave that tail empty.
    """
    uniforms = np.random.default_rng(0).random(len(score))
    log_tail = np.log1p(-uniforms) + special.log_ndtr(-side * score)
    return np.where(side == 0, score, -side * special.ndtri_exp(np.minimum(log_tail, -1e-300)))
