"""The mean's design A: fixed effects, then varying coefficients, less aliased columns."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.design.encoder import Encoder, refuse_wide
from hpfr_pm.design.rank import independent, null_space
from hpfr_pm.design.splines import Basis
from hpfr_pm.errors import DataError, listed, warn
from hpfr_pm.symbolic import Array

#: A row that breaks a relation of the fitted columns by more than this lies outside their span.
_ESTIMABLE = 1e-6


class Term(NamedTuple):
    """A term of the formula or of `varying`."""

    name: str
    columns: frozenset[str]  # of the table, apart from the time of a curve
    varying: bool
    positions: Array  # in A
    aliased: bool  # some of its columns were dropped


def estimable(aliasing: Array) -> Array:
    """Mark the rows, or the combinations of rows, whose mean the fitted ones determine."""
    return np.abs(aliasing).max(axis=-1, initial=0) <= _ESTIMABLE


def drop_aliased(encoder: Encoder, keep: Array, quiet: tuple[str, ...] = ()) -> list[str]:
    """Return the names of the kept columns, and warn of the others."""
    named = dict(zip(encoder.names, keep, strict=True))
    dropped = [name for name, kept in named.items() if not kept and name not in quiet]
    if dropped:
        warn(
            f"Dropped {listed(dropped)} from {encoder.formula.argument}: aliased, that is, "
            "constant or a combination of other columns or of the splines."
        )
    return [name for name, kept in named.items() if kept]


def _terms(encoder: Encoder) -> Iterator[tuple[str, frozenset[str], list[str]]]:
    """Yield each term's name, the columns that it reads, and those that it makes."""
    formula = encoder.formula
    for term, (name, made) in zip(formula.terms, encoder.terms.items(), strict=True):
        factors = (formula.factors[f.expr] for f in term.factors if f.expr in formula.factors)
        yield name, frozenset(n for factor in factors for n in factor.inputs.values()), made


class MeanDesign:
    """Builds A for any rows.

    Attributes
    ----------
    names : list of str
        A's columns.
    terms : dict
        The positions in A of each formula term.
    curves : dict
        The positions in A of each coefficient curve.
    differences : array, (penalised contrasts, columns)
        The penalty's rows, curve after curve. There are none without a penalty.
    fitted : array
        A at the fitted rows.
    """

    def __init__(
        self, fixed: Encoder, varying: Encoder | None, basis: Basis | None, times: Array
    ) -> None:
        self.fixed, self.varying, self.basis = fixed, varying, basis
        curves, splines, size = [], np.empty((len(times), 0)), 0
        if varying is not None and basis is not None:
            size = basis.size
            refuse_wide(len(fixed.names) + len(varying.names) * size, "mean")
            self._curves_kept = independent(varying.fitted)
            curves = drop_aliased(varying, self._curves_kept)
            splines = self._splines(varying.fitted, times)
        refuse_wide(len(fixed.names), "mean")
        covariates = [encoder.fitted for encoder in (varying, fixed) if encoder is not None]
        self._relations = null_space(np.hstack(covariates))
        # The splines come first, so that a clash drops the formula's column.
        keep = independent(np.hstack([splines, fixed.fitted]))
        self._fixed_kept = keep[splines.shape[1] :]
        self.names = drop_aliased(fixed, self._fixed_kept, ("Intercept",) if curves else ())
        position = {name: index for index, name in enumerate(self.names)}
        self.terms = {
            term: kept
            for term, names in fixed.terms.items()
            if (kept := [position[name] for name in names if name in position])
        }
        self.curves = {
            name: len(position) + size * index + np.arange(size)
            for index, name in enumerate(curves)
        }
        self.names += [f"varying[{name}, {index}]" for name in curves for index in range(size)]
        self.fitted = np.hstack([fixed.fitted[:, self._fixed_kept], splines])
        self.differences = np.empty((0, len(self.names)))
        if basis is not None and basis.penalty is not None:
            rows = np.kron(np.eye(len(curves)), basis.differences())
            self.differences = np.pad(rows, ((0, 0), (len(position), 0)))
            keep = independent(np.vstack([splines, self.scaled_differences()[:, len(position) :]]))
        for name, supported in zip(
            curves, keep[: splines.shape[1]].reshape(-1, size or 1), strict=True
        ):
            if not supported.all():
                raise DataError(
                    f"The data cannot determine the curve of {name!r} at all times: that column "
                    "is zero, or follows the others, over part of the range. Use fewer knots or "
                    'BSpline(penalty="auto"), or drop it from varying=.'
                )

    @property
    def coded(self) -> set[str]:
        """The columns that C() makes factors of."""
        return self.fixed.formula.categories | (
            self.varying.formula.categories if self.varying else set()
        )

    @property
    def formula_terms(self) -> list[Term]:
        """Every term, in the order of A. One that is wholly aliased has no positions."""
        terms = []
        for name, columns, names in _terms(self.fixed):
            at = np.array(self.terms.get(name, []), int)
            terms.append(Term(name, columns, False, at, len(at) < len(names)))
        for name, columns, names in _terms(self.varying) if self.varying else ():
            curves = [self.curves[curve] for curve in names if curve in self.curves]
            at = np.array(curves, int).ravel()
            terms.append(Term(f"varying[{name}]", columns, True, at, len(curves) < len(names)))
        return terms

    def scaled_differences(self) -> Array:
        """Return the penalty's rows in the units of A's own, so that the two can be stacked."""
        scale = np.zeros(len(self.names))
        for positions in self.curves.values():
            scale[positions] = np.linalg.norm(self.fitted[:, positions]) / np.sqrt(len(positions))
        return self.differences * scale

    def _splines(self, covariates: Array, times: Array) -> Array:
        assert self.basis is not None
        product = covariates[:, self._curves_kept, None] * self.basis(times)[:, None, :]
        return product.reshape(len(times), product.shape[1] * product.shape[2])

    def __call__(self, frame: pd.DataFrame, labels: pd.Index) -> tuple[Array, Array]:
        """Build A for other rows, and their aliasing, for `estimable`. `labels` name the rows."""
        covariates = [self.fixed(frame, labels)]
        parts = [covariates[0][:, self._fixed_kept]]
        if self.varying is not None and self.basis is not None:
            covariates.insert(0, self.varying(frame, labels))
            parts.append(self._splines(covariates[0], frame[self.basis.time].to_numpy(float)))
        return np.hstack(parts), np.hstack(covariates) @ self._relations
