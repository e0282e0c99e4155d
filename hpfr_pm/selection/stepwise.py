"""Choosing a covariance, a family and knots, one argument at a time."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import partial
from itertools import cycle
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm import parallel
from hpfr_pm.errors import DataError, check_choice, warn
from hpfr_pm.families import Normal
from hpfr_pm.fit import Fit
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.model import HPFR, model_around
from hpfr_pm.progress import Progress
from hpfr_pm.selection.alternatives import ALTERNATIVES, other_noise
from hpfr_pm.selection.candidates import method_of, model_of
from hpfr_pm.solution import Solution, solve
from hpfr_pm.specification import Specification

#: A smaller gain in BIC is the optimiser's tolerance, and no reason to change the model.
_TIE = 1e-3
#: Once an argument's values have been ranked, only this many are tried in later rounds.
_RETRIED = 3
Tried = dict[Specification, parallel.Outcome]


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
    """

    fit: Fit
    table: pd.DataFrame

    def __repr__(self) -> str:
        best = self.table.head().drop(columns="error").to_string(float_format="{:.1f}".format)
        return f"Chosen: {self.fit.model!r}\nThe best of {len(self.table)} models:\n{best}"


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
    The formula, `varying`, `weights` and any `Same` stay as they are.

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
    best, tried = search(model_of(model).likelihood, method_of(model), kept, n_jobs, progress)
    return Selection(Fit(model_around(best.likelihood), best), _table(tried))


def search(
    start: Likelihood,
    method: str,
    keep: Iterable[str] = (),
    n_jobs: int | None = 1,
    progress: bool | None = False,
) -> tuple[Solution, Tried]:
    """Return the best model's solution by `method`, and what came of each model tried."""
    current, kept = start.specification, set(keep)
    options = {name: _options(start, name, kept) for name in ALTERNATIVES if name not in kept}
    tried: Tried = {}
    with Progress(progress) as shown:

        def attempt(models: Iterable[Specification], label: str) -> None:
            new = [model for model in dict.fromkeys(models) if model not in tried]
            found = parallel.in_order(
                partial(_fit, start), new, n_jobs=n_jobs, progress=shown, label=label
            )
            tried.update(zip(new, found, strict=True))

        attempt([current], "fitting")
        unchanged = 0
        for step in cycle(options):
            rivals = [current.changed(changes) for changes in options[step]]
            attempt(rivals, f"choosing {step}")
            ranked = sorted(
                dict(zip(rivals, options[step], strict=True)).items(),
                key=lambda pair: _rank(tried[pair[0]]),
            )
            options[step] = [changes for _, changes in ranked[:_RETRIED]]
            (rival, _), (worse, bic) = ranked[0], _rank(tried[current])
            better = _rank(tried[rival]) < (worse, bic - _TIE)
            current, unchanged = (rival, 1) if better else (current, unchanged + 1)
            if unchanged == len(options):
                break

        def challenge(rival: Specification | None, label: str) -> Specification:
            attempt(both := [current, rival or current], label)
            return min(both, key=lambda model: _rank(tried[model]))

        if "noise" not in kept and method == "ml" and tried[current].error is None:
            current = challenge(other_noise(tried[current].value), "choosing noise")
            if current.noise is not None and "family" not in kept:
                # The heavy tails may only have stood in for the wild readings.
                current = challenge(replace(current, family=Normal()), "choosing family")
    best = tried[current]
    if best.error is not None:
        raise DataError(f"Every fit failed. The first was {best.error}")
    for category, message in best.warnings:
        warn(message, category)
    return best.value if method == "ml" else solve(best.value.likelihood, method=method), tried


def _options(start: Likelihood, step: str, kept: set[str]) -> list[dict[str, Any]]:
    """List one argument's values, the user's own first, as changes that spare what is kept."""
    others = list(ALTERNATIVES[step](start.design))
    own = {name: getattr(start.specification, name) for changes in others for name in changes}
    return [{k: v for k, v in changes.items() if k not in kept} for changes in (own, *others)]


def _fit(start: Likelihood, model: Specification) -> Solution:
    return solve(
        start
        if model == start.specification
        else start.changed(model.options() | {"kernel": model.kernel_as_given})
    )


def _rank(outcome: parallel.Outcome) -> tuple[int, float]:
    if outcome.error is not None:
        return 2, np.inf
    # BIC does not count what the design cannot identify, but such a model should lose a tie.
    solution = outcome.value
    return int(not solution.estimate.converged), solution.bic + 10 * _TIE * solution.ridges.size


def _table(tried: Tried) -> pd.DataFrame:
    first, rows = next(iter(tried)).options(), []
    varied = [name for name in first if any(getattr(m, name) != first[name] for m in tried)]
    for model, outcome in tried.items():
        solution = outcome.value
        figures = (
            (solution.df, solution.estimate.loglik, solution.bic) if solution else [np.nan] * 3
        )
        arguments = {name: str(getattr(model, name)) for name in varied}
        state = {"converged": _rank(outcome)[0] == 0, "error": outcome.error}
        rows.append(arguments | dict(zip(("df", "loglik", "bic"), figures, strict=True)) | state)
    ranks = [_rank(outcome) for outcome in tried.values()]
    return pd.DataFrame(rows).iloc[sorted(range(len(rows)), key=ranks.__getitem__)]
