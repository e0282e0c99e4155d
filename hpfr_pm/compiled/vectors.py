"""A Numba type for eight doubles that are computed on together.

Left to vectorise short loops by itself, the compiler keeps each running sum in memory. A value of
this type stays in registers, and LLVM splits it to fit whatever registers the processor has.

A loop reads a *vector* from an array with `load`, computes with +, −, * and /, and writes with
`store`. Vector number i of an array is its entries 8i to 8i + 7. Each of the eight is a *lane*.

A complex array is read as *dual numbers*: a value, with its derivative in the imaginary part.
Arithmetic on them applies the rules for the derivative of a sum, a product and a quotient. So a
loop that is written for vectors also gives its own exact derivative, when it is given such arrays.

Each function under `@intrinsic` runs while Numba compiles. It receives the types of its arguments,
and returns its signature with a function that writes the LLVM instructions.
"""

import operator
from typing import Any

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, models, overload, register_model

from hpfr_pm.compiled import LANES
from hpfr_pm.compiled.jit import compiled, inner_loop  # noqa: F401

#: The bytes of a cache line. A vector that starts on one is read in a single access.
_CACHE_LINE = 64
#: The bytes of a double, which is all the alignment that NumPy promises.
_DOUBLE = 8
#: This flag lets LLVM fuse a product and a sum into one instruction.
_MAY_FUSE = ("contract",)

#: A vector, as LLVM holds it.
_LLVM_VECTOR = ir.VectorType(ir.DoubleType(), LANES)
#: Dual numbers in registers: a vector of values, and a vector of derivatives.
_LLVM_DUAL = ir.ArrayType(_LLVM_VECTOR, 2)
#: Dual numbers in a complex array, where values and derivatives alternate.
_LLVM_INTERLEAVED = ir.VectorType(ir.DoubleType(), 2 * LANES)


class _VectorType(numba.types.Type):
    """Numba's name for a vector of doubles, or of dual numbers."""

    def __init__(self, dual: bool) -> None:
        super().__init__("hpfr_pm_dual" if dual else "hpfr_pm_vector")
        self.dual = dual


_VECTOR = _VectorType(dual=False)
_DUAL = _VectorType(dual=True)


@register_model(_VectorType)
def _model(manager: Any, kind: _VectorType) -> Any:
    """Tell Numba which LLVM type holds each of ours."""
    return models.PrimitiveModel(manager, kind, _LLVM_DUAL if kind.dual else _LLVM_VECTOR)


