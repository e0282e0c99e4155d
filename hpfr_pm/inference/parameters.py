"""Standard errors and intervals of the parameters."""

import numpy as np
import pandas as pd

from hpfr_pm.errors import check_level
from hpfr_pm.inference import bands
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.solution import Solution


@single_threaded_blas()
def standard_errors(solution: Solution, information: str | None) -> pd.Series:
    """Invert an information matrix, or take the sandwich for the mean's coefficients."""
    if solution.is_own(information):
        return solution.se
    law, names, size = (
        solution.uncertainty_by(information),
        solution.space.names,
        solution.space.n_mean,
    )
    se = np.sqrt(np.abs(np.diag(law.in_natural_units(law.covariance))))
    se[:size] = solution.mean_law(information).errors(np.eye(size), names)
    return pd.Series(se, names, name="se")


@single_threaded_blas()
def table(solution: Solution, level: float, information: str | None, tested: int) -> pd.DataFrame:
    """Return `se`, `df` and Wald limits in range. The first `tested` may take Student's law."""
    check_level(level)
    uncertainty, se = solution.uncertainty_by(information), standard_errors(solution, information)
    limits, law = solution.parameter_limits(level, information), solution.mean_law(information)
    freedom = np.full(len(se), np.inf)
    if law.uses_t:
        freedom[:tested] = law.freedom(np.eye(tested, solution.space.n_mean))
        half = bands.half_widths(se.to_numpy()[:tested], freedom[:tested], level)
        limits[:tested] = uncertainty.natural[:tested, None] + half[:, None] * [-1, 1]
    return pd.DataFrame({"se": se, "df": freedom, "lower": limits[:, 0], "upper": limits[:, 1]})


def intervals(solution: Solution, level: float, information: str | None) -> pd.DataFrame:
    """Return Wald intervals, each inside its parameter's range."""
    return table(solution, level, information, solution.space.n_mean)[["lower", "upper"]]
