"""Aligning the body with another skeleton, for retargeting.

A joint's *alignment* is the constant rotation that takes the body's axes at rest to the axes of the other skeleton's
joint. That joint's global rotation times the alignment is then the global rotation of the body's.
"""

from itertools import permutations, product

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.kinematics import PARENTS, fit_joints
from cloaf.body.rotations import global_rotations, swing_rotations, to_matrices
from cloaf.body.skeleton import NECK, PELVIS, SHARED_JOINTS

LEFT_HIP = 1
RIGHT_HIP = 2
THIGHS = {1: 4, 2: 5}
UPPER_ARMS = {16: 18, 17: 19}
LIMB_CHILDREN = THIGHS | UPPER_ARMS | {4: 7, 5: 8, 18: 20, 19: 21}
"""The joint at the far end of each thigh, upper arm, shin and forearm."""
OTHER_CHILDREN = {3: 6, 9: 12, 7: 10, 8: 11, 13: 16, 14: 17}
"""The same for the long bones of the back, the feet and the collars. The spine's short bones keep the body's curve."""
MIN_COSINE = 0.7
"""A bone within about 45 degrees of an axis points along it."""
MAX_FITTED_FRAMES = 64


def stands_at_rest(rest: NDArray) -> bool:
    """Return whether a skeleton's joints (22, 3) at zero rotations are those of someone who stands along an axis."""
    left, up = _left_and_up(rest)

    def rises(bones: dict[int, int]) -> NDArray:
        """Return the cosine between each of some bones and the up axis."""
        offsets = rest[list(bones.values())] - rest[list(bones)]
        return offsets @ up / np.linalg.norm(offsets, axis=1)

    thighs_point_down = (rises(THIGHS) < -MIN_COSINE).all()
    arms_are_raised = not (rises(UPPER_ARMS) < MIN_COSINE).all()
    return bool(left @ up == 0 and thighs_point_down and not arms_are_raised)


def align_rest_poses(body_rest: NDArray, rest: NDArray) -> NDArray:
    """Return the alignments (22, 3, 3) for a skeleton that stands at rest, as in a T-pose or an A-pose."""
    left, up = _left_and_up(rest)
    alignment = np.empty((SHARED_JOINTS, 3, 3))
    alignment[PELVIS] = np.stack([left, up, np.cross(left, up)], axis=1)
    for joint in range(1, SHARED_JOINTS):
        alignment[joint] = alignment[PARENTS[joint]]
        # Only the limbs' long bones are swung onto the other skeleton's. The other joints follow their parents.
        if joint in LIMB_CHILDREN:
            alignment[joint] = _swung_onto_bone(alignment[joint], joint, LIMB_CHILDREN[joint], body_rest, rest)
    return alignment


def align_by_motion(body: BodyArrays, rest: NDArray, rotations: NDArray, positions: NDArray) -> NDArray:
    """Return the alignments (22, 3, 3) for a skeleton whose joints have axes of their own, as LAFAN1's has.

    With every bone along +x, the joints at rest (22, 3) do not show which way a bone's front faces. So the body is
    fitted to the `positions` (T, 22, 3) in metres, and its global rotations are compared with the skeleton's
    `rotations` (T, 22, 3, 3).
    """
    frames = np.flatnonzero(np.isfinite(positions).all(axis=(1, 2)))
    if not len(frames):
        raise ValueError("none of its frames has numbers for all its joints")
    frames = frames[:: 1 + len(frames) // MAX_FITTED_FRAMES]
    fit = fit_joints(body, positions[frames])
    fitted_rotations = global_rotations(to_matrices(fit.poses.reshape(-1, SHARED_JOINTS, 3)), PARENTS)
    estimates = (rotations[frames].swapaxes(2, 3) @ fitted_rotations).mean(axis=0)

    # The fit's twists are rough, but a rig's axes differ from the body's by quarter turns. Rounding to the nearest of
    # those 24 rotations also gives every motion of one rig the same alignment.
    quarter_turns = _quarter_turns()
    similarities = np.einsum("qab,jab->jq", quarter_turns, estimates)
    axes = quarter_turns[similarities.argmax(axis=1)]
    # Positions say nothing of the head, the hands and the toes, whose axes at rest are their parents'.
    leaves = np.setdiff1d(np.arange(SHARED_JOINTS), PARENTS)
    axes[leaves] = axes[PARENTS[leaves]]

    body_rest = body.rest_joints(np.zeros(0))
    for joint, child in (LIMB_CHILDREN | OTHER_CHILDREN).items():
        axes[joint] = _swung_onto_bone(axes[joint], joint, child, body_rest, rest)
    return axes


def _quarter_turns() -> NDArray:
    """Return the rotations (24, 3, 3) that take every coordinate axis to another."""
    signs = np.array(list(product((1, -1), repeat=3)))
    matrices = np.concatenate([np.array(rows) * signs[:, None] for rows in permutations(np.eye(3))])
    return matrices[np.linalg.det(matrices) > 0]


def _swung_onto_bone(alignment: NDArray, joint: int, child: int, body_rest: NDArray, rest: NDArray) -> NDArray:
    """Return a joint's alignment (3, 3), swung so that the body's bone to a child lies along the skeleton's."""
    body_bone = alignment @ (body_rest[child] - body_rest[joint])
    return swing_rotations(body_bone, rest[child] - rest[joint]) @ alignment


def _left_and_up(rest: NDArray) -> tuple[NDArray, NDArray]:
    """Return the signed coordinate axes (3,) along which a skeleton's hips and spine lie."""
    return _nearest_axis(rest[LEFT_HIP] - rest[RIGHT_HIP]), _nearest_axis(rest[NECK] - rest[PELVIS])


def _nearest_axis(direction: NDArray) -> NDArray:
    axis = np.abs(direction).argmax()
    return np.eye(3)[axis] * np.sign(direction[axis])
