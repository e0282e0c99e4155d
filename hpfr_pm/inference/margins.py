"""The rows of A that stand for marginal means: at given values, and averaged over the rest.

A *case* gives values to some of the mean's variables. Its marginal mean holds the other numbers at
their means, and averages over the *cells*: the combinations of levels of the other factors.
"""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from hpfr_pm.design.design import Design
from hpfr_pm.design.reader import read_columns
from hpfr_pm.design.table import spelling
from hpfr_pm.errors import ColumnError, DataError, check_choice, listed, nearest
from hpfr_pm.inference.factors import Factor, Factors, as_shown, distinct
from hpfr_pm.symbolic import Array

#: A column of numbers with more values than this is a measurement, and has no levels to compare.
_MOST_LEVELS = 12
#: The most entries of A that are built to average over factors. They take 1.6 GB.
_MOST_ENTRIES = 2e8

#: A value of each variable for each case: as formulas read it for a column, and as the number of
#: its level for a factor that the formula makes.
Cases = dict[str, Any]


class Levels(NamedTuple):
    """Some values of one variable."""

    shown: list[Any]  # as the user holds them
    read: Any  # as `Cases` holds them


class _Cells(NamedTuple):
    """The cells of all cases, in the order of the cases. A case's weights sum to 1."""

    case: Array
    codes: dict[str, Array]  # each factor's level
    weight: Array


def count(cases: Cases) -> int:
    """Count the cases."""
    return len(next(iter(cases.values())))


def take(cases: Cases, places: Array) -> Cases:
    """Pick some cases."""
    return {name: values[places] for name, values in cases.items()}


