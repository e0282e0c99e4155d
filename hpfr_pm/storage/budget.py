"""How much work a small file may ask for, so that a false one is refused quickly.

Work is counted before it is done, in cells of an array. A true fit that needs more is padded
when it is saved, until its file is no longer small.
"""

from dataclasses import dataclass

from hpfr_pm.errors import DataError

#: A file of fewer bytes than this has a budget.
SMALL = 2**20
#: That budget. As floats these cells take 160 MB, if all are held at once.
_MOST_CELLS = 20_000_000
#: A step in Python takes about as long as this many cells.
STEP = 30
#: A call of pandas or formulaic takes about as long as this many.
CALL = 5000


class RefusedError(DataError):
    """A file holds what is not allowed."""


@dataclass
class Budget:
    """The work that one load has asked for.

    Attributes
    ----------
    limited : bool
        Whether too much work is refused. Otherwise it is only counted.
    elastic : bool
        Whether the limit gives way to work on the rows. It does for a file of version 1, which
        was never padded.
    stretched : bool
        Whether it has given way. The file then opens with its stored results, whatever happens.
    slack : float
        The factor by which the limit is raised. An earlier release padded by its own count.
    """

    limited: bool
    elastic: bool = False
    stretched: bool = False
    slack: float = 1
    spent: float = 0

    @property
    def exceeded(self) -> bool:
        """Whether the work is more than a small file may ask for."""
        return self.spent > self.slack * _MOST_CELLS

    def spend(self, cells: float, on: str, rigid: bool = False) -> None:
        """Count some work, and refuse it if it is too much.

        Work is `rigid` if no true file has much of it, so that even an elastic budget refuses it.
        """
        self.spent += cells
        if not (self.limited and self.exceeded):
            return
        if rigid or not self.elastic:
            raise RefusedError(
                f"With {on}, it asks for more work than the limit for a file of its size, so "
                "it is not as fit.save wrote it. Save the fit again."
            )
        self.limited = False
        self.stretched = True
