"""The parameters of one model: their names, ranges, and the map between working and natural."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from hpfr_pm.design.design import Design
from hpfr_pm.design.rank import triangle, whitener
from hpfr_pm.design.rows import Rows
from hpfr_pm.errors import DataError, listed, nearest
from hpfr_pm.families import Family
from hpfr_pm.kernels.base import Slot
from hpfr_pm.likelihood.covariance import Covariance
from hpfr_pm.likelihood.existence import bounded, least_noise
from hpfr_pm.parameter import Parameter, consecutive
from hpfr_pm.symbolic import Array, Tensor

#: The most by which one column of `scale` or `noise_scale` multiplies or divides a row's sd.
#: Its square is as far as variances can differ before Σ stops factorising.
_MOST_RATIO = 1e5


@dataclass(frozen=True)
class LogSlope(Parameter):
    """The slope of a log sd on a column. It works as the ratio of sds over the column's range."""

    span: float = 1.0

    def natural(self, working: Tensor) -> Tensor:
        return np.log(working) / self.span

    def working(self, natural: Any) -> Any:
        return np.exp(natural * self.span)


@dataclass(frozen=True)
class NoiseVariance(Parameter):
    """φ. It works as the variance at a typical weight, so that the weights' units play no part."""

    weight: float = 1.0

    def natural(self, working: Tensor) -> Tensor:
        return working * self.weight

    def working(self, natural: Any) -> Any:
        return natural / self.weight


class Spacing(NamedTuple):
    """How a kernel column is spread within subjects."""

    least: float  # the smallest gap between two values
    gap: float  # the median gap
    span: float  # the largest range


class Draws(NamedTuple):
    """Sets of working parameters, from the bootstrap or the posterior.

    Each ψ costs a factorisation, and a β almost nothing, so several β may go with one ψ.
    """

    beta: Array  # (sets, repeats, mean columns)
    psi: Array  # (sets, K)
    shape: Array  # (sets, the family's free shapes)
    observation: Array  # (sets, the observation model's free parameters)

    @property
    def working(self) -> Array:
        """The working vector of each set, with its first β."""
        return np.hstack([self.beta[:, 0], self.psi, self.shape, self.observation])


