"""Proposals of where people are in an image, by MoveNet MultiPose."""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from cloaf.datasets.boxes import BOX_MARGIN
from cloaf.hps.models.movenet import MultiPose
from cloaf.inference.detector_inputs import FINE_INPUT_SIDE, INPUT_SIDE, has_fine_detail, padded, resized
from cloaf.inference.runtime import convolutions_of
from cloaf.inference.windows import tile_starts
from cloaf.threads import threaded_map

TURNED_INPUT_SIDE = 256
TURNED_SCORE_FACTOR = 0.9
"""Three turns give a false person three chances, so their scores count for less."""
MIN_SCORE = 0.1
MAX_PROPOSALS = 30
"""In one image or tile."""

MIN_TILE_SIDES = {2: 224, 4: 448}
"""For each zoom, the smallest tile in pixels that is worth the time. The image's longer side is cut by the zoom."""
TILE_STRIDE = 0.7
MAX_BOX_IN_TILE = 0.7
"""In sides of the tile. A larger person is found in the whole image."""
HINT_SCORE = 0.15
MAX_HINT_SIDE = 0.4
"""In sides of the tile. Someone larger is seen well enough without it."""
TILE_BORDER = 0.04
"""In sides of the tile. Someone this near to its edge may be cut by it, and a leg alone passes for a person."""


class Proposal(NamedTuple):
    """A place that may hold a person."""

    score: float
    box: NDArray
    keypoints: NDArray
    """(17, 2) in pixels, and only rough."""


class Detector:
    """Runs the shipped network on RGB images, at several scales."""

    def __init__(self, device: torch.device) -> None:
        self.convolve = convolutions_of(MultiPose, device)

    def propose(self, image: NDArray, input_side: int = INPUT_SIDE, quarter_turns: int = 0) -> list[Proposal]:
        """Return proposals in the image's pixels, from one pass over it, scaled and turned anticlockwise."""
        scale = input_side / max(image.shape[:2])
        turned = np.rot90(resized(image, input_side), quarter_turns)
        scores, boxes, keypoints = self._run_network(turned)
        centres = _undo_turns(boxes[:, :2], turned.shape, quarter_turns) / scale
        keypoints = _undo_turns(keypoints, turned.shape, quarter_turns) / scale
        sides = BOX_MARGIN * boxes[:, 2:].max(axis=1, initial=0) / scale
        return list(map(Proposal, scores, np.c_[centres, sides], keypoints))

    def propose_turned(self, image: NDArray) -> list[Proposal]:
        """Return proposals from the image on either side and upside down."""
        proposals = [proposal for turns in (1, 2, 3) for proposal in self.propose(image, TURNED_INPUT_SIDE, turns)]
        return [proposal._replace(score=TURNED_SCORE_FACTOR * proposal.score) for proposal in proposals]

    def propose_finely(self, image: NDArray) -> list[Proposal]:
        """Return proposals from a pass at a higher resolution, if the image has the pixels for it."""
        return self.propose(image, FINE_INPUT_SIDE) if has_fine_detail(image) else []

    def propose_in_tiles(self, image: NDArray, earlier: list[Proposal]) -> list[Proposal]:
        """Return proposals of small people from overlapping tiles, if the image has the pixels for it.

        Tiles take several times as long as the whole image. So each zoom is tried only if the coarser view before it
        has a hint of someone small, or of nobody at all. `earlier` are the proposals from the whole image.
        """
        height, width = image.shape[:2]
        proposals: list[Proposal] = []
        for zoom, min_side in MIN_TILE_SIDES.items():
            side = max(height, width) // zoom
            hints = [proposal for proposal in earlier + proposals if proposal.score > HINT_SCORE]
            if side < min_side or (hints and min(hint.box[2] for hint in hints) > MAX_HINT_SIDE * side):
                break
            tops = tile_starts(height, side, TILE_STRIDE).astype(int)
            lefts = tile_starts(width, side, TILE_STRIDE).astype(int)
            tiles = [(top, left, side) for top, left in product(tops, lefts)]
            for in_tile in threaded_map(lambda tile: list(self._propose_in_tile(image, *tile)), tiles):
                proposals += in_tile
        return proposals

    def _propose_in_tile(self, image: NDArray, top: int, left: int, side: int) -> Iterator[Proposal]:
        """Yield proposals, in the image's pixels, of the small people who lie wholly within one tile."""
        height, width = image.shape[:2]
        corner = np.array([left, top])
        # An edge that the tile shares with the image cuts nobody off. Each of these pairs is for x and y.
        has_inner_start = corner > 0
        has_inner_end = corner + side < (width, height)
        for score, box, keypoints in self.propose(image[top : top + side, left : left + side]):
            is_near_start = keypoints.min(axis=0) < TILE_BORDER * side
            is_near_end = keypoints.max(axis=0) > (1 - TILE_BORDER) * side
            is_cut = (is_near_start & has_inner_start) | (is_near_end & has_inner_end)
            if box[2] < MAX_BOX_IN_TILE * side and not is_cut.any():
                yield Proposal(score, box + np.r_[corner, 0], keypoints + corner)

    def _run_network(self, image: NDArray) -> list[NDArray]:
        """Return scores (P,), boxes (P, 4) as a centre and a size, and keypoints (P, 17, 2), in pixels."""
        people = MultiPose.decode(self.convolve([padded(image)]), MIN_SCORE, MAX_PROPOSALS)
        return [output.cpu().double().numpy() for output in people]


def _undo_turns(pixels: NDArray, turned_shape: tuple[int, ...], quarter_turns: int) -> NDArray:
    """Return where pixels (..., 2) of an image were before `np.rot90` turned it."""
    for turn in range(quarter_turns):
        height = turned_shape[turn % 2]  # Each turn exchanges the height and the width.
        pixels = np.stack([height - pixels[..., 1], pixels[..., 0]], axis=-1)
    return pixels
