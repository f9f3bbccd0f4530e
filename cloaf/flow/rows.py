"""Work on some rows of a batch, in fixed shapes wherever choosing them would wait for a device."""

from collections.abc import Callable

import torch
from jaxtyping import Bool
from torch import Tensor


def where_rows(mask: Bool[Tensor, " N"], chosen: Tensor, others: Tensor | float) -> Tensor:
    """Return the rows of `chosen` where the mask holds, and else those of `others`."""
    return torch.where(mask.view(-1, *[1] * (chosen.ndim - 1)), chosen, others)


def on_rows(mask: Bool[Tensor, " N"], function: Callable[..., Tensor], inputs: list[Tensor], others: Tensor) -> Tensor:
    """Return `function(*inputs)` in the rows of a mask, and `others` in the rest. No row may affect another.

    A CPU leaves out the rest, which saves it time. Any other device, and a compiled graph, works on every row.
    """
    if not len(mask):
        return others
    if mask.device.type != "cpu" or torch.compiler.is_compiling():
        return where_rows(mask, function(*inputs), others)
    rows = mask.nonzero()[:, 0]
    if not len(rows):
        return others
    return others.index_copy(0, rows, function(*(tensor[rows] for tensor in inputs)))
