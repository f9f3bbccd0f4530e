"""The `smooth` setting: filtering a motion over time before it is repaired."""

from functools import partial
from typing import Literal

from numpy.typing import NDArray

from cloaf.body.filters import MAX_SIGMA_FRAMES, MIN_FRAMES, auto_whittaker, filter_rotations, gaussian
from cloaf.body.skeleton import BODY_COLUMNS
from cloaf.errors import InputError


def smooth_poses(poses: NDArray, spans: list[NDArray], smooth: float | Literal["auto"]) -> NDArray:
    """Return a copy of axis-angle poses (N, D) that is filtered along each span.

    A number is the sigma, in frames, of a Gaussian for the body's joints. `auto` filters every joint, the root and the
    fingers too, by the noise that it shows.
    """
    if smooth == "auto":
        smoother = auto_whittaker
        columns = slice(None)
        min_frames = MIN_FRAMES
    elif not isinstance(smooth, str) and 0 < smooth <= MAX_SIGMA_FRAMES:
        smoother = partial(gaussian, sigma_s=smooth, fps=1)  # At one frame a second, seconds are frames.
        columns = BODY_COLUMNS
        min_frames = 2
    else:
        raise InputError(
            f"smooth is {smooth}; give `auto`, or a width between 0 and {MAX_SIGMA_FRAMES} frames, such as 1.5"
        )

    smoothed = poses.copy()
    for span in spans:
        if len(span) >= min_frames:
            rotvecs = poses[span, columns].reshape(len(span), -1, 3)
            smoothed[span, columns] = filter_rotations(rotvecs, smoother).reshape(len(span), -1)
    return smoothed
