"""Seeded fuzzing of hp.load, on files made here."""

import copy
import json
import pickle
import random
import time
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from trial import build, trial

import hpfr_pm as hp
from hpfr_pm.storage import envelope

ODD = [None, True, -1, 0, 3, 10**9, 10**30, 1e308, "", "nan", "os.system", [], [[1], 2], {}]
ODD += [
    {"class": "Popen"},
    {"float": "inf"},
    {"numpy": "load"},
    {"decimal": "1e999999999"},
    "x" * 50_000,
]


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    data = trial(subjects=9, visits=6)
    data["arm"] = data["arm"].astype("category")
    data.index = pd.to_datetime(data.index, unit="D", utc=True)
    fit = build(
        "y ~ scale(x) + arm",
        data,
        varying="1",
        basis=hp.BSpline(3, penalty=1),
        kernel=hp.Exponential(lengthscale=2) + hp.Brownian(),
    ).fit()
    fit.save(path := tmp_path_factory.mktemp("saved") / "fit.json")
    return fit, path.read_bytes()


@pytest.fixture
def record(saved):
    return json.loads(saved[1])["fit"]


@pytest.fixture
def load(tmp_path, monkeypatch):
    """Load some bytes, and check that doing so was quick, small, and left nothing behind."""
    monkeypatch.chdir(tmp_path)

    def bounded(content, memory=False):
        (path := tmp_path / "damaged.json").write_bytes(content)
        if memory:
            tracemalloc.start()
        start = time.process_time()
        try:
            return hp.load(path)
        finally:
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            assert peak < 100e6
            assert time.process_time() - start < 20  # a guard against a hang, not a benchmark
            assert list(tmp_path.iterdir()) == [path]

    return bounded


class Payload:
    def __reduce__(self):
        return open, ("ran", "w")


def test_foreign_and_newer_files_get_their_own_errors(saved, load, tmp_path):
    for content, message in (
        (pickle.dumps(Payload()), "not a saved fit"),
        (b"id,t,y\n1,2,3\n", "not a saved fit"),
        (b'{"format": "other"}', "not a saved fit"),
        (b"", "empty"),
        (saved[1].replace(b'"version": 3', b'"version": 4'), "version 4.*Upgrade"),
        (saved[1].replace(b'"bytes": ', b'"bytes": 999999999'), "cut off"),
        (saved[1] * 2, "damaged"),
        (envelope.seal([]), "not those of a saved fit"),
    ):
        with pytest.raises(hp.DataError, match=f"damaged.json.*{message}"):
            load(content, memory=True)
    with pytest.raises(hp.DataError, match="not a file"):
        hp.load(tmp_path)
    with pytest.raises(FileNotFoundError):
        hp.load(tmp_path / "absent.json")
    assert load(saved[1] + b"\r\n").loglik == saved[0].loglik


def test_every_cut_and_every_changed_byte_is_an_error(saved, load):
    rng, content = random.Random(0), saved[1]
    for at in [*range(160), *rng.sample(range(len(content)), 200), len(content) - 1]:
        with pytest.raises(hp.DataError, match="cut off"):
            load(content[:at])
        flipped = bytes([content[at] ^ (1 << rng.randrange(8))])
        for middle in (flipped, b"", b"\0" + content[at : at + 1]):
            with pytest.raises(hp.DataError, match=r"damaged|cut off|not a saved fit|newer"):
                load(content[:at] + middle + content[at + 1 :])


def fields(node, trail=()):
    """Yield the way to every field, and to the ends of every list."""
    keys = list(node) if isinstance(node, dict) else []
    if isinstance(node, list) and node:
        keys = range(len(node)) if isinstance(node[0], dict) else {0, len(node) - 1}
    for key in keys:
        yield (*trail, key)
        yield from fields(node[key], (*trail, key))


@pytest.mark.parametrize("rounds", [3, pytest.param(len(ODD) + 1, marks=pytest.mark.slow)])
def test_a_changed_field_under_a_good_checksum_is_an_error_or_harmless(saved, record, load, rounds):
    fit, rng, errors, tried = saved[0], random.Random(1), 0, 0
    for *way, last in fields(record):
        for odd in rng.sample([*ODD, "delete"], rounds):
            parent = changed = copy.deepcopy(record)
            for key in way:
                parent = parent[key]
            parent[last] = odd
            if odd == "delete":
                del parent[last]
            tried += 1
            try:
                loaded = load(envelope.seal(changed))
            except hp.DataError as error:
                errors += 1
                assert len(str(error)) < 1000
            else:
                np.testing.assert_allclose(loaded.params, fit.params, rtol=1e-4, atol=1e-6)
                np.testing.assert_allclose(loaded.se, fit.se, rtol=1e-4)
                assert loaded.loglik == fit.loglik
    print(f"{errors} errors in {tried} files")
    assert errors > tried / 2


