"""Finding each subject's likeliest set of outlying rows, and the rows whose fates hang together.

To flip a row, into the set or out of it, is a rank-one change of Σ.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from hpfr_pm.observation.stack import Stack, TailParameters, outer
from hpfr_pm.symbolic import Array

#: Pairs are tried among all rows and this many suspects, plus a tenth of the subject's rows.
_SUSPECTS = 8
#: Further starts take the rows whose squared standard score is over this.
_ODD = 9.0
#: A flip must gain this much, so that rounding cannot make the search go round.
_GAIN = 1e-6


class Flips(NamedTuple):
    """What flipping each row adds to its variance, and to the log prior."""

    change: Array
    odds: Array

    @classmethod
    def of(cls, stack: Stack, tails: TailParameters, outlying: Array) -> "Flips":
        """Describe the flips away from a set. Padding cannot be flipped."""
        sign, real = 1 - 2.0 * outlying, stack.real
        odds = np.where(real, sign * special.logit(tails.share), -np.inf)
        return cls(sign * real * (tails.inflation - 1) * stack.noise, odds)


class Ordinary(NamedTuple):
    """The ordinary subjects that one set for each gives."""

    precision: Array
    solved: Array  # Σ⁻¹e
    distance: Array
    height: Array  # the log of prior times likelihood, less g

    @classmethod
    def of(cls, stack: Stack, tails: TailParameters, outlying: Array) -> "Ordinary":
        """Factorise with the rows that `outlying` marks inflated."""
        roots, logdet = stack.factorise(stack.sigma(outlying * (tails.inflation - 1) * stack.noise))
        white = roots @ stack.residual[:, :, None]
        height = stack.lengths * (np.log1p(-tails.share) - np.log(2 * np.pi) / 2) - logdet / 2
        height += outlying.sum(axis=1) * special.logit(tails.share)
        solved, distance = (roots.mT @ white)[:, :, 0], np.sum(white**2, axis=(1, 2))
        return cls(roots.mT @ roots, solved, distance, height)


def growth(change: Array, precision: Array, tails: TailParameters) -> Array:
    """Return the factor by which a flip multiplies |Σ|, kept in its range against rounding."""
    return np.maximum(1 + change * precision, 1 / tails.inflation)


def find(stack: Stack, tails: TailParameters, rough: bool) -> tuple[Array, Array]:
    """Return the best set that greedy searches find, and the doubt that hangs on each row.

    Doubt is the share of the likelihood that goes amiss if that row is flipped independently.
    """
    count, none = len(stack.lengths), np.zeros(stack.residual.shape, bool)
    plain = Ordinary.of(stack, tails, none)
    # Wild rows can hide each other: as neighbours, or by passing for a wild subject.
    variances = np.diagonal(stack.process, axis1=1, axis2=2) + stack.noise
    precisions = np.diagonal(plain.precision, axis1=1, axis2=2) + ~stack.real
    starts = [
        _oddest(stack, z) for z in (plain.solved**2 / precisions, stack.residual**2 / variances)
    ]
    chosen = [np.flatnonzero(start.sum(axis=1) > 1) for start in starts]
    owner = np.concatenate([np.arange(count), *chosen])
    outlying = np.vstack([none, *(start[at] for start, at in zip(starts, chosen, strict=True))])
    if len(owner) > count:
        others = Ordinary.of(stack.take(owner[count:]), tails, outlying[count:])
        plain = Ordinary(*map(np.concatenate, zip(plain, others, strict=True)))
    height, doubt = _climb(stack.take(owner), tails, outlying, plain, rough)
    order = np.lexsort([-height, owner])
    best = order[np.searchsorted(owner[order], np.arange(count))]
    rivalry = (outlying != outlying[best][owner]) * np.exp(height - height[best][owner])[:, None]
    doubt = doubt[best]
    np.add.at(doubt, owner, rivalry)
    return outlying[best], np.where(stack.real, doubt, -1)


def _oddest(stack: Stack, squares: Array) -> Array:
    rank = np.argsort(np.argsort(-squares, axis=1), axis=1)
    return (squares > _ODD) & (rank < _SUSPECTS // 2 + stack.lengths[:, None] // 10)


def _climb(
    stack: Stack, tails: TailParameters, outlying: Array, state: Ordinary, rough: bool
) -> tuple[Array, Array]:
    """Flip the best row, or else the best pair, while that gains. Changes its arguments."""
    (change, odds), doubt = Flips.of(stack, tails, outlying), np.zeros(outlying.shape)
    precision, solved, distance, height = state

    def flip(who: Array, row: Array) -> None:
        column, factor = (
            precision[who, row],
            growth(change[who, row], precision[who, row, row], tails),
        )
        step, own = change[who, row] / factor, solved[who, row]
        precision[who] -= outer(column * step[:, None], column)
        solved[who] -= column * (step * own)[:, None]
        distance[who] -= step * own**2
        height[who] += odds[who, row] - np.log(factor) / 2
        outlying[who, row] ^= True
        change[who, row] *= -1
        odds[who, row] *= -1

    live = np.arange(len(distance))
    for _ in range(2 * outlying.shape[1] + 2):
        if not len(live):
            break
        now = Ordinary(*(part[live] for part in state))
        flips, n = Flips(change[live], odds[live]), stack.lengths[live]
        diagonal = np.diagonal(now.precision, axis1=1, axis2=2)
        single, moved = _gains(tails, n, flips, diagonal, now.solved, now.distance)
        going = single.max(axis=1) > _GAIN
        doubt[live] = 1e-9 * special.expit(single)
        flip(live[going], single[going].argmax(axis=1))
        rest = np.flatnonzero(~going)
        if len(rest) and not rough:
            who, now = live[rest], Ordinary(*(part[rest] for part in now))
            flips, single = Flips(*(part[rest] for part in flips)), single[rest]
            first, both = _pairs(tails, n[rest], flips, now, single, moved[rest], outlying[who])
            doubt[who] += _entanglement(first, single, both)
            at, second = np.divmod(both.reshape(len(who), -1).argmax(axis=1), both.shape[2])
            going[rest] = pays = both.max(axis=(1, 2)) > _GAIN
            flip(who[pays], first[pays, at[pays]])
            flip(who[pays], second[pays])
        live = live[going]
    return height + tails.value(distance, stack.lengths), doubt


def _gains(
    tails: TailParameters, n: Array, flips: Flips, diagonal: Array, solved: Array, distance: Array
) -> tuple[Array, Array]:
    """Return each flip's gain in log prior times likelihood, and the distance after it."""
    factor = growth(flips.change, diagonal, tails)
    moved = distance[..., None] - flips.change / factor * solved**2
    values = tails.value(np.concatenate([moved, distance[..., None]], axis=-1), n)
    return flips.odds - np.log(factor) / 2 + values[..., :-1] - values[..., -1:], moved


