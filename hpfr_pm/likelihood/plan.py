"""Arranging all subjects in blocks, each with its fastest solver, and running those solvers."""

from collections.abc import Callable
from functools import partial
from typing import Literal, NamedTuple, TypeVar

import numpy as np

from hpfr_pm import compiled
from hpfr_pm.compiled import LANES, LONGEST_IN_LANES
from hpfr_pm.design.rows import Rows
from hpfr_pm.errors import DataError
from hpfr_pm.likelihood.blocks import Block, pack, padded, patterns
from hpfr_pm.likelihood.covariance import Key
from hpfr_pm.likelihood.dense import DenseFactorisation
from hpfr_pm.likelihood.lowrank import LowRankFactorisation
from hpfr_pm.likelihood.score import FactorisingSolver
from hpfr_pm.likelihood.solver import FILTER_ROW, LONG, Solver, dense_work
from hpfr_pm.likelihood.summaries import (
    BlockSolver,
    BlockSummaries,
    Curvature,
    Grams,
    MeanProducts,
    Summaries,
    WhitenedRows,
)
from hpfr_pm.likelihood.threads import run_all
from hpfr_pm.symbolic import Array

BACKENDS = ("auto", "numpy", "numba")
#: Entries in one of a block's arrays. A dozen such arrays should fit a core's cache.
_BLOCK = 36_000
#: A pattern with more subjects than this is cut into parts, so that its columns stay small.
_MOST_MEMBERS = 1000
#: Loading the compiled Cholesky factor pays from this many short matrices.
_BATCHED_FEWEST = 400
#: It also pays for fewer, if they hold this many entries.
_BATCHED_WORK = 200_000
#: Loading the filter pays from this many entries of dense matrices, which take about a second.
_FILTER_WORK = 400_000
#: Long subjects load it for their residuals and predictions anyway. So for them it is used from
#: this many entries, below which a dense fit is about as quick.
_FILTER_WORK_IF_LONG = 30_000
#: A subject with more rows than this is filtered on any back end, and with any random effects.
_FILTER_ALWAYS = 600
#: More subjects than this are quicker sharing their matrix than each in a vector lane.
_MOST_APART = 3
#: Gram matrices are held whole if they take no more room than this many copies of the rows.
_GRAM_COPIES = 2
#: They are also held whole if they have no more entries than this in all.
_SMALL_GRAMS = 100_000

Method = Literal["dense", "batched", "filter", "low rank"]
Result = TypeVar("Result")


class Task(NamedTuple):
    """A block, and the solver that is set up for it."""

    block: Block
    solver: BlockSolver


class _Pattern(NamedTuple):
    """Subjects that share one matrix."""

    subjects: list[int]
    length: int

    @property
    def work(self) -> float:
        return dense_work(self.length, len(self.subjects))


def _suits_filter(solver: Solver, pattern: _Pattern) -> bool:
    """Tell whether the filter is the quickest. It takes each of B's parameters in turn."""
    if not solver.has_state_space or solver.form.has_many_effects:
        return False
    return pattern.work > FILTER_ROW * pattern.length * len(pattern.subjects)


def _suits_lanes(solver: Solver, pattern: _Pattern) -> bool:
    """Tell whether the compiled Cholesky factor is quicker than LAPACK's."""
    if solver.is_low_rank(pattern.length) or solver.form.has_many_effects:
        return False
    return pattern.length <= LONGEST_IN_LANES and len(pattern.subjects) <= _MOST_APART


def _choose_backend(solver: Solver, groups: list[_Pattern]) -> str:
    """Compile only for a job that is large enough.

    The choice depends on the job alone, and not on what this process has already compiled. So a fit
    has the same digits in any process.
    """
    short = [pattern.length**2 for pattern in groups if _suits_lanes(solver, pattern)]
    filtered = [pattern for pattern in groups if _suits_filter(solver, pattern)]
    large = (
        len(short) >= _BATCHED_FEWEST
        or sum(short) > _BATCHED_WORK
        or sum(pattern.work for pattern in filtered) > _FILTER_WORK
        or sum(pattern.work for pattern in filtered if pattern.length > LONG) > _FILTER_WORK_IF_LONG
    )
    return "numba" if large and compiled.is_available() else "numpy"


