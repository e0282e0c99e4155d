"""Conditioning on a subject's rows by the Kalman filter and smoother."""

from typing import Any

import numpy as np

from hpfr_pm.compiled import LANES
from hpfr_pm.errors import DataError
from hpfr_pm.likelihood import dense
from hpfr_pm.likelihood.blocks import lanes
from hpfr_pm.likelihood.covariance import Covariance
from hpfr_pm.likelihood.statespace.filter import Filter, by_member
from hpfr_pm.symbolic import Array

#: Entries of the cross covariances that are whitened together.
_AT_ONCE = 500_000


class StateSpaceHistory:
    """A `History` that holds a filter. `seen` marks the observed points, if not all are."""

    def __init__(self, form: Covariance, psi: Array, points: Array, seen: Any = 1.0) -> None:
        self.form, self.psi, self.points = form, psi, points
        self.order = np.argsort(points[:, 0], kind="stable")
        values = psi[lanes(len(psi))].transpose(2, 0, 1)[:, :, None]
        seen = np.broadcast_to(seen, len(points))[self.order, None]
        seen = np.full((values.shape[1], len(points), LANES), seen, float)
        self.filter = Filter(form, points[self.order].T[:, None, :, None], values, seen, 0)
        self.logdet = by_member(self.filter.logdet)[: len(psi)]
        if not np.isfinite(self.logdet).all():
            raise np.linalg.LinAlgError("A subject's covariance is not positive definite.")

    def into_lanes(self, columns: Array) -> Array:
        """Turn (draws, rows, columns), or one such for all, into the filter's layout."""
        columns = np.broadcast_to(columns, (len(self.psi), *columns.shape[-2:]))
        return columns[lanes(len(columns))].transpose(3, 0, 2, 1).astype(float, order="C")

    def by_draw(self, y: Array) -> Array:
        """Invert `into_lanes`."""
        return y.transpose(1, 3, 2, 0).reshape(-1, y.shape[2], len(y))[: len(self.psi)]

    def _errors(self, columns: Array) -> Array:
        return self.filter.forward(self.into_lanes(columns[..., self.order, :]) / self.filter.scale)

    def whiten(self, columns: Array) -> Array:
        return self.by_draw(self._errors(columns) * np.sqrt(self.filter.inverses))

    def innovations(self, columns: Array) -> Array:
        if (np.diff(self.order) > 0).all():
            return self.whiten(columns)
        if len(self.order) > dense.MOST_ROWS:
            raise DataError(
                f"Past {dense.MOST_ROWS:,} rows a subject, whitened residuals need a kernel column "
                'that rises with time. Make it the model\'s time=, or ask for "conditional" ones.'
            )
        return dense.DenseHistory(self.form, self.psi, self.points).innovations(columns)

    def solve(self, columns: Array) -> Array:
        found = self.filter
        alpha = found.backward(self._errors(columns)) * (found.inverses / found.scale)
        return self.by_draw(alpha)[:, np.argsort(self.order)]

    def precision_diagonal(self) -> Array:
        precision = self.filter.smoothed()[1] / self.filter.scale**2
        return self.by_draw(precision[None])[:, np.argsort(self.order), 0]

    def gain(self, points: Array) -> "Smoother":
        return Smoother(self, points)


class Smoother:
    """A `Gain` from a filter that also passes through the new points, but sees nothing there."""

    def __init__(self, history: StateSpaceHistory, points: Array) -> None:
        self.history, self.points, count = history, points, len(history.points)
        both = np.vstack([history.points[history.order], points])
        seen = np.arange(len(both)) < count
        self.whole = StateSpaceHistory(history.form, history.psi, both, seen)
        self.old, self.new = np.split(np.argsort(self.whole.order), [count])

    def mean(self, white: Array) -> Array:
        found, errors = self.whole.filter, np.zeros((white.shape[2], *self.whole.filter.shape))
        errors[:, :, self.old] = self.history.into_lanes(white) * np.sqrt(
            self.history.filter.pivots
        )
        # A new row counts as a 0, so its error is minus its prediction.
        predicted = found.forward(np.zeros(errors.shape), source=errors)
        errors[:, :, self.new] = predicted[:, :, self.new]
        return self.whole.by_draw((found.backward(errors) * -found.scale)[:, :, self.new])

    def explained(self) -> Array:
        found = self.whole.filter
        prior = sum(found.p[found.state.place(*at)] * x for at, x in found.q[()].items())
        explained = (prior - found.pivots + found.smoothed()[0]) * found.scale**2
        return self.whole.by_draw(explained[None, :, self.new])[:, :, 0]

    def explained_jointly(self) -> Array:
        history, parts = self.history, []
        psi, step = (
            list(history.psi.T[:, :, None, None]),
            1 + _AT_ONCE // self.whole.filter.seen.size,
        )
        for at in range(0, len(self.points), step):
            new = self.points[at : at + step].T
            (cross,) = dense.matrices(history.form, 0, history.points.T, new, psi, len(history.psi))
            parts.append(self.mean(history.whiten(cross)))
        return np.concatenate(parts, axis=2)
