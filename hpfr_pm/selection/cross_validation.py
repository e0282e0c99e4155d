"""Scoring models on subjects that they were not fitted to."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm import parallel
from hpfr_pm.errors import DataError, check_choice, check_count, check_level
from hpfr_pm.fit import Fit
from hpfr_pm.model import HPFR
from hpfr_pm.seeds import Seed, entropy
from hpfr_pm.selection.candidates import check_same_rows, labels, method_of, model_of, named
from hpfr_pm.selection.folds import FoldJob, Folds, score_fold
from hpfr_pm.solution import Solution

#: The number of folds, unless there are fewer subjects.
_DEFAULT_FOLDS = 5
#: The scores of a set of hidden rows, in the order in which they are shown.
_SCORES = ["rmse", "log_score", "coverage", "width", "n_rows"]


@dataclass(frozen=True, repr=False, eq=False)
class CrossValidation:
    """The result of `cross_validate`.

    Attributes
    ----------
    scores : DataFrame
        A row a model, over its hidden rows: `rmse`; `log_score`, the mean log predictive density,
        of which more is better; the intervals' `coverage` and mean `width`; `n_rows`; `gap`, its
        log score less the best model's on the rows that both scored; `gap_se`, the standard error
        of that over subjects; and the count of `failed` folds. A censored row's log score is the
        log probability of lying beyond its limit. It has no part in `rmse` or `coverage`.
    best
        The name of the model with the highest log score, among those with the fewest failures.
    folds : DataFrame
        The scores for each `model` and `fold`, with `converged` and `error`.
    predictions : DataFrame
        A row for each model and hidden row, with the table's index: `model`, `fold`, `subject`,
        `time`, `observed`, `estimate`, `lower`, `upper`, `n_history` and `log_score`. Where some
        rows are censored, `observed` holds their limit and `censored` their side, −1 or 1.
    """

    scores: pd.DataFrame
    best: Any
    folds: pd.DataFrame
    predictions: pd.DataFrame

    def __repr__(self) -> str:
        table = self.scores.to_string(float_format="{:.4g}".format)
        return f"{table}\nBest log score: {self.best}" if len(self.scores) > 1 else table


def cross_validate(
    model: HPFR | Fit | Iterable[HPFR | Fit] | Mapping[Any, HPFR | Fit],
    *,
    task: str = "interpolation",
    folds: int | None = None,
    observed: float = 0.5,
    select: bool = False,
    interval: str = "bootstrap",
    level: float = 0.95,
    seed: Seed = 0,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> CrossValidation:
    """Hold out whole subjects, and score the prediction of some of their rows from the others.

    Parameters
    ----------
    model : HPFR, or a list or dict of them
        Several models, such as one for each fixed ν, meet the same folds and hidden rows.
    task : {"interpolation", "forecast"}
        Whether a held-out subject shows a random share of its visits, or its first ones.
    folds : int, optional
        From 2 to the number of subjects. The default is 5, or one a subject if there are fewer.
    observed : float
        The share of visits shown, rounded down. With 0, subjects are predicted from nothing.
    select : bool
        Run `select` inside each fold, so that the scores allow for the choice of model too.
    interval, level
        The intervals whose coverage and width are scored, as in `Fit.predict`.
    seed : int or numpy.random.Generator, default 0
        Sets the folds, the hidden rows and the bootstrap. Calls with one seed are comparable.
    n_jobs, progress
        As in `compare`.

    Returns
    -------
    CrossValidation
        A fold that fails is reported there and in a warning, and the others stand.
    """
    models = named(model)
    check_same_rows(models, same_layout=True)
    check_choice("task", task, ("interpolation", "forecast"))
    check_choice("interval", interval, (*Solution.intervals, "calibrated"))
    check_level(level)
    if not isinstance(observed, Real) or not 0 <= float(observed) < 1:
        raise DataError(f"observed={observed!r} must be a share of the visits, from 0 to below 1.")
    design = model_of(next(iter(models.values()))).likelihood.design
    subjects = len(design.rows.subjects)
    folds = min(_DEFAULT_FOLDS, subjects) if folds is None else folds
    check_count("folds", folds, 2)
    if folds > subjects:
        raise DataError(f"folds={folds} is more than the {subjects} subjects. Lower it.")
    number = entropy(seed)
    split = Folds.draw(design, folds, task, observed, number)
    pairs = [(name, fold) for name in models for fold in range(folds)]
    jobs = [
        FoldJob(model_of(models[name]).likelihood, method_of(models[name]), fold)
        for name, fold in pairs
    ]
    score = partial(
        score_fold, folds=split, select=select, interval=interval, level=level, seed=number
    )
    outcomes = parallel.in_order(
        score, jobs, n_jobs=n_jobs, progress=progress, label="cross-validating"
    )
    parallel.report(outcomes, [f"fold {fold} of {name!r}" for name, fold in pairs])
    return _gather(list(models), pairs, outcomes)


def _scores(tables: list[pd.DataFrame]) -> dict[str, float]:
    """Score the hidden rows of some folds together."""
    if not tables:
        return {"n_rows": 0}
    rows = pd.concat(tables)
    exact = rows[rows["censored"] == 0] if "censored" in rows else rows
    return {
        "rmse": np.sqrt(((exact["observed"] - exact["estimate"]) ** 2).mean()),
        "log_score": rows["log_score"].mean(skipna=False),
        "coverage": exact["observed"].between(exact["lower"], exact["upper"]).mean(),
        "width": (rows["upper"] - rows["lower"]).mean(skipna=False),
        "n_rows": len(rows),
    }


def _gap(own: dict[int, pd.DataFrame], best: dict[int, pd.DataFrame]) -> tuple[float, float]:
    """Return the mean difference in log score, and its standard error with subjects as clusters."""
    shared = [fold for fold in own if fold in best]
    if not shared:
        return np.nan, np.nan
    mine = pd.concat([own[fold] for fold in shared])
    theirs = pd.concat([best[fold] for fold in shared])
    gaps = mine["log_score"].to_numpy() - theirs["log_score"].to_numpy()
    sums = np.bincount(pd.factorize(mine["subject"])[0], gaps - gaps.mean())
    error = np.std(sums, ddof=1) * np.sqrt(len(sums)) / len(gaps) if len(sums) > 1 else np.nan
    return gaps.mean(), error


def _gather(
    names: list[Any], jobs: list[tuple[Any, int]], outcomes: list[parallel.Outcome]
) -> CrossValidation:
    """Put together the outcomes of the jobs, each of which is a model's name and a fold."""
    tables: dict[Any, dict[int, pd.DataFrame]] = {name: {} for name in names}
    folds = []
    for (name, fold), outcome in zip(jobs, outcomes, strict=True):
        line = {"model": name, "fold": fold, "converged": False, "error": outcome.error}
        if outcome.error is None:
            rows, line["converged"] = outcome.value
            rows.insert(0, "model", [name] * len(rows))
            tables[name][fold] = rows
            folds.append(line | _scores([rows]))
        else:
            folds.append(line | _scores([]))
    scores = pd.DataFrame([_scores(list(own.values())) for own in tables.values()])[_SCORES]
    failed = [len(jobs) // len(names) - len(own) for own in tables.values()]
    best = names[np.lexsort([-scores["log_score"], failed])[0]]
    scores[["gap", "gap_se"]] = [_gap(own, tables[best]) for own in tables.values()]
    return CrossValidation(
        scores.assign(failed=failed).set_axis(labels(names)),
        best,
        pd.DataFrame(folds)[["model", "fold", *_SCORES, "converged", "error"]],
        pd.concat([rows for own in tables.values() for rows in own.values()]),
    )
