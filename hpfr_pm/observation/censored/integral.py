"""A censored subject's likelihood: the integral over its values beyond the limits, and over r.

**The symbols** are derived in `conditional`. Given r, a subject's covariance is Σ / r. Its residual
e holds the limit at a censored row. The n exact rows, o, have α = Σ_oo⁻¹ e_o and the distance
d = e_o′α. The matrix K makes K′e the limits less their means given the exact rows, and V = K′ΣK the
covariance that goes with them. By Cholesky V = CC′, and C = diag(s) L, where L has a unit diagonal.
With b = K′e / s, the chance that the censored rows lie beyond their limits is P(r) = Pr(Lz ≤ √r b).

**The integral.** The family's g is log E[r^(n/2) exp(−rd/2)], so that E[r] = −2g′ and Var r = 4g″
given the exact rows. Then

    log-likelihood = constant + g(d, n) + log E[P(r) | d, n],

where the last mean is over the law of r given the exact rows. Limits far out in a tail make P(r)
fall like exp(−rδ/2), so that only an r far below the typical would count. That factor is moved into
the distance, which is exact for any δ:

    log-likelihood = constant + g(d + δ, n) + log E[exp h(r) | d + δ, n],
    h(r) = log P(r) + rδ/2.

`orthant` gives log P at a few values of r, the *nodes*. It uses the GHK simulator, whose normal
*draws* come from Sobol's sequence and have their means moved by a *tilt*. From the nodes h is
interpolated to the *family's points*, which are the values of r in the family's own quadrature.

**The derivatives.** Each is the mean, over r given all the data, of the derivative at a fixed r.
There the exact rows give −rα in the residual e, and (rαα′ − Σ_oo⁻¹) / 2 in Σ. log P depends on K′e
and on V = K′ΣK. Let v = K ∂log P/∂(K′e), and M = ∂log P/∂V. A change dΣ moves V by K′ dΣ K, and it
moves K′e by −K′ dΣ α. So at a fixed r

    ∂/∂e = v − rα,        ∂/∂Σ = KMK′ + (rαα′ − vα′ − αv′ − Σ_oo⁻¹) / 2.

At a fixed r the likelihood f is an integral of a normal density with the covariance Σ / r, so it
obeys the heat equation, ∂²f/∂e∂e′ = 2r ∂f/∂Σ. The second derivative in e then needs nothing new.
If the censored values were known, the information in e would be E[r] Σ⁻¹, where
Σ⁻¹ = Σ_oo⁻¹ + KV⁻¹K′. That is called the *complete* information.
"""

import numpy as np

from hpfr_pm.observation.censored import orthant, sobol
from hpfr_pm.observation.censored.conditional import ConditionalLaw
from hpfr_pm.observation.censored.nodes import POINTS, Nodes, place_nodes
from hpfr_pm.observation.stack import (
    LEAST_R,
    Components,
    Effort,
    ResidualInformation,
    Stack,
    StackDerivatives,
    TailParameters,
    normalise,
    outer,
)
from hpfr_pm.symbolic import Array

#: The number of draws that stand for a subject, at each effort.
_DRAWS = (64, 256, 1024)
#: The step of a finite difference in one of the family's shapes, relative to the shape's size.
_STEP = 1e-4
#: What is added to 1/ν to give its size, so that the step does not vanish at normal tails.
_TAIL_SIZE = 0.05


