"""Files saved with data=False: the same answers as the full fit, and nothing of its subjects."""

import copy
import functools
import json
import operator
import pickle
import random
import re
import warnings
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
from test_damaged_files import ODD, fields
from test_storage import FORMULAS, QUICK, TABLES, Cauchy, LogNormal, with_odd_columns
from trial import build, trial

import hpfr_pm as hp
from hpfr_pm.storage import envelope, values

NEEDS_ROWS = "data=False"


@pytest.fixture
def path(tmp_path):
    return tmp_path / "fit.json"


def without_data(fit, path, **options):
    fit.save(path, data=False)
    return hp.load(path, **options)


def clinic(subjects=12, visits=7):
    """A trial with ids that nothing else could spell, and the columns that options need."""
    data = trial(subjects=subjects, visits=visits).reset_index(drop=True)
    return data.assign(
        id="patient-" + (data["id"] * 7919).astype(str),
        w=1 + data.index % 3,
        eye="eye-" + (2 * data["id"] + data.index % 2).astype(str),
        flag=np.where(data["y"] < 10.5, "left", "none"),
    ).set_axis("row-" + data.index.astype(str))


def questions(fit, history, new, intervals):
    """Ask all that can be asked of a subject, in a fixed order."""
    shared = {"history": history, "append": False, "seed": 5}
    few = shared | {"n_draws": 200, "n_parameter_draws": 10}
    for interval in intervals:
        yield fit.predict(new, interval=interval, original=True, **few)
        yield fit.predict(new, interval=interval, simultaneous=True, **few)
        yield fit.draw(new, interval=interval, **few)
        yield fit.quantile(new, [0.1, 0.9], interval=interval, original=True, **shared)
        yield fit.probability(new, below=13, interval=interval, original=True, **shared)
    for target in ("curve", "random", "mean", "slope"):
        yield fit.predict(new, target=target, **few)
    yield fit.probability(new, above=14, ever=True, interval="plugin", original=True, **shared)
    yield fit.time_to(new, above=14, interval="plugin", original=True, **shared)
    yield fit.dose_response("x", new[:1], interval="plugin", history=history, append=False)
    yield fit.solve_for("x", new[:1], value=14, bounds=(0, 9), original=True, **few)


def assert_same_answers(fit, loaded, data, intervals=("bootstrap", "plugin")):
    for name in ("params", "se", "cov_params"):
        assert getattr(loaded, name).equals(getattr(fit, name))
    for name in ("loglik", "df", "aic", "bic", "n_obs", "at_boundary", "method", "converged"):
        assert getattr(loaded, name) == getattr(fit, name)
    assert (repr(loaded), repr(loaded.model)) == (repr(fit), repr(fit.model))
    # One subject was fitted, one is new, and one has no history at all.
    first, second = (data[data["id"] == label] for label in data["id"].unique()[:2])
    rows = pd.concat([first, second.assign(id="new")])
    history = rows[rows["t"] < 4]
    new = pd.concat([rows[rows["t"] >= 4], first[:2].assign(id="unknown")])
    asked = (questions(one, history, new, intervals) for one in (fit, loaded))
    for expected, found in zip(*asked, strict=True):
        pd.testing.assert_frame_equal(pd.DataFrame(found), pd.DataFrame(expected), check_exact=True)


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    data = clinic()
    fit = build(
        "np.log(y) ~ scale(x) + arm",
        data,
        varying="1",
        basis=hp.BSpline(3, penalty=1),
        random="1 + t",
        random_cov="full",
        kernel=hp.Matern() + hp.Same("eye"),
        noise_scale="arm",
        weights="w",
        response_bounds=(1, 30),
    ).fit()
    path = tmp_path_factory.mktemp("saved") / "fit.json"
    fit.save(path, data=False)
    return fit, data, path


