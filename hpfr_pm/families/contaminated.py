"""The contaminated-normal process."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from hpfr_pm.families.base import Family, log_scale_moments
from hpfr_pm.parameter import Parameter
from hpfr_pm.symbolic import Array, Tensor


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
        Parameter("gamma", "positive", 1e-16, 1.0, starts=(0.2,), limits=(0.0, 1.0)),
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
        larger = pt.switch(wide > narrow, wide, narrow)
        smaller = pt.switch(wide > narrow, narrow, wide)
        return larger + pt.log1p(pt.exp(smaller - larger))

    def guesses(self, d: Array, n: Array) -> list[tuple[float, dict[str, float]]]:
        # Each way to cut the subjects into a narrow and a wide group has a peak of its own.
        order, count = np.argsort(d / n), len(d)
        shares = np.array([0.1, 0.3, 0.5, 0.7, 0.85, 0.95])
        cuts = np.unique(
            np.clip([1, 2, *(shares * count).astype(int), count - 2, count - 1], 1, count - 1)
        )
        mean, variance = log_scale_moments(d, n)
        apart = np.sqrt(variance / (0.25 * 0.75))
        result = [(np.exp(mean - apart / 4), {"nu": 0.25, "gamma": np.exp(-apart)})]
        for cut in cuts:
            narrow, wide = (d[part].sum() / n[part].sum() for part in np.split(order, [cut]))
            if narrow > 0:
                result.append((narrow, {"nu": 1 - cut / count, "gamma": narrow / wide}))
        return result

    def _wide_share(self, d: Array, n: Any, shape: Sequence[Any]) -> tuple[Any, Array]:
        named = self.natural(shape)
        gamma = named["gamma"]
        odds = special.logit(named["nu"]) + n / 2 * np.log(gamma) + (1 - gamma) * d / 2
        return gamma, special.expit(odds)

    def draw(self, rng: np.random.Generator, d: Array, n: int, shape: Sequence[Any]) -> Array:
        gamma, share = self._wide_share(d, n, shape)
        return np.where(rng.random(d.shape) < share, gamma, 1.0)

    def posterior(self, d: Array, n: Array, shape: Sequence[Any]) -> tuple[Array, Array]:
        gamma, share = self._wide_share(d, n, shape)
        return np.tile([gamma, 1.0], (len(d), 1)), np.column_stack([share, 1 - share])

    def p_value(self, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        named = self.natural(shape)
        wide, narrow = special.chdtrc(n, named["gamma"] * d), special.chdtrc(n, d)
        return named["nu"] * wide + (1 - named["nu"]) * narrow
