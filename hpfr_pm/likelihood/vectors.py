"""A Numba type for eight doubles that are computed on together.

Left to vectorise short loops by itself, the compiler keeps each running sum in memory. LLVM splits
this type to fit whatever vector registers the processor has.
"""

import operator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, models, overload, register_model

LANES = 8
_LLVM = ir.VectorType(ir.DoubleType(), LANES)


class _Vector(numba.types.Type):
    def __init__(self) -> None:
        super().__init__("hpfr_pm_vector")


_VECTOR = _Vector()
register_model(_Vector)(lambda manager, kind: models.PrimitiveModel(manager, kind, _LLVM))


def compiled(function: Any, *signature: Any, **options: Any) -> Any:
    """Compile a function, and keep the result on disk where that is possible."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(*signature, cache=True, **options)(function)
    except RuntimeError:  # no folder can be written to
        return numba.njit(*signature, **options)(function)


#: For a function that only compiled code calls. Leaving out its ways in saves compiling them.
inner_loop = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


@inner_loop
def scratch(vectors: int) -> Any:
    """Return some vectors of zeros, each within one cache line."""
    room = np.zeros((vectors + 1) * LANES)
    return room[(-np.intp(room.ctypes.data) // 8) % LANES :]


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    return builder.gep(builder.bitcast(data, _LLVM.as_pointer()), [values[1]])


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read vector number `index` of a contiguous array, with no check of bounds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, signature, values), align=8)

    return _VECTOR(array, numba.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write vector number `index` of a contiguous array, with no check of bounds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        builder.store(values[2], _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return numba.void(array, numba.intp, _VECTOR), generate


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """Put one number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = ir.Constant(_LLVM, ir.Undefined)
        for lane in range(LANES):
            vector = builder.insert_element(vector, values[0], ir.IntType(32)(lane))
        return vector

    return _VECTOR(numba.float64), generate


@intrinsic
def root(_: Any, value: Any) -> Any:
    """Take the square root of each lane."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(_LLVM, [_LLVM])
        function = builder.module.declare_intrinsic(f"llvm.sqrt.v{LANES}f64", fnty=kind)
        return builder.call(function, values)

    return _VECTOR(_VECTOR), generate


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            return getattr(builder, instruction)(*values, flags=("contract",))

        return _VECTOR(_VECTOR, _VECTOR), generate

    # Numba wants the two signatures to match, annotations included.
    def choose(left, right):  # type: ignore[no-untyped-def]
        return (lambda left, right: apply(left, right)) if left == right == _VECTOR else None

    overload(operation)(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
