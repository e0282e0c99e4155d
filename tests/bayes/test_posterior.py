"""Short runs of the sampler, and what a posterior does with its draws."""

from importlib.util import find_spec
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from conftest import dataset
from scipy import special, stats

import hpfr_pm as hp
from hpfr_pm.bayes import diagnostics
from hpfr_pm.bayes.stacks import OLD_ARVIZ, az, groups_of, interpreted, pm
from hpfr_pm.plot import posterior as plots

SAMPLERS = ["pymc", *(["nutpie"] if find_spec("nutpie") else [])]
SHORT = {"draws": 75, "tune": 150, "chains": 2, "cores": 1, "seed": 1, "progress": False}


@pytest.fixture(scope="module")
def model():
    data = dataset("lme4", "sleepstudy").sample(150, random_state=0)  # unequal and shuffled
    data["Subject"] = "no. " + data["Subject"].astype(str)
    return hp.HPFR("Reaction ~ Days", data, subject="Subject", time="Days")


@pytest.fixture(scope="module")
def posterior(model):
    with pytest.warns(
        hp.ConvergenceWarning, match="effective sample size is .* raise draws"
    ) as got:
        result = model.sample(**SHORT)
    assert len(got) == 1
    return result


def draws_of(posterior):
    return pd.DataFrame(
        {
            name: values.ravel()
            for name, values in posterior.solution.chains(posterior.idata).items()
        }
    )


def dense(params, a, b):
    gaps = np.subtract.outer(a, b) / params["kernel.lengthscale[Days]"]
    return params["kernel.variance"] * np.exp(-(gaps**2) / 2) + params["random.variance[Intercept]"]


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_posterior_agrees_with_quadrature(sampler):
    """A random intercept that may well be absent, so the left tail of its variance matters."""
    rng = np.random.default_rng(3)
    y = rng.normal(size=(8, 4)) + 0.5 * rng.normal(size=(8, 1))
    data = pd.DataFrame({"id": np.repeat(range(8), 4), "t": np.tile(range(4), 8), "y": y.ravel()})
    model = hp.HPFR("y ~ 0", data, subject="id", time="t", kernel=None, family="normal")
    posterior = model.sample(1000, tune=300, chains=2, cores=1, seed=1, sampler=sampler)
    # On a grid of standard deviations, whose priors are exponential.
    between, within = np.meshgrid(*[np.arange(0.005, 4, 0.01)] * 2)
    total = within**2 + 4 * between**2
    height = -(between + within) / np.sqrt(np.mean(y**2)) - 24 * np.log(within) - 4 * np.log(total)
    height -= 16 * y.var(axis=1).mean() / within**2 + 16 * np.mean(y.mean(axis=1) ** 2) / total
    mass, chains = special.softmax(height), posterior.solution.chains(posterior.idata)
    for name, grid in (("random.variance[Intercept]", between), ("noise.variance", within)):
        for function in (np.log, np.square):
            values = function(np.sqrt(chains[name]))
            error = diagnostics.mixing({name: values})["mcse"].item()
            assert values.mean() == pytest.approx(np.sum(mass * function(grid)), abs=4 * error)
    assert posterior.idata.posterior.attrs["sampler"] == sampler
    assert (posterior.idata.posterior["r"] == 1).all()


def test_a_seed_repeats_the_draws(model, posterior):
    with pytest.warns(hp.ConvergenceWarning):
        again = model.sample(**SHORT)
    assert groups_of(again.idata)["posterior"].equals(groups_of(posterior.idata)["posterior"])


def test_log_likelihood_and_r_follow_their_closed_forms(model, posterior):
    loglik, uniform = posterior.idata.log_likelihood["y"], []
    assert loglik.dims == ("chain", "draw", "subject")
    for subject, rows in model.data.groupby("Subject"):
        r = posterior.idata.posterior["r"].sel(subject=subject).to_numpy().ravel()
        found, t = loglik.sel(subject=subject).to_numpy().ravel(), rows["Days"].to_numpy()
        for index, at in draws_of(posterior)[::3].iterrows():
            sigma = dense(at, t, t) + at["noise.variance"] * np.eye(len(t))
            e, nu = rows["Reaction"].to_numpy() - at["Intercept"] - at["Days"] * t, at["family.nu"]
            assert found[index] == pytest.approx(stats.multivariate_t.logpdf(e, None, sigma, nu))
            rate = (nu + e @ np.linalg.solve(sigma, e)) / 2
            uniform.append(special.gammainc((nu + len(t)) / 2, rate * r[index]))
    assert stats.kstest(uniform, "uniform").pvalue > 1e-3


