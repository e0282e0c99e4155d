"""What a maximum says about the likelihood's other maxima."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from hpfr_pm.mle.climbing.ecme import Run
from hpfr_pm.mle.problem import Problem, State

#: In the stress study, rival lengthscales are rare where log ℓ has a smaller standard error.
_SHARP = 0.3
#: There, a scan of the lengths hardly ever won where the kernel was worth more than this.
_STRONG = 30


@dataclass(frozen=True)
class Peak:
    """The end of a climb."""

    problem: Problem
    run: Run

    @cached_property
    def is_beyond_range(self) -> bool:
        """Whether there is one length, so long that the kernel is near to a random effect."""
        searched = np.flatnonzero(self.problem.searched)
        return len(searched) == 1 and bool(
            self.run.state.psi[searched[0]] > max(self.problem.parameters[searched[0]].starts)
        )

    @cached_property
    def is_sharp(self) -> bool:
        """Whether the data pin down the kernel's lengths and periods."""
        problem, profile = self.problem, self.run.profile
        free, size = profile.transform.value != 0, len(problem.searched)
        if self.is_beyond_range:  # only the length's ratio to the variance is determined
            free[:size] &= ~problem.kernel_variances
        roots, axes, _ = lapack.dsyev(profile.information[free][:, free])
        variances = axes**2 @ (1 / np.maximum(np.abs(roots), 1e-12))
        return bool((variances[np.flatnonzero(problem.searched[free[:size]])] < _SHARP**2).all())

    @property
    def noise_freedom(self) -> float:
        """The share of the rows' degrees of freedom that go to the noise: φ tr(Σ⁻¹N) / n."""
        state = self.run.state
        freedom = state.psi[-1] * state.summaries.total_trace[-1] / state.scale
        return float(freedom / len(self.problem.residual))

    @cached_property
    def without_kernel(self) -> State:
        """The state with the kernel's variance given to the noise."""
        problem, state = self.problem, self.run.state
        psi = np.where(problem.kernel_variances, 0, state.psi)
        psi[-1] += problem.level(state.psi) - problem.level(psi)
        same = np.array_equal(psi, state.psi)
        return state if same else problem.at(state.beta, psi, state.shape, 0)

    @cached_property
    def is_clear(self) -> bool:
        """Whether the lengths are sharp, or one length makes a kernel that noise is far from.

        Other lengths then lie on this peak's flanks. But beyond the range, a smooth kernel can
        have another peak further out.
        """
        if self.is_sharp:
            return True
        roles = sorted(slot.role for slot in self.problem.space.form.slots)
        return (
            roles == ["length", "variance"]
            and (self.problem.has_broad_peaks or not self.is_beyond_range)
            and self.without_kernel.objective < self.run.height - _STRONG
        )

    @property
    def is_alone(self) -> bool:
        """Whether no other part of Σ could change places with the kernel either."""
        return self.is_sharp or (not self.is_beyond_range and self.is_clear)
