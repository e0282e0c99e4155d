import numpy as np
import pytest
from scipy import stats
from trial import build, trial

import hpfr_pm as hp
from hpfr_pm.selection.nesting import Nesting, locate

SE = hp.SquaredExponential
INSIDE, BOUND = Nesting(), Nesting(bounds=1)


def test_wald_tests_are_quadratic_forms_in_the_covariance():
    fit = build("y ~ poly(x, 2)", varying="1 + arm", basis=hp.BSpline(knots=3)).fit()
    table = fit.wald_tests()
    starts = {
        "poly(x, 2)": "poly",
        "varying[Intercept]": "varying[Intercept",
        "varying[arm]": "varying[arm",
        "varying[arm[T.b]]": "varying[arm[T.b]",
        "varying[arm[T.c]]": "varying[arm[T.c]",
    }
    assert table.index.tolist() == list(starts)
    for term, start in starts.items():
        beta = fit.params[fit.params.index.str.startswith(start)]
        statistic = beta @ np.linalg.solve(fit.cov_params.loc[beta.index, beta.index], beta)
        expected = [statistic, len(beta), stats.chi2.sf(statistic, len(beta))]
        expected += [18 - 3, stats.f.sf(statistic / len(beta), len(beta), 18 - 3)]  # three arms
        np.testing.assert_allclose(table.loc[term], expected, rtol=1e-6)


def test_a_factors_joint_test_does_not_depend_on_its_coding():
    first, second = (
        build("y ~ x", varying=text).fit().wald_tests().loc[f"varying[{text}]"]
        for text in ("arm", "C(arm, Sum)")
    )
    np.testing.assert_allclose(first, second, rtol=1e-4)


def test_a_penalised_test_goes_from_the_free_curve_to_the_straight_line():
    def test(formula, term, **options):
        return build(formula, kernel=None, **options).fit().wald_tests().loc[term]

    def curve(penalty):
        return test("y ~ t", "varying[x]", varying="0 + x", basis=hp.BSpline(4, penalty=penalty))

    np.testing.assert_allclose(curve(1e-9)[:2], curve(None)[:2], rtol=1e-4)
    line = build("y ~ t + x + x:t", kernel=None).fit()
    beta = line.params[["x", "x:t"]]
    statistic = beta @ np.linalg.solve(line.cov_params.loc[beta.index, beta.index], beta)
    np.testing.assert_allclose(curve(1e9)[:2], [statistic, 2], rtol=1e-3)
    assert 2.1 < curve(20.0)["df"] < 5.9


def test_wald_tests_with_no_terms_and_with_no_maximum():
    assert build("y ~ 0", kernel=None).fit().wald_tests().empty
    with pytest.warns(hp.ConvergenceWarning):
        fit = build().fit(max_iter=1)
    with pytest.warns(hp.ConvergenceWarning, match="tests may be wrong"):
        fit.wald_tests()


@pytest.mark.parametrize(
    ("smaller", "larger", "place"),
    [
        ({"formula": "y ~ scale(x)"}, {"formula": "y ~ poly(x, 2) + arm"}, INSIDE),
        ({}, {"formula": "y ~ x", "varying": "1"}, INSIDE),
        ({"formula": "y ~ t + arm"}, {"formula": "y ~ t + x + I(x**2)"}, None),
        ({"random": None}, {}, BOUND),
        ({"random": None}, {"random": "1 + t"}, Nesting(bounds=2)),
        ({}, {"random": "1 + t", "random_cov": "full"}, BOUND),
        ({"random": "1 + t"}, {"random": "1 + center(t)", "random_cov": "full"}, INSIDE),
        ({"random": "1 + t"}, {"random": "1 + center(t) + x"}, None),
        ({"random": "1 + t", "random_cov": "full"}, {"random": "1 + t + x"}, None),
        ({"kernel": None}, {}, "irregular"),
        ({"kernel": None}, {"kernel": hp.Brownian()}, BOUND),
        ({"kernel": None}, {"kernel": SE(lengthscale=2)}, BOUND),
        ({"kernel": None}, {"kernel": SE(variance=2)}, None),
        ({"kernel": SE(lengthscale=2)}, {}, INSIDE),
        ({}, {"kernel": SE(lengthscale=2)}, None),
        ({}, {"kernel": SE("x", "t")}, "irregular"),
        ({}, {"kernel": hp.Brownian() + SE()}, BOUND),
        ({}, {"kernel": SE() * hp.Periodic(period=3)}, "irregular"),
        ({}, {"kernel": SE() * hp.Brownian()}, None),
        ({}, {"kernel": hp.RationalQuadratic()}, "irregular"),
        ({"kernel": hp.Exponential()}, {"kernel": hp.Matern(smoothness=0.5)}, INSIDE),
        ({"kernel": hp.Exponential()}, {"kernel": hp.Matern()}, None),
        ({}, {"approximation": hp.Nystrom(rank=4)}, None),
        ({"family": "normal"}, {}, BOUND),
        ({"family": hp.StudentT(nu=4)}, {}, INSIDE),
        ({"family": "normal"}, {"family": hp.StudentT(nu=4)}, None),
        ({"family": "normal"}, {"family": "contaminated"}, "irregular"),
        ({"family": hp.Contaminated(gamma=1)}, {"family": "contaminated"}, "irregular"),
        ({"family": "normal"}, {"family": hp.ExponentialPower()}, "irregular"),
        ({}, {"family": "slash"}, None),
        (
            {},
            {"formula": "y ~ x", "varying": "1", "basis": hp.BSpline(penalty="auto")},
            "irregular",
        ),
    ],
)
def test_nesting(smaller, larger, place):
    models = build(**smaller), build(data=trial()[::-1], **larger)
    if place is None:
        with pytest.raises(hp.DataError, match="not nested"):
            locate(*models)
    else:
        assert locate(*models).irregular if place == "irregular" else locate(*models) == place


