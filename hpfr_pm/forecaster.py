"""The prediction methods that a fit and a posterior share."""

from functools import partial
from typing import Any, Generic, TypeVar

import pandas as pd

from hpfr_pm.prediction import dose
from hpfr_pm.prediction.predictor import Interval, Predictor
from hpfr_pm.seeds import Seed, entropy
from hpfr_pm.solution import POSTERIOR_SETS, PosteriorDraws, Solved
from hpfr_pm.symbolic import Array

#: `HPFR`, which hands itself to its results, so that they need not import it.
Model = TypeVar("Model")


class Forecaster(Generic[Model]):
    """Prediction from a maximum or from posterior draws."""

    def __init__(self, model: Model, source: Solved) -> None:
        self.model = model
        self._predictor = Predictor(source)

    def predict(
        self,
        new: Any = None,
        *,
        target: str = "response",
        interval: str | None = "bootstrap",
        level: float = 0.95,
        history: Any = None,
        append: bool | None = None,
        original: bool = False,
        simultaneous: bool = False,
        n_parameter_draws: int = 50,
        n_draws: int = 4000,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Predict each row of a table, given what is known of its subject.

        Parameters
        ----------
        new : data frame, optional
            The rows to predict; by default the fitted ones. A row with a missing value gives NaN.
        target : {"response", "curve", "slope", "random", "mean"}
            A new measurement, noise included; the subject's curve μ + τ; that curve's derivative
            in time, less any rough kernel, with other columns held fixed; τ alone; or the
            population's μ, which needs no subject column.
        interval : {"bootstrap", "calibrated", "plugin", "normal", None}
            "bootstrap" allows for the error in the parameters. "plugin" takes exact quantiles
            at the estimates, and "normal" takes the estimate ± z sd. For the mean, all three give
            its confidence interval. "calibrated", for responses, also allows for a wrong model:
            it learns the limits from held-out subjects, once for a fit. None leaves them NaN.
        level : float
            The interval's coverage.
        history : data frame, optional
            Observed rows. They take the place of the fitted rows of the subjects that they name.
        append : bool, optional
            True adds `history` to those subjects' fitted rows instead. If it is left out, a
            history that starts after a subject's last fitted row gives a warning.
        original : bool
            Invert the formula's left side, so that after ``np.log(y) ~ ...`` the answers are in
            the units of y. `estimate` is then the model's median, and `sd` is NaN.
        simultaneous : bool
            Widen each subject's band so that it holds all of that subject's rows at once.
        n_parameter_draws : int
            The bootstrap's draws of the covariance parameters and shapes: the paper's J.
        n_draws : int
            The draws in all of the mean's coefficients, of r and of the process.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.
        progress : bool, optional
            Whether to show the progress of calibration. By default it shows if that takes long.

        Returns
        -------
        DataFrame
            With the index of `new`: `estimate`, `sd`, `lower`, `upper`, and `n_history`, the
            number of rows on which the subject was conditioned. The model's `response_bounds` hold
            the estimate and the limits, and leave `sd` as it is.
        """
        how = Interval(
            interval, entropy(seed), level, simultaneous, n_parameter_draws, n_draws, progress
        )
        request = self._predictor.request(new, target, history, append)
        return self._predictor.predict(request, how, bool(original))

    def draw(
        self,
        new: Any = None,
        *,
        n_draws: int = 1000,
        target: str = "response",
        interval: str = "bootstrap",
        history: Any = None,
        append: bool | None = None,
        original: bool = False,
        n_parameter_draws: int = 50,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> Array:
        """Draw whole curves, jointly over the rows of a table.

        Use them for what pointwise limits cannot give, such as an area under the curve.

        Parameters
        ----------
        new, target, interval, history, append, original, n_parameter_draws, seed, progress
            As in `predict`. `interval` names the law to draw from.
        n_draws : int
            The number of curves.

        Returns
        -------
        ndarray, (n_draws, rows)
            Columns are in the order of `new`.
        """
        how = Interval(
            interval,
            entropy(seed),
            n_parameter_draws=n_parameter_draws,
            n_draws=n_draws,
            progress=progress,
        )
        request = self._predictor.request(new, target, history, append)
        return self._predictor.draw(request, how, bool(original))

    def quantile(
        self,
        new: Any,
        probabilities: Any,
        *,
        target: str = "response",
        interval: str | None = None,
        history: Any = None,
        append: bool | None = None,
        original: bool | None = None,
        n_parameter_draws: int | None = None,
        n_draws: int = 4000,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Return quantiles of each row's predictive law.

        Parameters
        ----------
        new, target, history, append, n_draws, seed, progress
            As in `predict`.
        probabilities : float or list of floats
            Each is strictly between 0 and 1.
        interval, n_parameter_draws : optional
            As in `predict`, and with its defaults: the bootstrap for a fit, and the posterior
            predictive law for a posterior.
        original : bool, optional
            True for the units of the response's column, and False for the formula's scale. If the
            response is transformed, you must say which.

        Returns
        -------
        DataFrame
            With the index of `new`, and a column for each probability.
        """
        how = self._interval(interval, seed, n_parameter_draws, n_draws, progress)
        request = self._predictor.request(new, target, history, append)
        return self._predictor.quantile(request, probabilities, how, original)

    def probability(
        self,
        new: Any = None,
        *,
        below: Any = None,
        above: Any = None,
        ever: bool = False,
        target: str = "response",
        interval: str | None = None,
        history: Any = None,
        append: bool | None = None,
        original: bool | None = None,
        n_parameter_draws: int | None = None,
        n_draws: int = 4000,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> pd.Series:
        """Return the chance that each row's value lies beyond a threshold.

        With "plugin", "normal" or "calibrated", the chance at a single row is exact. Otherwise it
        is a share of `n_draws` draws.

        Parameters
        ----------
        new, target, history, append, n_draws, seed, progress
            As in `predict`.
        below, above : float, one float a row, or the name of a column of `new`
            The event is a value strictly under `below`, or strictly over `above`. With both, it
            is a value between them.
        ever : bool
            Give the chance of the event at this row, or at any earlier one of the subject's rows
            in `new`. Noise makes that grow with the number of rows, so consider ``target="curve"``.
        interval, original, n_parameter_draws : optional
            As in `quantile`. `original` gives the units of the thresholds.

        Returns
        -------
        Series
            With the index of `new`. A row with a missing value or threshold gives NaN.
        """
        how = self._interval(interval, seed, n_parameter_draws, n_draws, progress)
        request = self._predictor.request(new, target, history, append)
        return self._predictor.probability(request, below, above, ever, how, original)

    def time_to(
        self,
        new: Any = None,
        *,
        below: Any = None,
        above: Any = None,
        target: str = "curve",
        interval: str | None = None,
        level: float = 0.95,
        history: Any = None,
        append: bool | None = None,
        original: bool | None = None,
        n_parameter_draws: int | None = None,
        n_draws: int = 4000,
        seed: Seed = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """Predict when each subject first passes a threshold, among its times in `new`.

        Parameters
        ----------
        new : data frame, optional
            A grid of times for each subject. Nothing between or before them is looked at.
        below, above, interval, history, append, original
            As in `probability`.
        n_parameter_draws, n_draws, seed, progress
            As in `probability`. The chances after the first time come from draws of whole curves.
        target : str
            As in `predict`, but the default is the subject's curve, which has no noise.
        level : float
            The coverage of the interval for the time.

        Returns
        -------
        DataFrame
            A row a subject: the `probability` of passing the threshold by its last time, and the
            time's `median`, `lower` and `upper` quantiles. One beyond the grid is infinite, or NaT
            if the times are dates or durations.
        """
        how = self._interval(interval, seed, n_parameter_draws, n_draws, progress, level)
        request = self._predictor.request(new, target, history, append)
        return self._predictor.time_to(request, below, above, how, original)

    def _interval(
        self,
        method: str | None,
        seed: Seed,
        n_parameter_draws: int | None,
        n_draws: int,
        progress: bool | None,
        level: float = 0.95,
    ) -> Interval:
        """Gather a question's options. None stands for the default of a fit, or of a posterior."""
        source = self._predictor.source
        if method is None:
            method = source.intervals[0]
        if n_parameter_draws is None:
            is_posterior = isinstance(source, PosteriorDraws)
            n_parameter_draws = POSTERIOR_SETS if is_posterior else Interval.n_parameter_draws
        return Interval(method, entropy(seed), level, False, n_parameter_draws, n_draws, progress)

    def dose_response(
        self, column: str, at: Any, *, doses: Any = None, target: str = "curve", **options: Any
    ) -> pd.DataFrame:
        """Predict the response over a grid of one column, such as a dose, with bands.

        Parameters
        ----------
        column : str
            A numeric column of the model.
        at : data frame or mapping
            A row for each curve: the subject, the time and the other covariates.
        doses : array-like, optional
            The grid; by default 101 values across the fitted range.
        target, **options
            As in `predict`. The default is the subject's curve; "mean" is the population's.

        Returns
        -------
        DataFrame
            Each row of `at`, with its index, once a dose: the predictors and `predict`'s columns.
        """
        predict = partial(self.predict, target=target, **options)
        return dose.dose_response(self._predictor.source.design, predict, column, at, doses)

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
        append: bool | None = None,
        original: bool = False,
        n_parameter_draws: int = 50,
        n_draws: int = 4000,
        seed: Seed = None,
        progress: bool | None = None,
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
        original : bool
            Take `value`, and give the answers, in the units of the response's column.
        target, interval, level, history, append, n_parameter_draws, n_draws, seed, progress
            As in `predict`, but the default target is the subject's curve.

        Returns
        -------
        DataFrame
            With the index of `at`: `solution`, `reached`, and the columns of `predict` at the
            solution, whose limits are the response's. Where no value within the bounds reaches
            the target they are NaN, and `lowest` and `highest` show what the curve does reach.
        """
        how = Interval(interval, entropy(seed), level, False, n_parameter_draws, n_draws, progress)
        histories = self._predictor.histories(history, append)
        return dose.solve_for(
            self._predictor, histories, column, at, value, bounds, target, how, bool(original)
        )
