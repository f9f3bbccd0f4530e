"""Bringing a file's poses from its world into its camera's axes, which is where predictions are scored."""

from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import log_map, to_matrices
from cloaf.poses.record import PoseFile


def seen_by_camera(file: PoseFile, rest_pelvis: NDArray) -> PoseFile:
    """Return a record with SMPL's kind of translation in the camera's axes, through its `extrinsics`.

    `rest_pelvis` (N, 3) is each row's pelvis at rest, in metres. A row whose camera is NaN becomes a missing frame.
    """
    assert file.extrinsics is not None
    rotations = file.extrinsics[:, :3, :3]
    shifts = file.extrinsics[:, :3, 3]
    is_known = np.isfinite(file.extrinsics).all(axis=(1, 2)) & np.isfinite(file.poses[:, :3]).all(axis=1)
    poses = file.poses.copy()
    poses[is_known, :3] = log_map(rotations[is_known] @ to_matrices(poses[is_known, :3].astype(np.float64)))
    poses[~is_known] = np.nan

    # SMPL rotates about its rest pelvis, so it is the pelvis, and not the translation, that moves rigidly.
    pelvis = np.einsum("nij,nj->ni", rotations, file.trans + rest_pelvis) + shifts
    trans = (pelvis - rest_pelvis).astype(file.trans.dtype)
    return replace(file, poses=poses, trans=trans, up="-y", extrinsics=None)
