"""The interface that every implicit body offers: COAP, HIPNet and X-Avatar."""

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
MOST_JOINTS = 55
HUE_STEP = 0.382
"""The golden angle as a share of the colour wheel, which gives neighbouring joints very different hues."""
SURFACE_MARGIN_M = 0.08
"""How far a learned surface may lie from the body's mesh."""


class QueryResult(NamedTuple):
    """What an implicit body says of P points for each of N poses."""

    logits: Float[Tensor, "N P"]
    """Positive inside."""
    parts: Int[Tensor, "N P"]
    """The joint that each point most belongs to."""


class Isosurface(NamedTuple):
    """One body's surface as the zero level of a field, as marching cubes needs it."""

    logits: Callable[[Float[Tensor, "P 3"]], Float[Tensor, " P"]]
    """The field, which is positive inside."""
    seeds: Float[Tensor, "S 3"]
    """Points in or on every part that a coarse grid might miss."""
    margin: float
    """How far from the seeds' box the surface may lie, in metres."""
    pose_and_color: Callable[[Float[Tensor, "V 3"]], tuple[Float[Tensor, "V 3"], Float[Tensor, "V 3"]]]
    """Returns where points of the zero level belong in the pose, and their RGB in [0, 1]."""


def part_colors(joints: Int[Tensor, " V"]) -> Float[Tensor, "V 3"]:
    """Return an RGB colour in [0, 1] for each joint index."""
    hues = [joint * HUE_STEP % 1 for joint in range(MOST_JOINTS)]
    palette = [colorsys.hsv_to_rgb(hue, 0.55, 0.94) for hue in hues]
    return torch.tensor(palette, device=joints.device)[joints]


class ImplicitBody(nn.Module):
    """A body as a function of space. It follows its input to that device and dtype."""

    def __init__(self, body: Body) -> None:
        super().__init__()
        self.body = body

    def posed(self, poses: Tensor, betas: Tensor | None) -> Any:
        """Return whatever `query` needs of a batch of poses. It is worth keeping for repeated queries."""
        raise NotImplementedError

    def query(self, points: Float[Tensor, "N P 3"], posed: Any) -> QueryResult:
        """Return the occupancy logit and the joint of each point, which is given in metres."""
        raise NotImplementedError

    def isosurface(self, pose: Float[Tensor, " D"], betas: Tensor | None) -> Isosurface:
        """Internal: return the field that `extract_mesh` runs marching cubes on."""
        posed = self.posed(pose[None], betas)

        def logits(points: Tensor) -> Tensor:
            return self.query(points[None], posed).logits[0]

        def pose_and_color(points: Tensor) -> tuple[Tensor, Tensor]:
            # The field is already that of the posed body, so the points stay where they are.
            joints = self.query(points[None], posed).parts[0]
            return points, part_colors(joints)

        seeds, margin = self.meshing_seeds(posed, pose, betas)
        return Isosurface(logits, seeds, margin, pose_and_color)

    def meshing_seeds(self, posed: Any, pose: Tensor, betas: Tensor | None) -> tuple[Tensor, float]:
        """Internal: return the seeds (S, 3) and the margin of an `Isosurface`, in metres."""
        vertices = self.body.pose(pose[None], betas).vertices[0]
        return vertices, SURFACE_MARGIN_M

    def contains(self, points: Float[Tensor, "N P 3"], poses: Tensor, betas: Tensor | None) -> Bool[Tensor, "N P"]:
        """Internal: return the best answer there is to what is inside. For a model of the mesh, that is the mesh's."""
        vertices = self.body.pose(poses, betas).vertices
        return contains(self.body, vertices, points)

    def follow(self, poses: Tensor) -> Tensor:
        """Move to the input's device and precision, and return the input in at least float32."""
        poses = poses.to(torch.promote_types(poses.dtype, torch.float32))
        parameter = next(self.parameters())
        if parameter.device != poses.device or parameter.dtype != poses.dtype:
            # Weights that were converted during validation must still serve in training.
            with torch.inference_mode(False):
                self.to(poses.device, poses.dtype)
        return poses

    def occupancy(
        self, points: Float[Tensor, "N P 3"], poses: Float[Tensor, "N D"], betas: Float[Tensor, "*N B"] | None = None
    ) -> Float[Tensor, "N P"]:
        """Return the probability that each point is inside its body. It is differentiable in every input.

        Points are in metres, in the frame of `Body.pose` without a translation.
        """
        if points.ndim != 3 or points.shape[0] != len(poses) or points.shape[2] != 3:
            count = len(poses)
            raise InputError(f"points have shape {tuple(points.shape)} for {count} poses; give ({count}, P, 3)")
        poses = self.follow(poses)
        posed = self.posed(poses, betas)
        logits = self.query(points.to(poses), posed).logits
        is_within_reach = logits > OUTSIDE
        return torch.sigmoid(logits) * is_within_reach
