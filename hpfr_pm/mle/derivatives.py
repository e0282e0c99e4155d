"""The score, and the average, observed and expected information, in working parameters.

A subject's log-likelihood is g(d, shapes) − ½ log|Σ|, plus a constant, where d = e′Σ⁻¹e. Its weight
is w = −2 ∂g/∂d, which is E[r | y]. With α = Σ⁻¹e, Dₖ = ∂Σ/∂ψₖ and uₖ = Dₖα,

    −∂d/∂β = 2 A′α,    −∂d/∂ψₖ = uₖ′α,    ∂log|Σ|/∂ψₖ = tr(Σ⁻¹Dₖ).

The score is therefore ½ w (−∂d) − ½ ∂log|Σ|. Differentiating again gives the observed information,

    w [A u]′Σ⁻¹[A u] − (∂²g/∂d²) ∂d ∂d′ + ½ (tr(Σ⁻¹Dₖₗ) − tr(Σ⁻¹DₖΣ⁻¹Dₗ) − w α′Dₖₗα),

where the last term is in ψ alone. That term costs the most. Its expectation is minus half that of
w uₖ′Σ⁻¹uₗ, and the *average* information puts this in its place.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import special

from hpfr_pm.families import ExponentialPower, Family
from hpfr_pm.mle.problem import Problem, State
from hpfr_pm.symbolic import Array

#: With more lengths of subject than this, expectations are interpolated between as many.
_LENGTHS = 20
#: The density of log d is left out of a quadrature where its logarithm is this far below the peak.
_NEGLIGIBLE = 40
#: The quadrature takes this many nodes in each standard deviation of log d.
_NODES_A_DEVIATION = 8


class Quadratic(NamedTuple):
    """The objective's gradient, and its negative Hessian or a stand-in for that."""

    score: Array
    information: Array
    least_squares: Array  # Σ w A′Σ⁻¹A, which unlike β's information is always positive definite
    exact: bool


def quadratic(problem: Problem, state: State) -> Quadratic:
    """Differentiate: exactly where the state holds curvature, else by average information.

    Where β has moved since the factorisation, ψ's score is right to first order in that move.
    """
    summaries = state.summaries
    terms = state.terms
    weight = terms.weight
    n_mean = len(state.beta)
    size = n_mean + len(state.psi)
    mean = slice(n_mean)
    psi = slice(n_mean, size)
    shapes = slice(size, None)

    # Σ has been multiplied by the state's scale since it was factorised. That divides Σ⁻¹ by the
    # scale, and changes the unit of each parameter by a power of it.
    units = state.scale ** np.concatenate([np.zeros(n_mean), -problem.space.degrees])
    without_e = np.array([*range(n_mean), *range(n_mean + 1, size + 1)])
    gram = summaries.gram(weight).take(without_e, 0).take(without_e, 1)
    gram *= units[:, None] * units / state.scale
    slopes = np.empty((len(weight), size))  # −∂d
    slopes[:, mean] = 2 * state.products[:, mean]
    # β's move enters α′Dₖα through both of its factors.
    slopes[:, psi] = summaries.slopes(np.append(-2 * state.shift, 1.0))
    slopes *= units / state.scale

    score = np.empty(size + len(state.shape))
    score[:size] = weight @ slopes / 2
    score[psi] -= summaries.total_trace * units[psi] / 2
    information = np.empty((len(score), len(score)))
    information[:size, :size] = gram
    if summaries.curvature is None:
        information[psi, psi] /= 2
    else:
        traces = summaries.curvature.trace - summaries.curvature.fisher
        last_term = (traces - summaries.second_quadratic(weight) / state.scale) / 2
        information[psi, psi] += last_term * (units[psi, None] * units[psi])
    if terms.hessian[0, 0].any():
        information[:size, :size] -= (slopes.T * terms.hessian[0, 0]) @ slopes
    if len(state.shape):
        score[shapes] = terms.gradient[1:].sum(axis=1)
        information[shapes, :size] = terms.hessian[0, 1:] @ slopes
        information[:size, shapes] = information[shapes, :size].T
        information[shapes, shapes] = -terms.hessian[1:, 1:].sum(axis=2)

    least_squares = gram[mean, mean]
    if problem.penalty is not None:
        score[mean] -= problem.penalty.gradient(state.beta)
        information[mean, mean] += problem.penalty.matrix
        least_squares = least_squares + problem.penalty.matrix
    return Quadratic(score, information, least_squares, summaries.curvature is not None)


