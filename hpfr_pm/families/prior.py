"""A default prior, described without loading PyMC."""

from typing import NamedTuple

import numpy as np
from scipy import special


class Prior(NamedTuple):
    """A PyMC distribution with two arguments, by its name in PyMC and theirs."""

    law: str
    arguments: dict[str, float]

    @classmethod
    def of(cls, law: str, **arguments: float) -> "Prior":
        """Describe a prior as PyMC would make it, as in ``Prior.of("Beta", alpha=1, beta=19)``."""
        return cls(law, {name: float(value) for name, value in arguments.items()})

    def quantile(self, level: float) -> float:
        """Return the value that has this much of the prior below it."""
        a, b = self.arguments.values()
        formulas = {
            "Normal": lambda: a + b * special.ndtri(level),
            "LogNormal": lambda: np.exp(a + b * special.ndtri(level)),
            "Weibull": lambda: b * (-np.log1p(-level)) ** (1 / a),
            "Gamma": lambda: special.gammaincinv(a, level) / b,
            "InverseGamma": lambda: b / special.gammainccinv(a, level),
            "Beta": lambda: special.betaincinv(a, b, level),
            "Pareto": lambda: b * (1 - level) ** (-1 / a),
            "Uniform": lambda: a + (b - a) * level,
            # Under LKJ(η) on n terms, one correlation is a symmetric beta stretched to (−1, 1).
            "LKJ": lambda: 2 * special.betaincinv(a - 1 + b / 2, a - 1 + b / 2, level) - 1,
        }
        return float(formulas[self.law]())

    def __str__(self) -> str:
        arguments = ", ".join(f"{name}={value:.4g}" for name, value in self.arguments.items())
        return f"{self.law}({arguments})"
