"""What the flow needs of a body: its limbs, the joints that may turn, and the points whose moves are counted."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.rig import columns_of
from cloaf.body.skeleton import FINGER_JOINTS, SHARED_JOINTS, TOES, descendants
from cloaf.collision.collider import Collider, collider_of
from cloaf.collision.search import Anchor, Shell
from cloaf.solver.descent import Room, room_for
from cloaf.solver.joints import Stiffness, stiffness_of
from cloaf.solver.limbs import HELD_M, Limbs, Parts, parts_of

T = TypeVar("T")
SAMPLE_POINTS = 800
SWINGS = {(1, 2, 4, 5): 0.6, (3, 6, 9): 0.4, (12, 15): 0.7, (13, 14): 0.2, (16, 17, 18, 19): 1.0}
FINGER_SWINGS = (0.4, 0.0, 0.0)
MOST_REMEMBERED = 4096
KEYPOINT_JOINTS = (1, 2, 4, 5, 7, 8, 16, 17, 18, 19, 20, 21)
"""The hips, knees, ankles, shoulders, elbows and wrists, which are what a photo fixes best."""
KEYPOINT_SHARE = 0.9
"""With a camera, these joints carry this share of the sample points' weight, and the skin carries the rest."""
CAMERA_DAMPING = 0.25
"""With a camera, turning a joint costs this share of what it otherwise does, since moves in depth cost less too."""


@dataclass(frozen=True, eq=False)
class Articulation:
    collider: Collider
    parts: Parts
    turnable: NDArray  # (J,) the joints that a repair may turn
    sample_ids: NDArray  # (S,) rows of the rest shape, joint after joint; its vertices are spread as all of them are
    sample_joints: NDArray  # (S,) the joint with most weight on each
    sample_weights: NDArray  # (S,)
    stiffness: Stiffness
    swings: NDArray  # (J,) how far a search for a clean pose turns each joint, against the others
    helpers: Limbs = frozenset()  # those that may turn whenever a large limb collides
    _known: dict[Any, Any] = field(default_factory=dict, init=False)
    _rooms: threading.local = field(default_factory=threading.local, init=False)

    def remembered(self, key: Any, build: Callable[[], T]) -> T:
        if (value := self._known.get(key)) is None:
            if len(self._known) > MOST_REMEMBERED:
                self._known.clear()
            self._known[key] = value = build()
        return value

    @cached_property
    def for_camera(self) -> "Articulation":
        """The same body for a repair that should keep the limb joints where a photo shows them.

        By the skin alone, a knee is cheap to move, because a thigh has few vertices. So the joints become sample points
        too. And a thigh that is deep in the belly cannot leave it in depth, so the whole body may give way.
        """
        parents = self.collider.rig.parents
        num_vertices = len(self.collider.rig.skin_start) - 1
        keypoints = np.array(KEYPOINT_JOINTS)
        keypoint_weights = np.full(len(keypoints), KEYPOINT_SHARE / len(keypoints))
        # A rest shape lists its joints after its vertices, and a joint rides on its parent.
        ids = np.concatenate([self.sample_ids, num_vertices + keypoints])
        joints = np.concatenate([self.sample_joints, parents[keypoints]])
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

    @cached_property
    def _sample_shares(self) -> NDArray:
        return self.sample_weights / self.sample_weights.sum()

    def mean(self, values: NDArray) -> float:
        """Return the weighted mean of one value (S,) for each sample point."""
        return float((self._sample_shares * values).sum())

    @cached_property
    def limb_of_joint(self) -> NDArray:
        return self.parts.limb[self.parts.of_joint]

    @cached_property
    def sample_limbs(self) -> NDArray:
        return self.limb_of_joint[self.sample_joints]

    @cached_property
    def group_parts(self) -> NDArray:
        return self.parts.of_joint[self.collider.surface.group_joint]

    @cached_property
    def fingers(self) -> Limbs:
        return frozenset(self.parts.limb[self.parts.fingers].tolist())

    @cached_property
    def trunks(self) -> Limbs:
        return frozenset(self.parts.limb[self.parts.trunk].tolist())

    @cached_property
    def large_limbs(self) -> Limbs:
        return frozenset(self.parts.carrier.tolist())

    def joints_of(self, limbs: Limbs) -> NDArray[np.bool_]:
        """(J,) the joints of some limbs that a repair may turn."""
        return self.remembered(limbs, lambda: np.isin(self.limb_of_joint, list(limbs)) & self.turnable)

    def freed(self, free: NDArray[np.bool_]) -> tuple[NDArray, NDArray]:
        """A `Goal`'s columns and spans for some free joints (J,)."""

        def build() -> tuple[NDArray, NDArray]:
            edges = np.searchsorted(self.sample_joints, np.arange(len(free) + 1))
            moving = free @ descendants(self.collider.rig.parents) > 0
            return columns_of(free), np.stack([edges[:-1], edges[1:]], 1) * moving[:, None]

        return self.remembered(("freed", free.tobytes()), build)

    def shell(self, free: NDArray[np.bool_], hasty: bool) -> Shell:
        return (
            self.remembered(("shell", free.tobytes()), lambda: self.collider.hasty(free))
            if hasty
            else self.collider.shell
        )

    def samples_of(self, rest: NDArray) -> NDArray:
        last = getattr(self._rooms, "samples", None)
        if last is None or last[0] is not rest:
            self._rooms.samples = last = rest, np.column_stack([rest[self.sample_ids], self.sample_weights])
        return last[1]

    def room(self, size: int) -> Room:
        """This thread's, for a descent with so many free axes."""
        if (room := vars(self._rooms).get(key := str(size))) is None:
            vars(self._rooms)[key] = room = room_for(size, len(self.turnable), len(self.sample_ids), 128 + 4 * size)
        return room

    def untouched(self) -> NDArray[np.bool_]:
        return np.zeros((len(self.parts.limb),) * 2, bool)

    def beyond(self, distances: NDArray, limit: float) -> Limbs:
        """The limbs with a sample point whose distance (S,) exceeds `limit`."""
        return frozenset(self.sample_limbs[distances > limit].tolist())

    def colliding(self, anchor: Anchor, local: NDArray | None = None, hasty: bool = False) -> Limbs:
        """The limbs to blame in a pose near an anchor, or in its own."""
        near = None if local is None else (self.shell(self.turnable, hasty), local)
        touched = self.collider.touching(anchor, self.group_parts, len(self.parts.limb), near=near)
        return self.remembered(touched.tobytes(), lambda: self.parts.blamed(touched))

    def to_free(self, blamed: Limbs, anchor: Anchor, local: NDArray) -> Limbs:
        """The limbs that may turn to repair a pose in which some are `blamed`."""
        if blamed & self.trunks:
            blamed |= self.large_limbs
        free = blamed | self.helpers if blamed & self.large_limbs else blamed
        if not self.fingers:
            return free
        near = self.shell(self.turnable, True), local
        held = self.collider.touching(anchor, self.group_parts, len(self.parts.limb), HELD_M, near)
        return free | self.parts.helping(blamed, held)


