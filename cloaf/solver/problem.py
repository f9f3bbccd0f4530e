"""One pose to repair: what collides in it, which joints may therefore move, and the descent towards it.

The colliding pose is the *target*, CLOAF's Theta_1. A descent starts from a clean pose, Theta_0, and by default follows
the *direct field*, in which every sample point heads straight for its place in the target.
"""

from collections.abc import Iterable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from cloaf.body.rig import rigid_points
from cloaf.body.rotations import apply_rotvecs, identities, relative_rotvecs
from cloaf.collision.posing import ReferencePose
from cloaf.solver.articulation import Articulation
from cloaf.solver.camera import NO_CAMERA, Camera
from cloaf.solver.descent import Tolerances, checked_descent
from cloaf.solver.limbs import Limbs
from cloaf.solver.projection import Goal

SOFTNESS_M = 0.01
"""The scale of the Charbonnier cost. Beyond it, a point's distance from its target counts linearly, not squared."""
FINGER_STEP_M = 0.006
"""The longest step while a finger is free, which is under half its thickness."""
GRID_RAD = 2.0**-6
"""The spacing of the grid of `Problem.rounded`."""
NO_CONTACTS = np.zeros((0, 5), np.int64)
NO_FACTOR = np.zeros((0, 0))


def lengths(vectors: NDArray) -> NDArray:
    """Return the lengths (S,) of vectors (S, 3), in less time than `np.linalg.norm` takes."""
    return np.sqrt(np.einsum("sk,sk->s", vectors, vectors))


class Descent(NamedTuple):
    """Where a descent has ended, and how it got there."""

    rotations: NDArray  # (J, 3, 3) a clean pose
    path: NDArray  # (steps, J, 3, 3) every pose on the way, the last included
    contacts: NDArray = NO_CONTACTS  # (K, 5) those that are active at the end
    multipliers: NDArray = np.zeros(0)  # (K,) their Lagrange multipliers
    converged: bool = False


