"""The *refiner*: a small network on MoveNet's maps that corrects its limb keypoints, and gives each a depth.

The *limb keypoints* are COCO's last twelve, from the shoulders to the ankles. A keypoint's *twin* is the same one on
the other side of the body. The face's five keypoints stay as MoveNet found them.

Keypoints say little of which way a limb points in depth, and nothing of a person's build. So the refiner may also hand
on the *appearance*: the betas that it sees, followed by a few learned cues from the pixels around each limb keypoint.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, pad, pixel_shuffle, pixel_unshuffle

from cloaf.body.per_device import without_autocast
from cloaf.body.skeleton import FACE_KEYPOINTS, LIMB_KEYPOINTS, MIRRORED_KEYPOINTS, NUM_KEYPOINTS
from cloaf.hps.models.heatmaps import cell_centres, gaussian, gaussian_heatmaps, soft_argmax
from cloaf.hps.models.layers import NUM_BETAS, constant
from cloaf.hps.models.movenet import DEEP_CHANNELS, DEEP_SIZE, MIDDLE_CHANNELS, Maps

NUM_LIMB_KEYPOINTS = NUM_KEYPOINTS - LIMB_KEYPOINTS.start
HIPS_AMONG_LIMBS = slice(6, 8)
SUBCELLS = 4
"""The heat maps have twice the resolution of the refiner's features, so so many of their cells lie in each of those."""

PEAK_SIGMA = 0.07
"""In crop coordinates, about one cell. Peaks this close together are taken for the same one."""
OTHER_PEAKS_WEIGHT = 0.2
"""What MoveNet's heat counts for away from the peak that it chose. At that peak, its confidence is added."""
MOVENET_POSITION_WEIGHT = 3
"""What MoveNet's position of a peak counts for at full confidence, beside the refiner's."""
VISIBLE_FACE_SCORE = 0.7
"""MoveNet's score for a face keypoint that it sees plainly."""
MIN_HEAT = 1e-4


class Detection(NamedTuple):
    """The refiner's keypoints for a batch of crops."""

    keypoints: Float[Tensor, "N 17 4"]
    """Crop coordinates; the depth behind the hips in the same unit, zero in the face; a confidence in [0, 1]."""
    heatmaps: Float[Tensor, "N 17 32 32"]
    """Logits over the crop."""
    appearance: Float[Tensor, "N A"] | None = None
    """Zeros stand for a person of whom only keypoints are known."""


class _Peaks(NamedTuple):
    """The strongest peak of each heat map."""

    positions: Float[Tensor, "N K 2"]
    """Their means, in crop coordinates."""
    distributions: Float[Tensor, "N K S S"]
    """Each peak alone, as a distribution over the cells."""
    masses: Float[Tensor, "N K"]
    """The share of its heat map that each peak holds."""


class _ConvBlock(nn.Module):
    """A residual block of a depthwise convolution and a pointwise MLP."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(width, width, kernel_size=3, padding=1, groups=width, bias=False),
            nn.BatchNorm2d(width),
            nn.Conv2d(width, 2 * width, kernel_size=1),
            nn.ReLU(),
            nn.Conv2d(2 * width, width, kernel_size=1),
        )

    def forward(self, x: Tensor) -> Tensor:
        return x + self.layers(x)


class _AppearanceHead(nn.Module):
    """Reads a `Detection`'s appearance from the features at the limb keypoints."""

    def __init__(self, width: int, cues: int) -> None:
        super().__init__()
        self.shape = nn.Linear(width, NUM_BETAS)
        nn.init.zeros_(self.shape.weight)
        # So few cues leave the lifter little room to know the training photos by heart.
        self.cues = nn.Parameter(torch.randn(NUM_LIMB_KEYPOINTS, width, cues) / width**0.5)

    def forward(self, features_at_peaks: Float[Tensor, "N 12 C"]) -> Float[Tensor, "N A"]:
        betas = self.shape(features_at_peaks.mean(dim=1))
        cues = torch.einsum("nkc,kca->nka", features_at_peaks, self.cues)
        return torch.cat([betas, cues.flatten(1)], dim=1)


def appearance_size(cues: int) -> int:
    """Return the length of the appearance, with so many cues for each limb keypoint. With none there is none."""
    return NUM_BETAS + NUM_LIMB_KEYPOINTS * cues if cues else 0


