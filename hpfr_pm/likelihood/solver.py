"""Choosing a solver for each subject, and running them over all subjects."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from hpfr_pm.compiled import LANES, LONGEST_IN_LANES
from hpfr_pm.design.rows import Rows
from hpfr_pm.errors import DataError, warn
from hpfr_pm.likelihood import dense, lowrank
from hpfr_pm.likelihood.blocks import Block, pack, patterns
from hpfr_pm.likelihood.covariance import Covariance, diagonal, linked
from hpfr_pm.likelihood.dense import MOST_ROWS
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.summaries import Curvature, Grams, History, Part, Summaries, Whitened
from hpfr_pm.likelihood.threads import run_all
from hpfr_pm.symbolic import Array

BACKENDS = ("auto", "numpy", "numba")
#: Entries in one of a block's arrays. A dozen such arrays should fit a core's cache.
_BLOCK = 36_000
#: Compiling pays from this many short matrices, or from fewer that hold this many entries.
_BATCHED_FEWEST, _BATCHED_WORK = 400, 200_000
#: The Kalman filter's work on one row, in entries of a dense matrix.
_FILTER_ROW = 24
#: Past this many rows a history is worth the filter; and past this many, a fit of any size.
_FILTER_HISTORY, _FILTER_ALWAYS = 64, 600
#: The dense entries at which a fit takes about a second, and compiling the filter starts to pay.
_FILTER_WORK = 400_000
#: The columns of this many subjects cost as much as factorising the matrix that they share.
_MEMBERS = 20
#: More subjects than this are quicker sharing their matrix than each in a vector lane.
_MOST_APART = 3
_MOST_DIVERGENCE = 0.05
Task = tuple[Block, Callable[[Block, Array, Array, int], Part]]


@dataclass(frozen=True)
class Solver:
    """A covariance form, with the Nyström points where its kernel is approximated."""

    form: Covariance
    anchors: Array | None = None

    def __post_init__(self) -> None:
        if self.anchors is not None and self.form.kernel and self.form.kernel.labels:
            raise DataError(
                "hp.Nystrom cannot approximate hp.Same, as no few points stand for all levels. "
                "Leave approximation= out."
            )

    def is_low_rank(self, length: int) -> bool:
        """Tell whether a subject of this many rows goes to the low-rank solver."""
        if self.form.kernel is None:
            return length > 24 + 2 * self.form.n_random
        return self.anchors is not None

    @cached_property
    def has_state_space(self) -> bool:
        """Whether the Kalman filter can serve."""
        return self.anchors is None and bool(self.form.kernel and self.form.kernel.has_state_space)

    def refuse_long(self, rows: Rows) -> None:
        """Refuse a subject too long for the exact solver, before anything is allocated."""
        longest = int(rows.counts.max(initial=0))
        if longest > MOST_ROWS and not (self.is_low_rank(longest) or self.has_state_space):
            assert self.form.kernel is not None
            cure = "" if self.form.kernel.labels else "approximation=hp.Nystrom(rank=50), or "
            raise DataError(
                f"Subject {rows.subjects.tolist()[int(rows.counts.argmax())]!r} has {longest:,} "
                f"rows; the exact solver's limit is {MOST_ROWS:,}. Pass {cure}a kernel that has no "
                "limit: hp.Matern() or hp.Exponential() over one column, or None. Or thin the rows."
            )

    def warn_of_low_rank(self, psi: Array, space: ParameterSpace) -> None:
        """Warn where the Nyström points miss enough of the kernel to move the estimates."""
        if self.anchors is None:
            return
        rows = space.design.rows
        points = space.points(rows, slice(None, None, max(1, len(rows.y) // 2003)))
        factor = lowrank.expand(
            self.form, self.anchors, points.T[:, None], psi, 0, np.ones(1)
        ).factor
        missed = self.variance(psi[None], points) - np.sum(factor**2, axis=2)
        missed = np.mean(missed / self.noise(psi[None], points))
        # Times n/2, this bounds the divergence of a subject's approximate law from the exact one.
        if missed * rows.counts.mean() / 2 > _MOST_DIVERGENCE:
            warn(
                f"The Nyström rank of {len(self.anchors)} is too low for the fitted lengthscale: "
                f"it misses kernel variance equal to {missed:.2g} times the noise variance, which "
                f"biases the estimates. Try rank={2 * len(self.anchors)}, or a smoother kernel."
            )

    def history(self, psi: Array, points: Array) -> History:
        """Factorise one subject's points at several draws of ψ."""
        if self.is_low_rank(len(points)):
            return lowrank.LowRankHistory(self.form, self.anchors, psi, points)
        if self.has_state_space and len(points) > _FILTER_HISTORY:
            from hpfr_pm.likelihood.statespace.history import StateSpaceHistory

            return StateSpaceHistory(self.form, psi, points)
        return dense.DenseHistory(self.form, psi, points)

    def entries(self, length: int) -> int:
        """Count the entries of one subject's history."""
        if self.has_state_space and length > _FILTER_HISTORY:
            return length * _FILTER_ROW
        rank = self.form.n_random + (0 if self.anchors is None else len(self.anchors))
        return length * (max(rank, 1) if self.is_low_rank(length) else length)

    def between(self, psi: Array, left: Array, right: Array) -> Array:
        """Return τ's covariance SGS, (draws, ...), at points (..., columns) that broadcast."""
        shape = np.broadcast_shapes(left.shape[:-1], right.shape[:-1])
        values = psi.T.reshape(*psi.T.shape, *[1] * len(shape))
        columns = (*np.moveaxis(left, -1, 0), *np.moveaxis(right, -1, 0))
        return np.broadcast_to(linked(self.form, 0)(*columns, *values)[0], (len(psi), *shape))

    def variance(self, psi: Array, points: Array) -> Array:
        """Return τ's variance, the diagonal of SGS, (draws, points), for draws of ψ."""
        (value,) = linked(self.form, 0)(*points.T, *points.T, *psi.T[:, :, None])
        return np.broadcast_to(value, (len(psi), len(points)))

    def noise(self, psi: Array, points: Array) -> Array:
        """Return the noise's variance, the diagonal of S φN S, (draws, points)."""
        value = diagonal(self.form, "noise", 0, points.T, psi.T[:, :, None])[()]
        return np.broadcast_to(value, (len(psi), len(points)))

    def scale(self, psi: Array, points: Array) -> Array:
        """Return S's diagonal, (draws, points)."""
        value = diagonal(self.form, "scale", 0, points.T, psi.T[:, :, None])[()]
        return np.broadcast_to(value, (len(psi), len(points)))


