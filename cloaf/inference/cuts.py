"""Telling where a video is cut from one shot to the next.

Two frames *differ* by how badly the blocks of each match the other, wherever they have moved to. Blocks are matched by
their normalised cross-correlation, which ignores exposure. A cut is a difference that is large, sudden and lasting.
Fast motion is not sudden, because the frames around it differ too, and a flash does not last.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise, product

import cv2
import numpy as np
from numpy.typing import NDArray

from cloaf.io.video import Frame

# Frames are compared as small grey squares. These lengths are in their pixels.
THUMBNAIL_SIDE = 128
COMPARED_SIDE = 64
"""Of what is left of a thumbnail without its black bars."""
BLOCK_SIDE = 16
SEARCH_RADIUS = 12

BLACK_LEVEL = 24
MAX_BAR_SHARE = 0.35
"""Of the picture's side. The bars beside an upright phone's picture in a wide video are nearly this wide."""
MIN_FRAME_CONTRAST = 4
"""A frame is blank if the standard deviation of its grey levels, of 255, is less."""
BLOCK_CONTRASTS = (0.05, 0.25)
"""A block's weight rises from 0 to 1 between these standard deviations, as shares of the whole picture's."""
MIN_TOTAL_WEIGHT = 12
"""A picture whose blocks weigh less is mostly plain, and what changes in it is taken for its people's own motion."""
SAME_CORRELATION = 0.97
"""Pictures that correlate this well as they are need no search."""

MIN_CUT_DIFFERENCE = 0.3
"""A jolt of the camera stays below this, as does the onset of motion blur."""
SUDDEN_RATIO = 2
"""A cut's difference is this many times that between the frames around it."""
NUM_NEIGHBOURS = 4
"""Steps on either side. They hold two real ones even where a video repeats every frame."""
LASTING_SHARE = 2 / 3
"""A difference has not lasted if a later frame, or an earlier one, has less than this share of it."""
FLASH_S = 0.2
MAX_FLASH_FRAMES = 12
"""This bounds the number of decoded frames that are held in memory."""


def with_shot_ends(frames: Iterable[Frame], fps: float) -> Iterator[tuple[Frame, bool]]:
    """Yield each frame with whether it is the last of its shot, as the video's last frame is."""
    window = 1 + int(np.clip(round(FLASH_S * fps), NUM_NEIGHBOURS, MAX_FLASH_FRAMES))
    behind: deque[NDArray] = deque(maxlen=window)
    ahead: deque[tuple[Frame, NDArray]] = deque()

    def advance() -> tuple[Frame, bool]:
        frame, thumbnail = ahead.popleft()
        behind.append(thumbnail)
        return frame, not ahead or _is_cut(list(behind), [later for _, later in ahead])

    for frame in frames:
        thumbnail = frame.thumbnail(THUMBNAIL_SIDE)
        # A blank frame repeats the last picture, so that the two sides of a fade or of a white-out are compared.
        if ahead and thumbnail.std() < MIN_FRAME_CONTRAST:
            _, thumbnail = ahead[-1]
        ahead.append((frame, thumbnail))
        if len(ahead) > window:
            yield advance()
    while ahead:
        yield advance()


def _is_cut(before: Sequence[NDArray], after: Sequence[NDArray]) -> bool:
    """Return whether there is a cut between two runs of thumbnails, each in the order of time."""
    difference = _difference(before[-1], after[0])
    if difference < MIN_CUT_DIFFERENCE:
        return False

    neighbours = [*pairwise(before[-NUM_NEIGHBOURS - 1 :]), *pairwise(after[: NUM_NEIGHBOURS + 1])]
    # The largest is left out, since an editor may put a single odd frame between two shots.
    around = sorted(_difference(*pair) for pair in neighbours)[:-1]
    if difference < SUDDEN_RATIO * max(around, default=0):
        return False

    # These pairs reach over a flash that starts here, and over one that ends here.
    across = [*product(before[-1:], after[1:]), *product(before[:-1], after[:1])]
    return all(_difference(*pair) > LASTING_SHARE * difference for pair in across)


def _difference(first: NDArray, second: NDArray) -> float:
    """Return how much two thumbnails differ. It is 0 for equal ones, and about 0.5 for those of unrelated photos."""
    inside_bars = _inside_bars(np.maximum(first, second))
    first = _standardise(first[inside_bars])
    second = _standardise(second[inside_bars])
    correlation = float(np.mean(first * second))
    if correlation > SAME_CORRELATION:
        return 1 - correlation
    return (_block_mismatch(first, second) + _block_mismatch(second, first)) / 2


def _inside_bars(thumbnail: NDArray) -> tuple[slice, ...]:
    """Return the rows and the columns between a thumbnail's black bars, whose edges would match across any cut."""
    slices = []
    for axis in (1, 0):
        is_lit = thumbnail.max(axis=axis) > BLACK_LEVEL
        bar = min(int(is_lit.argmax()), int(is_lit[::-1].argmax()), int(MAX_BAR_SHARE * THUMBNAIL_SIDE))
        margin = bar + 1  # The line at a bar's edge is partly black.
        slices.append(slice(margin, -margin))
    return tuple(slices)


def _standardise(grey: NDArray) -> NDArray:
    """Return a picture at `COMPARED_SIDE`, with a mean of 0 and a standard deviation of 1."""
    small = cv2.resize(grey.astype(np.float32), (COMPARED_SIDE, COMPARED_SIDE), interpolation=cv2.INTER_AREA)
    return (small - small.mean()) / max(small.std(), 1)


def _block_mismatch(picture: NDArray, other: NDArray) -> float:
    """Return 1 less each block's best correlation with the other picture nearby, averaged by the blocks' contrast."""
    mismatches = []
    weights = []
    for top, left in product(range(0, COMPARED_SIDE, BLOCK_SIDE), repeat=2):
        block = picture[top : top + BLOCK_SIDE, left : left + BLOCK_SIDE]
        rows = slice(max(top - SEARCH_RADIUS, 0), top + BLOCK_SIDE + SEARCH_RADIUS)
        columns = slice(max(left - SEARCH_RADIUS, 0), left + BLOCK_SIDE + SEARCH_RADIUS)
        correlations = cv2.matchTemplate(other[rows, columns], block, cv2.TM_CCOEFF_NORMED)
        mismatches.append(1 - correlations.max())
        weights.append(np.interp(block.std(), BLOCK_CONTRASTS, [0, 1]))
    return float(np.dot(mismatches, weights) / max(sum(weights), MIN_TOTAL_WEIGHT))
