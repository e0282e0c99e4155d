"""The description of one estimated parameter, shared by kernels, families and the optimiser."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy import special

from hpfr_pm.errors import DataError
from hpfr_pm.symbolic import Array, Tensor

Kind = Literal["variance", "noise", "ratio", "factor", "positive", "tail", "probability"]
#: 1/ν moves on a linear scale below this, and on a log scale above.
_TAIL_UNIT = 0.05


@dataclass(frozen=True)
class Parameter:
    """A parameter's name, kind and range.

    The optimiser holds a *working* value, on which the likelihood is regular at the range's edge.

    ============  ==================================================  =============
    kind          what it is                                          working value
    ============  ==================================================  =============
    variance      grows with Σ's overall scale, and may be 0          itself
    noise         the same, but stays above 0                         itself
    ratio         a variance relative to another, which may be 0      itself
    factor        an entry of the random effects' Cholesky factor     itself
    positive      a lengthscale, a period or another positive number  itself
    tail          degrees of freedom, normal in the limit             1 / value
    probability   a share                                             logit
    ============  ==================================================  =============

    `lower`, `upper` and `starts` are working values. `limits` is the natural range.

    `caps` tells, for the lower and for the upper bound, whether it only stands in for zero or
    infinity. A likelihood that still rises at a cap has a pole. Any other bound is a restriction
    of the model, and a proper maximum may lie on it.
    """

    name: str
    kind: Kind
    lower: float = 0.0
    upper: float = np.inf
    starts: tuple[float, ...] = ()
    limits: tuple[float, float] = (0.0, np.inf)
    caps: tuple[bool, bool] = (True, True)

    @property
    def degree(self) -> float:
        """The power of c by which the working value grows when Σ becomes cΣ."""
        return {"variance": 1.0, "noise": 1.0, "factor": 0.5}.get(self.kind, 0.0)

    def natural(self, working: Tensor) -> Tensor:
        """Turn a working value, a number or a tensor, into the one that users see."""
        if self.kind == "tail":
            return 1.0 / working
        return 1.0 / (1.0 + np.exp(-working)) if self.kind == "probability" else working

    def working(self, natural: Any) -> Any:
        """Invert `natural`."""
        if self.kind == "tail":
            return 1.0 / natural
        return special.logit(natural) if self.kind == "probability" else natural


def consecutive(**sizes: int) -> dict[str, slice]:
    """Lay named blocks of these sizes end to end, and return the places of each."""
    blocks = {}
    start = 0
    for name, size in sizes.items():
        blocks[name] = slice(start, start + size)
        start += size
    return blocks


def fixed_value(name: str, value: Any, upper: float = np.inf) -> float:
    """Check a value at which a user fixes a parameter."""
    number = isinstance(value, Real) and not isinstance(value, bool)
    if not number or not np.isfinite(float(value)) or not 0 < float(value) <= upper:
        allowed = "a positive number" if upper == np.inf else f"above 0 and at most {upper:g}"
        raise DataError(f"{name}={value!r} must be {allowed}. Leave it out to estimate it.")
    return float(value)


class Ranges(NamedTuple):
    """Some parameters' bounds as arrays, and the scale on which each one moves."""

    lower: Array
    upper: Array
    curved: Array  # marks the parameters that move on a log scale
    least_unit: Array  # the size below which that scale turns linear

    @classmethod
    def of(cls, parameters: Sequence[Parameter]) -> "Ranges":
        """Gather the ranges."""
        return cls(
            np.array([p.lower for p in parameters], dtype=float),
            np.array([p.upper for p in parameters], dtype=float),
            np.array([p.kind not in ("factor", "probability") for p in parameters], dtype=bool),
            np.array([_TAIL_UNIT if p.kind == "tail" else 0.0 for p in parameters]),
        )
