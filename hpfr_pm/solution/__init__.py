"""What fitting leaves behind: a maximum with its information, or draws from the posterior."""

from hpfr_pm.solution.base import Solved
from hpfr_pm.solution.maximum import (
    METHODS,
    IntegratedSolution,
    Results,
    Solution,
    from_climb,
    log_likelihood,
    log_likelihood_at,
    solution_of,
    solve,
)
from hpfr_pm.solution.posterior import POSTERIOR_SETS, PosteriorDraws, sampler_inputs
from hpfr_pm.solution.without_rows import SolutionWithoutRows

__all__ = [
    "METHODS",
    "POSTERIOR_SETS",
    "IntegratedSolution",
    "PosteriorDraws",
    "Results",
    "Solution",
    "SolutionWithoutRows",
    "Solved",
    "from_climb",
    "log_likelihood",
    "log_likelihood_at",
    "sampler_inputs",
    "solution_of",
    "solve",
]
