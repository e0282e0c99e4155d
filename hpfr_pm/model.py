"""The model that users specify."""

import inspect
from collections import ChainMap
from collections.abc import Mapping
from dataclasses import fields
from typing import TYPE_CHECKING, Any

import pandas as pd

from hpfr_pm.errors import ColumnError, caller, check_choice, nearest
from hpfr_pm.families import Family
from hpfr_pm.fit import Fit
from hpfr_pm.kernels import Kernel
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.likelihood.plan import BACKENDS
from hpfr_pm.posterior import Posterior, warn_of_poor_mixing
from hpfr_pm.seeds import Seed, entropy
from hpfr_pm.solution import log_likelihood, sampler_inputs, solve
from hpfr_pm.solution.on_graph import solve_on_graph
from hpfr_pm.specification import Specification

if TYPE_CHECKING:
    import pymc


class HPFR:
    """A heavy-tailed process functional regression model, with its data.

    Parameters
    ----------
    formula : str
        The response and the fixed effects, as in ``"hb ~ month + dose + I(dose**2)"``.
    data : data frame
        A long table, pandas or Polars, with a row a measurement. It is copied, never changed.
    subject : str or list of str
        The column of ids; or several, such as ``["site", "id"]``, where ids repeat between sites.
    time : str
        The column of times. Dates count as days since the first one.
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
    family : Family or {"t", "normal", "slash", "contaminated", "exponential_power"}
        The law of the subjects' latent scale. The default is Student-t with ν estimated.
    missing : {"drop", "raise"}
        What to do with rows that lack a value that the model uses. Dropping warns.
    approximation : Nystrom, optional
        A low-rank form of the kernel, for subjects with thousands of rows.
    scale : str, optional
        Terms on which the logarithm of a row's whole spread is linear, as in ``"month"``.
    noise_scale : str, optional
        The same for the noise alone, as in ``"arm"``.
    weights : str, optional
        A positive column that divides the noise variance, such as the count behind a mean.
    cluster : str, optional
        A column that groups subjects, such as the hospital. Only robust errors use it.
    noise : OutlyingReadings, optional
        Lets single readings be wild, so that each is discounted by itself.
    censored : str, optional
        A column of "none", "left" or "right" (or 0, −1, 1). Where it is "left" the response holds
        a limit that the value lies below, and where "right" one that it lies above.
    response_bounds : pair of float or None, optional
        The least and the greatest possible response, in the units of its column; either may be
        None. Predictions, limits and draws are held within them, and a response outside them is
        an error. The likelihood does not change.

    Notes
    -----
    For each subject, y = Aβ + τ + ε. Given its latent r, y has the covariance S (G + φN) S / r,
    with G = C(X) + W B W′. S and N are diagonal: S comes from `scale`, and N from `noise_scale`
    and `weights`. The variances are therefore scales: see the family for the covariance.
    """

    def __init__(self, formula: str, data: Any, **options: Any) -> None:
        known = [option.name for option in fields(Specification)]
        for name in options.keys() - known:
            raise TypeError(f"HPFR has no argument {name!r}. {nearest(name, known)}")
        self.likelihood = Likelihood.build(Specification(formula, **options), data, _scope())

    @property
    def formula(self) -> str:
        """The response and the fixed effects."""
        return self.likelihood.specification.formula

    @property
    def subject(self) -> str | list[str]:
        """The column of ids, or the list of them."""
        subject = self.likelihood.specification.subject
        return subject if isinstance(subject, str) else list(subject)

    @property
    def time(self) -> str:
        """The column of times."""
        return self.likelihood.specification.time

    @property
    def family(self) -> Family:
        """The law of the latent scale."""
        return self.likelihood.specification.family

    @property
    def kernel(self) -> Kernel | None:
        """The kernel of the subjects' process."""
        return self.likelihood.specification.kernel

    @property
    def data(self) -> pd.DataFrame:
        """A copy of the rows and columns that the model uses."""
        return self.likelihood.design.data.copy()

    @property
    def param_names(self) -> list[str]:
        """The names of the parameters, as in `fit.params`."""
        return list(self.likelihood.space.names)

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
        data = changes.pop("data", None)
        try:
            return model_around(self.likelihood.changed(changes, data, _scope()), type(self))
        except ColumnError as error:
            if data is not None:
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
        return log_likelihood(self.likelihood, params)

    def fit(
        self,
        *,
        method: str = "ml",
        accelerate: bool = True,
        max_iter: int | None = None,
        tol: float = 1e-7,
        backend: str = "auto",
        progress: bool | None = None,
    ) -> "Fit[HPFR]":
        """Find the maximum-likelihood estimate by ECME.

        Parameters
        ----------
        method : {"ml", "reml"}
            "reml" allows for the degrees of freedom that the mean takes from the variances. Under
            heavy tails it is an adjusted profile likelihood. `penalty="auto"` keeps ML's strengths.
        accelerate : bool
            False runs the paper's steps 1 to 7 as they stand, which takes far longer.
        max_iter : int, optional
            The most iterations from one start: by default 200, or 5,000 without acceleration.
        tol : float
            Stop when a Newton step would raise the log-likelihood by less than this.
        backend : {"auto", "numpy", "numba", "pymc"}
            "numba" is faster for many short subjects, and for long ones under an exponential,
            Matérn or Brownian kernel. It compiles once for all models, so "auto" takes it only
            for large jobs. "pymc" runs the paper's steps, with no acceleration, on the
            log-probabilities that PyMC compiles from `to_pymc()`. That is a slow and independent
            check of the others. It refuses REML, penalties, `noise` and `censored`.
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
        check_choice("backend", backend, (*BACKENDS, "pymc"))
        if backend == "pymc":
            return Fit(self, solve_on_graph(self.likelihood, method, max_iter, tol, progress))
        options: dict[str, Any] = {"max_iter": max_iter, "tol": tol, "backend": backend}
        options |= {"method": method, "accelerate": accelerate, "progress": progress}
        return Fit(self, solve(self.likelihood, **options))

    def priors(self) -> pd.DataFrame:
        """Return the default priors of `to_pymc` and `sample`.

        Returns
        -------
        DataFrame
            By parameter: the `prior`, as PyMC names it, and its central 95% range, `lower` to
            `upper`.
        """
        from hpfr_pm.bayes.priors import table

        return table(self.likelihood.space, self.likelihood.solver)

    def to_pymc(
        self, latent: bool = True, *, priors: Mapping[str, Any] | None = None, curves_at: Any = None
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
        curves_at : data frame, optional
            Rows at which the subjects' curves μ + τ are wanted, with the columns that `predict`
            needs. They become `subject_curve`, in the order of this table and on the formula's
            scale. A likelihood that you attach to it makes an exact joint model. The curves depend
            on `r`, so that is then a variable whatever `latent` says.

        Returns
        -------
        pymc.Model
            The response is `y`, over the `row` dimension, in the order of `data`.
        """
        from hpfr_pm.bayes.build import build

        return build(*sampler_inputs(self.likelihood), latent, priors, curves_at).model

    def posterior(self, idata: Any) -> "Posterior[HPFR]":
        """Make a `Posterior` from your own draws of a graph that contains this model.

        Its forecasts use those draws of the parameters, but condition a subject's curve on its
        responses alone: they do not see what you attached, such as the subject's survival.

        Parameters
        ----------
        idata : arviz.InferenceData or xarray.DataTree
            What `pm.sample` returns for `to_pymc()`, with or without additions. It is copied.

        Returns
        -------
        Posterior

        Raises
        ------
        DataError
            If the draws lack a variable of the model, or come from other data or another model.

        Warns
        -----
        ConvergenceWarning
            As `sample` does, for this model's parameters.
        """
        from hpfr_pm.bayes import draws

        sampled = draws.adopt(*sampler_inputs(self.likelihood), idata)
        posterior = Posterior(self, self.likelihood, sampled)
        warn_of_poor_mixing(posterior)
        return posterior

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
    ) -> "Posterior[HPFR]":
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
        from hpfr_pm.bayes import sampling

        settings = sampling.Settings(draws, tune, chains, cores, target_accept, entropy(seed))
        inputs = sampler_inputs(self.likelihood)
        sampled = sampling.sample(*inputs, settings, latent, priors, sampler, progress)
        posterior = Posterior(self, self.likelihood, sampled, priors)
        warn_of_poor_mixing(posterior, latent)
        return posterior

    def __repr__(self) -> str:
        design = self.likelihood.design
        size = f"<{design.n_rows} rows of {design.n_subjects} subjects>"
        return f"HPFR({self.formula!r}, {size}, {self.likelihood.specification.keywords()})"


def model_around(likelihood: Likelihood, kind: type[HPFR] = HPFR) -> HPFR:
    """Return an `HPFR` that holds a likelihood which is already built."""
    model = kind.__new__(kind)
    model.likelihood = likelihood
    return model


def _scope() -> Mapping[str, Any]:
    """Return the caller's names, which its formulas may use."""
    frame = caller()[0]
    return ChainMap(dict(frame.f_locals), frame.f_globals)


def _show_options(constructor: Any) -> None:
    """Put the specification's fields in the place of `**options`, for help() and completion."""
    *own, _ = inspect.signature(constructor).parameters.values()
    # The specification's first field is the formula, which the constructor already names.
    _, *options = inspect.signature(Specification).parameters.values()
    constructor.__signature__ = inspect.Signature([*own, *options])


_show_options(HPFR.__init__)
