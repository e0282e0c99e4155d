"""The sum over a subject's sets of outlying rows.

From the likeliest set, every combination of the most doubtful rows is a *branch*. Within a branch
the other rows are taken to flip independently. The result is a function of ordinary subjects'
likelihoods, so its derivatives are weighted sums of theirs.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import special

from hpfr_pm.observation.outlying import suspects
from hpfr_pm.observation.outlying.suspects import Flips, Ordinary, growth
from hpfr_pm.observation.stack import (
    NEGLIGIBLE,
    Components,
    Effort,
    Slopes,
    Stack,
    TailParameters,
    normalise,
    outer,
)
from hpfr_pm.symbolic import Array

#: Rows are enumerated from this much doubt, at each effort. Their number is rounded up to one of
#: these sizes; past four, branches times rows stay within the limit.
_DOUBT, _SIZES, _MOST_FLIPS = (np.inf, 2e-2, 2e-3), (1, 2, 4, 6, 8), 8192
#: Below the first length branches are cheap, so less doubt counts. Up to the second, all do.
_CHEAP, _SHORT = 20, 5
#: In a branch that leaves a wild row unexplained, each neighbour's flip would explain it anew.
#: This cap on a flip's log odds keeps those gains from multiplying.
_MOST_ODDS = 3.0
#: The sets that are listed to stand for a subject, at each effort. As many again are drawn.
_SETS = (8, 128, 256)
#: Drawing gives up after this many times as many, where nearly all are listed already.
_CUBES = 8
#: Matrix entries of the subjects that are expanded together.
_AT_ONCE = 100_000


class Sets(NamedTuple):
    """The choices for some subjects of a stack."""

    members: Array
    outlying: Array  # the likeliest set
    doubtful: Array  # (members, enumerated): places among the rows


def adapt(stack: Stack, tails: TailParameters, effort: Effort) -> list[Sets]:
    """Choose each subject's likeliest set, and the rows to enumerate."""
    outlying, doubt = suspects.find(stack, tails, effort is Effort.ROUGH)
    order, n = np.argsort(-doubt, axis=1, kind="stable"), stack.lengths
    least = _DOUBT[effort] * np.minimum(n[:, None] / _CHEAP, 1) ** 2
    wanted, sizes = np.sum(doubt > least, axis=1), np.full(len(n), _SIZES[0])
    for size in _SIZES[1:]:
        sizes[(sizes < wanted) & ((size <= 4) | (n * 2**size <= _MOST_FLIPS))] = size
    if effort is not Effort.ROUGH:
        sizes[n <= _SHORT] = _SHORT
    result = []
    for size in np.unique(sizes).tolist():
        members = np.flatnonzero(sizes == size)
        step = max(1, _AT_ONCE // (max(2**size, 16) * (order.shape[1] + size)))
        for at in np.split(members, range(step, len(members), step)):
            result.append(Sets(at, outlying[at], order[at, :size]))
    return result


class Branches:
    """Some subjects' branches and flips. Arrays are (subjects, branches, rows), or less.

    With V the enumerated rows of the likeliest set's precision P, a branch has P − V′KV.
    """

    def __init__(self, stack: Stack, tails: TailParameters, sets: Sets) -> None:
        self.stack, self.tails, self.sets = stack.take(sets.members), tails, sets
        stack, doubtful = self.stack, sets.doubtful
        self.each, (count, size) = np.arange(len(doubtful))[:, None], doubtful.shape
        self.base = base = Ordinary.of(stack, tails, sets.outlying)
        flips = Flips.of(stack, tails, sets.outlying)
        self.rows = base.precision[self.each, doubtful]
        self.corner = np.take_along_axis(self.rows, doubtful[:, None], 2)
        self.bits = np.arange(2**size)[:, None] >> np.arange(size) & 1
        self.updates, distance, height = self._enumerate(flips)
        self.products = (self.rows[:, :, None] * self.rows[:, None]).reshape(count, size**2, -1)
        self.flat = self.updates.reshape(count, -1, size**2)
        self.diagonal = np.diagonal(base.precision, axis1=1, axis2=2)[:, None]
        self.diagonal = self.diagonal - self.flat @ self.products
        self.solved = base.solved[:, None] - self._updated(
            base.solved[self.each, doubtful][:, None]
        )
        flips.change[self.each, doubtful], flips.odds[self.each, doubtful] = 0, -np.inf
        self.growth = growth(flips.change[:, None], self.diagonal, tails)
        self.step = flips.change[:, None] / self.growth
        # Along the last axis, each flip and then the branch itself.
        moved = distance[:, :, None] - self.step * self.solved**2
        self.terms = tails.terms(np.dstack([moved, distance]), stack.lengths)
        own = self.terms.value[:, :, -1:]
        odds = flips.odds[:, None] - np.log(self.growth) / 2 + self.terms.value[:, :, :-1] - own
        self.capped, self.odds = odds > _MOST_ODDS, np.minimum(odds, _MOST_ODDS)
        ratio = np.exp(self.odds)
        self.flipped, self.spared = ratio / (1 + ratio), -np.log1p(ratio).sum(axis=2)
        self.loglik, self.weight = normalise(height + own[:, :, 0] - self.spared)

    def _enumerate(self, flips: Flips) -> tuple[Array, Array, Array]:
        """Return each branch's K, d and height, doubling their number with each row."""
        base, at = self.base, (self.each, self.sets.doubtful)
        change, odds, solved = flips.change[at], flips.odds[at], base.solved[at]
        count, size = change.shape
        updates = np.zeros((count, 2**size, size, size))
        distance, height = np.empty((2, count, 2**size))
        distance[:, 0], height[:, 0] = base.distance, base.height
        for row in range(size):
            old, new = slice(2**row), slice(2**row, 2 ** (row + 1))
            column = self.corner[:, :, row, None]
            turn = (updates[:, old].reshape(count, -1, size) @ column).reshape(count, -1, size)
            turn = np.eye(size)[row] - turn
            factor = growth(change[:, row, None], (turn @ column)[:, :, 0], self.tails)
            step = change[:, row, None] / factor
            updates[:, new] = updates[:, old] + outer(turn * step[:, :, None], turn)
            distance[:, new] = distance[:, old] - step * (turn @ solved[:, :, None])[:, :, 0] ** 2
            height[:, new] = height[:, old] + odds[:, row, None] - np.log(factor) / 2
        return updates, distance, height

    def _updated(self, vectors: Array) -> Array:
        """Return V′K times vectors over the enumerated rows."""
        return np.einsum("sbij,sbj->sbi", self.updates, vectors) @ self.rows

    def _times(self, vectors: Array) -> Array:
        """Multiply a vector for each branch by that branch's precision."""
        return vectors @ self.base.precision - self._updated(vectors @ self.rows.mT)

    def _precision(self, weights: Array) -> Array:
        """Return a weighted sum of the branches' precisions."""
        update = (weights[:, None] @ self.flat).reshape(self.corner.shape)
        total = weights.sum(axis=1)[:, None, None] * self.base.precision
        return total - self.rows.mT @ update @ self.rows

    def _squares(self, alone: Array, cross: Array, inner: Array) -> tuple[Array, Array]:
        """Sum `alone` αα′ − P `cross` α′ − its transpose + P diag(`inner`) P over the branches.

        Also return each branch's own diagonal entries at the enumerated rows.
        """
        precision, rows, (count, size) = self.base.precision, self.rows, self.sets.doubtful.shape
        lean = alone[:, :, None] / 2 * self.solved - self._times(cross)
        middle = (inner @ self.products.mT).reshape(self.updates.shape)
        right = middle @ self.updates
        twice = self.updates.reshape(count, -1, size).mT @ right.reshape(count, -1, size)
        once = ((self.flat.mT @ inner).reshape(count, size, size, -1) * rows[:, None]).sum(axis=2)
        half = lean.mT @ self.solved + rows.mT @ (twice @ rows / 2 - once @ precision)
        total = half + half.mT + (precision * inner.sum(axis=1)[:, None]) @ precision
        turn = (self.updates.reshape(count, -1, size) @ self.corner).reshape(middle.shape)
        turn = np.eye(size) - turn
        own = np.einsum("sbij,sbij->sbj", turn, middle @ turn)
        return total, own + self._enumerated(2 * lean * self.solved)

    def _enumerated(self, values: Array) -> Array:
        return np.take_along_axis(values, self.sets.doubtful[:, None], 2)

    def probability(self, flipped: Array) -> Array:
        """Return each row's chance of being outlying, from its chance of a flip in each branch."""
        chance = (self.weight[:, None] @ flipped)[:, 0]
        chance[self.each, self.sets.doubtful] = self.weight @ self.bits
        return np.clip(np.where(self.sets.outlying, 1 - chance, chance), 0, 1)

    def slopes(self, curved: bool) -> Slopes:
        """Differentiate. A flip counts with its chance, and its branch with what they all leave."""
        stack, tails, weight = self.stack, self.tails, self.weight[:, :, None]
        chance = np.where(self.capped, 0, self.flipped)
        shares = np.dstack([chance, 1 - chance.sum(axis=2)])
        mass, scale, pull = weight * shares, self.terms.weight, self.step * self.solved
        weighted = mass * scale
        flips, cross = mass[:, :, :-1], weighted[:, :, :-1] * pull
        sigma, own = self._squares(weighted.sum(axis=2), cross, cross * pull + flips * self.step)
        sigma = (sigma - self._precision(self.weight)) / 2
        # In the excess variance, a row counts only in the sets that hold it.
        squares = weighted[:, :, :-1] * self.solved**2 / self.growth - flips * self.diagonal
        flipped = np.sum(squares / self.growth, axis=1) / 2
        own = (own - weight * self._enumerated(self.diagonal)) * self.bits
        flipped[self.each, self.sets.doubtful] = own.sum(axis=1) / 2
        whole = np.diagonal(sigma, axis1=1, axis2=2)
        excess = np.where(self.sets.outlying, whole - flipped, flipped) * stack.real
        surplus = self.probability(chance).sum(axis=1) - tails.share * stack.lengths
        outlying = surplus / (tails.share * (1 - tails.share)), np.vecdot(excess, stack.noise)
        scaled = shares * scale
        # Each branch's E[r Σ⁻¹e].
        pulls = scaled.sum(axis=2)[:, :, None] * self.solved - self._times(scaled[:, :, :-1] * pull)
        return Slopes(
            sigma,
            excess * (tails.inflation - 1),
            -np.sum(weight * pulls, axis=1),
            np.sum(mass * self.terms.gradient[1:], axis=(2, 3)).T,
            np.column_stack(outlying),
            weighted.sum(axis=(1, 2)),
            self._curvature(chance, mass, pulls) if curved else None,
        )

    def _curvature(self, chance: Array, mass: Array, pulls: Array) -> tuple[Array, Array]:
        """Return E[r Σ⁻¹] less the covariance of r Σ⁻¹e, and the first of these alone."""
        scale, weight, pull = self.terms.weight, self.weight[:, :, None], self.step * self.solved
        weighted, nothing = mass * scale, np.zeros(pull.shape)
        known = self._squares(nothing[:, :, 0], nothing, -weighted[:, :, :-1] * self.step)[0]
        known += self._precision(weighted.sum(axis=2))
        within, between = 4 * mass * self.terms.hessian[0, 0], weight * chance * (1 - chance)
        rise, after = scale[:, :, :-1] - scale[:, :, -1:], scale[:, :, :-1]
        spread = self._squares(
            within.sum(axis=2) + np.sum(between * rise**2, axis=2),
            (within[:, :, :-1] + between * rise * after) * pull,
            (within[:, :, :-1] + between * after**2) * pull**2,
        )[0]
        apart = pulls - np.sum(weight * pulls, axis=1, keepdims=True)
        return known - spread - (weight * apart).mT @ apart, known

    def sample(self, size: int, uniforms: Array) -> tuple[Array, Array]:
        """Return sets, (subjects, 2 × size, rows), and the log of how often each is expected.

        Half are the likeliest with at most one flip. The others are drawn, and stand for the rest.
        """
        (count, _, width), each = self.odds.shape, self.each
        with np.errstate(divide="ignore"):
            bare = np.log(self.weight) + self.spared
        listed = (bare[:, :, None] + np.dstack([self.odds, 0 * self.spared])).reshape(count, -1)
        listed = np.pad(
            listed, ((0, 0), (0, max(size - listed.shape[1], 0))), constant_values=-np.inf
        )
        top = np.argsort(-listed, axis=1, kind="stable")[:, :size]
        branch, row = np.divmod(top % (bare.shape[1] * (width + 1)), width + 1)
        drawn = np.sum(np.cumsum(self.weight, axis=1)[:, None, :-1] < uniforms[0, :, None], axis=2)
        flips = self.flipped[each, drawn] > uniforms[1 : width + 1].T
        name = drawn * (width + 1) + np.where(flips.any(axis=2), flips.argmax(axis=2), width)
        known = np.zeros(listed.shape, bool)
        known[each, top] = True
        again = (flips.sum(axis=2) <= 1) & known[each, name]
        # Draws go on until enough are new, so each stands for less where little is left unlisted.
        first = np.argsort(again, axis=1, kind="stable")[:, :size]
        drawn, flips, again = drawn[each, first], flips[each, first], again[each, first]
        often = np.log(np.where(again[:, -1:], uniforms.shape[1], first[:, -1:] + 1))
        often = often + bare[each, drawn] + np.where(flips, self.odds[each, drawn], 0).sum(axis=2)
        flips = np.concatenate([row[:, :, None] == np.arange(width), flips], axis=1)
        bits = self.bits[np.hstack([branch, drawn])].astype(bool)
        np.put_along_axis(flips, self.sets.doubtful[:, None], bits, 2)
        unused = np.hstack([listed[each, top] < np.log(NEGLIGIBLE), again])
        often = np.where(unused, np.inf, np.hstack([np.zeros(top.shape), often]))
        return (flips ^ self.sets.outlying[:, None]) & ~unused[:, :, None], often


def _joined(choices: list[Sets], parts: list[Array]) -> Array:
    """Put the groups' results back in the stack's order."""
    return np.concatenate(parts)[np.argsort(np.concatenate([sets.members for sets in choices]))]


def evaluate(
    stack: Stack, tails: TailParameters, choices: list[Sets], order: int
) -> tuple[Array, Slopes | None]:
    """Return the log-likelihoods, with derivatives up to `order`."""
    logliks, slopes = [], []
    for sets in choices:
        branches = Branches(stack, tails, sets)
        logliks.append(branches.loglik)
        slopes += [branches.slopes(order == 2)] if order else []
    if not order:
        return _joined(choices, logliks), None
    *first, second = zip(*slopes, strict=True)
    curvature = None
    if order == 2:
        curvature = tuple(_joined(choices, list(part)) for part in zip(*second, strict=True))
    joined = [_joined(choices, list(part)) for part in first]
    return _joined(choices, logliks), Slopes._make([*joined, curvature])


def probabilities(stack: Stack, tails: TailParameters) -> Array:
    """Return each row's chance of being outlying, given all its subject's rows."""
    choices = adapt(stack, tails, Effort.FULL)
    groups = (Branches(stack, tails, sets) for sets in choices)
    return _joined(choices, [group.probability(group.flipped) for group in groups])


@lru_cache(maxsize=16)
def _strata(rows: int, size: int) -> Array:
    """Return Latin hypercubes end to end, whose first rows are the same however many there are."""
    ranks = np.argsort(np.random.default_rng(0).random((rows, _CUBES, size)), axis=2)
    offsets = (0.5 + np.arange(_CUBES) * 3 / _CUBES + 0.5 / _CUBES) % 1
    return (ranks + offsets[:, None]).reshape(rows, -1) / size


def components(stack: Stack, tails: TailParameters, effort: Effort, seed: int | None) -> Components:
    """Return likely sets, each weighted by its exact likelihood."""
    uniforms = _strata(stack.residual.shape[1] + 1, size := _SETS[effort])
    if seed is not None:
        uniforms = (uniforms + np.random.default_rng(seed).random((len(uniforms), 1))) % 1
    choices = adapt(stack, tails, max(effort, Effort.FAIR))
    sampled = [Branches(stack, tails, sets).sample(size, uniforms) for sets in choices]
    outlying, often = (_joined(choices, list(part)) for part in zip(*sampled, strict=True))
    # Most subjects need few of their sets, so those go first and the rest are cut off.
    needed = np.argsort(np.isinf(often), axis=1, kind="stable")[
        :, : np.isfinite(often).sum(1).max()
    ]
    outlying, often = (
        np.take_along_axis(outlying, needed[..., None], 1),
        np.take_along_axis(often, needed, 1),
    )
    counts, each = outlying.sum(axis=2), np.arange(len(often))[:, None, None]
    places = np.argsort(~outlying, axis=2, kind="stable")[:, :, : counts.max()]
    used = np.arange(places.shape[2]) < counts[:, :, None]
    # The shift has the prior N(0, excess), and the ordinary subject's likelihood in y − shift.
    roots, _ = stack.factorise(stack.sigma())
    precision = roots.mT @ roots
    excess = np.where(used, (tails.inflation - 1) * stack.noise[each, places], 1)
    square = precision[each[..., None], places[..., None], places[:, :, None]] * outer(used, used)
    lower = np.linalg.cholesky(square + np.eye(places.shape[2]) / excess[..., None])
    root = np.linalg.inv(lower).mT * used[..., None]
    solved = (precision @ stack.residual[:, :, None])[each, places, 0]
    mean = (root @ (root.mT @ solved[..., None]))[..., 0]
    shift = np.zeros(outlying.shape)
    np.put_along_axis(shift, places, mean, 2)
    distance = np.sum(((stack.residual[:, None] - shift) @ roots.mT) ** 2, axis=2)
    distance += np.sum(mean**2 / excess, axis=2)
    height = counts * special.logit(tails.share) + tails.value(distance, stack.lengths) - often
    height -= np.log(np.diagonal(lower, axis1=2, axis2=3) * np.sqrt(excess)).sum(axis=2)
    return Components(normalise(height)[1], distance, shift, places, root)


@dataclass(frozen=True)
class OutlyingSum:
    """The `Method` of outlying readings."""

    free_share: bool
    free_inflation: bool

    adapt = staticmethod(adapt)
    components = staticmethod(components)

    def evaluate(
        self, stack: Stack, tails: TailParameters, choices: list[Sets], order: int
    ) -> tuple[Array, Slopes | None]:
        """Return the log-likelihoods, with derivatives up to `order`."""
        logliks, slopes = evaluate(stack, tails, choices, order)
        if slopes is None:
            return logliks, None
        free = [self.free_share, self.free_inflation]
        return logliks, slopes._replace(outlying=slopes.outlying[:, free])
