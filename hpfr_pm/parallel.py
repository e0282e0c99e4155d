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

#: A warning that was held back: its category and its message.
Heard = tuple[type[Warning], str]
#: Its attribute `active` is true while this thread runs a job.
_inside_job = threading.local()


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
    stack = ExitStack()  # removes the hook when it is closed
    users = 0  # the blocks of `held_warnings` that are open, in all threads
    thread = threading.local()  # its attribute `heard` is the list that a thread is filling


@contextmanager
def held_warnings() -> Iterator[list[Heard]]:
    """Collect this thread's warnings. Unlike `catch_warnings`, it is safe in several at once."""
    with _Listener.lock:
        if not _Listener.users:
            _Listener.stack.enter_context(warnings.catch_warnings(action="always"))
            show = warnings.showwarning

            def route(message: Any, category: type[Warning], *rest: Any, **named: Any) -> None:
                heard = getattr(_Listener.thread, "heard", None)
                if heard is None:
                    show(message, category, *rest, **named)
                else:
                    heard.append((category, str(message)))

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
    """Run one job, wherever it was sent, and catch all that it has to say."""
    value = error = trace = None
    was_inside = getattr(_inside_job, "active", False)
    _inside_job.active = True
    with held_warnings() as heard:
        try:
            value = function(item)
        except Exception as caught:
            error = f"{type(caught).__name__}: {caught}"
            trace = traceback.format_exc()
        finally:
            _inside_job.active = was_inside
    return Outcome(index, value, error, trace, tuple(dict.fromkeys(heard)))


def _runs_in_place(n_jobs: int | None) -> bool:
    """Tell whether a loop stays in this thread.

    That is not left to joblib, whose Dask back end ignores `n_jobs`. A loop inside a job stays too,
    unless it asks for workers, because they are already busy with the outer loop.
    """
    import joblib

    if n_jobs is not None:
        return n_jobs == 1
    _, configured = joblib.parallel.get_active_backend()
    return configured == 1 or getattr(_inside_job, "active", False)


def _outcomes(
    function: Callable[[Any], Any], items: list[Any], n_jobs: int | None
) -> Iterable[Outcome]:
    import joblib

    if _runs_in_place(n_jobs):
        return (_attempt(function, index, item) for index, item in enumerate(items))
    jobs = [joblib.delayed(_attempt)(function, index, item) for index, item in enumerate(items)]
    # Batches would hold finished results back, and memory-mapped arrays are read-only.
    options = {"n_jobs": n_jobs, "batch_size": 1, "max_nbytes": None}
    try:
        pool = joblib.Parallel(return_as="generator_unordered", **options)
    except ValueError:  # the multiprocessing back end cannot yield early
        pool = joblib.Parallel(**options)
    return pool(jobs)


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
        With 1 the jobs run in the calling thread, whatever the back end.
    progress : bool or Progress, optional
        By default progress is shown once the jobs have taken two seconds. Several loops may
        share one display.
    label : str
        The text beside the progress bar.
    """
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise DataError(f"n_jobs={n_jobs!r} must be a count of workers, or -1 for one a core.")
    jobs = list(items)
    failed = 0
    with ExitStack() as stack:
        if isinstance(progress, Progress):
            shown = progress
        else:
            shown = stack.enter_context(Progress(progress))
        shown.total = (shown.total or 0) + len(jobs)
        for outcome in _outcomes(function, jobs, n_jobs):
            if outcome.error is not None:
                failed += 1
            shown.update(f"{label}, {failed} failed" if failed else label)
            yield outcome


def in_order(function: Callable[[Any], Any], items: Iterable[Any], **options: Any) -> list[Outcome]:
    """Run `as_finished` to its end, and return the outcomes in the order of the items."""
    return sorted(as_finished(function, items, **options), key=lambda outcome: outcome.index)


def report(outcomes: Sequence[Outcome], names: Sequence[str], most: int = 3) -> None:
    """Pass on the jobs' warnings, each once, and warn of failures. Raise if every job failed."""
    failed = [outcome for outcome in outcomes if outcome.error is not None]
    failures = [f"{names[outcome.index]}: {outcome.error}" for outcome in failed]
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