class ParameterSpace:
    """A model's parameters.

    The *working* vector is (b, ψ, shape): whitened mean coefficients, then `parameters`.
    The *natural* vector, named by `names`, is in the data's units. The two have the same length.
    """

    def __init__(self, design: Design, full: bool, family: Family) -> None:
        self.design, self.family = design, family
        terms, random = design.random_names, design.rows.random
        #: The parameters of S and of N, by their option.
        self.slopes = {option: _slopes(option, design) for option in ("scale", "noise_scale")}
        scale, noise_scale = self.slopes.values()
        weight = design.rows.weight
        self.typical_weight = float(np.exp(np.log(weight).mean())) if weight.size else 1.0
        sizes = len(scale), len(noise_scale), bool(weight.size)
        self.form = Covariance(design.kernel, len(terms), full and len(terms) > 1, *sizes)
        #: The graph sees W T, on which the Cholesky factor is well conditioned: B = T B̃ T′.
        self.to_effects = whitener(random) if self.form.full else np.eye(len(terms))
        self.spacing = {
            name: _spacing(design.rows.kernel[:, index], design.rows)
            for index, name in enumerate(design.kernel_columns)
            if design.kernel and name not in design.kernel.labels
        }
        self.pairs = list(combinations(range(len(terms)), 2)) if self.form.full else []
        variances = [f"random.variance[{term}]" for term in terms]
        factors = [Parameter(f"factor{at}", "factor", -np.inf) for at in self.form.entries]
        kernel = [self._kernel_parameter(slot) for slot in self.form.slots]
        noise = design.specification.noise
        outlying = list(noise.free.values()) if noise else []
        self.parameters = [
            *kernel,
            *(factors if self.form.full else [Parameter(name, "variance") for name in variances]),
            *scale,
            *noise_scale,
            NoiseVariance(
                "noise.variance", "noise", least_noise(design), weight=self.typical_weight
            ),
            *(bounded(shape, design) for shape in family.free),
            *outlying,
        ]
        self.names = [
            *design.mean.names,
            *(parameter.name for parameter in kernel),
            *variances,
            *(f"random.correlation[{terms[i]}, {terms[j]}]" for i, j in self.pairs),
            *(parameter.name for parameter in (*scale, *noise_scale)),
            "noise.variance",
            *(f"family.{parameter.name}" for parameter in family.free),
            *(parameter.name for parameter in outlying),
        ]
        if len(set(self.names)) < len(self.names):
            raise DataError("A column has the name of one of the model's parameters. Rename it.")
        #: The shapes that the user fixed, by the names that they would have.
        self.fixed = {f"family.{name}": value for name, value in family.fixed.items()}
        self.fixed |= {f"noise.{k}": value for k, value in (noise.fixed if noise else {}).items()}
        self.n_mean = len(design.mean.names)
        #: The places of each group of parameters, in the working and the natural vector alike.
        self.blocks = consecutive(
            mean=self.n_mean,
            **{name: block.stop - block.start for name, block in self.form.blocks.items()},
            family=len(family.free),
            observation=len(outlying),
        )
        self.psi = slice(self.n_mean, self.n_mean + self.form.size)
        self.shape = self.blocks["family"]
        self.random = self.blocks["random"]
        self.degrees = np.array([p.degree for p in self.parameters[: self.form.size]])
        #: Whether Σ can be rescaled as a whole. A fixed variance prevents it.
        self.scalable = not any(
            slot.role == "variance" and slot.fixed is not None
            for slot in (design.kernel.slots() if design.kernel else [])
        )

    def _kernel_parameter(self, slot: Slot) -> Parameter:
        name = f"kernel.{slot.name}"
        if slot.role == "variance" or slot.role == "ratio":
            return Parameter(name, slot.role)
        if slot.column is None:
            return Parameter(name, "positive", 1e-2, 1e4, starts=(0.3, 1.0, 3.0))
        least, gap, span = self.spacing[slot.column]
        if slot.role == "period":
            # The peaks lie about 1/span apart in frequency.
            count = int(np.clip(2 * span / gap, 4, 80))
            starts = 1 / np.linspace(0.5 / span, 0.5 / gap, count + 1)[:-1]
            return Parameter(name, "positive", 1.5 * least, 100 * span, tuple(starts))
        starts = np.geomspace(0.7 * gap, max(0.7 * span, 2 * gap), 4)
        return Parameter(name, "positive", least / 30, 1e3 * span, tuple(starts))

    def points(self, rows: Rows, span: slice = slice(None)) -> Array:
        """Return the rows' points as the covariance graph reads them."""
        points = points_in_data_units(rows, span)
        points[:, self.form.random_columns] = rows.random[span] @ self.to_effects
        if self.form.weighted:
            points[:, -1] /= self.typical_weight
        return points

    def effects_matrix(self, psi: Array) -> Array:
        """Return B̃, (..., terms, terms), from ψ with its entries along the last axis."""
        matrix = np.zeros((*psi.shape[:-1], self.form.n_random, self.form.n_random))
        for (i, j), entry in self.form.split(list(np.moveaxis(psi, -1, 0))).effects.items():
            matrix[..., i, j] = entry
        return matrix

    def natural(self, working: Array) -> Array:
        """Turn a working vector into the natural one. It may be complex, for derivatives."""
        result = working.copy()
        mean = slice(self.n_mean)
        result[mean] = self.design.offset + self.design.to_coefficients @ working[mean]
        for index, parameter in enumerate(self.parameters, self.n_mean):
            result[index] = parameter.natural(working[index])
        if self.form.full:
            factor = np.zeros(self.to_effects.shape, working.dtype)
            factor[np.tril_indices(len(factor))] = working[self.random]
            matrix = (root := self.to_effects @ factor) @ root.T
            sd = np.sqrt(np.diag(matrix))
            sd = np.where(sd == 0, 1, sd)
            result[self.random] = [
                *np.diag(matrix),
                *(matrix[i, j] / sd[i] / sd[j] for i, j in self.pairs),
            ]
        return result

    def jacobian(self, working: Array) -> Array:
        """Return ∂natural/∂working."""
        result = np.zeros((len(working), len(working)))
        result[: self.n_mean, : self.n_mean] = self.design.to_coefficients
        for index in range(self.n_mean, len(working)):
            step, moved = 1e-20 * max(abs(working[index]), 1e-100), working.astype(complex)
            moved[index] += 1j * step
            result[:, index] = self.natural(moved).imag / step
        return result

    def working(self, natural: Array) -> Array:
        """Invert `natural`."""
        result = natural.copy()
        mean = slice(self.n_mean)
        shift = natural[mean] - self.design.offset
        result[mean] = np.linalg.solve(self.design.to_coefficients, shift)
        for index, parameter in enumerate(self.parameters, self.n_mean):
            result[index] = parameter.working(natural[index])
        if self.form.full:
            size = self.form.n_random
            values, correlation = natural[self.random], np.eye(size)
            for (i, j), value in zip(self.pairs, values[size:], strict=True):
                correlation[i, j] = correlation[j, i] = value
            roots, vectors = np.linalg.eigh(correlation)
            if roots[0] < -1e-8:
                raise DataError("The random effects' correlations contradict each other.")
            # Through a root and QR, which unlike Cholesky allow a singular matrix.
            root = np.sqrt(values[:size, None]) * vectors * np.sqrt(np.maximum(roots, 0))
            factor = triangle(np.linalg.solve(self.to_effects, root).T).T
            result[self.random] = factor[np.tril_indices(size)]
        return result

    def split(self, working: Array) -> tuple[Array, Array, Array]:
        """Split working vectors, along the last axis, into b, ψ and the family's shapes."""
        return working[..., : self.n_mean], working[..., self.psi], working[..., self.shape]

    def as_draws(self, working: Array) -> Draws:
        """Turn one working vector, or a row for each of several, into draws."""
        working = np.atleast_2d(working)
        beta, psi, shape = self.split(working)
        return Draws(beta[:, None, :], psi, shape, working[:, self.blocks["observation"]])

    def limits(self) -> Array:
        """Return each natural parameter's range, (parameters, 2)."""
        limits = [(-np.inf, np.inf)] * self.n_mean + [p.limits for p in self.parameters]
        limits[self.random] = [(0, np.inf)] * self.form.n_random + [(-1, 1)] * len(self.pairs)
        return np.array(limits, dtype=float).reshape(-1, 2)

    def read(self, params: Mapping[str, Any]) -> Array:
        """Check a mapping named like `fit.params`, and return its natural vector."""
        if not hasattr(params, "keys"):
            raise DataError(
                f"params must map names to values. The names: {listed(self.names, 40)}."
            )
        given = dict(params)
        for name, value in self.fixed.items():
            if given.pop(name, value) != value:
                raise DataError(f"This model fixes {name} at {value:g}. Leave it out.")
        for name in (name for name in given if name not in self.names):
            raise DataError(f"The model has no parameter {name!r}. {nearest(name, self.names)}")
        if absent := [name for name in self.names if name not in given]:
            raise DataError(f"params lacks {listed(absent, 12)}. Give a value for each.")
        vector = np.array([given[name] for name in self.names], dtype=float)
        may_be_zero = [True] * self.n_mean + [
            parameter.kind in ("variance", "ratio", "factor") for parameter in self.parameters
        ]
        for name, value, (low, high), zero in zip(
            self.names, vector, self.limits(), may_be_zero, strict=True
        ):
            if not (np.isfinite(value) and low <= value <= high and (zero or low < 0 or value > 0)):
                raise DataError(f"{name} = {value:g} is outside its range, {low:g} to {high:g}.")
        return vector


