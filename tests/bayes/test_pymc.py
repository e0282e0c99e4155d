"""The PyMC model against the likelihood that ECME maximises, and against closed forms."""

import numpy as np
import pandas as pd
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import hpfr_pm as hp
from hpfr_pm.bayes import density
from hpfr_pm.bayes.stacks import groups_of, interpreted, pm
from hpfr_pm.families import ExponentialPower


@pytest.fixture(autouse=True)
def _no_compiler():
    with interpreted():
        yield


class LogNormalScale(hp.ScaleMixture):
    shapes = {"sigma": 0.7}  # noqa: RUF012

    def log_density(self, r, sigma):
        return -((pt.log(r) / sigma) ** 2) / 2 - pt.log(r * sigma * np.sqrt(2 * np.pi))


class Cauchy(hp.Kernel):
    lengths = ("width",)

    def expression(self, a, b, width):
        return 1 / (1 + ((a[0] - b[0]) / width[0]) ** 2)


def simulated(lengths=(1, 5, 5, 8, 3, 8, 6)):
    """Shuffled rows of unequal subjects, some of which share their points."""
    rng = np.random.default_rng(0)
    t = np.concatenate([np.linspace(0.5, n, n) for n in lengths])
    ids = np.repeat([f"s{index}" for index in range(len(lengths))], lengths)
    y = 3 + t / 2 + np.sin(t) + rng.normal(size=len(t))
    return pd.DataFrame({"id": ids, "t": t, "x": np.cos(t), "y": y}).sample(frac=1, random_state=1)


def specified(formula="y ~ t", data=None, **options):
    return hp.HPFR(
        formula, simulated() if data is None else data, subject="id", time="t", **options
    )


def somewhere(graph, seed=0):
    """A random point of the sampler's space."""
    rng = np.random.default_rng(seed)
    return {
        name: value + rng.uniform(-0.7, 0.7, value.shape) if value.dtype == float else value
        for name, value in graph.initial_point().items()
    }


def evaluated(graph, outputs):
    outputs = graph.replace_rvs_by_values(outputs)
    return graph.compile_fn(outputs, inputs=graph.value_vars, on_unused_input="ignore")


def parameters(model, graph, point):
    """Read the parameters by the labels that ArviZ would give them."""
    variables = graph.free_RVs + graph.deterministics
    found = {}
    for variable, value in zip(variables, evaluated(graph, variables)(point), strict=True):
        dims = graph.named_vars_to_dims.get(variable.name, ())
        for index in np.ndindex(value.shape) if len(dims) == value.ndim else ():
            label = ", ".join(str(graph.coords[dim][i]) for dim, i in zip(dims, index, strict=True))
            name = f"{variable.name}[{label}]" if dims else variable.name
            found[label if variable.name == "beta" else name] = float(value[index])
    return {name: found[name] for name in model.param_names}


FAMILIES = ["normal", "t", "slash", "contaminated", hp.StudentT(nu=3), LogNormalScale()]


@pytest.mark.parametrize("family", [*FAMILIES, ExponentialPower(shape=2)], ids=str)
def test_integrating_r_out_of_the_hierarchy_gives_the_likelihood(family):
    model = specified(family=family)
    graph = model.to_pymc()
    assert graph.named_vars_to_dims["r"] == ("subject",)
    assert graph.coords["subject"] == tuple(f"s{index}" for index in range(7))
    point, hidden = somewhere(graph), [v for v in graph.free_RVs if v.name in ("r", "contaminated")]
    terms = graph.compile_logp([graph["y"], *hidden], sum=False)
    grid, step = np.zeros(1), 1.0
    if hidden:
        name = graph.rvs_to_values[hidden[0]].name
        grid, step = (
            (np.arange(2), 1.0) if family == "contaminated" else (np.arange(-35, 35, 0.1), 0.1)
        )
    # Given the parameters subjects are independent, so all their integrals run at once.
    heights = [sum(terms(point | ({name: np.full(7, z)} if hidden else {}))) for z in grid]
    total = np.sum(special.logsumexp(heights, axis=0) + np.log(step))
    assert total == pytest.approx(model.loglik(parameters(model, graph, point)), abs=1e-6)