def test_the_answers_are_the_full_fits_seed_for_seed(saved):
    fit, data, path = saved
    loaded = pickle.loads(pickle.dumps(hp.load(path)))
    assert_same_answers(fit, loaded, data, ("bootstrap", "plugin", "calibrated"))
    loaded.save(again := path.with_name("again.json"), data=False)
    assert again.read_bytes() == path.read_bytes()


OPTIONS = {
    "reml": {"family": "normal", "kernel": None, "random": "1 + t", "method": "reml"},
    "slash": {"family": "slash", "scale": "t"},
    "contaminated": {"family": hp.Contaminated(gamma=0.2), "kernel": hp.Matern(), "random": "1"},
    "nystrom": {"family": "normal", "approximation": hp.Nystrom(rank=7)},
    "ridge": QUICK | {"random": "0 + C(t > 3) + t", "random_cov": "full"},
    "censored": QUICK | {"censored": "flag", "random": "1 + t"},
    "outlying": QUICK | {"noise": hp.OutlyingReadings(inflation=50), "random": "1 + t"},
}


@pytest.mark.filterwarnings("ignore:Calibration needs")
@pytest.mark.parametrize("name", OPTIONS)
def test_every_kind_of_model_answers_the_same(name, path):
    options = dict(OPTIONS[name])
    method = options.pop("method", "ml")
    data = clinic(subjects=7)  # too few to calibrate, which keeps this quick
    fit = build(data=data, **options).fit(method=method)
    assert_same_answers(fit, without_data(fit, path), data, ("bootstrap", "calibrated"))


def assert_same_forecasts(fit, loaded):
    rows = fit.model.data
    for new in (rows, rows[:1]):
        expected, found = (
            one.predict(new, history=rows, n_draws=50, seed=1) for one in (fit, loaded)
        )
        pd.testing.assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.parametrize("terms", [*FORMULAS, "C(t / 2) + scale(x, center=1) + I(2 * t)", "0"])
def test_every_formula_works_from_its_saved_state(terms, path):
    cuts, order, base, spots = [1, 2.0], np.int64(2), "b", np.array([1, 4])  # noqa: F841
    numpy, sqrt = np, np.sqrt  # noqa: F841
    data = with_odd_columns(trial(subjects=7))
    with warnings.catch_warnings(action="ignore", category=hp.DataWarning):  # aliased columns
        fit = hp.HPFR(f"scale(y) ~ {terms}", data, subject="id", time="t", **QUICK).fit()
    assert_same_forecasts(fit, without_data(fit, path))


@pytest.mark.parametrize("name", TABLES)
def test_every_kind_of_table_is_read_the_same(name, path):
    fit = build("y ~ t + x + arm", TABLES[name](trial(subjects=7, visits=5)), **QUICK).fit()
    assert_same_forecasts(fit, without_data(fit, path))


def leaves(node):
    """Yield every key, text and number of a record."""
    if isinstance(node, dict):
        node = [*node, *node.values()]
    if isinstance(node, list):
        for item in node:
            yield from leaves(item)
    else:
        yield node


def test_the_file_holds_no_id_and_no_response(saved, path):
    fit, data, without = saved
    secrets = [*data["y"], *np.log(data["y"]), *fit.subjects["distance"], *fit.residuals()]
    secrets += fit.random_effects.to_numpy().ravel().tolist()

    def found_in(file):
        text = file.read_text()
        numbers = np.array([x for x in leaves(json.loads(text)) if isinstance(x, int | float)])
        labels = [label for label in {*data["id"], *data["eye"], *data.index} if label in text]
        near = np.isclose(np.array(secrets)[:, None], numbers, rtol=1e-8, atol=0).any(axis=1)
        return len(labels), near.sum()

    assert found_in(without) == (0, 0)
    fit.save(path)  # The same search finds them all in a file with data.
    n_labels, n_numbers = found_in(path)
    assert n_labels == data["id"].nunique() + data["eye"].nunique() + len(data)
    assert n_numbers >= len(data) + data["id"].nunique()


