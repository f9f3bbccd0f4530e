"""The boxes that people are cropped by.

A box is (centre x, centre y, side) of a square, in pixels. Pixel centres have whole coordinates. A person's aspect is
the width over the height of the tight rectangle around them.
"""

import numpy as np
from numpy.typing import NDArray

BOX_MARGIN = 1.2
"""A box is this many times as wide as the longer side of the tight rectangle, as in SPIN."""
ASPECT_EPS_PIXELS = 1e-3
"""Added to a width and a height, so that points on one line still have an aspect."""


def image_centre(size: NDArray) -> NDArray:
    """Return the centres (..., 2) of images of these widths and heights, in pixels."""
    return (size - 1) / 2


def box_around(points: NDArray) -> NDArray:
    """Return the box (3,) around points (K, 2)."""
    low = points.min(axis=0)
    high = points.max(axis=0)
    centre = (low + high) / 2
    side = BOX_MARGIN * (high - low).max()
    return np.r_[centre, side]


def aspect_of(points: NDArray) -> float:
    """Return the width over the height of the rectangle around points (K, 2), or 1 if there are none."""
    if not len(points):
        return 1.0
    width, height = np.ptp(points, axis=0) + ASPECT_EPS_PIXELS
    return float(width / height)


def widen_boxes(boxes: NDArray, aspects: NDArray | float, visible_width: float, margin: float = BOX_MARGIN) -> NDArray:
    """Return boxes (..., 3) that are enlarged until each person fits in the share `visible_width` of their width.

    HMR2.0 needs this, because it sees only the middle three quarters of its crop. A network's own `margin` takes the
    place of `BOX_MARGIN`.
    """
    person_widths = np.minimum(aspects, 1)  # As shares of the tight rectangle's longer side.
    growth = np.maximum(1, person_widths / visible_width) * (margin / BOX_MARGIN)
    sides = boxes[..., 2:] * np.asarray(growth)[..., None]
    return np.concatenate([boxes[..., :2], sides], axis=-1)


def rectangles_around(keypoints: NDArray) -> NDArray:
    """Return left, top, width and height (N, 4) around the labelled ones of keypoints (N, K, 3), or zeros if none."""
    is_labelled = keypoints[..., 2:] > 0
    low = keypoints[..., :2].min(axis=1, where=is_labelled, initial=np.inf)
    high = keypoints[..., :2].max(axis=1, where=is_labelled, initial=-np.inf)
    return np.where(is_labelled.any(axis=1), np.c_[low, high - low], 0)


def boxes_of(rectangles: NDArray) -> tuple[NDArray, NDArray]:
    """Return the boxes (N, 3) and aspects (N,) of tight rectangles (N, 4). One with a negative size gives no box."""
    corners = rectangles[:, :2]
    sizes = np.where((rectangles[:, 2:] < 0).any(axis=1, keepdims=True), 0, rectangles[:, 2:])
    boxes = np.c_[corners + sizes / 2, BOX_MARGIN * sizes.max(axis=1)]
    widths, heights = sizes.T + ASPECT_EPS_PIXELS
    return boxes, widths / heights


def rectangles_of(boxes: NDArray, aspects: NDArray) -> NDArray:
    """Return the tight rectangles (N, 4) from which `boxes_of` gives these boxes (N, 3) and aspects (N,)."""
    proportions = np.c_[aspects, np.ones_like(aspects)] / np.maximum(aspects, 1)[:, None]
    sizes = proportions * boxes[:, 2:] / BOX_MARGIN
    return np.c_[boxes[:, :2] - sizes / 2, sizes]
