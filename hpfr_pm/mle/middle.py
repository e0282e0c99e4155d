"""Moving along a ridge of maxima, to where the parts of Σ have the most even shares.

A search may stop at a ridge's end, where the noise is zero and a new reading seems known exactly.
The middle is the point of the ridge that is nearest to a typical ψ, on the log scale.

Σ is linear in the variances and in B's entries. A ridge in those alone is a straight line, as in
the MMRM, where the noise can be taken out of B's diagonal. Its middle needs no refit. A ridge that
bends is followed by climbing again, with a pull towards the typical ψ that fades.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack
from scipy.optimize import minimize_scalar

from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.mle.climbing.adjusted import Adjusted
from hpfr_pm.mle.climbing.control import Control
from hpfr_pm.mle.climbing.run import Run
from hpfr_pm.mle.identifiability import Ridges, typical_psi
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.symbolic import Array

#: The strengths of the pull, for each subject. The last costs no likelihood.
_PULLS = (1e-2, 1e-4, 1e-6)
#: The middle of a straight ridge is found to within this share of its length.
_PRECISION = 1e-8
#: B is raised by this share of its mean variance, so that it has a root at the ridge's very end.
_JITTER = 1e-12


class _Pull(NamedTuple):
    """An `Adjustment` that draws some entries of ψ to a target, on the log scale."""

    places: Array
    target: Array
    strength: float = 1.0

    def logs(self, psi: Array) -> Array:
        return np.log(np.abs(psi[self.places] / self.target))

    def value(self, problem: Problem, state: State) -> float:
        return -self.strength * np.sum(self.logs(state.psi) ** 2) / 2

    def derivatives(self, problem: Problem, state: State) -> tuple[Array, Array]:
        psi = state.psi[self.places]
        logs = self.logs(state.psi)
        score, information = np.zeros((2, len(problem.parameters)))
        score[self.places] = -logs / psi
        information[self.places] = (1 - logs) / psi**2
        return self.strength * score, self.strength * np.diag(information)


def middle(control: Control, objective: Adjusted, working: Array, ridges: Ridges) -> Run | None:
    """Go from a maximum to the middle of its ridge.

    Returns None where the middle is lower, because the maximum lies on a true boundary.
    """
    problem = objective.problem
    space = problem.space
    form = space.form
    beta, psi, shape = space.split(working)
    top = objective.height(problem.at(beta, psi, shape, 0))
    target = _typical_of_same_size(problem, psi)
    moves = ridges.members[space.psi].copy()
    pulled = moves.copy()
    if form.full:  # Every entry of B's root mixes several natural parameters.
        rows, columns = form.entry_places
        moves[form.effects] = moves[form.effects].any()
        pulled[form.effects] = moves[form.effects] & (rows == columns)
    pull = _Pull(np.flatnonzero(pulled), target[pulled])

    with suppress(np.linalg.LinAlgError):
        if ridges.tangent is not None and (space.degrees[moves] > 0).all():
            psi = _Line.through(space, psi, ridges.tangent, moves).nearest(pull)
            run = control.climb_from(objective, np.concatenate([beta, psi, shape]))
        else:
            working = np.concatenate([beta, np.where(moves, target, psi), shape])
            for strength in _PULLS:
                term = pull._replace(strength=strength * len(problem.lengths))
                run = control.climb_from(Adjusted(problem, [*objective.adjustments, term]), working)
                working = run.state.working
        as_high = objective.height(run.state) > top - 10 * control.tolerance
        if as_high and run.converged(control.tolerance):
            return run
    return None


def _typical_of_same_size(problem: Problem, psi: Array) -> Array:
    """Return a typical ψ that gives a row the same variance as this one does."""
    space = problem.space
    noise = space.form.noise_index
    typical = typical_psi(space, problem.solver, 0)
    ratio = (problem.level(psi) + psi[noise]) / (problem.level(typical) + typical[noise])
    return typical * ratio**space.degrees


class _Line(NamedTuple):
    """A straight ridge. At t along it, ψ has moved by t `slope`, and B by t `matrix_slope`.

    The matrices are empty unless B's root moves, and then `slope` is zero at that root's entries.
    """

    space: ParameterSpace
    psi: Array
    slope: Array
    matrix: Array
    matrix_slope: Array

    @classmethod
    def through(
        cls, space: ParameterSpace, psi: Array, tangent: tuple[Array, Array], moves: Array
    ) -> "_Line":
        """Carry the ridge's direction from the typical point to ψ."""
        typical, direction = tangent
        slope = np.where(moves, direction, 0.0)
        form = space.form
        if not (form.full and moves[form.effects].any()):
            return cls(space, psi, slope, np.empty((0, 0)), np.empty((0, 0)))
        # B is quadratic in its root, so a central difference is its exact derivative.
        ahead, behind = space.effects_matrix(np.array([typical + slope, typical - slope]))
        slope[form.effects] = 0
        matrix = space.effects_matrix(psi)
        matrix += _JITTER * matrix.diagonal().mean() * np.eye(len(matrix))
        return cls(space, psi, slope, matrix, (ahead - behind) / 2)

    def at(self, t: float) -> Array:
        """Return ψ at t."""
        psi = self.psi + t * self.slope
        if self.matrix.size:
            root, _ = lapack.dpotrf(self.matrix + t * self.matrix_slope, lower=1)
            psi[self.space.form.effects] = root[self.space.form.entry_places]
        return psi

    def ends(self) -> tuple[float, float]:
        """Return the t at which a variance, or an eigenvalue of B, reaches zero on either side.

        A variance v with the slope s vanishes at t = −v/s. With B = LL′, the matrix B + tD becomes
        singular at t = −1/λ for each eigenvalue λ of L⁻¹DL⁻ᵀ.
        """
        moving = self.slope != 0
        inverse = np.linalg.inv(np.linalg.cholesky(self.matrix))
        eigenvalues = np.linalg.eigvalsh(inverse @ self.matrix_slope @ inverse.T)
        rates = np.append(self.slope[moving] / self.psi[moving], eigenvalues)
        if not rates.min() < 0 < rates.max():
            raise np.linalg.LinAlgError("The ridge has no end, and so no middle.")
        return -1 / rates.max(), -1 / rates.min()

    def nearest(self, pull: _Pull) -> Array:
        """Return the ψ of the line that is nearest to the pull's target."""
        low, high = self.ends()
        if not low < high:
            raise np.linalg.LinAlgError("The ridge is a single point.")
        found = minimize_scalar(
            lambda t: np.sum(pull.logs(self.at(t)) ** 2),
            bounds=(low, high),
            method="bounded",
            options={"xatol": _PRECISION * (high - low)},
        )
        return self.at(found.x)
