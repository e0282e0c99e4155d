"""The hook that runs the manual's pages, and puts their results into the site."""

import runpy
from pathlib import Path

import pytest

run = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "tooling" / "results.py"))["run"]
DRAW = "```python\nimport matplotlib.pyplot as plt\nplt.plot([0, 1])\n```\n"
IMAGE = "![A line.](figures/line.png)\n"


def test_results_enter_the_page():
    text = "```python\nx = 7 * 6\nprint(x)\n```\nIt is 42. <!-- assert x == 42 -->\n"
    page, figures = run(text + DRAW + IMAGE, "page")
    assert "\n42\n" in page
    assert "assert" not in page
    assert figures["figures/line.png"].startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("<!-- assert 1 > 2 -->", AssertionError),
        ("```python\nunknown\n```", NameError),
        ("```python\nimport warnings\nwarnings.warn('trouble')\n```", UserWarning),
        (DRAW, ValueError),
        (DRAW + DRAW + IMAGE, ValueError),
    ],
)
def test_a_page_that_has_drifted_fails(text, error):
    with pytest.raises(error):
        run(text, "page")
