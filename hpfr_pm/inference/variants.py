"""A model on fewer subjects, or on other responses, with its design kept as it is.

A model built afresh would move the knots, the origin of dates and the state of scale() or bs(),
and its parameters would no longer mean the same.
"""

import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from hpfr_pm.design.design import Design
from hpfr_pm.design.rank import independent
from hpfr_pm.errors import DataError, listed
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.symbolic import Array

if TYPE_CHECKING:
    from hpfr_pm.model import HPFR


def on_subjects(model: "HPFR", keep: Array) -> "HPFR":
    """Return the model on the subjects that a mask marks."""
    if keep.sum() < 2:
        raise DataError("Fewer than two subjects would be left to fit. Leave out fewer.")
    design = _copy(model._space.design)
    rows = design.rows.take(keep[design.rows.code])
    kept = np.sort(rows.position)
    design.data = design.data.iloc[kept]
    design.rows = replace(rows, position=np.searchsorted(kept, rows.position))
    for names, matrix in (
        (design.mean.names, np.vstack([rows.mean, design.mean.scaled_differences()])),
        (design.random_names, rows.random),
    ):
        with single_threaded_blas():
            lost = [name for name, ok in zip(names, independent(matrix), strict=True) if not ok]
        if lost:
            raise DataError(
                f"Only the subjects left out determine {listed(lost)}. Merge rare levels, use "
                "fewer knots, or leave out other subjects."
            )
    return _around(model, design)


def with_responses(model: "HPFR", y: Array) -> "HPFR":
    """Return the model with other responses, in its table's order. `data` keeps the old ones."""
    design = _copy(model._space.design)
    design.rows = replace(design.rows, y=y[design.rows.position])
    return _around(model, design)


def _copy(original: Any) -> Any:
    """Make a shallow copy that has forgotten whatever the original had cached."""
    result = copy.copy(original)
    for name in vars(original):
        if isinstance(getattr(type(original), name, None), cached_property):
            del vars(result)[name]
    return result


def _around(model: "HPFR", design: Design) -> "HPFR":
    result = _copy(model)
    with single_threaded_blas():
        design._fit_least_squares()
        result._space = ParameterSpace(design, model._space.form.full, model.family)
    return result
