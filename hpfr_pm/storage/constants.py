"""The names that a formula took from its caller's scope, to and from JSON."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from hpfr_pm.design.formula import SANDBOX, Formula
from hpfr_pm.storage import values
from hpfr_pm.storage.allowed import NUMPY, refuse
from hpfr_pm.storage.sandbox import MOST_ITEMS, count_items, numpy_name


def write(parsed: Iterable[Formula]) -> dict[str, Any]:
    """Describe what some formulas took from the caller's scope."""
    stored: dict[str, Any] = {}
    for name, value in (item for formula in parsed for item in formula.context.items()):
        if name == SANDBOX:  # This formula came from a file, which had its own names for NumPy.
            stored = {alias: {"numpy": None} for alias in sorted(value.modules - {"np"})} | stored
        elif value is np or numpy_name(value):
            stored[name] = {"numpy": numpy_name(value)}
        elif count_items(value) <= MOST_ITEMS:
            stored[name] = values.write(value)
        else:
            refuse(name)
    return stored


def read(stored: Mapping[str, Any]) -> tuple[dict[str, Any], set[str]]:
    """Invert `write`. Returns the constants and functions, and apart from them NumPy's names."""
    constants = {}
    modules = {"np"}
    for name, value in stored.items():
        if name.startswith("__") or not name.isidentifier():
            refuse(name)
        if not (isinstance(value, dict) and "numpy" in value):
            constants[name] = values.read(value)
            if count_items(constants[name]) > MOST_ITEMS:
                refuse(name, "is too large, or is not a plain number, text or list")
        elif value["numpy"] is None:
            modules.add(name)
        elif value["numpy"] in NUMPY:
            constants[name] = getattr(np, value["numpy"])
        else:
            refuse(f"np.{value['numpy']}")
    return constants, modules