SE = hp.SquaredExponential
SPREAD = {"scale": "t", "noise_scale": "t + x", "weights": "t"}
LONG = simulated((50, 45, 60, 2, 1, 47, 55, 52, 30, 49))
FILTERED = {"data": LONG, "kernel": hp.Matern(), "random": "1 + t", "random_cov": "full"}
DESIGNS = {
    **{str(family): {"family": family} for family in FAMILIES},
    "exponential power": {"family": ExponentialPower()},
    "noise alone": {"formula": "y ~ 0", "random": None, "kernel": None},
    "no kernel": {"random": "1 + t", "random_cov": "full", "kernel": None},
    "long": {"data": simulated((300, 40, 300)), "random": "1 + t", "kernel": None},
    "full": {"random": "1 + t + x", "random_cov": "full", "kernel": hp.Matern("t", "x")},
    "no effects": {"random": None, "kernel": hp.Exponential(variance=2)},
    "all fixed": {"kernel": SE(variance=1, lengthscale=2)},
    "sum": {"kernel": hp.IntegratedBrownian() + Cauchy() + hp.RationalQuadratic("x")},
    "product": {"kernel": (SE() + hp.Brownian()) * (hp.Periodic(period=3) + Cauchy("x"))},
    "splines": {"formula": "y ~ x", "varying": "1", "basis": hp.BSpline(knots=3)},
    "smoothed": {"formula": "y ~ 1", "varying": "1 + x", "basis": hp.BSpline(6, penalty="auto")},
    "penalised": {"formula": "y ~ x", "varying": "1", "basis": hp.BSpline(6, penalty=2.0)},
    "nystrom": {"approximation": hp.Nystrom(rank=4), "random": "1 + x", "random_cov": "full"},
    "spread": SPREAD,
    "filter": {"data": LONG, "kernel": hp.Exponential("x"), "random": None},
    "filter, sum": FILTERED
    | {"kernel": hp.Matern() + hp.Brownian() + hp.Exponential(lengthscale=2)},
    "filter, spread": FILTERED | SPREAD,
    "spread, no kernel": SPREAD | {"kernel": None, "random": "1 + t", "random_cov": "full"},
    "spread, nystrom": SPREAD | {"approximation": hp.Nystrom(rank=4)},
}


@pytest.mark.parametrize("design", DESIGNS)
def test_marginal_model_is_the_likelihood_with_the_right_gradient(design):
    model = specified(**DESIGNS[design])
    graph = model.to_pymc(latent=False)
    point, logp = somewhere(graph), graph.logp()
    outputs = [graph.observedlogp, logp, *pytensor.grad(logp, graph.value_vars)]
    function = graph.compile_fn(outputs, inputs=graph.value_vars, mode=pytensor.Mode("py", "merge"))
    observed, _, *gradient = function(point)
    assert observed == pytest.approx(model.loglik(parameters(model, graph, point)), rel=1e-9)
    rng = np.random.default_rng(1)
    for value, slope in zip(graph.value_vars, gradient, strict=True):
        step = 1e-5 * rng.normal(size=slope.shape)
        up, down = (function(point | {value.name: point[value.name] + s})[1] for s in (step, -step))
        assert (up - down) / 2 == pytest.approx(np.sum(slope * step), rel=1e-4, abs=1e-9)


def test_long_subjects_are_filtered():
    likelihood = specified(**FILTERED).likelihood
    sigma = density.fastest_sigma(likelihood.solver, likelihood.design.rows)
    assert isinstance(sigma, density.StateSpaceSigma)


def test_a_singular_covariance_has_no_density_and_raises_nothing():
    graph = specified(family="normal").to_pymc(latent=False)
    point = somewhere(graph) | {"noise.variance_log__": np.array(-200.0)}
    point["kernel.lengthscale_log__"] = np.array([30.0])
    assert graph.compile_logp()(point) == -np.inf


@pytest.mark.parametrize(
    ("latent", "options"),
    [
        (True, {"family": "t"}),
        (False, {"family": "contaminated"}),
        (False, SPREAD),
        (False, FILTERED | {"scale": "x"}),
        (False, SPREAD | {"kernel": None}),
        (False, {"family": "slash", "kernel": None, "random": "1 + t", "random_cov": "full"}),
        (False, {"family": LogNormalScale(), "approximation": hp.Nystrom(rank=4)}),
    ],
)
def test_draws_of_the_response_follow_its_density(latent, options):
    """Each subject's distance has the law that the family gives it, so p-values are uniform."""
    model = specified(**options)
    graph = model.to_pymc(latent=latent)
    point, space = somewhere(graph), model.likelihood.space
    fixed = [variable for variable in graph.free_RVs if variable.name != "r"]
    given = dict(zip(fixed, map(pt.constant, evaluated(graph, fixed)(point)), strict=True))
    drawn = pm.draw(pytensor.graph.graph_replace(graph["y"], given), 300, random_seed=1)
    natural = space.read(parameters(model, graph, point))
    _, psi, shape = space.split(space.working(natural))
    rows, p_values = space.design.rows, []
    residual = drawn[:, rows.position] - rows.mean @ natural[: space.n_mean]
    for span in map(rows.of, range(7)):
        white = model.likelihood.solver.history(psi[None], space.points(rows, span)).whiten(
            residual.T[span]
        )
        d, n = np.sum(white[0] ** 2, axis=0), np.full(300, float(span.stop - span.start))
        p_values.append(space.family.p_value(d, n, list(shape)))
    assert stats.kstest(np.ravel(p_values), "uniform").pvalue > 1e-3


