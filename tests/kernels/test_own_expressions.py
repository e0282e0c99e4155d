"""A user's expression means the same in a fit, a prediction and PyMC as it does on one point."""

import dense
import numpy as np
import pytensor.tensor as pt
import pytest
from conftest import dataset
from scipy import stats

import hpfr_pm as hp
from hpfr_pm.bayes.stacks import interpreted
from hpfr_pm.families.base import Family
from hpfr_pm.symbolic import derivative, entrywise, link, program

XLOGY = getattr(pt.special, "xlogy", None) or pt.xlogx.xlogy0


def kernel_of(correlation):
    class Own(hp.Kernel):
        unitless = ("width",)

        def expression(self, a, b, width):
            return correlation([pt.abs(x - y) / width for x, y in zip(a, b, strict=True)])

    return Own("t", "u")


def as_float(truth):
    return truth.astype("float64")


#: Each expression of the scaled lags, in PyTensor and in NumPy.
EXPRESSIONS = {
    "sum": (lambda s: pt.exp(-pt.sum(s)), lambda s, u: np.exp(-s - u)),
    "max": (lambda s: pt.exp(-pt.max(s)), lambda s, u: np.exp(-np.maximum(s, u))),
    "mean": (lambda s: pt.exp(-pt.stack(s)).mean(), lambda s, u: (np.exp(-s) + np.exp(-u)) / 2),
    "product": (lambda s: pt.prod(1 / (1 + pt.stack(s))), lambda s, u: 1 / (1 + s) / (1 + u)),
    "count": (
        lambda s: pt.sum([s[0] <= 0, s[1] <= 0]) * pt.exp(-pt.stack(s)[0]),
        lambda s, u: (1.0 * (s == 0) + (u == 0)) * np.exp(-s),
    ),
    "norm": (
        lambda s: pt.exp(-(pt.linalg.norm(pt.stack(s), 1))),
        lambda s, u: np.exp(-s - u),
    ),
    "no unrolling": (
        lambda s: pt.exp(-pt.cumsum(pt.stack(s))[-1]),
        lambda s, u: np.exp(-s - u),
    ),
    "dot": (
        lambda s: pt.exp(-pt.dot(pt.stack(s), np.array([1.0, 2.0]))),
        lambda s, u: np.exp(-s - 2 * u),
    ),
    "logaddexp": (
        lambda s: pt.exp(pt.logaddexp(-s[0], -s[1])),
        lambda s, u: np.exp(-s) + np.exp(-u),
    ),
    "logsumexp": (
        lambda s: pt.exp(pt.logsumexp(-pt.stack(s))),
        lambda s, u: np.exp(-s) + np.exp(-u),
    ),
    "xlogy": (lambda s: pt.exp(-XLOGY(2.0 + 0 * s[1], 1 + s[0])), lambda s, u: (1 + s) ** -2),
    "comparisons": (
        lambda s: (as_float(s[0] <= 0) + as_float(s[1] <= 0)) * pt.exp(-s[0]),
        lambda s, u: (1.0 * (s == 0) + (u == 0)) * np.exp(-s),
    ),
}
DATA = dense.table(subjects=5).assign(u=lambda table: table.t // 1 % 3)


def at_start(model):
    """PyMC's log-likelihood at its initial point, and the parameters there."""
    graph = model.to_pymc(latent=False)
    with interpreted():
        point = graph.initial_point()
        value = graph.compile_logp(graph["y"])(point)
        (beta,) = graph.compile_fn(
            graph.replace_rvs_by_values([graph["beta"]]),
            inputs=graph.value_vars,
            on_unused_input="ignore",
        )(point)
    rest = [np.exp(point[f"{name}_log__"]) for name in model.param_names[3:]]
    return value, dict(zip(model.param_names, [*beta, *rest], strict=True))


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_kernel_is_evaluated_pair_by_pair(name):
    expression, formula = EXPRESSIONS[name]
    model = dense.model(DATA, kernel=kernel_of(expression), random=None, family="normal")
    in_pymc, params = at_start(model)
    expected = 0
    for _, rows in DATA.groupby("id"):
        lags = (abs(x[:, None] - x) / params["kernel.width"] for x in rows[["t", "u"]].to_numpy().T)
        matrix = params["kernel.variance"] * formula(*lags)
        matrix += params["noise.variance"] * np.eye(len(rows))
        expected += stats.multivariate_normal(dense.mean(rows, params), matrix).logpdf(rows.y)
    assert [model.loglik(params), in_pymc] == pytest.approx([expected] * 2, abs=1e-8)


@pytest.mark.parametrize(
    ("reduced", "plain", "loglik"), [(pt.sum, pt.add, -880.563), (pt.max, pt.maximum, -874.976)]
)
def test_a_reduction_fits_and_predicts_as_its_elementwise_twin(reduced, plain, loglik):
    data = dataset("lme4", "sleepstudy").assign(t=lambda d: d.Days, u=lambda d: d.Days % 3)
    kernels = kernel_of(lambda s: pt.exp(-reduced(s))), kernel_of(lambda s: pt.exp(-plain(*s)))
    options = {"subject": "Subject", "time": "t", "family": "normal"}
    one, twin = (hp.HPFR("Reaction ~ t", data, kernel=k, **options).fit() for k in kernels)
    assert one.loglik == pytest.approx(loglik, abs=1e-3)
    np.testing.assert_allclose(one.se, twin.se, rtol=1e-5)
    np.testing.assert_allclose(*(f.predict(data.head(3), seed=1) for f in (one, twin)), rtol=1e-5)


class GammaScale(hp.ScaleMixture):
    """Student-t, by quadrature."""

    shapes = {"nu": 4.0}  # noqa: RUF012

    def log_density(self, r, nu):
        a = nu / 2
        return pt.sum([XLOGY(a, a), XLOGY(a - 1, r), -a * r, -pt.gammaln(a)])


class TwoPoint(Family):
    """The contaminated normal with ν = γ = ¼, in closed form."""

    def log_term(self, d, n):
        return pt.logsumexp(pt.stack([(1 + n / 2) * np.log(0.25) - d / 8, np.log(0.75) - d / 2]))


def test_family_is_evaluated_subject_by_subject():
    model = dense.model(DATA, family=GammaScale(), kernel=None, random=None)
    in_pymc, params = at_start(model)
    expected = dense.loglik(DATA, params, "t")
    assert [model.loglik(params), in_pymc] == pytest.approx([expected] * 2, abs=1e-7)
    del params["family.nu"]
    expected = dense.loglik(
        DATA, params | {"family.nu": 0.25, "family.gamma": 0.25}, "contaminated"
    )
    assert model.replace(family=TwoPoint()).loglik(params) == pytest.approx(expected)


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_derivatives_agree_with_finite_differences(name):
    (expression, formula), (x, y, width) = EXPRESSIONS[name], pt.dscalars("x", "y", "width")
    outputs = [entrywise(lambda x, y, width: expression([x / width, y / width]), x, y, width)]
    for _ in range(2):
        outputs.append(derivative(outputs[-1], width))
    lags, widths = np.array([[0, 0, 2, 1], [0, 1.5, 0.3, 1]]), np.array([[0.7], [3.0]])
    low, middle, high = (formula(*(lag / (widths + h) for lag in lags)) for h in (-1e-4, 0, 1e-4))
    expected = middle, (high - low) / 2e-4, (high - 2 * middle + low) / 1e-8
    np.testing.assert_allclose(
        link([x, y], [width], outputs, [TwoPoint()])(*lags, widths), expected, atol=1e-6
    )


def test_a_wrong_translation_is_caught_and_pytensor_takes_over(monkeypatch):
    monkeypatch.setitem(program._TEMPLATES, "Sub", "{0} + {1}")
    x, y = pt.dscalars("x", "y")
    np.testing.assert_array_equal(
        link([x], [y], [x - y], [TwoPoint()])(np.array([5.0, 7.0]), 2.0), [[3, 5]]
    )


def test_an_expression_that_gives_an_array_is_refused():
    with pytest.raises(hp.DataError, match="one number for one point"):
        dense.model(DATA, kernel=kernel_of(lambda s: pt.exp(-pt.stack(s)))).fit()
