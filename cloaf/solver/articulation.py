"""What a descent needs of a body: its limbs, the joints that may rotate, and the points whose moves are counted."""

import threading
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.rig import axis_columns
from cloaf.body.skeleton import FINGER_JOINTS, SHARED_JOINTS, TOES, descendants
from cloaf.collision.collider import Collider, collider_of
from cloaf.collision.posing import CollisionModel, ReferencePose
from cloaf.solver.descent import Workspace
from cloaf.solver.joints import Stiffness, stiffness_of
from cloaf.solver.limbs import HELD_M, Limbs, Parts, parts_of

T = TypeVar("T")

SAMPLE_POINTS = 800
"""The S of CLOAF's equation 5, where it is 1,000."""
SWINGS = {
    (1, 2, 4, 5): 0.6,  # hips and knees
    (3, 6, 9): 0.4,  # spine
    (12, 15): 0.7,  # neck and head
    (13, 14): 0.2,  # collars
    (16, 17, 18, 19): 1.0,  # shoulders and elbows
}
"""How far a random search for a clean pose rotates each joint, relative to the others."""
FINGER_SWINGS = (0.4, 0.0, 0.0)
"""The same for a finger's three joints."""
KEYPOINT_JOINTS = (1, 2, 4, 5, 7, 8, 16, 17, 18, 19, 20, 21)
"""The hips, knees, ankles, shoulders, elbows and wrists, which are what a photo fixes best."""
KEYPOINT_SHARE = 0.9
"""With a camera, these joints carry this share of the sample points' weight, and the skin carries the rest."""
CAMERA_DAMPING = 0.25
"""With a camera, rotating a joint costs this share of what it otherwise does, since moves in depth cost less too."""
CACHE_CAPACITY = 4096


