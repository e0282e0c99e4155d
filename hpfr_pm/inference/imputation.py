"""One visit's missing readings, replaced by their means under assumptions about dropout.

Let a subject have the readings y, and lack the one at the visit v. Given y, that reading has the
mean μᵥ + b′(y − μ), where b = Σ⁻¹k and k is the covariance of y with it. The subject's r scales Σ
and k alike, so this holds for every family. A strategy sets μ and μᵥ, from the mean of the
subject's own arm and that of the reference arm:

=============  ==========  =========================================================
Strategy       μ           μᵥ
=============  ==========  =========================================================
"mar"          own         own
"jump"         own         reference
"copy"         reference   reference
"increments"   own         own at the last reading, plus the reference's change since
=============  ==========  =========================================================

Where the arms' covariances differ, b is the reference arm's in all but "mar", as in Carpenter,
Roger and Kenward (2013).
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.design.rows import Rows
from hpfr_pm.errors import DataError, listed
from hpfr_pm.inference.visits import Schedule, is_set_by
from hpfr_pm.likelihood.blocks import patterns
from hpfr_pm.likelihood.parameter_space import points_in_data_units
from hpfr_pm.parallel import held_warnings
from hpfr_pm.solution import Solution
from hpfr_pm.symbolic import Array

STRATEGIES = ("mar", "jump", "copy", "increments")


@dataclass(frozen=True)
class _InOneArm:
    """The subjects who lack the visit, as if each were in a given arm."""

    history: Rows  # the rows that they have
    target: Rows  # a row for each, at the visit

    @cached_property
    def _patterns(self) -> tuple[Array, Array]:
        """One subject for each distinct covariance, and each subject's place among those."""
        target = points_in_data_units(self.target)[self.history.code]
        groups = patterns(self.history, np.hstack([points_in_data_units(self.history), target]))
        pattern = np.empty(len(self.history.subjects), int)
        for place, group in enumerate(groups):
            pattern[group] = place
        return np.array([group[0] for group in groups]), pattern

    def coefficients(self, solution: Solution) -> Array:
        """Return b, with an entry for each row of the history."""
        history = self.history
        subjects, pattern = self._patterns
        solver = solution.solver
        psi = solution.psi[None]
        # Histories are padded to one length, with rows that are independent of all the others.
        steps = np.arange(history.counts.max())
        lengths = history.counts[subjects, None]
        is_real = steps < lengths
        places = history.starts[subjects, None] + np.minimum(steps, lengths - 1)
        seen = solution.space.points(history)[places]
        both = np.hstack([seen, solution.space.points(self.target)[subjects, None]])
        (between,) = solver.between(psi, seen[:, :, None], both[:, None, :])
        noise = solver.noise(psi, seen.reshape(-1, seen.shape[2])).reshape(is_real.shape)
        sigma = between[:, :, :-1] * (is_real[:, :, None] & is_real[:, None, :])
        sigma[:, steps, steps] += noise
        b = np.linalg.solve(sigma, between[:, :, -1:] * is_real[:, :, None])[:, :, 0]
        step = np.arange(len(history.code)) - history.starts[history.code]
        return b[pattern[history.code], step]


