"""Every frame of a track, from those that were looked at."""

from dataclasses import replace

import numpy as np
import torch
from numpy.typing import NDArray
from scipy.interpolate import PchipInterpolator

from cloaf.body.rotations import logarithms, nearest_rotations, to_matrices
from cloaf.inference.bodies import Bodies
from cloaf.inference.people import DetectedPerson

TRUSTED_SECONDS = 0.15
"""Confidences fade to nothing over so long from the nearest frame that was looked at."""


def every_frame(people: list[DetectedPerson], bodies: Bodies, times: NDArray) -> tuple[list[DetectedPerson], Bodies]:
    """`times` are those of all the video's frames, in seconds."""
    frames = np.arange(people[0].frame, people[-1].frame + 1)
    if len(frames) == len(people):
        return people, bodies
    keys, wanted = times[[person.frame for person in people]], times[frames]
    matrices = PchipInterpolator(keys, to_matrices(bodies.poses.numpy().reshape(len(keys), -1, 3)))(wanted)
    poses = logarithms(nearest_rotations(matrices)).reshape(len(frames), -1)
    trans = PchipInterpolator(keys, bodies.trans.numpy())(wanted)
    later = np.searchsorted(keys, wanted).clip(1, len(keys) - 1)
    fading = np.interp(
        np.minimum(wanted - keys[later - 1], keys[later] - wanted), [TRUSTED_SECONDS / 3, TRUSTED_SECONDS], [1, 0]
    )
    boxes, confidences = (
        PchipInterpolator(keys, np.array([getattr(person, name) for person in people]))(wanted)
        for name in ("box", "confidence")
    )
    points = PchipInterpolator(keys, np.array([person.keypoints for person in people]))(wanted)
    points[..., 2] *= fading[:, None]
    filled = [
        replace(people[0], frame=frame, box=box, keypoints=own, confidence=confidence)
        for frame, box, own, confidence in zip(frames.tolist(), boxes, points, confidences * fading, strict=True)
    ]
    shared = bodies.take(np.zeros(len(frames), int))
    return filled, replace(shared, poses=torch.from_numpy(poses).float(), trans=torch.from_numpy(trans).float())
