"""Splitting subjects into folds, and scoring one model on one fold."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.prediction.predictor import Interval, Predictor
from hpfr_pm.seeds import entropy
from hpfr_pm.selection.candidates import common_order
from hpfr_pm.selection.stepwise import search
from hpfr_pm.solution import solve
from hpfr_pm.symbolic import Array


@dataclass(frozen=True)
class Split:
    """Each subject's fold, and which rows, in their common order, are given as history."""

    fold: Array
    given: Array

    @classmethod
    def draw(cls, design: Design, folds: int, task: str, observed: float, seed: int) -> "Split":
        """Split by time, so that rows of one visit stay together and one visit is left to score."""
        rng, rows = np.random.default_rng([seed, 0]), design.rows
        fold, given = rng.permutation(len(rows.subjects)) % folds, []
        for subject in range(len(rows.subjects)):
            times, visit = np.unique(rows.time[rows.of(subject)], return_inverse=True)
            rank = visit if task == "forecast" else rng.permutation(len(times))[visit]
            given.append(rank < min(int(observed * len(times) + 1e-9), len(times) - 1))
        return cls(fold, np.concatenate(given))


def score_fold(
    job: tuple[Likelihood, str, int],
    split: Split,
    select: bool,
    interval: str,
    level: float,
    seed: int,
) -> tuple[pd.DataFrame, bool]:
    """Fit without a fold, and predict its subjects' hidden rows from their given ones."""
    likelihood, method, fold = job
    design, training = likelihood.design, likelihood.on_subjects(split.fold != fold)
    solution = search(training, method)[0] if select else solve(training, method=method)
    rows, order = design.rows, common_order(design)
    held = split.fold[rows.code] == fold
    given, hidden = order[held & split.given], order[held & ~split.given]
    hidden = hidden[rows.side[hidden] == 0]  # a limit is no value to score
    history = design.data.iloc[rows.position[given]] if len(given) else None
    new, y = design.data.iloc[rows.position[hidden]], rows.y[hidden]
    predictor, stream = Predictor(solution), np.random.default_rng([seed, 1, fold])
    request = predictor.request(new, "response", history)
    found = predictor.predict(request, Interval(interval, entropy(stream), level))
    columns = {
        "fold": fold,
        "subject": rows.subjects.to_flat_index()[rows.code[hidden]],
        "time": new[design.time].array,
        "observed": y,
        **{name: found[name].to_numpy() for name in ("estimate", "lower", "upper", "n_history")},
        "log_score": predictor.log_density(request, y),
    }
    return pd.DataFrame(columns, index=new.index), bool(solution.estimate.converged)
