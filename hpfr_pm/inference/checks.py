"""Tests of the model against its own residuals.

Under every family, a subject's whitened residuals point in a uniformly random direction, whatever
their length. The tests look at that direction, so one set of variances serves all families.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hpfr_pm.design.rank import independent
from hpfr_pm.inference import readings
from hpfr_pm.inference.completion import completed
from hpfr_pm.inference.residuals import by_subject, whitened
from hpfr_pm.likelihood.solver import Plan
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.solution import Solution
from hpfr_pm.symbolic import Array

_LEVEL = 0.01
#: A misfit matters from this loss of log density a row: about what 1% on every interval costs.
_MATTERS = 0.01
#: Larger tables are sampled. This many rows, or subjects, show any misfit that matters.
_ENOUGH_ROWS, _ENOUGH_SUBJECTS = 50_000, 2000
_MEAN_PIECES, _LAGS, _MOST_LEVELS = 16, 8, 12
#: Of a term's variance, the share that the fitted terms must leave for it to be tested.
_NEW = 1e-6


class Finding(NamedTuple):
    """One test's result. `loss` estimates what the misfit takes from the log-likelihood."""

    statistic: float
    p_value: float
    loss: float


class _Sample:
    """The subjects that are checked, and their residuals."""

    def __init__(self, solution: Solution) -> None:
        rows, distance = solution.design.rows, solution.estimate.distance
        count = len(distance)
        wanted = max(min(count, _ENOUGH_SUBJECTS, count * _ENOUGH_ROWS // len(rows.y)), 2)
        # Evenly through the subjects by distance, so that labels play no part.
        places = ((np.arange(wanted) + 0.5) * count / wanted).astype(int)
        self.chosen = np.isin(np.arange(count), np.argsort(distance / rows.counts)[places])
        self.solution, self.kept = solution, self.chosen[rows.code]
        self.rows, self.distance = rows.take(self.kept), distance[self.chosen]
        self.n = self.rows.counts.astype(float)

    @cached_property
    def direction(self) -> Array:
        """The whitened residuals, scaled to a mean square of 1 in each subject."""
        size = np.sqrt(np.maximum(self.distance, 1e-300) / self.n)
        return by_subject(self.solution, whitened, self.chosen) / size[self.rows.code]

    def within(self, columns: Array) -> Array:
        """Return columns less their subjects' means."""
        means = np.add.reduceat(columns, self.rows.starts) / self.n[:, None]
        return columns - means[self.rows.code]


def _chi_square(statistic: float, freedom: int) -> Finding:
    if not freedom:
        return Finding(0.0, 1.0, 0.0)
    return Finding(statistic, float(special.chdtrc(freedom, statistic)), (statistic - freedom) / 2)


def _score_test(score: Array, variance: Array, sizes: Array) -> tuple[float, int]:
    """Return score′ variance⁻ score and its rank. `sizes` are the terms' own variances."""
    unit = np.divide(1, np.sqrt(sizes), out=np.zeros(len(sizes)), where=sizes > 0)
    roots, axes = np.linalg.eigh(variance * np.outer(unit, unit))
    new = roots > _NEW
    return float(np.sum((score * unit @ axes[:, new]) ** 2 / roots[new])), int(new.sum())


def _mean(sample: _Sample) -> Finding:
    """Test whether a finer curve in time, made of straight pieces, would fit better."""
    solution, rows, design = sample.solution, sample.rows, sample.solution.design
    times, fitted = np.unique(rows.time), design.whitened_mean[sample.kept]
    knots = np.quantile(
        times, np.linspace(0, 1, min(len(times), _MEAN_PIECES + 1)), method="nearest"
    )
    pieces = np.column_stack([np.interp(rows.time, knots, unit) for unit in np.eye(len(knots))])
    residual = design.residual[sample.kept] - fitted @ solution.estimate.working[: fitted.shape[1]]
    fitted = fitted[:, independent(fitted)]
    plan = Plan(solution.solver, rows, solution.space.points(rows), "numpy")
    products = plan.summarise(solution.psi, np.hstack([fitted, pieces]), residual, 0).products
    weight = solution.space.family.terms(sample.distance, sample.n, solution.shape).weight
    score = products.weighted(weight)[-1, :-1]
    variance = products.weighted(weight**2 * sample.distance / sample.n)[:-1, :-1]
    old, new = slice(fitted.shape[1]), slice(fitted.shape[1], None)
    follow = np.linalg.lstsq(variance[old, old], variance[old, new])[0].T
    left = score[new] - follow @ score[old], variance[new, new] - follow @ variance[old, new]
    return _chi_square(*_score_test(*left, np.diag(variance)[new]))


def _correlation(sample: _Sample) -> Finding:
    """Test whether the whitened residuals are still correlated a few rows apart."""
    u, code, n = sample.direction, sample.rows.code, sample.n
    lags = range(1, min(_LAGS, int(n.max()) - 1) + 1)
    squares = [
        ((code[lag:] == code[:-lag]) * u[lag:] @ u[:-lag]) ** 2
        / (np.maximum(n - lag, 0) @ (n / (n + 2)))
        for lag in lags
    ]
    return _chi_square(float(sum(squares)), len(lags))


def _spread(sample: _Sample) -> Finding:
    """Test whether their size changes with time within subjects, or with a factor between."""
    solution, rows, design = sample.solution, sample.rows, sample.solution.design
    rank = pd.Series(rows.time).rank(pct=True).to_numpy() - 0.5
    columns = sample.within(np.column_stack([rank, rank**2]))
    # Sizes, and not squares, whose long tail would make the test reject too often.
    variance = (1 - 2 / np.pi) * columns.T @ columns
    sizes = np.full(2, (1 - 2 / np.pi) * len(rank))
    statistic, freedom = _score_test(np.abs(sample.direction) @ columns, variance, sizes)
    levels = [
        pd.get_dummies(rows.traits[rows.starts, index]).to_numpy(float)
        for index, name in enumerate(design.traits)
        if len(np.unique(rows.traits[:, index])) <= min(_MOST_LEVELS, len(sample.n) // 3)
    ]
    if levels:
        groups = np.hstack(levels)
        groups -= groups.mean(axis=0)
        p_value = solution.space.family.p_value(sample.distance, sample.n, solution.shape)
        normal = special.ndtri(pd.Series(p_value).rank().to_numpy() / (len(p_value) + 1))
        between = _score_test(normal @ groups, groups.T @ groups, np.sum(groups**2, axis=0))
        statistic, freedom = statistic + between[0], freedom + between[1]
    return _chi_square(statistic, freedom)


def _readings(sample: _Sample) -> Finding:
    """Test, by Simes's rule, whether some row is too far from its subject's other rows."""
    residual, p_value = readings.left_out(sample.solution, sample.chosen)
    adjusted = np.sort(np.maximum(p_value, 1e-300)) * len(p_value) / np.arange(1, len(p_value) + 1)
    loss = -np.log(adjusted[adjusted < _LEVEL]).sum()
    return Finding(float(np.abs(residual).max()), float(adjusted.min()), float(loss))


#: Each check, and what to do when it fails.
_CHECKS: dict[str, tuple[Callable[[_Sample], Finding], str]] = {
    "mean": (
        _mean,
        'The mean misses a shape in {time}. Give its curve, varying="1", more knots or '
        'basis=hp.BSpline(penalty="auto").',
    ),
    "correlation": (
        _correlation,
        "Serial correlation is left in the residuals. Try another kernel, such as "
        "hp.Exponential() or hp.Matern(), or let hp.select choose one.",
    ),
    "spread": (
        _spread,
        "The spread changes with {time}, or between groups. Try scale={time!r} or noise_scale=, "
        "or a transform of the response.",
    ),
    "readings": (
        _readings,
        "Some single readings are far from their subjects' other rows. Look at "
        'fit.readings.nsmallest(10, "p_value"), and try noise=hp.OutlyingReadings().',
    ),
}


@single_threaded_blas()
def check(solution: Solution) -> pd.DataFrame:
    """Return the table of `Fit.check`."""
    sample, rows = _Sample(completed(solution)), []
    for test, advice in _CHECKS.values():
        found = test(sample)
        failed = bool(found.p_value < _LEVEL and found.loss > _MATTERS * len(sample.rows.y))
        rows.append((*found[:2], failed, advice.format(time=solution.design.time) * failed))
    index = pd.Index(list(_CHECKS), name="check")
    return pd.DataFrame(rows, index, ["statistic", "p_value", "failed", "advice"])
