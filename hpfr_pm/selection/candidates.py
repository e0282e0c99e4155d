"""Naming the models to choose from, and checking that they describe the same measurements."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.design.table import spelling
from hpfr_pm.errors import DataError
from hpfr_pm.fit import Fit
from hpfr_pm.model import HPFR
from hpfr_pm.symbolic import Array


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
    settings = [vars(model_of(item).likelihood.specification) for item in items]
    varied = [key for key, value in settings[0].items() if any(s[key] != value for s in settings)]
    shown = varied or ["family"]
    names = [
        ", ".join(
            str(one[key]) if key in ("formula", "family") else f"{key}={one[key]}" for key in shown
        )
        for one in settings
    ]
    if len(set(names)) < len(names):
        names = [f"{index}: {name}" for index, name in enumerate(names)]
    return dict(zip(names, items, strict=True))


def labels(names: Iterable[Any]) -> pd.Index:
    """Return the index of a table with a row a model."""
    return pd.Index(list(names), name="model", tupleize_cols=False)


def common_order(design: Design) -> Array:
    """Order `design.rows` in a way that does not depend on the model's terms or kernel."""
    rows = design.rows
    return np.lexsort([rows.position, rows.side, rows.y, rows.time, rows.code])


def check_same_rows(candidates: Mapping[Any, Fit | HPFR], same_layout: bool = False) -> None:
    """Refuse models of different rows or responses. `same_layout` asks for one subject and time."""
    (name, first), *others = ((key, model_of(c).likelihood.design) for key, c in candidates.items())
    for other, second in others:
        pair = f"{name!r} and {other!r}"
        if len(first.data) != len(second.data):
            raise DataError(
                f"{pair} use different rows, {len(first.data)} and {len(second.data)}, so they "
                "cannot be compared. Drop the rows that either lacks, and fit both to the rest."
            )
        shared = first.subject == second.subject, first.time == second.time
        if same_layout and not all(shared):
            raise DataError(f"{pair} differ in subject= or time=. Give both the same columns.")
        (ids, times, y, side), (other_ids, other_times, other_y, other_side) = (
            _measurements(design, *shared) for design in (first, second)
        )
        if not (np.array_equal(ids, other_ids) and np.array_equal(times, other_times)):
            raise DataError(
                f"{pair} use different rows: their subjects or times differ. Fit both to one table."
            )
        if same_layout and first.rows.subjects.tolist() != second.rows.subjects.tolist():
            raise DataError(f"{pair} hold their ids in different types. Fit both to one table.")
        if not np.allclose(y, other_y, rtol=1e-12, atol=0):
            raise DataError(
                f"{pair} have different responses ({first.response_name!r} and "
                f"{second.response_name!r} differ in value), so they cannot be compared. Give "
                "both the same response, on the same scale."
            )
        if not np.array_equal(side, other_side):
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
    for other in (other for other in candidates if other not in restricted):
        raise DataError(
            f"{name!r} is fitted by REML and {other!r} by ML. REML's likelihood is that of the "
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
    return bool(np.ptp(volumes) < 1e-6 and gap < 1e-6 * first.residual.std())


def _measurements(design: Design, by_subject: bool, by_time: bool) -> list[Array]:
    rows = design.rows
    ids = np.array([str(spelling(label)) for label in rows.subjects.tolist()])[rows.code]
    keys = [ids if by_subject else np.zeros(len(ids)), rows.time * by_time, rows.y, rows.side]
    order = np.lexsort(keys[::-1])
    return [key[order] for key in keys]
