"""A pose to start a fit from, where no regressor gives one.

The shipped keyposes and their mirror images are a dictionary. The entry that best explains the trunk and the legs
gives the root's orientation, and each limb is then taken from the entry that suits that limb best.
"""

import math

import numpy as np
import roma
import torch
from jaxtyping import Float
from torch import Tensor

from cloaf.body.model import Body
from cloaf.body.skeleton import LIMB_NAMES, SHARED_JOINTS, limbs_of_joints, mirror_poses
from cloaf.hps.camera import look_at_rotations
from cloaf.inference.landmarks import ELBOWS, WRISTS, pose_landmarks
from cloaf.inference.observations import Observations, centre
from cloaf.io.assets import shipped_keyposes

KEYPOINTS_OF_LIMBS = {
    "left leg": (11, [13, 15]),
    "right leg": (12, [14, 16]),
    "left arm": (5, [7, 9]),
    "right arm": (6, [8, 10]),
}
"""For each limb, the COCO keypoint that it hangs from and those that it carries."""
ARM_WEIGHT = 0.1
"""Of the elbows and wrists in choosing the trunk's keypose. Arms move too freely to say much about the trunk."""
NUM_HEADINGS = 16
LIMB_CHANGE_WEIGHT = 1e-3
"""In square metres per square radian. It breaks ties, as for a hidden limb, in favour of the trunk's keypose."""


def starting_poses(body: Body, observed: Observations) -> Float[Tensor, "N 22 3 3"]:
    """Return each row's joint rotations, with the root's in the camera's axes."""
    return torch.stack([_starting_pose(body, observed, row) for row in range(len(observed))])


def _starting_pose(body: Body, observed: Observations, row: int) -> Float[Tensor, "22 3 3"]:
    """Return one row's joint rotations."""
    keyposes, landmarks = body.derived("fit dictionary", lambda: _dictionary(body))
    keyposes = keyposes.to(observed.keypoints2d)
    weights = observed.weights[row]
    trunk_weights = weights.clone()
    trunk_weights[ELBOWS + WRISTS] *= ARM_WEIGHT
    landmarks = centre(landmarks.to(keyposes), trunk_weights)

    # The matching is done in the axes of a camera that looks straight at the box.
    crop_to_camera = look_at_rotations(observed.boxes[row, None, :2], observed.intrinsics[row, None])[0]
    if observed.keypoints3d[row].any():
        roots, targets = _align_in_3d(landmarks, observed.keypoints3d[row] @ crop_to_camera, trunk_weights)
    else:
        roots, targets = _align_in_2d(landmarks, observed.keypoints2d[row], trunk_weights)
    keypose, heading = _best_alignment(landmarks, roots, targets, trunk_weights)
    root = roots[keypose, heading]
    target = targets[keypose, heading]

    rotated = (landmarks @ root.T)[..., : target.shape[-1]]
    pose = _replace_limbs(body, keyposes[keypose], keyposes, rotated, target, weights)
    return torch.cat([(crop_to_camera @ root)[None], roma.rotvec_to_rotmat(pose[1:])])


def _dictionary(body: Body) -> tuple[Float[Tensor, "K 22 3"], Float[Tensor, "K 19 3"]]:
    """Return the keyposes with their mirror images, in axis-angle, and their landmarks in metres."""
    keyposes = np.pad(shipped_keyposes(), ((0, 0), (0, 6)))  # Mirroring needs SMPL's two hand joints too.
    keyposes = np.concatenate([keyposes, mirror_poses(keyposes)])
    poses = torch.from_numpy(keyposes[:, : 3 * SHARED_JOINTS]).float()
    return poses.unflatten(1, (-1, 3)), pose_landmarks(body, poses)


def _align_in_3d(landmarks: Tensor, keypoints3d: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return each keypose's Procrustes rotation (K, 1, 3, 3), and the centred keypoints (K, 1, 19, 3) in metres."""
    targets = centre(keypoints3d, weights).expand_as(landmarks)
    roots = roma.rigid_vectors_registration(landmarks, targets, weights=weights.expand(len(landmarks), -1))
    return roots[:, None], targets[:, None]


def _align_in_2d(landmarks: Tensor, keypoints2d: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Return a rotation (K, H, 3, 3) for each keypose and heading, and the keypoints (K, H, 19, 2) scaled to metres.

    The camera is taken to be orthographic.
    """
    yaws = torch.linspace(0, 2 * math.pi, NUM_HEADINGS + 1)[:-1]
    pitches = torch.full_like(yaws, math.pi)  # The body has +y up, and the camera has +y down.
    headings = roma.euler_to_rotmat("yx", torch.stack([yaws, pitches], dim=1)).to(landmarks)

    # With points of the image as complex numbers, a roll and a scale are one factor, which least squares gives.
    target = torch.view_as_complex(centre(keypoints2d, weights).contiguous())
    projected = torch.view_as_complex((landmarks[:, None] @ headings.mT)[..., :2].contiguous())
    similarity = (weights * projected.conj() * target).sum(dim=-1) / (weights * projected.abs().square()).sum(dim=-1)
    rolls = roma.euler_to_rotmat("z", similarity.angle()[..., None])
    pixels_per_metre = similarity.abs().clamp_min(1e-6)
    return rolls @ headings, torch.view_as_real(target) / pixels_per_metre[..., None, None]


def _best_alignment(landmarks: Tensor, roots: Tensor, targets: Tensor, weights: Tensor) -> tuple[int, int]:
    """Return the keypose and the heading whose rotated landmarks are nearest to their targets."""
    rotated = (landmarks[:, None] @ roots.mT)[..., : targets.shape[-1]]
    errors = (weights * (rotated - targets).square().sum(dim=-1)).sum(dim=-1)
    # In 2D each candidate scales the targets in its own way, so only relative errors can be compared.
    sizes = (weights * targets.square().sum(dim=-1)).sum(dim=-1).clamp_min(1e-9)
    return divmod(int((errors / sizes).argmin()), roots.shape[1])


def _replace_limbs(
    body: Body, pose: Tensor, keyposes: Tensor, landmarks: Tensor, target: Tensor, weights: Tensor
) -> Float[Tensor, "22 3"]:
    """Return a pose with each limb from the keypose whose landmarks (K, 19, D) best match the target's (19, D)."""
    pose = pose.clone()
    limb_of_joint = limbs_of_joints(body.parents)[:SHARED_JOINTS]
    for limb, (base, carried) in KEYPOINTS_OF_LIMBS.items():
        joints = limb_of_joint == LIMB_NAMES.index(limb)
        # Measured from the limb's base, the error does not depend on the rest of the keypose.
        residuals = landmarks[:, carried] - landmarks[:, base, None] - target[carried] + target[base]
        errors = residuals.square().sum(dim=-1) @ weights[carried]
        changes = (keyposes[:, joints] - pose[joints]).square().sum(dim=(1, 2))
        best = (errors + LIMB_CHANGE_WEIGHT * changes).argmin()
        pose[joints] = keyposes[best, joints]
    return pose
