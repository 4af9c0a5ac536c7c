"""An explicit 64-byte vector type for Numba kernels.

The automatic vectoriser spends most of a short row in alias checks and scalar remainders. LLVM
splits these vectors to fit narrower hardware.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

VECTOR_BYTES = 64


def aligned_zeros(shape: int | tuple[int, ...], dtype: Any) -> np.ndarray:
    raw = np.zeros(np.prod(shape) + VECTOR_BYTES, dtype)
    return raw[-raw.ctypes.data % VECTOR_BYTES // raw.itemsize :][: np.prod(shape)].reshape(shape)


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.lanes = VECTOR_BYTES * 8 // dtype.bitwidth
        super().__init__(f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, vector.lanes))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    array = signature.args[0]
    data = context.make_array(array)(context, builder, arguments[0]).data
    vector = context.get_value_type(Vector(array.dtype))
    return builder.bitcast(builder.gep(data, [arguments[1]]), vector.as_pointer())


def _as_vector(context: Any, builder: Any, value: Any, given: Any, vector: Vector) -> Any:
    if isinstance(given, Vector):
        return value
    undefined = ir.Constant(context.get_value_type(vector), ir.Undefined)
    first = builder.insert_element(undefined, context.cast(builder, value, given, vector.dtype), ir.IntType(32)(0))
    return builder.shuffle_vector(first, undefined, ir.Constant(ir.VectorType(ir.IntType(32), vector.lanes), None))


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """The vector that starts at a flat index of a contiguous array. Nothing checks the bounds."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=1)

    return Vector(array.dtype)(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    """Write a vector, or a number into every lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = _as_vector(context, builder, arguments[2], value, Vector(array.dtype))
        builder.store(vector, _address(context, builder, signature, arguments), align=1)
        return context.get_dummy_value()

    return types.void(array, types.intp, value), build


def _binary(emit: Callable[[Any, Any, Any], Any]) -> Any:
    """An operation on two vectors, either of which may be a number."""

    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right

        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            pairs = zip(arguments, signature.args, strict=True)
            return emit(builder, *(_as_vector(context, builder, value, given, vector) for value, given in pairs))

        return vector(left, right), build

    return operation


def _overload_operator(symbol: Any, instruction: str) -> None:
    operation = _binary(lambda builder, a, b: getattr(builder, instruction)(a, b, flags=("contract",)))

    @overload(symbol)
    def implement(left, right):  # type: ignore[no-untyped-def]
        if isinstance(left, Vector) or isinstance(right, Vector):
            return lambda left, right: operation(left, right)
        return None


for _symbol, _instruction in ((operator.add, "fadd"), (operator.sub, "fsub"), (operator.mul, "fmul")):
    _overload_operator(_symbol, _instruction)


# `min` and `max` as compare and select, which pass a NaN in the first argument on.
at_most = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), b, a))
at_least = _binary(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), b, a))


def _unary(function: str) -> Any:
    @intrinsic
    def operation(_: Any, vector: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            kind, name = arguments[0].type, f"llvm.{function}.v{vector.lanes}f{vector.dtype.bitwidth}"
            return builder.call(builder.module.declare_intrinsic(name, fnty=ir.FunctionType(kind, [kind])), arguments)

        return vector(vector), build

    return operation


magnitude, root, logarithm, sine, cosine = map(_unary, ("fabs", "sqrt", "log", "sin", "cos"))
quotient = _binary(lambda builder, a, b: builder.fdiv(a, b))


@intrinsic
def where_positive(_: Any, test: Any, chosen: Any, other: Any) -> Any:
    """Any two of them may be numbers."""
    vector = next(each for each in (test, chosen, other) if isinstance(each, Vector))

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pairs = zip(arguments, signature.args, strict=True)
        sign, *choices = (_as_vector(context, builder, value, given, vector) for value, given in pairs)
        return builder.select(builder.fcmp_ordered(">", sign, ir.Constant(sign.type, None)), *choices)

    return vector(test, chosen, other), build


@intrinsic
def exponential(_: Any, vector: Any) -> Any:
    """Of float64, to rounding: 2ⁿ times a Taylor series. LLVM's own calls the C library once for each lane."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (power,), whole = arguments, ir.VectorType(ir.IntType(64), vector.lanes)

        def each(value: float, kind: Any = power.type) -> Any:
            return ir.Constant(kind, [value] * vector.lanes)

        def plus_product(total: Any, left: Any, right: Any) -> Any:
            return builder.fadd(total, builder.fmul(left, right, flags=("contract",)), flags=("contract",))

        # At these ends 2ⁿ comes out as zero and as infinity.
        for beyond, end in (("<", each(-709.0)), (">", each(710.0))):
            power = builder.select(builder.fcmp_ordered(beyond, power, end), end, power)
        # The sum is rounded to a whole number, whose last bits are the exponent field of 2ⁿ.
        shifted = plus_product(shift := each(1.5 * 2**52 + 1023), power, each(1 / math.log(2)))
        count, rest, series = builder.fsub(shifted, shift), power, each(1 / math.factorial(13))
        for part_of_log2 in (0.693145751953125, 1.4286068203094173e-06):
            rest = plus_product(rest, count, each(-part_of_log2))
        for degree in range(12, -1, -1):
            series = plus_product(each(1 / math.factorial(degree)), series, rest)
        scale = builder.bitcast(builder.shl(builder.bitcast(shifted, whole), each(52, whole)), power.type)
        return builder.fmul(series, scale)

    return vector(vector), build


@intrinsic
def call_kernel(_: Any, address: Any, arrays: Any, numbers: Any) -> Any:
    """Call a `cfunc` with pointers to the tuple of `arrays`, then the tuple of `numbers`.

    The solver is so compiled once, whatever the stencil.
    """

    def build(context: Any, builder: Any, signature: Any, given: Any) -> Any:
        pairs = ((kind, builder.extract_value(given[1], place)) for place, kind in enumerate(arrays))
        operands = [context.make_array(kind)(context, builder, array).data for kind, array in pairs]
        operands += [builder.extract_value(given[2], place) for place in range(len(numbers))]
        kind = ir.FunctionType(ir.VoidType(), [each.type for each in operands])
        builder.call(builder.inttoptr(given[0], kind.as_pointer()), operands)
        return context.get_dummy_value()

    return types.void(types.intp, arrays, numbers), build
