"""The law of β's estimate under the model, with Satterthwaite's degrees of freedom."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from hpfr_pm.mle.derivatives import mean_information
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.restricted import information_derivatives
from hpfr_pm.mle.uncertainty.asymptotic import Uncertainty, invert
from hpfr_pm.symbolic import Array


class JointTest(NamedTuple):
    """Wald's statistic, the F made of it, and that one's denominator degrees of freedom."""

    statistic: float
    f_statistic: float
    denominator: float


class MeanLaw:
    """Errors of combinations of β. Each `rows` holds one combination a row, in the data's units.

    Attributes
    ----------
    root : array
        F such that FF′ is the covariance of β.
    uses_t : bool
        Whether a coefficient is referred to Student's law, and not to the normal.
    """

    root: Array
    uses_t: bool

    def errors(self, rows: Array, labels: Sequence[str]) -> Array:
        """Return each row's standard error. `labels` name them in a warning."""
        return np.linalg.norm(rows @ self.root, axis=1)

    def freedom(self, rows: Array) -> Array:
        """Return each row's degrees of freedom."""
        raise NotImplementedError

    def test(self, rows: Array, estimates: Array, label: str) -> JointTest:
        """Test that rows are all zero. Under the model they are uncorrelated, of variance 1."""
        raise NotImplementedError


class ModelLaw(MeanLaw):
    """The inverse of an information matrix. `own` says how well Σ's parameters are known."""

    def __init__(
        self, root: Array, own: Uncertainty, problem: Callable[[], Problem], uses_t: bool
    ) -> None:
        self.root, self.uses_t, self._own, self._build = root, uses_t, own, problem

    @cached_property
    def _expected(self) -> tuple[Problem, Array]:
        problem = self._build()
        beta, psi, shape = problem.space.split(self._own.estimate.working)
        state = problem.at(beta, psi, shape[: len(problem.shapes)], 0)
        return problem, invert(mean_information(problem, state))

    def freedom(self, rows: Array) -> Array:
        """Match the mean and variance of each row's estimated variance to those of a χ²."""
        (problem, inverse), space = self._expected, self._own.space
        working = rows @ space.design.to_coefficients
        directions = working @ inverse
        variance = np.sum(directions * working, axis=1)
        directions /= np.sqrt(np.where(variance > 0, variance, 1))[:, None]
        _, sizes, basis = np.linalg.svd(directions, full_matrices=False)
        basis = basis[sizes > 1e-10 * sizes.max(initial=0)].T
        _, psi, shape = space.split(self._own.estimate.working)
        # Outlying or censored readings are taken to change the variance, but not its slopes.
        shape = shape[: len(problem.shapes)]
        rest = slice(space.n_mean, space.psi.stop + len(shape))
        first, along = (
            information_derivatives(problem, psi, shape, basis, 1).first,
            directions @ basis,
        )
        slopes = np.sum(along @ first * along, axis=2)  # of minus the log variance
        spread = np.sum(self._own.covariance[rest, rest] @ slopes * slopes, 0)
        with np.errstate(divide="ignore"):
            return np.maximum(2 / np.abs(spread), 1)

    def test(self, rows: Array, estimates: Array, label: str) -> JointTest:
        """Pool the degrees of freedom of the rows, as Fai and Cornelius do."""
        statistic, each = float(estimates @ estimates), self.freedom(rows)
        with np.errstate(divide="ignore"):
            pooled = 2 + 1 / np.mean(1 / (each - 2)) if each.min() > 2 else each.min()
        return JointTest(statistic, statistic / len(rows), float(pooled))