def mean_weights(problem: Problem, shape: Array) -> tuple[Array, Array]:
    """Return each subject's c in β's expected information, Σ c A′Σ⁻¹A, and ∂c/∂shape."""
    if not problem.family.parameters and problem.family.is_normal:
        return np.ones(len(problem.lengths)), np.empty((0, len(problem.lengths)))
    distinct, which = np.unique(problem.lengths, return_inverse=True)
    if len(distinct) <= _LENGTHS:
        found = np.array([_mean_weight(problem.family, n, tuple(shape)) for n in distinct])
    else:
        # c is smooth in log n, so a polynomial through Chebyshev's points gives the rest.
        low, high = np.log(distinct[[0, -1]])
        nodes = chebyshev.chebpts2(_LENGTHS)
        lengths = np.exp(low + (high - low) * (nodes + 1) / 2)
        known = [_mean_weight(problem.family, n, tuple(shape)) for n in lengths]
        wanted = 2 * (np.log(distinct) - low) / (high - low) - 1
        found = chebyshev.chebval(wanted, chebyshev.chebfit(nodes, known, _LENGTHS - 1)).T
    return found[which, 0], found[which, 1:].T


@lru_cache(maxsize=4096)
def _mean_weight(family: Family, n: float, shape: tuple[float, ...]) -> tuple[float, ...]:
    """Return c = E[4 d (∂g/∂d)² / n] and its slopes in the shapes, by quadrature in log d.

    The density of log d is proportional to exp(g + (n/2) log d). So a shape moves the law as well
    as the integrand, and c's slope has a second term: the integrand's covariance with ∂g/∂shape.
    """
    # A coarse grid finds where the mass lies. It reaches further down for a short subject, whose
    # density falls only as d^(n/2), and far up for heavy tails.
    logs = np.log(n) + np.arange(-12 - 60 / n, 100, 2)
    log_density = family.value(np.exp(logs), np.full(len(logs), n), list(shape)) + n / 2 * logs
    # Between two of these points a peak can hide that is up to n/2 higher.
    low, high = logs[log_density > log_density.max() - _NEGLIGIBLE - n / 2][[0, -1]]
    step = min(np.sqrt(2 / n), 0.5) / _NODES_A_DEVIATION
    logs = np.arange(max(low - 2, logs[0]), high + 2, step)

    d = np.exp(logs)
    value, gradient, hessian = family.terms(d, np.full(len(d), n), list(shape))
    mass = special.softmax(value + n / 2 * logs)
    integrand = 4 / n * d * gradient[0] ** 2
    weight = mass @ integrand
    slopes = 8 / n * d * gradient[0] * hessian[0, 1:] + (integrand - weight) * gradient[1:]
    return weight, *(slopes @ mass)


def mean_information(problem: Problem, state: State) -> Array:
    """Return β's expected information, with any penalty."""
    size = len(state.beta)
    weight, _ = mean_weights(problem, state.shape)
    gram = state.summaries.products.weighted(weight)[:size, :size] / state.scale
    return gram if problem.penalty is None else gram + problem.penalty.matrix


def own_information(method: str, family: Family) -> str:
    """Name the information that a fit's standard errors of β come from.

    The exponential power's r has no variance, and from shape 1 down no mean. Its expected
    information therefore rests on subjects too precise ever to be seen.
    """
    return "observed" if method == "ml" or isinstance(family, ExponentialPower) else "expected"


def expected_information(problem: Problem, state: State) -> Array:
    """Return Fisher's information, with its expectations over d taken by quadrature.

    Given d, the whitened residuals are uniform on a sphere. Write tₖ = tr(Σ⁻¹Dₖ), h = d ∂g/∂d and
    m = E[h²] / (n (n + 2)), which is ¼ for the normal family. The sphere's fourth moments give

        I(ψₖ, ψₗ) = 2 m tr(Σ⁻¹DₖΣ⁻¹Dₗ) + (m − ¼) tₖtₗ,    I(ψₖ, shape) = −tₖ E[h ∂g/∂shape] / n.

    β is orthogonal to the rest, because its score is odd in the residuals.
    """
    n = problem.lengths
    distinct, which = np.unique(n, return_inverse=True)
    by_length = []
    for length in distinct:
        d, mass = problem.family.distance_law(length, list(state.shape))
        gradient = problem.family.terms(d, np.full(len(d), length), list(state.shape)).gradient
        gradient[0] *= d
        by_length.append((gradient * mass) @ gradient.T)
    moments = np.array(by_length)[which]  # E of the products of (h, ∂g/∂shape), by subject
    m = moments[:, 0, 0] / (n * (n + 2))
    summaries = problem.plan.summarise(state.psi, problem.mean[:, :0], problem.residual, 2, m)
    assert summaries.curvature is not None
    trace = summaries.trace

    mean = slice(len(state.beta))
    psi = slice(mean.stop, mean.stop + len(state.psi))
    shapes = slice(psi.stop, None)
    information = np.zeros((len(state.working), len(state.working)))
    information[mean, mean] = mean_information(problem, state)
    information[psi, psi] = 2 * summaries.curvature.fisher + (trace.T * (m - 0.25)) @ trace
    information[psi, shapes] = -(trace.T / n) @ moments[:, 0, 1:]
    information[shapes, psi] = information[psi, shapes].T
    information[shapes, shapes] = moments[:, 1:, 1:].sum(axis=0)
    return information
