"""Inferred bodies as training labels.

A fit has a pose for every limb, and the pose of a limb that was out of view is the prior's guess. A person with such a
limb therefore gets no 3D label, and keeps their 2D keypoints only.
"""

from collections.abc import Callable
from pathlib import Path

import numpy as np
import roma
import torch
from jaxtyping import Float
from numpy.typing import NDArray
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import resize_poses
from cloaf.datasets.kinds.eft import write_eft
from cloaf.datasets.records import SMPL_LABELS, Records
from cloaf.hps.camera import look_at_rotations, to_crop_coordinates
from cloaf.inference.bodies import NUM_BETAS, POSE_WIDTH
from cloaf.inference.detections import Finder
from cloaf.inference.inferred import Inferred
from cloaf.inference.landmarks import ANKLES, ELBOWS, KNEES, WRISTS, keypoints_and_joints
from cloaf.inference.windows import is_in_image

MIN_KEYPOINT_CONFIDENCE = 0.5
MIN_PERSON_CONFIDENCE = 0.45
MAX_REPROJECTION_ERROR = 0.08
"""In sides of the box. A body that is further than this from its keypoints, on average, makes a bad label."""
BONE_ENDS = [*ELBOWS, *WRISTS, *KNEES, *ANKLES]
"""The far end of each bone of the limbs."""


def has_limbs_in_view(image: NDArray, confidences: NDArray, projected: NDArray) -> bool:
    """Return whether all of a person's limbs were seen, and lie within the image as they were fitted.

    Args:
        confidences: (17,) of the keypoints that were detected or labelled.
        projected: (17, 2) the body's keypoints in pixels.
    """
    is_seen = confidences[BONE_ENDS] > MIN_KEYPOINT_CONFIDENCE
    return bool(is_seen.all() and is_in_image(projected[BONE_ENDS], image).all())


def rows_in_view(image: NDArray, inferred: Inferred, get_finder: Callable[[], Finder]) -> list[bool]:
    """Return `has_limbs_in_view` for each row of one image's result."""
    in_view = []
    for box, observed, projected in zip(inferred.boxes, inferred.observed, inferred.keypoints2d.numpy(), strict=True):
        # A regressor in the user's box needs no keypoints, but it would squeeze a whole body into any box.
        keypoints = observed if observed[:, 2].any() else get_finder().in_box(image, box).coco_keypoints
        in_view.append(has_limbs_in_view(image, keypoints[:, 2], projected))
    return in_view


def write_labels(path: Path, body: Body, inferred: Inferred, in_view: NDArray[np.bool_]) -> Records:
    """Write the people who make good labels, in COCO-EFT's layout, and return them. `in_view` (N,) get 3D labels."""
    is_labelled = inferred.observed[..., 2] > MIN_KEYPOINT_CONFIDENCE
    has_any_label = in_view | is_labelled.any(axis=1)
    rows = np.flatnonzero(_is_good(inferred, is_labelled) & has_any_label)
    boxes = torch.from_numpy(inferred.boxes[rows]).float()
    # EFT's layout has no room for fingers, nor for more betas than SMPL's.
    poses = torch.from_numpy(resize_poses(inferred.poses[rows].numpy(), POSE_WIDTH))
    betas = inferred.betas[rows, :NUM_BETAS]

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
        has_pose=in_view[rows],
        annotation=inferred.annotation_ids[rows],
    )
    write_eft(path, records, cameras.numpy())
    return records


def _is_good(inferred: Inferred, is_labelled: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Return which rows are confident, free of collisions, and close to their labelled keypoints (N, 17)."""
    pixel_errors = np.linalg.norm(inferred.keypoints2d.numpy() - inferred.observed[..., :2], axis=-1)
    errors = pixel_errors / inferred.boxes[:, 2:]
    # Sums are compared, and not means, so that a person with no labelled keypoints passes.
    is_good = (errors * is_labelled).sum(axis=1) <= MAX_REPROJECTION_ERROR * is_labelled.sum(axis=1)
    is_good &= inferred.status != "failed"
    if inferred.confidence is not None:
        is_good &= inferred.confidence > MIN_PERSON_CONFIDENCE
    return np.asarray(is_good)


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
