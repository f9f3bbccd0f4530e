"""Vector instructions for kernels, written as portable LLVM, because numba does not vectorise these loops by itself.

Each function is a numba intrinsic. It receives the *types* of its arguments, and returns a signature and a function
that emits the instructions. Arrays must be C-contiguous, and an index counts elements from an array's start.
"""

from collections.abc import Callable, Iterator
from typing import Any

from llvmlite import ir
from numba import extending
from numba.core import cgutils, types
from numba.extending import models, register_model

LANES = 8
"""So many points are worked on at once. They are a tuple of three vectors: all their x, all their y and all their z."""
BLOCK_BOXES = 8
"""So many float32 boxes are tested at once, which fills one register of AVX2 for each bound."""
STACK_DOUBLES = 128

_INT32 = ir.IntType(32)
intrinsic: Callable[[Callable[..., Any]], Callable[..., Any]] = extending.intrinsic


class _Doubles(types.Type):
    """numba's type for a vector of doubles. LLVM splits it over as many registers as the processor needs."""

    def __init__(self, width: int) -> None:
        self.width = width
        super().__init__(f"Doubles({width})")


@register_model(_Doubles)
class _DoublesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Doubles) -> None:
        super().__init__(manager, vector, ir.VectorType(ir.DoubleType(), vector.width))


_POINTS = types.UniTuple(_Doubles(LANES), 3)


def _pointer(context: Any, builder: Any, array_type: Any, array: Any, index: Any, width: int) -> Any:
    """Emit a pointer to the `width` elements of an array from `index` on, as one vector."""
    assert array_type.layout == "C"
    data = context.make_array(array_type)(context, builder, array).data
    vector_type = ir.VectorType(context.get_value_type(array_type.dtype), width)
    return builder.bitcast(builder.gep(data, [index]), vector_type.as_pointer())


def _broadcast(builder: Any, scalar: Any, width: int) -> Any:
    """Emit a vector that holds a scalar `width` times."""
    in_first_lane = builder.insert_element(ir.VectorType(scalar.type, width)(None), scalar, _INT32(0))
    all_from_first_lane = ir.VectorType(_INT32, width)(None)
    return builder.shuffle_vector(in_first_lane, in_first_lane, all_from_first_lane)


def _shuffle(builder: Any, first: Any, second: Any, lanes: list[int]) -> Any:
    """Emit a vector of some lanes of two others, whose lanes are counted end to end."""
    return builder.shuffle_vector(first, second, ir.VectorType(_INT32, len(lanes))(lanes))


def _loader(width: int) -> Any:
    """Return the intrinsic `load(array, index)` for one width of vector."""

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        """Return consecutive elements of a float64 array."""

        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            return builder.load(_pointer(context, builder, array, args[0], args[1], width), align=8)

        return _Doubles(width)(array, types.int64), emit

    return load


load_four = _loader(4)
load_eight = _loader(LANES)


def _load_axes(context: Any, builder: Any, array_type: Any, array: Any, index: Any) -> Iterator[Any]:
    """Emit the three axes of eight points as doubles, each only once it is asked for."""
    first = _pointer(context, builder, array_type, array, index, LANES)
    for axis in range(3):
        values = builder.load(builder.gep(first, [_INT32(axis)]), align=4)
        yield builder.fpext(values, context.get_value_type(_POINTS.dtype))


@intrinsic
def load_points(_: Any, array: Any, index: Any) -> Any:
    """Return the (3, 8) elements of a float32 or float64 array from `index` on, as eight points in doubles."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, list(_load_axes(context, builder, array, *args)))

    return _POINTS(array, types.int64), emit


@intrinsic
def load_lane(_: Any, array: Any, index: Any) -> Any:
    """Return one of eight points (3, 8) as a tuple of doubles, given the index of its x."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        x = builder.gep(context.make_array(array)(context, builder, args[0]).data, [args[1]])
        axes = [builder.load(builder.gep(x, [_INT32(axis * LANES)])) for axis in range(3)]
        return cgutils.pack_array(builder, [builder.fpext(axis, ir.DoubleType()) for axis in axes])

    return types.UniTuple(types.float64, 3)(array, types.int64), emit


