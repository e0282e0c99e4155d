"""A fit's report, as text and as HTML."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hpfr_pm.errors import listed
from hpfr_pm.inference import bands, checks, curves, parameters, readings, subjects
from hpfr_pm.inference.averaging import interactions
from hpfr_pm.inference.margins import Margins
from hpfr_pm.inference.wald import wald_tests
from hpfr_pm.parallel import held_warnings
from hpfr_pm.solution import Solution

_WIDTH = 88


@dataclass(frozen=True, repr=False)
class Summary:
    """A title, facts, tables of formatted numbers, and notes."""

    title: str
    facts: dict[str, str]
    tables: dict[str, pd.DataFrame]
    notes: list[str]

    def __repr__(self) -> str:
        pad = max(map(len, self.facts)) + 2
        parts = [
            "\n".join([self.title, *(f"  {k + ':':<{pad}}{v}" for k, v in self.facts.items())])
        ]
        for name, table in self.tables.items():
            parts.append(f"{name}:\n{textwrap.indent(table.to_string(col_space=10), '  ')}")
        parts.append(
            "\n".join(textwrap.fill(note, _WIDTH, subsequent_indent="  ") for note in self.notes)
        )
        return "\n\n".join(parts).rstrip()

    def _repr_html_(self) -> str:
        facts = "".join(
            f'<tr><th>{name}</th><td style="text-align:left">{html.escape(value)}</td></tr>'
            for name, value in self.facts.items()
        )
        parts = [f"<h4>{html.escape(self.title)}</h4>", f"<table>{facts}</table>"]
        for name, table in self.tables.items():
            parts += [f"<h5>{html.escape(name)}</h5>", table.to_html(border=0, escape=True)]
        parts += [f"<p>{html.escape(note)}</p>" for note in self.notes]
        return "<div>" + "\n".join(parts) + "</div>"


def _number(value: float) -> str:
    if np.isnan(value):
        return "-"
    return f"{value:.0f}" if 1e4 <= abs(value) < 1e7 else f"{value:#.5g}"


def _p_value(value: float) -> str:
    if np.isnan(value):
        return "-"
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def summarise(solution: Solution, level: float, information: str | None) -> Summary:
    """Gather a fit's report. What would be a warning is one of its notes."""
    space = solution.space
    n_fixed = sum(map(len, space.design.mean.terms.values()))
    with held_warnings() as heard:
        found, robust = parameters.table(solution, level, information, n_fixed), _robust(solution)
    numbers = found.drop(columns="df")
    limits = [f"{100 * (1 + side * level) / 2:.4g}%" for side in (-1, 1)]
    numbers.columns = ["Std. Error", *limits]
    numbers.insert(0, "Estimate", solution.results.params)
    fixed, freedom = numbers.iloc[:n_fixed].map(_number), found["df"].to_numpy()[:n_fixed]
    ratio = (solution.results.params / found["se"]).iloc[:n_fixed]
    law = "t" if np.isfinite(freedom).any() else "z"
    fixed.insert(2, law, ratio.map("{:.2f}".format))
    fixed.insert(3, f"P>|{law}|", list(map(_p_value, bands.p_values(ratio.to_numpy(), freedom))))
    if law == "t":
        fixed.insert(2, "df", [f"{value:.1f}" for value in freedom])
    tables = {
        "Fixed effects" + f" ({information} errors)" * (information is not None): fixed,
        "Coefficient curves": curves.smoothing(solution).rename_axis(None).map(_number),
        "Robust tests (CR2, Hotelling)": robust,
        "Covariance and shape": numbers.iloc[space.n_mean :].map(_number),
    }
    tables = {name: table for name, table in tables.items() if len(table)}
    method = "REML" if solution.method == "reml" else "maximum likelihood"
    method += " (ECME)" * (solution.method == "ml" and not space.design.specification.is_mixture)
    notes = [*_notes(solution), *dict.fromkeys(message for _, message in heard)]
    return Summary(f"HPFR model fit by {method}", _facts(solution), tables, notes)