def dense_work(length: int, members: int) -> float:
    """Return the dense solver's work, in matrix entries, on subjects that share one matrix."""
    return length**2 * (1 + (members - 1) / _MEMBERS)


def _is_faster_filtered(solver: Solver, length: int, members: int) -> bool:
    return solver.has_state_space and dense_work(length, members) > _FILTER_ROW * length * members


def _is_batched(length: int, members: int) -> bool:
    return length <= LONGEST_IN_LANES and members <= _MOST_APART


def _choose_backend(solver: Solver, sizes: list[tuple[int, int]]) -> str:
    """Compile only for a large job. `sizes` holds each distinct matrix's rows and subjects."""
    short = [n * n for n, m in sizes if _is_batched(n, m) and not solver.is_low_rank(n)]
    work = sum(dense_work(n, m) for n, m in sizes if _is_faster_filtered(solver, n, m))
    large = len(short) >= _BATCHED_FEWEST or sum(short) > _BATCHED_WORK or work > _FILTER_WORK
    return "numba" if large else "numpy"


def _method(solver: Solver, length: int, members: int, backend: str) -> str:
    """Name the fastest solver for subjects that share one matrix."""
    if solver.is_low_rank(length):
        return "low rank"
    if backend == "numpy":
        return "filter" if solver.has_state_space and length > _FILTER_ALWAYS else "dense"
    if _is_faster_filtered(solver, length, members):
        return "filter"
    return "batched" if _is_batched(length, members) else "dense"


