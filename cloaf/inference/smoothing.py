"""Filtering the jitter out of a track. Times are in seconds."""

from collections.abc import Iterator
from itertools import pairwise

import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.body.filters import gaussian, gaussian_rotations
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.inference.detections import WEIGHT_FLOOR
from cloaf.inference.landmarks import HIPS

POSE_SIGMA_S = 0.03
DEPTH_SIGMA_S = 0.1
"""This is wider, because one image gives depth poorly."""
LIMB_DEPTH_SIGMA_S = 0.15
"""Of a landmark's depth within the body, of which each frame gives only a guess."""
MAX_STEP_RATIO = 2.5
"""A step of more than this many typical ones is a gap, which a filter over even steps must not span."""


def smooth_poses(poses: Float[Tensor, "N D"], times: Float[Tensor, " N"]) -> Float[Tensor, "N D"]:
    """Return a track's axis-angle poses with the root and the body's joints under a Gaussian filter."""
    rotvecs = poses.unflatten(1, (-1, 3)).numpy().copy()
    for rows, fps in _steady_runs(times):
        rotvecs[rows, :SHARED_JOINTS] = gaussian_rotations(rotvecs[rows, :SHARED_JOINTS], POSE_SIGMA_S, fps)
    return torch.from_numpy(rotvecs).flatten(1)


def smooth_depth(trans: Float[Tensor, "N 3"], times: Float[Tensor, " N"]) -> Float[Tensor, "N 3"]:
    """Return a track's translations in metres, with their depth under a Gaussian filter."""
    depth = trans[:, 2]
    smoothed = depth.clone()
    for rows, fps in _steady_runs(times):
        smoothed[rows] = torch.from_numpy(gaussian(depth[rows].numpy(), DEPTH_SIGMA_S, fps))
    # Each body slides along its ray from the camera, so that it stays where it is in the picture.
    return trans * (smoothed / depth)[:, None]


def smooth_limb_depths(
    landmarks: Float[Tensor, "N 19 3"], weights: Float[Tensor, "N 19"], times: Float[Tensor, " N"]
) -> Float[Tensor, "N 19 3"]:
    """Return a track's landmarks in metres, each at the mean of its depths from the hips in the frames nearby.

    A frame counts by the landmark's weight, so a limb that is hidden for a moment keeps the depth that it had.
    """
    hip_depths = landmarks[:, HIPS, 2].mean(dim=1, keepdim=True)
    depths = (landmarks[..., 2] - hip_depths).numpy()
    shares = (weights.square() + WEIGHT_FLOOR).numpy()
    for rows, fps in _steady_runs(times):
        weighted_sums = gaussian(shares[rows] * depths[rows], LIMB_DEPTH_SIGMA_S, fps)
        depths[rows] = weighted_sums / gaussian(shares[rows], LIMB_DEPTH_SIGMA_S, fps)
    return torch.dstack([landmarks[..., :2], hip_depths + torch.from_numpy(depths)])


def _steady_runs(times: Tensor) -> Iterator[tuple[slice, float]]:
    """Yield each run of two or more rows between a track's gaps, with its typical frames per second.

    A gap is an occlusion, or a stretch in which a video with a variable rate has few frames.
    """
    if len(times) < 2:
        return
    steps = times.diff()
    after_gaps = 1 + torch.nonzero(steps > MAX_STEP_RATIO * steps.median()).flatten()
    for start, stop in pairwise([0, *after_gaps.tolist(), len(times)]):
        if stop - start > 1:
            yield slice(start, stop), 1 / float(steps[start : stop - 1].median())