def test_the_size_does_not_grow_with_the_subjects(path):
    counts, sizes = [], []
    for subjects in (30, 600):
        options = {"family": "normal", "kernel": hp.Same("eye")}
        build(data=clinic(subjects, visits=5), **options).fit().save(path, data=False)
        record = json.loads(path.read_text())["fit"]
        del record["results"]["loglik_path"]  # one number an iteration
        counts.append(len(list(leaves(record))))
        sizes.append(path.stat().st_size)
    # A parameter on its boundary has no axis in the bootstrap's law, so the counts may differ.
    assert counts[1] <= counts[0]
    assert sizes[1] < 1.05 * sizes[0] < 20_000


ASKS_FOR_ROWS = {
    "predict": lambda fit, data: fit.predict(),
    "append": lambda fit, data: fit.predict(data, history=data, append=True),
    "summary": lambda fit, data: fit.summary(),
    "subjects": lambda fit, data: fit.subjects,
    "readings": lambda fit, data: fit.readings,
    "random_effects": lambda fit, data: fit.random_effects,
    "residuals": lambda fit, data: fit.residuals(),
    "check": lambda fit, data: fit.check(),
    "influence": lambda fit, data: fit.influence(data["id"].iloc[0]),
    "means": lambda fit, data: fit.means("arm"),
    "contrasts": lambda fit, data: fit.contrasts("arm"),
    "wald_tests": lambda fit, data: fit.wald_tests(),
    "robust": lambda fit, data: fit.standard_errors("robust"),
    "data": lambda fit, data: fit.model.data,
    "fit": lambda fit, data: fit.model.fit(),
    "replace": lambda fit, data: fit.model.replace(family="normal"),
    "loglik": lambda fit, data: fit.model.loglik(fit.params),
    "priors": lambda fit, data: fit.model.priors(),
    "compare": lambda fit, data: hp.compare([fit, fit]),
    "cross_validate": lambda fit, data: hp.cross_validate(fit.model),
    "select": lambda fit, data: hp.select(fit.model),
    "save": lambda fit, data: fit.save("never written.json"),
}


@pytest.mark.parametrize("name", ASKS_FOR_ROWS)
def test_a_question_that_needs_the_rows_says_so(saved, name):
    with pytest.raises(hp.DataError, match=NEEDS_ROWS):
        ASKS_FOR_ROWS[name](hp.load(saved[2]), saved[1])


def test_the_model_can_be_fitted_to_another_table(path):
    fit = build("y ~ scale(x)", **QUICK).fit()
    model = without_data(fit, path).model.replace(data=trial(seed=4))
    assert model.fit().params.equals(build("y ~ scale(x)", trial(seed=4), **QUICK).fit().params)


@pytest.mark.parametrize("term", ["C(id)", "id", "I(id > 103)", "name", "C(number)"])
def test_a_model_that_names_its_subjects_is_refused(term, path):
    data = trial(subjects=7).assign(
        name=lambda d: "p" + d["id"].astype(str), number=lambda d: d["id"]
    )
    fit = build(f"y ~ t + {term}", data, random=None, **QUICK).fit()
    with pytest.raises(hp.DataError, match=r"not saved with data=False.*(the ids|as an id does)"):
        fit.save(path, data=False)
    assert not path.exists()


