"""Inferred bodies as training labels."""

from pathlib import Path

import numpy as np
import roma
import torch
from torch import Tensor

from cloaf.body.model import Body
from cloaf.datasets.coco import write_eft
from cloaf.datasets.records import SMPL_LABELS, Records
from cloaf.hps.camera import in_crops, towards
from cloaf.inference.bodies import landmarks_in_batches
from cloaf.inference.inferred import Inferred

SURE = 0.5
"""A keypoint is a label from this confidence on, and a person from the next."""
SURE_PERSON = 0.45
WORST_MISS = 0.08
"""Of the box's side. A body further than this from its keypoints, on average, makes a bad label."""


def weak_cameras(body: Body, poses: Tensor, betas: Tensor, flat: Tensor, weights: Tensor) -> Tensor:
    """The cameras s (X + t) (N, 3) that best put bodies on keypoints (N, 17, 2) in crop coordinates."""
    solid = landmarks_in_batches(body, poses, betas)[:, :17, :2]
    shares = (weights / weights.sum(1, keepdim=True))[..., None]
    centred = solid - (shares * solid).sum(1, keepdim=True)
    scale = ((shares * centred * flat).sum((1, 2)) / (shares * centred.square()).sum((1, 2)))[:, None]
    return torch.cat([scale, (shares * (flat / scale[..., None] - solid)).sum(1)], 1)


def write_labels(path: Path, body: Body, found: Inferred) -> int:
    """Write, in COCO-EFT's layout, the bodies that are sure, are clean and match their keypoints; return how many."""
    seen = found.observed[..., 2] > SURE
    misses = np.linalg.norm(found.keypoints2d.numpy() - found.observed[..., :2], axis=-1) / found.boxes[:, 2:]
    sure = np.ones(len(found), bool) if found.confidence is None else found.confidence > SURE_PERSON
    rows = np.flatnonzero(sure & (found.status != "failed") & ((misses * seen).sum(1) <= WORST_MISS * seen.sum(1)))
    boxes, poses, betas = torch.from_numpy(found.boxes[rows]).float(), found.poses[rows], found.betas[rows]
    # A regressor sees only the crop, so its root is relative to the ray through the box, and its camera is weak.
    poses[:, :3] = roma.rotmat_to_rotvec(
        towards(boxes[:, :2], found.intrinsics[rows]).mT @ roma.rotvec_to_rotmat(poses[:, :3])
    )
    flat = in_crops(found.keypoints2d[rows], boxes)
    records = Records.of(
        found.image[rows],
        found.boxes[rows],
        body.mesh_id if body.is_open or body.num_joints != 24 else SMPL_LABELS,
        keypoints2d=np.dstack([found.observed[rows, :, :2], seen[rows]]),
        pose=poses.numpy(),
        betas=betas.numpy(),
        annotation=found.annotation_ids[rows],
    )
    write_eft(path, records, weak_cameras(body, poses, betas, flat, torch.ones(flat.shape[:2])).numpy())
    return len(rows)
