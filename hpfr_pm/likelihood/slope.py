"""The covariances of the derivative of a subject's τ in time.

As time passes, a row's point a moves with some velocity v: the time itself at a rate of 1, and the
columns of W and of S at theirs. A derivative is linear, so if G(a, b) is the covariance of τ,

    Cov(slope at a, τ at b)      = ∂/∂s G(a + s v, b)
    Cov(slope at a, slope at b)  = ∂²/∂s∂u G(a + s v, b + u w),     at s = u = 0.

G is the model's own graph, less its rough kernels, which have no derivative. They still count in
the history's Σ, where they act as correlated noise.

A *moving point* is a point followed by its velocity.
"""

from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import islice
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.kernels import Kernel
from hpfr_pm.kernels.smooth_part import moves_with, smooth_part
from hpfr_pm.likelihood.covariance import Covariance, inputs
from hpfr_pm.likelihood.history import FactorGain, Gain, History
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.symbolic import Array, Compiled, Tensor, derivative, in_float64, link

#: The lags at which a kernel's roughness is looked for, as shares of the range of times.
_LAGS = 2.0 ** np.arange(-45, 1)
#: An increment's variance is trusted from this share of the kernel's. Below it lies rounding.
_LEAST_INCREMENT = 1e-11
#: A kernel whose increments stay under this share of its variance is constant, in effect.
_CONSTANT = 1e-7
#: A differentiable curve's increments have a variance that grows as the lag to the power 2.
_LEAST_SMOOTH_POWER = 1.99
#: Two times are tied if they differ by less than this share of the range of times.
_TIE = 1e-7
#: A correlation matrix's eigenvalues under this share of the largest are only rounding.
_SINGULAR = 1e-11


@dataclass(frozen=True)
class SlopeCovariance:
    """The slope's covariances, for a solver's form.

    `time` is the time's column. `rough` marks those of the kernel's leaves that are left out, and
    `tie` is the distance within which two times count as one.
    """

    solver: Solver
    time: str
    rough: tuple[bool, ...]
    tie: float

    @classmethod
    def at(
        cls, solver: Solver, psi: Array, time: str, first: float, last: float
    ) -> "SlopeCovariance":
        """Judge which kernels are rough at one ψ, for times from `first` to `last`."""
        form = solver.form
        middle = (first + last) / 2
        span = (last - first) or 1.0
        rough = []
        if form.kernel is not None:
            free = iter(psi[form.blocks["kernel"]])
            values = (next(free) if s.fixed is None else s.fixed for s in form.kernel.slots())
            for leaf in form.kernel.leaves():
                own = list(islice(values, len(leaf.slots())))
                rough.append(time in leaf.columns and _is_rough(leaf, own, time, middle, span))
        # The gap must also be large beside the rounding of the times themselves.
        return cls(solver, time, tuple(rough), max(_TIE * span, 100 * np.spacing(abs(middle))))

    @property
    def kernel_has_slope(self) -> bool:
        """Whether any term of the kernel is left that changes with time."""
        kernel = self.solver.form.kernel
        if kernel is None:
            return False
        return moves_with(smooth_part(kernel, iter(self.rough)), self.time)

    @property
    def time_place(self) -> int | None:
        """The time's place in a point, if the kernel runs over it."""
        kernel = self.solver.form.kernel
        if kernel is None or self.time not in kernel.columns or self.time in kernel.labels:
            return None
        return kernel.columns.index(self.time)

    def with_levels(self, psi: Array, points: Array, moving: Array) -> Array:
        """Return the covariance of τ at points with slopes, (draws, points, moving points)."""
        still = np.hstack([points, np.zeros(points.shape)])
        return self._evaluate(1, psi, moving[None], still[:, None])

    def variance(self, psi: Array, moving: Array) -> Array:
        """Return each slope's variance, (draws, moving points)."""
        return self._evaluate(2, psi, moving, moving)

    def covariance(self, psi: Array, moving: Array) -> Array:
        """Return the slopes' covariance matrix, (draws, moving points, moving points)."""
        return self._evaluate(2, psi, moving[:, None], moving[None])

    def _evaluate(self, order: int, psi: Array, left: Array, right: Array) -> Array:
        """Run the graph of one derivative or two, at moving points that broadcast."""
        place = self.time_place
        graph = _linked(self.solver.form, self.rough, place, order)
        shape = np.broadcast_shapes(left.shape[:-1], right.shape[:-1])
        values = psi.T.reshape(*psi.T.shape, *[1] * len(shape))
        a = list(np.moveaxis(left, -1, 0))
        b = list(np.moveaxis(right, -1, 0))

        def with_right(columns: list[Array]) -> Array:
            (found,) = graph(*a, *columns, *values, 0.0, 0.0)
            return np.broadcast_to(found, (len(psi), *shape))

        if place is None or not (tied := np.abs(a[place] - b[place]) < self.tie).any():
            return with_right(b)
        # A kernel such as Matérn's is written with |t − t′|. Its derivatives are continuous at a
        # tie, but the chain rule fails there. So they are extrapolated from two gaps beside it.
        found = []
        for gap in (self.tie, 2 * self.tie):
            apart = list(b)
            apart[place] = np.where(tied, a[place] + gap, b[place])
            found.append(with_right(apart))
        return 2 * found[0] - found[1]

    def gain(self, history: History, points: Array, psi: Array, moving: Array) -> Gain:
        """Relate a history, which was factorised at `points` and `psi`, to some slopes."""
        if self.solver.is_low_rank(len(points)):
            return self._through_basis(history, psi, moving)
        if self.solver.is_filtered(len(points)):
            from hpfr_pm.likelihood.statespace.slope import SlopeSmoother

            return SlopeSmoother(history, self, moving)  # type: ignore[arg-type]
        cross = history.whiten(self.with_levels(psi, points, moving))
        return FactorGain(cross, cross)

    def _through_basis(self, history: History, psi: Array, moving: Array) -> Gain:
        """Return the gain of a low-rank history, at a cost that does not grow with its rows.

        Such a history depends on τ only through its values at a few points: the Nyström points,
        and one more for each random effect. So it bears on a slope through the slope's regression
        on those values.
        """
        form = self.solver.form
        anchors = np.empty((0, 0)) if self.solver.anchors is None else self.solver.anchors
        basis = np.zeros((len(anchors) + form.n_random, form.width))
        if len(anchors):
            basis[: len(anchors), : form.n_kernel] = anchors
            basis[len(anchors) :, : form.n_kernel] = anchors[0]
        basis[len(anchors) :, form.random_columns] = np.eye(form.n_random)
        covariance = self.solver.between(psi, basis[:, None], basis[None])
        variances = covariance.diagonal(axis1=1, axis2=2)
        sd = np.sqrt(np.where(variances > 0, variances, 1.0))[:, :, None]
        eigenvalues, vectors = np.linalg.eigh(covariance / sd / sd.mT)
        usable = eigenvalues > _SINGULAR * eigenvalues.max(axis=1, initial=0, keepdims=True)
        inverses = np.divide(1, eigenvalues, out=np.zeros(eigenvalues.shape), where=usable)
        cross = vectors.mT @ (self.with_levels(psi, basis, moving) / sd)
        coefficients = vectors @ (inverses[:, :, None] * cross) / sd
        at_basis = history.gain(basis)
        assert isinstance(at_basis, FactorGain)
        return FactorGain(at_basis.cross @ coefficients, at_basis.root @ coefficients)


