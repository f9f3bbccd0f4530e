"""Filtering poses over time."""

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import logarithms, nearest_rotations, to_matrices
from cloaf.body.signals import FEWEST_FRAMES, denoised
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.errors import InputError

WIDEST_FRAMES = 100


def smoothed(poses: NDArray, spans: list[NDArray], sigma: float | Literal["auto"], first: int = 1) -> NDArray:
    """Poses (N, D) with the body's joints, from joint `first` on, filtered along each span by `sigma` frames.

    `auto` filters every joint, the root and the fingers too, by the noise that it shows.
    """
    from scipy.ndimage import gaussian_filter1d

    if sigma != "auto" and (isinstance(sigma, str) or not 0 < sigma <= WIDEST_FRAMES):
        raise InputError(
            f"smooth is {sigma}; give `auto`, or a width between 0 and {WIDEST_FRAMES} frames, such as 1.5"
        )
    result, columns = poses.copy(), slice(None) if sigma == "auto" else slice(3 * first, 3 * SHARED_JOINTS)
    for span in (span for span in spans if len(span) >= (FEWEST_FRAMES if sigma == "auto" else 2)):
        given = poses[span, columns].reshape(len(span), -1, 3)
        matrices = to_matrices(given).reshape(len(span), -1, 9)
        filtered = denoised(matrices) if sigma == "auto" else gaussian_filter1d(matrices, sigma, axis=0, mode="nearest")
        rotvecs = logarithms(nearest_rotations(filtered.reshape(len(span), -1, 3, 3)))
        result[span, columns] = np.where((given == given[0]).all((0, 2))[:, None], given, rotvecs).reshape(
            len(span), -1
        )
    return result
