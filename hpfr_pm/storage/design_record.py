"""What a design learnt from its table, as named fields, and back. It is for files without data.

A file with data holds the table, from which all this is learnt again. The names are the format:
never change one.
"""

from typing import Any, get_args

import numpy as np
import pandas as pd

from hpfr_pm.design.columns import Column, ColumnKind
from hpfr_pm.design.decoding import NARROW_FLOATS
from hpfr_pm.design.design import Design
from hpfr_pm.design.encoder import Encoder, EncoderState
from hpfr_pm.design.formula import MEAN, RESPONSE, Formula
from hpfr_pm.design.learning import parse_formulas
from hpfr_pm.design.mean import Aliasing, MeanDesign
from hpfr_pm.design.reader import Reader, needs
from hpfr_pm.design.response_scale import Branch
from hpfr_pm.design.splines import DEGREE, Basis
from hpfr_pm.design.variance import VarianceDesign
from hpfr_pm.design.without_rows import (
    DesignWithoutRows,
    TableSummary,
    empty_frame,
    ranged_columns,
)
from hpfr_pm.errors import check_count
from hpfr_pm.storage import tables, values
from hpfr_pm.storage.budget import CALL, Budget
from hpfr_pm.storage.model_record import SavedModel
from hpfr_pm.storage.values import read_finite, read_flag, read_marks, require, write_numbers

#: The most numbers in one entry of a transform's state. The widest spline has fewer knots.
_MOST_REMEMBERED = 250
#: The options that have a `VarianceDesign`.
_SCALES = ("scale", "noise_scale")
#: The type of the origin of each kind of column that has one.
_ORIGINS = {"date": pd.Timestamp, "duration": pd.Timedelta}


def describe(design: Design) -> dict[str, Any]:
    """Return what a design learnt, with no row and no id.

    The levels of a kernel's `Same` column are left out, as they may be ids of eyes or visits. Any
    table's labels can be compared with each other without them.
    """
    summary = TableSummary.of(design)
    basis = design.mean.basis
    aliasing = design.mean.aliasing
    record = {
        "rows": summary.n_rows,
        "subjects": summary.n_subjects,
        "columns": [_write_column(how) for how in design.columns.values()],
        "ranges": {name: list(ends) for name, ends in summary.ranges.items()},
        "traits": design.traits,
        "response_column": design.response_column,
        "response_branch": _write_branch(summary.response_branch),
        "formulas": {key: _write_state(encoder) for key, encoder in design.encoders.items()},
        "basis": basis and {"knots": write_numbers(basis.knots), "degree": basis.degree},
        "fixed_kept": write_numbers(aliasing.fixed_kept),
        "curves_kept": write_numbers(aliasing.curves_kept),
        "relations": write_numbers(aliasing.relations),
        "random_kept": write_numbers(design.random_kept),
        "offset": write_numbers(summary.offset),
        "to_coefficients": write_numbers(summary.to_coefficients),
    }
    for option, z in zip(_SCALES, (design.scale, design.noise_scale), strict=True):
        record[option] = {"lowest": write_numbers(z.lowest), "ranges": write_numbers(z.ranges)}
    return record


def rebuild(record: dict[str, Any], model: SavedModel) -> DesignWithoutRows:
    """Invert `describe`. Call this inside `model.loading`."""
    reader = _read_reader(record, model)
    check_count("rows", record["rows"], 2)
    check_count("subjects", record["subjects"], 2)
    ranges = {}
    for name in ranged_columns(reader):
        low, high = read_finite(record["ranges"][name], (2,)).tolist()
        require(low <= high, "a range")
        ranges[name] = (low, high)
    width = len(reader.mean.names)
    summary = TableSummary(
        n_rows=record["rows"],
        n_subjects=record["subjects"],
        dropped=model.dropped,
        ranges=ranges,
        response_branch=_read_branch(record["response_branch"], reader),
        offset=read_finite(record["offset"], (width,)),
        to_coefficients=read_finite(record["to_coefficients"], (width, width)),
    )
    return DesignWithoutRows(reader, summary)


def _read_reader(record: dict[str, Any], model: SavedModel) -> Reader:
    specification = model.specification
    budget = model.sandbox.budget
    tables.spend_on_names(record["columns"], budget)
    columns = {stored["name"]: _read_column(stored) for stored in record["columns"]}
    formulas = parse_formulas(specification, list(columns), model.scope)

    needed = {name for names in needs(specification, formulas).values() for name in names}
    require(needed | {specification.time} <= set(columns), "the list of columns")
    require(set(record["traits"]) <= needed, "the list of traits")
    require(record["response_column"] in formulas[RESPONSE].columns, "the response's column")

    encoders = {}
    for key, formula in formulas.items():
        encoders[key] = _read_encoder(record["formulas"][key], formula, columns, budget)
    require(len(encoders[RESPONSE].names) == 1, "the response")
    labels = specification.kernel.labels if specification.kernel else ()
    return Reader(
        specification=specification,
        formulas=formulas,
        columns=columns,
        response=encoders[RESPONSE],
        response_column=record["response_column"],
        mean=_read_mean(record, model, encoders),
        random=encoders["random"],
        random_kept=read_marks(record["random_kept"], len(encoders["random"].names)),
        scale=_read_scale(record["scale"], encoders.get("scale")),
        noise_scale=_read_scale(record["noise_scale"], encoders.get("noise_scale")),
        kernel_levels={name: {} for name in labels},
        traits=list(record["traits"]),
    )