def points_in_data_units(rows: Rows, span: slice = slice(None)) -> Array:
    """Return the points that go with B and φ as users see them, not as the optimiser does."""
    parts = rows.kernel, rows.random, rows.scale, rows.noise_scale, rows.weight
    return np.hstack([part[span] for part in parts], dtype=float)


def _slopes(name: str, design: Design) -> list[LogSlope]:
    terms = getattr(design, name)
    bounds, limits = (1 / _MOST_RATIO, _MOST_RATIO), (-np.inf, np.inf)
    return [
        LogSlope(f"{name}[{term}]", "positive", *bounds, limits=limits, span=float(span))
        for term, span in zip(terms.names, terms.ranges, strict=True)
    ]


def _spacing(values: Array, rows: Rows) -> Spacing:
    same = np.diff(rows.code) == 0
    gaps = np.diff(values)[same]
    if (gaps < 0).any():
        gaps = np.diff(values[np.lexsort([values, rows.code])])[same]
    ranges = np.maximum.reduceat(values, rows.starts) - np.minimum.reduceat(values, rows.starts)
    span = float(ranges.max())
    if span == 0:
        return Spacing(*[float(np.ptp(values)) or 1.0] * 3)
    gaps = gaps[gaps > 1e-9 * span]
    return Spacing(float(gaps.min()), float(np.median(gaps)), span)
