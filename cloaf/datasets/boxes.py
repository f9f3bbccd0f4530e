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
