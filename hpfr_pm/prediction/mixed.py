"""Prediction where readings may be outlying or censored.

A history less its shift is an ordinary subject's, so the ordinary conditioning serves every
component: the shift only moves the conditional mean, by the history's weights.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from hpfr_pm.design.rows import Rows
from hpfr_pm.likelihood.integrated import IntegratedLikelihood, tail_parameters
from hpfr_pm.likelihood.parameter_space import Draws
from hpfr_pm.observation.stack import Components, Effort
from hpfr_pm.prediction import intervals
from hpfr_pm.prediction.conditioning import Conditioner, Subject
from hpfr_pm.prediction.laws import Centres, Laws
from hpfr_pm.prediction.mixed_law import MixedLaw
from hpfr_pm.prediction.request import Request
from hpfr_pm.solution import Solved
from hpfr_pm.symbolic import Array

#: A posterior's draws that are used at most. Each costs a search of every subject's components.
_MOST_SETS = 200
#: From this many sets of parameters, a few components at each will do.
_MANY_SETS = 10
#: Entries of the shifts that are held at once, and of one batch of rows' draws.
_HELD, _AT_ONCE = 10_000_000, 2_000_000
#: About the most components that one set of parameters gives a subject, at each effort.
_COMPONENTS = (64, 256, 1024)


def laws_of(source: Solved, request: Request) -> Laws:
    """Return the laws of a request's rows. The population's mean is never a mixture."""
    mixed = source.design.specification.is_mixture and request.target != "mean"
    return (MixedLaws if mixed else Laws)(source, request)


class _Mixed(NamedTuple):
    """A subject's new rows, its ordinary conditioning, and its components at each set."""

    span: slice
    subject: Subject
    components: list[Components]

    def batches(self, draws: int) -> Iterator[slice]:
        step = min(self.subject.rows_at_once(), max(1, _AT_ONCE // draws))
        stop = self.span.stop
        return (slice(at, min(at + step, stop)) for at in range(self.span.start, stop, step))


class _Sets:
    """Sets of parameters, ready to meet the subjects of a request."""

    def __init__(self, source: Solved, draws: Draws, request: Request, seed: int | None) -> None:
        self.space, self.request, self.seed = source.space, request, seed
        self.noisy = request.target == "response"
        target = "curve" if self.noisy else request.target
        self.conditioner = Conditioner(source.space, source.solver, draws, target)
        # A set's first β stands for the others in its components.
        self.working = draws.working
        self.tails = [tail_parameters(source.space, working) for working in self.working]
        self.effort = Effort.FAIR if seed is None else Effort.FULL
        self.effort = Effort.ROUGH if len(self.working) >= _MANY_SETS else self.effort
        self._last: tuple[slice, dict[tuple[int, int], list[Components]]] | None = None

    def __iter__(self) -> Iterator[_Mixed]:
        each, size = len(self.working) * _COMPONENTS[self.effort], 0
        chunk: list[tuple[slice, Rows, slice]] = []
        for item in self.request.subjects():
            if size > _HELD:
                yield from self._mixed(chunk)
                size, chunk = 0, []
            chunk.append(item)
            size += each * (item[2].stop - item[2].start + 1)
        yield from self._mixed(chunk) if chunk else ()

    def _mixed(self, chunk: list[tuple[slice, Rows, slice]]) -> Iterator[_Mixed]:
        if self._last is None or self._last[0] != chunk[0][0]:  # a short request has one chunk
            self._last = chunk[0][0], self._components(chunk)
        stranger = [Components.certain(np.ones(1), np.zeros(1), np.empty((1, 0)))] * len(self.tails)
        for span, history, rows in chunk:
            own = self._last[1][id(history), rows.start] if rows.stop > rows.start else stranger
            yield _Mixed(span, Subject(self.conditioner, history, rows), own)

    def _components(self, chunk: list[tuple[slice, Rows, slice]]) -> dict[tuple[int, int], Any]:
        """Find the components of some subjects together, by their table and first row."""
        found: dict[tuple[int, int], list[Components]] = {}
        for table in {id(history): history for _, history, _ in chunk}.values():
            starts = sorted(r.start for _, h, r in chunk if h is table and r.stop > r.start)
            if not starts:
                continue
            mixture = IntegratedLikelihood(
                self.space, table.take(np.isin(table.starts[table.code], starts))
            )
            for index, working in enumerate(self.working):
                # One set's components may as well be the same in every call.
                seed = (self.seed or 0) + index if len(self.working) > 1 else None
                for place, components in mixture.components(working, self.effort, seed):
                    found.setdefault((id(table), starts[place]), []).append(components)
        return found

    def noise(self, span: slice) -> Array:
        """Return the ordinary noise variance of some new rows, (sets, rows)."""
        points = self.space.points(self.request.rows, span)
        return self.conditioner.solver.noise(self.conditioner.draws.psi, points)

    def laws(self, mixed: _Mixed, span: slice) -> Iterator[MixedLaw]:
        """Yield the law of some of a subject's rows at each set."""
        subject, rows = mixed.subject, self.request.rows
        (loading, variance), weights = subject.marginal(rows, span), subject.weights(rows, span)
        centres, noise = loading @ self.conditioner.combination, self.noise(span)
        for at, (found, tails) in enumerate(zip(mixed.components, self.tails, strict=True)):
            spread = weights[at].T[found.places].mT @ found.root
            law = MixedLaw(
                tails,
                subject.length,
                found.weight,
                found.distance,
                centres[at] - weights[at] @ found.shift.T,
                variance[at, :, None] + np.sum(spread**2, axis=2).T,
            )
            yield law.with_noise(noise[at]) if self.noisy else law

    def shifts(self, mixed: _Mixed, repeats: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """Draw a subject's shifts, (sets, repeats, history), and its 1/√r, (sets, repeats)."""
        pairs = zip(mixed.components, self.tails, strict=True)
        shifts, r = zip(*(found.draw(tails, repeats, rng) for found, tails in pairs), strict=True)
        return np.array(shifts), 1 / np.sqrt(r)

    def inflations(self, uniforms: Array) -> Array:
        """Turn uniforms, (sets, repeats, rows), into the multiples of new readings' noise."""
        share, inflation = np.array([tails[2:] for tails in self.tails]).T[:, :, None, None]
        return np.where(uniforms < share, inflation, 1.0) * self.noisy


class MixedLaws(Laws):
    """The laws of subjects that are mixtures."""

    @property
    def most_sets(self) -> float:
        return _MOST_SETS

    @cached_property
    def _centre(self) -> _Sets:
        draws = self.source.centre()
        thinned = Draws(*(part[:: -(-len(draws.psi) // _MOST_SETS)] for part in draws))
        beta = thinned.beta + (draws.beta.mean(axis=0) - thinned.beta.mean(axis=0))
        return _Sets(self.source, thinned._replace(beta=beta), self.request, None)

    def _by_row(self, size: int, measure: Callable[[MixedLaw, slice], Any]) -> Array:
        """Take `size` measures of each row's law, averaged over the central parameters."""
        sets, result = self._centre, np.empty((size, len(self.request.rows.code)))
        for mixed in sets:
            for span in mixed.batches(4 * _COMPONENTS[sets.effort]):
                result[:, span] = np.mean([measure(law, span) for law in sets.laws(mixed, span)], 0)
        return result

    def means(self) -> Array:
        return self._by_row(1, lambda law, _: law.mean @ law.weight)[0]

    def centres(self) -> Centres:
        def measure(law: MixedLaw, _: slice) -> Any:
            return np.broadcast_arrays(*law.moments(), law.distance @ law.weight, law.length)

        mean, variance, distance, length = self._by_row(4, measure)
        return Centres(mean, np.sqrt(variance), distance, length.round())

    def limits(self, level: float) -> Array:
        score = special.ndtri((1 + level) / 2)
        return self.quantiles(np.outer([-score, score], np.ones(len(self.request.rows.code))))

    def scores(self, y: Array) -> Array:
        return self._by_row(1, lambda law, span: law.score(y[span]))[0]

    def quantiles(self, scores: Array) -> Array:
        return self._by_row(len(scores), lambda law, span: list(map(law.quantile, scores[:, span])))

    def log_density(self, y: Array) -> Array:
        return self._by_row(1, lambda law, span: law.log_density(y[span]))[0]

    def sampled(self, draws: Draws, repeats: int, seed: int, level: float) -> Array:
        sets, rows = _Sets(self.source, draws, self.request, seed), self.request.rows
        shape, result = (len(sets.tails), repeats), np.empty((3, len(rows.code)))
        even = np.arange(shape[0] * repeats) * np.sqrt(2) % 1
        inflation = sets.inflations(even.reshape(*shape, 1))
        for mixed in sets:
            shifts, spread = sets.shifts(mixed, repeats, np.random.default_rng([seed, 2]))
            order = np.lexsort([spread.ravel(), inflation.ravel() > 1])
            z = intervals.lattice(seed, order).reshape(*shape, 1) * spread[:, :, None]
            for span in mixed.batches(z.size):
                loading, variance = mixed.subject.marginal(rows, span)
                values = (loading @ sets.conditioner.combination).mT
                values = values - shifts @ mixed.subject.weights(rows, span).mT
                values += z * np.sqrt(variance[:, None] + inflation * sets.noise(span)[:, None])
                flat = values.reshape(z.size, -1)
                result[:, span] = intervals.summarise((flat - flat[0]).T.copy(), level)
                result[1:, span] += flat[0]
        return result

    def joint(
        self, draws: Draws, repeats: int, seed: int, normal: bool, apart: bool
    ) -> Iterator[tuple[slice, Array]]:
        if normal:
            what = 'interval="normal", for whole curves,'
            self.source.design.specification.refuse_mixture(what, 'Use "bootstrap" or "plugin".')
        sets, rows = _Sets(self.source, draws, self.request, seed), self.request.rows
        for index, mixed in enumerate(sets):
            rng = np.random.default_rng([seed, 3, index * apart])
            shifts, spread = sets.shifts(mixed, repeats, rng)
            curves = mixed.subject.curves(rows, mixed.span, spread, rng)
            curves -= shifts @ mixed.subject.weights(rows, mixed.span).mT
            variance = sets.inflations(rng.random(curves.shape)) * sets.noise(mixed.span)[:, None]
            curves += np.sqrt(variance) * spread[:, :, None] * rng.standard_normal(curves.shape)
            yield mixed.span, curves.transpose(1, 0, 2).reshape(-1, curves.shape[2])
