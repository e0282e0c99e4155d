"""The Gaussian process of one subject given its rows, at many sets of parameters at once."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.linalg import lapack

from hpfr_pm.design.rows import Rows
from hpfr_pm.likelihood.parameter_space import Draws, ParameterSpace
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.symbolic import Array

#: Entries of one temporary array, and of the factors that are kept for a subject.
_AT_ONCE = 2_000_000
_KEPT = 30_000_000


class Conditioner:
    """Parameter draws and a target, ready to meet subjects one after another."""

    def __init__(self, space: ParameterSpace, solver: Solver, draws: Draws, target: str) -> None:
        self.space, self.solver, self.draws, self.target = space, solver, draws, target
        # Measuring β from its centre keeps the quadratic forms free of cancellation.
        centre = draws.beta.mean(axis=(0, 1))
        self.beta = space.design.offset + space.design.to_coefficients @ centre
        ones = np.ones((*draws.beta.shape[:2], 1))
        #: [A, e] times this is the residual at a draw: (sets, columns, repeats).
        self.combination = np.concatenate([centre - draws.beta, ones], axis=2).mT.copy()
        self._last: dict[str, tuple[Any, Any]] = {}

    def remembered(self, name: str, key: Any, make: Callable[[], Any]) -> Any:
        """Reuse the last subject's matrices, as subjects of a balanced design can."""
        if name not in self._last or self._last[name][0] != key:
            self._last.pop(name, None)
            self._last[name] = key, make()
        return self._last[name][1]


class Subject:
    """One subject, conditioned on its history."""

    def __init__(self, conditioner: Conditioner, history: Rows, span: slice) -> None:
        self.conditioner, design = conditioner, conditioner.space.design
        self.points, mean = conditioner.space.points(history, span), history.mean[span]
        residual = history.y[span] - mean @ conditioner.beta
        self.columns = np.column_stack([mean @ design.to_coefficients, residual])
        self.length, sets = len(residual), len(conditioner.draws.psi)
        entries = conditioner.solver.entries(self.length) + self.columns.size
        step = max(1, _AT_ONCE // max(entries, 1))
        self.parts = [slice(start, start + step) for start in range(0, sets, step)]
        self._kept = None
        if sets * entries <= _KEPT or sets == 1:
            factors = conditioner.remembered("history", _key(self.points), self._factors_now)
            self._kept = [(factor, factor.whiten(self.columns)) for factor in factors]
        distances = []
        for part, (_, white) in zip(self.parts, self._whitened(), strict=True):
            combination = conditioner.combination[part]
            distances.append(np.sum(white.mT @ white @ combination * combination, axis=1))
        #: d at each draw, (sets, repeats).
        self.distance = np.maximum(np.concatenate(distances), 0)

    def _factor(self, part: slice) -> Any:
        return self.conditioner.solver.history(self.conditioner.draws.psi[part], self.points)

    def _factors_now(self) -> list[Any]:
        return [self._factor(part) for part in self.parts]

    def _whitened(self) -> Iterator[tuple[Any, Array]]:
        if self._kept is not None:
            return iter(self._kept)
        return ((factor, factor.whiten(self.columns)) for factor in map(self._factor, self.parts))

    def rows_at_once(self) -> int:
        """Return how many new rows to take together, so that memory stays bounded."""
        sets, width, repeats = self.conditioner.combination.shape
        if self._kept is None:  # each batch factorises again
            return max(1, _KEPT // (sets * max(width, repeats) + self.length))
        rank = self.conditioner.solver.entries(self.length) // max(self.length, 1)
        return max(1, _AT_ONCE // (sets * max(width, repeats, rank, 50)))

    def _with_mean(self, loading: Array, mean: Array) -> Array:
        if self.conditioner.target != "random":
            loading[:, :, :-1] -= mean @ self.conditioner.space.design.to_coefficients
            loading[:, :, -1] += mean @ self.conditioner.beta
        return loading

    def marginal(self, rows: Rows, span: slice) -> tuple[Array, Array]:
        """Return loadings, (sets, rows, columns), and variances given r = 1, (sets, rows).

        A loading times the conditioner's `combination` is the conditional mean.
        """
        conditioner, mean = self.conditioner, rows.mean[span]
        psi = conditioner.draws.psi
        if conditioner.target == "mean":
            loading = self._with_mean(np.zeros((len(psi), len(mean), self.columns.shape[1])), mean)
            return loading, np.zeros(loading.shape[:2])
        points, loadings, variances = conditioner.space.points(rows, span), [], []
        for part, (factor, white) in zip(self.parts, self._whitened(), strict=True):
            key = part.start, _key(self.points), _key(points)
            gain = conditioner.remembered("gain", key, lambda: factor.gain(points))  # noqa: B023
            loadings.append(self._with_mean(gain.mean(white), mean))
            variances.append(conditioner.solver.variance(psi[part], points) - gain.explained())
        variance = np.maximum(np.concatenate(variances), 0)
        noise = conditioner.solver.noise(psi, points) if conditioner.target == "response" else 0
        return np.concatenate(loadings), variance + noise

    def weights(self, rows: Rows, span: slice) -> Array:
        """Return what each of the history's responses adds to new rows' means, (sets, new, old)."""
        points, unit = self.conditioner.space.points(rows, span), np.eye(self.length)
        factors = (factor for factor, _ in self._whitened())
        return np.concatenate([f.gain(points).mean(f.whiten(unit)) for f in factors])

    def curves(self, rows: Rows, span: slice, spread: Array, rng: np.random.Generator) -> Array:
        """Draw whole curves, (sets, repeats, rows). `spread` is 1/√r, (sets, repeats)."""
        conditioner, mean = self.conditioner, rows.mean[span]
        result = np.empty((*spread.shape, len(mean)))
        if conditioner.target == "mean":
            beta = conditioner.space.design.to_coefficients @ -conditioner.combination[:, :-1]
            result[:] = beta.mT @ mean.T + mean @ conditioner.beta
            return result
        points = conditioner.space.points(rows, span)
        distinct, which = np.unique(points, axis=0, return_inverse=True)
        for index, psi in enumerate(conditioner.draws.psi):
            factor = self._factor(slice(index, index + 1))
            gain, white = factor.gain(distinct), factor.whiten(self.columns)
            loading = self._with_mean(gain.mean(white)[:, which.ravel()], mean)[0]
            prior = conditioner.solver.between(psi[None], distinct[:, None], distinct[None])
            root = _root(prior[0] - gain.explained_jointly()[0])[which.ravel()]
            curves = rng.standard_normal((spread.shape[1], root.shape[1])) @ root.T
            if conditioner.target == "response":
                sd = np.sqrt(conditioner.solver.noise(psi[None], points))
                curves += sd * rng.standard_normal(curves.shape)
            centres = (loading @ conditioner.combination[index]).T
            result[index] = centres + curves * spread[index, :, None]
        return result


def _key(points: Array) -> tuple[int, bytes]:
    return len(points), points.tobytes()


def _root(covariance: Array) -> Array:
    """Return F with FF′ = covariance, by pivoted Cholesky, which allows a singular matrix."""
    factor, pivots, rank, _ = lapack.dpstrf(covariance, lower=1)
    return np.tril(factor)[np.argsort(pivots), :rank]