@intrinsic
def store_points(_: Any, array: Any, index: Any, points: Any) -> Any:
    """Write eight points into the (3, 8) elements of a float64 array from `index` on."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        first = _pointer(context, builder, array, args[0], args[1], LANES)
        for axis, values in enumerate(cgutils.unpack_tuple(builder, args[2])):
            builder.store(values, builder.gep(first, [_INT32(axis)]), align=8)

    return types.none(array, types.int64, _POINTS), emit


@intrinsic
def scatter_points(_: Any, rows: Any, row_ids: Any, index: Any, points: Any) -> Any:
    """Write eight points into those `rows` (N, 4) whose numbers an unsigned array holds from `index` on."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        """Emit one store for each point, which pads it with a copy of its z."""
        int64 = args[2].type
        first_row = _pointer(context, builder, rows, args[0], int64(0), 4)
        ids = context.make_array(row_ids)(context, builder, args[1]).data
        x, y, z = cgutils.unpack_tuple(builder, args[3])
        xy = _shuffle(builder, x, y, list(range(2 * LANES)))
        zz = _shuffle(builder, z, z, list(range(2 * LANES)))
        for lane in range(LANES):
            point = _shuffle(builder, xy, zz, [lane + axis * LANES for axis in range(4)])
            row_id = builder.load(builder.gep(ids, [builder.add(args[2], int64(lane))]))
            builder.store(point, builder.gep(first_row, [builder.zext(row_id, int64)]), align=8)

    return types.none(rows, row_ids, types.int64, _POINTS), emit


@intrinsic
def zero_points(_: Any) -> Any:
    """Return eight points at the origin."""
    return _POINTS(), lambda context, builder, signature, args: context.get_constant_null(_POINTS)


@intrinsic
def multiply_add(_: Any, first: Any, second: Any, addend: Any) -> Any:
    """Return `first * second + addend` as eight points.

    The operands broadcast to (3, 8). Each is eight points, one point, a vector of eight or a number.
    """

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        by_axis = zip(*(_as_points(builder, operand) for operand in args), strict=True)
        return cgutils.pack_array(builder, [_fused_multiply_add(builder, *operands) for operands in by_axis])

    return _POINTS(first, second, addend), emit


@intrinsic
def add_multiples(_: Any, array: Any, index: Any, factors: Any, totals: Any) -> Any:
    """Return a tuple of totals, each of which has gained its own factor times `load_points(array, index)`."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        """Finish with each axis before loading the next. Otherwise two totals would not fit the registers of AVX2."""
        weights = [_broadcast(builder, factor, LANES) for factor in cgutils.unpack_tuple(builder, args[2])]
        sums = [cgutils.unpack_tuple(builder, total) for total in cgutils.unpack_tuple(builder, args[3])]
        for axis, values in enumerate(_load_axes(context, builder, array, args[0], args[1])):
            for weight, total in zip(weights, sums, strict=True):
                total[axis] = _fused_multiply_add(builder, values, weight, total[axis])
        return cgutils.pack_array(builder, [cgutils.pack_array(builder, total) for total in sums])

    return totals(array, types.int64, factors, totals), emit


def _fused_multiply_add(builder: Any, first: Any, second: Any, addend: Any) -> Any:
    """Emit `first * second + addend` for vectors of eight, in one instruction if the processor has it."""
    function_type = ir.FunctionType(addend.type, [addend.type] * 3)
    function = cgutils.get_or_insert_function(builder.module, function_type, f"llvm.fmuladd.v{LANES}f64")
    return builder.call(function, [first, second, addend])


def _as_points(builder: Any, operand: Any) -> list[Any]:
    """Emit an operand of `multiply_add` as three vectors of eight."""
    axes = cgutils.unpack_tuple(builder, operand) if isinstance(operand.type, ir.ArrayType) else [operand] * 3
    return [axis if isinstance(axis.type, ir.VectorType) else _broadcast(builder, axis, LANES) for axis in axes]


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring the cache line of an array's element into the cache. The index may lie beyond the array's end."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> None:
        """Emit LLVM's hint, which never faults."""
        address = builder.bitcast(_pointer(context, builder, array, args[0], args[1], 1), cgutils.voidptr_t)
        function_type = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _INT32, _INT32, _INT32])
        function = cgutils.get_or_insert_function(builder.module, function_type, "llvm.prefetch.p0")
        read_data_into_l2 = _INT32(0), _INT32(2), _INT32(1)
        builder.call(function, [address, *read_data_into_l2])

    return types.none(array, types.int64), emit


def _selector(comparison: str) -> Any:
    """Return the intrinsic `select(first, second)` for vectors of four."""

    @intrinsic
    def select(_: Any, first: Any, second: Any) -> Any:
        """Return each element from the first vector where the comparison holds, and else from the second."""

        def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
            return builder.select(builder.fcmp_ordered(comparison, *args), *args)

        return first(first, second), emit

    return select


minimum = _selector("<")
maximum = _selector(">")


@intrinsic
def first_three(_: Any, vector: Any) -> Any:
    """Return a vector's first three elements as a tuple."""

    def emit(context: Any, builder: Any, _: Any, args: Any) -> Any:
        return cgutils.pack_array(builder, [builder.extract_element(args[0], _INT32(k)) for k in range(3)])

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
            opposite = builder.extract_value(args[2], (k + 3) % 6)
            holds = builder.fcmp_ordered("<=" if k < 3 else ">=", bounds, _broadcast(builder, opposite, BLOCK_BOXES))
            overlaps = holds if overlaps is None else builder.and_(overlaps, holds)
        return builder.zext(builder.bitcast(overlaps, ir.IntType(BLOCK_BOXES)), int64)

    return types.int64(blocks, types.int64, types.UniTuple(types.float32, 6)), emit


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
