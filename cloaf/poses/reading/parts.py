"""Assembling a pose that is stored in parts, as `smplx` takes it: root, body, jaw, eyes and hands."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.io.arrays import numbers
from cloaf.poses.reading.columns import broadcast_rows
from cloaf.poses.reading.representations import read_rotations

# The joint counts of a body pose: SMPL-X's and SMPL's, without and with the root.
ROOTLESS_COUNTS = (21, 23)
ROOTED_COUNTS = (22, 24)
SMPL_COUNTS = (23, 24)
"""These end with SMPL's two hand joints, so neither a face nor fingers can follow them."""
PART_JOINTS = {"root": 1, "jaw": 1, "left_eye": 1, "right_eye": 1, "eyes": 2, "head": 3, "left": 15, "right": 15,
               "hands": 30}  # fmt: skip
FULL_HAND_WIDTH = 3 * PART_JOINTS["left"]


class AssembledPose(NamedTuple):
    """A whole pose, put together from its parts."""

    rotvecs: NDArray
    """(..., J, 3) axis-angle in radians."""
    hand_codes: NDArray | None
    """(N, 2, C) if the hands are principal components. `rotvecs` then has flat hands."""
    representation: str
    """The representation in which the body pose was stored."""


def assemble_pose(mapping: Mapping, keys: dict[str, Any], representation: str | None) -> AssembledPose:
    """Return the pose whose parts `keys` names, with zeros for the parts that are missing.

    If the hands turn out to be principal components, their roles in `keys` become `left_codes` and `right_codes`.
    """
    body_counts = (*ROOTLESS_COUNTS, *ROOTED_COUNTS)
    body, representation = read_rotations(mapping[keys["body"]], keys["body"], body_counts, representation)
    if not body.size:
        raise ValueError(f"`{keys['body']}` holds 0 poses")
    leading_shape = body.shape[:-2] or (1,)
    body = body.reshape(-1, *body.shape[-2:])
    # Axis-angle and matrices are known by their shapes, and files mix them. Anything else must match the body's.
    part_representation = None if representation in ("axis-angle", "matrices") else representation

    def read_part(role: str) -> NDArray:
        """Return a part's rotations (N, K, 3)."""
        num_joints = PART_JOINTS[role]
        if role not in keys:
            return np.zeros((len(body), num_joints, 3), body.dtype)
        rotvecs = read_rotations(mapping[keys[role]], keys[role], (num_joints,), part_representation).rotvecs
        rows = broadcast_rows(rotvecs.reshape(-1, 3 * num_joints), keys[role], leading_shape)
        return rows.reshape(-1, num_joints, 3)

    has_root = body.shape[1] in ROOTED_COUNTS
    if has_root and "root" in keys:
        raise ValueError(f"`{keys['body']}` already holds a root, and there is `{keys['root']}` too")
    parts = [body] if has_root else [read_part("root"), body]

    hand_codes = None
    face_roles = _face_roles(keys)
    has_hands = bool({"hands", "left", "right"} & keys.keys())
    if body.shape[1] not in SMPL_COUNTS and (face_roles or has_hands):
        parts += [read_part(role) for role in face_roles]
        hand_codes = _take_hand_codes(mapping, keys, leading_shape)
        hand_roles = ["hands"] if "hands" in keys else ["left", "right"]
        parts += [read_part(role) for role in hand_roles]
    rotvecs = np.concatenate(parts, axis=1).reshape(*leading_shape, -1, 3)
    return AssembledPose(rotvecs, hand_codes, representation)


def _face_roles(keys: dict[str, Any]) -> list[str]:
    """Return the roles that make up SMPL-X's jaw and eyes in this mapping, or none if it has no face."""
    if "head" in keys:
        return ["head"]
    if "eyes" in keys:
        return ["jaw", "eyes"]
    if "jaw" in keys or "left_eye" in keys:
        return ["jaw", "left_eye", "right_eye"]
    return []


def _take_hand_codes(mapping: Mapping, keys: dict[str, Any], leading_shape: tuple[int, ...]) -> NDArray | None:
    """Return the hands' principal components (N, 2, C) and change their roles in `keys`, or None for full hands."""
    if "left" not in keys or "right" not in keys:
        return None
    left_hand = numbers(mapping[keys["left"]], keys["left"])
    width = left_hand.shape[-1] if left_hand.ndim else 0
    # A last axis of 3 or 9 is one joint's rotation, and one of 45 or more is a whole hand's.
    if not 3 < width < FULL_HAND_WIDTH or width == 9:
        return None
    hands = []
    for side in ("left", "right"):
        key = keys.pop(side)
        keys[f"{side}_codes"] = key
        hands.append(broadcast_rows(numbers(mapping[key], key), key, leading_shape))
    return np.stack(hands, axis=1)
