"""Awkward numbers, designs and requests."""

import numpy as np
import pandas as pd
import pytest
from conftest import FAMILIES
from test_hard_tables import CLEAN, changed, model

import hpfr_pm as hp


@pytest.fixture(scope="module")
def fit():
    arm = np.where(CLEAN.Subject % 2, "a", "b")
    return model(
        CLEAN.assign(arm=arm, site=CLEAN.Subject % 3), "Reaction ~ Days + arm + C(site)"
    ).fit()


def assert_finite(fit):
    new = pd.concat([fit.model.data.head(3), fit.model.data.head(2).assign(Subject=-1)])
    assert fit.converged
    assert np.isfinite(fit.se.drop(fit.at_boundary)).all()
    assert np.isfinite(fit.predict(new, seed=1).drop(columns="sd").to_numpy()).all()


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("random_cov", ["diagonal", "full"])
@pytest.mark.parametrize(
    ("by", "add", "slower"), [(1e8, 0, 1), (1e-8, 0, 1), (1, 1e9, 1), (1, 0, 1e6)]
)
def test_units_do_not_matter(by, add, slower, random_cov, family):
    options = {"family": family, "random_cov": random_cov}
    usual = model(CLEAN, **options).fit()
    data = CLEAN.assign(Reaction=CLEAN.Reaction * by + add, Days=CLEAN.Days * slower)
    other = model(data, **options).fit()
    assert other.loglik + 180 * np.log(by) == pytest.approx(usual.loglik, abs=1e-5)
    assert other.at_boundary == usual.at_boundary
    assert len(other.loglik_path) == len(usual.loglik_path)
    assert other.params["Days"] * slower / by == pytest.approx(usual.params["Days"], rel=1e-5)
    assert other.se["Days"] * slower / by == pytest.approx(usual.se["Days"], rel=1e-4)
    found, wanted = (
        f.predict(f.model.data.head(10), seed=1)[["lower", "upper"]] for f in (other, usual)
    )
    np.testing.assert_allclose((found - add) / by, wanted, rtol=1e-3)


def test_calendar_years_are_as_good_as_days_from_zero():
    usual, years = (
        model(CLEAN.assign(Days=CLEAN.Days + at), random_cov="full").fit() for at in (0, 2020)
    )
    assert years.loglik == pytest.approx(usual.loglik, abs=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    "data",
    [CLEAN[9:], pd.concat([CLEAN, CLEAN.head(1).assign(Reaction=260.0)]), CLEAN.head(20)],
    ids=["one row", "two rows at one time", "two subjects"],
)
def test_thin_designs_fit(data, family):
    assert_finite(model(data, family=family).fit())


@pytest.mark.parametrize(
    ("options", "same", "dropped"),
    [
        ({"formula": "Reaction ~ Days + twice"}, {}, "'twice'"),
        ({"formula": "Reaction ~ five + Days + zero"}, {}, "'five', 'zero'"),
        ({"random": "1 + Days + twice"}, {}, "'twice' from random"),
        ({"varying": "1"}, {"formula": "Reaction ~ 1", "varying": "1"}, "Dropped 'Days' from"),
        (
            {"formula": "Reaction ~ 1", "varying": "1 + five"},
            {"formula": "Reaction ~ 0", "varying": "1"},
            "'five'",
        ),
    ],
)
def test_aliased_columns_are_dropped_by_name(options, same, dropped):
    data = CLEAN.assign(twice=2 * CLEAN.Days, five=5, zero=0)
    with pytest.warns(hp.DataWarning, match=dropped):
        found = model(data, **options).fit()
    expected = model(data, **same).fit()
    pd.testing.assert_series_equal(found.params, expected.params)
    pd.testing.assert_frame_equal(found.predict(data, seed=1), expected.predict(seed=1))


@pytest.mark.parametrize("columns", [("Days", "age"), ("age",)])
def test_a_kernel_column_that_is_constant_within_subjects(columns):
    with pytest.warns(hp.DataWarning, match="'age' is constant within every subject"):
        fit = model(
            CLEAN.assign(age=CLEAN.Subject % 40), kernel=hp.SquaredExponential(*columns)
        ).fit()
    assert "kernel.lengthscale[age]" in fit.at_boundary
    assert_finite(fit)


