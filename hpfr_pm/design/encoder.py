"""The matrices that formulaic makes of a formula, and the checks on them."""

import re
import unicodedata
import warnings

import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning

from hpfr_pm.design.formula import CALLED, MOST_COLUMNS, Formula
from hpfr_pm.errors import DataError, listed
from hpfr_pm.symbolic import Array

_ROW_BY_ROW = {"C", "I", "bs", "cc", "center", "cr", "cs", "exp", "log", "poly", "scale"}


class Encoder:
    """A formula bound to the fitted rows, so that later rows get the same transforms and levels."""

    def __init__(self, formula: Formula, frame: pd.DataFrame, labels: pd.Index) -> None:
        self.formula = formula
        self.names: list[str] = []
        self.terms: dict[str, list[str]] = {}
        self._spec = None
        self._sample: tuple[pd.DataFrame, Array] | None = None
        terms = [[factor.expr for factor in term.factors] for term in formula.parsed]
        # Terms that are plain numeric columns need none of formulaic's machinery.
        self._plain = all(
            term == ["1"] or (len(term) == 1 and term[0] in frame and frame[term[0]].dtype == float)
            for term in terms
        )
        if self._plain:
            self._inputs = [term[0] for term in terms]
            self.names = ["Intercept" if name == "1" else name for name in self._inputs]
            self.terms = {name: [name] for name in self.names}
        else:
            self._refuse_wide(frame)
        self.fitted = self._encode(frame, labels)
        if len(set(self.names)) < len(self.names):
            raise DataError(f"Two columns of {formula} share a name. Rename one.")
        if formula.functions - _ROW_BY_ROW:
            ends = sorted({0, len(frame) // 2, len(frame) - 1})
            self._sample = frame.iloc[ends], self.fitted[ends]

    def __call__(self, frame: pd.DataFrame, labels: pd.Index) -> Array:
        """Encode other rows. `labels` name them in errors."""
        if self._sample is not None:
            self._refuse_whole_column_functions(*self._sample)
            self._sample = None
        return self._encode(frame, labels) if len(frame) else np.empty((0, len(self.names)))

    def _refuse_wide(self, frame: pd.DataFrame) -> None:
        width = 0
        for term in self.formula.parsed:
            names = [re.sub(r"^C\(`?(.*?)`?(,.*)?\)$", r"\1", f.expr) for f in term.factors]
            width += np.prod(
                [
                    max(frame[name].nunique() - 1.0, 1.0)
                    for name in names
                    if name in frame
                    and (name in self.formula.categories or frame[name].dtype == "category")
                ]
            )
        refuse_wide(int(width), f"design of {self.formula}")

    def _encode(self, frame: pd.DataFrame, labels: pd.Index) -> Array:
        if self._plain:
            matrix = np.ones((len(frame), len(self._inputs)))
            for index, name in enumerate(self._inputs):
                if name != "1":
                    matrix[:, index] = frame[name].to_numpy()
            return matrix
        matrix = self._materialise(frame)
        bad = ~np.isfinite(matrix)
        if bad.any():
            index = int(np.flatnonzero(bad.any(axis=0))[0])
            raise DataError(
                f"The term {self.names[index]!r} is infinite or undefined in row "
                f"{listed(labels[bad[:, index]], 3)}. Mend or drop that row, or change the term."
            )
        return matrix

    def _inputs_of(self, frame: pd.DataFrame) -> pd.DataFrame:
        inputs = {}
        for name in self.formula.columns:
            values = frame[name]
            if name in self.formula.categories and values.dtype == float and not (values % 1).any():
                values = values.astype(np.int64)  # so that levels are named 1, 2, 3
            inputs[name] = inputs[unicodedata.normalize("NFKC", name)] = values
        return pd.DataFrame(inputs, index=frame.index, copy=False)

    def _materialise(self, frame: pd.DataFrame) -> Array:
        formula = self.formula
        options = {"context": formula.context, "na_action": "ignore", "output": "numpy"}
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                source = formula.parsed if self._spec is None else self._spec
                result = source.get_model_matrix(self._inputs_of(frame), **options)
            matrix = np.asarray(result.__wrapped__, dtype=float)
        except DataMismatchWarning as error:
            levels = re.sub(
                r"np\.\w+\((.*?)\)", r"\1", str(error).partition("{")[2].rpartition("}")[0]
            )
            raise DataError(
                f"A factor of {formula} has the level {levels}, which the fit "
                "did not see. Use the fitted levels."
            ) from None
        except Exception as error:  # a formula can raise anything
            text = [name for name in formula.columns if frame[name].dtype == "category"]
            cure = f" Note that {listed(text)} holds text or a factor." if text else ""
            if "extend beyond" in str(error):
                cure = (
                    " To predict outside the fitted range, write bs(..., extrapolation='extend')."
                )
            raise DataError(f"Cannot evaluate {formula}: {error}{cure}") from error
        if self._spec is None:
            self._spec = spec = result.model_spec
            self.names = [name.replace(CALLED, "") for name in spec.column_names]
            for term, indices in spec.term_indices.items():
                name = ":".join(factor.expr for factor in term.factors).replace(CALLED, "")
                self.terms["Intercept" if name == "1" else name] = [self.names[i] for i in indices]
        return matrix

    def _refuse_whole_column_functions(self, rows: pd.DataFrame, expected: Array) -> None:
        """Refuse a term such as x − x.mean(), whose value depends on the other rows."""
        for index in range(len(rows)):
            alone = self._materialise(rows.iloc[[index]])[0]
            size = np.abs(expected).max(axis=0)
            changed = ~(np.abs(alone - expected[index]) <= 1e-8 * size)
            if changed.any():
                raise DataError(
                    f"The term {self.names[int(np.argmax(changed))]!r} depends on the other rows "
                    "of its table, so it would mean something else in a new one. Use center() or "
                    "scale(), or compute the column before fitting."
                )


def refuse_wide(columns: int, what: str) -> None:
    """Refuse a design with too many columns, before it is built."""
    if columns > MOST_COLUMNS:
        raise DataError(
            f"The {what} would have {columns:,} columns; the limit is {MOST_COLUMNS:,}. Use fewer "
            "knots or levels. Differences between subjects belong in random=, not in the mean."
        )
