"""The names that a formula took from its caller's scope, to and from JSON."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hpfr_pm.design import formula as formulas
from hpfr_pm.storage import values
from hpfr_pm.storage.allowed import MOST_ITEMS, NUMPY, count_items, numpy_name, refuse


def write(parsed: Iterable[formulas.Formula]) -> dict[str, Any]:
    """Describe what some formulas took from the caller's scope."""
    stored: dict[str, Any] = {}
    for name, value in (item for formula in parsed for item in formula.context.items()):
        if name.endswith(formulas.CALLED):  # parsing makes these again
            continue
        if value is np or numpy_name(value):
            stored[name] = {"numpy": numpy_name(value)}
        elif count_items(value) <= MOST_ITEMS:
            stored[name] = values.write(value)
        else:
            refuse(name)
    return stored


def read(stored: Mapping[str, Any]) -> dict[str, Any]:
    """Invert `write`."""
    constants = {}
    for name, value in stored.items():
        if name.startswith("__") or name.endswith(formulas.CALLED):
            refuse(name)
        if not (isinstance(value, dict) and "numpy" in value):
            constants[name] = values.read(value)
            if count_items(constants[name]) > MOST_ITEMS:
                refuse(name, "is too large, or is not a plain number, text or list")
        elif value["numpy"] is None or value["numpy"] in NUMPY:
            constants[name] = np if value["numpy"] is None else getattr(np, value["numpy"])
        else:
            refuse(f"np.{value['numpy']}")
    return constants
