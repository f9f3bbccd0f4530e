"""The other ways in which files arrange a pose's rotations, mostly for physics simulators such as PHC's.

SMPL has local rotations, in breadth-first order, for a body that stands along y. A simulator may keep global ones, in
MuJoCo's depth-first order, for a humanoid that stands along z and faces +x.
"""

from collections.abc import Iterator
from itertools import product
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import global_rotations, to_matrices
from cloaf.body.skeleton import SHARED_JOINTS
from cloaf.poses.blocks import PARENTS_BY_COUNT

BODY_TO_UPRIGHT = np.array([[0.0, 0, 1], [1, 0, 0], [0, 1, 0]])
"""Takes SMPL's left, up and forward, which are x, y and z, to y, z and x."""


class Convention(NamedTuple):
    """One arrangement of the rotations of a pose's first `num_joints` joints."""

    num_joints: int
    has_root: bool
    is_global: bool
    is_depth_first: bool
    is_upright: bool

    @property
    def num_stored(self) -> int:
        """How many rotations a row has."""
        return self.num_joints if self.has_root else self.num_joints - 1

    def arrange(self, rotvecs: NDArray) -> NDArray:
        """Return axis-angle poses (N, J, 3) as this convention's matrices (N, num_stored, 3, 3)."""
        parents = np.array(PARENTS_BY_COUNT[self.num_joints])
        rotations = to_matrices(np.nan_to_num(rotvecs[:, : self.num_joints]).astype(np.float64))
        if self.is_global:
            rotations = global_rotations(rotations, parents)
        if self.is_upright:
            # Every joint's own axes are turned. A local rotation also ends in its parent's, and the world's stay.
            rotations = rotations @ BODY_TO_UPRIGHT.T
            if not self.is_global:
                rotations[:, 1:] = BODY_TO_UPRIGHT @ rotations[:, 1:]
        order = _depth_first(parents, 0) if self.is_depth_first else list(range(self.num_joints))
        return rotations[:, order if self.has_root else order[1:]]


def conventions_for(num_pose_joints: int) -> Iterator[Convention]:
    """Yield the conventions in which a pose may be copied: whole, or as the joints of a smaller model."""
    # SMPL's 24 joints are no part of the larger models, but a pose that is read from 22 gets two more at rest.
    for num_joints in dict.fromkeys((num_pose_joints, SHARED_JOINTS)):
        for has_root, is_global, is_depth_first, is_upright in product((True, False), repeat=4):
            if is_global or is_depth_first or is_upright:
                yield Convention(num_joints, has_root, is_global, is_depth_first, is_upright)


def _depth_first(parents: NDArray, joint: int) -> list[int]:
    """Return a joint and all those below it, with each limb's joints together."""
    order = [joint]
    for child in np.flatnonzero(parents == joint).tolist():
        order += _depth_first(parents, child)
    return order
