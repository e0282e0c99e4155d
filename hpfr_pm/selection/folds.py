"""Splitting subjects into folds, and scoring one model on one fold."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.fit import Fit
from hpfr_pm.inference.variants import on_subjects
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.model import HPFR
from hpfr_pm.prediction import intervals
from hpfr_pm.selection.candidates import common_order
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
    job: tuple[HPFR, int], split: Split, interval: str, level: float, seed: int
) -> tuple[pd.DataFrame, bool]:
    """Fit without a fold, and predict its subjects' hidden rows from their given ones."""
    model, fold = job
    design = model._space.design
    fit = on_subjects(model, split.fold != fold).fit(progress=False)
    rows, order = design.rows, common_order(design)
    held = split.fold[rows.code] == fold
    given, hidden = order[held & split.given], order[held & ~split.given]
    history = design.data.iloc[rows.position[given]] if len(given) else None
    new, y = design.data.iloc[rows.position[hidden]], rows.y[hidden]
    stream = np.random.default_rng([seed, 1, fold])
    found = fit.predict(new, history=history, interval=interval, level=level, seed=stream)
    columns = {
        "fold": fold,
        "subject": rows.subjects[rows.code[hidden]],
        "time": new[design.time].array,
        "observed": y,
        **{name: found[name].to_numpy() for name in ("estimate", "lower", "upper", "n_history")},
        "log_score": log_density(fit, new, history, y),
    }
    return pd.DataFrame(columns, index=new.index), fit.converged


def log_density(fit: Fit, new: pd.DataFrame, history: pd.DataFrame | None, y: Array) -> Array:
    """Return log p(y | the subject's history) for each row on its own, at the estimates."""
    request = fit._request(new, "response", history)
    with single_threaded_blas():
        mean, variance, d, n = intervals.moments(
            fit._conditioner(fit._centre(), "response"), request
        )
    family, shape = fit._space.family, list(fit._estimate.working[fit._space.shape])
    further = d + (y[request.rows.position] - mean) ** 2 / variance
    logs = family.value(further, n + 1, shape) - family.value(d, n, shape)
    return (logs - np.log(2 * np.pi * variance) / 2)[np.argsort(request.rows.position)]
