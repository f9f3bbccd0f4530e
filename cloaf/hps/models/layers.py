"""What the regressors' networks share: the sizes of their outputs, input normalisation, and 6D rotations."""

from collections.abc import Sequence

import roma
import torch
from jaxtyping import Float
from torch import Tensor, nn

from cloaf.body.per_device import without_autocast

NUM_JOINTS = 24
NUM_BETAS = 10

POSE_6D_SIZE = 6 * NUM_JOINTS
CAMERA_SIZE = 3
BBOX_INFO_SIZE = 3
INITIAL_CAMERA = (0.9, 0.0, 0.0)
"""At this scale, a standing person nearly fills the crop."""

IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)


def constant(values: Sequence[float]) -> Tensor:
    """Return a buffer that is in no checkpoint. A Python list in its place would be uploaded in every call."""
    return nn.Buffer(torch.tensor(values), persistent=False)


class Normalisation(nn.Module):
    """Standardises each colour channel of images (N, 3, H, W)."""

    def __init__(self, mean: Sequence[float], std: Sequence[float]) -> None:
        super().__init__()
        self.mean = constant(mean)
        self.std = constant(std)

    def forward(self, images: Float[Tensor, "N 3 H W"]) -> Float[Tensor, "N 3 H W"]:
        return (images - self.mean[:, None, None]) / self.std[:, None, None]


def middle_columns(images: Float[Tensor, "N 3 256 256"]) -> Float[Tensor, "N 3 256 192"]:
    """Return the upright 4:3 part of square crops, which is all that HMR2.0, CameraHMR and CLIFF look at."""
    return images[..., 32:-32]


def rot6d_to_rotmat(rot6d: Float[Tensor, "N J 3 2"]) -> Float[Tensor, "N J 3 3"]:
    """Return the rotations whose first two columns are nearly these (Zhou et al., 2019), in float32."""
    with without_autocast(rot6d):
        return roma.special_gramschmidt(rot6d.float(), epsilon=1e-8)


def standing_rot6d(num_joints: int) -> Float[Tensor, "J 3 2"]:
    """Return the rest pose in the 6D representation, upright and facing the camera."""
    rot6d = torch.eye(3)[:, :2].repeat(num_joints, 1, 1)
    rot6d[0, 1, 1] = -1  # The body's y points up and the camera's down, so the root makes a half turn about x.
    return rot6d
