import numpy as np
import pandas as pd
import pytest
from conftest import dataset

import hpfr_pm as hp

SEARCHED = ["basis", "scale", "kernel", "random", "noise_scale", "family"]


def all_but(*names):
    return [name for name in (*SEARCHED, "noise") if name not in names]


def growing(subjects=60, seed=0):
    """Simulated: a sine, with AR(1) errors whose spread grows, and noisier in arm b."""
    rng, t = np.random.default_rng(seed), np.arange(10.0)
    root = np.linalg.cholesky(np.exp(-np.abs(np.subtract.outer(t, t)) / 4))
    arm = np.arange(subjects)[:, None] % 2
    error = rng.normal(size=(subjects, 10)) @ root.T
    error += (0.3 + 0.9 * arm) * rng.normal(size=error.shape)
    columns = {"id": np.arange(subjects)[:, None], "visit day": t, "arm": np.where(arm, "b", "a")}
    columns["y"] = 4 * np.sin(t) + arm + np.exp(0.2 * t) * error
    return pd.DataFrame({k: np.broadcast_to(v, error.shape).ravel() for k, v in columns.items()})


def model(data=None, **options):
    options = {"subject": "id", "time": "visit day", "varying": "1"} | options
    return hp.HPFR("y ~ arm", growing() if data is None else data, **options)


@pytest.fixture(scope="module")
def chosen():
    return hp.select(model(), progress=False)


def test_the_simulated_structure_is_found(chosen):
    params = chosen.fit.params
    assert chosen.fit.model.formula == "y ~ arm"
    assert chosen.fit.model.family == hp.Normal()
    assert params["scale[visit day]"] == pytest.approx(
        0.2, abs=3 * chosen.fit.se["scale[visit day]"]
    )
    assert params["noise_scale[arm[T.b]]"] > 0.5
    assert chosen.fit.model.kernel is not None
    assert not chosen.fit.check().failed.any()


def test_the_table_holds_each_model_and_the_winner_prints_as_a_call(chosen):
    table = chosen.table
    assert not table.drop(columns=["df", "loglik", "bic"]).duplicated().any()
    assert table.bic.iloc[0] == table.bic.min() == chosen.fit.bic
    assert table.bic[0] == pytest.approx(model().fit().bic)
    call = repr(chosen.fit.model).replace("<600 rows of 60 subjects>", "data")
    assert eval(call, vars(hp) | {"data": growing()}).fit().bic == pytest.approx(chosen.fit.bic)
    assert "Chosen: HPFR(" in repr(chosen)


def test_the_winner_is_saved_and_loaded(chosen, tmp_path):
    chosen.fit.save(tmp_path / "fit.json")
    assert hp.load(tmp_path / "fit.json").params.equals(chosen.fit.params)


def test_kept_arguments_stay():
    start = model(family="slash", random="1 + `visit day`", kernel=None)
    found = hp.select(start, keep=[*all_but("random"), "random_cov"])
    assert set(found.table) == {"random", "df", "loglik", "bic", "converged", "error"}
    assert len(hp.select(start, keep=all_but()).table) == 1
    with pytest.raises(hp.DataError, match="Did you mean 'kernel'"):
        hp.select(start, keep="kernal")


def test_outlying_readings_are_chosen_only_where_there_are_some(chosen):
    data = growing(30)
    data.loc[[14, 101, 187, 263], "y"] += [40, -40, 40, -40]
    start = model(data, scale="`visit day`", kernel=hp.Exponential(), basis=hp.BSpline(4))
    found = hp.select(start, keep=all_but("noise", "family"))
    assert found.table.noise.tolist() == ["OutlyingReadings()", "None", "None"]
    assert data.index[found.fit.readings.outlier_probability > 0.5].tolist() == [14, 101, 187, 263]
    assert chosen.fit.model.likelihood.specification.noise is None
    bounded = start.replace(data=data.assign(y=np.random.default_rng(0).random(len(data))))
    assert (
        len(hp.select(bounded, keep=all_but("noise")).table) == 1
    )  # no doubtful reading, so no trial
    for refusing in start.fit(method="reml"), start.replace(cluster="arm"):
        assert len(hp.select(refusing, keep=all_but("noise")).table) == 1
    assert len(hp.select(start, keep=all_but()).table) == 1


def test_scores_that_repeat_are_not_tried_with_outlying_readings():
    data = growing(30).assign(y=lambda d: (d.y / 6).round())
    found = hp.select(model(data, kernel=None), keep=all_but("noise"))
    assert len(found.table) == 1
    assert "Not tried: Outlying readings, because" in repr(found)
    assert "repeat the one before" in found.untried[0]


def test_a_dense_kernel_is_left_out_for_long_subjects_and_named():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"id": np.repeat([1, 2, 3], 900), "t": rng.uniform(0, 30, 2700)})
    data["y"] = np.sin(data.t + data.id) + rng.normal(0, 0.3, 2700)
    start = hp.HPFR("y ~ 1", data, subject="id", time="t", family="normal")
    found = hp.select(start, keep=all_but("kernel"), progress=False)
    assert found.table.kernel.str.extract(r"(\w+)")[0].tolist() == ["Matern", "Exponential", "None"]
    (reason,) = found.untried
    assert reason.startswith("SquaredExponential('t'), because") and "900 rows" in reason


def test_rivals_that_start_from_a_neighbour_reach_their_own_maximum(chosen):
    for row in chosen.table.head(6).itertuples():
        options = {name: getattr(row, name) for name in ("scale", "noise_scale", "random")}
        options = {name: None if value == "None" else value for name, value in options.items()}
        options |= {
            name: eval(getattr(row, name), vars(hp)) for name in ("basis", "kernel", "family")
        }
        rival = model(random_cov=row.random_cov, **options)
        assert row.loglik == pytest.approx(rival.fit().loglik, abs=1e-3)


def test_needless_outlying_readings_are_dropped(chosen):
    start = chosen.fit.model.replace(noise=hp.OutlyingReadings())
    assert hp.select(start, keep=all_but("noise")).fit.bic == pytest.approx(chosen.fit.bic)


def test_nesting_is_left_alone():
    options = {"subject": "Dog", "time": "day", "kernel": hp.Matern() + hp.Same("Side")}
    start = hp.HPFR("pixel ~ day + Side", dataset("nlme", "Pixel"), **options)
    table = hp.select(start, keep=all_but("kernel")).table
    assert len(table) == 4
    assert table.kernel.str.contains("Same('Side')", regex=False).all()


def test_a_candidate_that_fails_is_a_row():
    data = growing(20).query("arm == 'a' or `visit day` in (0, 3, 6, 9)")
    start = hp.HPFR(
        "y ~ 1", data, subject="id", time="visit day", varying="1 + arm", basis=hp.BSpline(2)
    )
    found = hp.select(start, keep=all_but("basis"))
    assert found.fit.converged
    assert found.table.error.str.contains("cannot determine the curve").sum() == 3


@pytest.mark.slow
def test_workers_change_nothing():
    one, two = (hp.select(model(), keep=all_but("family", "scale"), n_jobs=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one.table, two.table)


@pytest.mark.slow
def test_cross_validation_selects_inside_each_fold():
    plain, selected = (
        hp.cross_validate(
            model(growing(24), family="normal"), task="forecast", folds=2, select=select
        )
        for select in (False, True)
    )
    assert selected.scores.log_score.item() > plain.scores.log_score.item() + 0.2
