"""Updating one of a block's arrays in place: a copy of the pose, a translation, or joints and vertices.

Only the entries that a repair has changed are written, so all others stay bit for bit as they were.
"""

from collections.abc import Callable, Iterator
from itertools import product
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import log_map, nearest_rotations, to_matrices
from cloaf.body.skeleton import FINGER_JOINTS, JOINT_NAMES, SHARED_JOINTS, SMPLX_JOINTS
from cloaf.poses.blocks import Block, PoseChange
from cloaf.poses.reading.representations import WIDTHS, decode, encode, split_by_joint
from cloaf.poses.writing.conventions import Convention, conventions_for

# Files round their numbers, EasyMocap to three decimals, so a copy is only this near its original.
SAME_ROTATION_RAD = 5e-3
SAME_TRANS_M = 1e-3
SAME_POINTS_M = 3e-3
AT_ORIGIN = 1e-5
MAX_COMPARED_ROWS = 64
JAW_LAST = np.r_[0:22, 25:55, 22]
"""SMPL-X's joints as Multi-HMR orders them, without the eyes."""
JOINTS_BEFORE_FINGERS = 25
ROTATIONS_PER_POSE = (21, 22, 23, 24, 25, 51, 52, 53, 54, 55)


class _Layout(NamedTuple):
    """A guess at how an array holds rotations."""

    num_joints: int
    """How many joints each of its rows has."""
    pose_joints: NDArray
    """Which of the pose's joints its first ones are. Any further ones are another model's, and are left alone."""
    representation: str


