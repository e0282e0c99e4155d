"""The few values of √r at which a subject's orthant chance P(r) is worked out.

The family integrates r over many points, and each P(r) is costly. But log P is smooth in √r, so it
is found at a few nodes and interpolated. It is nearly linear in √r while the limits √r b are small,
and quadratic once they are large, so the nodes are Chebyshev's in asinh(rate × √r). A family with
only one or two values of r takes those as its nodes, and nothing is interpolated.

The symbols are those of `conditional` and `integral`.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from hpfr_pm.observation.censored import orthant
from hpfr_pm.observation.censored.conditional import ConditionalLaw
from hpfr_pm.observation.stack import Effort, TailParameters
from hpfr_pm.symbolic import Array

#: The number of Sobol points for one orthant, at each effort.
POINTS = (32, 128, 1024)
#: The number of nodes, at each effort.
_NODES = (7, 10, 12)
#: The nodes reach this many standard deviations above the mean of r.
_REACH = 10
#: They reach this multiple of that mean too, for a family whose r has almost no spread.
_LEAST_REACH = 1.1
#: log P turns from linear to quadratic where the limits are this many standard deviations off.
_TURNING_POINT = 3.0


class Nodes(NamedTuple):
    """What the integral holds fixed for a stack, so that it is smooth in the parameters."""

    n_points: int
    tilt: Array  # the means from which GHK draws, (subjects, nodes, censored rows)
    added_distance: Array  # δ, (subjects,)
    top: Array | None = None  # the largest √r that is interpolated; None with no interpolation
    rate: Array | None = None

    def root_r(self, law: ConditionalLaw, tails: TailParameters) -> Array:
        """Return √r at the nodes, (subjects, nodes)."""
        if self.top is None or self.rate is None:
            r, _ = tails.family.posterior(law.distance, law.n, tails.shape)
            return np.sqrt(r)
        along = (chebyshev.chebpts1(self.tilt.shape[1]) + 1) / 2
        return np.sinh(along * np.arcsinh(self.rate * self.top)) / self.rate

    def interpolation(self, root_r: Array) -> Array:
        """Return the map from values at the nodes to those at other points, (…, points, nodes)."""
        size = self.tilt.shape[1]
        if self.top is None or self.rate is None:
            return np.eye(size)[None]
        along = np.arcsinh(self.rate * np.minimum(root_r, self.top))
        along /= np.arcsinh(self.rate * self.top)
        at_nodes = chebyshev.chebvander(chebyshev.chebpts1(size), size - 1)
        return chebyshev.chebvander(2 * along - 1, size - 1) @ np.linalg.inv(at_nodes)


def place_nodes(law: ConditionalLaw, tails: TailParameters, effort: Effort) -> Nodes:
    """Place the nodes where r is likely, and find GHK's tilt at each."""
    n_subjects, n_censored = law.limits.shape
    # One censored row has an exact chance, whatever the point.
    n_points = 1 if n_censored == 1 else POINTS[effort]
    untilted = np.empty((n_subjects, _NODES[effort], n_censored))
    nodes = Nodes(n_points, untilted, np.zeros(n_subjects))
    family_points, _ = tails.family.posterior(law.distance[:1], law.n[:1], tails.shape)
    if family_points.shape[1] > 2:
        scores = law.limits / np.linalg.norm(law.lower, axis=2)
        added = _added_distance(law, tails, scores)
        terms = tails.terms(law.distance + added, law.n)
        sd_of_r = 2 * np.sqrt(np.abs(terms.hessian[0, 0]))
        top = np.sqrt(_LEAST_REACH * terms.weight + _REACH * sd_of_r)[:, None]
        rate = np.hypot(np.linalg.norm(scores, axis=1)[:, None] / _TURNING_POINT, 1 / top)
        nodes = nodes._replace(added_distance=added, top=top, rate=rate)
    return nodes._replace(tilt=orthant.tilt(law.lower, law.limits_at(nodes.root_r(law, tails))))


def _added_distance(law: ConditionalLaw, tails: TailParameters, scores: Array) -> Array:
    """Return δ, such that P(r) falls about as exp(−rδ/2) where r is likely.

    `scores` are the limits in units of their own conditional standard deviations. δ is at least the
    square of the most negative one. Beyond that it is read from the slope of log P at a typical r.
    """
    least = np.minimum(scores, 0).min(axis=1) ** 2
    root_r = np.sqrt(tails.terms(law.distance + least, law.n).weight)
    hazards = orthant.minimax_hazards(law.lower, law.limits_at(root_r[:, None]))[:, 0]
    slope_in_root_r = np.vecdot(hazards, law.limits)
    return np.maximum(least, -slope_in_root_r / root_r / 2)
