"""Reading HumanML3D's joint positions, and reading and writing back the 263 features that are made from them.

The features (Guo et al., 2022) describe each frame in its *heading*: the axes that follow the body's rotation about
the vertical y. They hold no rotations of SMPL's, so they are read as joint positions.
"""

from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import swing_rotations, to_matrices
from cloaf.body.skeleton import NECK
from cloaf.poses.blocks import PoseChange
from cloaf.poses.options import Reading
from cloaf.poses.reading.mappings import read_mapping
from cloaf.poses.reading.plausibility import skeleton_scale
from cloaf.poses.record import PoseFile

NUM_JOINTS = 22
NUM_FEATURES = 263
HALF_HEADING_STEP = 0  # Half the change of heading to the next frame.
PELVIS_STEP = slice(1, 3)  # The pelvis's step in x and z to the next frame, in that frame's heading.
PELVIS_HEIGHT = 3
LOCAL_JOINTS = slice(4, 67)  # Joints 1 to 21, with x and z from the pelvis and y from the floor.
BONE_SWINGS = slice(67, 193)  # 6D rotations by columns, which swing each bone from its axis and have no twist.
JOINT_STEPS = slice(193, 259)  # Each joint's step to the next frame.
FOOT_CONTACTS = slice(259, 263)

FOOT_JOINTS = [7, 10, 8, 11]
CONTACT_STEP_M2 = 0.002
"""A foot is in contact if the square of its step is less."""
KINEMATIC_CHAINS = ((0, 2, 5, 8, 11), (0, 1, 4, 7, 10), (0, 3, 6, 9, 12, 15), (9, 14, 17, 19, 21), (9, 13, 16, 18, 20))
JOINTS_BY_BONE_AXIS = {
    (1, 0, 0): (1, 13),
    (-1, 0, 0): (2, 14),
    (0, 1, 0): (3, 6, 9, 12),
    (0, -1, 0): (4, 5, 7, 8, 16, 17, 18, 19, 20, 21),
    (0, 0, 1): (10, 11, 15),
}
BONE_AXES = {joint: np.array(axis, float) for axis, joints in JOINTS_BY_BONE_AXIS.items() for joint in joints}
"""The direction in HumanML3D's rest pose of the bone that ends at each joint."""
MAX_SPINE_ALONG_Z_M = 0.4
MAX_CONTACT_ERROR = 0.2
"""Contacts are 0 or 1. Further from both than this, they have been normalised."""


def read_humanml3d(content: Any, reading: Reading) -> PoseFile | None:
    """Return a HumanML3D motion, from an array of features (T, 263) or of joint positions (T, 22, 3)."""
    if not isinstance(content, np.ndarray) or content.dtype.kind != "f":
        return None
    is_one_motion = all(size == 1 for size in content.shape[:-2])
    if content.shape[-1:] == (NUM_FEATURES,) and is_one_motion:
        file = _read_features(content.reshape(-1, NUM_FEATURES), reading)
        return file.attribute_to("HumanML3D features", "its rows are 263 wide", up="y", fps=20.0)

    may_be_positions = content.shape[1:] == (NUM_JOINTS, 3) and reading.rotations in (None, "positions")
    if not may_be_positions or not skeleton_scale(content):
        return None
    file = read_mapping({"joints": content}, reading)
    assert file.positions is not None
    spine = np.nanmedian(file.positions[:, NECK] - file.positions[:, 0], axis=0)
    if spine[2] >= MAX_SPINE_ALONG_Z_M:
        return None  # z is up, so these are another tool's positions.
    return file.attribute_to("HumanML3D joints", "it is 22 points that keep a person's bone lengths", up="y", fps=20.0)


def _read_features(features: NDArray, reading: Reading) -> PoseFile:
    """Return the joint positions that features (T, 263) describe, with a writer that updates the features."""
    contacts = features[:, FOOT_CONTACTS]
    contact_errors = np.minimum(np.abs(contacts), np.abs(contacts - 1)).max(axis=1)
    if np.nanmedian(contact_errors) > MAX_CONTACT_ERROR:
        raise ValueError(
            "it has the width of HumanML3D's features, but they are normalised; "
            "multiply by Std.npy and add Mean.npy first"
        )
    heading_to_world = _heading_rotations(features)
    joints = _world_joints(features, heading_to_world)
    if not skeleton_scale(joints):
        raise ValueError(
            "it has the width of HumanML3D's features, but they give no person's skeleton; "
            "if they are normalised, undo that first"
        )
    file = read_mapping({"joints": joints}, reading)
    file.blocks[0].writer = partial(_write_features, features, heading_to_world, joints)
    return file


