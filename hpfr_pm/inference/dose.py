"""A response over a grid of doses."""

from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design.table import as_frame
from hpfr_pm.errors import DataError, listed, nearest
from hpfr_pm.prediction.forecaster import Forecaster


def dose_response(
    source: Forecaster, column: str, at: Any, doses: Any, options: dict[str, Any]
) -> pd.DataFrame:
    """Predict each row of `at` at each dose."""
    design, table = source._space.design, as_frame(at, "at")
    numeric = [name for name in design.predictors if design.columns[name].kind == "number"]
    if column not in numeric:
        raise DataError(f"{column!r} is no numeric predictor here. {nearest(column, numeric)}")
    if doses is None:
        fitted = design.columns[column].read(design.data[column])
        doses = np.linspace(fitted.min(), fitted.max(), 101)
    grid = np.asarray(doses)
    if grid.ndim != 1 or grid.dtype.kind not in "iuf" or not np.isfinite(grid).all():
        raise DataError("doses= must be a list of finite numbers, such as np.linspace(0, 3, 50).")
    asked = table.iloc[np.repeat(np.arange(len(table)), len(grid))]
    asked = asked.assign(**{column: np.tile(grid, len(table))})
    found = source.predict(asked, **options)
    shown = [name for name in design.predictors if name in asked.columns]
    if clash := set(shown) & set(found):
        raise DataError(f"The column {listed(clash)} has the name of a result. Rename it.")
    return asked[shown].assign(**{name: found[name].to_numpy() for name in found})