def test_prediction_averages_the_conditional_law_over_the_draws(model, posterior):
    rows = model.data.query("Subject == 'no. 308'")
    t, new, laws = rows["Days"].to_numpy(), np.array([11.0]), []
    for _, at in draws_of(posterior).iterrows():
        sigma, cross = dense(at, t, t) + at["noise.variance"] * np.eye(len(t)), dense(at, t, new)
        e, nu = rows["Reaction"].to_numpy() - at["Intercept"] - at["Days"] * t, at["family.nu"]
        gain = np.linalg.solve(sigma, cross[:, 0])
        variance = dense(at, new, new).item() + at["noise.variance"] - gain @ cross[:, 0]
        variance *= (nu + e @ np.linalg.solve(sigma, e)) / (nu + len(t))
        laws.append([nu + len(t), at["Intercept"] + at["Days"] * 11 + gain @ e, np.sqrt(variance)])
    law, table = stats.t(*np.transpose(laws)), pd.DataFrame({"Subject": "no. 308", "Days": new})
    found = posterior.predict(table, seed=1).iloc[0]
    assert found["estimate"] == pytest.approx(law.mean().mean())
    below = [law.cdf(found[end]).mean() for end in ("lower", "upper")]
    np.testing.assert_allclose(below, [0.025, 0.975], atol=4 * np.sqrt(0.025 * 0.975 / 4000))
    drawn = posterior.draw(table, n_draws=450, seed=1)[:, 0]
    assert stats.kstest(law.cdf(drawn[:, None]).mean(axis=1), "uniform").pvalue > 1e-3


def test_mean_is_exact_however_the_draws_are_thinned(posterior, monkeypatch):
    monkeypatch.setattr("hpfr_pm.solution.posterior.POSTERIOR_SETS", 10)
    intercept, slope = posterior.summary()["mean"][:2]
    at = pd.DataFrame({"Days": [0.0]})
    assert posterior.predict(at, target="mean")["estimate"].item() == pytest.approx(intercept)
    found = posterior.solve_for("Days", at, value=300, bounds=(0, 9), target="mean", seed=1)
    assert found["solution"].item() == pytest.approx((300 - intercept) / slope, rel=1e-5)
    with pytest.raises(hp.DataError, match="posterior"):
        posterior.predict(at, target="mean", interval="bootstrap")


def test_summary_and_comparison_are_named_like_the_fit(model, posterior):
    fit, summary = model.fit(), posterior.summary(level=0.8)
    table = posterior.compare(fit, level=0.8)
    assert list(summary.index) == list(table.index) == list(fit.params.index)
    slope = posterior.idata.posterior["beta"].sel(term="Days").to_numpy()
    assert summary.loc["Days", "upper"] == pytest.approx(np.quantile(slope, 0.9))
    assert summary.loc["Days", "ess_bulk"] == pytest.approx(float(az.ess(slope)))
    assert table.loc["Days", "mle_lower"] == fit.conf_int(0.8).loc["Days", "lower"]
    assert table["shift"][:2].abs().max() < 0.5
    pd.testing.assert_frame_equal(posterior.priors, model.priors())
    with pytest.raises(hp.DataError, match="another model"):
        posterior.compare(model.replace(family="slash").fit())


def test_all_groups_survive_netcdf(model, posterior, tmp_path):
    posterior.sample_prior_predictive(20, seed=1)
    posterior.sample_posterior_predictive(seed=1).to_netcdf(str(tmp_path / "draws.nc"))
    before, after = groups_of(posterior.idata), groups_of(az.from_netcdf(tmp_path / "draws.nc"))
    assert len(before) == 9
    for name, group in before.items():
        assert group.equals(after[name]), name
    np.testing.assert_array_equal(after["observed_data"]["y"], model.data["Reaction"])
    np.testing.assert_array_equal(after["constant_data"]["row_subject"], model.data["Subject"])
    replicated = after["posterior_predictive"]["y"].median(("chain", "draw"))
    assert np.corrcoef(replicated, model.data["Days"])[0, 1] > 0.9
    for group in after.values():
        group.close()


@pytest.mark.parametrize(
    ("name", "options", "shape"),
    [
        ("trace", {"names": ["Days", "family.nu"]}, (2, 2)),
        ("rank", {"names": "Days"}, (1,)),
        ("energy", {}, ()),
        ("predictive_check", {"n_draws": 5}, ()),
    ],
)
def test_diagnostic_plots_draw(posterior, name, options, shape):
    plt.switch_backend("agg")
    axes = getattr(plots, name)(posterior, **options)
    assert np.shape(axes) == shape
    assert all(ax.has_data() for ax in np.ravel(axes))
    plt.close("all")


