"""Telling whether numbers are a person's rotations, a person's joint positions, or neither.

Both come as (..., K, 3), often under the same keys, so only their values tell them apart. Positions keep their bone
lengths from frame to frame, and rotations stay within the joints' ranges of motion.
"""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.kinematics import HINGES, SPREADS_RAD
from cloaf.body.skeleton import FINGER_JOINTS, JOINT_NAMES, SHARED_JOINTS, SMPL_PARENTS
from cloaf.poses.options import METRES

MAX_SAMPLED_ROWS = 500

# Bone b joins joint b + 1 to its parent.
BONE_PARENTS = np.array(SMPL_PARENTS[1:SHARED_JOINTS])
ADULT_BONE_LENGTHS_M = np.array([
    0.11, 0.11, 0.12, 0.38, 0.38, 0.13, 0.41, 0.41, 0.07, 0.13, 0.13,
    0.2, 0.14, 0.14, 0.1, 0.11, 0.11, 0.26, 0.26, 0.25, 0.25,
])  # fmt: skip
LONG_BONES = np.array([[4, 5], [7, 8], [18, 19], [20, 21]]) - 1
"""The thighs, shins, upper arms and forearms, each as left and right."""
MAX_BONE_VARIATION = 0.08
"""By what share a long bone's length may usually vary between frames."""
MAX_BONE_ASYMMETRY = 0.15
"""By what share a long bone may be shorter than its twin."""
# How far a skeleton's proportions may be from an adult's, as absolute log ratios of bone lengths.
MAX_LONG_BONE_LOG_RATIO = 0.45
MAX_MEDIAN_LOG_RATIO = 0.35
MAX_LOG_RATIO = 1.6
# The sizes of a small child and of a giant, as multiples of an adult's.
MIN_PERSON_SCALE = 0.45
MAX_PERSON_SCALE = 1.6

JOINT_LIMITS_RAD = {
    "hip": 2.9, "knee": 3.0, "shoulder": 2.9, "elbow": 3.0, "wrist": 2.0, "thumb1": 1.5, "collar": 1.3, "spine": 1.5,
}  # fmt: skip
"""How far a joint can rotate at the very most, by a word in its name."""
OTHER_BODY_LIMIT_RAD = 1.7
OTHER_HAND_LIMIT_RAD = 2.2
KNEES = [4, 5]
MAX_KNEE_OVEREXTENSION_RAD = 0.9
MAX_KNEE_OFF_AXIS_RAD = 1.4
MAX_FINGER_TWIST_RAD = 1.05
MAX_JOINTS_OUT_OF_RANGE = 7
"""A third of the body's joints. If a typical row has so many out of range, the numbers are no rotations."""

MIN_FLEXION_RAD = 0.15
"""Even someone who stands at ease bends their knees and elbows by more, on average."""

MAX_RIGIDITY_ROWS = 60
MIN_RIGIDITY_ROWS = 4
MIN_MOVING_POINTS = 13
MAX_INTERLEAVED_PEOPLE = 8
MIN_INTERLEAVED_STEP_M = 0.3


def skeleton_scale(joints: NDArray) -> float | None:
    """Return the size of a skeleton (..., K, 3) as a multiple of an adult's in metres, or None if it is not SMPL's."""
    joints = _sample_rows(joints)
    if not len(joints):
        return None
    lengths = np.linalg.norm(joints[:, 1:SHARED_JOINTS] - joints[:, BONE_PARENTS], axis=2)
    median_lengths = np.median(lengths, axis=0)
    scale = float(np.median((median_lengths / ADULT_BONE_LENGTHS_M)[LONG_BONES]))
    if not scale > 0:
        return None

    long_lengths = median_lengths[LONG_BONES]
    variation = np.median(np.abs(lengths - median_lengths), axis=0)[LONG_BONES]
    is_steady = (variation < MAX_BONE_VARIATION * long_lengths).all()
    asymmetry = np.abs(long_lengths[:, 0] - long_lengths[:, 1])
    is_symmetric = (asymmetry < MAX_BONE_ASYMMETRY * long_lengths.max(axis=1)).all()
    # Skeletons disagree on where the spine's and the collar's joints lie, so short bones get more slack.
    log_ratios = np.abs(np.log(median_lengths / ADULT_BONE_LENGTHS_M / scale + 1e-9))
    has_human_proportions = (
        log_ratios[LONG_BONES].max() < MAX_LONG_BONE_LOG_RATIO
        and np.median(log_ratios) < MAX_MEDIAN_LOG_RATIO
        and log_ratios.max() < MAX_LOG_RATIO
    )
    return scale if is_steady and is_symmetric and has_human_proportions else None


