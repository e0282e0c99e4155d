"""Calibrating a fit once, when that is first asked for."""

import threading
from typing import Any

from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.prediction.calibration.held_out import held_out
from hpfr_pm.prediction.calibration.law import CalibratedLaw
from hpfr_pm.prediction.calibration.record import FEWEST_SUBJECTS, Calibration
from hpfr_pm.prediction.law import ModelLaw
from hpfr_pm.solution import Solution, SolutionWithoutRows, Solved


class Calibrator:
    """Holds a fit's calibration. `stored` is one from a file, which need not be learnt again."""

    def __init__(self, source: Solved, stored: Calibration | None = None) -> None:
        if isinstance(source, SolutionWithoutRows):
            stored = source.saved_calibration
        self._source = source
        self._calibration = stored
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        # A lock cannot be copied, or sent to another process.
        return Calibrator, (self._source, self._calibration)

    def calibration(self, progress: bool | None = None) -> Calibration | None:
        """Return the calibration, or None for a posterior or a fit of too few subjects.

        The first thread to ask does the work, and any others wait for it.
        """
        source = self._source
        with self._lock:
            if self._calibration is not None or not isinstance(source, Solution):
                return self._calibration
            if source.design.n_subjects >= FEWEST_SUBJECTS:
                rows = held_out(source, progress)
                with single_threaded_blas():
                    self._calibration = Calibration.learn(rows)
            return self._calibration

    def law(self, model: ModelLaw, progress: bool | None = None) -> CalibratedLaw:
        """Return the calibrated law of a request for responses. There must be a calibration."""
        calibration = self.calibration(progress)
        assert calibration is not None
        return CalibratedLaw(model, calibration)
