"""What `select` tries in the place of each argument.

Each function takes the user's design, and yields changes to its specification.
"""

import keyword
import operator
from collections.abc import Callable, Iterator
from functools import reduce
from typing import Any

import numpy as np

from hpfr_pm import kernels
from hpfr_pm.design.design import Design
from hpfr_pm.families import Normal, StudentT
from hpfr_pm.inference import readings
from hpfr_pm.kernels.base import Kernel, Sum
from hpfr_pm.solution import Solution
from hpfr_pm.specification import BSpline

Changes = Iterator[dict[str, Any]]
#: Counts of knots. Each is about half as many again, since BIC is flat between neighbours.
_KNOTS = (2, 3, 4, 6, 9, 13, 20, 30)
#: A factor with more levels than this costs too many parameters to earn a variance for each.
_MOST_LEVELS = 6
#: With fewer subjects, a spread that bends in time follows their own curves, and forecasts worse.
_FEWEST_TO_BEND = 30
#: Past this sum of the cubes of the subjects' lengths, one dense fit takes several seconds.
_MOST_DENSE_WORK = 2e9
#: Past this many rows, a fit with outlying readings takes minutes.
_MOST_ROWS = 20_000
#: So it does with a subject that has more rows than this.
_MOST_ROWS_EACH = 100
#: Where a larger share of readings repeat the one before, as scores do, such a fit nears a pole.
_MOST_REPEATS = 0.15
#: Outlying readings are tried only if the least p-value, times the number of rows, is below this.
_SUSPICIOUS = 0.1


def _quoted(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _knots(design: Design) -> Changes:
    basis, times = design.mean.basis, np.unique(design.rows.time)
    if basis is None or basis.penalty is not None:  # a penalty makes this choice itself
        return
    for count in (count for count in _KNOTS if count + 2 <= len(times)):
        # At the quantiles, every stretch holds times, however uneven the visits are.
        places, even = (
            np.quantile(times, np.linspace(0, 1, count)),
            np.linspace(times[0], times[-1], count),
        )
        digits = 2 - int(np.floor(np.log10(np.diff(places).min())))
        regular = np.abs(places - even).max() < (even[1] - even[0]) / 10
        yield {"basis": BSpline(count if regular else places[1:-1].round(digits).tolist())}


def _kernel(design: Design) -> Changes:
    own = design.kernel
    parts = own.parts if isinstance(own, Sum) else [own] if own else []
    nested = [part for part in parts if part.labels]
    for process in (None, kernels.Exponential(), kernels.Matern(), kernels.SquaredExponential()):
        terms = [*filter(None, [process]), *nested]
        yield {"kernel": reduce(operator.add, terms) if terms else None}


def _random(design: Design) -> Changes:
    line = f"1 + {_quoted(design.time)}"
    # Always an intercept: a kernel can stand in for one in the fit, but not in a long forecast.
    for random in ("1", line):
        yield {"random": random, "random_cov": "diagonal"}
    yield {"random": line, "random_cov": "full"}
    if design.specification.random is not None and len(design.random_names) > 1:
        for form in ("diagonal", "full"):
            yield {"random": design.specification.random, "random_cov": form}


def _spread(option: str, design: Design) -> Changes:
    time = _quoted(design.time)
    factors = [
        _quoted(name)
        for name in dict.fromkeys(design.needs["mean"])
        if 1 < len(design.columns[name].levels) <= _MOST_LEVELS
    ]
    enough = len(design.rows.subjects) >= _FEWEST_TO_BEND and len(np.unique(design.rows.time)) > 2
    bent = [f"poly({time}, 2)"] * enough
    for terms in (None, time, *bent, *factors):
        yield {option: terms}


def _family(design: Design) -> Changes:
    yield from ({"family": family} for family in (Normal(), StudentT()))


def is_too_slow(design: Design, kernel: Kernel | None) -> bool:
    """Tell whether a kernel needs dense matrices so large that each fit takes many seconds."""
    if kernel is None or design.specification.approximation is not None:
        return False
    work = np.sum(design.rows.counts.astype(float) ** 3)
    return bool(work > _MOST_DENSE_WORK) and not kernel.has_state_space


def why_not_outlying(design: Design) -> str | None:
    """Say why a fit with outlying readings would be slow or in vain. Returns None otherwise."""
    rows = design.rows
    if len(rows.y) > _MOST_ROWS:
        return f"they are slow past {_MOST_ROWS:,} rows"
    if rows.counts.max() > _MOST_ROWS_EACH:
        return f"they are slow past {_MOST_ROWS_EACH} rows of one subject"
    repeats = (np.diff(rows.y) == 0)[np.diff(rows.code) == 0]
    if repeats.sum() > _MOST_REPEATS * len(repeats):
        return (
            f"{repeats.mean():.0%} of the readings repeat the one before, and a narrow noise for "
            "most readings would only fit those ties"
        )
    return None


def has_doubtful_reading(solution: Solution) -> bool:
    """Tell whether some reading is far enough from the rest to be worth trying as outlying."""
    return bool(readings.table(solution)["p_value"].min() * solution.design.n_rows < _SUSPICIOUS)


def may_be_normal(solution: Solution) -> bool:
    """Tell whether the tails are so near the normal's that BIC might prefer that family."""
    space = solution.space
    if not isinstance(space.family, StudentT) or not space.family.free:
        return True
    # Wald's statistic for 1/ν = 0 is a little below the likelihood ratio's, which BIC sets
    # against the logarithm of the number of rows.
    (index,) = range(len(space.names))[space.shape]
    squared = solution.estimate.working[index] ** 2
    threshold = np.log(solution.design.n_rows)
    return not squared > threshold * solution.uncertainty.covariance[index, index]


#: In the order of the search: a mean that is too stiff would distort all that follows.
ALTERNATIVES: dict[str, Callable[[Design], Changes]] = {
    "basis": _knots,
    "scale": lambda design: _spread("scale", design),
    "kernel": _kernel,
    "random": _random,
    "noise_scale": lambda design: _spread("noise_scale", design),
    "family": _family,
}