def _choose_method(solver: Solver, pattern: _Pattern, backend: str) -> Method:
    """Name the fastest solver for subjects that share one matrix."""
    if solver.is_low_rank(pattern.length):
        return "low rank"
    if pattern.length > _FILTER_ALWAYS and solver.is_filtered(pattern.length):
        return "filter"
    if backend == "numba" and _suits_filter(solver, pattern):
        return "filter"
    if backend == "numba" and _suits_lanes(solver, pattern):
        return "batched"
    return "dense"


def _entries(solver: Solver, method: Method, length: int) -> int:
    """Count the entries that a method holds for one subject."""
    if method == "low rank":
        return solver.entries(length)
    return length * (FILTER_ROW if method == "filter" else length)


def _sharing(solver: Solver, method: Method, pattern: _Pattern) -> list[list[int]]:
    """Divide a pattern's subjects into the groups that will share a factorisation."""
    subjects = pattern.subjects
    if method == "dense":
        return [subjects[at : at + _MOST_MEMBERS] for at in range(0, len(subjects), _MOST_MEMBERS)]
    # A low-rank block has either one pattern or one for each subject, so a group must fill a block.
    if method == "low rank" and len(subjects) * solver.entries(pattern.length) > _BLOCK:
        return [subjects]
    return [[subject] for subject in subjects]


def _set_up(solver: Solver, method: Method, block: Block, effects_apart: bool) -> BlockSolver:
    form = solver.form
    if method == "batched":
        from hpfr_pm.likelihood.batched import BatchedSolver

        return BatchedSolver(form, block)
    if method == "filter":
        from hpfr_pm.likelihood.statespace.score import FilterSolver

        return FilterSolver(form, block)
    if method == "low rank":
        factorise = partial(LowRankFactorisation, form, solver.anchors)
        return FactorisingSolver(form, factorise, effects_apart)
    return FactorisingSolver(form, partial(DenseFactorisation, form), effects_apart)


