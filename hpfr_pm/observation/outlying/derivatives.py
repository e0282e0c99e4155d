"""The derivatives of the sum over a subject's sets of outlying rows.

The symbols are those of `flips` and `branches`. The approximate log-likelihood is a function of the
terms of the branches, T_b, and of their single flips, T_bj = T_b ρ_bj. By the chain rule, its
derivative is the sum of those terms' own log derivatives, with the *masses*

    m_bj = w_b p_bj    for a flip,        m_b = w_b (1 − Σ_j p_bj)    for the branch itself.

The masses add up to 1, though m_b may be negative. A flip whose ρ is capped has no mass.

Each term is an ordinary subject's likelihood. If r̄ = −2 ∂g/∂d is its mean of r, then

    ∂ log T / ∂e = −r̄ α,        ∂ log T / ∂Σ = (r̄ αα′ − P) / 2.

There are n flips in each branch, and it would be slow to form a matrix for each. But with
u_j = s_j α_j, a flip has α = α_b − u_j P_b[:, j], and its P is P_b less s_j times that column's
outer product. So every sum of matrices that is needed here has the form

    Q(a, x, y) = Σ_b [a_b α_b α_b′ − P_b x_b α_b′ − α_b x_b′ P_b + P_b diag(y_b) P_b],

for a number a_b and vectors x_b and y_b in each branch. `_Differentiation._q` works that out.
"""

import numpy as np

from hpfr_pm.observation.outlying.branches import Branches
from hpfr_pm.observation.stack import ResidualInformation, StackDerivatives
from hpfr_pm.symbolic import Array


def derivatives(branches: Branches, order: int) -> StackDerivatives:
    """Differentiate a group's log-likelihoods. From order 2 the residual's information is added.

    The columns of `observation` are the share and the inflation.
    """
    return _Differentiation(branches).result(order)


