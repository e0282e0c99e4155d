"""A model's covariance as numbers: one subject's factorisation, and Σ's entries at any rows.

There are four solvers, and each is tested against the first.

- `dense` takes a Cholesky factor through LAPACK, and serves any model.
- `batched` does the same in compiled code, for many short subjects.
- `statespace` is the Kalman filter, for long subjects under a kernel that has that form.
- `lowrank` serves long subjects with no kernel, or with Nyström's approximation of one.

`Solver` chooses among them for prediction, and `plan.Plan` does so for a fit.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from hpfr_pm import compiled
from hpfr_pm.design.rows import Rows
from hpfr_pm.errors import DataError, warn
from hpfr_pm.likelihood import dense, lowrank
from hpfr_pm.likelihood.covariance import Covariance, diagonal, linked
from hpfr_pm.likelihood.dense import MOST_ROWS
from hpfr_pm.likelihood.history import History
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.symbolic import Array

#: The Kalman filter's work on one row costs as much as this many entries of a dense matrix.
FILTER_ROW = 24
#: Past this many rows, a subject is worth loading the compiled filter for.
LONG = 64
#: With no kernel, the low-rank solver is the quicker past this many rows and two for each effect.
_LOW_RANK_ROWS = 24
#: The columns of this many subjects cost as much as factorising the matrix that they share.
_MEMBERS = 20
#: Nyström's approximation moves the estimates once a subject's law diverges by this much.
_MOST_DIVERGENCE = 0.05
#: That divergence is judged on about this many rows. It is a prime, so as to meet every visit.
_ROWS_JUDGED = 2003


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
            return length > _LOW_RANK_ROWS + 2 * self.form.n_random
        return self.anchors is not None

    @cached_property
    def has_state_space(self) -> bool:
        """Whether the Kalman filter can serve."""
        return self.anchors is None and bool(self.form.kernel and self.form.kernel.has_state_space)

    def is_filtered(self, length: int) -> bool:
        """Tell whether a subject of this many rows is worth loading the Kalman filter for."""
        return self.has_state_space and length > LONG and compiled.is_available()

    def refuse_long(self, rows: Rows) -> None:
        """Refuse a subject too long for the exact solver, before anything is allocated."""
        longest = int(rows.counts.max(initial=0))
        if longest <= MOST_ROWS or self.is_low_rank(longest) or self.is_filtered(longest):
            return
        assert self.form.kernel is not None
        subject = rows.subjects.tolist()[int(rows.counts.argmax())]
        fault = (
            f"Subject {subject!r} has {longest:,} rows; the exact solver's limit is {MOST_ROWS:,}."
        )
        if self.has_state_space:
            raise DataError(f"{fault} The Kalman filter has none, but {compiled.UNAVAILABLE}")
        cure = "" if self.form.kernel.labels else "approximation=hp.Nystrom(rank=50), or "
        raise DataError(
            f"{fault} Pass {cure}a kernel that has no limit: hp.Matern() or hp.Exponential() over "
            "one column, or None. Or thin the rows."
        )

    def warn_of_low_rank(self, psi: Array, space: ParameterSpace) -> None:
        """Warn where the Nyström points miss enough of the kernel to move the estimates."""
        if self.anchors is None:
            return
        rows = space.design.rows
        points = space.points(rows, slice(None, None, max(1, len(rows.y) // _ROWS_JUDGED)))
        factor = lowrank.factor_at(self.form, self.anchors, psi[None], points)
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
        if self.is_filtered(len(points)):
            from hpfr_pm.likelihood.statespace.history import StateSpaceHistory

            return StateSpaceHistory(self.form, psi, points)
        return dense.DenseHistory(self.form, psi, points)

    def entries(self, length: int) -> int:
        """Count the entries of one subject's history."""
        if self.is_filtered(length):
            return length * FILTER_ROW
        rank = self.form.n_random + (0 if self.anchors is None else len(self.anchors))
        return length * (max(rank, 1) if self.is_low_rank(length) else length)

    def between(self, psi: Array, left: Array, right: Array) -> Array:
        """Return τ's covariance SGS, (draws, ...), at points (..., columns) that broadcast."""
        shape = np.broadcast_shapes(left.shape[:-1], right.shape[:-1])
        values = psi.T.reshape(*psi.T.shape, *[1] * len(shape))
        columns = (*np.moveaxis(left, -1, 0), *np.moveaxis(right, -1, 0))
        return np.broadcast_to(linked(self.form, 0)(*columns, *values)[0], (len(psi), *shape))

    def matrix(self, psi: Array, points: Array) -> Array:
        """Return the whole Σ of one subject's points, (draws, points, points)."""
        process = self.between(psi, points[:, None], points[None])
        return process + self.noise(psi, points)[:, :, None] * np.eye(len(points))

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
