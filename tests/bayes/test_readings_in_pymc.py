"""Outlying and censored readings in the PyMC model. All data are simulated."""

import numpy as np
import pymc as pm
import pytest
from brute_force import TRUTH, censor, model, series
from scipy import special

import hpfr_pm as hp
from hpfr_pm.bayes.stacks import interpreted

OPTIONS = {"outlying": {"noise": hp.OutlyingReadings(0.1, 50)}, "censored": {"censored": "flag"}}


@pytest.mark.parametrize("kind", OPTIONS)
@pytest.mark.parametrize(
    "kernel", [pytest.param(None, marks=pytest.mark.slow), hp.Matern(lengthscale=3)]
)
def test_integrating_out_the_latent_rows_gives_the_likelihood(kind, kernel):
    """All subjects of two rows take the same grid of their two latent numbers at once."""
    data = series(12, 2, 2, seed=1).sample(frac=1, random_state=0)
    data = censor(data, 1.0, 3.5) if kind == "censored" else data
    of = model(data, kernel=kernel, family="normal", **OPTIONS[kind])
    graph, params = of.to_pymc(), of.fit().params
    params[2:] = np.maximum(1.2 * params[2:], 0.15)
    second = data.groupby("id").cumcount().to_numpy()
    hidden = data["flag"].ne("none").to_numpy() if kind == "censored" else np.ones(24, bool)
    values = {
        "beta": params.to_numpy()[:2],
        "random.variance": [params["random.variance[Intercept]"]],
        **{name: params[name] for name in ("kernel.variance", "noise.variance") if name in params},
    }
    with interpreted():
        graph = pm.do(graph, {name: np.array(value) for name, value in values.items()})
        density = graph.compile_logp(graph["y"], sum=False)
        x = np.linspace(-3.6, 3.6, 45)
        grid, logs = 2 * np.sinh(x), np.log(2 * np.cosh(x) * (x[1] - x[0]))
        logs += -(grid**2) / 2 - np.log(2 * np.pi) / 2
        heights = [
            density({"row_unit": grid[np.where(second, j, i)][hidden]})[0] + logs[i] + logs[j]
            for i, j in np.ndindex(len(x), len(x))
        ]
    # A subject with no second latent row sums that one's normal law, to about 1.
    assert special.logsumexp(heights, axis=0).sum() == pytest.approx(of.loglik(params), abs=0.02)


def test_priors_and_prior_draws():
    of = model(series(10, 4, 4), noise=hp.OutlyingReadings())
    assert of.priors().loc["noise.inflation", "lower"] > 9
    graph = of.to_pymc(priors={"noise.share": pm.Beta.dist(1, 4)})
    assert not graph.discrete_value_vars
    fixed = {"noise.share": 0.2, "noise.inflation": 1e4, "noise.variance": 1.0, "r": np.ones(10)}
    fixed |= {"beta": np.zeros(2), "random.variance": np.ones(1), "kernel.variance": 1.0}
    with interpreted():
        y = pm.draw(pm.do(graph, fixed)["y"], 200, random_seed=0)
    assert np.mean(np.abs(y) > 10) == pytest.approx(0.2 * 0.92, abs=0.015)
    assert np.quantile(np.abs(y), 0.4) == pytest.approx(0.6745 * np.sqrt(3), rel=0.06)
    with pytest.raises(hp.DataError, match=r"fixes noise\.share"):
        of.replace(**OPTIONS["outlying"]).to_pymc(priors={"noise.share": pm.Beta.dist(1, 4)})


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hpfr_pm.ConvergenceWarning")
@pytest.mark.parametrize("kind", OPTIONS)
def test_the_posterior_is_near_the_maximum(kind):
    wild = {"noise.share": 0.05 * (kind == "outlying"), "noise.inflation": 200}
    data = series(40, 8, 8, nu=5, params=TRUTH | wild)
    options = {"noise": hp.OutlyingReadings()}
    if kind == "censored":
        data, options = censor(data, 1.2), OPTIONS[kind]
    of = model(data, **options)
    fit, posterior = of.fit(), of.sample(400, tune=400, chains=2, cores=1, seed=0)
    table = posterior.compare(fit)
    assert table["shift"][:2].abs().max() < 0.3
    np.testing.assert_allclose(table["sd"][:2], table["se"][:2], rtol=0.25)
    assert table["mle"].between(table["lower"], table["upper"]).all()
    assert posterior.summary()["r_hat"].max() < 1.06
    loglik = posterior.idata.log_likelihood["y"].sum("subject").mean()
    assert fit.loglik - float(loglik) == pytest.approx(fit.df / 2, abs=2)
    weights = posterior.idata.posterior["r"].mean(["chain", "draw"])
    assert np.corrcoef(weights, fit.subjects["weight"])[0, 1] > 0.97
    ours, theirs = (one.predict(data[:16], target="curve", seed=0) for one in (posterior, fit))
    assert (
        (ours - theirs)[["estimate", "lower", "upper"]].abs().max(axis=1) < 0.5 * theirs["sd"]
    ).all()
    assert posterior.draw(data[:3], n_draws=10).shape == (10, 3)
    assert np.isfinite(posterior.predict(data[:3], target="mean")).all().all()
    assert posterior.sample_posterior_predictive().posterior_predictive["y"].shape == (2, 400, 320)
    assert posterior.sample_prior_predictive(5).prior_predictive["y"].shape == (1, 5, 320)
