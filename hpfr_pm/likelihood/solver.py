"""Choosing a solver for each subject, and running them over all subjects."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from hpfr_pm.design.rows import Rows
from hpfr_pm.errors import DataError, warn
from hpfr_pm.likelihood import dense, lowrank
from hpfr_pm.likelihood.blocks import LONGEST_IN_LANES, Block, pack, patterns
from hpfr_pm.likelihood.covariance import Covariance, diagonal, linked
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.summaries import Curvature, Grams, History, Part, Summaries, Whitened
from hpfr_pm.likelihood.threads import run_all
from hpfr_pm.symbolic import Array

BACKENDS = ("auto", "numpy", "numba")
MOST_ROWS = 6000
#: Entries in one of a block's arrays. A dozen such arrays should fit a core's cache.
_BLOCK = 36_000
#: Fewer distinct matrices than this fit so fast that compiling would never pay.
_BATCHED_FEWEST = 400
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

    def refuse_long(self, rows: Rows) -> None:
        """Refuse a subject too long for the exact solver, before anything is allocated."""
        longest = int(rows.counts.max(initial=0))
        if longest > MOST_ROWS and not self.is_low_rank(longest):
            raise DataError(
                f"Subject {rows.subjects.tolist()[int(rows.counts.argmax())]!r} has {longest:,} "
                f"rows; the exact solver's limit is {MOST_ROWS:,}. Pass "
                "approximation=hp.Nystrom(rank=50) or kernel=None, or thin the rows."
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
        return dense.DenseHistory(self.form, psi, points)

    def entries(self, length: int) -> int:
        """Count the entries of one subject's matrix."""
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


class Plan:
    """All subjects, arranged in blocks for their solvers."""

    def __init__(self, solver: Solver, rows: Rows, points: Array, backend: str = "auto") -> None:
        self.counts, form = rows.counts, solver.form
        thin, short, other = [], [], []
        for group in patterns(rows, points):
            length = int(rows.counts[group[0]])
            if solver.is_low_rank(length):
                shared = len(group) * solver.entries(length) > _BLOCK
                thin += [group] if shared else [[subject] for subject in group]
            elif length <= LONGEST_IN_LANES and (len(group) <= 3 or backend == "numba"):
                short.append(group)
            else:
                other.append(group)
        self.tasks: list[Task] = []
        if backend == "auto":
            backend = "numba" if len(short) >= _BATCHED_FEWEST else "numpy"
        self.backend = backend
        if backend == "numba":
            from hpfr_pm.likelihood.batched import BatchedCholesky

            alone = [[subject] for group in short for subject in group]
            blocks = pack(alone, rows, points, solver.entries, 2 * _BLOCK)
            self.tasks += [(block, BatchedCholesky(form, block)) for block in blocks]
        else:
            other = sorted(short + other, key=lambda group: rows.counts[group[0]])
        for groups, evaluate in (
            (other, partial(dense.evaluate, form)),
            (thin, partial(lowrank.evaluate, form, solver.anchors)),
        ):
            self.tasks += [
                (b, evaluate) for b in pack(groups, rows, points, solver.entries, _BLOCK)
            ]
        #: The entries of all distinct matrices: a measure of one factorisation's cost.
        self.work = sum(
            len(block.lengths) * solver.entries(block.rows.shape[1]) for block, _ in self.tasks
        )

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
        if not np.isfinite(logdet).all():
            raise np.linalg.LinAlgError("A subject's covariance is not finite.")
        return Summaries(logdet, Grams(grams) if whole else Whitened(blocks), trace, curvature)
