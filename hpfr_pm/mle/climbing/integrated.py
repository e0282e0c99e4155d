"""Newton's method on the likelihood of outlying or censored readings.

That likelihood is a sum, or an integral, of which only the larger terms are taken. Which terms
those are depends on the parameters, and is called the *choices*. While the choices are held the
likelihood is smooth, and when they are made again it jumps a little.

The score and β's information are exact. The rest of the information is a difference of scores,
taken with the choices held. That costs an evaluation for each parameter, so it is kept from one
iteration to the next for as long as the climb converges quickly.

A run's *height* is its objective, and its *gain* is the rise that its next full step predicts.
Steps are in the coordinates x of a `Transform`, in which a parameter's derivative is its `unit`,
times eˣ if it is `curved`. The units change little over a short step, and information that is kept
only proposes steps, which must then raise the objective.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg

from hpfr_pm.likelihood.integrated import Evaluation, IntegratedLikelihood
from hpfr_pm.mle.climbing.adjusted import Adjustment
from hpfr_pm.mle.climbing.newton import RADIUS, QuadraticModel, Step, line_search
from hpfr_pm.mle.climbing.run import FinalValues, Run, path_below
from hpfr_pm.mle.climbing.transform import Transform
from hpfr_pm.mle.problem import Problem
from hpfr_pm.observation.stack import Effort
from hpfr_pm.symbolic import Array

#: The step of a difference of scores, in transformed coordinates.
_DIFFERENCE = 1e-4
#: The information is taken again after a longer step than this, in transformed coordinates.
_SHORT_STEP = 0.5
#: It is also taken again after a step that divided the gain by less than this number.
_FAST_CUT = 3.0
#: A gain below this that falls slowly is on its way to a limit, such as a noise of zero.
_CREEPING_GAIN = 1e-5
#: Below full effort, a climb ends when a step that had to be shortened rises by less than this.
_STALLED_RISE = 0.05
#: Within this gain of the top, β's information is not worked out again either.
_CLOSE_GAIN = 0.1
#: The most steps that a line search tries. Each costs a whole evaluation.
_ATTEMPTS = 12
#: With rough choices, a smaller gain than this is hidden by the jumps between them.
_ROUGH_JUMP = 1e-3
#: β's information is taken to be at least this share of that if the true values were known.
_LEAST_INFORMATION = 0.01
#: This share is added to that matrix's diagonal, so that rounding cannot make it indefinite.
_JITTER = 1e-13


@dataclass(frozen=True)
class IntegratedState:
    """Parameters, with the objective there and its derivatives."""

    working: Array
    psi: Array
    objective: float  # the log-likelihood, less any penalty
    score: Array
    #: β's observed information, and its information if all the true values were known, with any
    #: penalty's added to both, (2, coefficients, coefficients).
    curvature: Array
    evaluation: Evaluation
    #: The information's columns for the parameters past β, in transformed coordinates.
    columns: Array | None = None
    #: Whether those columns were taken at an earlier state.
    inherited: bool = False

    @property
    def distance(self) -> Array:
        """Each subject's distance."""
        return self.evaluation.distance

    @property
    def weight(self) -> Array:
        """Each subject's E[r | y]."""
        return self.evaluation.weight

    def mean_root(self) -> Array:
        """Return F such that FF′ inverts β's information, once that is made positive definite."""
        observed, known = self.curvature
        if not len(known):
            return known
        shares, axes = linalg.eigh(observed, known + _JITTER * np.diag(np.diag(known)))
        return axes / np.sqrt(np.maximum(np.abs(shares), _LEAST_INFORMATION))


