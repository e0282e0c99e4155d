"""What a fit's report says: its facts, its tables and its notes."""

import numpy as np
import pandas as pd

from hpfr_pm.design.design import Design
from hpfr_pm.errors import DataError, listed
from hpfr_pm.inference import bands, checks, curves, parameters, readings, subjects, visits
from hpfr_pm.inference.averaging import at_reference_levels
from hpfr_pm.inference.layout import Summary
from hpfr_pm.inference.wald import wald_tests
from hpfr_pm.parallel import held_warnings
from hpfr_pm.solution import Solution

#: A subject is named as unusual below this p-value, which is also the plots' default.
_UNUSUAL = 0.01
#: The most covariances of the visits that are printed: enough for one in each arm of a trial.
_MOST_COVARIANCES = 6
#: The most visits whose correlations are printed. More would not be read.
_MOST_VISITS = 24
#: From this share of readings on a bound, the pile there starts to bias slopes and variances.
_MANY_ON_A_BOUND = 0.05


def summarise(solution: Solution, level: float, information: str | None) -> Summary:
    """Gather a fit's report. What would be a warning is one of its notes."""
    space = solution.space
    n_fixed = sum(map(len, solution.design.mean.terms.values()))
    with held_warnings() as heard:
        found = parameters.table(solution, level, information, n_fixed)
        robust = _robust_tests(solution)
    numbers = found.drop(columns="df")
    limits = [f"{100 * (1 + side * level) / 2:.4g}%" for side in (-1, 1)]
    numbers.columns = ["Std. Error", *limits]
    numbers.insert(0, "Estimate", solution.results.params)
    of_visits = _visit_covariances(solution)
    shown = np.arange(len(numbers)) >= space.n_mean
    if of_visits:
        shown &= ~solution.ridges.members
    heading = "Fixed effects" if information is None else f"Fixed effects ({information} errors)"
    tables = {
        heading: _fixed_effects(numbers.iloc[:n_fixed], found["df"].iloc[:n_fixed]),
        "Coefficient curves": curves.smoothing(solution).rename_axis(None).map(_number),
        "Robust tests (CR2, Hotelling)": robust,
        **of_visits,
        "Covariance and shape": numbers[shown].map(_number),
    }
    method = "REML" if solution.method == "reml" else "maximum likelihood"
    if solution.method == "ml" and solution.algorithm == "ECME":
        method += " (ECME)"
    notes = [
        *_notes_on_parameters(solution, bool(of_visits)),
        *_notes_on_fit(solution),
        *_notes_on_data(solution.design),
        *dict.fromkeys(message for _, message in heard),
    ]
    tables = {name: table for name, table in tables.items() if len(table)}
    return Summary(f"HPFR model fit by {method}", _facts(solution), tables, notes)