@inner_loop
def scratch(like: Any, vectors: int) -> Any:
    """Return some vectors of zeros, of an array's type, that start on a cache line."""
    room = np.zeros((vectors + 1) * LANES, like.dtype)
    bytes_to_skip = -np.intp(room.ctypes.data) % _CACHE_LINE
    return room[bytes_to_skip // room.itemsize :]


def _type_in(array: Any) -> _VectorType:
    """Return the type of the vectors that an array holds."""
    return _DUAL if array.dtype == numba.complex128 else _VECTOR


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Find a vector, for a function whose first two arguments are an array and an index."""
    array_type = signature.args[0]
    array, index = arguments[:2]
    data = context.make_array(array_type)(context, builder, array).data
    entry = _LLVM_INTERLEAVED if _type_in(array_type).dual else _LLVM_VECTOR
    return builder.gep(builder.bitcast(data, entry.as_pointer()), [index])


def _pick(builder: Any, left: Any, right: Any, lanes: Any) -> Any:
    """Make a vector of some lanes of two others, which are numbered end to end."""
    numbers = [int(lane) for lane in lanes]
    mask = ir.Constant(ir.VectorType(ir.IntType(32), len(numbers)), numbers)
    return builder.shuffle_vector(left, right, mask)


def _dual(builder: Any, value: Any, derivative: Any) -> Any:
    """Join two vectors as dual numbers."""
    pair = builder.insert_value(ir.Constant(_LLVM_DUAL, ir.Undefined), value, 0)
    return builder.insert_value(pair, derivative, 1)


def _value_and_derivative(builder: Any, number: Any) -> tuple[Any, Any]:
    """Take dual numbers apart. A plain vector has the derivative None."""
    if number.type == _LLVM_VECTOR:
        return number, None
    return builder.extract_value(number, 0), builder.extract_value(number, 1)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Read vector number `index` of a contiguous array, with no check of bounds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        found = builder.load(_address(context, builder, signature, arguments), align=_DOUBLE)
        if not _type_in(array).dual:
            return found
        value = _pick(builder, found, found, range(0, 2 * LANES, 2))
        derivative = _pick(builder, found, found, range(1, 2 * LANES, 2))
        return _dual(builder, value, derivative)

    return _type_in(array)(array, numba.intp), generate


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write vector number `index` of a contiguous array, with no check of bounds."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        numbers, derivative = _value_and_derivative(builder, arguments[2])
        if derivative is not None:
            alternating = np.arange(2 * LANES).reshape(2, LANES).T.ravel()
            numbers = _pick(builder, numbers, derivative, alternating)
        builder.store(numbers, _address(context, builder, signature, arguments), align=_DOUBLE)
        return context.get_dummy_value()

    return numba.void(array, numba.intp, _type_in(array)), generate


@intrinsic
def zero(_: Any, array: Any) -> Any:
    """Return zeros, of the type that `load` gives for an array."""
    kind = _type_in(array)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return ir.Constant(context.get_value_type(kind), None)

    return kind(array), generate


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """Put one number in every lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = ir.Constant(_LLVM_VECTOR, ir.Undefined)
        for lane in range(LANES):
            vector = builder.insert_element(vector, arguments[0], ir.IntType(32)(lane))
        return vector

    return _VECTOR(numba.float64), generate


@intrinsic
def root(_: Any, value: Any) -> Any:
    """Take the square root of each lane."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = ir.FunctionType(_LLVM_VECTOR, [_LLVM_VECTOR])
        function = builder.module.declare_intrinsic(f"llvm.sqrt.v{LANES}f64", fnty=kind)
        return builder.call(function, arguments)

    return _VECTOR(_VECTOR), generate


def _derivative(builder: Any, instruction: str, result: Any, left: Any, right: Any) -> Any:
    """Differentiate one operation on a and b, whose derivatives are da and db. None stands for 0.

    The rules are da ± db for a sum or difference, da b + a db for a product, and
    (da − result db) / b for a quotient.
    """
    a, da = left
    b, db = right
    if instruction == "fmul" and da is not None:
        da = builder.fmul(da, b, flags=_MAY_FUSE)
    if instruction == "fmul" and db is not None:
        db = builder.fmul(a, db, flags=_MAY_FUSE)
    if instruction == "fdiv" and db is not None:
        db = builder.fmul(result, db, flags=_MAY_FUSE)
    total = da
    if db is not None:
        if da is None:
            # LLVM drops an addition to −0, though not one to +0.
            da = ir.Constant(_LLVM_VECTOR, [-0.0] * LANES)
        join = builder.fadd if instruction in ("fadd", "fmul") else builder.fsub
        total = join(da, db, flags=_MAY_FUSE)
    if instruction == "fdiv":
        return builder.fdiv(total, b, flags=_MAY_FUSE)
    return total


def _define(operation: Any, instruction: str) -> None:
    """Make one of Python's operators work on vectors, through an LLVM instruction."""

    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        kind = _DUAL if left.dual or right.dual else _VECTOR

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            a = _value_and_derivative(builder, arguments[0])
            b = _value_and_derivative(builder, arguments[1])
            result = getattr(builder, instruction)(a[0], b[0], flags=_MAY_FUSE)
            if not kind.dual:
                return result
            return _dual(builder, result, _derivative(builder, instruction, result, a, b))

        return kind(left, right), generate

    # Numba wants this signature to match the lambda's, so it can have no annotations.
    def choose(left, right):  # type: ignore[no-untyped-def]
        if isinstance(left, _VectorType) and isinstance(right, _VectorType):
            return lambda left, right: apply(left, right)
        return None

    overload(operation)(choose)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
