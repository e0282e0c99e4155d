"""What is known of a row when it is predicted, and the features that calibration makes of it."""

from typing import NamedTuple

import numpy as np

from hpfr_pm.prediction.law import ModelLaw
from hpfr_pm.symbolic import Array

#: The kinds of prediction. Each has a regression of its own.
KINDS = ("no history", "interpolation", "forecast")
NO_HISTORY, INTERPOLATION, FORECAST = range(len(KINDS))


class Situation(NamedTuple):
    """For each row, what the model predicts and what the subject's history holds."""

    kind: Array  # a place in KINDS
    mean: Array  # the model's prediction
    scale: Array  # the model's predictive scale
    population: Array  # the population's mean at the row
    time: Array
    gap: Array  # the time to the nearest reading; in a forecast, the time ahead
    reading: Array  # the last reading; between two readings, the straight line that joins them
    length: Array  # the rows of the history, n
    distance: Array  # its squared Mahalanobis distance, d

    @classmethod
    def of(cls, model: ModelLaw) -> "Situation":
        """Describe the rows of a plug-in law. With no history, the prediction stands for it."""
        rows = model.request.rows
        mean = model.moments().estimate
        kind = np.full(len(mean), NO_HISTORY)
        gap = np.zeros(len(mean))
        reading = mean.copy()
        for span, history, history_span in model.request.subjects():
            times = history.time[history_span]
            if not len(times):
                continue
            asked = rows.time[span]
            place = np.searchsorted((times[:-1] + times[1:]) / 2, asked, side="right")
            kind[span] = np.where(asked > times[-1], FORECAST, INTERPOLATION)
            gap[span] = np.abs(asked - times[place])
            reading[span] = np.interp(asked, times, history.y[history_span])
        space = model.source.space
        beta = space.natural(model.source.centre().working[0])[: space.n_mean]
        distance, length = model.history_distance()
        return cls(
            kind=kind,
            mean=mean,
            scale=model.scale(),
            population=rows.mean @ beta,
            time=rows.time,
            gap=gap,
            reading=reading,
            length=length,
            distance=distance,
        )

    def take(self, rows: Array) -> "Situation":
        """Keep the rows that a mask marks."""
        return Situation(*(column[rows] for column in self))
