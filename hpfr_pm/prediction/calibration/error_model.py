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

N_FEATURES = 7
N_TERMS = 1 + 2 * N_FEATURES
#: A subject's rows are correlated, so on average they count as only this many independent ones.
_WEIGHT_A_SUBJECT = 4
#: A row's weight is its subject's number of rows to this power, so that long subjects do not rule.
_WEIGHT_POWER = -0.25
#: The ridge penalties on the intercepts of the location, the log scale, the skew and the log tail.
_INTERCEPT_PENALTIES = (30, 20, 30, 90)
#: The penalties on their other terms. The model has already fitted the location, and a tail is hard
#: to learn, so those two are held the most firmly.
_TERM_PENALTIES = (400, 120, 200, 600)
#: The penalty draws the log tail to this value. Real errors have heavier tails than the normal's,
#: which a few subjects seldom show.
_USUAL_LOG_TAIL = -0.3
#: The scale grows by this over the effective number of errors. It allows for the error in the
#: regression, and for the model's having been chosen on the same subjects.
_WIDENING = 8.0


class ErrorModel(NamedTuple):
    """The regression for one kind of prediction."""

    centres: Array  # (features,)
    spreads: Array  # (features,)
    coefficients: Array  # (4, terms)

    @classmethod
    def learn(cls, rows: HeldOut) -> "ErrorModel":
        """Fit the regression to held-out rows."""
        _, subject, counts = np.unique(rows.subject, return_inverse=True, return_counts=True)
        weight = counts[subject] ** _WEIGHT_POWER
        weight *= _WEIGHT_A_SUBJECT * len(counts) / weight.sum()

        features = _features(rows.situation)
        low, centres, high = np.quantile(features, special.ndtr([-1, 0, 1]), axis=1)
        spreads = np.maximum((high - low) / 2, _least_spreads(rows.situation))
        terms = _terms(features, centres, spreads)
        # The terms are centred for the fit, so that the intercepts describe an average row.
        averages = np.average(terms[1:], axis=1, weights=weight)
        terms[1:] -= averages[:, None]

        penalty = np.column_stack([_INTERCEPT_PENALTIES, *[_TERM_PENALTIES] * (N_TERMS - 1)])
        target = np.zeros(penalty.shape)
        SinhArcsinh(*target).log_tail[0] = _USUAL_LOG_TAIL
        coefficients = regress(terms, rows.error, rows.side, weight, penalty, target)
        coefficients[:, 0] -= coefficients[:, 1:] @ averages
        # A subject's errors are worth more than one, and less than their number. The geometric
        # mean lies between the two.
        effective_errors = np.sqrt(len(counts) * counts.sum())
        SinhArcsinh(*coefficients).log_scale[0] += np.log1p(_WIDENING / effective_errors)
        return cls(centres, spreads, coefficients)

    def law(self, situation: Situation) -> SinhArcsinh:
        """Return the law of each row's error."""
        terms = _terms(_features(situation), self.centres, self.spreads)
        return SinhArcsinh(*self.coefficients @ terms)


def _features(situation: Situation) -> Array:
    """Return what an error's law may depend on, (features, rows)."""
    return np.array(
        [
            situation.mean,
            situation.mean - situation.population,
            np.log(situation.scale),
            np.sqrt(situation.gap),
            situation.time,
            (situation.reading - situation.mean) / situation.scale,
            np.log((situation.distance + 1) / (situation.length + 1)),
        ]
    )


def _least_spreads(situation: Situation) -> Array:
    """Return the least difference in each feature that could matter.

    A feature that hardly varies would otherwise have its rounding errors ranked, and limits would
    jump between rows that are all but the same.
    """
    scale = np.median(situation.scale)
    span = np.ptp(situation.time) or 1.0
    return np.array([0.5 * scale, 0.5 * scale, 0.15, 0.1 * np.sqrt(span), 0.1 * span, 0.25, 0.15])


def _terms(features: Array, centres: Array, spreads: Array) -> Array:
    """Return a constant, and two terms for each feature, (terms, rows)."""
    rank = 2 * special.ndtr((features - centres[:, None]) / spreads[:, None]) - 1
    # These are Legendre's polynomials, scaled to have a variance of 1 when the ranks are uniform.
    linear = np.sqrt(3) * rank
    quadratic = np.sqrt(5) * (1.5 * rank**2 - 0.5)
    return np.vstack([np.ones(features.shape[1]), linear, quadratic])
