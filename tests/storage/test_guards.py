"""A saved formula runs nothing, with both guards and with either alone. Markers are harmless."""

import ast
import contextlib
import copy
import functools
import json
import operator
import pickle
import random
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from test_damaged_files import ODD, fields
from trial import build, trial

import hpfr_pm as hp
from hpfr_pm.storage import allowed, envelope, sandbox

QUICK = {"kernel": None, "family": "normal"}
PLACES = ("formula", "response", "varying", "random", "scale", "noise_scale")
#: Each would open a file named "ran", which the audit hook hears.
MARKERS = [
    "open('ran', 'w')",
    "np.save('ran', 1)",
    "numpy.savetxt('ran', [1])",
    "x.to_csv('ran')",
    "Q('x').to_numpy().tofile('ran')",
    "np.array([1]).dump('ran')",
    "__import__('io').open('ran', 'w')",
    "(lambda: np.save('ran', 1))()",
    "[np.save('ran', 1) for x in [1]]",
    "center.__globals__['__builtins__']['open']('ran', 'w')",
]
NUMBERS = [
    *("({n} + {n})", "({n} * {k})", "(-{n})", "({n} > {k})", "np.maximum({n}, {k})", "abs({n})"),
    *("center({n})", "scale({n}, ddof={k})", "np.where({n} < {k}, {n}, {k})", "numpy.sin({n})"),
    *("np.isin({n}, [{k}, {k}])", "np.clip({n}, None, cuts[1])", "`t`", "`x`", "x", "t"),
]
FACTORS = [
    "I(Q('t') * {n})",
    *("I({n})", "poly({n}, degree={k})", "bs({n}, knots=[{k}], degree={k})", "cr({n}, 3)"),
    *("C(arm, Treatment('b'))", "C(arm, contr.treatment(base='b'), levels=('a', 'b', 'c'))"),
]
heard = None


def hook(event, arguments):
    if heard is not None and event == "open" and "ran" in str(arguments[0])[:3]:
        heard.append(event)
    if heard is not None and event == "exec" and arguments[0].co_filename == "formula":
        heard.append(event)


sys.addaudithook(hook)