def _heading_rotations(features: NDArray) -> NDArray:
    """Return the rotations (T, 3, 3) from each frame's heading to the world."""
    half_steps = np.nan_to_num(features[:, HALF_HEADING_STEP]).astype(np.float64)
    headings = 2 * (half_steps.cumsum() - half_steps)  # The sum runs over the earlier frames only.
    return to_matrices(np.outer(-headings, [0, 1, 0]))


def _world_joints(features: NDArray, heading_to_world: NDArray) -> NDArray:
    """Return the joints (T, 22, 3) in metres, starting over the origin."""
    local_steps = np.insert(np.nan_to_num(features[:-1, PELVIS_STEP]), 1, 0, axis=1)  # (x, z) becomes (x, 0, z).
    world_steps = np.einsum("tij,tj->ti", heading_to_world[1:], local_steps)
    ground_path = np.concatenate([np.zeros((1, 3)), world_steps.cumsum(axis=0)])

    pelvis = np.outer(features[:, PELVIS_HEIGHT], [0, 1, 0])
    other_joints = features[:, LOCAL_JOINTS].reshape(-1, NUM_JOINTS - 1, 3)
    local_joints = np.concatenate([pelvis[:, None], other_joints], axis=1)
    joints = np.einsum("tij,tkj->tki", heading_to_world, local_joints) + ground_path[:, None]
    return joints.astype(features.dtype)


def _write_features(features: NDArray, heading_to_world: NDArray, joints: NDArray, change: PoseChange) -> None:
    """Update the features in place for a change of their joints. The headings stay as they are."""
    new_joints = change.apply_to_joints(joints)
    shifts = new_joints - joints
    rows = change.changed_rows
    # A row vector times a rotation is its inverse applied, so `@ heading_to_world` goes into the heading's axes.
    ground_shifts = shifts[:, :1] * [1, 0, 1]
    local_shifts = (shifts - ground_shifts)[:, 1:] @ heading_to_world
    features[rows, PELVIS_HEIGHT] += shifts[rows, 0, 1]
    features[rows, LOCAL_JOINTS] += local_shifts.reshape(len(joints), -1)[rows]
    swings_6d = _bone_swings(new_joints[rows], heading_to_world[rows])
    features[rows, BONE_SWINGS] = swings_6d.reshape(-1, 6 * (NUM_JOINTS - 1))

    # A step leads to the next frame, so it also changes in the frame before a repaired one.
    step_rows = np.flatnonzero(rows[:-1] | rows[1:])
    step_shifts = np.diff(shifts, axis=0)
    pelvis_step_shifts = (step_shifts[:, :1] @ heading_to_world[1:])[step_rows, 0]
    joint_step_shifts = (step_shifts @ heading_to_world[:-1])[step_rows]
    features[step_rows, PELVIS_STEP] += pelvis_step_shifts[:, [0, 2]]
    features[step_rows, JOINT_STEPS] += joint_step_shifts.reshape(-1, 3 * NUM_JOINTS)
    foot_steps = features[step_rows, JOINT_STEPS].reshape(-1, NUM_JOINTS, 3)[:, FOOT_JOINTS]
    features[step_rows, FOOT_CONTACTS] = np.square(foot_steps).sum(axis=2) < CONTACT_STEP_M2


def _bone_swings(joints: NDArray, heading_to_world: NDArray) -> NDArray:
    """Return each bone's swing from its axis, relative to the one before it in its chain, as 6D (T, 21, 6)."""
    swings_6d = np.zeros((len(joints), NUM_JOINTS, 6))
    for chain in KINEMATIC_CHAINS:
        # HumanML3D starts every chain from the root's rotation, even the arms'.
        previous_swing = heading_to_world.swapaxes(1, 2)
        for parent, joint in pairwise(chain):
            swing = swing_rotations(BONE_AXES[joint], joints[:, joint] - joints[:, parent])
            relative_swing = previous_swing.swapaxes(1, 2) @ swing
            first_two_columns = relative_swing.swapaxes(1, 2)[:, :2]
            swings_6d[:, joint] = first_two_columns.reshape(-1, 6)
            previous_swing = swing
    return swings_6d[:, 1:]
