"""Simulated data sets to try the library on."""

import numpy as np
import pandas as pd

from hpfr_pm.seeds import Seed, entropy

__all__ = ["renal_like"]

_PATIENTS, _MONTHS, _OUTLIERS, _LAG = 74, 12, 4, 2
_TARGET, _MOST_DOSE, _GAIN = 11.8, 2.5, 0.35
#: The Student-t row of the paper's Table 1: the constant, month, dose and dose², then ν.
_COEFFICIENTS, _NU = (11.426, -0.035, 0.749, -0.097), 7.106
# The paper gives no covariance parameters, so these are our own.
_INTERCEPT, _PROCESS, _NOISE, _LENGTHS = 0.3, 0.45, 0.22, (3.0, 1.0)


def renal_like(seed: Seed = 0) -> pd.DataFrame:
    """Simulate a stand-in for the paper's renal anaemia data, which are not public.

    No real patient is in it. 74 patients are seen for 12 months. Each month's dose moves with the
    gap between haemoglobin and 11.8 g/dl, and acts two months later. Haemoglobin follows the
    paper's Student-t fit, 11.426 − 0.035 month + 0.749 dose − 0.097 dose² with ν = 7.106, plus a
    random intercept and a process over month and dose. Four patients are outliers: their curves
    are erratic, and from some month on they decline although their dose rises.

    Parameters
    ----------
    seed : int or numpy.random.Generator, default 0
        Another seed gives another cohort.

    Returns
    -------
    DataFrame
        `patient`; `month`, 1 to 12; `hb`, in g/dl; `prescribed`, the dose given that month, 0 to
        2.5; `dose`, which is log(10 prescribed + 1) two months earlier, from a run-in for the
        first two months; and `outlier`, which marks the four patients.
    """
    rng, month = np.random.default_rng(entropy(seed)), np.arange(1, _MONTHS + 1)
    outlier = rng.permutation(_PATIENTS) < _OUTLIERS
    r = np.where(outlier, 0.15, rng.gamma(_NU / 2, 2 / _NU, _PATIENTS))
    shocks = rng.standard_normal((_PATIENTS, _MONTHS)) / np.sqrt(r)[:, None]
    onset = rng.integers(3, 8, (_PATIENTS, 1))
    decline = outlier[:, None] * 4.0 * np.clip((month - onset) / 4, 0, 1)
    prescribed, hb = np.empty((_PATIENTS, _LAG + _MONTHS)), np.empty((_PATIENTS, _MONTHS))
    level = rng.uniform(0.3, 2.3, _PATIENTS)
    prescribed[:, :_LAG] = _in_steps(level)[:, None]
    for now in range(_MONTHS):
        dose = np.log1p(10 * prescribed[:, : now + 1])
        gaps = np.subtract.outer(month, month)[: now + 1, : now + 1] / _LENGTHS[0]
        squares = gaps**2 + ((dose[:, :, None] - dose[:, None, :]) / _LENGTHS[1]) ** 2
        sigma = _INTERCEPT + _PROCESS * np.exp(-squares / 2) + _NOISE * np.eye(now + 1)
        # The factor's last row draws this month given the earlier ones.
        random = np.vecdot(np.linalg.cholesky(sigma)[:, -1], shocks[:, : now + 1])
        start, trend, linear, square = _COEFFICIENTS
        mean = start + trend * month[now] + linear * dose[:, -1] + square * dose[:, -1] ** 2
        hb[:, now] = mean + random - decline[:, now]
        level = np.clip(level + _GAIN * (_TARGET - hb[:, now]), 0, np.log1p(10 * _MOST_DOSE))
        prescribed[:, _LAG + now] = _in_steps(level)
    columns = {
        "patient": np.arange(1, _PATIENTS + 1)[:, None],
        "month": month,
        "hb": np.maximum(hb, 3).round(1),
        "prescribed": prescribed[:, _LAG:],
        "dose": np.log1p(10 * prescribed[:, :-_LAG]),
        "outlier": outlier[:, None],
    }
    return pd.DataFrame({key: np.broadcast_to(v, hb.shape).ravel() for key, v in columns.items()})


def _in_steps(level: np.ndarray) -> np.ndarray:
    """Undo log(10 dose + 1), and round to a dose that can be given."""
    return np.round(2 * np.expm1(level)) / 20
