"""Drawing parameters from their asymptotic law: the first step of the paper's bootstrap."""

from dataclasses import replace

import numpy as np

from hpfr_pm.likelihood.parameter_space import Draws
from hpfr_pm.mle import restricted
from hpfr_pm.mle.climbing.steps import beta_step
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.uncertainty.asymptotic import Uncertainty, square_root
from hpfr_pm.symbolic import Array

#: Two standard errors out, a quadratic log-likelihood falls by 2. Past this it is far from one.
_MOST_FALL = 5.0


def _balanced_normals(rng: np.random.Generator, count: int, size: int) -> Array:
    """Draw standard normal vectors in ± pairs, with an exact covariance where there are enough."""
    half: Array = rng.standard_normal(((count + 1) // 2, size))
    if len(half) >= max(3 * size, 10):
        half = np.linalg.solve(square_root(half.T @ half / len(half)), half.T).T
    return np.stack([half, -half], axis=1).reshape(2 * len(half), size)[:count]


class AsymptoticLaw:
    """N(estimate, information⁻¹), on scales on which that is close to the likelihood.

    Near a boundary no scale is. So each principal direction is checked against the actual
    likelihood, and shortened on the side where that falls much faster than the normal law says.
    """

    def __init__(self, problem: Problem, uncertainty: Uncertainty, reml: bool) -> None:
        self.reml = reml
        self.space = problem.space
        space, working = problem.space, uncertainty.estimate.working
        self.beta, self.n_psi = working[: space.n_mean], space.form.size
        lower = uncertainty.transform.lower.copy()
        lower[self.n_psi - 1] = working[space.psi][-1] / 10
        self.transform = replace(uncertainty.transform, lower=lower)
        mean, rest = slice(space.n_mean), slice(space.n_mean, None)
        covariance, free = uncertainty.covariance, ~uncertainty.estimate.held
        error = np.sqrt(np.diag(covariance)[rest])
        scale = np.divide(1, error, out=np.zeros(len(error)), where=free)
        roots, axes = np.linalg.eigh(covariance[rest, rest] * np.outer(scale, scale))
        roots, axes = np.sqrt(roots[roots > 1e-12]), axes[:, roots > 1e-12]
        # The signs that eigh gives are chance.
        axes = axes * np.sign(np.sqrt(np.arange(2, len(axes) + 2)) @ axes)
        self.beta_axes = (covariance[mean, rest] * scale) @ axes / roots
        self.beta_root = square_root(covariance[mean, mean] - self.beta_axes @ self.beta_axes.T)
        spread = error / self.transform.unit
        straight = np.array([parameter.kind == "factor" for parameter in space.parameters])
        self.axes = np.where(straight, spread, np.minimum(spread, 1))[:, None] * axes * roots
        peak = self._objective(problem, np.zeros(len(error)))
        self.reach = np.array(
            [[self._reach(problem, peak, side * axis) for axis in self.axes.T] for side in (-1, 1)]
        )

    def _objective(self, problem: Problem, x: Array) -> float:
        value = self.transform.point(x)
        try:
            state = problem.at(self.beta, value[: self.n_psi], value[self.n_psi :], 0)
            state = beta_step(problem, state, rescale=False)
            return restricted.criterion(problem, state) if self.reml else state.objective
        except np.linalg.LinAlgError:
            return -np.inf

    def _reach(self, problem: Problem, peak: float, axis: Array) -> float:
        share = 1.0
        for _ in range(15):
            fall = peak - self._objective(problem, 2 * share * axis)
            if fall <= _MOST_FALL:
                return share
            share *= max(0.2, (3 / fall) ** (1 / 3))
        return 0.0

    def sample(self, rng: np.random.Generator, count: int, repeats: int) -> Draws:
        """Draw `count` sets of ψ and shapes, and with each `repeats` sets of β."""
        z = _balanced_normals(rng, count, self.axes.shape[1])
        value = self.transform.point((z * np.where(z < 0, *self.reach)) @ self.axes.T)
        rest = _balanced_normals(rng, count * repeats, len(self.beta)) @ self.beta_root
        beta = (self.beta + z @ self.beta_axes.T)[:, None] + rest.reshape(
            count, repeats, len(self.beta)
        )
        return self.space.as_draws(np.hstack([beta[:, 0], value]))._replace(beta=beta)
