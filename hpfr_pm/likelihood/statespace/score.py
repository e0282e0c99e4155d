"""The likelihood's summaries and their exact derivatives, from the filter and the smoother.

The symbols are those of `likelihood/summaries.py` and `compiled/kalman.py`.
"""

from itertools import combinations_with_replacement

import numpy as np

from hpfr_pm.compiled import kalman
from hpfr_pm.likelihood.blocks import Block, lanes
from hpfr_pm.likelihood.covariance import Covariance, Key
from hpfr_pm.likelihood.statespace.filter import Filter, by_member, total
from hpfr_pm.likelihood.statespace.form import StateForm, state_form
from hpfr_pm.likelihood.summaries import BlockSummaries, Curvature, MeanProducts, symmetric
from hpfr_pm.symbolic import Array


class FilterSolver:
    """A `BlockSolver` for a block in which no subjects share a pattern."""

    def __init__(self, form: Covariance, block: Block) -> None:
        self.form = form
        in_time = np.argsort(block.points[0], axis=1, kind="stable")
        dealt = lanes(len(block.rows))

        def in_lanes(values: Array) -> Array:
            return np.take_along_axis(values, in_time, 1)[dealt].swapaxes(1, 2).copy()

        self.rows = in_lanes(block.rows)
        self.points = [in_lanes(column) for column in block.points]

    def _filter(self, psi: Array, order: int) -> Filter:
        return Filter(self.form, self.points, psi, (self.rows >= 0).astype(float), order)

    def _columns(self, columns: Array) -> Array:
        """Return the block's rows of some columns, as (columns, stacks, rows, lanes)."""
        return columns.take(self.rows, axis=0).transpose(3, 0, 1, 2)

    def __call__(
        self, block: Block, psi: Array, columns: Array, order: int, weight: Array | None = None
    ) -> BlockSummaries:
        sigma = self._filter(psi, order)
        width = columns.shape[1]
        subjects = len(block.subjects)

        def by_subject(values: Array) -> Array:
            return by_member(values)[:subjects]

        # The filter turns the columns of Z into their prediction errors, in place.
        errors = np.empty((width + (len(psi) if order else 0), *sigma.shape))
        errors[:width] = self._columns(columns)
        if sigma.scales:
            errors[:width] /= sigma.scale
        residual = errors[width - 1].copy()
        sigma.forward(errors[:width])
        trace = None
        curvature = None
        if order:
            score = _Score(sigma, residual, errors[width - 1], errors[width:])
            trace = by_subject(score.traces())
        if order == 2:
            weight = np.ones(subjects) if weight is None else weight
            fisher, second = (
                symmetric({key: by_subject(x) for key, x in entries.items()}, weight, len(psi))
                for entries in score.paired_traces()
            )
            quadratic = {key: by_subject(x) for key, x in score.second_quadratics().items()}
            curvature = Curvature(fisher, second, quadratic)
        errors *= np.sqrt(sigma.inverses)
        white = errors.transpose(1, 3, 0, 2).reshape(-1, len(errors), errors.shape[2])
        return BlockSummaries(by_subject(sigma.logdet), white[:subjects].mT, trace, curvature)

    def mean_products(
        self, block: Block, psi: Array, columns: Array, order: int, weight: Array
    ) -> MeanProducts:
        """Take each column in turn for the residuals, on one factorisation."""
        sigma = self._filter(psi, order)
        width = columns.shape[1]
        subjects = len(block.subjects)
        unscaled = np.ascontiguousarray(self._columns(columns) / sigma.scale)
        errors = sigma.forward(unscaled.copy())

        # A product x′Σ⁻¹y is the sum of the two columns' prediction errors over the pivots.
        lane_weight = np.zeros(sigma.logdet.shape)
        lane_weight.ravel()[:subjects] = weight
        row_weight = sigma.inverses * lane_weight[:, None]
        first = np.empty((len(psi), width, width))
        traces = np.zeros((subjects, len(psi)))
        second = np.zeros((len(psi), len(psi)))
        u = np.empty((len(psi), *sigma.shape))
        for column in range(width):
            score = _Score(sigma, unscaled[column], errors[column], u)
            weighted = (u * row_weight).reshape(len(psi), -1)
            first[:, column] = weighted @ errors.reshape(width, -1).T
            traces += by_member(np.sum(u * (errors[column] * sigma.inverses), axis=2))[:subjects]
            if order == 2:
                second += 2 * weighted @ u.reshape(len(psi), -1).T
                second -= symmetric(
                    {key: x.ravel() for key, x in score.second_quadratics().items()},
                    lane_weight.ravel(),
                    len(psi),
                )
        return MeanProducts(first, traces, second)


