import tracemalloc

import dense
import numpy as np
import pandas as pd
import pytest
from conftest import FAMILIES, dataset
from scipy import stats

import hpfr_pm as hp
from hpfr_pm.prediction import conditioning

DATA = dense.table(subjects=30, fewest=4, most=10)
NEW = pd.DataFrame(
    {
        "id": [3, 99, 3, 77, 3, 77, 5],
        "t": [1, 2, 7, 3, DATA.t[DATA.id == 3].iloc[0], 3.5, 2],
        "x": 0.2,
    },
    index=list("gfedcba"),
)
HISTORY = pd.concat([DATA[DATA.id == 1].assign(id=77), DATA[DATA.id == 5].head(2)])


@pytest.fixture(scope="module", params=FAMILIES)
def pair(request):
    kernel = hp.SquaredExponential("t", "x", lengthscale={"x": 3.0})
    fit = dense.model(DATA, family=request.param, kernel=kernel).fit()
    return request.param, fit


def by_dense_algebra(family, fit, target):
    known = pd.concat([DATA[DATA.id != 5], HISTORY])
    params = {**fit.params, "kernel.lengthscale[x]": 3.0}
    for label, rows in NEW.groupby("id"):
        history = known[known.id == label]
        yield rows, len(history), *dense.conditional(history, rows, params, family, target)


@pytest.mark.parametrize("target", ["response", "curve", "random"])
def test_conditional_moments_agree_with_dense_algebra(pair, target):
    family, fit = pair
    found = fit.predict(NEW, target=target, history=HISTORY, interval="plugin")
    assert found.index.equals(NEW.index)
    for rows, length, centre, covariance, inflation in by_dense_algebra(family, fit, target):
        ours = found.loc[rows.index]
        np.testing.assert_allclose(ours.estimate, centre, atol=1e-9)
        assert (ours.n_history == length).all()
        if np.isfinite(ours.sd).all():
            np.testing.assert_allclose(ours.sd**2, np.diag(covariance) * inflation, rtol=1e-5)
        else:
            assert length == 0
            assert fit.params["family.nu"] <= {"t": 2, "slash": 1}[family]
    for interval in ("bootstrap", None):
        other = fit.predict(NEW, target=target, history=HISTORY, interval=interval)
        np.testing.assert_array_equal(other.estimate, found.estimate)


@pytest.mark.parametrize("target", ["response", "curve"])
def test_joint_draws_have_the_dense_covariance(pair, target):
    family, fit = pair
    options = {"target": target, "history": HISTORY, "interval": "plugin"}
    draws = pd.DataFrame(fit.draw(NEW, n_draws=40_000, seed=1, **options), columns=NEW.index)
    for rows, length, centre, covariance, inflation in by_dense_algebra(family, fit, target):
        if length > 3:  # enough for the products to have a variance
            gaps = draws[rows.index].to_numpy() - centre
            products = gaps[:, :, None] * gaps[:, None, :]
            error = products.std(axis=0) / 200
            assert (abs(products.mean(axis=0) - covariance * inflation) < 4.2 * error).all()
    assert abs(stats.spearmanr(draws["g"], draws["d"]).statistic) < 4 / 200


@pytest.mark.parametrize("interval", ["plugin", "bootstrap"])
def test_limits_are_the_quantiles_of_the_draws(pair, interval):
    options = {
        "history": HISTORY,
        "interval": interval,
        "n_parameter_draws": 400,
        "n_draws": 40_000,
    }
    limits, draws = (
        pair[1].predict(NEW, level=0.8, seed=1, **options),
        pair[1].draw(NEW, seed=1, **options),
    )
    for share in ((draws < limits.lower.to_numpy()), (draws > limits.upper.to_numpy())):
        assert abs(share.mean(axis=0) - 0.1).max() < 4 * np.sqrt(2 * 0.09 / 40_000)


def test_normal_interval_and_no_interval(pair):
    found = pair[1].predict(DATA.head(), interval="normal", level=0.9)
    np.testing.assert_allclose(found.upper - found.estimate, stats.norm.ppf(0.95) * found.sd)
    bare = pair[1].predict(DATA.head(), interval=None)
    assert bare[["lower", "upper"]].isna().all(axis=None)
    np.testing.assert_array_equal(bare.sd, found.sd)


def test_the_mean_needs_no_subject_and_has_the_wald_band(pair):
    fit, grid = pair[1], NEW[["t", "x"]]
    found = fit.predict(grid, target="mean")
    matrix = np.column_stack([np.ones(len(grid)), grid])
    sd = np.sqrt(np.diag(matrix @ fit.cov_params.iloc[:3, :3].to_numpy() @ matrix.T))
    np.testing.assert_allclose(found.estimate, dense.mean(grid, fit.params))
    np.testing.assert_allclose(found.upper - found.estimate, stats.norm.ppf(0.975) * sd)
    draws = fit.draw(grid, target="mean", n_draws=4000, seed=1)
    np.testing.assert_allclose(draws.std(axis=0), sd, rtol=4 / np.sqrt(8000))


