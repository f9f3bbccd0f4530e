"""MoveNet (Google, 2021): a MobileNetV2 with a feature pyramid and CenterNet's heads, which finds COCO's 17 keypoints.

Thunder finds one person in a crop, and MultiPose finds everyone in an image. The released weights have their batch
normalisation folded in, so the convolutions here have none. Their heads give vectors as (y, x), in cells of the map.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from jaxtyping import Float, Int
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, relu, relu6

from cloaf.body.skeleton import NUM_KEYPOINTS

IMAGE_SIZE = 256
OUTPUT_STRIDE = 4
"""The side of a cell of the heads' maps, in pixels."""

# MobileNetV2 has seven stages of inverted residual blocks.
STAGE_DEPTHS = (1, 2, 3, 4, 3, 3, 1)
STAGE_STRIDES = (1, 2, 2, 2, 1, 2, 1)
THUNDER_WIDTHS = (32, 40, 56, 112, 168, 280, 560)
MULTIPOSE_WIDTHS = (24, 40, 48, 96, 144, 240, 480)
EXPANSION = 6
LAST_WIDTH = 1280

# The pyramid's levels run from fine to coarse. Each reads one stage, and the last layer comes in at the top.
LATERAL_STAGES = (1, 2, 3)
LATERAL_WIDTHS = (24, 32, 64)
MERGED_WIDTHS = (24, 24, 32)
HEAD_WIDTH = 96

MIDDLE_STAGE = 4
MIDDLE_CHANNELS = THUNDER_WIDTHS[MIDDLE_STAGE]
DEEP_CHANNELS = THUNDER_WIDTHS[-1]
DEEP_SIZE = 8
_MAP_SHAPES = [(32, 32, NUM_KEYPOINTS), (16, 16, MIDDLE_CHANNELS), (DEEP_SIZE, DEEP_SIZE, DEEP_CHANNELS)]
"""Those of the three maps in `Maps`, with their channels last."""

DISTANCE_OFFSET_CELLS = 1.8
"""A peak's score is divided by this plus its distance from where it is expected. It is the released graph's value."""
SUPPRESSION_CELLS = 5
"""MultiPose keeps a person's centre only if it is the best in a square of this side."""


class Maps(NamedTuple):
    """What MoveNet finds in a batch of crops: its keypoints, its heat maps, and two of its backbone's feature maps."""

    keypoints: Float[Tensor, "N 17 3"]
    """Crop coordinates in [-1, 1], and a confidence."""
    heat: Float[Tensor, "N 17 32 32"]
    """How likely each keypoint is in each cell, whoever it belongs to."""
    middle: Float[Tensor, "N 168 16 16"]
    deep: Float[Tensor, "N 560 8 8"]

    def to_rows(self) -> Float[Tensor, "N F"]:
        """Return all that is known of each crop as one row, which is how the feature cache stores it."""
        channels_last = [maps.movedim(1, -1) for maps in (self.heat, self.middle, self.deep)]
        return torch.cat([part.flatten(1) for part in (self.keypoints, *channels_last)], dim=1)

    @staticmethod
    def from_rows(rows: Float[Tensor, "N F"]) -> "Maps":
        """Return the maps that `to_rows` made these rows of."""
        shapes = [(NUM_KEYPOINTS, 3), *_MAP_SHAPES]
        columns = rows.split([math.prod(shape) for shape in shapes], dim=1)
        keypoints, *channels_last = (part.unflatten(1, shape) for part, shape in zip(columns, shapes, strict=True))
        return Maps(keypoints, *(maps.movedim(-1, 1) for maps in channels_last))


class _Conv(nn.Conv2d):
    """Padded as TensorFlow's `SAME` is on even sizes: a strided filter overhangs only the bottom and the right."""

    def __init__(
        self, inputs: int, outputs: int, kernel_size: int = 1, stride: int = 1, groups: int = 1, bias: bool = True
    ) -> None:
        padding = kernel_size // 2 * stride
        super().__init__(inputs, outputs, kernel_size, stride, padding, groups=groups, bias=bias)

    def forward(self, x: Tensor) -> Tensor:
        x = super().forward(x)
        # Torch pads all sides alike. Padding by a whole stride and dropping the first output saves a padded copy.
        return x if self.stride[0] == 1 else x[..., 1:, 1:]


class _InvertedResidual(nn.Module):
    """MobileNetV2's block."""

    def __init__(self, inputs: int, outputs: int, stride: int, expansion: int) -> None:
        super().__init__()
        hidden = expansion * inputs
        self.has_shortcut = inputs == outputs and stride == 1
        self.expand = _Conv(inputs, hidden) if expansion > 1 else None
        self.depthwise = _Conv(hidden, hidden, kernel_size=3, stride=stride, groups=hidden)
        self.project = _Conv(hidden, outputs)

    def forward(self, x: Tensor) -> Tensor:
        """Return the block's feature map (N, C, H, W)."""
        hidden = x if self.expand is None else relu6(self.expand(x), inplace=True)
        hidden = relu6(self.depthwise(hidden), inplace=True)
        output = self.project(hidden)
        return x + output if self.has_shortcut else output