class Refiner(nn.Module):
    """Adds a correction to the logarithm of MoveNet's heat maps, and reads the keypoints from the result."""

    def __init__(self, width: int, dropout: float, cues: int) -> None:
        super().__init__()
        # These bring each of MoveNet's maps to one width. `heat` also reads a map of the peaks that MoveNet chose.
        self.heat = _input_projection(2 * NUM_KEYPOINTS * SUBCELLS, width, dropout=0)
        self.middle = _input_projection(MIDDLE_CHANNELS, width, dropout)
        self.deep = _input_projection(DEEP_CHANNELS, width, dropout)

        # A transformer relates the whole crop at 8 x 8, and convolutions then work locally at 16 x 16.
        self.positions = nn.Parameter(0.2 * torch.randn(DEEP_SIZE * DEEP_SIZE, width))
        layer = nn.TransformerEncoderLayer(
            width, nhead=4, dim_feedforward=2 * width, dropout=0.0, batch_first=True, norm_first=True
        )
        self.whole = nn.TransformerEncoder(layer, num_layers=2, enable_nested_tensor=False)
        self.local = nn.Sequential(_ConvBlock(width), _ConvBlock(width), nn.BatchNorm2d(width))

        self.change = nn.Conv2d(width, SUBCELLS * NUM_LIMB_KEYPOINTS, kernel_size=1)  # It is added to the logits.
        self.swap = nn.Conv2d(width, NUM_LIMB_KEYPOINTS, kernel_size=1)  # How far to take the twin's heat instead.
        self.readout = nn.Parameter(torch.zeros(NUM_LIMB_KEYPOINTS, width, 2))  # A depth, and a confidence's logit.
        self.trust = nn.Linear(3, 1)  # It adds to that logit, from three measures of how clear the peak is.
        self.appearance = _AppearanceHead(width, cues) if cues else None
        self.twins = constant(MIRRORED_KEYPOINTS[LIMB_KEYPOINTS])

        # An untrained refiner then nearly repeats MoveNet.
        for output_layer in (self.change, self.swap, self.trust):
            nn.init.zeros_(output_layer.weight)
        nn.init.constant_(self.swap.bias, -2.0)  # type: ignore[arg-type]

    def forward(self, maps: Maps) -> Detection:
        """Return the corrected keypoints and heat maps, in float32."""
        size = maps.heat.shape[-1]
        positions, scores = maps.keypoints.split([2, 1], dim=2)
        chosen_peaks = gaussian_heatmaps(positions, size, PEAK_SIGMA) * scores[..., None]
        features = self._features(maps, chosen_peaks)
        logit_changes = pixel_shuffle(self.change(features), 2).float()
        swap_shares = self.swap(features).float().sigmoid()

        with without_autocast(features):
            heat = maps.heat * (OTHER_PEAKS_WEIGHT + chosen_peaks)
            # MoveNet's commonest fault is to take left for right, so each keypoint may draw on its twin's heat.
            swap_shares = interpolate(swap_shares, scale_factor=2)
            limb_heat = torch.lerp(heat[:, LIMB_KEYPOINTS], heat[:, self.twins], swap_shares)
            limb_logits = (limb_heat + MIN_HEAT).log() + logit_changes
            face_logits = (heat[:, FACE_KEYPOINTS] + MIN_HEAT).log()

            peaks = _strongest_peaks(limb_logits)
            features_at_peaks = _features_at(peaks, features.float())
            limbs = self._limb_keypoints(peaks, features_at_peaks, maps.keypoints)
            return Detection(
                keypoints=torch.cat([_face_keypoints(maps.keypoints), limbs], dim=1),
                heatmaps=torch.cat([face_logits, limb_logits], dim=1),
                appearance=None if self.appearance is None else self.appearance(features_at_peaks),
            )

    def _features(self, maps: Maps, chosen_peaks: Float[Tensor, "N 17 32 32"]) -> Float[Tensor, "N C 16 16"]:
        """Return the features that all of the refiner's outputs are read from."""
        heat = pixel_unshuffle(torch.cat([maps.heat, chosen_peaks], dim=1), 2)
        fine = self.middle(maps.middle) + self.heat(heat)
        coarse = self.deep(maps.deep) + avg_pool2d(fine, 2)
        tokens = self.whole(coarse.flatten(2).mT + self.positions)
        coarse = tokens.mT.unflatten(2, coarse.shape[2:])
        return self.local(fine + interpolate(coarse, scale_factor=2, mode="bilinear"))

    def _limb_keypoints(
        self, peaks: _Peaks, features_at_peaks: Float[Tensor, "N 12 C"], movenet_keypoints: Float[Tensor, "N 17 3"]
    ) -> Float[Tensor, "N 12 4"]:
        """Return the position, depth and confidence of each limb keypoint, from its heat map's peak."""
        # MoveNet places a peak more finely than these maps can. So where it has the same one, as this keypoint or as
        # its twin, the two positions are averaged.
        candidates = torch.stack([movenet_keypoints[:, LIMB_KEYPOINTS], movenet_keypoints[:, self.twins]])
        candidate_positions, candidate_scores = candidates.split([2, 1], dim=3)
        squared_distances = ((candidate_positions - peaks.positions) / PEAK_SIGMA).square().sum(dim=3, keepdim=True)
        agreements = candidate_scores * (-squared_distances / 2).exp().detach()
        agreement = agreements.sum(dim=0)
        weighted_sum = peaks.positions + MOVENET_POSITION_WEIGHT * (agreements * candidate_positions).sum(dim=0)
        positions = weighted_sum / (1 + MOVENET_POSITION_WEIGHT * agreement)

        depths, confidence_logits = (features_at_peaks[..., None] * self.readout).sum(dim=2).split(1, dim=2)
        hip_depth = depths[:, HIPS_AMONG_LIMBS].mean(dim=1, keepdim=True)
        clarity = torch.cat([peaks.masses.detach()[..., None], agreement, candidate_scores[0]], dim=2)

        # The constants centre the clarity, which lies in [0, 1], and scale the readout to its outputs' usual sizes.
        depths = (depths - hip_depth) / 8
        confidence = (confidence_logits / 4 + self.trust(4 * clarity - 2)).sigmoid()
        return torch.cat([positions, depths, confidence], dim=2)


