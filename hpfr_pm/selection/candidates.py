"""Naming the models to choose from, and checking that they describe the same measurements."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.design.table import spelling
from hpfr_pm.errors import DataError
from hpfr_pm.fit import Fit
from hpfr_pm.model import HPFR
from hpfr_pm.symbolic import Array

#: Two models' responses are the same if they differ by less than this share, which is rounding.
_SAME_RESPONSE = 1e-12
#: Two means are the same if their residuals, and their log determinants, agree to this share.
_SAME_MEAN = 1e-6


def model_of(candidate: Fit | HPFR) -> HPFR:
    """Return a model, or the model of a fit."""
    return candidate.model if isinstance(candidate, Fit) else candidate


def method_of(candidate: Fit | HPFR) -> str:
    """Return the method by which to refit: a fit's own, and ML for a model."""
    return candidate.method if isinstance(candidate, Fit) else "ml"


def named(candidates: Any) -> dict[Any, Fit | HPFR]:
    """Give each of one, a list or a mapping of fits and models a name."""
    given = candidates.values() if isinstance(candidates, Mapping) else candidates
    items = list(given) if isinstance(given, Iterable) else [given]
    if not items or not all(isinstance(item, Fit | HPFR) for item in items):
        raise DataError("Give a list of fits or models, or a dict of them by name.")
    if isinstance(candidates, Mapping):
        return dict(candidates)
    # The name is what sets a model apart from the others.
    settings = [model_of(item).likelihood.specification.options() for item in items]
    varied = [key for key, value in settings[0].items() if any(s[key] != value for s in settings)]
    shown = varied or ["family"]
    names = [", ".join(_setting(key, one[key]) for key in shown) for one in settings]
    if len(set(names)) < len(names):
        names = [f"{index}: {name}" for index, name in enumerate(names)]
    return dict(zip(names, items, strict=True))


def _setting(option: str, value: Any) -> str:
    """Write an option in a model's name. A formula and a family speak for themselves."""
    return str(value) if option in ("formula", "family") else f"{option}={value}"


def labels(names: Iterable[Any]) -> pd.Index:
    """Return the index of a table with a row a model."""
    return pd.Index(list(names), name="model", tupleize_cols=False)


def common_order(design: Design) -> Array:
    """Order `design.rows` in a way that does not depend on the model's terms or kernel."""
    rows = design.rows
    return np.lexsort([rows.position, rows.side, rows.y, rows.time, rows.code])


def check_same_rows(candidates: Mapping[Any, Fit | HPFR], same_layout: bool = False) -> None:
    """Refuse models of different rows or responses. `same_layout` asks for one subject and time."""
    designs = {name: model_of(one).likelihood.design for name, one in candidates.items()}
    (name, first), *others = designs.items()
    for other, second in others:
        pair = f"{name!r} and {other!r}"
        if len(first.data) != len(second.data):
            raise DataError(
                f"{pair} use different rows, {len(first.data)} and {len(second.data)}, so they "
                "cannot be compared. Drop the rows that either lacks, and fit both to the rest."
            )
        same_subject = first.subject == second.subject
        same_time = first.time == second.time
        if same_layout and not (same_subject and same_time):
            raise DataError(f"{pair} differ in subject= or time=. Give both the same columns.")
        one = _measurements(first, same_subject, same_time)
        two = _measurements(second, same_subject, same_time)
        if not (np.array_equal(one.ids, two.ids) and np.array_equal(one.time, two.time)):
            raise DataError(
                f"{pair} use different rows: their subjects or times differ. Fit both to one table."
            )
        if same_layout and first.rows.subjects.tolist() != second.rows.subjects.tolist():
            raise DataError(f"{pair} hold their ids in different types. Fit both to one table.")
        if not np.allclose(one.y, two.y, rtol=_SAME_RESPONSE, atol=0):
            raise DataError(
                f"{pair} have different responses ({first.response_name!r} and "
                f"{second.response_name!r} differ in value), so they cannot be compared. Give "
                "both the same response, on the same scale."
            )
        if not np.array_equal(one.side, two.side):
            raise DataError(
                f"{pair} take different rows as censored. A limit's chance is no density, so they "
                "cannot be compared. Give both the same censored=."
            )


def check_same_criterion(candidates: Mapping[Any, Fit | HPFR]) -> None:
    """Refuse a REML fit beside one by ML, or beside one of another mean. A model counts as ML."""
    restricted = {
        name: candidate.solution.design
        for name, candidate in candidates.items()
        if isinstance(candidate, Fit) and candidate.method == "reml"
    }
    if not restricted:
        return
    (name, first), *others = restricted.items()
    by_ml = [other for other in candidates if other not in restricted]
    if by_ml:
        raise DataError(
            f"{name!r} is fitted by REML and {by_ml[0]!r} by ML. REML's likelihood is that of the "
            "residuals, not of the data, so the two cannot be compared. Fit both by one method."
        )
    for other, second in others:
        if not _same_mean(first, second):
            raise DataError(
                f"{name!r} and {other!r} are fitted by REML but differ in their mean, or in its "
                "units or coding. REML's likelihood is that of the residuals from the mean, so "
                'they cannot be compared. Fit both by method="ml", or use fit.wald_tests().'
            )


def _same_mean(first: Design, second: Design) -> bool:
    """Compare what REML depends on: the least-squares residuals, and the determinant of A′A."""
    if first.mean.differences.shape != second.mean.differences.shape:
        return False
    volumes = [np.linalg.slogdet(design.to_coefficients)[1] for design in (first, second)]
    gap = np.abs(np.sort(first.residual) - np.sort(second.residual)).max()
    return bool(np.ptp(volumes) < _SAME_MEAN and gap < _SAME_MEAN * first.residual.std())


class _Measurements(NamedTuple):
    """What two tables must share, sorted by each column in turn."""

    ids: Array
    time: Array
    y: Array
    side: Array


def _measurements(design: Design, by_subject: bool, by_time: bool) -> _Measurements:
    """Sort a design's rows. Ids or times that are not to be compared are set to zero."""
    rows = design.rows
    zeros = np.zeros(len(rows.y))
    ids = np.array([str(spelling(label)) for label in rows.subjects.tolist()])[rows.code]
    columns = [ids if by_subject else zeros, rows.time if by_time else zeros, rows.y, rows.side]
    order = np.lexsort(columns[::-1])
    return _Measurements(*(column[order] for column in columns))
