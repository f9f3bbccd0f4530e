"""What a regressor takes and gives."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import roma
import torch
from jaxtyping import Float, UInt8
from torch import Tensor, nn

from cloaf.body.per_device import without_autocast

IMAGENET_MEAN = (0.485, 0.456, 0.406)
IMAGENET_STD = (0.229, 0.224, 0.225)
CameraForm = Literal["s(X+t)", "sX+t"]
"""Where a network's camera outputs put a point X. SPIN and HMR2.0 mean the first; EFT's code has both."""


class Prediction(NamedTuple):
    rotations: Float[Tensor, "N 24 3 3"]
    """Each joint's rotation relative to its parent; the root's is in camera axes (+x right, +y down, +z away)."""
    betas: Float[Tensor, "N 10"]
    camera: Float[Tensor, "N 3"]
    """Scale s and shift t in metres: a point X of the posed body lands near s (X + t) in the crop's [-1, 1]."""
    heatmaps: Float[Tensor, "N 17 H W"] | None = None
    """Optionally, logits over the crop for where each COCO keypoint is, which training then supervises."""

    @property
    def poses(self) -> Float[Tensor, "N 72"]:
        return roma.rotmat_to_rotvec(self.rotations).flatten(1)


class Regressor(nn.Module):
    """A network from a square crop around a person to that person's pose, shape and camera."""

    image_size: int = 224
    """The side of the crops, in pixels."""
    focal_length: float = 5000 / 224
    """Of the camera that the weak perspective stands for, in crop sides."""
    visible_width: float = 1.0
    """The share of the crop's width that the network looks at. A wide person's crop is enlarged to fit in it."""
    camera_form: CameraForm = "s(X+t)"
    """What `forward`'s camera means. `predict` always gives s (X + t)."""

    def forward(self, images: Float[Tensor, "N 3 S S"]) -> Prediction:
        """`images` are RGB in [0, 1]; normalising them is the network's business."""
        raise NotImplementedError

    def predict(self, crops: Tensor) -> Prediction:
        """Run on 8-bit crops, and return float32 whatever precision the network ran in."""
        prediction = Prediction(*(part.float() for part in self(unit_range(crops)) if part is not None))
        return (
            prediction if self.camera_form == "s(X+t)" else prediction._replace(camera=rescaled(prediction.camera, -1))
        )


def unit_range(crops: UInt8[Tensor, "N 3 H W"]) -> Float[Tensor, "N 3 H W"]:
    return crops.contiguous(memory_format=torch.channels_last).float() / 255


def rescaled(camera: Float[Tensor, "N 3"], power: int) -> Float[Tensor, "N 3"]:
    """With its shift times its scale to a power: -1 takes s X + t to s (X + t), and 1 back."""
    return torch.cat([camera[:, :1], camera[:, 1:] * camera[:, :1].clamp_min(1e-3) ** power], 1)


class Normalisation(nn.Module):
    """Standardises each colour channel. Its constants follow the network to its device, and are in no checkpoint."""

    def __init__(self, mean: tuple[float, ...], std: tuple[float, ...]) -> None:
        super().__init__()
        self.mean = constant(mean)
        self.std = constant(std)

    def forward(self, images: Float[Tensor, "N 3 H W"]) -> Float[Tensor, "N 3 H W"]:
        return (images - self.mean[:, None, None]) / self.std[:, None, None]


def constant(values: Sequence[float]) -> Tensor:
    """Return a buffer that is in no checkpoint. A Python list in its place would be uploaded in every call."""
    return nn.Buffer(torch.tensor(values), persistent=False)


def standing_columns(num_joints: int) -> Float[Tensor, "J 3 2"]:
    """The rest pose in the 6D representation, upright before the camera."""
    columns = torch.eye(3)[:, :2].repeat(num_joints, 1, 1)
    columns[0, 1, 1] = -1  # the camera's y points down
    return columns


def rotations_from_columns(columns: Float[Tensor, "N J 3 2"]) -> Float[Tensor, "N J 3 3"]:
    """The 6D representation: two columns, made orthonormal in float32."""
    with without_autocast(columns):
        return roma.special_gramschmidt(columns.float(), epsilon=1e-8)
