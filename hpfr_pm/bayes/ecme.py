"""The paper's ECME (its section 4.1), on the log-probabilities that PyMC compiles from the model.

The hierarchy, `to_pymc(latent=True)`, gives subject m the log-probability

    log p(yₘ | rₘ) = −(nₘ log 2π + log|Σₘ|) / 2 + nₘ log(rₘ) / 2 − rₘ dₘ / 2.

That is linear in rₘ, but for a term that is free of the parameters. So its sum at rₘ = E[rₘ | yₘ]
is the paper's Q₁, up to a constant. The marginal model, `to_pymc(latent=False)`, gives the actual
log-likelihood. The priors play no part in either.

Nothing here uses the default fit's derivatives or steps, so each back end checks the other.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.tensor as pt
from scipy.optimize import Bounds, minimize

from hpfr_pm.bayes.build import build
from hpfr_pm.bayes.stacks import interpreted, pm
from hpfr_pm.bayes.variables import Variables
from hpfr_pm.likelihood.parameter_space import ParameterSpace
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.mle.climbing.control import Control
from hpfr_pm.symbolic import Array, Tensor

#: How PyMC compiles the graphs. The back end is the one that NUTS uses, on both stacks.
MODE: Any = "NUMBA"
#: The graph takes the root of a variance, which has no derivative at 0. So this is added to each.
_TINY = 1e-100
#: A parameter that falls towards 0 keeps a step size of at least this share of its first guess.
_LEAST_UNIT = 1e-3
#: L-BFGS-B runs until rounding stops it, so that each step is a maximum and not merely a rise.
_OPTIMISER = {"ftol": 1e-15, "gtol": 1e-6, "maxcor": 30, "maxiter": 200}


class Iterations(NamedTuple):
    """Where the iterations from one start have got to."""

    working: Array
    path: tuple[float, ...]  # the log-likelihood at the start, and after each iteration
    converged: bool = False


class GraphECME:
    """The paper's steps, on the working vector (β, ψ, shapes). `guess` gives its rough sizes."""

    def __init__(self, space: ParameterSpace, solver: Solver, guess: Array) -> None:
        self.space = space
        self.guess = guess
        self.n = space.design.rows.counts.astype(float)
        self.shapes = space.blocks["family"]
        self.beta_and_psi = slice(space.psi.stop)
        working = pt.tensor("working", shape=guess.shape, dtype="float64")
        r = pt.tensor("r", shape=self.n.shape, dtype="float64")
        with interpreted():
            hierarchy = build(space, solver, _no_fit, latent=True)
            logp = _logp_of_y(hierarchy, space, working, {hierarchy.model["r"]: r})
            outputs = [logp, *pytensor.grad(logp, [working, r])]
            self.given_r = pm.pytensorf.compile([working, r], outputs, mode=MODE)

            marginal = build(space, solver, _no_fit, latent=False)
            logp = _logp_of_y(marginal, space, working, {})
            outputs = [logp, pytensor.grad(logp, working)]
            self.marginal = pm.pytensorf.compile([working], outputs, mode=MODE)

    def distances(self, working: Array) -> Array:
        """Return each subject's d. At r = 1, the derivative of log p(y | r) in r is (n − d) / 2."""
        by_r = self.given_r(working, np.ones(len(self.n)))[2]
        return np.maximum(self.n - 2 * by_r, 0)

    def e_step(self, working: Array) -> Array:
        """Step 4: return the weights E[r | y], which depend on the data through d alone."""
        shapes = list(working[self.shapes])
        return self.space.family.terms(self.distances(working), self.n, shapes).weight

    def cm_step(self, working: Array, weights: Array) -> Array:
        """Steps 5 and 6: maximise Q₁ over β and ψ."""
        return self._maximise(lambda at: self.given_r(at, weights)[:2], working, self.beta_and_psi)

    def shape_step(self, working: Array) -> Array:
        """Step 7: maximise the actual log-likelihood over the family's shapes."""
        if not self.space.family.free:
            return working
        return self._maximise(self.marginal, working, self.shapes)

    def begin(self, start: Array) -> Iterations:
        """Steps 1 to 3: take a first guess."""
        return Iterations(start, (float(self.marginal(start)[0]),))

    def iterate(self, before: Iterations, control: Control) -> Iterations:
        """Repeat steps 4 to 7, until the likelihood has less than the tolerance left to gain."""
        working = before.working
        path = list(before.path)
        while _left_to_gain(path) >= control.tolerance:
            if len(path) > control.max_iter:
                return Iterations(working, tuple(path), converged=False)
            weights = self.e_step(working)
            working = self.cm_step(working, weights)
            working = self.shape_step(working)
            path.append(float(self.marginal(working)[0]))
            control.report("ECME on PyMC's graph", path[-1])
        return Iterations(working, tuple(path), converged=True)

    def _maximise(self, function: Callable[..., Any], working: Array, free: slice) -> Array:
        """Maximise a function, which gives its gradient too, over some of the parameters."""
        ranges = [(-np.inf, np.inf)] * self.space.n_mean
        ranges += [(parameter.lower, parameter.upper) for parameter in self.space.parameters]
        lower, upper = np.transpose(ranges)[:, free]
        unit = self._units(working)[free]
        least, most = (np.array([lower, upper]) - working[free]) / unit
        before = function(working)[0]

        def moved(step: Array) -> Array:
            inside = np.clip(working[free] + unit * step, lower, upper)
            result = working.copy()
            result[free] = np.select([step <= least, step >= most], [lower, upper], inside)
            return result

        def loss(step: Array) -> tuple[float, Array]:
            value, gradient = function(moved(step))
            if not np.isfinite(value + gradient[free].sum()):
                return 1.0, np.zeros(len(step))  # The search retreats from such a loss.
            return before - value, -gradient[free] * unit

        options = {"method": "L-BFGS-B", "bounds": Bounds(least, most), "options": _OPTIMISER}
        return moved(minimize(loss, np.zeros(len(unit)), jac=True, **options).x)

    def _units(self, working: Array) -> Array:
        """Return a rough standard error of each parameter, as the optimiser's unit of step."""
        blocks = self.space.blocks
        size = np.maximum(np.abs(working), _LEAST_UNIT * np.abs(self.guess))
        size[blocks["mean"]] = np.sqrt(np.mean(self.space.design.residual**2))
        if self.space.form.full:
            size[blocks["random"]] = size[blocks["random"]].max()
        return np.where(size > 0, size, 1.0) / np.sqrt(len(self.n))


