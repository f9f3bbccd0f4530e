"""The *locator*: image features for HMR's head that say where each keypoint is.

Averaged features hide position, so a head learns to read it only from millions of images. Heat maps learn it from a few
thousand (integral regression, Sun et al., 2018), and the head is then left to lift them to a pose.
"""

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import interpolate

from cloaf.body.skeleton import HIP_KEYPOINTS, NUM_KEYPOINTS
from cloaf.hps.models.heatmaps import soft_argmax
from cloaf.hps.models.layers import constant

COARSE_WIDTH = 128
FINE_WIDTH = 64
DESCRIPTOR_SIZE = 12
"""So many features are read at each keypoint. They can say how deep it lies, and which way its limb faces."""

# The bones are the arms' four and the legs' four, the lines of the shoulders, hips and ears, and an ear to the nose.
_BONE_STARTS = [5, 6, 7, 8, 11, 12, 13, 14, 6, 12, 4, 3]
_BONE_ENDS = [7, 8, 9, 10, 13, 14, 15, 16, 5, 11, 3, 0]


class Locator(nn.Module):
    """A feature pyramid of two levels, with a heat map for each keypoint on the finer one."""

    def __init__(self, fine_channels: int, coarse_channels: int) -> None:
        super().__init__()
        # On the coarse level, each cell learns of its surroundings and of the whole crop.
        self.widen = _conv_bn_relu(coarse_channels, COARSE_WIDTH, kernel_size=3)
        self.context = _conv_bn_relu(COARSE_WIDTH, COARSE_WIDTH, kernel_size=3, dilation=2)
        self.whole = nn.Linear(COARSE_WIDTH, COARSE_WIDTH)
        # The top-down path and the lateral connection meet on the fine level.
        self.narrow = _conv_bn_relu(COARSE_WIDTH, FINE_WIDTH, kernel_size=1)
        self.beside = _conv_bn_relu(fine_channels, FINE_WIDTH, kernel_size=1)
        self.merge = _conv_bn_relu(FINE_WIDTH, FINE_WIDTH, kernel_size=3)
        # Each keypoint has a heat map, and a projection of its own from the fine features to its descriptor.
        self.heat = nn.Conv2d(FINE_WIDTH, NUM_KEYPOINTS, kernel_size=1)
        self.detail = nn.Parameter(torch.randn(NUM_KEYPOINTS, FINE_WIDTH, DESCRIPTOR_SIZE) / FINE_WIDTH)
        self.bone_starts = constant(_BONE_STARTS)
        self.bone_ends = constant(_BONE_ENDS)

    def forward(self, fine: Tensor, coarse: Tensor) -> tuple[Float[Tensor, "N C"], Float[Tensor, "N 17 H W"]]:
        """Return features for the head and the heat maps' logits, from two of a backbone's feature maps."""
        coarse = self.widen(coarse)
        global_context = self.whole(coarse.mean(dim=(2, 3)))
        coarse = coarse + self.context(coarse + global_context[..., None, None])
        upsampled = interpolate(self.narrow(coarse), fine.shape[2:], mode="bilinear")
        fine = self.merge(upsampled + self.beside(fine))

        logits = self.heat(fine).float()
        cell_probabilities = logits.flatten(2).softmax(dim=2)
        keypoints2d = soft_argmax(cell_probabilities.view_as(logits))
        features_at_keypoints = cell_probabilities @ fine.flatten(2).mT.float()
        descriptors = torch.einsum("nkc,kcd->nkd", features_at_keypoints, self.detail)

        hip_centre = keypoints2d[:, HIP_KEYPOINTS].mean(dim=1, keepdim=True)
        bones = keypoints2d[:, self.bone_ends] - keypoints2d[:, self.bone_starts]
        # The factors give the groups of features a similar size.
        features = [4 * (keypoints2d - hip_centre), hip_centre, 8 * bones, descriptors, coarse.mean(dim=(2, 3)) / 2]
        return torch.cat([group.flatten(1) for group in features], dim=1), logits


def _conv_bn_relu(inputs: int, outputs: int, kernel_size: int, dilation: int = 1) -> nn.Module:
    """Return a convolution that keeps the map's size, with BatchNorm and a ReLU."""
    padding = dilation * (kernel_size // 2)
    conv = nn.Conv2d(inputs, outputs, kernel_size, padding=padding, dilation=dilation, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU())
