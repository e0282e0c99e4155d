"""Predictions, joint draws and inverse predictions, from a maximum or a posterior."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hpfr_pm.errors import DataError, check_choice, check_count, check_level, warn
from hpfr_pm.likelihood.parameter_space import Draws
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.prediction import intervals
from hpfr_pm.prediction.calibration import FEWEST_SUBJECTS, recalibrated
from hpfr_pm.prediction.conditioning import Conditioner
from hpfr_pm.prediction.held_out import Scores, Situation, held_out
from hpfr_pm.prediction.request import Histories, Request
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


@dataclass(frozen=True, eq=False)
class Predictor:
    """Conditions subjects on their histories, at a solution's parameters."""

    source: Solved

    def request(self, new: Any, target: str, history: Any) -> Request:
        """Pair the rows to predict with their subjects' histories."""
        return Request(Histories(self.source.likelihood, history), new, target)

    def moments(self, request: Request) -> intervals.Moments:
        """Return each row's conditional moments at the central parameters."""
        with single_threaded_blas():
            return intervals.moments(self._conditioner(self.source.centre(), request), request)

    def check(self, interval: Interval, pointwise: bool = True) -> None:
        """Refuse a method that the source lacks, or too many draws."""
        more = (*["calibrated"] * isinstance(self.source, Solution), None) if pointwise else ()
        check_choice("interval", interval.method, (*self.source.intervals, *more))
        intervals.refuse_large(interval.n_draws, self.source.space.n_mean + 10)

    def _conditioner(self, draws: Draws, request: Request) -> Conditioner:
        return Conditioner(self.source.space, self.source.solver, draws, request.target)

    def _drawn(self, request: Request, interval: Interval) -> tuple[Conditioner, int]:
        """Return the parameter draws of an interval method, and the draws to make with each."""
        source, n_draws, mean = self.source, interval.n_draws, request.target == "mean"
        if interval.method != source.intervals[0] and not mean:
            return self._conditioner(source.centre(), request), n_draws
        count = n_draws if mean else min(interval.n_parameter_draws, n_draws)
        repeats = -(-n_draws // count)
        draws = source.sample(np.random.default_rng([interval.seed, 0]), count, repeats)
        return self._conditioner(draws, request), repeats

    def _curves(
        self, request: Request, interval: Interval, apart: bool
    ) -> Iterator[tuple[slice, Array]]:
        drawn, repeats = self._drawn(request, interval)
        normal = interval.method == "normal" and request.target != "mean"
        return intervals.joint(drawn, request, repeats, interval.seed, normal, apart)

    @single_threaded_blas()
    def predict(self, request: Request, interval: Interval) -> pd.DataFrame:
        """Return the table of `Fit.predict`."""
        self.check(interval)
        interval = self._usable(interval, request.target)
        method, level, rows, mean = (
            interval.method,
            interval.level,
            request.rows,
            request.target == "mean",
        )
        if interval.simultaneous:
            longest = int(rows.counts.max(initial=0))
            shared = (len(rows.code), 0) if mean else (longest, longest)
            intervals.refuse_large(interval.n_draws, *shared)
        found = self.moments(request)
        error = self.source.mean_error(rows.mean) if mean else None
        sd, half = self._plug_in(found, method, level) if error is None else (error, None)
        if half is None:
            half = sd * (special.ndtri((1 + level) / 2) if method else np.nan)
        limits = found.mean + np.array([[-1], [1]]) * half
        if method == self.source.intervals[0] and error is None:
            drawn, repeats = self._drawn(request, interval)
            result = intervals.sampled(drawn, request, level, repeats, interval.seed)
            sd, limits = np.where(np.isinf(sd), np.inf, result[0]), result[1:]
        if method == "calibrated":
            limits = self._calibrated(request, found, level)
        for span, curves in self._curves(request, interval, False) if interval.simultaneous else ():
            band = found.mean[span], limits[0, span], limits[1, span]
            limits[:, span] = intervals.stretch(curves, *band, level)
        columns = {"estimate": found.mean, "sd": sd, "lower": limits[0], "upper": limits[1]}
        return request.frame(columns | {"n_history": found.length.astype(int)})

    def _usable(self, interval: Interval, target: str) -> Interval:
        """Refuse what cannot be calibrated, and fall back where too few subjects could do it."""
        if interval.method != "calibrated":
            return interval
        if target != "response" or interval.simultaneous:
            raise DataError(
                'interval="calibrated" learns from single measurements, so it is for '
                'target="response" and pointwise limits. Here, use interval="bootstrap".'
            )
        if len(self.source.design.rows.subjects) >= FEWEST_SUBJECTS:
            return interval
        warn(f"Calibration needs {FEWEST_SUBJECTS} subjects, so these limits are the bootstrap's.")
        return replace(interval, method="bootstrap")

    @cached_property
    def _held_out(self) -> Scores:
        assert isinstance(self.source, Solution)
        return held_out(self.source)

    def _calibrated(self, request: Request, found: intervals.Moments, level: float) -> Array:
        """Return the model's quantiles at the recalibrated probabilities, (2, rows)."""
        scores = recalibrated(self._held_out, Situation.of(request, found.distance), level)
        family, shape = self.source.space.family, list(self.source.centre().shape[0])
        levels = np.maximum(special.erf(np.abs(scores) / np.sqrt(2)), 1e-9)
        sizes = [family.quantile(side, found.distance, found.length, shape) for side in levels]
        return found.mean + np.sign(scores) * np.sqrt(found.variance) * sizes

    def _plug_in(
        self, found: intervals.Moments, method: str | None, level: float
    ) -> tuple[Array, Array | None]:
        """Return the sd at the central parameters, and the exact half-width if asked for."""
        if not len(found.mean):
            return found.mean, None
        family, shape = self.source.space.family, list(np.median(self.source.centre().shape, 0))
        pairs, which = np.unique(found.distance + 1j * found.length, return_inverse=True)
        inflation = family.inverse_moment(pairs.real, pairs.imag, shape)[which]
        sd = np.sqrt(found.variance * np.where(found.variance > 0, inflation, 0))
        if method == "normal":
            intervals.refuse_infinite(sd)
        if method != "plugin":
            return sd, None
        quantile = family.quantile(level, pairs.real, pairs.imag, shape)[which]
        return sd, np.sqrt(found.variance) * quantile

    @single_threaded_blas()
    def draw(self, request: Request, interval: Interval) -> Array:
        """Return the curves of `Fit.draw`."""
        self.check(interval, pointwise=False)
        longest = int(request.rows.counts.max(initial=0)) * (request.target != "mean")
        intervals.refuse_large(interval.n_draws, len(request.index), longest)
        result = np.full((interval.n_draws, len(request.index)), np.nan)
        for span, curves in self._curves(request, interval, True):
            result[:, request.rows.position[span]] = curves[: interval.n_draws]
        return result

    def log_density(self, request: Request, y: Array) -> Array:
        """Return log p(y | the subject's history) for each row on its own, at a maximum."""
        mean, variance, d, n = self.moments(request)
        family, shape = self.source.space.family, list(self.source.centre().shape[0])
        further = d + (y[request.rows.position] - mean) ** 2 / variance
        logs = family.value(further, n + 1, shape) - family.value(d, n, shape)
        return request.frame({"y": logs - np.log(2 * np.pi * variance) / 2})["y"].to_numpy()
