"""G as a state-space model, from the same kernels and parameters as the covariance graph.

For two rows a lag τ apart, G = Σ read(later row) × exp(−rate τ) × polynomial(τ), summed over
*terms*, with the earlier row's coefficients. A random effect is a term with a rate of 0.
A derivative in a rate multiplies by −τ, so every derivative of G differs only in the coefficients.
"""

from functools import cached_property, lru_cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.kernels.base import Point
from hpfr_pm.likelihood.covariance import Covariance, CovarianceParameters, Key, inputs
from hpfr_pm.symbolic import Array, Compiled, Tensor, depends, derivative, in_float64, link

#: Coefficients by (term, power). Those that are zero are left out.
Coefficients = dict[tuple[int, int], Any]


class StateForm:
    """The terms at one point, as tensors, and where each lies in the state.

    `spare` is how often the rates will be differentiated: each time needs one more power.
    """

    def __init__(
        self, form: Covariance, a: Point, values: CovarianceParameters, spare: int
    ) -> None:
        assert form.kernel is not None
        decays = form.kernel.decays(a[0], form.kernel_values(values.kernel))
        random = a[form.random_columns]
        #: Each term's rate, or None for 0.
        self.rates = [rate for rate, _ in decays] + [None] * len(random)
        self.q: Coefficients = {
            (term, power): pt.as_tensor(value)
            for term, (_, polynomial) in enumerate(decays)
            for power, value in enumerate(polynomial)
        }
        for (i, j), entry in values.effects.items():
            # Effect i's term reads the later row's wᵢ, and has the coefficient Σⱼ Bᵢⱼ wⱼ.
            at = len(decays) + i, 0
            share = entry * random[j]
            self.q[at] = self.q[at] + share if at in self.q else share
        #: The entries of the state that each term takes.
        self.sizes = [
            len(polynomial) + (0 if rate is None else spare) for rate, polynomial in decays
        ]
        self.sizes += [1] * len(random)
        self.starts = [0, *accumulate(self.sizes)]
        self.form = form

    @cached_property
    def rate(self) -> Array:
        """Each state's place among the rates, after a first that is 0."""
        decaying = np.array([rate is not None for rate in self.rates])
        return np.repeat(np.cumsum(decaying) * decaying, self.sizes)

    @cached_property
    def shifts(self) -> Array:
        """The steps of Horner's scheme that move each polynomial's origin."""
        steps: list[int] = []
        for start, stop in pairwise(self.starts):
            for lowest in range(start, stop):
                steps += reversed(range(lowest, stop - 1))
        return np.array(steps, np.int64)

    def place(self, term: int, power: int) -> int:
        """Return a coefficient's place in the state."""
        return self.starts[term] + power

    def stack(self, q: Coefficients, shape: tuple[int, ...], dtype: type = float) -> Array:
        """Lay some coefficients out by state."""
        result: Array = np.zeros((self.starts[-1], *shape), dtype)
        for at, value in q.items():
            result[self.place(*at)] = value
        return result

    def reads(self, points: Any, shape: tuple[int, ...]) -> Array:
        """Return p, which reads τ from the state, at points (columns, ...)."""
        random = list(points[self.form.random_columns])
        columns = [1.0] * (len(self.sizes) - len(random)) + random
        return self.stack({(term, 0): column for term, column in enumerate(columns)}, shape)


@lru_cache(maxsize=256)
@in_float64()
def state_form(form: Covariance, order: int) -> StateForm:
    """Return the form that has room for derivatives up to `order`."""
    a, _, psi = inputs(form)
    return StateForm(form, a, form.split(psi), order)


def coefficients(
    form: Covariance, order: int, points: Any, psi: Any
) -> tuple[list[Array], dict[Key, Coefficients]]:
    """Return the rates that are not 0, and the coefficients of G and of its derivatives."""
    names, function = _linked(form, order)
    found = function(*points, *psi)
    result: dict[Key, Coefficients] = {}
    for (key, at), value in zip(names, found, strict=False):
        result.setdefault(key, {})[at] = value
    return list(found[len(names) :]), result


@lru_cache(maxsize=256)
@in_float64()
def _linked(form: Covariance, order: int) -> tuple[list[Any], Compiled]:
    a, _, psi = inputs(form)
    state = state_form(form, 0)
    graphs = _derivatives(form, order)
    names = [(key, at) for key, q in graphs.items() for at in q]
    rates = [rate for rate in state.rates if rate is not None]
    return names, link(a, psi, [graphs[key][at] for key, at in names] + rates)


@lru_cache(maxsize=256)
def _derivatives(form: Covariance, order: int) -> dict[Key, Coefficients]:
    """Differentiate G's coefficients in the kernel's and the random effects' parameters."""
    _, _, psi = inputs(form)
    state = state_form(form, 0)
    if order == 0:
        return {(): state.q}
    result = dict(_derivatives(form, order - 1))
    for key in [key for key in result if len(key) == order - 1]:
        for index in range(max(key, default=0), form.effects.stop):
            differentiated = _differentiated(result[key], state.rates, psi[index])
            if differentiated:
                result[*key, index] = differentiated
    return result


def _differentiated(q: Coefficients, rates: list[Tensor], wrt: Tensor) -> Coefficients:
    """Apply the product rule. The derivative of exp(−rate τ) adds to the next power of τ."""
    result = {at: derivative(value, wrt) for at, value in q.items() if depends(value, wrt)}
    for (term, power), value in q.items():
        if rates[term] is not None and depends(rates[term], wrt):
            through_rate = derivative(rates[term], wrt) * value
            result[term, power + 1] = result.get((term, power + 1), 0.0) - through_rate
    return result
