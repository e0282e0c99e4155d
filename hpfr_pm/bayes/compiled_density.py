"""A PyMC model's log density and its gradient, compiled once as a function of one vector."""

import threading
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt

from hpfr_pm.bayes.stacks import pm
from hpfr_pm.errors import DataError
from hpfr_pm.symbolic import Array


class SharedFunction:
    """A compiled PyTensor function that chains can share, in threads or in other processes."""

    def __init__(self, function: Any) -> None:
        self.function = function
        self.call = _thread_safe(function)

    def __reduce__(self) -> tuple[Any, ...]:
        # A spawned process is sent PyTensor's function, which knows how to link itself again.
        # What `call` holds is Numba's, and cannot be pickled.
        return SharedFunction, (self.function,)


def _thread_safe(function: Any) -> Callable[..., Any]:
    """Return the Numba function inside a PyTensor function, or else that function behind a lock.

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


class FlatModel:
    """A model as a function of two vectors.

    `x` holds the continuous variables end to end, on PyMC's unconstrained scales, with the `latent`
    ones last. `flags` holds the one discrete latent variable, if there is one.
    """

    def __init__(self, model: Any, latent: Collection[str]) -> None:
        self.model = model
        latent_values = [model.rvs_to_values[model[name]] for name in latent]
        for value in model.discrete_value_vars:
            if value not in latent_values:
                raise DataError(
                    f"NUTS cannot sample the discrete {value.name!r} in priors=. Use to_pymc() and "
                    "pm.sample, which gives it a step of its own."
                )
        self.default = model.initial_point(0)
        self.values = sorted(model.continuous_value_vars, key=lambda value: value in latent_values)
        self.sizes = [self.default[value.name].size for value in self.values]
        self.size = sum(self.sizes)
        #: The length of the part of x that is not latent.
        self.n_parameters = sum(self.sizes[: len(set(self.values) - set(latent_values))])
        self.n_flags = sum(self.default[value.name].size for value in model.discrete_value_vars)

    def named(self, *endings: str) -> Array:
        """Mark the entries of x whose variables' names end so, as a log scale's do in `_log__`."""
        return np.repeat([value.name.endswith(endings) for value in self.values], self.sizes)

    def vectors(self, known: Mapping[str, Array]) -> tuple[Array, Array]:
        """Return x and the flags at these values of free variables, and the others' defaults."""
        overrides = {v: known[v.name] for v in self.model.free_RVs if v.name in known}
        make = pm.initial_point.make_initial_point_fn
        point = make(model=self.model, overrides=overrides, return_transformed=True)(0)
        flags = [entry for value in self.model.discrete_value_vars for entry in point[value.name]]
        x = np.concatenate([np.ravel(point[value.name]) for value in self.values])
        return x, np.array(flags, np.int64)

    def log_density(self) -> SharedFunction:
        """Compile the log density and its gradient in x."""
        logp = pm.pytensorf.rewrite_pregrad(self.model.logp())
        gradient = pt.concatenate([part.ravel() for part in pytensor.grad(logp, self.values)])
        return SharedFunction(self._compile([logp, gradient], "NUMBA"))

    def variables(self, x: Array, flags: Array) -> dict[str, Array]:
        """Return the free and deterministic variables at draws. All are (chains, draws, ...)."""
        named = self.model.free_RVs + self.model.deterministics
        outputs = self.model.replace_rvs_by_values(named)
        function = self._compile(outputs, pytensor.Mode("py", "fast_compile"))
        function.trust_input = True
        found = [function(x[at], flags[at]) for at in np.ndindex(x.shape[:2])]
        return {
            variable.name: np.reshape(values, x.shape[:2] + values[0].shape)
            for variable, values in zip(named, zip(*found, strict=True), strict=True)
        }

    def _compile(self, outputs: list[Any], mode: Any) -> Any:
        x = pt.tensor("x", shape=(self.size,), dtype="float64")
        flags = pt.tensor("flags", shape=(self.n_flags,), dtype="int64")
        parts = dict.fromkeys(self.model.discrete_value_vars, flags)
        start = 0
        for value, size in zip(self.values, self.sizes, strict=True):
            shape = self.default[value.name].shape
            parts[value] = x[start : start + size].reshape(shape) if shape else x[start]
            start += size
        outputs = pytensor.graph.graph_replace(outputs, parts, strict=False)
        # A user's prior may hold data, which the compiled code must not expect as an argument.
        inputs = pytensor.graph.traversal.graph_inputs(outputs)
        data = {v: pt.constant(v.get_value()) for v in inputs if hasattr(v, "get_value")}
        if data:
            outputs = pytensor.graph.graph_replace(outputs, data)
        with self.model:
            return pm.pytensorf.compile([x, flags], outputs, mode=mode, on_unused_input="ignore")
