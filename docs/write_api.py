"""Write api.md from the package's docstrings. `make api` runs this, and a test compares."""

import inspect
import re
from pathlib import Path
from types import ModuleType

import hpfr_pm as hp

#: Classes whose methods users call. The others are only constructed, or subclassed.
HELD = {"HPFR", "Fit", "Posterior"}
OVERRIDDEN = {"Kernel": ["expression"], "ScaleMixture": ["log_density"]}


def _signature(function):
    parameters = inspect.signature(function).parameters.values()
    plain = [p.replace(annotation=p.empty) for p in parameters if p.name != "self"]
    return str(inspect.Signature(plain))


def _markdown(docstring):
    """Turn NumPy-style sections into Markdown lists."""
    summary, *sections = re.split(r"^(\w[\w ]*)\n-{3,}\n", docstring.replace("``", "`"), flags=re.M)
    parts = [summary.strip()]
    for title, body in zip(sections[::2], sections[1::2], strict=True):
        if title != "Notes":
            entries = re.findall(r"^(\S.*)\n?((?:(?:    .*)?\n?)*)", body, flags=re.M)
            lines = [f"- `{head}`: {' '.join(text.split())}".rstrip(": ") for head, text in entries]
            body = "\n".join(lines)
        parts.append(f"*{title}*\n\n{body.strip()}")
    return "\n\n".join(parts)


def _entries(name, value, depth):
    heading, short = f"{'#' * depth} `{name}`", name.rpartition(".")[2]
    text = _markdown(inspect.getdoc(value))
    error = inspect.isclass(value) and issubclass(value, Exception)
    if callable(value) and not error and short not in HELD - {"HPFR"}:
        text = f"```text\n{short}{_signature(value)}\n```\n\n{text}"
    yield f"{heading}\n\n{text}"
    members = OVERRIDDEN.get(short, [])
    if isinstance(value, ModuleType):
        members = value.__all__
    elif short in HELD:
        members = [member for member in dir(value) if not member.startswith("_")]
    for member in members:
        yield from _entries(f"{name}.{member}", getattr(value, member), depth + 1)


def page():
    """Return the whole reference."""
    names = sorted(hp.__all__, key=lambda name: (name not in HELD, name != "HPFR", name))
    index = ", ".join(f"[{name}](#hp{name.lower()})" for name in names)
    entries = [entry for name in names for entry in _entries(f"hp.{name}", getattr(hp, name), 2)]
    top = "# API reference\n\n`make api` writes this page from the docstrings. `hp` is `hpfr_pm`."
    return "\n\n".join([top, index, *entries]) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
