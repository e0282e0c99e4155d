"""The exponential-power process."""

from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.errors import DataError
from hpfr_pm.families import stable
from hpfr_pm.families.mixture import ScaleMixture
from hpfr_pm.parameter import Parameter
from hpfr_pm.symbolic import Array, Compiled, Tensor, in_float64, link

_LEAST, _MOST = 2 * stable.LEAST_INDEX, 2 * stable.MOST_INDEX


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
        Parameter("shape", "positive", _LEAST, _MOST, starts=(1.2, 1.95), limits=(0.0, 2.0)),
    )
    # Its r has no variance, and from shape 1 down no mean. The expected information therefore
    # rests on subjects too precise ever to be seen.
    expected_information_usable = False

    def __init__(self, shape: float | None = None) -> None:
        super().__init__(shape=shape)
        if shape is not None and not (_LEAST <= shape <= _MOST or shape == 2):
            raise DataError(f"shape={shape!r} must be from {_LEAST} to {_MOST}, or exactly 2.")

    @property
    def is_normal(self) -> bool:
        return self.fixed.get("shape") == 2

    @property
    def reaches_normal(self) -> bool:
        return bool(self.free)

    def _line(self, shape: Tensor) -> tuple[Tensor, Tensor]:
        """Return the slope and intercept that turn log r into the stable table's variable."""
        slope = shape / (2 - shape)
        return slope, np.log(2) - slope * pt.log(shape / 2) - pt.log1p(-shape / 2)

    def log_scale_density(self, z: Tensor, shape: Tensor) -> Tensor:  # type: ignore[override]
        fixed = self.fixed.get("shape")
        if fixed == 2:
            return 0 * z
        slope, intercept = self._line(shape)
        constant = (
            pt.log(np.sqrt(np.pi / 2) * slope) - np.log(2) / shape - pt.gammaln(1 + 1 / shape)
        )
        density = stable.log_density(slope * z + intercept, shape / 2, fixed and fixed / 2)
        return constant + density - z / 2

    def nodes(self, d: Tensor, n: Tensor, shape: Tensor) -> tuple[Tensor, Tensor]:  # type: ignore[override]
        if self.fixed.get("shape") == 2:
            return pt.zeros_like(d)[:, None], pt.ones_like(d)[:, None]
        # Near shape 2 the density is a spike with a long tail, which is even in asinh.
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


@lru_cache(maxsize=64)
@in_float64()
def _linked_density(family: ExponentialPower) -> Compiled:
    z, shape = pt.dmatrix("z"), [pt.dscalar("shape") for _ in family.free]
    return link([z], shape, [family.log_scale_density(z, **family.symbolic(shape))])
