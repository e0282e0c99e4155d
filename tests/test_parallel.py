import os
import subprocess
import sys
import threading
import time
import warnings

import joblib
import pandas as pd
import pytest
import spawned
from trial import build

import hpfr_pm as hp
from hpfr_pm import parallel


def make_job():
    def job(item):  # a closure travels to workers by value
        warnings.warn(f"item {item}", hp.DataWarning, stacklevel=1)
        time.sleep(0.01)
        return 12 // item

    return job


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "scheduler_port": 0}
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=1, scheduler_kwargs={"dashboard": False}, **options
        ) as local,
        distributed.Client(local) as client,
    ):
        yield client


@pytest.mark.parametrize(("backend", "n_jobs"), [("loky", 1), ("threading", 3)])
def test_each_job_keeps_its_own_value_error_and_warnings(backend, n_jobs):
    filters = list(warnings.filters)
    with joblib.parallel_config(backend=backend):
        outcomes = parallel.in_order(make_job(), [1, 0, 3, 4], n_jobs=n_jobs)
    assert [outcome.value for outcome in outcomes] == [12, None, 4, 3]
    assert [outcome.error is None for outcome in outcomes] == [True, False, True, True]
    assert outcomes[1].error.startswith("ZeroDivisionError")
    assert "12 // item" in outcomes[1].trace
    heard = [outcome.warnings for outcome in outcomes]
    assert heard == [((hp.DataWarning, f"item {item}"),) for item in (1, 0, 3, 4)]
    assert warnings.filters == filters


def test_report_passes_on_warnings_and_failures():
    outcomes = parallel.in_order(make_job(), [2, 2, 0])
    with pytest.warns() as caught:
        parallel.report(outcomes, "abc")
    messages = [str(warning.message) for warning in caught]
    assert messages[:2] == ["In a and 1 more: item 2", "In c: item 0"]
    assert messages[2].startswith("1 of 3 fits failed")
    with pytest.raises(hp.DataError, match=r"Every fit failed.*ZeroDivisionError"):
        parallel.report(outcomes[2:], "abc")


def test_progress_counts_jobs_and_bad_n_jobs_is_refused(capsys):
    parallel.in_order(abs, [1, 2], progress=True, label="counting")
    assert "counting (1/2)" in capsys.readouterr().err
    with pytest.raises(hp.DataError, match="n_jobs=0"):
        parallel.in_order(abs, [1], n_jobs=0)


def test_dask_yields_a_result_while_another_job_still_runs(cluster, tmp_path):
    flag = tmp_path / "first result seen"

    def job(waits):
        deadline = time.monotonic() + 60
        while waits and not flag.exists() and time.monotonic() < deadline:
            time.sleep(0.01)
        return flag.exists()

    seen = []
    with joblib.parallel_config(backend="dask"):
        for outcome in parallel.as_finished(job, [False, True]):
            seen.append((outcome.index, outcome.value))
            flag.touch()
    assert seen == [(0, False), (1, True)]


def assert_same_validation(found, expected):
    for name in ("scores", "folds", "predictions"):
        tables = getattr(found, name), getattr(expected, name)
        pd.testing.assert_frame_equal(*tables, check_exact=True)


@pytest.fixture(scope="module")
def models():
    return [build("y ~ t + scale(x) + arm", family=family) for family in ("normal", "t")]


def test_cross_validation_is_the_same_on_a_dask_cluster(cluster, models):
    distributed = pytest.importorskip("distributed")
    expected = hp.cross_validate(models, folds=3)
    with joblib.parallel_config(backend="dask"), distributed.get_task_stream(cluster) as stream:
        found = hp.cross_validate(models, folds=3)
    assert_same_validation(found, expected)
    assert len(stream.data) >= 6  # the workers did the folds


def test_the_numbers_do_not_depend_on_n_jobs(models):
    curved = build("y ~ x", varying="1")
    fits = [build(kernel=kernel).fit() for kernel in (None, hp.Exponential())]
    (validated, compared, knots, test), others = (
        (
            hp.cross_validate(models, folds=3, n_jobs=n_jobs),
            hp.compare(models, n_jobs=n_jobs),
            hp.select_knots(curved, [2, 3], n_jobs=n_jobs),
            hp.likelihood_ratio_test(*fits, n_simulations=3, seed=1, n_jobs=n_jobs),
        )
        for n_jobs in (1, 2)
    )
    assert_same_validation(others[0], validated)
    pd.testing.assert_frame_equal(others[1], compared, check_exact=True)
    pd.testing.assert_frame_equal(others[2].table, knots.table, check_exact=True)
    assert others[2].fit.predict(seed=1).equals(knots.fit.predict(seed=1))
    assert others[3].simulated.tolist() == test.simulated.tolist()


def test_cross_validation_is_the_same_in_threads(models):
    with joblib.parallel_config(backend="threading"):
        found = hp.cross_validate(models, folds=3, n_jobs=3)
    assert_same_validation(found, hp.cross_validate(models, folds=3))


@pytest.mark.parametrize("n_jobs", [1, None])
def test_a_loop_inside_a_job_stays_on_its_dask_worker(cluster, n_jobs):
    def outer(_):
        def place(_):
            return os.getpid(), threading.get_ident()

        inner = parallel.in_order(place, range(4), n_jobs=n_jobs)
        return {outcome.value for outcome in inner} == {place(None)}, os.getpid()

    with joblib.parallel_config(backend="dask"):
        sent = [outcome.value for outcome in parallel.in_order(outer, range(2))]
        kept = [outcome.value for outcome in parallel.in_order(outer, range(2), n_jobs=1)]
    assert all(stayed and process != os.getpid() for stayed, process in sent)
    assert kept == [(True, os.getpid())] * 2


@pytest.mark.slow
@pytest.mark.parametrize("path", spawned.PATHS)
def test_every_parallel_path_works_under_spawn(path):
    run = subprocess.run([sys.executable, spawned.__file__, path], capture_output=True, text=True)
    assert run.returncode == 0, run.stderr[-3000:]
    assert "numbers agree" in run.stdout
