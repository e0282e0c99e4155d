"""The summaries and REML's products, for any factorisation that can solve and multiply by Dₖ.

The dense and the low-rank solver share this code. The symbols are those of `summaries.py`.

Two kinds of parameter have derivatives in closed form, so that no solver need work them out.

**Many random effects.** Their Dₖ is V Bₖ V′, and `effects.py` has the algebra. The other parameters
are called *explicit*, because a factorisation multiplies by their Dₖ itself.

**The parameters of S.** Σ is S K S, where K does not hold them. So with c = (∂S/∂ψₛ) / S, which is
diagonal, Dₛ = cΣ + Σc. As S is a product of powers ψₛᶻ, c is z / ψₛ. Differentiating again,

    Dₛₗ = c Dₗ + Dₗ c − [s = l] Dₛ / ψₛ,

for any other parameter l. Since Σ⁻¹DₛΣ⁻¹ = Σ⁻¹c + cΣ⁻¹, it follows that

    tr(Σ⁻¹Dₛₗ) = tr(Σ⁻¹Dₛ Σ⁻¹Dₗ) − [s = l] tr(Σ⁻¹Dₛ) / ψₛ,
    α′Dₛₗα = 2 (cα)′uₗ − [s = l] α′uₛ / ψₛ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from hpfr_pm.likelihood.blocks import Block
from hpfr_pm.likelihood.covariance import Covariance, Key, diagonal
from hpfr_pm.likelihood.summaries import (
    BlockSummaries,
    Curvature,
    EffectProducts,
    MeanProducts,
    symmetric,
)
from hpfr_pm.linalg import inner
from hpfr_pm.symbolic import Array


class Scale(NamedTuple):
    """S's diagonal, and c for each of its parameters by place in ψ, as (patterns, rows, 1)."""

    value: Array
    rates: dict[int, Array]

    @classmethod
    def at(cls, form: Covariance, points: Array, psi: Array, order: int) -> "Scale":
        """Evaluate at points (columns, patterns, rows). There are no rates at order 0."""
        if not form.n_scale:
            return cls(np.ones((1, 1, 1)), {})
        found = diagonal(form, "scale", min(order, 1), points[..., None], psi)
        value = found.pop(())
        return cls(value, {place: slope / value for (place,), slope in found.items()})


class Factorisation(Protocol):
    """The Σ of a block's patterns, factorised, with its derivatives in the explicit parameters.

    `columns` is a matrix for each subject or for each pattern, and is zero in the padding.
    """

    logdet: Array
    scale: Scale

    def whiten(self, columns: Array) -> Array:
        """Return rows whose cross products are columns′ Σ⁻¹ columns."""

    def solve(self, columns: Array) -> Array:
        """Return Σ⁻¹ columns."""

    def derivatives_times(self, columns: Array) -> Array:
        """Return Dₖ columns, with k as the axis between the rows and the columns."""

    def traces(self) -> Array:
        """Return tr(Σ⁻¹Dₖ) by pattern."""

    def fisher(self) -> Array:
        """Return tr(Σ⁻¹Dₖ Σ⁻¹Dₗ) by pattern."""

    def second_traces(self) -> dict[Key, Array]:
        """Return tr(Σ⁻¹Dₖₗ) by pattern, for the pairs that hold no parameter of S."""

    def second_quadratics(self, columns: Array) -> dict[Key, Array]:
        """Return tr(columns′ Dₖₗ columns) by subject, for those pairs."""


