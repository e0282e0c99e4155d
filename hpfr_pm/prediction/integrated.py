"""The predictive law of subjects whose readings may be outlying or censored.

Such a subject is a weighted mixture of ordinary ones, its *components*. In each, the history is
y − u for some *shift* u: an outlying row's excess noise, or a limit less the value beyond it. So
the ordinary conditioning serves every component. With the weights W = K′Σ⁻¹ of `conditioning.py`,
the shift lowers the new rows' mean by Wu, and any variance of the shift adds W Var(u) W′.
"""

import math
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from hpfr_pm.design.rows import Rows
from hpfr_pm.likelihood.integrated import IntegratedLikelihood, tail_parameters
from hpfr_pm.likelihood.parameter_space import Draws
from hpfr_pm.observation.stack import Components, Effort
from hpfr_pm.prediction.conditioning import Conditioner, Subject
from hpfr_pm.prediction.finite_mixture import FiniteMixture
from hpfr_pm.prediction.law import (
    HistoryDistance,
    ModelLaw,
    Moments,
    RowDraws,
    Sampling,
    SubjectCurves,
)
from hpfr_pm.prediction.request import SubjectRows
from hpfr_pm.prediction.sampling import curve_stream, even_normals, interleaved, row_stream
from hpfr_pm.prediction.short_histories import ShortSubject, conditioned
from hpfr_pm.symbolic import Array

#: The most sets of parameters that are used. Each costs a search of every subject's components.
_MOST_SETS = 200
#: From this many sets of parameters, a few components at each will do.
_MANY_SETS = 10
#: The most entries of the shifts that are held at once, which then take 80 MB.
_HELD = 10_000_000
#: The most entries in one batch of rows' draws or components, which then takes 16 MB.
_AT_ONCE = 2_000_000
#: About the most components that one set of parameters gives a subject, at each effort.
_COMPONENTS = {Effort.ROUGH: 64, Effort.FAIR: 256, Effort.FULL: 1024}
#: The temporary arrays of a row's law hold about this many numbers for each component.
_ENTRIES_A_COMPONENT = 4

#: Subjects' components at each set, by the identity of their table and their first row in it.
_ComponentsBySubject = dict[tuple[int, int], list[Components]]


