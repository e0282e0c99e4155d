"""Compiled loops as PyTensor Ops, so that a graph is the same size for any design."""

import hashlib
import inspect
from functools import cache
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from hpfr_pm.bayes import filter_loops, loops
from hpfr_pm.bayes.stacks import Op
from hpfr_pm.compiled import cholesky, vectors
from hpfr_pm.likelihood.statespace import kalman
from hpfr_pm.symbolic import Tensor


class Loop(Op):
    """Runs one loop: called from Python under any back end, and linked in under Numba."""

    __props__ = ("loop", "results")

    def __init__(self, loop: str, results: tuple[int, ...]) -> None:
        self.loop, self.results = loop, results  # the dimensions of each output

    def make_node(self, *inputs: Any) -> Apply:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * ndim) for ndim in self.results]
        return Apply(self, [pt.as_tensor(value) for value in inputs], outputs)

    def compiled(self, node: Apply) -> Any:
        """Return the loop, compiled for the node's inputs."""
        return _compiled(self.loop, tuple((value.dtype, value.ndim) for value in node.inputs))

    def perform(self, node: Apply, inputs: list[Any], storage: list[list[Any]]) -> None:
        found = self.compiled(node)(*map(np.ascontiguousarray, inputs))
        for cell, value in zip(storage, found if len(storage) > 1 else [found], strict=True):
            cell[0] = value


@cache
def _compiled(loop: str, inputs: tuple[tuple[str, int], ...]) -> Any:
    # Writable arrays pass as read-only ones, so one signature serves every caller.
    signature = tuple(
        numba.types.Array(getattr(numba, dtype), ndim, "C", readonly=True) for dtype, ndim in inputs
    )
    function = getattr(loops, loop, None) or getattr(filter_loops, loop)
    return vectors.compiled(function, signature, fastmath={"reassoc", "contract"})


@register_funcify_and_cache_key(Loop)
def _link(op: Loop, node: Apply, **_: Any) -> tuple[Any, str]:
    names = [f"x{index}" for index in range(len(node.inputs))]
    arguments = ", ".join(f"np.ascontiguousarray({name})" for name in names)
    scope = {"np": np, "loop": op.compiled(node)}
    exec(f"def {op.loop}({', '.join(names)}): return loop({arguments})", scope)
    source = "".join(map(inspect.getsource, (loops, filter_loops, cholesky, kalman, vectors)))
    return numba_njit(scope[op.loop]), hashlib.sha256((op.loop + source).encode()).hexdigest()


class Solve(Loop):
    """Gives log|Σ| and d, then what their gradient needs.

    `gradient` takes those, and the inputs at `needs`. It has an output for each leading input.
    """

    def __init__(
        self, loop: str, results: tuple[int, ...], gradient: Loop, needs: tuple[int, ...]
    ) -> None:
        super().__init__(loop, results)
        self.gradient, self.needs = gradient, needs

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [
            [at < len(self.gradient.results) and index < 2 for index in range(len(node.outputs))]
            for at in range(len(node.inputs))
        ]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        by = [
            pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs[:2], cotangents, strict=False)
        ]
        found = self.gradient(*by, *outputs[2:], *(inputs[at] for at in self.needs))
        return [*found, *(DisconnectedType()() for _ in inputs[len(found) :])]


dense_solve = Solve("dense_solve", (1, 1, 1, 1), Loop("dense_gradient", (1, 1)), (2, 3, 4))
dense_colour = Loop("dense_colour", (1,))
low_rank_solve = Solve(
    "low_rank_solve", (1, 1, 2, 1, 1, 1), Loop("low_rank_gradient", (2, 1, 1)), (1, 3, 4, 5)
)
filter_solve = Solve(
    "filter_solve", (1, 1, 2, 1, 2, 1), Loop("filter_gradient", (1, 2, 1, 1)), (0, 1, 3, 4, 6, 8, 9)
)
filter_colour = Loop("filter_colour", (1,))
