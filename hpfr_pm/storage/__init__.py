"""Saving a fit to one file, and loading it. docs/saved-files.md describes the format."""

import os
from collections.abc import Iterable

from hpfr_pm.errors import DataError
from hpfr_pm.solution import Solution
from hpfr_pm.storage import envelope, parts, record


def write(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write a fit, after checking that what is written loads."""
    target = envelope.as_path(path)
    try:
        content = envelope.seal(record.describe(solution))
        own = parts.own_classes(solution.design.kernel, solution.space.family)
        _rebuild(content, own)
    except DataError as error:
        raise DataError(f"This fit was not saved, because it would not load. {error}") from error
    envelope.write(target, content)


def read(path: str | os.PathLike[str], classes: Iterable[type]) -> Solution:
    """Read a fit, given the user's own classes."""
    source, own = envelope.as_path(path), parts.checked(classes)
    try:
        return _rebuild(envelope.read(source), own)
    except DataError as error:
        raise DataError(f"Cannot load {str(source)!r}. {error}") from error


def _rebuild(content: bytes, classes: dict[str, type]) -> Solution:
    try:
        return record.rebuild(envelope.unseal(content), classes)
    except DataError as error:
        if len(text := str(error)) <= 700:
            raise
        raise DataError(f"{text[:400]} … {text[-250:]}") from None  # it quotes a huge field
    except Exception as error:  # any field may hold anything
        reason = f"{type(error).__name__}: {error}"[:200]
        raise DataError(
            f"Its contents are not those of a saved fit ({reason}). Save the fit again."
        ) from error
