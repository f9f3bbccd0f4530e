"""Filtering poses over time."""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import differences, identities, to_matrices
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.errors import InputError

WIDEST_FRAMES = 100


def smoothed(poses: NDArray, spans: list[NDArray], sigma: float, first: int = 1) -> NDArray:
    """Poses (N, D) with the body's joints, from joint `first` on, filtered along each span by `sigma` frames."""
    from scipy.ndimage import gaussian_filter1d

    if not 0 < sigma <= WIDEST_FRAMES:
        raise InputError(f"smooth is {sigma}; give a width between 0 and {WIDEST_FRAMES} frames, such as 1.5")
    result, body = poses.copy(), slice(3 * first, 3 * SHARED_JOINTS)
    for span in (span for span in spans if len(span) > 1):
        matrices = to_matrices(poses[span, body].reshape(len(span), -1, 3))
        left, _, right = np.linalg.svd(gaussian_filter1d(matrices, sigma, axis=0, mode="nearest").reshape(-1, 3, 3))
        left[..., 2] *= np.linalg.det(left @ right)[:, None]
        result[span, body] = differences(identities(len(left)), left @ right).reshape(len(span), -1)
    return result
