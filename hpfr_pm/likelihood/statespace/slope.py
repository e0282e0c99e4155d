"""Slopes from the Kalman smoother, in time linear in the history's rows and in the new ones.

The filter needs only that the covariance of two rows is p′Φq, with the later row's p and the
earlier row's q. A slope fits that form too. Take one term, c(τ) exp(−λτ) at the lag τ, whose
polynomial c has the coefficients q₀, q₁ and so on.

- As the later row, the slope reads the derivative in τ at 0, which is q₁ − λq₀. So p = (−λ, 1, 0).
- As the earlier row, it shortens the lag and may change the coefficients. The derivative's are
  q̇ⱼ + λqⱼ − (j + 1) qⱼ₊₁, where the dot is a derivative in time.

A random effect has λ = 0, and reads its column's derivative. The filter leaves S out, and
(Sτ)˙ = S (τ̇ + τ Ṡ/S), so p and q each gain Ṡ/S times their usual values. A rough term's are 0.
"""

from functools import lru_cache

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.compiled import kalman
from hpfr_pm.likelihood.blocks import lanes
from hpfr_pm.likelihood.covariance import Covariance, inputs
from hpfr_pm.likelihood.slope import Motion, SlopeCovariance
from hpfr_pm.likelihood.statespace.form import StateForm
from hpfr_pm.likelihood.statespace.history import Smoother, StateSpaceHistory
from hpfr_pm.symbolic import Array, Compiled, Tensor, derivative, in_float64, link

#: Entries of the cross covariances that are whitened together, which bounds their memory.
_AT_ONCE = 500_000


class SlopeSmoother(Smoother):
    """A `Gain` from a filter whose unseen rows are slopes, at some moving points."""

    def __init__(self, history: StateSpaceHistory, slopes: SlopeCovariance, moving: Array) -> None:
        form = history.form
        super().__init__(history, moving[:, : form.width])
        self._slopes = slopes
        self._moving = moving

        # Arrays are (state, stacks, rows, lanes), with a draw of ψ in each lane.
        psi = history.psi[lanes(len(history.psi))].transpose(2, 0, 1)[:, :, None]
        graph = _linked(form, slopes.rough, slopes.time_place)
        shape = psi.shape[1], len(moving), psi.shape[3]
        found = graph(*moving.T[:, None, :, None], *psi, 0.0)
        p, q = np.split(np.array([np.broadcast_to(entry, shape) for entry in found]), 2)
        self._prior = np.sum(p * q, axis=0)

        # Unseen rows have no effect on the others, so only their own p, pivot and c change.
        sigma = self.whole.filter
        sigma.p[:, :, self.new] = p
        every_q = sigma.state.stack(sigma.q[()], sigma.shape)
        every_q[:, :, self.new] = q
        noise = sigma.noise[()] * sigma.seen
        factors = kalman.factorise(sigma.steps, sigma.p, every_q, noise, sigma.seen)
        sigma.pivots, _, sigma.cross = factors

    def explained(self) -> Array:
        sigma = self.whole.filter
        by_earlier_rows = self._prior - sigma.pivots[:, self.new]
        by_later_rows = kalman.smooth(sigma.steps, sigma.p, sigma.cross, sigma.inverses)[0]
        scale = np.broadcast_to(sigma.scale, sigma.shape)[:, self.new]
        explained = (by_earlier_rows + by_later_rows[:, self.new]) * scale**2
        return self.whole.by_draw(explained[None])[:, :, 0]

    def explained_jointly(self) -> Array:
        history = self.history
        step = 1 + _AT_ONCE // self.whole.filter.seen.size
        parts = []
        for start in range(0, len(self._moving), step):
            moving = self._moving[start : start + step]
            cross = self._slopes.with_levels(history.psi, history.points, moving)
            parts.append(self.mean(history.whiten(cross)))
        return np.concatenate(parts, axis=2)


@lru_cache(maxsize=64)
@in_float64()
def _linked(form: Covariance, rough: tuple[bool, ...], time_place: int | None) -> Compiled:
    """Link a slope's p and then its q, entry by entry, as a function of `(*a, *v, *psi, s)`."""
    a, _, psi = inputs(form)
    motion = Motion.of(form, a, time_place)
    values = form.split(psi)
    state = StateForm(form, motion.moved, values, 0)
    lag_rate = 0.0 if time_place is None else motion.velocity[time_place]
    scale_rate = derivative(pt.log(form.scale(motion.moved, values)), motion.step)

    def in_time(value: Tensor) -> Tensor:
        return derivative(value, motion.step) + scale_rate * value

    p: list[Tensor] = [0.0] * state.starts[-1]
    q: list[Tensor] = [0.0] * state.starts[-1]
    reads = [1.0] * len(rough) + motion.moved[form.random_columns]
    for term, read in enumerate(reads):
        if term < len(rough) and rough[term]:
            continue
        rate = state.rates[term]
        decay = 0.0 if rate is None else rate
        p[state.place(term, 0)] = in_time(read) - lag_rate * decay * read
        if state.sizes[term] > 1:
            p[state.place(term, 1)] = lag_rate * read
        for power in range(state.sizes[term]):
            own = state.q[term, power]
            through_lag = decay * own - (power + 1) * state.q.get((term, power + 1), 0.0)
            q[state.place(term, power)] = in_time(own) + lag_rate * through_lag
    return link([*a, *motion.velocity], [*psi, motion.step], [*p, *q])
