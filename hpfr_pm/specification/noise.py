"""Noise in which single readings may be wild."""

from dataclasses import dataclass

from hpfr_pm.errors import DataError
from hpfr_pm.observation.outlying.readings import (
    LEAST_INFLATION,  # noqa: F401
    MOST_INFLATION,
    MOST_SHARE,
    Outlying,
)
from hpfr_pm.parameter import Parameter, fixed_value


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
        for name, most in ("share", MOST_SHARE), ("inflation", MOST_INFLATION):
            value = getattr(self, name)
            if value is not None:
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
        free = Outlying(self.share, self.inflation).free
        return {parameter.name.removeprefix("noise."): parameter for parameter in free}

    def __repr__(self) -> str:
        return f"OutlyingReadings({', '.join(f'{k}={v!r}' for k, v in self.fixed.items())})"
