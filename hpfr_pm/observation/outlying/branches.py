"""The sum over a subject's 2ⁿ sets of outlying rows, from a few hundred of them.

**The symbols.** An outlying row has a larger noise variance, so to *flip* row j into or out of the
set adds some c_j to Σ_jj. For a set, P is Σ⁻¹, e the residuals, α = Pe, d = e′α, γ_j = 1 + c_j P_jj
and s_j = c_j / γ_j. Its *term* T is its prior chance times its likelihood, in which the family
enters as exp g(d). `flips` derives how one flip changes them all.

**The approximation.** Start from the subject's likeliest set. A few of its rows, k in all, are
*enumerated*: each of the 2ᵏ ways to flip them gives a set b, called a *branch*. Within a branch the
other rows are taken to flip independently. If flipping row j multiplies the branch's term T_b by
ρ_bj, then

    likelihood ≈ Σ_b T_b Π_j (1 + ρ_bj).

A branch's *weight* w_b is its share of that sum, and p_bj = ρ_bj / (1 + ρ_bj) is the chance that
row j is flipped in it. log ρ is called the flip's *gain*. The sum is exact if at most one row is
not enumerated, unless a gain meets its cap. That happens only in a branch that is far less likely
than the likeliest set.

The rows that are enumerated are those of the greatest *dependence*, which is the share of the
likelihood that would be missed by letting the row flip independently. A long subject may have fewer
enumerated than that asks for. `docs/methods/readings.md` measures the error that is left.

**The branches' precisions.** No branch is factorised. Let P be the precision of the likeliest set,
V its k enumerated rows, and C the k × k block in which those rows meet their own columns. Every
branch has the precision

    P_b = P − V′ K_b V

for some k × k matrix K_b, and the likeliest set has K = 0. To see this, flip the ith enumerated row
in the branch b. That row's column of P_b is V′v, where v is the column i of I − K_b C. So the
update P_b − s (V′v)(V′v)′ has the same form again, with K_b + s vv′. Each enumerated row thus
doubles the list of branches, at a cost that does not grow with n.
"""

from typing import NamedTuple

import numpy as np

from hpfr_pm.observation.outlying.flips import Flips, SetTerm, determinant_ratio
from hpfr_pm.observation.outlying.likeliest import likeliest_sets
from hpfr_pm.observation.stack import Effort, Stack, TailParameters, normalise, outer
from hpfr_pm.symbolic import Array

#: A row is enumerated if its dependence is over this, at rough, fair and full effort. It is about
#: the error in the log-likelihood that one row may cause.
_DEPENDENCE = (np.inf, 2e-2, 2e-3)
#: With fewer rows than this, branches are cheap, and that threshold is lowered.
_CHEAP_ROWS = 20
#: k is rounded up to one of these numbers, so that many subjects are worked on together.
_SIZES = (1, 2, 4, 6, 8)
#: Any subject may have this many rows enumerated.
_ALWAYS_AFFORDABLE = 4
#: It may have more only while its branches times its rows stay within this number.
_MOST_FLIPS = 8192
#: A subject with up to this many rows has them all enumerated, unless the effort is rough. A
#: shorter one makes up the number with padding, whose rows have no effect.
_SHORT = 5
#: In a branch that leaves a wild row unexplained, each neighbour's flip would explain it anew.
#: This cap on log ρ keeps those gains from multiplying.
_MOST_GAIN = 3.0
#: Subjects are worked on in groups whose arrays have about this many entries, to fit the cache.
_GROUP_ENTRIES = 100_000
#: However few its branches, a subject's matrices take as much room as this many branches do.
_LEAST_BRANCHES = 16


class Enumeration(NamedTuple):
    """What the sum holds fixed for a group of subjects, so that it is smooth in the parameters."""

    members: Array  # the subjects' places in their stack
    outlying: Array  # each one's likeliest set, (members, rows)
    enumerated: Array  # the places of its enumerated rows, (members, k)


