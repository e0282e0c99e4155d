"""Saving a fit to one file, and loading it. docs/saved-files.md describes the format."""

import os
from collections.abc import Iterable

from hpfr_pm.errors import DataError
from hpfr_pm.fit import Fit
from hpfr_pm.storage import envelope, parts, record

__all__ = ["load", "save"]


def save(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write a fit, after checking that what is written loads."""
    target = envelope.as_path(path)
    try:
        content = envelope.seal(record.describe(fit))
        _rebuild(content, parts.own_classes(fit.model.kernel, fit.model.family))
    except DataError as error:
        raise DataError(f"This fit was not saved, because it would not load. {error}") from error
    envelope.write(target, content)


def load(path: str | os.PathLike[str], *, classes: Iterable[type] = ()) -> Fit:
    """Read a fit that `Fit.save` wrote. It is checked against its likelihood, not refitted.

    Parameters
    ----------
    path : str or path
        The file. It holds no pickle, and nothing that it names is imported.
    classes : list of classes
        Your own subclasses of `Kernel` or `ScaleMixture`, if the fit uses any.

    Returns
    -------
    Fit

    Raises
    ------
    DataError
        If the file is foreign, newer, cut off or damaged, or a formula in it is not allowed.
    """
    source, own = envelope.as_path(path), parts.checked(classes)
    try:
        return _rebuild(envelope.read(source), own)
    except DataError as error:
        raise DataError(f"Cannot load {str(source)!r}. {error}") from error


def _rebuild(content: bytes, classes: dict[str, type]) -> Fit:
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
