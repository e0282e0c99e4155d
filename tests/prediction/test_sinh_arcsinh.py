"""The sinh-arcsinh law and its regression."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

from hpfr_pm.prediction.calibration.sinh_arcsinh import SinhArcsinh, regress

LAW = SinhArcsinh(location=0.7, log_scale=-0.4, skew=0.3, log_tail=-0.35)


def test_zero_parameters_give_the_standard_normal():
    x = np.array([-np.inf, -30, -1, 0, 2.5, np.inf])
    law = SinhArcsinh(0.0, 0.0, 0.0, 0.0)
    np.testing.assert_allclose(law.normal_score(x), x)
    np.testing.assert_allclose(law.log_density(x[1:-1]), stats.norm.logpdf(x[1:-1]))


@pytest.mark.parametrize("probability", [0.001, 0.3, 0.975])
def test_the_density_integrates_to_each_quantiles_probability(probability):
    score = stats.norm.ppf(probability)
    value = LAW.quantile(score)
    mass, _ = integrate.quad(lambda x: np.exp(LAW.log_density(x)), -np.inf, value)
    assert mass == pytest.approx(probability, rel=1e-6)
    assert LAW.normal_score(value) == pytest.approx(score)


def test_moving_a_law_moves_its_quantiles():
    scores = np.linspace(-3, 3, 7)
    np.testing.assert_allclose(LAW.moved(5, 2).quantile(scores), 5 + 2 * LAW.quantile(scores))


def test_the_regression_reaches_the_maximum_that_a_plain_search_finds():
    """The plain search has no derivatives from us, and writes the censored rows' terms itself."""
    rng = np.random.default_rng(0)
    terms = np.vstack([np.ones(3000), rng.uniform(-1, 1, 3000)])
    truth = np.array([[0.5, 0.4], [-0.2, 0.3], [0.3, -0.2], [-0.3, 0.1]])
    x = SinhArcsinh(*truth @ terms).quantile(rng.standard_normal(3000))
    side = (x > 3) * 1.0 - (x < -0.5)
    x = x.clip(-0.5, 3)
    weight = rng.uniform(0.5, 1.5, 3000)
    penalty = np.full((4, 2), 2.0)

    def loss(flat):
        law = SinhArcsinh(*flat.reshape(4, 2) @ terms)
        beyond = stats.norm.logsf(side * law.normal_score(x))
        return flat @ flat - weight @ np.where(side == 0, law.log_density(x), beyond)

    found = regress(terms, x, side, weight, penalty)
    plain = optimize.minimize(loss, truth.ravel(), method="BFGS")
    np.testing.assert_allclose(found.ravel(), plain.x, atol=1e-4)
    assert (np.abs(found - truth).ravel() < 4 * np.sqrt(plain.hess_inv.diagonal())).all()
