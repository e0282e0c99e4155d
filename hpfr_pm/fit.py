"""The maximum-likelihood fit that users hold."""

import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hpfr_pm import storage
from hpfr_pm.errors import check_choice, check_level
from hpfr_pm.inference import curves, dose, influence, residuals, subjects, wald
from hpfr_pm.inference.summary import Summary, summarise
from hpfr_pm.likelihood.parameter_space import Draws
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.mle.bootstrap import AsymptoticLaw
from hpfr_pm.mle.derivatives import expected_information
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.smoothing import penalised
from hpfr_pm.mle.uncertainty import Uncertainty
from hpfr_pm.prediction.forecaster import Forecaster
from hpfr_pm.symbolic import Array

if TYPE_CHECKING:
    from hpfr_pm.model import HPFR


class Fit(Forecaster):
    """A fitted model, as `HPFR.fit` returns it. All values are in the data's own units.

    Attributes
    ----------
    model : HPFR
        The model and its data.
    loglik : float
        The marginal log-likelihood, constants included and any penalty left out.
    converged : bool
        Whether a maximum was reached.
    n_obs : int
        The number of rows that were fitted.
    """

    _METHODS = ("bootstrap", "plugin", "normal")

    def __init__(self, model: "HPFR", estimate: Estimate, backend: str = "numpy") -> None:
        self.model, self._estimate, self._backend = model, estimate, backend
        self._space, self._solver = model._space, model._solver
        self._uncertainty = Uncertainty(self._space, estimate)
        self.loglik, self.converged = float(estimate.loglik), bool(estimate.converged)
        self.n_obs = len(self._space.design.data)

    @property
    def params(self) -> pd.Series:
        """The estimates. A fixed parameter is not among them."""
        return pd.Series(self._uncertainty.natural, self._space.names, name="estimate", copy=True)

    @property
    def cov_params(self) -> pd.DataFrame:
        """Their covariance, from the observed information; NaN for those in `at_boundary`."""
        covariance = self._uncertainty.in_natural_units(self._uncertainty.covariance)
        return pd.DataFrame(covariance, self._space.names, self._space.names)

    @property
    def se(self) -> pd.Series:
        """Their standard errors, from the observed information; NaN for those in `at_boundary`."""
        return self.standard_errors()

    def standard_errors(self, information: str = "observed") -> pd.Series:
        """Return standard errors.

        Parameters
        ----------
        information : {"observed", "expected"}
            The information matrix to invert. nlme reports the expected one.

        Returns
        -------
        Series
            NaN for the parameters in `at_boundary`.
        """
        check_choice("information", information, ("observed", "expected"))
        covariance = self._uncertainty.covariance
        if information == "expected":
            with single_threaded_blas():
                problem = self._problem()
                state = problem.at(*self._space.split(self._estimate.working), 2)
                covariance = self._uncertainty.inverse(expected_information(problem, state))
        variances = np.diag(self._uncertainty.in_natural_units(covariance))
        return pd.Series(np.sqrt(np.abs(variances)), self._space.names, name="se")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Return Wald intervals, each on a scale that keeps it inside its parameter's range.

        A parameter on a bound gets an interval from that bound. One that the data do not
        determine gets its whole range.

        Parameters
        ----------
        level : float
            The intervals' coverage.

        Returns
        -------
        DataFrame
            `lower` and `upper`, by parameter.
        """
        check_level(level)
        return pd.DataFrame(
            self._uncertainty.intervals(level), self._space.names, ["lower", "upper"]
        )

    @property
    def at_boundary(self) -> list[str]:
        """The parameters that are on the edge of their range, or that the data do not determine."""
        marks = self._uncertainty.at_boundary
        return [name for name, marked in zip(self._space.names, marks, strict=True) if marked]

    @property
    def df(self) -> float:
        """The number of parameters; penalised curves count by effective degrees of freedom."""
        return float(self._estimate.freedom.sum() + len(self._space.parameters))

    @property
    def aic(self) -> float:
        """Akaike's criterion, −2 loglik + 2 df."""
        return -2 * self.loglik + 2 * self.df

    @property
    def bic(self) -> float:
        """Schwarz's criterion, −2 loglik + df log(n_obs). It counts rows, as nlme does."""
        return -2 * self.loglik + self.df * float(np.log(self.n_obs))

    @property
    def loglik_path(self) -> Array:
        """The log-likelihood, less any penalty, at each iteration from the winning start."""
        return self._estimate.path.copy()

    @property
    def subjects(self) -> pd.DataFrame:
        """A row a subject: `n`, `distance` (d), `weight` (E[r | y]) and the `p_value` of d."""
        return subjects.table(self._space, self._estimate)

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted linear random effects, a row a subject."""
        with single_threaded_blas():
            return subjects.random_effects(self._problem(), self._estimate)

    @property
    def smoothing(self) -> pd.DataFrame:
        """A row a coefficient curve: its `penalty` and its effective degrees of freedom, `df`."""
        return curves.smoothing(self._space, self._estimate)

    def coefficient_curves(
        self, times: Any = None, *, level: float = 0.95, simultaneous: bool = False
    ) -> pd.DataFrame:
        """Return the varying coefficients β(t), with confidence bands.

        Parameters
        ----------
        times : array-like, optional
            Where to evaluate them; by default 101 times across the fitted range.
        level : float
            The bands' coverage.
        simultaneous : bool
            Widen each band so that it holds its curve at all these times at once.

        Returns
        -------
        DataFrame
            A row for each term and time: `term`, the time column, `estimate`, `sd`, `lower`
            and `upper`.
        """
        check_level(level)
        return curves.coefficient_curves(self._uncertainty, times, level, simultaneous)

    def residuals(self, kind: str = "conditional") -> pd.Series:
        """Return residuals, in the order and with the index of the fitted rows.

        Parameters
        ----------
        kind : {"conditional", "marginal", "whitened"}
            y less the subject's predicted curve; e, which is y less the population's mean; or
            L⁻¹e, with L the Cholesky factor of Σ in time order. A subject's whitened residuals
            are independent N(0, 1/r) under the model, and their squares sum to its distance.
        """
        with single_threaded_blas():
            return residuals.residuals(self._space, self._solver, self._estimate.working, kind)

    def influence(self, subjects: Any) -> pd.DataFrame:
        """Refit without some subjects, with the same knots and transforms.

        Parameters
        ----------
        subjects : id or list of ids
            The subjects to leave out, all at once.

        Returns
        -------
        DataFrame
            By parameter: `estimate`; `without`; `percent_change`, which is
            100 (without − estimate) / estimate; and `change_in_se`, in this fit's standard errors.
        """
        return influence.influence(self, subjects)

    def wald_tests(self) -> pd.DataFrame:
        """Test that each formula term, and each coefficient curve, is zero, given all the others.

        Returns
        -------
        DataFrame
            `statistic`, `df` and `p_value`, from a χ² law. The row `varying[arm]` tests all of a
            factor's curves together. A penalised curve has a fractional, effective `df`.
            With few subjects χ² rejects too often, so `p_value_f` refers statistic / df to an F
            law on `df` and `df_subjects`: the subjects, less the mean's between-subject terms.
        """
        with single_threaded_blas():
            return wald.wald_tests(self._uncertainty)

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
        return dose.dose_response(self, column, at, doses, options | {"target": target})

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit to one file, which `hp.load` reads. The file holds the fitted rows.

        Parameters
        ----------
        path : str or path
            A file already there is replaced, once the new one is complete.

        Raises
        ------
        DataError
            If the file would not load, as when a formula calls a function of your own.
        """
        storage.write(self, path)

    def summary(self, *, level: float = 0.95) -> Summary:
        """Return a report, which prints as text and shows as HTML in a notebook.

        Parameters
        ----------
        level : float
            The coverage of its intervals.
        """
        return summarise(self, level)

    def _problem(self) -> Problem:
        problem = Problem.build(self._space, self._solver, self._backend)
        return penalised(problem, self._estimate.strengths)

    def _centre(self) -> Draws:
        return self._space.as_draws(self._estimate.working)

    @cached_property
    def _law(self) -> AsymptoticLaw:
        with np.errstate(all="ignore"):
            return AsymptoticLaw(self._problem(), self._uncertainty)

    def _sample(self, rng: np.random.Generator, count: int, repeats: int) -> Draws:
        return self._law.sample(rng, count, repeats)

    def _mean_error(self, mean: Array) -> Array:
        return np.linalg.norm(mean @ self._uncertainty.mean_root, axis=1)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        model = self.model
        return f"<Fit of {model.formula!r}, {model.family!r}: loglik {self.loglik:.3f}{state}>"
