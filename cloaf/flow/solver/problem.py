"""One pose to repair: what collides in it, which joints may therefore turn, and the direct field towards it."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.rig import EVERY_JOINT, Rig, points_of, rig_of
from cloaf.body.skeleton import LIMB_NAMES, SHARED_JOINTS, TORSO, limbs_of_joints
from cloaf.collision.search import Anchor, Mesh, anchor_at, crossings, mesh_near
from cloaf.collision.surface import Surface, surface_of
from cloaf.flow.solver.descent import Descent, Tolerances, descend
from cloaf.flow.solver.projection import Goal

SAMPLE_POINTS = 800
SOFTNESS_M = 0.01
DAMPING = 1.5e-5
"""What turning a joint by a radian costs, as a mean squared vertex move in square metres."""
END_DAMPING = 7e-5
"""The same for wrists and ankles. They move so few vertices that they would otherwise absorb every correction."""
NO_CONTACTS = np.zeros((0, 5), np.int64)


@dataclass(frozen=True, eq=False)
class Articulation:
    """The tables that the flow needs of a body. A set of limbs is a frozenset of indices into `LIMB_NAMES`."""

    rig: Rig
    surface: Surface
    limb_of_joint: NDArray  # (J,)
    limb_joints: tuple[int, ...]  # for each limb, the set of its joints that a repair may turn
    samples: NDArray  # vertex ids, spread as the vertices are
    sample_limbs: NDArray
    damping: NDArray  # (J,)

    def joints_of(self, limbs: frozenset[int]) -> int:
        return sum(self.limb_joints[limb] for limb in limbs)

    def beyond(self, distances: NDArray, limit: float) -> frozenset[int]:
        """The limbs with a sample point whose distance (S,) exceeds `limit`."""
        return frozenset(self.sample_limbs[distances > limit].tolist())

    def mask_of(self, limbs: frozenset[int]) -> NDArray[np.bool_]:
        """(J, 1, 1), to choose between two poses' rotations with `np.where`."""
        return (self.joints_of(limbs) >> np.arange(len(self.limb_of_joint)) & 1).astype(bool)[:, None, None]

    def colliding(self, pairs: NDArray) -> frozenset[int]:
        """The limbs to blame for crossing faces (P, 2). The torso is to blame only where it crosses itself."""
        if not len(pairs):
            return frozenset()
        limbs = self.limb_of_joint[self.surface.face_joint[pairs]]
        blamed = frozenset(limbs.ravel().tolist())
        return blamed if (limbs == TORSO).all(1).any() else blamed - {TORSO}


EVERY_LIMB = frozenset(range(len(LIMB_NAMES)))


def articulation_of(body: BodyArrays, crease: float) -> Articulation:
    return body.derived(("articulation", crease), lambda: articulation_on(body, surface_of(body, crease)))


def articulation_on(body: BodyArrays, surface: Surface) -> Articulation:
    limbs = limbs_of_joints(body.parents)
    # The root, the toes, and everything past the wrists and in the face always stay as they were.
    turnable = [joint for joint in range(1, SHARED_JOINTS) if joint not in (10, 11)]
    damping = np.full(body.num_joints, DAMPING)
    damping[[7, 8, 20, 21]] = END_DAMPING
    in_leaf_order = surface.corners[np.sort(np.unique(surface.corners, return_index=True)[1])].astype(np.int64)
    samples = in_leaf_order[np.linspace(0, len(in_leaf_order) - 1, SAMPLE_POINTS).astype(int)]
    return Articulation(
        rig=rig_of(body),
        surface=surface,
        limb_of_joint=limbs,
        limb_joints=tuple(sum(1 << j for j in turnable if limbs[j] == limb) for limb in range(len(LIMB_NAMES))),
        samples=samples,
        sample_limbs=limbs[body.weights[samples].argmax(1)],
        damping=damping,
    )


class Problem:
    """A target pose (J, 3, 3) on one rest shape."""

    def __init__(
        self, articulation: Articulation, rest: NDArray, target: NDArray, anchor: Anchor | None = None
    ) -> None:
        self.articulation, self.rest, self.target, self._anchor = articulation, rest, target, anchor

    @property
    def anchor(self) -> Anchor:
        if self._anchor is None:
            self._anchor = anchor_at(self.articulation.rig, self.articulation.surface, self.rest, self.target)
        return self._anchor

    def mesh(self, local: NDArray) -> Mesh:
        return mesh_near(self.articulation.rig, self.articulation.surface, self.anchor, local)

    def colliding_in(self, local: NDArray) -> frozenset[int]:
        """The limbs that collide in a pose on this shape; none if it is clean."""
        return self.articulation.colliding(crossings(self.articulation.surface, self.mesh(local), EVERY_JOINT))

    @cached_property
    def colliding(self) -> frozenset[int]:
        return self.colliding_in(self.target)

    def points(self, local: NDArray) -> NDArray:
        return points_of(self.articulation.rig, self.rest, local, self.articulation.samples)

    @cached_property
    def target_points(self) -> NDArray:
        return self.points(self.target)

    def moves(self, local: NDArray) -> NDArray:
        """How far each sample point is from its target, in metres."""
        return np.linalg.norm(self.points(local) - self.target_points, axis=1)

    def mix(self, limbs: frozenset[int], local: NDArray, others: NDArray | None = None) -> NDArray:
        """Some limbs from one pose, and the rest from another, by default the target."""
        return np.where(self.articulation.mask_of(limbs), local, self.target if others is None else others)

    def towards(self, target: NDArray) -> "Problem":
        return Problem(self.articulation, self.rest, target, self._anchor)

    def goal(self, free: int) -> Goal:
        """The direct field: each point that a set of joints carries heads straight for its place in the target."""
        articulation = self.articulation
        carried = articulation.rig.carriers[articulation.samples] & free != 0
        ids, points = articulation.samples[carried], self.target_points[carried]
        return Goal(free, self.target, ids, points, 1 / len(carried), SOFTNESS_M, articulation.damping)

    def flow(self, start: NDArray, goal: Goal, tolerances: Tolerances, contacts: NDArray = NO_CONTACTS) -> Descent:
        return descend(
            self.articulation.rig, self.articulation.surface, self.rest, self.anchor, start, goal, contacts, tolerances
        )

    def flow_along(self, start: NDArray, waypoints: Iterable[NDArray], free: int, tolerances: Tolerances) -> Descent:
        """Checked steps towards each of some poses (J, 3, 3) in turn, which need not be clean."""
        descent, paths = Descent(start, start[None], NO_CONTACTS, np.zeros(0)), []
        for waypoint in waypoints:
            descent = self.flow(descent.local, self.towards(waypoint).goal(free), tolerances, descent.contacts)
            paths.append(descent.path)
        return descent._replace(path=np.concatenate([start[None], *paths]))
