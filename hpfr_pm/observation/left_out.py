"""Each row as predicted from its subject's other rows, in each component.

For an ordinary subject with the precision P and α = Pe, row j's error from the other rows is
α_j / P_jj, with the variance 1 / P_jj at r = 1. The other rows' distance is d − α_j² / P_jj.

In a component, the outlying rows S have an excess variance, and their shifts have a posterior
covariance U = RR′. The component's precision is then P − P_{·S} U P_{S·}, and its α is
P(e − mean shift). That serves the ordinary rows. At an outlying row the subtraction loses its
digits, so the error is read from the row's own shift: its posterior precision 1 / U_jj is the prior
one, 1 / excess, plus 1 / variance, and its mean is U_jj × error / variance.
"""

import numpy as np

from hpfr_pm.observation.stack import Components, Stack, TailParameters
from hpfr_pm.symbolic import Array


def left_out(
    stack: Stack, tails: TailParameters, components: Components, subject: int
) -> tuple[Array, Array]:
    """Return one subject's standardised errors and their p-values, averaged over its components.

    Each row is measured as an ordinary reading, whether or not the component has it as one.
    """
    n = int(stack.lengths[subject])
    own = components.of(subject, n)
    alone = stack.take(np.array([subject]))
    inverse_root = alone.factorise(alone.sigma())[0][0, :n, :n]
    precision = inverse_root.T @ inverse_root
    shift_variance = own.variance()
    outlying = shift_variance > 0
    excess = outlying * tails.excess(stack.noise[subject, :n])
    with np.errstate(divide="ignore", invalid="ignore"):
        explained = np.sum((own.root.mT @ precision[own.places]) ** 2, axis=1)
        alpha = (stack.residual[subject, :n] - own.shift) @ precision
        if_ordinary = np.diag(precision) - explained
        variance = 1 / np.where(outlying, 1 / shift_variance - 1 / excess, if_ordinary)
        error = np.where(outlying, own.shift / shift_variance, alpha) * variance
    z = (error / np.sqrt(variance)).ravel()
    d = np.maximum(own.distance[:, None] - error**2 / (variance + excess), 0).ravel()
    others = np.full(len(z), n - 1.0)
    residual = z * np.sqrt(tails.terms(d, others).weight)
    p_value = tails.family.tail(z, d, others, tails.shape)
    return own.weight @ residual.reshape(-1, n), own.weight @ p_value.reshape(-1, n)


def left_out_if_all_outlying(stack: Stack, tails: TailParameters) -> Array:
    """Return the size of each row's standardised error and its p-value, (2, subjects, rows).

    Every row is given its excess variance. No set of outlying rows allows larger errors than that,
    so the p-values are conservative.
    """
    inverse_root, _ = stack.factorise(stack.sigma(tails.excess(stack.noise)))
    white = inverse_root @ stack.residual[:, :, None]
    alpha = (inverse_root.mT @ white)[:, :, 0]
    z = alpha / np.sqrt(np.sum(inverse_root**2, axis=1) + ~stack.real)
    d = np.maximum(np.sum(white**2, axis=1) - z**2, 0)
    others = np.repeat(stack.lengths - 1.0, z.shape[1])
    p_value = tails.family.tail(z.ravel(), d.ravel(), others, tails.shape)
    return np.array([np.abs(z), p_value.reshape(z.shape)])
