"""The law of the model's error, as a function of the situation in which a row is predicted.

An error is measured in units of the model's predictive scale. It has a sinh-arcsinh law, each of
whose four parameters is additive in some features of the situation. A feature is first mapped to
its approximate rank among the held-out rows, from −1 to 1, so no extreme value can run away with
the law. The rank then has a linear and a quadratic term.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from hpfr_pm.prediction.calibration.held_out import HeldOut
from hpfr_pm.prediction.calibration.sinh_arcsinh import SinhArcsinh, regress
from hpfr_pm.prediction.calibration.situation import Situation
from hpfr_pm.symbolic import Array

N_FEATURES = 6
N_TERMS = 1 + 2 * N_FEATURES
_WEIGHT_A_SUBJECT = 4
_CAUTION = 1.8


class ErrorModel(NamedTuple):
    """The regression for one kind of prediction."""

    centres: Array  # (features,)
    spreads: Array  # (features,)
    coefficients: Array  # (4, terms)

    @classmethod
    def learn(cls, rows: HeldOut) -> "ErrorModel":
        """Fit the regression to held-out rows."""
        _, subject, counts = np.unique(rows.subject, return_inverse=True, return_counts=True)
        weight = 1 / np.sqrt(counts[subject])
        weight *= _WEIGHT_A_SUBJECT * len(counts) / weight.sum()
        features, least_spreads = _features(rows.situation), _least_spreads(rows.situation)
        low, centres, high = np.quantile(features, special.ndtr([-1, 0, 1]), axis=1)
        spreads = np.maximum((high - low) / 2, least_spreads)
        terms = _terms(features, centres, spreads)
        averages = np.average(terms[1:], axis=1, weights=weight)
        terms[1:] -= averages[:, None]
        penalty = np.outer([1, 1, 1, 3], [30.0] + [100.0] * (N_TERMS - 1))
        coefficients = regress(terms, rows.error, rows.side, weight, penalty)
        coefficients[:, 0] -= coefficients[:, 1:] @ averages
        coefficients[1, 0] += np.log1p(_CAUTION / len(counts))
        return cls(centres, spreads, coefficients)

    def law(self, situation: Situation) -> SinhArcsinh:
        """Return the law of each row's error."""
        terms = _terms(_features(situation), self.centres, self.spreads)
        return SinhArcsinh(*self.coefficients @ terms)


def _features(situation: Situation) -> Array:
    return np.array(
        [
            situation.mean,
            situation.mean - situation.population,
            np.log(situation.scale),
            np.sqrt(situation.gap),
            situation.time,
            (situation.nearest - situation.mean) / situation.scale,
        ]
    )


def _least_spreads(situation: Situation) -> Array:
    scale = np.median(situation.scale)
    span = np.ptp(situation.time) or 1.0
    return np.array([0.5 * scale, 0.5 * scale, 0.15, 0.1 * np.sqrt(span), 0.1 * span, 0.25])


def _terms(features: Array, centres: Array, spreads: Array) -> Array:
    """Return a constant, and two terms for each feature, (terms, rows)."""
    rank = 2 * special.ndtr((features - centres[:, None]) / spreads[:, None]) - 1
    # These are Legendre's polynomials, scaled to have a variance of 1 when the ranks are uniform.
    linear = np.sqrt(3) * rank
    quadratic = np.sqrt(5) * (1.5 * rank**2 - 0.5)
    return np.vstack([np.ones(features.shape[1]), linear, quadratic])
