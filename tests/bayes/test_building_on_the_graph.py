"""Subjects' curves in the PyMC graph, a user's own draws, and a joint model of dropout."""

import warnings

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from trial import build, trial

import hpfr_pm as hp
from hpfr_pm.bayes.stacks import az, groups_of, inference_data, interpreted, pm

#: Rows of two fitted subjects and a new one, out of order, with one row twice.
NEW = pd.DataFrame({"id": [103, 999, 101, 103, 101, 103], "t": [8, 2, 2.5, 1, 7, 8], "x": 1.0})
LINE = {"kernel": None, "random": "1 + t", "random_cov": "full"}
ignore_short_chains = pytest.mark.filterwarnings("ignore::hpfr_pm.ConvergenceWarning")


def sampled(graph, draws, **options):
    options |= {"chains": 2, "cores": 1, "random_seed": 1, "progressbar": False}
    with graph, warnings.catch_warnings():
        # PyTensor 2 tells this to any user who samples without a BLAS of its own.
        warnings.filterwarnings("ignore", "PyTensor could not link to a BLAS")
        return pm.sample(draws, tune=500, nuts_sampler="nutpie", **options)


@pytest.fixture(scope="module")
def model():
    return build(family="normal", kernel=None)


@pytest.fixture(scope="module")
def idata(model):
    """Draws of the graph's variables. They are the prior's, which needs no compiling."""
    with model.to_pymc(latent=False), interpreted():
        groups = groups_of(pm.sample_prior_predictive(20, random_seed=1))
    groups["posterior"] = groups.pop("prior")
    return inference_data(groups)


def changed(idata, change):
    groups = groups_of(idata)
    return inference_data(groups | {"posterior": change(groups["posterior"])})


@ignore_short_chains
def test_own_draws_become_a_posterior_that_forecasts_from_them(model, idata):
    posterior = model.posterior(idata)
    beta = idata.posterior["beta"].mean(("chain", "draw")).to_numpy()
    found = posterior.predict({"t": [2.0], "x": [3.0]}, target="mean", interval=None)
    assert found.estimate.item() == pytest.approx(beta @ [1, 2, 3])
    draws = idata.posterior["beta"].to_numpy().reshape(-1, 3) @ [1, 2, 3]
    assert found.sd.item() == pytest.approx(draws.std(), rel=0.03)
    assert posterior.idata.log_likelihood["y"].shape == (1, 20, 18)
    assert "log_likelihood" not in groups_of(idata)


def test_draws_that_lack_a_variable_or_come_from_other_data_are_refused(model, idata):
    with pytest.raises(hp.DataError, match=r"noise\.variance"):
        model.posterior(changed(idata, lambda draws: draws.drop_vars("noise.variance")))
    with pytest.raises(hp.DataError, match="other data"):
        model.replace(data=trial(seed=1)).posterior(idata)
    with pytest.raises(hp.DataError, match="other data"):
        model.replace(data=trial().assign(x=lambda rows: rows.x**2)).posterior(idata)
    with pytest.raises(hp.DataError, match="no group of posterior draws"):
        model.posterior(model.fit())


@pytest.mark.parametrize(
    ("rows", "message"),
    [(NEW[:0], "has no rows"), (NEW.assign(t=np.nan), "no curve in row"), (NEW[["t"]], "'id'")],
)
def test_rows_without_a_curve_are_refused(model, rows, message):
    with pytest.raises(hp.DataError, match=message):
        model.to_pymc(curves_at=rows)


def test_the_prior_check_draws_as_many_subjects_as_are_asked_for(model):
    ax = hp.plot.prior_check(model, n_draws=7, seed=1)
    assert len(ax.lines) == 7 + 18
    low, high = ax.get_ylim()
    assert low < model.data.y.min() < model.data.y.max() < high
    plt.close(ax.figure)
    with pytest.raises(hp.DataError, match="takes a model"):
        hp.plot.prior_check(model.fit())


@pytest.mark.slow
@ignore_short_chains
@pytest.mark.parametrize("options", [{}, LINE | {"scale": "t"}], ids=["kernel", "line"])
def test_curves_in_the_pymc_graph_are_those_that_the_posterior_predicts(options):
    model = build(**options)
    idata = sampled(model.to_pymc(curves_at=NEW), 1000)
    curves = idata.posterior["subject_curve"]
    expected = model.posterior(idata).predict(NEW, target="curve", level=0.8, seed=1)
    for row, wanted in enumerate(expected.itertuples()):
        draws = curves[..., row].to_numpy()
        assert draws.mean() == pytest.approx(
            wanted.estimate, abs=4 * np.asarray(az.mcse(draws)).item()
        )
        for limit, share in ((wanted.lower, 0.1), (wanted.upper, 0.9)):
            below = (draws < limit).astype(float)
            # The prediction's own limits rest on 4,000 draws.
            error = np.hypot(np.asarray(az.mcse(below)).item(), np.sqrt(0.09 / 4000))
            assert below.mean() == pytest.approx(share, abs=4 * error)
    np.testing.assert_allclose(curves[..., 0], curves[..., 5], atol=0.02)


def with_dropout(subjects=400, link=1.5, slope=0.5):
    """Simulated noisy lines, read yearly until a dropout whose hazard follows the line."""
    rng = np.random.default_rng(0)
    level, rise = rng.normal([[0], [slope]], [[0.5], [0.5]], (2, subjects))
    rate = np.exp(-1.5 + link * level)
    # The cumulative hazard is rate (exp(link rise t) − 1) / (link rise), which is inverted here.
    growth = 1 + link * rise * rng.exponential(size=subjects) / rate
    leaves = np.where(growth > 0, np.log(np.maximum(growth, 1e-300)) / (link * rise), np.inf)
    data = pd.DataFrame(
        {"id": np.arange(subjects).repeat(5), "t": np.tile(np.arange(5.0), subjects)}
    )
    data["y"] = level[data.id] + rise[data.id] * data.t + rng.normal(0, 0.7, len(data))
    return data[data.t < leaves[data.id]], np.minimum(leaves, 4.5), leaves < 4.5


@pytest.mark.slow
def test_a_joint_model_in_pymc_recovers_the_slope_that_dropout_hides():
    data, follow_up, left = with_dropout()
    model = build("y ~ t", data, kernel=None, random="1 + t", family="normal")
    nodes, weights = np.polynomial.legendre.leggauss(5)
    times = np.outer(follow_up, [*(nodes + 1) / 2, 1])
    rows = pd.DataFrame({"id": np.arange(len(times)).repeat(6), "t": times.ravel()})
    with model.to_pymc(curves_at=rows) as graph:
        link = pm.Normal("link", 0, 2)
        log_hazard = pm.Normal("baseline", 0, 3) + link * graph["subject_curve"].reshape(
            times.shape
        )
        cumulative = follow_up / 2 * pm.math.dot(pm.math.exp(log_hazard[:, :-1]), weights)
        pm.Potential("dropout", left * log_hazard[:, -1] - cumulative)
    idata = sampled(graph, 3000)
    table = model.posterior(idata).summary()
    links = idata.posterior["link"].to_numpy()
    fit = model.fit()
    print(table, links.mean(), links.std(), az.rhat(links), fit.params["t"], fit.se["t"])
    assert max(table["r_hat"].max(), az.rhat(links)) <= 1.01
    assert links.mean() == pytest.approx(1.5, abs=3 * links.std())
    assert table["mean"]["t"] == pytest.approx(0.5, abs=3 * table["sd"]["t"])
    assert fit.params["t"] < 0.5 - 3 * fit.se["t"]
