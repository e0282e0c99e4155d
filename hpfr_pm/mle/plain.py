"""The paper's ECME, steps 1 to 7, as they stand."""

from dataclasses import replace

import numpy as np

from hpfr_pm.families import Normal
from hpfr_pm.mle.climbing.ecme import Run, begin
from hpfr_pm.mle.climbing.steps import beta_step, first_shape, guessed_shapes, shape_step
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.search.search import Search
from hpfr_pm.symbolic import Array

_NONE = np.empty(0)


def _q_function(problem: Problem, beta: Array, weight: Array) -> Problem:
    """Return Q₁ as a function of ψ: the Gaussian likelihood of the residuals times √π."""
    residual = (problem.residual - problem.mean @ beta) * np.repeat(
        np.sqrt(weight), problem.plan.counts
    )
    return replace(
        problem, mean=problem.mean[:, :0], residual=residual, family=Normal(), penalty=None
    )


def maximise(search: Search, problem: Problem) -> Run:
    """Run the steps until a Newton step on the actual likelihood would gain under the tolerance."""
    inner = Search(search.tolerance / 10, 200, lambda *_: None)
    beta = np.zeros(problem.mean.shape[1])  # 1: the working β is measured from least squares
    psi = inner.maximise(_q_function(problem, beta, np.ones(len(problem.lengths)))).state.psi  # 2
    run = begin(problem, problem.at(beta, psi, first_shape(problem), 2))  # 3
    while not search.over(problem, run):
        state = run.state
        weight = state.terms.weight  # 4
        beta = beta_step(problem, state, rescale=False).beta  # 5
        q = _q_function(problem, beta, weight)
        psi = inner.climb(q, begin(q, q.at(_NONE, state.psi, _NONE, 2))).state.psi  # 6
        state, before = problem.at(beta, psi, state.shape, 2), None
        while state is not before and len(state.shape):  # 7
            state, before = shape_step(problem, state, False, search.tolerance / 100), state
        for other in guessed_shapes(problem, state)[:1]:
            state = other if other.objective > state.objective + 1 else state
        if state.objective <= run.state.objective:
            return replace(run, stuck=True)
        run = begin(problem, state, run.path)
        search.report("ECME", state.objective)
    return run
