"""The record of bodies that have been fitted or regressed."""

from dataclasses import dataclass

import torch
from torch import Tensor

from cloaf.body.poses import PoseRows

POSE_WIDTH = 72
NUM_BETAS = 10


@dataclass(kw_only=True, eq=False)
class EstimatedBodies(PoseRows[Tensor]):
    """Bodies in camera space, on the CPU, with poses (N, 72) and betas (N, 10) unless a regressor gives others."""

    trans: Tensor
    intrinsics: Tensor
    """(N, 3, 3) the camera, in pixels, that projects each body onto its image."""

    @staticmethod
    def empty() -> "EstimatedBodies":
        """Return a record with no rows."""
        return EstimatedBodies(
            poses=torch.zeros(0, POSE_WIDTH),
            betas=torch.zeros(0, NUM_BETAS),
            trans=torch.zeros(0, 3),
            intrinsics=torch.zeros(0, 3, 3),
        )