class _MixedSubject(NamedTuple):
    """A subject's new rows, its ordinary conditioning, and its components at each set."""

    span: slice
    ordinary: Subject | ShortSubject
    components: list[Components]

    def batches(self, entries_a_row: int) -> Iterator[slice]:
        """Split the new rows, so that memory stays bounded."""
        return self.ordinary.batches(self.span, _AT_ONCE // entries_a_row)


class _MixtureConditioner:
    """Sets of parameters, ready to meet the subjects of a request. `seed` is for drawing."""

    def __init__(self, law: ModelLaw, sets: Draws, seed: int | None) -> None:
        source = law.source
        request = law.request
        self._space = source.space
        self._request = request
        self._seed = seed
        # A new reading's noise may be outlying, so it is added here and not by the conditioner.
        self._is_noisy = request.target == "response"
        target = "curve" if self._is_noisy else request.target
        self.ordinary = Conditioner(source.space, source.solver, sets, target, law.process)
        # A set's first β stands for its others when the components are found.
        self._working = sets.working
        self._tails = [tail_parameters(source.space, working) for working in self._working]
        if len(self._working) >= _MANY_SETS:
            self.effort = Effort.ROUGH
        else:
            self.effort = Effort.FAIR if seed is None else Effort.FULL
        self._last_chunk: tuple[slice, _ComponentsBySubject] | None = None

    def subjects(self) -> Iterator[_MixedSubject]:
        """Yield the request's subjects. Their components are found a chunk at a time."""
        components_in_all = len(self._working) * _COMPONENTS[self.effort]
        chunk: list[SubjectRows] = []
        entries = 0
        for subject in self._request.subjects():
            if entries > _HELD:
                yield from self._subjects_of(chunk)
                chunk = []
                entries = 0
            chunk.append(subject)
            entries += components_in_all * (subject.history_length + 1)
        if chunk:
            yield from self._subjects_of(chunk)

    def _subjects_of(self, chunk: list[SubjectRows]) -> Iterator[_MixedSubject]:
        # Most requests are one chunk, whose components then serve every later question.
        if self._last_chunk is None or self._last_chunk[0] != chunk[0].span:
            self._last_chunk = (chunk[0].span, self._components(chunk))
        found = self._last_chunk[1]
        no_history = Components.certain(np.ones(1), np.zeros(1), np.empty((1, 0)))
        for subject, ordinary in self._conditioned(chunk):
            if subject.history_length:
                components = found[id(subject.history), subject.history_span.start]
            else:
                components = [no_history] * len(self._working)
            yield _MixedSubject(subject.span, ordinary, components)

    def _conditioned(
        self, chunk: list[SubjectRows]
    ) -> Iterator[tuple[SubjectRows, Subject | ShortSubject]]:
        if self._seed is None:
            return conditioned(self.ordinary, self._request.rows, chunk)
        return ((one, Subject(self.ordinary, one.history, one.history_span)) for one in chunk)

    def _components(self, chunk: list[SubjectRows]) -> _ComponentsBySubject:
        """Find the components of all the subjects of one table together, which is faster."""
        known = [subject for subject in chunk if subject.history_length]
        tables: dict[int, Rows] = {id(subject.history): subject.history for subject in known}
        found: _ComponentsBySubject = {}
        for key, table in tables.items():
            starts = sorted(one.history_span.start for one in known if one.history is table)
            rows = table.take(np.isin(table.starts[table.code], starts))
            likelihood = IntegratedLikelihood(self._space, rows)
            for index, working in enumerate(self._working):
                # One set's components may as well be the same in every call.
                seed = (self._seed or 0) + index if len(self._working) > 1 else None
                for place, components in likelihood.components(working, self.effort, seed):
                    found.setdefault((key, starts[place]), []).append(components)
        return found

    def noise(self, span: slice) -> Array:
        """Return the usual noise variance of some new rows, (sets, rows)."""
        if len(self._working) == 1:
            return self._all_noise[:, span]
        return self._noise(span)

    def _noise(self, span: slice) -> Array:
        points = self._space.points(self._request.rows, span)
        return self.ordinary.solver.noise(self.ordinary.draws.psi, points)

    @cached_property
    def _all_noise(self) -> Array:
        return self._noise(slice(None))

    def laws(self, subject: _MixedSubject, span: slice) -> Iterator[FiniteMixture]:
        """Yield the law of some of a subject's rows at each set."""
        loading, variance = subject.ordinary.marginal(self._request.rows, span)
        weights = subject.ordinary.weights(self._request.rows, span)
        centres = loading @ self.ordinary.combination
        noise = self.noise(span)
        for index, components in enumerate(subject.components):
            from_shift = weights[index].T[components.places].mT @ components.root
            law = FiniteMixture(
                tails=self._tails[index],
                length=subject.ordinary.length,
                weight=components.weight,
                distance=components.distance,
                mean=centres[index] - weights[index] @ components.shift.T,
                variance=variance[index, :, None] + np.sum(from_shift**2, axis=2).T,
            )
            yield law.with_noise(noise[index]) if self._is_noisy else law

    def draw_shifts(
        self, subject: _MixedSubject, repeats: int, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw a subject's shifts, (sets, repeats, history), and its 1/√r, (sets, repeats)."""
        drawn = [
            components.draw(tails, repeats, rng)
            for components, tails in zip(subject.components, self._tails, strict=True)
        ]
        shifts, r = zip(*drawn, strict=True)
        return np.array(shifts), 1 / np.sqrt(r)

    def noise_multiples(self, uniforms: Array) -> Array:
        """Turn uniforms, (sets, repeats, rows), into the multiples of new readings' usual noise."""
        if not self._is_noisy:
            return np.zeros(uniforms.shape)
        share = np.array([tails.share for tails in self._tails])[:, None, None]
        inflation = np.array([tails.inflation for tails in self._tails])[:, None, None]
        return np.where(uniforms < share, inflation, 1.0)


class _Summary(NamedTuple):
    """What one pass over the components gives each row, averaged over the central sets."""

    mean: Array
    variance: Array
    scale: Array
    distance: Array
    length: Array


class IntegratedLaw(ModelLaw):
    """The plug-in law, with the history's outlying or censored readings integrated out."""

    most_sets = _MOST_SETS

    @cached_property
    def _central(self) -> _MixtureConditioner:
        sets = self.source.centre()
        step = math.ceil(len(sets.psi) / _MOST_SETS)
        thinned = Draws(*(part[::step] for part in sets))
        # Predictions are nearly linear in β, so giving it the mean of all sets undoes its thinning.
        beta = thinned.beta + (sets.beta.mean(axis=0) - thinned.beta.mean(axis=0))
        return _MixtureConditioner(self, thinned._replace(beta=beta), None)

    def _laws(self) -> Iterator[tuple[slice, Iterator[FiniteMixture]]]:
        """Yield each batch of rows, with its law at each of the central sets."""
        central = self._central
        for subject in central.subjects():
            for span in subject.batches(_ENTRIES_A_COMPONENT * _COMPONENTS[central.effort]):
                yield span, central.laws(subject, span)

    def _averaged(self, shape: tuple[int, ...], measure: Callable[..., Any]) -> Array:
        """Take `measure(law, span)` of every batch of rows, averaged over the central sets."""
        result = np.empty(shape)
        for span, laws in self._laws():
            result[..., span] = np.mean([measure(law, span) for law in laws], axis=0)
        return result

    @cached_property
    def _summary(self) -> _Summary:
        found = _Summary(*np.empty((len(_Summary._fields), self.request.size)))
        for span, laws_by_set in self._laws():
            laws = list(laws_by_set)
            means, variances = zip(*(law.moments() for law in laws), strict=True)
            found.mean[span] = np.mean(means, axis=0)
            found.variance[span] = np.mean(variances, axis=0) + np.var(means, axis=0)
            found.scale[span] = np.mean([law.scale() for law in laws], axis=0)
            found.distance[span] = np.mean([law.distance @ law.weight for law in laws])
            found.length[span] = laws[0].length
        return found

    def means(self) -> Array:
        return self._averaged((self.request.size,), lambda law, _: law.mean @ law.weight)

    def moments(self) -> Moments:
        return Moments(self._summary.mean, np.sqrt(self._summary.variance))

    def scale(self) -> Array:
        return self._summary.scale

    def history_distance(self) -> HistoryDistance:
        return HistoryDistance(self._summary.distance, self._summary.length)

    def normal_score(self, y: Array) -> Array:
        several = np.atleast_2d(y)

        def scores(law: FiniteMixture, span: slice) -> list[Array]:
            return [law.normal_score(values) for values in several[:, span]]

        return self._averaged(several.shape, scores).reshape(y.shape)

    def quantile(self, scores: Array) -> Array:
        def quantiles(law: FiniteMixture, span: slice) -> list[Array]:
            return [law.quantile(score) for score in scores[:, span]]

        return self._averaged(scores.shape, quantiles)

    def log_density(self, y: Array) -> Array:
        return self._averaged(y.shape, lambda law, span: law.log_density(y[span]))

    def rows_at(self, parameters: Draws, repeats: int, seed: int) -> Iterator[RowDraws]:
        conditioner = _MixtureConditioner(self, parameters, seed)
        rows = self.request.rows
        sets = len(parameters.psi)
        count = sets * repeats
        # Multiples of √2 fall evenly on (0, 1), so the share of outlying draws is all but exact.
        uniforms = np.arange(count) * np.sqrt(2) % 1
        multiple = conditioner.noise_multiples(uniforms.reshape(sets, repeats, 1))
        for subject in conditioner.subjects():
            shifts, spread = conditioner.draw_shifts(subject, repeats, row_stream(seed))
            order = np.lexsort([spread.ravel(), multiple.ravel() > 1])
            z = even_normals(seed, order).reshape(sets, repeats, 1) * spread[:, :, None]
            for span in subject.batches(count):
                loading, variance = subject.ordinary.marginal(rows, span)
                values = (loading @ conditioner.ordinary.combination).mT
                values = values - shifts @ subject.ordinary.weights(rows, span).mT
                noise = multiple * conditioner.noise(span)[:, None]
                values += z * np.sqrt(variance[:, None] + noise)
                values = values.reshape(count, -1)
                yield RowDraws(span, values[0], (values - values[0]).T.copy())

    def curves_at(
        self, parameters: Draws, repeats: int, seed: int, independent: bool
    ) -> Iterator[SubjectCurves]:
        conditioner = _MixtureConditioner(self, parameters, seed)
        rows = self.request.rows
        for index, subject in enumerate(conditioner.subjects()):
            rng = curve_stream(seed, index, independent)
            shifts, spread = conditioner.draw_shifts(subject, repeats, rng)
            assert isinstance(subject.ordinary, Subject)
            curves = subject.ordinary.curves(rows, subject.span, spread, rng)
            curves -= shifts @ subject.ordinary.weights(rows, subject.span).mT
            multiple = conditioner.noise_multiples(rng.random(curves.shape))
            noise = multiple * conditioner.noise(subject.span)[:, None]
            curves += np.sqrt(noise) * spread[:, :, None] * rng.standard_normal(curves.shape)
            yield subject.span, interleaved(curves)

    def normal_curves(self, sampling: Sampling, independent: bool) -> Iterator[SubjectCurves]:
        what = 'interval="normal", for whole curves,'
        self.source.design.specification.observation.refuse(what, 'Use "bootstrap" or "plugin".')
        raise AssertionError("Only exact readings pass that check.")
