"""Warnings of a variable that a marginal mean holds fixed, although in the data it would move.

Age moves with the time, and a dose moves with the arm. A mean at one age for all times, or at one
dose for all arms, describes subjects who cannot exist.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hpfr_pm.errors import listed, warn
from hpfr_pm.inference.margins import Margins
from hpfr_pm.symbolic import Array

#: A variable moves with another that explains at least this share of its variance. Below that,
#: most of it is its own, and holding it fixed is the adjustment that the model was written for.
_LEAST_SHARE = 0.5
#: The share must also be this unlikely by chance, which alone can give one half in a small table.
_LEVEL = 1e-3
#: A number with many values is cut into this many ranges, which can follow a bend or two.
_RANGES = 12
#: Sums of squares below this share of the variable's own are rounding.
_ROUNDING = 1e-20


class _Residuals(NamedTuple):
    """What a regression leaves: its sum of squares, and that one's degrees of freedom."""

    squares: float
    freedom: int


def warn_of_moving(margins: Margins, fixed: Collection[str], varied: Collection[str]) -> None:
    """Warn of each open variable that moves with one of those `varied` among the `fixed`."""
    factors = margins.factors
    for name in margins.left_open(fixed):
        if name == margins.design.time or _follows_by_nesting(margins, name, fixed):
            continue
        mover = next(_movers(margins, name, varied), None)
        if mover is None:
            continue
        how = "averaged over the same levels" if name in factors else "at its mean"
        warn(
            f"{name!r} follows from {mover!r} in the data, wholly or in large part. It moves with "
            f"{mover!r}, but here it was held fixed, {how}. Give its values, as in "
            f'at={{"{name}": ...}}, or write it in the formula as a term of {mover!r}.'
        )
    for name, factor in factors.items():
        numbers = sorted(factor.columns.difference(fixed, factors))
        if name not in fixed and numbers and factor.columns.intersection(fixed):
            warn(
                f"The term {name!r} was not averaged, but taken with {listed(numbers)} at the "
                f'mean. Choose the values to take, as in at={{"{numbers[0]}": ...}}.'
            )


def _follows_by_nesting(margins: Margins, name: str, fixed: Collection[str]) -> bool:
    """Tell whether a factor is averaged only over the levels that go with a fixed one's."""
    factors = margins.factors
    return name in factors and any(
        factors.are_nested(name, other) for other in fixed if other in factors
    )


def _movers(margins: Margins, name: str, varied: Collection[str]) -> Iterator[str]:
    """Yield the variables that one moves with, each beyond what the others explain."""
    design = margins.design
    order = design.rows.position
    subject = design.rows.code
    values = _as_numbers(margins, name)[order]
    groups = {other: _groups(margins, other)[order] for other in varied}
    starts = design.rows.starts
    is_constant = (values == values[starts[subject]]).all()
    for other, own in groups.items():
        if other == design.time and is_constant and len(starts) < len(values):
            continue
        # Values that a subject keeps are one piece of evidence, however many rows repeat them.
        by_subject = is_constant and (own == own[starts[subject]]).all()
        rows = starts if by_subject else slice(None)
        rest = [groups[key][rows] for key in groups if key != other]
        before = _about_means(values[rows], rest)
        after = _about_means(values[rows], [*rest, own[rows]])
        moves = _explains(before, after, values)
        if other == design.time and not moves:
            moves = _moves_within_subjects(values, design.rows.time, subject, rest)
        if moves:
            yield other


def _as_numbers(margins: Margins, name: str) -> Array:
    """Return a number as one column, or a factor as indicators of its commonest levels."""
    if name not in margins.factors:
        return margins.frame[[name]].to_numpy(float)
    codes = margins.factors[name].codes
    commonest = np.argsort(-np.bincount(codes), kind="stable")[:_RANGES]
    return (codes[:, None] == commonest).astype(float)


def _groups(margins: Margins, name: str) -> Array:
    """Number each row's level of a factor, or its range of a number."""
    if name in margins.factors:
        return margins.factors[name].codes
    values, codes = np.unique(margins.frame[name], return_inverse=True)
    return codes * min(_RANGES, len(values)) // len(values)


def _centred(values: Array, keys: list[Array]) -> tuple[Array, int]:
    """Subtract the means of the groups that some keys make together, and count those groups."""
    grouped = pd.DataFrame(values).groupby(keys or np.zeros(len(values)))
    return values - grouped.transform("mean").to_numpy(), grouped.ngroups


def _about_means(values: Array, keys: list[Array]) -> _Residuals:
    deviations, groups = _centred(values, keys)
    return _Residuals(float(np.sum(deviations**2)), len(values) - groups)


def _moves_within_subjects(values: Array, time: Array, subject: Array, keys: list[Array]) -> bool:
    """Tell whether a line in time, one for each group, explains the changes within subjects."""
    changes, subjects = _centred(values, [subject])
    elapsed, _ = _centred(time[:, None], [subject])
    group = pd.Series(time).groupby(keys or np.zeros(len(time))).ngroup().to_numpy()
    products = pd.DataFrame(changes * elapsed).groupby(group).sum().to_numpy()
    spread = np.bincount(group, elapsed[:, 0] ** 2)
    slopes = products / np.where(spread > 0, spread, 1)[:, None]
    before = _Residuals(float(np.sum(changes**2)), len(values) - subjects)
    left = float(np.sum((changes - slopes[group] * elapsed) ** 2))
    return _explains(before, _Residuals(left, before.freedom - len(slopes)), values)


def _explains(before: _Residuals, after: _Residuals, values: Array) -> bool:
    """Tell whether a larger regression explains much of what a smaller left, by an F test."""
    added = before.freedom - after.freedom
    if added <= 0 or after.freedom <= 0 or before.squares <= _ROUNDING * np.sum(values**2):
        return False
    left = after.squares / before.squares
    p_value = special.betainc(after.freedom / 2, added / 2, min(left, 1))
    share = 1 - left * before.freedom / after.freedom  # adjusted for the degrees of freedom
    return bool(share >= _LEAST_SHARE and p_value < _LEVEL)