def unit_for_scale(scale: float) -> str | None:
    """Return the unit in which a skeleton of this scale has a person's size, or None if there is none."""
    return next((unit for unit, metres in METRES.items() if MIN_PERSON_SCALE < scale * metres < MAX_PERSON_SCALE), None)


def is_articulated(points: NDArray) -> bool:
    """Return whether points (..., K, 3) move as the joints of any skeleton do, each rigidly tied to another."""
    points = _sample_rows(points)[:MAX_RIGIDITY_ROWS]
    if len(points) < MIN_RIGIDITY_ROWS:
        return False
    offsets = points[:, :, None] - points[:, None]
    distances = np.linalg.norm(offsets, axis=3)
    swing = np.linalg.norm(offsets.std(axis=0), axis=2)
    # A bone swings about while its length hardly changes, and it is longer than its swing.
    is_bone = (distances.std(axis=0) < 0.01 * swing) & (distances.mean(axis=0) > swing)
    has_bone = is_bone.any(axis=1)
    # A point that stands still says nothing, so only those that move a tenth as much as the liveliest count.
    motion = points.std(axis=0).max(axis=1)
    is_moving = motion > 0.1 * motion.max()
    return bool(is_moving.sum() >= MIN_MOVING_POINTS and has_bone[is_moving].mean() > 0.8)


def joints_out_of_range(rotvecs: NDArray) -> NDArray[np.bool_]:
    """Return a mask (M, K) of the joints that rotate further than a person's can, in a sample of rows (..., K, 3)."""
    rotvecs = _sample_rows(rotvecs)
    num_joints = rotvecs.shape[1]
    angles = np.linalg.norm(rotvecs, axis=2)
    shortest_angles = np.abs((angles + np.pi) % (2 * np.pi) - np.pi)
    out_of_range = shortest_angles > _joint_limits(num_joints)

    # Past pi a rotation vector points against its shortest form, so its components cannot be judged.
    is_shortest = angles < np.pi
    # A knee is a hinge that bends about +x.
    knees = rotvecs[:, KNEES]
    is_overextended = knees[..., 0] < -MAX_KNEE_OVEREXTENSION_RAD
    is_off_axis = np.abs(knees[..., 1:]).max(axis=2) > MAX_KNEE_OFF_AXIS_RAD
    out_of_range[:, KNEES] |= is_shortest[:, KNEES] & (is_overextended | is_off_axis)
    if num_joints > FINGER_JOINTS:
        # A finger cannot twist about its length, which is nearly along x. The thumb, a hand's last three joints, can.
        hands = np.arange(num_joints)[-FINGER_JOINTS:].reshape(2, -1)
        fingers = hands[:, :-3].ravel()
        is_twisted = np.abs(rotvecs[:, fingers, 0]) > MAX_FINGER_TWIST_RAD
        out_of_range[:, fingers] |= is_shortest[:, fingers] & is_twisted
    out_of_range[:, 0] = False  # The root may have any rotation.
    return out_of_range


def is_likelier_pose(body_rotvecs: NDArray, rival: NDArray) -> bool:
    """Return whether rows of the 21 body joints (N, 21, 3) are a likelier pose than another reading of their numbers.

    In the right reading the knees and elbows bend more, and the other joints rotate less.
    """
    ours = _sample_rows(body_rotvecs)
    theirs = _sample_rows(rival)
    if not len(ours) or not len(theirs):
        return False
    return _flexion(ours) > max(_flexion(theirs), MIN_FLEXION_RAD) and _prior_cost(ours) < _prior_cost(theirs)


