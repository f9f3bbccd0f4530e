"""Shorter LLVM code for what kernels do most: naming values, indexing arrays, counting and calling helpers.

The time of compiling follows the number of instructions that are written, and most of numba's only move descriptions
of arrays to the stack and back. This code means the same, so the optimiser arrives at the same arithmetic.
"""

from collections import Counter
from typing import Any

from llvmlite.ir import IntType, Value
from numba import types
from numba.core import cgutils, ir
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.lowering import Lower

INT64 = IntType(64)
PAIR_FIELDS = ("pair_first", "pair_second")


class LeanLower(Lower):
    """numba's translation of a typed function to LLVM, with short cuts. The function may not have a `try` block."""

    def init(self) -> None:
        """Set up for one function."""
        super().init()
        self._range_bounds: dict[Value, list[Value]] = {}

    def _find_singly_assigned_variable(self) -> None:
        """Choose the variables that stay off the stack. numba takes only those that live within one block."""
        if self.context.enable_nrt:
            super()._find_singly_assigned_variable()
            return
        self._singly_assigned_vars = _assigned_once_before_use(self.func_ir.blocks)
        self._blk_local_varmap: dict[str, Value] = {}

    def lower_getitem(self, result_type: Any, expression: Any, array: ir.Var, index: ir.Var, signature: Any) -> Value:
        """Emit `array[index]`."""
        if not self._is_one_number(array, index):
            return super().lower_getitem(result_type, expression, array, index, signature)
        dtype = self.typeof(array.name).dtype
        number = self.context.unpack_value(self.builder, dtype, self._address(array, index))
        return self.context.cast(self.builder, number, dtype, result_type)

    def lower_setitem(self, array: ir.Var, index: ir.Var, value: ir.Var, signature: Any) -> None:
        """Emit `array[index] = value`."""
        if not self._is_one_number(array, index):
            super().lower_setitem(array, index, value, signature)
            return
        dtype = self.typeof(array.name).dtype
        self.context.pack_value(self.builder, dtype, self._cast_var(value, dtype), self._address(array, index))

    def _is_one_number(self, array: ir.Var, index: ir.Var) -> bool:
        """Return whether `array[index]` is one number of a C-contiguous array, with no bounds to check."""
        array_type = self.typeof(array.name)
        if not isinstance(array_type, types.Array) or self.context.enable_boundscheck:
            return False
        index_types = _types_by_axis(self.typeof(index.name))
        has_plain_layout = array_type.layout == "C" and array_type.aligned
        has_numbers = isinstance(array_type.dtype, types.Number | types.Boolean)
        has_integer_indices = all(isinstance(index_type, types.Integer) for index_type in index_types)
        return has_plain_layout and has_numbers and has_integer_indices and 0 < len(index_types) == array_type.ndim

    def _address(self, array: ir.Var, index: ir.Var) -> Value:
        """Emit the address of one number of an array. A negative index counts from the end of its axis."""
        builder = self.builder
        array_model = self.context.data_model_manager[self.typeof(array.name)]
        description = self.loadvar(array.name)
        shape = array_model.get(builder, description, "shape")
        index_type = self.typeof(index.name)
        offset = None
        for axis, position_type in enumerate(_types_by_axis(index_type)):
            position = self.loadvar(index.name)
            if isinstance(index_type, types.BaseTuple):
                position = builder.extract_value(position, axis)
            position = self.context.cast(builder, position, position_type, types.intp)
            length = builder.extract_value(shape, axis)
            if position_type.signed:
                is_negative = cgutils.is_neg_int(builder, position)
                position = builder.select(is_negative, builder.add(position, length), position)
            offset = position if offset is None else builder.add(builder.mul(offset, length), position)
        return builder.gep(array_model.get(builder, description, "data"), [offset])

    def lower_expr(self, result_type: types.Type, expression: ir.Expr) -> Value:
        """Emit an expression. A `for` loop over a range is a call, a `getiter`, and an `iternext` that gives a pair."""
        if expression.op == "call" and self._is_unit_range(result_type, expression):
            return self._unit_range(expression.args)
        if expression.op == "getiter" and self.loadvar(expression.value.name) in self._range_bounds:
            return self._range_iterator(*self._range_bounds[self.loadvar(expression.value.name)])
        if expression.op == "iternext" and self.typeof(expression.value.name) == types.range_iter64_type:
            return self._next_in_range(self.loadvar(expression.value.name))
        if expression.op in PAIR_FIELDS and not self.context.enable_nrt:
            return self.builder.extract_value(self.loadvar(expression.value.name), PAIR_FIELDS.index(expression.op))
        return super().lower_expr(result_type, expression)

    def _is_unit_range(self, result_type: types.Type, call: ir.Expr) -> bool:
        """Return whether a call is `range(stop)` or `range(start, stop)`, in int64."""
        is_range = getattr(self.typeof(call.func.name), "typing_key", None) is range
        return is_range and result_type == types.range_state64_type and call.vararg is None and len(call.args) < 3

    def _unit_range(self, arguments: list[ir.Var]) -> Value:
        """Emit a range with a step of one, as numba's (start, stop, step), and remember its bounds."""
        bounds = [self._cast_var(argument, types.int64) for argument in arguments]
        if len(bounds) == 1:
            bounds.insert(0, INT64(0))
        unit_range = cgutils.make_anonymous_struct(self.builder, [*bounds, INT64(1)])
        self._range_bounds[unit_range] = bounds
        return unit_range

    def _range_iterator(self, start: Value, stop: Value) -> Value:
        """Emit numba's iterator: the address of the next number, the stop, the step, and that of the count left."""
        builder = self.builder
        number_address = cgutils.alloca_once_value(builder, start)
        count_address = cgutils.alloca_once_value(builder, builder.sub(stop, start))
        return cgutils.make_anonymous_struct(builder, [number_address, stop, INT64(1), count_address])

    def _next_in_range(self, iterator: Value) -> Value:
        """Emit a step of a range's iterator, which gives the number and whether there was one left."""
        builder = self.builder
        number_address, _, step, count_address = cgutils.unpack_tuple(builder, iterator, 4)
        number = builder.load(number_address)
        count = builder.load(count_address)
        builder.store(builder.add(number, step), number_address)
        builder.store(builder.sub(count, INT64(1), flags=["nsw"]), count_address)
        return cgutils.make_anonymous_struct(builder, [number, builder.icmp_signed(">", count, INT64(0))])

    def _lower_call_normal(self, callee_type: types.Type, call: ir.Expr, signature: Any) -> Value:
        """Emit a call. A compiled function's status is zero, or else an exception, which is passed on as it is."""
        if not isinstance(callee_type, types.Dispatcher) or isinstance(signature.return_type, types.Optional):
            return super()._lower_call_normal(callee_type, call, signature)
        builder = self.builder
        callee = callee_type.dispatcher.overloads[signature.args]
        self.library.add_linking_library(callee.library)
        function = self.module.globals.get(callee.fndesc.mangled_name)
        if function is None:
            function = self.context.declare_function(self.module, callee.fndesc)

        values = self.fold_call_args(callee_type, signature, call.args, call.vararg, call.kws)
        arguments = self.context.get_arg_packer(signature.args).as_arguments(builder, values)
        # In numba's convention, the first two arguments are the addresses for the result and for an exception.
        result_address = cgutils.alloca_once(builder, function.args[0].type.pointee)
        exception_address = builder.function.args[1]
        status = builder.call(function, [result_address, exception_address, *arguments])
        with cgutils.if_unlikely(builder, cgutils.is_not_null(builder, status)):
            builder.ret(status)
        return self.context.get_returned_value(builder, signature.return_type, builder.load(result_address))


def _types_by_axis(index_type: Any) -> list[Any]:
    """Return the types in a tuple of indices, or that of a single index."""
    return list(getattr(index_type, "types", [index_type]))


def _assigned_once_before_use(blocks: dict[int, ir.Block]) -> set[str]:
    """Return the variables whose one assignment precedes each use, on every path and in the order of the blocks."""
    dominators = compute_cfg_from_blocks(blocks).dominators()
    num_assignments: Counter[str] = Counter()
    assigning_block: dict[str, int] = {}
    used_early = set()
    for label in sorted(blocks):
        for statement in blocks[label].body:
            used_names = [variable.name for variable in statement.list_vars()]
            if isinstance(statement, ir.Assign):
                used_names.remove(statement.target.name)
            used_early |= {name for name in used_names if assigning_block.get(name) not in dominators[label]}
            if isinstance(statement, ir.Assign):
                num_assignments[statement.target.name] += 1
                assigning_block[statement.target.name] = label
    return {name for name, count in num_assignments.items() if count == 1} - used_early
