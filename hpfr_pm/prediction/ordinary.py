"""The predictive law of subjects whose readings are exact.

Given r, a new row is normal with some mean m and variance v/r: see `conditioning.py`. So it is
m + √v z/√r for a standard normal z, and the family supplies the law of z/√r given the history's
d and n. For Student-t that is a scaled t law, and for the normal family it is z itself.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from hpfr_pm.errors import DataError
from hpfr_pm.likelihood.parameter_space import Draws
from hpfr_pm.prediction.conditioning import Conditioner, Subject
from hpfr_pm.prediction.law import (
    LEAST_PROBABILITY,
    HistoryDistance,
    ModelLaw,
    Moments,
    RowDraws,
    Sampling,
    SubjectCurves,
    standardised,
)
from hpfr_pm.prediction.sampling import curve_stream, even_normals, interleaved, row_stream
from hpfr_pm.prediction.short_histories import conditioned
from hpfr_pm.symbolic import Array

#: A draw of r is kept above this, so that 1/√r is finite.
_LEAST_R = 1e-200
#: A family finds its quantiles on a logarithmic scale, so it is never asked for a level of 0.
_LEAST_LEVEL = 1e-9
#: Equal draws of r are put in the order in which they were made, by this relative nudge.
_TIE_BREAK = 1e-13


class _Conditioned(NamedTuple):
    """What conditioning gives each row, averaged over the central sets of parameters."""

    mean: Array
    variance: Array  # given r = 1
    variance_of_mean: Array  # across a posterior's sets; a maximum has only one
    distance: Array
    length: Array


class OrdinaryLaw(ModelLaw):
    """The plug-in law of ordinary subjects, and of the population's mean."""

    def _conditioner(self, parameters: Draws) -> Conditioner:
        source = self.source
        return Conditioner(
            source.space, source.solver, parameters, self.request.target, self.process
        )

    @cached_property
    def _conditioned(self) -> _Conditioned:
        conditioner = self._conditioner(self.source.centre())
        combination = conditioner.combination.mean(axis=2)[:, None, :]
        found = _Conditioned(*np.empty((len(_Conditioned._fields), self.request.size)))
        subjects = conditioned(conditioner, self.request.rows, self.request.subjects())
        for (span, _, _), subject in subjects:
            found.distance[span] = subject.distance.sum() / subject.distance.size
            found.length[span] = subject.length
            for batch in subject.batches(span):
                loading, variance = subject.marginal(self.request.rows, batch)
                means = np.vecdot(loading, combination)
                found.mean[batch] = means.sum(axis=0) / len(means)
                found.variance[batch] = variance.sum(axis=0) / len(means)
                found.variance_of_mean[batch] = means.var(axis=0) if len(means) > 1 else 0.0
        return found

    @cached_property
    def _shape(self) -> list[Array]:
        return list(np.median(self.source.centre().shape, axis=0))

    @cached_property
    def _distinct_histories(self) -> tuple[HistoryDistance, Array]:
        """The distinct pairs of d and n, and each row's place among them."""
        distance, length, which = _distinct_pairs(*self.history_distance())
        return HistoryDistance(distance, length), which

    def means(self) -> Array:
        return self._conditioned.mean

    def scale(self) -> Array:
        if not self.request.size:
            return np.empty(0)
        histories, which = self._distinct_histories
        r = self.source.space.family.terms(*histories, self._shape).weight
        return np.sqrt(
            self._conditioned.variance / np.broadcast_to(r, len(histories.length))[which]
        )

    def history_distance(self) -> HistoryDistance:
        return HistoryDistance(self._conditioned.distance, self._conditioned.length)

    def moments(self) -> Moments:
        found = self._conditioned
        if not self.request.size:
            return Moments(found.mean, found.variance)
        histories, which = self._distinct_histories
        inverse_r = self.source.space.family.inverse_moment(*histories, self._shape)[which]
        # E[1/r] may be infinite, but a row that is known exactly still has no variance.
        variance = found.variance * np.where(found.variance > 0, inverse_r, 0)
        return Moments(found.mean, np.sqrt(variance + found.variance_of_mean))

    def normal_score(self, y: Array) -> Array:
        found = self._conditioned
        z = standardised(y, found.mean, np.sqrt(found.variance))
        finite = np.isfinite(z)
        if finite.any():
            distance = np.broadcast_to(found.distance, z.shape)[finite]
            length = np.broadcast_to(found.length, z.shape)[finite]
            both_tails = self.source.space.family.tail(z[finite], distance, length, self._shape)
            score = special.ndtri(np.maximum(both_tails, LEAST_PROBABILITY) / 2)
            z[finite] = np.copysign(score, z[finite])
        return z

    def quantile(self, scores: Array) -> Array:
        found = self._conditioned
        if not scores.size:
            return np.empty(scores.shape)
        # The law is symmetric, so a quantile is an end of the central interval at some level.
        # Most families must search for it, which is done once for each distinct level and history.
        levels = np.maximum(special.erf(np.abs(scores) / np.sqrt(2)), _LEAST_LEVEL)
        histories, history_of_row = self._distinct_histories
        level, history, which = _distinct_pairs(levels, history_of_row)
        distance = histories.distance[history.astype(int)]
        length = histories.length[history.astype(int)]
        half_width = self.source.space.family.quantile(level, distance, length, self._shape)[which]
        return found.mean + np.sign(scores) * (np.sqrt(found.variance) * half_width)

    def log_density(self, y: Array) -> Array:
        # This is the likelihood of the history with the new row, over that of the history alone.
        found = self._conditioned
        family = self.source.space.family
        with_row = found.distance + (y - found.mean) ** 2 / found.variance
        joint = family.value(with_row, found.length + 1, self._shape)
        alone = family.value(found.distance, found.length, self._shape)
        return joint - alone - np.log(2 * np.pi * found.variance) / 2

    def _draw_r(
        self, subject: Subject, parameters: Draws, repeats: int, rng: np.random.Generator
    ) -> Array:
        """Draw r given the subject's history, (sets, repeats)."""
        distance = np.broadcast_to(subject.distance, (len(subject.distance), repeats))
        shape = list(parameters.shape.T[:, :, None])
        r = self.source.space.family.draw(rng, distance, subject.length, shape)
        return np.maximum(r, _LEAST_R)

    def rows_at(self, parameters: Draws, repeats: int, seed: int) -> Iterator[RowDraws]:
        # A draw is loading · c + √v z/√r. With √v as one more loading, and z/√r as one more entry
        # of c, a single matrix product makes all the draws of a batch of rows.
        conditioner = self._conditioner(parameters)
        sets, width, _ = conditioner.combination.shape
        count = sets * repeats
        combination = np.empty((sets, width + 1, repeats))
        combination[:, :-1] = conditioner.combination
        for span, history, history_span in self.request.subjects():
            subject = Subject(conditioner, history, history_span)
            r = self._draw_r(subject, parameters, repeats, row_stream(seed)).ravel()
            z = even_normals(seed, np.argsort(r + _TIE_BREAK * r * np.arange(count)))
            combination[:, -1] = (z / np.sqrt(r)).reshape(sets, repeats)
            for batch in subject.batches(span):
                loading, variance = subject.marginal(self.request.rows, batch)
                centre = loading[0, :, -1].copy()
                loading[:, :, -1] -= centre
                loading = np.concatenate([loading, np.sqrt(variance)[:, :, None]], axis=2)
                deviations = np.empty((len(centre), sets, repeats))
                np.matmul(loading, combination, out=deviations.transpose(1, 0, 2))
                yield RowDraws(batch, centre, deviations.reshape(-1, count))

    def curves_at(
        self, parameters: Draws, repeats: int, seed: int, independent: bool
    ) -> Iterator[SubjectCurves]:
        return self._curves(parameters, repeats, seed, independent, normal=False)

    def normal_curves(self, sampling: Sampling, independent: bool) -> Iterator[SubjectCurves]:
        centre = self.source.centre()
        return self._curves(centre, sampling.n_draws, sampling.seed, independent, normal=True)

    def _curves(
        self, parameters: Draws, repeats: int, seed: int, independent: bool, normal: bool
    ) -> Iterator[SubjectCurves]:
        """Draw each subject's curves. `normal` puts E[1/r] in the place of 1/r."""
        conditioner = self._conditioner(parameters)
        family = self.source.space.family
        for index, (span, history, history_span) in enumerate(self.request.subjects()):
            rng = curve_stream(seed, index, independent)
            subject = Subject(conditioner, history, history_span)
            spread = 1 / np.sqrt(self._draw_r(subject, parameters, repeats, rng))
            if normal:
                length = np.array([float(subject.length)])
                inverse_r = family.inverse_moment(subject.distance[0, :1], length, self._shape)
                refuse_infinite_variance(inverse_r)
                spread[:] = np.sqrt(inverse_r)
            yield span, interleaved(subject.curves(self.request.rows, span, spread, rng))


def _distinct_pairs(first: Array, second: Array) -> tuple[Array, Array, Array]:
    """Return the distinct pairs in two arrays that broadcast, and each entry's place among them."""
    # Complex numbers sort as pairs do, and far faster than the rows of a matrix.
    both = first + 1j * second
    pairs, which = np.unique(both.ravel(), return_inverse=True)
    return pairs.real, pairs.imag, which.reshape(both.shape)


def refuse_infinite_variance(variance: Array) -> None:
    """Refuse a normal approximation to a law with no variance."""
    if np.isinf(variance).any():
        raise DataError(
            'interval="normal" needs a variance, but with tails this heavy (ν ≤ 2 for Student-t, '
            "ν ≤ 1 for slash) that of a subject with no history is infinite. Use "
            'interval="bootstrap" or "plugin", whose limits are finite.'
        )
