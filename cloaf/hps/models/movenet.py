"""MoveNet Thunder (Google, 2021): a MobileNetV2 with a feature pyramid, trained to find one person's 17 keypoints.

The released weights have their batch normalisation folded in, so the convolutions here have none.
"""

import math
from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, interpolate, max_pool2d, relu, relu6

SIZE = 256
KEYPOINTS = 17
STAGES = ((32, 1, 1), (40, 2, 2), (56, 3, 2), (112, 4, 2), (168, 3, 1), (280, 3, 2), (560, 1, 1))
"""Each stage's width, its number of blocks, and its stride."""
_MIDDLE = 4
MAP_SHAPES = (32, 32, KEYPOINTS), (16, 16, STAGES[_MIDDLE][0]), (8, 8, STAGES[-1][0])
"""Of the three maps in `Maps`, channels last."""
_LATERALS = (1, 2, 3)
"""The stages that the pyramid reads, besides the last layer."""
_REGRESSION_TRUST = 1.8
"""In heat map cells: how little a peak's score falls with its distance from where the centre expects it."""


class Maps(NamedTuple):
    """What MoveNet knows of a batch of crops."""

    keypoints: Float[Tensor, "N 17 3"]
    """Crop coordinates in [-1, 1], and a confidence."""
    heat: Float[Tensor, "N 17 32 32"]
    """How likely each keypoint is in each cell, whoever it belongs to."""
    middle: Float[Tensor, "N 168 16 16"]
    deep: Float[Tensor, "N 560 8 8"]

    def packed(self) -> Float[Tensor, "N F"]:
        return torch.cat([self.keypoints.flatten(1), *(maps.movedim(1, -1).flatten(1) for maps in self[1:])], 1)

    @staticmethod
    def unpacked(rows: Float[Tensor, "N F"]) -> "Maps":
        keypoints, *parts = rows.split([3 * KEYPOINTS, *map(math.prod, MAP_SHAPES)], 1)
        maps = (part.unflatten(1, shape).movedim(-1, 1) for part, shape in zip(parts, MAP_SHAPES, strict=True))
        return Maps(keypoints.unflatten(1, (KEYPOINTS, 3)), *maps)


