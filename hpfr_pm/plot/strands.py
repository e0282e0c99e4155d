"""The separate curves inside one subject, such as its two eyes."""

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
    for name in (n for n in design.predictors if n in column_names(table) and n != design.time):
        nested = name in design.kernel_levels
        if nested or name in coded or design.columns[name].kind in ("factor", "flag"):
            level = pd.factorize(column(table, name))[0]
            cells, levels = _count(subject, level, times), _count(subject, level)
            abreast = cells > _count(subject, times)
            if (abreast or (nested and levels > _count(subject))) and (
                cells >= _FEWEST_TIMES * levels
            ):
                found.append(name)
    return found


def keys(table: pd.DataFrame, names: list[str]) -> list[tuple]:
    """Return each row's levels of those columns."""
    return list(zip(*(column(table, name) for name in names), strict=True)) or [()] * len(table)


def of_rows(design: Design) -> Array:
    """Number the strands of the fitted rows, in their order. No two subjects share a number."""
    rows, table = design.rows, design.data.iloc[design.rows.position]
    levels = keys(table, columns(design, table, rows.code, rows.time))
    return pd.factorize(pd.Series(list(zip(rows.code, levels, strict=True))))[0]


def line(strand: Any, x: Any, y: Any) -> tuple[Array, Array]:
    """Return one line through each strand's mean at each place, with breaks between strands."""
    means = pd.Series(np.asarray(y)).groupby([np.asarray(strand), np.asarray(x)]).mean()
    which, places = (means.index.get_level_values(level).to_numpy() for level in (0, 1))
    breaks = np.flatnonzero(np.diff(which)) + 1
    return np.insert(places, breaks, places[breaks]), np.insert(means.to_numpy(), breaks, np.nan)


def _count(*codes: Array) -> int:
    return len(pd.DataFrame(np.column_stack(codes)).drop_duplicates())
