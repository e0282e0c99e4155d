"""Bring the README, and the files outside docs/ that pages link to, into the site.

Links are written for the repository, and are turned here into the site's.
"""

import json
import posixpath
import re
from pathlib import Path

from mkdocs.structure.files import File, InclusionLevel

ROOT = Path(__file__).parents[2]
#: Code comes first, so that what looks like a link inside it is passed over.
LINK = re.compile(r"(?ms:^```.*?^```)|`[^`\n]*`|\]\((?!\w+:)(?P<path>[^)#\s]+)")


def on_files(files, config):
    """Add the home page, then each file that a page links to."""
    _bring("README.md", files, config)
    waiting = list(files.documentation_pages())
    for file in waiting:
        for match in LINK.finditer(file.content_string):
            target = match["path"] and _target(file, match["path"])
            if target and (ROOT / target).is_file() and _in_site(target) not in files.src_uris:
                waiting.append(_bring(target, files, config))


def on_page_markdown(markdown, page, **_):
    """Point the links at the site's pages."""

    def moved(match):
        if not match["path"]:
            return match[0]
        target = _in_site(_target(page.file, match["path"]))
        return "](" + posixpath.relpath(target, posixpath.dirname(page.file.src_uri) or ".")

    return LINK.sub(moved, markdown)


def _in_site(path):
    if path.startswith("docs/"):
        return path.removeprefix("docs/")
    return "index.md" if path == "README.md" else f"{path}.md"


def _target(file, link):
    """Return a link's path from the repository's root."""
    folder = posixpath.dirname(file.src_uri)
    return posixpath.normpath(posixpath.join("" if file.generated_by else "docs", folder, link))


def _bring(path, files, config):
    text, suffix = (ROOT / path).read_text(encoding="utf-8"), Path(path).suffix
    if suffix == ".ipynb":
        text = "\n\n".join(_cells(json.loads(text))) + f"\n\nThis page is the notebook `{path}`."
    elif suffix != ".md":
        text = f"# {path}\n\n```{suffix[1:] or 'text'}\n{text}\n```"
    listed = suffix in (".md", ".ipynb")
    file = File(_in_site(path), None, config.site_dir, config.use_directory_urls)
    file.content_string, file.generated_by = text, __name__
    file.inclusion = InclusionLevel.INCLUDED if listed else InclusionLevel.NOT_IN_NAV
    files.append(file)
    return file


def _cells(notebook):
    """Yield a notebook's cells and stored outputs as Markdown."""
    for cell in notebook["cells"]:
        source = "".join(cell["source"])
        yield f"```python\n{source}\n```" if cell["cell_type"] == "code" else source
        for output in cell.get("outputs", []):
            shown = {kind: "".join(lines) for kind, lines in output["data"].items()}
            if "image/png" in shown:
                yield f"![The cell's plot](data:image/png;base64,{shown['image/png'].strip()})"
            else:
                yield f"```{{.text .output .no-copy}}\n{shown['text/plain']}\n```"
