"""The columns z on which the logarithm of a standard deviation is linear."""

import numpy as np
import pandas as pd

from hpfr_pm.design.encoder import Encoder
from hpfr_pm.design.rank import independent
from hpfr_pm.errors import DataError, listed
from hpfr_pm.symbolic import Array


class VarianceDesign:
    """Builds z for any rows. Each column runs from 0 to 1 over its fitted range, and stops there.

    Attributes
    ----------
    names : list of str
        z's columns. The variances themselves take the place of an intercept.
    ranges : array
        Their fitted ranges, in the data's units.
    """

    def __init__(self, encoder: Encoder | None) -> None:
        self.encoder, self.ranges = encoder, np.empty(0)
        self.names = [name for name in encoder.names if name != "Intercept"] if encoder else []
        if encoder is None:
            return
        self._kept = [encoder.names.index(name) for name in self.names]
        z = encoder.fitted[:, self._kept]
        keep = independent(np.column_stack([np.ones(len(z)), z]))[1:]
        if not (len(keep) and keep.all()):
            raise DataError(
                f"In {encoder.formula}, {listed(np.array(self.names)[~keep]) or 'the intercept'} "
                "is constant, or aliased with a constant and the other terms, so it cannot change "
                'a variance. Leave it out, and write a factor without "0 +".'
            )
        self._lowest, self.ranges = z.min(axis=0), np.ptp(z, axis=0)

    def __call__(self, frame: pd.DataFrame, labels: pd.Index) -> Array:
        """Build z. `labels` name the rows in errors."""
        if self.encoder is None:
            return np.empty((len(frame), 0))
        return self._scaled(self.encoder(frame, labels))

    def fitted(self, size: int) -> Array:
        """Return z at the fitted rows, of which there are `size`."""
        return np.empty((size, 0)) if self.encoder is None else self._scaled(self.encoder.fitted)

    def _scaled(self, matrix: Array) -> Array:
        return np.clip((matrix[:, self._kept] - self._lowest) / self.ranges, 0, 1)
