"""The stepwise search behind `select`: each argument in turn takes its best value."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np

from hpfr_pm import parallel
from hpfr_pm.errors import DataError, warn
from hpfr_pm.families import Normal
from hpfr_pm.kernels import Matern
from hpfr_pm.likelihood.likelihood import Likelihood
from hpfr_pm.progress import Progress
from hpfr_pm.selection import alternatives
from hpfr_pm.solution import Solution, solve
from hpfr_pm.specification import Specification

#: A smaller gain in BIC is the optimiser's tolerance, and no reason to change the model.
_TIE = 1e-3
#: Once an argument's values have been ranked, only this many are tried in later rounds.
_RETRIED = 3
#: From this many rows, a rival's maximum lies near that of a fitted model with the same kernel.
_FEWEST_ROWS_FOR_NEAR = 400

Tried = dict[Specification, parallel.Outcome]


class Found(NamedTuple):
    """The winner, what came of each model that was tried, and what was left out and why."""

    solution: Solution
    tried: Tried
    untried: tuple[str, ...]


class _Job(NamedTuple):
    """A model to fit. With `near`, it climbs from that solution alone."""

    model: Specification
    near: Solution | None


def search(
    start: Likelihood,
    method: str,
    keep: Iterable[str] = (),
    n_jobs: int | None = 1,
    progress: bool | None = False,
) -> Found:
    """Rank models by maximum likelihood and BIC, and fit the winner by `method`."""
    with Progress(progress) as shown:
        steps = _Steps(start, set(keep), n_jobs, shown)
        winner = steps.choose_arguments()
        if method == "ml":
            winner = steps.choose_noise(winner)
    best = steps.tried[winner]
    if best.error is not None:
        raise DataError(f"Every fit failed. The first was {best.error}")
    for category, message in best.warnings:
        warn(message, category)
    solution = best.value if method == "ml" else solve(best.value.likelihood, method=method)
    return Found(solution, steps.tried, tuple(steps.untried))


def rank(outcome: parallel.Outcome) -> tuple[int, float]:
    """Order fits: those that converged, then those that did not, then failures; each by BIC."""
    if outcome.error is not None:
        return 2, np.inf
    # BIC does not count what the design cannot identify, but such a model should lose a tie.
    solution = outcome.value
    return int(not solution.estimate.converged), solution.bic + 10 * _TIE * solution.ridges.size


class _Steps:
    """The state of one search."""

    def __init__(
        self, start: Likelihood, kept: set[str], n_jobs: int | None, progress: Progress
    ) -> None:
        self.start = start
        self.kept = kept
        self.tried: Tried = {}
        self.untried: list[str] = []
        self._in_order = partial(parallel.in_order, n_jobs=n_jobs, progress=progress)
        self._from_near: set[Specification] = set()

    def choose_arguments(self) -> Specification:
        """Go round the arguments until none changes, and return the model that is left."""
        current = self.start.specification
        options = {
            name: self._options(name) for name in alternatives.ALTERNATIVES if name not in self.kept
        }
        if "kernel" in options:
            options["kernel"] = self._quick_kernels(options["kernel"])
            if {"kernel": current.kernel} not in options["kernel"]:
                current = current.changed({"kernel": Matern()})
        self._attempt([current], "fitting")

        unchanged = 0
        for step in cycle(options):
            rivals = {current.changed(changes): changes for changes in options[step]}
            self._attempt(rivals, f"choosing {step}")
            ranked = sorted(rivals, key=self._rank)
            options[step] = [rivals[model] for model in ranked[:_RETRIED]]
            if self._beats(ranked[0], current):
                current = ranked[0]
                unchanged = 0
            unchanged += 1
            if unchanged == len(options):
                break
        self._search_all_starts(current)
        return current

    def choose_noise(self, current: Specification) -> Specification:
        """Try the winner with outlying readings, or without its own.

        Such a fit costs as much as all the others together, so it is tried once, and last.
        """
        winner = self.tried[current].value
        if "noise" in self.kept or self.tried[current].error is not None:
            return current
        if current.noise is not None:
            current = self._better(current, replace(current, noise=None), "choosing noise")
        elif rival := current.with_outlying_readings():
            if reason := alternatives.why_not_outlying(winner.design):
                self.untried.append(f"Outlying readings, because {reason}.")
            elif alternatives.has_doubtful_reading(winner):
                current = self._better(current, rival, "choosing noise")
        # The heavy tails may only have stood in for the wild readings.
        may_change = current.noise is not None and "family" not in self.kept
        if may_change and alternatives.may_be_normal(self.tried[current].value):
            current = self._better(current, replace(current, family=Normal()), "choosing family")
        return current

    def _options(self, step: str) -> list[dict[str, Any]]:
        """List one argument's values, the user's own first, as changes that spare what is kept."""
        others = list(alternatives.ALTERNATIVES[step](self.start.design))
        own = {name: getattr(self.start.specification, name) for one in others for name in one}
        return [
            {name: value for name, value in changes.items() if name not in self.kept}
            for changes in (own, *others)
        ]

    def _quick_kernels(self, options: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """Leave out the kernels that are too slow for these subjects, if `Matern` is not."""
        design = self.start.design
        kernels = [design.specification.changed(changes).kernel for changes in options]
        if any(kernel and kernel.labels for kernel in kernels):
            return options  # Every candidate keeps its `Same`, and so needs dense matrices.
        slow = [alternatives.is_too_slow(design, kernel) for kernel in kernels]
        longest = design.rows.counts.max()
        self.untried += dict.fromkeys(
            f"{kernel!r}, because it is slow for subjects of up to {longest:,} rows."
            for kernel, is_slow in zip(kernels, slow, strict=True)
            if is_slow
        )
        return [changes for changes, is_slow in zip(options, slow, strict=True) if not is_slow]

    def _attempt(self, models: Iterable[Specification], label: str) -> None:
        """Fit those of some models that have not been tried."""
        jobs = [_Job(model, self._near(model)) for model in models if model not in self.tried]
        outcomes = self._in_order(partial(_fit, self.start), jobs, label=label)
        for job, outcome in zip(jobs, outcomes, strict=True):
            self.tried[job.model] = outcome
            if job.near is not None:
                self._from_near.add(job.model)

    def _near(self, model: Specification) -> Solution | None:
        """Return the best fit so far with a model's kernel and noise, if it makes a good start."""
        if self.start.design.n_rows < _FEWEST_ROWS_FOR_NEAR:
            return None
        like = [
            other
            for other in self.tried
            if (other.kernel, other.noise) == (model.kernel, model.noise)
            and self._rank(other)[0] == 0
        ]
        return self.tried[min(like, key=self._rank)].value if like else None

    def _search_all_starts(self, model: Specification) -> None:
        """Fit a model as `HPFR.fit` does, if it has only climbed from a neighbour's maximum."""
        if model in self._from_near:
            (outcome,) = self._in_order(
                partial(_fit, self.start), [_Job(model, None)], label="fitting the winner"
            )
            state, bic = self._rank(model)
            if rank(outcome) < (state, bic + _TIE):
                self.tried[model] = outcome

    def _better(self, current: Specification, rival: Specification, label: str) -> Specification:
        self._attempt([rival], label)
        if self._rank(rival) >= self._rank(current):
            return current
        self._search_all_starts(rival)
        return rival

    def _rank(self, model: Specification) -> tuple[int, float]:
        return rank(self.tried[model])

    def _beats(self, rival: Specification, current: Specification) -> bool:
        state, bic = self._rank(current)
        return self._rank(rival) < (state, bic - _TIE)


def _fit(start: Likelihood, job: _Job) -> Solution:
    likelihood = start
    if job.model != start.specification:
        likelihood = start.changed(job.model.options() | {"kernel": job.model.kernel_as_given})
    return solve(likelihood, near=job.near)
