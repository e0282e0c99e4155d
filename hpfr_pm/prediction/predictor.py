"""Predictions, joint draws and inverse predictions, from a maximum or a posterior."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hpfr_pm.errors import DataError, check_choice, check_count, check_level, warn
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.prediction.calibration import FEWEST_SUBJECTS, Calibrator
from hpfr_pm.prediction.intervals import MeanConfidenceLaw, NormalLaw, SampledLaw
from hpfr_pm.prediction.law import ModelLaw, PredictiveLaw, Sampling
from hpfr_pm.prediction.model_law import model_law
from hpfr_pm.prediction.request import Histories, Request
from hpfr_pm.prediction.sampling import refuse_large
from hpfr_pm.solution import Solution, Solved
from hpfr_pm.symbolic import Array


@dataclass(frozen=True)
class Interval:
    """How limits are made: the options of `Fit.predict`. `seed` comes from `entropy`."""

    method: str | None
    seed: int
    level: float = 0.95
    simultaneous: bool = False
    n_parameter_draws: int = 50
    n_draws: int = 4000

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
    """Conditions subjects on their histories, at a solution's parameters."""

    source: Solved
    calibrator: Calibrator = field(init=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "calibrator", Calibrator(self.source))

    @single_threaded_blas()
    def histories(self, history: Any) -> Histories:
        """Return the rows on which each subject is conditioned."""
        return Histories(self.source.likelihood, history, self.source)

    def request(self, new: Any, target: str, history: Any) -> Request:
        """Pair the rows to predict with their subjects' histories."""
        return Request(self.histories(history), new, target)

    @single_threaded_blas()
    def means(self, request: Request) -> Array:
        """Return each row's conditional mean at the central parameters."""
        return model_law(self.source, request).means()

    def check(self, interval: Interval, pointwise: bool = True) -> None:
        """Refuse a method that the source lacks, or too many draws."""
        more: list[str | None] = ["calibrated"] if isinstance(self.source, Solution) else []
        if pointwise:
            more.append(None)
        check_choice("interval", interval.method, (*self.source.intervals, *more))
        refuse_large(interval.n_draws, self.source.space.n_mean + 10)

    def _law(self, model: ModelLaw, interval: Interval) -> PredictiveLaw:
        """Return the law that an interval's method asks for."""
        if model.request.target == "mean":
            standard_error = self.source.mean_error(model.request.rows.mean)
            if standard_error is not None:
                return MeanConfidenceLaw(model, standard_error)
        if interval.method == "calibrated":
            return self.calibrator.law(model)
        if interval.method in ("bootstrap", "posterior"):
            return SampledLaw(model, interval.sampling)
        return NormalLaw(model) if interval.method == "normal" else model

    @single_threaded_blas()
    def predict(self, request: Request, interval: Interval) -> pd.DataFrame:
        """Return the table of `Fit.predict`."""
        self.check(interval)
        interval = self._usable(interval, request.target)
        model = model_law(self.source, request)
        law = self._law(model, interval)
        length = model.history_distance().length
        if interval.method is None:
            limits = np.full((2, request.size), np.nan)
        elif interval.simultaneous:
            longest = int(request.rows.counts.max(initial=0))
            sizes = (request.size, 0) if request.target == "mean" else (longest, longest)
            refuse_large(interval.n_draws, *sizes)
            limits = law.band(interval.level, interval.sampling)
        else:
            limits = law.limits(interval.level)
        estimate, sd = law.moments()
        columns = {"estimate": estimate, "sd": sd, "lower": limits[0], "upper": limits[1]}
        return request.frame(columns | {"n_history": length.astype(int)})

    def _usable(self, interval: Interval, target: str) -> Interval:
        """Refuse what cannot be calibrated, and fall back where too few subjects could do it."""
        if interval.method != "calibrated":
            return interval
        if target != "response":
            raise DataError(
                'interval="calibrated" learns from single measurements, so it is for '
                'target="response". Here, use interval="bootstrap".'
            )
        if self.calibrator.calibration() is not None:
            return interval
        warn(f"Calibration needs {FEWEST_SUBJECTS} subjects, so these limits are the bootstrap's.")
        return replace(interval, method="bootstrap")

    @single_threaded_blas()
    def draw(self, request: Request, interval: Interval) -> Array:
        """Return the curves of `Fit.draw`."""
        self.check(interval, pointwise=False)
        interval = self._usable(interval, request.target)
        longest = int(request.rows.counts.max(initial=0)) * (request.target != "mean")
        refuse_large(interval.n_draws, len(request.index), longest)
        result = np.full((interval.n_draws, len(request.index)), np.nan)
        law = self._law(model_law(self.source, request), interval)
        for span, curves in law.draws(interval.sampling, independent=True):
            result[:, request.rows.position[span]] = curves[: interval.n_draws]
        return result

    @single_threaded_blas()
    def log_density(self, request: Request, y: Array, side: Array | None = None) -> Array:
        """Return log p(y | the subject's history) for each row on its own, at a maximum.

        `y` and `side` are in the order of the caller's table. A row whose `side` is −1 or 1 is
        censored, and gets the log probability of lying below or above its y.
        """
        law = model_law(self.source, request)
        y = y[request.rows.position]
        logs = law.log_density(y)
        if side is not None and side.any():
            side = side[request.rows.position]
            logs = np.where(side == 0, logs, special.log_ndtr(-side * law.normal_score(y)))
        return request.frame({"y": logs})["y"].to_numpy()
