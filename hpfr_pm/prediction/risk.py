"""The chance that a value is beyond a threshold, at one row or by some time, and the time to it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from hpfr_pm.design.table import column
from hpfr_pm.errors import DataError
from hpfr_pm.prediction.law import PredictiveLaw, Sampling
from hpfr_pm.prediction.request import Request
from hpfr_pm.prediction.units import Units
from hpfr_pm.symbolic import Array

#: A cumulative probability counts as having reached a quantile's level if it is this close to it.
_ROUNDING = 1e-12


class Event(NamedTuple):
    """That a row's value lies strictly between two ends, on the formula's scale."""

    low: Array
    high: Array

    @classmethod
    def read(cls, request: Request, units: Units, below: Any, above: Any) -> "Event":
        """Check a user's thresholds. One that is left out is infinite."""
        low = _threshold(request, "above", -np.inf if above is None else above)
        high = _threshold(request, "below", np.inf if below is None else below)
        if below is not None and above is not None and (low >= high).any():
            raise DataError(
                "With both thresholds, the chance is that of a value between them, so above= must "
                "be less than below=. For a value outside them, take 1 less that chance."
            )
        low = units.to_formula(low, "above")
        high = units.to_formula(high, "below")
        return cls(low, high) if units.increasing else cls(high, low)


def require_threshold(below: Any, above: Any) -> None:
    """Refuse a question about an event that names no event."""
    if below is None and above is None:
        raise DataError("There is no threshold. Give below=, above=, or both.")


def _threshold(request: Request, option: str, value: Any) -> Array:
    """Return a threshold for each of a request's rows."""
    index = request.index
    if isinstance(value, str):
        value = column(request.table, value, request.argument)
    if isinstance(value, pd.Series) and not value.index.equals(index):
        if not (value.index.is_unique and index.isin(value.index).all()):
            raise DataError(
                f"{option}= is a Series whose index is not that of `{request.argument}`. Give it "
                "the same index, or pass its values alone, with .to_numpy()."
            )
        value = value.reindex(index)
    wanted = f"{option}= must be a number, one for each row of `{request.argument}`, or a column."
    try:
        if isinstance(value, pd.Series):
            value = value.to_numpy(float, na_value=np.nan)
        numbers = np.asarray(value, dtype=float)
    except (TypeError, ValueError) as error:
        raise DataError(wanted) from error
    one_number = numbers.ndim == 0 and not np.isnan(numbers) and not isinstance(value, bool)
    if not one_number and numbers.shape != (len(index),):
        raise DataError(wanted)
    return np.broadcast_to(numbers, len(index))[request.rows.position]


def chance_at_each_row(law: PredictiveLaw, event: Event) -> Array:
    """Return the event's probability in each row, from the law's distribution function."""
    # P(Y < y) is P(Y ≤ the number just under y). The two differ where y is a bound.
    ends = np.array([event.low, np.where(np.isinf(event.high), event.high, _under(event.high))])
    finite = np.isfinite(ends)
    needed = finite.any(axis=1)
    scores = ends.copy()
    if needed.any():
        found = law.normal_score(np.where(finite, ends, 0.0)[needed])
        scores[needed] = np.where(finite[needed], found, ends[needed])
    low, high = scores
    # Both ends are measured from the nearer tail, so that a small chance keeps its digits.
    from_above = special.ndtr(-low) - special.ndtr(-high)
    from_below = special.ndtr(high) - special.ndtr(low)
    return np.maximum(np.where(low > 0, from_above, from_below), 0)


def _under(values: Array) -> Array:
    return np.nextafter(values, -np.inf)


def chance_so_far(law: PredictiveLaw, event: Event, sampling: Sampling) -> Array:
    """Return the chance of the event at each row, or at an earlier one of its subject."""
    request = law.request
    times = request.times()
    path = request.paths()[0]
    single = chance_at_each_row(law, event)
    usable = ~np.isnan(single + times) & (path >= 0)
    result = np.full(request.size, np.nan)
    for span, curves in law.draws(sampling, independent=False):
        happens = (event.low[span] < curves) & (curves < event.high[span])
        # Only the population's mean can hold several paths in one span.
        for one in np.unique(path[span][usable[span]]):
            own = np.flatnonzero((path[span] == one) & usable[span])
            own = own[np.argsort(times[span][own], kind="stable")]
            rows = span.start + own
            result[rows] = _accumulated(happens[:, own], single[rows], times[rows])
    return result


def _accumulated(happens: Array, single: Array, times: Array) -> Array:
    """Return the chance so far along one path, whose rows are in the order of time.

    `happens` marks the event in each draw, (draws, rows), and `single` is each row's own chance.
    """
    earlier = np.searchsorted(times, times, side="left")  # the number of strictly earlier rows
    has_earlier = earlier > 0
    by_then = np.logical_or.accumulate(happens, axis=1)
    drawn = np.mean(happens | by_then[:, earlier - 1], axis=0)
    # The answer is never under a row's own chance, nor under an earlier answer. Draws alone
    # could break both rules by luck.
    chance = np.where(has_earlier, np.maximum(drawn, single), single)
    return np.maximum(chance, has_earlier * np.maximum.accumulate(chance)[earlier - 1])


def first_times(request: Request, so_far: Array, level: float) -> pd.DataFrame:
    """Summarise each subject's time to the event, whose distribution function is `so_far`."""
    path, ids = request.paths()
    times = request.times()
    known = np.flatnonzero(~np.isnan(so_far))
    probability = np.full(len(ids), np.nan)
    np.fmax.at(probability, path[known], so_far[known])
    table = pd.DataFrame({"probability": probability}, index=ids)
    for name, share in (("median", 0.5), ("lower", (1 - level) / 2), ("upper", (1 + level) / 2)):
        first = np.where(np.isnan(probability), np.nan, np.inf)
        reached = known[so_far[known] >= share - _ROUNDING]
        np.minimum.at(first, path[reached], times[reached])
        table[name] = _as_given(request, first)
    return table


def _as_given(request: Request, times: Array) -> Any:
    """Turn times back into dates or durations, if they were. Those have NaT in place of ∞."""
    reading = request.design.columns[request.design.time]
    if reading.origin is None:
        return times
    return reading.restore(np.where(np.isinf(times), np.nan, times)).round("us")
