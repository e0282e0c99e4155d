"""Splitting subjects into folds, and scoring one model on one fold."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.prediction.predictor import Interval, Predictor
from hpfr_pm.seeds import entropy
from hpfr_pm.selection.candidates import common_order
from hpfr_pm.selection.search import search
from hpfr_pm.solution import solve
from hpfr_pm.symbolic import Array

#: This is added before a share of the visits is rounded down, since 0.29 × 100 is below 29.
_ROUNDING = 1e-9


@dataclass(frozen=True)
class Folds:
    """Each subject's fold, and which rows, in their common order, are given as history."""

    fold: Array
    given: Array

    @classmethod
    def draw(cls, design: Design, count: int, task: str, observed: float, seed: int) -> "Folds":
        """Split by time, so that rows of one visit stay together and one visit is left to score."""
        rng = np.random.default_rng([seed, 0])
        rows = design.rows
        fold = rng.permutation(len(rows.subjects)) % count
        given = []
        for subject in range(len(rows.subjects)):
            times, visit = np.unique(rows.time[rows.of(subject)], return_inverse=True)
            rank = visit if task == "forecast" else rng.permutation(len(times))[visit]
            n_given = min(int(observed * len(times) + _ROUNDING), len(times) - 1)
            given.append(rank < n_given)
        return cls(fold, np.concatenate(given))


class FoldJob(NamedTuple):
    """A model, the method by which to fit it, and the fold to hold out."""

    likelihood: Likelihood
    method: str
    fold: int


def score_fold(
    job: FoldJob, folds: Folds, select: bool, interval: str, level: float, seed: int
) -> tuple[pd.DataFrame, bool]:
    """Fit without a fold, and predict its subjects' hidden rows from their given ones.

    Returns a row for each hidden one, and whether the fit converged.
    """
    design = job.likelihood.design
    training = job.likelihood.on_subjects(folds.fold != job.fold)
    solution = (
        search(training, job.method).solution if select else solve(training, method=job.method)
    )

    rows = design.rows
    order = common_order(design)
    held_out = folds.fold[rows.code] == job.fold
    given = order[held_out & folds.given]
    hidden = order[held_out & ~folds.given]
    history = design.data.iloc[rows.position[given]] if len(given) else None
    new = design.data.iloc[rows.position[hidden]]

    predictor = Predictor(solution)
    request = predictor.request(new, "response", history)
    stream = np.random.default_rng([seed, 1, job.fold])
    found = predictor.predict(request, Interval(interval, entropy(stream), level))
    columns = {
        "fold": job.fold,
        "subject": rows.subjects.to_flat_index()[rows.code[hidden]],
        "time": new[design.time].array,
        "observed": rows.y[hidden],
        **{name: found[name].to_numpy() for name in ("estimate", "lower", "upper", "n_history")},
        "log_score": predictor.log_density(request, rows.y[hidden], rows.side[hidden]),
    }
    if rows.side.any():
        columns["censored"] = rows.side[hidden]
    return pd.DataFrame(columns, index=new.index), bool(solution.estimate.converged)