def test_a_site_that_is_part_of_the_id_may_be_a_factor(path):
    data = trial(subjects=6).assign(id=lambda d: d["id"] // 3)
    fit = build("y ~ t + arm", data, subject=["arm", "id"], **QUICK).fit()
    assert_same_forecasts(fit, without_data(fit, path))


def test_a_left_side_with_no_inverse_is_refused_as_before(path):
    data = trial(subjects=7)
    loaded = without_data(build("I((y - 12) ** 2) ~ t", data, **QUICK).fit(), path)
    with pytest.raises(hp.DataError, match="cannot be inverted"):
        loaded.predict(data, original=True)


def test_a_class_that_has_changed_is_refused(path):
    fit = build(data=trial(subjects=7), kernel=Cauchy(), family=LogNormal()).fit()
    assert_same_forecasts(fit, without_data(fit, path, classes=[Cauchy, LogNormal]))

    def other_kernel(self, a, b, width):
        return Cauchy.expression(self, a, b, [2 * width[0]])

    def other_family(self, r, spread):
        return LogNormal.log_density(self, r, 2 * spread)

    for classes in (
        [type("Cauchy", (Cauchy,), {"expression": other_kernel}), LogNormal],
        [Cauchy, type("LogNormal", (LogNormal,), {"log_density": other_family})],
    ):
        with pytest.raises(hp.DataError, match="does not give the check values"):
            hp.load(path, classes=classes)


@pytest.mark.parametrize("rounds", [1, pytest.param(8, marks=pytest.mark.slow)])
def test_a_changed_field_is_an_error_or_leaves_a_fit_that_answers(saved, path, rounds):
    fit, data, original = saved
    record, rng, errors, tried = json.loads(original.read_text())["fit"], random.Random(2), 0, 0
    for *way, last in fields(record):
        for odd in rng.sample([*ODD, "delete"], rounds):
            changed = copy.deepcopy(record)
            parent = functools.reduce(operator.getitem, way, changed)
            parent[last] = odd
            if odd == "delete":
                del parent[last]
            path.write_bytes(envelope.seal(changed))
            tried += 1
            try:
                loaded = hp.load(path)
            except hp.DataError as error:
                errors += 1
                assert len(str(error)) < 1000
                continue
            np.testing.assert_allclose(loaded.params, fit.params, rtol=1e-4, atol=1e-6)
            np.testing.assert_allclose(loaded.se, fit.se, rtol=1e-4)
            # With no rows, a changed knot or range cannot be told from a true one. It may change
            # a forecast, or be refused then, but it may not fail in any other way.
            with warnings.catch_warnings(action="ignore"), suppress(hp.DataError):
                loaded.predict(data[:2], history=data[:9], n_draws=20, n_parameter_draws=2, seed=1)
    print(f"{errors} errors in {tried} files")
    assert errors > tried / 2


def test_every_cut_and_changed_byte_is_an_error(saved, path):
    content = saved[2].read_bytes()
    for at in random.Random(0).sample(range(len(content)), 100):
        for damaged in (content[:at], content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(hp.DataError, match=r"damaged|cut off|not .*a saved fit"):
                hp.load(path)


@pytest.mark.parametrize(
    ("term", "state", "message"),
    [
        ("I(open('ran', 'w'))", {}, "'open' is not allowed"),
        ("I(x.to_csv('ran'))", {}, "'x.to_csv' is not allowed"),
        ("poly(x, 10 ** 9)", {}, "over the limits"),
        ("scale(x)", {}, "state is amiss"),
        ("scale(x)", {8: {"center": "os.system", "scale": 1.0}}, "state is amiss"),
        ("cr(x, 3)", {8: {"knots": list(range(9000))}}, "state is amiss"),
        (f"C(arm, {[[0] * 900] * 3})", {}, "more contrasts than levels"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_a_formula_or_its_state_cannot_run_code_or_exhaust_the_machine(
    saved, path, term, state, message, monkeypatch
):
    monkeypatch.chdir(path.parent)
    record = json.loads(saved[2].read_text())["fit"]
    record["model"]["formula"] = f"np.log(y) ~ {term}"
    record["design"]["formulas"]["the formula"]["transforms"][term] = values.write(state)
    if "arm" not in term:
        record["design"]["formulas"]["the formula"]["levels"] = {}
    path.write_bytes(envelope.seal(record))
    with pytest.raises(hp.DataError, match=re.escape(message)):
        hp.load(path)
    assert list(path.parent.iterdir()) == [path]
