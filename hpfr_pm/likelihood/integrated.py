"""The likelihood of all subjects, where readings may be outlying or censored.

The observation model's `Method` works on stacks of matrices, and knows nothing of the parameters.
This module builds those stacks from the covariance graph, and takes their derivatives back to the
parameters by the chain rule.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from hpfr_pm.design.rows import Rows
from hpfr_pm.likelihood import dense
from hpfr_pm.likelihood.blocks import Block, pack
from hpfr_pm.likelihood.covariance import Key, diagonal
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.linalg import inner
from hpfr_pm.observation.left_out import left_out, left_out_if_all_outlying
from hpfr_pm.observation.stack import (
    Components,
    Effort,
    Method,
    Stack,
    StackDerivatives,
    TailParameters,
)
from hpfr_pm.symbolic import Array

#: The entries in one of a block's arrays: of its matrices, or of its draws of censored rows.
_BLOCK = 100_000
#: The most subjects in a block. Each of them, however short, may have hundreds of components.
_MOST_SUBJECTS = 500


class Evaluation(NamedTuple):
    """The log-likelihood, with as many derivatives as were asked for. The rest are zero."""

    logliks: Array  # by subject
    weight: Array  # each subject's E[r]
    distance: Array  # its E[r d] / E[r], which unlike E[d] is always finite
    scores: Array  # its derivatives in the working parameters, (subjects, parameters)
    curvature: Array  # β's observed information, and its information if the shifts were known
    choices: list[Any]  # what the method held fixed in each block

    @property
    def score(self) -> Array:
        """The derivatives of the whole log-likelihood."""
        return self.scores.sum(axis=0)


class Expectations(NamedTuple):
    """Means over each subject's components."""

    shift: Array  # by row
    spread: Array  # the shift's standard deviation, with each component's r at its mean
    weight: Array  # E[r], by subject
    p_value: Array  # of the subject's distance


class _StackSlopes(NamedTuple):
    """The derivatives of a stack's matrices in ψ."""

    process: list[Array]  # in each entry of ψ but the noise variance
    noise: dict[Key, Array]  # in the entries on which the rows' noise depends


def tail_parameters(space: ParameterSpace, working: Array) -> TailParameters:
    """Gather the family's shapes and the observation model's parameters from a working vector."""
    observation = space.design.specification.observation
    shape = list(working[space.blocks["family"]])
    return observation.tails(space.family, shape, working[space.blocks["observation"]])


