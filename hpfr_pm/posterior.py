"""The posterior that users hold."""

import os
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hpfr_pm.errors import DataError, check_count, check_level, listed
from hpfr_pm.fit import Fit
from hpfr_pm.forecaster import Forecaster, Model
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.seeds import Seed, entropy
from hpfr_pm.solution import POSTERIOR_SETS, PosteriorDraws, sampler_inputs
from hpfr_pm.storage import posterior_file
from hpfr_pm.symbolic import Array
from hpfr_pm.trial_report import TrialReport

if TYPE_CHECKING:
    from hpfr_pm.bayes.draws import Sampled


class Posterior(Forecaster[Model], TrialReport):
    """Draws from the posterior, from `HPFR.sample` or `HPFR.posterior`, in the data's own units.

    Attributes
    ----------
    model : HPFR
        The model and its data.
    idata : arviz.InferenceData or xarray.DataTree
        What the installed ArviZ takes. Its `log_likelihood` has an entry a subject, with r
        integrated out, so LOO leaves out whole subjects. Its `log_prior` serves ArviZ's checks of
        sensitivity to the priors.
    """

    solution: PosteriorDraws

    def __init__(
        self,
        model: Model,
        likelihood: Likelihood,
        sampled: "Sampled",
        priors: Mapping[str, Any] | None = None,
    ) -> None:
        self.idata = sampled.idata
        self._described = sampled.described
        own_priors = dict(priors or {})
        self.solution = PosteriorDraws(likelihood, sampled.working, sampled.places, own_priors)
        super().__init__(model, self.solution)

    @property
    def priors(self) -> pd.DataFrame:
        """The priors that were used, laid out as by `HPFR.priors`."""
        from hpfr_pm.bayes.priors import table

        return table(self.solution.space, self.solution.solver, self._described)

    def summary(self, *, level: float = 0.95) -> pd.DataFrame:
        """Summarise each parameter.

        Parameters
        ----------
        level : float
            The probability of the equal-tailed intervals.

        Returns
        -------
        DataFrame
            Indexed like `fit.params`: `mean`, `sd`, `median`, `lower`, `upper`, the Monte Carlo
            error of the mean, `mcse`, and ArviZ's `ess_bulk`, `ess_tail` and `r_hat`.
        """
        from hpfr_pm.bayes import diagnostics

        check_level(level)
        chains = self.solution.chains(self.idata)
        names = self.solution.space.names
        draws = np.array([chains[name].ravel() for name in names])
        columns = {
            "mean": draws.mean(axis=1),
            "sd": draws.std(axis=1, ddof=1),
            "median": np.median(draws, axis=1),
            "lower": np.quantile(draws, (1 - level) / 2, axis=1),
            "upper": np.quantile(draws, (1 + level) / 2, axis=1),
        }
        return pd.DataFrame(columns, names).join(diagnostics.mixing(chains))

    def compare(self, fit: Fit, *, level: float = 0.95) -> pd.DataFrame:
        """Set each maximum-likelihood estimate and its interval beside the posterior's.

        Parameters
        ----------
        fit : Fit
            A fit of the same model.
        level : float
            The level of both intervals.

        Returns
        -------
        DataFrame
            Indexed like `fit.params`: `mle`, `se`, `mle_lower`, `mle_upper`; the posterior's
            `mean`, `sd`, `lower`, `upper`; and `shift`, which is (mean − mle) / se.
        """
        if not isinstance(fit, Fit):
            raise DataError("Give a fit to compare with, as model.fit() returns it.")
        if not _same_model(self.solution.space, fit.solution.space):
            raise DataError(
                "The fit is of another model, or other data. Use posterior.model.fit()."
            )
        table = pd.DataFrame({"mle": fit.params, "se": fit.se})
        table = table.join(fit.conf_int(level).add_prefix("mle_"))
        table = table.join(self.summary(level=level)[["mean", "sd", "lower", "upper"]])
        return table.assign(shift=(table["mean"] - table["mle"]) / table["se"])

    def sample_prior_predictive(self, draws: int = 500, *, seed: Seed = None) -> Any:
        """Add the groups `prior` and `prior_predictive` to `idata`, and return that.

        Parameters
        ----------
        draws : int
            The number of draws.
        seed : int or numpy.random.Generator, optional
            Makes them repeatable.
        """
        from hpfr_pm.bayes import build, predictive, stacks

        check_count("draws", draws)
        if unknown := [name for name in self._described if name not in self.solution.priors]:
            raise DataError(
                f"This posterior does not hold the prior of {listed(unknown, 3)}, because it was "
                "loaded or made from your own draws. Call pm.sample_prior_predictive on "
                "posterior.model.to_pymc(priors=...)."
            )
        inputs = sampler_inputs(self.solution.likelihood)
        variables = build.build(*inputs, latent=True, priors=self.solution.priors)
        for name, group in predictive.from_prior(variables, draws, entropy(seed)).items():
            stacks.set_group(self.idata, name, group)
        return self.idata

    def sample_posterior_predictive(self, *, seed: Seed = None) -> Any:
        """Add the group `posterior_predictive` to `idata`, and return that.

        Each draw is a new data set on the same design, in which every subject has a new r, curve
        and noise. To forecast the subjects that were seen, use `predict` or `draw`.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.
        """
        from hpfr_pm.bayes import build, predictive, stacks

        variables = build.build(*sampler_inputs(self.solution.likelihood), latent=False)
        chains = self.solution.chains(self.idata)
        group = predictive.from_posterior(variables, chains, entropy(seed))
        labels = {name: self.idata.posterior[name] for name in ("chain", "draw")}
        stacks.set_group(self.idata, "posterior_predictive", group.assign_coords(labels))
        return self.idata

    def predict(  # type: ignore[override]
        self,
        new: Any = None,
        *,
        interval: str | None = "posterior",
        n_parameter_draws: int = POSTERIOR_SETS,
        **options: Any,
    ) -> pd.DataFrame:
        """Predict each row of a table: `estimate` is the posterior mean.

        Parameters
        ----------
        new, **options
            As in `Fit.predict`: `target`, `level`, `history`, `simultaneous`, `n_draws`, `seed`.
            Rows in `history` inform their subject's curve and r, but not the parameters.
        interval : {"posterior", None}
            Equal-tailed limits of the posterior predictive law, or none.
        n_parameter_draws : int
            How many of the posterior's draws the limits rest on.

        Returns
        -------
        DataFrame
            As from `Fit.predict`.
        """
        return super().predict(
            new, interval=interval, n_parameter_draws=n_parameter_draws, **options
        )

    def draw(  # type: ignore[override]
        self,
        new: Any = None,
        *,
        interval: str = "posterior",
        n_parameter_draws: int = POSTERIOR_SETS,
        **options: Any,
    ) -> Array:
        """Draw whole curves from the posterior predictive law. The options are `Fit.draw`'s."""
        return super().draw(new, interval=interval, n_parameter_draws=n_parameter_draws, **options)

    def solve_for(  # type: ignore[override]
        self,
        column: str,
        at: Any,
        *,
        interval: str | None = "posterior",
        n_parameter_draws: int = POSTERIOR_SETS,
        **options: Any,
    ) -> pd.DataFrame:
        """Find where the posterior mean curve reaches a value, with `Fit.solve_for`'s options."""
        options |= {"interval": interval, "n_parameter_draws": n_parameter_draws}
        return super().solve_for(column, at, **options)

    def save(self, path: str | os.PathLike[str], *, data: bool = True) -> None:
        """Write the posterior to one NetCDF file, which `hp.load` reads.

        The file holds every group of `idata`, the model and its rows. `arviz.from_netcdf` reads the
        groups too. Of priors that you replaced, it keeps only the descriptions.

        Parameters
        ----------
        path : str or path
            A file already there is replaced, once the new one is complete.
        data : True
            Only a fit can be saved without its data.

        Raises
        ------
        DataError
            If the file would not load, as when a formula calls a function of your own.
        """
        if data is not True:
            raise DataError(
                f"data={data!r} does not work for a posterior, whose file holds the rows and each "
                "subject's draws. To share a model without them, use model.fit().save(data=False)."
            )
        posterior_file.write(self.solution, self.idata, self._described, path)

    def __repr__(self) -> str:
        sizes = self.idata.posterior.sizes
        model = self.solution.design.specification
        return (
            f"<Posterior of {model.formula!r}, {model.family!r}: "
            f"{sizes['chain']} chains of {sizes['draw']} draws>"
        )


def warn_of_poor_mixing(posterior: Posterior, latent: bool = False) -> None:
    """Warn if a posterior's draws cannot be trusted. `latent` says that r was sampled too."""
    from hpfr_pm.bayes import diagnostics, stacks

    table = diagnostics.mixing(posterior.solution.chains(posterior.idata))
    statistics = stacks.groups_of(posterior.idata).get("sample_stats", {})
    diagnostics.warn_of_trouble(table, np.asarray(statistics.get("diverging", [])), latent)


def _same_model(one: ParameterSpace, other: ParameterSpace) -> bool:
    """Tell whether two models have the same parameters and the same responses."""
    return (
        one.family == other.family
        and one.design.kernel == other.design.kernel
        and one.names == other.names
        and one.fixed == other.fixed
        and np.array_equal(one.design.rows.y, other.design.rows.y)
        and np.array_equal(one.design.rows.side, other.design.rows.side)
    )
