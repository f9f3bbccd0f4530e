"""A sample of adults from the Anny body model, moved from Anny's rig and A-pose to SMPL's joints and T-pose.

Both open bodies are made from these people. Lengths are in metres. x points to a person's left, y up and z forward.
"""

from typing import NamedTuple

import anny
import numpy as np
import torch
from anny.shape_distribution import SimpleShapeDistribution
from body_tables import barycentric_transfer
from jaxtyping import Float, Int
from numpy.typing import NDArray
from scipy.spatial.transform import Rotation

from cloaf.body.dual_quaternions import dual_quaternion_skinning
from cloaf.body.skeleton import COCO_KEYPOINTS, JOINT_NAMES, SMPL_JOINTS, SMPL_PARENTS

NUM_PEOPLE = 400
JOINT_IDS = {name: joint for joint, name in enumerate(JOINT_NAMES[SMPL_JOINTS])}
SIDES = {"left": "l", "right": "r"}
"""How each side's bone names end in Anny's rig."""
Z_UP_TO_Y_UP = np.array([[1.0, 0, 0], [0, 0, 1], [0, -1, 0]])
FORWARD = np.array([0.0, 0, 1])
JOINT_OF_LIMB_BONE = {
    "thigh": "hip", "calf": "knee", "foot": "ankle", "ball": "foot", "clavicle": "collar", "upperarm": "shoulder",
    "lowerarm": "elbow", "hand": "wrist", "thumb": "wrist", "index": "hand", "middle": "hand", "ring": "hand",
    "pinky": "hand",
}  # fmt: skip
"""The SMPL joint that takes over each of Anny's limb bones, by the first word of the bone's name."""
VARIATIONS = (
    ("measure-upperarm-length-incr", "measure-lowerarm-length-incr"),
    ("measure-upperleg-height-incr", "measure-lowerleg-height-incr"),
    ("measure-waist-circ-incr", "torso-scale-depth-incr"),
    ("measure-hips-circ-incr", "buttocks-volume-incr"),
    ("measure-shoulder-dist-incr",),
    ("measure-napetowaist-dist-incr",),
    ("measure-upperarm-circ-incr", "measure-thigh-circ-incr", "measure-calf-circ-incr"),
)
"""Anny's six phenotypes alone span too few shapes. Each of these groups of its local changes varies together."""


class People(NamedTuple):
    """N people on Anny's mesh of V vertices, in its A-pose."""

    vertices: Float[NDArray, "N V 3"]
    bone_heads: dict[str, Float[NDArray, "N 3"]]
    """Each bone's pivot by its name, in the order of the columns of `weights`."""
    weights: Float[NDArray, "V bones"]
    faces: Int[NDArray, "F 3"]
    coco_regressor: Float[NDArray, "17 V"]


def y_up(points: torch.Tensor) -> NDArray:
    """Return Anny's points (..., 3), whose z points up, in SMPL's axes."""
    return points.numpy() @ Z_UP_TO_Y_UP.T


def bone_weights(model: anny.Anny) -> Float[NDArray, "V bones"]:
    """Return a model's skinning weights as a dense matrix."""
    weights = np.zeros((len(model.template_vertices), len(model.bone_labels)))
    vertex_ids = np.arange(len(weights))[:, None]
    np.add.at(weights, (vertex_ids, model.vertex_bone_indices), model.vertex_bone_weights.numpy())
    return weights


def sample_adults() -> People:
    """Return the same `NUM_PEOPLE` people on every call, aged 20 to 65."""
    change_names = [name for group in VARIATIONS for name in group]
    model = anny.Anny(rig="game_engine", topology="notoes", skinning_method="lbs", local_changes=change_names)
    torch.manual_seed(0)
    ages = torch.distributions.Uniform(*torch.tensor([20.0, 65.0], dtype=torch.float64))
    _, phenotypes = SimpleShapeDistribution(model, ages).sample(NUM_PEOPLE)
    local_changes: dict[str, torch.Tensor] = {}
    for group in VARIATIONS:
        amounts = (0.3 * torch.randn(NUM_PEOPLE, dtype=torch.float64)).clamp(-1, 1)
        local_changes |= dict.fromkeys(group, amounts)

    rest = model(None, phenotypes, local_changes)
    bone_heads = y_up(rest["rest_bone_heads"]).swapaxes(0, 1)
    faces = model.faces.numpy().astype(np.int64)
    return People(
        vertices=y_up(rest["rest_vertices"]),
        bone_heads=dict(zip(model.bone_labels, bone_heads, strict=True)),
        weights=bone_weights(model),
        faces=faces,
        coco_regressor=_coco_regressor(model, faces),
    )


