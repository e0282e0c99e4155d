"""PyTensor's flags, changed for the calling thread alone.

`config.change_flags` changes them for the whole process, and two threads that overlap restore each
other's values for good. PyMC reads the flags deep inside its calls, so no argument can replace it.
"""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import pytensor

_overrides: ContextVar[dict[str, Any] | None] = ContextVar("overrides", default=None)
_lock = threading.Lock()


class _Overridable:
    """Mixed into a flag's descriptor. Outside `local_flags` it changes nothing."""

    name: str

    def __get__(self, config: Any, *rest: Any, **options: Any) -> Any:
        if config is not None and self.name in (own := _overrides.get() or {}):
            return own[self.name]
        return super().__get__(config, *rest, **options)  # type: ignore[misc]

    def __set__(self, config: Any, value: Any) -> None:
        if self.name in (own := _overrides.get() or {}):  # PyTensor's own calls of change_flags
            own[self.name] = value
        else:
            super().__set__(config, value)  # type: ignore[misc]


@contextmanager
def local_flags(**flags: Any) -> Iterator[None]:
    """Give some flags other values, which other threads never see."""
    with _lock:
        for name in flags:
            flag = getattr(type(pytensor.config), name)
            if not isinstance(flag, _Overridable):
                flag.__class__ = type(type(flag).__name__, (_Overridable, type(flag)), {})
    token = _overrides.set((_overrides.get() or {}) | flags)
    try:
        yield
    finally:
        _overrides.reset(token)


@contextmanager
def in_float64() -> Iterator[None]:
    """Build graphs in double precision. Under floatX=float32 every constant would be rounded."""
    with local_flags(**({} if pytensor.config.floatX == "float64" else {"floatX": "float64"})):
        yield
