"""REML: the log-likelihood at the best β, less ½ log|I|, with I the expected information of β.

I = Σ c A′Σ⁻¹A, plus any penalty, where c depends on the family and is 1 for the normal. Its
derivatives come from the solvers as they stand, by giving them each column of A as a residual.
"""

from typing import NamedTuple

import numpy as np

from hpfr_pm.mle.derivatives import mean_information, mean_weights
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.symbolic import Array


class Derivatives(NamedTuple):
    """The derivatives of M′IM, for some directions M of β, in ψ and the shapes."""

    first: Array  # (parameters, directions, directions)
    second_traces: Array  # (parameters, parameters); zero unless asked for


def information_derivatives(
    problem: Problem, psi: Array, shape: Array, directions: Array, order: int
) -> Derivatives:
    """Differentiate β's expected information, at the cost of one factorisation a direction."""
    columns, count, size = problem.mean @ directions, directions.shape[1], len(psi) + len(shape)
    weight, slopes = mean_weights(problem, shape)
    bends = _weight_bends(problem, shape, slopes) if order == 2 else None
    first, second = np.zeros((size, count, count)), np.zeros((size, size))
    own, shapes, moved = slice(len(psi)), slice(len(psi), None), slice(count + 1, None)
    for index in range(count):
        summaries = problem.plan.summarise(psi, columns, columns[:, index], order)
        gram = summaries.products.weighted(weight)
        each = summaries.products.times(np.eye(len(gram))[count])
        first[own, index], first[shapes, index] = -gram[moved, :count], slopes @ each[:, :count]
        if summaries.curvature is not None:
            second[own, own] += 2 * gram[moved, moved]
            second[own, own] -= np.tensordot(weight, summaries.curvature.quadratic, 1)
            second[shapes, own] -= slopes @ each[:, moved]
            second[shapes, shapes] += bends @ each[:, count]
    second[own, shapes] = second[shapes, own].T
    return Derivatives(first, (second + second.T) / 2)


def _weight_bends(problem: Problem, shape: Array, slopes: Array) -> Array:
    """Return c's second derivatives in the shapes, by a difference that stays in their range."""
    bends = np.empty((len(shape), *slopes.shape))
    for index, parameter in enumerate(problem.shapes):
        step = 1e-4 * (abs(shape[index]) + 0.05)
        step *= 1 if shape[index] + step < parameter.upper else -1
        moved = shape + step * np.eye(len(shape))[index]
        bends[index] = (mean_weights(problem, moved)[1] - slopes) / step
    return bends


class Restriction:
    """The `Adjustment` of REML: the rest of Laplace's integral over β.

    The integral is over the coefficients as users see them, which gives nlme's constant.
    """

    def value(self, problem: Problem, state: State) -> float:
        turn, flat = problem.space.design.to_coefficients, len(state.beta)
        logs = np.log(np.abs(np.diag(turn))).sum()
        logs -= np.log(np.diag(np.linalg.cholesky(mean_information(problem, state)))).sum()
        if problem.penalty is not None:  # a proper prior on the directions that it shrinks
            rows = np.linalg.solve(turn.T, problem.penalty.rows.T)
            rows = rows[:, rows.any(axis=0)]
            logs += np.log(np.abs(np.diag(np.linalg.qr(rows, mode="r")))).sum()
            flat -= rows.shape[1]
        return float(logs + flat * np.log(2 * np.pi) / 2)

    def derivatives(self, problem: Problem, state: State) -> tuple[Array, Array]:
        directions = np.linalg.inv(np.linalg.cholesky(mean_information(problem, state))).T
        first, second = information_derivatives(problem, state.psi, state.shape, directions, 2)
        flat = first.reshape(len(first), -1)
        return -np.trace(first, axis1=1, axis2=2) / 2, (second - flat @ flat.T) / 2


def criterion(problem: Problem, state: State) -> float:
    """Return the restricted log-likelihood of a state whose β is the best."""
    return state.objective + Restriction().value(problem, state)
