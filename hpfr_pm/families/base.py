"""A family is g(d, n) = log E[r^(n/2) exp(−r d/2)], and the law of r given the data."""

from collections.abc import Callable, Sequence
from functools import lru_cache
from itertools import combinations_with_replacement
from typing import Any, ClassVar, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import special

from hpfr_pm.errors import DataError, nearest
from hpfr_pm.frozen import Frozen
from hpfr_pm.parameter import Parameter, fixed_value
from hpfr_pm.symbolic import Array, Compiled, Tensor, derivative, entrywise, in_float64, link

#: Rows of which `tail` takes all quadrature nodes together.
_ROWS_AT_ONCE = 1000
#: Nodes in log cot θ for Craig's integral, good to about 1e-9.
_CRAIG = np.arange(-25, 25, 0.2)


class Terms(NamedTuple):
    """g by subject, with its derivatives in (d, free shapes' working values)."""

    value: Array  # (subjects,)
    gradient: Array  # (1 + shapes, subjects)
    hessian: Array  # (1 + shapes, 1 + shapes, subjects)

    @property
    def weight(self) -> Array:
        """E[r | y]."""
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
        for name in set(fixed) - set(known):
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
            tail = np.cumsum(mass[::-1])[::-1] - mass / 2
            chosen = n == length
            with np.errstate(divide="ignore"):
                logs = np.interp(np.log(d[chosen]), np.log(grid), np.log(tail + 1e-300))
            result[chosen] = np.minimum(np.exp(logs), 1)
        return result

    def distance_law(self, n: float, shape: Sequence[Any]) -> tuple[Array, Array]:
        """Return a grid of distances for a subject of n rows, and the probability of each."""
        spread = np.sqrt(2 / n)
        logs = np.log(n) + np.arange(-12 - 60 / n, 100, min(spread, 0.5) / 8)
        grid, lengths = np.exp(logs), np.full(len(logs), float(n))
        density = self.value(grid, lengths, shape) + n / 2 * logs
        mass = np.exp(density - density.max())
        return grid[mass > 1e-40], mass[mass > 1e-40] / mass.sum()

    def guesses(self, d: Array, n: Array) -> list[tuple[float, dict[str, float]]]:
        """Suggest multiples of Σ and natural shapes, near which the likelihood may have a peak.

        The first is the one to start from.
        """
        return []

    def natural(self, shape: Sequence[Any]) -> dict[str, Any]:
        """Return every shape by name, from the working values of the free ones."""
        free = {p.name: p.natural(value) for p, value in zip(self.free, shape, strict=True)}
        return {name: np.float64(value) for name, value in self.fixed.items()} | free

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

    def quantile(self, level: float, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        """Return q with P(|z| / √r ≤ q | y) = level, for a standard normal z."""
        points, probability = self.posterior(d, n, shape)
        half_logs = np.log(np.maximum(points, 1e-300)) / 2
        normal = np.log(special.ndtri((1 + level) / 2))
        low, high = normal - half_logs.max(axis=1), normal - half_logs.min(axis=1)
        for _ in range(50):
            middle = (low + high) / 2
            outside = 2 * special.ndtr(-np.exp(middle[:, None] + half_logs))
            short = np.sum(probability * outside, axis=1) > 1 - level
            low, high = np.where(short, middle, low), np.where(short, high, middle)
        return np.exp((low + high) / 2)

    def tail(self, z: Array, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        """Return P(|z′| / √r > |z| | y), for a standard normal z′. It inverts `quantile`."""
        result = np.empty(len(z))
        for rows in (slice(at, at + _ROWS_AT_ONCE) for at in range(0, len(z), _ROWS_AT_ONCE)):
            result[rows] = self._tail(np.abs(z[rows]), d[rows], n[rows], shape)
        return np.minimum(result, 1.0)

    def _tail(self, z: Array, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        base = self.value(d, n, shape)
        try:
            # With z² added to d, the points lie where a far tail has its mass.
            points, probability = self.posterior(d + z**2, n, shape)
        except NotImplementedError:
            # Craig's form of the normal tail, (2/π) ∫ exp(−z²r / 2 sin²θ) dθ, needs g alone.
            far = d[:, None] + np.outer(z**2, 1 + np.exp(2 * _CRAIG))
            heights = self.value(far.ravel(), np.repeat(n, len(_CRAIG)), shape).reshape(far.shape)
            return np.exp(heights - base[:, None]) @ (np.gradient(_CRAIG) / np.cosh(_CRAIG)) / np.pi
        rest = np.sum(probability * special.erfcx(z[:, None] * np.sqrt(points / 2)), axis=1)
        return np.exp(self.value(d + z**2, n, shape) - base) * rest


def log_scale_moments(d: Array, n: Array) -> tuple[float, float]:
    """Estimate the mean and the variance of −log r across subjects, from d = χ²ₙ / r."""
    logs = np.log(np.maximum(d, 1e-300) / 2) - special.digamma(n / 2)
    chance = 2 / n + 2 / n**2 + 1 / n**3  # about the variance of log χ²ₙ
    return float(logs.mean()), max(float(logs.var() - chance.mean()), 1e-3)


@in_float64()
def link_derivatives(
    family: Family, data: list[Tensor], leading: list[Tensor], build: Callable[..., Tensor]
) -> Compiled:
    """Link `build(*data, **shapes)` with its two derivatives in `leading` and the free shapes."""
    shape = [pt.dscalar(parameter.name) for parameter in family.free]
    value = entrywise(build, *data, **family.symbolic(shape))
    wrt = [*leading, *shape]
    first = [derivative(value, variable) for variable in wrt]
    pairs = combinations_with_replacement(range(len(wrt)), 2)
    second = [derivative(first[i], wrt[j]) for i, j in pairs]
    return link(data, shape, [value, *first, *second], [family])


def unpack(outputs: tuple[Any, ...], size: int, dimensions: tuple[int, ...]) -> Terms:
    """Stack what `link_derivatives` computes."""
    gradient, hessian = np.empty((size, *dimensions)), np.empty((size, size, *dimensions))
    for i in range(size):
        gradient[i] = outputs[1 + i]
    pairs = combinations_with_replacement(range(size), 2)
    for (i, j), entry in zip(pairs, outputs[1 + size :], strict=True):
        hessian[i, j] = hessian[j, i] = entry
    return Terms(outputs[0], gradient, hessian)


@lru_cache(maxsize=64)
def _linked_terms(family: Family) -> Compiled:
    d, n = pt.dscalar("d"), pt.dscalar("n")
    return link_derivatives(family, [d, n], [d], family.log_term)
