"""A saved posterior: it gives the same answers on either stack, and a changed file is refused."""

import json
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from trial import build, trial

import hpfr_pm as hp
from hpfr_pm.bayes.stacks import az, groups_of
from hpfr_pm.storage import netcdf

#: It was written under PyMC 6 and ArviZ 1, by running this file as a script.
KEPT = Path(__file__).parents[1] / "data" / "v3" / "posterior.nc"
NEW = pd.DataFrame({"id": [101, 101, 999], "t": [7, 9, 2], "x": 1.0, "arm": "a"})


def answers(posterior):
    return {
        "predict": posterior.predict(NEW, seed=1).to_numpy().tolist(),
        "risk": posterior.probability(NEW, above=14, seed=1).tolist(),
        "contrasts": posterior.contrasts("arm", pairs=True)[["estimate", "lower"]].values.tolist(),
    }


@pytest.fixture(scope="module")
def posterior():
    return hp.load(KEPT)


def test_the_kept_posterior_gives_its_stored_answers(posterior):
    assert isinstance(posterior, hp.Posterior)
    found = answers(posterior)
    for name, values in json.loads(KEPT.with_suffix(".answers.json").read_text()).items():
        np.testing.assert_allclose(found[name], values, rtol=1e-8)


def test_a_saved_posterior_comes_back_whole(posterior, tmp_path):
    posterior.save(tmp_path / "again.nc")
    loaded = hp.load(tmp_path / "again.nc")
    assert answers(loaded) == answers(posterior)
    assert loaded.priors.equals(posterior.priors)
    before, after = groups_of(posterior.idata), groups_of(loaded.idata)
    assert {"posterior", "log_likelihood", "log_prior", "sample_stats"} <= after.keys()
    assert all(after[name].equals(group) for name, group in before.items())
    assert groups_of(az.from_netcdf(tmp_path / "again.nc"))["posterior"].equals(after["posterior"])


def test_every_cut_and_changed_byte_is_an_error(tmp_path):
    content = KEPT.read_bytes()
    for at in [*random.Random(0).sample(range(len(content)), 60), 3, len(content) - 9]:
        for damaged in (content[:at], content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]):
            (tmp_path / "file").write_bytes(damaged)
            with pytest.raises(hp.DataError, match="Cannot load"):
                hp.load(tmp_path / "file")


@pytest.mark.parametrize(
    ("edit", "message"),
    [
        (
            lambda _, record: record["model"].update(formula="y ~ I(open('ran', 'w'))"),
            "not allowed",
        ),
        (lambda _, record: record["model"].update(formula="y ~ t"), "parameter names"),
        (lambda groups, _: groups["posterior"]["beta"].values.fill(1), "log-likelihood"),
        (lambda groups, _: groups["posterior"]["noise.variance"].values.fill(-1), "its range"),
    ],
)
def test_an_edit_under_a_good_checksum_is_refused_and_runs_nothing(
    edit, message, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    groups, record = netcdf.unseal(KEPT.read_bytes())
    edit(groups, record)
    Path("file").write_bytes(netcdf.seal(groups, record))
    with pytest.raises(hp.DataError, match=message):
        hp.load("file")
    assert [path.name for path in tmp_path.iterdir()] == ["file"]


def test_a_posterior_cannot_be_saved_without_its_data(posterior, tmp_path):
    with pytest.raises(hp.DataError, match="does not work for a posterior"):
        posterior.save(tmp_path / "file", data=False)


if __name__ == "__main__":
    model = build("y ~ t + x + arm", trial(subjects=9, visits=4))
    drawn = model.sample(20, tune=200, chains=2, cores=1, seed=1)
    drawn.save(KEPT)
    KEPT.with_suffix(".answers.json").write_text(json.dumps(answers(drawn)))
