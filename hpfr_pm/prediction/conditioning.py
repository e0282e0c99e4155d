"""The Gaussian process of one subject given its rows, at many sets of parameters at once.

Let a subject's history have the responses y, the mean Aβ and, given r, the covariance Σ/r. Let K
be the covariance of the history with τ at the new rows, whose own covariance is G and whose mean
is A*β. Given y and r the new rows are normal, with

    mean        A*β + K′Σ⁻¹(y − Aβ)
    covariance  (G − K′Σ⁻¹K) / r,   plus the noise for a response.

The history bears on r through d = (y − Aβ)′Σ⁻¹(y − Aβ) and its length n alone.

Each set of covariance parameters costs a factorisation of Σ, but the mean is linear in β. So with
e = y − Aβ₀ at a central β₀, the columns [A, e] are whitened once for each set. The residual at any
other β is then [A, e] c, for the *combination* c = (β₀ − β, 1). Likewise the conditional mean is a
row of *loadings* times c. Here A and β are the optimiser's, whose columns are orthogonal.

A slope is linear in the curve, so the same formulas hold for it, with derivatives in the place of
A*, K and G. A `Process` supplies K and G for the one or the other.
"""

from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import lapack

from hpfr_pm.design.rows import Rows
from hpfr_pm.likelihood.history import Gain, History
from hpfr_pm.likelihood.parameter_space import Draws, ParameterSpace
from hpfr_pm.likelihood.slope import SlopeCovariance
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.symbolic import Array

#: The most entries of one temporary array, which then takes 16 MB.
_AT_ONCE = 2_000_000
#: The most entries of the factors that are kept for a subject. Larger ones are made again.
_KEPT = 30_000_000
#: A new row is taken to cost at least this many entries at each set, whatever the history.
_LEAST_ENTRIES = 50


class Process:
    """The covariances of τ at new rows. Results have the sets of ψ along their first axis."""

    def __init__(self, space: ParameterSpace, solver: Solver) -> None:
        self._space = space
        self._solver = solver

    def points(self, rows: Rows, span: slice) -> Array:
        """Return all that the other methods need to know of some new rows."""
        return self._space.points(rows, span)

    def gain(self, history: History, old_points: Array, psi: Array, points: Array) -> Gain:
        """Relate a history, which was factorised at `old_points` and `psi`, to new points."""
        return history.gain(points)

    def variance(self, psi: Array, points: Array) -> Array:
        """Return the diagonal of G."""
        return self._solver.variance(psi, points)

    def covariance(self, psi: Array, points: Array) -> Array:
        """Return G."""
        return self._solver.between(psi, points[:, None], points[None])


class SlopeProcess(Process):
    """The same for the derivative of τ, at the rows whose points have these `velocities`."""

    def __init__(self, space: ParameterSpace, slopes: SlopeCovariance, velocities: Rows) -> None:
        super().__init__(space, slopes.solver)
        self._slopes = slopes
        self._velocities = velocities

    def points(self, rows: Rows, span: slice) -> Array:
        # A point is linear in its row's columns, so the same map serves their velocities.
        return np.hstack([super().points(rows, span), super().points(self._velocities, span)])

    def gain(self, history: History, old_points: Array, psi: Array, points: Array) -> Gain:
        return self._slopes.gain(history, old_points, psi, points)

    def variance(self, psi: Array, points: Array) -> Array:
        return self._slopes.variance(psi, points)

    def covariance(self, psi: Array, points: Array) -> Array:
        return self._slopes.covariance(psi, points)


class Conditioner:
    """Parameter draws and a target, ready to meet subjects one after another.

    Attributes
    ----------
    beta : array
        The central β₀, in the data's units.
    combination : array, (sets, columns, repeats)
        The vector c of each draw.
    """

    def __init__(
        self,
        space: ParameterSpace,
        solver: Solver,
        draws: Draws,
        target: str,
        process: Process | None = None,
    ) -> None:
        self.process = process or Process(space, solver)
        self.space = space
        self.solver = solver
        self.draws = draws
        self.target = target
        # Measuring β from its centre keeps the quadratic forms free of cancellation.
        centre = draws.beta.mean(axis=(0, 1))
        self.beta = space.design.offset + space.design.to_coefficients @ centre
        ones = np.ones((*draws.beta.shape[:2], 1))
        self.combination = np.concatenate([centre - draws.beta, ones], axis=2).mT.copy()
        self._last: dict[str, tuple[Any, Any]] = {}

    def remembered(self, name: str, key: Any, make: Callable[[], Any]) -> Any:
        """Reuse the last subject's matrices, as subjects of a balanced design can."""
        if name not in self._last or self._last[name][0] != key:
            self._last.pop(name, None)  # frees the old matrices before the new ones are made
            self._last[name] = (key, make())
        return self._last[name][1]