def _left_to_gain(path: Sequence[float]) -> float:
    """Add up the gains of the last iteration and all later ones, which shrink geometrically."""
    if len(path) < 3:
        return np.inf
    earlier, last = np.diff(path[-3:])
    if last <= 0:
        return 0.0
    return last / (1 - last / earlier) if last < earlier else np.inf


def _logp_of_y(
    variables: Variables, space: ParameterSpace, working: Tensor, given: dict[Tensor, Tensor]
) -> Tensor:
    """Build the log-probability of `y`, with the working vector in the place of the parameters."""
    model = variables.model
    design = space.design
    beta = design.offset + pt.dot(design.to_coefficients, working[space.blocks["mean"]])
    natural = [beta[index] for index in range(space.n_mean)]
    for index, parameter in enumerate(space.parameters, space.n_mean):
        natural.append(parameter.natural(working[index]) + _TINY)
    entries: dict[str, list[Tensor]] = {}
    for name, (variable, _) in variables.places.items():
        entries.setdefault(variable, []).append(natural[space.names.index(name)])
    replaced = dict(given)
    if space.form.full:
        # Correlations have no derivative where a variance is 0, so B's root is replaced directly.
        lower = pt.zeros(space.to_effects.shape)[tuple(np.transpose(space.form.entries))]
        lower = pt.set_subtensor(lower, working[space.blocks["random"]])
        replaced[variables.effects_root] = pt.dot(space.to_effects, lower)
        del entries["random.variance"], entries["random.correlation"]
    for variable, values in entries.items():
        shape = [len(model.coords[dim]) for dim in model.named_vars_to_dims.get(variable, ())]
        replaced[model[variable]] = pt.stack(values).reshape(shape)
    logp = pm.logp(model["y"], model.rvs_to_values[model["y"]]).sum()
    # The family's shapes enter log p(y | r) only through r, so they go when r is replaced. PyTensor
    # 2 then refuses to replace them too.
    present = set(pytensor.graph.ancestors([logp], blockers=list(replaced)))
    replaced = {old: new for old, new in replaced.items() if old in present}
    return pytensor.graph.graph_replace(logp, replaced, strict=False)


def _no_fit() -> Any:
    raise AssertionError("Only penalties and latent rows need a fit, and those are refused.")
