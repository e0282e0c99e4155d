"""Wald tests of the mean's terms and curves."""

import numpy as np
import pandas as pd
from scipy import linalg, special

from hpfr_pm.design.mean import MeanDesign
from hpfr_pm.design.rank import independent, triangle
from hpfr_pm.design.rows import Rows
from hpfr_pm.errors import ConvergenceWarning, warn
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.solution import Solution
from hpfr_pm.symbolic import Array


@single_threaded_blas()
def wald_tests(solution: Solution) -> pd.DataFrame:
    """Test that each term, and each curve, is zero."""
    mean, estimate, uncertainty = solution.design.mean, solution.estimate, solution.uncertainty
    if not estimate.converged:
        warn("The fit did not converge, so these tests may be wrong.", ConvergenceWarning)
    each = len(mean.differences) // max(len(estimate.strengths), 1)
    penalty = mean.differences * np.repeat(np.sqrt(estimate.strengths), each)[:, None]
    groups = _groups(mean)
    found = [
        _statistic(uncertainty.natural[at], uncertainty.mean_root[at], penalty[:, at])
        for at in groups.values()
    ]
    statistic, freedom = np.reshape(found, (-1, 2)).T
    between = _freedom_between(uncertainty.space.design.rows)
    columns = {
        "statistic": statistic,
        "df": freedom,
        "p_value": special.chdtrc(freedom, statistic),
        "df_subjects": between,
        "p_value_f": special.fdtrc(freedom, between, statistic / freedom),
    }
    return pd.DataFrame(columns, pd.Index(list(groups), name="term"))


def _freedom_between(rows: Rows) -> int:
    """Count the subjects, less the directions of the mean that are constant within each."""
    within = rows.mean - rows.mean[rows.starts[rows.code]]
    constant = independent(rows.mean).sum() - independent(within).sum()
    return max(len(rows.subjects) - int(constant), 1)


def _groups(mean: MeanDesign) -> dict[str, Array]:
    """Name the sets of coefficients that are tested together."""
    groups = {term: np.array(positions) for term, positions in mean.terms.items()}
    for term, columns in (mean.varying.terms if mean.varying else {}).items():
        curves = {f"varying[{name}]": mean.curves[name] for name in columns if name in mean.curves}
        if curves:
            groups |= {f"varying[{term}]": np.concatenate(list(curves.values()))} | curves
    return groups


def _statistic(estimate: Array, root: Array, penalty: Array) -> tuple[float, float]:
    """Return the statistic and its degrees of freedom.

    A penalty shrinks each of its own directions by a factor f, and one shrunk to nothing holds no
    evidence. So only the least shrunk Σ(2f − f²) directions count, the last of them in part.
    """
    lower = triangle(root.T).T
    z = linalg.solve_triangular(lower, estimate, lower=True)
    if not penalty.any():
        return float(z @ z), len(z)
    rough = penalty @ lower
    lost, directions = np.linalg.eigh(rough.T @ rough)  # 1 − f, rising
    freedom = float(np.sum(1 - np.clip(lost, 0, 1) ** 2))
    return float(np.clip(freedom - np.arange(len(z)), 0, 1) @ (z @ directions) ** 2), freedom
