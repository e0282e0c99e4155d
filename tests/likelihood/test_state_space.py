"""The Kalman filter against the dense solver."""

import dense
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from scipy import signal

import hpfr_pm as hp
from hpfr_pm.likelihood.dense import DenseHistory
from hpfr_pm.likelihood.plan import Plan
from hpfr_pm.likelihood.statespace.history import StateSpaceHistory
from hpfr_pm.likelihood.statespace.score import FilterSolver

SPREAD = {"scale": "t + x", "noise_scale": "x", "weights": "w"}
FORMS = {
    "exponential": {"kernel": hp.Exponential(), "random": "1"},
    "Matérn ½": {"kernel": hp.Matern(smoothness=0.5), "random": None},
    "Matérn": {"kernel": hp.Matern()},
    "Matérn 5/2": {"kernel": hp.Matern(smoothness=2.5), "random_cov": "diagonal"},
    "Brownian": {"kernel": hp.Brownian()},
    "integrated": {"kernel": hp.IntegratedBrownian(), "random": "1"},
    "sum": {"kernel": hp.Matern() + hp.Brownian() + hp.Exponential(lengthscale=2)},
    "all fixed": {"kernel": hp.Matern(variance=2, lengthscale=1), "random": None},
    "not over time": {"kernel": hp.Matern("x"), "random": "1"},
    "spread": {"kernel": hp.Matern()} | SPREAD,
}
DATA = dense.table(subjects=11, fewest=10, most=30).assign(w=lambda table: 1 + table.x**2)


@pytest.fixture(autouse=True)
def _filter_short_subjects_too(monkeypatch):
    monkeypatch.setattr("hpfr_pm.likelihood.plan.FILTER_ROW", 1)


def awkward(table):
    """Repeat some times, and leave gaps of 1e-9 and of 1e6."""
    t = table.t.round(1) + 1e-9 * (table.index % 3 == 0)
    return table.assign(t=t + 1e6 * (t > 4))


def at_random(data, form, noise=None, draws=1):
    likelihood = dense.model(data, **FORMS[form]).likelihood
    psi = np.random.default_rng(0).uniform(0.5, 2, (draws, likelihood.space.form.size))
    psi[:, -1] = noise or psi[:, -1]
    return likelihood, psi


def summaries(likelihood, psi, backend, order):
    design = likelihood.design
    plan = Plan(likelihood.solver, design.rows, likelihood.space.points(design.rows), backend)
    assert {isinstance(evaluate, FilterSolver) for _, evaluate in plan.tasks} == {
        backend == "numba"
    }
    found = plan.summarise(psi, design.whitened_mean, design.residual, order)
    results = [found.logdet, found.products.grams, found.trace]
    weight = np.linspace(0.5, 2, len(found.logdet))
    if order == 2:
        second_order = [*found.curvature[:2], found.second_quadratic(weight)]
        results += [matrix[None] for matrix in second_order]
    if order:
        first, traces, second = plan.mean_products(psi, design.whitened_mean, order, weight)
        results += [first.reshape(len(psi), -1).T, traces, second[None]]
    return results


def assert_close(found, wanted, tolerance):
    """Compare on the scale of each entry's row and column, or else of the largest entry."""
    for ours, theirs in zip(found, wanted, strict=True):
        assert ours.shape == theirs.shape
        scale = np.abs(theirs).max(axis=0, initial=0)
        if ours.ndim == 3 and ours.shape[1] == ours.shape[2]:
            scale = np.sqrt(np.outer(scale.max(axis=0), scale.max(axis=0)))
        assert (np.abs(ours - theirs) <= tolerance * scale + 1e-13).all()


@pytest.mark.parametrize("form", FORMS)
def test_summaries_and_derivatives(form):
    likelihood, (psi,) = at_random(DATA, form)
    for order in range(3):
        assert_close(*(summaries(likelihood, psi, b, order) for b in ("numba", "numpy")), 1e-9)