def test_marginals_show_the_normal_approximation(model, posterior):
    plt.switch_backend("agg")
    fit = model.fit()
    (ax,) = plots.marginals(posterior, fit, names="Days")
    x, height = ax.lines[-1].get_data()
    np.testing.assert_allclose(height, stats.norm(fit.params["Days"], fit.se["Days"]).pdf(x))
    plt.close("all")
    with pytest.raises(hp.DataError, match="Did you mean 'Days'"):
        plots.trace(posterior, names="days")
    with pytest.raises(hp.DataError, match="takes a posterior"):
        plots.energy(fit)


def test_every_kind_of_trouble_goes_into_one_warning():
    noise = np.random.default_rng(0).normal(size=(4, 1000))
    diagnostics.warn_of_trouble(diagnostics.mixing({"a": 1e-20 * noise}), noise > 9, False)
    table = diagnostics.mixing({"a": noise, "b": noise + np.arange(4)[:, None]})
    message = (
        "diverged; R-hat is .* for b; the effective .* for b. Raise target_accept.*latent=False"
    )
    with pytest.warns(hp.ConvergenceWarning, match=message) as got:
        diagnostics.warn_of_trouble(table, noise > 2, True)
    assert len(got) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 0}, "draws=0"),
        ({"chains": 1.5}, "chains=1.5"),
        ({"target_accept": 95}, "between 0 and 1"),
        ({"sampler": "nutpy"}, "Did you mean 'nutpie'"),
        ({"latent": "no"}, "True or False"),
        ({"seed": -1}, "seed=-1"),
        ({"latent": True, "sampler": "nutpie"}, "nutpie (cannot sample|is not installed)"),
    ],
)
def test_bad_options_are_refused(model, options, message):
    with pytest.raises(hp.DataError, match=message):
        model.replace(family="contaminated").sample(**options)


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # ArviZ 1 itself uses it
def test_the_documented_copy_gives_each_rows_place_among_the_other_subjects(posterior):
    by_row = posterior.sample_posterior_predictive(seed=1).copy()
    whose = by_row.constant_data["row_subject"]
    by_row["log_likelihood"] = by_row.log_likelihood["y"].sel(subject=whose).to_dataset()
    found = az.loo_pit(by_row, y="y") if OLD_ARVIZ else az.loo_pit(by_row)["y"]
    # Plain importance sampling, of which ArviZ's is a smoothed form.
    weight = np.exp(-by_row.log_likelihood["y"])
    below = by_row.posterior_predictive["y"] <= by_row.observed_data["y"]
    wanted = (weight * below).sum(("chain", "draw")) / weight.sum(("chain", "draw"))
    assert np.median(np.abs(np.asarray(found) - wanted.to_numpy())) < 1 / np.sqrt(2 * 75)
    assert "subject" in posterior.idata.log_likelihood["y"].dims


def test_the_marginal_model_gives_the_marginal_log_likelihood_of_any_draws(model, posterior):
    with interpreted():
        found = pm.compute_log_likelihood(
            posterior.idata.isel(draw=slice(3)),
            model=model.to_pymc(latent=False),
            extend_inferencedata=False,
            progressbar=False,
        )
    np.testing.assert_allclose(found["y"], posterior.idata.log_likelihood["y"][:, :3])


@pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # ArviZ 1 itself uses it
def test_the_log_prior_serves_the_check_of_sensitivity(posterior):
    log_prior = posterior.idata.log_prior
    nu = posterior.idata.posterior["family.nu"].to_numpy()
    np.testing.assert_allclose(log_prior["family.nu"], stats.gamma(2, scale=10).logpdf(nu))
    if not OLD_ARVIZ:  # ArviZ 0 has no such check.
        assert np.isfinite(az.psense(posterior.idata, var_names=["family.nu"])["family.nu"])


def test_forecast_mean_and_contrast_plots_take_a_posterior():
    posterior = hp.load(Path(__file__).parents[1] / "data" / "v3" / "posterior.nc")
    at = {"id": 101, "t": 3, "arm": posterior.model.data.query("id == 101").arm.iloc[0]}
    history = posterior.model.data.query("id == 101")
    drawn = [
        np.ravel(hp.plot.forecasts(posterior, subjects=[101], seed=1))[0],
        hp.plot.mean(posterior),
        hp.plot.contrasts(posterior, "arm"),
        hp.plot.dose_response(posterior, "x", at, seed=1),
        hp.plot.risk(posterior, history, above=12, seed=1),
    ]
    assert all(ax.lines and np.isfinite(ax.lines[-1].get_ydata()).all() for ax in drawn)
    plt.close("all")
