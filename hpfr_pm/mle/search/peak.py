"""What a maximum says about the likelihood's other maxima, so that needless starts are skipped."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from hpfr_pm.mle.climbing.run import Run
from hpfr_pm.mle.problem import Problem, State

#: A lengthscale is well determined if its logarithm has a smaller standard error than this. In the
#: stress study, such a peak seldom had a rival.
_WELL_DETERMINED = 0.3
#: A kernel is strong if it adds more than this to the log-likelihood. In the stress study, a scan
#: of the lengthscales hardly ever beat such a peak.
_STRONG = 30
#: A smaller curvature counts as this one, so that a flat direction gives no division by zero.
_LEAST_CURVATURE = 1e-12


@dataclass(frozen=True)
class Peak:
    """The end of a climb. Its properties are for a run of ECME."""

    problem: Problem
    run: Run

    @cached_property
    def is_beyond_range(self) -> bool:
        """Whether there is one length, so long that the kernel is nearly a random effect."""
        searched = np.flatnonzero(self.problem.searched)
        if len(searched) != 1:
            return False
        longest_start = max(self.problem.parameters[searched[0]].starts)
        return bool(self.run.state.psi[searched[0]] > longest_start)

    @cached_property
    def is_well_determined(self) -> bool:
        """Whether the data pin down the kernel's lengths and periods."""
        problem = self.problem
        n_psi = problem.space.form.size
        free = self.run.transform.value != 0
        if self.is_beyond_range:
            # Only the ratio of the length to the variance is determined there, so one is held.
            free[:n_psi] &= ~problem.kernel_variances
        curvatures, axes, _ = lapack.dsyev(self.run.model.information[free][:, free])
        variances = axes**2 @ (1 / np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
        lengths = np.flatnonzero(problem.searched[free[:n_psi]])
        return bool((variances[lengths] < _WELL_DETERMINED**2).all())

    @property
    def noise_freedom(self) -> float:
        """The share of the rows' degrees of freedom that go to the noise: φ tr(Σ⁻¹N) / n."""
        state = self.run.state
        noise = self.problem.space.form.noise_index
        freedom = state.psi[noise] * state.summaries.total_trace[noise] / state.scale
        return float(freedom / len(self.problem.residual))

    @cached_property
    def without_kernel(self) -> State:
        """The state with the kernel's variance given to the noise."""
        problem = self.problem
        state = self.run.state
        psi = np.where(problem.kernel_variances, 0, state.psi)
        psi[problem.space.form.noise_index] += problem.level(state.psi) - problem.level(psi)
        if np.array_equal(psi, state.psi):
            return state
        return problem.at(state.beta, psi, state.shape, 0)

    @cached_property
    def has_no_rival_length(self) -> bool:
        """Whether a start at any other length would lead back to this peak.

        That holds if the lengths are well determined, or if a kernel with one length is strong.
        The exception is a smooth kernel beyond the range, which can have another peak further out.
        """
        if self.is_well_determined:
            return True
        roles = sorted(slot.role for slot in self.problem.space.form.slots)
        return (
            roles == ["length", "variance"]
            and (self.problem.has_broad_peaks or not self.is_beyond_range)
            and self.without_kernel.objective < self.run.height - _STRONG
        )

    @property
    def has_no_rival(self) -> bool:
        """Whether, besides, no other part of Σ could change places with the kernel."""
        return self.is_well_determined or (not self.is_beyond_range and self.has_no_rival_length)