class Subject:
    """One subject, conditioned on its history.

    Attributes
    ----------
    length : int
        The rows of the history, n.
    distance : array, (sets, repeats)
        Its d at each draw of the parameters.
    """

    def __init__(self, conditioner: Conditioner, history: Rows, span: slice) -> None:
        self._conditioner = conditioner
        self._points = conditioner.space.points(history, span)
        mean = history.mean[span]
        residual = history.y[span] - mean @ conditioner.beta
        self._columns = np.column_stack([mean @ conditioner.space.design.to_coefficients, residual])
        self.length = len(residual)

        # The sets are taken in groups, so that a group's factors fit in a temporary array.
        sets = len(conditioner.draws.psi)
        entries = conditioner.solver.entries(self.length) + self._columns.size
        step = max(1, _AT_ONCE // max(entries, 1))
        self._groups = [slice(start, start + step) for start in range(0, sets, step)]
        self._kept = None
        if sets * entries <= _KEPT or sets == 1:
            factors = conditioner.remembered("history", _key(self._points), self._all_factors)
            self._kept = [(factor, factor.whiten(self._columns)) for factor in factors]

        distances = []
        for group, (_, white) in zip(self._groups, self._whitened(), strict=True):
            combination = conditioner.combination[group]
            distances.append(np.sum(white.mT @ white @ combination * combination, axis=1))
        self.distance = np.maximum(np.concatenate(distances), 0)

    def _factor(self, sets: slice) -> History:
        return self._conditioner.solver.history(self._conditioner.draws.psi[sets], self._points)

    def _gain(self, factor: History, sets: slice, points: Array) -> Gain:
        conditioner = self._conditioner
        return conditioner.process.gain(factor, self._points, conditioner.draws.psi[sets], points)

    def _all_factors(self) -> list[History]:
        return [self._factor(group) for group in self._groups]

    def _whitened(self) -> Iterator[tuple[History, Array]]:
        """Yield each group's factorised Σ, and [A, e] whitened by it."""
        if self._kept is not None:
            yield from self._kept
            return
        for group in self._groups:
            factor = self._factor(group)
            yield factor, factor.whiten(self._columns)

    def batches(self, span: slice, most: float = np.inf) -> Iterator[slice]:
        """Split new rows into batches of at most `most`, so that memory stays bounded."""
        sets, width, repeats = self._conditioner.combination.shape
        if self._kept is None:
            # Each batch factorises Σ again, so the batches are as large as they can be.
            size = _KEPT // (sets * max(width, repeats) + self.length)
        else:
            rank = self._conditioner.solver.entries(self.length) // max(self.length, 1)
            size = _AT_ONCE // (sets * max(width, repeats, rank, _LEAST_ENTRIES))
        size = int(max(1, min(size, most)))
        for start in range(span.start, span.stop, size):
            yield slice(start, min(start + size, span.stop))

    def _add_mean(self, loading: Array, mean: Array) -> Array:
        """Add the population's mean, whose design is `mean`, to the loadings of τ."""
        conditioner = self._conditioner
        if conditioner.target != "random":
            loading[:, :, :-1] -= mean @ conditioner.space.design.to_coefficients
            loading[:, :, -1] += mean @ conditioner.beta
        return loading

    def marginal(self, rows: Rows, span: slice) -> tuple[Array, Array]:
        """Return loadings, (sets, rows, columns), and variances given r = 1, (sets, rows)."""
        conditioner = self._conditioner
        psi = conditioner.draws.psi
        mean = rows.mean[span]
        if conditioner.target == "mean":
            loading = np.zeros((len(psi), len(mean), self._columns.shape[1]))
            return self._add_mean(loading, mean), np.zeros(loading.shape[:2])
        points = conditioner.process.points(rows, span)
        loadings = []
        variances = []
        for group, (factor, white) in zip(self._groups, self._whitened(), strict=True):
            key = (group.start, _key(self._points), _key(points))
            gain = conditioner.remembered("gain", key, partial(self._gain, factor, group, points))
            loadings.append(self._add_mean(gain.mean(white), mean))
            variances.append(conditioner.process.variance(psi[group], points) - gain.explained())
        variance = np.maximum(np.concatenate(variances), 0)
        if conditioner.target == "response":
            variance = variance + conditioner.solver.noise(psi, points)
        return np.concatenate(loadings), variance

    def weights(self, rows: Rows, span: slice) -> Array:
        """Return K′Σ⁻¹, (sets, new, old): what each old response adds to each new row's mean."""
        points = self._conditioner.process.points(rows, span)
        identity = np.eye(self.length)
        weights = []
        for group, (factor, _) in zip(self._groups, self._whitened(), strict=True):
            weights.append(self._gain(factor, group, points).mean(factor.whiten(identity)))
        return np.concatenate(weights)

    def curves(self, rows: Rows, span: slice, spread: Array, rng: np.random.Generator) -> Array:
        """Draw whole curves, (sets, repeats, rows). `spread` is 1/√r, (sets, repeats)."""
        conditioner = self._conditioner
        solver = conditioner.solver
        mean = rows.mean[span]
        result = np.empty((*spread.shape, len(mean)))
        if conditioner.target == "mean":
            moves = conditioner.space.design.to_coefficients @ -conditioner.combination[:, :-1]
            result[:] = moves.mT @ mean.T + mean @ conditioner.beta
            return result
        points = conditioner.process.points(rows, span)
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        which = which.ravel()
        for index in range(len(conditioner.draws.psi)):
            psi = conditioner.draws.psi[index : index + 1]
            factor = self._factor(slice(index, index + 1))
            gain = self._gain(factor, slice(index, index + 1), distinct)
            loading = self._add_mean(gain.mean(factor.whiten(self._columns))[:, which], mean)[0]
            prior = conditioner.process.covariance(psi, distinct)
            root = _root(prior[0] - gain.explained_jointly()[0])[which]
            deviations = rng.standard_normal((spread.shape[1], root.shape[1])) @ root.T
            if conditioner.target == "response":
                noise_sd = np.sqrt(solver.noise(psi, points))
                deviations += noise_sd * rng.standard_normal(deviations.shape)
            centres = (loading @ conditioner.combination[index]).T
            result[index] = centres + deviations * spread[index, :, None]
        return result


def _key(points: Array) -> tuple[int, bytes]:
    return len(points), points.tobytes()


def _root(covariance: Array) -> Array:
    """Return F with FF′ = covariance, by pivoted Cholesky, which allows a singular matrix."""
    factor, pivots, rank, _ = lapack.dpstrf(covariance, lower=1)
    return np.tril(factor)[np.argsort(pivots), :rank]
