"""A start for the covariance B of many correlated random effects, by a few steps of EM.

Far from the maximum, Newton's method in B's root takes dozens of short steps, each of which costs
the cube of the number of B's entries. EM goes most of the way in a few cheap ones.

Let V be a subject's columns of the effects, a = V′Σ⁻¹e and M = V′Σ⁻¹V. Given y and r, the effects
b have the mean Ba and the covariance (B − BMB) / r. EM sets B to the mean of E[r bb′ | y] over the
subjects. With the weight w = E[r | y], that is

    B + B mean(w aa′ − M) B.
"""

import numpy as np

from hpfr_pm.mle.climbing.steps import beta_step
from hpfr_pm.mle.problem import Problem, State

#: Once a step gains less than this for each of B's entries, Newton's method is the faster way on.
_LEAST_GAIN = 0.005
#: EM creeps towards a B that is singular, so it is left after this many steps.
_MOST_STEPS = 20


def with_fitted_effects(problem: Problem, state: State) -> State:
    """Take steps of EM in B and β, from a state whose summaries hold the effects' products."""
    form = problem.space.form
    for _ in range(_MOST_STEPS):
        moved = beta_step(problem, state, rescale=False)
        total = np.zeros((form.n_random, form.n_random))
        for part in moved.summaries.effects:
            subjects = part.block.subjects
            # The columns of `cross` begin with A and e, and β's step has taken A shift from e.
            scores = part.cross[:, :, : len(moved.shift) + 1] @ np.append(-moved.shift, 1)
            total += (scores.T * moved.weight[subjects]) @ scores
            total -= np.tensordot(part.block.totals(np.ones(len(subjects))), part.gram, 1)
        matrix = problem.space.effects_matrix(moved.psi)
        matrix += matrix @ total @ matrix / len(problem.lengths)
        psi = moved.psi.copy()
        try:
            psi[form.effects] = np.linalg.cholesky(matrix)[form.entry_places]
        except np.linalg.LinAlgError:
            break  # B is singular, and EM cannot leave such a point.
        before = state.objective
        state = problem.at(moved.beta, psi, moved.shape, 1)
        if state.objective - before < _LEAST_GAIN * len(form.entries):
            break
    return state