def _pairs(
    tails: TailParameters,
    n: Array,
    flips: Flips,
    now: Ordinary,
    single: Array,
    moved: Array,
    inside: Array,
) -> tuple[Array, Array]:
    """Return the chief suspects, and the gain of flipping each along with each other row."""
    each, width = np.arange(len(n))[:, None], single.shape[1]
    first = np.lexsort([-single, ~inside], axis=1)[:, : _SUSPECTS + width // 10]
    columns, diagonal = now.precision[each, first], np.diagonal(now.precision, axis1=1, axis2=2)
    step = (flips.change / growth(flips.change, diagonal, tails))[each, first, None]
    solved = now.solved[:, None] - step * now.solved[each, first, None] * columns
    after = diagonal[:, None] - step * columns**2, solved, moved[each, first]
    second, _ = _gains(tails, n, Flips(*(part[:, None] for part in flips)), *after)
    spare = np.arange(first.shape[1]) >= _SUSPECTS + n[:, None] // 10
    unused = (first[:, :, None] == np.arange(width)) | spare[:, :, None]
    return first, np.where(unused, -np.inf, single[each, first, None] + second)


def _entanglement(first: Array, single: Array, both: Array) -> Array:
    """Sum, for each row, how far its pairs' weights are from the products of their single ones."""
    each, alone = np.arange(len(first))[:, None], np.exp(single)
    apart = np.abs(np.exp(np.minimum(both, 1)) - alone[each, first, None] * alone[:, None])
    apart[np.isneginf(both)] = 0
    total = apart.sum(axis=1)
    total[each, first] = np.maximum(total[each, first], apart.sum(axis=2))
    return total
