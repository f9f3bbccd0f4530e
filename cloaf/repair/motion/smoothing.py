"""Filtering poses over time."""

from typing import Literal

from numpy.typing import NDArray

from cloaf.body.filters import MAX_SIGMA_FRAMES, MIN_FRAMES, auto_whittaker, filter_rotations, gaussian_rotations
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.errors import InputError


def smoothed(poses: NDArray, spans: list[NDArray], sigma: float | Literal["auto"], first: int = 1) -> NDArray:
    """Poses (N, D) with the body's joints, from joint `first` on, filtered along each span by `sigma` frames.

    `auto` filters every joint, the root and the fingers too, by the noise that it shows.
    """
    if sigma != "auto" and (isinstance(sigma, str) or not 0 < sigma <= MAX_SIGMA_FRAMES):
        raise InputError(
            f"smooth is {sigma}; give `auto`, or a width between 0 and {MAX_SIGMA_FRAMES} frames, such as 1.5"
        )
    result, columns = poses.copy(), slice(None) if sigma == "auto" else slice(3 * first, 3 * SHARED_JOINTS)
    for span in (span for span in spans if len(span) >= (MIN_FRAMES if sigma == "auto" else 2)):
        given = poses[span, columns].reshape(len(span), -1, 3)
        rotvecs = filter_rotations(given, auto_whittaker) if sigma == "auto" else gaussian_rotations(given, sigma, 1)
        result[span, columns] = rotvecs.reshape(len(span), -1)
    return result
