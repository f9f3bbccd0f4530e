"""Vector instructions for kernels, written as portable LLVM, because numba does not vectorise these loops by itself.

Each function is a numba intrinsic. It receives the *types* of its arguments, and returns a signature and a function
that emits the instructions. Arrays must be C-contiguous, and an index counts elements from an array's start.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import models, register_model

LANES = 12
"""The doubles in a wide vector. Three such sums and one operand just fit the 16 registers of AVX2."""
BLOCK_BOXES = 8
"""So many float32 boxes are tested at once, which fills one register of AVX2 for each bound."""
STACK_DOUBLES = 128

_INT32 = ir.IntType(32)
_QUAD = ir.VectorType(ir.DoubleType(), 4)
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic


class _Doubles(types.Type):
    """numba's type for a vector of doubles. It is held as quads, vectors of four, since LLVM splits longer ones."""

    def __init__(self, count: int) -> None:
        self.num_quads = count // 4
        super().__init__(f"Doubles({count})")


@register_model(_Doubles)
class _DoublesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Doubles) -> None:
        super().__init__(manager, vector, ir.ArrayType(_QUAD, vector.num_quads))


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any, width: int) -> Any:
    """Emit a pointer to the `width` elements of an array from `index` on, as one vector."""
    assert array_type.layout == "C"
    data = context.make_array(array_type)(context, builder, array).data
    vector_type = ir.VectorType(context.get_value_type(array_type.dtype), width)
    return builder.bitcast(builder.gep(data, [index]), vector_type.as_pointer())


def _quad_pointers(context: Any, builder: Any, array_type: Any, array: Any, index: Any, vector: _Doubles) -> list[Any]:
    """Emit a pointer for each quad of a vector that starts at `index` in an array."""
    first = _pointer(context, builder, array_type, array, index, 4)
    return [builder.gep(first, [_INT32(k)]) for k in range(vector.num_quads)]


def _broadcast(builder: Any, scalar: Any, width: int) -> Any:
    """Emit a vector that holds a scalar `width` times."""
    in_first_lane = builder.insert_element(ir.VectorType(scalar.type, width)(None), scalar, _INT32(0))
    all_from_first_lane = ir.VectorType(_INT32, width)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, all_from_first_lane)


def _loader(vector: _Doubles) -> Any:
    """Return the intrinsic `load(array, index)` for one length of vector."""

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        """Return consecutive elements of a float32 or float64 array as doubles."""

        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            pointers = _quad_pointers(context, builder, array, args[0], args[1], vector)
            quads = [builder.load(pointer, align=4) for pointer in pointers]
            return cgutils.pack_array(builder, [builder.fpext(quad, _QUAD) for quad in quads])

        return vector(array, types.int64), emit

    return load


load_four = _loader(_Doubles(4))
load_lanes = _loader(_Doubles(LANES))


@intrinsic
def store_vector(_: Any, array: Any, index: Any, vector: Any) -> Any:
    """Write a vector into a float64 array, from `index` on."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        for k, pointer in enumerate(_quad_pointers(context, builder, array, args[0], args[1], vector)):
            builder.store(builder.extract_value(args[2], k), pointer, align=8)

    return types.none(array, types.int64, vector), emit


@intrinsic
def zeros_like(_: Any, vector: Any) -> Any:
    """Return a vector of zeros that is as long as another."""
    return vector(vector), lambda context, builder, signature, args: args[0].type(None)


@intrinsic
def multiply_add(_: Any, vector: Any, factor: Any, total: Any) -> Any:
    """Return `vector * factor + total`, for a scalar factor."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        """Emit one fused multiply-add for each quad."""
        function_type = ir.FunctionType(_QUAD, [_QUAD] * 3)
        fmuladd = cgutils.get_or_insert_function(builder.module, function_type, "llvm.fmuladd.v4f64")
        factors = _broadcast(builder, args[1], 4)
        pairs = zip(cgutils.unpack_tuple(builder, args[0]), cgutils.unpack_tuple(builder, args[2]), strict=True)
        return cgutils.pack_array(builder, [builder.call(fmuladd, [quad, factors, addend]) for quad, addend in pairs])

    return vector(vector, types.float64, vector), emit


def _selector(comparison: str) -> Any:
    """Return the intrinsic `select(first, second)` for vectors of four."""

    @intrinsic
    def select(_: Any, first: Any, second: Any) -> Any:
        """Return each element from the first vector where the comparison holds, and else from the second."""

        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            a, b = (builder.extract_value(vector, 0) for vector in args)
            return cgutils.pack_array(builder, [builder.select(builder.fcmp_ordered(comparison, a, b), a, b)])

        return first(first, second), emit

    return select


minimum = _selector("<")
maximum = _selector(">")


@intrinsic
def first_three(_: Any, vector: Any) -> Any:
    """Return a vector's first three elements as a tuple."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        quad = builder.extract_value(args[0], 0)
        return cgutils.pack_array(builder, [builder.extract_element(quad, _INT32(k)) for k in range(3)])

    return types.UniTuple(types.float64, 3)(vector), emit


@intrinsic
def overlap_mask(_: Any, blocks: Any, block: Any, box: Any) -> Any:
    """Return a bit for each of the eight float32 boxes of `blocks[block]` (6, 8) that a box overlaps.

    A box is three lower bounds and then three upper bounds.
    """

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        """Emit six comparisons: each lower bound against the box's upper one, and the other way round."""
        int64 = args[1].type
        block_start = builder.mul(args[1], int64(6 * BLOCK_BOXES))
        overlaps = None
        for k in range(6):
            index = builder.add(block_start, int64(BLOCK_BOXES * k))
            bounds = builder.load(_pointer(context, builder, blocks, args[0], index, BLOCK_BOXES), align=4)
            opposite = builder.fptrunc(builder.extract_value(args[2], (k + 3) % 6), ir.FloatType())
            holds = builder.fcmp_ordered("<=" if k < 3 else ">=", bounds, _broadcast(builder, opposite, BLOCK_BOXES))
            overlaps = holds if overlaps is None else builder.and_(overlaps, holds)
        return builder.zext(builder.bitcast(overlaps, ir.IntType(BLOCK_BOXES)), int64)

    return types.int64(blocks, types.int64, types.UniTuple(types.float64, 6)), emit


@intrinsic
def lowest_bit(_: Any, mask: Any) -> Any:
    """Return the index of the lowest set bit of a mask that is not zero. `mask &= mask - 1` then clears that bit."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        zero_is_undefined = ir.IntType(1)(1)
        return builder.cttz(args[0], zero_is_undefined)

    return types.int64(types.int64), emit


@intrinsic
def stack_buffer(_: Any) -> Any:
    """Return space for `STACK_DOUBLES` doubles on the stack, which can be indexed until the caller returns."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return cgutils.alloca_once(builder, ir.DoubleType(), STACK_DOUBLES)

    return types.CPointer(types.float64)(), emit
