"""The search for each subject's likeliest set of outlying rows.

The search is greedy. It flips the row that gains most, or else the best pair of rows, until nothing
gains. The symbols and the updates are those of `flips`.

It also measures each row's *dependence*: the share of the likelihood that would be missed if the
row were taken to flip independently of the others. `branches` enumerates the most dependent rows.
"""

import numpy as np
from scipy import special

from hpfr_pm.observation.outlying.flips import Flips, SetTerm, determinant_ratio
from hpfr_pm.observation.stack import Stack, TailParameters, outer
from hpfr_pm.symbolic import Array

#: One row of a pair must be among this many of the subject's most suspect rows.
_SUSPECTS = 8
#: A long subject has one more suspect for each this many rows.
_ROWS_A_SUSPECT = 10
#: The further starts take as outlying the rows whose squared standard score is over this.
_EXTREME = 9.0
#: A flip must gain this much, so that rounding cannot make the search go round in a circle.
_LEAST_GAIN = 1e-6
#: Rows with no dependence are ranked by their chance of a flip, which counts for only this much.
_TIE_BREAK = 1e-9


def likeliest_sets(stack: Stack, tails: TailParameters, pairs: bool) -> tuple[Array, Array]:
    """Return the best set that is found for each subject, and each row's dependence.

    Without `pairs`, only single rows are flipped. That is quicker, and measures little dependence.
    """
    subjects = np.arange(len(stack.lengths))
    owner, outlying, term = _starts(stack, tails)
    search = _GreedySearch(stack.take(owner), tails, outlying, term)
    search.run(pairs)
    log_term = term.log_factor + tails.value(term.distance, search.n)

    order = np.lexsort([-log_term, owner])
    best = order[np.searchsorted(owner[order], subjects)]
    # Where another start ends at another set, the rows in which the two differ flip together.
    differs = outlying != outlying[best][owner]
    relative_term = np.exp(log_term - log_term[best][owner])
    dependence = search.dependence[best]
    np.add.at(dependence, owner, differs * relative_term[:, None])
    return outlying[best], np.where(stack.real, dependence, -1)


def _starts(stack: Stack, tails: TailParameters) -> tuple[Array, Array, SetTerm]:
    """Return the subject of each start, its set and its term.

    Every subject starts from the empty set. But wild rows can hide each other, as neighbours or by
    passing for a wild subject. So a subject also starts from the rows that are far from its other
    rows, and from those that are far from the mean, where there are two or more.
    """
    empty = np.zeros(stack.residual.shape, bool)
    term = SetTerm.of(stack, tails, empty)
    variance = np.diagonal(stack.process, axis1=1, axis2=2) + stack.noise
    from_other_rows = term.alpha**2 / (term.diagonal + ~stack.real)
    from_mean = stack.residual**2 / variance

    owners = [np.arange(len(empty))]
    sets = [empty]
    for squares in (from_other_rows, from_mean):
        extreme = _most_extreme(squares, stack.lengths)
        several = np.flatnonzero(extreme.sum(axis=1) > 1)
        owners.append(several)
        sets.append(extreme[several])
    owner = np.concatenate(owners)
    outlying = np.vstack(sets)
    if len(owner) > len(empty):
        further = slice(len(empty), None)
        others = SetTerm.of(stack.take(owner[further]), tails, outlying[further])
        term = SetTerm(*map(np.concatenate, zip(term, others, strict=True)))
    return owner, outlying, term


