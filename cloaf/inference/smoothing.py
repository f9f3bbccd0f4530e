"""Filtering the jitter out of a track. Times are in seconds."""

import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.body.filters import gaussian, gaussian_rotations
from cloaf.body.skeleton import SHARED_JOINTS

POSE_SIGMA_S = 0.03
DEPTH_SIGMA_S = 0.1
"""This is wider, because one image gives depth poorly."""


def smooth_poses(poses: Float[Tensor, "N 72"], times: Float[Tensor, " N"]) -> Float[Tensor, "N 72"]:
    """Return a track's axis-angle poses with the root and the body's joints under a Gaussian filter."""
    if len(times) < 2:
        return poses
    rotvecs = poses.unflatten(1, (-1, 3)).numpy().copy()
    rotvecs[:, :SHARED_JOINTS] = gaussian_rotations(rotvecs[:, :SHARED_JOINTS], POSE_SIGMA_S, _frame_rate(times))
    return torch.from_numpy(rotvecs).flatten(1)


def smooth_depth(trans: Float[Tensor, "N 3"], times: Float[Tensor, " N"]) -> Float[Tensor, "N 3"]:
    """Return a track's translations in metres, with their depth under a Gaussian filter."""
    if len(times) < 2:
        return trans
    depth = trans[:, 2]
    smoothed = torch.from_numpy(gaussian(depth.numpy(), DEPTH_SIGMA_S, _frame_rate(times)))
    # Each body slides along its ray from the camera, so that it stays where it is in the picture.
    return trans * (smoothed / depth)[:, None]


def _frame_rate(times: Tensor) -> float:
    """Return the typical frames per second, which a gap in the track does not change."""
    return 1 / float(times.diff().median())
