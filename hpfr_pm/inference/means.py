"""Tables of means and contrasts, from a maximum or from posterior draws."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from hpfr_pm.errors import ConvergenceWarning, DataError, check_choice, check_level, listed, warn
from hpfr_pm.inference import bands
from hpfr_pm.inference.estimands import Estimands
from hpfr_pm.inference.scales import Scale
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.solution import PosteriorDraws, Solution
from hpfr_pm.symbolic import Array

#: The step of the delta method's difference, in standard errors.
_STEP = 1e-3


class Report(NamedTuple):
    """How estimates are reported: the options of `contrasts`."""

    level: float = 0.95
    information: str | None = None
    adjust: str | None = None
    scale: Scale = Scale()


def table(source: Solution | PosteriorDraws, estimands: Estimands, report: Report) -> pd.DataFrame:
    """Estimate linear functions of β, with their limits."""
    check_level(report.level)
    check_choice("adjust", report.adjust, (None, "holm", "simultaneous", "tukey"))
    if report.adjust == "tukey" and not estimands.levels_in_pairs:
        raise DataError(
            'adjust="tukey" is for all the pairs of levels. Pass pairs=True, or use '
            'adjust="simultaneous", which serves any contrasts.'
        )
    if isinstance(source, Solution):
        columns = _from_maximum(source, estimands, report)
    else:
        columns = _from_draws(source, estimands, report)
    if estimands.lone and report.information != "robust":  # the sandwich says so itself
        warn(
            f"There is only one subject in {listed(estimands.lone, 3)}, so its error rests wholly "
            "on the model's variances. Merge it with another level, or read it with care."
        )
    known = {name: np.where(estimands.known, values, np.nan) for name, values in columns.items()}
    return labelled(estimands.labels, known)


def labelled(labels: pd.DataFrame, columns: dict[str, Array]) -> pd.DataFrame:
    """Put results beside their labels."""
    result = pd.concat([labels, pd.DataFrame(columns)], axis=1)
    if result.columns.has_duplicates:
        raise DataError(
            f"The column {listed(result.columns[result.columns.duplicated()])} has the name of one "
            "of the result's. Rename it in the data."
        )
    return result


@single_threaded_blas()
def _from_maximum(solution: Solution, estimands: Estimands, report: Report) -> dict[str, Array]:
    """Give each function Student's interval and test."""
    law = solution.mean_law(report.information)
    if not solution.estimate.converged:
        warn("The fit did not converge, so these results may be wrong.", ConvergenceWarning)
    rows = estimands.rows
    estimate = rows @ solution.uncertainty.natural[: rows.shape[1]]
    se = law.errors(rows, estimands.names)
    tested = se > 0
    freedom = np.full(len(rows), np.nan)
    p_value = np.full(len(rows), np.nan)
    half = se.copy()  # which is right where the error is 0 or NaN
    if tested.any():
        freedom[tested] = law.freedom(rows[tested])
        t = estimate[tested] / se[tested]
        loading = rows[tested] @ law.root
        p_value[tested], critical = _tests(t, freedom[tested], loading, estimands, report)
        half[tested] *= critical
    scale = report.scale
    lower, upper = np.sort(scale(np.array([estimate - half, estimate + half])), axis=0)
    if scale.convert is not None:
        change = scale.convert(estimate + _STEP * se) - scale.convert(estimate - _STEP * se)
        se = np.abs(change) / (2 * _STEP)
    return {
        "estimate": scale(estimate),
        "se": se,
        "df": freedom,
        "lower": lower,
        "upper": upper,
        "p_value": p_value,
    }


def _tests(
    t: Array, freedom: Array, loading: Array, estimands: Estimands, report: Report
) -> tuple[Array, Array]:
    """Return adjusted p-values, and the half widths of intervals in standard errors."""
    level = report.level
    if report.adjust == "tukey":
        return bands.tukey(t, freedom, estimands.levels_in_pairs, level)
    p_value = bands.p_values(t, freedom)
    largest = None
    if report.adjust == "holm":  # its steps give no intervals, so they are Bonferroni's
        p_value = bands.holm(p_value)
        level = 1 - (1 - level) / len(t)
    if report.adjust == "simultaneous" and len(t) > 1:
        largest = bands.largest_of_normals(bands.square(loading))
        p_value = bands.single_step(p_value, largest)
    return p_value, bands.half_widths(np.ones(len(t)), freedom, level, largest)


def _from_draws(
    posterior: PosteriorDraws, estimands: Estimands, report: Report
) -> dict[str, Array]:
    """Summarise each function's draws."""
    if report.information is not None:
        raise DataError("A posterior has no information=. Leave it out, or use a fit.")
    if report.adjust == "holm":
        raise DataError('A posterior has no p-values for "holm". Use adjust="simultaneous".')
    design = posterior.design
    rows = estimands.rows
    draws = posterior.working[:, : rows.shape[1]] @ (rows @ design.to_coefficients).T
    draws += rows @ design.offset
    estimate = draws.mean(axis=0)
    limits = np.quantile(draws, [(1 - report.level) / 2, (1 + report.level) / 2], axis=0)
    if report.adjust is not None:
        # Rows run pair by pair, and Tukey's families are the pairs at each value of `at`.
        pairs = estimands.levels_in_pairs * (estimands.levels_in_pairs - 1) // 2
        families = len(rows) // pairs if report.adjust == "tukey" else 1
        for first in range(families):
            own = slice(first, None, families)
            limits[:, own] = _stretched(limits[:, own], estimate[own], draws[:, own], report.level)
    scale = report.scale
    if scale.convert is not None:  # a median, unlike a mean, is the same on every scale
        estimate = np.median(draws, axis=0)
        draws = scale.convert(draws)
    lower, upper = np.sort(scale(limits), axis=0)
    sd = draws.std(axis=0, ddof=1)
    return {"estimate": scale(estimate), "sd": sd, "lower": lower, "upper": upper}


def _stretched(limits: Array, centre: Array, draws: Array, level: float) -> Array:
    """Stretch all intervals by one factor, until `level` of the draws lie within all of them."""
    reach = np.where(draws < centre, *limits) - centre
    needed = np.divide(draws - centre, reach, out=np.zeros(draws.shape), where=reach != 0)
    return centre + max(np.quantile(needed.max(axis=1), level), 1) * (limits - centre)
