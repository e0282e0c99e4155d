"""Parameters that no responses could tell apart, such as two variances that Σ holds as a sum.

That is a property of the design. So it is read at typical values, and not at the estimate, where
a variance of zero also hides its lengthscale.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.plan import Plan
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.mle.climbing.adjusted import Adjusted
from hpfr_pm.mle.climbing.control import Control
from hpfr_pm.mle.climbing.run import Run
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.symbolic import Array

#: An eigenvalue of Fisher's information, scaled to a unit diagonal, below which it is rounding.
_NULL = 1e-12
#: One above which it is not, even at a maximum where Σ is nearly singular.
CLEARLY = 1e-6
#: Most designs show every parameter in this many subjects, cut to this many rows.
_GLIMPSE = 30
#: One point can be unlucky, as when two lengthscales nearly agree.
_TRIES = 3
#: The pull to a ridge's middle, for each subject. It fades until it costs no likelihood.
_PULLS = 1e-2, 1e-4, 1e-6


class Ridges(NamedTuple):
    """The directions in which the parameters can move while every Σ stays the same."""

    size: int
    members: Array  # marks the natural parameters that move


class _Pull(NamedTuple):
    """An `Adjustment` that draws some entries of ψ to a target, on the log scale."""

    places: Array
    target: Array
    strength: float

    def value(self, problem: Problem, state: State) -> float:
        return (
            -self.strength * np.sum(np.log(np.abs(state.psi[self.places] / self.target)) ** 2) / 2
        )

    def derivatives(self, problem: Problem, state: State) -> tuple[Array, Array]:
        score, bend = np.zeros((2, len(problem.parameters)))
        psi = state.psi[self.places]
        logs = np.log(np.abs(psi / self.target))
        score[self.places], bend[self.places] = -logs / psi, (1 - logs) / psi**2
        return self.strength * score, self.strength * np.diag(bend)


def middle(control: Control, adjusted: Adjusted, working: Array, ridges: Ridges) -> Run | None:
    """Go along a ridge of maxima to where its parts of Σ have the most even shares.

    A search may stop at an end, where the noise is zero and a new reading seems known exactly.
    Returns None where the middle is lower, because the maximum lies on a true boundary.
    """
    problem, space = adjusted.problem, adjusted.problem.space
    (beta, psi, shape), form = space.split(working), space.form
    top, target = (
        adjusted.height(problem.at(beta, psi, shape, 0)),
        typical_psi(space, problem.solver, 0),
    )
    target *= (
        (problem.level(psi) + psi[-1]) / (problem.level(target) + target[-1])
    ) ** space.degrees
    moved = ridges.members[space.psi].copy()
    pulled = moved.copy()
    if form.full:  # every entry of the factor mixes several natural parameters
        moved[form.effects] = moved[form.effects].any()
        pulled[form.effects] = moved[form.effects] & [i == j for i, j in form.entries]
    psi = np.where(moved, target, psi)
    with suppress(np.linalg.LinAlgError):
        for strength in _PULLS:
            pull = _Pull(np.flatnonzero(pulled), target[pulled], strength * len(problem.lengths))
            pulled_objective = Adjusted(problem, [*adjusted.adjustments, pull])
            run = control.climb_from(pulled_objective, np.concatenate([beta, psi, shape]))
            beta, psi, shape = space.split(run.state.working)
        if (
            run.converged(control.tolerance)
            and adjusted.height(run.state) > top - 10 * control.tolerance
        ):
            return run
    return None


def null_directions(fisher: Array, below: float = _NULL) -> Array:
    """Return the directions without information, as columns, in units of each one's own."""
    scale = np.sqrt(np.maximum(np.diag(fisher), 1e-300))
    roots, axes = np.linalg.eigh(fisher / np.outer(scale, scale))
    return axes[:, roots < below]


def typical_psi(space: ParameterSpace, solver: Solver, turn: int) -> Array:
    """Return a ψ in which all parts of Σ matter and nothing is special. `turn` picks lengths."""
    form, rng = space.form, np.random.default_rng(turn)
    parameters, psi = space.parameters[: form.size], rng.uniform(0.7, 1.3, form.size)
    for order, index in enumerate(i for i, p in enumerate(parameters) if p.starts):
        starts = parameters[index].starts
        psi[index] *= starts[(turn + order + 1) % len(starts)]
    if form.full:
        psi[form.effects] *= [1 if i == j else 0.3 for i, j in form.entries]
    variances = np.flatnonzero([parameter.kind == "variance" for parameter in parameters])
    alone = np.tile(np.where(space.degrees > 0, 0, psi), (len(variances) + 1, 1))
    alone[np.arange(len(variances)), variances] = 1
    rows = space.design.rows
    points = space.points(rows, slice(None, None, 1 + len(rows.y) // 5003))
    *levels, fixed = solver.variance(alone, points).mean(axis=1)
    psi[variances] /= [level - fixed if level > fixed else 1 for level in levels]
    return psi * (np.mean(space.design.residual**2) / 3) ** space.degrees


def find_ridges(space: ParameterSpace, solver: Solver) -> Ridges:
    """Find the directions of ψ that leave every subject's Σ as it is."""
    rows, found = space.design.rows, []
    early = np.arange(len(rows.y)) - rows.starts[rows.code] < _GLIMPSE
    glimpse = early & (rows.code % (1 + len(rows.subjects) // _GLIMPSE) == 0)
    for part in (rows.take(glimpse), rows):
        plan = Plan(solver, part, space.points(part), "numpy")
        for turn in range(_TRIES):
            with suppress(np.linalg.LinAlgError):
                psi = typical_psi(space, solver, turn)
                curvature = plan.summarise(psi, part.mean[:, :0], 0 * part.y, 2).curvature
                assert curvature is not None
                ridges = _ridges_at(space, psi, curvature.fisher)
                if not ridges.size:
                    return ridges
                found += [ridges] * (part is rows)
    return min(found, key=lambda ridges: ridges.size, default=no_ridges(space))


def no_ridges(space: ParameterSpace) -> Ridges:
    """Return the result for a model in which every parameter is identified."""
    return Ridges(0, np.zeros(len(space.names), bool))


def _ridges_at(space: ParameterSpace, psi: Array, fisher: Array) -> Ridges:
    null, members = null_directions(fisher), no_ridges(space).members
    if null.size:
        working = np.ones(len(members))
        working[space.psi] = psi
        unit = np.where(np.diag(fisher) > 0, np.diag(fisher), psi**-2) ** -0.5
        slopes = space.jacobian(working)[space.psi, space.psi] * unit
        moved = np.linalg.norm(slopes @ null, axis=1) / np.linalg.norm(slopes, axis=1)
        members[space.psi] = moved > np.sqrt(_NULL)
    return Ridges(null.shape[1], members)
