"""What a fit says of each row and subject, whatever its kind of reading.

Exact readings have closed forms in Σ⁻¹e, which any solver gives. Other readings average the same
measures over each subject's shifts. `of` chooses between the two, once for all the tables.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hpfr_pm.design.rows import Rows
from hpfr_pm.inference.residuals import by_subject
from hpfr_pm.likelihood.history import History
from hpfr_pm.likelihood.integrated import IntegratedLikelihood
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.observation.stack import Stack, TailParameters
from hpfr_pm.solution import Solution
from hpfr_pm.symbolic import Array


def left_out(solution: Solution, chosen: Array | None = None) -> tuple[Array, Array]:
    """Predict each row from its subject's others: its standardised error, and that one's p-value.

    Both follow `design.rows`, and cover the subjects that a mask marks, or all.
    """

    def standardised(history: History, marginal: Array, _: Array) -> Array:
        return history.solve(marginal)[0] / np.sqrt(history.precision_diagonal().T)

    rows = solution.design.rows
    family = solution.space.family
    code = rows.code if chosen is None else rows.code[chosen[rows.code]]
    z = by_subject(solution, standardised, chosen)
    # The other rows' distance is the subject's, less this row's own part.
    d = np.maximum(solution.estimate.distance[code] - z**2, 0)
    others = rows.counts[code] - 1.0
    weight = family.terms(d, others, solution.shape).weight
    return z * np.sqrt(weight), family.tail(z, d, others, solution.shape)


@dataclass(frozen=True)
class FittedReadings:
    """A fit's readings, which here are exact. It serves an observation model as `FittedRows`."""

    solution: Solution

    @property
    def rows(self) -> Rows:
        """The fitted rows."""
        return self.solution.design.rows

    @property
    def shift(self) -> Array:
        """Each row's response less its expected value as an exact reading."""
        return np.broadcast_to(self.solution.shift, self.rows.y.shape)

    def by_row(self, measure: Callable[[Stack, TailParameters], Array]) -> Array:
        """Apply a function to each stack of subjects, and return its value for each row."""
        solution = self.solution
        return IntegratedLikelihood(solution.space).by_row(solution.estimate.working, measure)

    def left_out(self) -> tuple[Array, Array]:
        """Return each row's standardised error from its subject's others, and its p-value."""
        return left_out(self.solution)

    def subject_weights(self) -> tuple[Array, Array]:
        """Return each subject's weight E[r | y], and the p-value of its distance."""
        family = self.solution.space.family
        arguments = self.solution.estimate.distance, self.rows.counts * 1.0, self.solution.shape
        return family.terms(*arguments).weight, family.p_value(*arguments)

    def completed(self) -> Solution:
        """Return the fit as one of exact readings, for the checks that are made for those."""
        return self.solution


@dataclass(frozen=True)
class _FittedShiftedReadings(FittedReadings):
    """A fit's readings, where some may be outlying or censored."""

    def left_out(self) -> tuple[Array, Array]:
        solution = self.solution
        error, p_value = IntegratedLikelihood(solution.space).left_out(solution.estimate.working)
        return error, p_value

    def subject_weights(self) -> tuple[Array, Array]:
        expectations = self.solution.expectations  # type: ignore[attr-defined]
        return expectations.weight, expectations.p_value

    @single_threaded_blas()
    def completed(self) -> Solution:
        """Replace each reading by one fixed draw of its exact value.

        Under the model such data follow the paper's law. The result has the fit's estimates, but
        no errors of its own.
        """
        solution = self.solution
        working = solution.estimate.working
        y = self.rows.y - IntegratedLikelihood(solution.space).drawn_shift(working)
        likelihood = solution.likelihood.ordinary(y[np.argsort(self.rows.position)])
        natural = np.delete(solution.space.natural(working), solution.space.blocks["observation"])
        estimate = replace(solution.estimate, working=likelihood.space.working(natural))
        _, distance = Solution(likelihood, estimate).recomputed()
        return Solution(likelihood, replace(estimate, distance=distance))


def of(solution: Solution) -> FittedReadings:
    """Return a fit's readings."""
    if solution.design.specification.observation.closed_form:
        return FittedReadings(solution)
    return _FittedShiftedReadings(solution)


@single_threaded_blas()
def table(solution: Solution) -> pd.DataFrame:
    """Return the table of `Fit.readings`."""
    design = solution.design
    fitted = of(solution)
    residual, p_value = fitted.left_out()
    columns = {"residual": residual, "p_value": p_value}
    columns |= design.specification.observation.reading_columns(fitted)
    order = np.argsort(design.rows.position)
    return pd.DataFrame({name: row[order] for name, row in columns.items()}, design.data.index)


@single_threaded_blas()
def notes(solution: Solution) -> list[str]:
    """Return what a summary says of single readings."""
    design = solution.design
    labels = design.data.index[design.rows.position]
    return design.specification.observation.notes(of(solution), labels)
