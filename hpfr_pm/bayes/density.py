"""The subjects' covariance matrices Σ as a graph, built on the covariance that ECME uses.

Σ has three forms: dense, low-rank and state-space. Each gives log|Σ| and the Mahalanobis distance d
by subject, and draws from N(0, Σ). Residuals and draws are in the order of the model's table.
"""

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.bayes import ops
from hpfr_pm.bayes.stacks import pm
from hpfr_pm.compiled import LANES
from hpfr_pm.design.rows import Rows
from hpfr_pm.likelihood.blocks import patterns
from hpfr_pm.likelihood.covariance import Covariance, CovarianceParameters
from hpfr_pm.likelihood.lowrank import JITTER
from hpfr_pm.likelihood.parameter_space import points_in_data_units
from hpfr_pm.likelihood.solver import Solver, dense_work
from hpfr_pm.likelihood.statespace.form import StateForm, state_form
from hpfr_pm.symbolic import Array, Tensor

#: What the Kalman filter spends on one row in a gradient, counted in entries of a dense matrix.
_FILTER_ROW = 20


def columns_of(points: Array) -> list[Tensor]:
    """Return points, (..., columns), as the covariance graph takes them: a constant a column."""
    return [pt.constant(np.ascontiguousarray(column)) for column in np.moveaxis(points, -1, 0)]


def lower_triangles(sizes: Array) -> tuple[Array, Array]:
    """Return the row and the column of each packed entry, for matrices that lie end to end."""
    starts = np.cumsum(sizes) - sizes
    pairs = [start + np.array(np.tril_indices(n)) for start, n in zip(starts, sizes, strict=True)]
    left, right = np.hstack(pairs)
    return left, right


def low_rank(solver: Solver) -> int | None:
    """Return the columns of V if Σ is a diagonal plus VV′, and otherwise None."""
    if solver.anchors is not None:
        return solver.form.n_random + len(solver.anchors)
    return max(solver.form.n_random, 1) if solver.form.kernel is None else None


def low_rank_factor(
    solver: Solver, points: Array, values: CovarianceParameters, root: Tensor
) -> Tensor:
    """Build V, (points, rank), such that VV′ is the covariance of τ. `root` is a root of B.

    That is exact without a kernel. With one it is the Nyström approximation.
    """
    form = solver.form
    blocks = []
    if solver.anchors is not None:
        size = len(solver.anchors)
        kernel_alone = Covariance(form.kernel, 0, False)
        kernel_values = CovarianceParameters(values.kernel, {})
        anchors = columns_of(solver.anchors[:, None, :])

        def with_anchors(others: Array) -> Tensor:
            value = kernel_alone.between(anchors, columns_of(others[None]), kernel_values)
            return value + np.zeros((size, len(others)))

        square = with_anchors(solver.anchors)
        lower = pt.linalg.cholesky(square + JITTER * pt.diagonal(square).mean() * np.eye(size))
        cross = with_anchors(points[:, : form.n_kernel])
        blocks.append(pt.linalg.solve_triangular(lower, cross, lower=True, check_finite=False).T)
    if form.n_random:
        blocks.append(pt.dot(np.ascontiguousarray(points[:, form.random_columns]), root))
    factor = pt.concatenate(blocks or [np.zeros((len(points), 1))], axis=1)
    return factor * form.scale(columns_of(points), values)[:, None] if form.n_scale else factor


class Sigma:
    """All subjects' Σ, in one of its forms."""

    #: The dimensions of what `build` returns, as in the signature of a NumPy gufunc.
    signature: str

    def build(self, values: CovarianceParameters, root: Tensor) -> list[Tensor]:
        """Build the tensors that stand for Σ. `root` is a root of B."""
        raise NotImplementedError

    def solve(self, parts: list[Tensor], residual: Tensor) -> list[Tensor]:
        """Build log|Σ| and d by subject, from what `build` returned."""
        raise NotImplementedError

    def draw(self, parts: list[Tensor]) -> Tensor:
        """Build a draw of every row from N(0, Σ)."""
        raise NotImplementedError


class SharedSigma(Sigma):
    """A form that holds one Σ for each *pattern*: the subjects whose rows have the same points."""

    def __init__(self, solver: Solver, rows: Rows) -> None:
        self.solver = solver
        points = points_in_data_units(rows)
        groups = patterns(rows, points)
        #: Each pattern's number of rows, and its number of subjects.
        self.layout = np.array([[rows.counts[group[0]], len(group)] for group in groups], np.int64)
        #: The points of all patterns, end to end.
        self.points = np.vstack([points[rows.of(group[0])] for group in groups])
        #: The subjects, pattern by pattern.
        self.subjects = np.concatenate(groups).astype(np.int64)
        #: The places of their rows in the model's table.
        self.rows = np.concatenate([rows.position[rows.of(subject)] for subject in self.subjects])
        self.rows = self.rows.astype(np.int64)


class DenseSigma(SharedSigma):
    """Σ as one vector, which holds the lower triangle of each pattern's matrix."""

    signature = "(packed)"

    def build(self, values: CovarianceParameters, root: Tensor) -> list[Tensor]:
        form = self.solver.form
        left, right = lower_triangles(self.layout[:, 0])
        a = columns_of(self.points[left])
        b = columns_of(self.points[right])
        noise = form.noise(a, values) * (left == right).astype(float)
        return [form.between(a, b, values) + noise]

    def solve(self, parts: list[Tensor], residual: Tensor) -> list[Tensor]:
        return ops.dense_solve(*parts, residual, self.layout, self.subjects, self.rows)[:2]

    def draw(self, parts: list[Tensor]) -> Tensor:
        return ops.dense_draw(*parts, pm.Normal.dist(size=len(self.rows)), self.layout, self.rows)