def _coco_regressor(model: anny.Anny, faces: Int[NDArray, "F 3"]) -> Float[NDArray, "17 V"]:
    """Return Anny's keypoint regressor, which exists for its default mesh only, for the mesh of `model`."""
    default = anny.Anny(rig="game_engine", skinning_method="lbs")
    regressor = anny.KeypointsRegressor.coco(default, list(COCO_KEYPOINTS)).regression_weights.numpy()
    default_vertices = default()["rest_vertices"][0].numpy()
    vertices = model()["rest_vertices"][0].numpy()
    return regressor @ barycentric_transfer(default_vertices, vertices, faces)


def smpl_weights(people: People) -> Float[NDArray, "V 24"]:
    """Return skinning weights for SMPL's joints. The pelvis has the whole trunk, until `spread_trunk` divides it."""
    weights = np.zeros((len(people.weights), SMPL_JOINTS))
    for bone, column in zip(people.bone_heads, people.weights.T, strict=True):
        weights[:, _joint_of(bone)] += column
    return weights / weights.sum(axis=1, keepdims=True)


def _joint_of(bone: str) -> int:
    """Return the SMPL joint that takes over one of Anny's bones."""
    first_word = bone.split("_")[0]
    if first_word in JOINT_OF_LIMB_BONE:
        side = "left" if bone.endswith("_l") else "right"
        return JOINT_IDS[f"{side}_{JOINT_OF_LIMB_BONE[first_word]}"]
    return JOINT_IDS[first_word if first_word in ("neck", "head") else "pelvis"]


def in_rest_pose(people: People, weights: Float[NDArray, "V 24"]) -> tuple[NDArray, NDArray]:
    """Return everyone's vertices (N, V, 3) and joints (N, 24, 3) in SMPL's rest pose, about their mean vertex."""
    vertices, joints = _all_in_t_pose(people, weights, stances=np.zeros(NUM_PEOPLE))

    # Heavy people stand wider, or their thighs would cross in the rest pose.
    left_hip = JOINT_IDS["left_hip"]
    depths_below_hip = joints[:, left_hip, 1].mean() - vertices[..., 1].mean(axis=0)
    is_lower_thigh = (weights[:, left_hip] > 0.9) & (depths_below_hip > 0.2)
    gaps_to_midline = vertices[:, is_lower_thigh, 0].min(axis=1)
    stances = 0.03 + 1.7 * (gaps_to_midline.mean() - gaps_to_midline)
    vertices, joints = _all_in_t_pose(people, weights, stances)

    centres = vertices.mean(axis=1, keepdims=True)
    return vertices - centres, _with_smpl_trunk(joints) - centres


def _all_in_t_pose(people: People, weights: NDArray, stances: Float[NDArray, " N"]) -> tuple[NDArray, NDArray]:
    """Return everyone's vertices (N, V, 3) and joints (N, 24, 3) in the T-pose, each with a stance of their own."""
    heads = people.bone_heads
    a_pose_joints = _anny_joints(people)
    vertices = []
    joints = []
    for person, stance in enumerate(stances):
        knuckle_lines = {
            side: heads[f"index_01_{suffix}"][person] - heads[f"pinky_01_{suffix}"][person]
            for side, suffix in SIDES.items()
        }
        rotations = _t_pose_rotations(a_pose_joints[person], knuckle_lines, stance)
        posed_vertices, posed_joints = _posed(people.vertices[person], a_pose_joints[person], weights, rotations)
        vertices.append(posed_vertices)
        joints.append(posed_joints)
    return np.array(vertices), np.array(joints)


def _anny_joints(people: People) -> Float[NDArray, "N 24 3"]:
    """Return Anny's own pivots for the joints that it shares with SMPL. The pelvis and the spine stay at zero."""
    limb_bones = ("thigh", "calf", "foot", "ball", "clavicle", "upperarm", "lowerarm", "hand", "middle_01")
    bones = ["neck_01", "head", *(f"{bone}_{suffix}" for bone in limb_bones for suffix in SIDES.values())]
    joints = np.zeros((NUM_PEOPLE, SMPL_JOINTS, 3))
    for bone in bones:
        joints[:, _joint_of(bone)] = people.bone_heads[bone]
    return joints


