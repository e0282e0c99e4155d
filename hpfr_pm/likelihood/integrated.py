"""The likelihood of all subjects, where readings may be outlying or censored."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hpfr_pm.design.rows import Rows
from hpfr_pm.likelihood import dense
from hpfr_pm.likelihood.blocks import Block, pack
from hpfr_pm.likelihood.covariance import diagonal
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.observation.censored import integral as censored
from hpfr_pm.observation.left_out import left_out
from hpfr_pm.observation.outlying import sums as outlying
from hpfr_pm.observation.outlying.suspects import Ordinary
from hpfr_pm.observation.stack import Components, Effort, Method, Stack, TailParameters
from hpfr_pm.symbolic import Array

#: Entries in one of a block's arrays: of its matrices, or of its draws of censored rows.
_BLOCK = 100_000
#: Each of a block's subjects, however short, may have hundreds of components.
_MOST_SUBJECTS = 500
#: Points times nodes, or branches times their entries, that one row can take.
_WORK_A_ROW = 20_000


class Evaluation(NamedTuple):
    """The log-likelihood, with as many derivatives as were asked for. The rest are zero."""

    logliks: Array  # by subject
    weight: Array  # E[r]
    distance: Array  # E[r d] / E[r], which unlike E[d] is always finite
    score: Array  # in the working parameters
    curvature: Array  # β's observed information, and its information if the shifts were known
    choices: list[Any]  # what each block's method held


class Expectations(NamedTuple):
    """Means over each subject's components."""

    shift: Array  # by row
    spread: Array  # its standard deviation, with each component's r at its mean
    weight: Array  # E[r], by subject
    p_value: Array  # of d


def work(rows: Rows) -> float:
    """Bound the array entries that one evaluation goes through."""
    n = rows.counts.astype(float)
    # Each row may meet every point at every node, or every branch; each flip, every entry of Σ.
    return float(np.sum(_WORK_A_ROW * n + n**3))


def tail_parameters(space: ParameterSpace, working: Array) -> TailParameters:
    """Gather the family's shapes and the observation model's parameters from a working vector."""
    observation = space.design.specification.observation
    shape = list(working[space.blocks["family"]])
    return observation.tails(space.family, shape, working[space.blocks["observation"]])


