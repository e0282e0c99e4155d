"""Families given by a mixing density, with r integrated out by quadrature in log r."""

from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from hpfr_pm.families.base import Family, Terms, link_derivatives, unpack
from hpfr_pm.parameter import Parameter
from hpfr_pm.symbolic import Array, Compiled, Tensor, entrywise, in_float64, link

#: Quadrature covers the range in which the log integrand is within this of its peak.
DEPTH = 32.0
_SEARCH = np.linspace(0, 1, 65)
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(160)
_SUBJECTS_AT_ONCE = 300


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
                Parameter(name, "positive", start / 1e3, start * 1e3, starts=(start,))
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
        density = self.log_scale_density(z, **shapes)
        return density + n[:, None] / 2 * z - d[:, None] / 2 * pt.exp(z)

    def nodes(self, d: Tensor, n: Tensor, **shapes: Any) -> tuple[Tensor, Tensor]:
        """Build each subject's nodes in log r and their widths, both (subjects, nodes)."""
        ends = np.log(np.clip(self.support, 1e-130, 1e20))
        return self.zoom(d, n, shapes, ends, lambda z: (z, 1.0))

    def zoom(
        self, d: Tensor, n: Tensor, shapes: dict[str, Tensor], ends: Any, warp: Callable[..., Any]
    ) -> tuple[Tensor, Tensor]:
        """Place Gauss–Legendre nodes over the integrand's bulk, in x; `warp(x)` is (z, dz/dx)."""
        low, high = (pt.zeros_like(d)[:, None] + end for end in ends)
        # At n = 2,000 the bulk fills a thousandth of the range.
        for _ in range(3):
            x = low + (high - low) * _SEARCH
            height = self._integrand(warp(x)[0], d, n, shapes)
            height = pt.switch(pt.isnan(height) | pt.isinf(height), -np.inf, height)
            bulk = height >= height.max(axis=1, keepdims=True) - DEPTH
            cell = (high - low) * _SEARCH[1]
            low, high = (
                pt.maximum(low, -pt.switch(bulk, -x, -np.inf).max(axis=1, keepdims=True) - cell),
                pt.minimum(high, pt.switch(bulk, x, -np.inf).max(axis=1, keepdims=True) + cell),
            )
        z, stretch = warp(low + (high - low) * ((_POINTS + 1) / 2))
        return z, (high - low) * (_WEIGHTS / 2) * stretch

    def prior_terms(self, z: Array, shape: Sequence[Any]) -> tuple[Any, ...]:
        """Return the log density of log r, and its shape derivatives, as `unpack` reads them."""
        return _linked_density(self)(z, *shape)

    def log_term(self, d: Tensor, n: Tensor, **shapes: Any) -> Tensor:
        z, width = map(disconnected_grad, self.nodes(d, n, **shapes))
        height = self._integrand(z, d, n, shapes)
        peak = disconnected_grad(height.max(axis=1))
        return peak + pt.log(pt.sum(width * pt.exp(height - peak[:, None]), axis=1))

    def _quadrature(
        self, d: Array, n: Array, shape: Sequence[Any]
    ) -> tuple[Array, Array, Array, Array, tuple[Any, ...]]:
        """Return g, the nodes r, their widths and probabilities, and the density's derivatives."""
        z, width = _linked_nodes(self)(d, n, *shape)
        prior, r = self.prior_terms(z, shape), np.exp(z)
        height = prior[0] + n[:, None] / 2 * z - d[:, None] / 2 * r
        peak = height.max(axis=1)
        mass = width * np.exp(height - peak[:, None])
        total = mass.sum(axis=1)
        return peak + np.log(total), r, width, mass / total[:, None], prior

    def terms(self, d: Array, n: Array, shape: Sequence[Any]) -> Terms:
        if len(d) > _SUBJECTS_AT_ONCE:
            half = len(d) // 2
            halves = self.terms(d[:half], n[:half], shape), self.terms(d[half:], n[half:], shape)
            return Terms(*(np.concatenate(pair, axis=-1) for pair in zip(*halves, strict=True)))
        # The derivatives of a log integral are moments of the log integrand's derivatives.
        value, r, _, probability, prior = self._quadrature(d, n, shape)
        _, first, second = unpack(prior, len(shape), r.shape)
        scores = np.concatenate([-r[None] / 2, first])
        gradient = np.vecdot(scores, probability)
        scores -= gradient[..., None]
        hessian = np.vecdot((scores * probability)[:, None], scores)
        hessian[1:, 1:] += np.vecdot(second, probability)
        return Terms(value, gradient, hessian)

    def posterior(self, d: Array, n: Array, shape: Sequence[Any]) -> tuple[Array, Array]:
        _, r, _, probability, _ = self._quadrature(d, n, shape)
        return r, probability

    def inverse_moment(self, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        value, r, _, probability, _ = self._quadrature(d, n - 2.0, shape)
        # Mass that is still there as r goes to 0 means that the integral diverges.
        diverges = (r[:, 0] < 1e-100) & (probability[:, 0] > 1e-9)
        with np.errstate(over="ignore"):
            return np.where(diverges, np.inf, np.exp(value - self.value(d, n, shape)))

    def draw(self, rng: np.random.Generator, d: Array, n: int, shape: Sequence[Any]) -> Array:
        cases = np.column_stack([array.ravel() for array in np.broadcast_arrays(*shape, d)])
        distinct, which = np.unique(cases[:, :-1], axis=0, return_inverse=True)
        result, uniform = np.empty(d.size), rng.random(d.size)
        for index, values in enumerate(distinct):
            chosen = np.flatnonzero(which.ravel() == index)
            for part in np.array_split(chosen, 1 + len(chosen) // _SUBJECTS_AT_ONCE):
                result[part] = self._invert(uniform[part], cases[part, -1], n, list(values))
        return result.reshape(d.shape)

    def _invert(self, uniform: Array, d: Array, n: int, shape: Sequence[Any]) -> Array:
        """Invert the distribution function, each node's mass spread evenly over its cell."""
        d, which = np.unique(d, return_inverse=True)
        _, r, width, probability, _ = self._quadrature(d, np.full(len(d), float(n)), shape)
        total = np.cumsum(probability, axis=1)
        cell = which, np.sum(total[which, :-1] < uniform[:, None], axis=1)
        edge = np.log(r[:, :1]) - width[:, :1] / 2 + np.cumsum(width, axis=1)
        back = np.clip((total[cell] - uniform) / np.maximum(probability[cell], 1e-300), 0, 1)
        return np.clip(np.exp(edge[cell] - back * width[cell]), *self.support)


@lru_cache(maxsize=64)
@in_float64()
def _linked_nodes(family: ScaleMixture) -> Compiled:
    d, n, shape = pt.dvector("d"), pt.dvector("n"), [pt.dscalar() for _ in family.free]
    return link([d, n], shape, family.nodes(d, n, **family.symbolic(shape)), [family])


@lru_cache(maxsize=64)
def _linked_density(family: ScaleMixture) -> Compiled:
    return link_derivatives(family, [pt.dscalar("z")], [], family.log_scale_density)
