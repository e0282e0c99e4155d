"""Recalibrated probabilities: the quantiles of held-out scores, among rows in a like situation."""

from itertools import product

import numpy as np
from scipy import special

from hpfr_pm.errors import warn
from hpfr_pm.prediction.held_out import FORECAST, KINDS, Scores, Situation
from hpfr_pm.symbolic import Array

#: With fewer subjects than this, their scores say too little.
FEWEST_SUBJECTS = 8
#: Rows are alike within these distances, for 50 subjects: in log rows of history, in log d a row,
#: in log time ahead, and outside forecasts in the share of the whole time. See `make league`.
_BANDWIDTHS, _TIME_BANDWIDTH, _TYPICAL_SUBJECTS = np.array([0.5, 1.0, 0.5]), 0.25, 50
#: A quantile of few subjects' scores covers too little. Its tail is shrunk by M / (M + this).
_CAUTION = 4
#: With this many subjects, the two tails' own quantiles count as much as their pooled one.
_LOPSIDED = 20
#: Quantiles are found on a grid with this many steps a bandwidth, and interpolated.
_STEPS = 2
#: Past this score, a probability cannot be told from 1.
_FARTHEST = 8.0


def recalibrated(scores: Scores, situation: Situation, level: float) -> Array:
    """Return each row's lower and upper limit as normal scores, (2, rows)."""
    limits = np.outer([-1, 1], np.full(len(situation.kind), special.ndtri((1 + level) / 2)))
    for kind in np.unique(situation.kind).astype(int).tolist():
        known, asked = scores.situation.kind == kind, situation.kind == kind
        if len(np.unique(scores.subject[known])) < FEWEST_SUBJECTS:
            warn(
                f"Too few subjects can calibrate {KINDS[kind]}, so those limits are the plug-in's."
            )
            continue
        places = (_places(one, kind, scores.situation) for one in (scores.situation, situation))
        pool = _Pool(scores.subject[known], scores.score[known], next(places)[known])
        limits[:, asked] = pool.limits(next(places)[asked], level)
    return limits.clip(-_FARTHEST, _FARTHEST)


def _places(situation: Situation, kind: int, fitted: Situation) -> Array:
    """Place rows so that those within about 1 of each other are alike."""
    _, known, ahead, time, distance = situation
    # Two ordinary rows are added, so that a subject with a short history is not judged by chance.
    columns = np.maximum(known, 1), (distance + 2) / (known + 2), np.maximum(ahead, 1e-300)
    places = np.log(np.column_stack(columns)) / _BANDWIDTHS
    if kind != FORECAST:
        places[:, -1] = time / (np.ptp(fitted.time) or 1) / _TIME_BANDWIDTH
    return places


class _Pool:
    """The scores of one kind of prediction. Each subject has the same weight in all."""

    def __init__(self, subject: Array, score: Array, places: Array) -> None:
        order, self.count = np.argsort(score, kind="stable"), len(np.unique(subject))
        self.score, self.weight = score[order], 1 / np.bincount(subject)[subject[order]]
        self.by_size = np.argsort(np.abs(self.score), kind="stable")
        self.range = np.quantile(places, [0.01, 0.99], axis=0)
        self.sharpness = (self.count / _TYPICAL_SUBJECTS) ** 0.2  # as a kernel smoother's does
        self.places = places[order].clip(*self.range) * self.sharpness

    def limits(self, places: Array, level: float) -> Array:
        """Return the limits at some places, which depend on no other place that is asked for."""
        low, share = np.divmod(places.clip(*self.range) * self.sharpness * _STEPS, 1)
        corners = np.array(list(product((0, 1), repeat=places.shape[1])))[:, None]
        nodes, which = np.unique(np.vstack(low + corners), axis=0, return_inverse=True)
        found = np.array([self._at(node / _STEPS, level) for node in nodes])
        parts = np.where(corners, share, 1 - share).prod(axis=2)
        return np.einsum("cr,crs->sr", parts, found[which.reshape(parts.shape)])

    def _at(self, place: Array, level: float) -> Array:
        squares = np.sum((self.places - place) ** 2, axis=1)
        weight = self.weight * np.exp((squares.min() - squares) / 2)
        tail = (1 - level) * self.count / (self.count + _CAUTION * level)
        # Further out than the scores reach, the limits go on as the model's would.
        reached = float(np.clip(weight @ weight / weight.sum() ** 2, tail, max(tail, 0.5)))
        pooled = _quantiles(np.abs(self.score[self.by_size]), weight[self.by_size], [1 - reached])
        apart = _quantiles(self.score, weight, [reached / 2, 1 - reached / 2])
        trust = self.count / (self.count + _LOPSIDED)
        limits = trust * apart + (1 - trust) * pooled * [-1, 1]
        return limits * special.ndtri(tail / 2) / special.ndtri(reached / 2)


def _quantiles(rising: Array, weight: Array, shares: list[float]) -> Array:
    total = np.cumsum(weight)
    return np.interp(shares, (total - weight / 2) / total[-1], rising)
