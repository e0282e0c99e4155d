"""Run the example notebooks, and store them with their outputs or say where those are stale.

    python docs/tooling/notebooks.py [NOTEBOOK ...]

A cell whose numbers come from NUTS has the tag "monte-carlo". Those differ between machines and
between versions of PyMC, so such a cell is stale only if most of them have moved by much.
"""

import os
import re
import sys
import tempfile
from pathlib import Path

import numpy as np

NOTEBOOKS = sorted((Path(__file__).parents[2] / "examples").glob("*.ipynb"))
NUMBER = re.compile(r"-?\d+\.?\d*(?:e[-+]?\d+)?")
#: Without NUTS, a number may differ by this share of its size, or by one in its last digit.
ROUNDING = 0.005
#: With NUTS, the median number of a cell may differ by this share.
MONTE_CARLO = 0.1


def executed(path):
    """Return a notebook with fresh outputs."""
    import nbclient
    import nbformat

    notebook = nbformat.read(path, as_version=4)
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as folder:
        client = nbclient.NotebookClient(
            notebook, record_timing=False, resources={"metadata": {"path": folder}}
        )
        client.execute(env=environment)
    return notebook


def shown(cell):
    """Return the text of a cell's results, in which a picture is the word "picture"."""
    data = [output["data"] for output in cell.get("outputs", []) if "data" in output]
    return " ".join("picture" if "image/png" in one else "".join(one["text/plain"]) for one in data)


def is_stale(stored, fresh):
    """Tell whether a stored cell shows other words or numbers than a fresh run of it does."""
    texts = shown(stored), shown(fresh)
    old_words, new_words = (re.findall(r"[A-Za-z_]+", NUMBER.sub("", text)) for text in texts)
    old, new = (NUMBER.findall(text) for text in texts)
    if sorted(old_words) != sorted(new_words) or len(old) != len(new):
        return True
    if not old:
        return False
    change = np.abs(np.array(old, float) - np.array(new, float))
    size = np.abs(np.array(old, float))
    last_digit = np.array([10.0 ** -len(text.partition(".")[2]) * ("." in text) for text in old])
    if "monte-carlo" in stored["metadata"].get("tags", []):
        return bool(np.mean(change > MONTE_CARLO * size + last_digit) > 0.5)
    return bool((change > ROUNDING * size + 1.01 * last_digit).any())


def store(path):
    """Run a notebook, and write it back without its printed streams."""
    import nbformat

    notebook = executed(path)
    for cell in notebook.cells:
        for output in cell.get("outputs", [])[:]:
            if output.output_type == "stream":
                print(f"{path.name}: {output.text}")
                cell.outputs.remove(output)
    nbformat.write(notebook, path)


if __name__ == "__main__":
    for notebook in sys.argv[1:] or NOTEBOOKS:
        store(Path(notebook))
