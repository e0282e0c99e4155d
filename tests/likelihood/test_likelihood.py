"""The likelihood and its derivatives, and each fast path against the dense one."""

import dense
import numpy as np
import pytensor
import pytensor.tensor as pt
import pytest
from conftest import FAMILIES
from threadpoolctl import threadpool_limits

import hpfr_pm as hp
from hpfr_pm.likelihood import solver, threads
from hpfr_pm.mle.derivatives import expected_information, quadratic
from hpfr_pm.mle.problem import Problem
from hpfr_pm.symbolic import derivative, link

VALUES = {
    "Intercept": 0.8,
    "t": 0.4,
    "x": -0.9,
    "kernel.variance": 0.6,
    "kernel.lengthscale[t]": 1.7,
    "kernel.lengthscale[x]": 2.5,
    "random.variance[Intercept]": 0.9,
    "random.variance[t]": 0.1,
    "random.correlation[Intercept, t]": -0.4,
    "noise.variance": 0.25,
    "family.nu": 0.8,
    "family.gamma": 0.3,
}
FORMS = {
    "whole": {"kernel": hp.SquaredExponential("t", "x")},
    "diagonal": {"random_cov": "diagonal"},
    "no kernel": {"kernel": None},
    "no effects": {"random": None},
    "noise alone": {"kernel": None, "random": None},
}
DESIGNS = {
    "own times": dense.table(),
    "shared times": dense.table(subjects=25, fewest=3, most=6, shared=True),
    "long": dense.table(subjects=4, fewest=30, most=110),
}


def values_for(model):
    return {name: VALUES[name] for name in model.param_names}


def state_of(model, backend="numpy", order=2):
    space = model.likelihood.space
    problem = Problem.build(space, model.likelihood.solver, backend)
    return problem, problem.at(*space.split(space.working(space.read(values_for(model)))), order)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("design", DESIGNS)
def test_loglik_agrees_with_dense_algebra(design, form, family):
    model = dense.model(DESIGNS[design], family=family, **FORMS[form])
    params = values_for(model)
    assert model.loglik(params) == pytest.approx(
        dense.loglik(DESIGNS[design], params, family), abs=1e-7
    )


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("design", "options"),
    [
        ("own times", FORMS["whole"]),
        ("shared times", FORMS["diagonal"]),
        ("long", FORMS["no kernel"]),
        ("long", {"approximation": hp.Nystrom(rank=4)}),
    ],
)
def test_score_and_information_agree_with_finite_differences(design, options, family):
    problem, state = state_of(dense.model(DESIGNS[design], family=family, **options))

    def value(working):
        return problem.at(*problem.space.split(working), 0).objective

    score, information, *_ = quadratic(problem, state)
    point, unit = state.working, np.maximum(np.abs(state.working), 0.1)
    slopes = [(value(point + move) - value(point - move)) / 2e-5 for move in np.diag(1e-5 * unit)]
    np.testing.assert_allclose(score * unit, slopes, rtol=1e-5, atol=1e-6)
    scale = np.outer(unit, unit)
    expected = -dense.hessian(value, point, 3e-4 * unit) * scale
    np.testing.assert_allclose(information * scale, expected, rtol=1e-4, atol=1e-4)


