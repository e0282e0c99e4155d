"""Building the predictive law that a question needs, and reading the answer from it."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hpfr_pm.errors import DataError, check_choice, check_count, check_flag, check_level, warn
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.prediction import risk
from hpfr_pm.prediction.calibration import FEWEST_SUBJECTS, Calibrator
from hpfr_pm.prediction.histories import Histories
from hpfr_pm.prediction.intervals import MeanConfidenceLaw, NormalLaw, SampledLaw
from hpfr_pm.prediction.law import ModelLaw, PredictiveLaw, Sampling
from hpfr_pm.prediction.model_law import history_screen, model_law
from hpfr_pm.prediction.request import Request
from hpfr_pm.prediction.sampling import refuse_large
from hpfr_pm.prediction.units import Units
from hpfr_pm.solution import PosteriorDraws, Solved
from hpfr_pm.symbolic import Array

#: Beside the mean's coefficients, a draw holds about this many numbers, whatever is asked.
_NUMBERS_A_DRAW = 10


@dataclass(frozen=True)
class Interval:
    """How limits are made: the options of `Fit.predict`. `seed` comes from `entropy`."""

    method: str | None
    seed: int
    level: float = 0.95
    simultaneous: bool = False
    n_parameter_draws: int = 50
    n_draws: int = 4000
    progress: bool | None = None

    def __post_init__(self) -> None:
        check_count("n_parameter_draws", self.n_parameter_draws)
        check_count("n_draws", self.n_draws)
        check_level(self.level)
        if self.simultaneous and self.method is None:
            raise DataError("simultaneous=True needs an interval. Leave interval=None out.")

    @property
    def sampling(self) -> Sampling:
        """The options that random draws need."""
        return Sampling(self.seed, self.n_draws, self.n_parameter_draws)


@dataclass(frozen=True, eq=False)
class Predictor:
    """Conditions subjects on their histories, at a solution's parameters.

    Wherever a method takes `original`, that is as in `Units`.
    """

    source: Solved
    calibrator: Calibrator = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "calibrator", Calibrator(self.source))

    @single_threaded_blas()
    def histories(self, history: Any, append: bool | None = None) -> Histories:
        """Return the rows on which each subject is conditioned."""
        return Histories(self.source.likelihood, history, history_screen(self.source), append)

    def request(self, new: Any, target: str, history: Any, append: bool | None = None) -> Request:
        """Pair the rows to predict with their subjects' histories."""
        return Request(self.histories(history, append), new, target)

    def check(self, interval: Interval, needs_law: bool = False) -> None:
        """Refuse a method that the source lacks, or too many draws."""
        methods: list[str | None] = list(self.source.intervals)
        if not isinstance(self.source, PosteriorDraws):
            methods.append("calibrated")
        if not needs_law:
            methods.append(None)
        check_choice("interval", interval.method, methods)
        refuse_large(interval.n_draws, self.source.space.n_mean + _NUMBERS_A_DRAW)

    def _interval_law(self, model: ModelLaw, interval: Interval) -> PredictiveLaw:
        """Return the law that an interval's method asks for, before any bounds."""
        if interval.method == "calibrated":
            return self._calibrated_law(model, interval)
        if model.request.target == "mean":
            standard_error = self.source.mean_error(model.request.rows.mean)
            if standard_error is not None:
                return MeanConfidenceLaw(model, standard_error)
        if interval.method in ("bootstrap", "posterior"):
            return SampledLaw(model, interval.sampling)
        return NormalLaw(model) if interval.method == "normal" else model

    def _calibrated_law(self, model: ModelLaw, interval: Interval) -> PredictiveLaw:
        """Refuse what cannot be calibrated, and fall back where too few subjects could do it."""
        if model.request.target != "response":
            raise DataError(
                'interval="calibrated" learns from single measurements, so it is for '
                'target="response". Ask for that target, or use interval="bootstrap".'
            )
        if self.calibrator.calibration(interval.progress) is not None:
            return self.calibrator.law(model)
        warn(f"Calibration needs {FEWEST_SUBJECTS} subjects, so these limits are the bootstrap's.")
        return SampledLaw(model, interval.sampling)

    def _law(self, request: Request, interval: Interval, units: Units) -> PredictiveLaw:
        """Return a request's whole law, on the formula's scale."""
        self.check(interval, needs_law=True)
        return units.bounded(self._interval_law(model_law(self.source, request), interval))

    @single_threaded_blas()
    def estimates(self, request: Request, original: bool = False) -> Array:
        """Return the `estimate` of `predict` alone, in the order of the request's rows."""
        return Units(request, original).from_formula(model_law(self.source, request).means())

    @single_threaded_blas()
    def predict(self, request: Request, interval: Interval, original: bool = False) -> pd.DataFrame:
        """Return the table of `Fit.predict`."""
        self.check(interval)
        units = Units(request, original)
        model = model_law(self.source, request)
        law = units.bounded(self._interval_law(model, interval))
        if interval.method is None:
            limits = np.full((2, request.size), np.nan)
        elif interval.simultaneous:
            _refuse_large_curves(request, interval)
            limits = law.band(interval.level, interval.sampling)
        else:
            limits = law.limits(interval.level)
        estimate, sd = law.moments()
        if not units.increasing:
            limits = limits[::-1]
        estimate, lower, upper = units.from_formula(np.vstack([estimate, limits]))
        return request.frame(
            {
                "estimate": estimate,
                "sd": np.full(request.size, np.nan) if units.converted else sd,
                "lower": lower,
                "upper": upper,
                "n_history": model.history_distance().length.astype(int),
            }
        )

    @single_threaded_blas()
    def draw(self, request: Request, interval: Interval, original: bool = False) -> Array:
        """Return the curves of `Fit.draw`."""
        units = Units(request, original)
        refuse_large(interval.n_draws, len(request.index), request.longest)
        result = np.full((interval.n_draws, len(request.index)), np.nan)
        position = request.rows.position
        law = self._law(request, interval, units)
        for span, curves in law.draws(interval.sampling, independent=True):
            result[:, position[span]] = curves[: interval.n_draws]
        if units.converted:
            result[:, position] = units.from_formula(result[:, position])
        return result

    @single_threaded_blas()
    def quantile(
        self, request: Request, probabilities: Any, interval: Interval, original: bool | None
    ) -> pd.DataFrame:
        """Return the table of `Fit.quantile`."""
        wanted = _read_probabilities(probabilities)
        units = Units(request, original)
        scores = special.ndtri(wanted) if units.increasing else -special.ndtri(wanted)
        law = self._law(request, interval, units)
        found = units.from_formula(law.quantile(np.outer(scores, np.ones(request.size))))
        return request.frame(dict(enumerate(found))).set_axis(wanted, axis="columns")

    @single_threaded_blas()
    def probability(
        self,
        request: Request,
        below: Any,
        above: Any,
        ever: bool,
        interval: Interval,
        original: bool | None,
    ) -> pd.Series:
        """Return the chances of `Fit.probability`."""
        check_flag("ever", ever)
        chance = self._chance(request, below, above, ever, interval, original)
        return request.frame({"probability": chance})["probability"]

    @single_threaded_blas()
    def time_to(
        self, request: Request, below: Any, above: Any, interval: Interval, original: bool | None
    ) -> pd.DataFrame:
        """Return the table of `Fit.time_to`."""
        so_far = self._chance(request, below, above, True, interval, original)
        return risk.first_times(request, so_far, interval.level)

    def _chance(
        self,
        request: Request,
        below: Any,
        above: Any,
        ever: bool,
        interval: Interval,
        original: bool | None,
    ) -> Array:
        risk.require_threshold(below, above)
        units = Units(request, original)
        event = risk.Event.read(request, units, below, above)
        law = self._law(request, interval, units)
        if not ever:
            return risk.chance_at_each_row(law, event)
        _refuse_large_curves(request, interval)
        return risk.chance_so_far(law, event, interval.sampling)

    @single_threaded_blas()
    def log_density(self, request: Request, y: Array, side: Array | None = None) -> Array:
        """Return log p(y | the subject's history) for each row on its own, at a maximum.

        `y` and `side` are in the order of the caller's table. A row whose `side` is −1 or 1 is
        censored, and gets the log probability of lying below or above its y. Like the likelihood,
        this takes no notice of the response's bounds.
        """
        law = model_law(self.source, request)
        y = y[request.rows.position]
        logs = law.log_density(y)
        if side is not None and side.any():
            side = side[request.rows.position]
            logs = np.where(side == 0, logs, special.log_ndtr(-side * law.normal_score(y)))
        return request.frame({"y": logs})["y"].to_numpy()


def _refuse_large_curves(request: Request, interval: Interval) -> None:
    """Refuse whole curves, drawn for one subject at a time, that would not fit in memory."""
    rows = request.size if request.target == "mean" else request.longest
    refuse_large(interval.n_draws, rows, request.longest)


def _read_probabilities(probabilities: Any) -> Array:
    """Return one or several probabilities as an array, or refuse them."""
    wanted = np.atleast_1d(probabilities)
    numbers = wanted.ndim == 1 and len(wanted) > 0 and wanted.dtype.kind in "iuf"
    if not numbers or not ((wanted > 0) & (wanted < 1)).all():
        raise DataError(
            f"The probabilities {probabilities!r} must be numbers strictly between 0 and 1, such "
            "as [0.1, 0.5, 0.9]."
        )
    return wanted.astype(float)
