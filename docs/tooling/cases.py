"""Run each page of docs/cases/, and put its results into it.

In a case:

- each Python block runs, and what it prints and draws follows it;
- `<!-- picture: words -->`, after a block, describes what it drew;
- `{{ expression:format }}` in the prose is filled as in an f-string;
- `<!-- assert claim -->` holds the prose's words to the results.

An error, a warning, a false claim or a picture with no description fails the build.
"""

import contextlib
import io
import logging
import re
import tempfile
import time
import warnings
from pathlib import PurePosixPath

import matplotlib
import pandas as pd
from matplotlib import pyplot as plt

PART = re.compile(
    r"^```python\n(?P<code>.*?)^```|<!-- picture: (?P<picture>.*?) -->"
    r"|<!-- (?P<claim>assert .*?) -->|\{\{ (?P<value>.*?) \}\}",
    flags=re.M | re.S,
)
#: Sharp on a dense screen at the width of the text.
DPI = 160
log = logging.getLogger("mkdocs.hooks.cases")


def on_files(files, config):
    """Replace each case by its finished page, and add its pictures."""
    from mkdocs.structure.files import File

    for file in files.documentation_pages():
        if file.src_uri.startswith("cases/"):
            start, path = time.perf_counter(), PurePosixPath(file.src_uri)
            file.content_string, pictures = run(file.content_string, path.stem)
            log.info("Ran %s in %.0f s", path, time.perf_counter() - start)
            for name, content in pictures.items():
                picture = File(f"cases/{name}", None, config.site_dir, config.use_directory_urls)
                picture.content_bytes = content
                files.append(picture)


def run(text, name):
    """Return a case's Markdown with its results, and its pictures by file name."""
    scope, pictures = {"__name__": "__main__"}, {}

    def execute(source, match):
        # Blank lines first, so that a traceback gives the page's own line numbers.
        lines = "\n" * text.count("\n", 0, match.start(match.lastgroup))
        exec(compile(lines + source, f"{name}.md", "exec"), scope)

    def finish(match):
        if match["picture"]:
            if not plt.get_fignums():
                raise ValueError(f"{name}.md describes a picture that it did not draw.")
            figure, file = plt.figure(plt.get_fignums()[0]), f"{name}-{len(pictures) + 1}.png"
            figure.savefig(image := io.BytesIO(), dpi=DPI)
            plt.close(figure)
            pictures[file] = image.getvalue()
            return f"[![{match['picture']}]({file})]({file})"
        with contextlib.redirect_stdout(io.StringIO()) as output:
            value = match["value"] and f"print(f'''{{{match['value']}}}''')"
            execute(match["code"] or match["claim"] or value, match)
        printed = output.getvalue().rstrip()
        if not match["code"]:
            return printed
        return match[0] + f"\n\n```{{.text .output .no-copy}}\n{printed}\n```" * bool(printed)

    matplotlib.use("agg")
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),
        warnings.catch_warnings(action="error", category=UserWarning),
        pd.option_context("display.width", 120, "display.max_columns", None),
    ):
        page = PART.sub(finish, text)
    if plt.get_fignums():
        plt.close("all")
        raise ValueError(f"{name}.md draws a picture with no <!-- picture: words --> after it.")
    return page, pictures
