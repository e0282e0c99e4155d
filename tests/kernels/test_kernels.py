import dense
import numpy as np
import pytensor.tensor as pt
import pytest
from scipy import integrate, special, stats

import hpfr_pm as hp

DATA = dense.table(subjects=12, fewest=3)


class Cauchy(hp.Kernel):
    lengths = ("width",)

    def expression(self, a, b, width):
        return 1 / (1 + pt.square((a[0] - b[0]) / width[0]))


def matern(smoothness, distance):
    z = np.sqrt(2 * smoothness) * np.maximum(distance, 1e-12)
    return (
        2 ** (1 - smoothness)
        / special.gamma(smoothness)
        * z**smoothness
        * special.kv(smoothness, z)
    )


@np.vectorize
def twice_integrated(s, t):
    def once(u):  # the integral over v from 0 to t of min(u, v)
        return min(u, t) ** 2 / 2 + u * max(t - u, 0)

    return integrate.quad(once, 0, s, points=[min(s, t)])[0]


def periodic(lag, period, scale):
    return np.exp((np.cos(2 * np.pi * lag / period) - 1) / scale**2)


BOTH = {"variance": 0.7, "lengthscale[t]": 1.5, "lengthscale[x]": 0.8}
ONE = {"variance": 0.7, "lengthscale[t]": 1.5}
CASES = [
    (hp.SquaredExponential("t", "x"), BOTH, lambda s, t, r: 0.7 * np.exp(-(r**2) / 2)),
    (hp.Exponential(), ONE, lambda s, t, r: 0.7 * np.exp(-abs(s - t) / 1.5)),
    (hp.Exponential("t", "x"), BOTH, lambda s, t, r: 0.7 * np.exp(-r)),
    *(
        (hp.Matern("t", "x", smoothness=nu), BOTH, lambda s, t, r, nu=nu: 0.7 * matern(nu, r))
        for nu in (0.5, 1.5, 2.5)
    ),
    (
        hp.RationalQuadratic("t", "x"),
        BOTH | {"alpha": 2},
        lambda s, t, r: 0.7 / (1 + r**2 / 4) ** 2,
    ),
    (
        hp.Periodic(),
        {"variance": 0.7, "period[t]": 2.5, "lengthscale": 0.9},
        lambda s, t, r: 0.7 * periodic(s - t, 2.5, 0.9),
    ),
    (hp.Brownian(), {"variance": 0.7}, lambda s, t, r: 0.7 * np.minimum(s, t)),
    (hp.IntegratedBrownian(), {"variance": 0.7}, lambda s, t, r: 0.7 * twice_integrated(s, t)),
    (Cauchy(), {"variance": 0.7, "width[t]": 2}, lambda s, t, r: 0.7 / (1 + (s - t) ** 2 / 4)),
    (
        hp.SquaredExponential("t", "x", variance=0.7, lengthscale={"x": 0.8}),
        {"lengthscale[t]": 1.5},
        lambda s, t, r: 0.7 * np.exp(-(r**2) / 2),
    ),
    (
        hp.Brownian() + hp.Exponential(),
        {"0.variance": 0.2, "1.variance": 0.7, "1.lengthscale[t]": 1.5},
        lambda s, t, r: 0.2 * np.minimum(s, t) + 0.7 * np.exp(-abs(s - t) / 1.5),
    ),
    (
        hp.Periodic(period=2.5) * hp.Exponential(),
        {"0.variance": 0.7, "0.lengthscale": 0.9, "1.lengthscale[t]": 4},
        lambda s, t, r: 0.7 * periodic(s - t, 2.5, 0.9) * np.exp(-abs(s - t) / 4),
    ),
    (
        Cauchy(width=2) * (hp.Brownian() + hp.Exponential(lengthscale=1)),
        {"1.0.variance": 0.2, "1.1.variance": 0.7},
        lambda s, t, r: (
            (0.2 * np.minimum(s, t) + 0.7 * np.exp(-abs(s - t))) / (1 + (s - t) ** 2 / 4)
        ),
    ),
    (
        (hp.Brownian() + Cauchy(width=2)) * (Cauchy(width=2) + hp.Brownian()),
        {"0.0.variance": 0.2, "0.1.variance": 0.7, "1.1.variance": 0.1},
        lambda s, t, r: (
            (0.2 * np.minimum(s, t) + 0.7 / (1 + (s - t) ** 2 / 4))
            * (1 / (1 + (s - t) ** 2 / 4) + 0.1 * np.minimum(s, t))
        ),
    ),
]
NAMES = [repr(case[0]) for case in CASES]


def parameters(values):
    named = {f"kernel.{name}": value for name, value in values.items()}
    return {"Intercept": 1, "t": 0.5, "x": -1, **named, "noise.variance": 0.2}


@pytest.mark.parametrize(("kernel", "values", "formula"), CASES, ids=NAMES)
def test_kernel_has_its_closed_form(kernel, values, formula):
    params, expected = parameters(values), 0
    for _, rows in DATA.groupby("id"):
        t, x = rows.t.to_numpy(), rows.x.to_numpy()
        distance = np.hypot((t[:, None] - t) / 1.5, (x[:, None] - x) / 0.8)
        matrix = formula(t[:, None], t, distance) + 0.2 * np.eye(len(t))
        expected += stats.multivariate_normal(dense.mean(rows, params), matrix).logpdf(rows.y)
    model = dense.model(DATA, kernel=kernel, random=None, family="normal")
    assert model.loglik(params) == pytest.approx(expected, abs=1e-7)


@pytest.mark.parametrize(("kernel", "values", "formula"), CASES, ids=NAMES)
def test_kernel_is_recovered_with_right_standard_errors(kernel, values, formula):
    design, truth = dense.table(subjects=60, fewest=12, most=12), parameters(values)
    model = dense.model(design, kernel=kernel, random=None, family=hp.StudentT(nu=6))
    model = model.replace(
        data=design.assign(y=hp.simulate.responses(model, truth, seed=2).response)
    )
    fit = model.fit(progress=False)
    assert fit.converged
    # Twice the gain over the truth is χ² with a degree of freedom a parameter.
    assert 0 <= 2 * (fit.loglik - model.loglik(truth)) < stats.chi2.isf(1e-4, len(truth))
    free = fit.params.drop(fit.at_boundary)

    def loglik(x):
        return model.loglik({**fit.params, **dict(zip(free.index, x, strict=True))})

    curvature = dense.hessian(loglik, free.to_numpy(), 2e-3 * fit.se[free.index].to_numpy())
    np.testing.assert_allclose(
        fit.se[free.index], np.sqrt(np.diag(np.linalg.inv(-curvature))), 5e-3
    )
    assert np.isfinite(fit.predict(design.head(3), seed=1).to_numpy()).all()


def test_brownian_motion_refuses_negative_times():
    with pytest.raises(hp.DataError, match="start of follow-up"):
        dense.model(DATA.assign(t=DATA.t - 1), kernel=hp.Brownian() + hp.Exponential())


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hp.Matern(smoothness=2), "0.5, 1.5 or 2.5"),
        (lambda: hp.Exponential(lenghtscale=1), "Did you mean 'lengthscale'"),
        (lambda: hp.Exponential("t", "x", lengthscale=[1, 2, 3]), "one value for each"),
        (lambda: hp.Exponential(["t", "x"]), "one by one"),
        (lambda: hp.Exponential(variance=-1), "positive"),
        (lambda: hp.Brownian("t", "x"), "one column"),
    ],
)
def test_a_bad_kernel_is_refused(make, message):
    with pytest.raises(hp.DataError, match=message):
        make()
