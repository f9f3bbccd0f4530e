"""Reading and writing back motions in BVH: SMPL's skeleton as it is, and others by retargeting.

Retargeting gives each of the body's joints the global rotation of its counterpart, times a constant *alignment* that
makes up for the two skeletons' different rest poses.
"""

import re
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import global_rotations, joint_positions, log_map, to_matrices
from cloaf.body.skeleton import JOINT_NAMES, PELVIS, SHARED_JOINTS, SMPL_PARENTS
from cloaf.io.bodies import FAMILIES, open_body
from cloaf.io.bvh import Bvh
from cloaf.poses.blocks import Block, PoseChange
from cloaf.poses.options import METRES, Reading
from cloaf.poses.producers.alignment import align_by_motion, align_rest_poses, stands_at_rest
from cloaf.poses.reading.plausibility import unit_for_scale
from cloaf.poses.record import PoseFile

BODY_JOINT_NAMES = JOINT_NAMES[24][:SHARED_JOINTS]
LIMB_NAMES = {
    "hip": "upleg", "knee": "leg", "ankle": "foot", "foot": "toebase",
    "collar": "shoulder", "shoulder": "arm", "elbow": "forearm", "wrist": "hand",
}  # fmt: skip
"""What both CMU and Mixamo call SMPL's limb joints, after `left` or `right`."""
TRUNK_NAMES = {
    "CMU": {"pelvis": "hips", "spine1": "lowerback", "spine2": "spine", "spine3": "spine1", "neck": "neck1",
            "head": "head"},
    "Mixamo": {"pelvis": "hips", "spine1": "spine", "spine2": "spine1", "spine3": "spine2", "neck": "neck",
               "head": "head"},
}  # fmt: skip
"""What each calls SMPL's other joints."""

# Joints, by SMPL's numbers.
HIPS = [1, 2]
LEFT_LEG = [1, 4, 7]
T_POSE_JOINTS = [0, 3, 4, 5, 18, 19]
"""The pelvis, lower back, knees and elbows, which CMU's added T-pose leaves unrotated."""


class _Retargeting(NamedTuple):
    """How J of the body's joints correspond to a BVH skeleton."""

    skeleton: str
    """`SMPL`, `CMU`, `Mixamo`, or `LAFAN1` for any whose joints have axes of their own."""
    bvh_joints: list[int]
    """The BVH joint for each of the body's."""
    parents: NDArray
    """(J,) the body's kinematic tree."""
    alignment: NDArray
    """(J, 3, 3) the global rotations that put the body into the BVH skeleton's rest pose."""
    unit: float
    """The length in metres that the BVH's unit has on the body."""
    body_rest: NDArray
    """The body's joints at rest, in metres."""


