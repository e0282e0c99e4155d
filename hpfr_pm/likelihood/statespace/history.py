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
        self.form = form
        self.psi = psi
        self.points = points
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
        sigma = self.filter
        alpha = sigma.backward(self._errors(columns)) * (sigma.inverses / sigma.scale)
        return self.by_draw(alpha)[:, np.argsort(self.order)]

    def precision_diagonal(self) -> Array:
        _, unscaled, _ = self.filter.smoothed
        precision = unscaled / self.filter.scale**2
        return self.by_draw(precision[None])[:, np.argsort(self.order), 0]

    def gain(self, points: Array) -> "Smoother":
        return Smoother(self, points)


class Smoother:
    """A `Gain` from a filter that also passes through the new points, but sees nothing there."""

    def __init__(self, history: StateSpaceHistory, points: Array) -> None:
        self.history = history
        self.points = points
        count = len(history.points)
        both = np.vstack([history.points[history.order], points])
        seen = np.arange(len(both)) < count
        self.whole = StateSpaceHistory(history.form, history.psi, both, seen)
        # The places in that filter of the history's rows, and of the new ones.
        self.old, self.new = np.split(np.argsort(self.whole.order), [count])

    def mean(self, white: Array) -> Array:
        sigma = self.whole.filter
        errors = np.zeros((white.shape[2], *sigma.shape))
        sd = np.sqrt(self.history.filter.pivots)
        errors[:, :, self.old] = self.history.into_lanes(white) * sd
        # A new row counts as a 0, so its error is minus its prediction.
        predicted = sigma.forward(np.zeros(errors.shape), source=errors)
        errors[:, :, self.new] = predicted[:, :, self.new]
        return self.whole.by_draw((sigma.backward(errors) * -sigma.scale)[:, :, self.new])

    def explained(self) -> Array:
        sigma = self.whole.filter
        prior = sum(sigma.p[sigma.state.place(*at)] * x for at, x in sigma.q[()].items())
        by_earlier_rows = prior - sigma.pivots
        by_later_rows, _, _ = sigma.smoothed
        explained = (by_earlier_rows + by_later_rows) * sigma.scale**2
        return self.whole.by_draw(explained[None, :, self.new])[:, :, 0]

    def explained_jointly(self) -> Array:
        history = self.history
        psi = list(history.psi.T[:, :, None, None])
        step = 1 + _AT_ONCE // self.whole.filter.seen.size
        parts = []
        for start in range(0, len(self.points), step):
            new = self.points[start : start + step].T
            (cross,) = dense.matrices(history.form, 0, history.points.T, new, psi, len(history.psi))
            parts.append(self.mean(history.whiten(cross)))
        return np.concatenate(parts, axis=2)
