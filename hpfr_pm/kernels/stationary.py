"""Kernels that depend on two points through their difference alone."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from hpfr_pm.errors import DataError
from hpfr_pm.kernels.base import Decay, Kernel, Point
from hpfr_pm.symbolic import Tensor


def _squared_distance(a: Point, b: Point, lengthscale: Point) -> Tensor:
    first, *rest = (
        pt.square(x - y) * scale**-2 for x, y, scale in zip(a, b, lengthscale, strict=True)
    )
    return sum(rest, first)


def _distance(a: Point, b: Point, lengthscale: Point) -> Tensor:
    if len(a) == 1:
        return pt.abs(a[0] - b[0]) * lengthscale[0] ** -1
    # The tiny term keeps the root's derivatives finite at zero.
    return pt.sqrt(_squared_distance(a, b, lengthscale) + np.float64(1e-30))


class SquaredExponential(Kernel):
    """Infinitely smooth curves: v exp(−s²/2), where s² = Σ (x − x′)² / ℓ² over the columns.

    The paper's weight w is 1/ℓ².

    Parameters
    ----------
    *columns : str
        The columns that the process runs over. The default is the model's time.
    variance, lengthscale : float, optional
        A value given is fixed. `lengthscale` may hold one value a column.
    """

    lengths = ("lengthscale",)

    def expression(self, a: Point, b: Point, lengthscale: Point) -> Tensor:
        return pt.exp(-0.5 * _squared_distance(a, b, lengthscale))


class Exponential(Kernel):
    """Rough curves, the continuous-time AR(1): v exp(−s), where s² = Σ (x − x′)² / ℓ².

    Parameters
    ----------
    *columns : str
        The columns that the process runs over. The default is the model's time.
    variance, lengthscale : float, optional
        A value given is fixed. `lengthscale` may hold one value a column.
    """

    lengths = ("lengthscale",)
    smoothness = 0.5  # as a Matérn kernel

    def expression(self, a: Point, b: Point, lengthscale: Point) -> Tensor:
        return pt.exp(-_distance(a, b, lengthscale))

    def state_space(self, earlier: Tensor, lengthscale: Point) -> Decay:
        return Decay(1 / lengthscale[0], [1.0])


class Matern(Kernel):
    """Curves of a chosen smoothness: v p(z) exp(−z), where z² = 2 smoothness Σ (x − x′)² / ℓ².

    p(z) is 1, 1 + z or 1 + z + z²/3.

    Parameters
    ----------
    *columns : str
        The columns that the process runs over. The default is the model's time.
    smoothness : {0.5, 1.5, 2.5}, default 1.5
        Curves have 0, 1 or 2 derivatives.
    variance, lengthscale : float, optional
        A value given is fixed. `lengthscale` may hold one value a column.
    """

    lengths = ("lengthscale",)

    def __init__(self, *columns: str, smoothness: float = 1.5, **fixed: Any) -> None:
        if smoothness not in (0.5, 1.5, 2.5):
            raise DataError(
                f"smoothness={smoothness!r} is not available. Choose 0.5, 1.5 or 2.5; "
                "for smoother curves use SquaredExponential."
            )
        super().__init__(*columns, **fixed)
        self.smoothness = float(smoothness)

    def arguments(self) -> tuple[tuple[Any, ...], dict[str, Any]]:
        return self.columns, {"smoothness": self.smoothness, **self.fixed}

    def expression(self, a: Point, b: Point, lengthscale: Point) -> Tensor:
        z = _distance(a, b, lengthscale) * np.sqrt(2 * self.smoothness)
        return {0.5: 1, 1.5: 1 + z, 2.5: 1 + z + z * z / 3}[self.smoothness] * pt.exp(-z)

    def state_space(self, earlier: Tensor, lengthscale: Point) -> Decay:
        rate = np.sqrt(2 * self.smoothness) / lengthscale[0]
        return Decay(rate, [1.0, rate, rate * rate / 3][: round(self.smoothness + 0.5)])


class RationalQuadratic(Kernel):
    """A mixture of lengthscales: v (1 + s² / (2α))^−α, where s² = Σ (x − x′)² / ℓ².

    Parameters
    ----------
    *columns : str
        The columns that the process runs over. The default is the model's time.
    variance, lengthscale, alpha : float, optional
        A value given is fixed. `lengthscale` may hold one value a column.
    """

    lengths = ("lengthscale",)
    unitless = ("alpha",)

    def expression(self, a: Point, b: Point, lengthscale: Point, alpha: Tensor) -> Tensor:
        return pt.exp(-alpha * pt.log1p(_squared_distance(a, b, lengthscale) / (2 * alpha)))


class Periodic(Kernel):
    """Curves that repeat: v exp(−2 Σ sin²(π (x − x′) / period) / ℓ²).

    Here ℓ has no units. It is twice the `ls` of ``pymc.gp.cov.Periodic``.

    Parameters
    ----------
    *columns : str
        The columns that the process runs over. The default is the model's time.
    variance, period, lengthscale : float, optional
        A value given is fixed. Fix `period` where it is known; it may hold one value a column.
    """

    periods = ("period",)
    unitless = ("lengthscale",)

    def expression(self, a: Point, b: Point, period: Point, lengthscale: Tensor) -> Tensor:
        sines = (pt.sin((x - y) * (np.pi / p)) for x, y, p in zip(a, b, period, strict=True))
        return pt.exp(sum(map(pt.square, sines)) * (-2 * lengthscale**-2))