class _Integral:
    """The orthant chances at the nodes, and their mean over r.

    Attributes
    ----------
    loglik : ndarray
        Each subject's log-likelihood.
    r, posterior : ndarray
        The family's points, (subjects, points), and their weights given all the data.
    interpolation, h : ndarray
        The map from the nodes to those points, and h at them.
    """

    def __init__(
        self, law: ConditionalLaw, tails: TailParameters, nodes: Nodes, differentiable: bool
    ) -> None:
        self.law = law
        self.tails = tails
        self.nodes = nodes
        self.root_r = nodes.root_r(law, tails)
        # The last censored row's chance is exact, so it needs no point.
        uniforms = sobol.uniforms(law.limits.shape[1] - 1, nodes.n_points, law.keys)
        self.draws = orthant.draw(
            law.lower, law.limits_at(self.root_r), nodes.tilt, uniforms[:, :, None], differentiable
        )
        log_total, self.draw_weights = normalise(self.draws.log_weight)
        log_chance = log_total - np.log(nodes.n_points)
        self.h_at_nodes = log_chance + nodes.added_distance[:, None] * self.root_r**2 / 2
        self.terms = tails.terms(law.distance + nodes.added_distance, law.n)
        self.r, self.interpolation, self.h, log_terms = self._at_points(list(tails.shape), 0.0)
        self.log_mean, self.posterior = normalise(log_terms)
        self.loglik = law.constant + self.terms.value + self.log_mean

    def _at_points(
        self, shape: list[float], h_slope: Array | float
    ) -> tuple[Array, Array, Array, Array]:
        """Return the family's points r, the interpolation to them, h, and h plus their log weights.

        Where the nodes are the family's own points, `nodes.top` is None and they move with its
        shapes. h follows them by `h_slope`, its derivative in √r. There δ is 0, so h is log P.
        """
        distance = self.law.distance + self.nodes.added_distance
        r, weights = self.tails.family.posterior(distance, self.law.n, shape)
        interpolation = self.nodes.interpolation(np.sqrt(r))
        h = (interpolation @ self.h_at_nodes[:, :, None])[:, :, 0]
        if self.nodes.top is None:
            h = h + h_slope * (np.sqrt(r) - self.root_r)
        with np.errstate(divide="ignore"):
            return r, interpolation, h, np.log(weights) + h

    def _in_shapes(self, h_slope: Array) -> Array:
        """Differentiate in the family's shapes: g exactly, and the mean over r by differences.

        The difference is one-sided, so that it stays in range, and of the second order.
        """
        result = self.terms.gradient[1:].T.copy()
        for index, parameter in enumerate(self.tails.family.free):
            value = self.tails.shape[index]
            size = {"tail": value + _TAIL_SIZE, "probability": 1.0}.get(parameter.kind, value)
            step = _STEP * size
            if value + 2 * step >= parameter.upper:
                step = -step
            changes = []
            for times in (1, 2):
                shape = list(self.tails.shape)
                shape[index] = value + times * step
                *_, log_terms = self._at_points(shape, h_slope)
                changes.append(normalise(log_terms)[0] - self.log_mean)
            result[:, index] += (2 * changes[0] - changes[1] / 2) / step
        return result

    def _weighted(self, weights: Array, in_b: Array, in_lower: Array) -> tuple[Array, Array]:
        """Sum the derivatives in Σ and in e over the family's points, with these weights.

        `in_b` and `in_lower` are the derivatives of log P in b and in L, at the nodes.
        """
        law = self.law
        at_nodes = (weights[:, None] @ self.interpolation)[:, 0]
        in_b = np.einsum("sq,sqi->si", at_nodes, in_b)
        in_lower = np.einsum("sq,sqij->sij", at_nodes, in_lower)

        # L and b are C and K′e with each row divided by s, which is C's diagonal.
        through_sd = np.vecdot(in_lower, law.lower) + in_b * law.limits
        in_rows = in_lower - through_sd[:, :, None] * np.eye(through_sd.shape[1])
        # Back through Cholesky: M = C⁻ᵀ S C⁻¹ / 2, where the symmetric S has the lower triangle of
        # C′ ∂log P/∂C. `in_rows` is diag(s) ∂log P/∂C, so that product is L′ times `in_rows`.
        triangle = np.tril(law.lower.mT @ in_rows)
        inverse = np.linalg.inv(law.cholesky)
        m = inverse.mT @ (triangle + np.tril(triangle, -1).mT) @ inverse / 2

        v = (law.contrast @ (in_b / law.sd)[:, :, None])[:, :, 0]
        r_alpha = np.vecdot(weights, self.r)[:, None] * law.alpha
        half = outer(r_alpha / 2 - v, law.alpha)
        exact = half + half.mT - weights.sum(axis=1)[:, None, None] * law.precision
        return law.contrast @ m @ law.contrast.mT + exact / 2, v - r_alpha

    def derivatives(self, order: int) -> StackDerivatives:
        """Differentiate the log-likelihoods. From order 2 the residual's information is added."""
        law = self.law
        in_limits, in_lower = orthant.differentiate(
            law.lower, self.nodes.tilt, self.draws, self.draw_weights
        )
        in_shapes = self._in_shapes(np.vecdot(in_limits, law.limits[:, None]))
        in_b = in_limits * self.root_r[:, :, None]
        in_sigma, in_residual = self._weighted(self.posterior, in_b, in_lower)
        mean_r = np.vecdot(self.posterior, self.r)
        information = None
        if order == 2:
            r_times_in_sigma, _ = self._weighted(self.posterior * self.r, in_b, in_lower)
            white = law.contrast @ np.linalg.inv(law.cholesky).mT
            information = ResidualInformation(
                observed=outer(in_residual, in_residual) - 2 * r_times_in_sigma,
                complete=mean_r[:, None, None] * (law.precision + white @ white.mT),
            )
        return _derivatives(in_sigma, in_residual, in_shapes, mean_r, information)