class IntegratedLikelihood:
    """The likelihood of some subjects' rows, which by default are the fitted ones."""

    def __init__(self, space: ParameterSpace, rows: Rows | None = None) -> None:
        design = space.design
        self.space = space
        self.method: Method = design.specification.observation.method
        if rows is None:
            self.rows = design.rows
            mean = design.whitened_mean
            residual = design.residual
        else:
            self.rows = rows
            mean = rows.mean @ design.to_coefficients
            residual = rows.y - rows.mean @ design.offset
        # Blocks read their padding from a last row of zeros.
        self._mean = np.pad(mean, ((0, 1), (0, 0)))
        self._residual = np.append(residual, 0)
        self._side = np.append(self.rows.side, 0)
        self.blocks = self._blocks()

    def _blocks(self) -> list[Block]:
        """Group subjects of like length that have the same number of censored rows."""
        counts = self.rows.counts
        points = self.space.points(self.rows)
        censored = np.bincount(self.rows.code, self.rows.side != 0, len(counts)).astype(int)
        blocks = []
        for n_censored in np.unique(censored).tolist():
            chosen = np.flatnonzero(censored == n_censored)
            by_length = chosen[np.argsort(counts[chosen], kind="stable")]
            extra = max(self.method.entries(n_censored), _BLOCK // _MOST_SUBJECTS)

            def entries(n: int, extra: int = extra) -> int:
                return n * n + extra

            blocks += pack(by_length[:, None].tolist(), self.rows, points, entries, _BLOCK)
        return blocks

    def stacks(self, working: Array) -> Iterator[tuple[Block, Stack]]:
        """Yield each block with its matrices."""
        for block in self.blocks:
            stack, _ = self._stack(block, working, 0)
            yield block, stack

    def _stack(self, block: Block, working: Array, order: int) -> tuple[Stack, _StackSlopes]:
        """Return a block's matrices, and at order 1 their derivatives."""
        form = self.space.form
        beta, psi, _ = self.space.split(working)
        points = block.points
        process, *slopes = dense.matrices(
            form, order, points, points, list(psi), len(block.lengths)
        )
        noise = diagonal(form, "noise", order, points, psi)
        residual = block.gather(self._residual) - block.gather(self._mean) @ beta
        variance = np.broadcast_to(noise.pop(()), residual.shape)
        stack = Stack(process, variance, residual, block.gather(self._side), block.lengths)
        return stack, _StackSlopes(slopes, noise)

    def evaluate(
        self, working: Array, order: int, how: Effort | list[Any] = Effort.FULL
    ) -> Evaluation:
        """Evaluate with choices that suit these parameters, at some effort, or with those given.

        Raises LinAlgError where some Σ is singular.
        """
        tails = tail_parameters(self.space, working)
        n_subjects = len(self.rows.counts)
        n_mean = self.space.n_mean
        result = Evaluation(
            logliks=np.zeros(n_subjects),
            weight=np.zeros(n_subjects),
            distance=np.zeros(n_subjects),
            scores=np.zeros((n_subjects, len(working))),
            curvature=np.zeros((2, n_mean, n_mean)),
            choices=[],
        )
        for index, block in enumerate(self.blocks):
            stack, slopes = self._stack(block, working, min(order, 1))
            choices = (
                self.method.adapt(stack, tails, how) if isinstance(how, Effort) else how[index]
            )
            result.choices.append(choices)
            result.logliks[block.subjects], found = self.method.evaluate(
                stack, tails, choices, order
            )
            if found is None:
                continue
            mean = block.gather(self._mean)
            result.scores[block.subjects] = self._scores(mean, slopes, found)
            result.weight[block.subjects] = found.weight
            result.distance[block.subjects] = _distance(stack, found)
            if order == 2 and found.information is not None:
                flat = mean.reshape(block.rows.size, n_mean)
                for total, matrices in zip(result.curvature, found.information, strict=True):
                    total += flat.T @ (matrices @ mean).reshape(flat.shape)
        if not (np.isfinite(result.logliks).all() and np.isfinite(result.scores).all()):
            raise np.linalg.LinAlgError("A subject's likelihood is not finite.")
        return result

    def _scores(self, mean: Array, slopes: _StackSlopes, found: StackDerivatives) -> Array:
        """Take the derivatives in a stack's arrays back to the working parameters."""
        blocks = self.space.blocks
        scores = np.zeros((len(mean), len(self.space.names)))
        scores[:, blocks["mean"]] = -(found.residual[:, None] @ mean)[:, 0]
        in_psi = scores[:, self.space.psi]
        for index, matrices in enumerate(slopes.process):
            in_psi[:, index] = inner(found.sigma, matrices)
        in_noise = found.whole_noise
        for (index,), values in slopes.noise.items():
            in_psi[:, index] += np.sum(in_noise * values, axis=1)
        scores[:, blocks["family"]] = found.shape
        scores[:, blocks["observation"]] = found.observation
        return scores

    def components(
        self, working: Array, effort: Effort, seed: int | None = None
    ) -> Iterator[tuple[int, Components]]:
        """Yield each subject's place and its components, less those of no weight."""
        tails = tail_parameters(self.space, working)
        for block, stack in self.stacks(working):
            found = self.method.components(stack, tails, effort, seed)
            for place, subject in enumerate(block.subjects.tolist()):
                yield subject, found.of(place, int(stack.lengths[place]))

    def by_row(self, working: Array, measure: Callable[[Stack, TailParameters], Array]) -> Array:
        """Apply a function to each stack, and return its values with the rows on the last axis.

        The function returns an array of (…, subjects, rows).
        """
        tails = tail_parameters(self.space, working)
        parts = [measure(stack, tails)[..., stack.real] for _, stack in self.stacks(working)]
        places = np.concatenate([block.rows[block.rows >= 0] for block in self.blocks])
        return np.concatenate(parts, axis=-1)[..., np.argsort(places)]

    def expectations(self, working: Array) -> Expectations:
        """Average over the components."""
        tails = tail_parameters(self.space, working)
        shift = np.empty(len(self._residual))
        variance = np.empty(len(self._residual))
        p_value = np.empty(len(self.rows.counts))
        for block, stack in self.stacks(working):
            found = self.method.components(stack, tails, Effort.FULL, None)
            weight = found.weight[:, None]
            mean = weight @ found.shift
            mean_r = tails.terms(found.distance, stack.lengths).weight
            squares = found.variance() / mean_r[:, :, None] + (found.shift - mean) ** 2
            shift[block.rows] = mean[:, 0]
            variance[block.rows] = (weight @ squares)[:, 0]
            n = np.repeat(stack.lengths.astype(float), mean_r.shape[1])
            chances = tails.family.p_value(found.distance.ravel(), n, tails.shape)
            p_value[block.subjects] = np.vecdot(found.weight, chances.reshape(mean_r.shape))
        return Expectations(
            shift=shift[:-1],
            spread=np.sqrt(variance[:-1]),
            weight=self.evaluate(working, 1).weight,
            p_value=np.minimum(p_value, 1),
        )

    def left_out(self, working: Array) -> Array:
        """Return each row's standardised error and its p-value, (2, rows); NaN where censored."""
        tails = tail_parameters(self.space, working)
        result = np.empty((2, len(self.rows.y)))
        for block, stack in self.stacks(working):
            found = self.method.components(stack, tails, Effort.FAIR, None)
            for place, subject in enumerate(block.subjects):
                result[:, self.rows.of(subject)] = left_out(stack, tails, found, place)
        return np.where(self.rows.side == 0, result, np.nan)

    def as_if_outlying(self, working: Array) -> Array:
        """Return the size of each row's left-out error and its p-value, were all rows outlying."""
        return self.by_row(working, left_out_if_all_outlying)

    def drawn_shift(self, working: Array) -> Array:
        """Draw every row's shift, the same each time. Less it, the responses are ordinary."""
        tails = tail_parameters(self.space, working)
        rng = np.random.default_rng(0)
        shift = np.empty(len(self.rows.y))
        for subject, found in self.components(working, Effort.ROUGH):
            shifts, _ = found.draw(tails, 1, rng)
            shift[self.rows.of(subject)] = shifts[0]
        return shift


def _distance(stack: Stack, found: StackDerivatives) -> Array:
    """Return each subject's E[r d] / E[r].

    When all of Σ is multiplied by one number, the log-likelihood's derivative in that number's
    logarithm is (E[r d] − n) / 2.
    """
    in_log_scale = inner(found.sigma, stack.process)
    in_log_scale += np.vecdot(found.whole_noise, stack.noise)
    return np.maximum(stack.lengths + 2 * in_log_scale, 0) / found.weight


def work(rows: Rows) -> float:
    """Bound the array entries that one evaluation goes through."""
    n = rows.counts.astype(float)
    return float(np.sum(20_000 * n + n**3))
