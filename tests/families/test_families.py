import dense
import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import hpfr_pm as hp
from hpfr_pm.families import FAMILIES, ExponentialPower

SHAPES = [
    ("normal", ()),
    *(("t", (nu,)) for nu in (0.5, 4.0, 250.0)),
    *(("slash", (nu,)) for nu in (0.3, 1.3, 50.0)),
    ("contaminated", (0.1, 0.05)),
]
N, D = (
    grid.ravel()
    for grid in np.meshgrid([1.0, 2, 30, 400, 2000], [0, 1e-3, 2, 31, 390, 2100, 1e4, 1e8])
)


class OwnStudent(hp.ScaleMixture):
    shapes = {"nu": 4.0}  # noqa: RUF012

    def log_density(self, r, nu):
        return nu / 2 * pt.log(nu / 2) - pt.gammaln(nu / 2) + (nu / 2 - 1) * pt.log(r) - nu * r / 2


class OwnSlash(hp.ScaleMixture):
    shapes = {"nu": 1.5}  # noqa: RUF012
    support = (0, 1)

    def log_density(self, r, nu):
        return pt.log(nu) + (nu - 1) * pt.log(r)


def versions(name, shape):
    """The family with its shapes fixed and free, and by the general path, with working shapes."""
    free = FAMILIES[name]()
    yield FAMILIES[name](*shape), []
    yield free, [p.working(value) for p, value in zip(free.free, shape, strict=True)]
    if name in ("t", "slash"):
        yield {"t": OwnStudent, "slash": OwnSlash}[name](), list(shape)


@pytest.mark.parametrize(("name", "shape"), SHAPES)
def test_density_and_weight_agree_with_quadrature(name, shape):
    value, once = (
        np.array([dense.log_moment(name, shape, d, n, power) for d, n in zip(D, N, strict=True)])
        for power in (0, 1)
    )
    for family, working in versions(name, shape):
        terms = family.terms(D, N, working)
        np.testing.assert_allclose(terms.value, value, rtol=1e-10, atol=1e-7)
        np.testing.assert_allclose(terms.weight, np.exp(once - value), rtol=1e-6)


@pytest.mark.parametrize(("name", "shape"), SHAPES)
def test_draws_of_r_have_the_moments_of_quadrature(name, shape):
    rng, count = np.random.default_rng(1), 5000
    for d, n in zip(D, N, strict=True):
        logs = np.array([dense.log_moment(name, shape, d, n, power) for power in (0, 1, 2, 4)])
        first, second, fourth = np.exp(logs[1:] - logs[0])
        for family, working in versions(name, shape):
            r = family.draw(rng, np.full(count, d), int(n), working)
            for values, mean, square in ((r, first, second), (r**2, second, fourth)):
                error = np.sqrt(max(square - mean**2, 0) / count)
                # 4.8 standard errors: one false alarm in 400 runs of these 1,800 comparisons.
                assert abs(values.mean() - mean) < 4.8 * error + 1e-7 * mean, (family, d, n)


@pytest.mark.parametrize(("name", "shape"), SHAPES)
def test_inverse_moment_agrees_with_quadrature(name, shape):
    long = N > 2
    expected = [
        np.exp(dense.log_moment(name, shape, d, n, -1) - dense.log_moment(name, shape, d, n))
        for d, n in zip(D[long], N[long], strict=True)
    ]
    for family, working in versions(name, shape):
        np.testing.assert_allclose(family.inverse_moment(D[long], N[long], working), expected, 1e-6)


@pytest.mark.parametrize(
    ("family", "finite"),
    [
        (hp.StudentT(2), False),
        (hp.StudentT(2.5), True),
        (hp.Slash(1), False),
        (hp.Slash(1.25), True),
        (OwnStudent(nu=1.5), False),
        (OwnStudent(nu=2.5), True),
    ],
)
def test_prior_variance_is_infinite_only_for_the_heaviest_tails(family, finite):
    (found,) = family.inverse_moment(np.zeros(1), np.zeros(1), [])
    assert found == (pytest.approx(5) if finite else np.inf)


