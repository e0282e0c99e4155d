"""Turning any table into matrices, in the way that was learnt from the fitted one."""

import hashlib
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from itertools import compress
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.design.columns import Column, in_order
from hpfr_pm.design.encoder import Encoder
from hpfr_pm.design.formula import MEAN, RESPONSE, Formula
from hpfr_pm.design.mean import MeanDesign, estimable
from hpfr_pm.design.response import check_bounds, check_missing
from hpfr_pm.design.rows import Rows
from hpfr_pm.design.table import (
    as_frame,
    check_new_labels,
    column,
    column_names,
    complete_rows,
    require,
)
from hpfr_pm.design.variance import VarianceDesign
from hpfr_pm.errors import DataError, listed, warn
from hpfr_pm.kernels import Kernel
from hpfr_pm.specification import Specification
from hpfr_pm.symbolic import Array

#: The parts of the model for which a table can be read. "random" is all that τ needs.
PARTS = ("response", "mean", "random", "noise")
#: A float holds a whole number of this many hexadecimal digits exactly.
_EXACT_HEX_DIGITS = 13


class Matrices(NamedTuple):
    """What the formulas make of some rows, in the table's order."""

    mean: Array  # A
    y: Array  # one column
    random: Array  # W, with any aliased columns
    scale: Array  # z
    noise_scale: Array


def needs(specification: Specification, formulas: Mapping[str, Formula]) -> dict[str, list[str]]:
    """List the columns that each of `PARTS` reads."""

    def read_by(argument: str) -> list[str]:
        return formulas[argument].columns if argument in formulas else []

    kernel_columns = specification.kernel.columns if specification.kernel else ()
    ids = specification.subject_columns
    needed = {
        "response": [*read_by(RESPONSE), *specification.observation.columns],
        "mean": [*read_by(MEAN), *read_by("varying")],
        "random": [*read_by("random"), *kernel_columns, *ids, *read_by("scale")],
        "noise": [*read_by("noise_scale")],
    }
    if "varying" in formulas:
        needed["mean"].append(specification.time)
    if specification.weights is not None:
        needed["noise"].append(specification.weights)
    return needed


def read_columns(
    columns: Mapping[str, Column], table: pd.DataFrame, argument: str, missing: str | None = None
) -> tuple[pd.DataFrame, Array]:
    """Return the complete rows of some columns, as formulas take them, and their positions."""
    read = {name: how.read(column(table, name, argument)) for name, how in columns.items()}
    keep = complete_rows(read, missing, argument) if read else np.ones(len(table), bool)
    position = np.flatnonzero(keep)
    complete = {name: values[keep] for name, values in read.items()}
    return as_formulas_take(columns, complete, len(position)), position


def as_formulas_take(
    columns: Mapping[str, Column], read: Mapping[str, Array], size: int
) -> pd.DataFrame:
    """Make a frame of columns that were read, and have `size` rows with none missing."""
    index = pd.RangeIndex(size)
    finished = {name: how.finish(read[name]) for name, how in columns.items()}
    for name, how in columns.items():
        if how.kind == "label":  # pandas would choose another type for them.
            finished[name] = pd.Series(finished[name], index, dtype=object, copy=False)
    return pd.DataFrame(finished, index, copy=False)


