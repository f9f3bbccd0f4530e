"""Write-back: bringing a file's own arrays up to date with repaired poses, in place.

A copy of the pose is known by its values, in whatever representation and with whatever root. Joints and vertices are
known by their names, and are updated if the body gives the old ones but for a rigid move and a scale. Whatever else
was *derived* from the pose is dropped, so that nothing is left stale.
"""

import logging
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.io.arrays import bounded_array
from cloaf.poses.blocks import Block, PoseChange
from cloaf.poses.reading.keys import PART_ROLES, ROOT_LIKE, TRANS_LIKE, keys_by_role, normalise_key
from cloaf.poses.subjects import Subject
from cloaf.poses.writing.arrays import ArrayUpdater

log = logging.getLogger(__name__)
DERIVED_LIKE = re.compile(r"vert|joint|xyz|j3d|kp3d|keypoints3d|pred.*(kp|keypoints)|smplkp|mesh|^markerssim")
"""Matches the normalised keys of what is derived from a pose."""
OBSERVED_LIKE = re.compile(r"^(joints2d|gt|target)|name|conf|mask|convention|regressor|template|idx|index|vis")
"""Matches the exceptions: detections, ground truth and constants, which a repair does not change."""
POSE_LIKE = re.compile(r"pose|quat|rot|theta|dof")
"""Matches the keys of further poses, such as an earlier stage's estimate. These are no copies, and stay."""
ROLES_TO_UPDATE = (None, "poses", "positions", "trans", *PART_ROLES)
"""An array of any other role, such as the betas, is never stale."""
MAX_ROTATION_WIDTH = 9
MAX_DEPTH = 4


@dataclass
class _Progress:
    """What one write-back has done so far."""

    updated: dict[int, Any] = field(default_factory=dict)
    """Blocks may share an array, which must be shifted only once. Holding each here keeps its id from being reused."""
    dropped_keys: list[Any] = field(default_factory=list)
    other_pose_keys: list[Any] = field(default_factory=list)


def write_back(subject: Subject, blocks: Iterable[Block]) -> None:
    """Update some blocks to a subject's repaired poses, and warn of the keys that had to be dropped."""
    file_change = _change_since_reading(subject)
    progress = _Progress()
    for block in blocks:
        change = file_change.for_block(block)
        if not change.changed_rows.any():
            continue
        if block.writer:
            block.writer(change)
        else:
            _update_block(block, change, progress, depth=0)
    if progress.dropped_keys:
        message = "%s: %s came from the old poses and could not be updated, so the output is without"
        log.warning(message, subject.path, _listed(progress.dropped_keys))
    if progress.other_pose_keys:
        message = "%s: the rotations in %s are no copy of the poses that were read, and have not been repaired"
        log.warning(message, subject.path, _listed(progress.other_pose_keys))


def update_extras(subject: Subject) -> None:
    """Update the arrays that pass through to cloaf's own npz."""
    file = subject.file
    if not file.extras or subject.original.poses.shape != subject.poses.shape:
        return
    # The extras may be the content's own arrays, which must stay as they were read.
    file.extras = {key: array.copy() for key, array in file.extras.items()}
    stale_keys = list(dict.fromkeys(key for block in file.blocks for key in block.stale_keys))
    assert subject.original.trans is not None
    original_trans = subject.original.trans + subject.trans_offsets(subject.original.poses)
    updaters = {key: updater for block in file.blocks for key, updater in block.updaters.items()}
    block = Block.whole(file.extras, len(file), stale_keys=stale_keys, updaters=updaters, original_trans=original_trans)
    write_back(subject, [block])


def _listed(keys: Iterable[Any]) -> str:
    return ", ".join(f"`{key}`" for key in dict.fromkeys(keys))


def _change_since_reading(subject: Subject) -> PoseChange:
    """Return how a subject's rows have changed since it was read."""
    after = subject.scene()
    before = subject.before_repair(after)

    @lru_cache(4)
    def geometry(row: int) -> tuple[NDArray, NDArray]:
        """Return a row's vertices (2, V, 3) and joints (2, J, 3), before and after."""
        _, old_vertices, old_joints = next(before.meshes(np.array([row])))
        _, new_vertices, new_joints = next(after.meshes(np.array([row])))
        return np.stack([old_vertices, new_vertices]), np.stack([old_joints, new_joints])

    file = subject.file
    pelvis_shifts = np.nan_to_num(file.trans.astype(np.float64) - before.trans)
    trans_shifts = pelvis_shifts + subject.trans_offsets(after.poses) - subject.trans_offsets(before.poses)
    return PoseChange(
        old_rotvecs=subject.original_file_poses.reshape(len(file), -1, 3),
        new_rotvecs=file.poses.reshape(len(file), -1, 3),
        trans_shifts=trans_shifts,
        pelvis_shifts=pelvis_shifts,
        geometry=geometry,
    )