def _entries(solver: Solver, method: str, length: int) -> int:
    if method == "low rank":
        return solver.entries(length)
    return length * (_FILTER_ROW if method == "filter" else length)


def _evaluator(solver: Solver, method: str, block: Block) -> Callable[..., Part]:
    if method == "batched":
        from hpfr_pm.likelihood.batched import BatchedCholesky

        return BatchedCholesky(solver.form, block)
    if method == "filter":
        from hpfr_pm.likelihood.statespace.score import StateSpace

        return StateSpace(solver.form, block)
    if method == "low rank":
        return partial(lowrank.evaluate, solver.form, solver.anchors)
    return partial(dense.evaluate, solver.form)


class Plan:
    """All subjects, arranged in blocks for their solvers."""

    def __init__(self, solver: Solver, rows: Rows, points: Array, backend: str = "auto") -> None:
        self.counts = rows.counts
        groups = patterns(rows, points)
        lengths = rows.counts[[group[0] for group in groups]].tolist()
        sizes = [(n, len(group)) for n, group in zip(lengths, groups, strict=True)]
        self.backend = _choose_backend(solver, sizes) if backend == "auto" else backend
        chosen: dict[str, list[list[int]]] = {}
        for group, (n, members) in zip(groups, sizes, strict=True):
            method = _method(solver, n, members, self.backend)
            many = method == "low rank" and members * solver.entries(n) > _BLOCK
            shared = method == "dense" or many
            chosen.setdefault(method, []).extend([group] if shared else [[at] for at in group])
        self.tasks: list[Task] = []
        #: The entries of all distinct matrices: a measure of one factorisation's cost.
        self.work = 0
        for method, own in chosen.items():
            entries = partial(_entries, solver, method)
            room = (2 * _BLOCK, LANES) if method in ("batched", "filter") else (_BLOCK, 1)
            for block in pack(own, rows, points, entries, *room):
                self.tasks.append((block, _evaluator(solver, method, block)))
                self.work += len(block.lengths) * entries(block.rows.shape[1])

    def summarise(self, psi: Array, mean: Array, residual: Array, order: int) -> Summaries:
        """Factorise every Σ at ψ. Raises LinAlgError where one is not positive definite."""
        columns = np.zeros((len(residual) + 1, mean.shape[1] + 1))
        columns[:-1, :-1], columns[:-1, -1] = mean, residual
        subjects, size = len(self.counts), len(psi) if order else 0
        width = columns.shape[1] + size
        whole = subjects * width**2 <= max(2 * len(residual) * width, 100_000)
        logdet, trace = np.empty(subjects), np.empty((subjects, size))
        grams = np.empty((subjects if whole else 0, width, width))
        curvature = Curvature(*np.empty((3, subjects, size, size))) if order == 2 else None

        def run(task: Task) -> tuple[Array, Array]:
            block, evaluate = task
            with np.errstate(all="ignore"):
                part = evaluate(block, psi, columns, order)
                if whole:
                    grams[block.subjects] = part.white.mT @ part.white
            logdet[block.subjects] = part.logdet
            if part.trace is not None:
                trace[block.subjects] = part.trace
            for target, values in zip(curvature or (), part.curvature or (), strict=True):
                target[block.subjects] = values
            return block.subjects, part.white[: 0 if whole else None].copy()

        blocks = run_all(run, self.tasks, self.work)
        found = Summaries(logdet, Grams(grams) if whole else Whitened(blocks), trace, curvature)
        if not np.isfinite(found.total_logdet):
            raise np.linalg.LinAlgError("A subject's covariance is not finite.")
        return found
