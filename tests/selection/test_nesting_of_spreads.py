"""Nesting with scale=, noise_scale=, weights=, Same and an unstructured covariance."""

import numpy as np
import pytest
from trial import build, trial

import hpfr_pm as hp

DATA = trial(visits=4).assign(
    eye=lambda d: d["t"] % 2, half=lambda d: d["t"] // 2, w=lambda d: 1 + d["t"]
)
DATA["twice"] = 2 * DATA["w"]
NOISE = {"random": None}
UNSTRUCTURED = {"random": "0 + C(t)", "random_cov": "full"}


def fit(data=DATA, **options):
    return build("y ~ t + x", data, **{"kernel": None, "family": "normal"} | options).fit()


@pytest.mark.parametrize(
    ("smaller", "larger", "method", "df"),
    [
        ({}, {"scale": "t"}, "chi-square", 1),
        ({"scale": "t"}, {"scale": "C(t)", "noise_scale": "x"}, "chi-square", 3),
        ({"weights": "w"}, {"weights": "twice", "noise_scale": "arm"}, "chi-square", 2),
        ({"weights": "w"}, {"noise_scale": "np.log(w)"}, "chi-square", 1),
        (NOISE | {"scale": "t"}, NOISE | {"noise_scale": "t + x"}, "chi-square", 1),
        ({}, {"kernel": hp.Same("eye")}, "chi-bar-square", 1),
        ({}, UNSTRUCTURED, "chi-square", 8),
        (NOISE | {"scale": "t", "weights": "w"}, UNSTRUCTURED, "chi-square", 8),
    ],
)
def test_nested_models_get_their_law(smaller, larger, method, df):
    small, large = fit(**smaller), fit(**larger)
    test = hp.likelihood_ratio_test(small, large)
    assert (test.method, test.df) == (method, df) and large.loglik > small.loglik - 1e-6


@pytest.mark.parametrize(
    ("smaller", "larger", "reason"),
    [
        ({"scale": "t"}, {"noise_scale": "t + x"}, "its scale="),
        ({"noise_scale": "t"}, {"scale": "t + x"}, "its noise_scale="),
        ({"weights": "w"}, {"noise_scale": "x"}, "weights="),
        ({}, {"weights": "w", "scale": "np.log(w)"}, "weights="),
        ({"noise_scale": "x"}, UNSTRUCTURED, "its noise_scale="),
        ({"kernel": hp.Same("eye")}, {"kernel": hp.Same("half"), "scale": "t"}, "no known special"),
        ({"kernel": hp.Same("eye")}, {"kernel": hp.Same("eye", "half")}, "no known special"),
        ({"kernel": hp.Matern()}, {"kernel": hp.Matern() * hp.Same("eye")}, "no known special"),
        (
            {"kernel": hp.Same("eye")},
            {"kernel": hp.Same("eye"), "scale": "t", "data": DATA.assign(eye=DATA["half"])},
            "column 'eye' differs",
        ),
    ],
)
def test_models_that_are_not_nested_are_refused(smaller, larger, reason):
    with pytest.raises(hp.DataError, match=f"not nested.*{reason}"):
        hp.likelihood_ratio_test(fit(**smaller), fit(**larger))


def test_a_bound_on_a_ridge_is_simulated():
    data = DATA[np.isin(DATA["t"], (0, 3))]
    fits = fit(data), fit(data, random="1 + t", random_cov="full")
    test = hp.likelihood_ratio_test(*fits, n_simulations=2, seed=1)
    assert (test.method, test.df) == ("bootstrap", 1)
