"""Setting aside a history's readings that are too wild even to be outlying.

Outlying noise is normal, at the inflation that the fitted rows needed. A far grosser error, such as
a lost decimal point, would pass for a move of the subject's curve.
"""

import numpy as np
import pandas as pd

from hpfr_pm.design.rows import Rows
from hpfr_pm.errors import listed, warn
from hpfr_pm.likelihood.integrated import IntegratedLikelihood
from hpfr_pm.solution import Solved
from hpfr_pm.symbolic import Array

_IMPOSSIBLE = 1e-6


def screened(source: Solved, rows: Rows, labels: pd.Index) -> Rows:
    """Return a history less such readings. `labels` name the rows of its table."""
    if not source.design.specification.observation.discounts_readings or not len(rows.code):
        return rows
    gross = _gross(source, rows)
    # Where most rows are impossible, no sound ones are left to judge them by.
    lost = 2 * np.bincount(rows.code, gross) > rows.counts
    if lost.any():
        warn(
            f"The `history` of {source.design.subject} {listed(rows.subjects[lost], 3)} is far "
            "from anything that the fit expects, so its predictions are unsafe. Check its values."
        )
    gross &= ~lost[rows.code]
    if gross.any():
        warn(
            f"Left out row {listed(labels[np.sort(rows.position[gross])], 3)} of `history`, as too "
            "wild even for an outlying reading. Check its value."
        )
    return rows.take(~gross)


def _gross(source: Solved, rows: Rows) -> Array:
    """Mark impossible rows one at a time, since each makes its neighbours look so too."""
    draws = source.centre()
    working = np.median(draws.working, axis=0)
    gross, live = np.zeros(len(rows.code), bool), np.arange(len(rows.code))
    while len(live):
        part = rows.take(live)
        size, p_value = IntegratedLikelihood(source.space, part).as_if_outlying(working)
        worst = np.lexsort([-size, part.code])[part.starts]
        found = live[worst[p_value[worst] < _IMPOSSIBLE]]
        gross[found] = True
        going = np.isin(rows.code, rows.code[found])
        live = np.flatnonzero(
            going & ~gross & (2 * np.bincount(rows.code, gross) <= rows.counts)[rows.code]
        )
    return gross
