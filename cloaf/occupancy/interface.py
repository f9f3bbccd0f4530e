"""What every implicit body offers."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn

from cloaf.body.model import Body
from cloaf.errors import InputError

OUTSIDE = -30.0
"""The logit of a point that no part of the body can reach."""


class Answer(NamedTuple):
    logits: Float[Tensor, "N P"]
    """Positive inside."""
    parts: Int[Tensor, "N P"]
    """The joint that each point most belongs to."""


class ImplicitBody(nn.Module):
    """A body as a function of space. It follows its input to that device and dtype."""

    def __init__(self, body: Body) -> None:
        super().__init__()
        self.body = body

    def posed(self, poses: Tensor, betas: Tensor | None) -> Any:
        """Whatever `query` needs of a batch of poses; worth keeping for repeated queries."""
        raise NotImplementedError

    def query(self, points: Float[Tensor, "N P 3"], posed: Any) -> Answer:
        raise NotImplementedError

    def follow(self, poses: Tensor) -> Tensor:
        """Move to the input's device and precision, and return the input in at least float32."""
        poses = poses.to(torch.promote_types(poses.dtype, torch.float32))
        own = next(self.parameters())
        if (own.device, own.dtype) != (poses.device, poses.dtype):
            with torch.inference_mode(False):
                self.to(poses.device, poses.dtype)
        return poses

    def occupancy(
        self, points: Float[Tensor, "N P 3"], poses: Float[Tensor, "N D"], betas: Float[Tensor, "*N B"] | None = None
    ) -> Float[Tensor, "N P"]:
        """How surely each point is inside its body, in [0, 1]; differentiable in every input.

        Points are in metres, in the frame of `Body.pose` without a translation.
        """
        check_points(points, len(poses))
        poses = self.follow(poses)
        logits = self.query(points.to(poses), self.posed(poses, betas)).logits
        return torch.sigmoid(logits) * (logits > OUTSIDE)


def check_points(points: Tensor, count: int) -> None:
    if points.ndim != 3 or points.shape[0] != count or points.shape[2] != 3:
        raise InputError(f"points have shape {tuple(points.shape)} for {count} poses; give ({count}, P, 3)")
