"""Eight floating-point values that kernels handle at once: one SIMD register of float32, or two of float64.

The searches loop over a few dozen values at a time. Numba's own vectoriser spends longer entering and leaving
loops that short than running them. These operations are portable LLVM, so they compile for any processor.
Loads and stores index an array's memory as if it were flat, and do not check bounds.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from fdbf.support.compiled import inlined

LANES = 8

_INDEX = ir.IntType(32)


class _LanesType(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


@register_model(_LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, numba_type: Any) -> None:
        super().__init__(manager, numba_type, ir.VectorType(manager[numba_type.dtype].get_value_type(), LANES))


@inlined
def padded(count: int) -> int:
    """`count`, rounded up to whole registers."""
    return (count + LANES - 1) // LANES * LANES


def _is_float_memory(array: Any) -> bool:
    return isinstance(array, types.Array) and isinstance(array.dtype, types.Float) and array.layout == "C"


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    return builder.bitcast(
        builder.gep(data, [offset]), context.get_value_type(_LanesType(array_type.dtype)).as_pointer()
    )


def _shuffle(builder: Any, vector: Any, order: list[int]) -> Any:
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(_INDEX, LANES), order))


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """array.flat[offset : offset + 8]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_address(context, builder, array, *values), align=4)

    return (_LanesType(array.dtype)(array, types.intp), emit) if _is_float_memory(array) else None


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """array.flat[offset : offset + 8] = vector."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[2], _address(context, builder, array, *values[:2]), align=4)

    return (types.void(array, types.intp, _LanesType(array.dtype)), emit) if _is_float_memory(array) else None


def _emit_splat(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    empty = ir.Constant(context.get_value_type(signature.return_type), ir.Undefined)
    return _shuffle(builder, builder.insert_element(empty, values[0], _INDEX(0)), [0] * LANES)


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """The number in every lane, as float32."""
    return _LanesType(types.float32)(types.float32), _emit_splat


@intrinsic
def splat64(_: Any, number: Any) -> Any:
    """The number in every lane, as float64."""
    return _LanesType(types.float64)(types.float64), _emit_splat


@intrinsic
def lanes_below(_: Any, vector: Any, limit: Any) -> Any:
    """An integer whose bit i says whether vector[i] < limit[i]."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_ordered("<", *values), ir.IntType(LANES))
        return builder.zext(bits, context.get_value_type(types.intp))

    return types.intp(vector, vector), emit


@intrinsic
def bit_count(_: Any, bits: Any) -> Any:
    """The number of bits that are set."""
    return types.intp(types.intp), lambda context, builder, signature, values: builder.ctpop(values[0])


def _builtin(name: str) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        kind = ir.FunctionType(values[0].type, [values[0].type])
        full_name = f"llvm.{name}.v{LANES}f{signature.return_type.dtype.bitwidth}"
        return builder.call(builder.module.declare_intrinsic(full_name, fnty=kind), values)

    @intrinsic
    def operation(_: Any, vector: Any) -> Any:
        return vector(vector), emit

    return operation


Combine = Callable[[Any, Any, Any], Any]


def _elementwise(combine: Combine) -> Any:
    @intrinsic
    def operation(_: Any, left: Any, right: Any) -> Any:
        return left(left, left), lambda context, builder, signature, values: combine(builder, *values)

    return operation


def _across_lanes(combine: Combine) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        vector = values[0]
        for distance in (4, 2, 1):
            vector = combine(builder, vector, _shuffle(builder, vector, [lane ^ distance for lane in range(LANES)]))
        return builder.extract_element(vector, _INDEX(0))

    @intrinsic
    def reduction(_: Any, vector: Any) -> Any:
        return vector.dtype(vector), emit

    return reduction


def _arithmetic(instruction: str) -> Combine:
    # "contract" lets a product and a sum fuse into one instruction.
    return lambda builder, left, right: getattr(builder, instruction)(left, right, flags=("contract",))


def _choice(comparison: str) -> Combine:
    return lambda builder, left, right: builder.select(builder.fcmp_ordered(comparison, left, right), left, right)


def _define_operator(symbol: Callable[..., Any], instruction: str) -> None:
    type_callable(symbol)(lambda _: lambda left, right: left if isinstance(left, _LanesType) else None)
    combine = _arithmetic(instruction)
    lower_builtin(symbol, _LanesType, _LanesType)(lambda context, builder, signature, values: combine(builder, *values))


root = _builtin("sqrt")
magnitude = _builtin("fabs")
# `larger` and `smaller` return their second argument where the first is NaN.
larger = _elementwise(_choice(">"))
smaller = _elementwise(_choice("<"))
total = _across_lanes(_arithmetic("fadd"))
largest = _across_lanes(_choice(">"))
smallest = _across_lanes(_choice("<"))

_define_operator(operator.add, "fadd")
_define_operator(operator.sub, "fsub")
_define_operator(operator.mul, "fmul")
_define_operator(operator.truediv, "fdiv")
