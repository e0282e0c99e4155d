"""The model's errors on subjects that it was not fitted to.

The model is refitted without each fold of subjects. Each subject of the fold is then set several
*tasks*. A task shows some of the subject's rows, and asks for others.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm import parallel
from hpfr_pm.design.rows import Rows
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.prediction.calibration.situation import Situation
from hpfr_pm.prediction.histories import Histories
from hpfr_pm.prediction.model_law import model_law
from hpfr_pm.prediction.request import Request
from hpfr_pm.solution import Solution, Solved
from hpfr_pm.symbolic import Array

#: The shares of a subject's visits from which the rest are forecast. At least one is on each side.
_SHOWN = (0.0, 0.25, 0.5, 0.75, 1.0)
#: The most subjects that are set tasks. More would add time and next to no precision.
_MOST_SUBJECTS = 1000
#: The most rows that one task asks for, for the same reason. They are taken at even steps.
_MOST_ROWS = 40
#: Small tables get more folds, so that a refit lacks few subjects: this many over their count.
_FOLDS_TIMES_SUBJECTS = 500
#: With fewer folds, a refit would lack over a fifth of the subjects, and err more than the fit.
_FEWEST_FOLDS = 5
#: With this many folds, a refit lacks only 5% of the subjects.
_MOST_FOLDS = 20


class HeldOut(NamedTuple):
    """The rows that were asked for in the tasks."""

    subject: Array  # its place among the fitted subjects
    task: Array  # a number that the rows of one task of one subject share
    y: Array
    side: Array  # −1 or 1 where y is a limit that the value lies below or above, else 0
    situation: Situation

    @property
    def error(self) -> Array:
        """The error of each prediction, in units of the model's predictive scale."""
        return (self.y - self.situation.mean) / self.situation.scale

    def take(self, rows: Array) -> "HeldOut":
        """Keep the rows that a mask marks."""
        return HeldOut(
            self.subject[rows],
            self.task[rows],
            self.y[rows],
            self.side[rows],
            self.situation.take(rows),
        )


def held_out(solution: Solution, progress: bool | None = None) -> HeldOut:
    """Refit without each fold of subjects, and predict some of their rows from others."""
    count = len(solution.design.rows.subjects)
    folds = min(count, int(np.clip(_FOLDS_TIMES_SUBJECTS // count, _FEWEST_FOLDS, _MOST_FOLDS)))
    # Subjects are sorted by id, so this fixes the folds. Shuffling keeps them off any pattern.
    order = np.random.default_rng(0).permutation(count)
    job = partial(_fold, solution, order % folds, order < _MOST_SUBJECTS)
    outcomes = parallel.in_order(job, range(folds), progress=progress, label="calibrating")
    parallel.report(outcomes, [f"calibration fold {index}" for index in range(folds)])
    found = np.hstack([outcome.value for outcome in outcomes if outcome.error is None])
    subject, task, y, side, *situation = found
    return HeldOut(subject.astype(int), task.astype(int), y, side, Situation(*situation))


@single_threaded_blas()
def _fold(solution: Solution, fold: Array, tested: Array, index: int) -> Array:
    refit = solution.without(fold == index)
    return _answers(refit, solution.design.rows, (fold == index) & tested)


def _answers(refit: Solved, table: Rows, chosen: Array) -> Array:
    """Set the chosen subjects their tasks. Return the columns of `HeldOut`, (columns, rows)."""
    rows = table.take(chosen[table.code])
    shown, asked = (np.array(masks) for masks in zip(*_tasks(rows), strict=True))
    # Each task of each subject becomes a new subject, so that one request holds them all.
    # A bare object is a label that no fitted subject can have.
    labels = pd.Index([object() for _ in range(len(shown) * len(rows.subjects))])

    def as_subjects(masks: Array) -> Rows:
        task, row = np.nonzero(masks)
        present, code = np.unique(rows.code[row] * len(masks) + task, return_inverse=True)
        order = np.argsort(code, kind="stable")
        copies = rows.take(row[order])
        return replace(copies, subjects=labels[present], code=code[order], position=order)

    new = as_subjects(asked)
    request = Request(Histories(refit.likelihood, as_subjects(shown)), new, "response")
    task, row = (index[new.position] for index in np.nonzero(asked))
    subject = np.flatnonzero(chosen)[rows.code[row]]
    situation = Situation.of(model_law(refit, request))
    return np.array([subject, task * len(chosen) + subject, new.y, new.side, *situation])


def _tasks(rows: Rows) -> Iterator[tuple[Array, Array]]:
    """Yield masks of the rows to show and of those to ask for. Rows of one visit stay together."""
    opens_visit = np.append(True, (np.diff(rows.time) > 0) | (np.diff(rows.code) > 0))
    visit = np.cumsum(opens_visit)
    visit -= visit[rows.starts[rows.code]]
    last = np.maximum.reduceat(visit, rows.starts)[rows.code]

    # With no history, every row is asked for.
    yield visit < 0, _thinned(rows, visit >= 0)
    # To interpolate, every other visit is shown. The last would be a forecast, so it is not asked.
    for parity in (0, 1):
        yield visit % 2 != parity, _thinned(rows, (visit % 2 == parity) & (visit < last))
    # To forecast, the visits before a cut are shown. A short subject may repeat a cut: skip that.
    previous = np.zeros(len(visit))
    for share in _SHOWN:
        cut = np.minimum(np.maximum(np.floor(share * (last + 1)), 1), last)
        yield visit < cut, _thinned(rows, (visit >= cut) & (cut > previous))
        previous = cut


def _thinned(rows: Rows, asked: Array) -> Array:
    """Keep at most `_MOST_ROWS` of each subject's marked rows, at even steps."""
    step = np.ceil(np.bincount(rows.code, asked) / _MOST_ROWS).clip(min=1)[rows.code]
    return asked & ((np.cumsum(asked) - 1) % step == 0)