@pytest.mark.parametrize(("name", "shape"), SHAPES[1:])
def test_p_value_is_the_tail_of_chi_square_over_r(name, shape):
    d, n = np.array([0.3, 9.0, 45.0, 300.0]), np.array([1.0, 4, 30, 30])
    if name == "contaminated":
        expected = shape[0] * stats.chi2.sf(shape[1] * d, n) + (1 - shape[0]) * stats.chi2.sf(d, n)
    else:
        law = (
            stats.gamma(shape[0] / 2, scale=2 / shape[0]) if name == "t" else stats.beta(*shape, 1)
        )
        tail = integrate.quad_vec(lambda x: stats.chi2.pdf(x, n) * law.cdf(x / d), 0, 400, points=d)
        expected = tail[0]
    for family, working in versions(name, shape):
        np.testing.assert_allclose(family.p_value(d, n, working), expected, rtol=0.02, atol=1e-7)


@pytest.mark.parametrize(
    ("family", "shape"),
    [
        (hp.StudentT(), [0.2]),
        (hp.StudentT(), [0.004]),
        (hp.Slash(), [0.6]),
        (hp.Contaminated(), [-1.0, 0.2]),
        (OwnStudent(), [5.0]),
        (ExponentialPower(), [1.3]),
    ],
)
def test_derivatives_agree_with_finite_differences(family, shape):
    point, n = np.array([14.0, *shape]), np.array([8.0])

    def value(x):
        return family.value(x[:1], n, list(x[1:]))[0]

    terms, steps = family.terms(point[:1], n, shape), 2e-3 * np.abs(point)
    slopes = [
        (value(point + move) - value(point - move)) / (2 * move.sum()) for move in np.diag(steps)
    ]
    np.testing.assert_allclose(terms.gradient[:, 0], slopes, rtol=1e-4, atol=1e-6)
    np.testing.assert_allclose(
        terms.hessian[..., 0], dense.hessian(value, point, steps), 1e-3, 1e-6
    )


def test_student_t_reaches_the_normal_limit_without_cancellation():
    d, n = np.array([3.0, 40.0]), np.array([10.0, 30.0])
    terms = hp.StudentT().terms(d, n, [1e-7])
    slope = ((d - n) ** 2 - 2 * n) / 4  # the first term of the series in 1/ν
    np.testing.assert_allclose(terms.value, -d / 2 + 1e-7 * slope, atol=1e-10)
    np.testing.assert_allclose(terms.gradient[1], slope, rtol=1e-4)


@pytest.mark.parametrize("shape", [0.2, 0.6, 1, 1.5, 1.99, 2])
def test_exponential_power_of_one_row_is_the_generalised_normal(shape):
    e, one = np.array([0, 0.01, 0.5, 2, 7, 300]), np.ones(6)
    law = stats.gennorm(shape, scale=2 ** (1 / shape))
    expected = law.logpdf(e) + np.log(2 * np.pi) / 2
    fixed = ExponentialPower(shape)
    np.testing.assert_allclose(fixed.value(e**2, one, []), expected, rtol=1e-8, atol=1e-8)
    if shape < 2:
        np.testing.assert_allclose(
            ExponentialPower().value(e**2, one, [shape]), expected, 1e-7, 1e-7
        )
    zero = np.zeros(1)
    assert fixed.inverse_moment(zero, zero, [])[0] == pytest.approx(law.var())
    assert fixed.quantile(0.9, zero, zero, [])[0] == pytest.approx(law.ppf(0.95), rel=1e-5)
    rng = np.random.default_rng(3)
    draws = rng.normal(size=4000) / np.sqrt(fixed.draw(rng, np.zeros(4000), 0, []))
    assert stats.kstest(draws, law.cdf).pvalue > 1e-3


def test_exponential_power_of_shape_one_is_the_multivariate_laplace():
    n, d = (grid.ravel() for grid in np.meshgrid([1.0, 2, 7, 60], [0.01, 3, 900, 1e8]))
    bessel = np.log(special.kve(1 - n / 2, np.sqrt(d) / 2)) - np.sqrt(d) / 2
    expected = bessel + (2 - n) / 4 * np.log(4 * d) - np.log(4)
    np.testing.assert_allclose(ExponentialPower(1).value(d, n, []), expected, 1e-10, 1e-9)