def test_a_varying_covariate_may_change_within_a_subject():
    dose = np.random.default_rng(0).normal(size=180)
    data = CLEAN.assign(dose=dose, Reaction=CLEAN.Reaction + 20 * dose * np.sin(CLEAN.Days / 2))
    curves = model(data, "Reaction ~ 1", varying="1 + dose").fit().coefficient_curves(range(10))
    effect = curves[curves.term == "dose"]
    assert (abs(effect.estimate - 20 * np.sin(effect.Days / 2)) < 3.5 * effect.sd).all()


def balanced(noise):
    return CLEAN.assign(Reaction=250 + 10 * CLEAN.Days + 20 * noise.ravel())


@pytest.mark.parametrize("family", FAMILIES)
def test_no_variance_between_subjects(family):
    noise = np.random.default_rng(0).normal(size=(18, 10))
    data = balanced(noise - noise.mean(axis=1, keepdims=True))
    fit = model(data, random="1", kernel=None, family=family).fit()
    assert "random.variance[Intercept]" in fit.at_boundary
    assert (abs(fit.params.iloc[:2] - [250, 10]) < 3 * fit.se.iloc[:2]).all()
    assert_finite(fit)


@pytest.mark.parametrize("family", FAMILIES[1:])
def test_light_tails_take_a_heavy_family_to_its_normal_limit(family):
    data = balanced(np.random.default_rng(0).uniform(-1, 1, size=(18, 10)))
    heavy, normal = (model(data, family=name).fit() for name in (family, "normal"))
    assert "family.nu" in heavy.at_boundary
    assert heavy.loglik == pytest.approx(normal.loglik, abs=1e-4)
    np.testing.assert_allclose(heavy.params.iloc[:2], normal.params.iloc[:2], rtol=1e-4)
    assert_finite(heavy)


@pytest.mark.parametrize("family", FAMILIES[1:])
@pytest.mark.parametrize("kernel", [None, "squared_exponential"])
@pytest.mark.parametrize("subject", [308, 335, 372])
def test_one_subject_a_million_times_too_large(subject, kernel, family):
    wild = CLEAN.Subject == subject
    data = CLEAN.assign(Reaction=CLEAN.Reaction * np.where(wild, 1e6, 1))
    bent, without = (model(d, family=family, kernel=kernel).fit() for d in (data, CLEAN[~wild]))
    assert (abs(bent.params - without.params) < without.se).iloc[:2].all()
    assert bent.subjects.weight.idxmin() == subject
    assert_finite(bent)


@pytest.mark.parametrize("accelerate", [True, False])
def test_too_few_iterations(accelerate):
    with pytest.warns(hp.ConvergenceWarning, match="Raise max_iter"):
        early = model(CLEAN).fit(max_iter=1, accelerate=accelerate)
    assert not early.converged
    assert early.loglik_path[0] < early.loglik == early.loglik_path[-1] < model(CLEAN).fit().loglik
    assert early.model.loglik(early.params) == pytest.approx(early.loglik)
    assert "NO" in str(early.summary())
    assert np.isfinite(early.predict(CLEAN.head(), seed=1).to_numpy()).all()


@pytest.mark.parametrize("interval", ["bootstrap", "plugin", "normal", None])
@pytest.mark.parametrize("target", ["response", "curve", "random", "mean"])
def test_a_row_has_the_same_prediction_in_any_request(fit, target, interval):
    data = fit.model.data
    new = pd.concat([data.head(25), data.head(4).assign(Subject=1)], ignore_index=True)
    options = {"target": target, "interval": interval, "seed": 3}
    whole = fit.predict(new, **options)
    for rows in ([7], [27], [26, 3, 12], []):
        pd.testing.assert_frame_equal(fit.predict(new.iloc[rows], **options), whole.iloc[rows])
    assert fit.draw(new.head(0), target=target, n_draws=3).shape == (3, 0)


@pytest.mark.parametrize("term", ["scale(Days)", "poly(Days, 2)", "bs(Days, df=4)", "center(Days)"])
def test_one_row_uses_the_fits_own_transform(term):
    fit = model(CLEAN, f"scale(Reaction) ~ {term}", random="1 + scale(Days)").fit()
    found = fit.predict(CLEAN[13:14], history=CLEAN[10:20], seed=1)
    pd.testing.assert_frame_equal(found, fit.predict(seed=1)[13:14])


def test_a_term_that_depends_on_the_other_rows_is_refused_in_prediction():
    fit = model(CLEAN, "Reaction ~ I(Days - Days.mean())").fit()
    with pytest.raises(hp.DataError, match=r"Use center\(\)"):
        fit.predict(CLEAN.head(2))