def _most_extreme(squares: Array, n: Array) -> Array:
    """Mark each subject's few largest squared scores, if they are extreme."""
    rank = np.argsort(np.argsort(-squares, axis=1), axis=1)
    return (squares > _EXTREME) & (rank < _SUSPECTS // 2 + n[:, None] // _ROWS_A_SUSPECT)


class _GreedySearch:
    """Searches that run side by side. They change `outlying` and `term` in place."""

    def __init__(self, stack: Stack, tails: TailParameters, outlying: Array, term: SetTerm) -> None:
        self.n = stack.lengths
        self.tails = tails
        self.outlying = outlying
        self.term = term
        self.flips = Flips.of(stack, tails, outlying)
        self.dependence = np.zeros(outlying.shape)

    def run(self, pairs: bool) -> None:
        """Flip the best row, or else the best pair, for as long as that gains."""
        term = self.term
        active = np.arange(len(self.n))
        # Each flip gains, so the search ends. The bound is for numbers that are not finite.
        for _ in range(2 * self.outlying.shape[1] + 2):
            if not len(active):
                break
            gain, distance_after = self._gains(
                active,
                self.flips.take(active),
                term.diagonal[active],
                term.alpha[active],
                term.distance[active],
            )
            self.dependence[active] = _TIE_BREAK * special.expit(gain)
            moved = gain.max(axis=1) > _LEAST_GAIN
            self._flip(active[moved], gain[moved].argmax(axis=1))
            if pairs and not moved.all():
                stuck = ~moved
                moved[stuck] = self._flip_pairs(active[stuck], gain[stuck], distance_after[stuck])
            active = active[moved]

    def _gains(
        self, searches: Array, flips: Flips, diagonal: Array, alpha: Array, distance: Array
    ) -> tuple[Array, Array]:
        """Return the gain of each row's flip, and d after it. The rows are on the last axis."""
        gamma = determinant_ratio(flips.c, diagonal, self.tails)
        before = distance[..., None]
        after = before - flips.c / gamma * alpha**2
        g = self.tails.value(np.concatenate([after, before], axis=-1), self.n[searches])
        return flips.log_prior_ratio - np.log(gamma) / 2 + g[..., :-1] - g[..., -1:], after

    def _flip(self, searches: Array, rows: Array) -> None:
        """Flip one row in each of some searches."""
        if not len(searches):
            return
        term = self.term
        at = searches, rows
        c = self.flips.c[at]
        column = term.precision[at]
        alpha = term.alpha[at]
        gamma = determinant_ratio(c, term.diagonal[at], self.tails)
        s = c / gamma
        term.precision[searches] -= outer(column * s[:, None], column)
        term.alpha[searches] -= column * (s * alpha)[:, None]
        term.distance[searches] -= s * alpha**2
        term.log_factor[searches] += self.flips.log_prior_ratio[at] - np.log(gamma) / 2
        self.outlying[at] ^= True
        self.flips.c[at] *= -1
        self.flips.log_prior_ratio[at] *= -1

    def _flip_pairs(self, searches: Array, gain: Array, distance_after: Array) -> Array:
        """Flip the best pair in each search where that gains, and mark those searches."""
        suspects, pair_gain = self._pair_gains(searches, gain, distance_after)
        self.dependence[searches] += _dependence(suspects, gain, pair_gain)
        best = pair_gain.reshape(len(searches), -1).argmax(axis=1)
        first, second = np.divmod(best, pair_gain.shape[2])
        gains = pair_gain.max(axis=(1, 2)) > _LEAST_GAIN
        self._flip(searches[gains], suspects[gains, first[gains]])
        self._flip(searches[gains], second[gains])
        return gains

    def _pair_gains(
        self, searches: Array, gain: Array, distance_after: Array
    ) -> tuple[Array, Array]:
        """Return the suspects, and the gain of flipping each with each row, (…, suspects, rows).

        The suspects are the rows in the set, and then those whose own flip loses least.
        """
        width = gain.shape[1]
        term = self.term.take(searches)
        flips = self.flips.take(searches)
        ranked = np.lexsort([-gain, ~self.outlying[searches]], axis=1)
        suspects = ranked[:, : _SUSPECTS + width // _ROWS_A_SUSPECT]
        at = np.arange(len(searches))[:, None], suspects

        # Flip each suspect, and then find the gain of every second flip.
        columns = term.precision[at]
        s = (flips.c / determinant_ratio(flips.c, term.diagonal, self.tails))[at][:, :, None]
        alpha = term.alpha[:, None] - s * term.alpha[at][:, :, None] * columns
        diagonal = term.diagonal[:, None] - s * columns**2
        second_flips = flips.take((slice(None), None))
        second, _ = self._gains(searches, second_flips, diagonal, alpha, distance_after[at])

        # A subject's number of suspects must not depend on its padding.
        allowed = _SUSPECTS + self.n[searches, None] // _ROWS_A_SUSPECT
        surplus = np.arange(suspects.shape[1]) >= allowed
        unused = (suspects[:, :, None] == np.arange(width)) | surplus[:, :, None]
        return suspects, np.where(unused, -np.inf, gain[at][:, :, None] + second)


def _dependence(suspects: Array, gain: Array, pair_gain: Array) -> Array:
    """Sum, over each row's pairs, how far the pair's term is from what independence would give."""
    at = np.arange(len(suspects))[:, None], suspects
    ratio = np.exp(gain)
    # A pair that gains is about to be flipped, so its size does not matter. The cap stops overflow.
    pair_ratio = np.exp(np.minimum(pair_gain, 1))
    error = np.abs(pair_ratio - ratio[at][:, :, None] * ratio[:, None])
    error[np.isneginf(pair_gain)] = 0
    total = error.sum(axis=1)
    total[at] = np.maximum(total[at], error.sum(axis=2))
    return total
