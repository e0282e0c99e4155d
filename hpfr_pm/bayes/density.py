"""The subjects' covariance matrices as one graph, built on the form that ECME uses."""

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.bayes.ops import DenseColour, DenseSolve, LowRankSolve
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
        return DenseSolve()(*parts, residual, self.layout, self.subjects, self.rows)[:2]

    def draw(self, parts: list[Tensor]) -> Tensor:
        return DenseColour()(*parts, pm.Normal.dist(size=len(self.rows)), self.layout, self.rows)


class LowRank(Matrices):
    """Σ = R (φI + UU′) R: exact without a kernel, and the Nyström approximation with one.

    R is diagonal. Where it is I, it is left out of the parts.
    """

    def __init__(self, solver: Solver, rows: Rows) -> None:
        super().__init__(solver, rows)
        self.even = self.form.width == self.form.random_columns.stop
        self.signature = "(point,rank),(one)" + ("" if self.even else ",(point)")
        self.rank = max(1, self.form.n_random + (0 if self.anchors is None else len(self.anchors)))
        sizes, starts = (np.repeat(x, self.layout[:, 1]) for x in (self.layout[:, 0], self.starts))
        place, back = np.repeat(np.arange(len(sizes)), sizes), np.argsort(self.rows)
        #: Each row's subject, and its place in `points`.
        self.subject = self.subjects[place][back]
        self.point = (np.arange(len(place)) + (starts - np.cumsum(sizes) + sizes)[place])[back]
        self.draw_order = place[back]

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
        if self.even:
            return [factor, values.noise[None]]
        columns = _columns(self.points.T)
        sd = pt.sqrt(form.noise(columns, values._replace(noise=1.0)))
        return [factor * (form.scale(columns, values) / sd)[:, None], values.noise[None], sd]

    def solve(self, parts: list[Tensor], residual: Tensor) -> list[Tensor]:
        indices = self.layout, self.subjects, self.rows
        if self.even:
            return LowRankSolve()(*parts, residual, *indices)[:2]
        sd = parts[2][self.point]
        logdet, distance = LowRankSolve()(*parts[:2], residual / sd, *indices)[:2]
        return [pt.inc_subtensor(logdet[self.subject], 2 * pt.log(sd)), distance]

    def draw(self, parts: list[Tensor]) -> Tensor:
        effects = pm.Normal.dist(size=(len(self.subjects), self.rank))
        curves = pt.sum(parts[0][self.point] * effects[self.draw_order], axis=1)
        drawn = curves + pt.sqrt(parts[1][0]) * pm.Normal.dist(size=len(self.point))
        return drawn if self.even else drawn * parts[2][self.point]


def matrices(solver: Solver, rows: Rows) -> Matrices:
    """Choose the form of Σ."""
    exact_kernel = solver.form.kernel is not None and solver.anchors is None
    return (Dense if exact_kernel else LowRank)(solver, rows)
