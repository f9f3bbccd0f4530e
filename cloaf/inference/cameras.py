"""The camera of a picture, from the most trusted source that states it."""

import numpy as np
from numpy.typing import NDArray

from cloaf.datasets.intrinsics import guess_intrinsics
from cloaf.inference.settings import InferenceSettings


def stated_intrinsics(
    settings: InferenceSettings, image_size: NDArray, in_labels: NDArray | None = None, in_file: float | None = None
) -> NDArray | None:
    """Return the intrinsics (3, 3) in pixels of a picture of this width and height, or None if nothing states them.

    The settings come first, then the labels, and then the file.

    Args:
        in_labels: the intrinsics (3, 3) that the picture's labels state.
        in_file: the focal length that its file states, in diagonals.
    """
    if settings.intrinsics is not None:
        fx, fy, cx, cy = settings.intrinsics
        return np.array([[fx, 0, cx], [0, fy, cy], [0, 0, 1]], float)
    if settings.focal is not None:
        return guess_intrinsics(image_size, settings.focal)
    if in_labels is not None:
        return in_labels
    if in_file is not None:
        return guess_intrinsics(image_size, in_file * np.hypot(*image_size))
    return None
