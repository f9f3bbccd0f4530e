"""The balance of forces at the flow's end point: Newton's steps towards it, and how it moves with the goal.

At rest, the field's pull and the contacts' forces cancel and every pressed contact sits at the margin. Differentiating
those equations gives the end point's exact derivative without going back through the steps. The pull and the contact
rates are closed forms; their own derivatives, which bring in the surfaces' curvature, are central differences of those.
"""

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rig import bend, carry, chain
from cloaf.body.vectors import row, store
from cloaf.collision.search import Anchor, Shell
from cloaf.native import int64, tight
from cloaf.solver.descent import Room, room_for
from cloaf.solver.projection import Goal, advance, contact_terms, field_terms
from cloaf.solver.qp import cholesky

NUDGE_RAD = 1e-7
MOST_GAIN = 10.0
"""Away from rest, no turn of the goal is taken to turn the end point more than this times as far."""


@tight
def _differentiate(
    shell: Shell,
    anchor: Anchor,
    local: NDArray,
    goal: Goal,
    room: Room,
    nudges: NDArray,
    poses: NDArray,
    tables: tuple,
    out: NDArray,
) -> None:
    """Write into each row of `out` (m, n + K) the derivative of the net forces and the gaps along one of the nudges.

    A nudge is a joint, an axis, and whether it turns the pose and the goal. The last one should turn neither, which
    leaves the room with the terms of the pose itself. `goal` is overwritten, and `poses` holds it and room for a pose.
    """
    (frames, bends, columns, unit), terms, contacts = tables, room.terms, room.contacts
    rig, size, forces, tracker = shell.rig, len(terms.pull), room.programme.forces, poses[1]
    for step in range(2 * len(nudges)):
        at, angle = step >> 1, NUDGE_RAD if step & 1 else -NUDGE_RAD
        joint, axis = nudges[at, 0], unit[nudges[at, 1]]
        columns[joint] = 0
        advance(columns, axis, angle * nudges[at, 2], local, tracker)
        advance(columns, axis, angle * nudges[at, 3], poses[0], goal.local)
        columns[joint] = -1
        if nudges[at, 3] or (at and nudges[at - 1, 3]):
            chain(rig.parents, rig.slides, anchor.corrected, goal.local, frames)
            for carrier in range(len(columns)):
                for s in range(goal.spans[carrier, 0], goal.spans[carrier, 1]):
                    store(goal.points, s, carry(frames, carrier, row(goal.samples, s)))
        chain(rig.parents, rig.slides, anchor.corrected, tracker, frames)
        bend(anchor.local, tracker, bends)
        field_terms(rig.parents, rig.slides, frames, tracker, goal, terms)
        for k in range(len(forces)):
            contact_terms(shell, anchor.corrected, tracker, frames, bends, goal.columns, contacts, k, room.corners)
            out[at, size + k] += contacts.gaps[k] / (2 * angle)
            for i in range(size):
                terms.pull[i] += forces[k] * contacts.rates[k, i]
        for i in range(size):
            out[at, i] += terms.pull[i] / (2 * angle)


class Balance:
    """The derivatives at a pose, given the contacts (K, 5) that are pressed there and their forces (K,)."""

    def __init__(
        self, shell: Shell, anchor: Anchor, local: NDArray, goal: Goal, contacts: NDArray, forces: NDArray
    ) -> None:
        self.given, self.goal, self.free = (shell, anchor, local), goal, goal.columns >= 0
        self.room = room_for(size := 3 * int(self.free.sum()), len(local), len(goal.samples), len(forces))
        self.room.contacts.which[:], self.room.programme.forces[:] = contacts, forces
        self.stiffness = -self._along(np.flatnonzero(self.free), True, False)[:size]
        """(n, n) the Hessian of the Lagrangian."""
        lower = np.tril(self.room.terms.metric)
        self.metric, self.rates = lower + np.tril(lower, -1).T, self.room.contacts.rates

    def _along(self, joints: NDArray, pose: NDArray | bool, goal: bool) -> NDArray:
        count, nudges = len(self.free), np.zeros((len(joints) + 1, 3, 4), np.int64)
        nudges[:-1, :, 0] = joints[:, None]
        nudges[..., 1] = range(3)
        nudges[:-1, :, 2].T[:] = pose
        nudges[:-1, :, 3] = goal
        nudges = nudges.reshape(-1, 4)[:-2]
        own = self.goal._replace(local=self.goal.local.copy(), points=self.goal.points.copy())
        tables = np.zeros((5 * count, 4)), np.zeros((count, 10)), np.full(count, -1), np.eye(3)
        out = np.zeros((len(nudges), sum(self.room.contacts.rates.shape)))
        _differentiate(*self.given, own, self.room, nudges, np.stack([own.local] * 2), tables, out)
        return out[:-1].T

    def newton_factor(self) -> NDArray:
        """Factor the true Hessian, stiffened along the pressed contacts, or as much of it as is positive definite."""
        curved = (self.stiffness + self.stiffness.T) / 2 + 100 * np.einsum("ki,kj->ij", self.rates, self.rates)
        for share in (1.0, 0.9, 0.6, 0.0):
            if _factored(factor := np.ascontiguousarray(share * curved + (1 - share) * self.metric)):
                break
        return factor

    def sensitivity(self, at_rest: bool) -> NDArray:
        """The free axes' turns (n, 3 J) per turn of each joint of the goal, all in the joints' frames.

        Away from rest the forces do not balance, and the curvature may give any number. It is then left out.
        """
        joints, size = np.arange(len(self.free)), len(self.metric)
        drive, hessian = self._along(joints, ~self.free, True), self.stiffness if at_rest else self.metric
        system = np.block([[hessian, -self.rates.T], [-self.rates, np.zeros((len(self.rates),) * 2)]])
        turns = np.linalg.lstsq(system, drive, rcond=1e-12)[0][:size]
        if at_rest:
            return turns
        left, gains, right = np.linalg.svd(turns, full_matrices=False)
        return left * np.minimum(gains, MOST_GAIN) @ right


@tight
def _factored(matrix: NDArray) -> bool:
    return cholesky(matrix, int64(0), len(matrix))
