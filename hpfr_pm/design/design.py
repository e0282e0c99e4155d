"""The whole design: learnt from the fitted table, and able to read any other."""

from collections.abc import Collection, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design import formula as formulas
from hpfr_pm.design.columns import Role, in_order, learn, present
from hpfr_pm.design.encoder import Encoder
from hpfr_pm.design.mean import MeanDesign, drop_aliased
from hpfr_pm.design.rank import independent, whitener
from hpfr_pm.design.rows import Rows
from hpfr_pm.design.splines import Basis, BSpline
from hpfr_pm.design.table import (
    as_frame,
    column,
    column_names,
    complete_rows,
    require,
    warn_of_twins,
)
from hpfr_pm.errors import DataError, listed, warn
from hpfr_pm.kernels import Kernel
from hpfr_pm.symbolic import Array


class Design:
    """A checked table and the recipe that turns rows like its own into matrices.

    Attributes
    ----------
    data : DataFrame
        A copy of the used columns and rows, in the caller's order and index.
    rows : Rows
        Their matrices. `rows.position` points into `data`.
    to_coefficients : array
        T such that A T is well conditioned. The optimiser's coefficients b give β = offset + T b.
    offset, residual : array
        Least-squares coefficients, and y less their fit.
    """

    def __init__(
        self,
        formula: str,
        data: Any,
        *,
        subject: str,
        time: str,
        varying: str | None,
        basis: BSpline | None,
        random: str | None,
        kernel: Kernel | None,
        missing: str,
        scope: Mapping[str, Any],
    ) -> None:
        table = as_frame(data)
        self.subject, self.time, self.kernel, self.missing = subject, time, kernel, missing
        for argument, name in (("subject", subject), ("time", time)):
            if not isinstance(name, str):
                raise DataError(f"{argument}= takes the name of a column of `data`, as text.")
        if subject == time:
            raise DataError(f"subject= and time= are both {time!r}. Name two different columns.")
        response, fixed = formulas.split(formula)
        available = column_names(table)
        self.formulas = {
            argument: formulas.parse(text, argument, available, scope)
            for argument, text in (
                ("the response", f"0 + {response}"),
                ("the formula", fixed),
                ("varying", varying),
                ("random", "0" if random is None else random),
            )
            if text is not None
        }
        self.kernel_columns = list(kernel.columns) if kernel else []
        self._needs = {
            "response": self.formulas["the response"].columns,
            "mean": self.formulas["the formula"].columns
            + ([] if varying is None else [*self.formulas["varying"].columns, time]),
            "random": [*self.formulas["random"].columns, *self.kernel_columns, subject],
        }
        self.predictors = list(dict.fromkeys([*self._needs["mean"], *self._needs["random"]]))
        self._learn_columns(table)
        frame, _ = self._frame(self.data, list(self.columns), "data", None)
        self._learn_matrices(frame, basis or BSpline())
        self._check_subjects()
        self._fit_least_squares()

    def _learn_columns(self, table: pd.DataFrame) -> None:
        roles: dict[str, Role] = {}
        for formula in self.formulas.values():
            roles |= {name: "covariate" for name in formula.columns if name not in roles}
            roles |= {name: "category" for name in formula.categories if name in formula.columns}
        roles |= dict.fromkeys(self._needs["response"], "response")
        roles |= dict.fromkeys(self.kernel_columns, "number")
        roles[self.time] = "time"
        roles[self.subject] = "category" if self.subject in roles else "subject"
        used = {name: column(table, name) for name in roles}
        if not len(table):
            raise DataError("`data` has no rows. Check the filter that made it.")
        held = {name: np.where(present(values), 0.0, np.nan) for name, values in used.items()}
        for name, values in used.items():
            if np.isnan(held[name]).all():
                raise DataError(f"{name!r} is missing in every row. Fill it, or leave it out.")
            if roles[name] in ("response", "time", "number"):  # text such as "nan" is missing too
                held[name] = learn(name, values, roles[name]).read(values)
        keep = complete_rows(held, self.missing)
        if not keep.any():
            raise DataError("Every row has a missing value. Leave out the emptiest column.")
        self.n_dropped = int((~keep).sum())
        arrays = {name: values.array[keep] for name, values in used.items()}
        self.data = pd.DataFrame(arrays, index=table.index[keep], copy=True)
        self.columns = {name: learn(name, self.data[name], role) for name, role in roles.items()}

    def _frame(
        self, table: pd.DataFrame, names: list[str], argument: str, missing: str | None
    ) -> tuple[pd.DataFrame, Array]:
        """Read some columns, and return their complete rows and the positions of those."""
        read = {name: self.columns[name].read(column(table, name, argument)) for name in names}
        keep = complete_rows(read, missing, argument) if names else np.ones(len(table), bool)
        finished = {name: self.columns[name].finish(read[name][keep]) for name in names}
        if self.subject in names and self.columns[self.subject].kind == "label":
            finished[self.subject] = pd.Series(finished[self.subject], dtype=object)
        return pd.DataFrame(finished, index=pd.RangeIndex(keep.sum())), np.flatnonzero(keep)

    def _learn_matrices(self, frame: pd.DataFrame, spline: BSpline) -> None:
        encoders = {
            argument: Encoder(formula, frame, self.data.index)
            for argument, formula in self.formulas.items()
        }
        self._response, self._random = encoders["the response"], encoders["random"]
        if len(self._response.names) != 1 or not self._needs["response"]:
            raise DataError("The response must be one numeric column. Put arithmetic in I().")
        (self.response_name,) = self._response.names
        times, varying = frame[self.time].to_numpy(float), encoders.get("varying")
        basis = None if varying is None else Basis(spline, self.time, times)
        self.mean = MeanDesign(encoders["the formula"], varying, basis, times)
        self._random_kept = independent(self._random.fitted)
        self.random_names = drop_aliased(self._random, self._random_kept)
        matrices = self._response.fitted, self.mean.fitted, self._random.fitted
        self.rows = self._assemble(frame, np.arange(len(frame)), *matrices)

    def _assemble(
        self, frame: pd.DataFrame, position: Array, y: Array, mean: Array, random: Array
    ) -> Rows:
        size = len(frame)
        code, subjects = np.zeros(size, int), pd.Index([None])
        if self.subject in frame:
            code, found = pd.factorize(frame[self.subject])
            subjects = pd.Index(in_order(found.tolist()), name=self.subject, tupleize_cols=False)
            code = subjects.get_indexer(pd.Index(found.tolist(), tupleize_cols=False))[code]
        numbers = {
            name: frame[name].to_numpy(float) if name in frame else np.zeros(size)
            for name in (self.time, *self.kernel_columns)
        }
        if self.kernel is not None:
            self.kernel.check(numbers)
        kernel = np.array([numbers[name] for name in self.kernel_columns])
        kernel = kernel.reshape(len(self.kernel_columns), size)
        # A fixed order makes results independent of the table's, and lets subjects share matrices.
        order = np.lexsort([y[:, 0], *kernel, numbers[self.time], code])
        arrays = code, position, numbers[self.time], y[:, 0], mean, random[:, self._random_kept]
        return Rows(subjects, *(array[order] for array in (*arrays, kernel.T)))

    def read(
        self, table: pd.DataFrame, parts: Collection[str], argument: str, missing: str | None = None
    ) -> Rows:
        """Turn another table into matrices, for any of "response", "mean" and "random"."""
        names = list(dict.fromkeys(name for part in parts for name in self._needs[part]))
        require(table, names, argument)
        frame, position = self._frame(table, names, argument, missing)
        y, mean, random = (
            encode(frame, table.index[position]) if part in parts else np.zeros((len(frame), width))
            for part, encode, width in (
                ("response", self._response, 1),
                ("mean", self.mean, len(self.mean.names)),
                ("random", self._random, len(self._random.names)),
            )
        )
        return self._assemble(frame, position, y, mean, random)

    def _check_subjects(self) -> None:
        rows = self.rows
        if len(rows.subjects) < 2:
            raise DataError(
                f"{self.subject!r} names only one subject, {listed(rows.subjects)}. The model "
                "needs at least two. Check subject=, and the filter that made the table."
            )
        if self.columns[self.subject].kind == "label" and rows.subjects.dtype.kind not in "iuf":
            warn_of_twins(self.subject, rows.subjects)
        within = rows.kernel != rows.kernel[rows.starts[rows.code]]
        for name, varies in zip(self.kernel_columns, within.any(axis=0), strict=True):
            if not varies:
                warn(
                    f"The kernel column {name!r} is constant within every subject, so its "
                    "lengthscale cannot be estimated. Leave it out of the kernel."
                )

    def _fit_least_squares(self) -> None:
        mean, y = self.rows.mean, self.rows.y
        stacked = np.vstack([mean, self.mean.scaled_differences()])
        self.to_coefficients = whitener(stacked)
        self.whitened_mean = mean @ self.to_coefficients
        self.offset, self.residual = np.zeros(mean.shape[1]), y
        for _ in range(2):  # the second pass mends the rounding of the first
            step = self.to_coefficients @ (self.residual @ self.whitened_mean) / len(stacked)
            self.offset = self.offset + step
            self.residual = y - mean @ self.offset
            if len(self.mean.differences):
                break
        size = np.abs(y) + np.abs(mean) @ np.abs(self.offset)
        if np.ptp(y) == 0:
            raise DataError(f"The response {self.response_name!r} is constant. Check the column.")
        if np.linalg.norm(self.residual) <= 1e-14 * np.linalg.norm(size):
            raise DataError(
                f"The fixed effects fit {self.response_name!r} exactly, so no variance is left to "
                "estimate. Use fewer terms, and check that the response is not among them."
            )
