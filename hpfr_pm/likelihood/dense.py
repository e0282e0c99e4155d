"""The exact solver for any model: a Cholesky factor of each distinct Σ, through LAPACK."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hpfr_pm.likelihood.blocks import Block
from hpfr_pm.likelihood.covariance import (
    Covariance,
    Key,
    diagonal,
    keys,
    linked,
    submodel,
    unscaled_noise,
)
from hpfr_pm.likelihood.history import FactorGain
from hpfr_pm.likelihood.score import Scale
from hpfr_pm.linalg import inner, inverse_roots
from hpfr_pm.symbolic import Array

#: Past this a subject's matrices take gigabytes.
MOST_ROWS = 6000


def matrices(
    form: Covariance, order: int, left: Array, right: Array, psi: Sequence[Any], count: int
) -> list[Array]:
    """Return SGS for each of `keys`, (count, left, right), for points (columns, ..., rows)."""
    shape = count, left.shape[-1], right.shape[-1]
    outputs = linked(form, order)(*left[..., :, None], *right[..., None, :], *psi)
    return [x if getattr(x, "shape", ()) == shape else np.full(shape, x) for x in outputs]


def _add_to_diagonal(matrices: Array, values: Array) -> None:
    count, size, _ = matrices.shape
    matrices.reshape(count, size * size)[:, :: size + 1] += values


class DenseFactorisation:
    """A `Factorisation` that holds L⁻¹ for Σ = LL′, and each derivative as a matrix or a diagonal.

    The graph gives G and φN with their derivatives, and S is multiplied in afterwards.
    """

    def __init__(
        self, form: Covariance, block: Block, psi: Array, order: int, explicit: list[int]
    ) -> None:
        self.block = block
        self.explicit = explicit
        self.scale = Scale.at(form, block.points, psi, order)
        count, length = block.points.shape[1:]

        effects_apart = len(explicit) < form.size
        graph = submodel(form, "kernel") if effects_apart else submodel(form, "kernel", "random")
        points = block.points[: graph.form.width]
        found = matrices(graph.form, order, points, points, graph.psi(psi), count)
        #: The derivatives that are whole matrices, by key.
        self.matrices = dict(zip(graph.whole_keys(keys(graph.form, order)), found, strict=True))
        #: Those that are diagonal, each (patterns, rows).
        self.diagonals = {
            key: np.full((count, length), values)
            for key, values in unscaled_noise(form, order, block.points, psi).items()
        }

        # Outputs of a graph may be one array, so Σ must be a copy before it is changed in place.
        sigma = self.matrices.pop(()).copy()
        if effects_apart:
            root = block.points[form.random_columns].transpose(1, 2, 0) @ form.effects_at(psi).root
            sigma += root @ root.mT
        _add_to_diagonal(sigma, self.diagonals.pop(()))
        if form.n_scale:
            outer = self.scale.value * self.scale.value.mT
            square = self.scale.value[:, :, 0] ** 2
            sigma *= outer
            self.matrices = {key: matrix * outer for key, matrix in self.matrices.items()}
            self.diagonals = {key: values * square for key, values in self.diagonals.items()}
            for place, rate in self.scale.rates.items():
                self.matrices[place,] = sigma * (rate + rate.mT)
        self.roots, self.logdet = inverse_roots(sigma, block.lengths.tolist())

    @cached_property
    def _precision(self) -> Array:
        return self.roots.mT @ self.roots

    @cached_property
    def _subjects_roots(self) -> Array:
        return self.block.each(self.roots)

    def _roots_for(self, columns: Array) -> Array:
        return self.roots if len(columns) == len(self.roots) else self._subjects_roots

    def whiten(self, columns: Array) -> Array:
        return self._roots_for(columns) @ columns

    def solve(self, columns: Array) -> Array:
        roots = self._roots_for(columns)
        return roots.mT @ (roots @ columns)

    def derivatives_times(self, columns: Array) -> Array:
        count, length, width = columns.shape
        result = np.empty((count, length, len(self.explicit), width))
        for index, place in enumerate(self.explicit):
            self._multiply((place,), columns, result[:, :, index])
        return result

    def _multiply(self, key: Key, columns: Array, out: Array | None = None) -> Array:
        """Multiply columns by one derivative."""
        if key in self.matrices:
            return self.block.times(self.matrices[key], columns, out)
        values = self.diagonals[key][:, :, None]
        values = values if len(values) == len(columns) else self.block.each(values)
        return np.multiply(values, columns, out=out)

    def _trace(self, key: Key) -> Array:
        if key in self.matrices:
            return inner(self._precision, self.matrices[key])
        return np.vecdot(self._precision.diagonal(0, 1, 2), self.diagonals[key])

    def traces(self) -> Array:
        return np.array([self._trace((place,)) for place in self.explicit]).T

    def fisher(self) -> Array:
        precision = self._precision
        products = np.empty((len(precision), len(self.explicit), *precision.shape[1:]))
        for index, place in enumerate(self.explicit):
            if (place,) in self.matrices:
                np.matmul(precision, self.matrices[place,], out=products[:, index])
            else:
                np.multiply(precision, self.diagonals[place,][:, None, :], out=products[:, index])
        shape = *products.shape[:2], -1
        return products.reshape(shape) @ products.mT.reshape(shape).mT

    @property
    def _pairs(self) -> list[Key]:
        return [key for key in (*self.matrices, *self.diagonals) if len(key) == 2]

    def second_traces(self) -> dict[Key, Array]:
        return {key: self._trace(key) for key in self._pairs}

    def second_quadratics(self, columns: Array) -> dict[Key, Array]:
        return {key: inner(columns, self._multiply(key, columns)) for key in self._pairs}


class DenseHistory:
    """A `History` that holds L⁻¹."""

    def __init__(self, form: Covariance, psi: Array, points: Array) -> None:
        self.form = form
        self.points = points.T
        self.psi = list(psi.T[:, :, None, None])
        (process,) = matrices(form, 0, self.points, self.points, self.psi, len(psi))
        sigma = process.copy()
        _add_to_diagonal(sigma, diagonal(form, "noise", 0, self.points, psi.T[:, :, None])[()])
        self.roots, self.logdet = inverse_roots(sigma, [len(points)] * len(psi))

    def whiten(self, columns: Array) -> Array:
        return self.roots @ columns

    innovations = whiten

    def solve(self, columns: Array) -> Array:
        return self.roots.mT @ (self.roots @ columns)

    def precision_diagonal(self) -> Array:
        return np.sum(self.roots**2, axis=1)

    def gain(self, points: Array) -> FactorGain:
        (cross,) = matrices(self.form, 0, self.points, points.T, self.psi, len(self.roots))
        cross = self.roots @ cross
        return FactorGain(cross, cross)