def _stage(inputs: int, width: int, depth: int, stride: int, expansion: int) -> nn.Sequential:
    """Return a stage of blocks, of which only the first changes the width and the resolution."""
    first = _InvertedResidual(inputs, width, stride, expansion)
    others = [_InvertedResidual(width, width, stride=1, expansion=expansion) for _ in range(depth - 1)]
    return nn.Sequential(first, *others)


def _separable_conv(inputs: int, outputs: int) -> nn.Sequential:
    depthwise = _Conv(inputs, inputs, kernel_size=3, groups=inputs, bias=False)
    return nn.Sequential(depthwise, _Conv(inputs, outputs))


def _head(outputs: int) -> nn.Sequential:
    hidden_layers = _separable_conv(MERGED_WIDTHS[0], HEAD_WIDTH)
    return nn.Sequential(*hidden_layers, nn.ReLU(inplace=True), _Conv(HEAD_WIDTH, outputs))


class _FeaturePyramid(nn.Module):
    """What both networks share, but for their widths."""

    def __init__(self, stem_width: int, stage_widths: tuple[int, ...]) -> None:
        super().__init__()
        self.stem = _Conv(3, stem_width, kernel_size=3, stride=2)
        self.stages = nn.ModuleList()
        inputs = stem_width
        for index, (width, depth, stride) in enumerate(zip(stage_widths, STAGE_DEPTHS, STAGE_STRIDES, strict=True)):
            expansion = 1 if index == 0 else EXPANSION
            self.stages.append(_stage(inputs, width, depth, stride, expansion))
            inputs = width
        self.last = _Conv(inputs, LAST_WIDTH)

        self.top = _Conv(LAST_WIDTH, LATERAL_WIDTHS[-1])
        lateral_inputs = [stage_widths[stage] for stage in LATERAL_STAGES]
        self.laterals = nn.ModuleList(map(_Conv, lateral_inputs, LATERAL_WIDTHS))
        self.merges = nn.ModuleList(map(_separable_conv, LATERAL_WIDTHS, MERGED_WIDTHS))

        self.heat = _head(NUM_KEYPOINTS)  # How likely each keypoint is in each cell.
        self.centre = _head(1)  # How likely a person's centre is in each cell.
        self.regress = _head(2 * NUM_KEYPOINTS)  # From a person's centre to each keypoint, roughly.
        self.offset = _head(2 * NUM_KEYPOINTS)  # From a keypoint's cell to its exact place.

    def features(self, images: Tensor) -> tuple[Tensor, list[Tensor]]:
        """Return the pyramid's finest level (N, 24, H / 4, W / 4) and each stage's output, for RGB images in [0, 1]."""
        x = relu6(self.stem(2 * images - 1), inplace=True)
        stage_outputs = []
        for stage in self.stages:
            x = stage(x)
            stage_outputs.append(x)

        x = self.top(relu6(self.last(x)))
        for level, stage_index in reversed(list(enumerate(LATERAL_STAGES))):
            upsampled = interpolate(x, scale_factor=2, mode="bilinear")
            lateral = self.laterals[level](stage_outputs[stage_index])
            x = relu(self.merges[level](upsampled + lateral))
        return x, stage_outputs


class MoveNet(_FeaturePyramid):
    """Thunder, for the one person in a crop."""

    def __init__(self) -> None:
        super().__init__(stem_width=56, stage_widths=THUNDER_WIDTHS)
        # These heads reach the output only through an argmax, and DDP fails on a parameter that gets no gradient.
        self.centre.requires_grad_(False)
        self.regress.requires_grad_(False)

    def forward(self, images: Float[Tensor, "N 3 256 256"]) -> Maps:
        """Return the keypoints and the maps of RGB crops in [0, 1], in float32."""
        return self.decode(*self.convolve(images))

    def convolve(self, images: Float[Tensor, "N 3 256 256"]) -> tuple[Tensor, ...]:
        """Return the arguments of `decode`. This is the part of the network that has weights."""
        features, stage_outputs = self.features(images)
        heads = [head(features) for head in (self.heat, self.centre, self.regress, self.offset)]
        return *heads, stage_outputs[MIDDLE_STAGE], stage_outputs[-1]

    @staticmethod
    def decode(
        heat_logits: Tensor, centre_logits: Tensor, regressions: Tensor, offsets: Tensor, middle: Tensor, deep: Tensor
    ) -> Maps:
        """Return the keypoints and the maps in float32, from the heads' outputs (N, C, 64, 64) and two stages'."""
        heatmaps = heat_logits.float().sigmoid()
        return Maps(
            keypoints=_decode_keypoints(heatmaps, centre_logits.float(), regressions.float(), offsets.float()),
            heat=avg_pool2d(heatmaps, 2),
            middle=middle.float(),
            deep=deep.float(),
        )


