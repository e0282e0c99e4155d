"""Each step of ECME, against dense algebra.

A climb never records a step that falls, so its path cannot show a broken step. These tests look at
the steps themselves, and the last ones show that each fails when its step is broken.
"""

from dataclasses import replace

import numpy as np
import pytest
from conftest import dataset
from scipy import optimize, stats

import hpfr_pm as hp
from hpfr_pm.families.base import Terms
from hpfr_pm.mle.climbing import ecme, newton, steps
from hpfr_pm.mle.climbing.control import Control
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.search import paper

DAYS = np.arange(10.0)
DESIGN = np.column_stack([np.ones(10), DAYS])
#: The intercept, the slope, the kernel's variance and length, two more variances, and ν.
START = np.array([240.0, 13.0, 700.0, 4.0, 500.0, 250.0, 9.0])
SIGMA = slice(2, 6)


@pytest.fixture(scope="module")
def model():
    data = dataset("lme4", "sleepstudy")
    return hp.HPFR("Reaction ~ Days", data, subject="Subject", time="Days", kernel="exponential")


def sigma(values):
    variance, length, intercept, noise = values[SIGMA]
    kernel = variance * np.exp(-np.abs(DAYS[:, None] - DAYS) / length)
    return kernel + intercept + noise * np.eye(10)


def responses(model):
    return model.data.pivot(index="Subject", columns="Days", values="Reaction").to_numpy()


def distances(model, values):
    residuals = responses(model) - DESIGN @ values[:2]
    return np.sum(residuals * np.linalg.solve(sigma(values), residuals.T).T, axis=1)


def loglik(model, values):
    law = stats.multivariate_t(DESIGN @ values[:2], sigma(values), df=values[-1])
    return law.logpdf(responses(model)).sum()


def weights(model, values):
    return (values[-1] + 10) / (values[-1] + distances(model, values))


def weighted_least_squares(model, values):
    average = np.average(responses(model), axis=0, weights=weights(model, values))
    whitened = np.linalg.solve(sigma(values), DESIGN)
    return np.linalg.solve(whitened.T @ DESIGN, whitened.T @ average)


def start(model, values=START):
    problem = Problem.build(model.likelihood.space, model.likelihood.solver)
    return problem, problem.at(*problem.split(problem.space.working(values)), 2)


def check_beta_step(model):
    problem, state = start(model)
    after = problem.space.natural(steps.beta_step(problem, state, rescale=True).working)
    expected = np.concatenate([weighted_least_squares(model, START), START[2:]])
    expected[[2, 4, 5]] *= weights(model, START) @ distances(model, expected) / 180
    np.testing.assert_allclose(after, expected, rtol=1e-9)
    assert loglik(model, after) > loglik(model, START)


def check_shape_step(model):
    problem, state = start(model)
    for _ in range(6):
        state = steps.shape_step(problem, state, rescale=False, enough=1e-14)
    best = optimize.minimize_scalar(
        lambda nu: -loglik(model, np.append(START[:-1], nu)), bounds=(1, 100), method="bounded"
    )
    np.testing.assert_allclose(problem.space.natural(state.working), [*START[:-1], best.x], 1e-4)


def check_newton_step(model):
    """Near the top, Newton's step squares the error, where a wrong one could only shrink it."""
    fit = model.fit(tol=1e-12)
    near = fit.params.to_numpy() * [1, 1, 1.02, 0.98, 1.02, 1.02, 1]
    problem, state = start(model, near)
    objective = ecme.ECME(problem)
    run = objective.iterate(objective.begin(state), 1e-12)
    before, after = (loglik(model, v) for v in (near, problem.space.natural(run.state.working)))
    assert fit.loglik - after < 0.01 * (fit.loglik - before)


def check_papers_iteration(model):
    problem, state = start(model)
    objective = paper.PaperECME(problem)
    after = problem.space.natural(objective.iterate(objective.begin(state), 1e-9).state.working)
    np.testing.assert_allclose(after[:2], weighted_least_squares(model, START), rtol=1e-9)

    def q(values):
        spread = weights(model, START) @ distances(model, values)
        return -(18 * np.linalg.slogdet(sigma(values))[1] + spread) / 2

    def loss(logs):
        return -q(np.concatenate([after[:2], np.exp(logs), after[-1:]]))

    assert q(after) > -optimize.minimize(loss, np.log(START[SIGMA])).fun - 1e-5


CHECKS = [check_beta_step, check_shape_step, check_newton_step, check_papers_iteration]


@pytest.mark.parametrize("check", CHECKS)
def test_the_step_is_the_one_that_dense_algebra_gives(model, check):
    check(model)


def halve_beta_step(monkeypatch):
    solve = steps.solve_symmetric
    monkeypatch.setattr(steps, "solve_symmetric", lambda *arguments: solve(*arguments) / 2)


def forget_weights(monkeypatch):
    monkeypatch.setattr(Terms, "weight", property(lambda terms: np.ones(len(terms.value))))


def reverse_shape_step(monkeypatch):
    monkeypatch.setattr(
        steps, "newton_step", lambda score, *rest, **kw: newton.newton_step(-score, *rest, **kw)
    )


def double_information(monkeypatch):
    build = ecme.quadratic_model

    def doubled(problem, state):
        found = build(problem, state)
        return found._replace(information=2 * found.information)

    monkeypatch.setattr(ecme, "quadratic_model", doubled)


def cut_q_short(monkeypatch):
    monkeypatch.setattr(paper, "Control", lambda tolerance: replace(Control(tolerance), max_iter=1))


@pytest.mark.parametrize(
    ("check", "spoil"),
    [
        (check_beta_step, halve_beta_step),
        (check_beta_step, forget_weights),
        (check_shape_step, reverse_shape_step),
        (check_newton_step, double_information),
        (check_papers_iteration, halve_beta_step),
        (check_papers_iteration, cut_q_short),
    ],
)
def test_a_broken_step_is_noticed(model, check, spoil, monkeypatch):
    spoil(monkeypatch)
    with pytest.raises(AssertionError):
        check(model)
