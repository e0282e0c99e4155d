"""The likelihood's summaries and their exact derivatives, from the filter and the smoother."""

from itertools import combinations_with_replacement

import numpy as np

from hpfr_pm.compiled import kalman
from hpfr_pm.likelihood.blocks import Block, lanes
from hpfr_pm.likelihood.covariance import Covariance, Key
from hpfr_pm.likelihood.statespace.filter import Filter, by_member, total
from hpfr_pm.likelihood.statespace.form import StateForm, state_form
from hpfr_pm.likelihood.summaries import Curvature, Part
from hpfr_pm.symbolic import Array


class StateSpace:
    """One block, in which no subjects share a pattern, laid out for the compiled filter."""

    def __init__(self, form: Covariance, block: Block) -> None:
        order, whose = np.argsort(block.points[0], axis=1, kind="stable"), lanes(len(block.rows))
        self.form = form
        self.rows, *self.points = (
            np.take_along_axis(values, order, 1)[whose].swapaxes(1, 2).copy()
            for values in (block.rows, *block.points)
        )

    def __call__(self, block: Block, psi: Array, columns: Array, order: int) -> Part:
        """Factorise the block, with derivatives up to `order`. The last of `columns` is e."""
        found = Filter(self.form, self.points, psi, (self.rows >= 0).astype(float), order)
        width, subjects = columns.shape[1], len(block.subjects)
        y = np.empty((width + (len(psi) if order else 0), *found.shape))
        y[:width] = columns.take(self.rows, axis=0).transpose(3, 0, 1, 2)
        if found.scales:
            y[:width] /= found.scale
        residual, trace, curvature = y[width - 1].copy(), None, None
        found.forward(y[:width])
        if order:
            score = _Score(found, residual, y[width - 1], y[width:])
            trace = by_member(score.trace)[:subjects]
        if order == 2:
            curvature = Curvature(*(by_member(part)[:subjects] for part in score.curvature()))
        y *= np.sqrt(found.inverses)
        white = y.transpose(1, 3, 0, 2).reshape(-1, len(y), y.shape[2])[:subjects].mT
        return Part(by_member(found.logdet)[:subjects], white, trace, curvature)


