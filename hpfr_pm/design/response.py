"""Checks of the response: against its declared bounds, and by the model's kind of reading."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from hpfr_pm.design.columns import Column, present
from hpfr_pm.design.decoding import decode_numbers
from hpfr_pm.design.mean import MeanDesign
from hpfr_pm.design.rank import independent
from hpfr_pm.design.rows import Rows
from hpfr_pm.design.table import column
from hpfr_pm.errors import DataError, listed
from hpfr_pm.observation import Observation
from hpfr_pm.specification import Specification
from hpfr_pm.symbolic import Array


def check_bounds(
    specification: Specification, values: pd.Series, labels: pd.Index, argument: str
) -> None:
    """Refuse a response outside `response_bounds`. `labels` name the rows."""
    bounds = specification.response_bounds
    if bounds is None:
        return
    lower = -np.inf if bounds[0] is None else bounds[0]
    upper = np.inf if bounds[1] is None else bounds[1]
    numbers = values.to_numpy(float)
    suspects = np.flatnonzero((numbers < lower) | (numbers > upper))
    # In single precision, a reading of 0.7 falls just short of a bound of 0.7.
    as_typed = decode_numbers(numbers[suspects], "float32")
    outside = (as_typed < lower) | (as_typed > upper)
    if outside.any():
        raise DataError(
            f"{values.name!r} lies outside response_bounds={bounds!r} in row "
            f"{listed(labels[suspects[outside]])} of `{argument}`, where it is "
            f"{listed(as_typed[outside])}. Mend those readings or set them to NaN, or widen the "
            f"bounds. They are in the units of {values.name!r}, before any function in the formula."
        )


def check_missing(
    observation: Observation, table: pd.DataFrame, response: Iterable[str], argument: str
) -> None:
    """Let the observation model refuse rows that would be dropped for lack of a response."""
    for name in response:
        for flag in observation.columns:
            lacking = ~present(column(table, name, argument))
            flags = column(table, flag, argument)[lacking]
            decoded = pd.Series(Column(flag, "label").read(flags), flags.index, dtype=object)
            observation.check_missing(decoded, name, argument)


def check_mean(observation: Observation, mean: MeanDesign, rows: Rows) -> None:
    """Let the observation model refuse a mean that its rows cannot hold."""

    def uninformed(chosen: Array) -> list[str]:
        informed = independent(np.vstack([rows.mean[chosen], mean.scaled_differences()]))
        return [name for name, held in zip(mean.names, informed, strict=True) if not held]

    observation.check_mean(rows, uninformed)
