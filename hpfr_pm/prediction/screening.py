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

#: A reading is a gross error if an outlying one would be as far out with less than this chance.
_IMPOSSIBLE = 1e-6


def without_gross_errors(source: Solved, rows: Rows, labels: pd.Index) -> Rows:
    """Return a history less such readings. `labels` name the rows of its table."""
    if not len(rows.code):
        return rows
    gross = _gross_errors(source, rows)
    # Where most rows are impossible, no sound ones are left to judge them by.
    hopeless = _mostly(gross, rows)
    if hopeless.any():
        warn(
            f"The `history` of {source.design.subject} {listed(rows.subjects[hopeless], 3)} is far "
            "from anything that the fit expects, so its predictions are unsafe. Check its values."
        )
    gross &= ~hopeless[rows.code]
    if gross.any():
        warn(
            f"Left out row {listed(labels[np.sort(rows.position[gross])], 3)} of `history`, as too "
            "wild even for an outlying reading. Check its value."
        )
    return rows.take(~gross)


def _mostly(marked: Array, rows: Rows) -> Array:
    """Mark the subjects of whose rows more than half are marked."""
    return 2 * np.bincount(rows.code, marked) > rows.counts


def _gross_errors(source: Solved, rows: Rows) -> Array:
    """Mark impossible rows, one of a subject at a time, since each makes its neighbours look so."""
    working = np.median(source.centre().working, axis=0)
    gross = np.zeros(len(rows.code), bool)
    remaining = np.arange(len(rows.code))
    while len(remaining):
        part = rows.take(remaining)
        size, p_value = IntegratedLikelihood(source.space, part).as_if_outlying(working)
        worst_of_subject = np.lexsort([-size, part.code])[part.starts]
        found = remaining[worst_of_subject[p_value[worst_of_subject] < _IMPOSSIBLE]]
        gross[found] = True
        # Only a subject that has just lost a row is looked at again.
        changed = np.isin(rows.code, rows.code[found])
        remaining = np.flatnonzero(changed & ~gross & ~_mostly(gross, rows)[rows.code])
    return gross
