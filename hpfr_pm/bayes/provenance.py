"""Marks by which draws can be traced to the model and the data that they came from.

`to_pymc` adds them to the graph as data, so PyMC copies them into `idata.constant_data`.
"""

import zlib
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from hpfr_pm.bayes.priors import penalty_names
from hpfr_pm.errors import DataError
from hpfr_pm.likelihood.parameter_space import ParameterSpace, points_in_data_units
from hpfr_pm.symbolic import Array

#: Two machines' sums of one column agree to this share of its size, after any transform in it.
_ROUNDING = 1e-10
_CURE = "Call posterior on the model whose to_pymc() was sampled."


def marks(space: ParameterSpace, replaced: Collection[str]) -> dict[str, Array]:
    """Return the marks by name. The last lists the places of any replaced priors."""
    found = {"data_checksum": _column_sums(space)[0], "model_checksum": _model_checksum(space)}
    if replaced:
        names = [*space.names, *penalty_names(space)]
        found["replaced_priors"] = np.array([names.index(name) for name in replaced], float)
    return found


def _column_sums(space: ParameterSpace) -> tuple[Array, Array]:
    """Return a weighted sum of each column that the likelihood reads, and that column's size.

    The weights follow no pattern of any design, so a change to any row changes a sum.
    """
    rows = space.design.rows
    parts = rows.code, rows.time, rows.y, rows.side, rows.mean, points_in_data_units(rows)
    columns = np.column_stack(parts)
    weights = 2 + np.cos(rows.position.astype(float) ** 2)
    return weights @ columns, weights @ np.abs(columns)


def _model_checksum(space: ParameterSpace) -> Array:
    """Digest what gives the parameters their meaning: their names, the family and the kernel."""
    kernel = space.design.kernel
    kernels = [type(leaf).__name__ for leaf in kernel.leaves()] if kernel else []
    fixed = [slot.fixed for slot in kernel.slots()] if kernel else []
    fixed += space.fixed.values()
    facts = space.names, type(space.family).__name__, kernels, [x and float(x) for x in fixed]
    return np.array(float(zlib.crc32(repr(facts).encode())))


def check(space: ParameterSpace, groups: Mapping[str, Any]) -> None:
    """Refuse draws whose own record shows that they are of other data, or of another model."""
    rows = space.design.rows
    to_table = np.argsort(rows.position)
    observed = groups.get("observed_data", {})
    constant = groups.get("constant_data", {})
    if "y" in observed and not _agree(observed["y"], rows.y[to_table]):
        raise DataError(
            f"These draws come from other data: the {observed['y'].size} responses in "
            f"idata.observed_data are not this model's {len(rows.y)}, in their order. {_CURE}"
        )
    if "model_checksum" in constant and not _agree(
        constant["model_checksum"], _model_checksum(space)
    ):
        raise DataError(
            "These draws come from another model: its terms, its kernel or its family differ from "
            f"this one's. {_CURE}"
        )
    other_times = "row_time" in constant and not _agree(constant["row_time"], rows.time[to_table])
    if other_times or (
        "data_checksum" in constant and not _agree(constant["data_checksum"], *_column_sums(space))
    ):
        raise DataError(
            "These draws come from other data: the subjects, the times, the covariates or the "
            f"censoring differ from this model's. {_CURE}"
        )


def _agree(recorded: Any, own: Array, size: Array | None = None) -> bool:
    if np.size(recorded) != np.size(own):
        return False
    gap = np.abs(np.ravel(recorded) - np.ravel(own))
    return bool(np.all(gap <= _ROUNDING * np.abs(own if size is None else size)))


def replaced_priors(space: ParameterSpace, groups: Mapping[str, Any]) -> list[str]:
    """Name the parameters whose priors were replaced. Without marks, any may have been."""
    names = [*space.names, *penalty_names(space)]
    constant = groups.get("constant_data", {})
    if "model_checksum" not in constant:
        return names
    return [names[int(place)] for place in np.ravel(constant.get("replaced_priors", []))]
