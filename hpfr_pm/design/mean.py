"""The mean's design A: fixed effects, then varying coefficients, less aliased columns."""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.design.encoder import Borrowed, Encoder, refuse_wide
from hpfr_pm.design.rank import independent, null_space
from hpfr_pm.design.splines import Basis
from hpfr_pm.errors import DataError, listed, warn
from hpfr_pm.symbolic import Array

#: A row that breaks a relation of the fitted columns by more than this lies outside their span.
_ESTIMABLE = 1e-6


class Term(NamedTuple):
    """A term of the formula or of `varying`."""

    name: str
    expressions: dict[str, frozenset[str]]  # each factor's label, and the columns that it reads
    varying: bool
    positions: Array  # its places in A
    aliased: bool  # whether some of its columns were dropped

    @property
    def columns(self) -> frozenset[str]:
        """The table's columns that it reads, apart from the time of a curve."""
        return frozenset().union(*self.expressions.values())


class Aliasing(NamedTuple):
    """Which of the formulas' columns were combinations of others in the fitted rows."""

    fixed_kept: Array  # marks the formula's columns that are in A
    curves_kept: Array  # marks the columns of `varying` that have a curve
    relations: Array  # the combinations of `varying`'s columns and the formula's that were all 0


def estimable(aliasing: Array) -> Array:
    """Mark the rows, or the combinations of rows, whose mean the fitted ones determine."""
    return np.abs(aliasing).max(axis=-1, initial=0) <= _ESTIMABLE


def warn_of_aliased(encoder: Encoder, kept: Array, quiet: tuple[str, ...] = ()) -> None:
    """Warn of the columns that are not kept, apart from the `quiet` ones."""
    dropped = [name for name in compress(encoder.names, ~kept) if name not in quiet]
    if dropped:
        warn(
            f"Dropped {listed(dropped)} from {encoder.formula.argument}: aliased, that is, "
            "constant or a combination of other columns or of the splines."
        )


