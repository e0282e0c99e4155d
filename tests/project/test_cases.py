"""The hook that runs the manual's cases. `make docs` runs the cases themselves."""

import runpy
from pathlib import Path

import pytest

run = runpy.run_path(str(Path(__file__).parents[2] / "docs" / "tooling" / "cases.py"))["run"]
DRAW = "```python\nimport matplotlib.pyplot as plt\nplt.plot([0, 1])\n```\n"


def test_results_enter_the_page():
    text = '```python\nx = {"a": 2 / 3}\nprint(7 * 6)\n```\nIt is {{ x["a"]:.0% }}.\n'
    page, pictures = run(text + DRAW + "<!-- picture: A line. -->", "case")
    assert "\n42\n" in page and "It is 67%." in page and "![A line.](case-1.png)" in page
    assert pictures["case-1.png"].startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("text", "error"),
    [
        ("<!-- assert 1 > 2 -->", AssertionError),
        ("{{ unknown }}", NameError),
        ("```python\nimport warnings\nwarnings.warn('trouble')\n```", UserWarning),
        (DRAW, ValueError),
        ("<!-- picture: Nothing. -->", ValueError),
    ],
)
def test_a_page_that_has_drifted_fails(text, error):
    with pytest.raises(error):
        run(text, "case")
