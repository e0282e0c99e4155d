"""The sinh-arcsinh law of Jones and Pewsey (2009), and a ridge regression of its four parameters.

A value x has this law when its *normal score* u is standard normal, where

    w = (x − μ) / (σ δ),    h = δ asinh(w) − ε,    u = sinh(h).

Here μ is the location and σ the scale. A skew ε > 0 lengthens the upper tail, and a tail weight
δ < 1 lengthens both. Dividing by δ keeps σ the scale of the law's middle, whatever its tails.
With μ = ε = 0 and σ = δ = 1, x is u itself. The log density is

    −u²/2 − ½ log 2π + log cosh(h) − ½ log(1 + w²) − log σ.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from hpfr_pm.symbolic import Array

#: The Fisher information of one value about μ, log σ, ε and log δ, at the standard normal law.
_NORMAL_INFORMATION = np.array(
    [
        [1.0, 0.0, 1.355, 0.0],
        [0.0, 2.0, 0.0, -0.923],
        [1.355, 0.0, 2.344, 0.0],
        [0.0, -0.923, 0.0, 0.653],
    ]
)
#: The search stops within this many standard errors of the maximum.
_TOLERANCE = 1e-5
#: h is held within this, so that the square of sinh(h) cannot overflow.
_LARGEST_H = 100.0
_LOG_ROOT_TWO_PI = np.log(2 * np.pi) / 2


class SinhArcsinh(NamedTuple):
    """One law for each row. All four parameters are 0 for the standard normal."""

    location: Array
    log_scale: Array
    skew: Array
    log_tail: Array

    def moved(self, shift: Array, factor: Array) -> "SinhArcsinh":
        """Return the law of shift + factor × x."""
        location = shift + factor * self.location
        return self._replace(location=location, log_scale=self.log_scale + np.log(factor))

    def _w_and_h(self, x: Array) -> tuple[Array, Array]:
        w = (x - self.location) * np.exp(-self.log_scale - self.log_tail)
        h = np.exp(self.log_tail) * np.arcsinh(w) - self.skew
        return w, h.clip(-_LARGEST_H, _LARGEST_H)

    def normal_score(self, x: Array) -> Array:
        """Return Φ⁻¹ of the distribution function."""
        return np.where(np.isinf(x), x, np.sinh(self._w_and_h(x)[1]))

    def quantile(self, score: Array) -> Array:
        """Invert `normal_score`."""
        w = np.sinh((np.arcsinh(score) + self.skew) * np.exp(-self.log_tail))
        return self.location + np.exp(self.log_scale + self.log_tail) * w

    def log_density(self, x: Array) -> Array:
        """Return the log density."""
        w, h = self._w_and_h(x)
        log_slope = np.log(np.cosh(h) / np.hypot(1, w)) - self.log_scale
        return log_slope - np.sinh(h) ** 2 / 2 - _LOG_ROOT_TWO_PI

    def log_likelihood(self, x: Array, side: Array) -> tuple[Array, Array]:
        """Return each row's log-likelihood, and its derivatives in the parameters, (4, rows).

        Where `side` is −1 or 1, the value is known only to lie below or above x. Its likelihood
        is then Φ(−side u). Each derivative is by the chain rule, through h and w.
        """
        w, h = self._w_and_h(x)
        tail = np.exp(self.log_tail)
        u = np.sinh(h)
        cosh_h = np.sqrt(1 + u * u)
        root = np.sqrt(1 + w * w)
        value = np.log(cosh_h / root) - self.log_scale - u * u / 2 - _LOG_ROOT_TWO_PI
        by_h = u / cosh_h - u * cosh_h

        exact = side == 0
        censored = np.flatnonzero(side)
        inward = -side[censored] * u[censored]
        value[censored] = special.log_ndtr(inward)
        density_over_probability = np.sqrt(2 / np.pi) / special.erfcx(-inward / np.sqrt(2))
        by_h[censored] = -side[censored] * density_over_probability * cosh_h[censored]

        by_w = (by_h * tail - exact * w / root) / root
        by_location = -by_w * np.exp(-self.log_scale) / tail
        by_log_scale = -by_w * w - exact
        by_log_tail = by_h * (h + self.skew) - by_w * w
        return value, np.array([by_location, by_log_scale, -by_h, by_log_tail])


def regress(
    terms: Array, x: Array, side: Array, weight: Array, penalty: Array, target: Array | float = 0.0
) -> Array:
    """Fit laws whose four parameters are each linear in `terms`, (terms, rows).

    This maximises the weighted log-likelihood less Σ penalty × (coefficient − target)² / 2. The
    penalty, its target and the coefficients that are returned are (4, terms).
    """
    # The search moves in units of the standard errors that normal values would give. There the
    # objective is nearly a sphere, and a quasi-Newton method needs few steps.
    information = np.kron(_NORMAL_INFORMATION, (terms * weight) @ terms.T)
    root = linalg.cholesky(information + np.diag(penalty.ravel()))
    to_coefficients = linalg.solve_triangular(root, np.eye(len(root)))

    def loss(point: Array) -> tuple[float, Array]:
        change = (to_coefficients @ point).reshape(penalty.shape)
        value, derivatives = SinhArcsinh(*(target + change) @ terms).log_likelihood(x, side)
        total = np.sum(penalty * change**2) / 2 - value @ weight
        gradient = penalty * change - (derivatives * weight) @ terms.T
        return total, gradient.ravel() @ to_coefficients

    options = {"gtol": _TOLERANCE, "ftol": 0.0}
    start = np.zeros(penalty.size)
    found = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
    return target + (to_coefficients @ found.x).reshape(penalty.shape)
