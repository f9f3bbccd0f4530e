"""Rotating a dataset's 3D labels into the axes of the cameras that some estimates were made for."""

import roma
import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.datasets.records import Records
from cloaf.evaluation.poses import Estimates
from cloaf.hps.camera import look_at_rotations

FOCAL_LENGTH_TOLERANCE = 0.01
"""An estimate whose focal length is within this share of the real one was made for the real camera."""


def poses_in_axes_of(estimates: Estimates, poses: Float[Tensor, "N D"], records: Records) -> Float[Tensor, "N D"]:
    """Return labelled poses, with those roots that were fitted to a crop rotated into the estimates' cameras."""
    if estimates.intrinsics is None:
        return poses
    cameras = estimates.intrinsics.float()
    centres = torch.from_numpy(records.box[:, :2])
    looks_elsewhere = (cameras[:, :2, 2] != centres).any(dim=1)
    rows = torch.from_numpy(records.root_in_crop) & looks_elsewhere

    poses = poses.clone()
    roots = look_at_rotations(centres[rows], cameras[rows]) @ roma.rotvec_to_rotmat(poses[rows, :3])
    poses[rows, :3] = roma.rotmat_to_rotvec(roots)
    return poses


def keypoints3d_in_axes_of(estimates: Estimates, records: Records) -> Float[Tensor, "N 17 4"]:
    """Return the labelled 3D keypoints, rotated from the real camera's axes into those of the estimates' cameras.

    Most regressors predict for a camera that looks straight at the crop, so a person at the edge of a wide view
    comes out rotated by the angle of their ray. The rotation that undoes it is the one that `infer --focal` uses.
    """
    keypoints3d = torch.tensor(records.keypoints3d)
    if estimates.intrinsics is None:
        return keypoints3d
    estimated_cameras = estimates.intrinsics.float()
    real_cameras = torch.from_numpy(records.intrinsics)
    focal_lengths = real_cameras[:, 0, 0]
    is_real_camera = torch.isclose(estimated_cameras[:, 0, 0], focal_lengths, rtol=FOCAL_LENGTH_TOLERANCE)
    rows = (focal_lengths > 0) & ~is_real_camera

    centres = torch.from_numpy(records.box[:, :2])[rows]
    crop_to_real = look_at_rotations(centres, real_cameras[rows])
    crop_to_estimated = look_at_rotations(centres, estimated_cameras[rows])
    real_to_estimated = crop_to_estimated @ crop_to_real.mT
    keypoints3d[rows, :, :3] = keypoints3d[rows, :, :3] @ real_to_estimated.mT
    return keypoints3d
