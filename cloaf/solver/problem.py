"""One pose to repair: what collides in it, which joints may therefore turn, and the direct field towards it."""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rig import carried_points
from cloaf.body.rotations import differences, identities, turned
from cloaf.collision.search import Anchor, Hits
from cloaf.solver.articulation import Articulation
from cloaf.solver.camera import NO_CAMERA, Camera
from cloaf.solver.descent import Tolerances, descend
from cloaf.solver.limbs import Limbs
from cloaf.solver.projection import Goal

SOFTNESS_M = 0.01
FINGER_STRIDE_M = 0.006
"""The longest step while a finger is free: under half its thickness."""
GRID_RAD = 2.0**-6
NO_CONTACTS = np.zeros((0, 5), np.int64)
NO_FACTOR = np.zeros((0, 0))


def lengths(vectors: NDArray) -> NDArray:
    """Return the lengths (S,) of vectors (S, 3)."""
    return np.sqrt(np.einsum("sk,sk->s", vectors, vectors))


class Descent(NamedTuple):
    local: NDArray  # (J, 3, 3), clean
    path: NDArray  # (steps, J, 3, 3) every pose on the way, `local` included
    contacts: NDArray = NO_CONTACTS  # (K, 5) those that are pressed
    forces: NDArray = np.zeros(0)  # (K,)
    at_rest: bool = False


class Problem:
    """A target pose (J, 3, 3) on one rest shape, which is tested from an anchor at or near it.

    With `hasty` tests, a pose that is taken for clean may rarely not be, and the caller must test the result.
    With a `camera`, moves along its rays count less, both in the descent and wherever ways out are compared.
    """

    def __init__(
        self,
        articulation: Articulation,
        rest: NDArray,
        target: NDArray,
        anchor: Anchor | None = None,
        hasty: bool = False,
        camera: Camera = NO_CAMERA,
    ) -> None:
        self.articulation = articulation
        self.rest = rest
        self.target = target
        self.hasty = hasty
        self.camera = camera
        self._anchor = anchor

    @cached_property
    def anchor(self) -> Anchor:
        return self._anchor or self.articulation.collider.anchors([self.rest], self.target[None])[0]

    def colliding_in(self, local: NDArray) -> Limbs:
        """The limbs that collide in a pose on this shape; none if it is clean."""
        return self.articulation.colliding(self.anchor, local, self.hasty)

    @cached_property
    def colliding(self) -> Limbs:
        return self.colliding_in(self.target)

    @cached_property
    def limbs(self) -> Limbs:
        """Those that a repair may turn."""
        return self.articulation.to_free(self.colliding, self.anchor, self.target)

    @cached_property
    def samples(self) -> NDArray:
        return self.articulation.samples_of(self.rest)

    def points(self, local: NDArray) -> NDArray:
        articulation = self.articulation
        return carried_points(articulation.collider.rig, self.rest, local, articulation.sample_joints, self.samples)

    @cached_property
    def target_points(self) -> NDArray:
        return self.points(self.target)

    def offsets(self, local: NDArray) -> NDArray:
        """Return the vectors (S, 3) in metres from the sample points' targets to their places in a pose."""
        return self.points(local) - self.target_points

    def foreshortened(self, offsets: NDArray) -> NDArray:
        """Return the sample points' offsets (S, 3), shrunk along the camera's rays if there is a camera."""
        return self.camera.foreshortened(offsets, self.target_points)

    def moves(self, local: NDArray) -> NDArray:
        """Return how far each sample point is from its target, (S,) in metres, as the camera's metric counts it."""
        return lengths(self.foreshortened(self.offsets(local)))

    def mean_move(self, local: NDArray) -> float:
        """Return the weighted mean of `moves`, by which ways out are compared."""
        return self.articulation.mean(self.moves(local))

    def mix(self, limbs: Limbs, local: NDArray, others: NDArray | None = None) -> NDArray:
        """Some limbs from one pose, and the rest from another, by default the target."""
        return np.where(
            self.articulation.joints_of(limbs)[:, None, None], local, self.target if others is None else others
        )

    def towards(self, target: NDArray) -> "Problem":
        return Problem(self.articulation, self.rest, target, self.anchor, self.hasty, self.camera)

    def rounded(self) -> "Problem":
        """Put the target and the camera on grids, so that problems which differ by rounding get the same search."""
        straight = identities(len(self.target))
        target = turned(straight, np.round(differences(straight, self.target) / GRID_RAD) * GRID_RAD)
        return Problem(self.articulation, self.rest, target, hasty=self.hasty, camera=self.camera.rounded(GRID_RAD))

    def goal(self, free: NDArray[np.bool_]) -> Goal:
        """The direct field: each point that the free joints (J,) carry heads straight for its place in the target."""
        columns, spans = self.articulation.freed(free)
        return Goal(
            columns=columns,
            local=self.target,
            spans=spans,
            samples=self.samples,
            points=self.target_points,
            softness=SOFTNESS_M,
            stiffness=self.articulation.stiffness,
            camera_centre=self.camera.centre,
            depth_weight=self.camera.depth_weight,
        )

    def flow(
        self,
        start: NDArray,
        goal: Goal,
        tolerances: Tolerances,
        hint: NDArray = NO_CONTACTS,
        factor: NDArray = NO_FACTOR,
    ) -> Descent:
        """Checked steps from a clean pose. `hint` (K, 5) are contacts that are likely to be met."""
        articulation = self.articulation
        collider = self.articulation.collider
        path = np.empty((tolerances.budget + 1, *start.shape))
        room, (_, mesh, found, ranks) = articulation.room(int(goal.columns.max()) + 3), collider.room
        hint = hint[: len(room.contacts.which) // 2]
        path[0], room.contacts.which[: len(hint)], room.programme.forces[:] = start, hint, 0
        hits = Hits(found, ranks, articulation.group_parts, articulation.untouched())
        shell = articulation.shell(goal.columns >= 0, self.hasty)
        if articulation.fingers and (goal.columns[articulation.joints_of(articulation.fingers)] >= 0).any():
            tolerances = tolerances._replace(stride=FINGER_STRIDE_M)
        meshes = mesh, collider.mesh_for(self.anchor)
        steps, count, at_rest = descend(
            shell, self.anchor, goal, tolerances, factor, meshes, hits, room, len(hint), path
        )
        pressed = (room.programme.forces[:count] > 0).nonzero()[0]
        contacts, forces = room.contacts.which[pressed], room.programme.forces[pressed]
        return Descent(path[steps].copy(), path[1 : steps + 1], contacts, forces, at_rest)

    def flow_along(
        self, start: NDArray, waypoints: Iterable[NDArray], free: NDArray[np.bool_], tolerances: Tolerances
    ) -> Descent:
        """Checked steps towards each of some poses (J, 3, 3) in turn, which need not be clean."""
        descent, paths = Descent(start, start[None]), []
        for waypoint in waypoints:
            descent = self.flow(descent.local, self.towards(waypoint).goal(free), tolerances, descent.contacts)
            paths.append(descent.path)
        return descent._replace(path=np.concatenate([start[None], *paths]))
