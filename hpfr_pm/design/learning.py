"""Learning a design from a specification and the table to be fitted."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design import audit
from hpfr_pm.design import formula as formulas
from hpfr_pm.design.columns import NUMERIC_ROLES, Column, Role, in_order, learn, present
from hpfr_pm.design.design import Design, Dropped
from hpfr_pm.design.encoder import Encoder
from hpfr_pm.design.formula import MEAN, RESPONSE, Formula
from hpfr_pm.design.mean import MeanDesign, warn_of_aliased
from hpfr_pm.design.rank import independent
from hpfr_pm.design.reader import Matrices, Reader, as_formulas_take, needs
from hpfr_pm.design.response import check_bounds, check_missing
from hpfr_pm.design.splines import Basis
from hpfr_pm.design.table import as_frame, column, column_names, complete_rows
from hpfr_pm.design.variance import VarianceDesign
from hpfr_pm.errors import DataError, listed
from hpfr_pm.specification import BSpline, Specification
from hpfr_pm.symbolic import Array


def learn_design(
    specification: Specification,
    data: Any,
    scope: Mapping[str, Any],
    dropped: Dropped | None = None,
) -> Design:
    """Check a table and build its matrices. `dropped` counts what it has lost already."""
    # A table from an older file is read as it was when it was fitted. The file's sandbox says how.
    sandbox = scope.get(formulas.SANDBOX)
    verbatim = getattr(sandbox, "verbatim", False)
    separate_origins = getattr(sandbox, "separate_origins", False)

    parsed = parse_formulas(specification, column_names(as_frame(data, ())), scope)
    roles = _roles(specification, parsed)
    table = as_frame(data, roles)
    check_missing(specification.observation, table, parsed[RESPONSE].columns, "data")
    used = _complete(table, roles, specification.missing, verbatim)
    labels = used[specification.time].index.copy()

    columns = {}
    for name, role in roles.items():
        is_id = name in specification.subject_columns
        columns[name] = learn(name, used[name], role, verbatim or is_id)
    if not separate_origins:
        columns = share_origins(columns, parsed, specification.time)
    read = {name: how.read(used[name]) for name, how in columns.items()}
    frame = as_formulas_take(columns, read, len(labels))

    reader = _learn_reader(specification, parsed, columns, frame, labels)
    matrices = Matrices(
        mean=reader.mean.fitted,
        y=reader.response.fitted,
        random=reader.random.fitted,
        scale=reader.scale.fitted(len(frame)),
        noise_scale=reader.noise_scale.fitted(len(frame)),
    )
    rows = reader.assemble(frame, np.arange(len(frame)), labels, "data", matrices)
    kept = pd.DataFrame({name: values.array for name, values in used.items()}, labels, copy=True)
    audit.check(reader, kept, frame, rows)
    n_dropped, n_subjects_dropped = dropped or Dropped()
    if len(kept) < len(table):
        n_dropped += len(table) - len(kept)
        n_subjects_dropped += _count_subjects(specification, table) - len(rows.subjects)
    design = Design(
        **vars(reader),
        data=kept,
        rows=rows,
        n_dropped=n_dropped,
        n_subjects_dropped=n_subjects_dropped,
    )
    if specification.response_bounds is not None:
        # Bounds reach the formula's scale only through a monotone left side. This refuses others.
        _ = design.response_branch
    return design


def _learn_reader(
    specification: Specification,
    parsed: dict[str, Formula],
    columns: dict[str, Column],
    frame: pd.DataFrame,
    labels: pd.Index,
) -> Reader:
    """Encode the fitted rows, and keep all that is needed to encode others in the same way."""
    response_column = _response_column(specification, parsed[RESPONSE], frame)
    if response_column:  # The bounds come first, as a logarithm would refuse a row less clearly.
        check_bounds(specification, frame[response_column], labels, "data")
    encoders = {key: Encoder(formula, columns, frame, labels) for key, formula in parsed.items()}
    if len(encoders[RESPONSE].names) != 1 or not response_column:
        raise DataError("The response must be one numeric column. Put arithmetic in I().")

    times = frame[specification.time].to_numpy(float)
    basis = None
    if "varying" in encoders:
        basis = Basis.learn(specification.basis or BSpline(), specification.time, times)
    mean = MeanDesign.learn(encoders[MEAN], encoders.get("varying"), basis, times)
    random_kept = independent(encoders["random"].fitted)
    warn_of_aliased(encoders["random"], random_kept)

    kernel_levels = {}
    for name in _kernel_labels(specification):
        levels = in_order(frame[name].unique().tolist())
        kernel_levels[name] = {level: code for code, level in enumerate(levels)}

    return Reader(
        specification=specification,
        formulas=parsed,
        columns=columns,
        response=encoders[RESPONSE],
        response_column=response_column,
        mean=mean,
        random=encoders["random"],
        random_kept=random_kept,
        scale=VarianceDesign.learn(encoders.get("scale")),
        noise_scale=VarianceDesign.learn(encoders.get("noise_scale")),
        kernel_levels=kernel_levels,
        traits=_traits(specification, parsed, frame),
    )


def parse_formulas(
    specification: Specification, available: Sequence[Any], scope: Mapping[str, Any]
) -> dict[str, Formula]:
    """Parse every formula, so that all are checked before any is evaluated."""
    response, mean = formulas.split(specification.formula)
    texts = {RESPONSE: f"0 + {response}", MEAN: mean} | specification.formulas
    texts.setdefault("random", "0")
    return {key: formulas.parse(text, key, available, scope) for key, text in texts.items()}


def share_origins(
    columns: Mapping[str, Column], parsed: Mapping[str, Formula], time: str
) -> dict[str, Column]:
    """Count columns that meet in one expression, as in `I(day >= start)`, from one origin.

    For dates that is the time column's if it is among them, and else the earliest. Durations
    count from zero, so that their ratios and their sums with dates are right too.
    """
    shared = dict(columns)
    groups = {name: {name} for name in columns}  # each date, with those that it meets at any remove
    for factor in (factor for formula in parsed.values() for factor in formula.factors.values()):
        met = {name for name in factor.inputs.values() if columns[name].origin is not None}
        dates = {other for name in met if columns[name].kind == "date" for other in groups[name]}
        groups |= dict.fromkeys(dates, dates)
        if len(met) > 1:
            for duration in met - dates:
                shared[duration] = replace(columns[duration], origin=pd.Timedelta(0))

    for name, group in groups.items():
        if len(group) == 1:
            continue
        origins = [columns[other].origin for other in group]
        if len({origin.tz is None for origin in origins}) > 1:
            raise DataError(
                f"Of the dates {listed(sorted(group))}, which meet in one term, some have a time "
                "zone and some none. Make them agree with .dt.tz_localize()."
            )
        origin = columns[time].origin if time in group else min(origins)
        shared[name] = replace(columns[name], origin=origin)
    return shared


def _kernel_labels(specification: Specification) -> Sequence[str]:
    """List the kernel's columns whose values are only compared, as `Same` does."""
    return specification.kernel.labels if specification.kernel else ()


