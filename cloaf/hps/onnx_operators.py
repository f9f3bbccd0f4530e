"""ONNX translations of the torch operators that regressors use and that torch's own exporter fails on or gets wrong."""

from collections.abc import Callable
from itertools import chain
from typing import Any

import torch
from onnxscript import FLOAT, INT32, script
from onnxscript import opset18 as op

aten = torch.ops.aten

OPSET = 18
POOLING_ARGUMENTS = 7
"""A traced `avg_pool2d` has this many only if it was given a `divisor_override`, which is the last."""
_OUT_OF_PLACE = {
    aten.relu_.default: aten.relu.default,
    aten.relu6_.default: aten.relu6.default,
    aten.hardtanh_.default: aten.hardtanh.default,
}


@script(default_opset=op)
def _gauss_jordan(matrices: FLOAT, right_sides: FLOAT) -> FLOAT:
    """Return the solutions X (M, n, k) of A X = B, for matrices A (M, n, n) and right sides B (M, n, k).

    ONNX has no linear solver, so this is Gauss-Jordan elimination with partial pivoting, as one loop of the graph.
    """
    one = op.Constant(value_float=1.0)
    size = op.Shape(matrices, start=2)
    system = op.Concat(matrices, right_sides, axis=2)
    row_ids = op.Unsqueeze(op.Range(0, op.Squeeze(size), 1), [1])
    was_pivot = op.Expand(0.0, op.Shape(op.Gather(system, [0], axis=2)))
    for step in range(op.Squeeze(size)):
        column = op.Gather(system, op.Unsqueeze(step, [0]), axis=2)
        pivot_ids = op.ArgMax(op.Abs(column) * (one - was_pivot) - was_pivot, axis=1)
        is_pivot = op.Equal(row_ids, pivot_ids)
        pivot_row = op.GatherND(system, pivot_ids, batch_dims=1) / op.GatherND(column, pivot_ids, batch_dims=1)
        system = op.Where(is_pivot, pivot_row, system - column * pivot_row)
        was_pivot = op.Where(is_pivot, one, was_pivot)

    # Rows were never swapped, so A has become a permutation matrix, whose transpose puts the solution in order.
    permutation = op.Slice(system, [0], size, [2])
    shuffled = op.Slice(system, size, op.Shape(system, start=2), op.Constant(value_ints=[2]))
    return op.MatMul(op.Transpose(permutation, perm=[0, 2, 1]), shuffled)


def _solve(matrices: Any, right_sides: Any, left: bool = True) -> Any:
    """Translate `torch.linalg.solve`, whose arguments are here values of the graph."""
    if not left or len(matrices.shape) != 3 or len(right_sides.shape) != 3:
        raise NotImplementedError("linalg.solve is exported only for A X = B, with A (M, n, n) and B (M, n, k)")
    return _gauss_jordan(matrices, right_sides)


def _solve_ex(matrices: Any, right_sides: Any, left: bool = True, check_errors: bool = False) -> tuple[Any, Any]:
    """Translate `torch.linalg.solve_ex`. Its `info` is 1 where the solution is not finite, and otherwise 0."""
    solutions = _solve(matrices, right_sides, left)
    sums = op.ReduceSum(solutions, [1, 2], keepdims=0)
    return solutions, op.Cast(op.Or(op.IsNaN(sums), op.IsInf(sums)), to=INT32.dtype)


TRANSLATIONS: dict[Callable, Any] = {
    aten.linalg_solve.default: _solve,
    aten.linalg_solve_ex.default: _solve_ex,
}


def mend_traced(traced: torch.export.ExportedProgram) -> None:
    """Rewrite the calls in a traced program that the exporter would fail on, get wrong or make slow."""
    # What ran under `no_grad` or `autocast` is in graphs of its own.
    modules = [module for module in traced.graph_module.modules() if isinstance(module, torch.fx.GraphModule)]
    for node in chain.from_iterable(module.graph.nodes for module in modules):
        if node.target in (aten.clamp.default, aten.clamp_.default) and node.meta["val"].is_floating_point():
            # The exporter fails on bounds of mixed types, as in `clamp(1.5, 30)`.
            node.args = tuple(float(argument) if isinstance(argument, int) else argument for argument in node.args)
        elif node.target in _OUT_OF_PLACE and _is_unshared_convolution(node.all_input_nodes[0]):
            # In place on a slice, it would become a scatter into the whole map, which costs more than the convolution.
            node.target = _OUT_OF_PLACE[node.target]
        elif node.target == aten.avg_pool2d.default and len(node.args) == POOLING_ARGUMENTS:
            _replace_divisor(node)
    for module in modules:
        module.recompile()


def _replace_divisor(pooling: torch.fx.Node) -> None:
    """Scale the input of an `avg_pool2d` in place of its `divisor_override`, which the exporter silently ignores."""
    arguments: tuple[Any, ...] = pooling.args
    maps, kernel_size, stride, padding, ceil_mode, _, divisor = arguments
    if ceil_mode:
        raise NotImplementedError("avg_pool2d is not exported with both `ceil_mode` and `divisor_override`")
    area = kernel_size[0] * kernel_size[-1]
    with pooling.graph.inserting_before(pooling):
        scaled = pooling.graph.call_function(aten.mul.Tensor, (maps, area / divisor))
    scaled.meta = pooling.meta | {"val": maps.meta["val"]}
    pooling.args = (scaled, kernel_size, stride, padding)


def _is_unshared_convolution(node: torch.fx.Node) -> bool:
    """Return whether a node is a convolution's output, or a slice of one, that only one other node can see."""
    while node.target == aten.slice.Tensor and len(node.users) == 1:
        node = node.all_input_nodes[0]
    return node.target == aten.conv2d.default and len(node.users) == 1