def articulation_of(body: BodyArrays, crease: float, gap: float = 0.0, fingers: bool = False) -> Articulation:
    """`gap` is in metres. `fingers` turn only if the body has them."""
    fingers = fingers and body.num_joints > FINGER_JOINTS
    return body.derived(
        ("articulation", crease, gap, fingers), lambda: _build(body, collider_of(body, crease, gap), fingers)
    )


def _build(body: BodyArrays, collider: Collider, fingers: bool) -> Articulation:
    joints = np.arange(body.num_joints)
    turnable = (joints > 0) & (joints < SHARED_JOINTS) & ~np.isin(joints, TOES)
    swings = np.zeros(body.num_joints)
    for alike, swing in SWINGS.items():
        swings[list(alike)] = swing
    if fingers:
        turnable[-FINGER_JOINTS:], swings[-FINGER_JOINTS:] = True, np.tile(FINGER_SWINGS, 10)
    corners = collider.surface.clusters.corners
    in_leaf_order = corners[np.sort(np.unique(corners, return_index=True)[1])].astype(np.int64)
    ids = in_leaf_order[np.linspace(0, len(in_leaf_order) - 1, SAMPLE_POINTS).astype(int)]
    ids = ids[np.argsort(body.weights[ids].argmax(1), kind="stable")]
    return Articulation(
        collider=collider,
        parts=parts_of(body.parents, fingers),
        turnable=turnable,
        sample_ids=ids,
        sample_joints=body.weights[ids].argmax(1),
        sample_weights=np.full(len(ids), 1 / len(ids)),
        stiffness=stiffness_of(body.joint_regressor @ body.template),
        swings=swings,
    )
