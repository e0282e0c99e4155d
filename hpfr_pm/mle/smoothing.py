"""Penalised splines: each curve's strength, by the marginal likelihood in Laplace's form."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from hpfr_pm.mle.climbing.degeneracy import is_degenerate
from hpfr_pm.mle.climbing.ecme import Run
from hpfr_pm.mle.climbing.steps import first_shape
from hpfr_pm.mle.derivatives import quadratic
from hpfr_pm.mle.problem import Penalty, Problem, State
from hpfr_pm.mle.search import guesses
from hpfr_pm.mle.search.search import Search
from hpfr_pm.symbolic import Array

#: How far a log strength may go from the one at which penalty and data weigh the same, and how
#: far below that it starts.
_REACH, _LIGHT = 18.0, 3.0


def penalised(problem: Problem, strengths: Array) -> Problem:
    """Return the problem with one penalty strength for each curve."""
    if not len(strengths):
        return problem
    design = problem.space.design
    each = len(design.mean.differences) // len(strengths)
    rows = design.mean.differences * np.repeat(np.sqrt(strengths), each)[:, None]
    return replace(problem, penalty=Penalty(rows @ design.to_coefficients, rows @ design.offset))


def maximise(
    search: Search,
    problem: Problem,
    first: Callable[[Problem], Run],
    strengths: Array | None = None,
) -> tuple[Run, Array, bool]:
    """Fit by `first`, and alternate between strengths and ECME where those are estimated.

    `strengths` are a start for those. Returns the run, the strengths, and whether they settled.
    """
    mean = problem.space.design.mean
    if mean.basis is None or not len(mean.differences):
        return first(problem), np.empty(0), True
    if mean.basis.penalty != "auto":
        strengths = np.full(len(mean.curves), mean.basis.penalty)
        return first(penalised(problem, strengths)), strengths, True
    if strengths is None:  # light: beside a stiff mean, the subjects' process would take its shape
        beta, size = guesses.first_mean(problem)
        values = guesses.kernel_values(problem, [0])[0]
        psi = guesses.covariance(problem, size, values, guesses.noise_share(problem, size))
        state = problem.at(beta, psi, first_shape(problem), 1)
        strengths = np.exp(Marginal.at(problem, state).balance - _LIGHT)
    run = first(current := penalised(problem, strengths))
    for _ in range(60):
        if is_degenerate(current, run):
            break
        better, gain = Marginal.at(problem, run.state).best(strengths)
        if gain < 100 * search.tolerance:
            return run, strengths, True
        strengths, current = better, penalised(problem, better)
        run = search.refine(current, run.state.working)
    return run, strengths, False


class Marginal:
    """The likelihood, taken as quadratic in β, integrated over the penalty's prior."""

    def __init__(self, problem: Problem, beta: Array, score: Array, information: Array) -> None:
        self.score, self.information = score[: len(beta)], information
        curves = len(problem.space.design.mean.curves)
        penalty = penalised(problem, np.ones(curves)).penalty
        assert penalty is not None
        self.rows = penalty.rows.reshape(curves, -1, len(beta))
        self.rough = (penalty.rows @ beta + penalty.shift).reshape(curves, -1)
        self.matrices = self.rows.mT @ self.rows
        sizes = np.trace(self.matrices, axis1=1, axis2=2)
        self.balance = np.log(np.trace(self.information) / sizes / curves)

    @classmethod
    def at(cls, problem: Problem, state: State) -> "Marginal":
        """Expand a problem that has no penalty around a state."""
        score, _, information, _ = quadratic(problem, state)
        return cls(problem, state.beta, score, information)

    def loss(self, logs: Array) -> tuple[float, Array]:
        """Return minus the log marginal likelihood, and its gradient in the log strengths."""
        strengths, rank = np.exp(logs), self.rough.shape[1]
        total = self.information + np.tensordot(strengths, self.matrices, 1)
        inverse = np.linalg.inv(total)
        move = inverse @ (self.score - np.einsum("c,cr,crp->p", strengths, self.rough, self.rows))
        squares = np.sum((self.rough + self.rows @ move) ** 2, axis=1)
        fit = move @ self.information @ move - 2 * self.score @ move + strengths @ squares
        value = fit + np.linalg.slogdet(total)[1] - rank * logs.sum()
        slope = strengths * (squares + np.sum(self.matrices * inverse, axis=(1, 2))) - rank
        return float(value / 2), slope / 2

    def best(self, strengths: Array) -> tuple[Array, float]:
        """Return the best strengths, and what they gain over these."""
        from scipy.optimize import minimize

        logs = np.log(strengths)
        before = self.loss(logs)[0]
        for index, balance in enumerate(self.balance):  # the criterion can have several minima
            grid = np.tile(logs, (14, 1))
            grid[1:, index] = balance + np.linspace(-_REACH, _REACH, 13)
            logs = min(grid, key=lambda row: self.loss(row)[0])
        bounds = np.column_stack([self.balance - _REACH, self.balance + _REACH])
        found = minimize(self.loss, logs, jac=True, method="L-BFGS-B", bounds=bounds)
        return np.exp(found.x), before - float(found.fun)
