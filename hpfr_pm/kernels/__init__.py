"""Covariance kernels of the subjects' Gaussian process."""

from hpfr_pm.kernels.base import Kernel
from hpfr_pm.kernels.brownian import Brownian, IntegratedBrownian
from hpfr_pm.kernels.same import Same
from hpfr_pm.kernels.stationary import (
    Exponential,
    Matern,
    Periodic,
    RationalQuadratic,
    SquaredExponential,
)

KERNELS: dict[str, type[Kernel]] = {
    "squared_exponential": SquaredExponential,
    "exponential": Exponential,
    "matern": Matern,
    "rational_quadratic": RationalQuadratic,
    "periodic": Periodic,
    "brownian": Brownian,
    "integrated_brownian": IntegratedBrownian,
    "same": Same,
}

__all__ = [
    "KERNELS",
    "Brownian",
    "Exponential",
    "IntegratedBrownian",
    "Kernel",
    "Matern",
    "Periodic",
    "RationalQuadratic",
    "Same",
    "SquaredExponential",
]