def _input_projection(channels: int, width: int, dropout: float) -> nn.Module:
    conv = nn.Conv2d(channels, width, kernel_size=1, bias=False)
    return nn.Sequential(nn.Dropout2d(dropout), conv, nn.BatchNorm2d(width))


def _features_at(peaks: _Peaks, features: Float[Tensor, "N C 16 16"]) -> Float[Tensor, "N K C"]:
    """Return the mean of the features under each peak. The losses of what is read from them do not move the peak."""
    pooling_weights = SUBCELLS * avg_pool2d(peaks.distributions, 2).detach()
    return pooling_weights.flatten(2) @ features.flatten(2).mT


def _face_keypoints(movenet_keypoints: Float[Tensor, "N 17 3"]) -> Float[Tensor, "N 5 4"]:
    """Return MoveNet's face keypoints as a `Detection` has them, with a depth of zero."""
    positions, scores = movenet_keypoints[:, FACE_KEYPOINTS].split([2, 1], dim=2)
    confidence = (scores / VISIBLE_FACE_SCORE).clamp_max(1)
    return torch.cat([pad(positions, (0, 1)), confidence], dim=2)


def _strongest_peaks(logits: Float[Tensor, "N K S S"]) -> _Peaks:
    """Return each heat map's strongest peak. The mean of a whole map with two peaks would lie between them."""
    size = logits.shape[-1]
    heatmaps = logits.flatten(2).softmax(dim=2).view(logits.shape)
    centres = cell_centres(size, logits)

    # After a blur, the highest cell is that of the peak with the most mass, and not that of a narrow spike.
    blur = gaussian(centres - centres[:, None], PEAK_SIGMA)
    best_cells = (blur @ heatmaps.detach() @ blur).flatten(2).argmax(dim=2)
    best_positions = torch.stack([centres[best_cells % size], centres[best_cells // size]], dim=2)

    windowed = heatmaps * gaussian_heatmaps(best_positions, size, 2 * PEAK_SIGMA)
    masses = windowed.sum(dim=(2, 3))
    distributions = windowed / masses[..., None, None]
    return _Peaks(soft_argmax(distributions), distributions, masses)
