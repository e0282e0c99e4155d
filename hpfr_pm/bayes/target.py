"""The density that NUTS samples: the posterior, in coordinates in which it is nearly N(0, I)."""

import math

import numpy as np

from hpfr_pm.bayes.compiled_density import FlatModel
from hpfr_pm.errors import DataError
from hpfr_pm.symbolic import Array

#: Past this many coordinates a dense whitening costs more than it saves, so r is left out of it.
_MOST_DENSE = 400
#: The sd along a direction with no curvature. A step of 1 in a log or a logit is already large.
_WIDEST = 1.5
#: Second derivatives are differences over this part of an sd, which smooths over local wrinkles.
_STEP = 0.25
#: The rounds of climbing and whitening. Each climb is better conditioned than the one before.
_ROUNDS = 3
#: The most iterations of one climb. The mode is needed only to a fraction of an sd.
_CLIMB_ITERATIONS = 40
#: The most times that a coordinate is rescaled, by up to 100 each time, to find its units.
_RESCALINGS = 12


class Target:
    """The log density of z, where the model's vector is x = centre + root (scale × z).

    `root` mixes only the leading coordinates. `whiten` chooses all three. A variance that may be
    zero has a long left tail in its log, where chains would linger. So a log variance that is t
    below its mode is moved down by a further t³/3, and a step in z covers more ground there.

    A target is sent to other processes, so it keeps nothing of the model but the compiled function.
    """

    def __init__(self, model: FlatModel) -> None:
        self.size = model.size
        self.n_parameters = model.n_parameters
        self.log_variances = np.flatnonzero(model.named("variance_log__", "variance_default_log__"))
        self.on_log_scale = model.named("_log__", "_logodds__", "_interval__")
        self.density = model.log_density()
        self.centre = np.zeros(self.size)
        self.scale = np.ones(self.size)
        self.root = np.eye(0)
        self.variance_modes = np.full(len(self.log_variances), -np.inf)

    def _linear(self, z: Array) -> Array:
        x = self.scale * z
        x[: len(self.root)] = self.root @ x[: len(self.root)]
        return self.centre + x

    def _stretch(self, x: Array) -> Array:
        """Move x's low log variances further down, in place. Return −t for each."""
        below = np.minimum(x[self.log_variances] - self.variance_modes, 0)
        x[self.log_variances] += below**3 / 3
        return below

    def position(self, z: Array) -> Array:
        """Return the x of a z."""
        x = self._linear(z)
        self._stretch(x)
        return x

    def __call__(self, z: Array, flags: Array) -> tuple[float, Array]:
        """Return the log density of z, up to a constant, and its gradient."""
        x = self._linear(z)
        below = self._stretch(x)
        value, gradient = self.density.call(x, flags)
        value = float(value)
        if not math.isfinite(value):
            return -np.inf, np.zeros(self.size)
        if below.any():
            jacobian = 1 + below * below
            value += math.log(math.prod(jacobian))
            stretched = gradient[self.log_variances] * jacobian
            gradient[self.log_variances] = stretched + 2 * below / jacobian
        gradient[: len(self.root)] = gradient[: len(self.root)] @ self.root
        return value, gradient * self.scale

    def start_at(self, wanted: Array, default: Array, flags: Array) -> None:
        """Centre on the wanted x, wherever the priors allow it, or else on the default one."""
        for centre in (np.where(np.isfinite(wanted), wanted, default), default):
            self.centre = centre
            if np.isfinite(self(np.zeros(self.size), flags)[0]):
                return
        raise DataError(
            "The posterior density is zero both at the MLE and at the priors' centres, so the "
            "sampler cannot start. Check the ranges of the priors in priors=."
        )

    def whiten(self, flags: Array, climb: bool) -> None:
        """Climb to the nearest mode, if asked to, and fit the coordinates to the curvature there.

        The latent variables stay where they are, because jointly with r the mode is degenerate.
        """
        self._find_units(flags)
        self.root = np.diag(self.scale[: self.n_parameters])
        self.scale[: self.n_parameters] = 1
        for _ in range(_ROUNDS if climb else 0):
            self._fit_to_curvature(flags)
            self._climb(flags)
        if self.size <= _MOST_DENSE:
            whole = np.diag(self.scale)
            whole[: self.n_parameters, : self.n_parameters] = self.root
            self.root = whole
            self.scale = np.ones(self.size)
        self._fit_to_curvature(flags)
        self.variance_modes = self.centre[self.log_variances]

    def _climb(self, flags: Array) -> None:
        from scipy.optimize import minimize

        padding = 0, self.size - self.n_parameters

        def loss(free: Array) -> tuple[float, Array]:
            value, gradient = self(np.pad(free, padding), flags)
            return -value, -gradient[: self.n_parameters]

        start = np.zeros(self.n_parameters)
        options = {"maxiter": _CLIMB_ITERATIONS}
        found = minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
        if found.fun < loss(start)[0]:
            self.centre = self._linear(np.pad(found.x, padding))

    def _curvature(self, index: int, flags: Array) -> Array:
        """Return a row of minus the Hessian in z, at the centre."""
        step = np.where(np.arange(self.size) == index, _STEP, 0.0)
        return (self(-step, flags)[1] - self(step, flags)[1]) / (2 * _STEP)

    def _find_units(self, flags: Array) -> None:
        """Scale each coordinate by itself. A replaced prior leaves one in the data's units."""
        for index in range(self.n_parameters):
            for _ in range(_RESCALINGS):
                curvature = abs(self._curvature(index, flags)[index])
                if 0.1 < curvature < 10 or not np.isfinite(curvature):
                    break
                self.scale[index] *= np.clip(curvature**-0.5, 0.01, 100) if curvature else 0.1

    def _fit_to_curvature(self, flags: Array) -> None:
        """Rotate and scale `root`, so that minus the Hessian in z becomes the identity."""
        size = len(self.root)
        matrix = np.nan_to_num([self._curvature(index, flags)[:size] for index in range(size)])
        eigenvalues, axes = np.linalg.eigh((matrix + matrix.T) / 2)
        sds = np.maximum(np.abs(eigenvalues), 1e-12) ** -0.5
        # A direction in which the density curves upward is never widened.
        self.root = self.root @ (axes * np.where(eigenvalues > 0, sds, np.minimum(sds, 1)))
        longest_step = np.abs(self.root[self.on_log_scale[:size]]).max(axis=0, initial=0)
        self.root /= np.maximum(longest_step / _WIDEST, 1)
