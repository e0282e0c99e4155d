"""Rewriting an expression on scalars so that it holds elementwise operations alone.

A user may stack a few numbers and reduce them, as in ``pt.sum([x, y])``. Run on arrays that would
reduce over rows too; and PyTensor's gradient of ``pt.max`` counts a tie twice.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import CAReduce, Elemwise

from hpfr_pm.symbolic.program import Array, Tensor, performer

#: Ops that only pick or rearrange the entries of their first input.
_MOVES = ("AdvancedSubtensor", "AdvancedSubtensor1", "DimShuffle", "Reshape", "Subtensor")


def is_elementwise(outputs: Sequence[Tensor]) -> bool:
    """Tell whether a graph holds nothing but elementwise operations."""
    return all(isinstance(node.op, Elemwise) for node in toposort(outputs))


def unrolled(value: Tensor) -> Tensor:
    """Return an elementwise graph of the same value; or the same graph, if we know of none."""
    if is_elementwise([value]):
        return value
    try:
        return _unroll([value], {})[0].item()
    except NotImplementedError:
        return value


def _unroll(outputs: Sequence[Tensor], known: dict[Tensor, Array]) -> list[Array]:
    """Follow a graph with each tensor held as an array of scalar tensors."""

    def entries(variable: Tensor) -> Array:
        if variable in known:
            return known[variable]
        if isinstance(variable, Constant):
            return _constants(variable.data)
        if variable.ndim:
            raise NotImplementedError
        return _boxed(variable)

    for node in toposort(outputs):
        if isinstance(node.op, OpFromGraph):
            inner = dict(zip(node.op.inner_inputs, map(entries, node.inputs), strict=True))
            found = _unroll(node.op.inner_outputs, inner)
        elif len(node.outputs) == 1:
            found = [_boxed(_apply(node, entries))]
        else:
            raise NotImplementedError
        known.update(zip(node.outputs, found, strict=True))
    return [entries(output) for output in outputs]


def _apply(node: Any, entries: Any) -> Any:
    op, kind, dtype = node.op, type(node.op).__name__, node.outputs[0].dtype
    if kind in _MOVES and all(isinstance(index, Constant) for index in node.inputs[1:]):
        first, indices = entries(node.inputs[0]), [index.data for index in node.inputs[1:]]
        (places,) = performer(node, False)(np.arange(first.size).reshape(first.shape), *indices)
        return first.ravel()[places]
    if kind not in ("Dot", "MakeVector", "Shape") and not isinstance(op, Elemwise | CAReduce):
        raise NotImplementedError
    inputs = [entries(variable) for variable in node.inputs]
    if isinstance(op, Elemwise):
        return np.frompyfunc(op, len(inputs), 1)(*inputs)
    if isinstance(op, CAReduce):
        join = np.frompyfunc(Elemwise(op.scalar_op), 2, 1)
        whole = _boxed(np.frompyfunc(lambda entry: entry.astype(dtype), 1, 1)(inputs[0]))
        axes = range(whole.ndim) if op.axis is None else op.axis
        return reduce(lambda rest, axis: join.reduce(rest, axis), sorted(axes)[::-1], whole)
    if kind == "Shape":
        return _constants(np.array(inputs[0].shape))
    return np.dot(*inputs) if kind == "Dot" else np.stack(inputs)


def _constants(numbers: Any) -> Array:
    result = np.empty(np.shape(numbers), object)
    for index, number in np.ndenumerate(numbers):
        result[index] = pt.constant(np.array(number))
    return result


def _boxed(value: Any) -> Array:
    """Undo NumPy's habit of returning the one entry of an array with no dimensions."""
    if isinstance(value, np.ndarray):
        return value
    box = np.empty((), object)
    box[()] = value
    return box