@dataclass(frozen=True, eq=False)
class Reader:
    """All that was learnt from the fitted table: types, levels, transforms' states and knots.

    Attributes
    ----------
    formulas : dict
        Each parsed formula, under `RESPONSE`, `MEAN` or the name of its option.
    columns : dict
        How each used column is read.
    response, mean, random, scale, noise_scale
        What builds y, A, W and the two z.
    response_column : str
        The column that was measured, such as "gfr" in `np.log(gfr)`.
    random_kept : array
        Marks the columns of `random` that are not aliased.
    kernel_levels : dict
        For each kernel column that is only compared, the number of each of its levels.
    traits : list of str
        The predictors that never change within a fitted subject.

    Notes
    -----
    Here a *table* is the user's, and a *frame* holds its complete rows in the types that formulas
    take. An `argument` is the table's name in messages, such as "new".
    """

    specification: Specification
    formulas: dict[str, Formula]
    columns: dict[str, Column]
    response: Encoder
    response_column: str
    mean: MeanDesign
    random: Encoder
    random_kept: Array
    scale: VarianceDesign
    noise_scale: VarianceDesign
    kernel_levels: dict[str, dict[Any, int]]
    traits: list[str]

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
        return list(compress(self.random.names, self.random_kept))

    @property
    def response_name(self) -> str:
        """The formula's left-hand side."""
        return self.response.names[0]

    @property
    def encoders(self) -> dict[str, Encoder]:
        """The encoder of each of `formulas`."""
        encoders = {
            RESPONSE: self.response,
            MEAN: self.mean.fixed,
            "varying": self.mean.varying,
            "random": self.random,
            "scale": self.scale.encoder,
            "noise_scale": self.noise_scale.encoder,
        }
        return {key: encoder for key, encoder in encoders.items() if encoder is not None}

    @property
    def needs(self) -> dict[str, list[str]]:
        """The columns that each of `PARTS` reads."""
        return needs(self.specification, self.formulas)

    @property
    def predictors(self) -> list[str]:
        """The columns from which a response is predicted."""
        return self._needed_by(("mean", "random", "noise"))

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
        complete = np.all([part.notna() for part in values], axis=0)
        combined = pd.MultiIndex.from_arrays([part[complete] for part in values])
        code = np.full(len(table), -1)
        code[complete], found = combined.factorize()
        return code, found.set_names(names)

    def frame(
        self, table: pd.DataFrame, parts: Collection[str], argument: str, missing: str | None = None
    ) -> tuple[pd.DataFrame, Array]:
        """Return the complete rows of the columns that some parts read, and their positions."""
        names = self._needed_by(parts)
        require(table, names, argument)
        # A model may have no term in time. Calibration still looks at a subject's times, if given.
        given = "random" in parts and self.time in column_names(table)
        if given and self.time not in names and column(table, self.time).notna().all():
            names.append(self.time)
        if "response" in parts:
            response = self.response.formula.columns
            check_missing(self.specification.observation, table, response, argument)
        return read_columns({name: self.columns[name] for name in names}, table, argument, missing)

    def read(
        self, table: pd.DataFrame, parts: Collection[str], argument: str, missing: str | None = None
    ) -> Rows:
        """Turn a table into matrices for some of `PARTS`, less the rows that cannot be used."""
        frame, position = self.frame(table, parts, argument, missing)
        labels = table.index[position]

        def encoded(part: str, encoder: Encoder | VarianceDesign) -> Array:
            if part in parts:
                return encoder(frame, labels)
            return np.zeros((len(frame), len(encoder.names)))

        mean = np.zeros((len(frame), len(self.mean.names)))
        known = np.ones(len(frame), bool)
        if "mean" in parts:
            mean, aliasing = self.mean(frame, labels)
            known = estimable(aliasing)
        if "response" in parts:
            check_bounds(self.specification, frame[self.response_column], labels, argument)
        matrices = Matrices(
            mean=mean,
            y=encoded("response", self.response),
            random=encoded("random", self.random),
            scale=encoded("random", self.scale),
            noise_scale=encoded("noise", self.noise_scale),
        )
        rows = self.assemble(frame, position, labels, argument, matrices)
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
        matrices: Matrices,
    ) -> Rows:
        """Sort a frame's matrices by subject, and add what the frame holds as it is."""
        code, subjects = self._subjects(frame)
        points = {}
        sort_keys = []
        for name in self.kernel_columns:
            if name in self.kernel_levels and name in frame:
                points[name] = self._codes(frame[name], argument)
                sort_keys.append(_ranks(frame[name]))  # A fit without data has other codes.
            else:
                points[name] = _numbers(frame, name)
                sort_keys.append(points[name])
        if self.kernel is not None:
            self.kernel.check(points)
        traits = [_numbers(frame, name) for name in self.traits]
        time = _numbers(frame, self.time)
        weight = self._weights(frame, labels)
        observation = self.specification.observation
        side = observation.sides(frame)
        y = matrices.y[:, 0]

        # A fixed order makes results independent of the table's, and lets subjects share matrices.
        order = np.lexsort([side, y, *sort_keys, time, code])
        rows = Rows(
            subjects=subjects,
            code=code[order],
            position=position[order],
            time=time[order],
            y=y[order],
            mean=matrices.mean[order],
            random=matrices.random[:, self.random_kept][order],
            kernel=_side_by_side(list(points.values()), len(frame))[order],
            scale=matrices.scale[order],
            noise_scale=matrices.noise_scale[order],
            weight=weight[order],
            traits=_side_by_side(traits, len(frame))[order],
            side=side[order],
        )
        if argument in ("data", "history"):
            observation.check_size(rows)
        return rows

    def _needed_by(self, parts: Collection[str]) -> list[str]:
        needed = self.needs
        return list(dict.fromkeys(name for part in parts for name in needed[part]))

    def _subjects(self, frame: pd.DataFrame) -> tuple[Array, pd.Index]:
        """Return each row's place among the sorted ids, and those. Without ids all rows are one."""
        if not all(name in frame for name in self.specification.subject_columns):
            return np.zeros(len(frame), int), pd.Index([None])
        code, found = self.ids(frame, "data")
        place = {label: index for index, label in enumerate(found.tolist())}
        order = np.array([place[label] for label in in_order(place)], dtype=int)
        return np.argsort(order)[code], found[order]

    def _weights(self, frame: pd.DataFrame, labels: pd.Index) -> Array:
        """Return one column of weights, or no column if the model has none."""
        name = self.specification.weights
        if name is None:
            return np.ones((len(frame), 0))
        if name not in frame:
            return np.ones((len(frame), 1))
        weight = frame[name].to_numpy(float)
        if (weight <= 0).any():
            raise DataError(
                f"The weight {name!r} is zero or negative in row {listed(labels[weight <= 0], 3)}. "
                "A weight divides the noise variance, so it must be positive. Drop such rows."
            )
        return weight[:, None]

    def _codes(self, values: pd.Series, argument: str) -> Array:
        """Number the levels. One that the fit did not see gets the same number in every table."""
        name = str(values.name)
        known = self.kernel_levels[name]
        code, found = pd.factorize(values)
        levels = found.tolist()
        check_new_labels(name, levels, known, argument)
        return np.array([known.get(level, -_digest(level)) for level in levels], float)[code]


def _numbers(frame: pd.DataFrame, name: str) -> Array:
    """Return a column as floats: a factor's codes, or zeros if the column was not read."""
    if name not in frame:
        return np.zeros(len(frame))
    values = frame[name]
    if values.dtype == "category":
        values = values.cat.codes
    return values.to_numpy(float)


def _ranks(labels: pd.Series) -> Array:
    """Return each label's place among the distinct ones, once those are sorted."""
    code, found = pd.factorize(labels)
    place = {label: index for index, label in enumerate(in_order(found.tolist()))}
    return np.array([place[label] for label in found.tolist()], int)[code]


def _side_by_side(columns: list[Array], size: int) -> Array:
    """Make a matrix of any number of columns, even of none."""
    return np.reshape(columns, (len(columns), size)).T


def _digest(label: Any) -> int:
    """Return a positive whole number that a float holds exactly, the same for equal labels."""
    is_whole = isinstance(label, Real) and float(label) % 1 == 0
    text = repr(int(label) if is_whole else label)
    return 1 + int(hashlib.sha256(text.encode()).hexdigest()[:_EXACT_HEX_DIGITS], 16)