class _Conv(nn.Conv2d):
    """Padded as TensorFlow's `SAME` is on even sizes: a strided filter overhangs only the bottom and the right."""

    def __init__(
        self, inputs: int, outputs: int, size: int = 1, stride: int = 1, groups: int = 1, bias: bool = True
    ) -> None:
        super().__init__(inputs, outputs, size, stride, size // 2 * stride, groups=groups, bias=bias)

    def forward(self, x: Tensor) -> Tensor:
        x = super().forward(x)
        return x if self.stride[0] == 1 else x[..., 1:, 1:]


class _Block(nn.Module):
    def __init__(self, inputs: int, outputs: int, stride: int, expansion: int) -> None:
        super().__init__()
        wide, self.residual = expansion * inputs, inputs == outputs and stride == 1
        self.expand = _Conv(inputs, wide) if expansion > 1 else None
        self.depthwise, self.project = _Conv(wide, wide, 3, stride, wide), _Conv(wide, outputs)

    def forward(self, x: Tensor) -> Tensor:
        y = x if self.expand is None else relu6(self.expand(x), inplace=True)
        y = self.project(relu6(self.depthwise(y), inplace=True))
        return x + y if self.residual else y


def _separable(inputs: int, outputs: int) -> nn.Sequential:
    return nn.Sequential(_Conv(inputs, inputs, 3, groups=inputs, bias=False), _Conv(inputs, outputs))


def _head(outputs: int) -> nn.Sequential:
    return nn.Sequential(*_separable(24, 96), nn.ReLU(inplace=True), _Conv(96, outputs))


class _Pyramid(nn.Module):
    """What both networks share, but for their widths."""

    def __init__(self, stem: int, widths: tuple[int, ...]) -> None:
        super().__init__()
        self.stem, self.stages, inputs = _Conv(3, stem, 3, 2), nn.ModuleList(), stem
        for width, (_, blocks, stride) in zip(widths, STAGES, strict=True):
            first = _Block(inputs, width, stride, 6 if self.stages else 1)
            self.stages.append(nn.Sequential(first, *(_Block(width, width, 1, 6) for _ in range(blocks - 1))))
            inputs = width
        self.last, self.top = _Conv(inputs, 1280), _Conv(1280, 64)
        self.laterals = nn.ModuleList(_Conv(widths[s], w) for s, w in zip(_LATERALS, (24, 32, 64), strict=True))
        self.merges = nn.ModuleList(_separable(*widths) for widths in ((24, 24), (32, 24), (64, 32)))
        self.heat, self.centre, self.regress, self.offset = map(_head, (KEYPOINTS, 1, 2 * KEYPOINTS, 2 * KEYPOINTS))

    def features(self, images: Tensor) -> tuple[Tensor, list[Tensor]]:
        """The finest level, at a quarter of the size, and each stage's output. `images` are RGB in [0, 1]."""
        x, stages = relu6(self.stem(2 * images - 1), inplace=True), []
        for stage in self.stages:
            stages.append(x := stage(x))
        x = self.top(relu6(self.last(stages[-1])))
        for level in reversed(range(len(_LATERALS))):
            x = interpolate(x, scale_factor=2, mode="bilinear") + self.laterals[level](stages[_LATERALS[level]])
            x = relu(self.merges[level](x))
        return x, stages


class MoveNet(_Pyramid):
    """Thunder, for the one person in a crop."""

    def __init__(self) -> None:
        super().__init__(56, tuple(width for width, *_ in STAGES))

    def forward(self, images: Float[Tensor, "N 3 256 256"]) -> Maps:
        x, stages = self.features(images)
        heat, *others = (head(x).float() for head in (self.heat, self.centre, self.regress, self.offset))
        heat = heat.sigmoid()
        return Maps(_keypoints(heat, *others), avg_pool2d(heat, 2), stages[_MIDDLE].float(), stages[-1].float())


class MultiPose(_Pyramid):
    """Lightning MultiPose, for everyone in an image whose sides are multiples of 32."""

    def __init__(self) -> None:
        super().__init__(48, (24, 40, 48, 96, 144, 240, 480))
        self.size, self.shift = _head(2), _head(2)
        del self.heat, self.offset  # they only sharpen the keypoints, which Thunder does better

    def forward(self, image: Float[Tensor, "3 H W"], least: float, most: int) -> tuple[Tensor, Tensor, Tensor]:
        """Scores (P,), boxes (P, 4) as a centre and a size, and rough keypoints (P, 17, 2), all x first and in
        pixels."""
        x = self.features(image[None])[0]
        centre = self.centre(x).float().sigmoid()[0]
        scores, places = (centre * (centre == max_pool2d(centre, 5, 1, 2))).flatten().topk(min(most, centre.numel()))
        scores, places = scores[scores > least], places[scores > least]
        cells = torch.stack([places % x.shape[3], places // x.shape[3]], 1)
        size, shift, points = (
            head(x)[0].flatten(1)[:, places].T.float().unflatten(1, (-1, 2)).flip(2)
            for head in (self.size, self.shift, self.regress)
        )
        return scores, 4 * torch.cat([cells + shift[:, 0], size[:, 0].clamp_min(1)], 1), 4 * (cells[:, None] + points)


def _keypoints(heat: Tensor, centre: Tensor, regress: Tensor, offset: Tensor) -> Float[Tensor, "N 17 3"]:
    """The person nearest the middle expects each keypoint somewhere; the best peak near there is taken and refined."""
    side = heat.shape[-1]
    steps = torch.arange(side, device=heat.device, dtype=heat.dtype)
    cells = torch.stack(torch.meshgrid(steps, steps, indexing="ij")).flatten(1)  # rows, then columns, as the maps have

    def at(maps: Tensor, places: Tensor) -> Tensor:
        vectors = maps.flatten(2).unflatten(1, (KEYPOINTS, 2)) + cells
        return vectors.gather(3, places[..., None, None].expand(-1, KEYPOINTS, 2, 1))

    person = (centre.flatten(2).sigmoid() / ((cells - side / 2).square().sum(0).sqrt() + _REGRESSION_TRUST)).argmax(2)
    scores = heat.flatten(2)
    peaks = (scores / ((cells - at(regress, person)).square().sum(2).sqrt() + _REGRESSION_TRUST)).argmax(2)
    return torch.cat([at(offset, peaks)[..., 0].flip(2) * 2 / side - 1, scores.gather(2, peaks[..., None])], 2)
