import curves
import dense
import numpy as np
import pandas as pd
import pytest
from scipy import interpolate, optimize, stats

import hpfr_pm as hp

DATA = dense.table(subjects=30, fewest=6, most=12)
DATA = DATA.assign(arm=DATA.id % 2, y=DATA.y + 2 * np.sin(2 * DATA.t))


def model(basis, data=DATA, **options):
    options = {"formula": "y ~ x", "varying": "1", "random": "1", "family": "normal", **options}
    return dense.model(data, basis=basis, **options)


def generalised_least_squares(fit, matrix):
    """Return A′Σ⁻¹A and A′Σ⁻¹y at the fitted covariance."""
    gram = 0
    for _, rows in DATA.groupby("id"):
        columns = np.column_stack([matrix[rows.index], rows.y])
        gram += columns.T @ np.linalg.solve(dense.sigma(rows, fit.params), columns)
    return gram[:-1, :-1], gram[:-1, -1]


def functions(times, count):
    knots = np.pad(np.linspace(DATA.t.min(), DATA.t.max(), count), 3, "edge")
    return interpolate.BSpline.design_matrix(times, knots, 3).toarray()


def test_curves_are_generalised_least_squares_on_the_b_splines():
    fit, times = model(hp.BSpline(knots=6), varying="1 + arm").fit(), np.array([0.5, 2, 5.5])
    names = ["x", *(f"varying[{term}, {i}]" for term in ("Intercept", "arm") for i in range(8))]
    assert list(fit.params.index[:17]) == names
    basis = functions(DATA.t, 6)
    gram, right = generalised_least_squares(
        fit, np.column_stack([DATA.x, basis, basis * DATA[["arm"]].values])
    )
    beta, at = np.linalg.solve(gram, right), functions(times, 6)
    found = fit.coefficient_curves(times, level=0.9).query("term == 'arm'")
    sd = np.sqrt(np.diag(at @ fit.cov_params.loc[names[9:], names[9:]].to_numpy() @ at.T))
    np.testing.assert_allclose(found.estimate, at @ beta[9:], atol=1e-3)
    np.testing.assert_allclose(found.upper - found.estimate, stats.norm.ppf(0.95) * sd)
    np.testing.assert_allclose(
        fit.standard_errors("expected")[names], np.sqrt(np.diag(np.linalg.inv(gram)))
    )


def test_positions_equal_a_count_and_get_the_ends_added():
    inner = np.linspace(DATA.t.min(), DATA.t.max(), 5)[1:-1]
    assert model(hp.BSpline(inner)).fit().loglik == pytest.approx(model(hp.BSpline(5)).fit().loglik)


@pytest.mark.parametrize("times", [2, 3, 4, 7])
def test_the_default_basis_suits_few_times(times):
    data = DATA.assign(t=np.round(DATA.t / 6 * (times - 1)) ** 2)
    assert model(None, data, kernel=None).fit().converged


def test_penalised_fit_solves_its_normal_equations_and_maximises_the_marginal_likelihood():
    fit = model(hp.BSpline(knots=25, penalty="auto")).fit()
    strength, df = fit.smoothing.loc["Intercept"]
    gram, right = generalised_least_squares(fit, np.column_stack([DATA.x, functions(DATA.t, 25)]))
    differences = fit.solution.space.design.mean.differences
    # Away from the ends these are plain second differences.
    np.testing.assert_allclose(
        differences[2:-2, 1:], np.diff(np.eye(27), 2, axis=0)[2:-2], atol=1e-9
    )
    rough = differences.T @ differences
    total = gram + strength * rough
    np.testing.assert_allclose(fit.params[:28], np.linalg.solve(total, right), atol=1e-3)
    assert df + 1 == pytest.approx(np.trace(np.linalg.solve(total, gram)), rel=1e-5)
    assert fit.aic == pytest.approx(-2 * fit.model.loglik(fit.params) + 2 * (df + 5))
    assert fit.bic - fit.aic == pytest.approx((np.log(len(DATA)) - 2) * (df + 5))
    np.testing.assert_allclose(
        fit.standard_errors("expected")[:28] ** 2, np.diag(np.linalg.inv(total))
    )

    def loss(log):
        total = gram + np.exp(log) * rough
        return np.linalg.slogdet(total)[1] - 25 * log - right @ np.linalg.solve(total, right)

    assert np.log(strength) == pytest.approx(optimize.minimize_scalar(loss, (0, 3)).x, abs=0.02)


