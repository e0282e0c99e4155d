"""The prediction methods that a fit and a posterior share."""

from typing import Any, Generic, TypeVar

import pandas as pd

from hpfr_pm.prediction import dose
from hpfr_pm.prediction.predictor import Interval, Predictor
from hpfr_pm.seeds import Seed, entropy
from hpfr_pm.solution import Solved
from hpfr_pm.symbolic import Array

#: `HPFR`, which hands itself to its results, so that they need not import it.
Model = TypeVar("Model")


class Forecaster(Generic[Model]):
    """Prediction from a maximum or from posterior draws."""

    def __init__(self, model: Model, source: Solved) -> None:
        self.model, self._predictor = model, Predictor(source)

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
        interval : {"bootstrap", "calibrated", "plugin", "normal", None}
            "bootstrap" allows for the error in the parameters. "plugin" takes exact quantiles
            at the estimates, and "normal" takes the estimate ± z sd. For the mean, all three give
            its confidence interval. "calibrated", for responses, also allows for a wrong model:
            it learns the limits from held-out subjects, once for a fit. None leaves them NaN.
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
        how = Interval(interval, entropy(seed), level, simultaneous, n_parameter_draws, n_draws)
        return self._predictor.predict(self._predictor.request(new, target, history), how)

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
        how = Interval(
            interval, entropy(seed), n_parameter_draws=n_parameter_draws, n_draws=n_draws
        )
        return self._predictor.draw(self._predictor.request(new, target, history), how)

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
        how = Interval(interval, entropy(seed), level, False, n_parameter_draws, n_draws)
        return dose.solve_for(self._predictor, column, at, value, bounds, target, history, how)
