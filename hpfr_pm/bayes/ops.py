"""The loops of `compiled` as PyTensor operations, so a graph has one size for any design."""

from collections.abc import Callable
from functools import cache
from inspect import signature
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from hpfr_pm.bayes.stacks import Op
from hpfr_pm.compiled import is_available, jit, pymc_curves, pymc_dense, pymc_filter, pymc_low_rank
from hpfr_pm.errors import DataError
from hpfr_pm.symbolic import Tensor


class Loop(Op):
    """Runs one loop. Numba's back end links it in, and the others call it from Python.

    `outputs` gives the number of dimensions of each of the loop's results, by a name for it.
    """

    __props__ = ("loop",)

    def __init__(self, loop: Callable[..., Any], **outputs: int) -> None:
        self.loop = loop
        self.outputs = outputs

    def __str__(self) -> str:
        return self.loop.__name__

    def make_node(self, *inputs: Any) -> Apply:
        if not is_available():
            raise DataError("The PyMC model needs Numba's compiler. Unset NUMBA_DISABLE_JIT.")
        shapes = [(None,) * ndim for ndim in self.outputs.values()]
        outputs = [pt.tensor(dtype="float64", shape=shape) for shape in shapes]
        return Apply(self, [pt.as_tensor(value) for value in inputs], outputs)

    def compiled(self, node: Apply) -> Any:
        """Return the loop, compiled for the node's inputs."""
        return _compiled(self.loop, tuple((value.dtype, value.ndim) for value in node.inputs))

    def perform(self, node: Apply, inputs: list[Any], storage: list[list[Any]]) -> None:
        found = self.compiled(node)(*map(np.ascontiguousarray, inputs))
        for cell, value in zip(storage, found if len(storage) > 1 else [found], strict=True):
            cell[0] = value


@cache
def _compiled(loop: Callable[..., Any], inputs: tuple[tuple[str, int], ...]) -> Any:
    # Writable arrays pass as read-only ones, so one signature serves every caller.
    types = tuple(
        numba.types.Array(getattr(numba, dtype), ndim, "C", readonly=True) for dtype, ndim in inputs
    )
    return jit.compiled(loop, types, fastmath={"reassoc", "contract"})


@register_funcify_and_cache_key(Loop)
def _link(op: Loop, node: Apply, **_: Any) -> tuple[Any, str]:
    """Give Numba's back end a function that calls the loop, and the key under which to cache it."""
    # Numba cannot map a call over *args, so the function is written out for this many inputs.
    names = [f"x{index}" for index in range(len(node.inputs))]
    arguments = ", ".join(f"np.ascontiguousarray({name})" for name in names)
    scope = {"np": np, "loop": op.compiled(node)}
    exec(f"def {op}({', '.join(names)}): return loop({arguments})", scope)
    return numba_njit(scope[str(op)]), f"{op}{jit.source_digest()}"


class DifferentiableLoop(Loop):
    """A loop whose gradient is another loop.

    That one's arguments are filled by their names. `by_x` is the derivative in this loop's output
    x, and any other name is that of an input or an output. Its results are the derivatives in this
    loop's leading inputs.
    """

    def __init__(self, loop: Callable[..., Any], gradient: Loop, **outputs: int) -> None:
        super().__init__(loop, **outputs)
        self.gradient = gradient

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        wanted = signature(self.gradient.loop).parameters
        return [
            [at < len(self.gradient.outputs) and f"by_{name}" in wanted for name in self.outputs]
            for at in range(len(node.inputs))
        ]

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Tensor]:
        known = dict(zip(signature(self.loop).parameters, inputs, strict=True))
        for name, output, cotangent in zip(self.outputs, outputs, cotangents, strict=True):
            unused = isinstance(cotangent.type, DisconnectedType)
            known[name] = output
            known[f"by_{name}"] = pt.zeros_like(output) if unused else cotangent
        found = self.gradient(*(known[name] for name in signature(self.gradient.loop).parameters))
        return [*found, *(DisconnectedType()() for _ in inputs[len(found) :])]


dense_solve = DifferentiableLoop(
    pymc_dense.dense_solve,
    Loop(pymc_dense.dense_gradient, by_packed=1, by_residual=1),
    logdet=1,
    distance=1,
    precision=1,
    alpha=1,
)
dense_draw = Loop(pymc_dense.dense_draw, drawn=1)
low_rank_solve = DifferentiableLoop(
    pymc_low_rank.low_rank_solve,
    Loop(pymc_low_rank.low_rank_gradient, by_factor=2, by_noise=1, by_residual=1),
    logdet=1,
    distance=1,
    scaled=2,
    inverses=1,
    effects=1,
    alpha=1,
)
filter_solve = DifferentiableLoop(
    pymc_filter.filter_solve,
    Loop(pymc_filter.filter_gradient, by_rates=1, by_q=2, by_noise=1, by_residual=1),
    logdet=1,
    distance=1,
    logdet_by_q=2,
    logdet_by_noise=1,
    later=2,
    alpha=1,
)
filter_draw = Loop(pymc_filter.filter_draw, drawn=1)
dense_curve = DifferentiableLoop(
    pymc_curves.dense_curve,
    Loop(pymc_curves.dense_curve_gradient, by_packed=1, by_given=1),
    curve=1,
    roots=1,
    normals=1,
)
effects = DifferentiableLoop(
    pymc_curves.effects,
    Loop(pymc_curves.effects_gradient, by_factor=2, by_residual=1, by_normal=2),
    drawn=2,
    roots=2,
    solved=2,
)