@pytest.mark.parametrize("argument", ["new", "history"])
@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"arm": "c"}, "'arm' has the level 'c'"),
        ({"site": 7}, "level 7"),
        ({"Subject": "308"}, "'308', where the known id is 308"),
        ({"Days": np.inf}, "infinite"),
    ],
)
def test_strange_values_are_refused(fit, change, message, argument):
    with pytest.raises(hp.DataError, match=message):
        fit.predict(**{argument: fit.model.data.head(2).assign(**change)})


def test_an_id_that_differs_in_case_is_a_new_subject_with_a_warning():
    fit = model(CLEAN.assign(Subject="S" + CLEAN.Subject.astype(str))).fit()
    with pytest.warns(hp.DataWarning, match="'s308', where the known id is 'S308'"):
        assert fit.predict({"Subject": "s308", "Days": 1}).n_history[0] == 0


def test_close_but_different_long_ids_are_not_twins():
    fit = model(CLEAN.assign(Subject=CLEAN.Subject + 2**60)).fit()
    assert fit.predict({"Subject": 2**60 + 311, "Days": 1}).n_history[0] == 0


@pytest.mark.parametrize("column", ["Days", "site", "Subject"])
def test_a_missing_value_in_new_makes_that_row_nan(fit, column):
    new = fit.model.data.head(4)
    found = fit.predict(changed(column, 1, np.nan, new), seed=1)
    assert found.iloc[1, :4].isna().all()
    pd.testing.assert_frame_equal(found.drop(1), fit.predict(new, seed=1).drop(1))
    draws = fit.draw(changed(column, 1, np.nan, new), n_draws=5)
    assert np.isnan(draws).any(axis=0).tolist() == [False, True, False, False]


def test_history_with_only_missing_responses_leaves_the_prior(fit):
    rows = fit.model.data.head(3)
    with pytest.warns(hp.DataWarning, match="Dropped 3 of 3"):
        found = fit.predict(rows, history=rows.assign(Reaction=np.nan), seed=1)
    pd.testing.assert_frame_equal(found, fit.predict(rows.assign(Subject=1), seed=1))


def test_the_mean_curve_goes_on_linearly_outside_the_splines():
    fit = model(CLEAN, "Reaction ~ 1", varying="1").fit()
    with pytest.warns(hp.DataWarning, match="goes on linearly"):
        found = fit.predict({"Days": [9 - 1e-5, 9, 12, 20]}, target="mean")
    slopes = np.diff(found.estimate) / [1e-5, 3, 8]
    np.testing.assert_allclose(slopes, slopes[0], rtol=1e-3)


@pytest.mark.parametrize("target", ["response", "curve"])
def test_joint_draws_at_close_and_repeated_times(target):
    fit = model(CLEAN).fit()
    new = pd.DataFrame({"Subject": 308, "Days": [*np.linspace(2, 3, 497), 2, 2, 3]})
    draws = fit.draw(new, target=target, n_draws=2000, seed=1, interval="plugin")
    np.testing.assert_allclose(
        draws.std(axis=0), fit.predict(new, target=target, interval=None).sd, 0.08
    )
    assert np.allclose(draws[:, 0], draws[:, 497]) == (target == "curve")
    assert np.isfinite(fit.draw(new, target=target, n_draws=100)).all()


def test_the_same_seed_gives_the_same_output(fit):
    new = pd.concat([fit.model.data.head(3), fit.model.data.head(3).assign(Subject=1)])
    for method in (fit.predict, fit.draw):
        np.testing.assert_array_equal(method(new, seed=5), method(new, seed=5))
        assert not np.array_equal(method(new, seed=5), method(new, seed=6))


def test_a_level_in_percent_is_refused(fit):
    for call in (fit.predict, fit.conf_int, fit.summary):
        with pytest.raises(hp.DataError, match=r"level=0\.95"):
            call(level=95)


@pytest.mark.parametrize("family", [hp.StudentT(nu=2), hp.StudentT(nu=0.5), hp.Slash(nu=0.8)])
def test_a_new_subject_with_no_variance(family):
    fit, new = model(CLEAN, family=family).fit(), CLEAN.head(2).assign(Subject=[1, 308])
    for interval in ("bootstrap", "plugin"):
        found = fit.predict(new, interval=interval, seed=1)
        assert np.isfinite(found[["lower", "upper"]]).all(axis=None)
        assert np.isinf(found.sd).tolist() == [True, False]
    for method in (fit.predict, fit.draw):
        with pytest.raises(hp.DataError, match="infinite"):
            method(new, interval="normal")