def _flexion(body_rotvecs: NDArray) -> float:
    """Return the mean angle in radians by which the knees and elbows of rows (N, 21, 3) bend in their own direction."""
    return float(np.mean([body_rotvecs[:, hinge - 1] @ axis for hinge, _, axis in HINGES.values()]))


def _prior_cost(body_rotvecs: NDArray) -> float:
    """Return the median row's negative log-likelihood under a Cauchy prior, which one odd joint does not dominate."""
    spreads = np.empty((SHARED_JOINTS, 3))
    for joints, spread in SPREADS_RAD.items():
        spreads[list(joints)] = spread
    return float(np.median(np.log1p(np.square(body_rotvecs / spreads[1:])).sum(axis=(1, 2))))


def check_axis_angle(rotvecs: NDArray, key: object) -> None:
    """Raise ValueError unless values (..., K, 3) can be a person's rotations in radians. `key` names them."""
    if is_articulated(rotvecs):
        raise ValueError(
            f"`{key}` holds joint positions, but not of SMPL's joints in their order; "
            "reorder them, or pass `--rotations axis-angle` if they are rotations"
        )
    angles = np.linalg.norm(_sample_rows(rotvecs)[:, 1:SHARED_JOINTS], axis=2)
    # Radians hardly ever pass a full turn, while a fifth or more of the angles in degrees do.
    if angles.any() and np.mean(angles[angles > 0] > 2 * np.pi + 0.1) > 0.2:
        raise ValueError(
            f"`{key}` turns joints by up to {angles.max():.4g}, so it is in degrees or is no pose; "
            "pass `--rotations degrees` if it is"
        )
    num_out_of_range = joints_out_of_range(rotvecs)[:, :SHARED_JOINTS].sum(axis=1)
    if len(num_out_of_range) and np.median(num_out_of_range) >= MAX_JOINTS_OUT_OF_RANGE:
        raise ValueError(
            f"read as rotations, `{key}` bends a third of the joints further than a person can; "
            "pass `--rotations axis-angle` to read it so all the same"
        )


def count_interleaved_people(trans: NDArray) -> int | None:
    """Return how many people take turns in the rows, or None if translations (N, 3) in metres do not show any."""
    trans = trans[: 4 * MAX_SAMPLED_ROWS]

    def median_step(stride: int) -> float:
        steps = np.linalg.norm(trans[stride:] - trans[:-stride], axis=1)
        return float(np.median(np.nan_to_num(steps)))

    for num_people in range(2, MAX_INTERLEAVED_PEOPLE + 1):
        # With P people in turn, a row lies far from the next one and near the P-th next. Three frames show that.
        has_three_frames = len(trans) >= 3 * num_people
        if has_three_frames and median_step(1) > max(MIN_INTERLEAVED_STEP_M, 4 * median_step(num_people)):
            return num_people
    return None


def _sample_rows(values: NDArray) -> NDArray:
    """Return evenly spaced rows (M, K, 3) of values (..., K, 3), without those that are NaN or all zero."""
    rows = values.reshape(-1, *values.shape[-2:])
    stride = 1 + len(rows) // MAX_SAMPLED_ROWS
    rows = rows[::stride].astype(np.float64)
    return rows[np.isfinite(rows).all(axis=(1, 2)) & rows.any(axis=(1, 2))]


def _joint_limits(num_joints: int) -> list[float]:
    """Return the largest angle in radians by which each of a model's joints can rotate."""
    names = JOINT_NAMES.get(num_joints, JOINT_NAMES[24])[:num_joints]
    limits = []
    for joint, name in enumerate(names):
        default = OTHER_BODY_LIMIT_RAD if joint < SHARED_JOINTS else OTHER_HAND_LIMIT_RAD
        limits.append(next((limit for word, limit in JOINT_LIMITS_RAD.items() if word in name), default))
    return limits
