"""The calibrated law: the model's prediction, plus its scale times an error of the learnt law."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from hpfr_pm.errors import warn
from hpfr_pm.prediction.calibration.reach import FAR
from hpfr_pm.prediction.calibration.record import Calibration
from hpfr_pm.prediction.calibration.sinh_arcsinh import SinhArcsinh
from hpfr_pm.prediction.calibration.situation import Situation
from hpfr_pm.prediction.law import ModelLaw, Moments, PredictiveLaw, Sampling, SubjectCurves
from hpfr_pm.prediction.sampling import curve_stream
from hpfr_pm.symbolic import Array

#: The kinds of prediction, as a warning names them.
_DESCRIBED = ("subjects with no history", "interpolation", "forecasts")
#: The fewest curves that are drawn from the model, so that their ranks keep its dependence.
_FEWEST_RANKED = 1000
#: Added variance is made to count in full at this normal score, that of 95% limits.
_USUAL_SCORE = 1.96


class CalibratedLaw(PredictiveLaw):
    """The law of new measurements. Rows of a kind that was not calibrated keep the model's law."""

    def __init__(self, model: ModelLaw, calibration: Calibration) -> None:
        super().__init__(model.request)
        self._model = model
        self._calibration = calibration
        self._situation = situation = Situation.of(model)
        self._plug_in = np.zeros(self.request.size, bool)
        parameters = np.zeros((len(SinhArcsinh._fields), self.request.size))
        for kind, correction in enumerate(calibration.corrections):
            rows = situation.kind == kind
            if not rows.any():
                continue
            if correction is None:
                self._plug_in |= rows
                warn(
                    f"Too few subjects can calibrate {_DESCRIBED[kind]}, so those limits are the "
                    "plug-in's."
                )
            else:
                parameters[:, rows] = correction.errors.law(situation.take(rows))
        law = SinhArcsinh(*parameters).moved(situation.mean, situation.scale)
        self._law = self._widened_beyond_reach(law)

    def _widened_beyond_reach(self, law: SinhArcsinh) -> SinhArcsinh:
        """Stretch the law about its median, where rows lie beyond those that were held out."""
        reach = self._calibration.reach
        excess = reach.excess(self._situation)
        if not excess.any():
            return law
        far = np.count_nonzero((excess > FAR) & ~self._plug_in)
        if far:
            warn(
                f"{far} of the rows lie far past the times at which calibration tested the model: "
                f"{reach.first:g} to {reach.last:g}, and up to {reach.horizon:g} ahead of a "
                "history. Their limits were widened, but no data can say whether they hold."
            )
        mean_error = self._model.source.mean_error(self.request.rows.mean)
        assert mean_error is not None
        lower, median, upper = law.quantile(np.array([[-_USUAL_SCORE], [0], [_USUAL_SCORE]]))
        sd = (upper - lower) / (2 * _USUAL_SCORE)
        factor = np.sqrt(1 + reach.added_variance(excess, mean_error) / sd**2)
        return law.moved(median * (1 - factor), factor)

    def moments(self) -> Moments:
        # The point prediction is the same for every kind of interval.
        return self._model.moments()

    def normal_score(self, y: Array) -> Array:
        score = self._law.normal_score(y)
        if self._plug_in.any():
            return np.where(self._plug_in, self._model.normal_score(y), score)
        return score

    def quantile(self, scores: Array) -> Array:
        values = self._law.quantile(scores)
        if self._plug_in.any():
            return np.where(self._plug_in, self._model.quantile(scores), values)
        return values

    def log_density(self, y: Array) -> Array:
        logs = self._law.log_density(y)
        if self._plug_in.any():
            return np.where(self._plug_in, self._model.log_density(y), logs)
        return logs

    def draws(self, sampling: Sampling, independent: bool) -> Iterator[SubjectCurves]:
        # The model's curves say how the rows go together. Each value is replaced by the calibrated
        # quantile at its rank among its row's draws. With a uniform number added, a rank is exactly
        # uniform, so each row has exactly the calibrated law, tails included.
        count = max(sampling.n_draws, _FEWEST_RANKED)
        subjects = self._model.draws(sampling._replace(n_draws=count), independent)
        for index, (span, curves) in enumerate(subjects):
            rng = curve_stream(sampling.seed, index, independent).spawn(1)[0]
            ranks = np.empty(curves.shape)
            np.put_along_axis(ranks, curves.argsort(axis=0), np.arange(len(curves))[:, None], 0)
            scores = special.ndtri((ranks + rng.random(curves.shape)) / len(curves))
            law = SinhArcsinh(*(parameter[span] for parameter in self._law))
            values = np.where(self._plug_in[span], curves, law.quantile(scores))
            yield span, values[: sampling.n_draws]

    def band(self, level: float, sampling: Sampling) -> Array:
        subject = self.request.rows.code
        independent_rows = np.zeros(len(self.request.rows.subjects))
        for kind, correction in enumerate(self._calibration.corrections):
            rows = np.bincount(subject, self._situation.kind == kind, len(independent_rows))
            if correction is not None:
                rows = correction.band.independent_rows(rows, level)
            independent_rows += rows
        outside = -np.expm1(np.log(level) / independent_rows[subject])
        return self.quantile(np.outer([1, -1], special.ndtri(outside / 2)))