@dataclass(frozen=True)
class FactorisingSolver:
    """A `BlockSolver` made from a `Factorisation`.

    `factorise` takes the block, ψ, the order, and the places in ψ of the explicit parameters.
    `effects_apart` says that B's parameters are not among those.
    """

    form: Covariance
    factorise: Callable[[Block, Array, int, list[int]], Factorisation]
    effects_apart: bool

    @cached_property
    def explicit(self) -> list[int]:
        """The places in ψ of the explicit parameters."""
        places = list(range(self.form.size))
        if self.effects_apart:
            del places[self.form.effects]
        return places

    def __call__(
        self, block: Block, psi: Array, columns: Array, order: int, weight: Array | None = None
    ) -> BlockSummaries:
        form = self.form
        sigma = self.factorise(block, psi, order, self.explicit)
        logdet = block.each(sigma.logdet)
        stacked = block.gather(columns)
        if order == 0:
            return BlockSummaries(logdet, sigma.whiten(stacked))

        alpha = sigma.solve(stacked[:, :, -1:])
        u = sigma.derivatives_times(alpha)
        white = sigma.whiten(np.concatenate([stacked, u[..., 0]], axis=2))
        traces = sigma.traces()
        products = None
        if self.effects_apart:
            white_effects = sigma.whiten(self._effect_columns(block, sigma))
            cross = block.times(white_effects.mT, white)
            products = EffectProducts(
                effects=form.effects_at(psi),
                block=block,
                gram=white_effects.mT @ white_effects,
                cross=cross,
                scores=cross[:, :, columns.shape[1] - 1, None],
            )
            traces = self._joined(traces, products.effects.traces(products.gram))
        if order == 1:
            return BlockSummaries(logdet, white, block.each(traces), None, products)

        counts = block.totals(np.ones(len(block.subjects)) if weight is None else weight)
        fisher = np.zeros((form.size, form.size))
        fisher[self._explicit_pairs] = _weighted_sum(counts, sigma.fisher())
        second = symmetric(sigma.second_traces(), counts, form.size)
        if products is not None:
            own = form.effects
            weighted = counts[:, None, None] * products.gram
            fisher[own, own] = products.effects.paired_traces(products.gram, weighted)
            second[own, own] = products.effects.second_traces(weighted.sum(axis=0))
            # tr(Σ⁻¹Dₗ Σ⁻¹ V Bₖ V′) is tr(Bₖ T′DₗT), with T = Σ⁻¹V.
            solved = sigma.solve(self._effect_columns(block, sigma))
            between = _summed_products(solved, sigma.derivatives_times(solved), counts)
            fisher[self.explicit, own] = products.effects.traces(between)
            fisher[own, self.explicit] = fisher[self.explicit, own].T
        for place in sigma.scale.rates:
            second[place] = second[:, place] = fisher[place]
            second[place, place] -= counts @ traces[:, place] / psi[place]
        curvature = Curvature(fisher, second, self._second_quadratics(block, psi, sigma, alpha, u))
        return BlockSummaries(logdet, white, block.each(traces), curvature, products)

    def mean_products(
        self, block: Block, psi: Array, columns: Array, order: int, weight: Array
    ) -> MeanProducts:
        """Treat each column of P = Σ⁻¹X as α is treated above, and add up over the columns."""
        form = self.form
        own = form.effects
        effects = form.effects_at(psi)
        sigma = self.factorise(block, psi, order, self.explicit)
        solved = sigma.solve(block.gather(columns))
        subjects, rows, width = solved.shape
        u = sigma.derivatives_times(solved)
        first = np.empty((form.size, width, width))
        first[self.explicit] = _summed_products(solved, u, weight)
        traces = np.einsum("src,srkc->sk", solved, u)
        if self.effects_apart:
            effect_columns = self._effect_columns(block, sigma)
            scores = block.times(effect_columns.mT, solved)  # V′P
            squares = scores @ scores.mT
            weighted_scores = np.sqrt(weight)[:, None, None] * scores
            first[own] = effects.products(weighted_scores, weighted_scores)
            traces = self._joined(traces, effects.traces(squares))
        if order < 2:
            return MeanProducts(first, traces, np.zeros((form.size, form.size)))

        # `paired` is the weighted sum of tr(P′DₖΣ⁻¹DₗP).
        paired = np.empty((form.size, form.size))
        white = sigma.whiten(u.reshape(subjects, rows, -1))
        by_parameter = white.reshape(subjects, -1, len(self.explicit), width).transpose(2, 0, 1, 3)
        flat = (by_parameter * np.sqrt(weight)[:, None, None]).reshape(len(self.explicit), -1)
        paired[self._explicit_pairs] = flat @ flat.T
        quadratics = self._second_quadratics(block, psi, sigma, solved, u)
        quadratic = symmetric(quadratics, weight, form.size)
        if self.effects_apart:
            white_effects = sigma.whiten(effect_columns)
            squares = block.totals(weight[:, None, None] * squares)
            paired[own, own] = effects.paired_traces(white_effects.mT @ white_effects, squares)
            quadratic[own, own] = effects.second_traces(squares.sum(axis=0))
            # tr(P′DₗΣ⁻¹ V Bₖ V′P) is tr(Bₖ (V′P) (V′Σ⁻¹DₗP)′).
            cross = block.times(white_effects.mT, white).reshape(subjects, -1, width)
            between = _weighted_sum(weight, scores @ cross.mT)
            between = between.reshape(form.n_random, form.n_random, -1).transpose(2, 0, 1)
            paired[self.explicit, own] = effects.traces(between)
            paired[own, self.explicit] = paired[self.explicit, own].T
        return MeanProducts(first, traces, 2 * paired - quadratic)

    @cached_property
    def _explicit_pairs(self) -> tuple[Array, ...]:
        return np.ix_(self.explicit, self.explicit)

    def _joined(self, explicit: Array, of_effects: Array) -> Array:
        """Put the columns for the explicit parameters and those for B's into the order of ψ."""
        start = self.form.effects.start
        return np.concatenate([explicit[:, :start], of_effects, explicit[:, start:]], axis=1)

    def _effect_columns(self, block: Block, sigma: Factorisation) -> Array:
        """Return V by pattern."""
        effects = block.points[self.form.random_columns].transpose(1, 2, 0)
        return effects * (block.real * sigma.scale.value)

    def _second_quadratics(
        self, block: Block, psi: Array, sigma: Factorisation, alpha: Array, u: Array
    ) -> dict[Key, Array]:
        """Return tr(α′Dₖₗα) by subject, for all pairs but those of two effects that are apart."""
        result = sigma.second_quadratics(alpha)
        for place, rate in sigma.scale.rates.items():
            scaled = 2 * block.each(rate) * alpha
            values = np.einsum("src,srkc->sk", scaled, u)
            column = self.explicit.index(place)
            values[:, column] -= inner(alpha, u[:, :, column]) / psi[place]
            if self.effects_apart:
                transposed = self._effect_columns(block, sigma).mT
                outer = block.times(transposed, scaled) @ block.times(transposed, alpha).mT
                values = self._joined(values, self.form.effects_at(psi).traces(outer))
            for other in range(self.form.size):
                result[min(place, other), max(place, other)] = values[:, other]
        return result


def _weighted_sum(weight: Array, stack: Array) -> Array:
    """Return Σₛ weightₛ stackₛ."""
    return (weight @ stack.reshape(len(weight), -1)).reshape(stack.shape[1:])


def _summed_products(left: Array, right: Array, weight: Array) -> Array:
    """Return Σₛ weightₛ leftₛ′ rightₛₖ for each k, where `right` is (stack, rows, k, columns)."""
    stack, rows, count, width = right.shape
    weighted = (weight[:, None, None] * left).reshape(stack * rows, width)
    total = weighted.T @ right.reshape(stack * rows, count * width)
    return total.reshape(width, count, width).transpose(1, 0, 2)
