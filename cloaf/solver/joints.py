"""What it costs to rotate each joint away from its goal. Fingers also have hinges, and limits.

A joint whose goal is the rotation vector d away costs (e + onset e^2 / 2) / 2, where e = d^T D d and D is its damping.
So it is a spring that stiffens with the angle. Past a limit, a hinge has a second, far stiffer spring.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import relative_rotvec
from cloaf.body.skeleton import ANKLES, FINGER_JOINTS, WRISTS
from cloaf.body.surfaces import unit_vectors
from cloaf.body.vectors import ZERO, add, column, cross, dot, matvec, row, scale
from cloaf.native import helper, int64

DAMPING = 1.5e-5
"""What rotating a joint by a radian costs, as a mean squared vertex move in square metres."""
END_DAMPING = 7e-5
"""The same for wrists and ankles. They move so few vertices that they would otherwise absorb every correction."""
FINGER_DAMPING = 6e-5
"""The same about a finger's hinge. A finger that is pressed then gives about as much as its wrist and arm do."""
COMFORT_RAD = 0.3
"""A joint this far from its goal is pulled twice as hard per radian, so that no one joint takes a large rotation."""
LOCKED = 100.0
"""How many times stiffer a finger's joint is about an axis that it does not have, or past its limit."""
LIMIT_LEEWAY_RAD = 0.01
"""A joint whose goal is past its limit may stay there, and go only this much further."""

# SMPL-H and SMPL-X list each hand's fingers in the order index, middle, pinky, ring, thumb.
INDEX_FINGER = 0
PINKY = 2
THUMB = 4


class Knuckle(NamedTuple):
    """One of a finger's three joints."""

    min_flexion: float  # radians from the flat hand
    max_flexion: float
    sideways_stiffness: float  # how many times stiffer it is sideways than about its hinge


FINGER_KNUCKLES = (Knuckle(-0.5, 1.6, 1.5), Knuckle(-0.1, 1.9, LOCKED), Knuckle(-0.2, 1.5, LOCKED))
THUMB_KNUCKLES = (Knuckle(-0.7, 1.0, 1.0), Knuckle(-0.3, 1.1, 3.0), Knuckle(-0.4, 1.5, LOCKED))


class Stiffness(NamedTuple):
    """The springs of all joints."""

    damping: NDArray  # (J, 3, 3) square metres per square radian, in each joint's frame
    onset: NDArray  # (J,) the inverse of the e at which the pull per radian has doubled
    hinges: NDArray  # (2 J, 3) for each hinge, its bone's direction and the way that its tip goes as it bends; else 0
    limits: NDArray  # (J, 3) the least and the most flexion in radians, and the damping past them; else 0

    def scaled(self, factor: float) -> "Stiffness":
        """Return the stiffness with which every rotation costs `factor` times as much."""
        return Stiffness(factor * self.damping, self.onset / factor, self.hinges, self.limits * [1, 1, factor])


def ball_joints(damping: NDArray) -> Stiffness:
    """Return the stiffness of joints with no limits, each of which has one damping (J,) about all its axes."""
    num_joints = len(damping)
    return Stiffness(
        damping=damping[:, None, None] * np.eye(3),
        onset=1 / (damping * COMFORT_RAD**2),
        hinges=np.zeros((2 * num_joints, 3)),
        limits=np.zeros((num_joints, 3)),
    )


def stiffness_of(rest_joints: NDArray) -> Stiffness:
    """Return the stiffness of a body whose joints lie at these places (J, 3) in the rest pose."""
    num_joints = len(rest_joints)
    damping = np.full(num_joints, DAMPING)
    damping[[*ANKLES, *WRISTS]] = END_DAMPING
    if num_joints <= FINGER_JOINTS:
        return ball_joints(damping)
    damping[-FINGER_JOINTS:] = FINGER_DAMPING
    stiffness = ball_joints(damping)
    left_hand, right_hand = np.arange(num_joints - FINGER_JOINTS, num_joints).reshape(2, 5, 3)
    _add_hinges(stiffness, rest_joints, left_hand, WRISTS[0], handedness=1)
    _add_hinges(stiffness, rest_joints, right_hand, WRISTS[1], handedness=-1)
    return stiffness


