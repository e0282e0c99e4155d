"""Parameters that no responses could tell apart, such as two variances that Σ holds as a sum.

The likelihood is then flat along a *ridge*. That is a property of the design. So it is read at
typical values, and not at the estimate, where a variance of zero also hides its lengthscale.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from hpfr_pm.design.rows import Rows
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.plan import Plan
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.symbolic import Array

#: An eigenvalue of Fisher's information, scaled to a unit diagonal, below which it is rounding.
_NULL = 1e-12
#: An eigenvalue above this is no rounding, even at a maximum where Σ is nearly singular.
CLEARLY = 1e-6
#: Most designs identify every parameter in a sample of this many subjects, cut to as many rows.
_SAMPLE = 30
#: The typical points that are tried for a kernel. In one, two lengthscales may nearly agree.
_TRIES = 3
#: A typical variance is read on about this many rows. It is a prime, so as to meet every visit.
_ROWS_READ = 5003
#: A typical Cholesky factor has entries of this size off its diagonal, beside 1 on it.
_OFF_DIAGONAL = 0.3


class Ridges(NamedTuple):
    """The directions in which the parameters can move while every Σ stays the same."""

    size: int
    members: Array  # marks the natural parameters that move
    #: Where there is one ridge, a typical ψ and the ridge's direction there.
    tangent: tuple[Array, Array] | None = None


def no_ridges(space: ParameterSpace) -> Ridges:
    """Return the result for a model in which every parameter is identified."""
    return Ridges(0, np.zeros(len(space.names), bool))


def find_ridges(space: ParameterSpace, solver: Solver) -> Ridges:
    """Find the directions of ψ that leave every subject's Σ as it is."""
    rows = space.design.rows
    early = np.arange(len(rows.y)) - rows.starts[rows.code] < _SAMPLE
    sampled = rows.code % (1 + len(rows.subjects) // _SAMPLE) == 0
    in_sample = _ridges_on(space, solver, rows.take(early & sampled))
    if in_sample is not None and not in_sample.size:
        return in_sample
    return _ridges_on(space, solver, rows) or no_ridges(space)


def _ridges_on(space: ParameterSpace, solver: Solver, rows: Rows) -> Ridges | None:
    """Return the fewest ridges that some rows show at a typical point; None if Σ is singular."""
    plan = Plan(solver, rows, space.points(rows), "numpy")
    found = []
    for turn in range(_TRIES):
        with suppress(np.linalg.LinAlgError):
            psi = typical_psi(space, solver, turn)
            curvature = plan.summarise(psi, rows.mean[:, :0], 0 * rows.y, 2).curvature
            assert curvature is not None
            found.append(_ridges_at(space, psi, curvature.fisher))
            if space.form.kernel is None or not found[-1].size:
                break
    return min(found, key=lambda ridges: ridges.size, default=None)


def _ridges_at(space: ParameterSpace, psi: Array, fisher: Array) -> Ridges:
    null = null_directions(fisher)
    ridges = no_ridges(space)
    if not null.size:
        return ridges
    working = np.ones(len(space.names))
    working[space.psi] = psi
    unit = np.where(np.diag(fisher) > 0, np.diag(fisher), psi**-2) ** -0.5
    slopes = space.jacobian(working)[space.psi, space.psi] * unit
    moved = np.linalg.norm(slopes @ null, axis=1) / np.linalg.norm(slopes, axis=1)
    ridges.members[space.psi] = moved > np.sqrt(_NULL)
    size = null.shape[1]
    return Ridges(size, ridges.members, (psi, unit * null[:, 0]) if size == 1 else None)


def null_directions(fisher: Array, below: float = _NULL) -> Array:
    """Return the directions without information, as columns, in units of each one's own."""
    scale = np.sqrt(np.maximum(np.diag(fisher), 1e-300))
    eigenvalues, axes = np.linalg.eigh(fisher / np.outer(scale, scale))
    return axes[:, eigenvalues < below]


def typical_psi(space: ParameterSpace, solver: Solver, turn: int) -> Array:
    """Return a ψ in which all parts of Σ matter and nothing is special. `turn` picks lengths."""
    form = space.form
    parameters = space.parameters[: form.size]
    psi = np.random.default_rng(turn).uniform(0.7, 1.3, form.size)
    lengths = [index for index, parameter in enumerate(parameters) if parameter.starts]
    for order, index in enumerate(lengths):
        starts = parameters[index].starts
        psi[index] *= starts[(turn + order + 1) % len(starts)]
    if form.full:
        psi[form.effects] *= [1 if row == column else _OFF_DIAGONAL for row, column in form.entries]

    # Each variance is divided by what it adds to a row's variance when it is 1 and the rest are 0.
    variances = np.flatnonzero([parameter.kind == "variance" for parameter in parameters])
    alone = np.tile(np.where(space.degrees > 0, 0, psi), (len(variances) + 1, 1))
    alone[np.arange(len(variances)), variances] = 1
    rows = space.design.rows
    points = space.points(rows, slice(None, None, 1 + len(rows.y) // _ROWS_READ))
    *levels, fixed = solver.variance(alone, points).mean(axis=1)
    psi[variances] /= [level - fixed if level > fixed else 1 for level in levels]
    # The kernel, the random effects and the noise each take a third of the residuals' variance.
    return psi * (np.mean(space.design.residual**2) / 3) ** space.degrees
