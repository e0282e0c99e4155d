"""The filter, set up from the model's graph.

It factorises G + φN. S is taken out of the columns beforehand, and put back by the product rule.
Arrays are (..., stacks, rows, lanes). A lane holds a subject in a fit, and a draw in prediction.
"""

from functools import cached_property
from typing import Any

import numpy as np

from hpfr_pm.compiled import kalman
from hpfr_pm.likelihood.covariance import Covariance, diagonal, unscaled_noise
from hpfr_pm.likelihood.statespace.form import coefficients, state_form
from hpfr_pm.symbolic import Array


class Filter:
    """G + φN, factorised for rows in the order of the kernel's column.

    `points` and `psi` broadcast against `seen`, which is 1 for an observed row and else 0.
    """

    def __init__(self, form: Covariance, points: Any, psi: Any, seen: Array, order: int) -> None:
        self.form = form
        self.points = points
        self.seen = seen
        self.shape = seen.shape
        self.state = state_form(form, order)
        decay_rates, self.q = coefficients(form, order, points, psi)
        self.noise = unscaled_noise(form, order, points, psi)
        scale = diagonal(form, "scale", order, points, psi)
        self.scale = scale.pop(())
        #: S's derivatives over S.
        self.rates = {key: value / self.scale for key, value in scale.items()}
        #: The places in ψ of S's parameters.
        self.scales = range(form.size)[form.blocks["scale"]]

        gaps = np.zeros(self.shape)
        gaps[:, 1:] = np.diff(points[0], axis=1)
        decays = np.ones((1 + len(decay_rates), *self.shape))  # The first has a rate of 0.
        for decay, rate in zip(decays[1:], decay_rates, strict=True):
            np.exp(gaps * -rate, out=decay)
        decays[:, :, 0] = 0  # Nothing is carried into a subject's first row.
        self.steps = kalman.Steps(gaps, decays, self.state.rate, self.state.shifts)
        self.p = self.state.reads(points, self.shape)
        q = self.state.stack(self.q[()], self.shape)
        noise = self.noise[()] * seen
        self.pivots, self.inverses, self.cross = kalman.factorise(
            self.steps, self.p, q, noise, seen
        )
        self.gain = self.cross * self.inverses

    @cached_property
    def logdet(self) -> Array:
        """log|Σ|, (stacks, lanes)."""
        logs = np.log(np.where(self.seen, self.pivots * self.scale**2, 1.0))
        return total(logs)

    def forward(self, y: Array, gain: Array | None = None, source: Array | None = None) -> Array:
        """Turn columns into their prediction errors, in place; or run another gain and source."""
        gain = self.gain if gain is None else gain
        source = y if source is None else source
        kalman.sweep(self.steps, False, self.p, gain, y, source, y[:0])
        return y

    def backward(self, errors: Array, states: Array | None = None) -> Array:
        """Take from prediction errors, in place, what later rows explain. That leaves pivot × α."""
        states = errors[:0] if states is None else states
        kalman.sweep(self.steps, True, self.cross, self.p * self.inverses, errors, errors, states)
        return errors

    @cached_property
    def smoothed(self) -> tuple[Array, ...]:
        """The three results of `kalman.smooth`."""
        return kalman.smooth(self.steps, self.p, self.cross, self.inverses)


def total(values: Array) -> Array:
    """Sum over the rows."""
    return np.ones(values.shape[1]) @ values


def by_member(values: Array) -> Array:
    """Turn (..., stacks, lanes) into (members, ...)."""
    return values.reshape(*values.shape[:-2], -1).transpose(-1, *range(values.ndim - 2))