@pytest.mark.parametrize(("own", "built_in"), [(OwnStudent, hp.StudentT), (OwnSlash, hp.Slash)])
def test_a_family_of_ones_own_fits_and_predicts_like_the_built_in(own, built_in):
    data = dense.table(subjects=15, fewest=4)
    mine, theirs = (
        dense.model(data, family=family(), kernel=None).fit() for family in (own, built_in)
    )
    assert mine.loglik == pytest.approx(theirs.loglik, abs=1e-6)
    np.testing.assert_allclose(mine.se, theirs.se, rtol=2e-3)
    np.testing.assert_allclose(*(f.standard_errors("expected") for f in (mine, theirs)), rtol=2e-3)
    np.testing.assert_allclose(*(f.predict(interval="plugin") for f in (mine, theirs)), atol=2e-3)
    ours, others = (fit.predict(data[data.id < 2], seed=1) for fit in (mine, theirs))
    assert ((ours.upper - others.upper) / (others.upper - others.lower)).abs().max() < 0.04


def test_exponential_power_recovers_its_shape():
    model = dense.model(dense.table(subjects=150, fewest=6), family=ExponentialPower(), kernel=None)
    truth = dict.fromkeys(model.param_names, 0.3) | {"family.shape": 1.0}
    data = model.data.assign(y=hp.simulate.responses(model, truth, seed=1).response)
    fit = model.replace(data=data).fit(progress=False)
    assert fit.converged
    assert abs(fit.params["family.shape"] - 1) < 3 * fit.se["family.shape"] < 0.4


@pytest.mark.parametrize(
    "make",
    [
        lambda: hp.StudentT(nu=0),
        lambda: hp.StudentT(nu=np.inf),
        lambda: hp.Slash(nu="4"),
        lambda: hp.Contaminated(gamma=1.5),
        lambda: ExponentialPower(3),
        lambda: OwnSlash(mu=1),
    ],
)
def test_a_bad_shape_is_refused(make):
    with pytest.raises(hp.DataError):
        make()


def test_families_are_frozen_values():
    assert hp.StudentT(4) == hp.StudentT(nu=4.0) != hp.Slash(4)
    with pytest.raises(AttributeError):
        hp.StudentT().fixed = {"nu": 3}


def loglik_at(family, **shapes):
    model = dense.model(dense.table(), family=family, kernel=None)
    params = dict.fromkeys(model.param_names, 0.4)
    return model.loglik(params | {f"family.{name}": value for name, value in shapes.items()})


@pytest.mark.parametrize(
    ("family", "shapes"),
    [
        ("exponential_power", {"shape": 2}),
        ("contaminated", {"nu": 1, "gamma": 1}),
        ("contaminated", {"nu": 0.3, "gamma": 1}),
        ("t", {"nu": 1e12}),
        ("slash", {"nu": 1e12}),
    ],
)
def test_at_the_end_of_a_shapes_range_the_likelihood_is_the_normal_one(family, shapes):
    assert loglik_at(family, **shapes) == pytest.approx(loglik_at("normal"), abs=1e-5)


@pytest.mark.parametrize("shape", [1.9999, 0.15])
def test_a_shape_beyond_the_table_of_densities_is_refused(shape):
    with pytest.raises(hp.DataError, match=r"from 0\.2 to 1\.998, or exactly 2"):
        loglik_at("exponential_power", shape=shape)


@pytest.mark.parametrize("shape", [0.2, 1.998])
def test_the_ends_of_the_table_give_the_likelihood_of_the_fixed_shape(shape):
    free = loglik_at("exponential_power", shape=shape)
    assert free == pytest.approx(loglik_at(ExponentialPower(shape)), rel=1e-6)


def test_at_shape_two_every_draw_of_r_is_one():
    rng = np.random.default_rng(0)
    assert (ExponentialPower(2).draw(rng, np.arange(5.0), 3, []) == 1).all()
    assert (ExponentialPower().draw(rng, np.arange(5.0), 3, [2.0]) == 1).all()


def test_a_family_knows_whether_it_is_normal():
    normal = [hp.Normal(), ExponentialPower(2), hp.Contaminated(gamma=1), hp.Contaminated(nu=1)]
    heavy = [hp.StudentT(), hp.Slash(2), ExponentialPower(), hp.Contaminated(), OwnStudent()]
    assert all(family.is_normal for family in normal)
    assert not any(family.is_normal for family in heavy)
    assert [family.reaches_normal for family in heavy] == [True, False, True, True, False]
