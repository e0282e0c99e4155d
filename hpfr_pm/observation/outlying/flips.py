"""One term of the sum over a subject's sets of outlying rows, and how one row changes it.

**A term.** Suppose that the rows in a set S are the outlying ones. Each then has an *excess*
variance, of (inflation − 1) times its noise variance, and the subject is an ordinary one whose Σ
has those excesses on its diagonal. Write P for that Σ's inverse, e for the residuals, α = Pe and
d = e′α. The set's prior chance times its likelihood is

    T(S) = share^|S| (1 − share)^(n − |S|) (2π)^(−n/2) |Σ|^(−1/2) exp g(d, n),

where g is the family's log term. The subject's likelihood is the sum of T(S) over all 2ⁿ sets.

**A flip.** To *flip* row j is to put it into S or to take it out. That adds c_j to one diagonal
entry of Σ, where c_j is plus or minus the row's excess. Let P_j be the column j of P, and

    γ_j = 1 + c_j P_jj,        s_j = c_j / γ_j.

By the matrix determinant lemma and the Sherman–Morrison formula, the flip makes these changes:

    |Σ| → γ_j |Σ|,    P → P − s_j P_j P_j′,    α → α − s_j α_j P_j,    d → d − s_j α_j².

So the *gain* of every row's flip, in log T, needs no new factorisation. It is

    ± logit(share) − (log γ_j) / 2 + g(d − s_j α_j², n) − g(d, n).
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from hpfr_pm.observation.stack import Stack, TailParameters
from hpfr_pm.symbolic import Array


class SetTerm(NamedTuple):
    """The term T(S), for one set S of each subject."""

    precision: Array  # P
    alpha: Array
    distance: Array
    log_factor: Array  # log T(S), less g

    @classmethod
    def of(cls, stack: Stack, tails: TailParameters, outlying: Array) -> "SetTerm":
        """Factorise Σ, with the excess variances of the rows that `outlying` marks."""
        inverse_root, logdet = stack.factorise(stack.sigma(outlying * tails.excess(stack.noise)))
        white = inverse_root @ stack.residual[:, :, None]
        log_prior = stack.lengths * np.log1p(-tails.share)
        log_prior += outlying.sum(axis=1) * special.logit(tails.share)
        return cls(
            precision=inverse_root.mT @ inverse_root,
            alpha=(inverse_root.mT @ white)[:, :, 0],
            distance=np.sum(white**2, axis=(1, 2)),
            log_factor=log_prior - (stack.lengths * np.log(2 * np.pi) + logdet) / 2,
        )

    @property
    def diagonal(self) -> Array:
        """Each row's P_jj."""
        return np.diagonal(self.precision, axis1=1, axis2=2)

    def take(self, subjects: Array) -> "SetTerm":
        """Keep some subjects."""
        return SetTerm(*(part[subjects] for part in self))


class Flips(NamedTuple):
    """What each row's flip adds to its variance, and to the log of the prior chance."""

    c: Array
    log_prior_ratio: Array

    @classmethod
    def of(cls, stack: Stack, tails: TailParameters, outlying: Array) -> "Flips":
        """Describe the flips away from a set. The padding cannot be flipped."""
        real = stack.real
        sign = np.where(outlying, -1.0, 1.0)
        log_prior_ratio = np.where(real, sign * special.logit(tails.share), -np.inf)
        return cls(sign * real * tails.excess(stack.noise), log_prior_ratio)

    def take(self, index: Array | tuple) -> "Flips":
        """Index both arrays alike."""
        return Flips(self.c[index], self.log_prior_ratio[index])


def determinant_ratio(c: Array, diagonal: Array, tails: TailParameters) -> Array:
    """Return γ. It is at least 1 / inflation, and is kept so against rounding."""
    return np.maximum(1 + c * diagonal, 1 / tails.inflation)
