"""Where in a file each row came from, and how a repair has changed it. Writing back needs both.

A *block* is a set of named arrays in a file's content that have the same rows, such as one track of VIBE's output.
A *role* is what one of those arrays means, such as "root" or "trans". `reading.keys` lists the roles.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import bone_offsets, global_rotations, joint_positions, to_matrices
from cloaf.body.skeleton import SHARED_JOINTS, SMPL_PARENTS, SMPLX_PARENTS

# SMPL-H is SMPL-X without the three joints of the face, so the numbers of its fingers are lower by three.
SMPLH_PARENTS = (*SMPLX_PARENTS[:22], *(parent - 3 if parent >= 25 else parent for parent in SMPLX_PARENTS[25:]))
PARENTS_BY_COUNT = {22: SMPL_PARENTS[:22], 24: SMPL_PARENTS, 52: SMPLH_PARENTS, 55: SMPLX_PARENTS}


@dataclass
class Block:
    """Named arrays from which some rows were read. They are the content's own, so they can be changed in place."""

    mapping: Mapping
    num_rows: int
    """How many rows each array has, padding included."""
    block_rows: NDArray
    """(M,) which of those rows were read."""
    file_rows: NDArray
    """(M,) the rows of the `PoseFile` that they became."""
    keys: dict[str, Any] = field(default_factory=dict)
    """The key that was read for each role."""
    representation: str | None = None
    """The rotation representation, if the user or the producer named it."""
    owners: Sequence[Any] = ()
    """The content's own mappings, if `mapping` was put together from them."""
    unit: float = 1.0
    """The unit of the translation, in metres."""
    stale_keys: Sequence[str] = ()
    """The keys that the producer computes from the pose, where their names do not show it."""
    updaters: Mapping[str, Callable[[NDArray, "PoseChange"], NDArray]] = field(default_factory=dict)
    """Functions that give an array's new values, by key, for what only the producer knows how to compute."""
    original_trans: NDArray | None = None
    """(num_rows, 3) the translation as it was read, if `mapping` does not hold it."""
    writer: Callable[["PoseChange"], None] | None = None
    """The function that stores a change, for a layout that is not named arrays of rotations."""

    @classmethod
    def whole(cls, mapping: Mapping, num_rows: int, **details: Any) -> "Block":
        """Return a block whose rows were all read, in their order."""
        return cls(mapping, num_rows, np.arange(num_rows), np.arange(num_rows), **details)


@dataclass(frozen=True)
class PoseChange:
    """How N rows have changed since they were read."""

    old_rotvecs: NDArray
    """(N, J, 3) axis-angle in radians."""
    new_rotvecs: NDArray
    """(N, J, 3) axis-angle in radians."""
    trans_shifts: NDArray
    """(N, 3) the change of the file's own kind of translation, in metres."""
    pelvis_shifts: NDArray
    """(N, 3) the change of the pelvis's position, in metres."""
    geometry: Callable[[int], tuple[NDArray, NDArray]]
    """Gives a row's vertices (2, V, 3) and joints (2, J, 3) in metres, before and after."""

    @property
    def changed_joints(self) -> NDArray[np.bool_]:
        """The mask (N, J) of the joints that have a new rotation."""
        differs = (self.old_rotvecs != self.new_rotvecs) & np.isfinite(self.new_rotvecs)
        return differs.any(axis=2)

    @property
    def changed_rows(self) -> NDArray[np.bool_]:
        """The mask (N,) of the rows that have a new rotation or a new translation."""
        return np.asarray(self.changed_joints.any(axis=1) | self.pelvis_shifts.any(axis=1))

    def for_block(self, block: Block) -> "PoseChange":
        """Return this change of a whole file in the rows of one block. Rows that were not read have NaN rotations."""

        def to_block_rows(values: NDArray, fill: float) -> NDArray:
            """Return a file's column in the block's rows, with `fill` in those that were not read."""
            column = np.full((block.num_rows, *values.shape[1:]), fill)
            column[block.block_rows] = values[block.file_rows]
            return column

        file_rows = np.full(block.num_rows, -1)
        file_rows[block.block_rows] = block.file_rows
        return PoseChange(
            old_rotvecs=to_block_rows(self.old_rotvecs, np.nan),
            new_rotvecs=to_block_rows(self.new_rotvecs, np.nan),
            trans_shifts=to_block_rows(self.trans_shifts, 0.0),
            pelvis_shifts=to_block_rows(self.pelvis_shifts, 0.0),
            geometry=lambda row: self.geometry(file_rows[row]),
        )

    def apply_to_joints(self, joints: NDArray, unit: float = 1.0) -> NDArray:
        """Return joint positions (N, K, 3) with each bone rotated as the body's was.

        The skeleton may have any proportions, and keeps its bone lengths. Its coordinates are in `unit` metres.
        """
        num_joints = joints.shape[1]
        parents = np.array(PARENTS_BY_COUNT[num_joints])
        rows = self.changed_rows

        def in_world(rotvecs: NDArray) -> NDArray:
            """Return the changed rows' rotations in the world, with the hands and the face at rest."""
            padding = ((0, 0), (0, num_joints - SHARED_JOINTS), (0, 0))
            return global_rotations(to_matrices(np.pad(rotvecs[rows, :SHARED_JOINTS], padding)), parents)

        bone_rotations = in_world(self.new_rotvecs) @ in_world(self.old_rotvecs).swapaxes(2, 3)
        new_joints = joints.astype(np.float64)
        bones = bone_offsets(new_joints[rows], parents)
        new_joints[rows] = joint_positions(bone_rotations, bones, parents) + self.pelvis_shifts[rows, None] / unit
        return new_joints