class _Score:
    """The first derivatives. Making it fills `moved` with the prediction errors of each ∂Σ α.

    A derivative D of G + φN is some coefficients and a diagonal. For a parameter of S, with
    c = ∂S/S, the derivative is cΣ + Σc.
    """

    def __init__(self, found: Filter, residual: Array, errors: Array, moved: Array) -> None:
        self.filter, self.residual, self.moved = found, residual, moved
        keys = {key for key in (*found.q, *found.noise) if not set(key) & set(found.scales)}
        self.first, self.second = (sorted(k for k in keys if len(k) == size) for size in (1, 2))
        #: The states that gather α from the rows after each, and from that row on.
        self.later = np.empty(found.p.shape)
        self.alpha = found.backward(errors[None].copy(), self.later)[0] * found.inverses
        self.from_here = self.later + found.p * self.alpha
        _, self.by_noise, self.by_q = found.smoothed()
        self.trace = np.empty((len(moved), *found.logdet.shape))
        for key in self.first:
            self._write_minus_product(key)
            self.trace[key] = self._inner(key, self.by_q, self.by_noise)
        for index in found.scales:
            moved[index] = -found.slopes[index,] * residual
            self.trace[index] = 2 * total(found.slopes[index,] * found.seen)
        np.negative(found.forward(moved), out=moved)
        self.turned = {index: self._turned(found.slopes[index,]) for index in found.scales}
        for index, turned in self.turned.items():
            moved[index] += turned

    def _inner(
        self, key: Key, by_q: Array, by_noise: Array, state: StateForm | None = None
    ) -> Array:
        """Return tr(M D), from the derivatives of tr(M Σ) in q and in the noise."""
        found = self.filter
        pairs = [
            (x, by_q[(state or found.state).place(*at)]) for at, x in found.q.get(key, {}).items()
        ]
        pairs += [(found.noise[key], by_noise)] if key in found.noise else []
        return sum(total(x * by) if np.ndim(x) else x * total(by) for x, by in pairs)  # type: ignore[return-value]

    def _write_minus_product(self, key: Key) -> None:
        """Write −Dα: the triangle above the diagonal from `from_here`, that below by a sweep."""
        found, out = self.filter, self.moved[key]
        np.multiply(self.alpha, -found.noise.get(key, 0.0), out=out)
        if key in found.q:
            for at, value in found.q[key].items():
                out -= value * self.from_here[found.state.place(*at)]
            found.forward(out[None], found.state.stack(found.q[key], found.shape), self.alpha[None])

    def _turned(self, c: Array) -> Array:
        """Return the prediction errors of Σcα. Whitened they are L′cα: one backward sweep."""
        found, source = self.filter, (c * self.alpha)[None]
        result = found.pivots * source
        kalman.sweep(found.steps, True, -found.cross, found.p, result, source, result[:0])
        return result[0]

    def curvature(self) -> Array:
        """Return the three parts of `Curvature`."""
        size = len(self.trace)
        fisher, second, quadratic = upper = np.zeros((3, size, *self.trace.shape))
        self._fill_fisher(fisher)
        weights = self.alpha * (self.later + self.from_here), self.alpha**2
        for key in self.second:
            second[key] = self._inner(key, self.by_q, self.by_noise)
            quadratic[key] = self._inner(key, *weights)
        self._fill_scales(fisher, second, quadratic)
        lower = np.tril_indices(size, -1)
        upper[:, *lower] = upper[:, *lower[::-1]]
        return upper

    def _fill_fisher(self, fisher: Array) -> None:
        """tr(Σ⁻¹D Σ⁻¹E) is minus the slope of tr(Σ⁻¹E) as Σ moves along D."""
        found, state = self.filter, state_form(self.filter.form, 1)
        steps = found.steps._replace(rate=state.rate, shifts=state.shifts)
        p, q = (
            state.reads(found.points, found.shape),
            state.stack(found.q[()], found.shape, complex),
        )
        noise = np.full(found.shape, found.noise[()], complex)
        for index, key in enumerate(self.first):
            q.imag, noise.imag = 0.0, found.noise.get(key, 0.0)
            for at, value in found.q.get(key, {}).items():
                q[state.place(*at)].imag = value
            _, inverses, cross = kalman.factorise(steps, p, q, noise, found.seen)
            _, by_noise, by_q = kalman.smooth(steps, p, cross, inverses)
            for other in self.first[index:]:
                fisher[key + other] = -self._inner(other, by_q.imag, by_noise.imag, state)

    def _fill_scales(self, fisher: Array, second: Array, quadratic: Array) -> None:
        """Fill the pairs that hold a parameter of S, by the product rule."""
        found, turned = self.filter, self.turned
        diagonal = found.p * self.by_noise
        above = {i: self._above(found.slopes[i,]) for i in found.scales}
        for i in found.scales:
            c = found.slopes[i,]
            weights = 2 * above[i] + c * (self.by_q + diagonal), 2 * c * self.by_noise
            for (j,) in self.first:
                pair = min(i, j), max(i, j)
                fisher[pair] = second[pair] = self._inner((j,), *weights)
                quadratic[pair] = 2 * total(turned[i] * self.moved[j] * found.inverses)
        for i, j in combinations_with_replacement(found.scales, 2):
            c, d, bend = found.slopes[i,], found.slopes[j,], found.slopes[i, j]
            weights = c * above[j] + d * above[i] + c * d * diagonal, c * d * self.by_noise
            shared = 2 * self._inner((), *weights)
            fisher[i, j] = shared + 2 * total(c * d * found.seen)
            second[i, j] = shared + 2 * total(bend * found.seen)
            both = bend * self.alpha * self.residual + turned[i] * turned[j] * found.inverses
            quadratic[i, j] = 2 * total(both)

    def _above(self, c: Array) -> Array:
        """Sum cⱼ Σ⁻¹ᵢⱼ Φ′pⱼ over later rows j, in a copy of the state that reads cp."""
        found, size = self.filter, len(self.filter.p)
        gaps, decays, rate, shifts = found.steps
        steps = kalman.Steps(gaps, decays, np.tile(rate, 2), np.append(shifts, shifts + size))
        p = np.concatenate([found.p, c * found.p])
        cross = np.concatenate([found.cross, np.zeros(found.cross.shape)])
        _, by_noise, by_q = kalman.smooth(steps, p, cross, found.inverses)
        return (by_q - p * by_noise)[size:] / 2