def _roles(specification: Specification, parsed: Mapping[str, Formula]) -> dict[str, Role]:
    """Say how each used column is to be read. A later role overrules an earlier one."""
    roles: dict[str, Role] = {}
    for formula in parsed.values():
        roles |= {name: "covariate" for name in formula.columns if name not in roles}
        roles |= dict.fromkeys(formula.categories, "category")
    predictors = {name for key in parsed if key != RESPONSE for name in parsed[key].columns}
    for name in parsed[RESPONSE].columns:
        roles[name] = "number" if name in predictors else "response"

    labels = _kernel_labels(specification)
    kernel_columns = specification.kernel.columns if specification.kernel else ()
    for name in filter(None, (*kernel_columns, specification.weights)):
        if name not in labels:
            roles[name] = "number"
    roles[specification.time] = "time"

    for name in specification.subject_columns:
        roles[name] = "category" if name in roles else "label"
    for name in filter(None, (*labels, specification.cluster, *specification.observation.columns)):
        roles.setdefault(name, "label")
    return roles


def _complete(
    table: pd.DataFrame, roles: Mapping[str, Role], missing: str, verbatim: bool
) -> dict[str, pd.Series]:
    """Return the used columns, less the rows in which any is missing."""
    used = {name: column(table, name) for name in roles}
    if not len(table):
        raise DataError("`data` has no rows. Check the filter that made it.")
    nan_if_missing = {}
    for name, values in used.items():
        has_value = present(values, verbatim)
        if not has_value.any():
            raise DataError(f"{name!r} is missing in every row. Fill it, or leave it out.")
        if roles[name] in NUMERIC_ROLES:  # Here text such as "nan" is missing too.
            nan_if_missing[name] = learn(name, values, roles[name], verbatim=True).read(values)
        else:
            nan_if_missing[name] = np.where(has_value, 0.0, np.nan)
    keep = complete_rows(nan_if_missing, missing)
    if not keep.any():
        raise DataError("Every row has a missing value. Leave out the emptiest column.")
    if keep.all():
        return used
    return {name: values.iloc[keep] for name, values in used.items()}


def _count_subjects(specification: Specification, table: pd.DataFrame) -> int:
    """Count the ids in a table, whatever else is missing from their rows."""
    ids = [column(table, name) for name in specification.subject_columns]
    has_id = np.all([present(part) for part in ids], axis=0)
    codes = np.column_stack([pd.factorize(part)[0] for part in ids])
    return len(np.unique(codes[has_id], axis=0))


def _traits(
    specification: Specification, parsed: Mapping[str, Formula], frame: pd.DataFrame
) -> list[str]:
    """List the covariates that never change within a subject, though they had the chance."""
    needed = needs(specification, parsed)
    others = (*specification.subject_columns, specification.time, *_kernel_labels(specification))
    covariates = dict.fromkeys(needed["mean"] + needed["random"])
    names = [name for name in covariates if name not in others]
    if not names:
        return []
    first = _first_rows(specification, frame)
    if (first == np.arange(len(frame))).all():  # No subject has a second row.
        return []
    return [name for name in names if not _changes(frame[name], first)]


def _response_column(specification: Specification, response: Formula, frame: pd.DataFrame) -> str:
    """Return the column that is measured: in `I(base - y)`, the first that changes in a subject."""
    names = response.columns
    if len(names) <= 1:
        return names[0] if names else ""
    first = _first_rows(specification, frame)
    measured = [name for name in names if name != specification.time]
    return next((name for name in measured if _changes(frame[name], first)), measured[0])


def _first_rows(specification: Specification, frame: pd.DataFrame) -> Array:
    """Return, for each row, the place of its subject's first row."""
    code = np.zeros(len(frame), int)
    for name in specification.subject_columns:
        code = pd.factorize(code * len(frame) + pd.factorize(frame[name])[0])[0]
    return np.unique(code, return_index=True)[1][code]


def _changes(values: pd.Series, first_rows: Array) -> bool:
    """Say whether a column changes within any subject."""
    array = values.to_numpy()
    return bool((array != array[first_rows]).any())
