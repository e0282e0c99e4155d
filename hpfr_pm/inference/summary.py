"""A fit's report, as text and as HTML."""

import html
import textwrap
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from hpfr_pm.errors import listed
from hpfr_pm.inference import curves, parameters, subjects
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
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def summarise(solution: Solution, level: float) -> Summary:
    """Gather a fit's report."""
    space, limits = solution.space, parameters.intervals(solution, level)
    limits.columns = [f"{100 * (1 + side * level) / 2:.4g}%" for side in (-1, 1)]
    numbers = pd.concat(
        [solution.results.params.rename("Estimate"), solution.se.rename("Std. Error"), limits],
        axis=1,
    )
    n_fixed = sum(map(len, space.design.mean.terms.values()))
    fixed, z = (
        numbers.iloc[:n_fixed].map(_number),
        (solution.results.params / solution.se).iloc[:n_fixed],
    )
    fixed.insert(2, "z", z.map("{:.2f}".format))
    fixed.insert(3, "P>|z|", (2 * special.ndtr(-z.abs())).map(_p_value))
    tables = {
        "Fixed effects": fixed,
        "Coefficient curves": curves.smoothing(solution).rename_axis(None).map(_number),
        "Covariance and shape": numbers.iloc[space.n_mean :].map(_number),
    }
    tables = {name: table for name, table in tables.items() if len(table)}
    return Summary(
        "HPFR model fit by maximum likelihood (ECME)", _facts(solution), tables, _notes(solution)
    )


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
    criteria = f"AIC {solution.aic:.1f}, BIC {solution.bic:.1f}"
    steps = f"{len(estimate.path) - 1} iterations"
    return facts | {
        "Random": random,
        "Kernel": kernel,
        **{name: text for name, text in given.items() if text is not None},
        "Family": repr(model.family),
        "Data": f"{counts.sum()} rows; {len(counts)} subjects ({design.subject}), {lengths}",
        "Fit": f"log-likelihood {estimate.loglik:.3f} on {solution.df:.4g} df; {criteria}",
        "Converged": f"yes, in {steps}" if estimate.converged else f"NO, stopped after {steps}",
    }


def _notes(solution: Solution) -> list[str]:
    notes, family, design = [], solution.space.family, solution.design
    if family.parameters:
        (inflation,) = family.inverse_moment(np.zeros(1), np.zeros(1), solution.shape)
        covariance = f"{inflation:.3g} times" if np.isfinite(inflation) else "infinite, unlike"
        notes.append(f"Variances are scales: across subjects the covariance is {covariance} these.")
    if solution.results.at_boundary:
        notes.append(
            "At a boundary, or not determined by the data, and so held fixed in standard errors "
            f"and in the bootstrap: {', '.join(solution.results.at_boundary)}."
        )
    unusual = subjects.table(solution).query("p_value < 0.01").sort_values("p_value").index
    if len(unusual):
        notes.append(f"Subjects whose distance has p < 0.01: {listed(unusual)}.")
    if design.n_dropped:
        notes.append(f"Rows dropped for missing values: {design.n_dropped}.")
    return notes
