"""How a trial's result depends on what is assumed of the subjects who left.

The method is the conditional mean imputation of Wolbers and others (2022). One visit is completed,
as in `imputation.py`, and regressed on the arm and some covariates. The whole analysis, with its
fit, is then repeated without each subject in turn, which gives the jackknife's standard errors.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.api import types

from hpfr_pm import parallel
from hpfr_pm.design.design import Design
from hpfr_pm.design.rank import independent
from hpfr_pm.errors import (
    ColumnError,
    ConvergenceWarning,
    DataError,
    check_choice,
    check_level,
    listed,
    nearest,
    warn,
)
from hpfr_pm.inference import bands, estimands, readings, visits
from hpfr_pm.inference.imputation import STRATEGIES, Imputation, refuse_changing
from hpfr_pm.inference.margins import Margins
from hpfr_pm.inference.means import labelled
from hpfr_pm.likelihood.threads import single_threaded_blas
from hpfr_pm.solution import Solution
from hpfr_pm.symbolic import Array


class Question(NamedTuple):
    """The arguments of `Fit.sensitivity` that say what to estimate."""

    factor: str
    at: Any
    reference: Any
    covariates: Any
    strategy: Any
    delta: Any


@dataclass(frozen=True)
class _Analysis:
    """The estimates as a function of the subjects who are kept."""

    solution: Solution
    imputation: Imputation
    arm: Array  # each subject's, numbered from 0 for the reference
    regressors: Array  # an indicator of each other arm, then the intercept and the covariates
    deltas: Array

    def without(self, cluster: int) -> Array:
        """Refit without one subject, or one cluster of them, and estimate again."""
        kept = self.solution.design.clusters != cluster
        likelihood = self.solution.likelihood.on_subjects(kept)
        return self.estimates(self.solution.refit(likelihood, near=True), kept)

    @single_threaded_blas()
    def estimates(self, fitted: Solution, kept: Array) -> Array:
        """Return the arms' effects, (strategies, deltas, arms), from a fit to the kept subjects."""
        rows = self.solution.design.rows
        # A censored or an outlying reading counts at its expected value as an ordinary one.
        values = rows.y.copy()
        values[kept[rows.code]] -= fitted.shift
        completed = self.imputation.completed(fitted, values)
        # The regression is linear, so a delta's effect is a multiple of that of adding 1.
        shifted = self.imputation.missing & (self.arm > 0)
        responses = np.column_stack([completed, shifted])
        weight, _ = readings.of(fitted).subject_weights()
        root = np.sqrt(weight * np.ones(kept.sum()))[:, None]
        coefficients = np.linalg.lstsq(root * self.regressors[kept], root * responses[kept])[0]
        effects = coefficients[: self.arm.max()].T
        return effects[:-1, None] + self.deltas[:, None] * effects[-1]


def sensitivity(
    solution: Solution, question: Question, level: float, n_jobs: int | None, progress: bool | None
) -> pd.DataFrame:
    """Return the table of `Fit.sensitivity`."""
    check_level(level)
    design = solution.design
    strategies = _strategies(question.strategy)
    deltas = _deltas(question.delta)
    margins = Margins(design)
    comparisons, arm = _arms(margins, question.factor, question.reference)
    plan = visits.schedule(design, "Fit the model with the planned visit as time=.")
    visit = _visit(design, plan, question.at)
    regressors = _regressors(margins, arm, question.covariates)
    imputation = Imputation(design, plan, visit, arm, strategies)
    product = pd.MultiIndex.from_product([strategies, deltas, comparisons.names])
    labels = product.to_frame(index=False, name=["strategy", "delta", "contrast"])
    labels.insert(3, design.time, plan.shown[visit], allow_duplicates=True)
    if not solution.estimate.converged:
        warn("The fit did not converge, so these results may be wrong.", ConvergenceWarning)
    if design.n_subjects_dropped:
        warn(
            f"Subjects left out of the sensitivity analysis: {design.n_subjects_dropped}, who had "
            f"no reading at all, or none with its covariates. It is of the other {len(arm)}."
        )
    analysis = _Analysis(solution, imputation, arm, regressors, np.array(deltas, float))
    estimate = analysis.estimates(solution, np.ones(len(arm), bool)).ravel()
    se = _jackknife(analysis, n_jobs, progress).ravel()
    freedom = np.full(len(se), np.inf)
    half = bands.half_widths(se, freedom, level)
    columns = {
        "estimate": estimate,
        "se": se,
        "df": freedom,
        "lower": estimate - half,
        "upper": estimate + half,
        "p_value": bands.p_values(estimate / se, freedom),
    }
    table = labelled(labels, columns)
    table.attrs = {
        "response": design.response_name,
        "level": level,
        "n_subjects": len(arm),
        "n_imputed": int(imputation.missing.sum()),
        "n_left_out": design.n_subjects_dropped,
    }
    return table


