"""The columns z on which the logarithm of a standard deviation is linear."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hpfr_pm.design.encoder import Encoder
from hpfr_pm.design.rank import independent
from hpfr_pm.errors import DataError, listed
from hpfr_pm.symbolic import Array


@dataclass(frozen=True, eq=False)
class VarianceDesign:
    """Builds z for any rows. Each column runs from 0 to 1 over its fitted range, and stops there.

    Attributes
    ----------
    encoder : Encoder or None
        The formula, if the option was given.
    lowest, ranges : array
        Each column's least fitted value and the length of its range, in the data's units.
    """

    encoder: Encoder | None
    lowest: Array
    ranges: Array

    @classmethod
    def learn(cls, encoder: Encoder | None) -> "VarianceDesign":
        """Find the columns' ranges in the fitted rows."""
        if encoder is None:
            return cls(None, np.empty(0), np.empty(0))
        kept = _not_intercept(encoder)
        z = encoder.fitted[:, kept]
        varies = independent(np.column_stack([np.ones(len(z)), z]))[1:]
        if not (len(varies) and varies.all()):
            aliased = listed(np.array(encoder.names)[kept][~varies]) or "the intercept"
            raise DataError(
                f"In {encoder.formula}, {aliased} is constant, or aliased with a constant and the "
                "other terms, so it cannot change a variance. Leave it out, and write a factor "
                'without "0 +".'
            )
        return cls(encoder, z.min(axis=0), np.ptp(z, axis=0))

    @property
    def names(self) -> list[str]:
        """The columns of z. The variances themselves take the place of an intercept."""
        if self.encoder is None:
            return []
        return [self.encoder.names[index] for index in _not_intercept(self.encoder)]

    def __call__(self, frame: pd.DataFrame, labels: pd.Index) -> Array:
        """Build z. `labels` name the rows in errors."""
        if self.encoder is None:
            return np.empty((len(frame), 0))
        return self._scaled(self.encoder, self.encoder(frame, labels))

    def fitted(self, size: int) -> Array:
        """Return z at the fitted rows, of which there are `size`."""
        if self.encoder is None:
            return np.empty((size, 0))
        return self._scaled(self.encoder, self.encoder.fitted)

    def _scaled(self, encoder: Encoder, matrix: Array) -> Array:
        return np.clip((matrix[:, _not_intercept(encoder)] - self.lowest) / self.ranges, 0, 1)


def _not_intercept(encoder: Encoder) -> list[int]:
    return [index for index, name in enumerate(encoder.names) if name != "Intercept"]
