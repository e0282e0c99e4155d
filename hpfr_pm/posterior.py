"""The posterior that users hold."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hpfr_pm.errors import DataError, check_count, check_level
from hpfr_pm.fit import Fit
from hpfr_pm.forecaster import Forecaster, Model
from hpfr_pm.inference import means
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.seeds import Seed, entropy
from hpfr_pm.solution import POSTERIOR_SETS, PosteriorDraws
from hpfr_pm.symbolic import Array

if TYPE_CHECKING:
    from hpfr_pm.bayes.sampling import Sampled


class Posterior(Forecaster[Model]):
    """Draws from the posterior, as `HPFR.sample` returns them. All are in the data's own units.

    Attributes
    ----------
    model : HPFR
        The model and its data.
    idata : arviz.InferenceData or xarray.DataTree
        What the installed ArviZ takes. Its `log_likelihood` has an entry a subject, with r
        integrated out, so LOO leaves out whole subjects.
    """

    def __init__(
        self,
        model: Model,
        likelihood: Likelihood,
        sampled: "Sampled",
        priors: Mapping[str, Any] | None,
        latent: bool,
    ) -> None:
        from hpfr_pm.bayes import diagnostics

        self.idata, places, self._described, working = sampled
        self.solution = PosteriorDraws(likelihood, working, places, dict(priors or {}))
        super().__init__(model, self.solution)
        self._mixing = diagnostics.mixing(self.solution.chains(self.idata))
        diverging = self.idata.sample_stats["diverging"].to_numpy()
        diagnostics.warn_of_trouble(self._mixing, diverging, latent)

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
        check_level(level)
        chains, names = self.solution.chains(self.idata), self.solution.space.names
        draws = np.array([chains[name].ravel() for name in names])
        median, lower, upper = np.quantile(draws, [0.5, (1 - level) / 2, (1 + level) / 2], axis=1)
        columns = {"mean": draws.mean(axis=1), "sd": draws.std(axis=1, ddof=1), "median": median}
        return pd.DataFrame(columns | {"lower": lower, "upper": upper}, names).join(self._mixing)

    def means(self, factor: str, at: Any = None, *, level: float = 0.95) -> pd.DataFrame:
        """Summarise the population's mean for each level of a factor.

        Parameters
        ----------
        factor, at
            As in `Fit.means`.
        level : float
            The probability of the equal-tailed intervals.

        Returns
        -------
        DataFrame
            The factor, the columns of `at`, the posterior mean as `estimate`, `sd`, `lower` and
            `upper`.
        """
        wanted = means.means(self.solution.design, factor, at)
        return means.from_posterior(self.solution, wanted, level)

    def contrasts(
        self,
        factor: str,
        at: Any = None,
        *,
        of: str = "value",
        reference: Any = None,
        adjust: str | None = None,
        level: float = 0.95,
    ) -> pd.DataFrame:
        """Summarise the difference between each level of a factor and a reference.

        Parameters
        ----------
        factor, at, of, reference, level
            As in `Fit.contrasts`.
        adjust : {None, "simultaneous"}
            Widen the intervals until they hold all rows at once, with that probability.

        Returns
        -------
        DataFrame
            As from `means`, with `contrast` in place of the factor.
        """
        wanted = means.contrasts(self.solution.design, factor, at, of, reference)
        return means.from_posterior(self.solution, wanted, level, adjust)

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
        both = self.solution, fit.solution
        ours, theirs = (
            (s.space.family, s.design.kernel, s.space.names, s.space.fixed) for s in both
        )
        y, other = ([s.design.rows.y, s.design.rows.side] for s in both)
        if ours != theirs or not np.array_equal(y, other):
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
        from hpfr_pm.bayes import predictive

        check_count("draws", draws)
        return predictive.prior(self.solution.graph(latent=True), self.idata, draws, entropy(seed))

    def sample_posterior_predictive(self, *, seed: Seed = None) -> Any:
        """Add the group `posterior_predictive` to `idata`, and return that.

        Each draw is a new data set on the same design, in which every subject has a new r, curve
        and noise. To forecast the subjects that were seen, use `predict` or `draw`.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            Makes the draws repeatable.
        """
        from hpfr_pm.bayes import predictive

        return predictive.posterior(self.solution.graph(latent=False), self.idata, entropy(seed))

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

    def __repr__(self) -> str:
        sizes, model = self.idata.posterior.sizes, self.solution.design.specification
        return (
            f"<Posterior of {model.formula!r}, {model.family!r}: "
            f"{sizes['chain']} chains of {sizes['draw']} draws>"
        )
