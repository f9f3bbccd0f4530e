"""The *facing camera*: the real camera, turned on the spot until it looks straight at a crop.

A person near the edge of a wide picture is stretched, and is seen from the side. In the facing camera they look as they
would in the middle (Yu et al., 2021, "PCLs"). The lifter therefore works in it, and turns its body back at the end.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import pad

from cloaf.hps.camera import CropContext, look_at_rotations

NUM_CAMERA_FEATURES = 6


class FacingCamera(NamedTuple):
    """The facing camera of each crop in a batch."""

    to_real: Float[Tensor, "N 3 3"]
    """The rotation from its axes to the real camera's."""
    focal_lengths: Float[Tensor, " N"]
    """In crop sides. They leave the person about the size that they have in the crop."""

    @staticmethod
    def of(context: CropContext) -> "FacingCamera":
        """Return the cameras that face the boxes of a context."""
        to_real = look_at_rotations(context.boxes[:, :2], context.intrinsics)
        # The optical axis meets the picture after one focal length, and an oblique ray after 1 / cos of them.
        cosines = to_real[:, 2, 2]
        return FacingCamera(to_real, context.focal_lengths / (cosines * context.boxes[:, 2]))

    @property
    def context(self) -> CropContext:
        """These cameras, as the context of their own crops."""
        return CropContext.facing(self.focal_lengths)

    def view(self, keypoints: Float[Tensor, "N P C"], real: CropContext) -> Float[Tensor, "N P C"]:
        """Return keypoints of the real crops in these cameras' crop coordinates. Further columns are kept."""
        rays = pad(real.unproject(keypoints[..., :2]), (0, 1), value=1.0) @ self.to_real
        across, forward = rays.split([2, 1], dim=2)
        coordinates = 2 * self.focal_lengths[:, None, None] * across / forward
        return torch.cat([coordinates, keypoints[..., 2:]], dim=2)

    def features(self, roll: Float[Tensor, "N 3 3"]) -> Float[Tensor, "N F"]:
        """Return what a network needs to know of the cameras, in the upright axes of a `roll`, at a size of about one.

        Photos are mostly taken level, so the real camera's axes tell from how far above a person is seen.
        """
        _, real_down, real_forward = (self.to_real @ roll).unbind(dim=1)
        strength_of_perspective = 3 / self.focal_lengths[:, None] - 1
        offsets = [real_down[:, 2:], real_forward[:, :2]]
        return torch.cat([strength_of_perspective, real_down[:, :2], 5 * torch.cat(offsets, dim=1)], dim=1)
