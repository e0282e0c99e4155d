"""The decorators that compile a loop, and the cache that keeps the result on disk."""

import hashlib
from contextlib import suppress
from functools import cache, partial
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

from hpfr_pm.compiled import is_available


@cache
def source_digest() -> str:
    """Return a hash of every file in this folder, which is all that a loop can compile in."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(path.read_bytes())
    return digest.hexdigest()


class _Cache(FunctionCache):
    """Numba's cache, mended in two ways.

    Numba notices an edit only to the file that defines a function, though the code of all that the
    function calls is compiled into it. So the key here covers the whole folder.

    And a cache only saves time. If it is damaged, or cannot be read or written, we go on without.
    """

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        return *super()._index_key(signature, codegen), source_digest()

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # Unpickling a damaged file can raise almost anything.
            with suppress(OSError):
                self.flush()
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):  # Saving reads the index first, so it can fail as loading does.
            super().save_overload(signature, result)


def compiled(function: Any, signature: Any = None, **options: Any) -> Any:
    """Compile a function that Python calls, and keep the result on disk where that is possible.

    With a `signature`, it is compiled at once, and for those types alone.
    """
    if not is_available():
        return function
    dispatcher = numba.njit(nogil=True, error_model="numpy", **options)(function)
    with suppress(RuntimeError, OSError):  # Numba finds no folder that it can write to.
        # This is what Numba's own `cache=True` does. It offers no way to choose the class.
        dispatcher._cache = _Cache(function)  # noqa: SLF001
    if signature is not None:
        dispatcher.compile(signature)
        dispatcher.disable_compile()
    return dispatcher


#: For a function that only compiled code calls. It needs no wrapper for Python, which saves time.
inner_loop = partial(
    numba.njit, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True
)
#: For such a function that is called at every row, where the call would cost more than the work.
inlined = partial(inner_loop, forceinline=True)
