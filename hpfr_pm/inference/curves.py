"""The varying coefficients as curves."""

from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design.rank import triangle
from hpfr_pm.errors import DataError, check_level
from hpfr_pm.inference import bands
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.solution import Solution


def smoothing(solution: Solution) -> pd.DataFrame:
    """Return each curve's penalty and effective degrees of freedom."""
    curves, estimate = solution.design.mean.curves, solution.estimate
    columns = {
        "penalty": estimate.strengths if len(estimate.strengths) else np.zeros(len(curves)),
        "df": np.array([estimate.freedom[positions].sum() for positions in curves.values()]),
    }
    return pd.DataFrame(columns, index=pd.Index(list(curves), name="term"))


@single_threaded_blas()
def coefficient_curves(
    solution: Solution, times: Any, level: float, simultaneous: bool, information: str | None
) -> pd.DataFrame:
    """Evaluate each β(t) and its band."""
    check_level(level)
    design, law = solution.design, solution.mean_law(information)
    basis, reading = design.mean.basis, design.columns[design.time]
    if basis is None or not design.mean.curves:
        raise DataError('This model has no coefficient curves. Fit one with varying="1".')
    if times is None:
        times = reading.restore(np.linspace(design.rows.time.min(), design.rows.time.max(), 101))
    times = pd.Series(times, name=design.time).reset_index(drop=True)
    values, tables = basis(reading.read(times)), []
    for term, positions in design.mean.curves.items():
        rows = np.zeros((len(values), len(design.mean.names)))
        rows[:, positions] = values
        estimate = values @ solution.uncertainty.natural[positions]
        sd, largest = law.errors(rows, [f"varying[{term}]"] * len(rows)), None
        if simultaneous:
            largest = bands.largest_of_normals(values @ triangle(law.root[positions].T).T)
        freedom = law.freedom(rows) if law.uses_t else np.full(len(rows), np.inf)
        half = bands.half_widths(sd, freedom, level, largest)
        columns = {
            "estimate": estimate,
            "sd": sd,
            "lower": estimate - half,
            "upper": estimate + half,
        }
        tables.append(pd.DataFrame({"term": term, design.time: times, **columns}))
    return pd.concat(tables, ignore_index=True)
