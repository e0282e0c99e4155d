"""Main effects averaged over the factors that they interact with: tests of type III."""

import numpy as np

from hpfr_pm.design.design import Design
from hpfr_pm.design.mean import Term, estimable
from hpfr_pm.errors import warn
from hpfr_pm.inference.margins import Cases, Margins
from hpfr_pm.symbolic import Array

#: Random cases for each column of a regression, so that every cell has some.
_CASES_A_COLUMN = 25


def interactions(margins: Margins, term: Term) -> list[Term]:
    """List the terms that cross this one with other factors."""
    free = {*margins.factors, *[margins.design.time] * term.varying}
    return [
        other
        for other in margins.design.mean.formula_terms
        if other.columns >= term.columns
        and (extra := other.columns - term.columns) <= free
        and extra.intersection(margins.factors)
        and other.varying <= term.varying
    ]


def averaged_effects(design: Design) -> Array:
    """Return L such that Lβ holds each effect averaged, with equal weights; NaN where it cannot be.

    An interaction's columns, averaged over its other factors, are a function of the term's own
    variables. Regression on the term, and on those within it, reads off that function exactly.
    """
    margins, terms, size = Margins(design), design.mean.formula_terms, len(design.mean.names)
    result = np.eye(size)
    for term in terms:
        crossed = interactions(margins, term)
        if not (crossed and len(term.positions)):
            continue
        own = term.columns | {design.time} if term.varying else term.columns
        within = np.concatenate([other.positions for other in terms if other.columns <= own])
        beyond = np.concatenate([other.positions for other in crossed])
        over = set().union(*(other.columns for other in crossed)) - term.columns
        cases = _cases(margins, _CASES_A_COLUMN * len(within))
        rows = margins.rows(
            {k: v for k, v in cases.items() if k not in over or k not in margins.factors}
        )
        if any(other.aliased for other in crossed) and not estimable(rows[:, size:]).all():
            warn(
                f"The average effect of {term.name!r} cannot be estimated, so its test is NaN: a "
                "cell of its interactions has no rows. Merge levels, or drop the interaction."
            )
            result[term.positions] = np.nan
            continue
        norms = np.maximum(np.linalg.norm(rows[:, within], axis=0), 1e-300)
        fitted = np.linalg.lstsq(rows[:, within] / norms, rows[:, beyond])[0] / norms[:, None]
        result[np.ix_(term.positions, beyond)] += fitted[np.isin(within, term.positions)]
    return result


def _cases(margins: Margins, count: int) -> Cases:
    """Draw fitted rows, and spread their factors and times evenly."""
    rng, basis = np.random.default_rng(0), margins.design.mean.basis
    chosen = rng.integers(len(margins.frame), size=count)
    cases = {name: margins.frame[name].array[chosen] for name in margins.frame}
    if basis is not None:
        knots = np.arange(len(basis.knots))
        cases[basis.time] = np.interp(rng.uniform(0, knots[-1], count), knots, basis.knots)
    for name in margins.factors:
        levels = margins.levels(name).read
        cases[name] = levels[rng.integers(len(levels), size=count)]
    return cases
