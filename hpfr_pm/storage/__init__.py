"""Saving a fit to one file, and loading it. docs/methods/file-format.md describes the format.

| File | Job |
| --- | --- |
| `envelope.py` | the file around a record: its mark, its version and its checksum |
| `model_record.py` | the part of a record that describes a model and its table |
| `estimates.py` | the part that describes a maximum |
| `fit_record.py` | a fit with its rows, which is those two parts, from any version |
| `without_data.py`, `design_record.py` | a fit without its rows |
| `posterior_file.py`, `netcdf.py` | a posterior, and the NetCDF file around it |
| `verification.py` | compares a rebuilt fit with the numbers in its file |
| `stand_in.py` | what an old file opens to, if its model can no longer be built |
| `parts.py`, `constants.py`, `tables.py`, `values.py` | single things, to and from JSON |
| `allowed.py`, `sandbox.py`, `budget.py` | the guards on what a file may ask for |
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from hpfr_pm.errors import DataError, warn
from hpfr_pm.prediction.calibration import Calibrator
from hpfr_pm.solution import Solution
from hpfr_pm.storage import envelope, fit_record, parts, without_data
from hpfr_pm.storage.budget import SMALL, Budget

#: A longer message quotes some huge field of the file, so only its two ends are kept.
_LONGEST_MESSAGE = 700
#: The characters that are kept of an unforeseen error's message.
_LONGEST_REASON = 200
_WOULD_NOT_LOAD = "This fit was not saved, because it would not load."


def write(solution: Solution, path: str | os.PathLike[str]) -> None:
    """Write a fit with its rows."""
    target = envelope.as_path(path)
    if not solution.design.has_rows:
        raise DataError("This fit was loaded without its rows. Save it with data=False.")
    with refusing(_WOULD_NOT_LOAD):
        content = _checked_content(fit_record.describe(solution), solution)
    envelope.write(target, content)


def write_without_data(
    solution: Solution, path: str | os.PathLike[str], calibrator: Calibrator
) -> None:
    """Write a fit with no row, no id and nothing by subject."""
    target = envelope.as_path(path)
    envelope.check_writable(target)  # The calibration may take minutes.
    with refusing("This fit was not saved with data=False."):
        without_data.refuse_unsuitable(solution)
    with refusing(_WOULD_NOT_LOAD):
        _checked_content(without_data.describe(solution, None), solution)
    try:
        calibration = calibrator.calibration()
    except DataError as error:
        calibration = None
        warn(f'The file has no calibration, so it cannot give interval="calibrated". {error}')
    with refusing(_WOULD_NOT_LOAD):
        content = _checked_content(without_data.describe(solution, calibration), solution)
    envelope.write(target, content)


def _checked_content(record: dict[str, Any], solution: Solution) -> bytes:
    """Return a file's content, once it has loaded. It is padded if that took much work."""
    content = envelope.seal(record)
    budget = Budget(limited=False)
    _rebuild(content, parts.own_classes(solution.design.specification), budget)
    if budget.exceeded and len(content) < SMALL:
        return envelope.seal(record, least=SMALL)
    return content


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
        if version >= without_data.FIRST_VERSION and without_data.describes(record):
            return without_data.rebuild(record, classes, budget), ""
        return fit_record.rebuild(version, record, classes, budget)
