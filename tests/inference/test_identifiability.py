"""Variances that only their sum determines."""

import numpy as np
import pytest
from conftest import dataset
from scipy import stats
from trial import build, trial

import hpfr_pm as hp

PLAIN = {"kernel": None, "family": "normal"}
FULL = PLAIN | {"random_cov": "full"}


def sleep(rows):
    data = dataset("lme4", "sleepstudy").rename(
        columns={"Reaction": "y", "Days": "t", "Subject": "id"}
    )
    data["k"] = np.arange(len(data)) // 10
    return data.assign(arm=data["k"] % 2, years=2000 + data["t"], tiny=1e-6 * data["t"]).query(rows)


#: The rows, the options, and how many of Σ's parameters are determined.
RIDGES = {
    "one row": ("t == k % 10", PLAIN, 1),
    "two times": ("t in (0, 9)", FULL | {"random": "1 + t"}, 3),
    "two calendar years": ("t in (0, 9)", FULL | {"random": "1 + years"}, 3),
    "a process at two times": ("t in (0, 9)", {"family": "normal"}, 2),
    "a process at three": ("t in (0, 4, 8)", {"family": "normal"}, 3),
    "unstructured": ("t in (0, 3, 6)", FULL | {"random": "0 + C(t)"}, 6),
    "a level a row": (
        "t < 3",
        {"random": None, "kernel": hp.Same("k", "tiny"), "family": "normal"},
        1,
    ),
}


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", RIDGES)
def test_all_on_a_ridge_are_marked_and_counted_once(name, method):
    rows, options, determined = RIDGES[name]
    with hp.parallel.held_warnings():  # of the kernel's constant column
        model = build("y ~ t", sleep(rows), **options)
    fit = model.fit(method=method)
    assert fit.converged and fit.df == 2 + determined
    assert fit.at_boundary == list(fit.params.index[2:]) and fit.se.iloc[2:].isna().all()
    for parameter, limits in fit.conf_int().iloc[2:].iterrows():
        assert tuple(limits) == ((-1, 1) if "correlation" in parameter else (0, np.inf))
    assert "only together" in " ".join(fit.summary().notes)
    new = {
        "id": [1, 1],
        "t": [0, 9 if "two" in name else 0],
        "k": 0,
        "tiny": 0.0,
        "years": [2000, 2009],
    }
    drawn, plain = (fit.predict(new, interval=kind, seed=1) for kind in ("bootstrap", "plugin"))
    ratio = (drawn["upper"] - drawn["lower"]) / (plain["upper"] - plain["lower"])
    assert ratio.between(1, 1.35).all()  # Student's interval on 16 df is up to 1.25 times as wide


@pytest.mark.parametrize("method", ["ml", "reml"])
@pytest.mark.parametrize("name", ["one row", "two times", "unstructured"])
def test_the_estimate_is_in_the_middle_of_the_ridge_whatever_the_units(name, method):
    rows, options, _ = RIDGES[name]
    fit, other = (
        build("y ~ t", sleep(rows).eval(f"y = {unit} * y"), **options).fit(method=method)
        for unit in (1, 1000)
    )
    assert other.params["noise.variance"] == pytest.approx(1e6 * fit.params["noise.variance"], 0.01)
    again = fit.predict({"id": 308, "t": 0}, seed=1)  # another reading is not known beforehand
    assert again["sd"].item() > 0.25 * sleep("t == 0")["y"].std()


def test_one_row_a_subject_is_least_squares():
    data = sleep("t == k % 10")
    fit, line = (
        build("y ~ t", data, **PLAIN).fit(method="reml"),
        stats.linregress(data["t"], data["y"]),
    )
    found = fit.wald_tests().loc["t", ["df_subjects", "p_value"]]
    np.testing.assert_allclose([fit.se["t"], *found], [line.stderr, 16, line.pvalue], rtol=2e-3)


def test_a_parameter_off_the_ridge_keeps_its_error():
    fit = build("y ~ t", sleep("t >= 0"), random="1 + arm", **FULL).fit()
    assert fit.at_boundary == ["random.variance[arm]", "random.correlation[Intercept, arm]"]
    assert fit.df == 5 and fit.se[["random.variance[Intercept]", "noise.variance"]].gt(0).all()


@pytest.mark.parametrize(
    "kernel", [hp.SquaredExponential() + hp.SquaredExponential(), hp.Periodic()]
)
def test_a_variance_that_is_merely_zero_is_still_counted(kernel):
    data = trial(visits=9)
    data["y"] = (-1) ** (data["t"] // 1 * data["id"]) * np.random.default_rng(0).random(len(data))
    data["y"] -= data.groupby("id")["y"].transform("mean")
    fit = build("y ~ t", data, kernel=kernel, family="normal").fit()
    assert fit.at_boundary and fit.df == len(fit.params)
