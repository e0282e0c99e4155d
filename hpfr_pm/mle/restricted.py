"""REML: the log-likelihood at the best β, less ½ log|I|, with I the expected information of β.

A subject has the mean Aβ, the residual e, and the covariance Σ, whose parameters are ψ. Below, sum
is over the subjects. I = sum(c A′Σ⁻¹A), plus any penalty. The weight c depends on the family and on
the subject's n rows. It is 1 for the normal, and (ν + n) / (ν + n + 2) for Student-t.

The derivatives in ψ have a closed form. Let I = LL′, and take the mean's columns as X = A L⁻ᵀ,
whose information is the identity. Write Iₖ and Iₖₗ for the derivatives of their information. Then

    ∂ log|I| = tr(Iₖ),    ∂² log|I| = tr(Iₖₗ) − tr(Iₖ Iₗ).

With P = Σ⁻¹X, Dₖ = ∂Σ/∂ψₖ and Dₖₗ = ∂Dₖ/∂ψₗ, the rule ∂Σ⁻¹ = −Σ⁻¹DₖΣ⁻¹ gives

    Iₖ = −sum(c P′DₖP),    tr(Iₖₗ) = sum(c tr(2 P′DₖΣ⁻¹DₗP − P′DₖₗP)).

So the term adds ½ sum(c tr(Dₖ PP′)) to the score. Under the normal family, and with α = Σ⁻¹e,
REML's whole score is the familiar ½ sum(tr(Dₖ (αα′ + PP′ − Σ⁻¹))). A shape of the family acts only
through c, whose second derivatives are taken by differences.

The solvers give these sums for all columns of P from one factorisation.
"""

from typing import NamedTuple

import numpy as np

from hpfr_pm.mle.derivatives import mean_information, mean_weights
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.symbolic import Array

#: The step of a difference in a shape, as a share of its value.
_RELATIVE_STEP = 1e-4
#: This is added to that value, so that a shape of zero has a step too.
_SHAPE_OFFSET = 0.05


class InformationDerivatives(NamedTuple):
    """The derivatives of M′IM, for some directions M of β, in ψ and the shapes."""

    first: Array  # (parameters, directions, directions)
    second_traces: Array  # (parameters, parameters); zero unless asked for


def information_derivatives(
    problem: Problem, psi: Array, shape: Array, directions: Array, order: int
) -> InformationDerivatives:
    """Differentiate β's expected information, up to some order."""
    columns = problem.mean @ directions
    weight, weight_slopes = mean_weights(problem, shape)
    # `in_psi.first` is sum(c P′DₖP), and `second` is tr(Iₖₗ). `traces` is by subject, without c.
    in_psi = problem.plan.mean_products(psi, columns, order, weight)
    if not len(shape):
        return InformationDerivatives(-in_psi.first, in_psi.second)

    # Each subject's X′Σ⁻¹X is multiplied by the derivatives of its weight. The products are those
    # of X with the residual as one more column, which is cut off.
    count = directions.shape[1]
    products = problem.plan.summarise(psi, columns, problem.residual, 0).products
    in_shapes = [products.weighted(slopes)[:count, :count] for slopes in weight_slopes]
    first = np.concatenate([-in_psi.first, in_shapes])
    if order < 2:
        return InformationDerivatives(first, np.zeros((len(first), len(first))))
    across = -weight_slopes @ in_psi.traces
    own = _weight_hessians(problem, shape, weight_slopes) @ products.diagonals()[:, :count].sum(1)
    second = np.block([[in_psi.second, across.T], [across, (own + own.T) / 2]])
    return InformationDerivatives(first, second)


def _weight_hessians(problem: Problem, shape: Array, slopes: Array) -> Array:
    """Return c's second derivatives in the shapes, by a difference that stays in their range."""
    hessians = np.empty((len(shape), *slopes.shape))
    for index, parameter in enumerate(problem.shapes):
        step = _RELATIVE_STEP * (abs(shape[index]) + _SHAPE_OFFSET)
        if shape[index] + step >= parameter.upper:
            step = -step
        moved = shape.copy()
        moved[index] += step
        _, moved_slopes = mean_weights(problem, moved)
        hessians[index] = (moved_slopes - slopes) / step
    return hessians


class Restriction:
    """The `Adjustment` of REML: the rest of Laplace's integral over β.

    The integral is over the coefficients as users see them, which gives nlme's constant.
    """

    def __init__(self) -> None:
        # The derivatives at a run's last state are asked for again, for the standard errors.
        self._last: tuple[State, tuple[Array, Array]] | None = None

    def value(self, problem: Problem, state: State) -> float:
        # This triangular matrix maps the working β to the coefficients. It gives the Jacobian.
        to_coefficients = problem.space.design.to_coefficients
        root = np.linalg.cholesky(mean_information(problem, state))
        value = np.log(np.abs(np.diag(to_coefficients))).sum() - np.log(np.diag(root)).sum()
        n_flat = len(state.beta)
        if problem.penalty is not None:
            # A penalty of ½ |Rβ|² is a proper normal prior on Rβ, whose constant is ½ log|RR′|. The
            # rows of R that are not zero are independent, so QR gives that.
            rows = np.linalg.solve(to_coefficients.T, problem.penalty.rows.T)
            rows = rows[:, rows.any(axis=0)]
            value += np.log(np.abs(np.diag(np.linalg.qr(rows, mode="r")))).sum()
            n_flat -= rows.shape[1]
        return float(value + n_flat * np.log(2 * np.pi) / 2)

    def derivatives(self, problem: Problem, state: State) -> tuple[Array, Array]:
        """Return the term's score, and its information, which is minus its Hessian."""
        if self._last is None or self._last[0] is not state:
            self._last = state, self._derivatives(problem, state)
        return self._last[1]

    def _derivatives(self, problem: Problem, state: State) -> tuple[Array, Array]:
        directions = np.linalg.inv(np.linalg.cholesky(mean_information(problem, state))).T
        first, second = information_derivatives(problem, state.psi, state.shape, directions, 2)
        flat = first.reshape(len(first), -1)
        return -np.trace(first, axis1=1, axis2=2) / 2, (second - flat @ flat.T) / 2


def criterion(problem: Problem, state: State) -> float:
    """Return the restricted log-likelihood of a state whose β is the best."""
    return state.objective + Restriction().value(problem, state)