def test_rescaling_a_factorisation_equals_making_a_new_one():
    problem, state = state_of(dense.model(DESIGNS["own times"]))
    moved = problem.step(state, scale=1.7)
    fresh = problem.at(moved.beta, moved.psi, moved.shape, 2)
    for ours, theirs in zip(
        quadratic(problem, moved)[:2], quadratic(problem, fresh)[:2], strict=True
    ):
        np.testing.assert_allclose(ours, theirs, rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("family", FAMILIES)
def test_expected_information_is_the_variance_of_the_score(family):
    one, copies = dense.table(subjects=1, fewest=5, most=5), 40
    design = one.loc[np.tile(one.index, copies)].assign(id=np.repeat(range(copies), 5))
    model = dense.model(design, family=family, random="1")
    expected, params, scores = expected_information(*state_of(model)), values_for(model), []
    problem, state = state_of(model)
    rng, offset = np.random.default_rng(0), problem.space.design.rows.y - problem.residual
    root = np.linalg.cholesky(dense.sigma(one, params))
    for _ in range(1500):
        r = model.family.draw(rng, np.zeros((copies, 1)), 0, list(state.shape))
        y = dense.mean(one, params) + rng.normal(size=(copies, 5)) @ root.T / np.sqrt(r)
        problem.residual[:] = y.ravel() - offset
        scores.append(quadratic(problem, problem.at(*problem.space.split(state.working), 1)).score)
    products = np.einsum("si,sj->sij", scores, scores)
    assert (
        abs(products.mean(axis=0) - expected) < 4.2 * products.std(axis=0) / np.sqrt(1500)
    ).all()


def assert_same_derivatives(ours, theirs, tolerance=1e-9):
    assert ours[1].objective == pytest.approx(theirs[1].objective, rel=tolerance)
    found, wanted = (
        [*quadratic(*pair)[:2], expected_information(*pair)] for pair in (ours, theirs)
    )
    for a, b in zip(found, wanted, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=tolerance * np.abs(b).max())


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("design", DESIGNS)
def test_numba_back_end_agrees_with_lapack(design, form):
    model = dense.model(DESIGNS[design], **FORMS[form])
    assert_same_derivatives(state_of(model, "numba"), state_of(model))
    for order in (0, 1):
        assert state_of(model, "numba", order)[1].objective == pytest.approx(
            state_of(model)[1].objective
        )


def test_back_end_is_chosen_by_size_and_gives_the_same_fit():
    small, large = dense.model(dense.table()), dense.model(dense.table(subjects=420, fewest=5))
    assert [state_of(model, "auto")[0].plan.backend for model in (small, large)] == [
        "numpy",
        "numba",
    ]
    fits = [large.fit(backend=name, progress=False) for name in ("numpy", "numba")]
    np.testing.assert_allclose(fits[0].params, fits[1].params, rtol=1e-4)


@pytest.mark.parametrize("shared", [False, True])
def test_low_rank_solver_is_exact_without_a_kernel(shared, monkeypatch):
    data = dense.table(
        subjects=300 if shared else 5, fewest=69 if shared else 30, most=70, shared=shared
    )
    model = dense.model(data, kernel=None)
    thin = state_of(model)
    monkeypatch.setattr(solver.Solver, "is_low_rank", lambda *_: False)
    assert_same_derivatives(thin, state_of(model))


def test_nystrom_of_enough_rank_is_the_exact_likelihood():
    exact = dense.model(DESIGNS["long"])
    approximate = exact.replace(approximation=hp.Nystrom(rank=25))
    assert_same_derivatives(state_of(approximate), state_of(exact), 1e-5)


def test_wide_designs_keep_rows_in_the_place_of_gram_matrices():
    data = dense.table(subjects=80, fewest=2, most=4)
    model = dense.model(data, formula="y ~ x", varying="1", basis=hp.BSpline(45), kernel=None)
    fit = model.fit()
    problem = fit.solution.problem()
    products = problem.at(*problem.space.split(fit.solution.estimate.working), 1).summaries.products
    assert type(products).__name__ == "WhitenedRows"
    matrix, total = model.likelihood.space.design.mean.fitted, 0
    residual = data.y.to_numpy() - matrix @ fit.params.iloc[: matrix.shape[1]]
    for subject, rows in data.groupby("id"):
        alpha = np.linalg.solve(dense.sigma(rows, fit.params), residual[rows.index])
        total += fit.subjects.weight[subject] * matrix[rows.index].T @ alpha
    assert np.abs(total * fit.se.iloc[: matrix.shape[1]]).max() < 0.01


def test_threads_change_nothing(monkeypatch):
    model = dense.model(dense.table(subjects=12, fewest=100, most=140))
    monkeypatch.setattr(threads, "_LARGE", 0)
    fits = []
    for count in (1, 2):
        with threadpool_limits(count):
            fits.append(model.fit(progress=False))
    np.testing.assert_array_equal(fits[0].params, fits[1].params)


def test_linked_graph_agrees_with_pytensor():
    x, a, b = pt.dscalars("x", "a", "b")
    value = a * pt.exp(-pt.abs(x) / b) + pt.switch(x > 0, pt.gammaln(a + x), pt.softplus(b * x))
    value += pt.sqrt(a) * x**2 / (1 + b) - pt.minimum(x, a) * pt.cos(-b) + x * a + x * b
    outputs = [value, derivative(value, a), derivative(derivative(value, a), b)]
    mode = pytensor.compile.mode.Mode(linker="py", optimizer=None)
    reference, points = pytensor.function([x, a, b], outputs, mode=mode), np.array([-0.9, 0.4, 2.0])
    expected = np.array([reference(point, 1.3, 0.7) for point in points]).T
    np.testing.assert_allclose(link([x], [a, b], outputs)(points, 1.3, 0.7), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise.variance": 0}, "outside its range"),
        ({"random.correlation[Intercept, t]": 1.2}, "outside its range"),
        ({"noise.varaince": 1}, "Did you mean 'noise.variance'"),
    ],
)
def test_bad_parameters_are_refused(change, message):
    model = dense.model(DESIGNS["own times"])
    with pytest.raises(hp.DataError, match=message):
        model.loglik(values_for(model) | change)
