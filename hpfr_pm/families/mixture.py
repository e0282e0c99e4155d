"""Families given by a mixing density, with r integrated out by quadrature in log r."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from hpfr_pm.families.base import TINY, Family, Terms, link_derivatives, unpack
from hpfr_pm.parameter import Parameter
from hpfr_pm.symbolic import Array, Compiled, Tensor, entrywise, in_float64, link

#: Quadrature covers the range in which the log integrand is within this of its peak.
DEPTH = 32.0
#: The even grid on which that range is looked for.
_SEARCH_GRID = np.linspace(0, 1, 65)
#: How often the search narrows. At n = 2,000 the range fills a thousandth of where it starts.
_SEARCHES = 3
#: The range of r in which the search starts, unless the support is narrower.
_WIDEST_RANGE = (1e-130, 1e20)
#: The Gauss–Legendre rule over the range that was found.
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(160)
#: The most subjects whose nodes are held at once, so that the arrays stay in the cache.
_SUBJECTS_AT_ONCE = 300
#: An estimated shape stays within this factor of its starting value.
_SHAPE_RANGE = 1e3


class Quadrature(NamedTuple):
    """The integral over r for some subjects. All but `value` are (subjects, nodes)."""

    value: Array  # g
    r: Array
    width: Array  # of each node's cell, in log r
    probability: Array  # of each node, given the data
    density: tuple[Any, ...]  # as from `ScaleMixture.prior_terms`


class ScaleMixture(Family):
    """A family of one's own, from the density of r.

    Subclass it, set the class attributes, and write `log_density`.

    Parameters
    ----------
    **fixed : float
        Values at which shapes are held. The rest are estimated.

    Attributes
    ----------
    shapes : mapping of str to float
        The density's positive parameters, each with a starting value. An estimate stays
        within a factor of 1,000 of its start.
    support : (float, float)
        The range of r. The density must be smooth inside it.
    """

    shapes: ClassVar[Mapping[str, float]] = {}
    support: ClassVar[tuple[float, float]] = (0.0, np.inf)

    def __init_subclass__(cls) -> None:
        if "shapes" in vars(cls):
            cls.parameters = tuple(
                Parameter(name, "positive", start / _SHAPE_RANGE, start * _SHAPE_RANGE, (start,))
                for name, start in cls.shapes.items()
            )

    def log_density(self, *r: Any, **shapes: Any) -> Tensor:
        """Return the normalised log density of r, as an elementwise PyTensor expression.

        Parameters
        ----------
        *r : tensor
            The latent scale.
        **shapes : tensors
            The parameters named in `shapes`.
        """
        raise NotImplementedError(f"{type(self).__name__} must define log_density(r, ...).")

    def log_scale_density(self, z: Tensor, **shapes: Any) -> Tensor:
        """Build the log density of z = log r."""
        return entrywise(self.log_density, pt.exp(z), **shapes) + z

    def _integrand(self, z: Tensor, d: Tensor, n: Tensor, shapes: dict[str, Tensor]) -> Tensor:
        """Build the logarithm of what is integrated over z = log r to give exp(g)."""
        density = self.log_scale_density(z, **shapes)
        return density + n[:, None] / 2 * z - d[:, None] / 2 * pt.exp(z)

    def nodes(self, d: Tensor, n: Tensor, **shapes: Any) -> tuple[Tensor, Tensor]:
        """Build each subject's nodes in log r and their widths, both (subjects, nodes)."""
        ends = np.log(np.clip(self.support, *_WIDEST_RANGE))
        return self.zoom(d, n, shapes, ends, lambda z: (z, 1.0))

    def zoom(
        self, d: Tensor, n: Tensor, shapes: dict[str, Tensor], ends: Any, warp: Callable[..., Any]
    ) -> tuple[Tensor, Tensor]:
        """Place Gauss–Legendre nodes over the integrand's bulk, in x; `warp(x)` is (z, dz/dx)."""
        low, high = (pt.zeros_like(d)[:, None] + end for end in ends)
        for _ in range(_SEARCHES):
            x = low + (high - low) * _SEARCH_GRID
            height = self._integrand(warp(x)[0], d, n, shapes)
            height = pt.switch(pt.isnan(height) | pt.isinf(height), -np.inf, height)
            bulk = height >= height.max(axis=1, keepdims=True) - DEPTH
            cell = (high - low) * _SEARCH_GRID[1]
            first = -pt.switch(bulk, -x, -np.inf).max(axis=1, keepdims=True)
            last = pt.switch(bulk, x, -np.inf).max(axis=1, keepdims=True)
            low = pt.maximum(low, first - cell)
            high = pt.minimum(high, last + cell)
        z, stretch = warp(low + (high - low) * ((_POINTS + 1) / 2))
        return z, (high - low) * (_WEIGHTS / 2) * stretch

    def prior_terms(self, z: Array, shape: Sequence[Any]) -> tuple[Any, ...]:
        """Return the log density of log r, and its shape derivatives, as `unpack` reads them."""
        return _linked_density(self)(z, *shape)

    def log_term(self, d: Tensor, n: Tensor, **shapes: Any) -> Tensor:
        # The integral does not depend on where its nodes are, so they are not differentiated.
        z, width = map(disconnected_grad, self.nodes(d, n, **shapes))
        height = self._integrand(z, d, n, shapes)
        peak = disconnected_grad(height.max(axis=1))
        return peak + pt.log(pt.sum(width * pt.exp(height - peak[:, None]), axis=1))

    def _quadrature(self, d: Array, n: Array, shape: Sequence[Any]) -> Quadrature:
        z, width = _linked_nodes(self)(d, n, *shape)
        density = self.prior_terms(z, shape)
        r = np.exp(z)
        height = density[0] + n[:, None] / 2 * z - d[:, None] / 2 * r
        peak = height.max(axis=1)
        mass = width * np.exp(height - peak[:, None])
        total = mass.sum(axis=1)
        return Quadrature(peak + np.log(total), r, width, mass / total[:, None], density)

    def terms(self, d: Array, n: Array, shape: Sequence[Any]) -> Terms:
        if len(d) > _SUBJECTS_AT_ONCE:
            half = len(d) // 2
            early = self.terms(d[:half], n[:half], shape)
            late = self.terms(d[half:], n[half:], shape)
            return Terms(*(np.concatenate(pair, axis=-1) for pair in zip(early, late, strict=True)))
        # Call the log integrand's derivatives its scores. Given the data, the gradient of g is
        # their mean, and its Hessian is their covariance plus the mean of the second derivatives.
        value, r, _, probability, density = self._quadrature(d, n, shape)
        _, first, second = unpack(density, len(shape), r.shape)
        scores = np.concatenate([-r[None] / 2, first])
        gradient = np.vecdot(scores, probability)
        scores -= gradient[..., None]
        hessian = np.vecdot((scores * probability)[:, None], scores)
        hessian[1:, 1:] += np.vecdot(second, probability)
        return Terms(value, gradient, hessian)

    def posterior(self, d: Array, n: Array, shape: Sequence[Any]) -> tuple[Array, Array]:
        found = self._quadrature(d, n, shape)
        return found.r, found.probability

    def inverse_moment(self, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        # Dividing the integrand by r is the same as taking two rows away.
        value, r, _, probability, _ = self._quadrature(d, n - 2.0, shape)
        # Mass that is still there as r goes to 0 means that the integral diverges.
        diverges = (r[:, 0] < 1e-100) & (probability[:, 0] > 1e-9)
        with np.errstate(over="ignore"):
            return np.where(diverges, np.inf, np.exp(value - self.value(d, n, shape)))

    def draw(self, rng: np.random.Generator, d: Array, n: int, shape: Sequence[Any]) -> Array:
        # A row of `cases` holds one entry's shapes and its d. Equal shapes are taken together.
        cases = np.column_stack([array.ravel() for array in np.broadcast_arrays(*shape, d)])
        distinct, which = np.unique(cases[:, :-1], axis=0, return_inverse=True)
        uniform = rng.random(d.size)
        result = np.empty(d.size)
        for index, values in enumerate(distinct):
            chosen = np.flatnonzero(which.ravel() == index)
            for part in np.array_split(chosen, 1 + len(chosen) // _SUBJECTS_AT_ONCE):
                result[part] = self._invert(uniform[part], cases[part, -1], n, list(values))
        return result.reshape(d.shape)

    def _invert(self, uniform: Array, d: Array, n: int, shape: Sequence[Any]) -> Array:
        """Invert the distribution function, each node's mass spread evenly over its cell."""
        d, which = np.unique(d, return_inverse=True)
        _, r, width, probability, _ = self._quadrature(d, np.full(len(d), float(n)), shape)
        cumulative = np.cumsum(probability, axis=1)
        cell = which, np.sum(cumulative[which, :-1] < uniform[:, None], axis=1)
        upper_edge = np.log(r[:, :1]) - width[:, :1] / 2 + np.cumsum(width, axis=1)
        overshoot = (cumulative[cell] - uniform) / np.maximum(probability[cell], TINY)
        log_r = upper_edge[cell] - np.clip(overshoot, 0, 1) * width[cell]
        return np.clip(np.exp(log_r), *self.support)

    def pymc_law(self, shapes: dict[str, Tensor], count: int) -> Tensor:
        import pymc as pm

        if self.is_normal:
            return super().pymc_law(shapes, count)
        # With no rows and no distance, the nodes cover the law of r itself. Its distribution
        # function is inverted as in `_invert`, by adding up the part of each cell that is passed.
        z, width = self.nodes(pt.zeros(1), pt.zeros(1), **shapes)
        height = self.log_scale_density(z, **shapes)
        mass = width * pt.exp(height - height.max())
        mass = pt.maximum(mass / mass.sum(), TINY)
        into_cell = pm.Uniform.dist(size=(count, 1)) - (pt.cumsum(mass, axis=1) - mass)
        passed = pt.sum(width * pt.clip(into_cell / mass, 0, 1), axis=1)
        return pt.clip(pt.exp(z[0, 0] - width[0, 0] / 2 + passed), *self.support)

    def pymc_variable(self, name: str, shapes: dict[str, Tensor], count: int, dim: str) -> Tensor:
        import pymc as pm

        if self.is_normal:
            return super().pymc_variable(name, shapes, count, dim)
        low, high = map(float, self.support)
        bounded = high < np.inf
        start = (low + high) / 2 if bounded else low + 1

        def named(values: Sequence[Tensor]) -> dict[str, Tensor]:
            return dict(zip(shapes, values, strict=False))  # PyMC may add the size at the end

        @in_float64()
        def logp(r: Tensor, *values: Tensor) -> Tensor:
            density = self.log_scale_density(pt.log(r)[None], **named(values))[0] - pt.log(r)
            return pt.switch((r >= low) & (r <= high), density, -np.inf)

        return pm.CustomDist(
            name,
            *shapes.values(),
            dist=lambda *values: self.pymc_law(named(values), count),
            logp=logp,
            support_point=lambda *_: pt.full(count, start),
            default_transform=pm.distributions.transforms.Interval(low, high if bounded else None),
            size=count,
            dims=dim,
        )


@lru_cache(maxsize=64)
@in_float64()
def _linked_nodes(family: ScaleMixture) -> Compiled:
    d = pt.dvector("d")
    n = pt.dvector("n")
    shape = [pt.dscalar() for _ in family.free]
    return link([d, n], shape, family.nodes(d, n, **family.symbolic(shape)), [family])


@lru_cache(maxsize=64)
def _linked_density(family: ScaleMixture) -> Compiled:
    return link_derivatives(family, [pt.dscalar("z")], [], family.log_scale_density)
