"""The tail of a standardised error, against quantiles and closed forms."""

import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import special

import hpfr_pm as hp
from hpfr_pm.families.base import Family

D, N = np.array([0.0, 0.5, 30.0, 400.0]), np.array([0.0, 3.0, 5.0, 300.0])


class ClosedForm(Family):
    """Student-t with ν = 4, from g alone."""

    def log_term(self, d, n):
        return pt.gammaln(2 + n / 2) - n / 2 * np.log(2) - (2 + n / 2) * pt.log1p(d / 4)


class ByQuadrature(hp.ScaleMixture):
    """The same, from the density of r."""

    def log_density(self, r):
        return pt.log(4 * r) - 2 * r


@pytest.mark.parametrize(
    "family",
    [hp.Normal(), hp.StudentT(3), hp.Slash(1.5), hp.Contaminated(0.1, 0.2), hp.ExponentialPower(1)],
    ids=repr,
)
def test_tail_inverts_the_quantile(family):
    for level in (0.01, 0.5, 0.999):
        found = family.tail(-family.quantile(level, D, N, []), D, N, [])
        np.testing.assert_allclose(found, 1 - level, rtol=1e-5)


@pytest.mark.parametrize("family", [ClosedForm(), ByQuadrature(), hp.StudentT(4)], ids=repr)
@pytest.mark.parametrize("z", [0, 1e-3, 2, 40, 1e6])
def test_far_tails_are_students(family, z):
    wanted = special.betainc(2 + N / 2, 0.5, (4 + D) / (4 + D + z**2))
    np.testing.assert_allclose(family.tail(np.full(4, z), D, N, []), wanted, rtol=1e-6)


def test_far_tail_of_the_normal():
    z = np.array([0.0, 5.0, 20.0, 37.0])
    np.testing.assert_allclose(hp.Normal().tail(z, D, N, []), 2 * special.ndtr(-z), rtol=1e-9)
