"""Tests of the model against its own residuals.

Under every family, a subject's whitened residuals point in a uniformly random direction, whatever
their length. The tests look at that direction, so one set of variances serves all families.
"""

from collections.abc import Callable
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hpfr_pm.design.rank import independent
from hpfr_pm.inference import check_advice, readings
from hpfr_pm.inference.residuals import by_subject, whitened
from hpfr_pm.likelihood.plan import Plan
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.solution import Solution
from hpfr_pm.symbolic import Array

#: A check can fail only if its p-value is below this.
_LEVEL = 0.01
#: A misfit matters from this loss of log density a row: about what 1% on every interval costs.
_MATTERS = 0.01
#: A table with more rows than this is sampled, because so many show any misfit that matters.
_ENOUGH_ROWS = 50_000
#: So is a table with more subjects than this.
_ENOUGH_SUBJECTS = 2000
#: The mean is set against a curve of up to this many straight pieces.
_MEAN_PIECES = 16
#: It is set against the responses themselves in this many periods, with equal numbers of rows.
_PERIODS = 10
#: Serial correlation is sought up to this many rows apart.
_LAGS = 8
#: The spread is compared between the levels of a covariate that has at most this many.
_MOST_LEVELS = 12
#: Each of those levels should have this many subjects, on average.
_SUBJECTS_A_LEVEL = 3
#: A term is tested only if the fitted terms leave this share of its variance unexplained.
_NEW = 1e-6
#: The variance of the absolute value of a standard normal variable.
_VARIANCE_OF_SIZE = 1 - 2 / np.pi
#: A positive number that stands in for zero under a logarithm or in a divisor.
_TINY = 1e-300


class Finding(NamedTuple):
    """One test's result."""

    statistic: float
    p_value: float
    loss: float  # an estimate of what the misfit takes from the log-likelihood
    advice: Callable[[], str]


class _ScoreTest(NamedTuple):
    """A χ² statistic and its degrees of freedom."""

    statistic: float
    df: int

    @classmethod
    def of(cls, score: Array, variance: Array, sizes: Array) -> "_ScoreTest":
        """Return score′ variance⁻ score and its rank. `sizes` are the terms' own variances."""
        unit = np.divide(1, np.sqrt(sizes), out=np.zeros(len(sizes)), where=sizes > 0)
        roots, axes = np.linalg.eigh(variance * np.outer(unit, unit))
        new = roots > _NEW
        return cls(float(np.sum((score * unit @ axes[:, new]) ** 2 / roots[new])), int(new.sum()))

    @property
    def p_value(self) -> float:
        return float(special.chdtrc(self.df, self.statistic)) if self.df else 1.0

    def finding(self, advice: Callable[[], str]) -> Finding:
        return Finding(self.statistic, self.p_value, (self.statistic - self.df) / 2, advice)