def test_prior_predictive_draws_follow_the_printed_priors():
    model = specified(random="1 + t + x", random_cov="full", family="contaminated")
    with model.to_pymc():
        pm.Deterministic("doubled", 2 * pm.modelcontext(None)["beta"], dims="term")
        groups = groups_of(pm.sample_prior_predictive(600, random_seed=1))
    prior, table = groups["prior"], model.priors()
    assert groups["prior_predictive"]["y"].shape == (1, 600, 36)
    np.testing.assert_array_equal(groups["observed_data"]["y"], model.data["y"])
    names = ["beta", "kernel.variance", "kernel.lengthscale", "random.variance"]
    names += ["random.correlation", "noise.variance", "family.nu", "family.gamma"]
    draws = np.hstack([prior[name].to_numpy().reshape(600, -1) for name in names])
    inside = (draws > table["lower"].to_numpy()) & (draws < table["upper"].to_numpy())
    assert np.abs(inside.mean(axis=0) - 0.95).max() < 4 * np.sqrt(0.95 * 0.05 / 600)


def test_priors_follow_a_change_of_units():
    data = simulated()
    options = {"random": "1 + t", "kernel": SE() + hp.Brownian()}
    before = specified(data=data, **options).priors()[["lower", "upper"]]
    changed = data.assign(y=1000 * data["y"] + 7, t=data["t"] * 24)
    after = specified(data=changed, **options).priors()[["lower", "upper"]]
    after.loc["Intercept"] -= 7
    factors = [1e3, 1e3 / 24, 1e6, 24, 1e6 / 24, 1e6, 1e6 / 24**2, 1e6, 1]
    np.testing.assert_allclose(after, before.mul(factors, axis=0), rtol=1e-8)


def test_lengthscale_prior_keeps_between_the_gap_and_twice_the_span(sleep):
    graph = hp.HPFR("Reaction ~ Days", sleep, subject="Subject", time="Days").to_pymc()
    below = [np.exp(pm.logcdf(graph["kernel.lengthscale"], end).eval()) for end in (1.0, 18.0)]
    np.testing.assert_allclose(np.ravel(below), [0.01, 0.99], rtol=1e-6)


def test_priors_are_replaced_one_by_one():
    model = specified("y ~ t + I(x / 2)", random="1 + t", random_cov="full")
    shared = pm.Normal.dist(1, 0.5)
    priors = {
        "t": shared,
        "I(x / 2)": shared,
        "random.variance[t]": pm.Exponential.dist(3),
        "random.correlation[Intercept, t]": pm.Uniform.dist(0, 0.5),
        "family.nu": lambda name: 2 + pm.Exponential("excess", 0.1),
    }
    graph = model.to_pymc(latent=False, priors=priors)
    point = somewhere(graph)
    at = parameters(model, graph, point)
    assert graph.compile_logp(graph["y"])(point) == pytest.approx(model.loglik(at))
    own = [graph[name] for name in ("beta[t]", "beta[I(x ÷ 2)]", "random.variance[t]", "excess")]
    expected = [
        *stats.norm(1, 0.5).logpdf([at["t"], at["I(x / 2)"]]),
        stats.expon(scale=1 / 3).logpdf(at["random.variance[t]"]),
        stats.expon(2, 10).logpdf(at["family.nu"]),
    ]
    np.testing.assert_allclose(graph.compile_logp(own, False, False)(point), expected, rtol=1e-6)
    assert 0 < at["random.correlation[Intercept, t]"] < 0.5
    first, second = pm.draw(own[:2], random_seed=1)
    assert first != second


def test_penalised_curves_have_the_difference_prior():
    model = specified(**DESIGNS["smoothed"])
    graph = model.to_pymc(latent=False)
    point = somewhere(graph)
    curves, strength = evaluated(graph, [graph["varying"], graph["varying.penalty"]])(point)
    differences = curves @ model.likelihood.space.design.mean.basis.differences().T
    expected = stats.norm(0, strength[:, None] ** -0.5).logpdf(differences).sum()
    assert graph.compile_logp(graph["varying_bends"], False)(point) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"noise.varience": pm.HalfNormal.dist()}, "Did you mean 'noise.variance'"),
        ({"noise.variance": pm.Normal.dist()}, "outside that parameter's range"),
        ({"t": 3.0}, "made by .dist"),
        ({"t": pm.Normal}, "made by .dist"),
        ({"t": stats.norm()}, "made by .dist"),
        ({"t": pm.Normal.dist(shape=2)}, "one continuous number"),
        ({"t": pm.Poisson.dist(2)}, "one continuous number"),
        ({"family.nu": pm.HalfNormal.dist()}, "fixes family.nu"),
        ({"random.correlation[t, x]": pm.Uniform.dist()}, "other correlations bound it"),
        ([1], "maps names"),
    ],
)
def test_bad_priors_are_refused(priors, message):
    model = specified(family=hp.StudentT(nu=4), random="1 + t + x", random_cov="full")
    with pytest.raises(hp.DataError, match=message):
        model.to_pymc(priors=priors)
