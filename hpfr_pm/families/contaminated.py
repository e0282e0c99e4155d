"""The contaminated-normal process."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from hpfr_pm.families.base import Family, log_scale_moments
from hpfr_pm.families.prior import Prior
from hpfr_pm.parameter import Parameter
from hpfr_pm.symbolic import Array, Tensor

#: Starting guesses call these shares of the subjects ordinary, and the rest contaminated.
_ORDINARY_SHARES = np.array([0.1, 0.3, 0.5, 0.7, 0.85, 0.95])
#: The share of contaminated subjects in the first guess, whose γ is found from moments.
_FIRST_NU = 0.25


class Contaminated(Family):
    """Contaminated normal: r = γ for a share ν of subjects, and 1 for the rest.

    Variances are those of the ordinary subjects. The others' are 1/γ times as large.

    Parameters
    ----------
    nu, gamma : float, optional
        Both lie above 0 and at most 1. A value given is fixed; by default it is estimated.
    """

    parameters = (
        Parameter("nu", "probability", -27.0, 16.0, starts=(-2.0,), limits=(0.0, 1.0)),
        Parameter(
            "gamma", "positive", 1e-16, 1.0, starts=(0.2,), limits=(0.0, 1.0), caps=(True, False)
        ),
    )
    normal_limit = (-27.0, 1.0)

    def __init__(self, nu: float | None = None, gamma: float | None = None) -> None:
        super().__init__(nu=nu, gamma=gamma)

    @property
    def is_normal(self) -> bool:
        return 1 in self.fixed.values()

    def log_term(self, d: Tensor, n: Tensor, nu: Tensor, gamma: Tensor) -> Tensor:
        wide = pt.log(nu) + n / 2 * pt.log(gamma) - gamma * d / 2
        narrow = pt.log1p(-nu) - d / 2
        # This is log(exp(wide) + exp(narrow)), written so that neither can overflow.
        larger = pt.switch(wide > narrow, wide, narrow)
        smaller = pt.switch(wide > narrow, narrow, wide)
        return larger + pt.log1p(pt.exp(smaller - larger))

    def guesses(self, d: Array, n: Array) -> list[tuple[float, dict[str, float]]]:
        # −log r has the mean −ν log γ and the variance ν (1 − ν) log²γ.
        mean, variance = log_scale_moments(d, n)
        log_gamma = -np.sqrt(variance / (_FIRST_NU * (1 - _FIRST_NU)))
        first = {"nu": _FIRST_NU, "gamma": np.exp(log_gamma)}
        result = [(np.exp(mean + _FIRST_NU * log_gamma), first)]
        # Each way to cut the subjects into a narrow and a wide group has a peak of its own.
        order = np.argsort(d / n)
        count = len(d)
        cuts = [1, 2, *(_ORDINARY_SHARES * count).astype(int), count - 2, count - 1]
        for cut in np.unique(np.clip(cuts, 1, count - 1)):
            narrow, wide = (d[part].sum() / n[part].sum() for part in np.split(order, [cut]))
            if narrow > 0:
                result.append((narrow, {"nu": 1 - cut / count, "gamma": narrow / wide}))
        return result

    def _wide_share(self, d: Array, n: Any, shape: Sequence[Any]) -> tuple[Any, Array]:
        """Return γ, and each subject's chance of being contaminated given its data."""
        named = self.natural(shape)
        gamma = named["gamma"]
        log_odds = special.logit(named["nu"]) + n / 2 * np.log(gamma) + (1 - gamma) * d / 2
        return gamma, special.expit(log_odds)

    def draw(self, rng: np.random.Generator, d: Array, n: int, shape: Sequence[Any]) -> Array:
        gamma, share = self._wide_share(d, n, shape)
        return np.where(rng.random(d.shape) < share, gamma, 1.0)

    def posterior(self, d: Array, n: Array, shape: Sequence[Any]) -> tuple[Array, Array]:
        gamma, share = self._wide_share(d, n, shape)
        return np.tile([gamma, 1.0], (len(d), 1)), np.column_stack([share, 1 - share])

    def p_value(self, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        named = self.natural(shape)
        wide = special.chdtrc(n, named["gamma"] * d)
        narrow = special.chdtrc(n, d)
        return named["nu"] * wide + (1 - named["nu"]) * narrow

    def shape_prior(self, parameter: Parameter) -> Prior:
        return Prior.of("Beta", alpha=1, beta=1)

    def pymc_law(self, shapes: dict[str, Tensor], count: int) -> Tensor:
        import pymc as pm

        return pt.switch(pm.Bernoulli.dist(shapes["nu"], size=count), shapes["gamma"], 1.0)

    def pymc_variable(self, name: str, shapes: dict[str, Tensor], count: int, dim: str) -> Tensor:
        import pymc as pm

        # The indicator behind `r` is `contaminated`, and that behind `r_new` is `contaminated_new`.
        wide = pm.Bernoulli("contaminated" + name.removeprefix("r"), shapes["nu"], dims=dim)
        return pm.Deterministic(name, pt.switch(wide, shapes["gamma"], 1.0), dims=dim)

    def pymc_start(self, weight: Array, shape: Sequence[Any]) -> dict[str, Array]:
        halfway = (1 + self.natural(shape)["gamma"]) / 2
        return {"contaminated": (weight < halfway).astype(np.int64)}
