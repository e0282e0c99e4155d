"""A PyMC model's log density, compiled once, in coordinates in which it is nearly a unit normal."""

import math
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from hpfr_pm.bayes.readings import LATENT
from hpfr_pm.bayes.stacks import pm
from hpfr_pm.errors import DataError
from hpfr_pm.symbolic import Array

#: Past this many coordinates a dense whitening costs more than it saves, so r is left out of it.
_MOST_DENSE = 400
#: The sd along a direction with no curvature. A step of 1 in a log or a logit is already large.
_WIDEST = 1.5


def _bare(function: Any) -> Callable[..., Any]:
    """Return what chains in several threads can call: the Numba function inside, if it is there.

    PyTensor has no public name for it. Its own wrapper is slower, and serves one thread at a time.
    """
    with suppress(AttributeError):
        inner = function.vm.jit_fn
        inner.targetoptions["nogil"] = True
        return inner
    lock = threading.Lock()

    def locked(*inputs: Array) -> Any:
        with lock:
            return function(*inputs)

    return locked


class Target:
    """The density over `x`, the model's continuous values end to end, and over `flags`.

    Calling it takes z, with x = centre + root z. `whiten` chooses those two. A variance that
    may be zero has a long left tail in its log, where chains would linger, so below its mode a
    step in z covers more ground.
    """

    def __init__(self, model: Any) -> None:
        self.model, self.default = model, model.initial_point(0)
        if others := [v.name for v in model.discrete_value_vars if v.name != "contaminated"]:
            raise DataError(
                f"NUTS cannot sample the discrete {others[0]!r} in priors=. Use to_pymc() and "
                "pm.sample, which gives it a step of its own."
            )
        latent = [model.rvs_to_values.get(model.named_vars.get(name)) for name in ("r", LATENT)]
        self.by_row = latent[1] is not None
        self.values = sorted(model.continuous_value_vars, key=lambda value: value in latent)
        self.ends = np.cumsum([0, *(self.default[value.name].size for value in self.values)])
        self.size, self.n_flags = int(self.ends[-1]), np.size(self.default.get("contaminated", []))
        self.n_parameters = int(self.ends[sum(value not in latent for value in self.values)])
        self.centre, self.scale, self.root = np.zeros(self.size), np.ones(self.size), np.eye(0)
        self.variances = np.flatnonzero(self._named("variance_log__", "variance_default_log__"))
        self.knees = np.full(len(self.variances), -np.inf)
        logp = pm.pytensorf.rewrite_pregrad(model.logp())
        gradient = pt.concatenate([part.ravel() for part in pytensor.grad(logp, self.values)])
        self.function = _bare(self._compile([logp, gradient], "NUMBA"))

    def _named(self, *endings: str) -> Array:
        """Mark the coordinates of the values whose names end so."""
        return np.repeat(
            [value.name.endswith(endings) for value in self.values], np.diff(self.ends)
        )

    def _compile(self, outputs: list[Any], mode: Any) -> Any:
        x = pt.tensor("x", shape=(self.size,), dtype="float64")
        flags = pt.tensor("flags", shape=(self.n_flags,), dtype="int64")
        parts = dict.fromkeys(self.model.discrete_value_vars, flags)
        for value, start, stop in zip(self.values, self.ends, self.ends[1:], strict=False):
            shape = self.default[value.name].shape
            parts[value] = x[start:stop].reshape(shape) if shape else x[start]
        outputs = pytensor.graph.graph_replace(outputs, parts, strict=False)
        # A user's prior may hold data, which the compiled code must not expect as an argument.
        shared = pytensor.graph.traversal.graph_inputs(outputs)
        held = {v: pt.constant(v.get_value()) for v in shared if hasattr(v, "get_value")}
        outputs = pytensor.graph.graph_replace(outputs, held) if held else outputs
        with self.model:
            return pm.pytensorf.compile([x, flags], outputs, mode=mode, on_unused_input="ignore")

    def _linear(self, z: Array) -> Array:
        dense, x = len(self.root), self.scale * z
        x[:dense] = self.root @ x[:dense]
        return self.centre + x

    def _stretch(self, x: Array) -> Array:
        """Move log variances further down below their knees, and return how far below they were."""
        below = np.minimum(x[self.variances] - self.knees, 0)
        x[self.variances] += below**3 / 3
        return below

    def position(self, z: Array) -> Array:
        """Return the x of a z."""
        self._stretch(x := self._linear(z))
        return x

    def __call__(self, z: Array, flags: Array) -> tuple[float, Array]:
        """Return the log density of z, up to a constant, and its gradient."""
        below = self._stretch(x := self._linear(z))
        value, gradient = self.function(x, flags)
        value = float(value)
        if not math.isfinite(value):
            return -np.inf, np.zeros(self.size)
        if below.any():
            slope = 1 + below * below
            value += math.log(math.prod(slope))
            gradient[self.variances] = gradient[self.variances] * slope + 2 * below / slope
        dense = len(self.root)
        gradient[:dense] = gradient[:dense] @ self.root
        return value, gradient * self.scale

    def start_at(self, known: dict[str, Array], flags: Array) -> None:
        """Centre on these values of free variables, wherever their priors allow them."""
        known = {name: value for name, value in known.items() if self._is_free(name)}
        overrides = {self.model[name]: value for name, value in known.items()}
        make = pm.initial_point.make_initial_point_fn
        point = make(model=self.model, overrides=overrides, return_transformed=True)(0)
        wanted, default = (
            np.concatenate([np.ravel(source[value.name]) for value in self.values])
            for source in (point, self.default)
        )
        for self.centre in (np.where(np.isfinite(wanted), wanted, default), default):
            if np.isfinite(self(np.zeros(self.size), flags)[0]):
                return
        raise DataError(
            "The posterior density is zero both at the MLE and at the priors' centres, so the "
            "sampler cannot start. Check the ranges of the priors in priors=."
        )

    def _is_free(self, name: str) -> bool:
        return self.model.named_vars.get(name) in self.model.free_RVs

    def whiten(self, flags: Array) -> None:
        """Climb to the nearest mode, and fit the coordinates to the curvature there.

        Any latent r stays where it is: jointly with r the mode is degenerate. With latent rows held
        too, it would be further from the posterior than the start is, so there is no climb.
        """
        from scipy.optimize import minimize

        def loss(free: Array) -> tuple[float, Array]:
            value, gradient = self(np.pad(free, (0, self.size - len(free))), flags)
            return -value, -gradient[: len(free)]

        self._find_units(flags)
        self.root, self.scale[: self.n_parameters] = np.diag(self.scale[: self.n_parameters]), 1
        for _ in range(0 if self.by_row else 3):
            self._turn(flags)
            start = np.zeros(self.n_parameters)
            found = minimize(loss, start, jac=True, method="L-BFGS-B", options={"maxiter": 40})
            if found.fun < loss(start)[0]:
                self.centre = self._linear(np.pad(found.x, (0, self.size - len(start))))
        if self.size <= _MOST_DENSE:
            root, self.root = self.root, np.diag(self.scale)
            self.root[: len(root), : len(root)], self.scale = root, np.ones(self.size)
        self._turn(flags)
        self.knees = self.centre[self.variances]

    def _bend(self, index: int, flags: Array) -> Array:
        """Return a row of minus the second derivatives in z, taken over a fair part of an sd."""
        step = np.where(np.arange(self.size) == index, 0.25, 0.0)
        return (self(-step, flags)[1] - self(step, flags)[1]) / 0.5

    def _find_units(self, flags: Array) -> None:
        """Scale each coordinate by itself. A replaced prior leaves one in the data's units."""
        for index in range(self.n_parameters):
            for _ in range(12):
                bend = abs(self._bend(index, flags)[index])
                if 0.1 < bend < 10 or not np.isfinite(bend):
                    break
                self.scale[index] *= np.clip(bend**-0.5, 0.01, 100) if bend else 0.1

    def _turn(self, flags: Array) -> None:
        dense = len(self.root)
        bends = np.nan_to_num([self._bend(index, flags)[:dense] for index in range(dense)])
        roots, axes = np.linalg.eigh((bends + bends.T) / 2)
        widths = np.maximum(np.abs(roots), 1e-12) ** -0.5
        self.root = self.root @ (axes * np.where(roots > 0, widths, np.minimum(widths, 1)))
        reach = np.abs(self.root[self._named("_log__", "_logodds__", "_interval__")[:dense]])
        self.root /= np.maximum(reach.max(axis=0, initial=0) / _WIDEST, 1)

    def variables(self, z: Array, flags: Array) -> dict[str, Array]:
        """Return the model's free and deterministic variables, (chains, draws, ...), at draws."""
        named = self.model.free_RVs + self.model.deterministics
        outputs = self.model.replace_rvs_by_values(named)
        function = self._compile(outputs, pytensor.Mode("py", "fast_compile"))
        function.trust_input = True
        found = [function(self.position(z[at]), flags[at]) for at in np.ndindex(z.shape[:2])]
        return {
            variable.name: np.reshape(values, z.shape[:2] + values[0].shape)
            for variable, values in zip(named, zip(*found, strict=True), strict=True)
        }
