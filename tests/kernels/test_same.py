"""Levels of nesting inside the subject."""

import dense
import numpy as np
import pytest
from conftest import dataset
from scipy import stats

import hpfr_pm as hp
from hpfr_pm.bayes.stacks import interpreted

DATA = dense.table(subjects=12, fewest=4)
DATA["eye"] = np.where(DATA.x > 0, "left", "right")
DATA["late"] = DATA.t > 3
MEAN = {"Intercept": 1, "t": 0.5, "x": -1, "noise.variance": 0.2}
PROCESS = hp.Exponential(variance=0.7, lengthscale=2)
CASES = [
    (hp.Same("eye", variance=0.3), lambda eye, late, process: 0.3 * eye),
    (hp.Same("eye", "late", variance=0.3), lambda eye, late, process: 0.3 * eye * late),
    (PROCESS + hp.Same("late", variance=0.3), lambda eye, late, process: process + 0.3 * late),
    (PROCESS * hp.Same("eye"), lambda eye, late, process: process * eye),
]


@pytest.mark.parametrize(("kernel", "formula"), CASES)
def test_likelihood_is_that_of_dense_algebra(kernel, formula):
    expected = 0
    for _, rows in DATA.groupby("id"):
        eye, late, t = (rows[name].to_numpy() for name in ("eye", "late", "t"))
        process = 0.7 * np.exp(-abs(t[:, None] - t) / 2)
        matrix = formula(eye[:, None] == eye, late[:, None] == late, process) + 0.2 * np.eye(len(t))
        expected += stats.multivariate_normal(dense.mean(rows, MEAN), matrix).logpdf(rows.y)
    model = dense.model(DATA, kernel=kernel, random=None, family="normal")
    assert model.loglik(MEAN) == pytest.approx(expected)
    with interpreted():
        graph = model.to_pymc(latent=False)
        point = graph.initial_point() | {"noise.variance_log__": np.log(0.2)}
        beta = graph.rvs_to_transforms[graph["beta"]].forward(np.array([1, 0.5, -1])).eval()
        found = graph.compile_logp(graph["y"])(point | {"beta_whitened__": beta})
    assert found == pytest.approx(expected)


def test_balanced_nesting_has_the_anova_estimates_and_survives_saving(tmp_path):
    data = dataset("nlme", "Oxide")
    options = {"subject": "Lot", "time": "Site", "kernel": hp.Same("Wafer"), "family": "normal"}
    fit = hp.HPFR("Thickness ~ 1", data, **options).fit()
    lot, wafer = (data.groupby(by).Thickness.transform("mean") for by in ("Lot", ["Lot", "Wafer"]))
    within, between = ((data.Thickness - wafer) ** 2).sum() / 48, ((wafer - lot) ** 2).sum() / 16
    wanted = [within, (between - within) / 3]
    np.testing.assert_allclose(fit.params[["noise.variance", "kernel.variance"]], wanted, rtol=1e-4)
    new = data.iloc[[0, 0, 0]].assign(Wafer=[1, 8, 9])
    fit.save(tmp_path / "fit.json")
    found = hp.load(tmp_path / "fit.json").predict(new, interval="plugin")
    np.testing.assert_array_equal(found, fit.predict(new, interval="plugin"))
    seen, unseen, other = found["sd"]
    assert seen < unseen == other


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: hp.Same(), "needs the column"),
        (lambda: hp.Same("x") + hp.Matern("x"), "both as a label"),
        (lambda: dense.model(DATA, kernel=hp.Same("t") * hp.Matern()), "both as a label"),
        (
            lambda: dense.model(DATA, kernel=hp.Same("eye"), approximation=hp.Nystrom(5)),
            "cannot approximate hp.Same",
        ),
    ],
)
def test_what_cannot_work_is_refused(make, message):
    with pytest.raises(hp.DataError, match=message):
        make()