@pytest.fixture
def events(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setitem(globals(), "heard", [])
    return heard


@pytest.fixture(scope="module")
def record(tmp_path_factory):
    path = tmp_path_factory.mktemp("guards") / "fit.json"
    build("y ~ t + x + arm", trial(subjects=9, visits=5), **QUICK).fit().save(path)
    record = json.loads(path.read_text())["fit"]
    record["model"]["constants"] = {"cuts": {"list": [1, 2]}, "numpy": {"numpy": None}}
    return record


def load(record, folder, place, text, version=3):
    texts = {"formula": {"formula": f"y ~ {text}"}, "response": {"formula": f"{text} ~ t"}}
    changed = record | {"model": record["model"] | texts.get(place, {place: text})}
    content = envelope.seal(changed).replace(b'"version": 3', b'"version": %d' % version, 1)
    (path := folder / "fit.json").write_bytes(content)
    return hp.load(path)


def generated(rng, template, depth=2):
    parts = template.replace("{k}", "2").split("{n}")
    inner = [generated(rng, rng.choice(NUMBERS[-4 * (not depth) :]), depth - 1) for _ in parts[1:]]
    return "".join(a + b for a, b in zip(parts, [*inner, ""], strict=True))


def marked(source, marker):
    """Yield the code with the marker in place of each node, and as each call's extra argument."""
    for node in ast.walk(ast.parse(source.replace("`", "_"), mode="eval").body):
        if isinstance(node, ast.expr):
            start, end = node.col_offset, node.end_col_offset
            yield f"{source[:start]}({marker}){source[end:]}"
            yield f"{source[:start]}({marker} or {source[start:end]}){source[end:]}"
        if isinstance(node, ast.Call):
            for extra in ("{}", "out={}", "*[{}]", "**dict(a={})", "_state={}"):
                yield f"{source[: end - 1]}, {extra.format(marker)}{source[end - 1 :]}"


@pytest.mark.parametrize("guards", ["both", "the check", "the scope"])
@pytest.mark.parametrize("count", [7, pytest.param(60, marks=pytest.mark.slow)])
def test_a_marker_at_any_position_is_refused_and_never_runs(
    record, events, tmp_path, monkeypatch, guards, count
):
    if guards == "the scope":
        monkeypatch.setattr(allowed, "check", lambda node, name_of: None)
    if guards == "the check":  # whatever got past it would be evaluated, and heard
        monkeypatch.setattr(sandbox.Sandbox, "run", lambda *_: events.append("evaluated"))
    rng, tried = random.Random(count), 0
    for index in range(count):
        source = generated(rng, FACTORS[index % len(FACTORS)])
        if guards == "both":  # without its marker it is evaluated, and only the results disagree
            with pytest.raises(hp.DataError, match=r"does not give|Cannot evaluate|undefined"):
                load(record, tmp_path, "formula", source)
        for code in marked(source, MARKERS[rng.randrange(len(MARKERS))]):
            form = rng.choice(["I({})", "t + {{{}}}", "(t + x):I({}) - 1", "t / log({})"])
            version = 3 if guards == "the scope" else rng.choice([1, 2, 3])
            with pytest.raises(hp.DataError) as refusal:
                load(record, tmp_path, rng.choice(PLACES), form.format(code), version)
            assert not events, code
            assert "does not give" not in str(refusal.value), code
            tried += 1
    assert tried > 15 * count


@pytest.mark.parametrize("marker", MARKERS[:5])
def test_the_hook_hears_a_marker_in_a_formula_of_the_users_own(marker, events):
    numpy, open = np, lambda *arguments: np.save(*arguments)  # noqa: F841
    with contextlib.suppress(hp.DataError):
        hp.HPFR(f"y ~ I({marker})", trial(), subject="id", time="t")
    assert {"exec", "open"} == set(events)


@pytest.mark.parametrize("place", PLACES)
@pytest.mark.parametrize(
    "text",
    [
        "Q('t', np.save('ran', 1))",
        "Q('t', x=np.save('ran', 1))",
        "Q(variable='t', _context=np.save('ran', 1))",
        "t %np.save('ran', 1)% x",
        "t + %np.save('ran', 1)%",
        "`np.save('ran', 1)`",
        "log(`x'] + np.save('ran', 1) + Q['x`)",
        "(t + x)**np.save('ran', 1)",
    ],
)
def test_code_hidden_in_quoting_or_operators_is_refused(record, events, tmp_path, place, text):
    with pytest.raises(hp.DataError):
        load(record, tmp_path, place, text)
    assert not events


def test_the_scope_holds_only_the_allowed_functions_and_numbers():
    listed = {*allowed.ARGUMENTS, *allowed.CONTRASTS, *allowed.NUMBERS}
    assert set(sandbox._SCOPE) == listed | {f"np.{name}" for name in allowed.NUMPY}


def test_a_loaded_formula_stays_in_its_sandbox(events, tmp_path):
    import numpy

    def own(x):
        return numpy.sinc(x)

    cuts = [1, 2]
    text = "y ~ bs(x, knots=cuts) + numpy.sqrt(t)"
    hp.HPFR(text, trial(), subject="id", time="t", **QUICK).fit().save(path := tmp_path / "fit")
    events.clear()
    numpy, cuts = None, None  # noqa: F811, F841
    fit = pickle.loads(pickle.dumps(hp.load(path)))
    model = fit.model.replace(data=trial(1, subjects=40)).replace(formula=text + " + t")
    pickle.loads(pickle.dumps(model)).fit().save(path)
    hp.load(path).predict(trial(1).query("1 < x < 2"), interval=None)
    fit.influence(101)
    hp.cross_validate(fit.model.replace(formula="y ~ numpy.sqrt(t)"), folds=2, interval="normal")
    assert not events
    numpy = np
    assert "own(x)" in fit.model.replace(formula=text + " + own(x)").param_names
    assert events == ["exec"]


WORK = {
    "expands to over": ":".join(
        ["(" + "+".join(f"{c}{i}" for i in range(70)) + ")" for c in "ab"]
        + [f"z{i}" for i in range(70)]
    ).replace("a69", "a69+a70+a71"),
    "more work": ":".join(
        ["(" + "+".join(f"{c}{i}" for i in range(70)) + ")" for c in "ab"]
        + [f"z{i}" for i in range(70)]
    ),
}


@pytest.mark.parametrize("message", WORK)
def test_terms_are_counted_before_they_are_made(record, tmp_path, monkeypatch, message):
    from formulaic.parser.types import Term

    made, multiply = [], Term.__mul__
    monkeypatch.setattr(Term, "__mul__", lambda a, b: made.append(1) or multiply(a, b))
    with pytest.raises(hp.DataError, match=message):
        load(record, tmp_path, "formula", WORK[message])
    assert len(made) <= 20_000  # of 350,000


def test_a_small_file_may_not_ask_for_a_large_model_and_a_true_one_is_padded(tmp_path, monkeypatch):
    data = trial(subjects=2, visits=300)
    fit = build("y ~ t", data, family="normal", random=None).fit()
    monkeypatch.setattr("hpfr_pm.storage.budget._MOST_CELLS", 2_000_000)
    fit.save(path := tmp_path / "fit.json")
    assert path.stat().st_size > 2**20
    assert hp.load(path).loglik == fit.loglik
    path.write_bytes(envelope.seal(json.loads(path.read_text())["fit"]))
    monkeypatch.setattr("hpfr_pm.mle.problem.Problem.at", None)
    with pytest.raises(hp.DataError, match="its likelihood, it asks for more work"):
        hp.load(path)


@pytest.mark.slow
@pytest.mark.parametrize("version", [1, 2, 3])
def test_no_other_field_runs_code_or_escapes_as_another_error(events, tmp_path, version):
    data = trial(subjects=9, visits=5).assign(w=lambda d: 1 + d["x"], site=lambda d: d["id"] % 3)
    data.index = pd.to_datetime(data.index, unit="D", utc=True)
    options = {"scale": "t", "noise_scale": "arm", "weights": "w", "cluster": "site"}
    build(data=data, family="normal", kernel=hp.Exponential(), **options).fit().save("fit.json")
    record, rng, refused = json.loads(Path("fit.json").read_text())["fit"], random.Random(0), 0
    odd = [*ODD, *MARKERS, "ran", "../ran", {"datetime": [0, "s", "ran"]}, {"period": [1, "ran"]}]
    events.clear()
    for *way, last in fields(record):
        for value in rng.sample(odd, 12):
            changed = copy.deepcopy(record)
            functools.reduce(operator.getitem, way, changed)[last] = value
            content = envelope.seal(changed).replace(b'"version": 3', b'"version": %d' % version, 1)
            Path("fit.json").write_bytes(content)
            try:
                with warnings.catch_warnings(action="ignore", category=hp.DataWarning):
                    assert len(hp.load("fit.json").params) == len(record["results"]["names"])
            except hp.DataError:
                refused += 1
            assert not events, (way, last, value)
    assert refused > 500


def test_values_of_one_hash_are_refused_before_they_are_looked_up(record, tmp_path):
    alike = {"set": [n * (2**61 - 1) for n in range(100)]}
    with pytest.raises(hp.DataError, match="one hash"):
        load(record, tmp_path, "constants", {"k": alike})
