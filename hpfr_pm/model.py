"""The model that users specify."""

from collections import ChainMap
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.design.splines import BSpline
from hpfr_pm.errors import (
    ColumnError,
    ConvergenceWarning,
    DataError,
    caller,
    check_choice,
    check_count,
    warn,
)
from hpfr_pm.families import FAMILIES, Family, StudentT
from hpfr_pm.fit import Fit
from hpfr_pm.kernels import KERNELS, Kernel, SquaredExponential
from hpfr_pm.likelihood.nystrom import Nystrom
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.solver import BACKENDS, Solver
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.mle.estimate import Estimate, estimate
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.search import Search
from hpfr_pm.posterior import Posterior
from hpfr_pm.prediction.forecaster import Seed, entropy
from hpfr_pm.progress import Progress

if TYPE_CHECKING:
    import pymc

_OVER_TIME = SquaredExponential()
_STUDENT = StudentT()


class HPFR:
    """A heavy-tailed process functional regression model, with its data.

    Parameters
    ----------
    formula : str
        The response and the fixed effects, as in ``"hb ~ month + dose + I(dose**2)"``.
    data : data frame
        A long table, pandas or Polars, with a row a measurement. It is copied, never changed.
    subject, time : str
        The columns of ids and of times. Dates count as days since the first one.
    varying : str, optional
        Terms whose coefficients are curves in time: ``"1"`` is a smooth mean curve, and
        ``"1 + arm"`` adds a curve for each contrast.
    basis : BSpline, optional
        The basis of those curves. The default is chosen from the times.
    random : str or None, default "1"
        The linear random effects, as in ``"1 + month"``.
    random_cov : {"diagonal", "full"}
        Whether they are independent or correlated.
    kernel : Kernel or None
        The covariance of each subject's Gaussian process. The default is a squared exponential
        over time.
    family : Family or {"t", "normal", "slash", "contaminated"}
        The law of the subjects' latent scale. The default is Student-t with ν estimated.
    missing : {"drop", "raise"}
        What to do with rows that lack a value that the model uses. Dropping warns.
    approximation : Nystrom, optional
        A low-rank form of the kernel, for subjects with thousands of rows.

    Notes
    -----
    For each subject, y = Aβ + τ + ε. Given its latent r, τ ~ N(0, G/r) with G = C(X) + W B W′, and
    ε ~ N(0, φI/r). The variances are therefore scales: see the family for the covariance.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        subject: str,
        time: str,
        varying: str | None = None,
        basis: BSpline | None = None,
        random: str | None = "1",
        random_cov: str = "diagonal",
        kernel: Kernel | str | None = _OVER_TIME,
        family: Family | str = _STUDENT,
        missing: str = "drop",
        approximation: Nystrom | None = None,
    ) -> None:
        frame = caller()[0]
        settings = {
            "formula": formula,
            "subject": subject,
            "time": time,
            "varying": varying,
            "basis": basis,
            "random": random,
            "random_cov": random_cov,
            "kernel": kernel,
            "family": family,
            "missing": missing,
            "approximation": approximation,
        }
        self._build(settings, data, ChainMap(dict(frame.f_locals), frame.f_globals))

    @classmethod
    def _from_settings(
        cls, settings: dict[str, Any], data: Any, scope: Mapping[str, Any]
    ) -> "HPFR":
        """Build a model whose formulas see only `scope`, and none of the caller's names."""
        model = cls.__new__(cls)
        model._build(settings, data, scope)
        return model

    def _build(self, settings: dict[str, Any], data: Any, scope: Mapping[str, Any]) -> None:
        check_choice("random_cov", settings["random_cov"], ("diagonal", "full"))
        check_choice("missing", settings["missing"], ("drop", "raise"))
        family = _part("family", settings["family"], Family, FAMILIES)
        kernel, approximation = settings["kernel"], settings["approximation"]
        if kernel is not None:
            kernel = _part("kernel", kernel, Kernel, KERNELS).over(settings["time"])
        for name, kind, example in (
            ("basis", BSpline, "knots=8"),
            ("approximation", Nystrom, "rank=50"),
        ):
            if not isinstance(settings[name], kind | None):
                raise DataError(
                    f"{name}= takes hp.{kind.__name__}({example}), not {settings[name]!r}."
                )
        self._settings = settings | {"family": family, "kernel": kernel}
        names = "formula", "subject", "time", "varying", "basis", "random", "kernel", "missing"
        with single_threaded_blas():
            design = Design(
                data=data, scope=scope, **{name: self._settings[name] for name in names}
            )
            self._space = ParameterSpace(design, settings["random_cov"] == "full", family)
        anchors = approximation.anchors(design.rows.kernel) if approximation and kernel else None
        self._solver = Solver(self._space.form, anchors)
        self._solver.refuse_long(design.rows)

    @property
    def formula(self) -> str:
        """The response and the fixed effects."""
        return self._settings["formula"]

    @property
    def subject(self) -> str:
        """The column of ids."""
        return self._settings["subject"]

    @property
    def time(self) -> str:
        """The column of times."""
        return self._settings["time"]

    @property
    def family(self) -> Family:
        """The law of the latent scale."""
        return self._settings["family"]

    @property
    def kernel(self) -> Kernel | None:
        """The kernel of the subjects' process."""
        return self._settings["kernel"]

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows and columns that the model uses."""
        return self._space.design.data.copy()

    @property
    def param_names(self) -> list[str]:
        """The names of the parameters, as in `fit.params`."""
        return list(self._space.names)

    def replace(self, **changes: Any) -> "HPFR":
        """Return a model like this one, with some arguments changed.

        Parameters
        ----------
        **changes
            Any arguments of `HPFR`. A model keeps only the rows and columns that it uses, so a
            change that needs others needs `data` too.

        Returns
        -------
        HPFR
        """
        own = self._space.design.data
        data = changes.pop("data", own)
        for name in changes:
            check_choice("argument", name, self._settings)
        frame = caller()[0]
        kept = [formula.context for formula in self._space.design.formulas.values()]
        scope = ChainMap(*kept, dict(frame.f_locals), frame.f_globals)
        try:
            return self._from_settings(self._settings | changes, data, scope)
        except ColumnError as error:
            if data is not own:
                raise
            raise ColumnError(
                f"{error} A model keeps only the columns that it uses: for another, give replace "
                "the whole table as data=."
            ) from None

    def loglik(self, params: Mapping[str, float] | pd.Series) -> float:
        """Return the marginal log-likelihood, constants included.

        Parameters
        ----------
        params : mapping
            A value for each of `param_names`, in the data's units.

        Returns
        -------
        float
        """
        space = self._space
        parts = space.split(space.working(space.read(params)))
        try:
            with single_threaded_blas():
                return Problem.build(space, self._solver, "numpy").at(*parts, 0).objective
        except np.linalg.LinAlgError as error:
            raise DataError(f"{error} Raise noise.variance beside the other variances.") from error

    def fit(
        self,
        *,
        accelerate: bool = True,
        max_iter: int | None = None,
        tol: float = 1e-7,
        backend: str = "auto",
        progress: bool | None = None,
    ) -> Fit:
        """Find the maximum-likelihood estimate by ECME.

        Parameters
        ----------
        accelerate : bool
            False runs the paper's steps 1 to 7 as they stand, which takes far longer.
        max_iter : int, optional
            The most iterations from one start: by default 200, or 5,000 without acceleration.
        tol : float
            Stop when a Newton step would raise the log-likelihood by less than this.
        backend : {"auto", "numpy", "numba"}
            "numba" is faster for many short subjects, and compiles once for all models.
            "auto" takes it only for large jobs.
        progress : bool, optional
            By default progress is shown once a fit has taken two seconds.

        Returns
        -------
        Fit

        Warns
        -----
        ConvergenceWarning
            If no maximum was reached: the iterations ran out, or the likelihood has only a pole.
        """
        check_choice("backend", backend, BACKENDS)
        max_iter = (200 if accelerate else 5000) if max_iter is None else max_iter
        check_count("max_iter", max_iter)
        if not isinstance(tol, float | int) or not 0 < tol < np.inf:
            raise DataError(f"tol={tol!r} must be a positive number, such as 1e-7.")
        with single_threaded_blas(), Progress(progress) as shown, np.errstate(all="ignore"):
            problem = Problem.build(self._space, self._solver, backend)

            def report(stage: str, loglik: float) -> None:
                shown.update(f"{stage}: log-likelihood {loglik:.3f}")

            found, trouble = estimate(problem, Search(tol, max_iter, report), accelerate)
            fit = Fit(self, found, problem.plan.backend)
            self._solver.warn_of_low_rank(found.working[self._space.psi], self._space)
        if trouble:
            warn(trouble, ConvergenceWarning)
        return fit

    def priors(self) -> pd.DataFrame:
        """Return the default priors of `to_pymc` and `sample`.

        Returns
        -------
        DataFrame
            By parameter: the `prior`, as PyMC names it, and its central 95% range, `lower` to
            `upper`.
        """
        from hpfr_pm.bayes.priors import table

        return table(self._space, self._solver)

    def to_pymc(
        self, latent: bool = True, *, priors: Mapping[str, Any] | None = None
    ) -> "pymc.Model":
        """Build the model in PyMC, to add to or to sample as you like.

        Parameters
        ----------
        latent : bool
            True gives the explicit hierarchy, with `r` over the `subject` dimension.
            False integrates r out, which NUTS samples faster.
        priors : mapping, optional
            Replacements for some of `priors()`, by name. Each is a distribution such as
            ``pm.Normal.dist(0, 1)``, or a function that takes a name and makes the variable.

        Returns
        -------
        pymc.Model
            The response is `y`, over the `row` dimension, in the order of `data`.
        """
        from hpfr_pm.bayes.build import build

        return build(self._space, self._solver, self._maximum, latent, priors).model

    def sample(
        self,
        draws: int = 1000,
        *,
        tune: int = 1000,
        chains: int = 4,
        latent: bool = False,
        priors: Mapping[str, Any] | None = None,
        seed: Seed = None,
        sampler: str = "auto",
        target_accept: float = 0.9,
        cores: int | None = None,
        progress: bool | None = None,
    ) -> Posterior:
        """Sample the posterior with NUTS, from starts spread around the MLE.

        Parameters
        ----------
        draws, tune, chains : int
            The draws that each chain keeps, those that it adapts on first, and the chains.
        latent : bool
            By default r is integrated out, and drawn exactly afterwards. True samples the explicit
            hierarchy, which gives the same posterior more slowly.
        priors : mapping, optional
            Replacements for some of `priors()`, as in `to_pymc`.
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.
        sampler : {"auto", "nutpie", "pymc"}
            "auto" takes nutpie where it is installed and every variable is continuous.
        target_accept : float
            Nearer to 1, steps are shorter and fewer of them diverge.
        cores : int, optional
            How many chains run at once; by default as many as there are cores.
        progress : bool, optional
            By default progress is shown once sampling has taken two seconds.

        Returns
        -------
        Posterior

        Warns
        -----
        ConvergenceWarning
            For 0.5% divergences or more, an R-hat over 1.01, or a bulk ESS under 400; and at once
            if the fit that the chains start from finds no maximum.
        """
        from hpfr_pm.bayes import diagnostics, sampling

        settings = sampling.Settings(draws, tune, chains, cores, target_accept, entropy(seed))
        options = settings, latent, priors, sampler, progress
        sampled = sampling.sample(self._space, self._solver, self._maximum, *options)
        posterior = Posterior(self, sampled, priors)
        diverging = posterior.idata.sample_stats["diverging"].to_numpy()
        diagnostics.warn_of_trouble(posterior._mixing, diverging, latent)
        return posterior

    def _maximum(self) -> Estimate:
        """Fit for a sampler, which only starts there, so that the priors may yet mend a miss."""
        with single_threaded_blas(), np.errstate(all="ignore"):
            problem = Problem.build(self._space, self._solver, "auto")
            found, trouble = estimate(problem, Search(1e-7, 200, lambda stage, loglik: None), True)
        if trouble:
            start = "Sampling starts from a fit that failed, so chains may be slow or stuck."
            warn(f"{start} {trouble}", ConvergenceWarning)
        return found

    def __repr__(self) -> str:
        rows = self._space.design.rows
        shown = [
            f"{name}={value!r}"
            for name, value in self._settings.items()
            if name not in ("formula", "missing")
            and (value is not None or name in ("kernel", "random"))
        ]
        size = f"<{len(rows.y)} rows of {len(rows.subjects)} subjects>"
        return f"HPFR({self.formula!r}, {size}, {', '.join(shown)})"


def _part(argument: str, value: Any, base: type, named: Mapping[str, type]) -> Any:
    """Return a family or a kernel from an object, its class or its name."""
    if isinstance(value, type) and issubclass(value, base):
        return value()
    if isinstance(value, base):
        return value
    aliases = {"gaussian": "normal", "student": "t", "student-t": "t", "studentt": "t"}
    if isinstance(value, str) and value.casefold() in aliases:
        raise DataError(
            f"Unknown {argument}={value!r}. Did you mean {aliases[value.casefold()]!r}?"
        )
    check_choice(argument, value, named)
    return named[value]()
