"""The separate curves inside one subject, such as its two eyes. We call each a *strand*."""

from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.design.table import column, column_names
from hpfr_pm.symbolic import Array

#: A column whose levels have fewer times than this, on average, names visits and not curves.
_FEWEST_TIMES = 1.5


def columns(design: Design, table: pd.DataFrame, subject: Array, times: Array) -> list[str]:
    """List the factors whose levels run side by side: those of `Same`, and any within one time."""
    coded = {name for formula in design.formulas.values() for name in formula.categories}
    found = []
    for name in design.predictors:
        if name == design.time or name not in column_names(table):
            continue
        nested = name in design.kernel_levels
        if not (nested or name in coded or design.columns[name].kind in ("factor", "flag")):
            continue
        level = pd.factorize(column(table, name))[0]
        n_strands = _count(subject, level)
        n_points = _count(subject, level, times)
        share_a_time = n_points > _count(subject, times)
        several_levels = n_strands > _count(subject)
        if (share_a_time or (nested and several_levels)) and n_points >= _FEWEST_TIMES * n_strands:
            found.append(name)
    return found


def keys(table: pd.DataFrame, names: list[str]) -> list[tuple]:
    """Return each row's levels of those columns."""
    return list(zip(*(column(table, name) for name in names), strict=True)) or [()] * len(table)


def of_rows(design: Design) -> Array:
    """Number the strands of the fitted rows, in their order. No two subjects share a number."""
    rows = design.rows
    table = design.data.iloc[rows.position]
    levels = keys(table, columns(design, table, rows.code, rows.time))
    return pd.factorize(pd.Series(list(zip(rows.code, levels, strict=True))))[0]


def line(strand: Any, x: Any, y: Any) -> tuple[Array, Array]:
    """Return one line through each strand's mean at each place, with breaks between strands."""
    means = pd.Series(np.asarray(y)).groupby([np.asarray(strand), np.asarray(x)]).mean()
    which = means.index.get_level_values(0).to_numpy()
    places = means.index.get_level_values(1).to_numpy()
    breaks = np.flatnonzero(np.diff(which)) + 1
    return np.insert(places, breaks, places[breaks]), np.insert(means.to_numpy(), breaks, np.nan)


def _count(*codes: Array) -> int:
    """Count the distinct combinations of some codes."""
    return len(pd.DataFrame(np.column_stack(codes)).drop_duplicates())