# Columns


def _write_column(how: Column) -> dict[str, Any]:
    return {
        "name": how.name,
        "kind": how.kind,
        "levels": values.write_all(how.levels),
        "ranking": values.write_all(how.ranking),
        "origin": values.write(how.origin),
        "narrow": how.narrow,
        "verbatim": how.verbatim,
        "is_response": how.is_response,
    }


def _read_column(stored: dict[str, Any]) -> Column:
    how = Column(
        name=stored["name"],
        kind=stored["kind"],
        levels=tuple(_read_levels(stored["levels"])),
        ranking=tuple(_read_levels(stored["ranking"])),
        origin=values.read(stored["origin"]),
        narrow=stored["narrow"],
        verbatim=read_flag(stored["verbatim"]),
        is_response=read_flag(stored["is_response"]),
    )
    require(isinstance(how.name, str) and how.kind in get_args(ColumnKind), "a column's kind")
    require(how.narrow in (None, *NARROW_FLOATS), "a column's precision")
    require(isinstance(how.origin, _ORIGINS.get(how.kind, type(None))), "a column's origin")
    require(bool(how.levels) == (how.kind == "factor"), "a column's levels")
    require(not how.ranking or set(how.levels) <= set(how.ranking), "a column's order")
    return how


def _read_levels(stored: Any) -> list[Any]:
    require(isinstance(stored, list), "a list of levels")
    levels = values.read_all(stored)
    require(len(set(levels)) == len(levels) and None not in levels, "a list of levels")
    return levels


# Formulas


def _write_state(encoder: Encoder) -> dict[str, Any]:
    encoder.refuse_whole_column_term()  # With no rows to try it on, a load could not tell.
    transforms, levels = encoder.state
    return {
        "transforms": {label: values.write(memory) for label, memory in transforms.items()},
        "levels": {label: values.write_all(found) for label, found in levels.items()},
    }


def _read_encoder(
    stored: dict[str, Any], formula: Formula, columns: dict[str, Column], budget: Budget
) -> Encoder:
    transforms = {label: values.read(stored["transforms"][label]) for label in formula.factors}
    levels = {label: _read_levels(found) for label, found in stored["levels"].items()}
    budget.spend(CALL * _count_remembered(transforms), "its formulas", rigid=True)
    frame = empty_frame({name: columns[name] for name in formula.columns})
    encoder = Encoder(formula, columns, frame, frame.index, EncoderState(transforms, levels))
    # A transform whose state was missing has now learnt NaN from the empty frame.
    _count_remembered(transforms)
    require(encoder.levels == levels and all(levels.values()), "a factor's levels")
    return encoder


def _count_remembered(state: Any) -> int:
    """Count the numbers in transforms' states, which may hold nothing else."""
    if isinstance(state, dict):
        return sum(map(_count_remembered, state.values()))
    if state is None:
        return 0
    numbers = np.asarray(state)
    plain = numbers.dtype.kind in "biuf" and np.isfinite(numbers).all()
    require(plain and max(numbers.shape, default=1) <= _MOST_REMEMBERED, "a transform's state")
    return numbers.size


def _read_mean(
    record: dict[str, Any], model: SavedModel, encoders: dict[str, Encoder]
) -> MeanDesign:
    fixed = encoders[MEAN]
    varying = encoders.get("varying")
    n_varying = 0 if varying is None else len(varying.names)
    aliasing = Aliasing(
        fixed_kept=read_marks(record["fixed_kept"], len(fixed.names)),
        curves_kept=read_marks(record["curves_kept"], n_varying),
        relations=read_finite(record["relations"], (n_varying + len(fixed.names), None)),
    )
    basis = None if varying is None else _read_basis(record["basis"], model)
    return MeanDesign(fixed, varying, basis, aliasing, times=np.empty(0))


def _read_basis(stored: dict[str, Any], model: SavedModel) -> Basis:
    knots = read_finite(stored["knots"], (None,))
    require(2 <= len(knots) <= model.sandbox.curve_size and all(np.diff(knots) > 0), "the knots")
    check_count("degree", stored["degree"])
    require(stored["degree"] <= DEGREE, "the splines' degree")
    spline = model.specification.basis
    penalty = None if spline is None else spline.penalty
    return Basis(model.specification.time, knots, stored["degree"], penalty)


def _read_scale(stored: dict[str, Any], encoder: Encoder | None) -> VarianceDesign:
    z = VarianceDesign(
        encoder,
        lowest=read_finite(stored["lowest"], (None,)),
        ranges=read_finite(stored["ranges"], (None,)),
    )
    require(len(z.names) == len(z.lowest) == len(z.ranges) and all(z.ranges > 0), "a scale's range")
    return z


# The inverse of the left side


def _write_branch(branch: Branch | str) -> dict[str, Any]:
    if isinstance(branch, str):
        return {"refusal": branch}
    ends = write_numbers([branch.low, branch.high])
    return {"column": branch.column, "ends": ends, "increasing": branch.increasing}


def _read_branch(stored: dict[str, Any], reader: Reader) -> Branch | str:
    if "refusal" in stored:
        return str(stored["refusal"])
    low, high = values.read_numbers(stored["ends"], (2,)).tolist()
    require(low < high and stored["column"] in reader.response.formula.columns, "the inverse")
    return Branch(stored["column"], low, high, read_flag(stored["increasing"]))
