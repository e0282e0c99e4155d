"""The closed forms for many random effects, for `scale` and for REML, against their definitions."""

import itertools

import dense
import numpy as np
import pytest

import hpfr_pm as hp
from hpfr_pm.likelihood.covariance import inputs
from hpfr_pm.likelihood.plan import Plan
from hpfr_pm.symbolic import link

SPREAD = {"scale": "t + x", "noise_scale": "x", "weights": "w"}
CUBIC = {"random": "1 + t + x + I(x**2)"}
WAVES = {"random": " + ".join(f"np.cos({k} * t)" for k in range(1, 7)), "random_cov": "diagonal"}
VISITS = dense.table(subjects=14, fewest=2, most=5, shared=True)
SHORT = dense.table(subjects=6)
LONG = dense.table(subjects=3, fewest=40, most=45)
#: The table, the options, the back end, and whether B's derivatives are taken apart.
MODELS = {
    "unstructured": (VISITS, {"random": "0 + C(t)", "kernel": None}, "numpy", True),
    "shared, with all parts": (VISITS, CUBIC | SPREAD, "numpy", True),
    "own times, with all parts": (SHORT, CUBIC | SPREAD, "numba", True),
    "independent": (SHORT, WAVES | SPREAD, "numpy", True),
    "low rank": (LONG, CUBIC | SPREAD | {"kernel": None}, "numpy", True),
    "Nyström": (LONG, CUBIC | {"scale": "x", "approximation": hp.Nystrom(30)}, "numpy", True),
    "few effects": (VISITS, SPREAD, "numpy", False),
    "few effects, low rank": (LONG, SPREAD | {"kernel": None}, "numpy", False),
    "few effects, compiled": (SHORT, {"scale": "x"}, "numba", False),
    "filtered": (LONG, {"scale": "x", "kernel": hp.Matern()}, "numba", False),
}


def set_up(name):
    data, options, *_ = MODELS[name]
    likelihood = dense.model(data.assign(w=1 + data.x**2), **options).likelihood
    return likelihood, np.random.default_rng(0).uniform(0.6, 1.4, likelihood.space.form.size)


def differenced(solver, psi, points):
    """Return Σ, and its first and second derivatives by central differences."""
    step = 1e-3 * np.eye(len(psi))
    (sigma,) = solver.matrix(psi[None], points)
    first = solver.matrix(psi + step / 50, points) - solver.matrix(psi - step / 50, points)
    second = 0
    for left, right in itertools.product((1, -1), repeat=2):
        corners = psi + left * step[:, None] + right * step
        second += left * right * solver.matrix(corners.reshape(-1, len(psi)), points)
    return sigma, first / 4e-5, second.reshape(len(psi), *first.shape) / 4e-6


def by_definition(likelihood, psi, weight):
    design, rows = likelihood.design, likelihood.design.rows
    sums, by_subject = [], []
    for subject, w in enumerate(weight):
        span = rows.of(subject)
        sigma, d, dd = differenced(likelihood.solver, psi, likelihood.space.points(rows, span))
        a, e, precision = design.whitened_mean[span], design.residual[span], np.linalg.inv(sigma)
        alpha, p = precision @ e, precision @ a
        z = np.column_stack([a, e, *(d @ alpha)])
        paired = np.einsum("kic,lic->kl", d @ p, precision @ d @ p)
        sums.append(
            [
                w * z.T @ precision @ z,
                w * np.einsum("kij,lji->kl", precision @ d, precision @ d),
                w * np.sum(precision * dd, axis=(2, 3)),
                w * dd @ alpha @ alpha,
                w * p.T @ d @ p,
                w * (2 * paired - np.sum(p * (dd @ p), axis=(2, 3))),
            ]
        )
        traces = np.sum(precision * d, axis=(1, 2)), np.sum(p * (d @ p), axis=(1, 2))
        slopes = d @ alpha @ (alpha + p.sum(axis=1))
        by_subject.append([np.linalg.slogdet(sigma)[1], *traces, slopes])
    return [*map(sum, zip(*sums, strict=True)), *map(np.array, zip(*by_subject, strict=True))]


@pytest.mark.parametrize("name", MODELS)
def test_summaries_and_products_of_the_mean_are_what_they_are_defined_as(name):
    likelihood, psi = set_up(name)
    design, (*_, backend, apart) = likelihood.design, MODELS[name]
    plan = Plan(likelihood.solver, design.rows, likelihood.space.points(design.rows), backend)
    weight = np.linspace(0.5, 2, len(plan.counts))
    summaries = plan.summarise(psi, design.whitened_mean, design.residual, 2, weight)
    products = plan.mean_products(psi, design.whitened_mean, 2, weight)
    assert bool(summaries.effects) == apart
    found = [
        summaries.gram(weight),
        summaries.curvature.fisher,
        summaries.curvature.trace,
        summaries.second_quadratic(weight),
        products.first,
        products.second,
        summaries.logdet,
        summaries.trace,
        products.traces,
        summaries.slopes(np.ones(likelihood.space.n_mean + 1)),
    ]
    for ours, wanted in zip(found, by_definition(likelihood, psi, weight), strict=True):
        # A second difference with a step of 1e-3 is good to about 1e-5.
        np.testing.assert_allclose(ours, wanted, rtol=1e-4, atol=2e-5 * np.abs(wanted).max())


@pytest.mark.parametrize("name", ["unstructured", "own times, with all parts", "independent"])
def test_the_product_of_matrices_is_the_graph_that_pymc_uses(name):
    likelihood, psi = set_up(name)
    form, points = likelihood.space.form, likelihood.space.points(likelihood.design.rows)[:12]
    a, b, values = inputs(form)
    graph = link([*a, *b], values, [form.between(a, b, form.split(values))])
    (wanted,) = graph(*points.T[:, :, None], *points.T[:, None], *psi)
    (found,) = likelihood.solver.between(psi[None], points[:, None], points[None])
    np.testing.assert_allclose(found, wanted, rtol=1e-12, atol=1e-12)
