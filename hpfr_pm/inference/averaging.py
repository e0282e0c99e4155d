"""Each term's effect, averaged over the factors that it interacts with: the tests of type III.

Fix a term's own factors, and average the mean over the others with equal weights. That leaves a
function of the term's variables, which is linear in β. Its part along the term's own columns is
the averaged effect. A regression at made-up cases reads that part off exactly. The result is the
coefficient that the term would have if every factor were coded to sum to zero.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.design.mean import Term, estimable
from hpfr_pm.design.rank import independent
from hpfr_pm.errors import warn
from hpfr_pm.inference.margins import Cases, Margins
from hpfr_pm.symbolic import Array

#: The cases for each column of a regression: enough for every cell, and every piece of a spline.
_CASES_A_COLUMN = 25
#: An averaged column below this share of its fitted size is the rounding of terms that cancel.
_ROUNDING = 1e-10


class _Variables(NamedTuple):
    """A term, with its variables sorted into factors and numbers."""

    term: Term
    factors: frozenset[str]
    numbers: frozenset[str]
    multiplier: frozenset[str]  # its expressions of those numbers, such as `I(t**2)`


class _Hierarchy:
    """How the mean's terms lie within each other."""

    def __init__(self, margins: Margins) -> None:
        self.margins = margins
        factors = {name for name, factor in margins.factors.items() if not factor.is_number}
        self.terms = []
        # Curves come first, as they do where the design drops aliased columns.
        for term in sorted(margins.factors.terms, key=lambda term: not term.varying):
            names = frozenset(margins.factors.variables(term, factors))
            multiplier = frozenset(
                label
                for label, columns in term.expressions.items()
                if label not in factors and not columns <= factors
            )
            self.terms.append(_Variables(term, names & factors, names - factors, multiplier))

    def within(self, own: _Variables) -> list[_Variables]:
        """List the terms that need none but this one's variables, and for a curve the time."""
        time = {self.margins.design.time}
        return [
            other
            for other in self.terms
            if other.factors <= own.factors
            and (other.numbers - time if other.term.varying else other.numbers) <= own.numbers
        ]

    def overlapping(self, own: _Variables) -> list[_Variables]:
        """List the terms with further factors whose average may have a part along this term.

        The average of `a:b` over b is a function of a. It belongs to the term `a` if the model has
        one, and otherwise to whichever term stands in for that, such as `a:c`.
        """
        smaller = {
            (other.factors, other.multiplier, other.term.varying)
            for other in self.terms
            if other.factors < own.factors
        }
        return [
            other
            for other in self.terms
            if self._share_numbers(own, other)
            and not other.factors <= own.factors
            and (self._kept(own, other), other.multiplier, other.term.varying) not in smaller
        ]

    def _share_numbers(self, own: _Variables, other: _Variables) -> bool:
        if own.term.varying:  # a curve takes in any function of the time
            return own.numbers - other.numbers <= {self.margins.design.time} and (
                other.numbers <= own.numbers
            )
        return own.numbers == other.numbers and not other.term.varying

    def _kept(self, own: _Variables, other: _Variables) -> frozenset[str]:
        """Return the term's factors on which the other's average still depends."""
        factors = self.margins.factors
        further = other.factors - own.factors
        return frozenset(
            name
            for name in own.factors
            if name in other.factors or any(factors.are_nested(name, one) for one in further)
        )


def at_reference_levels(design: Design) -> list[str]:
    """Name the terms whose coefficients hold only at the reference level of another factor."""
    hierarchy = _Hierarchy(Margins(design))
    return [
        own.term.name
        for own in hierarchy.terms
        if own.term.columns
        and len(own.term.positions)
        and any(
            other.factors > own.factors or other.term.positions.min() > own.term.positions[0]
            for other in hierarchy.overlapping(own)
            if len(other.term.positions)
        )
    ]


def averaged_effects(design: Design) -> Array:
    """Return L such that Lβ holds each term's averaged effect; NaN where it cannot be estimated."""
    hierarchy = _Hierarchy(Margins(design))
    effects = np.eye(len(design.mean.names))
    for own in hierarchy.terms:
        if len(own.term.positions) and hierarchy.overlapping(own):
            effects[own.term.positions] = _averaged_effect(hierarchy, own)
    return effects


def _averaged_effect(hierarchy: _Hierarchy, own: _Variables) -> Array:
    """Return one term's rows of L."""
    margins = hierarchy.margins
    design = margins.design
    overlapping = hierarchy.overlapping(own)
    within = np.concatenate([other.term.positions for other in hierarchy.within(own)])
    beyond = np.concatenate([other.term.positions for other in overlapping])
    further = frozenset().union(*(other.factors for other in overlapping)) - own.factors
    cases = _cases(margins, own.factors, _CASES_A_COLUMN * len(within))
    rows, aliasing = np.split(margins.rows(cases, sorted(further)), [len(design.mean.names)], 1)
    fitted_size = np.abs(design.rows.mean).max(axis=0)
    rows[:, np.abs(rows).max(axis=0) <= _ROUNDING * fitted_size] = 0
    # An averaged column that the terms within do not span is a regressor too. In `t:a + t:b` the
    # average of `t:a` is the common slope, against which `t:b` is measured.
    regressors = np.concatenate([within, beyond])
    regressors = regressors[independent(rows[:, regressors])]
    norms = np.linalg.norm(rows[:, regressors], axis=0)
    targets = np.hstack([rows[:, beyond], aliasing])
    coefficients = np.linalg.lstsq(rows[:, regressors] / norms, targets)[0] / norms[:, None]
    is_own = np.isin(regressors, own.term.positions)
    of_beyond, of_aliasing = np.split(coefficients[is_own], [len(beyond)], axis=1)
    effect = np.eye(len(design.mean.names))[own.term.positions]
    effect[np.ix_(np.isin(own.term.positions, regressors), beyond)] = of_beyond
    has_empty_cells = any(other.term.aliased for other in overlapping)
    if has_empty_cells and not estimable(rows[:, regressors[is_own]] @ of_aliasing).all():
        warn(
            f"The average effect of {own.term.name!r} cannot be estimated, so its test is NaN: a "
            "cell of its interactions has no rows. Merge levels, or drop the interaction."
        )
        effect[:] = np.nan
    return effect


def _cases(margins: Margins, factors: frozenset[str], size: int) -> Cases:
    """Pair each fitted cell of some factors with fitted numbers, and with times over all knots."""
    rng = np.random.default_rng(0)
    cases: Cases = {}
    if numbers := [name for name in margins.frame if name not in margins.factors]:
        fitted = margins.frame[numbers].drop_duplicates()
        chosen = np.resize(rng.permutation(len(fitted)), size)
        cases |= {name: fitted[name].array[chosen] for name in numbers}
    basis = margins.design.mean.basis
    if basis is not None and basis.time in cases:
        places = np.arange(len(basis.knots))
        cases[basis.time] = np.interp(rng.uniform(0, places[-1], size), places, basis.knots)
    if factors:
        cells = pd.DataFrame({name: margins.factors[name].codes for name in sorted(factors)})
        cells = cells.drop_duplicates()
        chosen = rng.permutation(np.arange(size) % len(cells))
        for name in cells:
            cases[name] = margins.levels(name).read[cells[name].to_numpy()[chosen]]
    # A mean of factors alone leaves the intercept no variable, so an idle one sets the count.
    return cases or {"": np.zeros(size)}
