"""Robust functional regression for longitudinal data: the HPFR model of Cao, Shi and Lee."""

from hpfr_pm import datasets, plot, simulate
from hpfr_pm.errors import ConvergenceWarning, DataError, DataWarning
from hpfr_pm.families import Contaminated, ExponentialPower, Normal, ScaleMixture, Slash, StudentT
from hpfr_pm.fit import Fit
from hpfr_pm.kernels import (
    Brownian,
    Exponential,
    IntegratedBrownian,
    Kernel,
    Matern,
    Periodic,
    RationalQuadratic,
    Same,
    SquaredExponential,
)
from hpfr_pm.lagging import lag
from hpfr_pm.loading import load
from hpfr_pm.model import HPFR
from hpfr_pm.posterior import Posterior
from hpfr_pm.selection import compare, cross_validate, likelihood_ratio_test, select, select_knots
from hpfr_pm.specification import BSpline, Nystrom, OutlyingReadings

__version__ = "0.3.0"

__all__ = [
    "HPFR",
    "BSpline",
    "Brownian",
    "Contaminated",
    "ConvergenceWarning",
    "DataError",
    "DataWarning",
    "Exponential",
    "ExponentialPower",
    "Fit",
    "IntegratedBrownian",
    "Kernel",
    "Matern",
    "Normal",
    "Nystrom",
    "OutlyingReadings",
    "Periodic",
    "Posterior",
    "RationalQuadratic",
    "Same",
    "ScaleMixture",
    "Slash",
    "SquaredExponential",
    "StudentT",
    "compare",
    "cross_validate",
    "datasets",
    "lag",
    "likelihood_ratio_test",
    "load",
    "plot",
    "select",
    "select_knots",
    "simulate",
]
