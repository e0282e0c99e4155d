"""Turning any table into matrices, in the way that was learnt from the fitted one."""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design.censoring import read_sides, refuse_large, refuse_limitless
from hpfr_pm.design.columns import Column, in_order
from hpfr_pm.design.encoder import Encoder
from hpfr_pm.design.formula import Formula
from hpfr_pm.design.mean import MeanDesign, estimable
from hpfr_pm.design.rows import Rows
from hpfr_pm.design.table import as_frame, check_new_labels, column, complete_rows, require
from hpfr_pm.design.variance import VarianceDesign
from hpfr_pm.errors import DataError, listed, warn
from hpfr_pm.kernels import Kernel
from hpfr_pm.specification import Specification
from hpfr_pm.symbolic import Array

#: What can be read from a table. "random" is all that τ needs.
PARTS = ("response", "mean", "random", "noise")


def needs(specification: Specification, formulas: Mapping[str, Formula]) -> dict[str, list[str]]:
    """List the columns that each of `PARTS` reads."""

    def of(*arguments: str) -> list[str]:
        return [name for key in arguments if key in formulas for name in formulas[key].columns]

    kernel, weights, flags = specification.kernel, specification.weights, specification.censored
    own = [*(kernel.columns if kernel else ()), *specification.subject_columns]
    return {
        "response": of("the response") + ([] if flags is None else [flags]),
        "mean": of("the formula", "varying") + [specification.time] * ("varying" in formulas),
        "random": of("random") + own + of("scale"),
        "noise": of("noise_scale") + ([] if weights is None else [weights]),
    }


def read_columns(
    columns: Mapping[str, Column], table: pd.DataFrame, argument: str, missing: str | None = None
) -> tuple[pd.DataFrame, Array]:
    """Return the complete rows of some columns, as formulas take them, and their positions."""
    read = {name: how.read(column(table, name, argument)) for name, how in columns.items()}
    keep = complete_rows(read, missing, argument) if read else np.ones(len(table), bool)
    position = np.flatnonzero(keep)
    return as_formulas_take(columns, {n: v[keep] for n, v in read.items()}, len(position)), position


def as_formulas_take(
    columns: Mapping[str, Column], read: Mapping[str, Array], size: int
) -> pd.DataFrame:
    """Make a frame of columns that were read, and have `size` rows with none missing."""
    index = pd.RangeIndex(size)
    finished = {name: how.finish(read[name]) for name, how in columns.items()}
    for name in (name for name, how in columns.items() if how.kind == "label"):
        finished[name] = pd.Series(finished[name], index, dtype=object, copy=False)
    return pd.DataFrame(finished, index, copy=False)