def _add_hinges(stiffness: Stiffness, rest_joints: NDArray, hand: NDArray, wrist: int, handedness: int) -> None:
    """Turn the ball joints of a hand (5, 3), listed finger by finger, into hinges with limits."""
    to_index = rest_joints[hand[INDEX_FINGER, 0]] - rest_joints[wrist]
    to_pinky = rest_joints[hand[PINKY, 0]] - rest_joints[wrist]
    palm_normal = handedness * unit_vectors(np.cross(to_pinky, to_index))
    for finger, joints in enumerate(hand):
        knuckles = THUMB_KNUCKLES if finger == THUMB else FINGER_KNUCKLES
        # The thumb folds across the palm as well as out of it.
        fold = palm_normal + 1.5 * unit_vectors(to_pinky - to_index) if finger == THUMB else palm_normal
        # No joint marks the fingertip, so the last bone is taken to continue the one before.
        bones = np.diff(rest_joints[joints], axis=0)[[0, 1, 1]]
        for joint, bone, knuckle in zip(joints, bones, knuckles, strict=True):
            along = unit_vectors(bone)
            inward = unit_vectors(fold - along * (along @ fold))
            sideways = (knuckle.sideways_stiffness - 1) * np.outer(inward, inward)
            twist = (LOCKED - 1) * np.outer(along, along)
            stiffness.damping[joint] += FINGER_DAMPING * (sideways + twist)
            stiffness.hinges[2 * joint] = along
            stiffness.hinges[2 * joint + 1] = inward
            stiffness.limits[joint] = knuckle.min_flexion, knuckle.max_flexion, LOCKED * FINGER_DAMPING


@helper
def add_joint_spring(
    stiffness: Stiffness, rotations: NDArray, goal: NDArray, joint: int, first: int, jtf: NDArray, jtj: NDArray
) -> None:
    """Add a joint's torque towards its `goal` (J, 3, 3) to `jtf`, and its Hessian to `jtj`, from column `first` on."""
    damping = stiffness.damping[joint]
    onset = stiffness.onset[joint]
    to_goal = relative_rotvec(rotations, goal, joint)
    linear_torque = matvec(damping, int64(0), to_goal)
    stiffening = 1 + onset * dot(to_goal, linear_torque)

    min_flexion, max_flexion, limit_damping = row(stiffness.limits, joint)
    excess = 0.0
    if limit_damping > 0:
        goal_flexion = _flexion(stiffness.hinges, goal, joint)
        min_flexion = min(min_flexion, goal_flexion - LIMIT_LEEWAY_RAD)
        max_flexion = max(max_flexion, goal_flexion + LIMIT_LEEWAY_RAD)
        flexion = _flexion(stiffness.hinges, rotations, joint)
        excess = flexion - min(max(flexion, min_flexion), max_flexion)
    hinge_axis = cross(row(stiffness.hinges, 2 * joint), row(stiffness.hinges, 2 * joint + 1))

    for k in range(3):
        jtf[first + k] += stiffening * linear_torque[k] - limit_damping * excess * hinge_axis[k]
        for i in range(3):
            jtj[first + k, first + i] += stiffening * damping[k, i] + 2 * onset * linear_torque[k] * linear_torque[i]
            if excess != 0:
                jtj[first + k, first + i] += limit_damping * hinge_axis[k] * hinge_axis[i]


@helper
def _flexion(hinges: NDArray, rotations: NDArray, joint: int) -> float:
    """Return the angle in radians by which a hinge's bone has bent inward from its rest direction."""
    along = row(hinges, 2 * joint)
    inward = row(hinges, 2 * joint + 1)
    bone = ZERO
    for k in range(3):
        bone = add(bone, scale(column(rotations, joint, k), along[k]))
    return math.atan2(dot(bone, inward), dot(bone, along))