def test_with_a_penalty_the_number_of_knots_stops_mattering():
    few, many = (model(hp.BSpline(knots, penalty="auto")).fit() for knots in (50, 120))
    bands = few.coefficient_curves(), many.coefficient_curves()
    assert (abs(bands[0].estimate - bands[1].estimate) < 0.15 * bands[0].sd).all()
    assert many.df == pytest.approx(few.df, abs=1.5)


def test_a_huge_penalty_leaves_a_straight_line():
    line, stiff = (
        model(None, formula="y ~ x + t", varying=None).fit(),
        model(hp.BSpline(12, penalty=1e11)).fit(),
    )
    assert stiff.loglik == pytest.approx(line.loglik, abs=1e-4)
    assert stiff.df == pytest.approx(line.df, abs=1e-4)
    pd.testing.assert_frame_equal(*(f.predict(target="mean") for f in (stiff, line)), atol=1e-3)


@pytest.mark.parametrize("family", ["t", "contaminated"])
def test_a_gap_in_time_widens_the_band_and_does_no_harm(family):
    data = DATA[~DATA.t.between(2, 4)]
    fit = model(hp.BSpline(30, penalty="auto"), data, varying="1 + arm", family=family).fit()
    assert fit.converged
    assert fit.smoothing.df["arm"] < 4 < fit.smoothing.df["Intercept"]
    sd = fit.coefficient_curves([1, 3]).sd
    assert sd[1] > 1.5 * sd[0]
    new = pd.DataFrame({"id": 0, "t": [3.0], "x": 0, "arm": 0})
    drawn, plug = (
        fit.predict(new, interval=name, seed=1).sd[0] for name in ("bootstrap", "plugin")
    )
    assert drawn**2 > plug**2 + sd[1] ** 2 / 2


@pytest.mark.parametrize(("by", "add"), [(1e8, 0), (1e-8, 0), (1, 1e9)])
def test_smoothing_does_not_depend_on_units(by, add):
    basis = hp.BSpline(20, penalty="auto")
    usual, other = (
        model(basis).fit(),
        model(basis, DATA.assign(y=DATA.y * by + add, t=DATA.t * 1e4)).fit(),
    )
    assert other.converged
    assert other.df == pytest.approx(usual.df, abs=0.01)


def test_a_curve_that_the_data_do_not_determine_is_refused():
    with pytest.raises(hp.DataError, match="curve of 'arm'"):
        model(hp.BSpline(8), DATA[(DATA.arm == 0) | (DATA.t < 3)], varying="1 + arm")


def test_simultaneous_band_holds_whole_coefficient_curves():
    fit = model(hp.BSpline(8)).fit()
    band = fit.coefficient_curves(simultaneous=True)
    draws = np.random.default_rng(0).multivariate_normal(
        fit.params[1:11], fit.cov_params.iloc[1:11, 1:11], 20_000
    )
    values = draws @ functions(band.t, 8).T
    inside = ((values > band.lower.to_numpy()) & (values < band.upper.to_numpy())).all(axis=1)
    assert inside.mean() == pytest.approx(0.95, abs=4 * np.sqrt(2 * 0.0475 / 20_000))
    through_predict = fit.predict(band[["t"]].assign(x=0), target="mean", simultaneous=True, seed=1)
    np.testing.assert_allclose(
        through_predict.upper - band.estimate, band.upper - band.estimate, 0.03
    )


@pytest.mark.slow
def test_penalised_splines_in_simulation():
    table = curves.splines(100).xs("mean", axis=1, level=1)
    paper, smooth = table.loc["the paper's"], table.loc["0.8 sin(t/2)"]
    assert paper.rmse["40 knots, penalised"] < 1.05 * paper.rmse["18 knots"]
    assert smooth.rmse["40 knots, penalised"] < smooth.rmse["40 knots"]
    assert min(part.pointwise["40 knots, penalised"] for part in (paper, smooth)) >= 92


@pytest.mark.slow
def test_simultaneous_bands_hold_a_subjects_whole_curve():
    assert curves.bands(200)["mean"].between(92, 98).all()