@dataclass(frozen=True, eq=False)
class Reader:
    """The columns' types and levels, the state of each transform, and the knots."""

    specification: Specification
    formulas: dict[str, Formula]
    columns: dict[str, Column]
    response: Encoder
    mean: MeanDesign
    random: Encoder
    random_kept: Array  # marks the columns that are not aliased
    scale: VarianceDesign
    noise_scale: VarianceDesign
    kernel_levels: dict[str, dict[Any, int]]  # the codes of columns that are only compared
    traits: list[str]  # the predictors that never change within a fitted subject

    @property
    def time(self) -> str:
        """The column of times."""
        return self.specification.time

    @property
    def subject(self) -> str:
        """What to call a subject in a message or a plot."""
        return ", ".join(self.specification.subject_columns)

    @property
    def kernel(self) -> Kernel | None:
        """The kernel of the subjects' process."""
        return self.specification.kernel

    @property
    def kernel_columns(self) -> list[str]:
        """The columns of X."""
        return list(self.kernel.columns) if self.kernel else []

    @property
    def random_names(self) -> list[str]:
        """The columns of W."""
        return [n for n, kept in zip(self.random.names, self.random_kept, strict=True) if kept]

    @property
    def response_name(self) -> str:
        """The formula's left-hand side."""
        return self.response.names[0]

    @property
    def needs(self) -> dict[str, list[str]]:
        """The columns that each of `PARTS` reads."""
        return needs(self.specification, self.formulas)

    @property
    def predictors(self) -> list[str]:
        """The columns from which a response is predicted."""
        return list(dict.fromkeys(name for part in PARTS[1:] for name in self.needs[part]))

    @property
    def empty_rows(self) -> Rows:
        """No rows, in matrices of the right widths: the history of a subject who is not known."""
        nothing = pd.DataFrame({name: [] for name in self.specification.subject_columns})
        return self.read(nothing, (), "new")

    def table(self, data: Any, argument: str) -> pd.DataFrame:
        """Return a user's table in pandas."""
        return as_frame(data, self.columns, argument)

    def ids(self, table: pd.DataFrame, argument: str) -> tuple[Array, pd.Index]:
        """Return each row's place among a table's subjects, −1 if it lacks an id, and the ids."""
        names = self.specification.subject_columns
        values = [column(table, name, argument) for name in names]
        if len(names) == 1:
            code, found = pd.factorize(values[0])
            return code, pd.Index(found.tolist(), name=names[0], tupleize_cols=False)
        code, whole = np.full(len(table), -1), np.all([part.notna() for part in values], axis=0)
        code[whole], found = pd.MultiIndex.from_arrays([v[whole] for v in values]).factorize()
        return code, found.set_names(names)

    def frame(
        self, table: pd.DataFrame, parts: Collection[str], argument: str, missing: str | None = None
    ) -> tuple[pd.DataFrame, Array]:
        """Return the complete rows of the columns that some parts read, and their positions."""
        names = list(dict.fromkeys(name for part in parts for name in self.needs[part]))
        require(table, names, argument)
        if "response" in parts:
            response = self.response.formula.columns
            refuse_limitless(table, self.specification.censored, response, argument)
        return read_columns({name: self.columns[name] for name in names}, table, argument, missing)

    def read(
        self, table: pd.DataFrame, parts: Collection[str], argument: str, missing: str | None = None
    ) -> Rows:
        """Turn a table into matrices for some of `PARTS`, less the rows that cannot be used."""
        frame, position = self.frame(table, parts, argument, missing)
        labels, size = table.index[position], len(frame)
        mean, known = np.zeros((size, len(self.mean.names))), np.ones(size, bool)
        if "mean" in parts:
            mean, aliasing = self.mean(frame, labels)
            known = estimable(aliasing)
        others = (
            encode(frame, labels) if part in parts else np.zeros((size, len(encode.names)))
            for part, encode in (
                ("response", self.response),
                ("random", self.random),
                ("random", self.scale),
                ("noise", self.noise_scale),
            )
        )
        rows = self.assemble(frame, position, labels, argument, mean, *others)
        if known.all():
            return rows
        warn(
            f"The mean cannot be estimated in row {listed(labels[~known], 3)} of `{argument}`: "
            "no fitted row is in that cell, or it needs a term that was dropped as aliased. Such "
            "rows are left out of a history, and their predictions are NaN."
        )
        return rows.take(np.isin(rows.position, position[known]))

    def assemble(
        self,
        frame: pd.DataFrame,
        position: Array,
        labels: pd.Index,
        argument: str,
        *matrices: Array,
    ) -> Rows:
        """Sort a frame's A, y, W and two z by subject, and add what the frame holds as it is."""
        mean, y, random, scale, noise_scale = matrices
        size, (code, subjects) = len(frame), self._subjects(frame)

        def numbers(name: str) -> Array:
            values = frame[name] if name in frame else pd.Series(np.zeros(size))
            return (values.cat.codes if values.dtype == "category" else values).to_numpy(float)

        kernel = {
            name: self._codes(frame[name], argument)
            if name in self.kernel_levels and name in frame
            else numbers(name)
            for name in self.kernel_columns
        }
        if self.kernel is not None:
            self.kernel.check(kernel)
        time, weight = numbers(self.time), self._weights(frame, labels)
        flags = self.specification.censored
        side = read_sides(frame[flags]) if flags in frame else np.zeros(size, int)
        # A fixed order makes results independent of the table's, and lets subjects share matrices.
        order = np.lexsort([side, y[:, 0], *kernel.values(), time, code])
        points, traits = (
            np.reshape(columns, (len(columns), size)).T
            for columns in (list(kernel.values()), list(map(numbers, self.traits)))
        )
        arrays = code, position, time, y[:, 0], mean, random[:, self.random_kept], points
        others = scale, noise_scale, weight, traits, side
        rows = Rows(subjects, *(array[order] for array in (*arrays, *others)))
        if self.specification.is_mixture and argument in ("data", "history"):
            refuse_large(rows)
        return rows

    def _subjects(self, frame: pd.DataFrame) -> tuple[Array, pd.Index]:
        if not all(name in frame for name in self.specification.subject_columns):
            return np.zeros(len(frame), int), pd.Index([None])
        code, found = self.ids(frame, "data")
        place = {label: index for index, label in enumerate(found.tolist())}
        order = np.array([place[label] for label in in_order(place)], dtype=int)
        return np.argsort(order)[code], found[order]

    def _weights(self, frame: pd.DataFrame, labels: pd.Index) -> Array:
        name = self.specification.weights
        if name is None or name not in frame:
            return np.ones((len(frame), int(name is not None)))
        weight = frame[name].to_numpy(float)
        if (weight <= 0).any():
            raise DataError(
                f"The weight {name!r} is zero or negative in row {listed(labels[weight <= 0], 3)}. "
                "A weight divides the noise variance, so it must be positive. Drop such rows."
            )
        return weight[:, None]

    def _codes(self, values: pd.Series, argument: str) -> Array:
        """Number the levels. One that the fit did not see gets the same number in every table."""
        known, (code, found) = self.kernel_levels[str(values.name)], pd.factorize(values)
        check_new_labels(str(values.name), found.tolist(), known, argument)
        return np.array([known.get(one, -_digest(one)) for one in found.tolist()], float)[code]


def _digest(label: Any) -> int:
    """Return a positive whole number that a float holds exactly, the same for equal labels."""
    whole = isinstance(label, Real) and float(label) % 1 == 0
    text = repr(int(label) if whole else label)
    return 1 + int(hashlib.sha256(text.encode()).hexdigest()[:13], 16)
