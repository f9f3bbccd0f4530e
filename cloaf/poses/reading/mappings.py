"""Reading poses from one mapping of named arrays. Every layout comes down to this."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.io.arrays import MAX_FRAMES, numbers
from cloaf.io.bodies import FAMILIES
from cloaf.poses.blocks import Block
from cloaf.poses.options import METRES, Reading
from cloaf.poses.reading.columns import broadcast_rows, extra_arrays, read_columns
from cloaf.poses.reading.keys import PART_ROLES, candidate_keys, keys_by_role
from cloaf.poses.reading.parts import ROOTLESS_COUNTS, assemble_pose
from cloaf.poses.reading.plausibility import check_axis_angle, skeleton_scale, unit_for_scale
from cloaf.poses.reading.representations import read_rotations, split_by_joint
from cloaf.poses.record import PoseFile

JOINT_COUNTS = (22, 24, 52, 55)
"""The joints of a whole pose: the body's alone, SMPL's, SMPL-H's and SMPL-X's."""
SMPL_WIDTH = 72


class _Positions(NamedTuple):
    """Joint positions (..., K, 3) as a file has them, and their unit in metres."""

    joints: NDArray
    unit: float


def read_mapping(
    mapping: Mapping,
    reading: Reading,
    *,
    owners: Sequence[Any] = (),
    representation: str | None = None,
    unit: float = 1.0,
    **producer_keys: Any,
) -> PoseFile:
    """Return the poses in a mapping of named arrays. Raises ValueError, with the cause, for what cannot be a pose.

    Args:
        owners: the content's own mappings, if `mapping` was put together from them.
        representation, unit: the producer's rotation representation, and its translation's unit in metres. The user's
            `reading` outranks both.
        producer_keys: the producer's key for a role, as in `trans="Th"`, which outranks the usual spellings.
    """
    if representation and not reading.rotations:
        reading = replace(reading, rotations=representation)
    if reading.unit:
        unit = METRES[reading.unit]

    keys = _choose_keys(mapping, reading, producer_keys)
    if "positions" in keys:
        positions = _read_positions(mapping[keys["positions"]], keys["positions"], reading)
        assert positions is not None  # That is why the key was chosen.
        unit = positions.unit
        file, leading_shape = _record_of_positions(positions)
        _drop_roles(keys, "trans", "root")  # The positions hold both.
    else:
        file, leading_shape = _record_of_rotations(mapping, keys, reading.rotations)

    read_columns(file, mapping, keys, leading_shape, reading)
    file.trans = file.trans * unit
    file.trans_kind = "smpl" if "trans" in keys or "positions" in keys else None
    file.has_smplx_hand_keys = "left" in keys
    # The frame rate also stays under its own key. So do other copies of the pose, which are updated on writing.
    file.extras = extra_arrays(mapping, {key for role, key in keys.items() if role != "fps"})
    owners = owners or (mapping,)
    file.blocks = [
        Block.whole(mapping, len(file), keys=keys, representation=reading.rotations, owners=owners, unit=unit)
    ]
    return file


def _choose_keys(mapping: Mapping, reading: Reading, producer_keys: dict[str, Any]) -> dict[str, Any]:
    """Return the key to read for each role. The pose is under `poses`, or else `body`, or else `positions`."""
    keys = keys_by_role(mapping)
    # For these two roles a spelling is not enough, because the same keys are used for rotations and for positions.
    _drop_roles(keys, "poses", "positions")
    if "poses" not in producer_keys and "body" not in producer_keys:
        keys |= _find_pose_key(mapping, keys, reading)
    return {role: key for role, key in (keys | producer_keys).items() if mapping.get(key) is not None}


def _find_pose_key(mapping: Mapping, keys: dict[str, Any], reading: Reading) -> dict[str, Any]:
    """Return the role and key of the pose: the first whole one that is rotations, or its parts, or else positions."""
    candidates = candidate_keys(mapping)
    representation = None if reading.rotations == "positions" else reading.rotations
    positions_key = next(iter(candidates["positions"]), None)
    errors = {}
    for key in candidates["poses"]:
        try:
            if not representation and _read_positions(mapping[key], key, reading):
                positions_key = key
                continue
            read_rotations(mapping[key], key, JOINT_COUNTS, representation)
            return {"poses": key}
        except ValueError as error:
            errors[key] = error

    if "body" in keys:
        return {"body": keys["body"]}
    if errors:
        key, first_error = next(iter(errors.items()))
        # Beside a separate root, a key such as `pose` may hold only the body's joints.
        if "root" in keys and split_by_joint(numbers(mapping[key], key), 3, ROOTLESS_COUNTS) is not None:
            return {"body": key}
        raise first_error
    if positions_key is not None and _read_positions(mapping[positions_key], positions_key, reading):
        return {"positions": positions_key}
    first_keys = ", ".join(str(key)[:30] for key in list(mapping)[:8]) or "nothing"
    raise ValueError(f"it has no `poses`, `pose` or `body_pose`, nor the positions of SMPL's joints, only {first_keys}")


def _read_positions(value: Any, key: Any, reading: Reading) -> _Positions | None:
    """Return the positions of SMPL's joints that a file's entry holds, or None if it holds something else."""
    array = numbers(value, key)
    user_says_positions = reading.rotations == "positions"
    is_matrices = array.shape[-2:] == (3, 3)
    joints = None if is_matrices else split_by_joint(array, 3, JOINT_COUNTS)
    if joints is None:
        if user_says_positions:
            raise ValueError(f"`{key}` has shape {array.shape}, not the positions of 22, 24, 52 or 55 joints")
        return None
    scale = skeleton_scale(joints)
    if scale is None and not user_says_positions:
        return None
    unit = reading.unit or unit_for_scale(scale or 1)
    if unit is None:
        raise ValueError(f"`{key}` holds joint positions in no usual unit; scale them to metres, or pass --unit")
    return _Positions(joints, METRES[unit])


def _record_of_positions(positions: _Positions) -> tuple[PoseFile, tuple[int, ...]]:
    """Return a record with joint positions and zero poses, and the leading shape of the positions."""
    leading_shape = _leading_shape(positions.joints)
    file = _record_of_poses(np.zeros((math.prod(leading_shape), SMPL_WIDTH), positions.joints.dtype))
    joints_m = positions.unit * positions.joints[..., :SHARED_JOINTS, :]
    file.positions = joints_m.reshape(len(file), SHARED_JOINTS, 3)
    return file, leading_shape


def _record_of_rotations(
    mapping: Mapping, keys: dict[str, Any], stated_representation: str | None
) -> tuple[PoseFile, tuple[int, ...]]:
    """Return a record with the mapping's poses, and their leading shape. Parts that are not read leave `keys`."""
    is_whole = "poses" in keys
    key = keys["poses"] if is_whole else keys["body"]
    hand_codes = None
    if is_whole:
        rotvecs, representation = read_rotations(mapping[key], key, JOINT_COUNTS, stated_representation)
    else:
        rotvecs, hand_codes, representation = assemble_pose(mapping, keys, stated_representation)
    # Any three numbers are some rotation, so axis-angle that was only guessed must also look like a person's.
    if representation == "axis-angle" and not stated_representation and "cloaf_version" not in mapping:
        check_axis_angle(rotvecs, key)

    leading_shape = _leading_shape(rotvecs)
    # A tool that does not estimate fingers may store zeros for their matrices. Only a whole row can be missing.
    is_never_given = np.isnan(rotvecs).reshape(-1, *rotvecs.shape[-2:]).all(axis=(0, 2))
    is_never_given[:SHARED_JOINTS] = False
    if representation != "axis-angle":
        rotvecs[..., is_never_given, :] = 0
    poses = rotvecs.reshape(math.prod(leading_shape), -1)
    poses = np.pad(poses, ((0, 0), (0, max(0, SMPL_WIDTH - poses.shape[1]))))  # 22 joints get SMPL's hands, at rest.
    if is_whole and "root" in keys and not poses[:, :3].any():
        # The root is kept apart, with zeros in its place.
        roots = read_rotations(mapping[keys["root"]], keys["root"], (1,)).rotvecs
        poses[:, :3] = broadcast_rows(roots.reshape(-1, 3), keys["root"], leading_shape)
    elif is_whole:
        _drop_roles(keys, *PART_ROLES)  # They only repeat the whole pose.

    file = _record_of_poses(poses)
    file.family = FAMILIES.get(rotvecs.shape[-2])
    file.hand_codes = hand_codes
    return file, leading_shape


def _record_of_poses(poses: NDArray) -> PoseFile:
    """Return a record of poses (N, D) with no betas and no translation."""
    return PoseFile(poses=poses, betas=np.zeros(0, poses.dtype), trans=np.zeros((len(poses), 3), poses.dtype))


def _leading_shape(values: NDArray) -> tuple[int, ...]:
    """Return the axes of values (..., K, 3) before the joints', without batch axes of size 1."""
    leading_shape = tuple(size for size in values.shape[:-2] if size != 1) or (1,)
    if not 0 < math.prod(leading_shape) <= MAX_FRAMES or len(leading_shape) > 2:
        sizes = " x ".join(map(str, leading_shape))
        raise ValueError(f"it holds {sizes} poses, not between 1 and {MAX_FRAMES:,} frames")
    return leading_shape


def _drop_roles(keys: dict[str, Any], *roles: str) -> None:
    for role in roles:
        keys.pop(role, None)
