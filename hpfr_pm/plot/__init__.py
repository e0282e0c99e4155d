"""Plots of a fit or a posterior, in Matplotlib. Each takes `ax=` and returns its axes.

Matplotlib is imported when the first plot is made.
"""

from hpfr_pm.plot.checks import residuals, variogram
from hpfr_pm.plot.data import curves
from hpfr_pm.plot.outliers import distances, qq, weights
from hpfr_pm.plot.population import coefficients, contrasts, mean
from hpfr_pm.plot.posterior import energy, marginals, predictive_check, rank, trace
from hpfr_pm.plot.prior import prior_check
from hpfr_pm.plot.readings import readings
from hpfr_pm.plot.risk import risk
from hpfr_pm.plot.subjects import dose_response, forecasts
from hpfr_pm.plot.tipping import tipping

__all__ = [
    "coefficients",
    "contrasts",
    "curves",
    "distances",
    "dose_response",
    "energy",
    "forecasts",
    "marginals",
    "mean",
    "predictive_check",
    "prior_check",
    "qq",
    "rank",
    "readings",
    "residuals",
    "risk",
    "tipping",
    "trace",
    "variogram",
    "weights",
]
