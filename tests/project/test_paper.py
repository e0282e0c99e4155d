"""A reduced simulation study, which fails if robustness or coverage breaks."""

import dense
import numpy as np
import pandas as pd
import pytest
import reproduce
from paper import replications, report, study
from scipy import stats

import hpfr_pm as hp


def test_schemes_have_the_papers_moments_and_disturbances():
    many = hp.simulate.scheme("I", n=9, n_subjects=20_000, seed=1)
    t = many.t.to_numpy()[:9]
    expected = 0.04 * np.exp(-((2.5 * (t[:, None] - t)) ** 2) / 2) + 0.0025 * np.outer(t, t)
    found = np.cov(many.random.to_numpy().reshape(-1, 9).T)
    np.testing.assert_allclose(found, expected, atol=4 * 0.08 * np.sqrt(2 / 20_000))
    np.testing.assert_allclose(many["mean"][:9], 0.8 * np.sin(t**3 / 8))
    heavy = hp.simulate.scheme("II", n=2, n_subjects=5000, seed=1)
    assert (
        stats.kstest((heavy.y - heavy["mean"] - heavy.random)[::2], "t", (4, 0, 0.1)).pvalue > 1e-3
    )
    plain, both, noisy = (
        hp.simulate.scheme(name, n_subjects=21, seed=1) for name in ("I", "V", "VI")
    )
    added = 4 * plain["mean"] * (plain.subject == 5) + 2 * (
        (plain.subject == 10) & (plain.t.abs() < 1)
    )
    np.testing.assert_allclose(both.y - plain.y, added, atol=1e-12)
    ratio = (noisy.y - noisy["mean"] - noisy.random) / (plain.y - plain["mean"] - plain.random)
    np.testing.assert_allclose(ratio**2, np.where(plain.subject == 21, 5, 1))
    assert [list(d.subject[d.disturbed].unique()) for d in (plain, both, noisy)] == [
        [],
        [5, 10],
        [21],
    ]


def test_responses_from_a_hand_specified_model_have_its_law():
    one = dense.table(subjects=1, fewest=4, most=4)
    design = one.loc[np.tile(one.index, 3000)].assign(id=np.repeat(range(3000), 4))
    model = dense.model(dense.table())
    params = dict.fromkeys(model.param_names, 0.5) | {"family.nu": 5}
    drawn = hp.simulate.responses(model, params, new=design, seed=1)
    np.testing.assert_allclose(drawn["mean"], dense.mean(design, params))
    e = (drawn.response - drawn["mean"]).to_numpy().reshape(-1, 4)
    d = np.sum(e @ np.linalg.inv(dense.sigma(one, params)) * e, axis=1)
    assert stats.kstest(d / 4, "f", (4, 5)).pvalue > 1e-3
    assert stats.kstest(d * drawn.r[::4], "chi2", (4,)).pvalue > 1e-3
    with pytest.raises(hp.DataError, match="params"):
        hp.simulate.responses(model)


def test_bootstrap_covers_at_the_papers_rate_and_the_plug_in_does_not():
    cells = []
    for number in range(30):
        rng = replications.generator(9, number)
        data = hp.simulate.scheme("V", seed=rng)
        rows, fits = data[data.subject <= 4], {name: replications.fit(data, name) for name in "NT"}
        for name, fit in fits.items():
            error = replications.rmse(fit.predict(rows, target="mean").estimate, rows["mean"])
            cells.append({"table": 2, "model": name, "value": error})
        found = replications.intervals(fits["T"], rows, "random", ["PL1", "BTS"], (4, 5), rng)
        cells += (cell | {"model": "T"} for cell in found)
    table = report.compare(pd.DataFrame(cells).assign(scheme="V", case=61), 30)
    assert len(table) == 14
    assert table.z.abs().max() < 3.5, table
    coverage = table.query("table == 4 and level == 95").set_index("method")
    assert coverage.ours["PL1"] + 3 * coverage.se["PL1"] < 95


def test_an_interrupted_study_goes_on_from_where_it_stopped(tmp_path):
    calls = []

    def replicate(number):
        calls.append(number)
        if len(calls) == 3:
            raise KeyboardInterrupt
        return [{"value": number}]

    with pytest.raises(KeyboardInterrupt):
        study.run(replicate, 4, tmp_path, n_jobs=1)
    assert study.run(replicate, 4, tmp_path, n_jobs=1).value.tolist() == [0, 1, 2, 3]
    assert calls == [0, 1, 2, 2, 3]


@pytest.mark.slow
def test_the_study_is_the_same_on_one_worker_two_and_dask(tmp_path):
    from distributed import LocalCluster

    def run(name, *options):
        reproduce.main(
            ["tables", "--replications", "2", "--output", str(tmp_path / name), *options]
        )
        return [path.read_text() for path in sorted((tmp_path / name / "tables").iterdir())]

    serial = run("serial", "--jobs", "1")
    assert run("two", "--jobs", "2") == serial
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    options |= {"scheduler_kwargs": {"dashboard": False}}
    with LocalCluster(host="127.0.0.1", **options) as cluster:
        assert run("dask", "--dask", cluster.scheduler_address) == serial
    assert len(list((tmp_path / "dask").glob("figure*.png"))) == 3


@pytest.mark.slow
def test_ten_replications_of_every_table_agree_with_the_paper(tmp_path):
    table = report.compare(study.run(replications.tables, 10, tmp_path, n_jobs=1), 10)
    assert len(table) == 572
    # With ten replications z is Student-t on 9 degrees of freedom, for which 4.1 is the normal's 3.
    assert (table.z.abs() < 4.1).mean() > 0.9
    robust = table.query("table == 2 and scheme == 'V'").groupby("model").ours.mean()
    assert (robust.drop("N") < 0.65 * robust["N"]).all()


@pytest.mark.slow
def test_prediction_error_falls_as_a_subjects_history_grows(tmp_path):
    table = report.average(study.run(replications.consistency, 20, tmp_path, n_jobs=1))
    assert all((np.diff(part.ours) < 0).all() for _, part in table.groupby("model"))
