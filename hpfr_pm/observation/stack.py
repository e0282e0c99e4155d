"""What outlying and censored readings have in common: their inputs and their results.

Either way a subject is a mixture of ordinary subjects. Each component has the responses y − u,
where the *shift* u is an outlying row's excess noise, or a limit less the value beyond it.
"""

from collections.abc import Sequence
from enum import IntEnum
from typing import Any, NamedTuple, Protocol

import numpy as np

from hpfr_pm.families import Family, ScaleMixture
from hpfr_pm.families.base import Terms
from hpfr_pm.linalg import inverse_roots
from hpfr_pm.symbolic import Array

#: A component with less weight than this is dropped.
NEGLIGIBLE = 1e-6


class Effort(IntEnum):
    """How closely the sum over components is taken."""

    ROUGH = 0  # for a search that is far from its end
    FAIR = 1  # for second derivatives, and for each of many sets of parameters
    FULL = 2


class Stack(NamedTuple):
    """Subjects padded to one length, at one set of parameters."""

    process: Array  # SGS, (subjects, rows, rows)
    noise: Array  # its diagonal companion, (subjects, rows)
    residual: Array  # 0 in the padding
    side: Array  # −1 where censored on the left, 1 on the right, else 0
    lengths: Array

    @property
    def real(self) -> Array:
        """Marks the rows that are no padding."""
        return np.arange(self.residual.shape[1]) < self.lengths[:, None]

    def take(self, subjects: Array) -> "Stack":
        """Keep some subjects."""
        return Stack(*(part[subjects] for part in self))

    def sigma(self, extra: Array | float = 0.0) -> Array:
        """Return Σ, with `extra` added to its diagonal."""
        sigma, steps = self.process.copy(), np.arange(self.residual.shape[1])
        sigma[:, steps, steps] += self.noise + extra
        return sigma

    def factorise(self, sigma: Array) -> tuple[Array, Array]:
        """Return L⁻¹, which is zero in the padding, and log|Σ|. Overwrites `sigma`."""
        return inverse_roots(sigma, self.lengths.tolist())


class TailParameters(NamedTuple):
    """A family at its shapes, and the share and inflation of any outlying readings."""

    family: Family
    shape: Sequence[Any]
    share: float = 0.0
    inflation: float = 1.0

    def terms(self, d: Array, n: Array) -> Terms:
        """Return the family's terms, for a `d` of any shape whose first axis goes with `n`."""
        d, n = np.maximum(d, 0), n.astype(float).reshape(-1, *[1] * (d.ndim - 1))
        if not isinstance(self.family, ScaleMixture):  # a closed form works out n's part once
            return self.family.terms(d, n, self.shape)
        flat = self.family.terms(d.ravel(), np.repeat(n, d[0].size), self.shape)
        return Terms(*(part.reshape(*part.shape[:-1], *d.shape) for part in flat))

    def value(self, d: Array, n: Array) -> Array:
        """Return g alone, likewise."""
        return self.terms(d, n).value


class Slopes(NamedTuple):
    """The derivatives of each subject's log-likelihood."""

    sigma: Array  # in Σ's entries, (subjects, rows, rows)
    noise: Array  # in the noise variances, beyond their part in Σ
    residual: Array
    shape: Array  # (subjects, the family's free shapes)
    outlying: Array  # in the share and the inflation, (subjects, 2)
    weight: Array  # E[r | y]
    #: Minus the second derivative in the residual; and what it would be with the shift known.
    curvature: tuple[Array, Array] | None


class Components(NamedTuple):
    """The ordinary subjects that stand for each subject, or for one without the first axis.

    Given a component and r, the shift is `shift`, plus `root` z / √r in the rows at `places`.
    """

    weight: Array  # (subjects, components), summing to 1
    distance: Array  # r has the family's law given this d and the subject's n
    shift: Array  # (subjects, components, rows)
    places: Array  # (subjects, components, some)
    root: Array  # (subjects, components, some, some); 0 for places that are padding

    @classmethod
    def certain(cls, weight: Array, distance: Array, shift: Array) -> "Components":
        """Make components whose shifts have no spread of their own."""
        places, root = np.empty((*weight.shape, 0), int), np.empty((*weight.shape, 0, 0))
        return cls(weight, distance, shift, places, root)

    def of(self, subject: int, length: int) -> "Components":
        """Return one subject's own."""
        kept = self.weight[subject] > NEGLIGIBLE
        weight, distance, shift, places, root = (part[subject, kept] for part in self)
        some = int(np.diagonal(root, axis1=1, axis2=2).any(axis=0).sum())
        spread = places[:, :some], root[:, :some, :some]
        return Components(weight / weight.sum(), distance, shift[:, :length], *spread)

    def variance(self) -> Array:
        """Return the variance of each row's shift in each component, given r = 1."""
        result = np.zeros(self.shift.shape)
        np.put_along_axis(result, self.places, np.sum(self.root**2, axis=-1), -1)
        return result

    def draw(
        self, tails: TailParameters, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw one subject's shifts, (count, rows), and its r with each."""
        spots = rng.permutation((np.arange(count) + rng.random()) / count)
        which = np.searchsorted(np.cumsum(self.weight)[:-1], spots)
        r = tails.family.draw(rng, self.distance[which], self.shift.shape[1], tails.shape)
        r, shift = np.maximum(r, 1e-200), self.shift[which]
        if self.places.size:
            normals = rng.standard_normal((count, self.places.shape[1])) / np.sqrt(r)[:, None]
            spread = np.einsum("cij,cj->ci", self.root[which], normals)
            shift[np.arange(count)[:, None], self.places[which]] += spread
        return shift, r


class Method(Protocol):
    """A way to sum over a subject's components. Its module is the object."""

    def adapt(self, stack: Stack, tails: TailParameters, effort: Effort) -> Any:
        """Make the choices that suit these parameters. With them held, the sum is smooth."""

    def evaluate(
        self, stack: Stack, tails: TailParameters, choices: Any, order: int
    ) -> tuple[Array, Slopes | None]:
        """Return the log-likelihoods; from order 1 their slopes, and at 2 the curvature."""

    def components(
        self, stack: Stack, tails: TailParameters, effort: Effort, seed: int | None
    ) -> Components:
        """Return weighted components. A seed varies those that are drawn."""


def normalise(heights: Array) -> tuple[Array, Array]:
    """Return the log of the sum of exponentials along the last axis, and each one's share."""
    peak = heights.max(axis=-1, keepdims=True)
    mass = np.exp(heights - peak)
    total = mass.sum(axis=-1, keepdims=True)
    return (peak + np.log(total))[..., 0], mass / total


def outer(left: Array, right: Array) -> Array:
    """Return the outer products along the last axis."""
    return left[..., :, None] * right[..., None, :]
