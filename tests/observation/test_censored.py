"""Censored readings, against quadrature and SciPy's orthants. All data are simulated."""

import numpy as np
import pandas as pd
import pytest
from brute_force import (
    TRUTH,
    Quadrature,
    assert_a_maximum_with_its_information,
    censor,
    model,
    process,
    residual,
    series,
    total,
    truth,
)
from scipy import stats

import hpfr_pm as hp

CLEAN = TRUTH | {"noise.share": 0}
FLAT = CLEAN | {"kernel.variance": 0, "noise.variance": 0.3}


@pytest.fixture(scope="module")
def data():
    table = series(30, 1, 7, nu=4, params=FLAT)
    table.loc[table["id"] == 3, "y"] -= 10  # every row of one subject
    return censor(table, 1.0 + 0.3 * (table.index % 2), 3.5)


@pytest.fixture(scope="module")
def fit(data):
    return model(data, censored="flag", kernel=None).fit()


@pytest.mark.parametrize(
    ("family", "shapes"),
    [
        ("normal", {}),
        ("t", {}),
        ("t", {"family__nu": 1.0}),
        ("slash", {"family__nu": 1.5}),
        ("contaminated", {"family__nu": 0.3, "family__gamma": 0.1}),
    ],
)
def test_the_likelihood_is_that_of_quadrature(data, family, shapes):
    data = data[data["id"] < 12]
    of = model(data, censored="flag", kernel=None, family=family)
    params = truth(of, **shapes)
    assert of.loglik(params) == pytest.approx(total(Quadrature, params, data, family), abs=0.005)


@pytest.mark.parametrize("family", ["normal", "t"])
@pytest.mark.parametrize("limit", [-3.0, pytest.param(1.0, marks=pytest.mark.slow), 40.0])
def test_a_hundred_censored_rows_and_far_limits(family, limit):
    data = series(2, 100, 100, params=FLAT).assign(flag="none").iloc[:110]
    data.loc[:99, ["y", "flag"]] = limit, "left"
    data.loc[100:, "y"] += np.linspace(-1, 45, 10) * (limit > 10)
    of = model(data, censored="flag", kernel=None, family=family)
    params = truth(of, noise__variance=0.3)
    exact = Quadrature(params, data[:100]).loglik
    rest = data[100:]
    sigma = process(params, rest["t"], rest["t"]) + 0.3 * np.eye(10)
    law = (
        stats.multivariate_t(shape=sigma, df=4)
        if family == "t"
        else stats.multivariate_normal(cov=sigma)
    )
    assert of.loglik(params) == pytest.approx(exact + law.logpdf(residual(params, rest)), abs=0.05)


def test_a_kernel_gives_scipys_orthant():
    data = censor(series(6, 6, 6, params=CLEAN), 1.2, 3.5)
    of = model(data, censored="flag", family="normal")
    params, exact = truth(of), 0.0
    for _, rows in data.groupby("id"):
        sign = np.where(rows["flag"] == "right", -1, 1)
        sigma = (process(params, rows["t"], rows["t"]) + 0.1 * np.eye(6)) * np.outer(sign, sign)
        e, seen = sign * residual(params, rows), (rows["flag"] == "none").to_numpy()
        gain = sigma[~seen][:, seen] @ np.linalg.inv(sigma[seen][:, seen])
        left = sigma[~seen][:, ~seen] - gain @ sigma[seen][:, ~seen]
        if seen.any():
            exact += stats.multivariate_normal(cov=sigma[seen][:, seen]).logpdf(e[seen])
        if not seen.all():
            exact += stats.multivariate_normal(gain @ e[seen], left, seed=0).logcdf(e[~seen])
    assert of.loglik(params) == pytest.approx(exact, abs=0.01)


def test_with_no_censored_row_the_fit_is_the_plain_one():
    data = series(25, 5, 8, nu=4, params=CLEAN).assign(flag=0)
    plain, fit = model(data).fit(), model(data, censored="flag").fit()
    assert fit.loglik == pytest.approx(plain.loglik, abs=1e-6)
    np.testing.assert_allclose(fit.se, plain.se, rtol=2e-3)
    pd.testing.assert_frame_equal(fit.readings[["residual", "p_value"]], plain.readings, atol=1e-3)
    both = (one.predict(data[:20], interval="plugin") for one in (fit, plain))
    pd.testing.assert_frame_equal(*both, atol=1e-3)


def test_the_fit_is_a_smooth_maximum_with_its_information(data):
    fit = model(data, censored="flag", kernel=None, family="normal").fit()
    assert fit.converged
    np.testing.assert_allclose(
        [fit.model.loglik(fit.params), fit.loglik_path[-1]], fit.loglik, 1e-12
    )
    assert_a_maximum_with_its_information(fit)


def test_expected_values_effects_and_limits_are_those_of_quadrature(fit, data):
    readings, effects = fit.readings, fit.random_effects["Intercept"]
    hidden = data["flag"] != "none"
    assert list(readings) == ["residual", "p_value", "expected"]
    assert readings["residual"].isna().equals(hidden)
    assert readings["expected"][~hidden].equals(data["y"][~hidden])
    found = fit.predict(pd.DataFrame({"id": range(8), "t": 2.0}), interval="plugin")
    for subject, rows in data[data["id"] < 8].groupby("id"):
        exact, whole = Quadrature(fit.params, rows), hidden[rows.index].all()
        assert fit.subjects.loc[subject, "weight"] == pytest.approx(exact.weight, rel=0.01)
        assert effects[subject] == pytest.approx(exact.effect, abs=0.05 if whole else 0.005)
        for place in np.flatnonzero(hidden[rows.index]):
            shift = (readings["expected"] - data["y"])[rows.index[place]]
            assert shift == pytest.approx(exact.shift(place), rel=0.03)
        chances = [exact.cdf(2.0, y) for y in found.loc[subject, ["lower", "upper"]]]
        np.testing.assert_allclose(chances, [0.025, 0.975], atol=0.004)


