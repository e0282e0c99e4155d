"""The covariance of two rows of one subject: the graph that ECME, prediction and PyMC share.

`Covariance` writes Σ's entries as PyTensor expressions in two rows and the parameters. The
functions after it differentiate those expressions, and turn them into NumPy functions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache, partial
from typing import Any, Literal, NamedTuple

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.kernels import Kernel
from hpfr_pm.kernels.base import Point, Slot
from hpfr_pm.likelihood.effects import CorrelatedEffects, Effects, IndependentEffects
from hpfr_pm.parameter import consecutive
from hpfr_pm.symbolic import (
    Array,
    Compiled,
    Tensor,
    depends,
    derivative,
    entrywise,
    in_float64,
    link,
)

Matrix = dict[tuple[int, int], Tensor]
#: The places in ψ by which something was differentiated, in rising order. () is its value.
Key = tuple[int, ...]
#: With more parameters than three correlated effects have, B is quicker as a matrix than entry by
#: entry in the graph.
_FEW_ENTRIES = 6


class CovarianceParameters(NamedTuple):
    """The parameters of Σ, as numbers or as scalar tensors."""

    kernel: Sequence[Tensor]
    effects: Matrix  # B's non-zero entries
    scale: Sequence[Tensor] = ()  # for each column z of S, the ratio of sds at z = 1 and at z = 0
    noise_scale: Sequence[Tensor] = ()  # the same for N
    noise: Tensor = None  # φ


@dataclass(frozen=True)
class Covariance:
    """The form of Σ = S (G + φN) S, with G = C(X) + W B W′, and no data in it.

    S and N are diagonal. A *point* is a row's columns of X, of W, of S and of N, then its weight.
    The working vector ψ holds the free kernel parameters, then B's variances (diagonal) or the
    lower triangle of its Cholesky factor (full), then the ratios of S and of N, then φ.
    """

    kernel: Kernel | None
    n_random: int
    full: bool
    n_scale: int = 0
    n_noise_scale: int = 0
    weighted: bool = False

    @cached_property
    def slots(self) -> list[Slot]:
        """The kernel's parameters that are estimated."""
        return [slot for slot in self.kernel.slots() if slot.fixed is None] if self.kernel else []

    @cached_property
    def entries(self) -> list[tuple[int, int]]:
        """The places in B, or in its factor, that are estimated."""
        rows = range(self.n_random)
        return [(i, j) for i in rows for j in range(i + 1) if self.full or i == j]

    @cached_property
    def blocks(self) -> dict[str, slice]:
        """The places in ψ of each group of parameters. Saved files keep this order."""
        return consecutive(
            kernel=len(self.slots),
            random=len(self.entries),
            scale=self.n_scale,
            noise_scale=self.n_noise_scale,
            noise=1,
        )

    @cached_property
    def noise_index(self) -> int:
        """The place in ψ of the noise variance φ."""
        return self.blocks["noise"].start

    @cached_property
    def effects(self) -> slice:
        """The places in ψ of `entries`."""
        return self.blocks["random"]

    @property
    def ratios(self) -> slice:
        """The places in ψ of the ratios of S, then of N."""
        return slice(self.blocks["scale"].start, self.blocks["noise_scale"].stop)

    @property
    def n_kernel(self) -> int:
        """The number of kernel columns in a point."""
        return len(self.kernel.columns) if self.kernel else 0

    @property
    def random_columns(self) -> slice:
        """The places in a point of W's columns."""
        return slice(self.n_kernel, self.n_kernel + self.n_random)

    @property
    def width(self) -> int:
        """The length of a point."""
        return self.random_columns.stop + self.n_scale + self.n_noise_scale + self.weighted

    @cached_property
    def size(self) -> int:
        """The length of ψ."""
        return max(block.stop for block in self.blocks.values())

    @cached_property
    def has_many_effects(self) -> bool:
        """Whether B has so many parameters that the solvers should treat it as a matrix."""
        return len(self.entries) > _FEW_ENTRIES

    @cached_property
    def entry_places(self) -> tuple[Array, Array]:
        """The rows and the columns of `entries`."""
        rows, columns = np.array(self.entries, dtype=int).reshape(-1, 2).T
        return rows, columns

    def effects_at(self, psi: Array) -> Effects:
        """Return B at one ψ, with the algebra of its derivatives."""
        if self.full:
            return CorrelatedEffects(psi[self.effects], *self.entry_places)
        return IndependentEffects(psi[self.effects])

    def effects_matrix(self, entries: Array) -> Array:
        """Return B, (..., terms, terms), from its part of ψ along the last axis."""
        matrix = np.zeros((*entries.shape[:-1], self.n_random, self.n_random), entries.dtype)
        matrix[..., *self.entry_places] = entries
        return matrix @ matrix.mT if self.full else matrix

    def split(self, psi: Sequence[Tensor]) -> CovarianceParameters:
        """Split ψ, numbers or tensors, into its parts."""
        values = [psi[index] for index in range(self.size)]
        given = dict(zip(self.entries, values[self.effects], strict=True))
        matrix = dict(given)
        if self.full:
            for i, j in given:
                terms = [given[i, k] * given[j, k] for k in range(j + 1)]
                matrix[i, j] = matrix[j, i] = sum(terms[1:], terms[0])
        return CovarianceParameters(
            kernel=values[self.blocks["kernel"]],
            effects=matrix,
            scale=values[self.blocks["scale"]],
            noise_scale=values[self.blocks["noise_scale"]],
            noise=values[self.noise_index],
        )

    def between(self, a: Point, b: Point, values: CovarianceParameters) -> Tensor:
        """Build SGS, the covariance of τ at points a and b, entry by entry."""
        left = a[self.random_columns]
        right = b[self.random_columns]
        terms = [left[i] * right[j] * entry for (i, j), entry in values.effects.items()]
        if self.kernel is not None:
            columns = [*a[: self.n_kernel], *b[: self.n_kernel]]
            terms.append(entrywise(self._kernel, *columns, *values.kernel))
        total = sum(terms[1:], terms[0]) if terms else pt.constant(0.0, dtype="float64")
        return total * self.scales(a, b, values) if self.n_scale else total

    def _kernel(self, *numbers: Tensor) -> Tensor:
        """Build C from the columns of a, those of b, and the free parameters."""
        assert self.kernel is not None
        size = self.n_kernel
        a = dict(zip(self.kernel.columns, numbers[:size], strict=True))
        b = dict(zip(self.kernel.columns, numbers[size : 2 * size], strict=True))
        return self.kernel.covariance(a, b, self.kernel_values(numbers[2 * size :]))

    def kernel_values(self, estimated: Sequence[Tensor]) -> Iterator[Tensor]:
        """Yield a value for each of the kernel's slots, the fixed ones too."""
        free = iter(estimated)
        for slot in self.kernel.slots() if self.kernel else ():
            yield next(free) if slot.fixed is None else pt.constant(slot.fixed, dtype="float64")

    def scale(self, a: Point, values: CovarianceParameters) -> Tensor:
        """Build S's diagonal."""
        return _sd_ratio(a[self.random_columns.stop :], values.scale)

    def scales(self, a: Point, b: Point, values: CovarianceParameters) -> Tensor:
        """Build the factor by which S multiplies the covariance of two points."""
        return self.scale(a, values) * self.scale(b, values)

    def noise(self, a: Point, values: CovarianceParameters) -> Tensor:
        """Build the diagonal of S φN S, the variance of a row's noise."""
        ratios = [*values.scale, *values.noise_scale]
        variance = values.noise
        if ratios:
            variance = variance * pt.square(_sd_ratio(a[self.random_columns.stop :], ratios))
        return variance / a[-1] if self.weighted else variance


