"""Give the observation model what it needs of a table, for its checks of the rows."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design.columns import present
from hpfr_pm.design.mean import MeanDesign
from hpfr_pm.design.rank import independent
from hpfr_pm.design.rows import Rows
from hpfr_pm.design.table import column
from hpfr_pm.observation import Censored, Exact, Observation
from hpfr_pm.symbolic import Array


def check_missing(
    observation: Observation, table: pd.DataFrame, response: Iterable[str], argument: str
) -> None:
    """Let the observation model refuse rows that would be dropped for lack of a response."""
    for name in response:
        for flag in observation.columns:
            lacking = ~present(column(table, name, argument))
            observation.check_missing(column(table, flag, argument)[lacking], name, argument)


def check_mean(observation: Observation, mean: MeanDesign, rows: Rows) -> None:
    """Let the observation model refuse a mean that its rows cannot hold."""

    def uninformed(chosen: Array) -> list[str]:
        informed = independent(np.vstack([rows.mean[chosen], mean.scaled_differences()]))
        return [name for name, held in zip(mean.names, informed, strict=True) if not held]

    observation.check_mean(rows, uninformed)


# The former names of these checks.
def _of(flag: str | None) -> Observation:
    return Exact() if flag is None else Censored(flag)


def read_sides(values: Any) -> Any:
    """See `Observation.sides`."""
    return Censored(values.name).sides(values.to_frame())


def refuse_limitless(table: Any, flag: str | None, response: Any, argument: str) -> None:
    """See `check_missing`."""
    check_missing(_of(flag), table, response, argument)


def refuse_large(rows: Any) -> None:
    """See `Observation.check_size`."""
    Censored("").check_size(rows)


def refuse_uninformed(name: str | None, mean: Any, rows: Any) -> None:
    """See `check_mean`."""
    check_mean(_of(name), mean, rows)


def warn_of_wrong_side(name: str | None, rows: Any) -> None:
    """See `Observation.audit`."""
    _of(name).audit(rows)
