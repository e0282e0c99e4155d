"""Choosing a covariance, a family and knots, one argument at a time."""

from collections.abc import Iterable
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.errors import DataError, check_choice
from hpfr_pm.fit import Fit
from hpfr_pm.model import HPFR, model_around
from hpfr_pm.selection.candidates import method_of, model_of
from hpfr_pm.selection.search import Tried, rank, search
from hpfr_pm.specification import Specification


@dataclass(frozen=True, repr=False, eq=False)
class Selection:
    """The result of `select`.

    Attributes
    ----------
    fit : Fit
        The chosen model's fit. `fit.model` prints as the call that builds it.
    table : DataFrame
        A row for each model tried, the best first, and indexed in the order tried: the arguments
        that differ, `df`, `loglik`, `bic`, `converged` and `error`.
    untried : tuple of str
        A sentence for each usual candidate that was left out, with the reason.
    """

    fit: Fit
    table: pd.DataFrame
    untried: tuple[str, ...] = ()

    def __repr__(self) -> str:
        best = self.table.head().drop(columns="error").to_string(float_format="{:.1f}".format)
        lines = [f"Chosen: {self.fit.model!r}", f"The best of {len(self.table)} models:", best]
        return "\n".join([*lines, *(f"Not tried: {sentence}" for sentence in self.untried)])


def select(
    model: HPFR | Fit,
    *,
    keep: Iterable[str] = (),
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Selection:
    """Find a good kernel, random effects, `scale`, `noise_scale`, family and knots, by BIC.

    From the given model, each argument in turn takes its best value, until none changes. Last,
    where some reading is doubtful, the winner is tried with ``noise=hp.OutlyingReadings()``.
    The formula, `varying`, `weights` and any `Same` stay as they are. Candidates that would be
    very slow are left out, and listed in `untried`.

    Parameters
    ----------
    model : HPFR or Fit
        Where to start. Models are ranked by maximum likelihood; given a REML fit, the winner is
        then fitted by REML, and outlying readings are not tried.
    keep : list of str
        Arguments of `HPFR` to leave alone, such as ``["family", "basis"]``. Keep ``"noise"`` if
        you will need robust errors, which outlying readings do not have.
    n_jobs, progress
        As in `compare`.

    Returns
    -------
    Selection
        A model that fails is a row of its table. One that did not converge wins only if none did.
    """
    if not isinstance(model_of(model), HPFR):
        raise DataError(f"select takes a model or a fit, not a {type(model).__name__}.")
    named = [keep] if isinstance(keep, str) or not isinstance(keep, Iterable) else list(keep)
    kept = ["basis" if name == "knots" else name for name in named]
    for name in kept:
        check_choice("keep", name, [option.name for option in fields(Specification)])
    found = search(model_of(model).likelihood, method_of(model), kept, n_jobs, progress)
    fit = Fit(model_around(found.solution.likelihood), found.solution)
    return Selection(fit, _table(found.tried), found.untried)


def _table(tried: Tried) -> pd.DataFrame:
    first = next(iter(tried)).options()
    varied = [name for name in first if any(getattr(one, name) != first[name] for one in tried)]
    rows = []
    for model, outcome in tried.items():
        row: dict[str, Any] = {name: str(getattr(model, name)) for name in varied}
        solution = outcome.value
        row["df"] = solution.df if solution else np.nan
        row["loglik"] = solution.estimate.loglik if solution else np.nan
        row["bic"] = solution.bic if solution else np.nan
        row["converged"] = rank(outcome)[0] == 0
        row["error"] = outcome.error
        rows.append(row)
    ranks = [rank(outcome) for outcome in tried.values()]
    return pd.DataFrame(rows).iloc[sorted(range(len(rows)), key=ranks.__getitem__)]
