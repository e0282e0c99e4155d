"""The search for the highest maximum."""

import numpy as np
import pytest

import hpfr_pm as hp
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.search import Search


def problem_of(model):
    return Problem.build(model.likelihood.space, model.likelihood.solver)


@pytest.mark.parametrize("family", ["normal", "t", "contaminated"])
def test_refining_a_neighbours_maximum_needs_no_other_start(sleep, family):
    model = hp.HPFR("Reaction ~ Days", sleep, subject="Subject", time="Days", family=family)
    fewer, stages = model.replace(data=sleep[:-20]), []
    problem, search = problem_of(fewer), Search(1e-7, 200, lambda stage, _: stages.append(stage))
    with np.errstate(all="ignore"):
        run = search.refine(problem, problem.space.working(model.fit().params.to_numpy()))
    assert run.converged(1e-7)
    assert set(stages) == {"ECME"}
    assert run.state.objective == pytest.approx(fewer.fit().loglik, abs=1e-5)
