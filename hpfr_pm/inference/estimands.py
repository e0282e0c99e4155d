"""What `means` and `contrasts` estimate: rows of one matrix, each a linear function of β.

Each level's mean, slope or area is a row. A contrast is a weighted sum of those rows, so a
comparison with a reference, all pairs and a user's own contrasts differ only in their weights.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.design.mean import estimable
from hpfr_pm.errors import DataError, check_choice, listed, warn
from hpfr_pm.inference import over_time
from hpfr_pm.inference.margins import Cases, Levels, Margins
from hpfr_pm.inference.moving import warn_of_moving
from hpfr_pm.symbolic import Array

#: A sum of rows below this share of its parts is rounding. Setting it to zero shows that the model
#: rules that difference out, as it does for slopes when no term crosses the arm with time.
_ROUNDING = 1e-12
#: Weights that miss a sum of zero by less than this share of their size were probably rounded.
_NEARLY_ZERO = 0.05


@dataclass(frozen=True)
class Estimands:
    """Linear functions of β, each with its labels."""

    labels: pd.DataFrame
    rows: Array  # zero where a function cannot be estimated
    known: Array  # marks those that can be
    lone: list[str]  # the levels among them that have one subject
    cases: Cases | None = None  # where the rows are plain means, what they are the means of
    sum_to_zero: bool = False  # whether all are contrasts whose weights do
    levels_in_pairs: int = 0  # where the rows are all the pairs of some levels, how many levels

    @property
    def names(self) -> list[str]:
        """Each one's labels, as text."""
        return _names(self.labels)

    def part(self, chosen: slice) -> "Estimands":
        """Return some of them."""
        labels = self.labels.iloc[chosen].reset_index(drop=True)
        cases = self.cases and {name: values[chosen] for name, values in self.cases.items()}
        rows = self.rows[chosen]
        return replace(self, labels=labels, rows=rows, known=self.known[chosen], cases=cases)


class Comparisons(NamedTuple):
    """Weighted sums of a factor's levels."""

    levels: Levels
    names: list[str]
    weights: Array  # (comparisons, levels)


def means(margins: Margins, factor: str, at: Any = None, of: str = "value") -> Estimands:
    """Describe each level of a factor, at each combination of the values in `at`."""
    margins.check_factor(factor)
    grid = _grid(margins, factor, at)
    levels = grid[factor]
    each = Comparisons(levels, levels.shown, np.eye(len(levels.shown)))
    found = _compare(margins, grid, of, factor, each)
    return replace(found, cases=_crossed(grid)[1]) if of == "value" else found


def contrasts(
    margins: Margins,
    factor: str,
    at: Any = None,
    of: str = "value",
    reference: Any = None,
    *,
    pairs: bool = False,
    custom: Any = None,
    sign: str = "-",
) -> Estimands:
    """Describe differences between a factor's levels. `sign` joins two levels in a label."""
    margins.check_factor(factor)
    if custom is None:
        grid = _grid(margins, factor, at)
        wanted = differences(margins, factor, grid[factor], reference, pairs=pairs, sign=sign)
    elif pairs or reference is not None:
        other = "pairs=True" if pairs else "reference="
        raise DataError(f"custom= gives the contrasts in full, so leave {other} out.")
    else:
        wanted = _custom(margins, factor, custom)
        grid = _grid(margins, factor, at, wanted.levels)
    found = _compare(margins, grid | {factor: wanted.levels}, of, "contrast", wanted)
    return replace(
        found,
        sum_to_zero=not _sum_rows(wanted.weights, np.ones((len(wanted.levels.shown), 1))).any(),
        levels_in_pairs=len(wanted.levels.shown) if pairs else 0,
    )


def means_of(margins: Margins, shown: pd.DataFrame, cases: Cases) -> Estimands:
    """Describe the means of any cases, which need not be a grid. `shown` labels them."""
    varied = [name for name in shown if shown[name].nunique() > 1]
    warn_of_moving(margins, list(cases), varied)
    known, rows = _estimable(margins, shown, margins.rows(cases))
    return Estimands(shown, rows, known, [], cases)