def test_bootstrap_adds_the_error_of_the_mean_to_the_plug_in_variance():
    data = dense.table(subjects=100, fewest=5)
    fit = dense.model(data, family="normal", random=None).fit()
    far = pd.DataFrame({"id": [-1], "t": 100.0, "x": 50.0})
    plug, mean = (
        fit.predict(far, interval="plugin", target=name).sd for name in ("response", "mean")
    )
    assert mean[0] > plug[0]
    assert fit.predict(far, seed=1).sd[0] == pytest.approx(np.hypot(plug, mean)[0], rel=0.03)


def test_long_histories_use_the_low_rank_solver_and_agree_with_dense_algebra():
    data = dense.table(subjects=6, fewest=40, most=60)
    for options in ({"kernel": None}, {"approximation": hp.Nystrom(rank=30)}):
        fit = dense.model(data, family="normal", **options).fit()
        new = NEW[NEW.t < 6].assign(id=2)
        centre, covariance, _ = dense.conditional(
            data[data.id == 2], new, fit.params, "normal", "curve"
        )
        found = fit.predict(new, target="curve", interval="normal")
        np.testing.assert_allclose(found.estimate, centre, atol=1e-5)
        np.testing.assert_allclose(found.sd**2, np.diag(covariance), rtol=1e-4)
        draws = fit.draw(new, target="curve", interval="normal", n_draws=20_000, seed=1)
        np.testing.assert_allclose(np.cov(draws.T), covariance, atol=0.045 * covariance.max())


def test_batches_change_nothing(pair, monkeypatch):
    whole = pair[1].predict(NEW, seed=1)
    monkeypatch.setattr(conditioning, "_AT_ONCE", 500)
    pd.testing.assert_frame_equal(pair[1].predict(NEW, seed=1), whole)
    monkeypatch.setattr(conditioning, "_KEPT", 10)
    pd.testing.assert_frame_equal(pair[1].predict(NEW, seed=1), whole)


def test_memory_is_bounded_however_many_rows_are_asked_for():
    fit = dense.model(DATA).fit()
    new = pd.DataFrame({"id": 3, "t": np.linspace(0, 6, 20_000), "x": 0.0})
    tracemalloc.start()
    fit.predict(new, seed=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 80e6  # the draws themselves would take 640 MB


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("target", ["response", "curve", "random"])
def test_two_seeds_give_limits_within_two_percent_of_the_width(sleep, family, target):
    options = {"subject": "Subject", "time": "Days", "random": "1 + Days", "family": family}
    fit = hp.HPFR("Reaction ~ Days", sleep, **options).fit()
    for new in (sleep.head(60), sleep.head(10).assign(Subject=0)):
        runs = [fit.predict(new, target=target, seed=seed)[["lower", "upper"]] for seed in range(8)]
        gaps = [
            (a - b).abs().div(a.upper - a.lower, axis=0)
            for a, b in zip(runs[::2], runs[1::2], strict=True)
        ]
        assert np.median(gaps) < 0.02


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("name", ["ChickWeight", "Milk"])
def test_bootstrap_stays_close_to_plug_in_at_a_boundary(name, family):
    if name == "Milk":
        data, formula, subject, random = dataset("nlme", name), "protein ~ Time + Diet", "Cow", "1"
    else:
        data, formula = dataset("datasets", name), "np.log(weight) ~ Time + I(Time**2)"
        subject, random = "Chick", "1 + Time"
    fit = hp.HPFR(formula, data, subject=subject, time="Time", random=random, family=family).fit()
    # Under slash and contamination, Milk's shapes are near their boundary but not on it.
    assert fit.at_boundary or (name == "Milk" and family != "t")
    new = pd.concat([data.head(100), data.head(12).assign(**{subject: "new"})])
    for target in ("response", "curve"):
        drawn, plug = (
            fit.predict(new, target=target, interval=i, seed=1) for i in ("bootstrap", "plugin")
        )
        ratio = (drawn.upper - drawn.lower) / (plug.upper - plug.lower)
        assert ratio.between(0.9, 1.3).all()


def test_simultaneous_band_holds_whole_draws(pair):
    new = pd.DataFrame(
        {"id": np.repeat([3, 99], 25), "t": np.tile(np.linspace(0, 8, 25), 2), "x": 0}
    )
    band, point = (
        pair[1].predict(new, target="curve", simultaneous=s, seed=1) for s in (True, False)
    )
    assert ((band.lower < point.lower) & (band.upper > point.upper)).all()
    draws = pair[1].draw(new, target="curve", n_draws=4000, seed=1)
    inside = (draws > band.lower.to_numpy()) & (draws < band.upper.to_numpy())
    assert inside[:, 25:].all(axis=1).mean() == pytest.approx(
        0.95, abs=4 * np.sqrt(2 * 0.0475 / 4000)
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"target": "curves"}, "Did you mean 'curve'"),
        ({"interval": "boot"}, "Did you mean 'bootstrap'"),
        ({"n_draws": 0}, "at least 1"),
        ({"seed": -1}, "seed"),
        ({"new": NEW[["t", "x"]]}, 'target="mean"'),
        ({"new": NEW.iloc[0]}, "two brackets"),
        ({"history": NEW}, "`history` has no column 'y'"),
        ({"new": NEW[["id"]]}, "has no column '.', '.'.* Give every column"),
        ({"new": NEW.rename(columns={"x": "X"})}, "Did you mean 'X'"),
    ],
)
def test_bad_options_are_refused(pair, options, message):
    with pytest.raises(hp.DataError, match=message):
        pair[1].predict(**options)
