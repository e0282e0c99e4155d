"""One loop for many independent jobs: joblib, progress, and failures that lose nothing else.

It runs on whichever joblib back end is active, Dask's included.
"""

import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from hpfr_pm.errors import ConvergenceWarning, DataError, warn
from hpfr_pm.progress import Progress

Heard = tuple[type[Warning], str]


@dataclass(frozen=True)
class Outcome:
    """What one job left: its value or its error, and the warnings that it gave."""

    index: int  # the job's place among the items
    value: Any = None
    error: str | None = None
    trace: str | None = None
    warnings: tuple[Heard, ...] = ()


class _Listener:
    """Warning filters belong to the process, so jobs in threads share one hook."""

    lock = threading.Lock()
    stack = ExitStack()
    users = 0
    thread = threading.local()


@contextmanager
def held_warnings() -> Iterator[list[Heard]]:
    """Collect this thread's warnings. Unlike `catch_warnings`, it is safe in several at once."""
    with _Listener.lock:
        if not _Listener.users:
            _Listener.stack.enter_context(warnings.catch_warnings(action="always"))
            show = warnings.showwarning

            def route(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
                if (mine := getattr(_Listener.thread, "heard", None)) is None:
                    show(message, category, *rest, **named)
                else:
                    mine.append((category, str(message)))

            warnings.showwarning = route
        _Listener.users += 1
    outer = getattr(_Listener.thread, "heard", None)
    _Listener.thread.heard = []
    try:
        yield _Listener.thread.heard
    finally:
        _Listener.thread.heard = outer
        with _Listener.lock:
            _Listener.users -= 1
            if not _Listener.users:
                _Listener.stack.close()


def _attempt(function: Callable[[Any], Any], index: int, item: Any) -> Outcome:
    value = error = trace = None
    with held_warnings() as heard:
        try:
            value = function(item)
        except Exception as caught:
            error, trace = f"{type(caught).__name__}: {caught}", traceback.format_exc()
    return Outcome(index, value, error, trace, tuple(dict.fromkeys(heard)))


def as_finished(
    function: Callable[[Any], Any],
    items: Iterable[Any],
    *,
    n_jobs: int | None = None,
    progress: bool | Progress | None = None,
    label: str = "fitting",
) -> Iterator[Outcome]:
    """Call a function on each item, and yield each outcome as soon as it is ready.

    Parameters
    ----------
    function : callable
        Takes one item. An item should carry its own seed, so that workers play no part.
    items : iterable
        The jobs.
    n_jobs : int, optional
        Workers; −1 is one a core. The default is what `joblib.parallel_config` says, or 1.
    progress : bool or Progress, optional
        By default progress is shown once the jobs have taken two seconds. Several loops may
        share one display.
    label : str
        The text beside the progress bar.
    """
    import joblib

    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise DataError(f"n_jobs={n_jobs!r} must be a count of workers, or -1 for one a core.")
    jobs = [joblib.delayed(_attempt)(function, *pair) for pair in enumerate(items)]
    # Batches would hold finished results back, and memory-mapped arrays are read-only.
    options = {"n_jobs": n_jobs, "batch_size": 1, "max_nbytes": None}
    try:
        pool = joblib.Parallel(return_as="generator_unordered", **options)
    except ValueError:  # the multiprocessing back end cannot yield early
        pool = joblib.Parallel(**options)
    failed = 0
    with ExitStack() as stack:
        shown = (
            progress if isinstance(progress, Progress) else stack.enter_context(Progress(progress))
        )
        shown.total = (shown.total or 0) + len(jobs)
        for outcome in pool(jobs):
            failed += outcome.error is not None
            shown.update(f"{label}, {failed} failed" if failed else label)
            yield outcome


def in_order(function: Callable[[Any], Any], items: Iterable[Any], **options: Any) -> list[Outcome]:
    """Run `as_finished` to its end, and return the outcomes in the order of the items."""
    return sorted(as_finished(function, items, **options), key=lambda outcome: outcome.index)


def report(outcomes: Sequence[Outcome], names: Sequence[str], most: int = 3) -> None:
    """Pass on the jobs' warnings, each once, and warn of failures. Raise if every job failed."""
    failures = [f"{names[o.index]}: {o.error}" for o in outcomes if o.error is not None]
    if failures and len(failures) == len(outcomes):
        raise DataError(f"Every fit failed. The first was {failures[0]}")
    sources: dict[Heard, list[str]] = {}
    for outcome in outcomes:
        for heard in outcome.warnings:
            sources.setdefault(heard, []).append(names[outcome.index])
    for (category, message), found in sources.items():
        others = f" and {len(found) - 1} more" if len(found) > 1 else ""
        warn(f"In {found[0]}{others}: {message}", category)
    if failures:
        lines = "\n".join(failures[:most])
        warn(
            f"{len(failures)} of {len(outcomes)} fits failed; the other results stand.\n{lines}",
            ConvergenceWarning,
        )
