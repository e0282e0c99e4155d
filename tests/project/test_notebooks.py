"""The example notebooks: stored small, and with the outputs that they give today."""

import json

import pytest
from notebooks import NOTEBOOKS, executed, is_stale

each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook["cells"] for output in cell.get("outputs", [])]


def cell(text, *tags):
    return {"metadata": {"tags": list(tags)}, "outputs": [{"data": {"text/plain": text}}]}


@each_notebook
def test_notebook_is_stored_small_with_clean_outputs(path):
    stored = outputs(json.loads(path.read_text(encoding="utf-8")))
    assert path.stat().st_size < 400_000
    assert any("image/png" in output.get("data", {}) for output in stored)
    assert not [output for output in stored if output["output_type"] in ("error", "stream")]


def test_a_changed_word_or_number_is_stale_and_rounding_is_not():
    stored = cell("selected 8.0 -850.2")
    assert not is_stale(stored, cell("selected 8.0 -850.3"))
    assert is_stale(stored, cell("selected 10.0 -850.2"))
    assert is_stale(stored, cell("normal 8.0 -850.2"))
    sampled = cell("a 1.00 2.00 3.00", "monte-carlo")
    assert not is_stale(sampled, cell("a 1.05 1.90 4.00"))
    assert is_stale(sampled, cell("a 1.05 2.90 4.00"))


@pytest.mark.slow
@each_notebook
def test_notebook_gives_its_stored_outputs(path):
    stored = json.loads(path.read_text(encoding="utf-8"))
    fresh = executed(path)
    assert not [one for one in outputs(fresh) if "ConvergenceWarning" in one.get("text", "")]
    pairs = zip(stored["cells"], fresh["cells"], strict=True)
    stale = [new["source"] for old, new in pairs if is_stale(old, new)]
    assert not stale, "Run `make notebooks`, and read the prose beside these cells."