class MeanDesign:
    """Builds A for any rows.

    Attributes
    ----------
    fixed, varying : Encoder
        The formula, and `varying` if it was given.
    names : list of str
        A's columns.
    terms : dict
        The positions in A of each formula term.
    curves : dict
        The positions in A of each coefficient curve.
    differences : array, (penalised contrasts, columns)
        The penalty's rows, curve after curve. There are none without a penalty.
    fitted : array
        A at the encoders' fitted rows, whose `times` are given.
    """

    def __init__(
        self,
        fixed: Encoder,
        varying: Encoder | None,
        basis: Basis | None,
        aliasing: Aliasing,
        times: Array,
    ) -> None:
        self.fixed = fixed
        self.varying = varying
        self.basis = basis
        self.aliasing = aliasing
        self.names = list(compress(fixed.names, aliasing.fixed_kept))
        self.fitted = fixed.fitted[:, aliasing.fixed_kept]

        position = {name: index for index, name in enumerate(self.names)}
        self.terms: dict[str, list[int]] = {}
        for term, names in fixed.terms.items():
            kept = [position[name] for name in names if name in position]
            if kept:
                self.terms[term] = kept

        self.curves: dict[str, Array] = {}
        if varying is not None and basis is not None:
            for curve in compress(varying.names, aliasing.curves_kept):
                self.curves[curve] = len(self.names) + np.arange(basis.size)
                self.names += [f"varying[{curve}, {index}]" for index in range(basis.size)]
            splines = _splines(varying.fitted[:, aliasing.curves_kept], basis, times)
            self.fitted = np.hstack([self.fitted, splines])

        self.differences = np.empty((0, len(self.names)))
        if basis is not None and basis.penalty is not None:
            by_curve = np.kron(np.eye(len(self.curves)), basis.differences())
            self.differences = np.pad(by_curve, ((0, 0), (len(position), 0)))

    @classmethod
    def learn(
        cls, fixed: Encoder, varying: Encoder | None, basis: Basis | None, times: Array
    ) -> "MeanDesign":
        """Find the aliased columns in the fitted rows, and drop them with a warning."""
        curves_kept = np.empty(0, bool)
        splines = np.empty((len(times), 0))
        covariates = fixed.fitted
        if varying is not None and basis is not None:
            refuse_wide(len(fixed.names) + len(varying.names) * basis.size, "mean")
            curves_kept = independent(varying.fitted)
            warn_of_aliased(varying, curves_kept)
            splines = _splines(varying.fitted[:, curves_kept], basis, times)
            covariates = np.hstack([varying.fitted, fixed.fitted])
        refuse_wide(len(fixed.names), "mean")

        # The splines come first, so that a clash drops the formula's column.
        kept = independent(np.hstack([splines, fixed.fitted]))
        splines_kept, fixed_kept = np.split(kept, [splines.shape[1]])
        warn_of_aliased(fixed, fixed_kept, ("Intercept",) if curves_kept.any() else ())
        aliasing = Aliasing(fixed_kept, curves_kept, null_space(covariates))
        design = cls(fixed, varying, basis, aliasing, times)

        if basis is not None and basis.penalty is not None:
            # A penalty determines the coefficients that the rows leave free.
            penalty = design.scaled_differences()[:, fixed_kept.sum() :]
            splines_kept = independent(np.vstack([splines, penalty]))
        for name, positions in design.curves.items():
            if not splines_kept[positions - fixed_kept.sum()].all():
                raise DataError(
                    f"The data cannot determine the curve of {name!r} at all times: that column "
                    "is zero, or follows the others, over part of the range. Use fewer knots or "
                    'BSpline(penalty="auto"), or drop it from varying=.'
                )
        return design

    @property
    def coded(self) -> set[str]:
        """The columns that C() makes factors of."""
        if self.varying is None:
            return set(self.fixed.formula.categories)
        return self.fixed.formula.categories | self.varying.formula.categories

    @property
    def formula_terms(self) -> list[Term]:
        """Every term, in the order of A. One that is wholly aliased has no positions."""
        terms = []
        for name, expressions, made in _terms(self.fixed):
            positions = np.array(self.terms.get(name, []), int)
            terms.append(Term(name, expressions, False, positions, len(positions) < len(made)))
        if self.varying is None:
            return terms
        for name, expressions, made in _terms(self.varying):
            curves = [self.curves[curve] for curve in made if curve in self.curves]
            positions = np.array(curves, int).ravel()
            aliased = len(curves) < len(made)
            terms.append(Term(f"varying[{name}]", expressions, True, positions, aliased))
        return terms

    def scaled_differences(self) -> Array:
        """Return the penalty's rows in the units of A's own, so that the two can be stacked."""
        scale = np.zeros(len(self.names))
        for positions in self.curves.values():
            scale[positions] = np.linalg.norm(self.fitted[:, positions]) / np.sqrt(len(positions))
        return self.differences * scale

    def __call__(
        self, frame: pd.DataFrame, labels: pd.Index, borrowed: Borrowed | None = None
    ) -> tuple[Array, Array]:
        """Build A for other rows, and their aliasing, for `estimable`. `labels` name the rows."""
        fixed_kept, curves_kept, relations = self.aliasing
        fixed = self.fixed(frame, labels, borrowed)
        matrix = np.ascontiguousarray(fixed[:, fixed_kept])
        if self.varying is None or self.basis is None:
            return matrix, fixed @ relations
        varying = self.varying(frame, labels, borrowed)
        times = frame[self.basis.time].to_numpy(float)
        splines = _splines(varying[:, curves_kept], self.basis, times)
        return np.hstack([matrix, splines]), np.hstack([varying, fixed]) @ relations

    def expression_values(self, frame: pd.DataFrame) -> dict[str, pd.Series]:
        """Return the value of each factor, of the formula or of `varying`, that is one column."""
        values = self.fixed.expression_values(frame)
        if self.varying is not None:
            values |= self.varying.expression_values(frame)
        return values


def _splines(covariates: Array, basis: Basis, times: Array) -> Array:
    """Multiply each covariate by each function of the basis, curve after curve."""
    product = covariates[:, :, None] * basis(times)[:, None, :]
    return product.reshape(len(times), covariates.shape[1] * basis.size)


def _terms(encoder: Encoder) -> Iterator[tuple[str, dict[str, frozenset[str]], list[str]]]:
    """Yield each term's name, the columns that its factors read, and those that it makes."""
    factors = encoder.formula.factors
    for term, (name, made) in zip(encoder.formula.terms, encoder.terms.items(), strict=True):
        # The intercept is not among the formula's factors, since it reads nothing.
        labels = [factor.expr for factor in term.factors if factor.expr in factors]
        yield name, {label: frozenset(factors[label].inputs.values()) for label in labels}, made
