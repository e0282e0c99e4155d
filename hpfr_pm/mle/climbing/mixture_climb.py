"""Newton's method on a mixture's likelihood, from one start.

The score and β's information are exact. The rest of the information is a difference of scores,
taken with the mixture's choices held, so that it sees none of the jumps between them.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from hpfr_pm.likelihood.integrated import Evaluation, IntegratedLikelihood
from hpfr_pm.mle.climbing.transform import Transform, newton_step
from hpfr_pm.mle.problem import Problem
from hpfr_pm.observation.stack import Effort
from hpfr_pm.symbolic import Array

#: The longest step along a principal direction, and the one that a difference takes.
_RADIUS, _DIFFERENCE = 2.0, 1e-4
#: The information is kept after a step shorter than this that cut the gain by this factor.
_SHORT, _FAST = 0.5, 3.0
#: A gain under this that falls no faster is on its way to a limit, such as a noise of zero.
_CREEP = 1e-5
#: Within this gain of the top, β's information is kept too.
_CLOSE = 0.1
#: β's step takes its information to be at least this share of what known shifts would give.
_LEAST_INFORMATION = 0.01


class Point(NamedTuple):
    """Parameters, with the objective there and its derivatives."""

    working: Array
    objective: float  # the log-likelihood, less any penalty
    score: Array
    curvature: Array  # as in `Evaluation`, with the penalty's
    evaluation: Evaluation


class Climb(NamedTuple):
    """Where a climb stands."""

    point: Point
    transform: Transform
    bends: Array | None = None  # the information's columns past β, in transformed coordinates
    gain: float = np.inf  # what a full step would add
    path: tuple[float, ...] = ()


@dataclass(frozen=True)
class MixtureProblem:
    """A mixture, and the problem of ordinary subjects that lends it a penalty and units."""

    mixture: IntegratedLikelihood
    ordinary: Problem

    def at(self, working: Array, how: Effort | list[Any], order: int = 2) -> Point:
        """Evaluate with fresh choices at some effort, or with those given."""
        found = self.mixture.evaluate(working, order, how)
        objective, score, curvature = found.logliks.sum(), found.score.copy(), found.curvature
        if (penalty := self.ordinary.penalty) is not None:
            beta = working[: self.ordinary.space.n_mean]
            objective, curvature = objective - penalty.value(beta), curvature + penalty.matrix
            score[: len(beta)] -= penalty.gradient(beta)
        return Point(working, float(objective), score, curvature, found)

    def transform(self, working: Array) -> Transform:
        """Transform ψ and the shapes."""
        space, ordinary = self.ordinary.space, self.ordinary
        beta, psi, shape = space.split(working)
        state = ordinary.at(beta, psi, shape[: len(ordinary.shapes)], 1)
        shared = Transform.around(ordinary, state)
        whole = Transform.of(space.parameters, working[space.n_mean :])
        whole.unit[: len(shared.unit)], whole.lower[: len(shared.unit)] = shared.unit, shared.lower
        if space.design.specification.noise is not None:
            # φ times the inflation is well determined, which is a straight ridge only in logs.
            whole.unit[len(psi) - 1] = psi[-1]
        if "noise.share" in space.names:
            whole.unit[space.names.index("noise.share") - len(beta)] += 1 / len(ordinary.residual)
        return whole

    def start(self, working: Array, effort: Effort) -> Climb:
        """Begin a climb."""
        point = self.at(working, effort)
        return Climb(point, self.transform(working), path=(point.objective,))

    def bends(self, point: Point, transform: Transform) -> Array:
        """Return the observed information's columns past β, in transformed coordinates."""
        space, size, (low, high) = self.ordinary.space, self.ordinary.space.n_mean, transform.box
        steps = np.diag(np.where(high > _DIFFERENCE, _DIFFERENCE, -_DIFFERENCE))
        if "noise.inflation" in space.names and low[-1] < -_DIFFERENCE:
            # Along the ridge itself, whose slight bend the error of two other steps would drown.
            steps[space.form.size - 1, -1] = -_DIFFERENCE
        changes = []
        for x in steps:
            moved = np.append(point.working[:size], transform.point(x))
            change = self.at(moved, point.evaluation.choices, 1).score
            change[size:] *= np.exp(x * transform.curved)
            changes.append((point.score - change) * np.append(np.ones(size), transform.unit))
        columns = np.linalg.solve(steps, np.array(changes)).T
        columns[size:] = (columns[size:] + columns[size:].T) / 2
        return columns

    def information(self, point: Point, transform: Transform) -> Array:
        """Return the whole observed information at a point, in working parameters."""
        size, near = len(point.curvature[0]), self.at(point.working, Effort.FAIR, 1)
        bends, unit = self.bends(near, transform), transform.unit
        own = bends[size:] + np.diag(near.score[size:] * unit * transform.curved)
        cross = bends[:size] / unit
        return np.block([[point.curvature[0], cross], [cross.T, own / np.outer(unit, unit)]])

    def climb(
        self, run: Climb, held: bool, tolerance: float, most: int, report: Callable[[float], None]
    ) -> Climb:
        """Step until under `tolerance` is left to gain, no step gains, or `most` are taken.

        With `held` the choices stay the start's, and otherwise each point makes rough ones.
        """
        fresh, before = False, np.inf
        while True:
            if run.bends is None:
                near = self.at(run.point.working, Effort.FAIR, 1) if held else run.point
                run, fresh = run._replace(bends=self.bends(near, run.transform)), True
            run = run._replace(gain=_step(run, _RADIUS)[1])
            if not fresh and run.gain > max(before / _FAST, tolerance):
                run = run._replace(bends=None)
            elif (
                run.gain <= tolerance or len(run.path) > most or before / _FAST < run.gain < _CREEP
            ):
                return run
            elif (after := self._advance(run, held, 12 if fresh else 1)) is not None:
                run, fresh, before = after, False, run.gain
                report(run.point.objective)
            elif fresh:
                return run
            else:
                run = run._replace(bends=None)

    def _advance(self, run: Climb, held: bool, attempts: int) -> Climb | None:
        """Take a step, shortened until the objective rises."""
        radius, size = _RADIUS, self.ordinary.space.n_mean
        close = held and run.gain < _CLOSE
        for attempt in range(attempts):
            move, gain = _step(run, radius, 0.5 ** max(attempt - 1, 0))
            x = move[size:]
            if attempt and gain < (1e-9 if held else 1e-3):
                break
            working = np.append(run.point.working[:size] + move[:size], run.transform.point(x))
            with suppress(np.linalg.LinAlgError):
                point = self.at(
                    working, run.point.evaluation.choices if held else Effort.ROUGH, 2 - close
                )
                point = point._replace(curvature=run.point.curvature) if close else point
                if point.objective > run.point.objective:
                    bends = run.bends if np.abs(x).max() < _SHORT else None
                    path = (*run.path, point.objective)
                    return Climb(point, self.transform(working), bends, path=path)
            radius = min(radius, float(np.linalg.norm(x))) / 3
        return None


def mean_root(point: Point) -> Array:
    """Return F with FF′ the inverse of β's information, made safely positive definite."""
    observed, known = point.curvature
    if not len(known):
        return known
    shares, axes = linalg.eigh(observed, known + 1e-13 * np.diag(np.diag(known)))
    return axes / np.sqrt(np.maximum(np.abs(shares), _LEAST_INFORMATION))


def _step(run: Climb, radius: float, damping: float = 1.0) -> tuple[Array, float]:
    """Return the move of β and of the transformed rest, and its predicted gain."""
    assert run.bends is not None
    root, score, transform = mean_root(run.point), run.point.score, run.transform
    size = len(root)
    own, cross = score[:size] @ root, root.T @ run.bends[:size]
    profiled = score[size:] * transform.unit - own @ cross, run.bends[size:] - cross.T @ cross
    if damping < 1:  # β's own step cannot be shortened with the rest, so the two are parted
        profiled = score[size:] * transform.unit, profiled[1]
    x, gain = newton_step(*profiled, *transform.box, radius, False)
    move = root @ (damping * own - cross @ x)
    return np.append(move, x), gain + damping * float(own @ own) / 2
