"""What every family provides, and the parts that follow from its log term g.

Given its latent scale r, a subject's n responses are normal with covariance Σ / r. With r
integrated out, their log density is

    −(n log 2π + log|Σ|) / 2 + g(d, n),    g(d, n) = log E[r^(n/2) exp(−r d/2)],

where d is the subject's Mahalanobis distance under Σ. So a family is g, together with the law of
r given the data. A family also holds its part of the PyMC model: the priors of its shapes, and r
as a variable. Those methods import PyMC when they are called, because a plain fit never needs it.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import special

from hpfr_pm.errors import DataError, nearest
from hpfr_pm.families.prior import Prior
from hpfr_pm.frozen import Frozen
from hpfr_pm.parameter import Parameter, fixed_value
from hpfr_pm.symbolic import Array, Compiled, Tensor, derivative, entrywise, in_float64, link

#: `tail` holds all quadrature nodes of this many rows at once, which bounds its memory.
_ROWS_AT_ONCE = 1000
#: Nodes in log cot θ for Craig's integral, good to about 1e-9.
_CRAIG_NODES = np.arange(-25, 25, 0.2)
#: Halvings of a quantile's bracket, which leave it at the limit of double precision.
_BISECTIONS = 50
#: A positive number that stands in for zero under a logarithm.
TINY = 1e-300
#: A distance with less than this share of the likeliest one's probability is left off the grid.
_NEGLIGIBLE_MASS = 1e-40
#: The least variance of log r that is ever guessed, so that a starting shape stays finite.
_LEAST_LOG_VARIANCE = 1e-3


class Terms(NamedTuple):
    """g by subject, with its derivatives in d and then in the free shapes' working values."""

    value: Array  # (subjects,)
    gradient: Array  # (1 + shapes, subjects)
    hessian: Array  # (1 + shapes, 1 + shapes, subjects)

    @property
    def weight(self) -> Array:
        """E[r | y], which is −2 ∂g/∂d."""
        return -2 * self.gradient[0]


