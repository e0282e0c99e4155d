"""The exponential-power process."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.errors import DataError
from hpfr_pm.families import stable
from hpfr_pm.families.mixture import Quadrature, ScaleMixture
from hpfr_pm.parameter import Parameter
from hpfr_pm.symbolic import Array, Compiled, Tensor, in_float64, link

#: The least shape that the table of stable densities covers.
_LEAST = 2 * stable.LEAST_INDEX
#: The greatest. At exactly 2 the family is normal, and needs no table.
_MOST = 2 * stable.MOST_INDEX
#: An estimate that has been through a transform may lie this far outside, by rounding or by the
#: step of a finite difference. The table reaches further than that.
_SLACK = 2e-4


class ExponentialPower(ScaleMixture):
    """The process whose single observations have a density proportional to exp(−|e/σ|^shape / 2).

    Here σ² is the observation's entry of Σ. Shape 2 is normal, and shape 1 is Laplace.

    Parameters
    ----------
    shape : float, optional
        From 0.2 to 2. A value given is fixed; by default it is estimated, up to 1.998.

    Notes
    -----
    The density of r is r^(−1/2) times a positive stable density of index shape/2. The tails are
    lighter than Student-t's, so a wild subject is weighted down less.
    """

    parameters = (
        Parameter(
            "shape",
            "positive",
            _LEAST,
            _MOST,
            starts=(1.2, 1.95),
            limits=(0.0, 2.0),
            caps=(True, False),
        ),
    )
    # Its r has no variance, and from shape 1 down no mean. The expected information therefore
    # rests on subjects too precise ever to be seen.
    expected_information_usable = False

    def __init__(self, shape: float | None = None) -> None:
        super().__init__(shape=shape)
        if shape is not None and not (_LEAST <= shape <= _MOST or shape == 2):
            raise _outside_the_table(shape)

    @property
    def is_normal(self) -> bool:
        return self.fixed.get("shape") == 2

    @property
    def reaches_normal(self) -> bool:
        return bool(self.free)

    def _shape_is_two(self, shape: Sequence[Any]) -> bool:
        """Tell whether a shape, fixed or free, is the normal's. Refuse one that has no density."""
        value = float(self.natural(shape)["shape"])
        if value != 2 and (value < _LEAST - _SLACK or value > _MOST + _SLACK):
            raise _outside_the_table(value)
        return value == 2

    def _quadrature(self, d: Array, n: Array, shape: Sequence[Any]) -> Quadrature:
        if not self._shape_is_two(shape):
            return super()._quadrature(d, n, shape)
        # All the mass is at r = 1, in a cell of no width. A free shape has no derivatives there.
        ones = np.ones((len(d), 1))
        density = (0.0, np.nan, np.nan) if len(shape) else (0.0,)
        return Quadrature(-d / 2, ones, np.zeros_like(ones), ones, density)

    def _line(self, shape: Tensor) -> tuple[Tensor, Tensor]:
        """Return the slope and intercept that turn log r into the stable table's variable."""
        slope = shape / (2 - shape)
        return slope, np.log(2) - slope * pt.log(shape / 2) - pt.log1p(-shape / 2)

    def log_scale_density(self, z: Tensor, shape: Tensor) -> Tensor:  # type: ignore[override]
        if self.is_normal:
            return 0 * z
        slope, intercept = self._line(shape)
        constant = (
            pt.log(np.sqrt(np.pi / 2) * slope) - np.log(2) / shape - pt.gammaln(1 + 1 / shape)
        )
        known_index = self.fixed["shape"] / 2 if self.fixed else None
        density = stable.log_density(slope * z + intercept, shape / 2, known_index)
        return constant + density - z / 2

    def nodes(self, d: Tensor, n: Tensor, shape: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        if self.is_normal:
            return pt.zeros_like(d)[:, None], pt.ones_like(d)[:, None]
        # Near shape 2 the density is a spike with a long tail. Nodes that are even in the asinh
        # of the table's variable resolve both. The search for them reaches up to log r = 200.
        slope, intercept = self._line(shape)
        ends = -4.5, pt.arcsinh(200 * slope)

        def warp(x: Tensor) -> tuple[Tensor, Tensor]:
            return (pt.sinh(x) - intercept) / slope, pt.cosh(x) / slope

        return self.zoom(d, n, {"shape": shape}, ends, warp)

    def prior_terms(self, z: Array, shape: Sequence[Any]) -> tuple[Any, ...]:
        # A table is no elementwise graph, so the shape's derivatives are central differences.
        density = _linked_density(self)
        if not shape:
            return density(z)
        step = 1e-4 * shape[0] * (2 - shape[0])
        below, value, above = (density(z, shape[0] + side * step)[0] for side in (-1, 0, 1))
        return value, (above - below) / (2 * step), (above - 2 * value + below) / step**2


def _outside_the_table(shape: float) -> DataError:
    return DataError(
        f"The exponential power's shape={shape!r} must be from {_LEAST} to {_MOST}, or exactly 2."
    )


@lru_cache(maxsize=64)
@in_float64()
def _linked_density(family: ExponentialPower) -> Compiled:
    z = pt.dmatrix("z")
    shape = [pt.dscalar("shape") for _ in family.free]
    return link([z], shape, [family.log_scale_density(z, **family.symbolic(shape))])
