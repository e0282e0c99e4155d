"""From the information matrix to standard errors, intervals and boundaries."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.mle.climbing.transform import Transform
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.symbolic import Array

#: An entry of the Cholesky factor that is this small, in the transform's units, is zero.
_ZERO_ENTRY = 2e-3
#: So is a random effect whose standard deviation is this small, in the same units.
_ZERO_EFFECT = 2e-5
#: A limit further than this from a bound, in transformed coordinates, is the range's other end.
_NO_LIMIT = 10
#: A smaller curvature, beside a diagonal of 1, is rounding.
_LEAST_CURVATURE = 1e-15
#: This stands in for zero where a number is divided by.
_TINY = 1e-250


def invert(information: Array) -> Array:
    """Invert a symmetric matrix of any units. Away from a maximum, curvature counts by its size."""
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(information)), _TINY))
    curvatures, axes = np.linalg.eigh(information * np.outer(scale, scale))
    root = axes * scale[:, None] / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
    return root @ root.T


def square_root(covariance: Array) -> Array:
    """Return the symmetric root of a matrix that may be singular."""
    variances, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(variances, 0))) @ axes.T


def _inference_transform(transform: Transform, error: Array, reaches_zero: Array) -> Transform:
    """Transform each parameter so that its likelihood is close to quadratic.

    That is the log scale for one that is well determined. One within two standard errors of zero
    gets log(value + shift), on which zero is near, as it is for the likelihood.
    """
    unit = np.where(reaches_zero, np.maximum(transform.value, 2 * error), transform.value)
    return replace(transform, unit=np.where(transform.curved & (unit > 0), unit, 1.0))


class Uncertainty:
    """The asymptotic law of an estimate. Held parameters stay at their values.

    `unidentified` marks the natural parameters on a ridge. Some of them are free, and so carry the
    error of what the data do determine, but none has an error of its own.
    """

    def __init__(self, space: ParameterSpace, estimate: Estimate, unidentified: Array) -> None:
        self.space = space
        self.estimate = estimate
        self.unidentified = unidentified
        self.free = np.concatenate([np.ones(space.n_mean, dtype=bool), ~estimate.held])
        self.covariance = self.inverse(estimate.information)
        self.natural = space.natural(estimate.working)

    def inverse(self, information: Array) -> Array:
        """Return the working covariance, with zeros for held parameters."""
        free = np.ix_(self.free, self.free)
        covariance = np.zeros(information.shape)
        covariance[free] = invert(information[free])
        return covariance

    def in_natural_units(self, covariance: Array) -> Array:
        """Turn a working covariance into the natural one, with NaN at boundaries."""
        jacobian = self.space.jacobian(self.estimate.working)
        result = jacobian @ covariance @ jacobian.T
        result = (result + result.T) / 2
        result[self.at_boundary] = np.nan
        result[:, self.at_boundary] = np.nan
        return result

    @cached_property
    def mean_root(self) -> Array:
        """F such that FF′ is the covariance of β."""
        mean = self.space.blocks["mean"]
        return self.space.design.to_coefficients @ square_root(self.covariance[mean, mean])

    @cached_property
    def at_boundary(self) -> Array:
        """Mark the natural parameters that are on a bound, or that the data do not determine."""
        marks = ~self.free
        if self.space.form.full:
            marks[self.space.random] = self._effects_at_boundary()
        return marks | self.unidentified

    def _effects_at_boundary(self) -> Array:
        """Mark each variance that is zero, and every correlation if the covariance is singular."""
        space = self.space
        rows, columns = np.array(space.form.entries).T
        on_diagonal = rows == columns
        free = self.free[space.random]
        unit = self.estimate.unit[space.form.effects]
        is_zero = np.abs(self.estimate.working[space.random]) < _ZERO_ENTRY * unit

        deviations = np.sqrt(self.natural[space.random][: space.form.n_random])
        natural_unit = np.abs(space.to_effects) @ unit[on_diagonal]
        absent = is_zero.all() | (deviations < _ZERO_EFFECT * natural_unit)
        absent |= np.bincount(rows, free) == 0  # The effect's whole row of the factor is held.
        singular = is_zero[on_diagonal].any() or not free.all()
        return np.append(absent, np.full(len(space.pairs), singular))

    @cached_property
    def transform(self) -> Transform:
        """The scale on which the parameters past β are taken to be normal."""
        parameters = self.space.parameters
        reaches_zero = [p.kind in ("variance", "noise", "ratio", "tail") for p in parameters]
        transform = Transform.of(parameters, self.estimate.working[self.space.n_mean :])
        return _inference_transform(transform, self._working_error, np.array(reaches_zero))

    @property
    def _working_error(self) -> Array:
        """The standard errors of the working parameters past β."""
        return np.sqrt(np.diag(self.covariance)[self.space.n_mean :])

    def intervals(self, level: float) -> Array:
        """Return each natural parameter's Wald interval, (parameters, 2), inside its range."""
        space = self.space
        z = special.ndtri((1 + level) / 2) * np.array([[-1.0], [1.0]])
        jacobian = space.jacobian(self.estimate.working)
        error = np.sqrt(np.maximum(np.sum(jacobian @ self.covariance * jacobian, axis=1), 0))
        ends = self.natural + z * error

        working = self._working_intervals(z)
        with np.errstate(divide="ignore", over="ignore"):
            for index, parameter in enumerate(space.parameters):
                ends[:, space.n_mean + index] = np.sort(parameter.natural(working[:, index]))
        if space.form.full:
            ends[:, space.random] = self._effect_intervals(z, error[space.random])

        limits = space.limits()
        inside = np.clip(ends.T, limits[:, :1], limits[:, 1:])
        return np.where(self.unidentified[:, None], limits, inside)

    def _working_intervals(self, z: Array) -> Array:
        """Return the ends, (2, parameters past β). The optimiser's bounds do not limit them."""
        lower = np.where(self.transform.curved, 0.0, -np.inf)
        unbounded = replace(self.transform, lower=lower, upper=np.full(len(lower), np.inf))
        ends = unbounded.point(z * self._working_error / unbounded.unit)
        for index in np.flatnonzero(self.estimate.held).tolist():
            ends[:, index] = self._held_interval(index, z[1, 0], unbounded)
        return ends

    def _held_interval(self, index: int, z: float, unbounded: Transform) -> Array:
        """Go in from a bound until the log-likelihood's quadratic has fallen by z²/2.

        At a distance x it has fallen by s x + c x²/2, where s is its slope and c its curvature once
        the free parameters have followed. That equals z²/2 at x = z² / (s + √(s² + c z²)).
        """
        estimate = self.estimate
        ends = np.array([unbounded.lower[index], unbounded.upper[index]])
        side = estimate.side[index]
        if side == 0:
            return ends  # The parameter is held because the data do not determine it.
        place = self.space.n_mean + index
        unit = estimate.unit[index]
        score = estimate.score[place] * unit
        column = estimate.information[place]
        curvature = (column[place] - column @ self.covariance @ column) * unit**2
        if unbounded.curved[index]:
            curvature -= score  # This is the chain rule, as in `Transform.pull`.

        slope = max(side * score, 0)
        distance = z**2 / max(slope + np.sqrt(slope**2 + max(curvature, 0) * z**2), _TINY)
        if distance < _NO_LIMIT:
            x = np.full(len(unbounded.value), -side * distance)
            inner_end = 1 if side < 0 else 0
            ends[inner_end] = replace(unbounded, unit=estimate.unit).point(x)[index]
        return ends

    def _effect_intervals(self, z: Array, error: Array) -> Array:
        """Return intervals for a full covariance: its variances, then its correlations."""
        space = self.space
        size = space.form.n_random
        value = self.natural[space.random]
        marked = self.at_boundary[space.random]

        # At zero the delta method gives nothing, but the square of the factor's error remains.
        rows = np.array([row for row, _ in space.form.entries])
        squared_errors = np.bincount(rows, np.diag(self.covariance)[space.random])
        spread = np.where(marked[:size], space.to_effects**2 @ squared_errors, error[:size])
        curved = np.ones(size, bool)
        positive = Transform(value[:size], spread, curved, np.zeros(size), np.full(size, np.inf))
        transform = _inference_transform(positive, spread, curved)
        variances = transform.point(z * spread / transform.unit)

        # Fisher's z-transformation serves inside the range. See `profile.py` for its ends.
        rho = np.where(marked, 0.0, value)[size:]
        correlations = np.tanh(np.arctanh(rho) + z * error[size:] / (1 - rho**2))
        return np.hstack([variances, np.where(marked[size:], np.sign(z), correlations)])