def _number(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:#.5g}"


def _p_value(value: float) -> str:
    if np.isnan(value):
        return "-"
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def _fixed_effects(numbers: pd.DataFrame, freedom: pd.Series) -> pd.DataFrame:
    """Format the formula's coefficients, and add their tests."""
    table = numbers.map(_number)
    ratio = numbers["Estimate"] / numbers["Std. Error"]
    law = "t" if np.isfinite(freedom).any() else "z"
    p_values = bands.p_values(ratio.to_numpy(), freedom.to_numpy())
    table.insert(2, law, ratio.map("{:.2f}".format))
    table.insert(3, f"P>|{law}|", [_p_value(value) for value in p_values])
    if law == "t":
        table.insert(2, "df", freedom.map("{:.1f}".format))
    return table


def _robust_tests(solution: Solution) -> pd.DataFrame:
    """Test each varying term; with clusters, which the model ignores, the other terms too."""
    design = solution.design
    clustered = design.specification.cluster is not None
    names = [term.name for term in design.mean.formula_terms if term.varying or clustered]
    if not names or solution.stored is not None or not solution.estimate.converged:
        return pd.DataFrame()
    try:
        solution.is_own("robust")
    except DataError:  # this kind of reading has no robust errors
        return pd.DataFrame()
    tests = wald_tests(solution, "robust", False, names).rename_axis(None)
    columns = {
        "F": tests["f_statistic"].map(_number),
        "df": tests["df"].map("{:.0f}".format),
        "den. df": tests["df_subjects"].map(_number),
        "P>F": tests["p_value"].map(_p_value),
    }
    return pd.DataFrame(columns)


def _visit_covariances(solution: Solution) -> dict[str, pd.DataFrame]:
    """Where only sums of variances are determined, tabulate those sums at the visits."""
    if not solution.ridges.size:
        return {}
    try:
        kinds = visits.planned_rows(solution.design, _MOST_COVARIANCES)
    except DataError:  # there are no visits to show
        return {}
    if len(kinds[0].table) > _MOST_VISITS:
        return {}
    tables = {}
    for planned in kinds:
        sigma = visits.covariance_of(solution, planned.table)
        sd = np.sqrt(np.diag(sigma))
        cells = (sigma / np.outer(sd, sd)).map("{:.3f}".format).where(planned.seen_together, "-")
        cells = cells.where(np.tri(len(sd), dtype=bool), "")
        names = [f"{solution.design.time} {time}" for time in sigma.index]
        table = pd.DataFrame(cells.to_numpy(), names, names)
        sd[~planned.seen_together.diagonal()] = np.nan
        table.insert(0, "Std. Dev.", [_number(value) for value in sd])
        whose = "".join(f", {name} {value}" for name, value in planned.traits.items())
        tables[f"Standard deviations and correlations of the visits{whose}"] = table
    return tables


def _facts(solution: Solution) -> dict[str, str]:
    design = solution.design
    model = design.specification
    estimate = solution.estimate
    facts = {"Formula": model.formula}
    if design.mean.basis is not None:
        facts["Varying"] = f"{model.varying} ({len(design.mean.basis.knots)} knots in {model.time})"
    facts["Random"] = f"{model.random} ({model.random_cov})" if design.random_names else "none"
    facts["Kernel"] = "none" if model.kernel is None else repr(model.kernel)
    if solution.solver.anchors is not None:
        facts["Kernel"] += f", by {model.approximation!r}"
    given = {"Scale": model.scale, "Noise scale": model.noise_scale, "Weights": model.weights}
    facts |= {name: text for name, text in given.items() if text is not None}
    facts |= model.observation.facts(design.rows)
    if model.response_bounds is not None:
        facts["Bounds"] = repr(model.response_bounds)
    if model.cluster is not None:
        facts["Clusters"] = f"{design.clusters.max() + 1} ({model.cluster})"
    facts["Family"] = repr(model.family)
    counts = design.rows.counts
    each = f"{counts.min()} to {counts.max()}" if np.ptp(counts) else f"{counts[0]}"
    facts["Data"] = (
        f"{counts.sum()} rows; {len(counts)} subjects ({design.subject}), {each} rows each"
    )
    criterion = "restricted log-likelihood" if solution.method == "reml" else "log-likelihood"
    facts["Fit"] = (
        f"{criterion} {estimate.loglik:.3f} on {solution.df:.4g} df; "
        f"AIC {solution.aic:.1f}, BIC {solution.bic:.1f}"
    )
    steps = f"{len(estimate.path) - 1} iterations"
    facts["Converged"] = f"yes, in {steps}" if estimate.converged else f"NO, stopped after {steps}"
    return facts


def _notes_on_parameters(solution: Solution, shows_visits: bool) -> list[str]:
    """Say how to read the tables."""
    notes = []
    family = solution.space.family
    if family.parameters:
        (inflation,) = family.inverse_moment(np.zeros(1), np.zeros(1), solution.shape)
        covariance = f"{inflation:.3g} times" if np.isfinite(inflation) else "infinite, unlike"
        notes.append(f"Variances are scales: across subjects the covariance is {covariance} these.")
    on_ridge = np.array(solution.space.names)[solution.ridges.members].tolist()
    if held := [name for name in solution.results.at_boundary if name not in on_ridge]:
        notes.append(
            "At a boundary, or not determined by the data, and so held fixed in standard errors "
            f"and in the bootstrap: {', '.join(held)}."
        )
    if shows_visits:
        notes.append(
            f"The data determine {len(on_ridge)} parameters of the covariance only together, so "
            "the visits' table stands in their place. Report that, or fit.covariance(), and not "
            "their arbitrary values in fit.params. The mean's errors hold."
        )
    elif on_ridge:
        notes.append(
            f"Not determined by the data one by one, but only together: {listed(on_ridge)}. The "
            "mean's errors hold, but how a response splits into curve and noise may be arbitrary."
        )
    if crossed := at_reference_levels(solution.design):
        notes.append(
            f"The effect of {listed(crossed)} is that at the reference level of the factors that "
            "it interacts with. wald_tests(average=True) tests its average over their levels."
        )
    return notes


def _notes_on_fit(solution: Solution) -> list[str]:
    """Say which subjects, checks and readings do not suit the model."""
    notes = []
    p_values = subjects.table(solution)["p_value"]
    unusual = p_values[p_values < _UNUSUAL].sort_values().index
    if len(unusual):
        verb, ids = ("is", "Its id is") if len(unusual) == 1 else ("are", "Their ids are")
        notes.append(
            f"Of the {len(p_values)} subjects, {len(unusual)} {verb} unusually far from the mean "
            f"(distance with p < {_UNUSUAL}). {ids} {listed(unusual)}. See fit.subjects."
        )
    if solution.estimate.converged:
        failed = checks.check(solution).query("failed")["advice"]
        notes += [f"The {name} check failed. {advice}" for name, advice in failed.items()]
    return notes + readings.notes(solution)


def _notes_on_data(design: Design) -> list[str]:
    """Say which readings lie on a declared bound, and what was dropped."""
    notes = []
    bounds = design.specification.response_bounds or (None, None)
    for bound, end, side in zip(bounds, ("lower", "upper"), ("left", "right"), strict=True):
        if bound is None:
            continue
        name = design.response_column
        values = design.columns[name].read(design.data[name])[design.rows.position]
        # The comparison is in single precision, in which a file may have held the readings.
        on_bound = (values.astype(np.float32) == np.float32(bound)) & (design.rows.side == 0)
        if on_bound.mean() >= _MANY_ON_A_BOUND:
            notes.append(
                f"{on_bound.sum()} readings ({on_bound.mean():.0%}) lie on the {end} bound, "
                f"{bound:g}. The fit takes them as exact. If they stand for values beyond it, flag "
                f'them as "{side}" in a column, and pass that as censored=.'
            )
    if design.n_dropped:
        notes.append(f"Rows dropped for missing values: {design.n_dropped}.")
    if design.n_subjects_dropped:
        notes.append(
            f"Subjects left out, as they had no complete reading: {design.n_subjects_dropped} of "
            f"{design.n_subjects + design.n_subjects_dropped}."
        )
    return notes