def _robust(solution: Solution) -> pd.DataFrame:
    """Test each varying term; with clusters, which the model ignores, the other terms too."""
    design = solution.design
    clustered = design.specification.cluster is not None
    names = [term.name for term in design.mean.formula_terms if term.varying or clustered]
    if not names or design.specification.is_mixture:
        return pd.DataFrame()
    if solution.stored is not None or not solution.estimate.converged:
        return pd.DataFrame()
    tests = wald_tests(solution, "robust", False, names).rename_axis(None)
    columns = {
        "F": tests["f_statistic"].map(_number),
        "df": tests["df"].map("{:.0f}".format),
        "den. df": tests["df_subjects"].map(_number),
        "P>F": tests["p_value"].map(_p_value),
    }
    return pd.DataFrame(columns)


def _facts(solution: Solution) -> dict[str, str]:
    model, design = solution.design.specification, solution.design
    estimate, counts, basis = solution.estimate, design.rows.counts, design.mean.basis
    lengths = f"{counts.min()} to {counts.max()}" if np.ptp(counts) else f"{counts[0]}"
    lengths += " rows each"
    facts = {"Formula": model.formula}
    if basis is not None:
        facts["Varying"] = f"{model.varying} ({len(basis.knots)} knots in {model.time})"
    random = f"{model.random} ({model.random_cov})" if design.random_names else "none"
    kernel = "none" if model.kernel is None else repr(model.kernel)
    if solution.solver.anchors is not None:
        kernel += f", by {model.approximation!r}"
    given = {"Scale": model.scale, "Noise scale": model.noise_scale, "Weights": model.weights}
    given["Noise"] = None if model.noise is None else repr(model.noise)
    left, right = ((design.rows.side == side).sum() for side in (-1, 1))
    given["Censored"] = model.censored and f"{left} left, {right} right ({model.censored})"
    given["Clusters"] = model.cluster and f"{design.clusters.max() + 1} ({model.cluster})"
    criteria = f"AIC {solution.aic:.1f}, BIC {solution.bic:.1f}"
    height = "restricted " * (solution.method == "reml") + f"log-likelihood {estimate.loglik:.3f}"
    steps = f"{len(estimate.path) - 1} iterations"
    return facts | {
        "Random": random,
        "Kernel": kernel,
        **{name: text for name, text in given.items() if text is not None},
        "Family": repr(model.family),
        "Data": f"{counts.sum()} rows; {len(counts)} subjects ({design.subject}), {lengths}",
        "Fit": f"{height} on {solution.df:.4g} df; {criteria}",
        "Converged": f"yes, in {steps}" if estimate.converged else f"NO, stopped after {steps}",
    }


def _notes(solution: Solution) -> list[str]:
    notes, family, design = [], solution.space.family, solution.design
    if family.parameters:
        (inflation,) = family.inverse_moment(np.zeros(1), np.zeros(1), solution.shape)
        covariance = f"{inflation:.3g} times" if np.isfinite(inflation) else "infinite, unlike"
        notes.append(f"Variances are scales: across subjects the covariance is {covariance} these.")
    names = np.array(solution.space.names)[solution.ridges.members].tolist()
    if held := [name for name in solution.results.at_boundary if name not in names]:
        notes.append(
            "At a boundary, or not determined by the data, and so held fixed in standard errors "
            f"and in the bootstrap: {', '.join(held)}."
        )
    if names:
        notes.append(
            f"Not determined by the data one by one, but only together: {listed(names)}. The "
            "mean's errors hold, but how a response splits into curve and noise may be arbitrary."
        )
    margins = Margins(design)
    terms = (term for term in design.mean.formula_terms if term.columns and len(term.positions))
    if crossed := [term.name for term in terms if interactions(margins, term)]:
        notes.append(
            f"The effect of {listed(crossed)} is that at the reference level of the factors that "
            "it interacts with. wald_tests(average=True) tests its average over their levels."
        )
    unusual = subjects.table(solution).query("p_value < 0.01").sort_values("p_value").index
    if len(unusual):
        notes.append(f"Subjects whose distance has p < 0.01: {listed(unusual)}.")
    if solution.estimate.converged:
        failed = checks.check(solution).query("failed")["advice"]
        notes += [f"The {name} check failed. {advice}" for name, advice in failed.items()]
    notes += readings.notes(solution)
    if design.n_dropped:
        notes.append(f"Rows dropped for missing values: {design.n_dropped}.")
    return notes
