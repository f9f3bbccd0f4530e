"""Image features that say where each keypoint is.

Averaged features hide position, so a head learns to read it only from millions of images. Heat maps learn it from a few
thousand (integral regression, Sun et al., 2018), and the head is then left to lift them to a pose.
"""

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import interpolate

from cloaf.hps.models.movenet import KEYPOINTS
from cloaf.hps.regressor import constant

WIDTH = 128
MAP_WIDTH = 64
DETAIL = 12
"""Features that are read at each keypoint, such as its depth and the way that its limb faces."""


def _conv(inputs: int, outputs: int, size: int, dilation: int = 1) -> nn.Module:
    conv = nn.Conv2d(inputs, outputs, size, padding=dilation * (size // 2), dilation=dilation, bias=False)
    return nn.Sequential(conv, nn.BatchNorm2d(outputs), nn.ReLU())


def cell_centres(size: int, like: Tensor) -> Tensor:
    """Crop coordinates of a heat map's rows, or of its columns."""
    return (torch.arange(size, device=like.device, dtype=like.dtype) + 0.5) * 2 / size - 1


def heatmap_means(heat: Float[Tensor, "N K H W"]) -> Float[Tensor, "N K 2"]:
    """Integral regression: each keypoint is the mean of its heat map."""
    across = heat.sum(2) @ cell_centres(heat.shape[3], heat)
    down = heat.sum(3) @ cell_centres(heat.shape[2], heat)
    return torch.stack([across, down], 2)


class Locator(nn.Module):
    def __init__(self, fine: int, coarse: int) -> None:
        super().__init__()
        self.widen, self.context = _conv(coarse, WIDTH, 3), _conv(WIDTH, WIDTH, 3, dilation=2)
        self.whole = nn.Linear(WIDTH, WIDTH)
        self.narrow, self.beside = _conv(WIDTH, MAP_WIDTH, 1), _conv(fine, MAP_WIDTH, 1)
        self.merge, self.heat = _conv(MAP_WIDTH, MAP_WIDTH, 3), nn.Conv2d(MAP_WIDTH, KEYPOINTS, 1)
        self.detail = nn.Parameter(torch.randn(KEYPOINTS, MAP_WIDTH, DETAIL) / MAP_WIDTH)
        self.bone_starts = constant([5, 6, 7, 8, 11, 12, 13, 14, 6, 12, 4, 3])
        self.bone_ends = constant([7, 8, 9, 10, 13, 14, 15, 16, 5, 11, 3, 0])

    def forward(self, fine: Tensor, coarse: Tensor) -> tuple[Float[Tensor, "N C"], Float[Tensor, "N 17 H W"]]:
        """Return features for the head, and the heat maps' logits."""
        x = self.widen(coarse)
        x = x + self.context(x + self.whole(x.mean((2, 3)))[..., None, None])
        maps = self.merge(interpolate(self.narrow(x), fine.shape[2:], mode="bilinear") + self.beside(fine))
        logits = self.heat(maps).float()
        heat = logits.flatten(2).softmax(2)
        points = heatmap_means(heat.view_as(logits))
        details = torch.einsum("nkc,kcd->nkd", heat @ maps.flatten(2).mT.float(), self.detail)
        hips = points[:, 11:13].mean(1, keepdim=True)
        bones = points[:, self.bone_ends] - points[:, self.bone_starts]
        features = [4 * (points - hips), hips, 8 * bones, details, x.mean((2, 3)) / 2]
        return torch.cat([part.flatten(1) for part in features], 1), logits
