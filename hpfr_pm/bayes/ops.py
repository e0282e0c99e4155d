"""The loops of `loops` as PyTensor Ops, so that a graph is the same size for any design."""

import hashlib
import inspect
from functools import cache
from typing import Any, ClassVar

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from hpfr_pm.bayes import loops
from hpfr_pm.bayes.stacks import Op
from hpfr_pm.symbolic import Tensor


class Loop(Op):
    """Runs one loop: called from Python under any back end, and linked in under Numba."""

    __props__ = ()
    loop: ClassVar[str]
    #: The dimensions of each output.
    results: ClassVar[tuple[int, ...]]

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
    options = {"error_model": "numpy", "fastmath": {"reassoc", "contract"}}
    try:
        return numba.njit(signature, cache=True, **options)(getattr(loops, loop))
    except RuntimeError:  # there is nowhere to write a cache
        return numba.njit(signature, **options)(getattr(loops, loop))


@register_funcify_and_cache_key(Loop)
def _link(op: Loop, node: Apply, **_: Any) -> tuple[Any, str]:
    names = [f"x{index}" for index in range(len(node.inputs))]
    arguments = ", ".join(f"np.ascontiguousarray({name})" for name in names)
    scope = {"np": np, "loop": op.compiled(node)}
    exec(f"def {op.loop}({', '.join(names)}): return loop({arguments})", scope)
    key = hashlib.sha256((op.loop + inspect.getsource(loops)).encode()).hexdigest()
    return numba_njit(scope[op.loop]), key


class _Solve(Loop):
    """Gives log|Σ| and d, then what their gradient needs. The last three inputs are indices."""

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        return [
            [value.dtype == "float64" and index < 2 for index in range(len(node.outputs))]
            for value in node.inputs
        ]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        by = [
            pt.zeros_like(output) if isinstance(cotangent.type, DisconnectedType) else cotangent
            for output, cotangent in zip(outputs[:2], cotangents, strict=False)
        ]
        return [*self.gradient(by, inputs, outputs[2:]), *(DisconnectedType()() for _ in range(3))]

    def gradient(self, by: list[Tensor], inputs: Any, kept: Any) -> list[Tensor]:
        """Build the derivatives in the real inputs from those in log|Σ| and d."""
        raise NotImplementedError


class DenseSolve(_Solve):
    """Packed Σ and residuals → log|Σ| and d by subject."""

    loop, results = "dense_solve", (1, 1, 1, 1)

    def gradient(self, by: list[Tensor], inputs: Any, kept: Any) -> list[Tensor]:
        return DenseGradient()(*by, *kept, *inputs[-3:])


class DenseGradient(Loop):
    """The pullback of `DenseSolve`."""

    loop, results = "dense_gradient", (1, 1)


class DenseColour(Loop):
    """Packed Σ and standard normal draws → draws from N(0, Σ)."""

    loop, results = "dense_colour", (1,)


class LowRankSolve(_Solve):
    """V, φ and residuals → log|Σ| and d by subject, for Σ = φI + VV′."""

    loop, results = "low_rank_solve", (1, 1, 2, 1, 1)

    def gradient(self, by: list[Tensor], inputs: Any, kept: Any) -> list[Tensor]:
        return LowRankGradient()(*by, *inputs[:2], *kept, *inputs[-3:])


class LowRankGradient(Loop):
    """The pullback of `LowRankSolve`."""

    loop, results = "low_rank_gradient", (2, 1, 1)
