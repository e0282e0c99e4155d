"""Every Python block of the README and the docs runs, and the pages agree with the code."""

import ast
import re
import runpy
import subprocess
import sys
from pathlib import Path

import pytest

import hpfr_pm as hp

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
#: The pages that tell a user what to call. The rest are cases, methods and reference.
GUIDE = "tutorial model selection prediction trials readings workflow markers bayes saved-files"


def text_of(page):
    return page.read_text(encoding="utf-8")


def name_of(page):
    return page.relative_to(ROOT).as_posix()


# The cases take longer, so `make docs` alone runs them.
@pytest.mark.parametrize(
    "page",
    [page for page in PAGES if "```python" in text_of(page) and page.parent.name != "cases"],
    ids=name_of,
)
def test_code_blocks_run_and_bear_out_the_prose(page):
    run = runpy.run_path(str(ROOT / "docs" / "tooling" / "results.py"))["run"]
    _, figures = run(text_of(page), page.name, dpi=20)
    assert all((page.parent / link).exists() for link in figures)


def test_the_guide_is_short():
    texts = [text_of(ROOT / "docs" / f"{name}.md") for name in GUIDE.split()]
    assert sum(len(text.split()) for text in texts) < 12_000


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_a_page_is_plain_markdown(page):
    assert "{{" not in re.sub(r"^```.*?^```", "", text_of(page), flags=re.M | re.S)


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```|`[^`\n]*`", "", text_of(page), flags=re.M | re.S)
    for link in re.findall(r"\]\((?!http)([^)]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        assert target.exists(), link
        if anchor:
            headings = re.findall(r"^#+ (.*)", text_of(target), flags=re.M)
            assert anchor in [
                re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
            ], link


def test_the_readme_lists_every_page():
    assert [page.name for page in PAGES[1:] if name_of(page) not in text_of(PAGES[0])] == []


def test_the_api_reference_lists_every_public_name():
    listed = re.findall(r"^::: hpfr_pm\.(\w+)$", text_of(ROOT / "docs" / "api.md"), flags=re.M)
    assert sorted(listed) == sorted(hp.__all__)


def test_the_navigation_lists_every_page():
    navigation = text_of(ROOT / "docs" / "tooling" / "mkdocs.yml")
    pages = [page.relative_to(ROOT / "docs").as_posix() for page in PAGES[1:]]
    assert [page for page in pages if f" {page}\n" not in navigation] == []


def test_the_quick_start_runs_and_saves_its_picture(tmp_path):
    command = [sys.executable, "-W", "error", ROOT / "examples" / "quickstart.py"]
    output = subprocess.check_output(command, cwd=tmp_path, text=True, encoding="utf-8")
    output = " ".join(output.split())  # the summary aligns its facts
    assert all(word in output for word in ("contaminated", "Converged: yes", "forecast"))
    assert (tmp_path / "output" / "quickstart.png").stat().st_size > 10_000


def test_troubleshooting_quotes_real_messages():
    trees = [ast.parse(text_of(path)) for path in (ROOT / "hpfr_pm").rglob("*.py")]
    nodes = (node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.Constant))
    messages = "\n".join(str(node.value) for node in nodes)
    page = text_of(ROOT / "docs" / "troubleshooting.md")
    cells = re.findall(r"^\| (`.*?`) \|", page, flags=re.M)
    quoted = [part for cell in cells for part in re.findall(r"`(.*?)`", cell)]
    assert len(quoted) > 50
    assert [part for part in quoted if part not in messages] == []