class LowRankSigma(SharedSigma):
    """Σ = D + VV′, as V and the diagonal of D."""

    signature = "(point,rank),(point)"

    def build(self, values: CovarianceParameters, root: Tensor) -> list[Tensor]:
        factor = low_rank_factor(self.solver, self.points, values, root)
        noise = self.solver.form.noise(columns_of(self.points), values)
        return [factor, pt.broadcast_to(noise, (len(self.points),))]

    def solve(self, parts: list[Tensor], residual: Tensor) -> list[Tensor]:
        return ops.low_rank_solve(*parts, residual, self.layout, self.subjects, self.rows)[:2]

    def draw(self, parts: list[Tensor]) -> Tensor:
        factor, noise = parts
        lengths, members = self.layout.T
        # Find each row's subject and its place among the points, in the order of the table.
        sizes = np.repeat(lengths, members)
        first_points = np.repeat(np.cumsum(lengths) - lengths, members)
        subject = np.repeat(np.arange(len(sizes)), sizes)
        within = np.arange(len(subject)) - (np.cumsum(sizes) - sizes)[subject]
        to_table = np.argsort(self.rows)
        point = (first_points[subject] + within)[to_table]
        effects = pm.Normal.dist(size=(len(sizes), low_rank(self.solver)))
        curves = pt.sum(factor[point] * effects[subject[to_table]], axis=1)
        return curves + pt.sqrt(noise[point]) * pm.Normal.dist(size=len(subject))


class StateSpaceSigma(Sigma):
    """Σ = S (G + φN) S, as the Kalman filter's coefficients for G + φN, and then S's diagonal."""

    def __init__(self, solver: Solver, rows: Rows) -> None:
        self.form = solver.form
        self.signature = "(rate),(state,place),(place)" + (",(row)" if self.form.n_scale else "")
        points = points_in_data_units(rows)
        to_table = np.argsort(rows.position)
        self.table_points = points[to_table]
        self.table_subject = rows.code[to_table]
        row_at = _into_lanes(rows, points[:, 0])
        self.points = points[row_at]
        state = state_form(self.form, 1)
        gaps = np.maximum(self.points[:, 0] - np.roll(self.points[:, 0], LANES), 0)
        subject = np.where(row_at < 0, -1, rows.code[row_at]).astype(np.int64)
        position = np.where(row_at < 0, -1, rows.position[row_at]).astype(np.int64)
        reads = state.reads(self.points.T, row_at.shape)
        #: The filter's arguments that do not depend on the parameters.
        self.constants = reads, gaps, state.rate, state.shifts, subject, position

    def build(self, values: CovarianceParameters, root: Tensor) -> list[Tensor]:
        form = self.form
        columns = columns_of(self.points)
        shape = (len(self.points),)
        state = StateForm(form, columns, values, 1)
        rates = [pt.constant(0.0, dtype="float64"), *(x for x in state.rates if x is not None)]
        nonzero = {state.place(*at): value for at, value in state.q.items()}
        q = [pt.broadcast_to(nonzero.get(r, np.float64(0)), shape) for r in range(state.starts[-1])]
        noise = form.noise(columns, values._replace(scale=[np.float64(1)] * form.n_scale))
        parts = [pt.stack(rates), pt.stack(q), pt.broadcast_to(noise, shape)]
        if form.n_scale:
            parts.append(form.scale(columns_of(self.table_points), values))
        return parts

    def solve(self, parts: list[Tensor], residual: Tensor) -> list[Tensor]:
        if not self.form.n_scale:
            return ops.filter_solve(*parts, residual, *self.constants)[:2]
        *unscaled, scale = parts
        logdet, distance = ops.filter_solve(*unscaled, residual / scale, *self.constants)[:2]
        return [pt.inc_subtensor(logdet[self.table_subject], 2 * pt.log(scale)), distance]

    def draw(self, parts: list[Tensor]) -> Tensor:
        normal = pm.Normal.dist(size=len(self.table_subject))
        drawn = ops.filter_draw(*parts[:3], normal, *self.constants)
        return drawn * parts[3] if self.form.n_scale else drawn


def _into_lanes(rows: Rows, time: Array) -> Array:
    """Lay the subjects end to end in the vector lanes. Return the row at each place, or −1."""
    first_place = np.empty(len(rows.counts), int)
    lengths = np.zeros(LANES, int)
    for subject in np.argsort(-rows.counts, kind="stable"):
        lane = lengths.argmin()
        first_place[subject] = lengths[lane] * LANES + lane
        lengths[lane] += rows.counts[subject]
    within = np.arange(len(time)) - rows.starts[rows.code]
    row_at = np.full(lengths.max() * LANES, -1)
    row_at[first_place[rows.code] + LANES * within] = np.lexsort([time, rows.code])
    return row_at


def fastest_sigma(solver: Solver, rows: Rows) -> Sigma:
    """Choose the form of Σ."""
    if low_rank(solver):
        return LowRankSigma(solver, rows)
    dense = DenseSigma(solver, rows)
    work = sum(dense_work(*size) for size in dense.layout.tolist())
    places = max(len(rows.y), LANES * rows.counts.max())
    if solver.has_state_space and work > _FILTER_ROW * places:
        return StateSpaceSigma(solver, rows)
    return dense
