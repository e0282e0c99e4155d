"""The covariance of two rows of one subject: the graph that ECME, prediction and PyMC share."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, lru_cache
from typing import Any, Literal, NamedTuple

import pytensor.tensor as pt

from hpfr_pm.kernels import Kernel
from hpfr_pm.kernels.base import Slot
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
Point = Sequence[Tensor]
#: The places in ψ by which something was differentiated, in rising order. () is its value.
Key = tuple[int, ...]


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

    @property
    def noise_index(self) -> int:
        """The place in ψ of the noise variance φ."""
        return self.blocks["noise"].start

    @property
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
        left, right = a[self.random_columns], b[self.random_columns]
        terms = [left[i] * right[j] * entry for (i, j), entry in values.effects.items()]
        if self.kernel is not None:
            columns = [*a[: self.n_kernel], *b[: self.n_kernel]]
            terms.append(entrywise(self._kernel, *columns, *values.kernel))
        total = sum(terms[1:], terms[0]) if terms else pt.constant(0.0, dtype="float64")
        return total * self.scales(a, b, values) if self.n_scale else total

    def _kernel(self, *numbers: Tensor) -> Tensor:
        """Build C from the columns of a, those of b, and the free parameters."""
        assert self.kernel is not None
        names, size = self.kernel.columns, self.n_kernel
        a, b = (dict(zip(names, numbers[at:], strict=False)) for at in (0, size))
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
        ratios, variance = [*values.scale, *values.noise_scale], values.noise
        if ratios:
            variance = variance * pt.square(_sd_ratio(a[self.random_columns.stop :], ratios))
        return variance / a[-1] if self.weighted else variance


def _sd_ratio(columns: Point, ratios: Sequence[Tensor]) -> Tensor:
    logs = [z * pt.log(ratio) for z, ratio in zip(columns, ratios, strict=False)]
    return pt.exp(sum(logs[1:], logs[0])) if logs else pt.constant(1.0, dtype="float64")


@lru_cache(maxsize=256)
def linked(form: Covariance, order: int) -> Compiled:
    """Link SGS as a function of `(*a, *b, *psi)`, with an output for each of `keys`."""
    a, b, psi = inputs(form)
    outputs = [_graph(form, "between", key) for key in keys(form, order)]
    return link([*a, *b], psi, outputs, form.kernel.leaves() if form.kernel else ())


@lru_cache(maxsize=256)
def keys(form: Covariance, order: int) -> list[Key]:
    """List Σ, its derivative in each entry of ψ before φ, and its non-zero second derivatives.

    The derivative in φ is diagonal, so the solvers take it from `diagonal` alone.
    """
    first = [(index,) for index in range(form.size - 1)] if order else []
    both = {*_nonzero(form, "between", order), *_nonzero(form, "noise", order)}
    return [(), *first, *sorted(key for key in both if len(key) == 2)]


def curved_pairs(form: Covariance) -> list[Key]:
    """List the pairs of entries of ψ in which Σ has a second derivative."""
    return keys(form, 2)[form.size :]


def diagonal(
    form: Covariance, part: Literal["scale", "noise"], order: int, points: Any, psi: Any
) -> dict[Key, Array]:
    """Return S or S φN S, and its non-zero derivatives, at points (columns, ...).

    What is the same for all rows is left to broadcast.
    """
    found = _linked_diagonal(form, part, order)(*points, *psi)
    return dict(zip(_nonzero(form, part, order), found, strict=True))


@lru_cache(maxsize=256)
def _linked_diagonal(form: Covariance, part: str, order: int) -> Compiled:
    a, _, psi = inputs(form)
    return link(a, psi, [_graph(form, part, key) for key in _nonzero(form, part, order)])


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
    """Differentiate a part of Σ. That is slow, so forms share the derivatives of G and of C."""
    a, b, psi = inputs(form)
    plain = Covariance(form.kernel, form.n_random, form.full)
    if part == "between" and key and form != plain:
        own = tuple(index for index in key if index < form.ratios.start)
        if not form.n_scale:
            return _graph(plain, part, key) if own == key else pt.constant(0.0, dtype="float64")
        return _graph(plain, part, own) * _graph(form, "scales", key[len(own) :])
    if part == "between" and key and form.n_random and key[-1] < len(form.slots):
        return _graph(Covariance(form.kernel, 0, False), part, key)
    if key:
        return derivative(_graph(form, part, key[:-1]), psi[key[-1]])
    points = (a, b) if part in ("between", "scales") else (a,)
    return getattr(form, part)(*points, form.split(psi))


@lru_cache(maxsize=1024)
def _nonzero(form: Covariance, part: str, order: int) -> list[Key]:
    if order == 0:
        return [()]
    lower, psi = _nonzero(form, part, order - 1), inputs(form)[2]
    return lower + [
        (*key, index)
        for key in lower
        for index in range(max(key, default=0), form.size)
        if len(key) == order - 1 and depends(_graph(form, part, key), psi[index])
    ]
