"""ONNX translations of the torch operators that regressors use and that torch's own exporter fails on or gets wrong."""

from collections.abc import Callable, Sequence
from itertools import chain
from typing import Any

import torch
from onnxscript import FLOAT, INT32, script
from onnxscript import opset18 as op

OPSET = 18


@script(default_opset=op)
def _gauss_jordan(matrices: FLOAT, right_sides: FLOAT) -> FLOAT:
    """Return the solutions X (M, n, k) of A X = B, for matrices A (M, n, n) and right sides B (M, n, k).

    ONNX has no linear solver, so this is Gauss-Jordan elimination with partial pivoting, as one loop of the graph.
    """
    size = op.Shape(matrices, start=2)
    system = op.Concat(matrices, right_sides, axis=2)
    row_ids = op.Unsqueeze(op.Range(0, op.Squeeze(size), 1), [1])
    was_pivot = op.Expand(0.0, op.Shape(op.Gather(system, [0], axis=2)))
    for step in range(op.Squeeze(size)):
        column = op.Gather(system, op.Unsqueeze(step, [0]), axis=2)
        pivot_ids = op.ArgMax(op.Abs(column) * (1.0 - was_pivot) - was_pivot, axis=1)
        is_pivot = op.Equal(row_ids, pivot_ids)
        pivot_row = op.GatherND(system, pivot_ids, batch_dims=1) / op.GatherND(column, pivot_ids, batch_dims=1)
        system = op.Where(is_pivot, pivot_row, system - column * pivot_row)
        was_pivot = op.Where(is_pivot, 1.0, was_pivot)

    # Rows were never swapped, so A has become a permutation matrix, whose transpose puts the solution in order.
    permutation = op.Slice(system, [0], size, [2])
    shuffled = op.Slice(system, size, op.Shape(system, start=2), [2])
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


def _avg_pool2d(
    maps: Any,
    kernel_size: Sequence[int],
    stride: Sequence[int] = (),
    padding: Sequence[int] = (0, 0),
    ceil_mode: bool = False,
    count_include_pad: bool = True,
    divisor_override: int | None = None,
) -> Any:
    """Translate `avg_pool2d` with its `divisor_override`, which torch's exporter silently ignores."""
    if ceil_mode and divisor_override:
        raise NotImplementedError("avg_pool2d is not exported with both `ceil_mode` and `divisor_override`")
    height, width = _pair(kernel_size)
    means = op.AveragePool(
        maps,
        kernel_shape=[height, width],
        strides=_pair(stride or kernel_size),
        pads=2 * _pair(padding),
        ceil_mode=int(ceil_mode),
        count_include_pad=int(count_include_pad or bool(divisor_override)),
    )
    return op.Mul(means, height * width / divisor_override) if divisor_override else means


def _pair(sizes: int | Sequence[int]) -> list[int]:
    """Return a height and a width. Torch lets one number stand for both."""
    return [sizes, sizes] if isinstance(sizes, int) else [sizes[0], sizes[-1]]


TRANSLATIONS: dict[Callable, Any] = {
    torch.ops.aten.avg_pool2d.default: _avg_pool2d,
    torch.ops.aten.linalg_solve.default: _solve,
    torch.ops.aten.linalg_solve_ex.default: _solve_ex,
}


def mend_clamps(traced: torch.export.ExportedProgram) -> None:
    """Turn `clamp(1.5, 30)` into `clamp(1.5, 30.0)` in a traced graph, since the exporter fails on mixed bounds."""
    # What ran under `no_grad` or `autocast` is in graphs of its own.
    graphs = [module.graph for module in traced.graph_module.modules() if isinstance(module, torch.fx.GraphModule)]
    for node in chain.from_iterable(graph.nodes for graph in graphs):
        is_clamp = node.target in (torch.ops.aten.clamp.default, torch.ops.aten.clamp_.default)
        if is_clamp and node.meta["val"].is_floating_point():
            node.args = tuple(float(argument) if isinstance(argument, int) else argument for argument in node.args)
