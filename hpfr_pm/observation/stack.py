"""What the sums over outlying and censored readings take, and what they return.

A row's *shift* u is its response less the value that the paper's model describes: an outlying row's
excess noise, or a limit less the value beyond it. Given its shifts a subject is *ordinary*, with
the responses y − u. So either kind of subject is a weighted mixture of ordinary subjects, which are
its *components*.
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
#: The least r that is used. Very heavy tails can draw a zero, which cannot be divided by.
LEAST_R = 1e-200


class Effort(IntEnum):
    """How closely the sum over components is taken."""

    ROUGH = 0  # for a search that is far from its end
    FAIR = 1  # for second derivatives, and for each of many sets of parameters
    FULL = 2  # for the results


class Stack(NamedTuple):
    """Subjects padded to one length, at one set of parameters."""

    process: Array  # Σ less the noise, (subjects, rows, rows)
    noise: Array  # each row's noise variance, (subjects, rows)
    residual: Array  # y − μ, and 0 in the padding
    side: Array  # −1 where censored on the left, 1 on the right, else 0
    lengths: Array  # each subject's own number of rows

    @property
    def real(self) -> Array:
        """True at the rows that are not padding."""
        return np.arange(self.residual.shape[1]) < self.lengths[:, None]

    def take(self, subjects: Array) -> "Stack":
        """Keep some subjects."""
        return Stack(*(part[subjects] for part in self))

    def sigma(self, extra: Array | float = 0.0) -> Array:
        """Return Σ, with `extra` added to its diagonal."""
        sigma = self.process.copy()
        rows = np.arange(self.residual.shape[1])
        sigma[:, rows, rows] += self.noise + extra
        return sigma

    def factorise(self, sigma: Array) -> tuple[Array, Array]:
        """Return Σ's inverse Cholesky factor, zero in the padding, and log|Σ|. Overwrites Σ."""
        return inverse_roots(sigma, self.lengths.tolist())


class TailParameters(NamedTuple):
    """A family at its shapes, and the share and inflation of any outlying readings."""

    family: Family
    shape: Sequence[Any]
    share: float = 0.0
    inflation: float = 1.0

    def excess(self, noise: Array) -> Array:
        """Return the variance that a row gains by being outlying."""
        return (self.inflation - 1) * noise

    def terms(self, d: Array, n: Array) -> Terms:
        """Return the family's g with its derivatives. The first axis of `d` goes with `n`."""
        d = np.maximum(d, 0)
        n = n.astype(float).reshape(-1, *[1] * (d.ndim - 1))
        if not isinstance(self.family, ScaleMixture):  # A closed form works out n's part once.
            return self.family.terms(d, n, self.shape)
        flat = self.family.terms(d.ravel(), np.repeat(n, d[0].size), self.shape)
        return Terms(*(part.reshape(*part.shape[:-1], *d.shape) for part in flat))

    def value(self, d: Array, n: Array) -> Array:
        """Return g alone, for the same arguments."""
        return self.terms(d, n).value


class ResidualInformation(NamedTuple):
    """Minus the second derivative of a log-likelihood in the residual, (subjects, rows, rows)."""

    observed: Array
    complete: Array  # its mean if r and the shifts were known, which is positive definite


class StackDerivatives(NamedTuple):
    """The derivatives of each subject's log-likelihood."""

    sigma: Array  # in Σ's entries, (subjects, rows, rows)
    noise: Array  # in the rows' noise variances, beyond their part in Σ
    residual: Array
    shape: Array  # (subjects, the family's free shapes)
    observation: Array  # (subjects, the observation model's free parameters)
    weight: Array  # E[r | y]
    information: ResidualInformation | None

    @property
    def whole_noise(self) -> Array:
        """The derivatives in the rows' noise variances, with their part in Σ."""
        return np.diagonal(self.sigma, axis1=1, axis2=2) + self.noise


class Components(NamedTuple):
    """The ordinary subjects that stand for each subject; or for one, without the first axis.

    Given a component and r, the shift is `shift`, plus `root` z / √r in the rows at `places`, where
    z is standard normal.
    """

    weight: Array  # (subjects, components), summing to 1
    distance: Array  # r has the family's law given this d and the subject's n
    shift: Array  # (subjects, components, rows)
    places: Array  # (subjects, components, uncertain rows)
    root: Array  # (subjects, components, uncertain rows, uncertain rows); 0 in the padding

    @classmethod
    def certain(cls, weight: Array, distance: Array, shift: Array) -> "Components":
        """Make components whose shifts have no spread of their own."""
        places = np.empty((*weight.shape, 0), int)
        root = np.empty((*weight.shape, 0, 0))
        return cls(weight, distance, shift, places, root)

    def of(self, subject: int, length: int) -> "Components":
        """Return one subject's own, less the negligible ones and the padding."""
        kept = self.weight[subject] > NEGLIGIBLE
        weight, distance, shift, places, root = (part[subject, kept] for part in self)
        used = int(np.diagonal(root, axis1=1, axis2=2).any(axis=0).sum())
        weight = weight / weight.sum()
        return Components(
            weight, distance, shift[:, :length], places[:, :used], root[:, :used, :used]
        )

    def variance(self) -> Array:
        """Return the variance of each row's shift in each component, given r = 1."""
        result = np.zeros(self.shift.shape)
        np.put_along_axis(result, self.places, np.sum(self.root**2, axis=-1), -1)
        return result

    def draw(
        self, tails: TailParameters, count: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw one subject's shifts, (count, rows), and its r with each.

        The components are picked by systematic sampling, so each comes about as often as it should.
        """
        uniforms = rng.permutation((np.arange(count) + rng.random()) / count)
        which = np.searchsorted(np.cumsum(self.weight)[:-1], uniforms)
        r = tails.family.draw(rng, self.distance[which], self.shift.shape[1], tails.shape)
        r = np.maximum(r, LEAST_R)
        shift = self.shift[which]
        if self.places.size:
            normals = rng.standard_normal((count, self.places.shape[1])) / np.sqrt(r)[:, None]
            spread = np.einsum("cij,cj->ci", self.root[which], normals)
            shift[np.arange(count)[:, None], self.places[which]] += spread
        return shift, r


class Method(Protocol):
    """A way to sum over a subject's components."""

    def entries(self, n_censored: int) -> int:
        """Return the array entries that one subject needs for so many censored rows."""

    def adapt(self, stack: Stack, tails: TailParameters, effort: Effort) -> Any:
        """Make the choices that suit these parameters. With them held, the sum is smooth."""

    def evaluate(
        self, stack: Stack, tails: TailParameters, choices: Any, order: int
    ) -> tuple[Array, StackDerivatives | None]:
        """Return the log-likelihoods; from order 1 their derivatives, and at 2 the information."""

    def components(
        self, stack: Stack, tails: TailParameters, effort: Effort, seed: int | None
    ) -> Components:
        """Return weighted components. A seed varies those that are drawn."""


def normalise(log_weights: Array) -> tuple[Array, Array]:
    """Return the log of the weights' sum along the last axis, and each one's share of it."""
    largest = log_weights.max(axis=-1, keepdims=True)
    weights = np.exp(log_weights - largest)
    total = weights.sum(axis=-1, keepdims=True)
    return (largest + np.log(total))[..., 0], weights / total


def outer(left: Array, right: Array) -> Array:
    """Return the outer products along the last axis."""
    return left[..., :, None] * right[..., None, :]
