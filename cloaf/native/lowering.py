"""Shorter LLVM code for what kernels do most: naming values, indexing arrays and calling helpers.

The time of compiling follows the number of instructions that are written, and most of numba's only move descriptions
of arrays to the stack and back. This code means the same, so the optimiser arrives at the same arithmetic.
"""

from collections import Counter
from typing import Any

from llvmlite.ir import Value
from numba import types
from numba.core import cgutils, ir
from numba.core.analysis import compute_cfg_from_blocks
from numba.core.lowering import Lower


class LeanLower(Lower):
    """numba's translation of a typed function to LLVM, with short cuts. The function may not have a `try` block."""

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
