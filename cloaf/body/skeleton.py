"""The joints of the SMPL family: names, the tree, and which limb each belongs to."""

from functools import cache

import numpy as np
from numpy.typing import NDArray

SMPL_JOINTS = 24
SMPLX_JOINTS = 55
SHARED_JOINTS = 22
"""SMPL, SMPL-H and SMPL-X agree on this many joints; hands and face follow them."""
BODY_COLUMNS = slice(3, 3 * SHARED_JOINTS)
"""The columns of a pose that hold those joints, without the root."""
PELVIS = 0
NECK = 12
HEAD = 15
JAW = 22
"""Only SMPL-X has a jaw."""
ANKLES = (7, 8)
WRISTS = (20, 21)
TOES = (10, 11)
"""Neither the repair nor the flow turns these."""
FINGER_JOINTS = 30
"""The last joints of SMPL-H and SMPL-X: two hands of five fingers with three joints, the thumb last."""
EXPRESSIONS = 10
"""How many of SMPL-X's expression codes are fitted and learned from."""

SMPL_PARENTS = (-1, 0, 0, 0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 9, 9, 12, 13, 14, 16, 17, 18, 19, 20, 21)
SMPLX_PARENTS = (
    *SMPL_PARENTS[:SHARED_JOINTS],
    15, 15, 15,  # The jaw and the eyes hang from the head, and each finger is a chain of three from its wrist.
    20, 25, 26, 20, 28, 29, 20, 31, 32, 20, 34, 35, 20, 37, 38,
    21, 40, 41, 21, 43, 44, 21, 46, 47, 21, 49, 50, 21, 52, 53,
)  # fmt: skip

_SHARED = (
    "pelvis", "left_hip", "right_hip", "spine1", "left_knee", "right_knee", "spine2", "left_ankle", "right_ankle",
    "spine3", "left_foot", "right_foot", "neck", "left_collar", "right_collar", "head", "left_shoulder",
    "right_shoulder", "left_elbow", "right_elbow", "left_wrist", "right_wrist",
)  # fmt: skip
_FINGERS = tuple(
    f"{side}_{finger}{bone}"
    for side in ("left", "right")
    for finger in ("index", "middle", "pinky", "ring", "thumb")
    for bone in (1, 2, 3)
)
JOINT_NAMES = {
    24: (*_SHARED, "left_hand", "right_hand"),
    52: (*_SHARED, *_FINGERS),
    55: (*_SHARED, "jaw", "left_eye", "right_eye", *_FINGERS),
}
"""Joint names by the number of joints: SMPL, SMPL-H, SMPL-X."""

COCO_KEYPOINTS = (
    "nose",
    *(
        f"{side}_{part}"
        for part in ("eye", "ear", "shoulder", "elbow", "wrist", "hip", "knee", "ankle")
        for side in ("left", "right")
    ),
)
NUM_KEYPOINTS = len(COCO_KEYPOINTS)
FACE_KEYPOINTS = slice(0, 5)
LIMB_KEYPOINTS = slice(5, 17)
SHOULDER_KEYPOINTS = slice(5, 7)
HIP_KEYPOINTS = slice(11, 13)
"""These four are slices, since a list of indices would be sent to the device in every step."""
MIRRORED_KEYPOINTS = [0, 2, 1, 4, 3, 6, 5, 8, 7, 10, 9, 12, 11, 14, 13, 16, 15]

LIMB_NAMES = ("torso", "left leg", "right leg", "head", "left arm", "right arm")
TORSO = 0
_LIMB_ROOTS = {1: 1, 2: 2, 12: 3, 13: 4, 14: 5}


def tree_levels(parents: NDArray[np.int64]) -> list[NDArray[np.int64]]:
    """Return the joints at each depth of a tree, roots first."""
    depth = np.zeros(len(parents), int)
    for joint, parent in enumerate(parents):
        depth[joint] = 0 if parent < 0 else depth[parent] + 1
    return [np.flatnonzero(depth == level) for level in range(depth.max() + 1)]


def descendants(parents: NDArray[np.int64]) -> NDArray[np.float64]:
    """Return a matrix (J, J) that is one where the column's joint is the row's, or hangs below it."""
    below = np.eye(len(parents))
    for joint in np.flatnonzero(np.greater_equal(parents, 0))[::-1]:
        below[parents[joint]] += below[joint]
    return below


def limbs_of_joints(parents: NDArray[np.int64]) -> NDArray[np.int64]:
    """Return each joint's index (J,) into `LIMB_NAMES`."""
    limbs = np.full(len(parents), TORSO)
    for joint in range(1, len(parents)):
        limbs[joint] = _LIMB_ROOTS.get(joint, limbs[parents[joint]])
    return limbs


def mirror_poses(poses: NDArray) -> NDArray:
    """Return axis-angle poses (..., D) with left and right exchanged. They may be 66, 72, 156 or 165 wide."""
    num_joints = poses.shape[-1] // 3
    joints = poses.reshape(*poses.shape[:-1], num_joints, 3)[..., _mirrored_joints(num_joints), :]
    # A mirror across x keeps a rotation's x component, and reverses the other two.
    return (joints * np.array([1, -1, -1], poses.dtype)).reshape(poses.shape)


@cache
def _mirrored_joints(num_joints: int) -> list[int]:
    """Return the number of each joint's counterpart on the other side."""
    names = _SHARED if num_joints == SHARED_JOINTS else JOINT_NAMES[num_joints]
    other_side = {"left": "right", "right": "left"}
    counterparts = ["_".join(other_side.get(word, word) for word in name.split("_")) for name in names]
    return [names.index(name) for name in counterparts]


def resize_poses(poses: NDArray, width: int) -> NDArray:
    """Return axis-angle poses (..., D) as those of another member of the family. Only the shared joints carry over."""
    if poses.shape[-1] == width:
        return poses
    resized = np.zeros((*poses.shape[:-1], width), poses.dtype)
    resized[..., : 3 * SHARED_JOINTS] = poses[..., : 3 * SHARED_JOINTS]
    return resized


def star_pose(joints: int) -> NDArray[np.float32]:
    """Return X-Avatar's canonical pose (1, 3 J): legs apart and the mouth open, so that no two parts touch."""
    pose = np.zeros((joints, 3), np.float32)
    pose[[1, 2], 2] = [np.pi / 6, -np.pi / 6]  # The hips turn about the forward axis.
    if joints == 55:
        pose[22, 0] = 0.2  # The jaw drops.
    return pose.reshape(1, -1)
