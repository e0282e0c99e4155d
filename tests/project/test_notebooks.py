"""The example notebooks: stored small with their outputs, and still able to run."""

import json
from pathlib import Path

import pytest

NOTEBOOKS = sorted((Path(__file__).parents[2] / "examples").glob("*.ipynb"))
each_notebook = pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)


def outputs(notebook):
    return [output for cell in notebook["cells"] for output in cell.get("outputs", [])]


@each_notebook
def test_notebook_is_stored_small_with_clean_outputs(path):
    stored = outputs(json.loads(path.read_text(encoding="utf-8")))
    assert path.stat().st_size < 400_000
    assert any("image/png" in output.get("data", {}) for output in stored)
    assert not [output for output in stored if output["output_type"] in ("error", "stream")]


@pytest.mark.slow
@each_notebook
def test_notebook_runs(path, tmp_path, monkeypatch):
    import nbclient
    import nbformat

    monkeypatch.delenv("MPLBACKEND", raising=False)  # the kernel brings its own
    notebook = nbformat.read(path, as_version=4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    found = outputs(notebook)
    assert any("image/png" in output.get("data", {}) for output in found)
    assert not [output for output in found if "ConvergenceWarning" in output.get("text", "")]
