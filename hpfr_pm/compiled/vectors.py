"""A Numba type for eight doubles that are computed on together.

Left to vectorise short loops by itself, the compiler keeps each running sum in memory. LLVM splits
this type to fit whatever vector registers the processor has.

A complex array is read as dual numbers: a value, with its slope in the imaginary part. So code that
is written for vectors also gives its own exact derivative.
"""

import operator
from functools import partial
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, models, overload, register_model

from hpfr_pm.compiled import LANES

_LLVM = ir.VectorType(ir.DoubleType(), LANES)
_PAIRS = ir.VectorType(ir.DoubleType(), 2 * LANES)


class _Vector(numba.types.Type):
    def __init__(self, dual: bool) -> None:
        super().__init__("hpfr_pm_dual" if dual else "hpfr_pm_vector")
        self.dual = dual


_VECTOR, _DUAL = _Vector(False), _Vector(True)
register_model(_Vector)(
    lambda manager, kind: models.PrimitiveModel(
        manager, kind, ir.ArrayType(_LLVM, 2) if kind.dual else _LLVM
    )
)


def compiled(function: Any, *signature: Any, **options: Any) -> Any:
    """Compile a function, and keep the result on disk where that is possible."""
    options |= {"nogil": True, "error_model": "numpy"}
    try:
        return numba.njit(*signature, cache=True, **options)(function)
    except RuntimeError:  # no folder can be written to
        return numba.njit(*signature, **options)(function)


#: For a function that only compiled code calls. Leaving out its ways in saves compiling them.
inner_loop = partial(
    numba.njit, error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True
)
#: For one that is called at every row, where counting references to its arrays would cost most.
inlined = partial(inner_loop, forceinline=True)


@inner_loop
def scratch(like: Any, vectors: int) -> Any:
    """Return some vectors of zeros, of an array's type, that start on a cache line."""
    room = np.zeros((vectors + 1) * LANES, like.dtype)
    return room[(-np.intp(room.ctypes.data) % 64) // room.itemsize :]


def _kind(array: Any) -> _Vector:
    return _DUAL if array.dtype == numba.complex128 else _VECTOR


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, values[0]).data
    entry = _PAIRS if _kind(signature.args[0]).dual else _LLVM
    return builder.gep(builder.bitcast(data, entry.as_pointer()), [values[1]])


def _pick(builder: Any, left: Any, right: Any, lanes: Any) -> Any:
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(lanes)), [int(lane) for lane in lanes])
    return builder.shuffle_vector(left, right, mask)


def _dual(builder: Any, value: Any, slope: Any) -> Any:
    pair = builder.insert_value(ir.Constant(ir.ArrayType(_LLVM, 2), ir.Undefined), value, 0)
    return builder.insert_value(pair, slope, 1)


def _parts(builder: Any, number: Any) -> tuple[Any, Any]:
    """Return a value, and its slope or None."""
    if number.type == _LLVM:
        return number, None
    return builder.extract_value(number, 0), builder.extract_value(number, 1)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read vector number `index` of a contiguous array, with no check of bounds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        found = builder.load(_address(context, builder, signature, values), align=8)
        if not _kind(array).dual:
            return found
        return _dual(
            builder, *(_pick(builder, found, found, range(k, 2 * LANES, 2)) for k in (0, 1))
        )

    return _kind(array)(array, numba.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write vector number `index` of a contiguous array, with no check of bounds."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        number, slope = _parts(builder, values[2])
        if slope is not None:
            number = _pick(builder, number, slope, np.arange(2 * LANES).reshape(2, -1).T.ravel())
        builder.store(number, _address(context, builder, signature, values), align=8)
        return context.get_dummy_value()

    return numba.void(array, numba.intp, _kind(array)), generate


@intrinsic
def zero(_: Any, array: Any) -> Any:
    """Return zeros, of the type that `load` gives for an array."""
    kind = _kind(array)
    return kind(array), lambda context, *_: ir.Constant(context.get_value_type(kind), None)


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


def _slope(builder: Any, instruction: str, result: Any, left: Any, right: Any) -> Any:
    """Apply the rule for a sum, a product or a quotient. A slope of None is 0."""
    (a, da), (b, db), flags = left, right, {"flags": ("contract",)}
    if instruction == "fmul":
        da, db = da and builder.fmul(da, b, **flags), db and builder.fmul(a, db, **flags)
    elif instruction == "fdiv":
        db = db and builder.fmul(result, db, **flags)
    if db is not None:
        join = builder.fadd if instruction in ("fadd", "fmul") else builder.fsub
        da = join(da or ir.Constant(_LLVM, [-0.0] * LANES), db, **flags)
    return builder.fdiv(da, b, **flags) if instruction == "fdiv" else da


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        kind = _DUAL if left.dual or right.dual else _VECTOR

        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            a, b = (_parts(builder, value) for value in values)
            result = getattr(builder, instruction)(a[0], b[0], flags=("contract",))
            if not kind.dual:
                return result
            return _dual(builder, result, _slope(builder, instruction, result, a, b))

        return kind(left, right), generate

    # Numba wants the two signatures to match, annotations included.
    def choose(left, right):  # type: ignore[no-untyped-def]
        ours = isinstance(left, _Vector) and isinstance(right, _Vector)
        return (lambda left, right: apply(left, right)) if ours else None

    overload(operation)(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
