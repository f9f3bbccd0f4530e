"""A small network on MoveNet's features that corrects its limb keypoints, and gives each a depth and a confidence."""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import interpolate, pad, pixel_shuffle, pixel_unshuffle

from cloaf.body.per_device import without_autocast
from cloaf.body.skeleton import LIMB_KEYPOINTS, MIRRORED_KEYPOINTS
from cloaf.hps.models.locator import cell_centres, heatmap_means
from cloaf.hps.models.movenet import KEYPOINTS, MAP_SHAPES, Maps
from cloaf.hps.regressor import constant

LIMBS = KEYPOINTS - LIMB_KEYPOINTS.start
NEAR = 0.07
"""In crop coordinates, about one cell: peaks this close together are taken for the same one."""
SURE_FACE = 0.7
"""MoveNet's score for a face keypoint that it sees plainly."""


class Detection(NamedTuple):
    keypoints: Float[Tensor, "N 17 4"]
    """Crop coordinates; the depth behind the hips in the same unit, zero in the face; a confidence in [0, 1]."""
    heatmaps: Float[Tensor, "N 17 32 32"]
    """Logits."""


class _Mixer(nn.Module):
    def __init__(self, width: int, dilation: int) -> None:
        super().__init__()
        spatial = nn.Conv2d(width, width, 3, padding=dilation, dilation=dilation, groups=width, bias=False)
        self.layers = nn.Sequential(
            spatial, nn.BatchNorm2d(width), nn.Conv2d(width, 2 * width, 1), nn.ReLU(), nn.Conv2d(2 * width, width, 1)
        )

    def forward(self, x: Tensor) -> Tensor:
        return x + self.layers(x)


def _bumps(points: Float[Tensor, "N K 2"], side: int, width: float) -> Float[Tensor, "N K side side"]:
    across, down = (
        (-((cell_centres(side, points) - points[..., None]) / width).square() / 2).clamp_min(-20).exp().unbind(2)
    )
    return down[..., None] * across[:, :, None]


class Refiner(nn.Module):
    def __init__(self, width: int, dropout: float) -> None:
        super().__init__()

        def reader(inputs: int, dropped: float) -> nn.Module:
            return nn.Sequential(nn.Dropout2d(dropped), nn.Conv2d(inputs, width, 1, bias=False), nn.BatchNorm2d(width))

        _, (_, _, middle), (side, _, deep) = MAP_SHAPES
        self.heat, self.middle, self.deep = reader(8 * KEYPOINTS, 0), reader(middle, dropout), reader(deep, dropout)
        self.positions = nn.Parameter(0.2 * torch.randn(side * side, width))
        layer = nn.TransformerEncoderLayer(width, 4, 2 * width, 0.0, batch_first=True, norm_first=True)
        self.whole = nn.TransformerEncoder(layer, 2, enable_nested_tensor=False)
        self.local = nn.Sequential(_Mixer(width, 1), _Mixer(width, 1), nn.BatchNorm2d(width))
        self.change, self.swap = nn.Conv2d(width, 4 * LIMBS, 1), nn.Conv2d(width, LIMBS, 1)
        self.readout = nn.Parameter(torch.zeros(LIMBS, width, 2))
        self.trust = nn.Linear(3, 1)
        self.twins = constant(MIRRORED_KEYPOINTS[LIMB_KEYPOINTS])
        for output in (self.change, self.swap, self.trust):
            nn.init.zeros_(output.weight)
        nn.init.constant_(self.swap.bias, -2.0)  # type: ignore[arg-type]

    def _features(self, maps: Maps, picked: Tensor) -> Tensor:
        x = self.middle(maps.middle) + self.heat(pixel_unshuffle(torch.cat([maps.heat, picked], 1), 2))
        coarse = self.deep(maps.deep) + nn.functional.avg_pool2d(x, 2)
        coarse = self.whole(coarse.flatten(2).mT + self.positions).mT.unflatten(2, coarse.shape[2:])
        return self.local(x + interpolate(coarse, scale_factor=2, mode="bilinear"))

    def forward(self, maps: Maps) -> Detection:
        side = maps.heat.shape[-1]
        picked = _bumps(maps.keypoints[..., :2], side, NEAR) * maps.keypoints[..., 2, None, None]
        features = self._features(maps, picked)
        change = pixel_shuffle(self.change(features), 2).float()
        swap = self.swap(features).float().sigmoid()
        with without_autocast(features):
            # MoveNet's commonest fault is to take left for right, so each keypoint may draw on its twin's heat.
            heat = maps.heat * (0.2 + picked)
            mixed = torch.lerp(heat[:, LIMB_KEYPOINTS], heat[:, self.twins], interpolate(swap, scale_factor=2))
            limb_logits = (mixed + 1e-4).log() + change
            face_logits = (heat[:, :-LIMBS] + 1e-4).log()
            limbs = self._limb_keypoints(limb_logits, features.float(), maps.keypoints)

            face_points, face_scores = maps.keypoints[:, :-LIMBS].split([2, 1], 2)
            face = torch.cat([pad(face_points, (0, 1)), (face_scores / SURE_FACE).clamp_max(1)], 2)
            return Detection(torch.cat([face, limbs], 1), torch.cat([face_logits, limb_logits], 1))

    def _limb_keypoints(
        self, logits: Tensor, features: Tensor, movenet_keypoints: Float[Tensor, "N 17 3"]
    ) -> Float[Tensor, "N 12 4"]:
        """Return the place, depth and confidence of each limb keypoint, from its heat map's logits."""
        points, peak, mass = _peaks(logits)

        # MoveNet places a peak more finely than these maps can, so where it has the same one, it has a say.
        offers = torch.stack([movenet_keypoints[:, LIMB_KEYPOINTS], movenet_keypoints[:, self.twins]])
        offered_points, scores = offers.split([2, 1], 3)
        squared_distances = ((offered_points - points) / NEAR).square().sum(-1, keepdim=True)
        agreement = scores * (-squared_distances / 2).exp().detach()
        points = (points + 3 * (agreement * offered_points).sum(0)) / (1 + 3 * agreement.sum(0))

        coarse_peak = nn.functional.avg_pool2d(peak, 2, divisor_override=1).detach()
        features_at_peak = coarse_peak.flatten(2) @ features.flatten(2).mT
        depth, confidence_logit = (features_at_peak[..., None] * self.readout).sum(2).split(1, 2)
        cues = torch.cat([mass.detach()[..., None], agreement.sum(0), scores[0]], 2)
        confidence = (confidence_logit / 4 + self.trust(4 * cues - 2)).sigmoid()
        depth_of_hips = depth[:, 6:8].mean(1, keepdim=True)
        return torch.cat([points, (depth - depth_of_hips) / 8, confidence], 2)


def _peaks(logits: Float[Tensor, "N K H H"]) -> tuple[Float[Tensor, "N K 2"], Float[Tensor, "N K H H"], Tensor]:
    """The centre of each map's strongest peak, that peak alone as a distribution, and its share of the map."""
    side, heat = logits.shape[-1], logits.flatten(2).softmax(2).view(logits.shape)
    centres = cell_centres(side, logits)
    near = (-((centres - centres[:, None]) / NEAR).square() / 2).clamp_min(-20).exp()
    best = (near @ heat.detach() @ near).flatten(2).argmax(2)
    peak = heat * _bumps(torch.stack([centres[best % side], centres[best // side]], 2), side, 2 * NEAR)
    mass = peak.sum((2, 3))
    peak = peak / mass[..., None, None]
    return heatmap_means(peak), peak, mass
