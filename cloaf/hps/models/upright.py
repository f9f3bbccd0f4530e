"""The lifter's input features: keypoints without the person's place and size in the crop, or the camera's roll."""

import roma
import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import normalize, pad

from cloaf.body.skeleton import NUM_KEYPOINTS
from cloaf.hps.models.layers import constant

# The bones are the upper and the lower halves of the limbs, the four sides of the torso, and three across the head.
_BONE_STARTS = [5, 6, 11, 12, 7, 8, 13, 14, 5, 11, 5, 6, 3, 3, 4]
_BONE_ENDS = [7, 8, 13, 14, 9, 10, 15, 16, 6, 12, 11, 12, 4, 0, 0]
# Four segments run down a person: from each shoulder to its hip, and from the nose to each shoulder.
_SPINE_STARTS = [5, 6, 0, 0]
_SPINE_ENDS = [11, 12, 5, 6]

NUM_FEATURES = 5 * NUM_KEYPOINTS + 3 * len(_BONE_STARTS) + 3
"""Each keypoint has five and each bone three. The last are the roll's cosine and sine, and the person's size."""
VISIBLE_CONFIDENCE = 0.4
"""Below this confidence, a keypoint's features and those of its bones fade to zero."""


def centre_confidence(confidence: Tensor) -> Tensor:
    """Return confidences in [0, 1] as a network's inputs, which are near zero for a usual keypoint."""
    return 3 * confidence - 2


def confidence_weights(confidence: Tensor) -> Tensor:
    """Return the weights of keypoints in a mean. None is zero, so a crop with nobody in it still has a mean."""
    return confidence.square() + 1e-3


class UprightFeatures(nn.Module):
    """Centres and scales keypoints, and turns them head up. It has no weights."""

    def __init__(self) -> None:
        super().__init__()
        self.spine_starts = constant(_SPINE_STARTS)
        self.spine_ends = constant(_SPINE_ENDS)
        self.bone_starts = constant(_BONE_STARTS)
        self.bone_ends = constant(_BONE_ENDS)
        self.slightly_down = constant([0.0, 0.03])

    def forward(self, keypoints: Float[Tensor, "N 17 4"]) -> tuple[Float[Tensor, "N F"], Float[Tensor, "N 3 3"]]:
        """Return the features of a `Detection`'s keypoints, and the roll that takes upright axes to the camera's."""
        keypoints2d, depths, confidence = keypoints.split([2, 1, 1], dim=2)
        weights = normalize(confidence_weights(confidence), p=1, dim=1)
        centred = keypoints2d - (weights * keypoints2d).sum(dim=1, keepdim=True)
        variance = (weights * centred.square()).sum(dim=(1, 2), keepdim=True)
        size = (variance + 1e-3).sqrt()
        roll = self._roll(keypoints2d, confidence)
        upright = (torch.cat([centred, depths], dim=2) / size) @ roll

        visibility = (confidence / VISIBLE_CONFIDENCE).clamp_max(1)
        bones = upright[:, self.bone_ends] - upright[:, self.bone_starts]
        features = [
            upright * visibility,
            2 * bones * visibility[:, self.bone_ends] * visibility[:, self.bone_starts],
            centre_confidence(confidence),
            keypoints2d.abs().amax(dim=2) - 0.5,  # Near the crop's edge, a limb may go on out of view.
            roll[:, 0, :2],
            size.log(),
        ]
        return torch.cat([group.flatten(1) for group in features], dim=1), roll

    def _roll(self, keypoints2d: Tensor, confidence: Tensor) -> Float[Tensor, "N 3 3"]:
        """Return the rotation about the optical axis that turns the crop's y axis along the spine."""
        segments = keypoints2d[:, self.spine_ends] - keypoints2d[:, self.spine_starts]
        segment_confidence = confidence[:, self.spine_ends] * confidence[:, self.spine_starts]
        spine = (segment_confidence * segments).sum(dim=1).detach()
        # A person whose spine is not seen is taken to be upright.
        sine, cosine = normalize(spine + self.slightly_down, dim=1).unbind(dim=1)
        angles = -torch.atan2(sine, cosine)
        return roma.rotvec_to_rotmat(pad(angles[:, None], (2, 0)))
