"""`fit(backend="pymc")`: what it refuses, and the starts from which it runs `bayes.ecme`."""

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from hpfr_pm.errors import DataError, check_choice
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.mle.climbing.control import Control
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.search.guesses import first_guesses
from hpfr_pm.progress import Progress
from hpfr_pm.solution.maximum import METHODS, Solution, check_stopping_rule, from_climb
from hpfr_pm.symbolic import Array

if TYPE_CHECKING:
    from hpfr_pm.bayes.ecme import Iterations

#: The default limit on the iterations from one start. They converge only linearly.
_MAX_ITER = 5000
#: Every start is run to this tolerance, which is enough to rank them. Only the best goes on.
_RANKING_TOLERANCE = 1e-3
#: A start is ranked after at most this many iterations, because one near a ridge only creeps.
_RANKING_ITERATIONS = 300


def solve_on_graph(
    likelihood: Likelihood, method: str, max_iter: int | None, tol: float, progress: bool | None
) -> Solution:
    """Maximise a likelihood by ECME on PyMC's graph. The options are those of `HPFR.fit`."""
    space = likelihood.space
    max_iter = _MAX_ITER if max_iter is None else max_iter
    check_stopping_rule(max_iter, tol)
    _refuse_unsupported(space, method)
    from hpfr_pm.bayes.ecme import GraphECME
    from hpfr_pm.bayes.stacks import interpreted

    with (
        single_threaded_blas(),
        interpreted(),
        np.errstate(all="ignore"),
        Progress(progress) as shown,
    ):
        control = Control(tol, max_iter, lambda name, x: shown.update(f"{name}: {x:.3f}"))
        rough = replace(
            control,
            tolerance=max(tol, _RANKING_TOLERANCE),
            max_iter=min(max_iter, _RANKING_ITERATIONS),
        )
        starts = first_guesses(Problem.build(space, likelihood.solver, "numpy"))
        ecme = GraphECME(space, likelihood.solver, starts[0])
        runs = [ecme.iterate(ecme.begin(start), rough) for start in starts]
        best = _highest(runs).working
        for start in _other_shapes(space, best, ecme.distances(best)):
            runs.append(ecme.iterate(ecme.begin(start), rough))
        found = ecme.iterate(_highest(runs), control)
        likelihood.solver.warn_of_low_rank(found.working[space.psi], space)
    return from_climb(likelihood, found.working, found.path, found.converged, max_iter)


def _refuse_unsupported(space: ParameterSpace, method: str) -> None:
    check_choice("method", method, METHODS)
    cure = "Leave backend= out."
    space.observation.refuse('backend="pymc"', cure)
    if method == "reml":
        raise DataError(f'backend="pymc" does not work with method="reml". {cure}')
    if len(space.design.mean.differences):
        raise DataError(f'backend="pymc" does not work with BSpline(penalty=). {cure}')
    space.refuse_too_many_parameters()


def _highest(runs: list["Iterations"]) -> "Iterations":
    return max(runs, key=lambda run: np.nan_to_num(run.path[-1], nan=-np.inf))


def _other_shapes(space: ParameterSpace, working: Array, distances: Array) -> Iterator[Array]:
    """Yield the family's own guesses, since each cut into narrow and wide subjects has a peak."""
    family = space.family
    if not family.free:
        return
    for multiple, shapes in family.guesses(distances, space.design.rows.counts.astype(float)):
        start = working.copy()
        if space.scalable:
            start[space.psi] *= multiple**space.degrees
        start[space.blocks["family"]] = [p.working(shapes[p.name]) for p in family.free]
        lower, upper = np.array([(p.lower, p.upper) for p in space.parameters]).T
        start[space.n_mean :] = np.clip(start[space.n_mean :], lower, upper)
        yield start
