"""A mixture's fit as one of ordinary subjects, for the checks that are made for those."""

from hpfr_pm.inference import readings
from hpfr_pm.solution import Solution


def completed(solution: Solution) -> Solution:
    """Return the fit as one of exact readings."""
    return readings.of(solution).completed()