def _sd_ratio(columns: Point, ratios: Sequence[Tensor]) -> Tensor:
    """Build Π ratioᶻ, from as many of the columns z as there are ratios."""
    logs = [z * pt.log(ratio) for z, ratio in zip(columns, ratios, strict=False)]
    return pt.exp(sum(logs[1:], logs[0])) if logs else pt.constant(1.0, dtype="float64")


class Submodel(NamedTuple):
    """A form that has only some of another's parts. Models that share a part share its graph."""

    form: Covariance
    places: list[int]  # of its parameters in the whole ψ
    columns: list[int]  # of its columns in a whole point

    def points(self, points: Any) -> list[Any]:
        """Pick its columns from points (columns, ...)."""
        return [points[column] for column in self.columns]

    def psi(self, psi: Any) -> list[Any]:
        """Pick its parameters from ψ."""
        return [psi[place] for place in self.places]

    def whole_keys(self, own: Sequence[Key]) -> list[Key]:
        """Translate its keys to those of the whole ψ."""
        return [tuple(self.places[index] for index in key) for key in own]


@lru_cache(maxsize=1024)
def submodel(form: Covariance, *parts: str) -> Submodel:
    """Keep φ, and the named ones of "kernel", "random", "scale", "noise_scale" and "weight"."""
    columns = consecutive(
        kernel=form.n_kernel,
        random=form.n_random,
        scale=form.n_scale,
        noise_scale=form.n_noise_scale,
        weight=form.weighted,
    )
    kept = Covariance(
        kernel=form.kernel if "kernel" in parts else None,
        n_random=form.n_random if "random" in parts else 0,
        full=form.full and "random" in parts,
        n_scale=form.n_scale if "scale" in parts else 0,
        n_noise_scale=form.n_noise_scale if "noise_scale" in parts else 0,
        weighted=form.weighted and "weight" in parts,
    )

    def within(blocks: dict[str, slice], names: Sequence[str]) -> list[int]:
        chosen = [block for name, block in blocks.items() if name in names]
        return [index for block in chosen for index in range(block.start, block.stop)]

    return Submodel(kept, within(form.blocks, [*parts, "noise"]), within(columns, parts))


@lru_cache(maxsize=256)
def linked(form: Covariance, order: int) -> Compiled:
    """Link SGS as a function of `(*a, *b, *psi)`, with an output for each of `keys`."""
    if order == 0 and form.has_many_effects:
        return partial(_between_by_matrices, form)
    a, b, psi = inputs(form)
    outputs = [_graph(form, "between", key) for key in keys(form, order)]
    return link([*a, *b], psi, outputs, form.kernel.leaves() if form.kernel else ())


