"""The arms' means and their differences, from a maximum or from posterior draws."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.design.mean import estimable
from hpfr_pm.errors import ConvergenceWarning, DataError, check_choice, check_level, listed, warn
from hpfr_pm.inference import bands
from hpfr_pm.inference.margins import Margins, Values
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.solution import PosteriorDraws, Solution
from hpfr_pm.symbolic import Array

#: A difference of two rows below this share of their size is rounding.
_ROUNDING = 1e-12


class Estimands(NamedTuple):
    """Combinations of β, each with its labels."""

    labels: pd.DataFrame
    rows: Array  # zero where it cannot be estimated
    known: Array
    lone: list[str]  # the levels among them that have one subject

    @property
    def names(self) -> list[str]:
        """Each one's labels, as text."""
        return _names(self.labels)


def means(design: Design, factor: str, at: Any) -> Estimands:
    """Describe the mean of each level of a factor, at each combination of the values in `at`."""
    margins, grid = _grid(design, factor, at)
    if design.time in grid:
        margins.warn_of_clocks(grid)
    labels, cases = _crossed(grid)
    return _estimands(margins, labels, margins.rows(cases), factor, grid[factor])


def contrasts(design: Design, factor: str, at: Any, of: str, reference: Any) -> Estimands:
    """Describe each level's value, slope or area, less the reference's."""
    check_choice("of", of, ("value", "slope", "area"))
    margins, grid = _grid(design, factor, at)
    grid[factor] = levels = _reference_first(margins, factor, grid[factor], reference)
    time = design.time
    if of != "value" and factor == time:
        raise DataError(f"of={of!r} runs over {time!r}, so compare the levels of another column.")
    if of != "value" or time in grid:
        margins.warn_of_clocks(grid)
    times = np.asarray(grid[time].read) if time in grid else design.rows.time
    if of == "area" and time in grid:
        if len(times) < 2:
            raise DataError(f"An area needs two times, as in at={{{time!r}: [first, last]}}.")
        end = int(np.argmax(times))
        grid[time] = Values([grid[time].shown[end]], times[[end]])
    labels, cases = _crossed(grid)
    if of == "area":
        rows = margins.areas(cases, times.min(), times.max())
    else:
        rows = margins.rows(cases) if of == "value" else margins.slopes(cases)
    rows = rows.reshape(len(levels.shown), len(labels) // len(levels.shown), -1)
    differences = rows[1:] - rows[0]
    differences[np.abs(differences) <= _ROUNDING * np.abs(rows[0])] = 0
    names = [f"{level} - {levels.shown[0]}" for level in levels.shown[1:]]
    labels = labels.iloc[rows.shape[1] :].drop(columns=factor).reset_index(drop=True)
    labels.insert(0, "contrast", np.repeat(names, rows.shape[1]), allow_duplicates=True)
    return _estimands(margins, labels, np.concatenate(differences), factor, levels)


def _grid(design: Design, factor: str, at: Any) -> tuple[Margins, dict[str, Values]]:
    margins = Margins(design)
    margins.check_column(factor, "factor=")
    if factor not in margins.names:
        raise DataError(f"{factor!r} is not in the model's mean. Add it, or name another column.")
    if at is not None and not isinstance(at, Mapping):
        raise DataError(f"at= maps columns to values, as in at={{{design.time!r}: [6, 12]}}.")
    given = {name: margins.given(name, values, "at=") for name, values in (at or {}).items()}
    return margins, {factor: given.get(factor) or margins.levels(factor)} | given


def _reference_first(margins: Margins, factor: str, levels: Values, reference: Any) -> Values:
    if reference is not None:
        first = margins.given(factor, reference, "reference=")
        if len(first.shown) > 1:
            raise DataError(f"reference= takes one level of {factor!r}.")
        others = (s for s, read in zip(*levels, strict=True) if read != first.read[0])
        levels = margins.given(factor, [*first.shown, *others], "reference=")
    if len(levels.shown) < 2:
        raise DataError(f"A contrast needs two levels of {factor!r}, but there is one. Give more.")
    return levels


def _crossed(grid: dict[str, Values]) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return every combination of the values, as it is shown and as it is read."""
    counts = [len(values.shown) for values in grid.values()]
    places = dict(zip(grid, np.indices(counts).reshape(len(grid), -1), strict=True))
    shown = {name: [grid[name].shown[at] for at in places[name]] for name in grid}
    return pd.DataFrame(shown), {name: grid[name].read[places[name]] for name in grid}


def _names(labels: pd.DataFrame) -> list[str]:
    cells = labels.itertuples(index=False, name=None)
    return [", ".join(f"{k} {v}" for k, v in zip(labels, row, strict=True)) for row in cells]


def _estimands(
    margins: Margins, labels: pd.DataFrame, rows: Array, factor: str, levels: Values
) -> Estimands:
    design = margins.design
    rows, aliasing = np.split(rows, [len(design.mean.names)], axis=1)
    if not (known := estimable(aliasing)).all():
        warn(
            f"The mean cannot be estimated for {listed(_names(labels[~known]), 3)}, so it is NaN: "
            "it needs a cell without fitted rows, or a term that was dropped as aliased. Choose "
            "fitted cells with at=."
        )
    values = margins.frame[factor].to_numpy()[design.rows.position]
    lone = [
        f"{factor} {shown}"
        for shown, read in zip(*levels, strict=True)
        if factor in margins.factors and np.ptp(design.rows.code[values == read]) == 0
    ]
    return Estimands(labels, rows * known[:, None], known, lone)


@single_threaded_blas()
def from_fit(
    solution: Solution,
    estimands: Estimands,
    level: float,
    information: str | None,
    adjust: str | None = None,
) -> pd.DataFrame:
    """Estimate each combination, with Student's interval and test."""
    check_level(level)
    check_choice("adjust", adjust, (None, "holm", "simultaneous"))
    law, rows = solution.mean_law(information), estimands.rows
    if not solution.estimate.converged:
        warn("The fit did not converge, so these results may be wrong.", ConvergenceWarning)
    if information != "robust":  # the sandwich says so itself
        _warn_of_lone(estimands)
    estimate = rows @ solution.uncertainty.natural[: rows.shape[1]]
    se, largest = law.errors(rows, estimands.names), None
    freedom, p, tested = np.full(len(rows), np.nan), np.full(len(rows), np.nan), se > 0
    freedom[tested] = law.freedom(rows[tested])
    p[tested] = bands.p_values(estimate[tested] / se[tested], freedom[tested])
    if adjust == "holm" and tested.any():  # its steps give no intervals, so they are Bonferroni's
        p[tested], level = bands.holm(p[tested]), 1 - (1 - level) / tested.sum()
    if adjust == "simultaneous" and tested.sum() > 1:
        largest = bands.largest_of_normals(bands.square(rows[tested] @ law.root))
        p[tested] = bands.single_step(p[tested], largest)
    half = bands.half_widths(se, freedom, level, largest)
    columns = {"estimate": estimate, "se": se, "df": freedom}
    return _table(
        estimands, columns | {"lower": estimate - half, "upper": estimate + half, "p_value": p}
    )


def from_posterior(
    posterior: PosteriorDraws, estimands: Estimands, level: float, adjust: str | None = None
) -> pd.DataFrame:
    """Summarise each combination's draws."""
    check_level(level)
    if adjust == "holm":
        raise DataError('A posterior has no p-values for "holm". Use adjust="simultaneous".')
    check_choice("adjust", adjust, (None, "simultaneous"))
    _warn_of_lone(estimands)
    design, rows = posterior.design, estimands.rows
    draws = posterior.working[:, : rows.shape[1]] @ (rows @ design.to_coefficients).T
    draws += rows @ design.offset
    estimate, sd = draws.mean(axis=0), draws.std(axis=0, ddof=1)
    lower, upper = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    if adjust is not None:  # stretch all intervals alike, until they hold whole draws
        reach = np.where(draws < estimate, lower, upper) - estimate
        beyond = np.divide(draws - estimate, reach, out=np.zeros(draws.shape), where=reach != 0)
        stretch = max(np.quantile(beyond.max(axis=1), level), 1)
        lower, upper = (estimate + stretch * (limit - estimate) for limit in (lower, upper))
    return _table(estimands, {"estimate": estimate, "sd": sd, "lower": lower, "upper": upper})


def _warn_of_lone(estimands: Estimands) -> None:
    if estimands.lone:
        warn(
            f"There is only one subject in {listed(estimands.lone, 3)}, so its error rests wholly "
            "on the model's variances. Merge it with another level, or read it with care."
        )


def _table(estimands: Estimands, columns: dict[str, Array]) -> pd.DataFrame:
    values = pd.DataFrame({k: np.where(estimands.known, v, np.nan) for k, v in columns.items()})
    table = pd.concat([estimands.labels, values], axis=1)
    if table.columns.has_duplicates:
        raise DataError(
            f"The column {listed(table.columns[table.columns.duplicated()])} has the name of one "
            "of the result's. Rename it in the data."
        )
    return table
