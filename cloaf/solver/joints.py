"""What it costs to turn each joint away from its goal. Fingers also have hinges, and limits."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rotations import between
from cloaf.body.skeleton import FINGER_JOINTS, WRISTS
from cloaf.body.surfaces import unit
from cloaf.body.vectors import add, column, cross, dot, row, scale
from cloaf.native import helper

DAMPING = 1.5e-5
"""What turning a joint by a radian costs, as a mean squared vertex move in square metres."""
END_DAMPING = 7e-5
"""The same for wrists and ankles. They move so few vertices that they would otherwise absorb every correction."""
FINGER_DAMPING = 6e-5
"""About a hinge. A finger that is pressed then gives about as much as its wrist and arm do."""
COMFORT_RAD = 0.3
"""A joint this far from its goal is pulled twice as hard per radian, so that no one joint takes a large turn."""
LOCKED = 100.0
"""How many times stiffer a finger's joint is about an axis that it does not have, or past its limit."""
_SPREADS = {False: (1.5, LOCKED, LOCKED), True: (1.0, 3.0, LOCKED)}
"""The same for a sideways turn of each joint of a finger, and of a thumb."""
_RANGES_RAD = {False: ((-0.5, 1.6), (-0.1, 1.9), (-0.2, 1.5)), True: ((-0.7, 1.0), (-0.3, 1.1), (-0.4, 1.5))}
"""Of their flexion from the flat hand. A joint that is given past its limit may stay there, but go no further."""


class Stiffness(NamedTuple):
    damping: NDArray  # (J, 3, 3) square metres per square radian, in each joint's frame
    onset: NDArray  # (J,) the inverse of the cost at which the pull has doubled
    hinges: NDArray  # (2 J, 3) for each joint, its bone and the way that its tip goes as it bends; else zeros
    limits: NDArray  # (J, 3) the least and the most flexion, and the damping past them

    def scaled(self, factor: float) -> "Stiffness":
        """Return the stiffness with which every turn costs `factor` times as much."""
        return Stiffness(factor * self.damping, self.onset / factor, self.hinges, self.limits * [1, 1, factor])


def ball_joints(damping: NDArray) -> Stiffness:
    """From one damping (J,) for each."""
    count = len(damping)
    return Stiffness(
        damping[:, None, None] * np.eye(3),
        1 / (damping * COMFORT_RAD**2),
        np.zeros((2 * count, 3)),
        np.zeros((count, 3)),
    )


def stiffness_of(joints: NDArray) -> Stiffness:
    """For a body with these joints (J, 3) at rest."""
    damping, has_fingers = np.full(len(joints), DAMPING), len(joints) > FINGER_JOINTS
    damping[[7, 8, *WRISTS]] = END_DAMPING
    if not has_fingers:
        return ball_joints(damping)
    damping[-FINGER_JOINTS:] = FINGER_DAMPING
    result = ball_joints(damping)
    for side, hand in enumerate(np.arange(len(joints))[-FINGER_JOINTS:].reshape(2, 5, 3)):
        index, pinky = joints[hand[[0, 2], 0]] - joints[WRISTS[side]]
        palm = unit(np.cross(pinky, index)) * (1 - 2 * side)
        for finger, bone in np.ndindex(5, 3):
            joint, thumb = hand[finger, bone], finger == 4
            along = unit(np.diff(joints[hand[finger]], axis=0)[min(bone, 1)])
            inward = palm + 1.5 * unit(pinky - index) if thumb else palm  # the thumb folds across the palm
            inward = unit(inward - along * (along @ inward))
            stiffer = (_SPREADS[thumb][bone] - 1) * np.outer(inward, inward) + (LOCKED - 1) * np.outer(along, along)
            result.damping[joint] += FINGER_DAMPING * stiffer
            result.hinges[2 * joint : 2 * joint + 2] = along, inward
            result.limits[joint] = *_RANGES_RAD[thumb][bone], LOCKED * FINGER_DAMPING
    return result


@helper
def _flexion(hinges: NDArray, local: NDArray, joint: int) -> float:
    along, bone = row(hinges, 2 * joint), (0.0, 0.0, 0.0)
    for k in range(3):
        bone = add(bone, scale(column(local, joint, k), along[k]))
    return math.atan2(dot(bone, row(hinges, 2 * joint + 1)), dot(bone, along))


@helper
def resist(
    stiffness: Stiffness, local: NDArray, goal: NDArray, joint: int, at: int, pull: NDArray, metric: NDArray
) -> None:
    """Add a joint's pull towards its goal, and that pull's derivative, to its three entries from `at` on."""
    way, damping, hinges = between(local, goal, joint), stiffness.damping[joint], stiffness.hinges
    resisted = dot(row(damping, 0), way), dot(row(damping, 1), way), dot(row(damping, 2), way)
    onset, (least, most, stop), excess = stiffness.onset[joint], row(stiffness.limits, joint), 0.0
    if stop > 0:
        now, given = _flexion(hinges, local, joint), _flexion(hinges, goal, joint)
        least, most = least if least < given - 0.01 else given - 0.01, most if most > given + 0.01 else given + 0.01
        excess = now - least if now < least else now - most if now > most else 0.0
    strain, axis = 1 + onset * dot(way, resisted), cross(row(hinges, 2 * joint), row(hinges, 2 * joint + 1))
    for k in range(3):
        pull[at + k] += strain * resisted[k] - stop * excess * axis[k]
        for i in range(3):
            metric[at + k, at + i] += strain * damping[k, i] + 2 * onset * resisted[k] * resisted[i]
            metric[at + k, at + i] += stop * (excess != 0) * axis[k] * axis[i]
