import tracemalloc

import cases
import dense
import numpy as np
import pytest

import hpfr_pm as hp


def test_estimates_and_predictions_are_close_to_the_exact_ones():
    case = cases.simulated(8, 200, 200, nu=4)
    exact, low = (
        case.model("t", approximation=a).fit(progress=False) for a in (None, hp.Nystrom(30))
    )
    assert (abs(low.params - exact.params) < 0.1 * exact.se).all()
    np.testing.assert_allclose(low.se, exact.se, rtol=0.01)
    new = case.data.head(3).assign(t=[1.0, 9.9, 30.0])  # the last is far from every anchor
    found, wanted = (fit.predict(new, target="curve", interval="plugin") for fit in (low, exact))
    assert (abs(found - wanted).max(axis=1) < 0.02 * wanted.sd).all()
    assert np.isfinite(low.predict(new, seed=1).to_numpy()).all()


@pytest.mark.slow
def test_estimates_at_five_hundred_rows():
    case = cases.simulated(20, 500, 500, nu=4)
    exact, low = (
        case.model("t", approximation=a).fit(progress=False) for a in (None, hp.Nystrom(30))
    )
    assert (abs(low.params - exact.params) < 0.1 * exact.se).all()


@pytest.mark.parametrize("rank", [2, 4, 7])
def test_a_rank_too_low_for_the_lengthscale_warns(rank):
    with pytest.warns(hp.DataWarning, match=f"rank of {rank} is too low"):
        cases.simulated(10, 150, 150).model(approximation=hp.Nystrom(rank)).fit(progress=False)


def test_two_columns_and_a_zero_variance():
    data = dense.table(subjects=6, fewest=40, most=60)
    exact = dense.model(data, kernel=hp.SquaredExponential("t", "x"), random="1", family="normal")
    low = exact.replace(approximation=hp.Nystrom(60))
    params = dict.fromkeys(exact.param_names, 3.0)
    for variance in (0, 3):
        params["kernel.variance"] = variance
        assert low.loglik(params) == pytest.approx(exact.loglik(params), abs=1e-4)


@pytest.mark.parametrize("options", [{"kernel": None}, {"approximation": hp.Nystrom(25)}])
def test_memory_is_linear_in_a_subjects_rows(options):
    case = cases.simulated(3, 8000, 8000)
    tracemalloc.start()
    fit = case.model(**options).fit(progress=False)
    found = fit.predict(case.data.head(5), seed=1, n_parameter_draws=10)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.converged
    assert (found.n_history == 8000).all()
    assert peak < 150e6  # one 8,000 × 8,000 matrix takes 512 MB
