"""Files that the first release saved. version_1.py made them."""

import json
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from version_1 import CHANGED, FOLDER, SOUND, WRONG, CityBlock, build, new_rows, table

import hpfr_pm as hp
from hpfr_pm.storage import envelope

PREDICTIONS = json.loads((FOLDER / "predictions.json").read_text())


def record_of(name):
    return json.loads((FOLDER / f"{name}.json").read_text())["fit"]


def as_version_1(record, path):
    path.write_bytes(envelope.seal(record).replace(b'"version": 3', b'"version": 1', 1))
    return path


def opened(path):
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        fit = hp.load(path, classes=[CityBlock])
    assert all(w.category is hp.DataWarning and "refit is due" in str(w.message) for w in heard)
    return fit, len(heard)


def assert_stored(fit, record):
    results = record["results"]
    assert (list(fit.params.index), fit.loglik) == (results["names"], results["loglik"])
    assert (fit.at_boundary, fit.converged) == (results["at_boundary"], results["converged"])
    assert fit.model.formula == record["model"]["formula"]
    np.testing.assert_allclose(fit.params, results["estimates"], rtol=1e-7, atol=1e-12)
    errors = np.sqrt(np.diag(np.array(results["covariance"], dtype=object).astype(float)))
    np.testing.assert_allclose(fit.se, errors, rtol=1e-5)


@pytest.mark.parametrize("name", SOUND | WRONG | CHANGED)
def test_a_file_opens_with_its_results_and_again_when_saved_anew(name, tmp_path):
    first, warned = opened(FOLDER / f"{name}.json")
    assert name in ("unstructured", "single_rows") or warned == (name not in SOUND)
    pickle.loads(pickle.dumps(first)).save(path := tmp_path / "again.json")
    second, warned_again = opened(path)
    assert (json.loads(path.read_text())["version"], warned_again) == (3, warned)
    for fit in (first, second):
        assert_stored(fit, record_of(name))
        if name in PREDICTIONS:
            expected = pd.DataFrame(PREDICTIONS[name]["normal"])
            found = fit.predict(new_rows(), interval="normal")
            np.testing.assert_allclose(found[expected.columns], expected, rtol=1e-6)


@pytest.mark.parametrize("name", ["default", "slopes", "dates_meet", "difference"])
def test_seeded_limits_agree_within_monte_carlo_error(name):
    expected = pd.DataFrame(PREDICTIONS[name]["bootstrap"])
    found = opened(FOLDER / f"{name}.json")[0].predict(new_rows(), n_draws=20_000, seed=1)
    # A 2.5% point of n independent normal draws errs by 2.7 sd / √n. The draws share parameters,
    # so count a fifth of them, in each of two runs, and allow four such errors.
    slack = 4 * 2.7 * np.sqrt(2 / 4000) * expected["sd"].to_numpy()
    for limit in ("lower", "upper"):
        assert (np.abs(found[limit].to_numpy() - expected[limit]) < slack).all()


def test_the_advised_refit_gives_the_mended_model():
    for name in ("dates_meet", "look_alike"):
        old = opened(FOLDER / f"{name}.json")[0]
        refitted = old.model.replace().fit()
        pd.testing.assert_series_equal(refitted.params, build(name).fit().params)
        assert abs(refitted.params["Intercept"] - old.params["Intercept"]) > 0.1
    old = opened(FOLDER / "difference.json")[0]
    assert old.model.replace(formula="I(y - base) ~ t", data=table()).fit().params["Intercept"] < 2
    with pytest.raises(hp.DataError, match=r"I\(y - x\)"):
        old.model.replace(formula="y - x ~ t", data=table())


@pytest.mark.parametrize("change", [{"random": "1"}, {"subject": "t"}, {"formula": "t ~ t"}])
def test_results_outlive_a_model_that_is_now_another_or_cannot_be_built(change, tmp_path):
    record = record_of("slopes")
    record["model"] |= change | ({"time": "id"} if "subject" in change else {})
    fit, warned = opened(as_version_1(record, tmp_path / "old.json"))
    assert warned == 1
    assert_stored(pickle.loads(pickle.dumps(fit)), record)
    assert repr(fit).startswith(f"<Fit of {record['model']['formula']!r}")
    assert f"<{record['table']['rows']} rows of " in repr(fit.model)
    assert (fit.method, fit.n_obs) == ("ml", record["table"]["rows"])
    assert fit.aic == -2 * fit.loglik + 2 * len(fit.params)
    with pytest.raises(hp.DataError, match="Only the stored results"):
        fit.predict()
    options = {"formula": "y ~ t", "subject": "id", "time": "t", "random": "1 + t"}
    assert fit.model.replace(**options).fit().loglik == pytest.approx(fit.loglik)


@pytest.mark.parametrize("formula", ["y ~ t", "t ~ t", "y ~ log(t)"])
@pytest.mark.parametrize("term", ["Q('t', np.save('ran', 1))", "I(t.to_csv('ran'))"])
def test_an_old_file_that_would_run_code_is_refused(formula, term, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    record = record_of("slopes")
    record["model"] |= {"formula": formula, "random": term}
    with pytest.raises(hp.DataError, match="not allowed"):
        hp.load(path := as_version_1(record, tmp_path / "old.json"))
    assert list(tmp_path.iterdir()) == [path]


def test_an_absent_option_has_its_default(tmp_path):
    (fit := build("default").fit()).save(path := tmp_path / "fit.json")
    record = json.loads(path.read_text())["fit"]
    record["model"] = {key: record["model"][key] for key in ("formula", "subject", "time")}
    path.write_bytes(envelope.seal(record))
    assert repr(hp.load(path).model) == repr(fit.model)
