"""Fail if the public API would break a program written against a release.

That API is `hpfr_pm.__all__`, their documented members, and `families.base.Family`. Internal
modules may move, and some signatures are made at import. So each version is imported and written
out as a stub, and griffe compares the two stubs.
"""

import inspect
import io
import os
import re
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Iterator
from pathlib import Path
from textwrap import indent
from typing import Any

import griffe

#: The commits that were released: versions 0.1.0 and 0.2.0.
RELEASES = ("90e4856", "ae2b4a2")
ROOT = Path(__file__).resolve().parents[1]
#: Classes of which every public member is promised. Of the others, what a subclass overrides is.
WHOLE = {"HPFR", "Fit", "Posterior", "Family"}
OVERRIDDEN = {"arguments", "expression", "lengths", "periods", "unitless"}
OVERRIDDEN |= {"log_density", "shapes", "support"}
#: Only the library makes these, so their constructors are not promised.
RETURNED = {"Fit", "Posterior"}
#: Changes that no program written against the release can notice, each with its reason.
HARMLESS = {
    # None is the fit's own information: for every fit that the release could make, "observed".
    "hp.Fit.standard_errors: Parameter default was changed: information",
}


def _function(name: str, function: Any) -> str:
    parameters = [
        p.replace(annotation=p.empty, default=p.empty if p.default is p.empty else repr(p.default))
        for p in inspect.signature(function).parameters.values()
    ]
    return f"def {name}{inspect.Signature(parameters)}: ..."


def _members(cls: type) -> Iterator[str]:
    if cls.__name__ not in RETURNED and not issubclass(cls, Exception):
        yield _function("__init__", cls)
    sections = griffe.Docstring(inspect.getdoc(cls) or "").parse("numpy", warnings=False)
    listed = [a.name for s in sections if s.kind.value == "attributes" for a in s.value]
    names = {*dir(cls), *(name for entry in listed for name in re.findall(r"\w+", entry))}
    for name in sorted(names - set(dir(Exception))):
        if name[0] != "_" and (cls.__name__ in WHOLE or name in OVERRIDDEN):
            yield from _stub(name, getattr(cls, name, None))
    for base in cls.__mro__[1:]:  # which `except` and `isinstance` rely on
        if base.__module__ == "builtins" or base.__name__ in ("Family", "Kernel"):
            yield f"is_a_{base.__name__}: object"


def _stub(name: str, value: Any) -> Iterator[str]:
    if inspect.ismodule(value):
        lines = (x for n in value.__all__ for x in _stub(n, getattr(value, n)))
    elif inspect.isclass(value):
        lines = _members(value)
    else:
        routine = inspect.isfunction(value) or inspect.ismethod(value)
        yield _function(name, value) if routine else f"{name}: object"
        return
    yield f"class {name}:\n" + indent("\n".join(lines), "    ")


def write_stub(folder: Path) -> None:
    """Print the stub of the package in a folder."""
    import hpfr_pm
    from hpfr_pm.families.base import Family

    assert Path(hpfr_pm.__file__).resolve().is_relative_to(folder.resolve())
    print(*_stub("hp", hpfr_pm), *_stub("Family", Family), sep="\n")


def _api(folder: Path) -> griffe.Module:
    environment = os.environ | {"PYTHONPATH": str(folder), "PYTHONUTF8": "1"}
    command = [sys.executable, __file__, str(folder)]
    stub = subprocess.check_output(command, env=environment, encoding="utf-8")
    return griffe.visit("api", Path("api.py"), stub)


def _worded(found: griffe.Breakage) -> str:
    name = getattr(found.old_value or found.new_value, "name", "")
    return f"{found.obj.path.removeprefix('api.')}: {found.kind.value}: {name}"


def _released_api(commit: str) -> griffe.Module:
    archive = subprocess.check_output(["git", "archive", commit, "hpfr_pm"], cwd=ROOT)
    with tempfile.TemporaryDirectory() as folder, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(folder, filter="data")
        return _api(Path(folder))


def main() -> int:
    """Compare the working tree with each release."""
    present = _api(ROOT)
    broken = False
    for commit in RELEASES:
        breaks = griffe.find_breaking_changes(_released_api(commit), present)
        lines = [line for line in map(_worded, breaks) if line not in HARMLESS]
        print(*lines, f"{len(lines)} breaking changes since {commit}.", sep="\n")
        broken = broken or bool(lines)
    return int(broken)


if __name__ == "__main__":
    sys.exit(write_stub(Path(sys.argv[1])) if sys.argv[1:] else main())
