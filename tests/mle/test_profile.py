"""Limits for a correlation that is estimated at ±1."""

import numpy as np
import pytest
from conftest import dataset
from scipy import optimize, stats

import hpfr_pm as hp

CORRELATION = "random.correlation[Intercept, t]"
LINE = {"random": "1 + t", "random_cov": "full", "kernel": "exponential", "time": "t"}


@pytest.fixture(scope="module")
def bilirubin():
    data = dataset("survival", "pbcseq").query("id <= 100").eval("t = day / 365.25")
    return hp.HPFR("np.log(bili) ~ t", data, subject="id", **LINE)


def test_a_correlation_of_one_has_the_limit_of_its_profile(bilirubin):
    fit = bilirubin.fit()
    lower, upper = fit.conf_int().loc[CORRELATION]
    assert fit.params[CORRELATION] == pytest.approx(1)
    assert (lower, upper) == (pytest.approx(0.58, abs=0.005), 1)
    assert lower < fit.conf_int(0.8).loc[CORRELATION, "lower"] < 1


def test_the_likelihood_has_fallen_by_the_right_amount_at_that_limit():
    data = dataset("nlme", "Soybean").eval("t = Time / 10")
    model = hp.HPFR("weight ~ t", data, subject="Plot", family="normal", **LINE)
    fit = model.fit()
    lower, upper = fit.conf_int(0.9).loc[CORRELATION]
    others = fit.params.drop(CORRELATION)

    def loss(multiples):
        return -model.loglik(dict(others * np.exp(multiples)) | {CORRELATION: upper})

    best = optimize.minimize(loss, np.zeros(len(others)), method="L-BFGS-B", tol=1e-9)
    assert lower == -1
    assert 2 * (fit.loglik + best.fun) == pytest.approx(stats.chi2.ppf(0.9, 1), abs=0.02)


def test_beside_a_variance_that_may_be_zero_any_correlation_is_possible(chicks):
    options = LINE | {"kernel": "squared_exponential"}
    limits = (
        hp.HPFR("weight ~ t", chicks.eval("t = Time"), subject="Chick", **options).fit().conf_int()
    )
    assert limits.loc["random.variance[Intercept]", "lower"] == 0
    assert limits.loc[CORRELATION].tolist() == [-1, 1]