class IntegratedLikelihood:
    """Some subjects' rows, fitted or new, in blocks that share a method."""

    def __init__(self, space: ParameterSpace, rows: Rows | None = None) -> None:
        design = space.design
        self.space, self.rows = space, design.rows if rows is None else rows
        mean, residual = design.whitened_mean, design.residual
        if rows is not None:
            mean, residual = rows.mean @ design.to_coefficients, rows.y - rows.mean @ design.offset
        # Blocks read their padding from a last row of zeros.
        self._mean, self._residual = np.pad(mean, ((0, 1), (0, 0))), np.append(residual, 0)
        self._side, counts = np.append(self.rows.side, 0), self.rows.counts
        hidden = np.bincount(self.rows.code, self.rows.side != 0, len(counts)).astype(int)
        points, self.blocks = space.points(self.rows), []
        for size in np.unique(hidden).tolist():
            chosen = np.flatnonzero(hidden == size)
            groups = chosen[np.argsort(counts[chosen], kind="stable"), None].tolist()
            draws = max(size * censored.POINTS[-1] * (size > 1), _BLOCK // _MOST_SUBJECTS)
            self.blocks += pack(groups, self.rows, points, lambda n, d=draws: n * n + d, _BLOCK)

    @property
    def method(self) -> Method:
        """The way to sum over a subject's components."""
        return self.space.design.specification.observation.method

    def stacks(self, working: Array) -> Iterator[tuple[Block, Stack]]:
        """Yield each block with its matrices."""
        return ((block, self._stack(block, working, 0)[0]) for block in self.blocks)

    def _stack(self, block: Block, working: Array, order: int) -> tuple[Stack, list[Array], Any]:
        """Return a block's matrices, and the derivatives in ψ of its process and of its noise."""
        form, (beta, psi, _) = self.space.form, self.space.split(working)
        count, points = len(block.lengths), block.points
        process, *moved = dense.matrices(form, order, points, points, list(psi), count)
        noise = diagonal(form, "noise", order, points, psi)
        residual = block.gather(self._residual) - block.gather(self._mean) @ beta
        variance = np.broadcast_to(noise.pop(()), residual.shape)
        stack = Stack(process, variance, residual, block.gather(self._side), block.lengths)
        return stack, moved, noise

    def evaluate(
        self, working: Array, order: int, how: Effort | list[Any] = Effort.FULL
    ) -> Evaluation:
        """Evaluate with choices that suit these parameters, at some effort, or with those given.

        Raises LinAlgError where some Σ is singular.
        """
        space, tails, size = self.space, tail_parameters(self.space, working), self.space.n_mean
        (logliks, weight, distance), score = np.zeros((3, len(self.rows.counts))), 0.0 * working
        curvature, made = np.zeros((2, size, size)), []
        for index, block in enumerate(self.blocks):
            stack, moved, by_noise = self._stack(block, working, min(order, 1))
            made.append(
                self.method.adapt(stack, tails, how) if isinstance(how, Effort) else how[index]
            )
            logliks[block.subjects], slopes = self.method.evaluate(stack, tails, made[-1], order)
            if slopes is None:
                continue
            mean = block.gather(self._mean)
            flat = mean.reshape(block.rows.size, size)
            score[:size] -= slopes.residual.ravel() @ flat
            score[size : size + len(moved)] += [np.vdot(slopes.sigma, matrix) for matrix in moved]
            variances = np.diagonal(slopes.sigma, axis1=1, axis2=2) + slopes.noise
            # As Σ is multiplied, the log-likelihood's slope is (E[r d] − n) / 2.
            swelling = dense.inner(slopes.sigma, stack.process) + np.vecdot(variances, stack.noise)
            weight[block.subjects] = slopes.weight
            distance[block.subjects] = np.maximum(stack.lengths + 2 * swelling, 0) / slopes.weight
            for (at,), values in by_noise.items():
                score[size + at] += np.sum(variances * values)
            score[space.shape] += slopes.shape.sum(axis=0)
            score[space.blocks["observation"]] += slopes.outlying.sum(axis=0)
            if order == 2 and slopes.curvature:
                curvature += [
                    flat.T @ (part @ mean).reshape(flat.shape) for part in slopes.curvature
                ]
        if not (np.isfinite(logliks).all() and np.isfinite(score).all()):
            raise np.linalg.LinAlgError("A subject's likelihood is not finite.")
        return Evaluation(logliks, weight, distance, score, curvature, made)

    def components(
        self, working: Array, effort: Effort, seed: int | None = None
    ) -> Iterator[tuple[int, Components]]:
        """Yield each subject's place and its components, less those of no weight."""
        tails = tail_parameters(self.space, working)
        for block, stack in self.stacks(working):
            found = self.method.components(stack, tails, effort, seed)
            for at, (subject, length) in enumerate(zip(block.subjects, stack.lengths, strict=True)):
                yield int(subject), found.of(at, int(length))

    def by_row(self, working: Array, measure: Callable[[Stack, TailParameters], Array]) -> Array:
        """Apply a function to each stack of subjects, and return its value for each row."""
        result, tails = np.empty(len(self._residual)), tail_parameters(self.space, working)
        for block, stack in self.stacks(working):
            result[block.rows] = measure(stack, tails)
        return result[:-1]

    def outlier_probability(self, working: Array) -> Array:
        """Return each row's chance of being outlying, given all its subject's rows."""
        return self.by_row(working, outlying.probabilities)

    def expectations(self, working: Array) -> Expectations:
        """Average over the components."""
        (shift, spread), tails = (
            np.empty((2, len(self._residual))),
            tail_parameters(self.space, working),
        )
        p_value = np.empty(len(self.rows.counts))
        for block, stack in self.stacks(working):
            found = self.method.components(stack, tails, Effort.FULL, None)
            mean, r = (
                found.weight[:, None] @ found.shift,
                tails.terms(found.distance, stack.lengths).weight,
            )
            square = found.variance() / r[:, :, None] + (found.shift - mean) ** 2
            shift[block.rows], spread[block.rows] = (
                mean[:, 0],
                np.sqrt(found.weight[:, None] @ square)[:, 0],
            )
            n = np.repeat(stack.lengths.astype(float), r.shape[1])
            chances = tails.family.p_value(found.distance.ravel(), n, tails.shape)
            p_value[block.subjects] = np.vecdot(found.weight, chances.reshape(r.shape))
        weight = self.evaluate(working, 1).weight
        return Expectations(shift[:-1], spread[:-1], weight, np.minimum(p_value, 1))

    def left_out(self, working: Array) -> Array:
        """Return each row's standardised error and its p-value, (2, rows); NaN where censored."""
        result, tails = np.empty((2, len(self.rows.y))), tail_parameters(self.space, working)
        for block, stack in self.stacks(working):
            found = self.method.components(stack, tails, Effort.FAIR, None)
            for at, subject in enumerate(block.subjects):
                result[:, self.rows.of(subject)] = left_out(stack, tails, found, at)
        return np.where(self.rows.side == 0, result, np.nan)

    def as_if_outlying(self, working: Array) -> Array:
        """Return the size of each row's left-out error and its p-value, were all rows outlying.

        No set of outlying rows allows more, so the p-values are conservative.
        """
        result, tails = np.empty((2, len(self._residual))), tail_parameters(self.space, working)
        for block, stack in self.stacks(working):
            wide = Ordinary.of(stack, tails, stack.real)
            z = wide.solved / np.sqrt(np.diagonal(wide.precision, axis1=1, axis2=2) + ~stack.real)
            d = np.maximum(wide.distance[:, None] - z**2, 0).ravel()
            others = np.repeat(stack.lengths - 1.0, z.shape[1])
            p_value = tails.family.tail(z.ravel(), d, others, tails.shape)
            result[:, block.rows] = np.abs(z), p_value.reshape(z.shape)
        return result[:, :-1]

    def drawn_shift(self, working: Array) -> Array:
        """Draw every row's shift, the same each time. Less it, the responses are ordinary."""
        shift, tails = np.empty(len(self.rows.y)), tail_parameters(self.space, working)
        rng = np.random.default_rng(0)
        for subject, found in self.components(working, Effort.ROUGH):
            shift[self.rows.of(subject)] = found.draw(tails, 1, rng)[0][0]
        return shift
