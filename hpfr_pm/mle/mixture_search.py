"""The maximum of a mixture's likelihood.

Responses less a draw of their shifts are those of ordinary subjects. So the ordinary search, run
on them, finds the lengths and shapes to start from, and Newton's method does the rest.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from hpfr_pm.errors import DataError
from hpfr_pm.likelihood.integrated import IntegratedLikelihood, tail_parameters
from hpfr_pm.mle import smoothing
from hpfr_pm.mle.climbing.mixture_climb import Climb, MixtureProblem, mean_root
from hpfr_pm.mle.estimate import Estimate, boundaries
from hpfr_pm.mle.problem import Problem
from hpfr_pm.mle.search.crude import crude_shift
from hpfr_pm.mle.search.search import Search
from hpfr_pm.mle.uncertainty.asymptotic import Uncertainty
from hpfr_pm.mle.uncertainty.bootstrap import AsymptoticLaw
from hpfr_pm.observation.stack import Effort
from hpfr_pm.symbolic import Array

#: Starts are climbed to this tolerance, and one must lead by this much to replace another.
_ROUGH = 0.02
#: The ordinary search runs again, up to this often, while it leads to a higher maximum.
_ROUNDS = 4
#: A start this near the best run, in transformed coordinates, would only follow it.
_SAME = 0.7
#: A starting inflation; and shares with inflations for many mild readings, and for a few wild ones.
_USUAL_INFLATION, _OTHERS = 30.0, ((0.15, 10.0), (0.003, 300.0))
#: Those others are climbed if they start within this of the best.
_BEHIND = 5.0
#: Beside a rough kernel the noise may have vanished. It restarts at this share of the variance.
_SOME_NOISE = 0.01
#: Where no step raises the objective, a predicted gain below this is put down to rounding.
_ROUNDING = 1e-3
#: The choices are made afresh up to this often while the maximum moves, and the strengths so.
_RENEWALS, _MOST_TURNS = 3, 60
#: From a neighbour's maximum, a few steps are usual.
_SKETCH_STEPS = 50


def estimate(
    ordinary: Problem, search: Search, near: Estimate | None = None
) -> tuple[Estimate, str | None]:
    """Maximise the likelihood. Returns the estimate and, if that is no maximum, the reason.

    From an estimate `near` a maximum, no other start is tried unless that one fails.
    """
    problem = MixtureProblem(IntegratedLikelihood(ordinary.space), ordinary)
    if near is not None:
        with suppress(np.linalg.LinAlgError):
            finder = _Finder(problem, search, near.strengths)
            found, trouble = finder.finish(finder.rough(near.working))
            if trouble is None:
                return found, None
    finder = _Finder(problem, search, np.empty(0))
    return finder.finish(finder.explore())


def sketch(ordinary: Problem, near: Estimate) -> Array:
    """Climb from an estimate to within a fifth of a standard error of the maximum near it."""
    penalised = smoothing.penalised(ordinary, near.strengths)
    problem = MixtureProblem(IntegratedLikelihood(ordinary.space), penalised)
    start = problem.start(near.working, Effort.ROUGH)
    return problem.climb(start, False, _ROUGH, _SKETCH_STEPS, lambda _: None).point.working


@dataclass
class _Finder:
    """One search, and the penalty's strengths as they stand."""

    bare: MixtureProblem
    search: Search
    strengths: Array

    @property
    def problem(self) -> MixtureProblem:
        return replace(self.bare, ordinary=smoothing.penalised(self.bare.ordinary, self.strengths))

    def _climb(self, run: Climb, held: bool, tolerance: float) -> Climb:
        def report(objective: float) -> None:
            self.search.report("Newton", objective)

        return self.problem.climb(run, held, tolerance, self.search.max_iter, report)

    def rough(self, working: Array) -> Climb:
        """Climb to near a maximum."""
        return self._climb(self.problem.start(working, Effort.ROUGH), False, _ROUGH)

    def _better(self, best: Climb | None, working: Array) -> Climb | None:
        """Climb from a start, and return the higher run; a maximum before a pole."""
        with suppress(np.linalg.LinAlgError):
            run = self.rough(working)
            if best is None or (not self._on_pole(run), run.point.objective - _ROUGH) > (
                not self._on_pole(best),
                best.point.objective,
            ):
                return run
        return best

    def _ordinary(self, shift: Array | float) -> Array:
        """Fit ordinary subjects to the responses less a shift, and take their strengths."""
        problem = replace(self.bare.ordinary, residual=self.bare.ordinary.residual - shift)
        search = replace(self.search, tolerance=1e-3, max_iter=200)
        run, self.strengths, _ = smoothing.maximise(search, problem, search.maximise)
        return run.state.working

    def _with_noise(self, working: Array, share: float, inflation: float) -> Array:
        """Put in the free ones of a share and an inflation."""
        space = self.bare.ordinary.space
        noise, values = space.design.specification.noise, {"share": share, "inflation": inflation}
        own = [
            np.clip(values[k], p.lower, p.upper) for k, p in (noise.free if noise else {}).items()
        ]
        return np.append(working[: len(space.names) - len(own)], own)

    def _start(self, found: Array, share: float, wild: float) -> Array:
        """Complete an ordinary fit with a share of outlying rows, and their noise variance."""
        ordinary, working = self.bare.ordinary, found.copy()
        if ordinary.space.design.specification.noise is None:
            return working
        at = ordinary.space.psi.stop - 1
        working[at] = max(working[at], _SOME_NOISE * ordinary.level(working[ordinary.space.psi]))
        return self._with_noise(working, share, wild / working[at])

    def explore(self) -> Climb:
        """Return the best of the rough climbs."""
        mixture, ordinary = self.bare.mixture, self.bare.ordinary
        shift, at = crude_shift(ordinary.space.design), ordinary.space.psi.stop - 1
        found, moved = self._ordinary(shift), np.count_nonzero(shift) + 1
        wild = (shift @ shift + _USUAL_INFLATION * found[at]) / moved
        best = self._better(None, self._start(found, moved / len(shift), wild))
        if best is None:
            raise DataError("The likelihood is not finite at the start. Try a simpler covariance.")
        for _ in range(_ROUNDS):
            found = self._ordinary(mixture.drawn_shift(best.point.working))
            if len(self.strengths):  # which have changed
                best = self.rough(best.point.working)
            *_, share, inflation = tail_parameters(ordinary.space, best.point.working)
            start, before = self._start(found, share, inflation * best.point.working[at]), best
            apart = best.transform.coordinate(start[ordinary.space.n_mean :])
            if np.abs(apart).max() > _SAME:
                best = self._better(best, start) or best
            if best is before:
                break
        for start in self._other_noises(best):
            with suppress(np.linalg.LinAlgError):
                if (
                    self.problem.at(start, Effort.ROUGH, 0).objective
                    > best.point.objective - _BEHIND
                ):
                    best = self._better(best, start) or best
        return best

    def _other_noises(self, best: Climb) -> Iterator[Array]:
        """Yield other kinds of outlying readings, and the ordinary fit, which has none."""
        noise = self.bare.ordinary.space.design.specification.noise
        if noise is not None and noise.free:
            yield from (self._with_noise(best.point.working, *other) for other in _OTHERS)
            strengths, plain = self.strengths, self._ordinary(0.0)
            self.strengths = strengths
            yield self._with_noise(plain, 0, _USUAL_INFLATION)

    def _on_pole(self, run: Climb) -> bool:
        """Tell whether the likelihood still rises as the noise reaches its floor."""
        space = self.bare.ordinary.space
        at, floor = space.psi.stop - 1, run.transform.lower[space.form.size - 1]
        noise = run.point.working[at]
        return bool(noise < 1e3 * floor and run.point.score[at] * noise < -0.1)

    def _smoothed(self, run: Climb) -> bool:
        """Move estimated strengths to their best, and tell whether they were there already."""
        ordinary, point = self.bare.ordinary, run.point
        basis = ordinary.space.design.mean.basis
        if not len(self.strengths) or basis is None or basis.penalty != "auto":
            return True
        beta = point.working[: ordinary.space.n_mean]
        found = self.bare.at(point.working, point.evaluation.choices)
        roots, axes = np.linalg.eigh(found.curvature[0])
        information = (axes * np.maximum(roots, 0)) @ axes.T
        marginal = smoothing.Marginal(ordinary, beta, found.score, information)
        better, gain = marginal.best(self.strengths)
        settled = gain < _ROUNDING
        self.strengths = self.strengths if settled else better
        return settled

    def _polish(self, run: Climb, effort: Effort, tolerance: float) -> Climb:
        """Make the choices afresh, and climb with them held."""
        start = self.problem.start(run.point.working, effort)
        start = start._replace(bends=run.bends, path=(*run.path[:-1], *start.path))
        return self._climb(start, True, tolerance)

    def finish(self, run: Climb) -> tuple[Estimate, str | None]:
        """Climb to the tolerance at full effort, and record the maximum."""
        run = self._polish(run, Effort.FAIR, _ROUGH)
        for turn in range(_MOST_TURNS):
            before = run.point.working
            run = self._polish(run, Effort.FULL, self.search.tolerance)
            apart = run.transform.coordinate(before[self.bare.ordinary.space.n_mean :])
            still = np.abs(apart).max() < _SAME or turn >= _RENEWALS
            if (settled := self._smoothed(run)) and still:
                break
        trouble = self._trouble(run, settled)
        return self._record(run, trouble is None), trouble

    def _trouble(self, run: Climb, settled: bool) -> str | None:
        if self._on_pole(run):
            return (
                "The model passes through some rows exactly, so the likelihood has a pole, and no "
                "proper maximum was found. Do not use this fit's estimates, errors or criteria. "
                "There are too few exact rows for it, or many tied responses. Simplify the model."
            )
        spent = len(run.path) > self.search.max_iter
        if settled and run.gain <= (self.search.tolerance if spent else _ROUNDING):
            return None
        cure = "Raise max_iter" if spent else "Try a simpler covariance"
        return (
            f"The search stopped after {len(run.path) - 1} iterations without converging. This is "
            f"the best fit so far, and its standard errors may be wrong. {cure}."
        )

    def _record(self, run: Climb, converged: bool) -> Estimate:
        problem, working, transform = self.problem, run.point.working, run.transform
        ordinary, size = problem.ordinary, problem.ordinary.space.n_mean
        point = problem.at(working, Effort.FULL)
        information = problem.information(point, transform)
        beta, psi, shape = ordinary.space.split(working)
        curvature = ordinary.at(beta, psi, shape[: len(ordinary.shapes)], 2).summaries.curvature
        assert curvature is not None
        fisher, freedom = curvature.fisher.sum(axis=0), np.ones(size)
        if "noise.inflation" in ordinary.space.fixed:  # which may tell apart what Σ does not
            fisher = np.eye(len(psi))
        side, held = boundaries(ordinary.space.parameters, transform, information, fisher)
        if ordinary.penalty is not None:
            back, root = ordinary.space.design.to_coefficients, mean_root(point)
            freedom -= np.diag(back @ root @ root.T @ ordinary.penalty.matrix @ np.linalg.inv(back))
        # Steps at other efforts, or under other choices, climbed slightly different functions.
        # A height that a later one undercuts was overstated, and is left out.
        path = np.append(run.path[:-1], point.objective)
        path = path[path <= np.minimum.accumulate(path[::-1])[::-1]]
        return Estimate(
            working=working,
            loglik=float(point.evaluation.logliks.sum()),
            path=path,
            converged=converged,
            score=run.point.score,
            information=information,
            distance=point.evaluation.distance,
            strengths=self.strengths,
            freedom=freedom,
            unit=transform.unit,
            side=side,
            held=held,
        )


class MixtureLaw(AsymptoticLaw):
    """The bootstrap's law of the parameters, checked against a mixture's likelihood."""

    def __init__(self, ordinary: Problem, uncertainty: Uncertainty) -> None:
        self._mixture = IntegratedLikelihood(ordinary.space)
        super().__init__(ordinary, uncertainty, False)

    def _objective(self, problem: Problem, x: Array) -> float:
        working = np.append(self.beta, self.transform.point(x))
        try:
            point = MixtureProblem(self._mixture, problem).at(working, Effort.ROUGH)
            lift = point.score[: len(self.beta)] @ mean_root(point)
        except np.linalg.LinAlgError:
            return -np.inf
        return point.objective + float(lift @ lift) / 2
