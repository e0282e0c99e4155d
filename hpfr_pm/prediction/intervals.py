"""The laws behind `interval=`, other than the plug-in law itself and the calibrated one."""

import math
from collections.abc import Iterator

import numpy as np
from scipy import special

from hpfr_pm.likelihood.parameter_space import Draws
from hpfr_pm.prediction.law import (
    ModelLaw,
    Moments,
    PredictiveLaw,
    RowDraws,
    Sampling,
    SubjectCurves,
    standardised,
)
from hpfr_pm.prediction.ordinary import refuse_infinite_variance
from hpfr_pm.prediction.sampling import parameter_stream
from hpfr_pm.symbolic import Array


class NormalLaw(PredictiveLaw):
    """The normal law with the plug-in law's mean and standard deviation."""

    def __init__(self, model: ModelLaw) -> None:
        super().__init__(model.request)
        self._model = model

    def moments(self) -> Moments:
        moments = self._model.moments()
        refuse_infinite_variance(moments.sd)
        return moments

    def normal_score(self, y: Array) -> Array:
        return standardised(y, *self.moments())

    def quantile(self, scores: Array) -> Array:
        estimate, sd = self.moments()
        return estimate + scores * sd

    def log_density(self, y: Array) -> Array:
        return -(self.normal_score(y) ** 2 + np.log(2 * np.pi)) / 2 - np.log(self.moments().sd)

    def draws(self, sampling: Sampling, independent: bool) -> Iterator[SubjectCurves]:
        return self._model.normal_curves(sampling, independent)


class MeanConfidenceLaw(NormalLaw):
    """The normal law of a fit's estimate of the population's mean, with its standard error."""

    def __init__(self, model: ModelLaw, standard_error: Array) -> None:
        super().__init__(model)
        self._standard_error = standard_error

    def moments(self) -> Moments:
        return Moments(self._model.means(), self._standard_error)

    def draws(self, sampling: Sampling, independent: bool) -> Iterator[SubjectCurves]:
        return SampledLaw(self._model, sampling).draws(sampling, independent)


class SampledLaw(PredictiveLaw):
    """The plug-in law mixed over draws of the parameters: the bootstrap's, or a posterior's.

    Each row's law is that of its sorted draws. The k-th of N stands at the probability
    (k − ½)/N, and straight lines join them, so `normal_score` and `quantile` invert each other.
    """

    def __init__(self, model: ModelLaw, sampling: Sampling) -> None:
        super().__init__(model.request)
        self._model = model
        self._sampling = sampling
        self._sd: Array | None = None

    def _parameters(self, sampling: Sampling) -> tuple[Draws, int]:
        """Draw sets of parameters, and say how many draws to make at each."""
        if self.request.target == "mean":
            sets = sampling.n_draws  # the mean needs no factorisation, so sets cost little
        else:
            sets = int(min(sampling.n_parameter_draws, sampling.n_draws, self._model.most_sets))
        repeats = math.ceil(sampling.n_draws / sets)
        return self._model.source.sample(parameter_stream(sampling.seed), sets, repeats), repeats

    def _sorted_draws(self) -> Iterator[RowDraws]:
        """Yield batches of rows with their draws sorted. A whole pass also notes each row's sd."""
        sd = np.empty(self.request.size)
        for batch in self._model.rows_at(*self._parameters(self._sampling), self._sampling.seed):
            deviations = batch.deviations
            deviations.sort(axis=1)
            mean_square = np.vecdot(deviations, deviations) / deviations.shape[1]
            sd[batch.span] = np.sqrt(np.maximum(mean_square - deviations.mean(axis=1) ** 2, 0))
            yield batch
        self._sd = sd

    def moments(self) -> Moments:
        if self._sd is None:
            self.quantile(np.empty((0, self.request.size)))
        assert self._sd is not None
        estimate, plug_in_sd = self._model.moments()
        # Draws have a finite variance even where their law has none.
        return Moments(estimate, np.where(np.isinf(plug_in_sd), np.inf, self._sd))

    def normal_score(self, y: Array) -> Array:
        several = np.atleast_2d(y)
        probability = np.empty(several.shape)
        for span, centre, deviations in self._sorted_draws():
            for index, values in enumerate(several[:, span]):
                probability[index, span] = _share_below(deviations, values - centre)
        return special.ndtri(probability).reshape(y.shape)

    def quantile(self, scores: Array) -> Array:
        result = np.empty(scores.shape)
        for span, centre, deviations in self._sorted_draws():
            rows, count = deviations.shape
            place = np.clip(special.ndtr(scores[:, span]) * count - 0.5, 0, count - 1)
            below = deviations[np.arange(rows), np.floor(place).astype(int)]
            above = deviations[np.arange(rows), np.ceil(place).astype(int)]
            share = place % 1
            result[:, span] = below * (1 - share) + above * share + centre
        return result

    def log_density(self, y: Array) -> Array:
        # Draws have no density, so the plug-in law's stands for it.
        return self._model.log_density(y)

    def draws(self, sampling: Sampling, independent: bool) -> Iterator[SubjectCurves]:
        return self._model.curves_at(*self._parameters(sampling), sampling.seed, independent)


def _share_below(rising: Array, value: Array) -> Array:
    """Return each row's distribution function at its value, from sorted draws, (rows, draws)."""
    rows, count = rising.shape
    passed = np.count_nonzero(rising <= value[:, None], axis=1)
    share = np.where(np.isnan(value), np.nan, passed / count)
    inside = (passed > 0) & (passed < count)
    below = rising[np.arange(rows)[inside], passed[inside] - 1]
    above = rising[np.arange(rows)[inside], passed[inside]]
    share[inside] += ((value[inside] - below) / (above - below) - 0.5) / count
    return share
