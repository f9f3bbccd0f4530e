"""The evidence that bodies are fitted to, as tensors."""

from dataclasses import dataclass

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.hps.camera import look_at_rotations
from cloaf.inference.bodies import NUM_BETAS
from cloaf.inference.detections import DetectedPerson
from cloaf.inference.landmarks import stack_landmarks

LANDMARK_WEIGHTS = torch.tensor([0.6, 0.3, 0.3, 0.3, 0.3, 1, 1, 1, 1, 1, 1, 0.7, 0.7, 1, 1, 1, 1, 0.15, 0.15])
"""The gamma_i of Pose-NDF's equation 11. The face, the hips and the toes count for less than the limbs."""


@dataclass
class Observations:
    """One row for each person and frame."""

    boxes: Float[Tensor, "N 3"]
    keypoints2d: Float[Tensor, "N 19 2"]
    """In pixels."""
    weights: Float[Tensor, "N 19"]
    """Each landmark's confidence times its `LANDMARK_WEIGHTS`."""
    keypoints3d: Float[Tensor, "N 19 3"]
    """In metres and in the camera's axes, about any origin. A row that has none is zero."""
    intrinsics: Float[Tensor, "N 3 3"]
    betas: Float[Tensor, "N 10"]
    """The build that the pixels show, which keypoints cannot. It is zero where nothing is known of it."""

    @staticmethod
    def of(people: list[DetectedPerson], intrinsics: Float[Tensor, "*N 3 3"]) -> "Observations":
        """Return the observations of people who are seen through one camera, or through one each."""
        intrinsics = intrinsics.expand(len(people), 3, 3)
        boxes = torch.tensor(np.array([person.box for person in people])).to(intrinsics)
        keypoints = torch.tensor(stack_landmarks(person.keypoints for person in people)).to(intrinsics)
        keypoints3d = torch.tensor(stack_landmarks(person.keypoints3d for person in people)).to(intrinsics)
        # A network sees only a crop, so its 3D keypoints are in the axes of a camera that looks straight at the box.
        crop_to_camera = look_at_rotations(boxes[:, :2], intrinsics)
        return Observations(
            boxes=boxes,
            keypoints2d=keypoints[..., :2],
            weights=keypoints[..., 2].clamp(0, 1) * LANDMARK_WEIGHTS.to(intrinsics),
            keypoints3d=keypoints3d @ crop_to_camera.mT,
            intrinsics=intrinsics,
            betas=intrinsics.new_zeros(len(people), NUM_BETAS),
        )

    def __len__(self) -> int:
        return len(self.boxes)


def centre(points: Float[Tensor, "... P D"], weights: Float[Tensor, "... P"]) -> Float[Tensor, "... P D"]:
    """Return points less their weighted mean."""
    weighted_sum = (points * weights[..., None]).sum(dim=-2, keepdim=True)
    total_weight = weights.sum(dim=-1)[..., None, None].clamp_min(1e-6)
    return points - weighted_sum / total_weight
