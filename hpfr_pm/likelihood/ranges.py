"""The range and the starting values of each of Σ's parameters, from the spread of the data."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from hpfr_pm.design.design import Design
from hpfr_pm.kernels.base import Slot
from hpfr_pm.likelihood.row_statistics import Spacing
from hpfr_pm.parameter import Parameter
from hpfr_pm.symbolic import Tensor

#: The most by which one column of `scale` or `noise_scale` multiplies or divides a row's sd.
#: Its square is as far as variances can differ before Σ stops factorising.
_MOST_RATIO = 1e5
#: The range of a kernel's parameter that has no unit. At either end the kernel is near its limit.
_UNITLESS_RANGE = (1e-2, 1e4)
#: Such a parameter starts at each of these values.
_UNITLESS_STARTS = (0.3, 1.0, 3.0)
#: At the least gap between rows over this number, a kernel is noise to many digits.
_SHORTEST_LENGTH = 30
#: At this many times the range, it is a random effect to many digits.
_LONGEST_LENGTH = 1e3
#: A length's starts run from this share of the median gap to this share of the range.
_STARTING_SHARE = 0.7
#: It has this many starts.
_LENGTH_STARTS = 4
#: A period is at least this many times the least gap. A shorter one only mimics a longer one.
_SHORTEST_PERIOD = 1.5
#: It is at most this many times the range, where the rows see a hundredth of a cycle.
_LONGEST_PERIOD = 100
#: The fewest and the most starts that a period has.
_PERIOD_STARTS = (4, 80)


@dataclass(frozen=True)
class LogSlope(Parameter):
    """The slope of a log sd on a column. It works as the ratio of sds over the column's range."""

    span: float = 1.0

    def natural(self, working: Tensor) -> Tensor:
        return np.log(working) / self.span

    def working(self, natural: Any) -> Any:
        return np.exp(natural * self.span)


@dataclass(frozen=True)
class NoiseVariance(Parameter):
    """φ. It works as the variance at a typical weight, so that the weights' units play no part."""

    weight: float = 1.0

    def natural(self, working: Tensor) -> Tensor:
        return working * self.weight

    def working(self, natural: Any) -> Any:
        return natural / self.weight


def log_slopes(option: str, design: Design) -> list[LogSlope]:
    """Describe the parameters of "scale" or of "noise_scale"."""
    terms = getattr(design, option)
    return [
        LogSlope(
            f"{option}[{term}]",
            "positive",
            lower=1 / _MOST_RATIO,
            upper=_MOST_RATIO,
            limits=(-np.inf, np.inf),
            span=float(span),
        )
        for term, span in zip(terms.names, terms.ranges, strict=True)
    ]


def kernel_parameter(slot: Slot, spacing: dict[str, Spacing]) -> Parameter:
    """Describe one of a kernel's parameters, given the spacing of each of its columns."""
    name = f"kernel.{slot.name}"
    if slot.role == "variance" or slot.role == "ratio":
        return Parameter(name, slot.role)
    if slot.column is None:
        return Parameter(name, "positive", *_UNITLESS_RANGE, _UNITLESS_STARTS, caps=(False, False))
    if slot.role == "period":
        return _period(name, spacing[slot.column])
    return _length(name, spacing[slot.column])


def _length(name: str, spacing: Spacing) -> Parameter:
    least, gap, span = spacing
    longest_start = max(_STARTING_SHARE * span, 2 * gap)
    starts = np.geomspace(_STARTING_SHARE * gap, longest_start, _LENGTH_STARTS)
    lower = least / _SHORTEST_LENGTH
    return Parameter(name, "positive", lower, _LONGEST_LENGTH * span, tuple(starts))


def _period(name: str, spacing: Spacing) -> Parameter:
    least, gap, span = spacing
    # The likelihood's peaks lie about 1/span apart in frequency, up to the Nyquist frequency.
    count = int(np.clip(2 * span / gap, *_PERIOD_STARTS))
    starts = 1 / np.linspace(0.5 / span, 0.5 / gap, count + 1)[:-1]
    lower = _SHORTEST_PERIOD * least
    upper = _LONGEST_PERIOD * span
    return Parameter(name, "positive", lower, upper, tuple(starts), caps=(False, True))
