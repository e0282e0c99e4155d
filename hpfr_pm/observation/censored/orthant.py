"""The chance that correlated normals all lie below their limits, by the tilted GHK simulator.

The event is Lz ≤ b, where L is lower triangular with a unit diagonal and z is standard normal. The
simulator of Geweke, Hajivassiliou and Keane draws each z in turn from a normal law, truncated so
that its row of the event holds. Here that law has a mean μ, called the tilt. For a uniform u,

    c_i = b_i − μ_i − Σ_{j<i} L_ij z_j      (the truncation point)
    z_i = μ_i + Φ⁻¹(u_i Φ(c_i))
    log weight = Σ_i [log Φ(c_i) − μ_i z_i + μ_i² / 2].

The mean weight estimates the chance, whatever μ is. Botev's (2017) minimax tilt keeps the weights
even, however small the chance. With u and μ held the estimate is smooth in b and L, and
`differentiate` runs back through the three lines above.

A *case* is one vector b for a subject's L. There is a case for each value of r.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from hpfr_pm.symbolic import Array

#: Below this, Φ times a uniform may underflow, so the slower functions of logarithms take over.
_FAR_TAIL = -35.0
#: Above this the hazard is zero to every digit that matters, and its formula would overflow.
_NO_HAZARD = 30
#: The logarithm of √(2π).
_LOG_ROOT_2PI = np.log(2 * np.pi) / 2
#: The most Newton steps towards the tilt. Nearly singular matrices take about 25.
_MOST_STEPS = 60
#: Those steps end at this relative size. Any tilt is valid, so it need not be exact.
_TOLERANCE = 1e-6


def _hazard(x: Array) -> Array:
    """Return φ(x) / Φ(x)."""
    return np.sqrt(2 / np.pi) / special.erfcx(-np.minimum(x, _NO_HAZARD) / np.sqrt(2))


def minimax_hazards(lower: Array, limits: Array) -> Array:
    """Return the hazards λ at the minimax point, (subjects, cases, rows) as `limits` is.

    Newton's method solves x = b + (LL′ − I) λ(x). The log chance rises with b at about the rate λ.
    """
    _, n_cases, size = shape = limits.shape
    if size == 1:
        return _hazard(limits)
    coupling = np.repeat(lower @ lower.mT - np.eye(size), n_cases, axis=0)
    b = limits.reshape(-1, size)
    x = b.copy()
    moving = np.arange(len(b))
    for iteration in range(_MOST_STEPS):
        if not len(moving):
            break
        now = x[moving]
        matrix = coupling[moving]
        hazard = _hazard(now)
        error = b[moving] + (matrix @ hazard[:, :, None])[:, :, 0] - now
        minus_derivative = np.clip(hazard * (now + hazard), 0, 1)
        jacobian = np.eye(size) + matrix * minus_derivative[:, None]
        step = np.linalg.solve(jacobian, error[:, :, None])[:, :, 0]
        # Late steps are halved, which ends any cycle.
        x[moving] += step / 2 if iteration > _MOST_STEPS // 2 else step
        moving = moving[(np.abs(step) > _TOLERANCE * (1 + np.abs(now))).any(axis=1)]
    return _hazard(x).reshape(shape)


def tilt(lower: Array, limits: Array) -> Array:
    """Return the minimax tilt μ = (I − L)′λ, (subjects, cases, rows)."""
    return minimax_hazards(lower, limits) @ (np.eye(lower.shape[1]) - lower)


class OrthantDraws(NamedTuple):
    """The simulator's draws. Arrays are (subjects, rows, cases, points)."""

    z: Array
    log_weight: Array  # summed over the rows
    hazard: Array  # ∂ log Φ(c) / ∂c
    z_slope: Array  # ∂z / ∂c


def draw(
    lower: Array, limits: Array, tilt: Array, uniforms: Array, differentiable: bool
) -> OrthantDraws:
    """Draw z for limits and tilts of the shape (subjects, cases, rows).

    The weight does not need the last z, which stays 0 if it is given no uniform. The two
    derivatives are left empty unless `differentiable` asks for them.
    """
    n_subjects, n_cases, size = limits.shape
    shape = n_subjects, n_cases, uniforms.shape[-1]
    z = np.zeros((n_subjects, size, *shape[1:]))
    log_weight = np.zeros(shape)
    hazard = np.zeros(z.shape if differentiable else 0)
    z_slope = np.zeros(hazard.shape)
    for row in range(size):
        mu = tilt[:, :, row, None]
        c = limits[:, :, row, None] - mu
        if row:
            earlier = lower[:, row, None, :row] @ z[:, :row].reshape(n_subjects, row, -1)
            c = c - earlier.reshape(shape)
        far = c.min() < _FAR_TAIL
        chance = None if far else special.ndtr(c)
        log_chance = special.log_ndtr(c) if chance is None else np.log(chance)
        log_weight += log_chance
        if differentiable:
            hazard[:, row] = _hazard(c) if far else np.exp(-(c**2) / 2 - _LOG_ROOT_2PI - log_chance)
        if row < len(uniforms):
            u = uniforms[row]
            x = special.ndtri_exp(np.log(u) + log_chance) if far else special.ndtri(u * chance)
            z[:, row] = x + mu
            log_weight -= mu * (x + mu / 2)
            if differentiable:
                z_slope[:, row] = u * np.exp((x - c) * (x + c) / 2)
    return OrthantDraws(z, log_weight, hazard, z_slope)


def differentiate(
    lower: Array, tilt: Array, draws: OrthantDraws, weights: Array
) -> tuple[Array, Array]:
    """Return the derivatives of each case's log chance in b, and in L below the diagonal.

    `weights` are the points' weights within a case. Results are (subjects, cases, rows, ...).
    """
    n_subjects, size, _ = lower.shape
    in_c = np.empty(draws.z.shape)
    for row in reversed(range(size)):
        # A larger z lowers every later truncation point, and its own term of the log weight.
        later = in_c[:, row + 1 :].reshape(n_subjects, size - row - 1, weights[0].size)
        minus_in_z = (lower[:, None, row + 1 :, row] @ later).reshape(weights.shape)
        minus_in_z += weights * tilt[:, :, row, None]
        in_c[:, row] = weights * draws.hazard[:, row] - minus_in_z * draws.z_slope[:, row]
    in_c = in_c.transpose(0, 2, 1, 3)
    return in_c.sum(axis=3), -np.tril(in_c @ draws.z.transpose(0, 2, 3, 1), -1)
