"""Drawing parameters from their asymptotic law: the first step of the paper's bootstrap."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from hpfr_pm.likelihood.parameter_space import Draws, ParameterSpace
from hpfr_pm.mle.climbing.transform import Transform
from hpfr_pm.mle.uncertainty.asymptotic import Uncertainty, square_root
from hpfr_pm.symbolic import Array

#: Two standard errors out, a quadratic log-likelihood falls by 2. Past this it is far from one.
_MOST_FALL = 5.0
#: An axis that falls too far is shortened in the hope of this fall.
_WANTED_FALL = 3.0
#: One shortening leaves at least this share of an axis.
_LEAST_SHARE = 0.2
#: After this many shortenings, the axis is given no length on that side.
_MOST_SHORTENINGS = 15
#: A drawn noise variance is at least the estimate over this number, so that Σ factorises well.
_NOISE_DIVISOR = 10
#: A smaller eigenvalue of a correlation matrix is rounding.
_NO_VARIANCE = 1e-12
#: Draws are given their exact covariance only if there are this many pairs for each dimension.
_PAIRS_A_DIMENSION = 3
#: There must also be this many pairs in all.
_LEAST_PAIRS = 10


@dataclass(frozen=True)
class BootstrapLaw:
    """N(estimate, information⁻¹), on scales on which that is close to the likelihood.

    Near a boundary no scale is. So each principal axis is checked against the actual likelihood,
    and shortened on the side where that falls much faster than the normal law says.

    Write θ for the parameters past β. A draw takes a standard normal z for each axis. These move θ,
    and β moves with them by its regression on z, plus a residual that is independent of them.

    Attributes
    ----------
    beta : array
        The working estimate of β.
    transform : Transform
        The coordinates of θ, centred on its estimate.
    axes : array
        The move of θ in those coordinates for each z, (parameters, axes).
    reach : array
        The share of each axis that is kept on its negative and its positive side, (2, axes).
    beta_axes, beta_root : array
        The regression of β on z, and a root of its residual covariance.
    """

    beta: Array
    transform: Transform
    axes: Array
    reach: Array
    beta_axes: Array
    beta_root: Array

    @classmethod
    def of(cls, uncertainty: Uncertainty, height: Callable[[Array], float]) -> "BootstrapLaw":
        """Build the law. `height` gives the objective at a working vector, with β at its best."""
        space = uncertainty.space
        covariance = uncertainty.covariance
        mean = slice(space.n_mean)
        rest = slice(space.n_mean, None)
        beta = uncertainty.estimate.working[mean]

        noise = space.form.noise_index
        lower = uncertainty.transform.lower.copy()
        lower[noise] = uncertainty.transform.value[noise] / _NOISE_DIVISOR
        transform = replace(uncertainty.transform, lower=lower)

        error = np.sqrt(np.diag(covariance)[rest])
        precision = np.divide(1, error, out=np.zeros(len(error)), where=~uncertainty.estimate.held)
        lengths, axes = _principal_axes(covariance[rest, rest] * np.outer(precision, precision))
        beta_axes = (covariance[mean, rest] * precision) @ axes / lengths
        beta_root = square_root(covariance[mean, mean] - beta_axes @ beta_axes.T)

        # On a log scale, an error above 1 says only that the parameter is poorly determined.
        spread = error / transform.unit
        is_factor = np.array([parameter.kind == "factor" for parameter in space.parameters])
        axes = np.where(is_factor, spread, np.minimum(spread, 1))[:, None] * axes * lengths

        def height_at(x: Array) -> float:
            try:
                return height(np.append(beta, transform.point(x)))
            except np.linalg.LinAlgError:
                return -np.inf

        top = height_at(np.zeros(len(error)))
        reach = [[_reach(height_at, top, side * axis) for axis in axes.T] for side in (-1, 1)]
        return cls(beta, transform, axes, np.array(reach), beta_axes, beta_root)

    def sample(
        self, space: ParameterSpace, rng: np.random.Generator, count: int, repeats: int
    ) -> Draws:
        """Draw `count` sets of θ, and with each `repeats` sets of β."""
        z = _balanced_normals(rng, count, self.axes.shape[1])
        theta = self.transform.point((z * np.where(z < 0, *self.reach)) @ self.axes.T)
        residual = _balanced_normals(rng, count * repeats, len(self.beta)) @ self.beta_root
        residual = residual.reshape(count, repeats, len(self.beta))
        beta = (self.beta + z @ self.beta_axes.T)[:, None] + residual
        return space.as_draws(np.hstack([beta[:, 0], theta]))._replace(beta=beta)


def _principal_axes(correlation: Array) -> tuple[Array, Array]:
    """Return the standard deviation along each axis that has one, and those axes as columns."""
    variances, axes = np.linalg.eigh(correlation)
    kept = variances > _NO_VARIANCE
    axes = axes[:, kept]
    # The signs that eigh gives are chance. Fixing them makes a seed's draws repeatable.
    signs = np.sign(np.sqrt(np.arange(2, len(axes) + 2)) @ axes)
    return np.sqrt(variances[kept]), axes * signs


def _reach(height_at: Callable[[Array], float], top: float, axis: Array) -> float:
    """Return the share of an axis at which two standard errors do not fall too far."""
    share = 1.0
    for _ in range(_MOST_SHORTENINGS):
        fall = top - height_at(2 * share * axis)
        if fall <= _MOST_FALL:
            return share
        # A fall that is steeper than a quadratic is taken to be a cubic.
        share *= max(_LEAST_SHARE, (_WANTED_FALL / fall) ** (1 / 3))
    return 0.0


def _balanced_normals(rng: np.random.Generator, count: int, size: int) -> Array:
    """Draw standard normal vectors in ± pairs, with an exact covariance where there are enough."""
    half: Array = rng.standard_normal(((count + 1) // 2, size))
    if len(half) >= max(_PAIRS_A_DIMENSION * size, _LEAST_PAIRS):
        half = np.linalg.solve(square_root(half.T @ half / len(half)), half.T).T
    return np.stack([half, -half], axis=1).reshape(2 * len(half), size)[:count]
