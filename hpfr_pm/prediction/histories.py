"""The rows on which each subject is conditioned: its fitted ones, or those in `history=`."""

from collections import ChainMap
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design.reader import PARTS
from hpfr_pm.design.rows import Rows
from hpfr_pm.design.table import check_new_labels, column, column_names, require
from hpfr_pm.errors import DataError, check_flag, listed, warn
from hpfr_pm.likelihood.likelihood import Likelihood

#: Takes a history's rows and the labels of its table, and returns the rows that are to be used.
Screen = Callable[[Rows, pd.Index], Rows]
#: A covariate has changed if it differs by more than this share, which allows for float32.
_SAME_VALUE = 1e-6


class Histories:
    """Each subject's observed rows: those in `history` if it names the subject, else the fitted.

    `append` is as in `Fit.predict`. A `history` that is already `Rows` is taken as it stands.
    """

    def __init__(
        self,
        likelihood: Likelihood,
        history: Any,
        screen: Screen | None = None,
        append: bool | None = None,
    ) -> None:
        check_flag("append", append)
        self.design = likelihood.design
        self._fitted = self.design.rows if self.design.has_rows else self.design.empty_rows
        self._fitted_places = _places(self._fitted)
        self._given = history if isinstance(history, Rows) else self._fitted
        self._given_places: dict[Any, int | None] = {}
        self._table: pd.DataFrame | None = None
        if isinstance(history, Rows):
            self._given_places |= _places(history)
        elif history is not None:
            self._read(likelihood, self.design.table(history, "history"), screen, append)

    def _read(
        self,
        likelihood: Likelihood,
        table: pd.DataFrame,
        screen: Screen | None,
        append: bool | None,
    ) -> None:
        design = self.design
        used = list(dict.fromkeys(name for part in PARTS for name in design.needs[part]))
        require(table, used, "history")
        named = design.ids(table, "history")[1].tolist()
        check_new_labels(design.subject, named, self._fitted_places, "history")
        if append:
            table = self._after_fitted_rows(table, named)
        rows = design.read(table, PARTS, "history", design.specification.missing)
        likelihood.solver.refuse_long(rows)
        if append is None:
            self._warn_of_lost_rows(table, rows)
        self._table = table
        self._given = rows if screen is None else screen(rows, table.index)
        # A subject that is named, but has no complete row, has no history at all.
        self._given_places = dict.fromkeys(named) | _places(self._given)
        self.check_traits(self._given, PARTS, "history")

    def _fitted_table(self, labels: list[Any]) -> pd.DataFrame:
        """Return the fitted rows of those subjects that have any."""
        places = [self._fitted_places[label] for label in labels if label in self._fitted_places]
        return self.design.data.iloc[self._fitted.position[np.isin(self._fitted.code, places)]]

    def _after_fitted_rows(self, table: pd.DataFrame, named: list[Any]) -> pd.DataFrame:
        """Return the fitted rows of the subjects that a history names, and then the history."""
        design = self.design
        if not design.has_rows:
            raise DataError(
                "append=True adds to a subject's fitted rows, and a fit that was saved with "
                "data=False has none. Give all of the subject's rows in `history`."
            )
        fitted = self._fitted_table(named)
        if not len(fitted):
            return table
        names = [name for name in fitted.columns if name in column_names(table)]
        later = pd.DataFrame({name: column(table, name, "history").array for name in names})
        both = pd.concat([fitted[names].reset_index(drop=True), later], ignore_index=True)
        both.index = fitted.index.to_flat_index().append(table.index.to_flat_index()).rename(None)
        repeated = both.groupby(names, dropna=False, observed=True, sort=False).ngroup().to_numpy()
        repeated = np.isin(repeated[len(fitted) :], repeated[: len(fitted)])
        if repeated.any():
            warn(
                f"Row {listed(table.index[repeated], 3)} of `history` is the same as a fitted row, "
                "so append=True counts it twice. Give only the new visits, or pass append=False."
            )
        return both

    def _warn_of_lost_rows(self, table: pd.DataFrame, rows: Rows) -> None:
        """Warn where a history looks like a new visit, which was meant to be added."""
        design = self.design
        labels = rows.subjects.tolist()
        known = [index for index, label in enumerate(labels) if label in self._fitted_places]
        if not known or design.time not in column_names(table):
            return
        times = design.columns[design.time].read(column(table, design.time, "history"))
        first_given = np.minimum.reduceat(times[rows.position], rows.starts)[known]
        last_fitted = np.maximum.reduceat(self._fitted.time, self._fitted.starts)
        later = first_given > last_fitted[[self._fitted_places[labels[index]] for index in known]]
        if later.any():
            warn(
                f"The `history` of {design.subject} {listed(rows.subjects[known][later], 3)} "
                "starts after the last fitted row, and takes the place of all the fitted rows. "
                "Pass append=True to add it to them, or append=False to use it alone."
            )

    @property
    def known(self) -> Collection[Any]:
        """The ids of the fitted subjects, and of those that `history` names."""
        places: list[Any] = [self._given_places, self._fitted_places]
        return ChainMap(*places)

    @property
    def named(self) -> list[Any]:
        """The ids that `history` names."""
        return list(self._given_places)

    def of(self, label: Any) -> tuple[Rows, slice]:
        """Return the rows that hold a subject's history, and its place in them. It may be empty."""
        if label in self._given_places:
            rows, place = self._given, self._given_places[label]
        else:
            rows, place = self._fitted, self._fitted_places.get(label)
        return rows, slice(0, 0) if place is None else rows.of(place)

    def table_of(self, label: Any) -> pd.DataFrame:
        """Return the same rows as the user gave them, in the same order."""
        rows, span = self.of(label)
        if span.stop == span.start:
            return pd.DataFrame(columns=list(self.design.columns))
        table = self.design.data if rows is self._fitted else self._table
        assert table is not None
        return table.iloc[rows.position[span]]

    def check_used(self, labels: list[Any], argument: str) -> None:
        """Warn where `history` names only other subjects, and some of these then have no rows."""
        if not self._given_places or any(label in self._given_places for label in labels):
            return
        if unseen := [label for label in labels if label not in self._fitted_places]:
            warn(
                f"`history` was not used: it is of {self.design.subject} {listed(self.named, 3)}, "
                f"and `{argument}` asks about {listed(unseen, 3)}, of whom nothing is known. Give "
                "both tables the same id, or leave `history` out."
            )

    def check_traits(self, rows: Rows, parts: Collection[str], argument: str) -> None:
        """Warn where a subject changes what no fitted subject did, such as its arm."""
        design = self.design
        if not design.traits:
            return
        usual = rows.traits.copy()
        for index, label in enumerate(rows.subjects.tolist()):
            history, span = self.of(label)
            if span.stop > span.start:
                usual[rows.of(index)] = history.traits[span.start]
        changed = ~np.isclose(rows.traits, usual, rtol=_SAME_VALUE, atol=0)
        for name, marks in zip(design.traits, changed.T, strict=True):
            if marks.any() and any(name in design.needs[part] for part in parts):
                who = listed(rows.subjects[np.unique(rows.code[marks])], 3)
                warn(
                    f"{name!r} never changed within a fitted subject, but in `{argument}` it does "
                    f"for {design.subject} {who}. That joins one value's mean to another's "
                    'residuals. Check the column; to see its effect, use target="mean" or a new id.'
                )


def _places(rows: Rows) -> dict[Any, int]:
    """Return each subject's place among some rows, by its id."""
    return dict(zip(rows.subjects.tolist(), range(len(rows.subjects)), strict=True))
