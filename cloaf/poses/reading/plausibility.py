"""Whether numbers are a person's rotations, a person's joint positions, or neither."""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.skeleton import FINGER_JOINTS, JOINT_NAMES, SHARED_JOINTS, SMPL_PARENTS
from cloaf.poses.options import METRES

PARENTS = np.array(SMPL_PARENTS[1:SHARED_JOINTS])
BONES_M = np.array([
    0.11, 0.11, 0.12, 0.38, 0.38, 0.13, 0.41, 0.41, 0.07, 0.13, 0.13,
    0.2, 0.14, 0.14, 0.1, 0.11, 0.11, 0.26, 0.26, 0.25, 0.25,
])  # fmt: skip
"""An adult's, from each joint but the first to its parent."""
LONG_BONES = np.array([[4, 5], [7, 8], [18, 19], [20, 21]]) - 1
MOST_ROWS = 500
_LIMITS_RAD = {
    "hip": 2.9,
    "knee": 3.0,
    "shoulder": 2.9,
    "elbow": 3.0,
    "wrist": 2.0,
    "thumb1": 1.5,
    "collar": 1.3,
    "spine": 1.5,
}
"""How far a joint can turn at the very most, by a word in its name; 1.7 for the others in the body, and 2.2 in
the hand."""


def _some(joints: NDArray) -> NDArray:
    joints = joints.reshape(-1, *joints.shape[-2:])
    joints = joints[:: 1 + len(joints) // MOST_ROWS].astype(np.float64)
    return joints[np.isfinite(joints).all((1, 2)) & joints.any((1, 2))]


def skeleton_size(joints: NDArray) -> float | None:
    """If these (..., K, 3) are the positions of SMPL's joints, the size of the skeleton as a multiple of an
    adult's in metres."""
    if not len(joints := _some(joints)):
        return None
    bones = np.linalg.norm(joints[:, 1:SHARED_JOINTS] - joints[:, PARENTS], axis=2)
    usual = np.median(bones, 0)
    size = float(np.median((usual / BONES_M)[LONG_BONES]))
    if not size > 0:
        return None
    ratios = np.abs(np.log(usual / BONES_M / size + 1e-9))
    steady = np.median(np.abs(bones - usual), 0)[LONG_BONES] < 0.08 * usual[LONG_BONES]
    even = np.abs(np.diff(usual[LONG_BONES])) < 0.15 * usual[LONG_BONES].max(1, keepdims=True)
    return (
        size
        if steady.all()
        and even.all()
        and ratios[LONG_BONES].max() < 0.45
        and np.median(ratios) < 0.35
        and ratios.max() < 1.6
        else None
    )


def unit_of(size: float) -> str | None:
    """The unit in which a skeleton of this size is a person's."""
    return next((name for name, metres in METRES.items() if 0.45 < size * metres < 1.6), None)


def is_rigid(joints: NDArray) -> bool:
    """Whether nearly all points (..., K, 3) that move keep their distance from some other, as the joints of any
    skeleton do."""
    if len(joints := _some(joints)[:60]) < 4:
        return False
    moves = joints.std(0).max(1)
    distances = np.linalg.norm(joints[:, :, None] - joints[:, None], axis=3)
    apart = np.linalg.norm((joints[:, :, None] - joints[:, None]).std(0), axis=2)
    tied = ((distances.std(0) < 0.01 * apart) & (distances.mean(0) > apart)).any(1)
    moving = moves > 0.1 * moves.max()
    return bool(moving.sum() > 12 and tied[moving].mean() > 0.8)


def strained(rotvecs: NDArray) -> NDArray[np.bool_]:
    """(M, K) for some of the rows (..., K, 3), the joints that turn further than a person's can.

    The root never does.
    """
    joints = _some(rotvecs)
    count = joints.shape[1]
    names = JOINT_NAMES.get(count, JOINT_NAMES[24])[:count]
    usual = np.where(np.arange(count) < SHARED_JOINTS, 1.7, 2.2)
    limits = [
        next((limit for word, limit in _LIMITS_RAD.items() if word in name), other)
        for name, other in zip(names, usual, strict=True)
    ]
    angles = np.linalg.norm(joints, axis=2)
    result = np.abs((angles + np.pi) % (2 * np.pi) - np.pi) > limits
    short = angles < np.pi
    result[:, [4, 5]] |= short[:, [4, 5]] & (
        (joints[:, [4, 5], 0] < -0.9) | (np.abs(joints[:, [4, 5], 1:]).max(2) > 1.4)
    )
    if count > FINGER_JOINTS:  # a finger cannot twist about its length, which is nearly along x
        fingers = np.arange(count)[-FINGER_JOINTS:].reshape(2, 15)[:, :12].ravel()
        result[:, fingers] |= short[:, fingers] & (np.abs(joints[:, fingers, 0]) > 1.05)
    result[:, 0] = False
    return result


def check_body(rotvecs: NDArray, key: object) -> None:
    """Raises ValueError unless these (..., K, 3) can be a person's rotations in radians."""
    angles = np.linalg.norm(_some(rotvecs)[:, 1:SHARED_JOINTS], axis=2)
    if is_rigid(rotvecs):
        raise ValueError(
            f"`{key}` holds joint positions, but not of SMPL's joints in their order; "
            "reorder them, or pass `--rotations axis-angle` if they are rotations"
        )
    if angles.any() and np.mean(angles[angles > 0] > 2 * np.pi + 0.1) > 0.2:
        raise ValueError(
            f"`{key}` turns joints by up to {angles.max():.4g}, so it is in degrees or is no pose; "
            "pass `--rotations degrees` if it is"
        )
    if len(angles) and np.median(strained(rotvecs)[:, :SHARED_JOINTS].sum(1)) >= 7:
        raise ValueError(
            f"read as rotations, `{key}` bends a third of the joints further than a person can; "
            "pass `--rotations axis-angle` to read it so all the same"
        )


def interleaved_people(trans: NDArray) -> int | None:
    """How many people take turns in the rows, if the translations (N, 3) show that some do."""
    trans = trans[: 4 * MOST_ROWS]

    def step(rows: int) -> float:
        return float(np.median(np.nan_to_num(np.linalg.norm(trans[rows:] - trans[:-rows], axis=1))))

    return next(
        (count for count in range(2, 9) if len(trans) >= 3 * count and step(1) > max(0.3, 4 * step(count))), None
    )