def differences(
    margins: Margins,
    factor: str,
    levels: Levels,
    reference: Any,
    *,
    pairs: bool = False,
    sign: str = "-",
) -> Comparisons:
    """Take each level less the reference, which comes first, or less every earlier level."""
    if reference is not None:
        first = margins.given(factor, reference, "reference=")
        if len(first.shown) > 1:
            raise DataError(f"reference= takes one level of {factor!r}.")
        others = (shown for shown, read in zip(*levels, strict=True) if read != first.read[0])
        levels = margins.given(factor, [*first.shown, *others], "reference=")
    size = len(levels.shown)
    if size < 2:
        raise DataError(f"A contrast needs two levels of {factor!r}, but there is one. Give more.")
    later, earlier = np.tril_indices(size, -1)
    if not pairs:
        later, earlier = later[earlier == 0], earlier[earlier == 0]
    names = [
        f"{levels.shown[one]} {sign} {levels.shown[other]}"
        for one, other in zip(later, earlier, strict=True)
    ]
    return Comparisons(levels, names, np.eye(size)[later] - np.eye(size)[earlier])


def _custom(margins: Margins, factor: str, custom: Any) -> Comparisons:
    """Read a user's contrasts. A level that one of them does not name has no weight in it."""
    tables = list(custom.values()) if isinstance(custom, Mapping) else []
    if not tables or not all(isinstance(table, Mapping | pd.Series) for table in tables):
        raise DataError(
            f"custom= maps each contrast's name to the weights of the levels of {factor!r}, as in "
            'custom={"any dose": {"placebo": -1, "low": 0.5, "high": 0.5}}.'
        )
    named = [level for table in tables for level in dict(table)]
    levels = margins.given(factor, named, "custom=")
    weights = np.zeros((len(tables), len(levels.shown)))
    for row, name, table in zip(weights, custom, tables, strict=True):
        for level, weight in table.items():
            if not isinstance(weight, Real) or not np.isfinite(float(weight)):
                raise DataError(
                    f"In custom=, {name!r} gives {level!r} the weight {weight!r}. Give a number."
                )
            row[levels.shown.index(level)] += weight
        if not row.any():
            raise DataError(f"In custom=, {name!r} has no weight other than 0. Give it some.")
        if _ROUNDING < abs(row.sum()) / np.abs(row).sum() < _NEARLY_ZERO:
            warn(
                f"The weights of {name!r} sum to {row.sum():.3g} and not to 0, so it includes part "
                "of the overall mean. If it is meant as a difference, write fractions, such as 1/3."
            )
    return Comparisons(levels, list(custom), weights)


def _grid(
    margins: Margins, factor: str, at: Any, levels: Levels | None = None
) -> dict[str, Levels]:
    """Return the factor's `levels`, by default all, and then the values that `at` gives."""
    if at is not None and not isinstance(at, Mapping):
        time = margins.design.time
        raise DataError(f"at= maps columns to values, as in at={{{time!r}: [6, 12]}}.")
    given = {name: margins.given(name, values, "at=") for name, values in (at or {}).items()}
    if levels is not None and factor in given:
        raise DataError(f"custom= chooses the levels of {factor!r}, so leave that out of at=.")
    return {factor: levels or given.get(factor) or margins.levels(factor)} | given


