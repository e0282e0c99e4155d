"""Each row as predicted from its subject's other rows, in each component."""

import numpy as np

from hpfr_pm.observation.stack import Components, Stack, TailParameters
from hpfr_pm.symbolic import Array


def left_out(
    stack: Stack, tails: TailParameters, found: Components, at: int
) -> tuple[Array, Array]:
    """Return one subject's standardised errors and their p-values, averaged over its components.

    Each row is measured as an ordinary reading, whether or not the component has it as one.
    """
    n, own = int(stack.lengths[at]), found.of(at, int(stack.lengths[at]))
    one = stack.take(np.array([at]))
    roots = one.factorise(one.sigma())[0][0, :n, :n]
    precision, spread = roots.T @ roots, own.variance()
    outlying = spread > 0
    excess = outlying * (tails.inflation - 1) * stack.noise[at, :n]
    # An outlying row's error is read from its shift, which unlike Σ⁻¹ keeps its digits.
    with np.errstate(divide="ignore", invalid="ignore"):
        explained = np.sum((own.root.mT @ precision[own.places]) ** 2, axis=1)
        variance = 1 / np.where(outlying, 1 / spread - 1 / excess, np.diag(precision) - explained)
        solved = (stack.residual[at, :n] - own.shift) @ precision
        error = np.where(outlying, own.shift / spread, solved) * variance
    z = (error / np.sqrt(variance)).ravel()
    d = np.maximum(own.distance[:, None] - error**2 / (variance + excess), 0).ravel()
    others = np.full(len(z), n - 1.0)
    residual = z * np.sqrt(tails.terms(d, others).weight)
    p_value = tails.family.tail(z, d, others, tails.shape)
    return own.weight @ residual.reshape(-1, n), own.weight @ p_value.reshape(-1, n)
