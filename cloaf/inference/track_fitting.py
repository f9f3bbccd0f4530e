"""Fitting one person's frames, with one shape and a smooth motion. Times are in seconds."""

from dataclasses import replace

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.poses import take_rows
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.inference.bodies import EstimatedBodies
from cloaf.inference.fitting import FROM_KEYPOSES, FROM_REGRESSOR, fit
from cloaf.inference.initialisation import starting_poses
from cloaf.inference.observations import Observations
from cloaf.inference.smoothing import smooth_limb_depths, smooth_poses
from cloaf.prior.network import PoseNDF

CHUNK_FRAMES = 160
"""A longer track is fitted in chunks, which bounds the memory."""
OVERLAP_FRAMES = 4
"""A chunk is fitted with this many frames on either side, so that accelerations are penalised across its ends."""
KEYFRAMES_PER_SECOND = 4
SHAPE_FRAMES = 16


def refine_track(
    body: Body, prior: PoseNDF, observed: Observations, start: Float[Tensor, "N 22 3 3"], times: Float[Tensor, " N"]
) -> EstimatedBodies:
    """Return a track's bodies, fitted from a regressor's joint rotations with a penalty on accelerations."""
    observed = replace(observed, keypoints3d=smooth_limb_depths(observed.keypoints3d, observed.weights, times))
    if len(times) <= CHUNK_FRAMES:
        return fit(body, prior, observed, start, FROM_REGRESSOR, share_shape=True, times=times)

    # The chunks must agree on the shape, so it is fitted first, to frames from the whole track.
    spread = torch.linspace(0, len(times) - 1, CHUNK_FRAMES).long().numpy()
    shape_fit = fit(body, prior, take_rows(observed, spread), start[spread], FROM_REGRESSOR, share_shape=True)
    betas = shape_fit.betas[0, : body.num_betas]

    chunks = []
    for first in range(0, len(times), CHUNK_FRAMES):
        lead_in = min(first, OVERLAP_FRAMES)
        rows = slice(first - lead_in, first + CHUNK_FRAMES + OVERLAP_FRAMES)
        chunk = fit(body, prior, take_rows(observed, rows), start[rows], FROM_REGRESSOR, betas=betas, times=times[rows])
        chunks.append(chunk.take(slice(lead_in, lead_in + CHUNK_FRAMES)))
    return EstimatedBodies.concatenate(chunks)


def fit_track(body: Body, prior: PoseNDF, observed: Observations, times: Float[Tensor, " N"]) -> EstimatedBodies:
    """Return a track's bodies, fitted with no regressor.

    A few keyframes a second are fitted from keyposes. The frames between start from those, and so agree with them.
    """
    num_keyframes = max(SHAPE_FRAMES, 1 + int(KEYFRAMES_PER_SECOND * (times[-1] - times[0])))
    keyframes = _evenly_spaced(len(times), num_keyframes)

    shape_frames = take_rows(observed, keyframes[_evenly_spaced(len(keyframes), SHAPE_FRAMES)])
    shape_fit = fit(body, prior, shape_frames, starting_poses(body, shape_frames), FROM_KEYPOSES, share_shape=True)
    betas = shape_fit.betas[0, : body.num_betas]

    at_keyframes = take_rows(observed, keyframes)
    keyframe_fit = _fit_in_chunks(body, prior, at_keyframes, starting_poses(body, at_keyframes), betas)
    start = _slerp(keyframe_fit.poses, keyframes, len(times))
    track = _fit_in_chunks(body, prior, observed, start, betas)
    track.poses = smooth_poses(track.poses, times)
    return track


def _evenly_spaced(total: int, count: int) -> NDArray[np.int64]:
    """Return at most `count` row numbers, from the first of `total` rows to the last."""
    return torch.linspace(0, total - 1, min(total, count)).round().long().numpy()


def _fit_in_chunks(body: Body, prior: PoseNDF, observed: Observations, start: Tensor, betas: Tensor) -> EstimatedBodies:
    """Return the bodies of one known shape that fit each frame on its own."""
    chunks = []
    for first in range(0, len(start), CHUNK_FRAMES):
        rows = slice(first, first + CHUNK_FRAMES)
        chunks.append(fit(body, prior, take_rows(observed, rows), start[rows], FROM_KEYPOSES, betas=betas))
    return EstimatedBodies.concatenate(chunks)


def _slerp(poses: Float[Tensor, "K 72"], keyframes: NDArray, num_frames: int) -> Float[Tensor, "N 22 3 3"]:
    """Return every frame's joint rotations, on the geodesics between the keyframes' poses."""
    rotvecs = poses[:, : 3 * SHARED_JOINTS].unflatten(1, (-1, 3))
    # A position of 2.5 is halfway between keyframes 2 and 3.
    positions = np.interp(np.arange(num_frames), keyframes, np.arange(len(keyframes)))
    position = torch.from_numpy(positions).to(poses)
    before = rotvecs[position.floor().long()]
    after = rotvecs[position.ceil().long()]
    difference = roma.rotvec_composition([-before, after])
    fraction = (position % 1)[:, None, None]
    return roma.rotvec_to_rotmat(roma.rotvec_composition([before, fraction * difference]))