def _is_rough(leaf: Kernel, values: list[float], time: str, middle: float, span: float) -> bool:
    """Say whether a kernel's curves lack a derivative, from how their small increments grow."""
    pairs = zip(leaf.slots(), values, strict=True)
    free = [1.0 if slot.role == "variance" else x for slot, x in pairs if slot.fixed is None]
    psi = np.array([[*free, 1.0]])
    alone = Solver(Covariance(leaf, 0, False))
    place = leaf.columns.index(time)
    start = np.ones((len(_LAGS), len(leaf.columns)))
    start[:, place] = middle
    later = start.copy()
    later[:, place] += span * _LAGS
    variances = alone.variance(psi, start)[0] + alone.variance(psi, later)[0]
    increments = variances - 2 * alone.between(psi, start, later)[0]
    if not (increments > _CONSTANT * variances).any():
        return False
    first = min(int(np.argmax(increments > _LEAST_INCREMENT * variances)), len(_LAGS) - 2)
    lags = later[:, place] - middle
    # Beside very large times the smallest lags are rounded, so that two may be equal.
    second = first + int(np.argmax(lags[first:] > lags[first]))
    power = np.log(increments[second] / increments[first]) / np.log(lags[second] / lags[first])
    return bool(power < _LEAST_SMOOTH_POWER)


class Motion(NamedTuple):
    """A point that moves, as tensors: `moved` is the point plus `step` times `velocity`."""

    velocity: list[Tensor]
    step: Tensor
    moved: list[Tensor]

    @classmethod
    def of(cls, form: Covariance, point: list[Tensor], time_place: int | None) -> "Motion":
        """Let the time move, with the columns of W and of S. All others are held fixed."""
        velocity = [pt.dscalar() for _ in point]
        step = pt.dscalar()
        moving = {time_place, *range(form.n_kernel, form.random_columns.stop + form.n_scale)}
        moved = [x + step * velocity[k] if k in moving else x for k, x in enumerate(point)]
        return cls(velocity, step, moved)


@lru_cache(maxsize=64)
@in_float64()
def _linked(
    form: Covariance, rough: tuple[bool, ...], time_place: int | None, order: int
) -> Compiled:
    """Link G's derivative in s, or in s and u, as a function of `(*a, *v, *b, *w, *psi, s, u)`."""
    a, b, psi = inputs(form)
    left = Motion.of(form, a, time_place)
    right = Motion.of(form, b, time_place)
    smooth = replace(form, kernel=form.kernel and smooth_part(form.kernel, iter(rough)))
    graph = derivative(smooth.between(left.moved, right.moved, form.split(psi)), left.step)
    if order == 2:
        graph = derivative(graph, right.step)
    data = [*a, *left.velocity, *b, *right.velocity]
    authors = form.kernel.leaves() if form.kernel else ()
    return link(data, [*psi, left.step, right.step], [graph], authors)
