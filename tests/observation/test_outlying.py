"""Outlying readings, against full enumeration. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from brute_force import (
    TRUTH,
    Enumeration,
    assert_a_maximum_with_its_information,
    model,
    series,
    total,
    truth,
)
from scipy import stats

import hpfr_pm as hp

NOISE = hp.OutlyingReadings()


@pytest.fixture(scope="module")
def data():
    return series(40, 1, 9, nu=4, seed=1)


@pytest.fixture(scope="module")
def fit(data):
    return model(data, noise=NOISE).fit()


@pytest.mark.parametrize("family", ["normal", "t", "slash", "contaminated"])
def test_the_likelihood_is_that_of_full_enumeration(family):
    data = series(8, 1, 12, nu=4)
    of = model(data, noise=NOISE, family=family)
    shapes = {"family__nu": 0.3, "family__gamma": 0.2} if family == "contaminated" else {}
    params = truth(of, **shapes)
    assert of.loglik(params) == pytest.approx(total(Enumeration, params, data, family), abs=0.01)


@pytest.mark.parametrize("family", ["normal", "t"])
@pytest.mark.parametrize("wild", [[0], [4, 5], [3, 4, 5], [0, 3, 6, 9]])
@pytest.mark.parametrize("size", [3.0, 30.0, 1e4])
def test_wild_readings_cannot_hide_each_other(family, wild, size):
    data = series(2, 10, 10, params=TRUTH | {"noise.share": 0})
    data.loc[wild, "y"] += size
    of = model(data, noise=NOISE, family=family)
    params = truth(of, noise__inflation=10 * size**2, noise__share=0.05)
    assert of.loglik(params) == pytest.approx(total(Enumeration, params, data), abs=0.01)


def test_no_share_is_the_plain_model(data):
    plain = model(data)
    params = truth(plain) | {"noise.share": 0.0, "noise.inflation": 50.0}
    assert model(data, noise=NOISE).loglik(params) == pytest.approx(plain.loglik(truth(plain)))


def test_the_fit_is_the_exact_maximum_with_its_information():
    data = series(60, 4, 5, seed=2, params=TRUTH | {"kernel.variance": 0})
    fit = model(data, noise=NOISE, family="normal", kernel=None).fit()
    assert fit.converged
    assert not fit.at_boundary
    assert fit.loglik == pytest.approx(total(Enumeration, fit.params, data), abs=1e-8)
    assert_a_maximum_with_its_information(fit)


def test_probabilities_weights_and_curves_are_exact(fit, data):
    readings, curves = fit.readings, data["y"] - fit.residuals()
    assert list(readings) == ["residual", "p_value", "outlier_probability"]
    for subject, rows in data.groupby("id"):
        exact = Enumeration(fit.params, rows)
        found = readings.loc[rows.index, "outlier_probability"]
        np.testing.assert_allclose(found, exact.probability, atol=0.004)
        weight = exact.mass.sum(axis=0) @ exact.r
        assert fit.subjects.loc[subject, "weight"] == pytest.approx(weight, rel=0.005)
        assert curves[rows.index[0]] == pytest.approx(exact.mean(rows["t"].iloc[0]), abs=0.005)


def test_a_residual_measures_its_row_as_an_ordinary_one(data):
    fit = model(data[:100], noise=NOISE, family="normal").fit()
    readings = fit.readings
    for _, rows in data[:100].groupby("id"):
        exact, places = Enumeration(fit.params, rows), np.arange(2 ** len(rows))
        for row, label in enumerate(rows.index):
            inverse = exact.inverse[places & ~(1 << row), row]
            z = inverse @ exact.e / np.sqrt(inverse[:, row])
            expected = exact.mass[:, 0] @ np.column_stack([z, 2 * stats.norm.sf(np.abs(z))])
            np.testing.assert_allclose(readings.loc[label][:2], expected, atol=0.005)


@pytest.mark.parametrize("target", ["response", "curve"])
def test_plug_in_limits_are_exact_quantiles(fit, data, target):
    new = pd.DataFrame({"id": [*range(12), 99], "t": 6.5})
    found = fit.predict(new, target=target, interval="plugin", level=0.9)
    for subject, row in zip(new["id"], found.itertuples(), strict=True):
        exact = Enumeration(fit.params, data[data["id"] == subject])
        chances = [exact.cdf(6.5, y, target == "response") for y in (row.lower, row.upper)]
        np.testing.assert_allclose(chances, [0.05, 0.95], atol=5e-4)
        assert row.estimate == pytest.approx(exact.mean(6.5), abs=0.005)


def test_draws_follow_the_exact_law(fit, data):
    subject = data.loc[fit.readings["outlier_probability"].sub(0.5).abs().idxmin(), "id"]
    rows = data[data["id"] == subject]
    new, exact = rows[["id", "t"]], Enumeration(fit.params, rows)
    for target in ("response", "curve"):
        draws = fit.draw(new, target=target, interval="plugin", n_draws=20_000, seed=0)
        for t, column in zip(new["t"], draws.T, strict=True):
            levels = [0.025, 0.5, 0.975]
            chances = [exact.cdf(t, y, target == "response") for y in np.quantile(column, levels)]
            assert (np.abs(np.subtract(chances, levels)) < [0.005, 0.015, 0.005]).all()


def test_the_bootstrap_is_near_the_plug_in_and_ignores_other_rows(fit):
    new = pd.DataFrame({"id": range(10), "t": 5.0})
    plug, drawn = (
        fit.predict(new, interval=how, level=0.8, seed=1) for how in ("plugin", "bootstrap")
    )
    ratio = (drawn["upper"] - drawn["lower"]) / (plug["upper"] - plug["lower"])
    assert ratio.between(0.93, 1.2).all()
    alone = fit.predict(new.iloc[[3]], level=0.8, seed=1)
    pd.testing.assert_frame_equal(alone, drawn.iloc[[3]])


def test_a_wild_reading_in_a_history_is_discounted(fit):
    history = series(1, 12, 12, seed=5, params=TRUTH | {"noise.share": 0}).assign(id=500)
    spoilt = history.assign(y=history["y"] + 6 * (history.index == 6))
    new = history.loc[[6], ["id", "t"]]
    found, without = (
        fit.predict(new, history=rows, target="curve", interval="plugin").iloc[0]
        for rows in (spoilt, history.drop(index=6))
    )
    assert abs(found["estimate"] - without["estimate"]) < 0.6 * without["sd"]
    assert found["sd"] < 1.4 * without["sd"]


@pytest.mark.parametrize("family", ["normal", "t"])
@pytest.mark.parametrize(("length", "wild"), [(3, [2]), (12, [0]), (12, [11]), (12, [5])])
def test_a_reading_far_wilder_than_any_fitted_is_left_out(data, family, length, wild):
    fit = model(data, noise=NOISE, family=family).fit()
    history = series(2, length, length, seed=5, params=TRUTH | {"noise.share": 0})
    history["id"] += 500
    spoilt = history.assign(y=history["y"] + 1e4 * history.index.isin(wild))
    new = history.groupby("id").tail(1)
    with pytest.warns(hp.DataWarning, match=f"Left out row {wild[0]} of `history`"):
        found = fit.predict(new, history=spoilt[::-1], seed=0)
    pd.testing.assert_frame_equal(found, fit.predict(new, history=history.drop(wild), seed=0))


def test_a_history_that_is_wild_throughout_is_kept_with_a_warning(data):
    fit = model(data, noise=NOISE, family="normal").fit()
    history = series(1, 5, 5, seed=5).assign(id=500, y=[1e3, -2e3, 4e3, 0, -5e3])
    with pytest.warns(hp.DataWarning, match="id 500 is far from anything"):
        assert fit.predict(history[:1], history=history, seed=0)["n_history"].item() == 5


def test_histories_from_the_fitted_law_keep_all_their_rows(fit):
    params = fit.params
    history = series(300, 1, 9, nu=params["family.nu"], seed=8, params=params)
    history["y"] += params["Intercept"] - 1 + (params["t"] - 0.2) * history["t"]
    history["id"] += 500
    found = fit.predict(history.groupby("id").tail(1), history=history, interval=None)
    assert found["n_history"].sum() == len(history)


@pytest.mark.parametrize("size", [50.0, 1e5])
def test_one_mistyped_value_leaves_the_fit_as_it_was(size):
    clean = series(30, 8, 8, seed=3, params=TRUTH | {"noise.share": 0})
    spoilt = clean.assign(y=clean["y"] + size * (clean.index == 20))
    fit, without = model(spoilt, noise=NOISE).fit(), model(clean.drop(index=20)).fit()
    assert fit.converged
    assert fit.readings.query("outlier_probability > 0.5").index.tolist() == [20]
    assert fit.readings.loc[20, "p_value"] < 1e-8
    shift = ((fit.params - without.params) / without.se).drop("family.nu").dropna()
    assert shift.abs().max() < 0.25


def test_wild_rows_do_not_make_the_kernel_pass_for_noise():
    """The ordinary fit of these has no noise, and so nothing to inflate."""
    true = TRUTH | {"noise.inflation": 3000.0, "kernel.lengthscale[t]": 1.0}
    of = model(series(15, 6, 12, nu=4, seed=1, params=true), noise=NOISE)
    assert of.fit().loglik > of.loglik({name: true[name] for name in of.param_names})


def test_clean_data_lose_nothing_and_mark_nothing():
    clean = series(40, 8, 8, seed=4, params=TRUTH | {"noise.share": 0})
    plain, fit = (model(clean, family="normal", noise=noise).fit() for noise in (None, NOISE))
    assert fit.converged
    assert fit.loglik > plain.loglik - 1e-5
    assert fit.readings["outlier_probability"].gt(0.5).mean() < 0.01
    assert stats.kstest(fit.readings["p_value"], "uniform").statistic < 0.1


def test_fixed_values_are_no_parameters(data):
    fixed = model(data, noise=hp.OutlyingReadings(share=0.1, inflation=50))
    assert "noise.share" not in fixed.param_names
    assert "noise=OutlyingReadings(share=0.1, inflation=50.0)" in repr(fixed)
    free = model(data, noise=NOISE)
    assert fixed.loglik(truth(free)) == pytest.approx(free.loglik(truth(free)))
    with pytest.raises(hp.DataError, match=r"fixes noise\.share at 0\.1"):
        fixed.loglik(truth(free, noise__share=0.2))


def test_simulated_noise_is_the_mixture(data):
    of = model(data, noise=NOISE, family="normal")
    design = pd.DataFrame({"id": np.arange(8000) // 40, "t": np.arange(8000) % 40 / 4})
    drawn = hp.simulate.responses(of, truth(of), new=design, seed=0)
    noise = (drawn["response"] - drawn["mean"] - drawn["random"]).groupby(drawn["outlying"])
    assert drawn["outlying"].mean() == pytest.approx(0.1, abs=0.013)
    np.testing.assert_allclose(noise.var(), [0.1, 5], rtol=0.2)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"share": 0}, "above 0 and at most 0.5"),
        ({"share": 3}, "at most 0.5"),
        ({"share": True}, "share=True"),
        ({"inflation": 1}, "must be above 1"),
        ({"inflation": np.inf}, "inflation=inf"),
        ({"inflation": "10"}, "inflation='10'"),
    ],
)
def test_bad_values_are_refused(options, message):
    with pytest.raises(hp.DataError, match=message):
        hp.OutlyingReadings(**options)
