"""How much work a small file may ask for, so that a false one is refused quickly.

Work is counted before it is done, in cells of an array. A true fit that needs more is padded
when it is saved, until its file is no longer small.
"""

from dataclasses import dataclass

from hpfr_pm.errors import DataError

SMALL = 2**20  # bytes
#: As floats these take 160 MB, if all are held at once.
_MOST_CELLS = 20_000_000
#: What takes about as long as this many cells: a step in Python, and a call of pandas or formulaic.
STEP, CALL = 30, 5000


class RefusedError(DataError):
    """A file holds what is not allowed."""


@dataclass
class Budget:
    """The work that one load has asked for.

    Version 1 files were not padded, so theirs is `elastic`: it gives way to work on the
    rows. Such a file is then past refusing, and opens with its stored results whatever happens.
    """

    limited: bool
    elastic: bool = False
    stretched: bool = False
    spent: float = 0

    @property
    def exceeded(self) -> bool:
        """Whether the work is more than a small file may ask for."""
        return self.spent > _MOST_CELLS

    def spend(self, cells: float, on: str, rigid: bool = False) -> None:
        """Count some work, and refuse it if it is too much. No true file has too much `rigid`."""
        self.spent += cells
        if self.limited and self.exceeded:
            if rigid or not self.elastic:
                raise RefusedError(
                    f"With {on}, it asks for more work than the limit for a file of its size, so "
                    "it is not as fit.save wrote it. Save the fit again."
                )
            self.limited, self.stretched = False, True