@dataclass(frozen=True, eq=False)
class Articulation:
    """The solver's view of a body, whatever its shape and pose. Any number of threads may share one."""

    collider: Collider
    parts: Parts
    turnable: NDArray  # (J,) whether a repair may rotate a joint
    sample_ids: NDArray  # (S,) rows of the rest shape, joint after joint; its vertices are spread as all of them are
    sample_joints: NDArray  # (S,) the joint with most weight on each
    sample_weights: NDArray  # (S,)
    stiffness: Stiffness
    swings: NDArray  # (J,) as in `SWINGS`
    helpers: Limbs = frozenset()  # the limbs that may move whenever a large limb collides
    _cache: dict[Hashable, Any] = field(default_factory=dict, init=False)
    _per_thread: threading.local = field(default_factory=threading.local, init=False)

    def colliding_limbs(
        self, reference: ReferencePose, rotations: NDArray | None = None, approximate: bool = False
    ) -> Limbs:
        """Return the limbs to blame in a reference pose, or in a pose (J, 3, 3) near it. A clean pose has none."""
        near = None if rotations is None else (self.collision_model(self.turnable, approximate), rotations)
        crossing = self.collider.touching_parts(reference, self.group_parts, self.num_parts, near=near)
        return self.cached(crossing.tobytes(), lambda: self.parts.limbs_to_blame(crossing))

    def limbs_to_free(self, blamed: Limbs, reference: ReferencePose, rotations: NDArray) -> Limbs:
        """Return the limbs that may move to repair a pose (J, 3, 3) in which some are `blamed`."""
        if blamed & self.trunks:  # The spine carries the other limbs, so they may have to give way to it.
            blamed |= self.large_limbs
        free = blamed | self.helpers if blamed & self.large_limbs else blamed
        if not self.fingers:
            return free
        model = self.collision_model(self.turnable, approximate=True)
        near = self.collider.touching_parts(reference, self.group_parts, self.num_parts, HELD_M, (model, rotations))
        return free | self.parts.helping_fingers(blamed, near)

    def limbs_beyond(self, distances: NDArray, limit: float) -> Limbs:
        """Return the limbs that have a sample point whose distance (S,) exceeds `limit`."""
        return frozenset(self.sample_limbs[distances > limit].tolist())

    def joints_of(self, limbs: Limbs) -> NDArray[np.bool_]:
        """Return the mask (J,) of the joints of some limbs that a repair may rotate."""
        return self.cached(limbs, lambda: np.isin(self.limb_of_joint, list(limbs)) & self.turnable)

    def mean(self, values: NDArray) -> float:
        """Return the weighted mean of one value (S,) for each sample point."""
        return float((self._sample_shares * values).sum())

    def columns_and_spans(self, free: NDArray[np.bool_]) -> tuple[NDArray, NDArray]:
        """Return a `Goal`'s columns (J,) and spans (J, 2) for a mask (J,) of free joints."""

        def build() -> tuple[NDArray, NDArray]:
            """Give an empty span to each joint that has no free joint above it."""
            starts = np.searchsorted(self.sample_joints, np.arange(len(free) + 1))
            spans = np.stack([starts[:-1], starts[1:]], axis=1)
            can_move = free @ descendants(self.collider.rig.parents) > 0
            return axis_columns(free), spans * can_move[:, None]

        return self.cached(("columns", free.tobytes()), build)

    def collision_model(self, free: NDArray[np.bool_], approximate: bool) -> CollisionModel:
        """Return the model with which to test poses near a reference while the `free` joints (J,) rotate."""
        if not approximate:
            return self.collider.model
        return self.cached(("model", free.tobytes()), lambda: self.collider.approximate_model(free))

    def samples_of(self, rest: NDArray) -> NDArray:
        """Return the sample points of a rest shape with their weights, (S, 4)."""
        # Consecutive poses usually share one rest shape, so each thread keeps its last answer.
        if getattr(self._per_thread, "rest", None) is not rest:
            self._per_thread.samples = np.column_stack([rest[self.sample_ids], self.sample_weights])
            self._per_thread.rest = rest
        return self._per_thread.samples

    def workspace(self, num_axes: int) -> Workspace:
        """Return this thread's workspace for a descent with so many free axes."""
        workspaces = vars(self._per_thread).setdefault("workspaces", {})
        if num_axes not in workspaces:
            max_contacts = 128 + 4 * num_axes  # Only about one for each axis can be active, but many more come near.
            workspaces[num_axes] = Workspace.allocate(num_axes, len(self.turnable), len(self.sample_ids), max_contacts)
        return workspaces[num_axes]

    def cached(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return the result of `build()`, which is kept under a key until the cache fills up and is emptied."""
        value = self._cache.get(key)
        if value is None:
            if len(self._cache) > CACHE_CAPACITY:
                self._cache.clear()
            value = build()
            self._cache[key] = value
        return value

    @cached_property
    def for_camera(self) -> "Articulation":
        """The same body for a repair that should keep the limb joints where a photo shows them.

        By the skin alone, a knee is cheap to move, because a thigh has few vertices. So the joints become sample points
        too. And a thigh that is deep in the belly cannot leave it in depth, so the whole body may give way.
        """
        rig = self.collider.rig
        keypoints = np.array(KEYPOINT_JOINTS)
        keypoint_weights = np.full(len(keypoints), KEYPOINT_SHARE / len(keypoints))
        # A rest shape lists its joints after its vertices, and a joint rides on its parent.
        ids = np.concatenate([self.sample_ids, rig.num_vertices + keypoints])
        joints = np.concatenate([self.sample_joints, rig.parents[keypoints]])
        weights = np.concatenate([(1 - KEYPOINT_SHARE) * self.sample_weights, keypoint_weights])
        order = np.argsort(joints, kind="stable")
        return replace(
            self,
            sample_ids=ids[order],
            sample_joints=joints[order],
            sample_weights=weights[order],
            stiffness=self.stiffness.scaled(CAMERA_DAMPING),
            helpers=self.large_limbs,
        )

    @property
    def num_parts(self) -> int:
        return len(self.parts.limb)

    @cached_property
    def limb_of_joint(self) -> NDArray:
        """(J,) the limb to which each joint belongs."""
        return self.parts.limb[self.parts.of_joint]

    @cached_property
    def sample_limbs(self) -> NDArray:
        """(S,) the limb that carries each sample point."""
        return self.limb_of_joint[self.sample_joints]

    @cached_property
    def group_parts(self) -> NDArray:
        """(G,) the part to which each of the collider's groups of triangles belongs."""
        return self.parts.of_joint[self.collider.surface.group_joint]

    @cached_property
    def fingers(self) -> Limbs:
        """The limbs that are fingers, if those can move."""
        return frozenset(self.parts.limb[self.parts.fingers].tolist())

    @cached_property
    def trunks(self) -> Limbs:
        """The limbs that are torsos, of which a group of people has several."""
        return frozenset(self.parts.limb[self.parts.trunk].tolist())

    @cached_property
    def large_limbs(self) -> Limbs:
        """Every limb but the fingers."""
        return frozenset(self.parts.carrier.tolist())

    @cached_property
    def _sample_shares(self) -> NDArray:
        return self.sample_weights / self.sample_weights.sum()


def articulation_of(body: BodyArrays, crease: float, gap: float = 0.0, fingers: bool = False) -> Articulation:
    """Return a body's articulation for a crease distance and a gap in metres. `fingers` move only if it has them."""
    fingers = fingers and body.num_joints > FINGER_JOINTS
    key = ("articulation", crease, gap, fingers)
    return body.derived(key, lambda: _build_articulation(body, collider_of(body, crease, gap), fingers))


def _build_articulation(body: BodyArrays, collider: Collider, fingers: bool) -> Articulation:
    """Return the articulation in which the root, the toes and the face never move."""
    joints = np.arange(body.num_joints)
    turnable = (joints > 0) & (joints < SHARED_JOINTS) & ~np.isin(joints, TOES)
    swings = np.zeros(body.num_joints)
    for similar_joints, swing in SWINGS.items():
        swings[list(similar_joints)] = swing
    if fingers:
        turnable[-FINGER_JOINTS:] = True
        swings[-FINGER_JOINTS:] = np.resize(FINGER_SWINGS, FINGER_JOINTS)

    sample_ids = _spread_vertices(collider, SAMPLE_POINTS)
    sample_joints = body.weights[sample_ids].argmax(axis=1)
    by_joint = np.argsort(sample_joints, kind="stable")
    return Articulation(
        collider=collider,
        parts=parts_of(body.parents, fingers),
        turnable=turnable,
        sample_ids=sample_ids[by_joint],
        sample_joints=sample_joints[by_joint],
        sample_weights=np.full(SAMPLE_POINTS, 1 / SAMPLE_POINTS),
        stiffness=stiffness_of(body.joint_regressor @ body.template),
        swings=swings,
    )


def _spread_vertices(collider: Collider, count: int) -> NDArray[np.int64]:
    """Return `count` vertices that are spread as all of them are, by taking them evenly in the order of the leaves."""
    corners = collider.surface.clusters.corners
    _, first_occurrences = np.unique(corners, return_index=True)
    vertices = corners[np.sort(first_occurrences)].astype(np.int64)
    return vertices[np.linspace(0, len(vertices) - 1, count).astype(int)]
