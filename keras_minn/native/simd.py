"""An explicit vector type for Numba.

Left alone, LLVM does not keep a block of accumulators in registers. Written out with these operations it does,
and it maps them to whatever the processor offers (AVX, SSE, NEON). Arrays are flat and bounds are not checked.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import models, overload, register_model

LANES = 8
_INT = ir.IntType(32)
# The lanes of two vectors that each round of `sums` adds. The first two rounds stay within 128-bit halves, where
# shuffles are cheap.
_ROUNDS_OF_SUMS = (
    ([0, 2, 8, 10, 4, 6, 12, 14], [1, 3, 9, 11, 5, 7, 13, 15]),
    ([0, 2, 8, 10, 4, 6, 12, 14], [1, 3, 9, 11, 5, 7, 13, 15]),
    ([0, 1, 2, 3, 12, 13, 14, 15], [4, 5, 6, 7, 8, 9, 10, 11]),
)
# An intrinsic is called without its first argument, which its static type would demand.
intrinsic: Callable[[Callable], Any] = numba.extending.intrinsic


class Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Vector({dtype})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(manager.lookup(vector.dtype).get_value_type(), LANES))


def _address(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = ir.VectorType(context.get_data_type(array_type.dtype), LANES)
    return builder.bitcast(builder.gep(data, [index], inbounds=True), vector.as_pointer())


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, LANES), lanes))


def _broadcast(builder: Any, value: Any) -> Any:
    one = builder.insert_element(ir.Constant(ir.VectorType(value.type, LANES), None), value, _INT(0))
    return _shuffle(builder, one, one, [0] * LANES)


@intrinsic
def load(typing: Any, array: Any, index: Any) -> Any:
    """Return `array[index:index + LANES]`. 16-bit integers come as float32."""
    integers = array.dtype == types.int16

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = builder.load(_address(context, builder, array, *args), align=1)
        return builder.sitofp(values, ir.VectorType(ir.FloatType(), LANES)) if integers else values

    return Vector(types.float32 if integers else array.dtype)(array, types.intp), build


@intrinsic
def store(typing: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write `vector` to `array[index:index + LANES]`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, args[0], args[1]), align=1)
        return context.get_dummy_value()

    return types.none(array, types.intp, Vector(array.dtype)), build


@intrinsic
def prefetch(typing: Any, array: Any, index: Any) -> Any:
    """Start to bring `array[index]` into the cache."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = builder.bitcast(_address(context, builder, array, *args), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])  # to read, into the second level, as data
        return context.get_dummy_value()

    return types.none(array, types.intp), build


@intrinsic
def spread(typing: Any, array: Any, index: Any) -> Any:
    """Return `array[index]` in every lane."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return _broadcast(builder, builder.load(builder.gep(data, [args[1]], inbounds=True)))

    return Vector(array.dtype)(array, types.intp), build


@intrinsic
def fill(typing: Any, like: Any, value: Any) -> Any:
    """Return `value` in every lane, in the type of the array `like`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(builder, args[1])

    return Vector(like.dtype)(like, like.dtype), build


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """Return `a * b + c`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        function = ir.FunctionType(args[0].type, [args[0].type] * 3)
        name = f"llvm.fmuladd.v{LANES}f{a.dtype.bitwidth}"
        return builder.call(cgutils.get_or_insert_function(builder.module, function, name), args)

    return a(a, a, a), build


@intrinsic
def inverse_root(typing: Any, vector: Any) -> Any:
    """Return `1 / sqrt(vector)`, by the processor's estimate and a step of Newton's method where that is quicker."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        kind = args[0].type
        name = f"llvm.sqrt.v{LANES}f{vector.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(builder.module, ir.FunctionType(kind, [kind]), name)
        root = builder.call(function, args, fastmath=("fast",))
        return builder.fdiv(ir.Constant(kind, [1.0] * LANES), root, flags=("fast",))

    return vector(vector), build


@intrinsic
def leak(typing: Any, value: Any, sign: Any, slope: Any) -> Any:
    """Return `value` where `sign` is positive, and `value * slope` elsewhere."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        positive = builder.fcmp_ordered(">", args[1], ir.Constant(args[1].type, None))
        return builder.select(positive, args[0], builder.fmul(args[0], args[2]))

    return value(value, value, value), build


@intrinsic
def sums(typing: Any, vectors: Any) -> Any:
    """Return the vector whose lane `i` is the sum of the lanes of `vectors[i]`, for a tuple of eight vectors."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        level = cgutils.unpack_tuple(builder, args[0])
        for low, high in _ROUNDS_OF_SUMS:
            pairs = zip(level[::2], level[1::2], strict=True)
            level = [builder.fadd(_shuffle(builder, a, b, low), _shuffle(builder, a, b, high)) for a, b in pairs]
        return level[0]

    return vectors.dtype(vectors), build


@intrinsic
def total(typing: Any, vector: Any) -> Any:
    """Return the sum of the lanes, in float64."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        result = ir.Constant(ir.DoubleType(), 0)
        for lane in range(LANES):
            value = builder.extract_element(args[0], _INT(lane))
            result = builder.fadd(result, context.cast(builder, value, vector.dtype, types.float64))
        return result

    return types.float64(vector), build


def _define(operation: Callable, instruction: str) -> None:
    """Let a Python operator on two vectors compile to an LLVM instruction."""

    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return getattr(builder, instruction)(*args)

        return a(a, a), build

    def implementation(a, b):  # type: ignore[no-untyped-def]  # Numba compares its signature with the lambda's
        if isinstance(a, Vector):
            return lambda a, b: apply(a, b)
        return None

    overload(operation)(implementation)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
