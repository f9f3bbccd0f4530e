"""What HIPNet and X-Avatar, the bodies that are learned from scans, have in common."""

import logging
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from pydantic import Field
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skinning import forward_kinematics
from cloaf.occupancy.interface import OUTSIDE, ImplicitBody
from cloaf.settings import Settings

log = logging.getLogger(__name__)
LOGITS_PER_METRE = 250.0
"""Turns a signed distance into an occupancy, which is then 0.9 at 9 mm inside."""
POINTS_PER_BONE = 24
"""They lie about two centimetres apart on the longest bone."""


class Subjects(Settings):
    """The people whom a model has learned."""

    subjects: tuple[str, ...] = Field(default=("subject",), min_length=1, max_length=100_000)
    """Their names, which training fills in."""


class Bones(NamedTuple):
    """A batch of posed skeletons."""

    local_rotations: Float[Tensor, "N J 3 3"]
    """Each joint's rotation in its parent's axes."""
    orientations: Float[Tensor, "N J 3 3"]
    """Each joint's rotation in the world's axes."""
    joints: Float[Tensor, "N J 3"]

    def points_on_bones(self, parents: list[int]) -> Float[Tensor, "N M 3"]:
        """Return points along every bone, in metres."""
        child_ends = self.joints[:, 1:, None]
        parent_ends = self.joints[:, parents[1:], None]
        shares = torch.linspace(0, 1, POINTS_PER_BONE).to(self.joints)
        return torch.lerp(child_ends, parent_ends, shares[:, None]).flatten(1, 2)


class LearnedBody(ImplicitBody):
    """A person's own shape on their own skeleton. The shape among the betas plays no part."""

    rest_joints: Float[Tensor, "S J 3"]
    """Each subject's joints at rest, in metres. They start as the mean body's."""

    def __init__(self, body: Body, subjects: tuple[str, ...], num_joints: int) -> None:
        super().__init__(body)
        self.subjects = subjects
        self.parents = body.parents[:num_joints]
        self._has_warned_of_shape = False
        mean_joints = torch.from_numpy(body.joint_regressor @ body.template).float()[:num_joints]
        self.register_buffer("rest_joints", mean_joints.repeat(len(subjects), 1, 1))

    def bones(self, poses: Tensor, rest_joints: Float[Tensor, "*N J 3"]) -> Bones:
        """Internal: return the posed skeletons, by forward kinematics."""
        local_rotations = self.body.joint_rotations(poses)[:, : len(self.parents)]
        rest_joints = rest_joints.expand(len(local_rotations), -1, -1)
        orientations, joints = forward_kinematics(self.parents, local_rotations, rest_joints)
        return Bones(local_rotations, orientations, joints)

    def warn_of_shape(self, betas: Tensor | None) -> None:
        """Internal: say once that a given shape is not applied."""
        if self._has_warned_of_shape or betas is None:
            return
        if betas[..., : self.body.num_shapes].any():
            self._has_warned_of_shape = True
            log.warning("%s keeps the shape that it learned, so the betas are not applied", type(self).__name__)

    def contains(self, points: Tensor, poses: Tensor, betas: Tensor | None) -> Bool[Tensor, "N P"]:
        """Internal: return the field's own answer to what is inside, since the mesh has no clothes."""
        with torch.no_grad():
            return self.occupancy(points, poses, betas) > 0.5


def distance_to_logits(distances: Tensor, logits_per_unit: float = LOGITS_PER_METRE) -> Tensor:
    """Return occupancy logits, which are positive inside, for signed distances, which are negative there."""
    return (-logits_per_unit * distances).clamp_min(OUTSIDE)
