"""The integral over the values beyond a subject's limits.

Given r and the exact rows, the censored ones are normal, and their chance is an orthant's. Its
logarithm is smooth in √r. So it is found at a few nodes, and interpolated to the many points at
which the family integrates r. A family with one or two values of r takes those as the nodes.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from hpfr_pm.observation.censored import orthant
from hpfr_pm.observation.stack import (
    Components,
    Effort,
    Slopes,
    Stack,
    TailParameters,
    normalise,
    outer,
)
from hpfr_pm.symbolic import Array

#: Sobol points, and nodes in √r, at each effort.
POINTS, _NODES = (32, 128, 1024), (7, 10, 12)
#: The draws that stand for a subject, likewise.
DRAWS = (64, 256, 1024)
#: The nodes reach this many standard deviations above r's mean.
_REACH = 10
#: A limit this many standard deviations off is where the log chance turns from linear to quadratic.
_BEND = 3.0
#: The step of a difference in a shape, relative to its size.
_STEP = 1e-4


class Split:
    """A stack's exact rows, and the law of its censored ones given those, at r = 1.

    Every subject has the same number of censored rows. Signs are turned so that each lies below
    its limit, and `limits` and `lower` are in units of its sd given the rows before it.
    """

    def __init__(self, stack: Stack) -> None:
        hidden, each = stack.side != 0, np.arange(len(stack.side))[:, None]
        size, sigma = int(hidden[0].sum()), stack.sigma()
        self.n = (stack.lengths - size).astype(float)
        self.places = np.nonzero(hidden)[1].reshape(len(each), size)[:, _spread_out(size)]
        #: Which points a subject takes. Its label, its units and the parameters play no part.
        self.keys = np.sum((self.places + 1) ** 3, axis=1) * 2003 + stack.lengths
        self.sign = -stack.side[each, self.places]
        picker = (np.arange(hidden.shape[1])[:, None] == self.places[:, None]) * self.sign[:, None]
        across, exact = sigma @ picker, ~hidden & stack.real
        roots, logdet = stack.factorise(np.where(outer(exact, exact), sigma, np.eye(len(sigma[0]))))
        self.roots = roots * exact[:, None]
        white, explained = self.roots @ stack.residual[:, :, None], self.roots @ across
        self.solved, self.distance = (self.roots.mT @ white)[:, :, 0], np.sum(white**2, axis=(1, 2))
        self.constant = -(logdet + self.n * np.log(2 * np.pi)) / 2
        #: Takes the residual to the limits less their conditional means.
        self.contrast = picker - self.roots.mT @ explained
        self.factor = np.linalg.cholesky(picker.mT @ across - explained.mT @ explained)
        self.sd = np.diagonal(self.factor, axis1=1, axis2=2)
        self.lower = self.factor / self.sd[:, :, None]
        self.limits = (stack.residual[:, None] @ self.contrast)[:, 0] / self.sd

    def at(self, root_r: Array) -> Array:
        """Return the limits, (subjects, cases, rows), at some values of √r."""
        return root_r[:, :, None] * self.limits[:, None]


def _spread_out(size: int) -> Array:
    """Order rows by halving: the first draws then settle most, and get Sobol's best dimensions."""
    return np.argsort([f"{place:016b}"[::-1] for place in range(size)]).astype(int)


class Nodes(NamedTuple):
    """The choices for a stack. Without `top`, the nodes are the family's own values of r."""

    points: int
    means: Array  # GHK's tilt, (subjects, nodes, rows)
    pull: Array  # a distance that the censored rows are known to add, (subjects,)
    top: Array | None = None  # the largest √r that is interpolated
    rate: Array | None = None  # the nodes are Chebyshev's in asinh(rate √r)

    def root_r(self, split: Split, tails: TailParameters) -> Array:
        """Return the nodes."""
        if self.top is None or self.rate is None:
            return np.sqrt(tails.family.posterior(split.distance, split.n, tails.shape)[0])
        along = (chebyshev.chebpts1(self.means.shape[1]) + 1) / 2
        return np.sinh(along * np.arcsinh(self.rate * self.top)) / self.rate

    def interpolation(self, root_r: Array) -> Array:
        """Return the map from values at the nodes to those at other points, (…, points, nodes)."""
        size = self.means.shape[1]
        if self.top is None or self.rate is None:
            return np.eye(size)[None]
        x = np.arcsinh(self.rate * np.minimum(root_r, self.top)) / np.arcsinh(self.rate * self.top)
        inverse = np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(size), size - 1))
        return chebyshev.chebvander(2 * x - 1, size - 1) @ inverse


