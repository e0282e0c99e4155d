"""Penalised splines: each curve's strength of penalty, by the marginal likelihood.

A penalty of λ/2 |Dβ|², with D a curve's second differences, is a normal prior on those differences.
Near its maximum the log-likelihood is about quadratic in β, so β can be integrated out in closed
form, which is Laplace's approximation. With m the move to the best β, and s and I the score and the
information of β, twice the negative log marginal likelihood is, but for a constant,

    m′Im − 2s′m + Σ λ |D(β + m)|² + log|I + Σ λ D′D| − Σ rank(D) log λ.

The sums run over the curves. The strengths λ that minimise this, and the other parameters, are
fitted in turn until they settle.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hpfr_pm.mle.climbing.poles import is_pole
from hpfr_pm.mle.climbing.run import Run
from hpfr_pm.mle.climbing.steps import first_shape
from hpfr_pm.mle.derivatives import quadratic
from hpfr_pm.mle.problem import Penalty, Problem
from hpfr_pm.mle.search import guesses
from hpfr_pm.mle.search.maximiser import Maximiser
from hpfr_pm.symbolic import Array

#: A log strength stays within this distance of the one at which penalty and data weigh the same.
#: Further out the curve is unpenalised, or straight, to many digits.
_LOG_RANGE = 18.0
#: It starts this far below that balance. Beside a stiff mean, the subjects' process would take
#: the mean's shape.
_LIGHT_START = 3.0
#: The points at which each log strength is scanned, because the criterion can have several minima.
_SCAN_POINTS = 13
#: The most times that the strengths and the other parameters are fitted in turn.
_MOST_TURNS = 60


class Smoothed(NamedTuple):
    """A run, with the strengths that it was penalised by and whether those had settled."""

    run: Run
    strengths: Array
    settled: bool = True


def penalised(problem: Problem, strengths: Array) -> Problem:
    """Return the problem with one penalty strength for each curve."""
    if not len(strengths):
        return problem
    design = problem.space.design
    rows_a_curve = len(design.mean.differences) // len(strengths)
    rows = design.mean.differences * np.repeat(np.sqrt(strengths), rows_a_curve)[:, None]
    return replace(problem, penalty=Penalty(rows @ design.to_coefficients, rows @ design.offset))


def first_strengths(problem: Problem) -> Array:
    """Return the user's strengths, or light ones to start from; none without a penalty."""
    mean = problem.space.design.mean
    if mean.basis is None or not len(mean.differences):
        return np.empty(0)
    if mean.basis.penalty != "auto":
        return np.full(len(mean.curves), mean.basis.penalty)
    beta, (psi, *_) = guesses.even_shares(problem, [0])
    score, _, information, _ = quadratic(problem, problem.at(beta, psi, first_shape(problem), 1))
    marginal = MarginalLikelihood(problem, beta, score[: len(beta)], information)
    return np.exp(marginal.balance - _LIGHT_START)


def settle_strengths(
    maximiser: Maximiser, problem: Problem, run: Run, strengths: Array
) -> Smoothed:
    """Go on from a maximum at some strengths to the best strengths, if they are estimated."""
    basis = problem.space.design.mean.basis
    if not len(strengths) or basis is None or basis.penalty != "auto":
        return Smoothed(run, strengths)
    for _ in range(_MOST_TURNS):
        if is_pole(problem, run):
            break
        beta = run.state.working[: problem.space.n_mean]
        marginal = MarginalLikelihood(problem, beta, *maximiser.mean_derivatives(problem, run))
        better, gain = marginal.best(strengths)
        if gain < maximiser.least_gain:
            return Smoothed(run, strengths)
        strengths = better
        run = maximiser.follow(penalised(problem, strengths), run)
    return Smoothed(run, strengths, settled=False)


class MarginalLikelihood:
    """The criterion above, from β's score and information without the penalty.

    Attributes
    ----------
    balance : array
        For each curve, the log strength at which the penalty and the data weigh about the same.
    """

    def __init__(self, problem: Problem, beta: Array, score: Array, information: Array) -> None:
        self.score = score
        self.information = information
        n_curves = len(problem.space.design.mean.curves)
        penalty = penalised(problem, np.ones(n_curves)).penalty
        assert penalty is not None
        self.operators = penalty.rows.reshape(n_curves, -1, len(beta))  # D
        self.differences = (penalty.rows @ beta + penalty.shift).reshape(n_curves, -1)  # Dβ
        self.matrices = self.operators.mT @ self.operators  # D′D
        sizes = np.trace(self.matrices, axis1=1, axis2=2)
        self.balance = np.log(np.trace(information) / sizes / n_curves)

    def loss(self, logs: Array) -> tuple[float, Array]:
        """Return minus the log marginal likelihood, and its gradient in the log strengths."""
        strengths = np.exp(logs)
        rank = self.differences.shape[1]
        total = self.information + np.tensordot(strengths, self.matrices, 1)
        inverse = np.linalg.inv(total)
        penalty_slope = np.einsum("c,cr,crp->p", strengths, self.differences, self.operators)
        move = inverse @ (self.score - penalty_slope)
        squares = np.sum((self.differences + self.operators @ move) ** 2, axis=1)
        misfit = move @ self.information @ move - 2 * self.score @ move + strengths @ squares
        value = misfit + np.linalg.slogdet(total)[1] - rank * logs.sum()
        slope = strengths * (squares + np.sum(self.matrices * inverse, axis=(1, 2))) - rank
        return float(value / 2), slope / 2

    def best(self, strengths: Array) -> tuple[Array, float]:
        """Return the best strengths, and what they gain over these."""
        from scipy.optimize import minimize

        logs = np.log(strengths)
        before, _ = self.loss(logs)
        for index, balance in enumerate(self.balance):
            candidates = np.tile(logs, (1 + _SCAN_POINTS, 1))
            candidates[1:, index] = balance + np.linspace(-_LOG_RANGE, _LOG_RANGE, _SCAN_POINTS)
            logs = min(candidates, key=lambda row: self.loss(row)[0])
        bounds = np.column_stack([self.balance - _LOG_RANGE, self.balance + _LOG_RANGE])
        found = minimize(self.loss, logs, jac=True, method="L-BFGS-B", bounds=bounds)
        return np.exp(found.x), before - float(found.fun)
