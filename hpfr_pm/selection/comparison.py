"""Several fits in one table, as in the paper's Table 1."""

from collections.abc import Iterable, Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm import parallel
from hpfr_pm.errors import DataError, warn
from hpfr_pm.fit import Fit
from hpfr_pm.inference.influence import influence, places
from hpfr_pm.model import HPFR
from hpfr_pm.selection.candidates import (
    check_same_criterion,
    check_same_rows,
    labels,
    model_of,
    named,
)


def compare(
    fits: Iterable[Fit | HPFR] | Mapping[Any, Fit | HPFR],
    *,
    without: Any = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> pd.DataFrame:
    """Set fits of the same rows and responses side by side.

    Parameters
    ----------
    fits : list or dict of Fit or HPFR
        A model is fitted here, by ML. One that fails gets a row with its `error`, and a warning.
        REML fits stand only beside other REML fits of the same mean.
    without : list of ids, optional
        Refit each without these subjects, and show how far each fixed effect moves.
    n_jobs : int, optional
        joblib's workers; −1 is one a core. The numbers do not depend on it.
    progress : bool, optional
        By default progress is shown after two seconds.

    Returns
    -------
    DataFrame
        A row a model, in the order given: `family` and its shapes, as `family.nu`; `df`, `loglik`,
        `aic`, `bic`; `rmse`, of the conditional residuals; `converged`; `error`; and for each
        fixed effect `estimate[name]`, `se[name]` and, with `without`, `percent_change[name]`.
    """
    candidates = named(fits)
    check_same_rows(candidates)
    check_same_criterion(candidates)
    if without is not None:
        known = model_of(next(iter(candidates.values()))).likelihood.design.rows.subjects
        without = known[places(known, without)].tolist()
    job = partial(_describe, without=without)
    outcomes = parallel.in_order(job, candidates.values(), n_jobs=n_jobs, progress=progress)
    parallel.report(outcomes, [repr(name) for name in candidates])
    families = [type(model_of(candidate).family).__name__ for candidate in candidates.values()]
    described = [outcome.value or _Description({}, {}, {}) for outcome in outcomes]
    shapes = pd.DataFrame([one.shapes for one in described])
    scores = pd.DataFrame([one.criteria for one in described])
    effects = pd.DataFrame([one.effects for one in described])
    scores = scores.assign(
        converged=scores["converged"].eq(True), error=[outcome.error for outcome in outcomes]
    )
    table = pd.concat([pd.Series(families, name="family"), shapes, scores, effects], axis=1)
    return table.set_axis(labels(candidates))


def criteria(fit: Fit) -> dict[str, Any]:
    """Return the figures by which fits are ranked."""
    rmse = float(np.sqrt(np.mean(fit.residuals() ** 2)))
    figures = {"df": fit.df, "loglik": fit.loglik, "aic": fit.aic, "bic": fit.bic, "rmse": rmse}
    return figures | {"converged": fit.converged}


class _Description(NamedTuple):
    """The three groups of columns in one model's row."""

    shapes: dict[str, float]
    criteria: dict[str, Any]
    effects: dict[str, float]


def _describe(candidate: Fit | HPFR, without: Any) -> _Description:
    fit = candidate if isinstance(candidate, Fit) else candidate.fit(progress=False)
    space = fit.solution.space
    shapes = space.family.natural(fit.solution.shape)
    figures = {"estimate": fit.params, "se": fit.se}
    if without is not None:
        try:
            moved = influence(fit.solution, without, progress=False)
            figures["percent_change"] = moved["percent_change"]
        except DataError as error:  # The fit itself still stands.
            warn(f"The refit without those subjects failed. {error}")
            figures["percent_change"] = np.nan * fit.params
    fixed = [space.names[at] for term in space.design.mean.terms.values() for at in term]
    return _Description(
        {f"family.{name}": float(value) for name, value in shapes.items()},
        criteria(fit),
        {f"{kind}[{name}]": values[name] for name in fixed for kind, values in figures.items()},
    )
