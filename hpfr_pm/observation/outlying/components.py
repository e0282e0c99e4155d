"""A few hundred sets of outlying rows that stand for a subject, as in prediction.

Half of them are *listed*: the likeliest of the branches and their single flips. The other half are
drawn from the approximation in `branches`, and stand for all the sets that are not listed. Each set
is then weighted by its exact term T(S) over the number of times that it is expected to appear. This
is importance sampling, so it also corrects the approximation.

Given a set S and r, the excess noise u of the rows in S has the prior N(0, E / r), where E is the
diagonal matrix of their excess variances. And e − u is an ordinary subject, with the precision P of
the empty set. So u's posterior is normal, with the mean U (Pe)_S and the covariance U / r, where

    U⁻¹ = P_SS + E⁻¹.

At that mean the set's distance is (e − u)′P(e − u) + u′E⁻¹u, and its |Σ| is |E| |U⁻¹| / |P|.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from hpfr_pm.observation.outlying.branches import Branches, choose_rows, in_stack_order
from hpfr_pm.observation.stack import (
    NEGLIGIBLE,
    Components,
    Effort,
    Stack,
    TailParameters,
    normalise,
    outer,
)
from hpfr_pm.symbolic import Array

#: The number of sets that are listed, at each effort. As many again are drawn.
_SETS = (8, 128, 256)
#: Drawing gives up after this many rounds, where nearly all draws are listed already.
_ROUNDS = 8
#: Each round's points are offset within their strata by this many more eighths than the last's.
_OFFSET_STEP = 3


def components(stack: Stack, tails: TailParameters, effort: Effort, seed: int | None) -> Components:
    """Return likely sets, each weighted by its exact likelihood."""
    size = _SETS[effort]
    uniforms = _latin_hypercubes(stack.residual.shape[1] + 1, size)
    if seed is not None:
        uniforms = (uniforms + np.random.default_rng(seed).random((len(uniforms), 1))) % 1
    groups = choose_rows(stack, tails, max(effort, Effort.FAIR))
    sampled = [_sample(Branches(stack, tails, group), size, uniforms) for group in groups]
    outlying = in_stack_order(groups, [sets for sets, _ in sampled])
    log_expected = in_stack_order(groups, [counts for _, counts in sampled])

    # Most subjects use few of their sets, so those go first and the rest are cut off.
    unused = np.isinf(log_expected)
    kept = np.argsort(unused, axis=1, kind="stable")[:, : np.sum(~unused, axis=1).max()]
    at = np.arange(len(kept))[:, None], kept
    return _weighted(stack, tails, outlying[at], log_expected[at])


@lru_cache(maxsize=16)
def _latin_hypercubes(dimensions: int, size: int) -> Array:
    """Return a hypercube for each round, end to end. No dimension depends on how many there are."""
    ranks = np.argsort(np.random.default_rng(0).random((dimensions, _ROUNDS, size)), axis=2)
    offsets = (0.5 + (np.arange(_ROUNDS) * _OFFSET_STEP + 0.5) / _ROUNDS) % 1
    return (ranks + offsets[:, None]).reshape(dimensions, -1) / size


def _sample(branches: Branches, size: int, uniforms: Array) -> tuple[Array, Array]:
    """Return sets, (subjects, 2 × size, rows), and the log of how often each is expected to appear.

    That logarithm is 0 for a listed set, and infinite for a place that holds no set.
    """
    n_subjects, n_branches, width = branches.log_rho.shape
    each = np.arange(n_subjects)[:, None]
    with np.errstate(divide="ignore"):
        log_unflipped = np.log(branches.weight) + branches.log_no_flip

    # A set that can be listed is numbered by its branch and its one flip. Flip `width` is none.
    log_rho = np.pad(branches.log_rho, ((0, 0), (0, 0), (0, 1)))
    log_chance = (log_unflipped[:, :, None] + log_rho).reshape(n_subjects, -1)
    missing = max(size - log_chance.shape[1], 0)
    log_chance = np.pad(log_chance, ((0, 0), (0, missing)), constant_values=-np.inf)
    listed = np.argsort(-log_chance, axis=1, kind="stable")[:, :size]
    listed_branch, listed_row = np.divmod(listed % (n_branches * (width + 1)), width + 1)
    listed_flips = listed_row[:, :, None] == np.arange(width)
    is_listed = np.zeros(log_chance.shape, bool)
    is_listed[each, listed] = True

    # Draw a branch, and then each row's flip. Keep the first draws that are not listed.
    cumulative = np.cumsum(branches.weight, axis=1)[:, None, :-1]
    branch = np.sum(cumulative < uniforms[0, :, None], axis=2)
    flips = branches.p[each, branch] > uniforms[1 : width + 1].T
    number = branch * (width + 1) + np.where(flips.any(axis=2), flips.argmax(axis=2), width)
    repeats = (flips.sum(axis=2) <= 1) & is_listed[each, number]
    kept = np.argsort(repeats, axis=1, kind="stable")[:, :size]
    branch = branch[each, kept]
    flips = flips[each, kept]
    repeats = repeats[each, kept]
    n_draws = np.where(repeats[:, -1:], uniforms.shape[1], kept[:, -1:] + 1)
    log_expected = np.log(n_draws) + log_unflipped[each, branch]
    log_expected += np.where(flips, branches.log_rho[each, branch], 0).sum(axis=2)

    all_flips = np.concatenate([listed_flips, flips], axis=1)
    bits = branches.bits[np.hstack([listed_branch, branch])].astype(bool)
    np.put_along_axis(all_flips, branches.group.enumerated[:, None], bits, 2)
    unused = np.hstack([log_chance[each, listed] < np.log(NEGLIGIBLE), repeats])
    sets = (all_flips ^ branches.group.outlying[:, None]) & ~unused[:, :, None]
    return sets, np.where(unused, np.inf, np.hstack([np.zeros(listed.shape), log_expected]))


def _weighted(
    stack: Stack, tails: TailParameters, outlying: Array, log_expected: Array
) -> Components:
    """Work out each set's exact term, and the law of its rows' excess noise."""
    counts = outlying.sum(axis=2)
    each = np.arange(len(outlying))[:, None, None]
    # Every set is padded to the size of the largest. The padding has E = 1, and nothing of P.
    places = np.argsort(~outlying, axis=2, kind="stable")[:, :, : counts.max()]
    used = np.arange(places.shape[2]) < counts[:, :, None]
    excess = np.where(used, tails.excess(stack.noise[each, places]), 1)

    inverse_root, _ = stack.factorise(stack.sigma())
    precision = inverse_root.mT @ inverse_root
    block = precision[each[..., None], places[..., None], places[:, :, None]] * outer(used, used)
    cholesky = np.linalg.cholesky(block + np.eye(places.shape[2]) / excess[..., None])
    root = np.linalg.inv(cholesky).mT * used[..., None]  # times its transpose, this is U
    alpha = (precision @ stack.residual[:, :, None])[each, places, 0]
    mean = (root @ (root.mT @ alpha[..., None]))[..., 0]
    shift = np.zeros(outlying.shape)
    np.put_along_axis(shift, places, mean, 2)

    distance = np.sum(((stack.residual[:, None] - shift) @ inverse_root.mT) ** 2, axis=2)
    distance += np.sum(mean**2 / excess, axis=2)
    half_logdet = np.log(np.diagonal(cholesky, axis1=2, axis2=3) * np.sqrt(excess)).sum(axis=2)
    log_term = counts * special.logit(tails.share) + tails.value(distance, stack.lengths)
    _, weight = normalise(log_term - half_logdet - log_expected)
    return Components(weight, distance, shift, places, root)