class _Differentiation:
    """What the derivatives share.

    `mass` and `mean_r` have a column for each row's flip, and a last one for the branch itself.
    """

    def __init__(self, branches: Branches) -> None:
        self.branches = branches
        self.w = branches.weight[:, :, None]
        self.p = np.where(branches.capped, 0, branches.p)
        self.u = branches.s * branches.alpha
        self.mean_r = branches.terms.weight
        within_branch = np.dstack([self.p, 1 - self.p.sum(axis=2)])
        self.mass = self.w * within_branch
        self.mass_r = self.mass * self.mean_r
        # Each branch's mean of r̄α, over itself and its flips.
        r = within_branch * self.mean_r
        self.r_alpha = r.sum(axis=2)[:, :, None] * branches.alpha
        self.r_alpha -= branches.precision_times(r[:, :, :-1] * self.u)

    def result(self, order: int) -> StackDerivatives:
        branches = self.branches
        stack = branches.stack
        tails = branches.tails
        x = self.mass_r[:, :, :-1] * self.u
        y = x * self.u + self.mass[:, :, :-1] * branches.s
        q, h, M = self._q(self.mass_r.sum(axis=2), x, y)
        in_sigma = (q - branches.summed_precision(branches.weight)) / 2
        in_excess = self._in_excess(in_sigma, h, M)

        # The number of outlying rows is binomial, so the share has that law's score.
        expected_count = branches.outlier_probability(self.p).sum(axis=1)
        surplus = expected_count - tails.share * stack.lengths
        in_share = surplus / (tails.share * (1 - tails.share))
        in_inflation = np.vecdot(in_excess, stack.noise)
        return StackDerivatives(
            sigma=in_sigma,
            noise=in_excess * (tails.inflation - 1),
            residual=-np.sum(self.w * self.r_alpha, axis=1),
            shape=np.sum(self.mass * branches.terms.gradient[1:], axis=(2, 3)).T,
            observation=np.column_stack([in_share, in_inflation]),
            weight=self.mass_r.sum(axis=(1, 2)),
            information=self._information() if order == 2 else None,
        )

    def _q(self, a: Array, x: Array, y: Array) -> tuple[Array, Array, Array]:
        """Return Q(a, x, y), with the vectors h_b and the matrices M_b that it is made from.

        Let h_b = a_b α_b / 2 − P_b x_b. The first three parts of Q are then h_b α_b′ and its
        transpose. For the last, put in P_b = P − V′K_bV, and let M_b = V diag(y_b) V′:

            P_b diag(y_b) P_b = P diag(y_b) P + V′K_b M_b K_bV − (V′K_bV diag(y_b) P + transpose).

        Each of those parts is summed over the branches before it is made into an n × n matrix.
        """
        branches = self.branches
        P, V, K = branches.P, branches.V, branches.K
        n_subjects, k, _ = V.shape
        h = a[:, :, None] / 2 * branches.alpha - branches.precision_times(x)
        M = (y @ branches.flat_VV.mT).reshape(K.shape)
        KMK = K.reshape(n_subjects, -1, k).mT @ (M @ K).reshape(n_subjects, -1, k)
        Ky = (branches.flat_K.mT @ y).reshape(n_subjects, k, k, -1)
        KVy = np.sum(Ky * V[:, None], axis=2)
        half = h.mT @ branches.alpha + V.mT @ (KMK @ V / 2 - KVy @ P)
        return half + half.mT + (P * y.sum(axis=1)[:, None]) @ P, h, M

    def _in_excess(self, in_sigma: Array, h: Array, M: Array) -> Array:
        """Differentiate in each row's excess variance, which only the sets that hold the row have.

        That is the diagonal of the derivative in Σ, summed over those sets alone. It is first
        summed over the sets in which the row is flipped.
        """
        branches = self.branches
        n_subjects, k, _ = branches.V.shape
        # After its own flip, a row has α_j / γ_j and P_jj / γ_j.
        squares = self.mass_r[:, :, :-1] * branches.alpha**2 / branches.gamma
        own_flip = (squares - self.mass[:, :, :-1] * branches.diagonal) / branches.gamma
        flipped = own_flip.sum(axis=1) / 2

        # An enumerated row is flipped throughout some branches, so it takes their parts of Q.
        KC = (branches.K.reshape(n_subjects, -1, k) @ branches.C).reshape(M.shape)
        v = np.eye(k) - KC
        by_branch = np.einsum("sbij,sbij->sbj", v, M @ v)
        by_branch += branches.at_enumerated(2 * h * branches.alpha - self.w * branches.diagonal)
        flipped[branches.enumerated] = np.sum(by_branch * branches.bits, axis=1) / 2

        everywhere = np.diagonal(in_sigma, axis1=1, axis2=2)
        return (
            np.where(branches.group.outlying, everywhere - flipped, flipped) * branches.stack.real
        )

    def _information(self) -> ResidualInformation:
        """Return the information in e, by Louis's formula: E[rP] less the covariance of rα.

        That covariance has three parts. They come from r within a set, from the independent flips
        within a branch, and from the differences between branches.
        """
        branches = self.branches
        u = self.u
        zeros = np.zeros(u.shape)
        flips_part, *_ = self._q(zeros[:, :, 0], zeros, -self.mass_r[:, :, :-1] * branches.s)
        complete = branches.summed_precision(self.mass_r.sum(axis=2)) + flips_part

        mass_variance_r = self.mass * 4 * branches.terms.hessian[0, 0]
        flip_variance = self.w * self.p * (1 - self.p)
        # A flip changes r̄α by (r̄ after − r̄ before) α_b − (r̄ after) u_j P_b[:, j].
        r_after = self.mean_r[:, :, :-1]
        r_change = r_after - self.mean_r[:, :, -1:]
        within, *_ = self._q(
            mass_variance_r.sum(axis=2) + np.sum(flip_variance * r_change**2, axis=2),
            (mass_variance_r[:, :, :-1] + flip_variance * r_change * r_after) * u,
            (mass_variance_r[:, :, :-1] + flip_variance * r_after**2) * u**2,
        )
        centred = self.r_alpha - np.sum(self.w * self.r_alpha, axis=1, keepdims=True)
        between = (self.w * centred).mT @ centred
        return ResidualInformation(observed=complete - within - between, complete=complete)
