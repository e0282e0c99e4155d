"""Draws from the posterior, as working vectors."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.likelihood.parameter_space import Draws, ParameterSpace
from hpfr_pm.likelihood.solver import Solver
from hpfr_pm.mle.estimate import Estimate
from hpfr_pm.solution.base import Solved
from hpfr_pm.solution.maximum import solve
from hpfr_pm.symbolic import Array

#: The draws of the covariance parameters that a posterior predicts from. Each is a factorisation.
POSTERIOR_SETS = 1000


@dataclass(frozen=True, eq=False)
class PosteriorDraws(Solved):
    """Draws from the posterior."""

    intervals = ("posterior",)
    working: Array  # (chains × draws, parameters)
    places: dict[str, tuple[str, int]]  # each parameter's variable, and its flat index there
    priors: dict[str, Any]  # those that the user replaced

    def chains(self, idata: Any) -> dict[str, Array]:
        """Return each parameter's draws, (chains, draws): those of a fit, then any penalties."""
        found = {}
        for name in dict.fromkeys([*self.space.names, *self.places]):
            variable, index = self.places[name]
            values = idata.posterior[variable].to_numpy()
            found[name] = values.reshape(*values.shape[:2], -1)[:, :, index]
        return found

    def centre(self) -> Draws:
        total = len(self.working)
        mean = self.space.blocks["mean"]
        working = self.working[np.linspace(0, total - 1, min(total, POSTERIOR_SETS)).astype(int)]
        # Predictions are linear in β, so giving it the mean of all draws undoes its thinning.
        working[:, mean] += self.working[:, mean].mean(axis=0) - working[:, mean].mean(axis=0)
        return self.space.as_draws(working)

    def sample(self, rng: np.random.Generator, count: int, repeats: int) -> Draws:
        chosen = np.resize(rng.permutation(len(self.working)), count)
        return self.space.as_draws(self.working[chosen])


def sampler_inputs(likelihood: Likelihood) -> tuple[ParameterSpace, Solver, Callable[[], Estimate]]:
    """Return what PyMC's model is built from. Its fit is only a start: priors may mend a miss."""
    preface = "Sampling starts from a fit that failed, so chains may be slow or stuck. "
    return likelihood.space, likelihood.solver, lambda: solve(likelihood, preface=preface).estimate
