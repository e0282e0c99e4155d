"""The subjects' covariance matrices as one graph, built on the form that ECME uses."""

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.bayes.ops import dense_colour, dense_solve, low_rank_solve
from hpfr_pm.bayes.stacks import pm
from hpfr_pm.design.rows import Rows
from hpfr_pm.likelihood.blocks import patterns
from hpfr_pm.likelihood.covariance import Covariance, Matrix, Values
from hpfr_pm.likelihood.lowrank import JITTER
from hpfr_pm.likelihood.parameter_space import points_in_data_units
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.symbolic import Array, Tensor


class Matrices:
    """All subjects' Σ, with one copy for those whose points are the same.

    A residual is in the order of the model's table.
    """

    #: The gufunc signature of what `build` returns.
    signature: str

    def __init__(self, solver: Solver, rows: Rows) -> None:
        self.form, self.anchors = solver.form, solver.anchors
        points = points_in_data_units(rows)
        groups = patterns(rows, points)
        self.layout = np.array([[rows.counts[group[0]], len(group)] for group in groups], np.int64)
        self.subjects = np.concatenate(groups).astype(np.int64)
        self.rows = np.concatenate([rows.position[rows.of(at)] for at in self.subjects])
        self.rows = self.rows.astype(np.int64)
        self.points = np.vstack([points[rows.of(group[0])] for group in groups])
        self.starts = np.cumsum(self.layout[:, 0]) - self.layout[:, 0]

    def build(self, values: Values, root: Matrix) -> list[Tensor]:
        """Build the tensors that stand for Σ. `root` is B's Cholesky factor."""
        raise NotImplementedError

    def solve(self, parts: list[Tensor], residual: Tensor) -> list[Tensor]:
        """Build log|Σ| and d by subject."""
        raise NotImplementedError

    def draw(self, parts: list[Tensor]) -> Tensor:
        """Build a draw of every row from N(0, Σ)."""
        raise NotImplementedError


def _columns(points: Array) -> list[Tensor]:
    return [pt.constant(np.ascontiguousarray(column)) for column in points]


class Dense(Matrices):
    """Σ as a flat vector of lower triangles."""

    signature = "(packed)"

    def build(self, values: Values, root: Matrix) -> list[Tensor]:
        pairs = zip(self.starts, self.layout[:, 0], strict=True)
        left, right = np.hstack([start + np.array(np.tril_indices(size)) for start, size in pairs])
        a, b = _columns(self.points[left].T), _columns(self.points[right].T)
        noise = self.form.noise(a, values) * (left == right).astype(float)
        return [self.form.between(a, b, values) + noise]

    def solve(self, parts: list[Tensor], residual: Tensor) -> list[Tensor]:
        return dense_solve(*parts, residual, self.layout, self.subjects, self.rows)[:2]

    def draw(self, parts: list[Tensor]) -> Tensor:
        return dense_colour(*parts, pm.Normal.dist(size=len(self.rows)), self.layout, self.rows)


class LowRank(Matrices):
    """Σ = a diagonal + VV′: exact without a kernel, and the Nyström approximation with one."""

    signature = "(point,rank),(point)"

    def build(self, values: Values, root: Matrix) -> list[Tensor]:
        form, blocks = self.form, []
        if self.anchors is not None:
            alone, size = Covariance(form.kernel, 0, False), len(self.anchors)
            across = _columns(self.anchors.T[:, :, None])

            def kernel(points: Array) -> Tensor:
                value = alone.between(
                    across, _columns(points.T[:, None, :]), Values(values.kernel, {})
                )
                return value + np.zeros((size, len(points)))

            square = kernel(self.anchors)
            lower = pt.linalg.cholesky(square + JITTER * pt.diagonal(square).mean() * np.eye(size))
            tall = kernel(self.points[:, : form.n_kernel])
            blocks.append(pt.linalg.solve_triangular(lower, tall, lower=True, check_finite=False).T)
        if form.n_random:
            effects, unit = self.points[:, form.random_columns], np.eye(form.n_random)
            terms = [entry * np.outer(effects[:, i], unit[j]) for (i, j), entry in root.items()]
            blocks.append(sum(terms[1:], terms[0]))
        factor = pt.concatenate(blocks or [np.zeros((len(self.points), 1))], axis=1)
        columns = _columns(self.points.T)
        factor = factor * form.scale(columns, values)[:, None] if form.n_scale else factor
        self.rank = max(1, form.n_random + (0 if self.anchors is None else len(self.anchors)))
        return [factor, pt.broadcast_to(form.noise(columns, values), (len(self.points),))]

    def solve(self, parts: list[Tensor], residual: Tensor) -> list[Tensor]:
        return low_rank_solve(*parts, residual, self.layout, self.subjects, self.rows)[:2]

    def draw(self, parts: list[Tensor]) -> Tensor:
        (factor, noise), back = parts, np.argsort(self.rows)
        sizes, starts = (np.repeat(x, self.layout[:, 1]) for x in (self.layout[:, 0], self.starts))
        subject = np.repeat(np.arange(len(sizes)), sizes)
        point = (np.arange(len(subject)) + (starts - np.cumsum(sizes) + sizes)[subject])[back]
        effects = pm.Normal.dist(size=(len(sizes), self.rank))
        curves = pt.sum(factor[point] * effects[subject[back]], axis=1)
        return curves + pt.sqrt(noise[point]) * pm.Normal.dist(size=len(subject))


def matrices(solver: Solver, rows: Rows) -> Matrices:
    """Choose the form of Σ."""
    exact_kernel = solver.form.kernel is not None and solver.anchors is None
    return (Dense if exact_kernel else LowRank)(solver, rows)