def _update_block(block: Block, change: PoseChange, progress: _Progress, depth: int) -> None:
    """Update a block's arrays and those of the mappings in it, and drop those that remain stale."""
    # Most values are changed in place. Those that must be replaced are replaced in this copy, and then in the owners.
    mapping = dict(block.mapping)
    dropped_keys = _update_arrays(mapping, block, change, progress)
    progress.dropped_keys += dropped_keys
    for key, value in mapping.items():
        old_value = block.mapping.get(key)
        owners: Iterable[Any] = block.owners or (block.mapping,)
        for owner in owners:
            if key in dropped_keys:
                owner.pop(key, None)
            elif value is not old_value and owner.get(key) is old_value:
                owner[key] = value
        if isinstance(value, dict) and depth < MAX_DEPTH:
            inner_block = replace(block, mapping=value, owners=(), keys={}, representation=None)
            _update_block(inner_block, change, progress, depth + 1)


def _update_arrays(mapping: dict, block: Block, change: PoseChange, progress: _Progress) -> list[Any]:
    """Update the arrays in a copy of a block's mapping, and return the keys of those that remain stale."""
    updater = ArrayUpdater(mapping, block, change)
    roles = {key: role for role, key in (keys_by_role(mapping) | block.keys).items()}
    original_trans = _original_trans(block)

    # Rotations come first, because a translation in another space needs the root that goes with it.
    others = []
    for key, value in block.mapping.items():
        array = _as_numbers(value)
        if array is None or id(value) in progress.updated:
            continue
        role = roles.get(key)
        if role is None and ROOT_LIKE.search(normalise_key(key)) and array.size <= MAX_ROTATION_WIDTH * block.num_rows:
            role = "root"
        if key == block.keys.get("positions"):
            updater.update_positions(key, array)
        elif key in block.updaters:
            updater.update_with(key, array, block.updaters[key])
        elif role in ROLES_TO_UPDATE and not updater.update_rotations(key, array, role):
            others.append((key, array, role))
            continue
        progress.updated[id(value)] = value

    stale_keys = []
    for key, array, role in others:
        is_trans_like = bool(TRANS_LIKE.search(normalise_key(key)))
        is_current = True
        if _is_derived(key, array, block):
            # What is named like `pelvis_xyz` changes only if the body as a whole has moved.
            is_unaffected = is_trans_like and not change.pelvis_shifts.any()
            is_current = is_unaffected or updater.update_points(key, array)
        elif (role == "trans" or is_trans_like) and 3 in array.shape:
            is_current = updater.update_trans(key, array, original_trans)
        elif role in (None, "poses", "body") and not OBSERVED_LIKE.search(normalise_key(key)):
            copied_pose = updater.pose_copied_by(array)
            is_current = copied_pose != "old"
            if copied_pose == "other" and POSE_LIKE.search(normalise_key(key)):
                progress.other_pose_keys.append(key)
        if not is_current:
            stale_keys.append(key)
        progress.updated[id(block.mapping[key])] = block.mapping[key]
    return stale_keys


def _is_derived(key: Any, array: NDArray, block: Block) -> bool:
    """Return whether an array was computed from the pose, as its producer or its name says."""
    name = normalise_key(key)
    is_named_so = bool(DERIVED_LIKE.search(name)) and not OBSERVED_LIKE.search(name)
    return key in block.stale_keys or (is_named_so and array.dtype.kind == "f")


def _original_trans(block: Block) -> NDArray | None:
    """Return a copy (N, 3) of the translation that was read from a block, or None if it has none for each row."""
    trans = _as_numbers(block.mapping.get(block.keys.get("trans")))
    if trans is None or trans.size != 3 * block.num_rows:
        return block.original_trans
    return trans.reshape(-1, 3).astype(np.float64)


def _as_numbers(value: Any) -> NDArray | None:
    """Return a value as an array of numbers with at least one axis and one entry, or None if it is none."""
    if isinstance(value, Mapping):
        return None
    try:
        array = bounded_array(value)
        if array.dtype == object:
            array = array.astype(np.float64)
    except (ValueError, TypeError, OverflowError):
        return None
    return array if array.dtype.kind in "fiu" and array.ndim and array.size else None
