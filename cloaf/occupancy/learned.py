"""What the bodies that are learned from scans have in common."""

import logging
from typing import NamedTuple

import torch
from jaxtyping import Bool, Float
from pydantic import Field
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skinning import chain
from cloaf.occupancy.interface import OUTSIDE, ImplicitBody
from cloaf.settings import Settings

log = logging.getLogger(__name__)
LOGITS_PER_METRE = 250.0
"""A signed distance as an occupancy: 0.9 at 9 mm inside."""


class Subjects(Settings):
    subjects: tuple[str, ...] = Field(default=("subject",), min_length=1, max_length=100_000)
    """Their names, which training fills in."""


class Bones(NamedTuple):
    turns: Float[Tensor, "N J 3 3"]
    """Each joint's rotation in its parent's axes."""
    axes: Float[Tensor, "N J 3 3"]
    """And in the world's."""
    origins: Float[Tensor, "N J 3"]

    def along(self, parents: Tensor | list[int]) -> Float[Tensor, "N M 3"]:
        """Points on every bone, about two centimetres apart on the longest."""
        shares = torch.linspace(0, 1, 24).to(self.origins)[:, None]
        return torch.lerp(self.origins[:, 1:, None], self.origins[:, parents[1:], None], shares).flatten(1, 2)


class LearnedBody(ImplicitBody):
    """One person's own shape on their own skeleton. The shape among the betas plays no part."""

    rest_joints: Tensor

    def __init__(self, body: Body, names: tuple[str, ...], joints: int) -> None:
        super().__init__(body)
        self.subjects, self.parents, self._warned = names, body.parents[:joints], False
        rest = torch.from_numpy(body.joint_regressor @ body.template).float()[:joints]
        self.register_buffer("rest_joints", rest.repeat(len(names), 1, 1))

    def bones(self, poses: Tensor, rest_joints: Float[Tensor, "*N J 3"]) -> Bones:
        """Internal: the posed skeleton."""
        turns = self.body.joint_rotations(poses)[:, : len(self.parents)]
        return Bones(turns, *chain(self.parents, turns, rest_joints.expand(len(turns), -1, -1)))

    def ignore_shape(self, betas: Tensor | None) -> None:
        """Internal: say once that a given shape is not applied."""
        if not self._warned and betas is not None and betas[..., : self.body.num_shapes].any():
            self._warned = True
            log.warning("%s keeps the shape that it learned, so the betas are not applied", type(self).__name__)

    def contains(self, points: Tensor, poses: Tensor, betas: Tensor | None) -> Bool[Tensor, "N P"]:
        """Internal: the field's own answer, since the mesh has no clothes."""
        with torch.no_grad():
            return self.occupancy(points, poses, betas) > 0.5


def logits_of(distances: Tensor, per_unit: float = LOGITS_PER_METRE) -> Tensor:
    return (-per_unit * distances).clamp_min(OUTSIDE)