class _Sample:
    """The subjects that are checked, and their residuals.

    `chosen` marks those subjects, and `kept` marks their rows among `design.rows`.
    """

    def __init__(self, fitted: Solution) -> None:
        #: The design as the user gave it, for the advice.
        self.given = fitted.design
        self.solution = readings.of(fitted).completed()
        rows = self.solution.design.rows
        distance = self.solution.estimate.distance
        count = len(distance)
        wanted = max(min(count, _ENOUGH_SUBJECTS, count * _ENOUGH_ROWS // len(rows.y)), 2)
        # They are spread evenly through the subjects by distance, so that labels play no part.
        places = ((np.arange(wanted) + 0.5) * count / wanted).astype(int)
        self.chosen = np.isin(np.arange(count), np.argsort(distance / rows.counts)[places])
        self.kept = self.chosen[rows.code]
        self.rows = rows.take(self.kept)
        self.distance = distance[self.chosen]
        self.n = self.rows.counts.astype(float)

    @cached_property
    def residual(self) -> Array:
        """The responses less the fitted mean."""
        design = self.solution.design
        beta = self.solution.estimate.working[: self.solution.space.n_mean]
        return design.residual[self.kept] - design.whitened_mean[self.kept] @ beta

    @cached_property
    def direction(self) -> Array:
        """The whitened residuals, scaled to a mean square of 1 in each subject."""
        size = np.sqrt(np.maximum(self.distance, _TINY) / self.n)
        return by_subject(self.solution, whitened, self.chosen) / size[self.rows.code]

    def within(self, columns: Array) -> Array:
        """Return columns less their subjects' means."""
        means = np.add.reduceat(columns, self.rows.starts) / self.n[:, None]
        return columns - means[self.rows.code]

    def fails(self, finding: Finding) -> bool:
        """Tell whether a misfit is both clear and large enough to matter."""
        return bool(finding.p_value < _LEVEL and finding.loss > _MATTERS * len(self.rows.y))


def _mean(sample: _Sample) -> Finding:
    """Test whether the mean is far from the data; and if it is not, whether it misses a shape."""
    distant = _distant_mean(sample)
    return distant if distant and sample.fails(distant) else _mean_shape(sample)


def _mean_shape(sample: _Sample) -> Finding:
    """Test whether a finer curve in time, made of straight pieces, would fit better."""
    solution = sample.solution
    rows = sample.rows
    times = np.unique(rows.time)
    shares = np.linspace(0, 1, min(len(times), _MEAN_PIECES + 1))
    knots = np.quantile(times, shares, method="nearest")
    pieces = np.column_stack([np.interp(rows.time, knots, unit) for unit in np.eye(len(knots))])
    fitted = solution.design.whitened_mean[sample.kept]
    fitted = fitted[:, independent(fitted)]

    plan = Plan(solution.solver, rows, solution.space.points(rows), "numpy")
    columns = np.hstack([fitted, pieces])
    products = plan.summarise(solution.psi, columns, sample.residual, 0).products
    weight = solution.space.family.terms(sample.distance, sample.n, solution.shape).weight
    score = products.weighted(weight)[-1, :-1]
    variance = products.weighted(weight**2 * sample.distance / sample.n)[:-1, :-1]

    # Take out of the pieces what the fitted columns explain.
    old = slice(fitted.shape[1])
    new = slice(fitted.shape[1], None)
    regression = np.linalg.lstsq(variance[old, old], variance[old, new])[0].T
    test = _ScoreTest.of(
        score[new] - regression @ score[old],
        variance[new, new] - regression @ variance[old, new],
        np.diag(variance)[new],
    )
    return test.finding(partial(check_advice.stiff_mean, sample.given))


def _distant_mean(sample: _Sample) -> Finding | None:
    """Find a period in which the mean is far from the responses, without trusting Σ.

    The score test measures residuals against Σ, so a Σ that is far too large can hide any gap. Here
    a period is suspect if the median of its subjects' mean residuals is over their standard
    deviation. No skewness can do that, since a mean is always within that much of the median.

    Dropout can do it under a sound model, because those who remain need not be typical. So the
    sign test that follows counts every subject who has left as being on the other side.
    """
    rows = sample.rows
    edges = np.quantile(rows.time, np.arange(1, _PERIODS) / _PERIODS)
    period = np.searchsorted(edges, rows.time)
    last_period = np.maximum.reduceat(period, rows.starts)
    periods = np.unique(period)
    findings = []
    for index in periods:
        inside = period == index
        residuals = pd.Series(sample.residual[inside]).groupby(rows.code[inside]).mean().to_numpy()
        median = float(np.median(residuals))
        sd = float(np.std(residuals))
        if not 0 < sd < abs(median):
            continue
        agreeing = np.count_nonzero(residuals * median > 0)
        total = len(residuals) + np.count_nonzero(last_period < index)
        two_sided = 2 * special.bdtrc(agreeing - 1, total, 0.5)
        time = float(np.median(rows.time[inside]))
        findings.append(
            Finding(
                statistic=(2 * agreeing - total) ** 2 / total,
                p_value=min(float(two_sided) * len(periods), 1.0),  # by Bonferroni's rule
                loss=inside.sum() * (median / sd) ** 2 / 2,
                advice=partial(check_advice.distant_mean, sample.given, time, median),
            )
        )
    return max(findings, key=lambda found: (sample.fails(found), -found.p_value), default=None)


def _correlation(sample: _Sample) -> Finding:
    """Test whether the whitened residuals are still correlated a few rows apart."""
    u = sample.direction
    code = sample.rows.code
    n = sample.n
    lags = range(1, min(_LAGS, int(n.max()) - 1) + 1)
    statistic = 0.0
    for lag in lags:
        same_subject = code[lag:] == code[:-lag]
        products = (same_subject * u[lag:]) @ u[:-lag]
        # For a random direction, each product of two entries has the variance n / (n + 2).
        variance = np.maximum(n - lag, 0) @ (n / (n + 2))
        statistic += float(products**2 / variance)
    return _ScoreTest(statistic, len(lags)).finding(partial(check_advice.correlation, sample.given))


def _spread(sample: _Sample) -> Finding:
    """Test whether their size changes with time within subjects, or with a factor between."""
    rows = sample.rows
    rank = pd.Series(rows.time).rank(pct=True).to_numpy() - 0.5
    columns = sample.within(np.column_stack([rank, rank**2]))
    # Sizes are used and not squares, whose long tail would make the test reject too often.
    in_time = _ScoreTest.of(
        np.abs(sample.direction) @ columns,
        _VARIANCE_OF_SIZE * columns.T @ columns,
        np.full(2, _VARIANCE_OF_SIZE * len(rank)),
    )
    most_levels = min(_MOST_LEVELS, len(sample.n) // _SUBJECTS_A_LEVEL)
    traits = rows.traits[rows.starts].T
    factors = [at for at, values in enumerate(traits) if len(np.unique(values)) <= most_levels]
    between = _between_subjects(sample, factors)

    def advice() -> str:
        design = sample.given
        alone = {at: _between_subjects(sample, [at]).p_value for at in factors}
        if in_time.p_value <= min(alone.values(), default=1):
            return check_advice.spread_in_time(design)
        at = min(alone, key=alone.__getitem__)
        return check_advice.spread_between(design, design.traits[at], design.rows.traits[:, at])

    both = _ScoreTest(in_time.statistic + between.statistic, in_time.df + between.df)
    return both.finding(advice)


def _between_subjects(sample: _Sample, factors: list[int]) -> _ScoreTest:
    """Test whether the subjects' distances differ by some of `design.traits`, by normal scores."""
    if not factors:
        return _ScoreTest(0.0, 0)
    rows = sample.rows
    solution = sample.solution
    dummies = [pd.get_dummies(rows.traits[rows.starts, at]).to_numpy(float) for at in factors]
    groups = np.hstack(dummies)
    groups -= groups.mean(axis=0)
    p_value = solution.space.family.p_value(sample.distance, sample.n, solution.shape)
    scores = special.ndtri(pd.Series(p_value).rank().to_numpy() / (len(p_value) + 1))
    return _ScoreTest.of(scores @ groups, groups.T @ groups, np.sum(groups**2, axis=0))


def _readings(sample: _Sample) -> Finding:
    """Test, by Simes's rule, whether some row is too far from its subject's other rows."""
    residual, p_value = readings.left_out(sample.solution, sample.chosen)
    rank = np.arange(1, len(p_value) + 1)
    adjusted = np.sort(np.maximum(p_value, _TINY)) * len(p_value) / rank
    return Finding(
        statistic=float(np.abs(residual).max()),
        p_value=float(adjusted.min()),
        loss=float(-np.log(adjusted[adjusted < _LEVEL]).sum()),
        advice=partial(check_advice.readings, sample.given),
    )


_CHECKS = {"mean": _mean, "correlation": _correlation, "spread": _spread, "readings": _readings}


@single_threaded_blas()
def check(solution: Solution) -> pd.DataFrame:
    """Return the table of `Fit.check`."""
    sample = _Sample(solution)
    rows = []
    for test in _CHECKS.values():
        found = test(sample)
        failed = sample.fails(found)
        rows.append((found.statistic, found.p_value, failed, found.advice() if failed else ""))
    index = pd.Index(list(_CHECKS), name="check")
    return pd.DataFrame(rows, index, ["statistic", "p_value", "failed", "advice"])
