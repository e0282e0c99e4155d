"""A first guess at the rows' shifts, from the data alone."""

from hpfr_pm.design.design import Design
from hpfr_pm.symbolic import Array


def crude_shift(design: Design) -> Array:
    """Guess what takes each row to an ordinary, exact value."""
    return design.specification.observation.first_shift(design.rows, design.residual)
