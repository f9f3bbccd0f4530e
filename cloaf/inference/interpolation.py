"""Every frame of a track, from its *keyframes*: the frames in which the person was detected."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from scipy.interpolate import PchipInterpolator

from cloaf.body.rotations import log_map, nearest_rotations, to_matrices
from cloaf.inference.bodies import EstimatedBodies
from cloaf.inference.detections import DetectedPerson

# Confidences fade from full to zero between these times from the nearest keyframe.
FADE_START_S = 0.05
FADE_END_S = 0.15


def fill_frames(
    people: list[DetectedPerson], bodies: EstimatedBodies, video_times: NDArray
) -> tuple[list[DetectedPerson], EstimatedBodies]:
    """Return a detection and a body for each frame from a track's first keyframe to its last.

    `video_times` are those of all the video's frames, in seconds.
    """
    frames = np.arange(people[0].frame, people[-1].frame + 1)
    if len(frames) == len(people):
        return people, bodies
    key_times = video_times[[person.frame for person in people]]
    times = video_times[frames]

    def interpolate(values: ArrayLike) -> NDArray:
        # PCHIP is smooth, and unlike a cubic spline it never overshoots its keyframes.
        return PchipInterpolator(key_times, values)(times)

    # Axis-angle jumps at half a turn. Matrices do not, so they are interpolated and projected back onto SO(3).
    matrices = interpolate(to_matrices(bodies.poses.unflatten(1, (-1, 3)).numpy()))
    rotvecs = log_map(nearest_rotations(matrices))
    filled_bodies = bodies.take(np.zeros(len(frames), int))  # A track has one shape and one camera.
    filled_bodies.poses = torch.from_numpy(rotvecs).float().flatten(1)
    filled_bodies.trans = torch.from_numpy(interpolate(bodies.trans.numpy())).float()

    fade = _confidence_fade(key_times, times)
    boxes = interpolate([person.box for person in people])
    confidences = interpolate([person.confidence for person in people]) * fade
    keypoints = interpolate(np.array([person.keypoints for person in people]))
    keypoints[..., 2] *= fade[:, None]
    filled_people = [
        replace(people[0], frame=int(frame), box=boxes[row], keypoints=keypoints[row], confidence=confidences[row])
        for row, frame in enumerate(frames)
    ]
    return filled_people, filled_bodies


def _confidence_fade(key_times: NDArray, times: NDArray) -> NDArray:
    """Return a factor (T,) for each time, which is 1 near a keyframe and 0 far from all of them."""
    following = np.searchsorted(key_times, times).clip(1, len(key_times) - 1)
    seconds_to_nearest = np.minimum(times - key_times[following - 1], key_times[following] - times)
    return np.interp(seconds_to_nearest, [FADE_START_S, FADE_END_S], [1, 0])