class Margins:
    """A design's mean, as a function of some of its variables.

    Each row that it returns holds a row of A, followed by that row's aliasing: see `estimable`.
    """

    def __init__(self, design: Design, weights: str = "equal") -> None:
        check_choice("weights", weights, ("equal", "proportional"))
        self.design = design
        self.weights = weights
        #: The columns that the mean reads.
        self.columns = list(dict.fromkeys(design.needs["mean"]))
        used = {name: design.columns[name] for name in (*self.columns, design.time)}
        #: Those columns and the time at the fitted rows, as formulas take them.
        self.frame = read_columns(used, design.data, "data")[0]
        self.factors = Factors(design, self.frame)
        #: All that a case can give a value: those columns, the time, and the made factors.
        self.variables = list(dict.fromkeys([*self.frame, *self.factors]))

    def check_variable(self, name: Any, argument: str) -> None:
        """Refuse a name that is not a column of the mean, a factor of it, or the time."""
        if not isinstance(name, str) or name not in self.variables:
            raise ColumnError(
                f"{argument} names {name!r}, which is not a column of the model's mean. "
                f"{nearest(name, self.variables)}"
            )

    def check_factor(self, name: Any) -> None:
        """Refuse to compare the levels of a variable on which the mean does not depend."""
        self.check_variable(name, "factor=")
        if name not in self.columns and name not in self.factors:
            raise DataError(f"{name!r} is not in the model's mean. Add it, or name another column.")

    def levels(self, name: str) -> Levels:
        """Return a variable's distinct fitted values, in order."""
        if name in self.factors:
            factor = self.factors[name]
            return Levels(factor.shown, self._level_values(factor))
        first_rows, _ = distinct(self.frame[name])
        if len(first_rows) > _MOST_LEVELS:
            raise DataError(
                f"{name!r} holds {len(first_rows)} different numbers, so it has no levels. Give "
                f"the values to compare, as in at={{{name!r}: [..., ...]}}."
            )
        return Levels(as_shown(self.design, name, first_rows), self.frame[name].array[first_rows])

    def given(self, name: str, values: Any, argument: str) -> Levels:
        """Read one value of a variable, or several. A value that is repeated counts once."""
        self.check_variable(name, argument)
        series = pd.Series(list(values) if types.is_list_like(values) else [values], name=name)
        series = series.drop_duplicates()
        return Levels(series.tolist(), self.read(name, series, argument))

    def read(self, name: str, values: pd.Series, argument: str) -> Any:
        """Check a user's values of a variable, and return them as `Cases` holds them."""
        if not len(values) or values.isna().any():
            raise DataError(f"{argument} has no value, or a missing one, for {name!r}. Give one.")
        if name in self.frame:
            read = self._read_column(name, values, argument)
        else:
            read = pd.Index(self.factors[name].shown, dtype=object).get_indexer(values.tolist())
        if name in self.factors and (unseen := self.codes(name, read) < 0).any():
            raise DataError(
                f"{name!r} has the level {listed(values[unseen])} in {argument}, which the fit "
                f"did not see. Use one of {listed(self.factors[name].shown, 12)}."
            )
        return read

    def _read_column(self, name: str, values: pd.Series, argument: str) -> Any:
        column = self.design.columns[name]
        for value in values if column.kind == "number" else ():
            if isinstance(value, str) and isinstance(spelling(value), str):
                raise DataError(f"{name!r} holds numbers, but {argument} gives it {value!r}.")
        frame, _ = read_columns({name: column}, values.to_frame(name), argument, "raise")
        return frame[name].array

    def _level_values(self, factor: Factor) -> Any:
        if factor.is_made:
            return np.arange(factor.size)
        return self.frame[factor.name].array[factor.first_rows]

    def codes(self, name: str, values: Any) -> Array:
        """Number the levels that some cases give a factor. A level that was not fitted is −1."""
        levels = np.asarray(self._level_values(self.factors[name]))
        return pd.Index(levels, tupleize_cols=False).get_indexer(np.asarray(values))

    def left_open(self, fixed: Collection[str]) -> list[str]:
        """Name the variables of the mean that cases with these `fixed` ones do not settle.

        A factor that the formula makes is such a variable unless a column that it reads is fixed.
        It then follows from its columns, as any other expression does.
        """
        made = [
            name
            for name, factor in self.factors.items()
            if factor.is_made and (name in fixed or not factor.columns.intersection(fixed))
        ]
        used = set().union(*(self.factors.variables(term, made) for term in self.factors.terms))
        return [name for name in (*self.columns, *made) if name in used and name not in fixed]

    def rows(self, cases: Cases, averaged: Collection[str] | None = None) -> Array:
        """Return each case's marginal mean. By default all open factors are `averaged`.

        Groups of factors that share no term add up. So each group is averaged on its own, as a
        change from one base row, and the cells of different groups need not be crossed.
        """
        if averaged is None:
            averaged = [name for name in self.left_open(cases) if name in self.factors]
        size = count(cases)
        base = self._completed(cases, averaged)
        groups = [self._cells(cases, group) for group in self._linked(averaged, base)]
        parts = [base]
        for cells in groups:
            levels = {
                name: self._level_values(self.factors[name])[codes]
                for name, codes in cells.codes.items()
            }
            parts.append(take(base, cells.case) | levels)
        base_rows, *cell_rows = self._encode(parts)
        result = base_rows.copy()
        for cells, rows in zip(groups, cell_rows, strict=True):
            changes = (rows - base_rows[cells.case]) * cells.weight[:, None]
            result += np.add.reduceat(changes, np.searchsorted(cells.case, np.arange(size)))
        return result

    def _completed(self, cases: Cases, averaged: Collection[str]) -> Cases:
        """Put each other number at its mean, and each other factor at its first level."""
        size = count(cases)
        completed = {}
        for name in (*self.frame, *averaged):
            if name in self.factors:
                completed[name] = self._level_values(self.factors[name])[np.zeros(size, int)]
            else:
                completed[name] = np.full(size, self.frame[name].mean())
        return completed | cases

    def _encode(self, parts: list[Cases]) -> list[Array]:
        """Build the rows of several sets of complete cases, in one pass through the formulas."""
        whole = pd.concat([pd.DataFrame(part) for part in parts], ignore_index=True)
        # A made factor takes its level from a fitted row that has it, whatever its columns hold.
        borrowed = {
            name: self.frame.iloc[factor.first_rows[whole[name]]].reset_index(drop=True)
            for name, factor in self.factors.items()
            if factor.is_made and name in whole
        }
        rows = np.hstack(self.design.mean(whole, whole.index, borrowed))
        return np.split(rows, np.cumsum([count(part) for part in parts])[:-1])

    def _linked(self, averaged: Collection[str], base: Cases) -> list[list[str]]:
        """Group the factors that share a term or are nested, directly or through others."""
        links = [self.factors.variables(term, base) for term in self.factors.terms]
        links += [
            {first, second}
            for first in averaged
            for second in averaged
            if first < second and self.factors.are_nested(first, second)
        ]
        groups = [{name} for name in averaged]
        for link in links:
            if met := [group for group in groups if group & link]:
                groups = [group for group in groups if group not in met] + [set.union(*met)]
        return [sorted(group) for group in groups]

    def _cells(self, cases: Cases, group: list[str]) -> _Cells:
        """List each case's cells of some factors, by splitting its weight one factor at a time.

        A factor with fewer levels comes first. So nested levels share their outer level's weight,
        and a control with one diet counts as much as a treatment with three.
        """
        fixed = {name: self.codes(name, cases[name]) for name in cases if name in self.factors}
        # As in emmeans, proportions are those of the fitted rows at the levels that are asked for.
        counted = np.ones(len(self.frame), bool)
        for name, asked in fixed.items():
            counted &= np.isin(self.factors[name].codes, asked)
        cells = _Cells(np.arange(count(cases)), {}, np.ones(count(cases)))
        for name in sorted(group, key=lambda name: self.factors[name].size):
            factor = self.factors[name]
            shares = self._shares(factor, take(fixed, cells.case), cells, counted)
            cell, level = np.nonzero(shares)
            if len(cell) * len(self.design.mean.names) > _MOST_ENTRIES:
                raise DataError(
                    f"Averaging over {listed(group)} would take at least {len(cell):,} rows. Fix "
                    "some of them in at=, or ask for fewer values."
                )
            codes = take(cells.codes, cell) | {name: level}
            cells = _Cells(cells.case[cell], codes, cells.weight[cell] * shares[cell, level])
        return cells

    def _shares(
        self, factor: Factor, fixed: dict[str, Array], cells: _Cells, counted: Array
    ) -> Array:
        """Return the share of each cell's weight that goes to each level of one more factor."""
        factors = self.factors
        known = fixed | cells.codes
        nested = [name for name in known if factors.are_nested(name, factor.name)]
        possible = np.ones((len(cells.case), factor.size), bool)
        for name in nested:
            possible &= factors.seen_together(name, factor.name)[known[name]]
        # Where no level is possible the cell is empty. Taking all lets its aliasing show that.
        possible[~possible.any(axis=1)] = True
        shares = possible.astype(float)
        if factor.is_number:
            shares *= np.bincount(factor.codes)
        elif self.weights == "proportional":
            # Crossed factors follow their joint frequencies, which are the same for every case.
            crossed = [
                name
                for name in cells.codes
                if not factors[name].is_number
                and not any(factors.are_nested(name, other) for other in fixed)
            ]
            given = {name: known[name] for name in (*nested, *crossed)}
            counts = self._count_rows(factor, given, len(cells.case), counted)
            shares = np.where(counts.any(axis=1, keepdims=True), counts, shares)
        return shares / shares.sum(axis=1, keepdims=True)

    def _count_rows(
        self, factor: Factor, given: dict[str, Array], size: int, counted: Array
    ) -> Array:
        """Add up the `counted` rows of each level that match a cell, (cells, levels)."""
        key = np.zeros(size + len(factor.codes), int)  # the cells, and then the fitted rows
        for name, codes in given.items():
            other = self.factors[name]
            key = pd.factorize(key * other.size + np.concatenate([codes, other.codes]))[0]
        counts = np.zeros((key.max() + 1, factor.size))
        np.add.at(counts, (key[size:], factor.codes), counted)
        return counts[key[:size]]
