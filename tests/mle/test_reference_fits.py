"""Agreement with nlme, skewlmm and a dense quasi-Newton search, on public data."""

import json
from pathlib import Path

import numpy as np
import pytest
from conftest import dataset

import hpfr_pm as hp

CASES = json.loads((Path(__file__).parents[1] / "data" / "reference_fits.json").read_text())


def build(case):
    options = {name: case[name] for name in ("subject", "time", "random", "random_cov", "family")}
    kinds = {"squared_exponential": hp.SquaredExponential, "exponential": hp.Exponential}
    kernel = case["kernel"] and kinds[case["kernel"]](*case["kernel_columns"])
    return hp.HPFR(case["formula"], dataset(*case["dataset"]), kernel=kernel, **options)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_likelihood_maximum_and_standard_errors(case):
    model = build(case)
    assert model.loglik(case["params"]) == pytest.approx(case["loglik"], abs=1e-3)
    fit = model.fit()
    assert fit.converged
    assert fit.loglik > case["loglik"] - 1e-3
    assert model.loglik(fit.params) == pytest.approx(fit.loglik, abs=1e-8)
    errors = fit.standard_errors(information="expected")
    for name, value in case.get("se_expected", {}).items():
        assert errors[name] == pytest.approx(value, rel=0.01)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case["name"])
def test_plain_and_accelerated_ecme_meet(case):
    model = build(case)
    fast, plain = model.fit(), model.fit(accelerate=False)
    assert plain.converged
    assert plain.loglik == pytest.approx(fast.loglik, abs=1e-5)
    assert ((plain.params - fast.params) / fast.se).abs().max() < 0.01


def test_orthodont_with_correlated_effects_reaches_nlme():
    options = {"random": "1 + age", "random_cov": "full", "kernel": None, "family": "normal"}
    data = dataset("nlme", "Orthodont")
    fit = hp.HPFR("distance ~ age * Sex", data, subject="Subject", time="age", **options).fit()
    assert fit.loglik == pytest.approx(-213.902975, abs=1e-5)
    assert fit.aic == pytest.approx(2 * 213.902975 + 2 * 8, abs=1e-4)
    assert fit.bic == pytest.approx(2 * 213.902975 + 8 * np.log(108), abs=1e-4)