class Problem:
    """A target pose (J, 3, 3) on one rest shape (V + J, 3).

    Args:
        reference: a pose at or near the target, from which other poses are tested. By default it is the target.
        approximate: use the approximate tests of `cloaf.collision.collider`. A pose that they take for clean may
            rarely not be, so the caller must test the result.
        camera: moves along its rays count less, both in the descent and wherever results are compared.
    """

    def __init__(
        self,
        articulation: Articulation,
        rest: NDArray,
        target: NDArray,
        reference: ReferencePose | None = None,
        approximate: bool = False,
        camera: Camera = NO_CAMERA,
    ) -> None:
        self.articulation = articulation
        self.rest = rest
        self.target = target
        self.approximate = approximate
        self.camera = camera
        if reference is not None:
            self.reference = reference

    def descend(
        self,
        start: NDArray,
        goal: Goal,
        tolerances: Tolerances,
        hint: NDArray = NO_CONTACTS,
        factor: NDArray = NO_FACTOR,
    ) -> Descent:
        """Return the checked descent from a clean pose (J, 3, 3) towards a goal.

        Args:
            hint: contacts (K, 5) that are likely to be met.
            factor: from `KKTSystem.newton_factor`, to take Newton's steps in place of Gauss-Newton's.
        """
        articulation = self.articulation
        collider = articulation.collider
        free = goal.columns >= 0
        if articulation.fingers and free[articulation.joints_of(articulation.fingers)].any():
            tolerances = tolerances._replace(max_step=FINGER_STEP_M)

        workspace = articulation.workspace(num_axes=int(goal.columns.max()) + 3)
        contacts = workspace.known.contacts
        multipliers = workspace.qp.multipliers
        hint = hint[: len(contacts) // 2]  # The other half is for the contacts that the descent finds.
        contacts[: len(hint)] = hint
        multipliers[:] = 0
        path = np.empty((tolerances.budget + 1, *start.shape))
        path[0] = start

        model = articulation.collision_model(free, self.approximate)
        meshes = collider.workspace.spare_mesh, collider.mesh_for(self.reference)
        hits = collider.empty_hits(articulation.group_parts, articulation.num_parts)
        num_steps, num_contacts, converged = checked_descent(
            model, self.reference, goal, tolerances, factor, meshes, hits, workspace, len(hint), path
        )
        active = np.flatnonzero(multipliers[:num_contacts] > 0)
        return Descent(
            path[num_steps].copy(), path[1 : num_steps + 1], contacts[active], multipliers[active], converged
        )

    def descend_along(
        self, start: NDArray, waypoints: Iterable[NDArray], free: NDArray[np.bool_], tolerances: Tolerances
    ) -> Descent:
        """Return the descent towards each waypoint (J, 3, 3) in turn, with `start` first on its path.

        The waypoints need not be clean.
        """
        descent = Descent(start, start[None])
        paths = [descent.path]
        for waypoint in waypoints:
            goal = self.towards(waypoint).goal(free)
            descent = self.descend(descent.rotations, goal, tolerances, descent.contacts)
            paths.append(descent.path)
        return descent._replace(path=np.concatenate(paths))

    def goal(self, free: NDArray[np.bool_]) -> Goal:
        """Return the direct field towards the target, for a mask (J,) of the joints that may rotate."""
        columns, spans = self.articulation.columns_and_spans(free)
        return Goal(
            columns=columns,
            rotations=self.target,
            spans=spans,
            samples=self.samples,
            points=self.target_points,
            softness=SOFTNESS_M,
            stiffness=self.articulation.stiffness,
            camera_centre=self.camera.centre,
            depth_weight=self.camera.depth_weight,
        )

    @cached_property
    def reference(self) -> ReferencePose:
        """The pose whose correctives are known, and from which all others are tested."""
        return self.articulation.collider.reference_poses([self.rest], self.target[None])[0]

    def colliding_in(self, rotations: NDArray) -> Limbs:
        """Return the limbs that collide in a pose (J, 3, 3) on this shape. A clean pose has none."""
        return self.articulation.colliding_limbs(self.reference, rotations, self.approximate)

    def first_clean(self, poses: NDArray) -> NDArray | None:
        """Return the first clean one of some poses (K, J, 3, 3). That is quicker than asking what collides in each."""
        articulation = self.articulation
        model = articulation.collision_model(articulation.turnable, self.approximate)
        index = articulation.collider.first_clean(self.reference, model, poses)
        return None if index is None else poses[index]

    @cached_property
    def colliding(self) -> Limbs:
        """The limbs that collide in the target."""
        return self.colliding_in(self.target)

    @cached_property
    def limbs(self) -> Limbs:
        """The limbs that a repair may move."""
        return self.articulation.limbs_to_free(self.colliding, self.reference, self.target)

    @cached_property
    def samples(self) -> NDArray:
        """(S, 4) the sample points in the rest shape, and their weights."""
        return self.articulation.samples_of(self.rest)

    def points(self, rotations: NDArray) -> NDArray:
        """Return the sample points in a pose (J, 3, 3), (S, 3) in metres."""
        articulation = self.articulation
        return rigid_points(articulation.collider.rig, self.rest, rotations, articulation.sample_joints, self.samples)

    @cached_property
    def target_points(self) -> NDArray:
        """(S, 3) where the sample points should go, in metres."""
        return self.points(self.target)

    def offsets(self, rotations: NDArray) -> NDArray:
        """Return the vectors (S, 3) in metres from the sample points' targets to their places in a pose."""
        return self.points(rotations) - self.target_points

    def foreshortened(self, offsets: NDArray) -> NDArray:
        """Return the sample points' offsets (S, 3), shrunk along the camera's rays if there is a camera."""
        return self.camera.foreshortened(offsets, self.target_points)

    def moves(self, rotations: NDArray) -> NDArray:
        """Return how far each sample point is from its target, (S,) in metres, as the camera's metric counts it."""
        return lengths(self.foreshortened(self.offsets(rotations)))

    def mean_move(self, rotations: NDArray) -> float:
        """Return the weighted mean of `moves` in metres, by which two repairs are compared."""
        return self.articulation.mean(self.moves(rotations))

    def mix(self, limbs: Limbs, rotations: NDArray, others: NDArray | None = None) -> NDArray:
        """Return poses (..., J, 3, 3) with some limbs from `rotations`, and the rest from `others` or the target."""
        if others is None:
            others = self.target
        return np.where(self.articulation.joints_of(limbs)[:, None, None], rotations, others)

    def towards(self, target: NDArray) -> "Problem":
        """Return the problem with another target (J, 3, 3), which is tested from the same reference pose."""
        return Problem(self.articulation, self.rest, target, self.reference, self.approximate, self.camera)

    def rounded(self) -> "Problem":
        """Return the problem with its target and camera on grids, so that rounding errors cannot steer a search."""
        rest_pose = identities(len(self.target))
        rotvecs = np.round(relative_rotvecs(rest_pose, self.target) / GRID_RAD) * GRID_RAD
        target = apply_rotvecs(rest_pose, rotvecs)
        camera = self.camera.rounded(GRID_RAD)
        return Problem(self.articulation, self.rest, target, approximate=self.approximate, camera=camera)
