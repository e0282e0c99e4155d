"""The varying coefficients as curves."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from hpfr_pm.design.rank import triangle
from hpfr_pm.errors import DataError, check_level
from hpfr_pm.solution import Solution
from hpfr_pm.symbolic import Array

_DRAWS, _ROUNDS = 1000, 20


def smoothing(solution: Solution) -> pd.DataFrame:
    """Return each curve's penalty and effective degrees of freedom."""
    curves, estimate = solution.design.mean.curves, solution.estimate
    columns = {
        "penalty": estimate.strengths if len(estimate.strengths) else np.zeros(len(curves)),
        "df": np.array([estimate.freedom[positions].sum() for positions in curves.values()]),
    }
    return pd.DataFrame(columns, index=pd.Index(list(curves), name="term"))


def coefficient_curves(
    solution: Solution, times: Any, level: float, simultaneous: bool
) -> pd.DataFrame:
    """Evaluate each β(t) and its band."""
    check_level(level)
    design, uncertainty = solution.design, solution.uncertainty
    basis, reading = design.mean.basis, design.columns[design.time]
    if basis is None or not design.mean.curves:
        raise DataError('This model has no coefficient curves. Fit one with varying="1".')
    if times is None:
        times = reading.restore(np.linspace(design.rows.time.min(), design.rows.time.max(), 101))
    times = pd.Series(times, name=design.time).reset_index(drop=True)
    values, tables = basis(reading.read(times)), []
    for term, positions in design.mean.curves.items():
        estimate, root = values @ uncertainty.natural[positions], uncertainty.mean_root[positions]
        loading = values @ triangle(root.T).T
        sd = np.linalg.norm(loading, axis=1)
        z = special.ndtri((1 + level) / 2)
        if simultaneous:
            z = max(z, _largest_of_normals(loading[sd > 0] / sd[sd > 0, None], level))
        columns = {
            "estimate": estimate,
            "sd": sd,
            "lower": estimate - z * sd,
            "upper": estimate + z * sd,
        }
        tables.append(pd.DataFrame({"term": term, design.time: times, **columns}))
    return pd.concat(tables, ignore_index=True)


def _largest_of_normals(loading: Array, level: float) -> float:
    """Return a quantile of max |loading z|. The fixed seed makes a band the same at every call."""
    rng = np.random.default_rng(0)
    largest = [
        np.abs(loading @ rng.standard_normal((loading.shape[1], _DRAWS))).max(axis=0, initial=0)
        for _ in range(_ROUNDS)
    ]
    return float(np.quantile(largest, level))