def read_bvh_poses(bvh: Bvh, reading: Reading) -> PoseFile:
    """Return a BVH motion as poses of the body, with the pelvis as the translation."""
    bvh_rotations = bvh.rotations()
    retargeting = _find_retargeting(bvh, bvh_rotations, reading)
    poses, pelvis = _retarget(bvh, bvh_rotations, retargeting)
    block = Block.whole(
        {},
        len(poses),
        keys={"poses": "MOTION", "trans": bvh.names[retargeting.bvh_joints[PELVIS]]},
        writer=partial(_write_back, bvh, bvh_rotations, retargeting),
    )
    family = FAMILIES[poses.shape[1] // 3]
    file = PoseFile(poses=poses, betas=np.zeros(0), trans=pelvis, trans_kind="pelvis", fps=bvh.fps, family=family)
    file.blocks = [block]

    if bvh.fps is None and not reading.fps:
        file.warnings.append("its `Frame Time` is no positive number, and is not used; pass --fps, or correct it")
    if retargeting.skeleton in TRUNK_NAMES:
        # The body stands along y, so the pelvis's alignment takes y to the file's up axis.
        up = retargeting.alignment[PELVIS, :, 1].round().astype(int).tolist()
        file.up = {(0, 1, 0): "y", (0, 0, 1): "z"}.get(tuple(up))
    if retargeting.skeleton != "SMPL":
        file.warnings.append(
            f"its {retargeting.skeleton} skeleton has been retargeted to the body, "
            "which keeps the bones' directions but not their lengths"
        )
    if retargeting.skeleton == "CMU" and _starts_with_t_pose(bvh_rotations, retargeting):
        file.frames = np.arange(len(file))
        file.warnings.append("its frame 0 is an added T-pose, and is left out")
        file = file.take(file.frames > 0)
    return file.attribute_to(f"BVH with {retargeting.skeleton}'s skeleton", "its joints' names")


def _find_retargeting(bvh: Bvh, bvh_rotations: NDArray, reading: Reading) -> _Retargeting:
    """Return how the body's joints correspond to the BVH's. Raises ValueError for an unknown skeleton or unit."""
    skeleton, bvh_joints = _match_joints(bvh)
    body = open_body("smplx" if len(bvh_joints) > 24 else "smpl")
    body_rest = body.rest_joints(np.zeros(0))
    identities = np.tile(np.eye(3), (len(bvh.names), 1, 1))
    bvh_rest = joint_positions(identities, bvh.offsets, bvh.parents)[bvh_joints]

    scale = float(_leg_length(bvh_rest) / _leg_length(body_rest))
    # SMPL's own skeleton has a real unit. Any other is scaled to the body, unless the user names its unit.
    unit_name = reading.unit or (unit_for_scale(scale) if skeleton == "SMPL" else None)
    if not scale > 0 or (skeleton == "SMPL" and unit_name is None):
        raise ValueError("its bones have no person's lengths in m, cm or mm; pass --unit")
    unit = METRES[unit_name] if unit_name else 1 / scale

    if skeleton == "SMPL":
        parents = np.array([-1, *(bvh_joints.index(bvh.parents[joint]) for joint in bvh_joints[1:])])
        return _Retargeting(skeleton, bvh_joints, parents, identities[: len(bvh_joints)], unit, body_rest)

    if stands_at_rest(bvh_rest):
        alignment = align_rest_poses(body_rest, bvh_rest)
    else:
        skeleton = "LAFAN1"
        bvh_global = global_rotations(bvh_rotations, bvh.parents)
        positions = joint_positions(bvh_global, bvh.translations(), bvh.parents) / scale
        alignment = align_by_motion(body, bvh_rest, bvh_global[:, bvh_joints], positions[:, bvh_joints])
    return _Retargeting(skeleton, bvh_joints, np.array(SMPL_PARENTS[:SHARED_JOINTS]), alignment, unit, body_rest)


def _match_joints(bvh: Bvh) -> tuple[str, list[int]]:
    """Return whose skeleton the BVH has, and its joint for each of the body's."""
    joints_by_name = {_normalise_name(name): joint for joint, name in enumerate(bvh.names)}
    for side in ("left", "right"):
        # MoMask and LAFAN1 call the toe's base `LeftToe`. Where a rig has both names, that one is the toe's tip.
        if f"{side}toe" in joints_by_name:
            joints_by_name.setdefault(f"{side}toebase", joints_by_name[f"{side}toe"])
    # The largest model comes first, so that fingers are read if they are there.
    for names in (JOINT_NAMES[55], JOINT_NAMES[52], JOINT_NAMES[24], BODY_JOINT_NAMES):
        wanted = [_normalise_name(name) for name in names]
        if not all(name in joints_by_name for name in wanted):
            continue
        bvh_joints = [joints_by_name[name] for name in wanted]
        if all(bvh.parents[bvh_joints[joint]] == bvh_joints[SMPL_PARENTS[joint]] for joint in range(1, SHARED_JOINTS)):
            return "SMPL", bvh_joints
    for skeleton in TRUNK_NAMES:
        wanted = [_name_in_skeleton(name, skeleton) for name in BODY_JOINT_NAMES]
        if all(name in joints_by_name for name in wanted):
            return skeleton, [joints_by_name[name] for name in wanted]
    first_names = ", ".join(name[:20] for name in bvh.names[:5])
    missing = next(name for name in wanted if name not in joints_by_name)
    raise ValueError(
        f"its skeleton, with {first_names}, is not SMPL's, CMU's or Mixamo's, and has no joint like `{missing}`; "
        "rename its joints as Mixamo's"
    )


def _normalise_name(name: str) -> str:
    """Return a joint's name as lower-case letters and digits, without the prefixes that exporters add."""
    name = name.lower().rpartition(":")[2]
    name = re.sub(r"^([mf]_avg_|mixamorig\d*_?)", "", name)
    name = re.sub(r"^r[_.]", "right", name)
    name = re.sub(r"^l[_.]", "left", name)
    return re.sub(r"[^a-z\d]", "", name).replace("palm", "hand")  # smpl2bvh calls SMPL's hands palms.


def _name_in_skeleton(smpl_name: str, skeleton: str) -> str:
    """Return the normalised name that CMU or Mixamo gives to one of SMPL's joints."""
    side, _, limb_joint = smpl_name.partition("_")
    return side + LIMB_NAMES[limb_joint] if limb_joint else TRUNK_NAMES[skeleton][smpl_name]


def _leg_length(joints: NDArray) -> np.floating:
    return np.linalg.norm(np.diff(joints[LEFT_LEG], axis=0), axis=1).sum()


def _retarget(bvh: Bvh, bvh_rotations: NDArray, retargeting: _Retargeting) -> tuple[NDArray, NDArray]:
    """Return the body's axis-angle poses (T, D) and its pelvis (T, 3) in metres, from the BVH's local rotations."""
    bvh_global = global_rotations(bvh_rotations, bvh.parents)
    positions = joint_positions(bvh_global, bvh.translations(), bvh.parents)[:, retargeting.bvh_joints]
    world_rotations = bvh_global[:, retargeting.bvh_joints] @ retargeting.alignment
    if retargeting.skeleton == "SMPL":
        pelvis = retargeting.unit * positions[:, PELVIS]
    else:
        # Skeletons differ in where they put the pelvis, but agree on the hips.
        hips_to_pelvis = retargeting.body_rest[PELVIS] - retargeting.body_rest[HIPS].mean(axis=0)
        pelvis = retargeting.unit * positions[:, HIPS].mean(axis=1) + world_rotations[:, PELVIS] @ hips_to_pelvis

    local_rotations = world_rotations.copy()
    local_rotations[:, 1:] = world_rotations[:, retargeting.parents[1:]].swapaxes(2, 3) @ world_rotations[:, 1:]
    poses = log_map(local_rotations).reshape(len(local_rotations), -1)
    num_missing_joints = max(24 - len(retargeting.bvh_joints), 0)  # 22 joints get SMPL's hands, at rest.
    return np.pad(poses, ((0, 0), (0, 3 * num_missing_joints))), pelvis


def _starts_with_t_pose(bvh_rotations: NDArray, retargeting: _Retargeting) -> bool:
    """Return whether frame 0 is the T-pose that the usual conversion of CMU's motions adds before each."""
    if len(bvh_rotations) < 2:
        return False
    joints = [retargeting.bvh_joints[joint] for joint in T_POSE_JOINTS]
    is_t_pose = np.allclose(bvh_rotations[0, joints], np.eye(3))
    is_followed_by_jump = not np.allclose(bvh_rotations[0], bvh_rotations[1], atol=0.1)
    return is_t_pose and is_followed_by_jump


def _write_back(bvh: Bvh, bvh_rotations: NDArray, retargeting: _Retargeting, change: PoseChange) -> None:
    """Put the changed frames into the BVH by inverting the retargeting. Joints that the body lacks stay as they are."""
    rows = change.changed_rows
    bvh_joints = retargeting.bvh_joints
    body_local = to_matrices(change.new_rotvecs[rows, : len(bvh_joints)])
    target_global = global_rotations(body_local, retargeting.parents) @ retargeting.alignment.swapaxes(1, 2)

    new_local = bvh_rotations[rows]
    new_global = np.empty_like(new_local)
    for joint, parent in enumerate(bvh.parents):
        parent_global = new_global[:, parent] if parent >= 0 else np.eye(3)
        if joint in bvh_joints:
            new_local[:, joint] = parent_global.swapaxes(-1, -2) @ target_global[:, bvh_joints.index(joint)]
        new_global[:, joint] = parent_global @ new_local[:, joint]
    bvh.rewrite(np.flatnonzero(rows), new_local, bvh_joints[PELVIS], change.pelvis_shifts[rows] / retargeting.unit)
