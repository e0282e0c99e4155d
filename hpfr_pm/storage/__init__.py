"""Saving a fit to one file, and loading it. docs/saved-files.md describes the format."""

import os
from collections.abc import Iterable

from hpfr_pm.errors import DataError, warn
from hpfr_pm.solution import Solution
from hpfr_pm.storage import envelope, parts, record
from hpfr_pm.storage.budget import SMALL, Budget


def write(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write a fit, after checking that what is written loads."""
    target = envelope.as_path(path)
    try:
        content = envelope.seal(described := record.describe(solution))
        own = parts.own_classes(solution.design.kernel, solution.space.family)
        _rebuild(content, own, budget := Budget(limited=False))
    except DataError as error:
        raise DataError(f"This fit was not saved, because it would not load. {error}") from error
    short = budget.exceeded and len(content) < SMALL
    envelope.write(target, envelope.seal(described, SMALL) if short else content)


def read(path: str | os.PathLike[str], classes: Iterable[type]) -> Solution:
    """Read a fit, given the user's own classes."""
    source, own = envelope.as_path(path), parts.checked(classes)
    try:
        content = envelope.read(source)
        solution, outdated = _rebuild(content, own, Budget(limited=len(content) < SMALL))
    except DataError as error:
        raise DataError(f"Cannot load {str(source)!r}. {error}") from error
    if outdated:
        warn(f"A refit is due: {str(source)!r} opens with its stored results. {outdated}")
    return solution


def _rebuild(content: bytes, classes: dict[str, type], budget: Budget) -> tuple[Solution, str]:
    try:
        return record.rebuild(*envelope.unseal(content), classes, budget)
    except DataError as error:
        if len(text := str(error)) <= 700:
            raise
        raise DataError(f"{text[:400]} … {text[-250:]}") from None  # it quotes a huge field
    except Exception as error:  # any field may hold anything
        reason = f"{type(error).__name__}: {error}"[:200]
        raise DataError(
            f"Its contents are not those of a saved fit ({reason}). Save the fit again."
        ) from error