class Family(Frozen):
    """The law of a subject's latent scale r.

    In the numerical methods `d` and `n` are arrays, one entry a subject, and `shape` holds the
    working values of the shapes that are estimated.
    """

    parameters: ClassVar[tuple[Parameter, ...]] = ()
    #: Working values at which the family is normal for every practical purpose.
    normal_limit: ClassVar[tuple[float, ...] | None] = None
    #: Whether the normal family is an ordinary boundary point of this one. The likelihood ratio
    #: between the two is then an even mixture of χ² laws.
    regular_at_normal: ClassVar[bool] = False
    #: Whether Fisher's expected information describes the data that one actually meets.
    expected_information_usable: ClassVar[bool] = True

    def __init__(self, **fixed: float | None) -> None:
        known = {parameter.name: parameter for parameter in self.parameters}
        for name in fixed:
            if name not in known:
                raise DataError(f"{type(self).__name__} has no {name!r}. {nearest(name, known)}")
        self.fixed = {
            name: fixed_value(name, fixed[name], parameter.limits[1])
            for name, parameter in known.items()
            if fixed.get(name) is not None
        }
        self.free = tuple(known[name] for name in known if name not in self.fixed)

    def arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return (), self.fixed

    @property
    def is_normal(self) -> bool:
        """Whether every subject has the same r, whatever values the free shapes take."""
        return False

    @property
    def reaches_normal(self) -> bool:
        """Whether the free shapes can take the family to the normal one, if only in a limit."""
        return self.normal_limit is not None and bool(self.free)

    def log_term(self, *distance_and_length: Any, **shapes: Any) -> Tensor:
        """Build g(d, n, **shapes) as a PyTensor graph, with the shapes in natural units."""
        raise NotImplementedError

    def draw(self, rng: np.random.Generator, d: Array, n: int, shape: Sequence[Any]) -> Array:
        """Draw r given the data, once for each entry of `d`. Shapes broadcast against `d`."""
        raise NotImplementedError

    def posterior(self, d: Array, n: Array, shape: Sequence[Any]) -> tuple[Array, Array]:
        """Return points r and their probabilities, (subjects, points), for r given the data."""
        raise NotImplementedError

    def p_value(self, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        """Return the chance that χ²ₙ / r exceeds d."""
        result = np.empty(len(d))
        for length in np.unique(n):
            grid, mass = self.distance_law(length, shape)
            beyond = np.cumsum(mass[::-1])[::-1] - mass / 2
            chosen = n == length
            with np.errstate(divide="ignore"):
                logs = np.interp(np.log(d[chosen]), np.log(grid), np.log(beyond + TINY))
            result[chosen] = np.minimum(np.exp(logs), 1)
        return result

    def distance_law(self, n: float, shape: Sequence[Any]) -> tuple[Array, Array]:
        """Return a grid of distances for a subject of n rows, and the probability of each.

        The density of log d is proportional to exp(g(d, n)) d^(n/2). The grid reaches far to the
        right, for heavy tails, and has eight points to the sd of log χ²ₙ.
        """
        sd = np.sqrt(2 / n)
        logs = np.log(n) + np.arange(-12 - 60 / n, 100, min(sd, 0.5) / 8)
        grid = np.exp(logs)
        log_density = self.value(grid, np.full(len(grid), float(n)), shape) + n / 2 * logs
        mass = np.exp(log_density - log_density.max())
        kept = mass > _NEGLIGIBLE_MASS
        return grid[kept], mass[kept] / mass.sum()

    def guesses(self, d: Array, n: Array) -> list[tuple[float, dict[str, float]]]:
        """Suggest multiples of Σ and natural shapes, near which the likelihood may have a peak.

        The first is the one to start from.
        """
        return []

    def natural(self, shape: Sequence[Any]) -> dict[str, Any]:
        """Return every shape by name, from the working values of the free ones."""
        named = {name: np.float64(value) for name, value in self.fixed.items()}
        for parameter, value in zip(self.free, shape, strict=True):
            named[parameter.name] = parameter.natural(value)
        return named

    def symbolic(self, shape: Sequence[Tensor]) -> dict[str, Tensor]:
        """Return every shape as a tensor, the fixed ones too."""
        return {name: pt.as_tensor(value) for name, value in self.natural(shape).items()}

    def value(self, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        """Return g."""
        return self.terms(d, n, shape).value

    def terms(self, d: Array, n: Array, shape: Sequence[Any]) -> Terms:
        """Return g with its first and second derivatives."""
        return unpack(_linked_terms(self)(d, n, *shape), 1 + len(shape), d.shape)

    def inverse_moment(self, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        """Return E[1/r | y], which multiplies a conditional variance. It may be infinite."""
        points, probability = self.posterior(d, n, shape)
        return np.sum(probability / points, axis=1)

    def quantile(self, level: Array | float, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        """Return q with P(|z| / √r ≤ q | y) = level, for a standard normal z."""
        points, probability = self.posterior(d, n, shape)
        log_roots = np.log(np.maximum(points, TINY)) / 2
        # Bisect in log q, between the normal quantiles at the largest r and at the smallest.
        log_normal = np.log(special.ndtri((1 + level) / 2))
        low = log_normal - log_roots.max(axis=1)
        high = log_normal - log_roots.min(axis=1)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            outside = 2 * special.ndtr(-np.exp(middle[:, None] + log_roots))
            too_small = np.sum(probability * outside, axis=1) > 1 - level
            low = np.where(too_small, middle, low)
            high = np.where(too_small, high, middle)
        return np.exp((low + high) / 2)

    def tail(self, z: Array, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        """Return P(|z′| / √r > |z| | y), for a standard normal z′. It inverts `quantile`."""
        result = np.empty(len(z))
        for start in range(0, len(z), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            result[rows] = self._tail(np.abs(z[rows]), d[rows], n[rows], shape)
        return np.minimum(result, 1.0)

    def _tail(self, z: Array, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        """Average the normal tail, erfc(z √(r/2)) = exp(−z²r/2) erfcx(z √(r/2)), over r given y.

        The exponential factor joins the law of r as if the distance were d + z². That moves the
        points to where a far tail has its mass.
        """
        try:
            points, probability = self.posterior(d + z**2, n, shape)
        except NotImplementedError:
            return self._tail_by_craig(z, d, n, shape)
        scaled = np.sum(probability * special.erfcx(z[:, None] * np.sqrt(points / 2)), axis=1)
        return np.exp(self.value(d + z**2, n, shape) - self.value(d, n, shape)) * scaled

    def _tail_by_craig(self, z: Array, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        """Use Craig's form of the normal tail, (2/π) ∫ exp(−z²r / 2 sin²θ) dθ.

        Its average over r needs g alone, so it serves a family that has no `posterior`.
        """
        distances = d[:, None] + np.outer(z**2, 1 + np.exp(2 * _CRAIG_NODES))
        g = self.value(distances.ravel(), np.repeat(n, len(_CRAIG_NODES)), shape)
        integrand = np.exp(g.reshape(distances.shape) - self.value(d, n, shape)[:, None])
        return integrand @ (np.gradient(_CRAIG_NODES) / np.cosh(_CRAIG_NODES)) / np.pi

    def shape_prior(self, parameter: Parameter) -> Prior:
        """Return the default prior of a free shape."""
        if np.isfinite(parameter.limits[1]):
            return Prior.of("Uniform", lower=parameter.lower, upper=parameter.upper)
        return Prior.of("LogNormal", mu=np.log(parameter.natural(parameter.starts[0])), sigma=1)

    def pymc_law(self, shapes: dict[str, Tensor], count: int) -> Tensor:
        """Build `count` draws of r, outside any PyMC model."""
        if self.is_normal:
            return pt.ones(count)
        raise DataError(f"{self!r} has no density of r. Make it a subclass of hp.ScaleMixture.")

    def pymc_variable(self, name: str, shapes: dict[str, Tensor], count: int, dim: str) -> Tensor:
        """Add r to the current PyMC model, with this name, over a dimension of `count` subjects."""
        import pymc as pm

        law = self.pymc_law(shapes, count)
        if self.is_normal:
            return pm.Deterministic(name, law, dims=dim)
        return pm.modelcontext(None).register_rv(law, name, dims=(dim,))

    def pymc_start(self, weight: Array, shape: Sequence[Any]) -> dict[str, Array]:
        """Return where a sampler should start the free variables behind `r`, given E[r | y]."""
        return {"r": weight}


def log_scale_moments(d: Array, n: Array) -> tuple[float, float]:
    """Estimate the mean and the variance of −log r across subjects, from d = χ²ₙ / r."""
    logs = np.log(np.maximum(d, TINY) / 2) - special.digamma(n / 2)
    by_chance = 2 / n + 2 / n**2 + 1 / n**3  # about the variance of log χ²ₙ
    return float(logs.mean()), max(float(logs.var() - by_chance.mean()), _LEAST_LOG_VARIANCE)


@in_float64()
def link_derivatives(
    family: Family, data: list[Tensor], leading: list[Tensor], build: Callable[..., Tensor]
) -> Compiled:
    """Link `build(*data, **shapes)` with its two derivatives in `leading` and the free shapes."""
    shape = [pt.dscalar(parameter.name) for parameter in family.free]
    value = entrywise(build, *data, **family.symbolic(shape))
    variables = [*leading, *shape]
    first = [derivative(value, variable) for variable in variables]
    pairs = combinations_with_replacement(range(len(variables)), 2)
    second = [derivative(first[i], variables[j]) for i, j in pairs]
    return link(data, shape, [value, *first, *second], [family])


def unpack(outputs: tuple[Any, ...], size: int, dimensions: tuple[int, ...]) -> Terms:
    """Stack what `link_derivatives` computes, for derivatives in `size` variables."""
    gradient = np.empty((size, *dimensions))
    for i in range(size):
        gradient[i] = outputs[1 + i]
    hessian = np.empty((size, size, *dimensions))
    pairs = combinations_with_replacement(range(size), 2)
    for (i, j), entry in zip(pairs, outputs[1 + size :], strict=True):
        hessian[i, j] = hessian[j, i] = entry
    return Terms(outputs[0], gradient, hessian)


@lru_cache(maxsize=64)
def _linked_terms(family: Family) -> Compiled:
    d = pt.dscalar("d")
    n = pt.dscalar("n")
    return link_derivatives(family, [d, n], [d], family.log_term)