def adapt(stack: Stack, tails: TailParameters, effort: Effort) -> Nodes | None:
    """Place the nodes, and find the tilt at each."""
    return _nodes(Split(stack), tails, effort) if stack.side.any() else None


def _nodes(split: Split, tails: TailParameters, effort: Effort) -> Nodes:
    (count, size), d, n = split.limits.shape, split.distance, split.n
    points = 1 if size == 1 else POINTS[effort]
    nodes = Nodes(points, np.empty((count, _NODES[effort], size)), np.zeros(count))
    if tails.family.posterior(d[:1], n[:1], tails.shape)[0].shape[1] > 2:
        scores = split.limits / np.linalg.norm(split.lower, axis=2)
        # Rows that are far beyond what the exact ones suggest make a small r likely.
        least = np.minimum(scores, 0).min(axis=1) ** 2
        typical = np.sqrt(tails.terms(d + least, n).weight)[:, None]
        slope = np.vecdot(orthant.saddle(split.lower, split.at(typical))[:, 0], split.limits)
        pull = np.maximum(least, -slope / typical[:, 0] / 2)
        terms = tails.terms(d + pull, n)
        top = np.sqrt(1.1 * terms.weight + _REACH * 2 * np.sqrt(np.abs(terms.hessian[0, 0])))[
            :, None
        ]
        rate = np.hypot(np.linalg.norm(scores, axis=1)[:, None] / _BEND, 1 / top)
        nodes = nodes._replace(pull=pull, top=top, rate=rate)
    return nodes._replace(means=orthant.tilt(split.lower, split.at(nodes.root_r(split, tails))))


class Integral:
    """The orthants at the nodes, and their mean over r."""

    def __init__(self, split: Split, tails: TailParameters, nodes: Nodes, slopes: bool) -> None:
        self.split, self.tails, self.nodes = split, tails, nodes
        self.root_r = nodes.root_r(split, tails)
        uniforms = orthant.uniforms(split.limits.shape[1] - 1, nodes.points, split.keys)[:, :, None]
        self.paths = orthant.walk(split.lower, split.at(self.root_r), nodes.means, uniforms, slopes)
        total, self.shares = normalise(self.paths.log_weight)
        #: The log chance at each node, less the part that `pull` stands for.
        self.heights = total - np.log(nodes.points) + nodes.pull[:, None] * self.root_r**2 / 2
        self.terms = tails.terms(split.distance + nodes.pull, split.n)
        self.r, self.between, self.smooth, heights = self._at(list(tails.shape), 0.0)
        self.mean, self.posterior = normalise(heights)
        self.loglik = split.constant + self.terms.value + self.mean

    def _at(self, shape: list[float], rise: Array | float) -> tuple[Array, Array, Array, Array]:
        """Return the family's points r, the interpolation to them, its values, and their heights.

        Nodes that are the points move with the shapes, and `rise` is the heights' slope in √r.
        """
        split, nodes = self.split, self.nodes
        r, chance = self.tails.family.posterior(split.distance + nodes.pull, split.n, shape)
        between = nodes.interpolation(np.sqrt(r))
        smooth = (between @ self.heights[:, :, None])[:, :, 0]
        if nodes.top is None:
            smooth = smooth + rise * (np.sqrt(r) - self.root_r)
        with np.errstate(divide="ignore"):
            return r, between, smooth, np.log(chance) + smooth

    def _shape_slopes(self, rise: Array) -> Array:
        """Differentiate the mean over r by a second-order difference that stays in range."""
        slopes = self.terms.gradient[1:].T.copy()
        for index, parameter in enumerate(self.tails.family.free):
            value, means = self.tails.shape[index], []
            size = {"tail": value + 0.05, "probability": 1.0}.get(parameter.kind, value)
            step = _STEP * size * (1 if value + 2 * _STEP * size < parameter.upper else -1)
            for times in (1, 2):
                shape = list(self.tails.shape)
                shape[index] = value + times * step
                means.append(normalise(self._at(shape, rise)[3])[0] - self.mean)
            slopes[:, index] += (2 * means[0] - means[1] / 2) / step
        return slopes

    def slopes(self, curved: bool) -> Slopes:
        """Differentiate. At each r the subject is normal, so Σ's slope gives the curvature too."""
        split = self.split
        by_limit, by_lower = orthant.differentiate(
            split.lower, self.nodes.means, self.paths, self.shares
        )
        shape = self._shape_slopes(np.vecdot(by_limit, split.limits[:, None]))
        by_limit *= self.root_r[:, :, None]
        inverse, precision = np.linalg.inv(split.factor), split.roots.mT @ split.roots

        def weighted(mass: Array) -> tuple[Array, Array]:
            """Sum the slopes in Σ and in the residual, with this mass at each point r."""
            at_nodes = (mass[:, None] @ self.between)[:, 0]
            limit = np.einsum("sq,sqi->si", at_nodes, by_limit)
            lower = np.einsum("sq,sqij->sij", at_nodes, by_lower)
            pivots = np.vecdot(lower, split.lower) + limit * split.limits
            # Back through the Cholesky factor, whose rows were divided by their pivots.
            inner = np.tril(split.lower.mT @ (lower - pivots[:, :, None] * np.eye(len(pivots[0]))))
            inner = inverse.mT @ (inner + np.tril(inner, -1).mT) @ inverse / 2
            lean = (split.contrast @ (limit / split.sd)[:, :, None])[:, :, 0]
            pulled = np.vecdot(mass, self.r)[:, None] * split.solved
            half = outer(pulled / 2 - lean, split.solved)
            sigma = half + half.mT - mass.sum(axis=1)[:, None, None] * precision
            return split.contrast @ inner @ split.contrast.mT + sigma / 2, lean - pulled

        (sigma, residual), weight = weighted(self.posterior), np.vecdot(self.posterior, self.r)
        curvature = None
        if curved:
            white = split.contrast @ inverse.mT
            known = weight[:, None, None] * (precision + white @ white.mT)
            curvature = outer(residual, residual) - 2 * weighted(self.posterior * self.r)[0], known
        outlying = np.zeros((len(weight), 0))
        return Slopes(sigma, np.zeros(residual.shape), residual, shape, outlying, weight, curvature)