def _jackknife(analysis: _Analysis, n_jobs: int | None, progress: bool | None) -> Array:
    """Return standard errors, from the estimates without each cluster in turn."""
    design = analysis.solution.design
    _, first_subjects = np.unique(design.clusters, return_index=True)
    size = len(first_subjects)
    whose = design.subject
    if design.specification.cluster is not None:
        whose = f"the cluster of {whose}"
    ids = design.rows.subjects[first_subjects].tolist()
    names = [f"the refit without {whose} {one!r}" for one in ids]
    outcomes = parallel.in_order(
        analysis.without, range(size), n_jobs=n_jobs, progress=progress, label="jackknife"
    )
    for outcome in (outcome for outcome in outcomes if outcome.error is not None):
        raise DataError(
            f"The jackknife needs every refit, but {names[outcome.index]} failed. {outcome.error}"
        )
    parallel.report(outcomes, names)
    return np.sqrt((size - 1) * np.var([outcome.value for outcome in outcomes], axis=0))


def _as_list(values: Any) -> list[Any]:
    return list(values) if types.is_list_like(values) else [values]


def _strategies(strategy: Any) -> list[str]:
    names = _as_list(strategy)
    for name in names or [None]:
        check_choice("strategy", name, STRATEGIES)
    return list(dict.fromkeys(names))


def _deltas(delta: Any) -> list[Any]:
    values = _as_list(delta)
    if not values or not all(isinstance(v, Real) and np.isfinite(float(v)) for v in values):
        raise DataError(f"delta={delta!r} must be a number or a list of them, such as [0, 1, 2].")
    return list(dict.fromkeys(values))


def _arms(margins: Margins, factor: str, reference: Any) -> tuple[estimands.Comparisons, Array]:
    """Return the contrasts with the reference, and each subject's arm in their order."""
    design = margins.design
    margins.check_factor(factor)
    if factor not in margins.frame or not visits.is_set_by(design, factor, design.rows.code):
        raise DataError(
            f"{factor!r} is no arm: it changes within a subject, or is not a column. Name the "
            "column of the arm to which each subject was assigned."
        )
    comparisons = estimands.differences(margins, factor, margins.levels(factor), reference)
    values = margins.frame[factor].to_numpy()[design.rows.position[design.rows.starts]]
    arm = pd.Index(np.asarray(comparisons.levels.read)).get_indexer(values)
    if (arm < 0).any() or not np.bincount(arm, minlength=len(comparisons.levels.shown)).all():
        raise DataError(f"No subject has {factor} {reference!r}. Give an arm as reference=.")
    return comparisons, arm


def _visit(design: Design, plan: visits.Schedule, at: Any) -> int:
    """Find the visit to analyse, by default the last."""
    time = design.time
    if plan.attended.sum() < len(plan.visit):
        repeated = design.rows.counts > plan.attended.sum(axis=1)
        raise DataError(
            f"{design.subject} {listed(design.rows.subjects[repeated], 3)} has several readings at "
            f"one {time!r}. A sensitivity analysis needs at most one a visit: keep one, or average."
        )
    if at is None:
        return len(plan.times) - 1
    if not isinstance(at, Mapping) or list(at) != [time] or len(_as_list(at[time])) != 1:
        raise DataError(
            f"at= names the one visit to analyse, as in at={{{time!r}: {plan.shown[-1]!r}}}. Put "
            "other columns in covariates=."
        )
    (shown,) = _as_list(at[time])
    places = np.flatnonzero(plan.times == design.columns[time].read(pd.Series([shown], name=time)))
    if not len(places):
        raise DataError(
            f"No subject reached the visit at {time} {shown!r}, so there is nothing to impute it "
            f"from. Choose one of {listed(plan.shown, 12)}."
        )
    return int(places[0])


def _regressors(margins: Margins, arm: Array, covariates: Any) -> Array:
    """Return the regression's columns, with a row for each subject."""
    design = margins.design
    subjects = design.rows.position[design.rows.starts]
    columns = [np.eye(arm.max() + 1)[arm, 1:], np.ones((len(arm), 1))]
    for name in [] if covariates is None else _as_list(covariates):
        if name not in margins.columns:
            cure = "Add it to the formula, so that the imputations allow for it too."
            raise ColumnError(
                f"covariates= names {name!r}, which is not a column of the model's mean. "
                f"{nearest(name, margins.columns, cure)} Give several columns as a list."
            )
        refuse_changing(design, name)
        if name in margins.factors:
            factor = margins.factors[name]
            own = np.eye(factor.size)[factor.codes[subjects]]
        else:
            own = margins.frame[[name]].to_numpy(float)[subjects]
            own = (own - own.mean()) / (own.std() or 1)
        columns.append(own)
        # With the arms last, a covariate that stands in for them shows as a lost arm.
        if not independent(np.hstack([*columns[1:], columns[0]]))[-arm.max() :].all():
            raise DataError(
                f"With {name!r}, the covariates determine the arm, so its effect cannot be told "
                "from theirs. Leave it out of covariates=."
            )
    return np.hstack(columns)
