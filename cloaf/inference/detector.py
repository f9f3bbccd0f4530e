"""Places in an image that may hold a person, by MoveNet MultiPose."""

from collections.abc import Iterator
from typing import NamedTuple

import cv2
import numpy as np
import torch
from numpy.typing import NDArray

from cloaf.datasets.records import BOX_MARGIN
from cloaf.hps.models.movenet import MultiPose
from cloaf.hps.regressor import unit_range
from cloaf.inference.people import tile_starts
from cloaf.io.weights import read_weights
from cloaf.paths import ASSETS

SIDE, FINE_SIDE = 320, 512
"""The network sees an image or a tile this large, and an image again at the second. It finds people from 80 pixels."""
EDGE = 0.04
"""Of a tile's side. Someone who comes this near to its edge may be cut by it, and a leg alone passes for a person."""
FAINTEST = 0.1
MOST_PEOPLE = 30
"""In one image or tile."""


class Proposal(NamedTuple):
    score: float
    box: NDArray  # (3,)
    keypoints: NDArray  # (17, 2) rough


def quickest_dtype(device: torch.device) -> torch.dtype:
    """bfloat16 on a CPU that has it, where it takes a third off MoveNet's time."""
    native = getattr(torch.cpu, "_is_avx512_bf16_supported", bool)()
    return torch.bfloat16 if device.type == "cpu" and native else torch.float32


class Detector:
    def __init__(self, device: torch.device) -> None:
        self.network, self.device, self.dtype = MultiPose(), device, quickest_dtype(device)
        read_weights(ASSETS / "multipose.safetensors").load_into(self.network)
        self.network.eval().requires_grad_(False).to(device, self.dtype, memory_format=torch.channels_last)  # type: ignore[call-overload]

    def look(self, image: NDArray, side: int = SIDE, turns: int = 0) -> list[Proposal]:
        """At an image, scaled to a longer side and turned by some right angles."""
        scale = side / max(image.shape[:2])
        size = [max(1, round(n * scale)) for n in image.shape[1::-1]]
        step = max(1, int(0.5 / scale))  # a large image is thinned first, which is quicker and looks the same
        small = np.rot90(
            cv2.resize(image[::step, ::step], size, interpolation=cv2.INTER_AREA if scale < 1 else cv2.INTER_LINEAR),
            turns,
        )
        padded = np.pad(small, ((0, -small.shape[0] % 32), (0, -small.shape[1] % 32), (0, 0)))
        pixels = unit_range(torch.from_numpy(np.ascontiguousarray(padded)).to(self.device).permute(2, 0, 1)[None])[0]
        scores, boxes, points = (
            part.cpu().double().numpy() for part in self.network(pixels.to(self.dtype), FAINTEST, MOST_PEOPLE)
        )
        places, (height, width) = np.concatenate([boxes[:, None, :2], points], 1), small.shape[:2]
        for _ in range(turns):
            places, height, width = np.stack([height - places[..., 1], places[..., 0]], -1), width, height
        places, sides = places / scale, BOX_MARGIN * boxes[:, 2:].max(1, initial=0) / scale
        return [
            Proposal(score, np.r_[own[0], length], own[1:])
            for score, own, length in zip(scores, places, sides, strict=True)
        ]

    def finer(self, image: NDArray) -> list[Proposal]:
        """Smaller people, in an image that has the pixels for it."""
        return self.look(image, FINE_SIDE) if max(image.shape[:2]) > 1.3 * SIDE else []

    def closer(self, image: NDArray) -> Iterator[Proposal]:
        """Small people, in overlapping tiles of an image that has the pixels for it."""
        height, width = image.shape[:2]
        for zoom in (2, 4):
            if (side := max(height, width) // zoom) < 0.7 * SIDE * zoom / 2:
                return
            tops, lefts = (tile_starts(n, side, 0.7).astype(int) for n in (height, width))
            for top, left in ((top, left) for top in tops for left in lefts):
                for score, box, points in self.look(image[top : top + side, left : left + side]):
                    before, after = points.min(0) < EDGE * side, points.max(0) > (1 - EDGE) * side
                    cut = (before & [left > 0, top > 0]) | (after & [left + side < width, top + side < height])
                    if box[2] < 0.7 * side and not cut.any():
                        yield Proposal(score, box + np.array([left, top, 0]), points + np.array([left, top]))
