"""The law of a subject's censored rows, given its exact rows.

Write o for the exact rows and c for the censored ones. The residual e is y − μ, in which a
censored row holds its limit. Given r, the true residuals are N(0, Σ / r), and so:

- The exact rows have the distance d = e_o′ α, where α = Σ_oo⁻¹ e_o.
- Given them, the censored rows are normal, with the mean Σ_co α and the covariance V / r, where
  V = Σ_cc − Σ_co Σ_oo⁻¹ Σ_oc.

The signs of right-censored rows are turned, so that every value lies below its limit. One matrix K
then gives both the limits less their conditional means, K′e, and V = K′ΣK. Let V = CC′ by Cholesky,
and C = diag(s) L, where L has a unit diagonal. The chance that all values lie below their limits is

    P(r) = Pr(Lz ≤ √r b),    where b = K′e / s and z is standard normal.
"""

import numpy as np

from hpfr_pm.observation.stack import Stack, outer
from hpfr_pm.symbolic import Array

#: A prime above the most rows of a subject, which keeps apart the two parts of a subject's key.
_KEY_BASE = 2003


class ConditionalLaw:
    """The exact rows of a stack, and the law of its censored rows given those, at r = 1.

    Every subject of the stack has the same number of censored rows. Each array has the subjects
    along its first axis, and "rows" below are all of a subject's rows.

    Attributes
    ----------
    n, distance : ndarray
        The number of exact rows, and their d.
    constant : ndarray
        The part of the exact rows' log density that is free of r: −(log|Σ_oo| + n log 2π) / 2.
    inverse_root, alpha : ndarray
        R with R′R = Σ_oo⁻¹, and α. Both have zeros at the other rows.
    places, sign : ndarray
        The places of the censored rows, and 1 where the value is below its limit or −1 above it.
    contrast, cholesky, sd, lower, limits : ndarray
        K, C, s, L and b.
    keys : ndarray
        A whole number that picks a subject's integration points. It depends on where its censored
        rows lie, and not on its label, its units or the parameters.
    """

    def __init__(self, stack: Stack) -> None:
        censored = stack.side != 0
        exact = stack.real & ~censored
        n_subjects, n_rows = censored.shape
        n_censored = int(censored[0].sum())
        sigma = stack.sigma()

        self.n = (stack.lengths - n_censored).astype(float)
        root, logdet = stack.factorise(np.where(outer(exact, exact), sigma, np.eye(n_rows)))
        self.inverse_root = root * exact[:, None]
        white = self.inverse_root @ stack.residual[:, :, None]
        self.alpha = (self.inverse_root.mT @ white)[:, :, 0]
        self.distance = np.sum(white**2, axis=(1, 2))
        self.constant = -(logdet + self.n * np.log(2 * np.pi)) / 2

        in_time_order = np.nonzero(censored)[1].reshape(n_subjects, n_censored)
        self.places = in_time_order[:, _halving_order(n_censored)]
        self.keys = np.sum((self.places + 1) ** 3, axis=1) * _KEY_BASE + stack.lengths
        self.sign = -np.take_along_axis(stack.side, self.places, axis=1)

        # Each column of `picker` picks one censored row, and turns its sign if need be.
        picker = (np.arange(n_rows)[:, None] == self.places[:, None]) * self.sign[:, None]
        across = sigma @ picker
        explained = self.inverse_root @ across
        self.contrast = picker - self.inverse_root.mT @ explained
        self.cholesky = np.linalg.cholesky(picker.mT @ across - explained.mT @ explained)
        self.sd = np.diagonal(self.cholesky, axis1=1, axis2=2)
        self.lower = self.cholesky / self.sd[:, :, None]
        self.limits = (stack.residual[:, None] @ self.contrast)[:, 0] / self.sd

    @property
    def precision(self) -> Array:
        """Σ_oo⁻¹, with zeros at the other rows."""
        return self.inverse_root.mT @ self.inverse_root

    def limits_at(self, root_r: Array) -> Array:
        """Return √r b, as (subjects, values of r, censored rows)."""
        return root_r[:, :, None] * self.limits[:, None]


def _halving_order(size: int) -> Array:
    """Order rows as first, middle, quarters and so on, by reversing their places' binary digits.

    The first rows to be drawn then settle most of the others, and they get Sobol's best dimensions.
    """
    return np.argsort([f"{place:016b}"[::-1] for place in range(size)]).astype(int)