def _compare(
    margins: Margins, grid: dict[str, Levels], of: str, heading: str, wanted: Comparisons
) -> Estimands:
    """Weigh the levels of the grid's first variable, at each combination of the others."""
    check_choice("of", of, ("value", "slope", "area"))
    design = margins.design
    time = design.time
    factor = next(iter(grid))
    if of != "value" and factor == time:
        raise DataError(f"of={of!r} runs over {time!r}, so compare the levels of another column.")
    varied = {factor, time} if of != "value" or time in grid else {factor}
    warn_of_moving(margins, {*grid, *varied}, sorted(varied))
    times = np.asarray(grid[time].read) if time in grid else design.rows.time
    if of == "area" and time in grid:
        if len(times) < 2:
            raise DataError(f"An area needs two times, as in at={{{time!r}: [first, last]}}.")
        end = int(np.argmax(times))
        grid = grid | {time: Levels([grid[time].shown[end]], times[[end]])}
    labels, cases = _crossed(grid)
    each = len(labels) // len(wanted.levels.shown)
    labels = labels.iloc[np.tile(np.arange(each), len(wanted.names))].reset_index(drop=True)
    labels = labels.drop(columns=factor)
    names = [name for name in wanted.names for _ in range(each)]
    labels.insert(0, heading, names, allow_duplicates=True)
    smooth = np.ones(len(labels), bool)
    if of == "value":
        rows = margins.rows(cases)
    elif of == "area":
        rows = over_time.areas(margins, cases, times.min(), times.max())
    else:
        slopes = over_time.slopes(margins, cases)
        rows = slopes.rows
        smooth = _smooth(margins, labels, wanted.weights, slopes)
    known, rows = _estimable(margins, labels, _sum_rows(wanted.weights, rows) * smooth[:, None])
    return Estimands(labels, rows, known & smooth, _lone(margins, factor, wanted.levels))


def _crossed(grid: dict[str, Levels]) -> tuple[pd.DataFrame, Cases]:
    """Return every combination of the values, as it is shown and as it is read."""
    counts = [len(values.shown) for values in grid.values()]
    places = dict(zip(grid, np.indices(counts).reshape(len(grid), -1), strict=True))
    shown = {name: [grid[name].shown[at] for at in places[name]] for name in grid}
    return pd.DataFrame(shown), {name: grid[name].read[places[name]] for name in grid}


def _sum_rows(weights: Array, rows: Array) -> Array:
    """Take weighted sums of rows that run level by level."""
    by_level = rows.reshape(weights.shape[1], -1)
    sums = weights @ by_level
    sums[np.abs(sums) <= _ROUNDING * (np.abs(weights) @ np.abs(by_level))] = 0
    return sums.reshape(-1, rows.shape[1])


def _smooth(
    margins: Margins, labels: pd.DataFrame, weights: Array, slopes: over_time.Slopes
) -> Array:
    """Mark the slopes that exist. A jump that all levels share leaves their differences smooth."""
    mean = slice(len(margins.design.mean.names))
    disagreement = np.abs(_sum_rows(weights, slopes.disagreement))
    tolerance = _sum_rows(np.abs(weights), slopes.tolerance)
    smooth = (disagreement <= tolerance)[:, mean].all(axis=1)
    if not smooth.all():
        time = margins.design.time
        where = "there" if time in labels else f"at the mean of {time!r}"
        warn(
            f"There is no slope for {listed(_names(labels[~smooth]), 3)}, so it is NaN: the mean "
            f"has a jump or a corner {where}. Choose a time on either side, with "
            f'at={{"{time}": ...}}.'
        )
    return np.asarray(smooth)


def _estimable(margins: Margins, labels: pd.DataFrame, rows: Array) -> tuple[Array, Array]:
    """Mark the rows that the data determine, and return all as rows of A, with zeros elsewhere."""
    rows, aliasing = np.split(rows, [len(margins.design.mean.names)], axis=1)
    known = estimable(aliasing)
    if not known.all():
        warn(
            f"The mean cannot be estimated for {listed(_names(labels[~known]), 3)}, so it is NaN: "
            "it needs a cell without fitted rows, or a term that was dropped as aliased. Choose "
            "fitted cells with at=."
        )
    return known, rows * known[:, None]


def _lone(margins: Margins, factor: str, levels: Levels) -> list[str]:
    """Name the levels that have one subject."""
    if factor not in margins.factors:
        return []
    rows = margins.design.rows
    fitted = margins.factors[factor].codes[rows.position]
    return [
        f"{factor} {shown}"
        for shown, code in zip(levels.shown, margins.codes(factor, levels.read), strict=True)
        if np.ptp(rows.code[fitted == code]) == 0
    ]


def _names(labels: pd.DataFrame) -> list[str]:
    rows = labels.itertuples(index=False, name=None)
    return [", ".join(f"{k} {v}" for k, v in zip(labels, row, strict=True)) for row in rows]