class _Score:
    """The derivatives at one column of residuals. Making it fills `u` with each uₖ's errors.

    A derivative D of G + φN has the same form as G + φN itself, with other coefficients q and
    another diagonal. So Dα takes one sweep in each direction. And any trace tr(MD) is linear in
    those coefficients and that diagonal, with the slopes that tr(MΣ) has in them. For M = Σ⁻¹ these
    are the slopes of log|Σ|, which the smoother gives.

    For a parameter of S, with c = ∂S/S, the derivative is cΣ + Σc, as `likelihood/score.py` shows.
    """

    def __init__(self, sigma: Filter, residual: Array, errors: Array, u: Array) -> None:
        self.sigma = sigma
        self.residual = residual
        self.u = u
        keys = {*sigma.q, *sigma.noise}
        self.first = sorted(key for key in keys if len(key) == 1)
        self.second = sorted(key for key in keys if len(key) == 2)
        #: The states that gather α from the rows after each.
        self.later = np.empty(sigma.p.shape)
        self.alpha = sigma.backward(errors[None].copy(), self.later)[0] * sigma.inverses
        #: The same from each row on.
        self.from_here = self.later + sigma.p * self.alpha

        # A sweep subtracts, so −uₖ is made first.
        for key in self.first:
            self._write_minus_product(key)
        for index in sigma.scales:
            u[index] = -sigma.rates[index,] * residual
        np.negative(sigma.forward(u), out=u)
        #: For each parameter of S, the prediction errors of Σcα. Its uₖ is that plus ce.
        self.through_sigma = {
            index: self._errors_of_sigma_times(sigma.rates[index,] * self.alpha)
            for index in sigma.scales
        }
        for index, values in self.through_sigma.items():
            u[index] += values

    def _write_minus_product(self, key: Key) -> None:
        """Write −Dα: the triangle above the diagonal from `from_here`, that below by a sweep."""
        sigma = self.sigma
        out = self.u[key]
        np.multiply(self.alpha, -sigma.noise.get(key, 0.0), out=out)
        if key in sigma.q:
            for at, value in sigma.q[key].items():
                out -= value * self.from_here[sigma.state.place(*at)]
            sigma.forward(out[None], sigma.state.stack(sigma.q[key], sigma.shape), self.alpha[None])

    def _errors_of_sigma_times(self, column: Array) -> Array:
        """Return U⁻¹Σ column. As Σ = U diag(d) U′, that is diag(d) U′ column: a backward sweep."""
        sigma = self.sigma
        result = sigma.pivots * column[None]
        kalman.sweep(sigma.steps, True, -sigma.cross, sigma.p, result, column[None], result[:0])
        return result[0]

    def _trace(
        self, key: Key, by_q: Array, by_noise: Array, state: StateForm | None = None
    ) -> Array:
        """Return tr(MD), from the slopes of tr(MΣ) in q and in the noise."""
        sigma = self.sigma
        state = state or sigma.state
        terms = [(value, by_q[state.place(*at)]) for at, value in sigma.q.get(key, {}).items()]
        if key in sigma.noise:
            terms.append((sigma.noise[key], by_noise))
        result = np.zeros(sigma.logdet.shape)
        for value, slope in terms:
            result += total(value * slope) if np.ndim(value) else value * total(slope)
        return result

    def traces(self) -> Array:
        """Return tr(Σ⁻¹Dₖ)."""
        sigma = self.sigma
        _, by_noise, by_q = sigma.smoothed
        result = np.empty((len(self.u), *sigma.logdet.shape))
        for key in self.first:
            result[key] = self._trace(key, by_q, by_noise)
        for index in sigma.scales:
            result[index] = 2 * total(sigma.rates[index,] * sigma.seen)
        return result

    def second_quadratics(self) -> dict[Key, Array]:
        """Return α′Dₖₗα, which is tr(MDₖₗ) for M = αα′."""
        sigma = self.sigma
        by_q = self.alpha * (self.later + self.from_here)
        result: dict[Key, Array] = {
            key: self._trace(key, by_q, self.alpha**2) for key in self.second
        }
        for i, values in self.through_sigma.items():
            for (j,) in self.first:
                result[min(i, j), max(i, j)] = 2 * total(values * self.u[j] * sigma.inverses)
        for i, j in combinations_with_replacement(sigma.scales, 2):
            # Here Dᵢⱼ is mΣ + Σm + cᵢΣcⱼ + cⱼΣcᵢ, with m = ∂²S/S.
            outer = sigma.rates[i, j] * self.alpha * self.residual
            middle = self.through_sigma[i] * self.through_sigma[j] * sigma.inverses
            result[i, j] = 2 * total(outer + middle)
        return result

    def paired_traces(self) -> tuple[dict[Key, Array], dict[Key, Array]]:
        """Return tr(Σ⁻¹Dₖ Σ⁻¹Dₗ) and tr(Σ⁻¹Dₖₗ)."""
        sigma = self.sigma
        _, by_noise, by_q = sigma.smoothed
        fisher = self._fisher_without_scales()
        second: dict[Key, Array] = {key: self._trace(key, by_q, by_noise) for key in self.second}

        # A pair with a parameter of S needs tr(MD) for M = cΣ⁻¹ + Σ⁻¹c, or for M = cᵢΣ⁻¹cⱼ.
        diagonal = sigma.p * by_noise
        above = {i: self._above(sigma.rates[i,]) for i in sigma.scales}
        for i in sigma.scales:
            c = sigma.rates[i,]
            slopes = 2 * above[i] + c * (by_q + diagonal), 2 * c * by_noise
            for (j,) in self.first:
                pair = min(i, j), max(i, j)
                fisher[pair] = second[pair] = self._trace((j,), *slopes)
        for i, j in combinations_with_replacement(sigma.scales, 2):
            c, d = sigma.rates[i,], sigma.rates[j,]
            slopes = c * above[j] + d * above[i] + c * d * diagonal, c * d * by_noise
            shared = 2 * self._trace((), *slopes)
            fisher[i, j] = shared + 2 * total(c * d * sigma.seen)
            second[i, j] = shared + 2 * total(sigma.rates[i, j] * sigma.seen)
        return fisher, second

    def _fisher_without_scales(self) -> dict[Key, Array]:
        """Take tr(Σ⁻¹D Σ⁻¹E) as minus the slope of tr(Σ⁻¹E) while Σ moves along D.

        The filter and the smoother carry that slope in the imaginary parts of their numbers.
        """
        sigma = self.sigma
        state = state_form(sigma.form, 1)
        steps = sigma.steps._replace(rate=state.rate, shifts=state.shifts)
        p = state.reads(sigma.points, sigma.shape)
        q = state.stack(sigma.q[()], sigma.shape, complex)
        noise = np.full(sigma.shape, sigma.noise[()], complex)
        result: dict[Key, Array] = {}
        for index, key in enumerate(self.first):
            noise.imag = sigma.noise.get(key, 0.0)
            q.imag = 0.0
            for at, value in sigma.q.get(key, {}).items():
                q[state.place(*at)].imag = value
            _, inverses, cross = kalman.factorise(steps, p, q, noise, sigma.seen)
            _, by_noise, by_q = kalman.smooth(steps, p, cross, inverses)
            for other in self.first[index:]:
                result[key + other] = -self._trace(other, by_q.imag, by_noise.imag, state)
        return result

    def _above(self, c: Array) -> Array:
        """Sum cⱼ Σ⁻¹ᵢⱼ Φ′pⱼ over later rows j, in a copy of the state that reads cp."""
        sigma = self.sigma
        size = len(sigma.p)
        gaps, decays, rate, shifts = sigma.steps
        steps = kalman.Steps(gaps, decays, np.tile(rate, 2), np.append(shifts, shifts + size))
        p = np.concatenate([sigma.p, c * sigma.p])
        cross = np.concatenate([sigma.cross, np.zeros(sigma.cross.shape)])
        _, by_noise, by_q = kalman.smooth(steps, p, cross, sigma.inverses)
        return (by_q - p * by_noise)[size:] / 2
