"""Inferred bodies as training labels."""

from pathlib import Path

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.datasets.kinds.eft import write_eft
from cloaf.datasets.records import SMPL_LABELS, Records
from cloaf.hps.camera import look_at_rotations, to_crop_coordinates
from cloaf.inference.inferred import Inferred
from cloaf.inference.landmarks import keypoints_and_joints

MIN_KEYPOINT_CONFIDENCE = 0.5
MIN_PERSON_CONFIDENCE = 0.45
MAX_REPROJECTION_ERROR = 0.08
"""In sides of the box. A body that is further than this from its keypoints, on average, makes a bad label."""


def write_labels(path: Path, body: Body, inferred: Inferred) -> int:
    """Write the bodies that make good labels, in COCO-EFT's layout, and return how many they are."""
    is_labelled = inferred.observed[..., 2] > MIN_KEYPOINT_CONFIDENCE
    rows = _good_rows(inferred, is_labelled)
    boxes = torch.from_numpy(inferred.boxes[rows]).float()
    poses = inferred.poses[rows]
    betas = inferred.betas[rows]

    # A regressor sees only the crop, so its root is relative to the ray through the box, and its camera is weak.
    camera_to_crop = look_at_rotations(boxes[:, :2], inferred.intrinsics[rows]).mT
    poses[:, :3] = roma.rotmat_to_rotvec(camera_to_crop @ roma.rotvec_to_rotmat(poses[:, :3]))
    keypoints2d = to_crop_coordinates(inferred.keypoints2d[rows], boxes)
    cameras = weak_cameras(body, poses, betas, keypoints2d, weights=torch.ones(keypoints2d.shape[:2]))

    # The licensed SMPL models share their labels. Betas of any other body mean something on that body alone.
    is_smpl = not body.is_open and body.num_joints == 24
    records = Records.of(
        inferred.image[rows],
        inferred.boxes[rows],
        SMPL_LABELS if is_smpl else body.mesh_id,
        keypoints2d=np.dstack([inferred.observed[rows, :, :2], is_labelled[rows]]),
        pose=poses.numpy(),
        betas=betas.numpy(),
        annotation=inferred.annotation_ids[rows],
    )
    write_eft(path, records, cameras.numpy())
    return len(rows)


def _good_rows(inferred: Inferred, is_labelled: NDArray[np.bool_]) -> NDArray[np.int64]:
    """Return the rows that are confident, free of collisions, and close to their labelled keypoints (N, 17)."""
    pixel_errors = np.linalg.norm(inferred.keypoints2d.numpy() - inferred.observed[..., :2], axis=-1)
    errors = pixel_errors / inferred.boxes[:, 2:]
    # Sums are compared, and not means, so that a person with no labelled keypoints passes.
    is_good = (errors * is_labelled).sum(axis=1) <= MAX_REPROJECTION_ERROR * is_labelled.sum(axis=1)
    is_good &= inferred.status != "failed"
    if inferred.confidence is not None:
        is_good &= inferred.confidence > MIN_PERSON_CONFIDENCE
    return np.flatnonzero(is_good)


def weak_cameras(
    body: Body, poses: Tensor, betas: Tensor, keypoints2d: Float[Tensor, "N 17 2"], weights: Float[Tensor, "N 17"]
) -> Float[Tensor, "N 3"]:
    """Return the cameras s (X + t) that put bodies on keypoints in crop coordinates, by weighted least squares."""
    keypoints3d, _ = keypoints_and_joints(body, poses, betas)
    points = keypoints3d[..., :2]
    weights = (weights / weights.sum(dim=1, keepdim=True))[..., None]
    centred = points - (weights * points).sum(dim=1, keepdim=True)
    # The scale is the slope of a linear regression, and the shift then matches the two means.
    covariance = (weights * centred * keypoints2d).sum(dim=(1, 2))
    variance = (weights * centred.square()).sum(dim=(1, 2))
    scale = covariance / variance
    shift = (weights * (keypoints2d / scale[:, None, None] - points)).sum(dim=1)
    return torch.cat([scale[:, None], shift], dim=1)
