"""Kernels and families, to and from JSON. A file names a class; it never says where to find one."""

from collections.abc import Iterable
from typing import Any

from hpfr_pm import families, kernels
from hpfr_pm.errors import DataError
from hpfr_pm.families import Family
from hpfr_pm.frozen import Frozen
from hpfr_pm.kernels import Kernel
from hpfr_pm.kernels.base import Combination, Product, Sum
from hpfr_pm.specification import Specification
from hpfr_pm.storage import values

#: The only classes that a file can name, apart from those that the caller passes.
_BUILT_IN: dict[str, type] = {
    cls.__name__: cls
    for cls in (*kernels.KERNELS.values(), *families.FAMILIES.values(), Sum, Product)
}
#: The most kernels in a sum or product. Each adds to the graph that a load must link.
_MOST_KERNELS = 32


def own_classes(specification: Specification) -> dict[str, type]:
    """Return the user's own classes in a model's kernel and family."""
    leaves = specification.kernel.leaves() if specification.kernel else []
    found = {type(part) for part in (*leaves, specification.family)}
    return checked(found - set(_BUILT_IN.values()))


def checked(classes: Any) -> dict[str, type]:
    """Check the classes that a caller supplies, and return them by name."""
    given = set(classes) if isinstance(classes, Iterable) else {classes}
    if not all(isinstance(cls, type) and issubclass(cls, Kernel | Family) for cls in given):
        raise DataError("classes= takes a list of your own Kernel or ScaleMixture subclasses.")
    named = {cls.__name__: cls for cls in given}
    if len(named) < len(given):
        raise DataError("Two of your own kernel or family classes share a name. Rename one.")
    return named


def write(part: Frozen | None) -> dict[str, Any] | None:
    """Describe a kernel or a family."""
    if part is None:
        return None
    name = type(part).__name__
    if isinstance(part, Combination):
        return {"class": name, "parts": [write(inner) for inner in part.parts]}
    positional, keywords = part.arguments()
    stored = {
        "class": name,
        "own": _BUILT_IN.get(name) is not type(part),
        "arguments": [values.write(value) for value in positional],
        "keywords": {key: values.write(value) for key, value in keywords.items()},
    }
    try:
        same = bool(_read(stored, {name: type(part)}) == part)
    except (TypeError, ValueError):
        same = False
    if not same:
        raise DataError(
            f"{name}.arguments() does not rebuild this object. Override it to return the "
            "positional and keyword arguments of your constructor."
        )
    return stored


def read(stored: Any, base: type, classes: dict[str, type]) -> Any:
    """Invert `write`."""
    part = _read(stored, classes)
    if not isinstance(part, base):
        raise TypeError(f"{type(part).__name__} is no {base.__name__}")
    if isinstance(part, Kernel) and len(part.leaves()) > _MOST_KERNELS:
        raise DataError(f"A saved kernel joins at most {_MOST_KERNELS} others. Use fewer.")
    return part


def _read(stored: dict[str, Any], classes: dict[str, type]) -> Any:
    name = stored["class"]
    if "parts" in stored:
        join = {"Sum": Sum, "Product": Product}[name]
        return join(*(read(inner, Kernel, classes) for inner in stored["parts"]))
    if stored["own"] and name not in classes:
        raise DataError(
            f"It uses {name!r}, a class of its author's own. Import or define that class, and "
            "pass it in hp.load(path, classes=[...])."
        )
    if not stored["own"] and name not in _BUILT_IN:
        raise DataError(f"It uses {name!r}, which this version lacks. Upgrade hpfr_pm.")
    keywords = {key: values.read(value) for key, value in stored["keywords"].items()}
    cls = classes[name] if stored["own"] else _BUILT_IN[name]
    return cls(*map(values.read, stored["arguments"]), **keywords)