class Imputation:
    """Completes one visit of a trial, at the estimates of any fit of its model.

    Parameters
    ----------
    design, plan
        The trial and its schedule. No subject has two rows at one visit.
    visit : int
        The visit's place in the schedule.
    arm : array
        Each subject's arm, numbered from 0 for the reference.
    strategies : list of str
        Some of `STRATEGIES`.

    Attributes
    ----------
    missing : array
        Marks the subjects who lack the visit.
    """

    def __init__(
        self, design: Design, plan: Schedule, visit: int, arm: Array, strategies: list[str]
    ) -> None:
        self._design = design
        self._plan = plan
        self._visit = visit
        self._arm = arm
        self._strategies = strategies
        self.missing = ~plan.attended[:, visit]
        #: The places in `design.rows` of those subjects' readings.
        self._history = np.flatnonzero(self.missing[design.rows.code])
        #: Marks, among them, those who left. The others came back, so theirs is only a gap.
        self._left = ~plan.attended[self.missing, visit:].any(axis=1)
        if self.missing.any():
            self._own = self._in_arm(arm)
            self._reference = self._own if strategies == ["mar"] else self._in_arm(0 * arm)

    def completed(self, solution: Solution, readings: Array) -> Array:
        """Return every subject's value at the visit, (subjects, strategies).

        `readings` follows the whole trial's rows, even if `solution` was fitted to fewer.
        """
        result = np.empty((len(self.missing), len(self._strategies)))
        result[~self.missing] = readings[self._plan.visit == self._visit, None]
        if self.missing.any():
            imputed = self._imputed(solution, readings[self._history])
            for index, name in enumerate(self._strategies):
                result[self.missing, index] = np.where(self._left, imputed[name], imputed["mar"])
        return result

    def _imputed(self, solution: Solution, y: Array) -> dict[str, Array]:
        design = solution.design
        working = solution.estimate.working[: solution.space.n_mean]
        beta = design.offset + design.to_coefficients @ working
        own = self._own
        reference = self._reference
        subject = own.history.code
        own_mean = own.history.mean @ beta
        reference_mean = reference.history.mean @ beta
        own_b = own.coefficients(solution)
        b = own_b if reference is own else reference.coefficients(solution)
        at_visit = reference.target.mean @ beta
        jump = at_visit + np.bincount(subject, b * (y - own_mean))
        last = own.history.starts + own.history.counts - 1
        return {
            "mar": own.target.mean @ beta + np.bincount(subject, own_b * (y - own_mean)),
            "jump": jump,
            "copy": at_visit + np.bincount(subject, b * (y - reference_mean)),
            "increments": jump + (own_mean - reference_mean)[last],
        }

    def _in_arm(self, arm: Array) -> _InOneArm:
        """Build the rows of the subjects who lack the visit, with each put in an arm."""
        rows = self._design.rows
        first_rows = rows.starts[self.missing]
        history = self._rows(self._history, arm, self._plan.visit[self._history])
        return _InOneArm(
            history, self._rows(first_rows, arm, np.full(len(first_rows), self._visit))
        )

    def _rows(self, sources: Array, arm: Array, visit: Array) -> Rows:
        """Copy some of `design.rows`, and move each to a visit and to its subject's `arm`."""
        design = self._design
        rows = design.rows
        subject = rows.code[sources]
        n_visits = len(self._plan.times)
        fitted_arm = self._arm[rows.code]
        # A column that the visit, the arm or the two together set is taken from a row with those.
        keys = [
            (self._plan.visit, visit),
            (fitted_arm, arm[subject]),
            (fitted_arm * n_visits + self._plan.visit, arm[subject] * n_visits + visit),
        ]
        table = {}
        for name in design.predictors:
            chosen = sources
            key = next((key for key in keys if is_set_by(design, name, key[0])), None)
            if key is not None:
                chosen = _first_with(*key, name)
            elif name in (*design.needs["mean"], *design.needs["random"]):
                refuse_changing(design, name)
            table[name] = design.data[name].array[rows.position[chosen]]
        with held_warnings():  # of rows that cannot be estimated, which are refused here
            found = design.read(pd.DataFrame(table), ("mean", "random", "noise"), "data")
        if len(found.position) < len(sources):
            lost = np.unique(np.delete(subject, found.position))
            raise DataError(
                f"The missing reading of {design.subject} {listed(rows.subjects[lost], 3)} cannot "
                "be imputed: the mean that it needs is in a cell without fitted rows, such as an "
                "arm that no one stayed in. Take an earlier visit, or fit a simpler mean."
            )
        # Reading sorts rows by their ids, and an id that includes the arm may now be another's.
        kept, code = np.unique(subject, return_inverse=True)
        found = found.take(np.argsort(found.position))
        return replace(found, subjects=rows.subjects[kept], code=code)


def refuse_changing(design: Design, name: str) -> None:
    """Refuse a covariate whose value at a missed visit is not known."""
    if not is_set_by(design, name, design.rows.code):
        raise DataError(
            f"The covariate {name!r} changes within a subject, so its value at a missed visit is "
            "not known. Use its value at baseline, or leave it out of the model and of covariates=."
        )


def _first_with(fitted: Array, wanted: Array, name: str) -> Array:
    """Find the first row with each wanted value of a key."""
    values, first_rows = np.unique(fitted, return_index=True)
    places = pd.Index(values).get_indexer(wanted)
    if (places < 0).any():
        raise DataError(
            f"{name!r} follows from the arm and the visit, but no subject of one arm reached a "
            "visit at which it is needed. Take an earlier visit, or leave it out of the model."
        )
    return first_rows[places]
