"""Turning priors, default or replaced, into named PyMC variables."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from hpfr_pm.bayes.stacks import interpreted, pm
from hpfr_pm.errors import DataError
from hpfr_pm.families.prior import Prior
from hpfr_pm.symbolic import Array, Tensor

#: For each parameter's name, its variable's name and its flat index in that variable.
Places = dict[str, tuple[str, int]]
#: A user's prior must keep this many draws within its parameter's range.
_TRIAL_DRAWS = 500


class Variables:
    """The parameters of the PyMC model that is being built.

    Parameters of one kind, such as the random effects' variances, share one variable.

    Attributes
    ----------
    model : pymc.Model
    places : dict
        For each parameter's name, its variable's name and its flat index in that variable.
    from_parameters : dict
        For each free variable's name, a function from the parameters by name to its value.
    described : dict
        The text of each replaced prior.
    effects_root : tensor or None
        A matrix R with RR′ = B, through which alone the random effects' parameters enter Σ.
    latent : list of str
        The free variables that belong to subjects or to rows, and so are not parameters.
    """

    def __init__(
        self, priors: dict[str, Prior], replaced: dict[str, Any], limits: Mapping[str, Any]
    ) -> None:
        self.priors = priors
        self.replaced = replaced
        self.limits = limits
        self.model = pm.modelcontext(None)
        self.places: Places = {}
        self.from_parameters: dict[str, Callable[[Mapping[str, float]], Array]] = {}
        self.described: dict[str, str] = {}
        self.effects_root: Tensor = None
        self.latent: list[str] = []

    def place(self, variable: str, names: Sequence[str], dims: dict[str, Any]) -> tuple[str, ...]:
        """Record that a variable holds these parameters, and add its dimensions to the model."""
        self.places |= {name: (variable, index) for index, name in enumerate(names)}
        self.model.add_coords(dims)
        return tuple(dims)

    def scalar(self, name: str) -> Tensor:
        """Add a parameter that is a variable by itself."""
        return self.add(name, [name], {})

    def add(
        self, variable: str, names: Sequence[str], dims: dict[str, Any], **options: Any
    ) -> Tensor:
        """Add one variable for parameters of a kind. `options` go to those with default priors."""
        dim_names = self.place(variable, names, dims)
        shape = tuple(map(len, dims.values()))
        kept = [name for name in names if name not in self.replaced]
        replaced = [name for name in names if name in self.replaced]
        if not replaced:
            return self._default(variable, kept, shape, dims=dim_names or None, **options)
        if not dims:
            return self.own(variable, names[0])
        # Each replaced prior makes a variable of its own, and the parts are joined again.
        parts = []
        if kept:
            parts.append(self._default(f"{variable}_default", kept, (len(kept),), **options))
        for name in replaced:
            label = name if name.startswith(f"{variable}[") else f"{variable}[{name}]"
            parts.append(self.own(label, name)[None])
        joined = pt.concatenate(parts)[[(kept + replaced).index(name) for name in names]]
        return pm.Deterministic(variable, joined.reshape(shape), dims=dim_names)

    def _default(
        self, variable: str, names: list[str], shape: tuple[int, ...], **options: Any
    ) -> Tensor:
        priors = [self.priors[name] for name in names]
        arguments = {
            key: np.reshape([prior.arguments[key] for prior in priors], shape)
            for key in priors[0].arguments
        }
        self.from_parameters[variable] = lambda at: np.reshape([at[name] for name in names], shape)
        return getattr(pm, priors[0].law)(variable, **arguments, **options)

    def own(self, variable: str, name: str) -> Tensor:
        """Add a parameter under the user's prior."""
        prior = self.replaced[name]
        variable = variable.replace("/", "÷")  # NetCDF forbids "/" in a name.
        if isinstance(prior, Variable) and prior.owner is not None and prior.name is None:
            if not isinstance(prior.owner.op, pm.logprob.abstract.MeasurableOp):
                raise _not_a_prior(name, prior)
            # A copy has a random generator of its own, so one prior can serve many parameters.
            copy = pm.distributions.shape_utils.change_dist_size(prior, (), expand=True)
            result = self.model.register_rv(copy, variable)
        elif callable(prior) and not isinstance(prior, type | Variable):
            result = prior(variable)
            if isinstance(result, Variable) and variable not in self.model.named_vars:
                result = pm.Deterministic(variable, result)
        else:
            raise _not_a_prior(name, prior)
        if not isinstance(result, Variable) or result.ndim or result.dtype != "float64":
            raise DataError(f"The prior of {name} must be one continuous number, with no shape.")
        self._check_range(name, result)
        self.from_parameters[variable] = lambda at: np.array(at[name])
        if result in self.model.free_RVs:
            self.described[name] = pm.printing.str_for_dist(result).partition(" ~ ")[2]
        else:
            self.described[name] = "a function of other variables"
        return result

    def _check_range(self, name: str, prior: Tensor) -> None:
        low, high = self.limits[name]
        if np.isinf(low):
            return
        if not pm.pytensorf.rvs_in_graph(prior) or not self.model.free_RVs:
            return
        try:
            with interpreted():
                drawn = pm.draw(prior, _TRIAL_DRAWS, random_seed=0)
        except NotImplementedError:  # An improper prior has no draws.
            return
        if drawn.min() < low or drawn.max() > high:
            raise DataError(
                f"The prior of {name} reaches outside that parameter's range, {low:g} to {high:g}. "
                "Choose a distribution on that range, or cut it with pm.Truncated.dist."
            )


def _not_a_prior(name: str, prior: Any) -> DataError:
    return DataError(
        f"The prior of {name} is {prior!r}. Give a PyMC distribution made by .dist(), such as "
        "pm.Normal.dist(0, 1), or a function that takes a name and makes the variable."
    )