class Plan:
    """All subjects, arranged in blocks for their solvers.

    Attributes
    ----------
    counts : array
        Each subject's number of rows.
    backend : {"numpy", "numba"}
        The back end that was asked for or chosen.
    tasks : list of Task
        The blocks with their solvers.
    work : int
        The entries of all distinct matrices, which measure the cost of one factorisation.
    """

    def __init__(self, solver: Solver, rows: Rows, points: Array, backend: str = "auto") -> None:
        if backend == "numba" and not compiled.is_available():
            raise DataError(f'backend="numba" {compiled.UNAVAILABLE}')
        self.counts = rows.counts
        lengths = rows.counts.tolist()
        groups = [_Pattern(subjects, lengths[subjects[0]]) for subjects in patterns(rows, points)]
        self.backend = _choose_backend(solver, groups) if backend == "auto" else backend
        chosen: dict[Method, list[list[int]]] = {}
        for pattern in groups:
            method = _choose_method(solver, pattern, self.backend)
            chosen.setdefault(method, []).extend(_sharing(solver, method, pattern))

        # All blocks must return the same columns of Z, and the filter returns every one.
        form = solver.form
        effects_apart = form.has_many_effects and "filter" not in chosen
        self._apart = range(form.size)[form.effects] if effects_apart else range(0)
        self.tasks: list[Task] = []
        self.work = 0
        for method, sharing in chosen.items():
            entries = partial(_entries, solver, method)
            if method in ("batched", "filter"):
                blocks = pack(sharing, rows, points, entries, 2 * _BLOCK, LANES)
            else:
                blocks = pack(sharing, rows, points, entries, _BLOCK)
            for block in blocks:
                self.tasks.append(Task(block, _set_up(solver, method, block, effects_apart)))
                self.work += len(block.lengths) * entries(block.rows.shape[1])

    def summarise(
        self, psi: Array, mean: Array, residual: Array, order: int, weight: Array | None = None
    ) -> Summaries:
        """Factorise every Σ at ψ, with derivatives up to `order`.

        `weight` is what each subject counts for in the sums of `Curvature`, by default 1.
        Raises LinAlgError where some Σ is not positive definite.
        """
        n_rows, n_mean = mean.shape
        columns = np.zeros((n_rows + 1, n_mean + 1))  # The last row serves for the padding.
        columns[:-1, :-1] = mean
        columns[:-1, -1] = residual
        subjects = len(self.counts)
        size = len(psi) if order else 0
        apart = self._apart if order else range(0)
        width = n_mean + 1 + size - len(apart)
        whole = subjects * width**2 <= max(_GRAM_COPIES * n_rows * width, _SMALL_GRAMS)
        grams = np.empty((subjects if whole else 0, width, width))
        logdet = np.empty(subjects)
        trace = np.empty((subjects, size))

        def run(task: Task) -> BlockSummaries:
            own = task.block.subjects
            part = task.solver(
                task.block, psi, columns, order, None if weight is None else weight[own]
            )
            logdet[own] = part.logdet
            if part.trace is not None:
                trace[own] = part.trace
            if whole:
                grams[own] = part.white.mT @ part.white
            # Rows that are no longer needed are freed before the next block is begun.
            white = np.empty(0) if whole else np.ascontiguousarray(part.white)
            return BlockSummaries(part.logdet, white, None, part.curvature, part.effects)

        parts = self._run(run)
        if not np.isfinite(logdet.sum()):
            raise np.linalg.LinAlgError("A subject's covariance is not finite.")
        rows = [(task.block.subjects, p.white) for task, p in zip(self.tasks, parts, strict=True)]
        return Summaries(
            logdet=logdet,
            products=Grams(grams) if whole else WhitenedRows(rows),
            trace=trace,
            curvature=self._curvature(parts, size) if order == 2 else None,
            effects=[part.effects for part in parts if part.effects is not None],
            of_effects=apart,
        )

    def _curvature(self, parts: list[BlockSummaries], size: int) -> Curvature:
        """Join the blocks' second-order terms."""
        fisher = np.zeros((size, size))
        trace = np.zeros((size, size))
        quadratic: dict[Key, Array] = {}
        for task, part in zip(self.tasks, parts, strict=True):
            assert part.curvature is not None
            fisher += part.curvature.fisher
            trace += part.curvature.trace
            for key, values in part.curvature.quadratic.items():
                if key not in quadratic:
                    quadratic[key] = np.zeros(len(self.counts))
                quadratic[key][task.block.subjects] = values
        return Curvature(fisher, trace, quadratic)

    def mean_products(self, psi: Array, columns: Array, order: int, weight: Array) -> MeanProducts:
        """Differentiate the weighted sum of columns′ Σ⁻¹ columns in ψ, in one pass."""
        width = columns.shape[1]
        first = np.zeros((len(psi), width, width))
        traces = np.zeros((len(self.counts), len(psi)))
        second = np.zeros((len(psi), len(psi)))
        with_padding = padded(columns)
        # Blocks are taken in turn, because each one's `first` can be large.
        for block, solver in self.tasks if width else ():
            with np.errstate(all="ignore"):
                part = solver.mean_products(block, psi, with_padding, order, weight[block.subjects])
            first += part.first
            traces[block.subjects] = part.traces
            second += part.second
        return MeanProducts(first, traces, second)

    def _run(self, function: Callable[[Task], Result]) -> list[Result]:
        """Run every task. A singular Σ shows in the results, so NumPy need not warn of it."""

        def quietly(task: Task) -> Result:
            with np.errstate(all="ignore"):
                return function(task)

        return run_all(quietly, self.tasks, self.work)