@dataclass(frozen=True)
class IntegratedObjective:
    """The log-likelihood of outlying or censored readings, less any penalty, as an `Objective`.

    Attributes
    ----------
    problem : Problem
        The same model with exact readings. It lends its penalty and its parameters' units.
    likelihood : IntegratedLikelihood
        What is evaluated.
    effort : Effort
        How carefully the choices are made. Rough ones are made again at every step, and others are
        held from the start of a climb to its end.
    adjustments : list of Adjustment
        Terms that are added, as in `Adjusted`.
    """

    problem: Problem
    likelihood: IntegratedLikelihood
    effort: Effort = Effort.ROUGH
    adjustments: Sequence[Adjustment] = ()
    algorithm = "Newton"

    @property
    def _holds_choices(self) -> bool:
        return self.effort is not Effort.ROUGH

    def at(self, working: Array) -> IntegratedState:
        return self.evaluate(working, self.effort)

    def evaluate(self, working: Array, how: Effort | list[Any], order: int = 2) -> IntegratedState:
        """Evaluate with new choices made at some effort, or with the choices that are given."""
        found = self.likelihood.evaluate(working, order, how)
        beta, psi, _ = self.problem.space.split(working)
        objective = float(found.logliks.sum()) - self.problem.penalty_at(beta)
        score = found.score.copy()
        curvature = found.curvature
        if self.problem.penalty is not None:
            score[: len(beta)] -= self.problem.penalty.gradient(beta)
            curvature = curvature + self.problem.penalty.matrix
        return IntegratedState(working, psi, objective, score, curvature, found)

    def height(self, state: IntegratedState) -> float:
        """Return the objective with its adjustments."""
        return state.objective + sum(term.value(self.problem, state) for term in self.adjustments)

    def profile_height(self, working: Array) -> float:
        """Return the objective after one Newton step in β, as the quadratic predicts it."""
        state = self.at(working)
        standardised = state.score[: self.problem.space.n_mean] @ state.mean_root()
        return state.objective + float(standardised @ standardised) / 2

    def begin(self, state: IntegratedState, path: tuple[float, ...] = ()) -> Run[IntegratedState]:
        transform = self._transform(state.working)
        if state.columns is None:
            # The differences need no great accuracy, so they are never taken at full effort.
            base = self.evaluate(state.working, Effort.FAIR, 1) if self._holds_choices else state
            state = replace(state, columns=self._columns(base, transform), inherited=False)
        return Run.at(state, self._model(state, transform), (*path, self.height(state)))

    def iterate(self, run: Run[IntegratedState], tolerance: float) -> Run[IntegratedState]:
        def attempt(step: Step, failures: int) -> IntegratedState | None:
            state = self._take(run, step, failures)
            return state if self.height(state) > run.height else None

        least_gain = tolerance / 10 if self._holds_choices else _ROUGH_JUMP
        attempts = 1 if run.state.inherited else _ATTEMPTS
        found = line_search(run.propose, attempt, least_gain, attempts=attempts)
        if found is None:
            return self._refreshed(run) if run.state.inherited else replace(run, stuck=True)

        state = found.outcome
        if np.abs(found.step.x).max() < _SHORT_STEP:
            state = replace(state, columns=run.state.columns, inherited=True)
        after = self.begin(state, run.path)
        slow_gain = max(run.gain / _FAST_CUT, tolerance)
        if after.state.inherited and after.gain > slow_gain:
            after = self._refreshed(after)
        creeping = slow_gain < after.gain < _CREEPING_GAIN
        # Below full effort the sum is too coarse to be worth climbing by such small steps.
        rise = after.height - run.height
        stalled = self.effort is not Effort.FULL and found.radius < RADIUS and rise < _STALLED_RISE
        return replace(after, stuck=creeping or stalled)

    def final_values(self, run: Run[IntegratedState]) -> FinalValues:
        """Return the values of the likelihood itself, at full effort and with no adjustments.

        The score is the run's own, since it is near zero only under the choices that were held.
        """
        space = self.problem.space
        working = run.state.working
        state = self.evaluate(working, Effort.FULL)
        if space.observation.identifies_noise:
            # `fisher` serves only to find ridges in ψ. The identity says that there is none.
            fisher = np.eye(space.form.size)
        else:
            curvature = self.problem.at(*space.split(working), 2).summaries.curvature
            assert curvature is not None
            fisher = curvature.fisher
        inverse_root = np.linalg.inv(state.mean_root())
        return FinalValues(
            loglik=float(state.evaluation.logliks.sum()),
            path=(*path_below(run, state.objective), state.objective),
            distance=state.distance,
            transform=run.transform,
            score=run.state.score,
            information=self._information(state, run.transform),
            mean_information=inverse_root.T @ inverse_root,
            fisher=fisher,
        )

    def _refreshed(self, run: Run[IntegratedState]) -> Run[IntegratedState]:
        """Stay where the run is, and take the information again."""
        return self.begin(replace(run.state, columns=None), run.path[:-1])

    def _take(self, run: Run[IntegratedState], step: Step, failures: int) -> IntegratedState:
        """Evaluate the objective where a step leads."""
        beta = run.state.working[: self.problem.space.n_mean]
        beta = beta + run.model.beta_move(step.x, failures)
        working = np.concatenate([beta, run.transform.point(step.x)])
        if not self._holds_choices:
            return self.at(working)
        choices = run.state.evaluation.choices
        if run.gain < _CLOSE_GAIN:
            return replace(self.evaluate(working, choices, 1), curvature=run.state.curvature)
        return self.evaluate(working, choices)

    def _transform(self, working: Array) -> Transform:
        """Transform all parameters but β. Those of exact readings keep their usual units."""
        space = self.problem.space
        usual = Transform.around(self.problem, self.problem.at(*space.split(working), 1))
        transform = Transform.of(space.parameters, working[space.n_mean :])
        shared = len(usual.value)
        transform.unit[:shared] = usual.unit
        transform.lower[:shared] = usual.lower
        transform.unit[shared:] += space.observation.least_units(len(self.problem.residual))
        if space.observation.noise_in_logs:
            transform.unit[space.form.noise_index] = transform.value[space.form.noise_index]
        return transform

    def _model(self, state: IntegratedState, transform: Transform) -> QuadraticModel:
        """Profile β out of the quadratic, in coordinates in which β's information is I."""
        assert state.columns is not None
        root = state.mean_root()
        n_mean = len(root)
        beta_score = state.score[:n_mean] @ root
        cross = root.T @ state.columns[:n_mean]
        model = QuadraticModel(
            transform=transform,
            score=state.score[n_mean:] * transform.unit - beta_score @ cross,
            information=state.columns[n_mean:] - cross.T @ cross,
            beta_step=root @ beta_score,
            beta_gain=float(beta_score @ beta_score) / 2,
            beta_slope=root @ cross / transform.unit,
            working_score=state.score[n_mean:],
            kind="differenced",
        )
        for term in self.adjustments:
            model = model.plus(*term.derivatives(self.problem, state))
        return model

    def _columns(self, state: IntegratedState, transform: Transform) -> Array:
        """Return the observed information's columns past β, in transformed coordinates."""
        space = self.problem.space
        n_mean = space.n_mean
        low, high = transform.box
        steps = np.diag(np.where(high > _DIFFERENCE, _DIFFERENCE, -_DIFFERENCE))
        multiplier = space.observation.noise_multiplier
        if multiplier is not None:
            # Only the noise times this parameter, the outliers' inflation, is well determined. Both
            # are on log scales. One step follows that ridge, because its slight curvature would be
            # lost in the errors of two separate steps.
            index = space.blocks["observation"].start + multiplier - n_mean
            if low[index] < -_DIFFERENCE:
                steps[space.form.noise_index, index] = -_DIFFERENCE

        units = np.concatenate([np.ones(n_mean), transform.unit])
        falls = []
        for x in steps:
            working = np.concatenate([state.working[:n_mean], transform.point(x)])
            score = self.evaluate(working, state.evaluation.choices, 1).score
            score[n_mean:] *= np.exp(x * transform.curved)  # the chain rule, at x
            falls.append((state.score - score) * units)
        columns = np.linalg.solve(steps, np.array(falls)).T
        columns[n_mean:] = (columns[n_mean:] + columns[n_mean:].T) / 2
        return columns

    def _information(self, state: IntegratedState, transform: Transform) -> Array:
        """Return the whole observed information, in working parameters."""
        n_mean = self.problem.space.n_mean
        unit = transform.unit
        base = self.evaluate(state.working, Effort.FAIR, 1)
        columns = self._columns(base, transform)
        # This undoes the chain rule, which multiplied by the units and took the score off the
        # diagonal of each curved parameter.
        rest = columns[n_mean:] + np.diag(base.score[n_mean:] * unit * transform.curved)
        cross = columns[:n_mean] / unit
        return np.block([[state.curvature[0], cross], [cross.T, rest / np.outer(unit, unit)]])
