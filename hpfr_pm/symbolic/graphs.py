"""Expressions written for one entry, made to serve arrays, and checked against PyTensor."""

from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import ancestors

from hpfr_pm.errors import DataError
from hpfr_pm.symbolic.flags import in_float64
from hpfr_pm.symbolic.program import Array, Compiled, Tensor, translate
from hpfr_pm.symbolic.unrolling import unrolled

#: The cases on which a linked graph is tried.
_PROBES = 4
#: Loose enough for PyTensor's float32 intermediates, as in sqrt(2); a wrong translation is far off.
_TOLERANCE = 1e-5
#: What rounding may leave of a derivative whose terms cancel.
_ZERO = 1e-9


def derivative(value: Tensor, wrt: Tensor) -> Tensor:
    """Differentiate a scalar graph; zero where it does not depend on `wrt`."""
    if not depends(value := pt.as_tensor(value), wrt):
        return pt.constant(0.0, dtype="float64")
    try:
        return pytensor.grad(value, wrt, disconnected_inputs="ignore")
    except (NullTypeGradError, NotImplementedError) as error:
        raise DataError(
            "PyTensor cannot differentiate a kernel's or a family's expression twice. Write it "
            f"with +, * and elementwise functions. PyTensor says: {error}"
        ) from error


def depends(value: Tensor, variable: Tensor) -> bool:
    """Tell whether a graph's value, and not just its shape, depends on a variable."""
    seen, waiting = set(), [value]
    while waiting:
        node = waiting.pop()
        if node is variable:
            return True
        if node not in seen and node.owner is not None:
            seen.add(node)
            fill = type(getattr(node.owner.op, "scalar_op", None)).__name__ == "Second"
            waiting += node.owner.inputs[1:] if fill else node.owner.inputs
    return False


def entrywise(build: Callable[..., Tensor], /, *arrays: Tensor, **named: Tensor) -> Tensor:
    """Apply an expression to each entry of some tensors, so that a sum in it never spans rows."""
    entry = {
        array: array if array.owner is None and not array.ndim else pt.dscalar()
        for array in (*arrays, *named.values())
    }
    value = pt.as_tensor(build(*map(entry.get, arrays), **{k: entry[v] for k, v in named.items()}))
    if value.ndim:
        raise DataError(
            "A kernel's or a family's expression must give one number for one point, but this "
            "gives an array. Sum it, or pick one entry."
        )
    whole = {scalar: array for array, scalar in entry.items() if scalar is not array}
    return vectorize_graph(unrolled(value), whole) if whole else unrolled(value)


@in_float64()
def link(
    data: Sequence[Tensor],
    parameters: Sequence[Tensor],
    outputs: Sequence[Tensor],
    authors: Iterable[object] = (),
) -> Compiled:
    """Return a NumPy function of `(*data, *parameters)` that computes `outputs`.

    If all inputs are scalars, it takes arrays that broadcast, and computes each entry apart.
    `authors` are the kernels or families that wrote the graph. If one is of a user's class, our
    translation is tried once against PyTensor's own Ops, which take over if it differs.
    """
    inputs, outputs = [*data, *parameters], [pt.as_tensor(output) for output in outputs]
    fast = translate(data, parameters, outputs)
    if all(type(author).__module__.startswith("hpfr_pm.") for author in authors):
        return fast
    exact, rng = translate(inputs, [], outputs, literal=True), np.random.default_rng(0)
    if any(variable.ndim for variable in inputs):
        probes = [rng.uniform(0.3, 0.9, [_PROBES] * variable.ndim) for variable in inputs]
        return fast if _agree(fast, exact, probes) else exact
    each = np.vectorize(lambda *case: (*exact(*case), 0), [float] * (len(outputs) + 1))

    def one_by_one(*arrays: Any) -> tuple[Any, ...]:
        return each(*arrays)[:-1]  # the spare output keeps a single one in a tuple

    if any(getattr(variable, "ndim", 0) for variable in ancestors(outputs)):
        return one_by_one
    # Positive, as times and parameters are; of several sizes; and with ties, as on a diagonal.
    cases = rng.uniform(0.3, 0.9, (len(inputs), _PROBES)) * np.geomspace(1, 10, _PROBES)
    cases[:, 0] = cases[0, 0]
    return fast if _agree(fast, one_by_one, list(cases)) else one_by_one


def _agree(ours: Compiled, pytensors: Compiled, probes: list[Array]) -> bool:
    with np.errstate(all="ignore"):
        wanted = pytensors(*probes)
    try:
        pairs = zip(ours(*probes), wanted, strict=True)
        return all(np.allclose(*pair, _TOLERANCE, _ZERO, equal_nan=True) for pair in pairs)
    except (TypeError, ValueError, IndexError):  # an Op that takes no arrays
        return False
