"""The repair as a step in torch's graph."""

from collections.abc import Callable
from typing import Any

import torch
from numpy.typing import NDArray
from torch import Tensor

from cloaf.collision.rows import as_numpy
from cloaf.native import threaded_map
from cloaf.repair.batch import Batch
from cloaf.repair.repairer import Repair


def rounding_of(poses: Tensor) -> Callable[[NDArray], NDArray]:
    """Gives values as a tensor of this type will hold them."""
    return lambda values: as_numpy(torch.from_numpy(values).to(poses.dtype))


class EndPoint(torch.autograd.Function):
    """Gives the repaired poses the derivative of the flow's end point."""

    @staticmethod
    def forward(ctx: Any, poses: Tensor, batch: Batch, repairs: dict[int, Repair]) -> Tensor:
        ctx.saved = batch, repairs
        return torch.tensor(batch.poses).to(poses)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        batch, repairs = ctx.saved
        rows = gradient.detach().cpu().double().numpy().copy()
        needed = [index for index in repairs if rows[index].any()]
        pulled = threaded_map(
            lambda index: batch.pull_back(index, repairs[index], rows[index]), needed, batch.settings.threads
        )
        for index, result in zip(needed, pulled, strict=True):
            rows[index] = result
        return torch.from_numpy(rows).to(gradient), None, None