def test_sleepstudy_gives_the_mixture_of_stram_and_lee(sleep):
    options = {"subject": "Subject", "time": "Days", "kernel": None, "family": "normal"}
    model = hp.HPFR("Reaction ~ Days", sleep, **options)
    intercept, diagonal, full = (
        model.replace(random=random, random_cov=cov).fit()
        for random, cov in (("1", "full"), ("1 + Days", "diagonal"), ("1 + Days", "full"))
    )
    for small, large, method, weights in (
        (intercept, full, "chi-bar-square", [0.5, 0.5]),
        (intercept, diagonal, "chi-bar-square", [0.5, 0]),
        (diagonal, full, "chi-square", [1, 0]),
    ):
        test, statistic = hp.likelihood_ratio_test(small, large), 2 * (large.loglik - small.loglik)
        assert (test.method, test.statistic) == (method, statistic)
        assert test.p_value == pytest.approx(stats.chi2.sf(statistic, [1, 2]) @ weights, abs=0)
    for pair, message in (
        ((full, intercept), "Pass the smaller one first"),
        ((full, full), "nothing to test"),
        ((model, full), "takes two fits"),
        ((intercept, full.model.replace(data=sleep[1:]).fit()), "different rows"),
    ):
        with pytest.raises(hp.DataError, match=message):
            hp.likelihood_ratio_test(*pair)


def test_a_variance_estimated_as_zero_has_p_one():
    data = trial()
    data["y"] -= data.groupby("id")["y"].transform("mean")
    fits = [build("y ~ 1", data, kernel=None, random=r, family="normal").fit() for r in (None, "1")]
    assert hp.likelihood_ratio_test(*fits).p_value == 1


def test_the_bootstrap_finds_the_exact_law_of_a_regression():
    # With independent normal errors the statistic is n log(1 + q F / (n − p)).
    data, options = (
        trial(subjects=3, visits=4),
        {"kernel": None, "random": None, "family": "normal"},
    )
    smaller = build("log(y) ~ x", data, **options).fit()
    larger = build("log(y) ~ x + arm + t", data[::-1], **options).fit()
    test = hp.likelihood_ratio_test(smaller, larger, method="bootstrap", n_simulations=300, seed=0)
    assert stats.kstest(np.expm1(test.simulated / 12) * 7 / 3, stats.f(3, 7).cdf).pvalue > 1e-3
    assert stats.kstest(test.simulated, stats.chi2(3).cdf).pvalue < 1e-3
    assert test.p_value == (1 + np.sum(test.simulated >= test.statistic)) / 301


def test_a_kernel_is_tested_by_simulation():
    fits = build(kernel=None).fit(), build().fit()
    test = hp.likelihood_ratio_test(*fits, n_simulations=4, seed=0, progress=False)
    assert (test.method, test.df, test.p_value) == ("bootstrap", 2, 0.2)
    assert "by 4 simulations" in repr(test)


@pytest.mark.slow
@pytest.mark.parametrize("penalty", [None, "auto"])
def test_the_test_of_a_curve_has_its_size_and_has_power(penalty):
    def p_value(seed, effect):
        data = trial(seed, subjects=150, visits=10)
        data["y"] += effect * (data["arm"] == "b") * np.sin(2 * np.pi * data["t"] / 9)
        model = build("y ~ x", data, varying="1 + arm", basis=hp.BSpline(5, penalty=penalty))
        return model.fit(progress=False).wald_tests().loc["varying[arm]", "p_value"]

    null = np.array([p_value(seed, 0) for seed in range(100)])
    for level in (0.05, 0.25):
        assert stats.binomtest(int(np.sum(null < level)), len(null), level).pvalue > 1e-3
    assert max(p_value(seed, 1.5) for seed in range(3)) < 1e-3
