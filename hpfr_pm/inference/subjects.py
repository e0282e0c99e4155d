"""What a fit says of each subject."""

import numpy as np
import pandas as pd

from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.mle.problem import Problem


def table(space: ParameterSpace, estimate: Estimate) -> pd.DataFrame:
    """Return each subject's length, distance, weight and p-value."""
    rows, d, shape = space.design.rows, estimate.distance, list(estimate.working[space.shape])
    n = rows.counts.astype(float)
    columns = {
        "n": rows.counts,
        "distance": d,
        "weight": space.family.terms(d, n, shape).weight,
        "p_value": space.family.p_value(d, n, shape),
    }
    return pd.DataFrame(columns, index=rows.subjects.copy())


def random_effects(problem: Problem, estimate: Estimate) -> pd.DataFrame:
    """Return E[b | y] = B W′Σ⁻¹e, which does not depend on r."""
    space, rows = problem.space, problem.space.design.rows
    psi, size = estimate.working[space.psi], space.form.n_random
    residual = problem.residual - problem.mean @ estimate.working[: space.n_mean]
    summaries = problem.plan.summarise(psi, rows.random @ space.to_effects, residual, 0)
    products = summaries.products.times(np.eye(size + 1)[-1])[:, :-1]
    effects = products @ space.effects_matrix(psi) @ space.to_effects.T
    return pd.DataFrame(effects, rows.subjects.copy(), space.design.random_names)
