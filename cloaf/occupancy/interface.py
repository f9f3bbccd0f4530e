"""What every implicit body offers."""

import colorsys
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor, nn

from cloaf.body.model import Body
from cloaf.collision.check import contains
from cloaf.errors import InputError

OUTSIDE = -30.0
"""The logit of a point that no part of the body can reach."""


class Answer(NamedTuple):
    logits: Float[Tensor, "N P"]
    """Positive inside."""
    parts: Int[Tensor, "N P"]
    """The joint that each point most belongs to."""


class Solid(NamedTuple):
    """One body, as meshing needs it."""

    logits: Callable[[Float[Tensor, "P 3"]], Float[Tensor, " P"]]
    seeds: Float[Tensor, "S 3"]
    """Points in or on every part that a coarse grid might miss."""
    margin: float
    """How far from the seeds' box the surface may lie, in metres."""
    place: Callable[[Float[Tensor, "V 3"]], tuple[Float[Tensor, "V 3"], Float[Tensor, "V 3"]]]
    """Where points of the surface belong in the pose, and their RGB in [0, 1]."""


def part_colors(joints: Int[Tensor, " V"]) -> Float[Tensor, "V 3"]:
    palette = [colorsys.hsv_to_rgb(joint * 0.382 % 1, 0.55, 0.94) for joint in range(55)]
    return torch.tensor(palette, device=joints.device)[joints]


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

    def solid(self, pose: Float[Tensor, " D"], betas: Tensor | None) -> Solid:
        """Internal: what `extract_mesh` runs marching cubes on."""
        posed = self.posed(pose[None], betas)
        seeds, margin = self.outline(posed, pose, betas)
        return Solid(
            lambda points: self.query(points[None], posed).logits[0],
            seeds,
            margin,
            lambda points: (points, part_colors(self.query(points[None], posed).parts[0])),
        )

    def outline(self, posed: Any, pose: Tensor, betas: Tensor | None) -> tuple[Tensor, float]:
        """Internal: a `Solid`'s seeds and margin."""
        return self.body.pose(pose[None], betas).vertices[0], 0.08

    def contains(self, points: Float[Tensor, "N P 3"], poses: Tensor, betas: Tensor | None) -> Bool[Tensor, "N P"]:
        """Internal: the best answer there is to what is inside. For a model of the body's mesh, that is the mesh."""
        return contains(self.body, self.body.pose(poses, betas).vertices, points)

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
