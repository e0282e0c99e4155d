"""Wald tests of the mean's terms and curves."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from scipy import linalg, special

from hpfr_pm.design.mean import MeanDesign
from hpfr_pm.design.rank import independent, triangle
from hpfr_pm.design.rows import Rows
from hpfr_pm.errors import ConvergenceWarning, warn
from hpfr_pm.inference.averaging import averaged_effects
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.mle.uncertainty.mean_law import MeanLaw
from hpfr_pm.solution import Solution
from hpfr_pm.symbolic import Array

#: Denominator degrees of freedom at which F is χ², since SciPy takes no infinity there.
_ENDLESS = 1e12


@single_threaded_blas()
def wald_tests(
    solution: Solution, information: str | None, average: bool, only: Collection[str] | None = None
) -> pd.DataFrame:
    """Test that each term, and each curve, is zero; or `only` some of them."""
    design, estimate, law = solution.design, solution.estimate, solution.mean_law(information)
    if not estimate.converged:
        warn("The fit did not converge, so these tests may be wrong.", ConvergenceWarning)
    mean, robust = design.mean, information == "robust"
    each = len(mean.differences) // max(len(estimate.strengths), 1)
    penalty = mean.differences * np.repeat(np.sqrt(estimate.strengths), each)[:, None]
    effects = averaged_effects(design) if average else np.eye(len(mean.names))
    beta = solution.uncertainty.natural[: len(effects)]
    root = solution.uncertainty.mean_root if robust else law.root
    groups = {name: at for name, at in _groups(mean).items() if only is None or name in only}
    found = np.full((len(groups), 4), np.nan)
    for index, (name, at) in enumerate(groups.items()):
        if np.isfinite(effects[at]).all():
            rows, shares = _directions(effects[at], root, penalty[:, at])
            found[index, :2] = shares @ (rows @ beta) ** 2, shares.sum()
            if law.uses_t:
                found[index] = _small_sample(law, rows, shares, beta, name)
    statistic, freedom, f_statistic, denominator = found.T
    if law.uses_t:
        p_value = special.fdtrc(freedom, np.minimum(denominator, _ENDLESS), f_statistic)
        rest = {"df_subjects": denominator, "p_value_f": p_value, "f_statistic": f_statistic}
    else:
        p_value, between = special.chdtrc(freedom, statistic), _freedom_between(design.rows)
        rest = {
            "df_subjects": between,
            "p_value_f": special.fdtrc(freedom, between, statistic / freedom),
        }
    columns = {"statistic": statistic, "df": freedom, "p_value": p_value} | rest
    return pd.DataFrame(columns, pd.Index(list(groups), name="term"))


def _small_sample(
    law: MeanLaw, rows: Array, shares: Array, beta: Array, name: str
) -> tuple[float, ...]:
    """Test whole directions: a penalised curve's df is rounded."""
    rows = rows[: max(round(shares.sum()), 1)]
    statistic, *rest = law.test(rows, rows @ beta, name)
    return statistic, len(rows), *rest


def _freedom_between(rows: Rows) -> int:
    """Count the subjects, less the directions of the mean that are constant within each."""
    within = rows.mean - rows.mean[rows.starts[rows.code]]
    constant = independent(rows.mean).sum() - independent(within).sum()
    return max(len(rows.subjects) - int(constant), 1)


def _groups(mean: MeanDesign) -> dict[str, Array]:
    """Name the sets of coefficients that are tested together."""
    groups = {}
    for term in (term for term in mean.formula_terms if len(term.positions)):
        groups[term.name] = term.positions
        groups |= {f"varying[{n}]": at for n, at in mean.curves.items() if at[0] in term.positions}
    return groups


def _directions(rows: Array, root: Array, penalty: Array) -> tuple[Array, Array]:
    """Return uncorrelated combinations of some rows, of unit variance, and how much each counts.

    A penalty shrinks each of its own directions by a factor f, and one shrunk to nothing holds no
    evidence. So only the least shrunk Σ(2f − f²) directions count, the last of them in part.
    """
    lower = triangle((rows @ root).T).T
    if not penalty.any():
        # The principal axes, on which Satterthwaite's df of several rows is defined.
        rows = linalg.solve_triangular(lower, rows, lower=True)
        return np.linalg.svd(lower)[2] @ rows, np.ones(len(rows))
    rough, rows = penalty @ lower, linalg.solve_triangular(lower, rows, lower=True)
    lost, directions = np.linalg.eigh(rough.T @ rough)  # 1 − f, rising
    freedom = np.sum(1 - np.clip(lost, 0, 1) ** 2)
    return directions.T @ rows, np.clip(freedom - np.arange(len(rows)), 0, 1)
