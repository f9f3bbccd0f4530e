"""What a regressor takes and gives."""

from typing import NamedTuple

import roma
import torch
from jaxtyping import Float, UInt8
from torch import Tensor, nn

from cloaf.hps.camera import CameraForm, convert_camera


class Prediction(NamedTuple):
    """The SMPL parameters and the weak-perspective camera of each crop in a batch."""

    rotations: Float[Tensor, "N 24 3 3"]
    """Each joint's rotation relative to its parent; the root's is in camera axes (+x right, +y down, +z away)."""
    betas: Float[Tensor, "N 10"]
    camera: Float[Tensor, "N 3"]
    """Scale s and shift t in metres: a point X of the posed body lands near s (X + t) in the crop's [-1, 1]."""
    heatmaps: Float[Tensor, "N 17 H W"] | None = None
    """Optionally, logits over the crop for where each COCO keypoint is, which training then supervises."""

    @property
    def poses(self) -> Float[Tensor, "N 72"]:
        """The rotations as axis-angle rows, in radians."""
        return roma.rotmat_to_rotvec(self.rotations).flatten(1)


class Regressor(nn.Module):
    """A network from a square crop around a person to that person's pose, shape and camera."""

    image_size: int = 224
    """The side of the crops, in pixels."""
    focal_length: float = 5000 / 224
    """That of the pinhole camera which the weak perspective stands for, in crop sides. The default is SPIN's."""
    visible_width: float = 1.0
    """The share of the crop's width that the network looks at. A wide person's crop is enlarged to fit in it."""
    camera_form: CameraForm = "s(X+t)"
    """What `forward`'s camera means. `predict` always gives s (X + t)."""

    def forward(self, images: Float[Tensor, "N 3 S S"]) -> Prediction:
        """Return the prediction for RGB crops in [0, 1]. Normalising them is the network's business."""
        raise NotImplementedError

    def predict(self, crops: Tensor) -> Prediction:
        """Return the prediction for 8-bit crops (N, 3, S, S), in float32 whatever precision the network ran in."""
        outputs = self(unit_range(crops))
        prediction = Prediction(*(output.float() for output in outputs if output is not None))
        camera = convert_camera(prediction.camera, self.camera_form, "s(X+t)")
        return prediction._replace(camera=camera)


def unit_range(crops: UInt8[Tensor, "N 3 H W"]) -> Float[Tensor, "N 3 H W"]:
    """Return 8-bit crops as floats in [0, 1], with their channels last in memory as the networks' weights are."""
    return crops.contiguous(memory_format=torch.channels_last).float() / 255
