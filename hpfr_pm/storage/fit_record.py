"""A fit with its rows as a record of named fields, and back, from any version of the format."""

from dataclasses import replace
from typing import Any

from hpfr_pm.design.advice import IGNORED
from hpfr_pm.design.learning import parse_formulas
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.solution import Solution, solution_of
from hpfr_pm.storage import envelope, estimates, model_record, stand_in, tables, verification
from hpfr_pm.storage.budget import Budget, RefusedError
from hpfr_pm.storage.model_record import SavedModel
from hpfr_pm.storage.values import write_numbers

_REFIT = "Refit with fit.model.replace().fit()."
#: The characters that a warning quotes of the reason why a model was not rebuilt.
_LONGEST_REASON = 500
#: The solvers have changed since version 2, and with them the count of a true file's work.
_SLACK_OF_VERSION_2 = 1.5


def describe(solution: Solution) -> dict[str, Any]:
    """Return everything that a file holds."""
    record = estimates.describe(solution) | model_record.describe(solution.likelihood)
    record["results"]["distances"] = write_numbers(solution.estimate.distance)
    return record


def rebuild(
    version: int, record: dict[str, Any], classes: dict[str, type], budget: Budget
) -> tuple[Solution, str]:
    """Rebuild the model, and give it the stored estimate. Also say why a refit is due, if it is."""
    record = _migrated(version, record)
    # An earlier release's results stand, even where a mend has since changed what a rebuild gives.
    is_outdated_copy = record["results"].get("outdated") is True
    is_old = version < envelope.VERSION or is_outdated_copy
    budget.elastic = version == 1 or is_outdated_copy
    budget.slack = _SLACK_OF_VERSION_2 if version == 2 else 1
    saved = estimates.read(record, record["results"]["distances"])
    table = tables.read(record["table"], budget)
    model = SavedModel.read(record, classes, budget, len(table), len(saved.results.params))

    likelihood = None
    solution = None
    with model.loading() as heard:
        try:
            likelihood = model.build(table)
            verification.check_shapes(likelihood, saved)
            verification.check_counts(likelihood.design, saved, len(table))
            solution = solution_of(likelihood, saved.estimate, saved.backend, saved.method)
            verification.check_fit(solution, saved.results, budget)
            return solution, _mended_since(likelihood, [message for _, message in heard])
        except Exception as error:  # A mend, or a class of the user's, may fail in any way.
            refused = any(isinstance(cause, RefusedError) for cause in (error, error.__cause__))
            if not is_old or (refused and not budget.stretched):
                raise
            reason = str(error).removesuffix(verification.CURE)[:_LONGEST_REASON]

        outdated = f"This version does not rebuild them. {reason} {_REFIT}"
        if solution is not None:
            return replace(solution, stored=saved.results), outdated
        if likelihood is None:
            # If it was a formula that failed to parse, this refuses the file after all.
            formulas = parse_formulas(model.specification, list(table), model.scope)
            likelihood = stand_in.likelihood(model.specification, table, formulas, model.dropped)
        return stand_in.solution(likelihood, saved), outdated


def _migrated(version: int, record: dict[str, Any]) -> dict[str, Any]:
    """Add the fields that later versions brought, with the values that keep a fit as it was.

    A new option of the model needs no line here, since one that a file lacks has its default.
    """
    model = dict(record["model"])
    results = dict(record["results"])
    if version < 2:
        model["separate_origins"] = True
        results.setdefault("method", "ml")
    if version < 3:
        model["verbatim"] = True
    return record | {"model": model, "results": results}


def _mended_since(likelihood: Likelihood, warnings: list[str]) -> str:
    """Say what the rebuild did as it was done then, so as to predict as the fit did."""
    if model_record.has_separate_origins(likelihood.design):
        return f"Dates that meet in one term were each counted from their own first. {_REFIT}"
    return next((message for message in warnings if message.startswith(IGNORED)), "")
