"""A first guess at the rows' shifts, from the data alone."""

import numpy as np

from hpfr_pm.design.design import Design
from hpfr_pm.symbolic import Array

#: A row is set beside this many on each side of it, and is wild from this many robust sds.
_NEIGHBOURS, _WILD = 2, 4.0
#: A normal's sd over its median absolute value.
_MAD_TO_SD = 1.4826


def crude_shift(design: Design) -> Array:
    """Guess what takes each row to an ordinary, exact value."""
    rows, residual = design.rows, design.residual
    if design.specification.noise is None:
        # Limits that tie would pass for rows with no noise, so they start some way beyond.
        beyond = np.abs(np.random.default_rng(0).standard_normal(len(residual)))
        return -rows.side * beyond * np.std(residual) / 2
    # Left in, wild rows can make a kernel pass for noise, and the noise itself vanish.
    width, first = np.minimum(rows.counts, 2 * _NEIGHBOURS + 1)[rows.code], rows.starts[rows.code]
    start = np.clip(
        np.arange(len(residual)) - _NEIGHBOURS, first, first + rows.counts[rows.code] - width
    )
    steps = np.arange(2 * _NEIGHBOURS + 1)
    window = residual.take(start[:, None] + steps, mode="clip")
    window = np.where(steps < width[:, None], window, np.nan)
    # Of one or two rows, neither can vouch for the other.
    gap = residual - np.where(width > 2, np.nanmedian(window, axis=1), np.median(residual))
    usual = _MAD_TO_SD * np.median(np.abs(gap[gap != 0])) if gap.any() else np.inf
    return np.where(np.abs(gap) > _WILD * usual, gap, 0)
