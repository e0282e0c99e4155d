"""From the information matrix to standard errors, intervals and boundaries."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy import special

from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.mle.climbing.transform import Transform
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.symbolic import Array

#: A Cholesky entry this small, in the transform's units, is zero.
_ZERO = 2e-3


def invert(information: Array) -> Array:
    """Invert a symmetric matrix of any units. Away from a maximum, curvature counts by size."""
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(information)), 1e-250))
    roots, axes = np.linalg.eigh(information * np.outer(scale, scale))
    half = axes * scale[:, None] / np.sqrt(np.maximum(np.abs(roots), 1e-15))
    return half @ half.T


def square_root(covariance: Array) -> Array:
    """Return the symmetric root of a matrix that may be singular."""
    roots, axes = np.linalg.eigh(covariance)
    return (axes * np.sqrt(np.maximum(roots, 0))) @ axes.T


def _inference_transform(transform: Transform, error: Array, reaches_zero: Array) -> Transform:
    """Transform each parameter so that its likelihood is close to quadratic.

    That is the log scale for one that is well determined. One within two standard errors of zero
    gets log(value + shift), on which zero is near, as it is for the likelihood.
    """
    curved = np.where(reaches_zero, np.maximum(transform.value, 2 * error), transform.value)
    return replace(transform, unit=np.where(transform.curved & (curved > 0), curved, 1.0))


class Uncertainty:
    """The asymptotic law of an estimate. Held parameters stay at their values.

    `unidentified` marks the natural parameters on a ridge. Some of them are free, and so carry the
    error of what the data do determine, but none has an error of its own.
    """

    def __init__(self, space: ParameterSpace, estimate: Estimate, unidentified: Array) -> None:
        self.space, self.estimate, self.unidentified = space, estimate, unidentified
        self.free = np.concatenate([np.ones(space.n_mean, dtype=bool), ~estimate.held])
        self.covariance = self.inverse(estimate.information)
        self.natural = space.natural(estimate.working)

    def inverse(self, information: Array) -> Array:
        """Return the working covariance, with zeros for held parameters."""
        covariance, free = np.zeros(information.shape), np.ix_(self.free, self.free)
        covariance[free] = invert(information[free])
        return covariance

    def in_natural_units(self, covariance: Array) -> Array:
        """Turn a working covariance into the natural one, with NaN at boundaries."""
        jacobian = self.space.jacobian(self.estimate.working)
        result = jacobian @ covariance @ jacobian.T
        result = (result + result.T) / 2
        result[self.at_boundary] = result[:, self.at_boundary] = np.nan
        return result

    @cached_property
    def mean_root(self) -> Array:
        """F such that FF′ is the covariance of β."""
        mean = slice(self.space.n_mean)
        return self.space.design.to_coefficients @ square_root(self.covariance[mean, mean])

    @cached_property
    def at_boundary(self) -> Array:
        """Mark the natural parameters that are on a bound, or that the data do not determine."""
        space, marks = self.space, ~self.free
        if space.form.full:
            unit = self.estimate.unit[space.form.effects]
            diagonal = np.array([i == j for i, j in space.form.entries])
            zero = np.abs(self.estimate.working[space.random]) < _ZERO * unit
            felt = np.abs(space.to_effects) @ unit[diagonal]
            variances = self.natural[space.random][: space.form.n_random]
            absent = zero.all() | (variances < (1e-2 * _ZERO * felt) ** 2)
            rows = np.array([i for i, _ in space.form.entries])
            absent |= np.bincount(rows, self.free[space.random]) == 0
            singular = zero[diagonal].any() or marks[space.random].any()
            marks[space.random] = [*absent, *[singular] * len(space.pairs)]
        return marks | self.unidentified

    @cached_property
    def transform(self) -> Transform:
        """The scale on which ψ and the shapes are taken to be normal."""
        parameters, rest = self.space.parameters, slice(self.space.n_mean, None)
        zero = np.array([p.kind in ("variance", "noise", "ratio", "tail") for p in parameters])
        transform = Transform.of(parameters, self.estimate.working[rest])
        return _inference_transform(transform, np.sqrt(np.diag(self.covariance)[rest]), zero)

    def intervals(self, level: float) -> Array:
        """Return each natural parameter's interval, (parameters, 2), inside its range."""
        space, z = self.space, special.ndtri((1 + level) / 2) * np.array([[-1.0], [1.0]])
        jacobian = space.jacobian(self.estimate.working)
        error = np.sqrt(np.maximum(np.sum(jacobian @ self.covariance * jacobian, axis=1), 0))
        ends, rest = self.natural + z * error, slice(space.n_mean, None)
        transform = replace(self.transform, lower=np.where(self.transform.curved, 0.0, -np.inf))
        transform = replace(transform, upper=np.full(len(transform.value), np.inf))
        working = transform.point(z * np.sqrt(np.diag(self.covariance)[rest]) / transform.unit)
        for index in np.flatnonzero(self.estimate.held).tolist():
            working[:, index] = self._held_interval(index, z[1, 0], transform)
        with np.errstate(divide="ignore", over="ignore"):
            for index, parameter in enumerate(space.parameters):
                ends[:, space.n_mean + index] = np.sort(parameter.natural(working[:, index]))
        if space.form.full:
            ends[:, space.random] = self._effect_intervals(z, error[space.random])
        limits = space.limits()
        inside = np.clip(ends.T, limits[:, :1], limits[:, 1:])
        return np.where(self.unidentified[:, None], limits, inside)

    def _held_interval(self, index: int, z: float, whole: Transform) -> Array:
        """Go in from a bound until the quadratic model has fallen by z²/2."""
        estimate, ends = self.estimate, np.array([whole.lower[index], whole.upper[index]])
        side, unit, at = estimate.side[index], estimate.unit[index], self.space.n_mean + index
        if side == 0:
            return ends
        column = estimate.information[at]
        slope = max(side * estimate.score[at] * unit, 0)
        curvature = (column[at] - column @ self.covariance @ column) * unit**2
        curvature = max(curvature - whole.curved[index] * estimate.score[at] * unit, 0)
        distance = z**2 / max(slope + np.sqrt(slope**2 + curvature * z**2), 1e-300)
        if distance < 10:
            transform = replace(whole, unit=estimate.unit)
            ends[int(side < 0)] = transform.point(np.full(len(whole.value), -side * distance))[
                index
            ]
        return ends

    def _effect_intervals(self, z: Array, error: Array) -> Array:
        """Return intervals for a full covariance: its variances, then its correlations."""
        space, size = self.space, self.space.form.n_random
        value, marked = self.natural[space.random], self.at_boundary[space.random]
        # At zero the delta method gives nothing, but the square of the factor's error remains.
        rows = np.array([i for i, _ in space.form.entries])
        squares = np.bincount(rows, np.diag(self.covariance)[space.random])
        spread = np.where(marked[:size], space.to_effects**2 @ squares, error[:size])
        plain = Transform(
            value[:size], spread, np.ones(size, bool), np.zeros(size), np.full(size, np.inf)
        )
        transform = _inference_transform(plain, spread, plain.curved)
        rho = np.where(marked, 0.0, value)[size:]
        fisher = np.tanh(np.arctanh(rho) + z * error[size:] / (1 - rho**2))
        return np.hstack(
            [
                transform.point(z * spread / transform.unit),
                np.where(marked[size:], np.sign(z), fisher),
            ]
        )
