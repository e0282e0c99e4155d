"""The subjects' covariance matrices as one graph, built on the form that ECME uses."""

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.bayes import ops
from hpfr_pm.bayes.stacks import pm
from hpfr_pm.compiled import LANES
from hpfr_pm.design.rows import Rows
from hpfr_pm.likelihood.blocks import patterns
from hpfr_pm.likelihood.covariance import Covariance, CovarianceParameters, Matrix
from hpfr_pm.likelihood.lowrank import JITTER
from hpfr_pm.likelihood.parameter_space import points_in_data_units
from hpfr_pm.likelihood.solver import Solver, dense_work
from hpfr_pm.likelihood.statespace.form import StateForm, state_form
from hpfr_pm.symbolic import Array, Tensor

#: What the filter spends on a row in a gradient, in entries of a dense matrix.
_FILTER_ROW = 20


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

    def build(self, values: CovarianceParameters, root: Matrix) -> list[Tensor]:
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

    def build(self, values: CovarianceParameters, root: Matrix) -> list[Tensor]:
        pairs = zip(self.starts, self.layout[:, 0], strict=True)
        left, right = np.hstack([start + np.array(np.tril_indices(size)) for start, size in pairs])
        a, b = _columns(self.points[left].T), _columns(self.points[right].T)
        noise = self.form.noise(a, values) * (left == right).astype(float)
        return [self.form.between(a, b, values) + noise]

    def solve(self, parts: list[Tensor], residual: Tensor) -> list[Tensor]:
        return ops.dense_solve(*parts, residual, self.layout, self.subjects, self.rows)[:2]

    def draw(self, parts: list[Tensor]) -> Tensor:
        return ops.dense_colour(*parts, pm.Normal.dist(size=len(self.rows)), self.layout, self.rows)


class LowRank(Matrices):
    """Σ = a diagonal + VV′: exact without a kernel, and the Nyström approximation with one."""

    signature = "(point,rank),(point)"

    def build(self, values: CovarianceParameters, root: Matrix) -> list[Tensor]:
        form, blocks = self.form, []
        if self.anchors is not None:
            alone, size = Covariance(form.kernel, 0, False), len(self.anchors)
            across = _columns(self.anchors.T[:, :, None])

            def kernel(points: Array) -> Tensor:
                value = alone.between(
                    across, _columns(points.T[:, None, :]), CovarianceParameters(values.kernel, {})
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
        return ops.low_rank_solve(*parts, residual, self.layout, self.subjects, self.rows)[:2]

    def draw(self, parts: list[Tensor]) -> Tensor:
        (factor, noise), back = parts, np.argsort(self.rows)
        sizes, starts = (np.repeat(x, self.layout[:, 1]) for x in (self.layout[:, 0], self.starts))
        subject = np.repeat(np.arange(len(sizes)), sizes)
        point = (np.arange(len(subject)) + (starts - np.cumsum(sizes) + sizes)[subject])[back]
        effects = pm.Normal.dist(size=(len(sizes), self.rank))
        curves = pt.sum(factor[point] * effects[subject[back]], axis=1)
        return curves + pt.sqrt(noise[point]) * pm.Normal.dist(size=len(subject))


class StateSpace(Matrices):
    """G + φN as the Kalman filter takes it, with subjects end to end in its lanes; then S."""

    def __init__(self, solver: Solver, rows: Rows) -> None:
        self.form, points, back = solver.form, points_in_data_units(rows), np.argsort(rows.position)
        self.signature = "(rate),(state,place),(place)" + (",(row)" if self.form.n_scale else "")
        self.by_row, self.owner = points[back], rows.code[back]
        first, lengths = np.empty(len(rows.counts), int), np.zeros(LANES, int)
        for subject in np.argsort(-rows.counts, kind="stable"):  # each into the shortest lane
            lane = lengths.argmin()
            first[subject] = lengths[lane] * LANES + lane
            lengths[lane] += rows.counts[subject]
        index = np.full(lengths.max() * LANES, -1)
        place = first[rows.code] + LANES * (np.arange(len(points)) - rows.starts[rows.code])
        index[place] = np.lexsort([points[:, 0], rows.code])
        self.points, state = points[index], state_form(self.form, 1)
        gaps = np.maximum(self.points[:, 0] - np.roll(self.points[:, 0], LANES), 0)
        whose = (
            np.where(index < 0, -1, x[index]).astype(np.int64) for x in (rows.code, rows.position)
        )
        reads = state.reads(self.points.T, index.shape)
        self.constants = reads, gaps, state.rate, state.shifts, *whose

    def build(self, values: CovarianceParameters, root: Matrix) -> list[Tensor]:
        form, columns, size = self.form, _columns(self.points.T), (len(self.points),)
        state = StateForm(form, columns, values, 1)
        q = {state.place(*at): value for at, value in state.q.items()}
        rates = [pt.constant(0.0, dtype="float64"), *(x for x in state.rates if x is not None)]
        noise = form.noise(columns, values._replace(scale=[np.float64(1)] * form.n_scale))
        rows = [pt.broadcast_to(q.get(r, np.float64(0)), size) for r in range(state.starts[-1])]
        parts = [pt.stack(rates), pt.stack(rows), pt.broadcast_to(noise, size)]
        return parts + ([form.scale(_columns(self.by_row.T), values)] if form.n_scale else [])

    def solve(self, parts: list[Tensor], residual: Tensor) -> list[Tensor]:
        if not self.form.n_scale:
            return ops.filter_solve(*parts, residual, *self.constants)[:2]
        logdet, distance = ops.filter_solve(*parts[:3], residual / parts[3], *self.constants)[:2]
        return [pt.inc_subtensor(logdet[self.owner], 2 * pt.log(parts[3])), distance]

    def draw(self, parts: list[Tensor]) -> Tensor:
        drawn = ops.filter_colour(*parts[:3], pm.Normal.dist(size=len(self.owner)), *self.constants)
        return drawn * parts[3] if self.form.n_scale else drawn


def matrices(solver: Solver, rows: Rows) -> Matrices:
    """Choose the fastest form of Σ."""
    if solver.form.kernel is None or solver.anchors is not None:
        return LowRank(solver, rows)
    dense = Dense(solver, rows)
    work = sum(dense_work(*size) for size in dense.layout.tolist())
    places = max(len(rows.y), LANES * rows.counts.max())
    return (
        StateSpace(solver, rows)
        if solver.has_state_space and work > _FILTER_ROW * places
        else dense
    )
