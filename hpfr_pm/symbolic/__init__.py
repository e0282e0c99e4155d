"""PyTensor graphs: building them entry by entry, differentiating them, and running them."""

from hpfr_pm.symbolic.flags import in_float64
from hpfr_pm.symbolic.graphs import depends, derivative, entrywise, link
from hpfr_pm.symbolic.program import Array, Compiled, Tensor

__all__ = [
    "Array",
    "Compiled",
    "Tensor",
    "depends",
    "derivative",
    "entrywise",
    "in_float64",
    "link",
]
