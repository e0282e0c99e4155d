"""Choosing the knots of the coefficient curves."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import pandas as pd

from hpfr_pm import parallel
from hpfr_pm.errors import DataError, check_choice
from hpfr_pm.fit import Fit
from hpfr_pm.model import HPFR
from hpfr_pm.selection.candidates import method_of, model_of
from hpfr_pm.selection.comparison import criteria
from hpfr_pm.specification import BSpline


@dataclass(frozen=True, repr=False, eq=False)
class KnotSelection:
    """The result of `select_knots`.

    Attributes
    ----------
    knots : int or tuple of float
        The best candidate.
    fit : Fit
        Its fit.
    table : DataFrame
        A row a candidate: `df`, `loglik`, `aic`, `bic`, `rmse`, `converged` and `error`.
    """

    knots: Any
    fit: Fit
    table: pd.DataFrame

    def __repr__(self) -> str:
        return f"Chosen: knots={self.knots}\n{self.table.dropna(axis=1, how='all')}"


def select_knots(
    model: HPFR | Fit,
    candidates: Iterable[Any],
    *,
    criterion: str = "bic",
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> KnotSelection:
    """Fit a model with each of several sets of knots, and keep the best.

    Parameters
    ----------
    model : HPFR or Fit
        A model with `varying=`. Its basis keeps any penalty. Knots are ranked by maximum
        likelihood; given a REML fit, the winner is then fitted by REML.
    candidates : iterable
        Each is a count of knots, ends included, or a list of positions. One that fails, as when
        the data cannot support it, is reported and passed over.
    criterion : {"bic", "aic"}
        What to minimise. A fit that did not converge wins only if none did.
    n_jobs, progress
        As in `compare`.

    Returns
    -------
    KnotSelection
    """
    check_choice("criterion", criterion, ("bic", "aic"))
    method = method_of(model)
    model = model_of(model)
    if not isinstance(model, HPFR) or model.likelihood.specification.varying is None:
        raise DataError('select_knots needs a model with curves. Build it with varying="1".')
    basis = model.likelihood.specification.basis or BSpline()
    given = candidates if isinstance(candidates, Iterable) else ()
    bases = list(dict.fromkeys(replace(basis, knots=knots) for knots in given))
    if not bases:
        raise DataError("candidates= must list counts of knots, such as range(4, 21, 2).")
    outcomes = parallel.in_order(partial(_fit, model), bases, n_jobs=n_jobs, progress=progress)
    parallel.report(outcomes, [f"knots={basis.knots}" for basis in bases])
    table = pd.DataFrame([outcome.value[1] if outcome.value else {} for outcome in outcomes])
    table = table.assign(converged=table["converged"].eq(True), error=[o.error for o in outcomes])
    best = table.sort_values(["converged", criterion], ascending=[False, True]).index[0]
    index = pd.Index([basis.knots for basis in bases], name="knots", tupleize_cols=False)
    fit, _ = outcomes[best].value
    if method != "ml":
        fit = fit.model.fit(method=method, progress=progress)
    return KnotSelection(bases[best].knots, fit, table.set_axis(index))


def _fit(model: HPFR, basis: BSpline) -> tuple[Fit, dict[str, Any]]:
    fit = model.replace(basis=basis).fit(progress=False)
    return fit, criteria(fit)
