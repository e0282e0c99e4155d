"""Noise in which single readings may be wild."""

from dataclasses import dataclass
from math import inf

from hpfr_pm.errors import DataError
from hpfr_pm.parameter import Parameter, fixed_value

#: Past half, the outlying readings would be the ordinary ones. An estimate stays under a quarter,
#: and at three times the noise's sd or more: beyond that, chance alone splits clean noise in two.
_MOST_SHARE, _MOST_ESTIMATED, LEAST_INFLATION = 0.5, 0.25, 9.0
#: As far as a row can be deflated again with some digits left.
_MOST_INFLATION = 1e12
_PARAMETERS = {
    "share": Parameter("noise.share", "ratio", 1e-10, _MOST_ESTIMATED, limits=(0.0, _MOST_SHARE)),
    "inflation": Parameter(
        "noise.inflation", "positive", LEAST_INFLATION, _MOST_INFLATION, limits=(1.0, inf)
    ),
}


@dataclass(frozen=True)
class OutlyingReadings:
    """Noise whose variance is `inflation` times as large in a random `share` of the rows.

    A wild reading is then discounted by itself, and the rest of its subject keeps its weight.

    Parameters
    ----------
    share : float, optional
        The chance that a row is outlying: above 0, and at most 0.5. By default it is estimated,
        up to 0.25, as `noise.share`.
    inflation : float, optional
        What multiplies such a row's noise variance: above 1. By default it is estimated, from 9
        upwards, as `noise.inflation`.
    """

    share: float | None = None
    inflation: float | None = None

    def __post_init__(self) -> None:
        for name, most in ("share", _MOST_SHARE), ("inflation", _MOST_INFLATION):
            if (value := getattr(self, name)) is not None:
                object.__setattr__(self, name, fixed_value(name, value, most))
        if self.inflation is not None and self.inflation <= 1:
            raise DataError(
                f"inflation={self.inflation:g} must be above 1: it multiplies an outlying row's "
                "noise variance. Leave it out to estimate it."
            )

    @property
    def fixed(self) -> dict[str, float]:
        """The values that were given, by name."""
        return {name: value for name, value in vars(self).items() if value is not None}

    @property
    def free(self) -> dict[str, Parameter]:
        """The parameters that are estimated, by name."""
        return {name: free for name, free in _PARAMETERS.items() if name not in self.fixed}

    def __repr__(self) -> str:
        return f"OutlyingReadings({', '.join(f'{k}={v!r}' for k, v in self.fixed.items())})"