def _between_by_matrices(form: Covariance, *values: Any) -> tuple[Array]:
    """Evaluate `Covariance.between`, with its q² terms of W B W′ as a product of matrices."""
    a = values[: form.width]
    b = values[form.width : 2 * form.width]
    psi = values[2 * form.width :]

    def stacked(arrays: Sequence[Any]) -> Array:
        array = np.array(arrays, dtype=float)
        return array.transpose(*range(1, array.ndim), 0)

    matrix = form.effects_matrix(stacked(psi[form.effects]))
    left = (stacked(a[form.random_columns])[..., None, :] @ matrix)[..., 0, :]
    total = np.vecdot(left, stacked(b[form.random_columns]))
    if form.kernel is not None:
        kernel = submodel(form, "kernel")
        (value,) = linked(kernel.form, 0)(*kernel.points(a), *kernel.points(b), *kernel.psi(psi))
        total = total + value
    if form.n_scale:
        for point in (a, b):
            total = total * diagonal(form, "scale", 0, point, psi)[()]
    return (total,)


@lru_cache(maxsize=256)
def keys(form: Covariance, order: int) -> list[Key]:
    """List Σ, its derivative in each entry of ψ but φ, and its non-zero second derivatives.

    The derivative in φ is diagonal, so the solvers take it from `diagonal` alone.
    """
    first = [(index,) for index in range(form.size) if order and index != form.noise_index]
    both = {*_nonzero(form, "between", order), *_nonzero(form, "noise", order)}
    return [(), *first, *sorted(key for key in both if len(key) == 2)]


def diagonal(
    form: Covariance, part: Literal["scale", "noise"], order: int, points: Any, psi: Any
) -> dict[Key, Array]:
    """Return S or S φN S, and its non-zero derivatives, at points (columns, ...).

    What is the same for all rows is left to broadcast.
    """
    own, names, function = _linked_diagonal(form, part, order, "scale", "noise_scale", "weight")
    return dict(zip(names, function(*own.points(points), *own.psi(psi)), strict=True))


def unscaled_noise(form: Covariance, order: int, points: Any, psi: Any) -> dict[Key, Array]:
    """Return φN and its non-zero derivatives, as `diagonal` does."""
    own, names, function = _linked_diagonal(form, "noise", order, "noise_scale", "weight")
    return dict(zip(names, function(*own.points(points), *own.psi(psi)), strict=True))


@lru_cache(maxsize=1024)
def _linked_diagonal(
    form: Covariance, part: str, order: int, *parts: str
) -> tuple[Submodel, list[Key], Compiled]:
    own = submodel(form, *parts)
    a, _, psi = inputs(own.form)
    names = _nonzero(own.form, part, order)
    function = link(a, psi, [_graph(own.form, part, key) for key in names])
    return own, own.whole_keys(names), function


def inputs(form: Covariance) -> tuple[list[Tensor], ...]:
    """Return the scalars on which the graphs are built: the points a and b, and ψ."""
    sizes = {"a": form.width, "b": form.width, "psi": form.size}
    return tuple([_scalar(name, index) for index in range(size)] for name, size in sizes.items())


@cache
def _scalar(name: str, index: int) -> Tensor:
    """Make each input once, so that graphs from the caches always fit together."""
    return pt.dscalar(f"{name}{index}")


@lru_cache(maxsize=4096)
@in_float64()
def _graph(form: Covariance, part: str, key: Key) -> Tensor:
    """Build the method of `Covariance` that `part` names, differentiated as `key` says."""
    a, b, psi = inputs(form)
    if not key:
        points = (a, b) if part in ("between", "scales") else (a,)
        return getattr(form, part)(*points, form.split(psi))

    # Differentiating is slow, so forms share the derivatives of G and of C. They can, because the
    # kernel and then the random effects come first, both in ψ and in a point.
    unscaled = submodel(form, "kernel", "random").form
    if part == "between" and form != unscaled:
        in_process = tuple(index for index in key if index < form.effects.stop)
        in_scales = key[len(in_process) :]
        if form.n_scale:
            return _graph(unscaled, part, in_process) * _graph(form, "scales", in_scales)
        return pt.constant(0.0, dtype="float64") if in_scales else _graph(unscaled, part, key)
    if part == "between" and form.n_random and key[-1] < form.blocks["kernel"].stop:
        return _graph(submodel(form, "kernel").form, part, key)
    return derivative(_graph(form, part, key[:-1]), psi[key[-1]])


@lru_cache(maxsize=1024)
def _nonzero(form: Covariance, part: str, order: int) -> list[Key]:
    """List the derivatives of a part, up to some order, that are not identically zero."""
    if order == 0:
        return [()]
    lower = _nonzero(form, part, order - 1)
    _, _, psi = inputs(form)
    return lower + [
        (*key, index)
        for key in lower
        for index in range(max(key, default=0), form.size)
        if len(key) == order - 1 and depends(_graph(form, part, key), psi[index])
    ]
