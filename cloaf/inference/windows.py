"""The geometry of the crops that networks are shown. A *window* is a box that may be rotated."""

from typing import NamedTuple

import cv2
import numpy as np
from numpy.typing import NDArray

from cloaf.datasets.crops import View

MIN_SIDE_PIXELS = 8
SIDE_PER_RADIUS = 2.5
"""BlazePose's crop: the diameter of the circle around the person, and a quarter more."""
WIDER = np.array([1, 1, 1.1])
"""A box times this has the same centre, and a side that is a tenth longer."""


class Window(NamedTuple):
    """A square crop, rotated so that the person stands upright in it."""

    box: NDArray
    angle: float = 0.0
    """In radians, as in `View`."""

    @staticmethod
    def around(hips: NDArray, above: NDArray) -> "Window":
        """Return the window that is centred on the pixel `hips`, and has the pixel `above` straight above it."""
        x, y = above - hips
        side = max(SIDE_PER_RADIUS * np.hypot(x, y), MIN_SIDE_PIXELS)
        return Window(np.r_[hips, side], -np.arctan2(x, -y))


def to_image(points: NDArray, box: NDArray, view: View) -> NDArray:
    """Return the pixels (P, 2) of points in crop coordinates, which run from -1 to 1."""
    warp = cv2.invertAffineTransform(view.to_crop(box))
    return points @ warp[:, :2].T + warp[:, 2]


def is_in_image(pixels: NDArray, image: NDArray) -> NDArray:
    """Return a mask (P,) of the pixels (P, 2) that lie within an image."""
    height, width = image.shape[:2]
    return np.all((pixels > 0) & (pixels < (width, height)), axis=1)


def box_distance(box: NDArray, other: NDArray, side_weight: float = 0.3) -> float:
    """Return the L1 distance between two boxes in pixels. A change of size counts for less than a shift."""
    return float(np.abs(box - other) @ [1, 1, side_weight])


def tile_starts(length: int, side: float, stride: float) -> NDArray:
    """Return where overlapping tiles start that cover a length, in pixels. They are at most `stride` sides apart."""
    last_start = max(length - side, 0)
    num_strides = int(np.ceil(last_start / (stride * side)))
    return np.linspace(0, last_start, 1 + num_strides)
