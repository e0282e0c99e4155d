"""Kenward and Roger's (1997) errors and tests of the mean, for the normal family under REML.

The usual covariance of β, Φ = (A′Σ⁻¹A)⁻¹, takes Σ as known, and so runs small. Let W be the
covariance of Σ's parameters, and Σₖ the derivative of Σ in the k-th of them. With

    Pₖ = A′Σ⁻¹ Σₖ Σ⁻¹A   and   Qₖₗ = A′Σ⁻¹ Σₖ Σ⁻¹ Σₗ Σ⁻¹A,

the adjusted covariance is Φ + 2 Φ [Σₖₗ Wₖₗ (Qₖₗ − Pₖ Φ Pₗ)] Φ. This is the linear form. It leaves
out Σ's second derivatives, and so it is the same however Σ is parametrised. The code takes
parameters for which W is the identity, and then only the terms with k = l are left.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from hpfr_pm.errors import DataError, warn
from hpfr_pm.likelihood.blocks import patterns
from hpfr_pm.likelihood.dense import MOST_ROWS
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.mle.uncertainty.asymptotic import Uncertainty, invert, square_root
from hpfr_pm.mle.uncertainty.mean_law import JointTest, MeanLaw
from hpfr_pm.symbolic import Array

#: The step of Σ's central differences, in standard errors. It leaves about ten correct digits.
_STEP = 1e-5
#: The most entries of Σ's derivatives that are held at once.
_MOST_ENTRIES = 4_000_000


def refuse_kenward_roger(likelihood: Likelihood, method: str) -> None:
    """Refuse a fit for which the correction was not derived."""
    option = 'information="kenward-roger"'
    likelihood.space.observation.refuse(option, 'Use information="observed".')
    if not likelihood.space.family.is_normal:
        raise DataError(
            f'{option} is for the normal family. Fit with family="normal", or use '
            'information="robust", which serves every family.'
        )
    if method != "reml":
        raise DataError(f'{option} needs a fit by REML. Call model.fit(method="reml").')
    if len(likelihood.design.mean.differences) or likelihood.solver.anchors is not None:
        raise DataError(
            f"{option} does not allow for penalised curves, or for hp.Nystrom. Fit without "
            'them, or use information="robust".'
        )
    if likelihood.design.rows.counts.max() > MOST_ROWS:
        raise DataError(
            f"{option} needs each subject's whole covariance, so its limit is {MOST_ROWS:,} rows "
            'a subject. Use information="robust".'
        )


class KenwardRoger(MeanLaw):
    """The adjusted covariance of β, with its scaled F test."""

    uses_t = True

    def __init__(self, likelihood: Likelihood, uncertainty: Uncertainty) -> None:
        space = likelihood.space
        psi = uncertainty.estimate.working[space.psi]
        # One step along a row of `directions` is one standard error of a parameter with W = I.
        covariance = uncertainty.covariance[space.psi, space.psi]
        free = uncertainty.free[space.psi]
        sd = np.sqrt(np.diag(covariance))[free]
        directions = np.zeros((free.sum(), len(psi)))
        directions[:, free] = square_root(covariance[np.ix_(free, free)] / np.outer(sd, sd)) * sd
        information, self._p, sum_of_q = _sums(likelihood, psi, directions)
        self._phi = invert(information)
        self._to_coefficients = space.design.to_coefficients
        bias = sum_of_q - np.sum(self._p @ self._phi @ self._p, axis=0)
        adjusted = self._phi + 2 * self._phi @ bias @ self._phi
        self.root = self._to_coefficients @ square_root(adjusted)

    def freedom(self, rows: Array) -> Array:
        """Return each row's degrees of freedom. For one row they reduce to 2 / A₂: see `test`."""
        working = rows @ self._to_coefficients
        spread = working @ self._phi
        variance = np.vecdot(spread, working)
        slopes = np.array([np.vecdot(spread @ p, spread) for p in self._p]).reshape(-1, len(rows))
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.maximum(2 * variance**2 / np.sum(slopes**2, axis=0), 1)

    def test(self, rows: Array, estimates: Array, label: str) -> JointTest:
        """Scale Wald's statistic, so that its mean and variance are those of an F law.

        For q rows L, let Mₖ = (LΦL′)⁻¹ LΦPₖΦL′. Then A₁ = Σ tr(Mₖ)² and A₂ = Σ tr(Mₖ²). The other
        symbols are those of the paper's section 4.
        """
        q = len(rows)
        loading = rows @ self.root
        statistic = float(estimates @ np.linalg.solve(loading @ loading.T, estimates))
        if q == 1:
            return JointTest(statistic, statistic, float(self.freedom(rows)[0]))
        working = rows @ self._to_coefficients
        spread = working @ self._phi
        m = np.linalg.solve(spread @ working.T, spread @ self._p @ spread.T)
        a1 = np.sum(np.trace(m, axis1=1, axis2=2) ** 2)
        a2 = np.sum(m * m.mT)
        if a2 == 0:  # Σ is known, as far as these rows go
            return JointTest(statistic, statistic / q, np.inf)
        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = np.array([g, q - g, q + 2 - g]) / (3 * q + 2 * (1 - g))
        with np.errstate(divide="ignore", invalid="ignore"):
            mean = 1 / (1 - a2 / q)
            variance = 2 / q * (1 + c1 * b) / ((1 - c2 * b) ** 2 * (1 - c3 * b))
            rho = variance / (2 * mean**2)
            denominator = 4 + (q + 2) / (q * rho - 1)
            scale = denominator / (mean * (denominator - 2))
        if not (denominator > 0 and 0 < scale < np.inf):
            warn(
                f"Too few subjects for Kenward and Roger's test of {label!r}, so it is NaN: no F "
                "law has its statistic's mean and variance. Test one contrast at a time."
            )
            return JointTest(statistic, np.nan, np.nan)
        return JointTest(statistic, float(scale * statistic / q), float(denominator))


def _sums(likelihood: Likelihood, psi: Array, directions: Array) -> Sequence[Array]:
    """Add up A′Σ⁻¹A, each Pₖ, and the sum of Qₖₖ, over subjects. A is the whitened design."""
    design = likelihood.design
    solver = likelihood.solver
    rows = design.rows
    points = likelihood.space.points(rows)
    width = design.whitened_mean.shape[1]
    information = np.zeros((width, width))
    p = np.zeros((len(directions), width, width))
    sum_of_q = np.zeros((width, width))
    for group in patterns(rows, points):  # subjects who share their Σ
        length = rows.counts[group[0]]
        places = rows.starts[group, None] + np.arange(length)
        own = points[places[0]]
        (sigma,) = solver.matrix(psi[None], own)
        whitener = linalg.solve_triangular(np.linalg.cholesky(sigma), np.eye(length), lower=True)
        white = whitener @ design.whitened_mean[places]
        stacked = white.reshape(-1, width)
        information += stacked.T @ stacked
        squares = np.zeros((length, length))
        at_once = max(_MOST_ENTRIES // max(length**2, white.size), 1)
        for start in range(0, len(directions), at_once):
            chosen = slice(start, start + at_once)
            steps = _STEP * directions[chosen]
            above, below = np.split(solver.matrix(np.vstack([psi + steps, psi - steps]), own), 2)
            slopes = whitener @ ((above - below) / (2 * _STEP)) @ whitener.T
            p[chosen] += stacked.T @ (slopes[:, None] @ white).reshape(len(steps), -1, width)
            squares += np.sum(slopes @ slopes, axis=0)
        sum_of_q += stacked.T @ (squares @ white).reshape(-1, width)
    return information, p, sum_of_q
