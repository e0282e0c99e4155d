"""Rows of a table as matrices."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.symbolic import Array


@dataclass(frozen=True)
class Rows:
    """Complete rows, sorted so that each subject's are together.

    A part that was not asked for holds zeros, or for weights ones.
    """

    subjects: pd.Index  # the labels, one a subject
    code: Array  # each row's place in `subjects`
    position: Array  # each row's place in the caller's table
    time: Array
    y: Array
    mean: Array  # A
    random: Array  # W
    kernel: Array  # X
    scale: Array  # z, each column from 0 to 1
    noise_scale: Array
    weight: Array  # w: one column, or none
    traits: Array  # the predictors that never change within a fitted subject, as numbers
    side: Array  # −1 where y is a limit that the value lies below, 1 above, and 0 where it is exact

    @cached_property
    def counts(self) -> Array:
        """The number of rows of each subject."""
        return np.bincount(self.code, minlength=len(self.subjects))

    @cached_property
    def starts(self) -> Array:
        """The first row of each subject."""
        return np.cumsum(self.counts) - self.counts

    def of(self, subject: int) -> slice:
        """Return the rows of the subject at this place."""
        return slice(self.starts[subject], self.starts[subject] + self.counts[subject])

    def take(self, rows: Any) -> "Rows":
        """Keep some rows, in rising order, and the subjects that have any."""
        arrays = {field.name: getattr(self, field.name)[rows] for field in fields(self)[1:]}
        kept, arrays["code"] = np.unique(arrays["code"], return_inverse=True)
        return Rows(self.subjects[kept], **arrays)
