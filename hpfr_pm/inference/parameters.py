"""Standard errors and intervals of the parameters."""

import numpy as np
import pandas as pd

from hpfr_pm.errors import check_choice, check_level
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.mle.derivatives import expected_information
from hpfr_pm.solution import Solution


@single_threaded_blas()
def standard_errors(solution: Solution, information: str) -> pd.Series:
    """Invert the observed or the expected information."""
    check_choice("information", information, ("observed", "expected"))
    if information == "observed":
        return solution.se
    problem, law = solution.problem(), solution.uncertainty
    state = problem.at(*solution.space.split(solution.estimate.working), 2)
    covariance = law.in_natural_units(law.inverse(expected_information(problem, state)))
    return pd.Series(np.sqrt(np.abs(np.diag(covariance))), solution.space.names, name="se")


def intervals(solution: Solution, level: float) -> pd.DataFrame:
    """Return Wald intervals, each inside its parameter's range."""
    check_level(level)
    limits = solution.uncertainty.intervals(level)
    return pd.DataFrame(limits, solution.space.names, ["lower", "upper"])
