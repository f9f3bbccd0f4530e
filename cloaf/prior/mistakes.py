"""The errors that pose estimators make, for the prior to learn from.

Poses are quaternions (N, 21, 4) in RoMa's order, without the root. So a joint's number here is SMPL's less one. Each
function spoils one random joint of each pose, and draws from torch's global generator.
"""

import roma
import torch
from jaxtyping import Float
from torch import Tensor
from torch.nn.functional import normalize

Quaternions = Float[Tensor, "N 21 4"]

DOWN = (0.0, -1.0, 0.0)
LEFT = (1.0, 0.0, 0.0)
RIGHT = (-1.0, 0.0, 0.0)
HINGE_AXES = {
    3: (1.0, 0.0, 0.0),  # left knee
    4: (1.0, 0.0, 0.0),  # right knee
    17: (0.0, -1.0, 0.0),  # left elbow
    18: (0.0, 1.0, 0.0),  # right elbow
}
"""The axes about which these joints bend the right way."""
BONE_DIRECTIONS = {0: DOWN, 1: DOWN, 3: DOWN, 4: DOWN, 15: LEFT, 16: RIGHT, 17: LEFT, 18: RIGHT}
"""The directions at rest of the long bones that the hips, the knees, the shoulders and the elbows carry."""
MAX_BACKWARD_RAD = 1.8


def bend_backwards(poses: Quaternions, min_angle: float = 0.3) -> Quaternions:
    """Return poses in which a knee or an elbow is bent the wrong way, by at least `min_angle` radians."""
    index, axes = _choose_joints(HINGE_AXES, poses)
    angles = _uniform(min_angle, MAX_BACKWARD_RAD, poses)
    return poses.index_put(index, roma.rotvec_to_unitquat(-angles * axes))


def twist_bone(poses: Quaternions) -> Quaternions:
    """Return poses in which a long bone is twisted about its own axis by any angle."""
    index, bones = _choose_joints(BONE_DIRECTIONS, poses)
    twists = roma.rotvec_to_unitquat(_uniform(-torch.pi, torch.pi, poses) * bones)
    return poses.index_put(index, roma.quat_product(poses[index], twists))


def flip_in_depth(poses: Quaternions) -> Quaternions:
    """Return poses in which a long bone is mirrored along a random line of sight. Its picture stays as it was."""
    index, rest_bones = _choose_joints(BONE_DIRECTIONS, poses)
    bones = roma.quat_action(poses[index], rest_bones)
    sight = normalize(torch.randn_like(bones), dim=1)
    mirrored = bones - 2 * sight * (bones * sight).sum(dim=1, keepdim=True)
    # The shortest rotation from a to b is (a x b, 1 + a . b), normalised. The epsilon is for opposite directions.
    imaginary = torch.linalg.cross(bones, mirrored)
    real = 1 + (bones * mirrored).sum(dim=1, keepdim=True) + 1e-6
    swings = normalize(torch.cat([imaginary, real], dim=1), dim=1)
    return poses.index_put(index, roma.quat_product(swings, poses[index]))


def _choose_joints(vectors: dict[int, tuple[float, float, float]], poses: Tensor) -> tuple[tuple[Tensor, ...], Tensor]:
    """Return an index into the poses that picks one of a table's joints in each, and those joints' vectors (N, 3)."""
    choices = torch.randint(len(vectors), (len(poses),), device=poses.device)
    rows = torch.arange(len(poses), device=poses.device)
    joints = torch.tensor(list(vectors), device=poses.device)[choices]
    return (rows, joints), poses.new_tensor(list(vectors.values()))[choices]


def _uniform(low: float, high: float, poses: Tensor) -> Float[Tensor, "N 1"]:
    """Return a uniform random number for each pose."""
    return low + (high - low) * torch.rand(len(poses), 1).to(poses)
