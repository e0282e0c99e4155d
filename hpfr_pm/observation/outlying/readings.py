"""The observation model of outlying readings: its parameters, starts and tables."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import inf
from typing import Any

import numpy as np
import pandas as pd

from hpfr_pm.errors import DataError, listed
from hpfr_pm.families import Family
from hpfr_pm.observation.base import FittedRows, Observation, ReadRows, Shifted
from hpfr_pm.observation.outlying import sums
from hpfr_pm.observation.stack import Method, TailParameters
from hpfr_pm.parameter import Parameter
from hpfr_pm.symbolic import Array

#: The largest share. Past a half, the outlying readings would be the ordinary ones.
MOST_SHARE = 0.5
#: The largest estimate of the share. Above it, chance alone splits clean noise in two.
_MOST_ESTIMATED_SHARE = 0.25
#: The least estimate of the inflation, which is three times the noise's sd, for the same reason.
LEAST_INFLATION = 9.0
#: The largest inflation that can be taken out of a row again with some digits left.
MOST_INFLATION = 1e12
#: The share that stands for zero, at which the odds of being outlying have no logarithm.
_NO_SHARE = 1e-300

_SHARE = Parameter(
    "noise.share",
    "ratio",
    1e-10,
    _MOST_ESTIMATED_SHARE,
    limits=(0.0, MOST_SHARE),
    caps=(True, False),
)
_INFLATION = Parameter(
    "noise.inflation",
    "positive",
    LEAST_INFLATION,
    MOST_INFLATION,
    limits=(1.0, inf),
    caps=(False, True),
)

#: The inflation at which a search starts when no row looks wild.
_USUAL_INFLATION = 30.0
#: A share and an inflation that stand for many mild outlying readings.
_MANY_MILD = (0.15, 10.0)
#: A share and an inflation that stand for a few wild ones.
_FEW_WILD = (0.003, 300.0)
#: The first guess compares a row with the median of itself and this many rows on each side.
_NEIGHBOURS = 2
#: It takes a row as wild when it is this many robust standard deviations from that median.
_WILD = 4.0
#: A normal variable's standard deviation over its median absolute value.
_MAD_TO_SD = 1.4826
#: A row is reported as outlying if its chance of being so is over this.
_PROBABLY = 0.5


@dataclass(frozen=True)
class Outlying(Shifted):
    """Each row, with the chance `share`, has its noise variance multiplied by `inflation`.

    Either is None where it is estimated.
    """

    share: float | None = None
    inflation: float | None = None

    name = "outlying"
    discounts_readings = True
    #: Beside a rough kernel the noise may have vanished, and then no inflation of it would help.
    least_starting_noise = 0.01
    #: The noise times the inflation is well determined, which is a straight ridge only in logs.
    noise_in_logs = True

    @property
    def _given(self) -> dict[Parameter, float | None]:
        return {_SHARE: self.share, _INFLATION: self.inflation}

    @property
    def free(self) -> tuple[Parameter, ...]:
        return tuple(parameter for parameter, value in self._given.items() if value is None)

    @property
    def fixed(self) -> dict[str, float]:
        return {p.name: value for p, value in self._given.items() if value is not None}

    @property
    def prior_limits(self) -> dict[str, tuple[float, float]]:
        """The share may reach 1, so that any beta law will do."""
        return {_SHARE.name: (0.0, 1.0)}

    @property
    def identifies_noise(self) -> bool:
        """A known inflation ties the noise to the size of the outlying rows."""
        return self.inflation is not None

    @property
    def noise_multiplier(self) -> int | None:
        return self.free.index(_INFLATION) if self.inflation is None else None

    def _both(self, values: Array) -> tuple[float, float]:
        """Return the share and the inflation, whether they are free or fixed."""
        estimates = iter(values)
        share = next(estimates) if self.share is None else self.share
        inflation = next(estimates) if self.inflation is None else self.inflation
        return share, inflation

    def _values(self, share: float, inflation: float) -> Array:
        """Keep the free ones of a share and an inflation, each within its range."""
        wanted = {_SHARE: share, _INFLATION: inflation}
        return np.array([np.clip(wanted[p], p.lower, p.upper) for p in self.free])

    def tails(self, family: Family, shape: Sequence[Any], values: Array) -> TailParameters:
        share, inflation = self._both(values)
        return TailParameters(family, shape, max(share, _NO_SHARE), inflation)

    def least_units(self, n_rows: int) -> Array:
        """A share of less than one row is as good as none."""
        return np.array([1 / n_rows if p is _SHARE else 0.0 for p in self.free])

    @property
    def _call(self) -> str:
        given = (f"{name}={value!r}" for name, value in vars(self).items() if value is not None)
        return f"OutlyingReadings({', '.join(given)})"

    @property
    def argument(self) -> str:
        return f"noise={self._call}"

    def contains(self, smaller: Observation) -> bool:
        """Exact readings are the case of a share of zero."""
        if not smaller.discounts_readings:
            return self.share is None
        return self.fixed.items() <= smaller.fixed.items()

    @property
    def method(self) -> Method:
        return sums.OutlyingSum(self.share is None, self.inflation is None)

    def first_shift(self, rows: ReadRows, residual: Array) -> Array:
        """Take each wild row back to the median of its neighbours.

        Left in, wild rows can make a kernel pass for noise, and the noise itself vanish.
        """
        steps = np.arange(2 * _NEIGHBOURS + 1)
        counts = rows.counts[rows.code]
        first = rows.starts[rows.code]
        width = np.minimum(counts, len(steps))
        start = np.clip(np.arange(len(residual)) - _NEIGHBOURS, first, first + counts - width)
        window = residual.take(start[:, None] + steps, mode="clip")
        window = np.where(steps < width[:, None], window, np.nan)
        # Of one or two rows neither can vouch for the other, so they are set beside all the rows.
        gap = residual - np.where(width > 2, np.nanmedian(window, axis=1), np.median(residual))
        if not gap.any():
            return gap
        usual = _MAD_TO_SD * np.median(np.abs(gap[gap != 0]))
        return np.where(np.abs(gap) > _WILD * usual, gap, 0)

    def first_values(self, shift: Array, noise: float) -> Array:
        """Count the shifted rows, and one more at the usual inflation in case there are none."""
        count = np.count_nonzero(shift) + 1
        inflation = (shift @ shift / noise + _USUAL_INFLATION) / count
        return self._values(count / len(shift), inflation)

    def values_at_noise(self, values: Array, before: float, after: float) -> Array:
        """Keep the variance of an outlying row as it was."""
        share, inflation = self._both(values)
        return self._values(share, inflation * before / after)

    def other_values(self) -> list[Array]:
        return [self._values(*_MANY_MILD), self._values(*_FEW_WILD)] if self.free else []

    def exact_values(self) -> Array | None:
        return self._values(0.0, _USUAL_INFLATION) if self.free else None

    def refuse(self, what: str, cure: str) -> None:
        raise DataError(
            f"{what} does not work with noise=hp.OutlyingReadings(). {cure} Or refit with "
            'noise=None, which hp.select holds if you pass keep=["noise"].'
        )

    def facts(self, rows: ReadRows) -> dict[str, str]:
        return {"Noise": self._call}

    def reading_columns(self, fitted: FittedRows) -> dict[str, Array]:
        return {"outlier_probability": fitted.by_row(sums.probabilities)}

    def doubtful(self, readings: pd.DataFrame, alpha: float) -> tuple[Array, str]:
        return (readings["outlier_probability"] > _PROBABLY).to_numpy(), "probably outlying"

    def notes(self, fitted: FittedRows, labels: pd.Index) -> list[str]:
        chance = fitted.by_row(sums.probabilities)
        surest = np.argsort(-chance, kind="stable")[: np.sum(chance > _PROBABLY)]
        if not len(surest):
            return []
        return [f"Rows that are probably outlying: {listed(labels[surest])}. See fit.readings."]

    def contaminate(
        self, noise: Array, tails: TailParameters, rng: np.random.Generator
    ) -> tuple[Array, Mapping[str, Array]]:
        outlying = rng.random(len(noise)) < tails.share
        return np.where(outlying, noise * np.sqrt(tails.inflation), noise), {"outlying": outlying}
