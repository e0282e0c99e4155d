"""Run the Python blocks of each page, and put their results into the site.

A page is plain Markdown, which reads well without the site:

- Its Python blocks run in order. In the site, what a block prints follows it.
- A block that draws is followed by an ordinary image, ``![words](figures/name.png)``, for each of
  its figures. The site shows the figure that was just drawn. The copy in docs/figures is for those
  who read the Markdown, and `make figures` draws it again.
- A comment ``<!-- assert claim -->`` holds the prose to the results.

An error, a warning, a false claim or a figure with no image fails the build.
"""

import contextlib
import io
import logging
import posixpath
import re
import sys
import tempfile
import time
import warnings
from pathlib import Path

import matplotlib
import pandas as pd
from matplotlib import pyplot as plt

ROOT = Path(__file__).resolve().parents[2]
PART = re.compile(
    r"^```python\n(?P<code>.*?)^```"
    r"|<!-- (?P<claim>assert .*?) -->"
    r"|!\[[^\]]*\]\((?P<image>[^)]*figures/[\w-]+\.png)\)",
    flags=re.M | re.S,
)
#: This is sharp on a dense screen, at the width of the text.
SITE_DPI = 160
#: The copies in the repository are smaller, since git keeps every version of them.
COPY_DPI = 90
log = logging.getLogger("mkdocs.hooks.results")


def on_files(files, config):
    """Replace each page by its finished form, and each figure by the one that it drew."""
    for file in files.documentation_pages():
        # A notebook brings its own results, and an example script is only shown.
        if file.src_uri.startswith("examples/") or "```python" not in file.content_string:
            continue
        start = time.perf_counter()
        file.content_string, figures = run(file.content_string, file.src_uri)
        log.info("Ran %s in %.0f s", file.src_uri, time.perf_counter() - start)
        for link, content in figures.items():
            files.get_file_from_path(f"figures/{posixpath.basename(link)}").content_bytes = content


def run(text, name, dpi=SITE_DPI):
    """Return a page's Markdown with what it prints, and its figures by their links."""
    scope = {"__name__": "__main__"}
    figures = {}

    def execute(match):
        # Blank lines come first, so that a traceback gives the page's own line numbers.
        lines = "\n" * text.count("\n", 0, match.start(match.lastgroup))
        with contextlib.redirect_stdout(io.StringIO()) as output:
            exec(compile(lines + match[match.lastgroup], name, "exec"), scope)
        return output.getvalue().rstrip()

    def finish(match):
        if match["claim"]:
            return execute(match)
        if match["image"]:
            if plt.get_fignums():
                figures[match["image"]] = _take_figure(dpi)
            return f"[{match[0]}]({match['image']})"
        _refuse_unshown_figures(name)
        printed = execute(match)
        return (
            f"{match[0]}\n\n```{{.text .output .no-copy}}\n{printed}\n```" if printed else match[0]
        )

    matplotlib.use("agg")
    plt.close("all")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(action="error", category=UserWarning),
        pd.option_context("display.width", 120, "display.max_columns", None),
    ):
        page = PART.sub(finish, text)
    _refuse_unshown_figures(name)
    return page, figures


def _take_figure(dpi):
    """Close the oldest open figure, and return it as a PNG."""
    figure = plt.figure(plt.get_fignums()[0])
    image = io.BytesIO()
    figure.savefig(image, dpi=dpi)
    plt.close(figure)
    return image.getvalue()


def _refuse_unshown_figures(name):
    if plt.get_fignums():
        plt.close("all")
        raise ValueError(f"{name} draws a figure with no ![words](figures/name.png) after it.")


def draw_copies(pages):
    """Run some pages, print them as the site has them, and write their figures to docs/figures."""
    for page in pages:
        finished, figures = run(page.read_text(encoding="utf-8"), page.name, COPY_DPI)
        print(*re.findall(r"^```\{\.text.*?\n(.*?)^```", finished, flags=re.M | re.S), sep="\n")
        for link, content in figures.items():
            (page.parent / link).write_bytes(content)


if __name__ == "__main__":
    chosen = [Path(argument).resolve() for argument in sys.argv[1:]]
    draw_copies(chosen or [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))])
