"""Progress of long jobs, on standard error. Short jobs show nothing."""

import sys
import time
from typing import Any

#: By default, a job that ends within this time shows no progress.
_QUIET_SECONDS = 2.0
#: The time between two lines where the output is a log, which cannot be redrawn.
_LOG_SECONDS = 10.0


class Progress:
    """A live line in a terminal or notebook, and an occasional plain line in a log.

    Parameters
    ----------
    show : bool or None
        None shows progress once the job has taken two seconds.
    total : int, optional
        The number of updates that make up the job, where that is known.
    """

    def __init__(self, show: bool | None, total: int | None = None) -> None:
        self.total = total
        self.done = 0
        if show is None:
            wait = _QUIET_SECONDS
        elif show:
            wait = 0.0
        else:
            wait = float("inf")
        self._due = time.monotonic() + wait  # when something is next shown
        self._live: Any = None

    def update(self, text: str) -> None:
        """Count one piece of work, and describe the job's state."""
        self.done += 1
        if self._live is None:
            if time.monotonic() < self._due:
                return
            self._live = self._start()
        if self._live is not None:
            self._live.update(
                self._live.task_ids[0], description=text, completed=self.done, total=self.total
            )
            return
        count = f"{self.done}/{self.total}" if self.total else f"step {self.done}"
        print(f"{text} ({count})", file=sys.stderr)
        self._due = time.monotonic() + _LOG_SECONDS

    def _start(self) -> Any:
        """Start a live display, or return None where the output cannot show one."""
        from rich import console, progress

        output = console.Console(stderr=True)
        if not (output.is_terminal or output.is_jupyter):
            return None
        columns = (
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(),
            progress.MofNCompleteColumn(),
            progress.TimeElapsedColumn(),
        )
        live = progress.Progress(*columns, console=output, transient=True)
        live.add_task("", total=self.total)
        live.start()
        return live

    def __enter__(self) -> "Progress":
        return self

    def __exit__(self, *_: object) -> None:
        if self._live is not None:
            self._live.stop()