def _t_pose_rotations(
    joints: Float[NDArray, "24 3"], knuckle_lines: dict[str, NDArray], stance: float
) -> list[Rotation]:
    """Return the global rotations that level one person's arms, with elbows that hinge forwards and palms down.

    Args:
        knuckle_lines: for each side, the vector (3,) from the little finger's knuckle to the index finger's.
        stance: how far a thigh goes outwards for each metre that it goes down.
    """
    rotations = [Rotation.identity()] * SMPL_JOINTS
    for side, sign in {"left": 1, "right": -1}.items():
        names = ("hip", "knee", "ankle", "shoulder", "elbow", "wrist", "hand")
        hip, knee, ankle, shoulder, elbow, wrist, hand = (JOINT_IDS[f"{side}_{name}"] for name in names)
        thigh = joints[knee] - joints[hip]
        shin = joints[ankle] - joints[knee]
        rotations[hip] = _aligning(thigh, FORWARD, to_axis=np.array([stance * sign, -1, 0.0]))
        rotations[knee] = _aligning(shin, FORWARD, to_axis=np.array([-0.03 * sign, -1, -0.09]))

        outwards = np.array([sign, 0.0, 0])
        upper_arm = joints[elbow] - joints[shoulder]
        forearm = joints[wrist] - joints[elbow]
        palm = joints[hand] - joints[wrist]
        rotations[shoulder] = _aligning(upper_arm, forearm, to_axis=outwards - [0, 0.03, 0.06])
        rotations[elbow] = _aligning(forearm, knuckle_lines[side], to_axis=outwards)
        rotations[wrist] = _aligning(palm, knuckle_lines[side], to_axis=outwards)
        rotations[hand] = rotations[wrist]
    return rotations


def _aligning(axis: NDArray, front: NDArray, to_axis: NDArray) -> Rotation:
    """Return the rotation that points a bone's `axis` exactly along `to_axis`, and `front` as far forward as it can."""
    return Rotation.align_vectors([to_axis, FORWARD], [axis, front], weights=[np.inf, 1])[0]


def _posed(vertices: NDArray, joints: NDArray, weights: NDArray, rotations: list[Rotation]) -> tuple[NDArray, NDArray]:
    """Return one person's vertices (V, 3) and joints (24, 3) under the joints' global rotations."""
    posed_joints = joints.copy()
    for joint, parent in enumerate(SMPL_PARENTS[1:], start=1):
        posed_joints[joint] = posed_joints[parent] + rotations[parent].apply(joints[joint] - joints[parent])

    # Dual quaternions, because linear blending would leave the raised shoulders shrunken for good.
    quaternions = np.array([rotation.as_quat(canonical=True) for rotation in rotations])
    rotated_joints = np.array([rotation.apply(joint) for rotation, joint in zip(rotations, joints, strict=True)])
    return dual_quaternion_skinning(vertices, weights, quaternions, posed_joints - rotated_joints), posed_joints


def _with_smpl_trunk(joints: Float[NDArray, "N 24 3"]) -> Float[NDArray, "N 24 3"]:
    """Return the joints with those of the trunk where poses made for SMPL expect them, in proportion to each trunk.

    Such poses drop the collars to lower the arms, so a collar must pivot midway to the shoulder, not at the
    breastbone. Their hips are close together, with the pelvis above them, and their spine bends from the waist up.
    """
    hips = [JOINT_IDS["left_hip"], JOINT_IDS["right_hip"]]
    collars = [JOINT_IDS["left_collar"], JOINT_IDS["right_collar"]]
    shoulders = [JOINT_IDS["left_shoulder"], JOINT_IDS["right_shoulder"]]
    mid_hip = joints[:, hips].mean(axis=1)
    trunk = joints[:, JOINT_IDS["neck"]] - mid_hip
    trunk_length = np.linalg.norm(trunk, axis=1, keepdims=True)

    joints = joints.copy()
    heights_and_setbacks = {"pelvis": (0.12, 0), "spine1": (0.3, 0.03), "spine2": (0.53, 0.03), "spine3": (0.64, 0.01)}
    for name, (height, setback) in heights_and_setbacks.items():
        joints[:, JOINT_IDS[name]] = mid_hip + height * trunk - setback * trunk_length * FORWARD
    drop = 0.04 * trunk_length[:, None] * [0, 1, 0]
    joints[:, hips] = joints[:, hips] * [0.75, 1, 1] - drop
    joints[:, collars] = joints[:, shoulders] * [0.48, 1, 1] - drop
    return joints
