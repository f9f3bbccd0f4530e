"""The sizes at which the detector sees an image. This module does without torch."""

import cv2
import numpy as np
from numpy.typing import NDArray

INPUT_SIDE = 320
"""Images and tiles are scaled to this longer side. The network finds people from 80 pixels tall."""
FINE_INPUT_SIDE = 512
MIN_SIDE_FOR_FINE = 1.3 * INPUT_SIDE
"""A smaller image has no detail that the first pass missed."""
NETWORK_STRIDE = 32


def has_fine_detail(image: NDArray) -> bool:
    """Return whether an image has the pixels for a pass at `FINE_INPUT_SIDE`."""
    return max(image.shape[:2]) > MIN_SIDE_FOR_FINE


def resized(image: NDArray, longer_side: int) -> NDArray:
    """Return an image scaled to this longer side, and at least one pixel wide and high."""
    height, width = image.shape[:2]
    scale = longer_side / max(height, width)
    size = (max(1, round(width * scale)), max(1, round(height * scale)))
    # A large image is first thinned to about twice the size, which is quicker and looks the same.
    step = max(1, int(0.5 / scale))
    interpolation = cv2.INTER_AREA if scale < 1 else cv2.INTER_LINEAR
    return cv2.resize(image[::step, ::step], size, interpolation=interpolation)


def padded(image: NDArray) -> NDArray:
    """Return an image with black below it and to its right, so that the network's stride divides its sides."""
    height, width = image.shape[:2]
    return np.pad(image, ((0, -height % NETWORK_STRIDE), (0, -width % NETWORK_STRIDE), (0, 0)))
