"""The prediction methods that a fit and a posterior share."""

from typing import Any, ClassVar, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from hpfr_pm.design.table import as_frame
from hpfr_pm.errors import DataError, check_choice, check_count, check_level, nearest
from hpfr_pm.likelihood.parameter_space import Draws, ParameterSpace
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.prediction import intervals
from hpfr_pm.prediction.conditioning import Conditioner
from hpfr_pm.prediction.request import Histories, Request
from hpfr_pm.prediction.solve import first_crossing
from hpfr_pm.symbolic import Array

Seed: TypeAlias = int | np.random.Generator | np.random.SeedSequence | None
_SOLVED_AT_ONCE = 500


def entropy(seed: Seed) -> int:
    """Turn any seed into one number, from which separate streams are made."""
    try:
        return int(np.random.default_rng(seed).integers(2**63))
    except (TypeError, ValueError) as error:
        raise DataError(f"seed={seed!r} must be a whole number from 0, or a Generator.") from error


class Forecaster:
    """Prediction from parameter draws. A subclass says where those come from."""

    #: The interval methods. The first one draws the parameters.
    _METHODS: ClassVar[tuple[str, ...]]
    _space: ParameterSpace
    _solver: Solver

    def _centre(self) -> Draws:
        """Return the parameters over which `estimate` averages."""
        raise NotImplementedError

    def _sample(self, rng: np.random.Generator, count: int, repeats: int) -> Draws:
        """Draw `count` sets of parameters, each with one β or `repeats` of them."""
        raise NotImplementedError

    def _mean_error(self, mean: Array) -> Array | None:
        """Return the standard error of A β where it is normal, and None where it must be drawn."""
        return None

    def _conditioner(self, draws: Draws, target: str) -> Conditioner:
        return Conditioner(self._space, self._solver, draws, target)

    def _request(self, new: Any, target: str, history: Any) -> Request:
        return Request(Histories(self._space.design, self._solver, history), new, target)

    def _drawn(
        self, target: str, interval: str, n_parameter_draws: int, n_draws: int, seed: int
    ) -> tuple[Conditioner, int]:
        """Return the parameter draws of an interval method, and the draws to make with each."""
        if interval != self._METHODS[0] and target != "mean":
            return self._conditioner(self._centre(), target), n_draws
        count = n_draws if target == "mean" else min(n_parameter_draws, n_draws)
        repeats = -(-n_draws // count)
        draws = self._sample(np.random.default_rng([seed, 0]), count, repeats)
        return self._conditioner(draws, target), repeats

    def predict(
        self,
        new: Any = None,
        *,
        target: str = "response",
        interval: str | None = "bootstrap",
        level: float = 0.95,
        history: Any = None,
        simultaneous: bool = False,
        n_parameter_draws: int = 50,
        n_draws: int = 4000,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Predict each row of a table, given what is known of its subject.

        Parameters
        ----------
        new : data frame, optional
            The rows to predict; by default the fitted ones. A row with a missing value gives NaN.
        target : {"response", "curve", "random", "mean"}
            A new measurement, noise included; the subject's curve μ + τ; τ alone; or the
            population's μ, which needs no subject column.
        interval : {"bootstrap", "plugin", "normal", None}
            "bootstrap" allows for the error in the parameters. "plugin" takes exact quantiles
            at the estimates, and "normal" takes the estimate ± z sd. For the mean, all three give
            its confidence interval. None leaves the limits NaN.
        level : float
            The interval's coverage.
        history : data frame, optional
            Observed rows. They take the place of the fitted rows of the subjects that they name.
        simultaneous : bool
            Widen each subject's band so that it holds all of that subject's rows at once.
        n_parameter_draws : int
            The bootstrap's draws of the covariance parameters and shapes: the paper's J.
        n_draws : int
            The draws in all of the mean's coefficients, of r and of the process.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.

        Returns
        -------
        DataFrame
            With the index of `new`: `estimate`, `sd`, `lower`, `upper`, and `n_history`, the
            number of rows on which the subject was conditioned.
        """
        self._check(interval, n_parameter_draws, n_draws)
        check_level(level)
        request = self._request(new, target, history)
        options = interval, level, simultaneous, n_parameter_draws, n_draws, entropy(seed)
        with single_threaded_blas():
            return self._predict(request, *options)

    def _check(self, interval: str | None, n_parameter_draws: int, n_draws: int) -> None:
        check_choice("interval", interval, (*self._METHODS, None))
        check_count("n_parameter_draws", n_parameter_draws)
        check_count("n_draws", n_draws)
        intervals.refuse_large(n_draws, self._space.n_mean + 10)

    def _predict(
        self,
        request: Request,
        interval: str | None,
        level: float,
        simultaneous: bool,
        n_parameter_draws: int,
        n_draws: int,
        seed: int,
    ) -> pd.DataFrame:
        target, rows = request.target, request.rows
        if simultaneous:
            if interval is None:
                raise DataError("simultaneous=True needs an interval. Leave interval=None out.")
            longest = int(rows.counts.max(initial=0))
            shared = (len(rows.code), 0) if target == "mean" else (longest, longest)
            intervals.refuse_large(n_draws, *shared)
        found = intervals.moments(self._conditioner(self._centre(), target), request)
        error = self._mean_error(rows.mean) if target == "mean" else None
        sd, half = self._plug_in(found, interval, level) if error is None else (error, None)
        if half is None:
            half = sd * (special.ndtri((1 + level) / 2) if interval else np.nan)
        limits = found.mean + np.array([[-1], [1]]) * half
        sampled = interval == self._METHODS[0] and error is None
        if interval is not None and (sampled or simultaneous):
            drawn, repeats = self._drawn(target, interval, n_parameter_draws, n_draws, seed)
            if sampled:
                result = intervals.sampled(drawn, request, level, repeats, seed)
                sd, limits = np.where(np.isinf(sd), np.inf, result[0]), result[1:]
            if simultaneous:
                normal = interval == "normal" and target != "mean"
                for span, curves in intervals.joint(drawn, request, repeats, seed, normal, False):
                    band = found.mean[span], limits[0, span], limits[1, span]
                    limits[:, span] = intervals.stretch(curves, *band, level)
        columns = {"estimate": found.mean, "sd": sd, "lower": limits[0], "upper": limits[1]}
        return request.frame(columns | {"n_history": found.length.astype(int)})

    def _plug_in(
        self, found: intervals.Moments, interval: str | None, level: float
    ) -> tuple[Array, Array | None]:
        """Return the sd at the central parameters, and the exact half-width if asked for."""
        if not len(found.mean):
            return found.mean, None
        family, shape = self._space.family, list(np.median(self._centre().shape, axis=0))
        pairs, which = np.unique(found.distance + 1j * found.length, return_inverse=True)
        inflation = family.inverse_moment(pairs.real, pairs.imag, shape)[which]
        sd = np.sqrt(found.variance * np.where(found.variance > 0, inflation, 0))
        if interval == "normal":
            intervals.refuse_infinite(sd)
        if interval != "plugin":
            return sd, None
        quantile = family.quantile(level, pairs.real, pairs.imag, shape)[which]
        return sd, np.sqrt(found.variance) * quantile

    def draw(
        self,
        new: Any = None,
        *,
        n_draws: int = 1000,
        target: str = "response",
        interval: str = "bootstrap",
        history: Any = None,
        n_parameter_draws: int = 50,
        seed: Seed = None,
    ) -> Array:
        """Draw whole curves, jointly over the rows of a table.

        Use them for what pointwise limits cannot give, such as an area under the curve.

        Parameters
        ----------
        new, target, interval, history, n_parameter_draws, seed
            As in `predict`. `interval` names the law to draw from.
        n_draws : int
            The number of curves.

        Returns
        -------
        ndarray, (n_draws, rows)
            Columns are in the order of `new`.
        """
        check_choice("interval", interval, self._METHODS)
        self._check(interval, n_parameter_draws, n_draws)
        table = None if new is None else as_frame(new, "new")
        intervals.refuse_large(n_draws, len(self._space.design.data if table is None else table))
        request, number = self._request(table, target, history), entropy(seed)
        if target != "mean":
            intervals.refuse_large(0, 0, int(request.rows.counts.max(initial=0)))
        result = np.full((n_draws, len(request.index)), np.nan)
        normal = interval == "normal" and target != "mean"
        with single_threaded_blas():
            drawn, repeats = self._drawn(target, interval, n_parameter_draws, n_draws, number)
            for span, curves in intervals.joint(drawn, request, repeats, number, normal, True):
                result[:, request.rows.position[span]] = curves[:n_draws]
        return result

    def solve_for(
        self,
        column: str,
        at: Any,
        *,
        value: Any,
        bounds: tuple[float, float],
        target: str = "curve",
        interval: str | None = "bootstrap",
        level: float = 0.95,
        history: Any = None,
        n_parameter_draws: int = 50,
        n_draws: int = 4000,
        seed: Seed = None,
    ) -> pd.DataFrame:
        """Find the smallest value of a column, such as a dose, at which a curve equals a target.

        Parameters
        ----------
        column : str
            A numeric column of the model.
        at : data frame
            A row for each question: the subject, the time and the other covariates.
        value : float, or one float a row
            The response to reach, from below or from above.
        bounds : (float, float)
            The range of `column` to search.
        target, interval, level, history, n_parameter_draws, n_draws, seed
            As in `predict`, but the default target is the subject's curve.

        Returns
        -------
        DataFrame
            With the index of `at`: `solution`, `reached`, and the columns of `predict` at the
            solution, whose limits are the response's. Where no value within the bounds reaches
            the target they are NaN, and `lowest` and `highest` show what the curve does reach.
        """
        self._check(interval, n_parameter_draws, n_draws)
        check_level(level)
        design, table = self._space.design, as_frame(at, "at")
        numeric = [name for name in design.predictors if design.columns[name].kind == "number"]
        if column not in numeric:
            raise DataError(f"{column!r} is no numeric predictor here. {nearest(column, numeric)}")
        if np.shape(bounds) != (2,) or not (np.isfinite(bounds).all() and bounds[0] < bounds[1]):
            raise DataError(f"bounds={bounds!r} must be two finite numbers, the lower one first.")
        if np.shape(value) not in ((), (len(table),)) or not np.isfinite(value).all():
            raise DataError("value= must be a finite number, or one for each row of `at`.")
        values = np.broadcast_to(np.asarray(value, dtype=float), len(table))
        histories = Histories(design, self._solver, history)
        centre, found = self._conditioner(self._centre(), target), np.empty((3, len(table)))

        def request(rows: Array, points: Array) -> Request:
            trial = table.iloc[np.repeat(rows, points.shape[1])].assign(**{column: points.ravel()})
            return Request(histories, trial, target, "at")

        def heights(points: Array) -> Array:
            asked = request(rows, points)
            estimate = asked.frame({"estimate": intervals.moments(centre, asked).mean})
            return estimate.to_numpy().reshape(points.shape)

        with single_threaded_blas():
            for start in range(0, len(table), _SOLVED_AT_ONCE):
                rows = np.arange(start, min(start + _SOLVED_AT_ONCE, len(table)))
                found[:, rows] = first_crossing(heights, values[rows], *bounds)
            reached = ~np.isnan(found[0])
            asked = request(np.arange(len(table)), np.where(reached, found[0], bounds[0])[:, None])
            options = interval, level, False, n_parameter_draws, n_draws, entropy(seed)
            result = self._predict(asked, *options)
        result.iloc[np.flatnonzero(~reached), :4] = np.nan
        result.insert(0, "solution", found[0])
        result.insert(1, "reached", reached)
        return result.assign(lowest=found[1], highest=found[2])
