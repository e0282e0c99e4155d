"""The maximum-likelihood fit that users hold."""

import os
from typing import Any

import pandas as pd

from hpfr_pm import storage
from hpfr_pm.errors import check_flag
from hpfr_pm.forecaster import Forecaster, Model
from hpfr_pm.inference import (
    checks,
    curves,
    influence,
    parameters,
    readings,
    residuals,
    subjects,
    wald,
)
from hpfr_pm.inference.layout import Summary
from hpfr_pm.inference.summary import summarise
from hpfr_pm.solution import Solution
from hpfr_pm.symbolic import Array
from hpfr_pm.trial_report import TrialReport


class Fit(Forecaster[Model], TrialReport):
    """A fitted model, as `HPFR.fit` returns it. All values are in the data's own units.

    Attributes
    ----------
    model : HPFR
        The model and its data.
    loglik : float
        The marginal log-likelihood, constants included and any penalty left out. Under REML it
        is the restricted one, with nlme's constant, and penalised curves are integrated out.
    converged : bool
        Whether a maximum was reached.
    n_obs : int
        The number of rows that were fitted.
    """

    solution: Solution

    def __init__(self, model: Model, solution: Solution) -> None:
        super().__init__(model, solution)
        self.solution = solution
        self.n_obs = solution.design.n_rows
        self.loglik = float(solution.estimate.loglik)
        self.converged = bool(solution.estimate.converged)

    @property
    def method(self) -> str:
        """How it was fitted: "ml" or "reml"."""
        return self.solution.method

    @property
    def params(self) -> pd.Series:
        """The estimates. A fixed parameter is not among them."""
        return self.solution.results.params.copy()

    @property
    def cov_params(self) -> pd.DataFrame:
        """Their covariance, from the fit's own information; NaN for those in `at_boundary`."""
        return self.solution.results.cov_params.copy()

    @property
    def se(self) -> pd.Series:
        """Their standard errors, from the fit's own information; NaN for those in `at_boundary`."""
        return self.solution.se

    def standard_errors(self, information: str | None = None) -> pd.Series:
        """Return standard errors.

        Parameters
        ----------
        information : {None, "observed", "expected", "robust", "kenward-roger"}
            The information matrix to invert. None is the fit's own: observed under ML, and
            expected, as nlme reports, under REML (but for `ExponentialPower`). "robust" is the CR2
            sandwich over subjects, or over the model's `cluster`, which holds even if the
            covariance is wrong. "kenward-roger" allows for the error in the covariance, and is for
            the normal family under REML. Those two change only the mean's errors; so does any
            choice under REML.

        Returns
        -------
        Series
            NaN for the parameters in `at_boundary`.
        """
        return parameters.standard_errors(self.solution, information)

    def conf_int(self, level: float = 0.95, *, information: str | None = None) -> pd.DataFrame:
        """Return Wald intervals, each on a scale that keeps it inside its parameter's range.

        A parameter on a bound gets an interval from that bound. One that the data do not
        determine gets its whole range.

        Parameters
        ----------
        level : float
            The intervals' coverage.
        information : {None, "observed", "expected", "robust", "kenward-roger"}
            As in `standard_errors`. If robust, or under REML, the mean's coefficients take
            Student's law, on Satterthwaite's degrees of freedom, or on Kenward and Roger's.

        Returns
        -------
        DataFrame
            `lower` and `upper`, by parameter.
        """
        return parameters.intervals(self.solution, level, information)

    @property
    def at_boundary(self) -> list[str]:
        """The parameters that are on the edge of their range, or that the data do not determine."""
        return list(self.solution.results.at_boundary)

    @property
    def df(self) -> float:
        """The number of identified parameters; penalised curves count by their effective number."""
        return self.solution.df

    @property
    def aic(self) -> float:
        """Akaike's criterion, −2 loglik + 2 df."""
        return self.solution.aic

    @property
    def bic(self) -> float:
        """Schwarz's criterion, −2 loglik + df log(n_obs). It counts rows, as nlme does."""
        return self.solution.bic

    @property
    def loglik_path(self) -> Array:
        """The log-likelihood, less any penalty, at each iteration from the winning start."""
        return self.solution.estimate.path.copy()

    @property
    def subjects(self) -> pd.DataFrame:
        """A row a subject: `n`, `distance` (d), `weight` (E[r | y]) and the `p_value` of d."""
        return subjects.table(self.solution)

    @property
    def readings(self) -> pd.DataFrame:
        """A row a fitted row, as predicted from its subject's other rows.

        `residual` is its standardised error, and `p_value` the chance of one as large. Both are
        NaN for a censored row. With `noise=`, `outlier_probability` is the chance that the row is
        outlying, given all its subject's rows. With `censored=`, `expected` is its mean value given
        those: for an exact row, the reading itself.
        """
        return readings.table(self.solution)

    @property
    def random_effects(self) -> pd.DataFrame:
        """The predicted linear random effects, a row a subject."""
        return subjects.random_effects(self.solution)

    @property
    def smoothing(self) -> pd.DataFrame:
        """A row a coefficient curve: its `penalty` and its effective degrees of freedom, `df`."""
        return curves.smoothing(self.solution)

    def coefficient_curves(
        self,
        times: Any = None,
        *,
        level: float = 0.95,
        simultaneous: bool = False,
        information: str | None = None,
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
        information : {None, "observed", "expected", "robust", "kenward-roger"}
            As in `conf_int`.

        Returns
        -------
        DataFrame
            A row for each term and time: `term`, the time column, `estimate`, `sd`, `lower`
            and `upper`.
        """
        return curves.coefficient_curves(self.solution, times, level, simultaneous, information)

    def residuals(self, kind: str = "conditional") -> pd.Series:
        """Return residuals, in the order and with the index of the fitted rows.

        Parameters
        ----------
        kind : {"conditional", "marginal", "whitened"}
            y less the subject's predicted curve; e, which is y less the population's mean; or
            L⁻¹e, with L the Cholesky factor of Σ in time order. A subject's whitened residuals
            are independent N(0, 1/r) under the model, and their squares sum to its distance.
            A censored row counts at its expected value, and so does an outlying one in L⁻¹e.
        """
        return residuals.residuals(self.solution, kind)

    def check(self) -> pd.DataFrame:
        """Test the model against its residuals.

        Returns
        -------
        DataFrame
            The rows `mean` (its shape in time), `correlation` (what the kernel leaves), `spread`
            and `readings` (single wild ones), with `statistic`, `p_value`, `failed` and `advice`.
            A check fails at p < 0.01, if the misfit is also large enough to matter.
        """
        return checks.check(self.solution)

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
        return influence.influence(self.solution, subjects)

    def wald_tests(self, *, information: str | None = None, average: bool = False) -> pd.DataFrame:
        """Test that each formula term, and each coefficient curve, is zero, given all the others.

        Parameters
        ----------
        information : {None, "observed", "expected", "robust", "kenward-roger"}
            As in `standard_errors`. For curves, prefer "robust".
        average : bool
            By default a term that is part of an interaction is tested at the other factors'
            reference levels, so its test depends on the order of levels. True tests its average
            over them, with equal weights. Either way, numbers that it interacts with are at 0.

        Returns
        -------
        DataFrame
            `statistic`, `df` and `p_value`, from a χ² law. The row `varying[arm]` tests all of a
            factor's curves together. A penalised curve has a fractional, effective `df`.
            With few subjects χ² rejects too often, so `p_value_f` refers statistic / df to an F
            law on `df` and `df_subjects`: the subjects, less the mean's between-subject terms.

            If robust, or under REML, both p-values refer `f_statistic` to an F law on a whole `df`
            and on `df_subjects`, which is then Hotelling's, Satterthwaite's or Kenward–Roger's.
        """
        return wald.wald_tests(self.solution, information, average)

    def save(self, path: str | os.PathLike[str], *, data: bool = True) -> None:
        """Write the fit to one file, which `hp.load` reads.

        Parameters
        ----------
        path : str or path
            A file already there is replaced, once the new one is complete.
        data : bool
            By default the file holds the fitted rows. False leaves out every row and id, and all
            that is by subject. That file has the parameters, and predicts from `history` as this
            fit does. The fit is first calibrated, if it has not been, which takes several refits.

        Raises
        ------
        DataError
            If the file would not load, as when a formula calls a function of your own.
        OSError
            If the file or its folder is read-only. Any old file is kept.
        """
        check_flag("data", data)
        if data:
            storage.write(self.solution, path)
        else:
            storage.write_without_data(self.solution, path, self._predictor.calibrator)

    def summary(self, *, level: float = 0.95, information: str | None = None) -> Summary:
        """Return a report. It prints as text, shows as HTML in a notebook, and has `to_latex()`.

        Parameters
        ----------
        level : float
            The coverage of its intervals.
        information : {None, "observed", "expected", "robust", "kenward-roger"}
            As in `conf_int`. The tests of varying terms are always robust.
        """
        return summarise(self.solution, level, information)

    def __repr__(self) -> str:
        model = self.solution.design.specification
        method = " by REML" if self.method == "reml" else ""
        trouble = "" if self.converged else ", NOT converged"
        state = f"loglik {self.loglik:.3f}{method}{trouble}"
        return f"<Fit of {model.formula!r}, {model.family!r}: {state}>"