@pytest.mark.parametrize(
    ("section", "field", "what"),
    [
        ("results", "estimates", "estimates"),
        ("results", "distances", "distances"),
        ("optimiser", "position", "estimates"),
    ],
)
def test_a_slightly_wrong_number_is_an_error(record, load, section, field, what):
    record[section][field][0] += 0.01
    with pytest.raises(hp.DataError, match=f"does not give the {what}"):
        load(envelope.seal(record))


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("I(open('ran', 'w'))", "'open' is not allowed"),
        ("__import__('os').mkdir('ran')", "cannot be read|not allowed"),
        ("np.save('ran', x)", "'np.save' is not allowed"),
        ("I(x.to_csv('ran'))", "'x.to_csv' is not allowed"),
        ("I(np.lib.npyio.os.mkdir('ran'))", "not allowed"),
        ("I(x.__class__)", "not allowed"),
        ("I([open('ran', 'w') for _ in x])", "not allowed"),
        ("I((lambda: open('ran', 'w'))())", "not allowed"),
        ("""I(f'{open("ran", "w")}')""", "not allowed"),
        ("C(arm, Treatment(open('ran', 'w')))", "'open' is not allowed"),
        ("""bs(x, extrapolation='"+str(1)+"')""", "quotation mark"),
        ("scale(x, _state=1)", "not allowed"),
        ("np.exp(x, y)", "other arguments"),
        ("I(x + 9**9**9)", "too large"),
        ("I(x + ((2**60)**60)**60)", "too large"),
        ("I(x + (1 << 10**10))", "not allowed"),
        ("poly(x, 10**9)", "over the limits"),
        ("poly(x, degree=np.power(10, 9))", "over the limits"),
        ("bs(x, df=10**9)", "over the limits"),
        ("cr(x, big)", "over the limits"),
        ("bs(bs(bs(x, df=99), df=99), df=99)", "one column"),
        ("bs(x, df=99):bs(t, df=99):bs(y, df=99)", "could make over"),
        ("C(x):C(y)", "could make over"),
        ("I(arm == 'a' * 10**10)", "something other than numbers"),
        ("I(np.where(x > 0, 'a', 'b') * 10**9)", "something other than numbers"),
        ("I(np.where(x > 0, arm, arm) * 10**9)", "something other than numbers"),
        ("C(arm, levels=[0] * 10**10)", "something other than numbers"),
        ("I(arm == '%999999999d' % 1)", "something other than numbers"),
        ("999999999:np.where(x > 0, arm, arm)", "neither numbers nor a factor"),
        ("9999999999:I('a')", "neither numbers nor a factor"),
        ("(x + t + arm)**99", "power"),
        ("(((x + t + arm)**6)**6)**6", "expands to over"),
        ("*".join(f"I(x + {i})" for i in range(40)), "expands to over"),
        (":".join(f"C(x > {i})" for i in range(20)), "interaction"),
        ("I(" + "-" * 9000 + "x)", "cannot be read"),
        ("x + " * 9000 + "x", "characters"),
    ],
    ids=lambda value: value[:30],
)
def test_a_formula_cannot_run_code_or_exhaust_the_machine(record, load, term, message):
    record["model"]["constants"] = {"big": 10**9}
    for field, text in (
        ("formula", "y ~ {}"),
        ("formula", "{} ~ x"),
        ("varying", "{}"),
        ("random", "{}"),
    ):
        changed = record | {"model": record["model"] | {field: text.format(term)}}
        # In a response, text is refused before anything is done with it.
        expected = message + "|'arm' must hold numbers" * (text == "{} ~ x")
        with pytest.raises(hp.DataError, match=expected):
            load(envelope.seal(changed), memory=text == "y ~ {}")


def test_a_file_cannot_name_what_is_to_be_imported(record, load):
    for field, value, message in (
        ("constants", {"scale": {"numpy": "save"}}, "'np.save' is not allowed"),
        ("constants", {"__builtins__": 1}, "not allowed"),
        ("kernel", {"class": "subprocess.Popen", "own": True}, "classes="),
        ("family", {"class": "subprocess.Popen", "own": False}, "this version lacks"),
        ("kernel", {"class": "Sum", "parts": [record["model"]["kernel"]] * 99}, "at most 32"),
        ("basis", {"knots": 10**9, "penalty": None}, "limit"),
    ):
        with pytest.raises(hp.DataError, match=message):
            load(envelope.seal(record | {"model": record["model"] | {field: value}}), memory=True)