def _derivatives(
    sigma: Array,
    residual: Array,
    shape: Array,
    mean_r: Array,
    information: ResidualInformation | None,
) -> StackDerivatives:
    """Gather the derivatives. Censoring has no parameters, and sees the noise through Σ alone."""
    noise = np.zeros(residual.shape)
    own = np.zeros((len(mean_r), 0))
    return StackDerivatives(sigma, noise, residual, shape, own, mean_r, information)


def _uncensored(
    law: ConditionalLaw, tails: TailParameters, order: int
) -> tuple[Array, StackDerivatives | None]:
    """Evaluate subjects that have no censored row, for whom P(r) is 1."""
    terms = tails.terms(law.distance, law.n)
    loglik = law.constant + terms.value
    if not order:
        return loglik, None
    precision = law.precision
    square = outer(law.alpha, law.alpha)
    mean_r = terms.weight[:, None, None]
    variance_of_r = 4 * terms.hessian[0, 0][:, None, None]
    return loglik, _derivatives(
        sigma=(mean_r * square - precision) / 2,
        residual=-mean_r[:, 0] * law.alpha,
        shape=terms.gradient[1:].T,
        mean_r=terms.weight,
        information=ResidualInformation(
            observed=mean_r * precision - variance_of_r * square, complete=mean_r * precision
        ),
    )


class CensoredIntegral:
    """The `Method` of censored readings. A stack's subjects all have equally many of them."""

    def entries(self, n_censored: int) -> int:
        """Return the array entries that one subject's draws take, with so many censored rows."""
        return n_censored * POINTS[Effort.FULL] if n_censored > 1 else 0

    def adapt(self, stack: Stack, tails: TailParameters, effort: Effort) -> Nodes | None:
        """Place the nodes, where there are censored rows."""
        return place_nodes(ConditionalLaw(stack), tails, effort) if stack.side.any() else None

    def evaluate(
        self, stack: Stack, tails: TailParameters, choices: Nodes | None, order: int
    ) -> tuple[Array, StackDerivatives | None]:
        """Return the log-likelihoods, with derivatives up to `order`."""
        law = ConditionalLaw(stack)
        if choices is None:
            return _uncensored(law, tails, order)
        integral = _Integral(law, tails, choices, differentiable=order > 0)
        return integral.loglik, integral.derivatives(order) if order else None

    def components(
        self, stack: Stack, tails: TailParameters, effort: Effort, seed: int | None
    ) -> Components:
        """Return weighted draws of the censored values: first of r, then from GHK at that r.

        Each is given as a shift, which is the limit less the value that was drawn.
        """
        law = ConditionalLaw(stack)
        n_subjects, n_censored = law.limits.shape
        if not n_censored:
            no_shift = np.zeros_like(stack.residual[:, None])
            return Components.certain(np.ones((n_subjects, 1)), law.distance[:, None], no_shift)
        keys = law.keys
        if seed is not None:
            keys = keys + np.random.default_rng(seed).integers(2**50)
        uniforms = sobol.uniforms(n_censored + 1, _DRAWS[effort], keys)
        nodes = place_nodes(law, tails, effort)
        integral = _Integral(law, tails, nodes, differentiable=False)

        # The first uniform picks one of the family's points for each draw.
        cumulative = np.cumsum(integral.posterior, axis=1)[:, :-1]
        which = np.array(list(map(np.searchsorted, cumulative, uniforms[0])))
        picked = np.arange(n_subjects)[:, None], which
        root_r = np.sqrt(np.maximum(integral.r[picked], LEAST_R))
        tilt = (integral.interpolation @ nodes.tilt)[picked]
        draws = orthant.draw(law.lower, law.limits_at(root_r), tilt, uniforms[1:, ..., None], False)
        # r was picked by the interpolated h, so a draw's weight is its own estimate of h less that.
        h = draws.log_weight[:, :, 0] + nodes.added_distance[:, None] * root_r**2 / 2
        _, weight = normalise(h - integral.h[picked])

        # `white` is (subjects, draws, censored rows). `beyond` is negative only through rounding.
        white = draws.z[..., 0].mT / root_r[:, :, None]
        beyond = np.maximum(law.limits[:, None] - white @ law.lower.mT, 0)
        shift = np.zeros((*weight.shape, stack.residual.shape[1]))
        np.put_along_axis(shift, law.places[:, None], beyond * (law.sign * law.sd)[:, None], 2)
        distance = law.distance[:, None] + np.sum(white**2, axis=2)
        return Components.certain(weight, distance, shift)