def evaluate(
    stack: Stack, tails: TailParameters, choices: Nodes | None, order: int
) -> tuple[Array, Slopes | None]:
    """Return the log-likelihoods, with derivatives up to `order`."""
    split = Split(stack)
    if choices is not None:
        integral = Integral(split, tails, choices, order > 0)
        return integral.loglik, integral.slopes(order == 2) if order else None
    terms = tails.terms(split.distance, split.n)
    if not order:
        return split.constant + terms.value, None
    precision, square = split.roots.mT @ split.roots, outer(split.solved, split.solved)
    weight = terms.weight[:, None, None]
    curvature = weight * precision - 4 * terms.hessian[0, 0][:, None, None] * square
    return split.constant + terms.value, Slopes(
        (weight * square - precision) / 2,
        np.zeros(split.solved.shape),
        -weight[:, 0] * split.solved,
        terms.gradient[1:].T,
        np.zeros((len(weight), 0)),
        terms.weight,
        (curvature, weight * precision),
    )


def components(stack: Stack, tails: TailParameters, effort: Effort, seed: int | None) -> Components:
    """Return weighted draws of the censored values: first of r, then from GHK at that r."""
    split = Split(stack)
    (count, rows), each = split.limits.shape, np.arange(len(split.n))[:, None]
    if not rows:
        return Components.certain(
            np.ones((count, 1)), split.distance[:, None], 0 * stack.residual[:, None]
        )
    keys = split.keys + (0 if seed is None else np.random.default_rng(seed).integers(2**50))
    uniforms = orthant.uniforms(rows + 1, points := DRAWS[effort], keys)
    nodes = _nodes(split, tails, effort)
    integral = Integral(split, tails, nodes, False)
    below = np.cumsum(integral.posterior, axis=1)[:, :-1]
    which = np.array(list(map(np.searchsorted, below, uniforms[0])))
    root_r = np.sqrt(np.maximum(integral.r[each, which], 1e-200))
    means = (integral.between @ nodes.means)[each, which]
    paths = orthant.walk(split.lower, split.at(root_r), means, uniforms[1:, ..., None], False)
    height = paths.log_weight[:, :, 0] + nodes.pull[:, None] * root_r**2 / 2
    white = paths.z[..., 0].mT / root_r[:, :, None]
    beyond = np.maximum(split.limits[:, None] - white @ split.lower.mT, 0)
    shift = np.zeros((count, points, stack.residual.shape[1]))
    np.put_along_axis(shift, split.places[:, None], beyond * (split.sign * split.sd)[:, None], 2)
    distance = split.distance[:, None] + np.sum(white**2, axis=2)
    return Components.certain(normalise(height - integral.smooth[each, which])[1], distance, shift)


class CensoredIntegral:
    """The `Method` of censored readings."""

    adapt = staticmethod(adapt)
    evaluate = staticmethod(evaluate)
    components = staticmethod(components)