def choose_rows(stack: Stack, tails: TailParameters, effort: Effort) -> list[Enumeration]:
    """Find each subject's likeliest set, and the rows to enumerate. Group the subjects by k."""
    n = stack.lengths
    rough = effort is Effort.ROUGH
    outlying, dependence = likeliest_sets(stack, tails, pairs=not rough)
    threshold = _DEPENDENCE[effort] * np.minimum(n / _CHEAP_ROWS, 1) ** 2
    wanted = np.sum(dependence > threshold[:, None], axis=1)
    sizes = np.full(len(n), _SIZES[0])
    for k in _SIZES[1:]:
        affordable = (k <= _ALWAYS_AFFORDABLE) | (n * 2**k <= _MOST_FLIPS)
        sizes[(sizes < wanted) & affordable] = k
    if not rough:
        sizes[n <= _SHORT] = _SHORT

    ranked = np.argsort(-dependence, axis=1, kind="stable")
    groups = []
    for k in np.unique(sizes).tolist():
        subjects = np.flatnonzero(sizes == k)
        entries = max(2**k, _LEAST_BRANCHES) * (ranked.shape[1] + k)
        step = max(1, _GROUP_ENTRIES // entries)
        for members in np.split(subjects, range(step, len(subjects), step)):
            groups.append(Enumeration(members, outlying[members], ranked[members, :k]))
    return groups


class Branches:
    """The branches of a group of subjects, and the flips within them.

    Unless it is said otherwise, an array is (subjects, branches, rows) or a leading part of that.

    Attributes
    ----------
    P, V, C, K : ndarray
        As in the module's docstring. A subject's P is (rows, rows), V is (k, rows), C is (k, k) and
        K is (branches, k, k). `flat_K` and `flat_VV` have their two axes of k joined in one.
    enumerated : tuple of ndarray
        The index that picks the enumerated rows from an array of (subjects, rows).
    bits : ndarray
        1 where a branch flips an enumerated row, (branches, k).
    diagonal, alpha, gamma, s : ndarray
        Each branch's P_jj, α_j, γ_j and s_j. An enumerated row has s = 0, as it flips no further.
    terms : Terms
        The family's g after each row's flip and then, in one more column, for the branch itself.
    log_rho, capped, p : ndarray
        log ρ, whether it has met its cap, and p.
    log_no_flip : ndarray
        The log of the chance that no row of a branch is flipped.
    weight, loglik : ndarray
        w, and each subject's log-likelihood.
    """

    def __init__(self, stack: Stack, tails: TailParameters, group: Enumeration) -> None:
        self.stack = stack.take(group.members)
        self.tails = tails
        self.group = group
        n_subjects, k = group.enumerated.shape
        self.enumerated = np.arange(n_subjects)[:, None], group.enumerated
        self.bits = (np.arange(2**k)[:, None] >> np.arange(k)) & 1

        likeliest = SetTerm.of(self.stack, tails, group.outlying)
        flips = Flips.of(self.stack, tails, group.outlying)
        self.P = likeliest.precision
        self.V = self.P[self.enumerated]
        self.C = self.at_enumerated(self.V)
        self.K, distance, log_factor = self._enumerate(likeliest, flips.take(self.enumerated))

        # With K and the products of V's rows laid flat, one product gives every diagonal of V′KV.
        self.flat_K = self.K.reshape(n_subjects, -1, k * k)
        self.flat_VV = (self.V[:, :, None] * self.V[:, None]).reshape(n_subjects, k * k, -1)
        self.diagonal = likeliest.diagonal[:, None] - self.flat_K @ self.flat_VV
        Ve = likeliest.alpha[self.enumerated][:, None]
        self.alpha = likeliest.alpha[:, None] - self._through_K(Ve)

        flips.c[self.enumerated] = 0
        flips.log_prior_ratio[self.enumerated] = -np.inf
        self.gamma = determinant_ratio(flips.c[:, None], self.diagonal, tails)
        self.s = flips.c[:, None] / self.gamma
        distance_after = distance[:, :, None] - self.s * self.alpha**2
        self.terms = tails.terms(np.dstack([distance_after, distance]), self.stack.lengths)
        g_after = self.terms.value[:, :, :-1]
        g = self.terms.value[:, :, -1]
        gain = flips.log_prior_ratio[:, None] - np.log(self.gamma) / 2 + g_after - g[:, :, None]

        self.capped = gain > _MOST_GAIN
        self.log_rho = np.minimum(gain, _MOST_GAIN)
        rho = np.exp(self.log_rho)
        self.p = rho / (1 + rho)
        self.log_no_flip = -np.log1p(rho).sum(axis=2)
        self.loglik, self.weight = normalise(log_factor + g - self.log_no_flip)

    def _enumerate(self, likeliest: SetTerm, flips: Flips) -> tuple[Array, Array, Array]:
        """Return each branch's K, d and log T − g. `flips` are those of the enumerated rows."""
        n_subjects, k = flips.c.shape
        Ve = likeliest.alpha[self.enumerated][:, :, None]
        K = np.zeros((n_subjects, 2**k, k, k))
        distance = np.empty((n_subjects, 2**k))
        log_factor = np.empty((n_subjects, 2**k))
        distance[:, 0] = likeliest.distance
        log_factor[:, 0] = likeliest.log_factor
        for i in range(k):
            # The new branches are the old ones, with the ith enumerated row flipped.
            old = slice(2**i)
            new = slice(2**i, 2 ** (i + 1))
            C_i = self.C[:, :, i, None]
            KC_i = (K[:, old].reshape(n_subjects, -1, k) @ C_i).reshape(n_subjects, -1, k)
            v = np.eye(k)[i] - KC_i
            c = flips.c[:, i, None]
            gamma = determinant_ratio(c, (v @ C_i)[:, :, 0], self.tails)
            s = c / gamma
            alpha_i = (v @ Ve)[:, :, 0]
            gain_without_g = flips.log_prior_ratio[:, i, None] - np.log(gamma) / 2
            K[:, new] = K[:, old] + outer(v * s[:, :, None], v)
            distance[:, new] = distance[:, old] - s * alpha_i**2
            log_factor[:, new] = log_factor[:, old] + gain_without_g
        return K, distance, log_factor

    def _through_K(self, vectors: Array) -> Array:
        """Return V′ K_b x, for vectors x over the enumerated rows."""
        return np.einsum("sbij,sbj->sbi", self.K, vectors) @ self.V

    def at_enumerated(self, values: Array) -> Array:
        """Keep the enumerated rows of an array of (subjects, anything, rows)."""
        return np.take_along_axis(values, self.group.enumerated[:, None], 2)

    def precision_times(self, vectors: Array) -> Array:
        """Return P_b x_b, for a vector x_b in each branch."""
        return vectors @ self.P - self._through_K(vectors @ self.V.mT)

    def summed_precision(self, weights: Array) -> Array:
        """Return the sum over the branches of a weight times P_b."""
        summed_K = (weights[:, None] @ self.flat_K).reshape(self.C.shape)
        return weights.sum(axis=1)[:, None, None] * self.P - self.V.mT @ summed_K @ self.V

    def outlier_probability(self, p: Array) -> Array:
        """Return each row's chance of being outlying, from its chance of a flip in each branch."""
        flipped = (self.weight[:, None] @ p)[:, 0]
        flipped[self.enumerated] = self.weight @ self.bits
        return np.clip(np.where(self.group.outlying, 1 - flipped, flipped), 0, 1)


def in_stack_order(groups: list[Enumeration], parts: list[Array]) -> Array:
    """Join the groups' results, which have their subjects on the first axis."""
    if len(groups) == 1:
        return parts[0]
    members = np.concatenate([group.members for group in groups])
    return np.concatenate(parts)[np.argsort(members)]
