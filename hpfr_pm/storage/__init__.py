"""Saving a fit to one file, and loading it. docs/methods/file-format.md describes the format.

| File | Job |
| --- | --- |
| `envelope.py` | the file around a record: its mark, its version and its checksum |
| `model_record.py` | the part of a record that describes a model and its table |
| `estimates.py` | the part that describes a maximum |
| `fit_record.py` | a fit with its rows, which is those two parts, from any version |
| `verification.py` | compares a rebuilt fit with the numbers in its file |
| `stand_in.py` | what an old file opens to, if its model can no longer be built |
| `parts.py`, `constants.py`, `tables.py`, `values.py` | single things, to and from JSON |
| `allowed.py`, `sandbox.py`, `budget.py` | the guards on what a file may ask for |
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from hpfr_pm.errors import DataError, warn
from hpfr_pm.solution import Solution
from hpfr_pm.storage import envelope, fit_record, parts
from hpfr_pm.storage.budget import SMALL, Budget

#: A longer message quotes some huge field of the file, so only its two ends are kept.
_LONGEST_MESSAGE = 700
#: The characters that are kept of an unforeseen error's message.
_LONGEST_REASON = 200


def write(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write a fit, after checking that what is written loads."""
    target = envelope.as_path(path)
    budget = Budget(limited=False)
    with refusing("This fit was not saved, because it would not load."):
        record = fit_record.describe(solution)
        content = envelope.seal(record)
        classes = parts.own_classes(solution.likelihood.specification)
        _rebuild(content, classes, budget)
    if budget.exceeded and len(content) < SMALL:
        content = envelope.seal(record, least=SMALL)
    envelope.write(target, content)


def read(path: str | os.PathLike[str], classes: Iterable[type]) -> Solution:
    """Read a fit, given the user's own classes."""
    source = envelope.as_path(path)
    by_name = parts.checked(classes)
    with refusing(f"Cannot load {str(source)!r}."):
        content = envelope.read(source)
        solution, outdated = _rebuild(content, by_name, Budget(limited=len(content) < SMALL))
    if outdated:
        warn(f"A refit is due: {str(source)!r} opens with its stored results. {outdated}")
    return solution


@contextmanager
def refusing(preface: str) -> Iterator[None]:
    """Put a sentence before the message of any DataError."""
    try:
        yield
    except DataError as error:
        raise DataError(f"{preface} {error}") from error


@contextmanager
def untrusted() -> Iterator[None]:
    """Turn whatever goes wrong with a file's record into a DataError of a readable length."""
    try:
        yield
    except DataError as error:
        text = str(error)
        if len(text) <= _LONGEST_MESSAGE:
            raise
        raise DataError(f"{text[:400]} … {text[-250:]}") from None
    except Exception as error:  # Any field may hold anything.
        reason = f"{type(error).__name__}: {error}"[:_LONGEST_REASON]
        raise DataError(
            f"Its contents are not those of a saved fit ({reason}). Save the fit again."
        ) from error


def _rebuild(content: bytes, classes: dict[str, type], budget: Budget) -> tuple[Solution, str]:
    """Return the fit in a file's content, and the reason why a refit is due, if one is."""
    with untrusted():
        version, record = envelope.unseal(content)
        return fit_record.rebuild(version, record, classes, budget)
