"""How far the estimates move when some subjects are left out."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from hpfr_pm.errors import DataError, nearest
from hpfr_pm.solution import Solution
from hpfr_pm.symbolic import Array


def places(known: pd.Index, named: Any) -> Array:
    """Find one id, or several, among the fitted subjects."""
    found = {label: place for place, label in enumerate(known.tolist())}
    single = not types.is_list_like(named) or (isinstance(named, tuple) and named in found)
    labels = [named] if single else list(named)
    name = ", ".join(map(str, known.names))
    for label in labels:
        # True equals 1, so a mask would silently name the subjects 0 and 1.
        if types.is_bool(label) and known.dtype != bool:
            raise DataError("subjects= takes ids, not a mask. Write fit.subjects.index[mask].")
        if not types.is_hashable(label) or label not in found:
            raise DataError(f"The fit has no {name} {label!r}. {nearest(label, found)}")
    return np.array([found[label] for label in labels], dtype=int)


def influence(solution: Solution, subjects: Any, progress: bool | None = None) -> pd.DataFrame:
    """Refit without some subjects, and set the two sets of estimates side by side."""
    known = solution.design.rows.subjects
    keep = np.ones(len(known), dtype=bool)
    keep[places(known, subjects)] = False
    rest = solution
    if not keep.all():
        rest = solution.refit(solution.likelihood.on_subjects(keep), progress)
    before = solution.results.params
    after = rest.results.params
    change = after - before
    columns = {
        "estimate": before,
        "without": after,
        "percent_change": 100 * change / before.where(before != 0),
        "change_in_se": change / solution.se,
    }
    return pd.DataFrame(columns)
