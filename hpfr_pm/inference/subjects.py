"""What a fit says of each subject."""

import numpy as np
import pandas as pd

from hpfr_pm.inference import readings
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.solution import Solution


def table(solution: Solution) -> pd.DataFrame:
    """Return each subject's length, distance, weight and p-value."""
    rows = solution.design.rows
    weight, p_value = readings.of(solution).subject_weights()
    columns = {
        "n": rows.counts,
        "distance": solution.estimate.distance,
        "weight": weight,
        "p_value": p_value,
    }
    return pd.DataFrame(columns, index=rows.subjects.copy())


@single_threaded_blas()
def random_effects(solution: Solution) -> pd.DataFrame:
    """Return E[b | y] = B W′ S Σ⁻¹e, which does not depend on r."""
    problem = solution.problem()
    space = problem.space
    rows = space.design.rows
    beta, psi, _ = space.split(solution.estimate.working)
    residual = problem.residual - solution.shift - problem.mean @ beta
    points = space.points(rows)
    scaled = points[:, space.form.random_columns] * problem.solver.scale(psi[None], points).T
    # The solver gives each subject's [SW, e]′ Σ⁻¹ [SW, e], whose last column holds W′S Σ⁻¹e.
    summaries = problem.plan.summarise(psi, scaled, residual, 0)
    last_column = np.eye(space.form.n_random + 1)[-1]
    products = summaries.products.times(last_column)[:, :-1]
    effects = products @ space.effects_matrix(psi) @ space.to_effects.T
    return pd.DataFrame(effects, rows.subjects.copy(), space.design.random_names)
