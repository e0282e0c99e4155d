"""The Gaussian process."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from hpfr_pm.families.base import Family
from hpfr_pm.symbolic import Array, Tensor


class Normal(Family):
    """No heavy tails: r = 1 for every subject. This is the paper's GPFR model."""

    def __init__(self) -> None:
        super().__init__()

    @property
    def is_normal(self) -> bool:
        return True

    def log_term(self, d: Tensor, n: Tensor) -> Tensor:
        return -0.5 * d

    def draw(self, rng: np.random.Generator, d: Array, n: int, shape: Sequence[Any]) -> Array:
        return np.ones(d.shape)

    def posterior(self, d: Array, n: Array, shape: Sequence[Any]) -> tuple[Array, Array]:
        return np.ones((len(d), 1)), np.ones((len(d), 1))

    def p_value(self, d: Array, n: Array, shape: Sequence[Any]) -> Array:
        return special.chdtrc(n, d)