class ArrayUpdater:
    """Updates the entries of a mapping, whose arrays have a row for each of a change's N rows.

    The `update` methods take an entry's key and its numbers. They return whether it is up to date afterwards.
    """

    def __init__(self, mapping: dict, block: Block, change: PoseChange) -> None:
        self.mapping = mapping
        self.block = block
        self.change = change
        self.num_rows = block.num_rows
        self.other_root: NDArray | None = None
        """(N, 3) the root of a copy of the pose in another space, such as WHAM's world, once one has been seen."""
        rows_read = np.flatnonzero(np.isfinite(change.old_rotvecs).all(axis=(1, 2)))
        self.compared_rows = rows_read[:: 1 + len(rows_read) // MAX_COMPARED_ROWS]

    def update_positions(self, key: Any, array: NDArray) -> None:
        """Update the joint positions from which the poses were fitted."""
        joints = self.change.apply_to_joints(array.reshape(self.num_rows, -1, 3), self.block.unit)
        self._write(key, array.shape, joints, self.change.changed_rows[:, None, None])

    def update_rotations(self, key: Any, array: NDArray, role: str | None) -> bool:
        """Update an array if it is a copy of the pose, or of the part of the pose that its role names."""
        if any(self._update_rotations_as(key, array, layout) for layout in self._possible_layouts(array, role)):
            return True
        conventions = conventions_for(self.change.old_rotvecs.shape[1]) if role in (None, "poses") else ()
        return any(self._update_in_convention(key, array, convention) for convention in conventions)

    def update_with(self, key: Any, array: NDArray, updater: Callable[[NDArray, PoseChange], NDArray]) -> None:
        """Update an array by its producer's own function."""
        values = updater(array, self.change).reshape(self.num_rows, -1)
        self._write(key, array.shape, values, self.change.changed_rows[:, None])

    def pose_copied_by(self, array: NDArray) -> Literal["old", "new", "other"] | None:
        """Return which pose an array has the joints' angles of, or None if it is no rotation for each joint.

        Angles depend on neither the order of the joints nor their axes, so they show a copy in any such convention.
        """
        rows = np.flatnonzero(self.change.changed_rows)[:MAX_COMPARED_ROWS]
        is_rotations = False
        for num_joints, representation in product(ROTATIONS_PER_POSE, WIDTHS):
            values = self._by_joint(array, num_joints, representation)
            rotvecs = None if values is None else decode(values[rows], representation, exact=True)
            if rotvecs is None:
                continue
            is_rotations = True
            if _has_angles_of(rotvecs, self.change.new_rotvecs[rows]):
                return "new"
            if _has_angles_of(rotvecs, self.change.old_rotvecs[rows]):
                return "old"
        return "other" if is_rotations else None

    def update_trans(self, key: Any, array: NDArray, original_trans: NDArray | None) -> bool:
        """Update a translation. `original_trans` (N, 3) is the one that was read, before any update."""
        change = self.change
        if array.size != 3 * self.num_rows:
            return not change.trans_shifts.any()
        is_transposed = array.shape == (3, self.num_rows) and self.num_rows != 3
        trans = (array.T if is_transposed else array).reshape(-1, 3).astype(np.float64)

        # One that keeps a constant offset from the translation that was read is in the same axes and unit.
        if key == self.block.keys.get("trans") or _has_constant_offset(trans, original_trans):
            shifts = change.trans_shifts / self.block.unit
        elif self.other_root is not None:
            # It goes with the other root, so the pelvis's shift is rotated into that root's space.
            to_other_space = _rotations_between(change.old_rotvecs[:, 0], self.other_root)
            shifts = (to_other_space @ change.pelvis_shifts[..., None])[..., 0]
        else:
            return not change.pelvis_shifts.any()

        trans = trans + shifts
        has_moved = shifts.any(axis=1, keepdims=True)
        if is_transposed:
            self._write(key, array.shape, trans.T, has_moved.T)
        else:
            self._write(key, array.shape, trans, has_moved)
        return True

    def update_points(self, key: Any, array: NDArray) -> bool:
        """Update an array if it is the body's joints or vertices, up to a similarity transform in each row."""
        num_points, remainder = divmod(array.size, 3 * self.num_rows)
        if remainder or num_points < SHARED_JOINTS:
            return False
        points = array.reshape(self.num_rows, num_points, 3).astype(np.float64)
        changed_rows = self.change.changed_rows
        for row in np.flatnonzero(changed_rows).tolist():
            vertices, joints = self.change.geometry(row)
            old_points, new_points = vertices if num_points == vertices.shape[1] else joints[:, :num_points]
            shifts = _shifts_in_own_space(points[row], old_points, new_points)
            if shifts is None:
                return False
            points[row] += shifts
        self._write(key, array.shape, points, changed_rows[:, None, None])
        return True

    def _possible_layouts(self, array: NDArray, role: str | None) -> Iterator[_Layout]:
        """Yield the layouts that an array's shape allows. A representation that is known to be the file's is first."""
        representations = sorted(WIDTHS, key=lambda name: name != self.block.representation)
        for num_joints, pose_joints in _possible_joints(self.change.old_rotvecs.shape[1], role):
            for representation in representations:
                if self._by_joint(array, num_joints, representation) is not None:
                    yield _Layout(num_joints, pose_joints, representation)

    def _by_joint(self, array: NDArray, num_joints: int, representation: str) -> NDArray | None:
        """Return an array as (N, num_joints, width), or None if its shape is not that of so many rotations."""
        width = WIDTHS[representation]
        has_size = num_joints > 0 and array.size == self.num_rows * num_joints * width
        if not has_size or split_by_joint(array, width, (num_joints,)) is None:
            return None
        return array.reshape(self.num_rows, num_joints, width)

    def _update_in_convention(self, key: Any, array: NDArray, convention: Convention) -> bool:
        """Update an array if it holds the old pose in another order of joints, or about other axes."""
        for representation in WIDTHS:
            values = self._by_joint(array, convention.num_stored, representation)
            rotvecs = None if values is None else decode(values[self.compared_rows], representation, exact=True)
            if values is None or rotvecs is None:
                continue
            expected = convention.arrange(self.change.old_rotvecs[self.compared_rows])
            if not (np.abs(to_matrices(rotvecs) - expected) < SAME_ROTATION_RAD).all():
                continue
            new_matrices = convention.arrange(self.change.new_rotvecs)
            has_changed = (new_matrices != convention.arrange(self.change.old_rotvecs)).any(axis=(2, 3))
            new_values = _encode_near(log_map(new_matrices), representation, values)
            self._write(key, array.shape, new_values, has_changed[..., None])
            return True
        return False

    def _update_rotations_as(self, key: Any, array: NDArray, layout: _Layout) -> bool:
        """Update an array if, in this layout, it holds the old pose. Its root may be another."""
        change = self.change
        joints = layout.pose_joints
        values = array.reshape(self.num_rows, layout.num_joints, -1).astype(np.float64)
        rotvecs = decode(values[self.compared_rows, : len(joints)], layout.representation)
        if rotvecs is None:
            return False
        # Matrices are compared, because one rotation has many rotation vectors.
        old_matrices = to_matrices(change.old_rotvecs[self.compared_rows][:, joints])
        is_same = np.abs(to_matrices(rotvecs) - old_matrices).max(axis=(2, 3)) < SAME_ROTATION_RAD
        # Zeros in place of a finger's matrix stand for a finger at rest.
        is_same |= np.isnan(rotvecs).all(axis=2) & (joints >= SHARED_JOINTS)
        if not is_same[:, joints > 0].all():
            return False

        new_rotvecs = change.new_rotvecs[:, joints]
        has_changed = np.zeros(values.shape[:2], bool)
        has_changed[:, : len(joints)] = change.changed_joints[:, joints]
        if joints[0] == 0 and not is_same[:, 0].all():
            root = decode(values[:, 0], layout.representation)
            if root is None:
                return False
            if root.any():
                self.other_root = root
                to_other_space = _rotations_between(change.old_rotvecs[:, 0], root)
                new_rotvecs[:, 0] = log_map(to_other_space @ to_matrices(np.nan_to_num(change.new_rotvecs[:, 0])))
            else:
                has_changed[:, 0] = False  # Zeros stand for a root that is kept under another key.
        stored = values[:, : len(joints)]
        values[:, : len(joints)] = _encode_near(np.nan_to_num(new_rotvecs), layout.representation, stored)
        self._write(key, array.shape, values, has_changed[..., None])
        return True

    def _write(self, key: Any, shape: tuple[int, ...], values: NDArray, mask: NDArray[np.bool_]) -> None:
        """Store values in the entry of a given shape, where a mask that broadcasts to them is true."""
        mask = np.broadcast_to(mask, values.shape)
        _assign(self.mapping, key, values.reshape(shape), mask.reshape(shape))


def _possible_joints(num_pose_joints: int, role: str | None) -> list[tuple[int, NDArray]]:
    """Return the joint counts that an array may have, each with the pose's joints that its first ones then are."""
    joints = np.arange(num_pose_joints)
    face = joints[22:25] if num_pose_joints == SMPLX_JOINTS else joints[:0]
    fingers = joints[-FINGER_JOINTS:] if num_pose_joints > 24 else joints[:0]
    joints_by_role = {
        "root": joints[:1],
        "hands": fingers,
        "left": fingers[: FINGER_JOINTS // 2],
        "right": fingers[FINGER_JOINTS // 2 :],
        "head": face,
        "jaw": face[:1],
        "eyes": face[1:],
        "left_eye": face[1:2],
        "right_eye": face[2:],
    }
    if role in joints_by_role:
        return [(len(joints_by_role[role]), joints_by_role[role])]
    possibilities = []
    for count in (*JOINT_NAMES, SHARED_JOINTS):
        # Another model's pose agrees with this one only in the body's joints. Either may come without its root.
        common = joints if count == num_pose_joints else joints[:SHARED_JOINTS]
        possibilities += [(count, common), (count - 1, common[1:])]
    if num_pose_joints == SMPLX_JOINTS:
        possibilities += [(len(JAW_LAST), JAW_LAST), (JOINTS_BEFORE_FINGERS, joints[:JOINTS_BEFORE_FINGERS])]
    return possibilities


def _encode_near(rotvecs: NDArray, representation: str, stored: NDArray) -> NDArray:
    """Return rotations in a representation. Quaternions keep the signs of those stored, so that none jumps in time."""
    values = encode(rotvecs, representation)
    if representation.startswith("quaternions"):
        values[(values * stored).sum(axis=-1) < 0] *= -1
    return values


def _has_angles_of(rotvecs: NDArray, pose_rotvecs: NDArray) -> bool:
    """Return whether in each row of rotations (M, K, 3), the angle of every body joint of a pose (M, J, 3) occurs."""

    def angles_of(vectors: NDArray) -> NDArray:
        return np.abs((np.linalg.norm(vectors, axis=-1) + np.pi) % (2 * np.pi) - np.pi)

    differences = angles_of(pose_rotvecs[:, 1:SHARED_JOINTS, None]) - angles_of(rotvecs[:, None])
    return bool((np.abs(differences) < SAME_ROTATION_RAD).any(axis=2).all())


def _rotations_between(roots: NDArray, other_roots: NDArray) -> NDArray:
    """Return the rotations (N, 3, 3) from one space to another, given the same roots (N, 3) as axis-angle in both."""
    return to_matrices(np.nan_to_num(other_roots)) @ to_matrices(np.nan_to_num(roots)).swapaxes(1, 2)


def _has_constant_offset(trans: NDArray, other_trans: NDArray | None) -> bool:
    return other_trans is not None and np.nanmax(np.ptp(trans - other_trans, axis=0)) < SAME_TRANS_M


def _shifts_in_own_space(points: NDArray, old_points: NDArray, new_points: NDArray) -> NDArray | None:
    """Return how a file's points (P, 3) move as the body's go from old to new, or None if they are not the body's."""
    if len(points) != len(old_points) or not np.isfinite(points).all():
        return None
    # Procrustes alignment finds the rotation and scale from the body's space to the file's.
    centred = points - points.mean(axis=0)
    old_centred = old_points - old_points.mean(axis=0)
    rotation = nearest_rotations(centred.T @ old_centred)
    scale = np.linalg.norm(centred) / np.linalg.norm(old_centred)
    residual = np.abs(scale * old_centred @ rotation.T - centred).max()
    if not residual < SAME_POINTS_M * scale:
        return None
    shifts = new_points - old_points
    if np.abs(points[0]).max() < AT_ORIGIN:
        shifts = shifts - shifts[0]  # They are relative to the pelvis, and stay so.
    return scale * shifts @ rotation.T


def _assign(holder: Any, key: Any, values: NDArray, mask: NDArray[np.bool_]) -> None:
    """Write the masked values into `holder[key]`, which is an array, nested lists or tuples, or one number."""
    target = holder[key]
    if isinstance(target, np.ndarray) and target.dtype.kind == "f":
        np.copyto(target, values, casting="same_kind", where=mask)
    elif isinstance(target, list) or (isinstance(target, np.ndarray) and target.dtype == object):
        has_changes = mask.reshape(len(mask), -1).any(axis=1)
        for index in np.flatnonzero(has_changes).tolist():
            _assign(target, index, values[index], mask[index])
    elif isinstance(target, tuple):
        # A tuple cannot be changed, so it is replaced.
        holder[key] = list(target)
        _assign(holder, key, values, mask)
        holder[key] = tuple(holder[key])
    elif isinstance(target, np.ndarray):
        holder[key] = np.where(mask, values, target)  # Integers cannot hold the new values, so this becomes floats.
    else:
        holder[key] = float(values)
