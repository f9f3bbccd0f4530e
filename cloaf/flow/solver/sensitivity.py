"""The balance of forces at the flow's end point, and how that point moves with the goal.

At rest, the field's pull and the contacts' forces cancel and every pressed contact sits at the margin. Differentiating
those equations gives the end point's exact derivative without going back through the steps. The pull and the contact
rates are closed forms; their own derivatives, which bring in the surfaces' curvature, are central differences of those.
"""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rig import Rig, columns_of, frames_of, points_of
from cloaf.body.rotations import turned
from cloaf.flow.solver.projection import Goal, contact_terms, field_terms
from cloaf.native import kernel

NUDGE_RAD = 1e-7


@kernel
def _residual(rig: Rig, rest: NDArray, local: NDArray, goal: Goal, contacts: NDArray, forces: NDArray) -> NDArray:
    """The net force on each free axis (n,), followed by the contacts' gaps (K,)."""
    frames = frames_of(rig, rest, local)
    columns, size = columns_of(goal.free, len(local))
    net = field_terms(rig, rest, frames, goal, columns, size, np.bool_(False))[0]
    gaps, rates = contact_terms(rig, rest, frames, contacts, columns, size)
    for k in range(len(forces)):
        for i in range(size):
            net[i] += forces[k] * rates[k, i]
    return np.concatenate((net, gaps))


@kernel
def _nudged(local: NDArray, joint: int, axis: int, angle: float) -> NDArray:
    rotvecs = np.zeros((len(local), 3))
    rotvecs[joint, axis] = angle
    return turned(local, rotvecs)


@kernel
def stiffness(rig: Rig, rest: NDArray, local: NDArray, goal: Goal, contacts: NDArray, forces: NDArray) -> NDArray:
    """Minus the derivative (n, n) of the net force as the free joints turn: the Hessian of the Lagrangian."""
    columns, size = columns_of(goal.free, len(local))
    result = np.empty((size, size))
    for joint in range(len(local)):
        for axis in range(3 if columns[joint] >= 0 else 0):
            ahead = _residual(rig, rest, _nudged(local, joint, axis, NUDGE_RAD), goal, contacts, forces)
            behind = _residual(rig, rest, _nudged(local, joint, axis, -NUDGE_RAD), goal, contacts, forces)
            for i in range(size):
                result[i, columns[joint] + axis] = (behind[i] - ahead[i]) / (2 * NUDGE_RAD)
    return result


def sensitivity(rig: Rig, rest: NDArray, local: NDArray, goal: Goal, contacts: NDArray, forces: NDArray) -> NDArray:
    """The turn of each joint of the end point per turn of each joint of the goal (3 J, 3 J), in the joints' frames."""
    columns, size = columns_of(goal.free, len(local))
    rates = contact_terms(rig, rest, frames_of(rig, rest, local), contacts, columns, size)[1]
    felt = np.bitwise_or.reduce(rig.movers[np.r_[goal.vertex_ids, contacts[:, 1:].ravel()]]) | goal.free

    def residual(joint: int, axis: int, angle: float) -> NDArray:
        target = _nudged(goal.local, joint, axis, angle)
        moved = goal._replace(local=target, points=points_of(rig, rest, target, goal.vertex_ids))
        tracker = local if columns[joint] >= 0 else _nudged(local, joint, axis, angle)
        return _residual(rig, rest, tracker, moved, contacts, forces)

    drive = np.zeros((size + len(contacts), 3 * len(local)))
    for joint in range(1, len(local)):
        for axis in range(3 * (felt >> joint & 1)):
            change = residual(joint, axis, NUDGE_RAD) - residual(joint, axis, -NUDGE_RAD)
            drive[:, 3 * joint + axis] = change / (2 * NUDGE_RAD)
    system = np.block(
        [[stiffness(rig, rest, local, goal, contacts, forces), -rates.T], [-rates, np.zeros((len(rates),) * 2)]]
    )
    result = np.eye(3 * len(local))
    result[np.repeat(columns >= 0, 3)] = np.linalg.lstsq(system, drive, rcond=1e-12)[0][:size]
    return result
