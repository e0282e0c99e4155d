"""Refits that start from a fit's own maximum."""

from dataclasses import replace

import numpy as np
import pytest
from trial import build

import hpfr_pm as hp

MODELS = {
    "default": {},
    "full": {"random": "1 + t", "random_cov": "full", "kernel": None, "family": "normal"},
    "penalised": {"varying": "1", "basis": hp.BSpline(5, penalty="auto"), "formula": "y ~ x"},
    "spread": {"noise_scale": "t", "weights": "x", "kernel": None},
}


@pytest.mark.parametrize("name", MODELS)
def test_a_refit_from_the_maximum_ends_where_the_whole_search_does(name):
    solution = build(**MODELS[name]).fit().solution
    rest = solution.likelihood.on_subjects(np.arange(18) > 1)
    near, whole = solution.refit(rest, near=True).estimate, solution.refit(rest).estimate
    assert near.converged
    assert near.loglik == pytest.approx(whole.loglik, abs=1e-3)


def test_a_refit_from_a_hopeless_start_searches_afresh():
    solution = build().fit().solution
    lost = replace(solution.estimate, working=np.nan * solution.estimate.working)
    again = replace(solution, estimate=lost).refit(solution.likelihood, near=True)
    assert again.estimate.loglik == pytest.approx(solution.estimate.loglik, abs=1e-6)
