"""What the flow needs of a body: its limbs, the joints that may turn, and the points whose moves are counted."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from cloaf.body.arrays import BodyArrays
from cloaf.body.rig import columns_of
from cloaf.body.skeleton import LIMB_NAMES, SHARED_JOINTS, TORSO, descendants, limbs_of_joints
from cloaf.collision.collider import Collider, collider_of
from cloaf.collision.search import Anchor, Shell
from cloaf.flow.solver.descent import Room, room_for

T = TypeVar("T")
Limbs = frozenset[int]
"""Indices into `LIMB_NAMES`."""
EVERY_LIMB = frozenset(range(len(LIMB_NAMES)))
SAMPLE_POINTS = 800
DAMPING = 1.5e-5
"""What turning a joint by a radian costs, as a mean squared vertex move in square metres."""
END_DAMPING = 7e-5
"""The same for wrists and ankles. They move so few vertices that they would otherwise absorb every correction."""
MOST_REMEMBERED = 4096


@dataclass(frozen=True, eq=False)
class Articulation:
    collider: Collider
    limb_of_joint: NDArray  # (J,)
    turnable: NDArray  # (J,) the joints that a repair may turn
    sample_ids: NDArray  # (S,) vertices, spread as all of them are, joint after joint
    sample_joints: NDArray  # (S,) the joint with most weight on each
    sample_weights: NDArray  # (S,)
    damping: NDArray  # (J, 3, 3)
    _known: dict[Any, Any] = field(default_factory=dict, init=False)
    _rooms: threading.local = field(default_factory=threading.local, init=False)

    def _remembered(self, key: Any, build: Callable[[], T]) -> T:
        if (value := self._known.get(key)) is None:
            if len(self._known) > MOST_REMEMBERED:
                self._known.clear()
            self._known[key] = value = build()
        return value

    @property
    def sample_limbs(self) -> NDArray:
        return self._remembered("samples", lambda: self.limb_of_joint[self.sample_joints])

    @property
    def group_limbs(self) -> NDArray:
        return self._remembered("groups", lambda: self.limb_of_joint[self.collider.surface.group_joint])

    def joints_of(self, limbs: Limbs) -> NDArray[np.bool_]:
        """(J,) the joints of some limbs that a repair may turn."""
        return self._remembered(limbs, lambda: np.isin(self.limb_of_joint, list(limbs)) & self.turnable)

    def freed(self, free: NDArray[np.bool_]) -> tuple[NDArray, NDArray]:
        """A `Goal`'s columns and spans for some free joints (J,)."""

        def build() -> tuple[NDArray, NDArray]:
            edges = np.searchsorted(self.sample_joints, np.arange(len(free) + 1))
            moving = free @ descendants(self.collider.rig.parents) > 0
            return columns_of(free), np.stack([edges[:-1], edges[1:]], 1) * moving[:, None]

        return self._remembered(("freed", free.tobytes()), build)

    def shell(self, free: NDArray[np.bool_], hasty: bool) -> Shell:
        return (
            self._remembered(("shell", free.tobytes()), lambda: self.collider.hasty(free))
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
        return np.zeros((len(EVERY_LIMB),) * 2, bool)

    def beyond(self, distances: NDArray, limit: float) -> Limbs:
        """The limbs with a sample point whose distance (S,) exceeds `limit`."""
        return frozenset(self.sample_limbs[distances > limit].tolist())

    def colliding(self, anchor: Anchor, local: NDArray | None = None, hasty: bool = False) -> Limbs:
        """The limbs to blame in a pose near an anchor, or in its own. The torso is, only where it crosses itself."""
        near = None if local is None else (self.shell(self.turnable, hasty), local)
        touched = self.collider.touching(anchor, self.group_limbs, len(EVERY_LIMB), near=near)

        def blame() -> Limbs:
            blamed = frozenset(np.ravel(touched.nonzero()).tolist())
            return blamed if touched[TORSO, TORSO] else blamed - {TORSO}

        return self._remembered(touched.tobytes(), blame)


def articulation_of(body: BodyArrays, crease: float) -> Articulation:
    return body.derived(("articulation", crease), lambda: _build(body, collider_of(body, crease)))


def _build(body: BodyArrays, collider: Collider) -> Articulation:
    # The root, the toes, and everything past the wrists and in the face always stay as they were.
    turnable = np.isin(
        np.arange(body.num_joints), [joint for joint in range(1, SHARED_JOINTS) if joint not in (10, 11)]
    )
    damping = np.full(body.num_joints, DAMPING)
    damping[[7, 8, 20, 21]] = END_DAMPING
    corners = collider.surface.clusters.corners
    in_leaf_order = corners[np.sort(np.unique(corners, return_index=True)[1])].astype(np.int64)
    ids = in_leaf_order[np.linspace(0, len(in_leaf_order) - 1, SAMPLE_POINTS).astype(int)]
    ids = ids[np.argsort(body.weights[ids].argmax(1), kind="stable")]
    return Articulation(
        collider=collider,
        limb_of_joint=limbs_of_joints(body.parents),
        turnable=turnable,
        sample_ids=ids,
        sample_joints=body.weights[ids].argmax(1),
        sample_weights=np.full(len(ids), 1 / len(ids)),
        damping=damping[:, None, None] * np.eye(3),
    )