class MultiPose(_FeaturePyramid):
    """Lightning MultiPose, for everyone in an image whose sides are multiples of 32."""

    def __init__(self) -> None:
        super().__init__(stem_width=48, stage_widths=MULTIPOSE_WIDTHS)
        self.size = _head(2)  # The height and the width of a person's box.
        self.shift = _head(2)  # From a person's cell to the centre of their box.
        del self.heat, self.offset  # They only sharpen the keypoints, which Thunder does better.

    def convolve(self, images: Float[Tensor, "1 3 H W"]) -> tuple[Tensor, ...]:
        """Return the four heads' maps (1, C, H / 4, W / 4) for `decode`, from an RGB image in [0, 1]."""
        features, _ = self.features(images)
        return tuple(head(features) for head in (self.centre, self.size, self.shift, self.regress))

    @staticmethod
    def decode(maps: Sequence[Tensor], min_score: float, max_people: int) -> tuple[Tensor, Tensor, Tensor]:
        """Return the scores (P,), the boxes (P, 4) and the rough keypoints (P, 17, 2) of the people in an image.

        A box is a centre and a size. All are in pixels, with x first.
        """
        centre_logits, sizes, shifts, regressions = maps
        scores, cell_ids = _local_maxima(centre_logits[0].sigmoid(), min_score, max_people)
        num_columns = centre_logits.shape[3]
        cells = torch.stack([cell_ids % num_columns, cell_ids // num_columns], dim=1)

        def vectors_at_centres(vector_maps: Tensor) -> Float[Tensor, "P V 2"]:
            outputs = vector_maps[0].flatten(1)[:, cell_ids].T
            return outputs.unflatten(1, (-1, 2)).flip(2)  # From (y, x) to (x, y).

        box_sizes = vectors_at_centres(sizes)[:, 0].clamp_min(1)
        box_centres = cells + vectors_at_centres(shifts)[:, 0]
        boxes = torch.cat([box_centres, box_sizes], dim=1)
        keypoints = cells[:, None] + vectors_at_centres(regressions)
        return scores, OUTPUT_STRIDE * boxes, OUTPUT_STRIDE * keypoints


def _local_maxima(scores: Float[Tensor, "1 H W"], min_score: float, max_count: int) -> tuple[Tensor, Tensor]:
    """Return the values (P,) and the flat indices (P,) of a map's highest peaks, the highest first."""
    neighbourhood_maxima = max_pool2d(scores, SUPPRESSION_CELLS, stride=1, padding=SUPPRESSION_CELLS // 2)
    peaks = (scores * (scores == neighbourhood_maxima)).flatten()
    values, cell_ids = peaks.topk(min(max_count, len(peaks)))
    is_kept = values > min_score
    return values[is_kept], cell_ids[is_kept]


def _decode_keypoints(
    heatmaps: Float[Tensor, "N 17 S S"],
    centre_logits: Float[Tensor, "N 1 S S"],
    regressions: Float[Tensor, "N 34 S S"],
    offsets: Float[Tensor, "N 34 S S"],
) -> Float[Tensor, "N 17 3"]:
    """Return the keypoints of the person in the middle, in crop coordinates and with a confidence, as Thunder does."""
    size = heatmaps.shape[-1]
    steps = torch.arange(size, device=heatmaps.device, dtype=heatmaps.dtype)
    cells = torch.stack(torch.meshgrid(steps, steps, indexing="ij")).flatten(1)  # (2, S * S), as (y, x).

    def follow(vector_maps: Tensor, cell_ids: Int[Tensor, "N K"]) -> Float[Tensor, "N 17 2 1"]:
        """Return where the vector in each keypoint's cell points to, in cells."""
        vectors = vector_maps.flatten(2).unflatten(1, (NUM_KEYPOINTS, 2))
        chosen = vectors.gather(3, cell_ids[..., None, None].expand(-1, NUM_KEYPOINTS, 2, 1))
        return chosen + cells.T[cell_ids][..., None]

    # The person is the likeliest one near the middle of the crop.
    distances_to_middle = (cells - size / 2).square().sum(dim=0).sqrt()
    centre_scores = centre_logits.flatten(2).sigmoid() / (distances_to_middle + DISTANCE_OFFSET_CELLS)
    expected = follow(regressions, centre_scores.argmax(dim=2))

    # The heat maps show everyone's keypoints. Take the likeliest peak near where this person's is expected.
    scores = heatmaps.flatten(2)
    down, across = (steps - expected).square().unbind(dim=2)
    distances_to_expected = (down[..., :, None] + across[..., None, :]).flatten(2).sqrt()
    peak_ids = (scores / (distances_to_expected + DISTANCE_OFFSET_CELLS)).argmax(dim=2)

    in_cells = follow(offsets, peak_ids)[..., 0].flip(2)  # From (y, x) to (x, y).
    confidence = scores.gather(2, peak_ids[..., None])
    return torch.cat([in_cells * 2 / size - 1, confidence], dim=2)