@pytest.mark.parametrize("form", ["exponential", "Matérn ½", "spread"])
def test_repeated_times_and_extreme_gaps(form):
    likelihood, (psi,) = at_random(awkward(DATA), form)
    assert_close(*(summaries(likelihood, psi, b, 2) for b in ("numba", "numpy")), 1e-9)


@pytest.mark.parametrize("form", ["exponential", "Matérn", "Brownian", "integrated"])
def test_noise_near_zero(form):
    """Σ's condition number is up to 1e12, and either solver loses that many digits."""
    likelihood, (psi,) = at_random(DATA, form, noise=1e-9)
    ours, theirs = (summaries(likelihood, psi, backend, 2) for backend in ("numba", "numpy"))
    for found, wanted in zip(ours[:4], theirs[:4], strict=True):  # up to Fisher's information
        if found.ndim == 3:
            found, wanted = (np.diagonal(x, axis1=1, axis2=2) for x in (found, wanted))
        np.testing.assert_allclose(found, wanted, rtol=1e-4)


@pytest.mark.parametrize("form", FORMS)
def test_histories(form):
    likelihood, psi = at_random(DATA.assign(t=DATA.t.round(1)), form, draws=10)
    rows, rng = likelihood.design.rows, np.random.default_rng(0)
    points, new = (likelihood.space.points(rows, rows.of(at)) for at in (0, 1))
    new, columns = rng.permutation(np.vstack([new, points[:2]])), rng.normal(size=(len(points), 3))

    def results(kind):
        history = kind(likelihood.space.form, psi, points)
        white, gain = history.whiten(columns), history.gain(new)
        yield from (history.logdet, white.mT @ white, history.innovations(columns))
        yield from (history.solve(columns), history.precision_diagonal())
        yield from (gain.mean(white), gain.explained(), gain.explained_jointly())

    assert_close(results(StateSpaceHistory), results(DenseHistory), 1e-9)


def test_only_a_kernel_that_declares_its_own_form_is_filtered():
    class Changed(hp.Matern):
        def expression(self, a, b, lengthscale):
            return pt.square(super().expression(a, b, lengthscale))

    others = Changed(), hp.Matern("t", "x"), hp.Matern() * hp.Brownian(), hp.SquaredExponential()
    sums = hp.Matern("t") + hp.Matern("x"), hp.Matern() + hp.Periodic(), hp.Matern() + hp.Same("x")
    assert not any(kernel.over("t").has_state_space for kernel in (*others, *sums))


def test_subjects_past_the_dense_limit_are_fitted_and_forecast():
    """A simulated AR(1) process with noise, whose forecast from far ahead is the mean."""
    rng, n = np.random.default_rng(0), 7000
    process = signal.lfilter(
        [np.sqrt(1 - np.exp(-0.2))], [1, -np.exp(-0.1)], rng.normal(size=(3, n))
    )
    y = 5 + process + 0.5 * rng.normal(size=(3, n))
    data = pd.DataFrame({"id": np.repeat(range(3), n), "t": np.tile(range(n), 3), "y": y.ravel()})
    options = {"formula": "y ~ 1", "random": None, "family": "normal"}
    fit = dense.model(data, kernel=hp.Exponential(), **options).fit(progress=False)
    assert (abs(fit.params - [5, 1, 10, 0.25]) < 4 * fit.se).all()
    far = fit.predict(pd.DataFrame({"id": [0], "t": [2 * n]}), interval="plugin").iloc[0]
    mean, variance, _, noise = fit.params
    assert [far["estimate"], far["sd"]] == pytest.approx([mean, np.sqrt(variance + noise)])
    curve = fit.predict(interval=None, target="curve")["estimate"]
    np.testing.assert_allclose(data.y - curve, fit.residuals("conditional"), atol=1e-9)
    with pytest.raises(hp.DataError, match="a kernel that has no limit"):
        dense.model(data, **options)
