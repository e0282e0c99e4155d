"""What goes wrong, and the helpers that word it."""

import contextlib
import difflib
import functools
import os
import sys
import warnings
from collections.abc import Iterable
from numbers import Integral, Real
from types import FrameType
from typing import Any

import numpy as np

#: This package, and the modules whose decorators stand between its frames.
_OURS = os.path.dirname(__file__) + os.sep, contextlib.__file__, functools.__file__


class DataError(ValueError):
    """The table, a formula or a file cannot serve. The message gives the cause and the cure."""


class ColumnError(DataError):
    """A table lacks a column that is needed."""


class DataWarning(UserWarning):
    """The data were used, but not all of them, or not as they stood."""


class ConvergenceWarning(UserWarning):
    """A fit or a sampler ended without a result that can be trusted."""


def caller() -> tuple[FrameType, int]:
    """Return the nearest stack frame outside this package, and how far up it is."""
    frame = sys._getframe(1)  # noqa: SLF001
    depth = 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(_OURS):
        frame = frame.f_back
        depth += 1
    return frame, depth


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn at the user's own line."""
    warnings.warn(message, category, stacklevel=caller()[1])


def listed(values: Iterable[Any], most: int = 6) -> str:
    """Quote the first few values for a message."""
    # item() makes a NumPy number a plain one, whose repr does not name its type.
    items = [repr(value.item() if hasattr(value, "item") else value) for value in values]
    shown = ", ".join(items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most} more"


def nearest(name: Any, known: Iterable[Any], otherwise: str = "") -> str:
    """Return a sentence with the known name nearest to a misspelt one, if any is near."""
    folded = {str(option).strip().casefold(): option for option in known}
    close = difflib.get_close_matches(str(name).casefold(), folded, n=1)
    if close:
        return f"Did you mean {folded[close[0]]!r}?"
    return otherwise or f"Choose from {listed(folded.values(), 12)}."


def check_choice(option: str, value: Any, choices: Iterable[Any]) -> None:
    """Refuse a value that is not one of an option's choices."""
    choices = list(choices)
    if not isinstance(value, str | None) or value not in choices:
        raise DataError(f"Unknown {option}={value!r}. {nearest(value, choices)}")


def check_level(level: Any) -> None:
    """Refuse an interval level that is not a probability."""
    if not isinstance(level, Real) or not 0 < float(level) < 1:
        percent = isinstance(level, Real) and 1 < float(level) < 100
        cure = f"level={level / 100:g}" if percent else "level=0.95, for example"
        raise DataError(f"level={level!r} is not between 0 and 1. Write {cure}.")


def check_flag(option: str, value: Any) -> None:
    """Refuse a value that is not True or False. None stands for an option that was left out."""
    if not isinstance(value, bool | np.bool_ | None):
        raise DataError(f"{option}={value!r} must be True or False.")


def check_count(option: str, value: Any, least: int = 1) -> None:
    """Refuse a count that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{option}={value!r} must be a whole number, at least {least}.")
