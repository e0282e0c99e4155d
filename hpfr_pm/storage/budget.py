"""How much work a small file may ask for, so that a false one is refused quickly.

Work is counted before it is done, in cells of an array. A true fit that needs more is padded
when it is saved, until its file is no longer small.
"""

import math
from dataclasses import dataclass

from hpfr_pm.errors import DataError

SMALL = 2**20  # bytes
#: As floats these take 160 MB, if all are held at once.
_MOST_CELLS = 20_000_000
#: What takes about as long as this many cells: a step in Python, and a call of pandas or formulaic.
STEP, CALL = 30, 2000


class RefusedError(DataError):
    """A file holds what is not allowed. No version of it opens."""


@dataclass
class Budget:
    """The work that one load has asked for.

    Version 1 files were not padded. Their matrices are not counted, and so that they cannot be
    refused late, they open even where those disagree with their results.
    """

    limited: bool
    counts_matrices: bool = True
    spent: float = 0

    @property
    def exceeded(self) -> bool:
        """Whether the work is more than a small file may ask for."""
        return self.spent > _MOST_CELLS

    def spend(self, cells: float, on: str) -> None:
        """Count some work, and refuse it if it is too much."""
        self.spent += cells
        if self.limited and self.exceeded:
            raise RefusedError(
                f"With {on}, it asks for more work than the limit for a file of its size, so "
                "fit.save did not write it so. Save the fit again."
            )

    def spend_on_matrix(self, shape: tuple[float, ...], on: str) -> None:
        """Count the work on a matrix of the model."""
        self.spend(math.prod(shape) * self.counts_matrices, on)