def test_a_censored_row_without_its_limit_is_refused(fit, data):
    flagged = data["flag"].isin([-1, "left"])
    blank = data.assign(y=data["y"].mask(flagged))
    with pytest.raises(hp.DataError, match="`data` is censored, but has no limit"):
        model(blank, censored="flag")
    with pytest.raises(hp.DataError, match="`history` is censored, but has no limit"):
        fit.predict(data[:1], history=blank)
    exact = data.index[data["flag"].isin([0, "none"])][0]
    with pytest.warns(hp.DataWarning, match="Dropped 1 of"):
        model(data.assign(y=data["y"].drop(exact)), censored="flag")


def test_a_history_may_be_censored(fit, data):
    rows = data[data["id"] == 3]
    new = pd.DataFrame({"id": [3, 77], "t": 2.0})
    history = rows.assign(id=77, flag=-1)
    for interval in ("plugin", "bootstrap"):
        found = fit.predict(new, history=history, interval=interval, seed=0)
        np.testing.assert_allclose(found.iloc[0], found.iloc[1])
    exact = Quadrature(fit.params, rows)
    draws = fit.draw(new[1:], history=history, interval="plugin", n_draws=20_000, seed=0)
    chances = [exact.cdf(2.0, y) for y in np.quantile(draws, [0.05, 0.5, 0.95])]
    np.testing.assert_allclose(chances, [0.05, 0.5, 0.95], atol=0.015)
    with pytest.raises(hp.DataError, match="`history` has no column 'flag'"):
        fit.predict(new, history=history.drop(columns="flag"))


def test_the_two_sides_mirror_each_other_in_any_spelling_and_order(fit, data):
    codes = data["flag"].map({"none": 0, "left": 1, "right": -1})
    mirror = data.assign(y=-1000 * data["y"], flag=codes).sample(frac=1, random_state=0)
    other = model(mirror, censored="flag", kernel=None).fit()
    exact = np.sum(codes == 0)
    assert other.loglik + exact * np.log(1000) == pytest.approx(fit.loglik, abs=1e-4)
    assert other.params["t"] == pytest.approx(-1000 * fit.params["t"], rel=1e-3)
    for flags in (data["flag"].str.upper(), data["flag"].astype("category"), -codes.astype(float)):
        same = model(data.assign(flag=flags), censored="flag", kernel=None)
        assert same.loglik(fit.params) == pytest.approx(fit.loglik)


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (lambda d: d["flag"].replace("left", "below"), "has the flag 'below'"),
        (lambda d: 2 * (d["flag"] == "left"), "has the flag 2"),
        (lambda d: d["flag"] == "left", r"True and False.*np\.where"),
        (lambda d: (d["flag"] == "left").astype("boolean"), "True and False"),
        (lambda d: (d["flag"] == "left").astype(object), "True and False"),
        (lambda d: "left", "Every row is censored"),
    ],
)
def test_bad_flags_are_refused(data, flags, message):
    with pytest.raises(hp.DataError, match=message):
        model(data.assign(flag=flags(data)), censored="flag")


def test_a_missing_flag_drops_its_row_and_a_reversed_one_warns(data):
    with pytest.warns(hp.DataWarning, match="flag"):
        of = model(data.assign(flag=data["flag"].where(data.index > 0)), censored="flag")
    assert len(of.data) == len(data) - 1
    low = censor(series(10, 5, 5, params=FLAT), 1.5)
    with pytest.warns(hp.DataWarning, match="on the right, but their limits are below"):
        model(low.assign(flag=1 * (low["flag"] == "left")), censored="flag")


def test_a_coefficient_that_only_censored_rows_inform_is_refused(data):
    table = data.assign(arm=np.where((data["flag"] == "left") & (data["id"] < 15), "b", "a"))
    with pytest.raises(hp.DataError, match=r"Only censored rows inform 'arm\[T\.b\]'"):
        hp.HPFR("y ~ t + arm", table, subject="id", time="t", censored="flag")


def test_a_limit_typed_as_text_shows_a_recipe_that_works(data):
    text = data["flag"].map({"left": "<", "right": "> ", "none": ""}) + data["y"].astype(str)
    typed = data[["id", "t"]].assign(y=text)
    with pytest.raises(hp.DataError, match='censored="flag"') as caught:
        model(typed)
    exec(str(caught.value).split("the limit: ")[1].split(". Then")[0], {"data": typed, "np": np})
    pd.testing.assert_frame_equal(typed, data[["id", "t", "y", "flag"]], check_dtype=False)


def test_too_many_censored_rows_are_refused(fit):
    long = pd.DataFrame({"id": 0, "t": np.arange(201.0), "y": 1.0, "flag": "left"})
    with pytest.raises(hp.DataError, match=r"201 censored rows.*limit is 200"):
        model(pd.concat([long, fit.model.data.query("id > 0")]), censored="flag")
    with pytest.raises(hp.DataError, match="201 censored rows"):
        fit.predict(long[:1], history=long)
