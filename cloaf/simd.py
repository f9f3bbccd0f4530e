"""Vector instructions for kernels, written as portable LLVM. numba does not find these loops for itself.

Arrays must be C-contiguous, and an index counts elements from their start.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import models, register_model

WIDE = 12
"""Doubles in a wide vector. Three such sums and one operand just fit the 16 registers of AVX2."""
_INT, _QUAD = ir.IntType(32), ir.VectorType(ir.DoubleType(), 4)
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic


class _Doubles(types.Type):
    """Held as several vectors of four, because LLVM takes one of twelve apart."""

    def __init__(self, count: int) -> None:
        self.parts = count // 4
        super().__init__(f"Doubles({count})")


@register_model(_Doubles)
class _DoublesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _Doubles) -> None:
        super().__init__(manager, kind, ir.ArrayType(_QUAD, kind.parts))


def _address(context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: ir.VectorType) -> Any:
    assert kind.layout == "C"
    return builder.bitcast(
        builder.gep(context.make_array(kind)(context, builder, array).data, [index]), vector.as_pointer()
    )


def _repeated(builder: Any, value: Any, count: int) -> Any:
    single = builder.insert_element(ir.VectorType(value.type, count)(None), value, _INT(0))
    return builder.shuffle_vector(single, single, ir.VectorType(_INT, count)(None))


def _places(context: Any, builder: Any, kind: Any, array: Any, index: Any, vector: _Doubles) -> list[Any]:
    first = _address(context, builder, kind, array, index, ir.VectorType(context.get_value_type(kind.dtype), 4))
    return [builder.gep(first, [_INT(k)]) for k in range(vector.parts)]


def _loader(vector: _Doubles) -> Any:
    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
            parts = [
                builder.load(place, align=4) for place in _places(context, builder, array, args[0], args[1], vector)
            ]
            return cgutils.pack_array(builder, [builder.fpext(part, _QUAD) for part in parts])

        return vector(array, types.int64), build

    return load


load_four, load_wide = _loader(_Doubles(4)), _loader(_Doubles(WIDE))


@intrinsic
def zeros_like(_: Any, vector: Any) -> Any:
    return vector(vector), lambda context, builder, signature, args: args[0].type(None)


@intrinsic
def multiply_add(_: Any, vector: Any, factor: Any, total: Any) -> Any:
    """`vector * factor + total`, for a scalar factor."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        fused = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_QUAD, [_QUAD] * 3), "llvm.fmuladd.v4f64"
        )
        factors = _repeated(builder, args[1], 4)
        pairs = zip(cgutils.unpack_tuple(builder, args[0]), cgutils.unpack_tuple(builder, args[2]), strict=True)
        return cgutils.pack_array(builder, [builder.call(fused, [a, factors, b]) for a, b in pairs])

    return vector(vector, types.float64, vector), build


def _chooser(comparison: str) -> Any:
    @intrinsic
    def choose(_: Any, one: Any, other: Any) -> Any:
        def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
            a, b = (builder.extract_value(vector, 0) for vector in args)
            return cgutils.pack_array(builder, [builder.select(builder.fcmp_ordered(comparison, a, b), a, b)])

        return one(one, other), build

    return choose


lesser, greater = _chooser("<"), _chooser(">")


@intrinsic
def first_three(_: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        quad = builder.extract_value(args[0], 0)
        return cgutils.pack_array(builder, [builder.extract_element(quad, _INT(k)) for k in range(3)])

    return types.UniTuple(types.float64, 3)(vector), build


@intrinsic
def store_vector(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> None:
        for k, place in enumerate(_places(context, builder, array, args[0], args[1], vector)):
            builder.store(builder.extract_value(args[2], k), place, align=8)

    return types.none(array, types.int64, vector), build


@intrinsic
def overlapping(_: Any, blocks: Any, block: Any, box: Any) -> Any:
    """A bit for each of the eight float32 boxes of `blocks[block]` (6, 8) that a box meets. Lower bounds come first."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        first, meets = builder.mul(args[1], args[1].type(48)), None
        for k in range(6):
            at = builder.add(first, first.type(8 * k))
            bounds = builder.load(
                _address(context, builder, blocks, args[0], at, ir.VectorType(ir.FloatType(), 8)), align=4
            )
            opposite = builder.fptrunc(builder.extract_value(args[2], (k + 3) % 6), ir.FloatType())
            within = builder.fcmp_ordered("<=" if k < 3 else ">=", bounds, _repeated(builder, opposite, 8))
            meets = within if meets is None else builder.and_(meets, within)
        return builder.zext(builder.bitcast(meets, ir.IntType(8)), first.type)

    return types.int64(blocks, types.int64, types.UniTuple(types.float64, 6)), build


@intrinsic
def lowest_bit(_: Any, bits: Any) -> Any:
    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return builder.cttz(args[0], ir.IntType(1)(1))

    return types.int64(types.int64), build


@intrinsic
def scratch(_: Any) -> Any:
    """Room for 128 doubles on the stack, which can be indexed until the function returns."""

    def build(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return cgutils.alloca_once(builder, ir.DoubleType(), 128)

    return types.CPointer(types.float64)(), build
